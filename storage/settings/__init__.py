"""The schema of flexbid.toml. Each key is defined once, with its default, bounds and help.

`Settings` is the whole file, and `storage.settings.loading` reads it. docs/settings.md is generated from these classes.
"""

from typing import Self

from pydantic import Field, model_validator

from storage.settings.community import CommunitySettings
from storage.settings.files import FilesSettings
from storage.settings.market import AUCTION_TIMEZONE, INTRADAY_AUCTIONS, AuctionSettings, MarketSettings
from storage.settings.operations import ControlSettings, ExtensionsSettings, OperationsSettings
from storage.settings.planning import ForecastSettings, PlanningSettings, VariantSettings
from storage.settings.reserves import ReserveSettings
from storage.settings.section import Section
from storage.settings.services import ServicesSettings
from storage.settings.site import AvailabilitySettings, SiteSettings
from storage.settings.tariff import ChargesSettings, RetailSettings, TariffSettings


class Settings(Section):
    """A workspace's settings. Only `[site]` has keys without a default."""

    site: SiteSettings
    market: MarketSettings = MarketSettings()
    auctions: dict[str, AuctionSettings] = Field(default_factory=dict)
    reserves: ReserveSettings = ReserveSettings()
    availability: AvailabilitySettings = AvailabilitySettings()
    planning: PlanningSettings = PlanningSettings.model_validate({})
    strategies: dict[str, VariantSettings] = Field(default_factory=dict)
    tariff: TariffSettings | None = None
    retail: dict[str, RetailSettings] = Field(default_factory=dict)
    charges: dict[str, ChargesSettings] = Field(default_factory=dict)
    communities: dict[str, CommunitySettings] = Field(default_factory=dict)
    forecast: ForecastSettings = ForecastSettings.model_validate({})
    operations: OperationsSettings = OperationsSettings.model_validate({})
    control: ControlSettings | None = None
    services: ServicesSettings = ServicesSettings.model_validate({})
    extensions: ExtensionsSettings = ExtensionsSettings()
    files: FilesSettings = FilesSettings.model_validate({})

    @property
    def trades(self) -> bool:
        """Whether the portfolio bids in the auctions. If not, it pays a tariff, or each home its own retail rates."""
        return self.market.trading and self.tariff is None

    @property
    def follows_prices(self) -> bool:
        """Whether the portfolio trades, or the settings have a rate that follows the day-ahead price."""
        if self.trades:
            return True
        tariffs = [self.tariff] if self.tariff else list(self.retail.values())
        return not tariffs or any(tariff.dynamic or tariff.dynamic_export for tariff in tariffs)

    @model_validator(mode="after")
    def _one_way_to_pay(self) -> Self:
        if self.tariff is not None and not self.market.trading:
            raise ValueError(
                "market.trading: with false each home pays its own retail rates, but [tariff] bills all homes on one "
                "meter. Remove one of the two, or move the tariff's rates to a [retail.NAME]"
            )
        return self

    @model_validator(mode="after")
    def _charges_have_prices_to_follow(self) -> Self:
        tariffs = [self.tariff] if self.tariff else list(self.retail.values())
        tariffs = [] if self.trades else tariffs
        for name, charges in self.charges.items():
            uses = [
                ("import_spot_factor", charges.import_spot_factor != 1, "dynamic"),
                ("export_spot_factor", charges.export_spot_factor != 1, "dynamic_export"),
            ]
            for key, is_used, switch in uses:
                if is_used and tariffs and not any(getattr(tariff, switch) for tariff in tariffs):
                    raise ValueError(
                        f"charges.{name}.{key}: no rate follows the day-ahead price that it would multiply. "
                        f"Set {switch} = true in the tariff, or remove the key"
                    )
            if charges.premium_stops_at_negative_prices and not self.follows_prices:
                raise ValueError(
                    f"charges.{name}.premium_stops_at_negative_prices: a site on fixed rates reads no day-ahead "
                    "prices. Set dynamic or dynamic_export = true in the tariff, or remove the key"
                )
        return self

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
    def _default_day_timezone(self) -> Self:
        """Let delivery days follow the European auction's clock, unless the site does not depend on its prices."""
        if not self.site.day_timezone:
            clock = AUCTION_TIMEZONE if self.market.country and self.follows_prices else self.site.timezone
            object.__setattr__(self, "site", self.site.model_copy(update={"day_timezone": clock}))
        return self
