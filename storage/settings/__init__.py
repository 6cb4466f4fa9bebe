"""flexbid.toml: one module for each of its tables."""

from typing import Self

from pydantic import Field, model_validator

from storage.settings.auctions import INTRADAY_AUCTIONS, AuctionSettings
from storage.settings.availability import Availability
from storage.settings.charges import Charges
from storage.settings.control import Control
from storage.settings.extensions import Extensions
from storage.settings.files import Files
from storage.settings.forecast import Forecast
from storage.settings.market import AUCTION_TIMEZONE, Market
from storage.settings.operations import Operations
from storage.settings.planning import Planning, Variant
from storage.settings.section import Section
from storage.settings.services import Services
from storage.settings.site import Site
from storage.settings.tariff import Tariff


class Settings(Section):
    """A workspace's settings. Only `[site]` has keys without a default."""

    site: Site
    market: Market = Market()
    auctions: dict[str, AuctionSettings] = Field(default_factory=dict)
    availability: Availability = Availability()
    planning: Planning = Planning.model_validate({})
    strategies: dict[str, Variant] = Field(default_factory=dict)
    tariff: Tariff | None = None
    charges: dict[str, Charges] = Field(default_factory=dict)
    forecast: Forecast = Forecast.model_validate({})
    operations: Operations = Operations.model_validate({})
    control: Control | None = None
    services: Services = Services.model_validate({})
    extensions: Extensions = Extensions()
    files: Files = Files.model_validate({})

    @model_validator(mode="after")
    def _prices_follow_gate_closure(self) -> Self:
        if self.availability.prices_at <= self.market.closes_at:
            raise ValueError(
                "availability.prices_at: an auction's prices cannot be known by its gate closure. "
                f"Set a time after {self.market.closes_at:%H:%M}"
            )
        return self

    @model_validator(mode="after")
    def _named_auctions_exist(self) -> Self:
        known = (*INTRADAY_AUCTIONS, *self.auctions)
        named = {"planning.intraday_auctions": self.planning.intraday_auctions or ()}
        for name, variant in self.strategies.items():
            named[f"strategies.{name}.intraday_auctions"] = variant.intraday_auctions or ()
        named["market.desk_intraday_ids"] = tuple(self.market.desk_intraday_ids)
        for setting, auctions in named.items():
            for auction in auctions:
                if auction not in known:
                    raise ValueError(f'{setting}: "{auction}" is no auction. Use one of: {", ".join(known)}')
        return self

    @model_validator(mode="after")
    def _the_delivery_day_is_the_auctions(self) -> Self:
        if not self.site.day_timezone:
            follows_prices = self.tariff is None or self.tariff.dynamic or self.tariff.dynamic_export
            clock = AUCTION_TIMEZONE if self.market.country and follows_prices else self.site.timezone
            object.__setattr__(self, "site", self.site.model_copy(update={"day_timezone": clock}))
        return self
