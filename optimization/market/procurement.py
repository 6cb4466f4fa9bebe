"""The ways to buy and sell energy behind one interface: an auction, a tariff, and each home's own retail contract.

Plans and settlement treat all alike: the portfolio holds a position, and pays a short or a long price for whatever it
meters beyond that. In an auction, the position is what the bid cleared, and those prices are the imbalance prices. On
a tariff, the position is zero, the short price is the import rate, and the long price is the export rate.
Under retail contracts nothing is netted between homes, so both prices are equal and each home pays the rest as fees.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from optimization.arrays import Flags, Floats, Names
from optimization.costs import MarketPrices

MINUTES_PER_DAY = 1440
WEEKDAY_OF_EPOCH = 3
"""The first of January 1970 was a Thursday."""
SMALLEST_LOT_KWH = 1e-6
"""Volumes are rounded to this where the market sets no lot size."""


class Procurement(ABC):
    """The rules by which the portfolio's energy is bought, sold and settled. Prices are [..., step]."""

    takes_bids: ClassVar[bool]
    """Whether the portfolio bids for a position. If it does, what it meters beyond that is imbalance."""
    has_one_meter: ClassVar[bool] = False
    """Whether all homes are billed on the sum of their flows."""
    intraday_cost_eur_per_mwh: float
    """The cost of trading in any auction other than the day-ahead one."""

    @property
    @abstractmethod
    def needs_market_prices(self) -> bool:
        """Whether a day can be planned and settled only once its day-ahead prices are known."""

    @property
    @abstractmethod
    def fallback_price_eur_per_mwh(self) -> float | None:
        """A typical price of energy for a site that has no market prices, if the rules state one."""

    @abstractmethod
    def steps_per_product(self, step_hours: float) -> int:
        """Return the number of steps that share one price and one volume."""

    @abstractmethod
    def with_product_minutes(self, minutes: int) -> Self:
        """Return the same rules with products of this length."""

    @abstractmethod
    def lot_kwh(self, hours: float) -> float:
        """Return the smallest tradable energy for a period of this length."""

    @abstractmethod
    def import_price(self, starts: pd.DatetimeIndex, step_hours: float, day_ahead_eur_per_mwh: Floats) -> Floats:
        """Return the price of a planned import in EUR/kWh, before the homes' own fees."""

    @abstractmethod
    def planning_prices(
        self,
        starts: pd.DatetimeIndex,
        step_hours: float,
        day_ahead_eur_per_mwh: Floats,
        premium_eur_per_mwh: Floats,
        discount_eur_per_mwh: Floats,
    ) -> tuple[Floats, Floats]:
        """Return the short and long prices that a plan assumes, in EUR/kWh, given the expected imbalance premiums."""

    @abstractmethod
    def settlement_prices(
        self, starts: pd.DatetimeIndex, step_hours: float, day_ahead: Floats, short: Floats, long: Floats
    ) -> tuple[Floats, Floats]:
        """Return the short and long prices that are billed, given the published ones or NaN. All are in EUR/MWh."""

    @abstractmethod
    def home_price(self, day_ahead_eur_per_kwh: Floats, deviation_eur_per_kwh: Floats) -> Floats:
        """Return the price at which each home's own flow is allocated to it, in EUR/kWh.

        `deviation_eur_per_kwh` is the short or long price that the portfolio paid in each step.
        """

    @abstractmethod
    def stored_energy_value(self, probability: Floats, prices: MarketPrices, import_fee_eur_per_kwh: Floats) -> Floats:
        """Return what a kWh left in a store at the end of a plan will save each home, in EUR/kWh.

        `prices` are [scenario, step] over the plan's last 24 hours, and the fee is each home's mean over those.
        """


@dataclass(frozen=True)
class Auction(Procurement):
    """A uniform-price auction with imbalance settlement. docs/settings.md explains the values under `[market]`."""

    takes_bids: ClassVar[bool] = True

    product_minutes: int
    floor_eur_per_mwh: float = -500.0
    cap_eur_per_mwh: float = 4000.0
    price_tick_eur_per_mwh: float = 0.1
    volume_tick_mw: float | None = None
    short_premium_eur_per_mwh: float = 40.0
    """Added to the day-ahead price where no short price is published."""
    long_discount_eur_per_mwh: float = 30.0
    """Subtracted from the day-ahead price where no long price is published."""
    most_points: int = 200
    """The largest number of points that one curve may have."""
    intraday_cost_eur_per_mwh: float = 1.0

    @property
    def needs_market_prices(self) -> bool:
        return True

    @property
    def fallback_price_eur_per_mwh(self) -> None:
        return None

    def steps_per_product(self, step_hours: float) -> int:
        return round(self.product_minutes / 60 / step_hours)

    def with_product_minutes(self, minutes: int) -> Self:
        return replace(self, product_minutes=minutes)

    def lot_kwh(self, hours: float) -> float:
        return SMALLEST_LOT_KWH if self.volume_tick_mw is None else self.volume_tick_mw * 1000 * hours

    def import_price(self, starts: pd.DatetimeIndex, step_hours: float, day_ahead_eur_per_mwh: Floats) -> Floats:
        return day_ahead_eur_per_mwh / 1000

    def planning_prices(
        self,
        starts: pd.DatetimeIndex,
        step_hours: float,
        day_ahead_eur_per_mwh: Floats,
        premium_eur_per_mwh: Floats,
        discount_eur_per_mwh: Floats,
    ) -> tuple[Floats, Floats]:
        short = (day_ahead_eur_per_mwh + premium_eur_per_mwh) / 1000
        long = (day_ahead_eur_per_mwh - discount_eur_per_mwh) / 1000
        return short, long

    def settlement_prices(
        self, starts: pd.DatetimeIndex, step_hours: float, day_ahead: Floats, short: Floats, long: Floats
    ) -> tuple[Floats, Floats]:
        return self.imbalance_prices(day_ahead, short, long)

    def home_price(self, day_ahead_eur_per_kwh: Floats, deviation_eur_per_kwh: Floats) -> Floats:
        return day_ahead_eur_per_kwh

    def stored_energy_value(self, probability: Floats, prices: MarketPrices, import_fee_eur_per_kwh: Floats) -> Floats:
        # The energy saves the import fee if the home uses it, and not if it is exported, so half of the fee counts.
        return (probability @ prices.day_ahead).mean() + import_fee_eur_per_kwh / 2

    def imbalance_prices(self, day_ahead: Floats, short: Floats, long: Floats) -> tuple[Floats, Floats]:
        """Return the published short and long prices, with estimates where they are NaN. All are in EUR/MWh."""
        return (
            np.where(np.isnan(short), day_ahead + self.short_premium_eur_per_mwh, short),
            np.where(np.isnan(long), day_ahead - self.long_discount_eur_per_mwh, long),
        )

    def clip_to_limits(self, price_eur_per_mwh: Floats) -> Floats:
        return np.clip(price_eur_per_mwh, self.floor_eur_per_mwh, self.cap_eur_per_mwh)

    def round_to_ticks(self, price_eur_per_mwh: Floats) -> Floats:
        """Round prices to the auction's ticks, strictly inside its limits."""
        tick = self.price_tick_eur_per_mwh
        inside = np.clip(price_eur_per_mwh, self.floor_eur_per_mwh + tick, self.cap_eur_per_mwh - tick)
        return (np.round(inside / tick) * tick).round(6) + 0.0  # Adding zero turns -0.0 into 0.0.


@dataclass(frozen=True)
class RatePeriod:
    """Rates that apply at certain local times. A rate of None leaves the earlier rate in force."""

    import_eur_per_kwh: float | None
    months: tuple[int, ...] = tuple(range(1, 13))
    weekdays: tuple[int, ...] = tuple(range(7))
    """Monday is 0."""
    minutes: tuple[tuple[int, int], ...] = ((0, MINUTES_PER_DAY),)
    """Spans of the day, as (from, until). A span that ends before it begins wraps around midnight."""
    summer_time: bool | None = None
    """If set, the period applies only while the clocks are, or are not, on summer time."""
    first_day: date | None = None
    export_eur_per_kwh: float | None = None

    def applies(self, clock: NDArray[np.datetime64], step_starts: pd.DatetimeIndex) -> Flags:
        """Return whether the period covers each minute of `clock`, the wall-clock times within these local steps."""
        day, minute = np.divmod(clock.astype(np.int64), MINUTES_PER_DAY)
        inside = np.zeros(len(clock), bool)
        for first, until in self.minutes:
            length = (until - first) % MINUTES_PER_DAY or MINUTES_PER_DAY
            inside |= (minute - first) % MINUTES_PER_DAY < length
        if len(set(self.months)) < 12:
            inside &= np.isin(clock.astype("datetime64[M]").astype(np.int64) % 12 + 1, self.months)
        if len(set(self.weekdays)) < 7:
            inside &= np.isin((day + WEEKDAY_OF_EPOCH) % 7, self.weekdays)
        if self.summer_time is not None:
            matches = [bool(start.dst()) == self.summer_time for start in step_starts]
            inside &= np.repeat(matches, len(clock) // max(len(step_starts), 1))
        if self.first_day is not None:
            inside &= clock >= np.datetime64(self.first_day)
        return inside


@dataclass(frozen=True)
class Tariff(Procurement):
    """A supplier's import and export rates: flat, by time of use, or on top of the day-ahead price."""

    takes_bids: ClassVar[bool] = False
    has_one_meter: ClassVar[bool] = True
    intraday_cost_eur_per_mwh = 0.0

    timezone: str
    import_eur_per_kwh: float
    export_eur_per_kwh: float = 0.0
    periods: tuple[RatePeriod, ...] = ()
    """A later period overrides an earlier one."""
    import_follows_market: bool = False
    """Whether the day-ahead price is added to the import rate."""
    export_follows_market: bool = False

    @property
    def dynamic(self) -> bool:
        return self.import_follows_market or self.export_follows_market

    @property
    def needs_market_prices(self) -> bool:
        return self.dynamic

    @property
    def fallback_price_eur_per_mwh(self) -> float:
        return 1000 * self.import_eur_per_kwh

    def steps_per_product(self, step_hours: float) -> int:
        return 1

    def with_product_minutes(self, minutes: int) -> Self:
        return self

    def lot_kwh(self, hours: float) -> float:
        return SMALLEST_LOT_KWH

    def import_price(self, starts: pd.DatetimeIndex, step_hours: float, day_ahead_eur_per_mwh: Floats) -> Floats:
        return self.rates(starts, step_hours, day_ahead_eur_per_mwh)[0]

    def planning_prices(
        self,
        starts: pd.DatetimeIndex,
        step_hours: float,
        day_ahead_eur_per_mwh: Floats,
        premium_eur_per_mwh: Floats,
        discount_eur_per_mwh: Floats,
    ) -> tuple[Floats, Floats]:
        return self.rates(starts, step_hours, day_ahead_eur_per_mwh)

    def settlement_prices(
        self, starts: pd.DatetimeIndex, step_hours: float, day_ahead: Floats, short: Floats, long: Floats
    ) -> tuple[Floats, Floats]:
        import_rate, export_rate = self.rates(starts, step_hours, day_ahead)
        return 1000 * import_rate, 1000 * export_rate

    def home_price(self, day_ahead_eur_per_kwh: Floats, deviation_eur_per_kwh: Floats) -> Floats:
        return deviation_eur_per_kwh

    def stored_energy_value(self, probability: Floats, prices: MarketPrices, import_fee_eur_per_kwh: Floats) -> Floats:
        import_rate = probability @ prices.short
        export_rate = probability @ prices.long
        # Valued at the full import rate, a battery on a flat tariff would stay full, with no room for the next surplus.
        value = min(import_rate.min(), (import_rate + export_rate).mean() / 2)
        return np.full(len(import_fee_eur_per_kwh), value)

    def rates(self, starts: pd.DatetimeIndex, step_hours: float, price_eur_per_mwh: Floats) -> tuple[Floats, Floats]:
        """Return the import and export rates in EUR/kWh, in the shape of the day-ahead prices."""
        import_rate, export_rate = self._time_of_use_rates(starts, step_hours)
        market = price_eur_per_mwh / 1000
        return import_rate + market * self.import_follows_market, export_rate + market * self.export_follows_market

    def _time_of_use_rates(self, starts: pd.DatetimeIndex, step_hours: float) -> tuple[Floats, Floats]:
        """Return each step's rates without the market's part, as means over its minutes: a period may begin inside."""
        minutes = round(step_hours * 60) if self.periods else 1
        import_rate = np.full(len(starts) * minutes, self.import_eur_per_kwh, float)
        export_rate = np.full(len(starts) * minutes, self.export_eur_per_kwh, float)
        if self.periods:
            local_starts = starts.tz_convert(self.timezone)
            first_minutes = local_starts.tz_localize(None).to_numpy().astype("datetime64[m]")
            clock = (first_minutes[:, None] + np.arange(minutes)).ravel()
            for period in self.periods:
                inside = period.applies(clock, local_starts)
                if period.import_eur_per_kwh is not None:
                    import_rate[inside] = period.import_eur_per_kwh
                if period.export_eur_per_kwh is not None:
                    export_rate[inside] = period.export_eur_per_kwh
        return import_rate.reshape(-1, minutes).mean(1), export_rate.reshape(-1, minutes).mean(1)


@dataclass(frozen=True)
class Retail(Tariff):
    """No trading: each home pays the rates of its own contract, on its own meter.

    The fields of `Tariff` hold the most common contract. Plans price the portfolio's flow at its export rate, and
    count what a home's own rates differ from that among the home's fees.
    """

    has_one_meter: ClassVar[bool] = False

    contracts: Mapping[str, Tariff] = field(default_factory=dict)
    """Those in use, by the name that homes refer to."""

    @classmethod
    def of(cls, contracts: Mapping[str, Tariff], most_common: str) -> Self:
        return cls(**vars(contracts[most_common]), contracts=contracts)

    @property
    def needs_market_prices(self) -> bool:
        return any(contract.dynamic for contract in self.contracts.values())

    def planning_prices(
        self,
        starts: pd.DatetimeIndex,
        step_hours: float,
        day_ahead_eur_per_mwh: Floats,
        premium_eur_per_mwh: Floats,
        discount_eur_per_mwh: Floats,
    ) -> tuple[Floats, Floats]:
        _, export_rate = self.rates(starts, step_hours, day_ahead_eur_per_mwh)
        return export_rate, export_rate

    def stored_energy_value(self, probability: Floats, prices: MarketPrices, import_fee_eur_per_kwh: Floats) -> Floats:
        # Halfway between the export rate and the home's full import rate, as on a tariff.
        return (probability @ prices.long).mean() + import_fee_eur_per_kwh / 2

    def home_rates(
        self, names: Names, starts: pd.DatetimeIndex, step_hours: float, price_eur_per_mwh: Floats
    ) -> tuple[Floats, Floats]:
        """Return the [home, step] import and export rates in EUR/kWh of homes with these contracts."""
        rates = np.array([each.rates(starts, step_hours, price_eur_per_mwh) for each in self.contracts.values()])
        place = {name: index for index, name in enumerate(self.contracts)}
        by_home = rates[[place[name] for name in names]]
        return by_home[:, 0], by_home[:, 1]
