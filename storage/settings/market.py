"""`[market]` and `[auctions.NAME]`: the auctions' rules, and what deviating from a bid costs.

`storage.markets` turns these tables into the markets that the flows trade in.
"""

import re
from datetime import date, time
from functools import lru_cache
from typing import Self

from pydantic import Field, model_validator

from storage.settings.section import ClockTime, Section
from storage.zones import zone_named

AUCTION_TIMEZONE = "Europe/Brussels"
INTRADAY_AUCTIONS = ("ida1", "ida2", "ida3")
"""The auctions besides day-ahead that need no table."""
_EUROPE = "AL AT BA BE BG CH CZ DE DK EE ES FI FR GB GR HR HU IE IT LT LU LV ME MK NL NO PL PT RO RS SE SI SK XK"


class PriceLimits(Section):
    """The day-ahead limits from a delivery day on. By default -500 to 4000, with a floor of -600 from 2026-05-29."""

    first_day: date = date.min
    """The first delivery day with these limits. Your entries replace all the defaults, so confirm them with your
    exchange."""
    floor_eur_per_mwh: float = -500.0
    """The lowest price."""
    cap_eur_per_mwh: float = 4000.0
    """The highest price."""

    @model_validator(mode="after")
    def _floor_is_below_cap(self) -> Self:
        if self.floor_eur_per_mwh >= self.cap_eur_per_mwh:
            raise ValueError("floor_eur_per_mwh must be below cap_eur_per_mwh")
        return self


class MarketSettings(Section):
    """The rules and costs of the market. The defaults are those of the coupled European day-ahead auction."""

    zone: str = ""
    """The bidding zone, such as "DE-LU"."""
    trading: bool = True
    """If false, nothing is bid. Each home pays its own retail rates, and plans minimize their sum."""
    gate_closure: ClockTime | None = None
    """The day-ahead gate closure, in Central European time on the day before delivery. By default 12:00, and in
    Switzerland 11:00."""
    short_premium_eur_per_mwh: float = Field(default=40.0, ge=0)
    """Added to the day-ahead price for missing energy, where no imbalance price is published."""
    long_discount_eur_per_mwh: float = Field(default=30.0, ge=0)
    """Subtracted from the day-ahead price for a surplus, likewise."""
    quarter_hour_products_from: date = date(2025, 10, 1)
    """The first delivery day with products of 15 minutes. Earlier days have hours."""
    price_limits: tuple[PriceLimits, ...] = (
        PriceLimits(),
        PriceLimits(first_day=date(2026, 5, 29), floor_eur_per_mwh=-600.0),
    )
    intraday_floor_eur_per_mwh: float = Field(default=-9999.0, lt=0)
    """The lowest price in the intraday auctions. Confirm it with your exchange."""
    intraday_cap_eur_per_mwh: float = Field(default=9999.0, gt=0)
    """The highest price in the intraday auctions."""
    price_tick_eur_per_mwh: float = Field(default=0.1, gt=0)
    """The prices in a bid curve are multiples of this."""
    volume_tick_mw: float | None = Field(default=None, gt=0)
    """If set, bid volumes are rounded to multiples of this. The auction's own tick is 0.1."""
    max_curve_points: int = Field(default=200, ge=2)
    """The maximum number of points in one product's curve."""
    intraday_cost_eur_per_mwh: float = Field(default=1.0, ge=0, le=1000)
    """The fee on each MWh that is traded intraday."""
    import_fee_eur_per_kwh: float = Field(default=0.0, ge=0)
    """The grid fees and taxes of a home that has no `charges` in homes.csv."""
    unserved_eur_per_kwh: float = Field(default=1.0, ge=0)
    """The cost of heat or charge that is not delivered."""
    desk_portfolio: str = "flexbid"
    """The portfolio's name at the trading desk."""
    desk_area_code: str = ""
    """Nord Pool's code of the area, if not the zone. In Germany it is a control area: 50Hz, AMP, TTG or TBW."""
    desk_auction_id: str = ""
    """The desk's name of the day-ahead auction."""
    desk_intraday_ids: dict[str, str] = Field(default_factory=dict)
    """The desk's names of the intraday auctions."""
    desk_contract_id: str = ""
    """The pattern for a product's id at the desk. It needs {number}, and may have {auction_id}, {delivery_day} and
    {trading_day}."""

    @model_validator(mode="after")
    def _contract_ids_differ(self) -> Self:
        placeholders = set(re.findall(r"\{(.*?)\}", self.desk_contract_id))
        allowed = {"number", "auction_id", "delivery_day", "trading_day"}
        if self.desk_contract_id and ("number" not in placeholders or placeholders - allowed):
            raise ValueError(
                "desk_contract_id needs {number}, and may have {auction_id}, {delivery_day}, {trading_day}"
            )
        return self

    @property
    def country(self) -> str:
        """The zone's two letters, if it is one of Europe's."""
        return _country(self.zone)

    @property
    def closes_at(self) -> time:
        """The day-ahead gate closure in Central European time: the stated one, or else the zone's."""
        return self.gate_closure or time(11 if self.country == "CH" else 12)


@lru_cache
def _country(zone: str) -> str:
    """Return the country code that a bidding zone's name begins with, or "" outside Europe."""
    letters = re.match(r"[A-Z]*", (zone_named(zone.upper()) or zone).upper())
    return letters[0] if letters and letters[0] in _EUROPE.split() else ""


class AuctionSettings(Section):
    """A further auction for the delivery day, before or after the day-ahead one.

    A strategy bids in it when `intraday_auctions` names it. Its prices come in as `intraday` rows with its name.
    """

    gate_closure: ClockTime
    """The gate closure, in Central European time."""
    days_before: int = Field(default=1, ge=0, le=1)
    """1 if the gate is on the day before delivery, and 0 if it is on the delivery day."""
    results_after_minutes: int = Field(default=30, ge=1, le=720)
    """How long after the gate its prices and trades are known."""
    floor_eur_per_mwh: float = -500.0
    """The lowest price."""
    cap_eur_per_mwh: float = 4000.0
    """The highest price."""

    @model_validator(mode="after")
    def _floor_is_below_cap(self) -> Self:
        if self.floor_eur_per_mwh >= self.cap_eur_per_mwh:
            raise ValueError("floor_eur_per_mwh must be below cap_eur_per_mwh")
        return self
