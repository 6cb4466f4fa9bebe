"""The markets in which a day's energy is bought and sold, as data: their gates, products and price limits.

A tariff, the day-ahead auction, each intraday auction and each `[auctions.NAME]` of the settings is one `Market`.
So is each auction of reserve capacity. Code that works through a day takes them from `markets_of`, in the order of
their gates.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from itertools import pairwise

import pandas as pd

from storage.calendar import clock_time, day_starts
from storage.errors import InputError
from storage.settings import Settings
from storage.settings.market import AUCTION_TIMEZONE, AuctionSettings, PriceLimits
from storage.settings.site import SiteSettings

DAY_AHEAD = "day-ahead"
TARIFF = "tariff"
RETAIL = "retail"
"""The main market of a portfolio in which each home pays its own retail rates."""

FCR = "fcr"
AFRR = "afrr"
RESERVE_BLOCK_HOURS = 4

# The gates repeat daily, so any day without a clock change shows their order.
ORDINARY_DAY = date(2026, 1, 15)


@dataclass(frozen=True)
class DailyTime:
    """A time in Central European time, on the delivery day or some days before it."""

    days_before: int
    clock: time
    delay: timedelta = timedelta(0)

    def on(self, day: date) -> pd.Timestamp:
        """Return the time for a delivery day, in UTC."""
        return clock_time(day - timedelta(self.days_before), self.clock, AUCTION_TIMEZONE) + self.delay


@dataclass(frozen=True)
class Market:
    """One place where the energy or the reserve capacity of a delivery day is bought and sold."""

    name: str
    gate: DailyTime
    """The last moment to bid. A tariff takes no bids, and its schedule is made by the day-ahead gate."""
    results: DailyTime
    """When its prices and trades count as known."""
    price_limits: tuple[PriceLimits, ...]
    quarter_hour_products_from: date = date.min
    first_product: time | None = None
    """In Central European time. Products run from then to the day's end, and by default through the whole day."""
    fee_eur_per_mwh: float = 0.0
    """What a trade costs besides its price."""
    is_main: bool = False
    """Whether it is the market that sets the day's price: the day-ahead auction, or the tariff."""
    takes_orders: bool = True
    needs_prices: bool = True
    """Whether the import price depends on published prices. That of a fixed tariff does not."""
    reserve_products: tuple[str, ...] = ()
    """The reserves whose capacity it auctions, by block. A market for energy has none."""
    pays_as_bid: bool = False
    """Whether an accepted offer earns its own price, and not the highest accepted one."""

    @property
    def bid_noun(self) -> str:
        """What messages call the decision that is made for this market."""
        return "bid" if self.takes_orders else "schedule"

    def gate_closure(self, day: date) -> pd.Timestamp:
        return self.gate.on(day)

    def results_at(self, day: date) -> pd.Timestamp:
        return self.results.on(day)

    def closes_before(self, other: "Market") -> bool:
        return self.gate_closure(ORDINARY_DAY) < other.gate_closure(ORDINARY_DAY)

    def product_minutes(self, day: date) -> int:
        return 15 if day >= self.quarter_hour_products_from else 60

    def product_starts(self, site: SiteSettings, day: date) -> pd.DatetimeIndex:
        """Return the steps of the delivery day that this market trades."""
        starts = day_starts(site, day)
        if self.first_product is None:
            return starts
        return starts[starts >= clock_time(day, self.first_product, AUCTION_TIMEZONE)]

    def blocks(self, day: date) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
        """Return the start and the end in UTC of each block in which a reserve market sells the day."""
        return reserve_blocks(day)

    def limits_on(self, day: date) -> tuple[float, float]:
        """Return the lowest and the highest price of the day's auction, in EUR/MWh."""
        in_force = [limits for limits in self.price_limits if limits.first_day <= day]
        latest = max(in_force, key=lambda limits: limits.first_day, default=PriceLimits())
        return latest.floor_eur_per_mwh, latest.cap_eur_per_mwh


@dataclass(frozen=True)
class Markets:
    """The markets of a workspace. Iterating gives the auctions in the order of their gates."""

    main: Market
    """The day-ahead auction, or the tariff or the retail rates of a portfolio that does not trade."""
    auctions: tuple[Market, ...]
    """Every auction whose prices can be ingested, the day-ahead one too, whether or not the site trades."""
    reserves: tuple[Market, ...] = ()
    """The auctions of reserve capacity, in the order of their gates. They are not among `auctions`."""

    def __iter__(self) -> Iterator[Market]:
        return iter(self.auctions)

    def __getitem__(self, name: str) -> Market:
        for auction in self.auctions:
            if auction.name == name:
                return auction
        raise InputError(f'"{name}" is no auction. Use one of: {", ".join(self.names)}.')

    def reserve(self, name: str) -> Market:
        for market in self.reserves:
            if market.name == name:
                return market
        raise InputError(f'"{name}" is no reserve market. Use one of: {FCR}, {AFRR}.')

    def selling(self, product: str) -> Market:
        """Return the reserve market of a product, such as "afrr_up"."""
        return next(market for market in self.reserves if product in market.reserve_products)

    @property
    def day_ahead(self) -> Market:
        return self[DAY_AHEAD]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(auction.name for auction in self.auctions)

    @property
    def secondary(self) -> tuple[Market, ...]:
        """The auctions besides the day-ahead one. Their bids and prices are stored in the `intraday` tables."""
        return tuple(auction for auction in self.auctions if not auction.is_main)

    @property
    def secondary_names(self) -> tuple[str, ...]:
        return tuple(auction.name for auction in self.secondary)


# The European intraday auctions: the gate, and the first product where that is not the day's first.
_INTRADAY_AUCTIONS = {
    "ida1": (DailyTime(1, time(15)), None),
    "ida2": (DailyTime(1, time(22)), None),
    "ida3": (DailyTime(0, time(10)), time(12)),
}
_INTRADAY_RESULTS_DELAY = timedelta(minutes=30)


def markets_of(settings: Settings, homes: pd.DataFrame | None = None) -> Markets:
    """Return the markets that the settings describe.

    Pass the portfolio's `homes` before asking for `needs_prices`: without trading, that depends on their contracts.
    """
    day_ahead = Market(
        DAY_AHEAD,
        gate=DailyTime(1, settings.market.closes_at),
        results=DailyTime(1, settings.availability.prices_at),
        price_limits=settings.market.price_limits,
        quarter_hour_products_from=settings.market.quarter_hour_products_from,
        is_main=True,
    )
    auctions = [day_ahead]
    auctions += [_intraday_auction(settings, name) for name in _INTRADAY_AUCTIONS]
    auctions += [_own_auction(settings, day_ahead, name, own) for name, own in settings.auctions.items()]
    if settings.auctions:
        auctions.sort(key=lambda auction: auction.gate_closure(ORDINARY_DAY))

    main = day_ahead
    if settings.tariff is not None:
        main = replace(day_ahead, name=TARIFF, takes_orders=False, needs_prices=settings.tariff.dynamic)
    elif not settings.market.trading:
        # A home with no contract pays the day-ahead price.
        fixed = [name for name, rates in settings.retail.items() if not (rates.dynamic or rates.dynamic_export)]
        needs_prices = settings.follows_prices if homes is None else not homes.retail.isin(fixed).all()
        main = replace(day_ahead, name=RETAIL, takes_orders=False, needs_prices=needs_prices)
    return Markets(main, tuple(auctions), _reserve_markets(settings))


def reserve_blocks(day: date) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
    """Return a day's six blocks in Central European time. On a clock change the first has 3 or 5 hours."""
    edges = [clock_time(day, time(hour), AUCTION_TIMEZONE) for hour in range(0, 24, RESERVE_BLOCK_HOURS)]
    edges.append(clock_time(day + timedelta(1), time(0), AUCTION_TIMEZONE))
    return list(pairwise(edges))


def check_step(settings: Settings, day: date) -> None:
    """Refuse a day whose products are shorter than the step. A site on a tariff bids for no products."""
    market = markets_of(settings).main
    minutes = market.product_minutes(day)
    if market.takes_orders and settings.site.step_minutes > minutes:
        raise InputError(
            f"flexbid.toml: site.step_minutes is {settings.site.step_minutes}, but the auction for {day} trades "
            f"products of {minutes} minutes. Set step_minutes = {minutes}; longer readings are spread over the steps. "
            "If your market still trades hours, set market.quarter_hour_products_from to a later day."
        )


def _reserve_markets(settings: Settings) -> tuple[Market, ...]:
    terms = settings.reserves

    def market(name: str, closes_at: time, products: tuple[str, ...], pays_as_bid: bool) -> Market:
        gate = DailyTime(1, closes_at)
        results = replace(gate, delay=timedelta(minutes=terms.results_after_minutes))
        return Market(name, gate, results, price_limits=(), reserve_products=products, pays_as_bid=pays_as_bid)

    fcr = market(FCR, terms.fcr_gate, ("fcr",), pays_as_bid=False)
    afrr = market(AFRR, terms.afrr_gate, ("afrr_up", "afrr_down"), pays_as_bid=True)
    return (afrr, fcr) if terms.afrr_gate < terms.fcr_gate else (fcr, afrr)


def _intraday_auction(settings: Settings, name: str) -> Market:
    gate, first_product = _INTRADAY_AUCTIONS[name]
    limits = PriceLimits(
        floor_eur_per_mwh=settings.market.intraday_floor_eur_per_mwh,
        cap_eur_per_mwh=settings.market.intraday_cap_eur_per_mwh,
    )
    return Market(
        name,
        gate=gate,
        results=replace(gate, delay=_INTRADAY_RESULTS_DELAY),
        price_limits=(limits,),
        first_product=first_product,
        fee_eur_per_mwh=settings.market.intraday_cost_eur_per_mwh,
    )


def _own_auction(settings: Settings, day_ahead: Market, name: str, own: AuctionSettings) -> Market:
    if name in (DAY_AHEAD, TARIFF, *_INTRADAY_AUCTIONS):
        raise InputError(f"flexbid.toml: [auctions.{name}] has the name of a built-in market. Give it another name.")
    gate = DailyTime(own.days_before, own.gate_closure)
    auction = Market(
        name,
        gate=gate,
        results=replace(gate, delay=timedelta(minutes=own.results_after_minutes)),
        price_limits=(PriceLimits(floor_eur_per_mwh=own.floor_eur_per_mwh, cap_eur_per_mwh=own.cap_eur_per_mwh),),
        fee_eur_per_mwh=settings.market.intraday_cost_eur_per_mwh,
    )
    # Each bid starts from the position that the auctions before it left, so that position must be known.
    earlier, later = (auction, day_ahead) if auction.closes_before(day_ahead) else (day_ahead, auction)
    if earlier.results_at(ORDINARY_DAY) > later.gate_closure(ORDINARY_DAY):
        raise InputError(
            f"flexbid.toml, [auctions.{name}]: the results of {earlier.name} come after the gate of {later.name}, "
            "so the same energy could be bought twice. Change gate_closure or results_after_minutes."
        )
    return auction
