"""The rules and rates under which one day's energy is paid."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Self

import numpy as np
import pandas as pd

from optimization.arrays import Floats, Ints, Names


@dataclass(frozen=True)
class Auction:
    product_minutes: int
    floor_eur_per_mwh: float = -500.0
    cap_eur_per_mwh: float = 4000.0
    price_tick_eur_per_mwh: float = 0.1
    volume_tick_mw: float | None = None
    short_premium_eur_per_mwh: float = 40.0
    """Stands in for an unpublished imbalance price, and so does the discount."""
    long_discount_eur_per_mwh: float = 30.0
    most_points: int = 200
    intraday_cost_eur_per_mwh: float = 1.0


@dataclass(frozen=True)
class Period:
    """Rates that hold on some months, weekdays (Monday is 0) and minutes of the local day. None changes no rate."""

    import_eur_per_kwh: float | None
    months: tuple[int, ...] = tuple(range(1, 13))
    weekdays: tuple[int, ...] = tuple(range(7))
    minutes: tuple[tuple[int, int], ...] = ((0, 1440),)
    """From and until. A span that ends before it begins wraps round midnight."""
    summer_time: bool | None = None
    """If set, the period holds only while the clocks are, or are not, on summer time."""
    first_day: date | None = None
    export_eur_per_kwh: float | None = None


@dataclass(frozen=True)
class Tariff:
    timezone: str
    import_eur_per_kwh: float
    export_eur_per_kwh: float = 0.0
    periods: tuple[Period, ...] = ()
    """A later period overrides an earlier one."""
    import_follows_market: bool = False
    export_follows_market: bool = False

    @property
    def dynamic(self) -> bool:
        return self.import_follows_market or self.export_follows_market

    def rates(self, starts: pd.DatetimeIndex, step_hours: float, price_eur_per_mwh: Floats) -> tuple[Floats, Floats]:
        """Import and export rates in EUR/kWh, in the shape of the prices. A step of two rates has their mean."""
        minutes = round(step_hours * 60) if self.periods else 1
        rates = np.repeat([[float(self.import_eur_per_kwh)], [self.export_eur_per_kwh]], len(starts) * minutes, 1)
        if self.periods:
            local = starts.tz_convert(self.timezone)
            clock = local.tz_localize(None).repeat(minutes) + pd.to_timedelta(
                np.tile(range(minutes), len(starts)), "min"
            )
            minute, month, weekday = (
                np.asarray(x) for x in (clock.hour * 60 + clock.minute, clock.month, clock.day_of_week)
            )
        for period in self.periods:
            inside = np.any([(minute - a) % 1440 < ((b - a) % 1440 or 1440) for a, b in period.minutes], axis=0)
            inside &= np.isin(month, period.months) & np.isin(weekday, period.weekdays)
            if period.summer_time is not None:
                inside &= np.repeat([bool(start.dst()) == period.summer_time for start in local], minutes)
            if period.first_day is not None:
                inside &= clock.to_numpy().astype("datetime64[D]") >= np.datetime64(period.first_day)
            for rate, own in zip(rates, (period.import_eur_per_kwh, period.export_eur_per_kwh), strict=True):
                rate[inside] = rate[inside] if own is None else own
        (imports, exports), market = rates.reshape(2, -1, minutes).mean(2), price_eur_per_mwh / 1000
        return imports + market * self.import_follows_market, exports + market * self.export_follows_market


@dataclass(frozen=True)
class Charges:
    """What a home pays on its own meter, beside the energy."""

    fees: Tariff
    """Both of its rates are paid by the home."""
    vat: float = 0.0
    """On imports only: this share of the fee and of the energy's price."""
    peak_eur_per_kw_month: float = 0.0
    peak_floor_kw: float = 0.0


@dataclass(frozen=True)
class Terms:
    starts: pd.DatetimeIndex
    """The delivery day's own steps."""
    step_hours: float
    trade: Auction | Tariff
    planning_short_eur_per_mwh: Floats | float = 40.0
    """What plans and delivery take a missing MWh to cost over the day-ahead price, in each of the day's steps."""
    planning_long_eur_per_mwh: Floats | float = 30.0
    fee_eur_per_kwh: float = 0.0
    unserved_eur_per_kwh: float = 1.0
    charges: Mapping[str, Charges] = field(default_factory=dict)
    """By name. A home with none of them pays `fee_eur_per_kwh` on its imports."""
    timezone: str = "UTC"
    """The homes' clock, on which a month begins."""
    notices: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """`import_limit_kw` and `export_limit_kw` by start and home, `out_of_service` and `held` by start and device."""

    @property
    def months(self) -> Ints:
        local = self.starts.tz_convert(self.timezone)
        return np.asarray(12 * local.year + local.month - 1)

    def fees(self, names: Names, starts: pd.DatetimeIndex, price_eur_per_mwh: Floats) -> tuple[Floats, Floats]:
        """What homes with these charges pay on a kWh in, with its VAT, and on a kWh out: [home, step or 1]."""
        if not self.charges:
            return np.full((len(names), 1), self.fee_eur_per_kwh), np.zeros((len(names), 1))
        energy: Floats = price_eur_per_mwh / 1000
        if isinstance(self.trade, Tariff):
            energy = self.trade.rates(starts, self.step_hours, price_eur_per_mwh)[0]
        fees = []
        for charges in self.charges.values():
            on_import, on_export = charges.fees.rates(starts, self.step_hours, 0 * energy)
            fees.append((on_import + charges.vat * (on_import + energy), on_export))
        by_home = np.array([*fees, (self.fee_eur_per_kwh + 0 * energy, 0 * energy)])[self._tables(names)]
        return by_home[:, 0], by_home[:, 1]

    def peak_charges(self, names: Names) -> tuple[Floats, Floats]:
        """[home]: the price of a kW of the month's peak, and the peak that is free."""
        tables = [(charges.peak_eur_per_kw_month, charges.peak_floor_kw) for charges in self.charges.values()]
        by_home = np.array([*tables, (0.0, 0.0)])[self._tables(names)]
        return by_home[:, 0], by_home[:, 1]

    def _tables(self, names: Names) -> Ints:
        return pd.Index(list(self.charges), dtype=object).get_indexer(pd.Index(names, dtype=object))

    @property
    def steps_per_product(self) -> int:
        return round(self.trade.product_minutes / 60 / self.step_hours) if isinstance(self.trade, Auction) else 1

    def since(self, step: int) -> Self:
        """The terms of the rest of the day. After the day-ahead auction each step is a product of its own."""
        trade, minutes = self.trade, round(60 * self.step_hours)
        short, long = (
            np.broadcast_to(premium, len(self.starts))[step:]
            for premium in (self.planning_short_eur_per_mwh, self.planning_long_eur_per_mwh)
        )
        return replace(
            self,
            starts=self.starts[step:],
            trade=replace(trade, product_minutes=minutes) if isinstance(trade, Auction) else trade,
            planning_short_eur_per_mwh=short,
            planning_long_eur_per_mwh=long,
        )

    def by_product(self, values: Floats) -> Floats:
        """[..., step] with each of the day's steps set to the mean of its product. Later steps stay as they are."""
        day, size = len(self.starts), self.steps_per_product
        means = values[..., :day].reshape(*values.shape[:-1], day // size, size).sum(-1) / size
        return np.concatenate([means.repeat(size, -1), values[..., day:]], -1)

    def with_another_day(self, steps: int) -> Ints:
        """The steps of a horizon, and then its last 24 hours again: a guess for the cars that stay beyond it."""
        return np.r_[0:steps, max(steps - round(24 / self.step_hours), 0) : steps]

    def planning_prices(self, starts: pd.DatetimeIndex, price_eur_per_mwh: Floats) -> tuple[Floats, Floats]:
        """Short and long prices in EUR/kWh from the day's first step on. Past midnight a new bid can meet any plan."""
        if isinstance(self.trade, Tariff):
            return self.trade.rates(starts, self.step_hours, price_eur_per_mwh)
        premium, discount = np.zeros((2, len(starts)))
        premium[: len(self.starts)] = self.planning_short_eur_per_mwh
        discount[: len(self.starts)] = self.planning_long_eur_per_mwh
        return (price_eur_per_mwh + premium) / 1000, (price_eur_per_mwh - discount) / 1000


def imbalance_prices(auction: Auction, price: Floats, short: Floats, long: Floats) -> tuple[Floats, Floats]:
    """The published prices, and the stand-ins where they are NaN. All in EUR/MWh."""
    return (
        np.where(np.isnan(short), price + auction.short_premium_eur_per_mwh, short),
        np.where(np.isnan(long), price - auction.long_discount_eur_per_mwh, long),
    )
