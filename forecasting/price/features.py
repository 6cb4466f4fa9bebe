"""The features of each delivery day, made only of what was known at that day's gate closure.

Models see scaled prices: measured from a recent level, in units of a recent spread, through asinh.
"""

import hashlib
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.arrays import canonical_bytes, nan_quantiles
from forecasting.price.tables import daily_means, fill_gaps, forward_filled, lagged, last_refit, nan_mean, trailing_mean
from forecasting.price.types import BoolArray, FloatArray

MIN_SPREAD_EUR_PER_MWH = 1.0
MAX_SCALED_PRICE = 6.0
MAX_SCALED_REGRESSOR = 12.0
REGRESSOR_LEVEL_DAYS = 7
REGRESSOR_UNIT_DAYS = 91
SPIKE_DEVIATIONS = 5.0
DAYS_PER_YEAR = 365.25
SATURDAY_SLOWDOWN = 0.6
"""Economic activity is 1 on a working day and 0 on a Sunday or holiday. On a Saturday it is this much below 1."""


@dataclass(frozen=True, eq=False)
class PriceTables:
    """The history as tables [day, hour], from day `first` through the delivery day.

    Tables with the same content are equal, so they can be the key of a cache. They must not be changed.
    """

    first: date
    prices: FloatArray
    holidays: BoolArray
    """[day], with one more day at the end."""
    regressors: tuple[FloatArray, ...] = ()
    weather: tuple[FloatArray, ...] = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PriceTables) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(f"{self.first} {len(self.prices)} {len(self.regressors)}".encode())
        for table in (self.prices, self.holidays, *self.regressors, *self.weather):
            digest.update(canonical_bytes(table))
        return digest.hexdigest()[:32]

    @cached_property
    def cleaned_prices(self) -> FloatArray:
        """The prices that features are made of, with gaps filled and spikes clipped."""
        return _clip_spikes(forward_filled(self.prices))

    @cached_property
    def calendar(self) -> dict[str, FloatArray]:
        return _calendar_features(self)

    @cached_property
    def profiles(self) -> dict[str, FloatArray]:
        """For each day, the hourly prices of earlier days. Where those are missing, more recent ones stand in."""
        prices = self.cleaned_prices
        yesterday = fill_gaps(lagged(prices, 1), prices[0])
        week = fill_gaps(trailing_mean(prices, 7), yesterday)
        same_weekdays = np.stack([lagged(prices, days) for days in (7, 14, 21, 28)])
        return {
            "yesterday": yesterday,
            "two_days_ago": fill_gaps(lagged(prices, 2), week),
            "week_ago": fill_gaps(lagged(prices, 7), week),
            "same_weekday": fill_gaps(nan_mean(same_weekdays, axis=0), week),
            "week": week,
            "month": fill_gaps(trailing_mean(prices, 28), week),
        }

    def scaling(self, rule: "ScalingRule") -> "Scaling":
        """Return each day's scaling, from the days before it."""
        if rule not in self._scalings:
            self._scalings[rule] = _build_scaling(self, rule)
        return self._scalings[rule]

    @cached_property
    def _scalings(self) -> dict["ScalingRule", "Scaling"]:
        return {}

    @cached_property
    def deviation(self) -> FloatArray:
        """[day, 1]: the mean distance of the day's prices from the mean of the week before."""
        week = self.profiles["week"].mean(axis=1, keepdims=True)
        return np.abs(self.cleaned_prices - week).mean(axis=1, keepdims=True)

    @property
    def rows_before_refit(self) -> int:
        """How many rows lie before the latest refit day."""
        delivery_day = self.first + timedelta(len(self.prices) - 1)
        return (last_refit(delivery_day) - self.first).days

    def head(self, days: int, with_weather: bool = False) -> "PriceTables":
        """Return the first `days` days."""
        return PriceTables(
            first=self.first,
            prices=self.prices[:days],
            holidays=self.holidays[: days + 1],
            regressors=tuple(table[:days] for table in self.regressors),
            weather=tuple(table[:days] for table in self.weather) if with_weather else (),
        )

    def before(self, day: date, days: int) -> "PriceTables":
        """Return up to `days` days before `day`, from the first of them that has prices, and without the weather."""
        end = max((day - self.first).days, 0)
        known = np.flatnonzero(np.isfinite(self.prices[:end]).all(axis=1))
        start = int(known[known >= end - days].min(initial=end))
        return PriceTables(
            first=self.first + timedelta(start),
            prices=self.prices[start:end],
            holidays=self.holidays[start : end + 1],
            regressors=tuple(table[start:end] for table in self.regressors),
        )


@dataclass(frozen=True)
class ScalingRule:
    """How each day's `Scaling` follows from the days before it. Each model of the ensemble has its own."""

    yesterday_share: float
    """The weight of yesterday's mean price in the level. The rest is that of last week's."""
    spread_days: int
    """Over how many days the spread is averaged."""
    knee: float
    """Distances from the level beyond about this many spreads are compressed."""


@dataclass(frozen=True)
class Scaling:
    """A variance-stabilizing transform for each day, which compresses spikes and takes prices of either sign:

    scaled = knee × asinh((price − level) / (knee × spread))
    """

    level: FloatArray
    """[day, 1], in EUR/MWh, as is `spread`."""
    spread: FloatArray
    knee: float

    def __getitem__(self, rows: slice) -> "Scaling":
        return Scaling(self.level[rows], self.spread[rows], self.knee)

    def apply(self, prices: FloatArray) -> FloatArray:
        x = (prices - self.level) / (self.knee * self.spread)
        return self.knee * np.copysign(np.log(np.abs(x) + np.sqrt(x * x + 1)), x)  # np.arcsinh is much slower

    def undo(self, scaled: FloatArray) -> FloatArray:
        limited = np.clip(scaled, -MAX_SCALED_PRICE, MAX_SCALED_PRICE)
        return self.level + self.knee * self.spread * np.sinh(limited / self.knee)


@dataclass(frozen=True)
class PriceFeatures:
    first_row: int
    """The row of the `PriceTables` at which these tables begin."""
    scaling: Scaling
    profiles: dict[str, FloatArray]
    """[day, hour]: the scaled `PriceTables.profiles`."""
    anomalies: list[FloatArray]
    """[day, hour]: each regressor's distance from its mean of the last week."""
    changes: list[FloatArray]
    """[day, hour]: each regressor's change since the day before."""
    daily: dict[str, FloatArray]
    """[day, a few columns]: the calendar, yesterday's last hours, and the scaled value of a price of zero."""

    @property
    def baseline(self) -> FloatArray:
        """The scaled forecast before anything is learned. Models predict the difference from it."""
        # The weights sum to 0.8, which shrinks the profile towards the level, whose scaled value is zero.
        return 0.24 * self.profiles["yesterday"] + 0.32 * self.profiles["week"] + 0.24 * self.profiles["month"]


def build_features(
    tables: PriceTables, rule: ScalingRule, with_weather: bool = False, first_row: int = 0
) -> PriceFeatures:
    """Compute the features of the days from `first_row` on. `with_weather` adds its fields as further regressors.

    The tables' first row has no past and sees its own prices, so it must be neither learned from nor scored.
    """
    rows = slice(first_row, None)
    scaling = tables.scaling(rule)[rows]
    profiles = {name: scaling.apply(table[rows]) for name, table in tables.profiles.items()}
    daily = {name: table[rows] for name, table in tables.calendar.items()}
    daily |= {
        "last_hour": profiles["yesterday"][:, -1:],
        "evening": profiles["yesterday"][:, -7:] / np.sqrt(7),  # so that the seven columns weigh as much as one
        "zero_price": scaling.apply(np.zeros_like(scaling.level)),
    }
    regressors = tables.regressors + tables.weather if with_weather else tables.regressors
    scaled_regressors = [_scale_regressor(table, first_row) for table in regressors]
    return PriceFeatures(
        first_row=first_row,
        scaling=scaling,
        profiles=profiles,
        anomalies=[anomaly for anomaly, _ in scaled_regressors],
        changes=[change for _, change in scaled_regressors],
        daily=daily,
    )


def _build_scaling(tables: PriceTables, rule: ScalingRule) -> Scaling:
    yesterday = tables.profiles["yesterday"]
    week = tables.profiles["week"]
    level = (rule.yesterday_share * yesterday + (1 - rule.yesterday_share) * week).mean(axis=1, keepdims=True)
    spread = fill_gaps(trailing_mean(tables.deviation, rule.spread_days), tables.deviation[0])
    return Scaling(level, np.maximum(spread, MIN_SPREAD_EUR_PER_MWH), rule.knee)


def _clip_spikes(prices: FloatArray) -> FloatArray:
    """Clip isolated spikes, which would otherwise linger in the means for weeks. Targets are never clipped."""
    median = nan_quantiles(prices, np.array([0.5]))
    deviation = nan_quantiles(np.abs(prices - median), np.array([0.75])).astype(float)
    limit = SPIKE_DEVIATIONS * np.fmax(np.maximum(deviation, MIN_SPREAD_EUR_PER_MWH), trailing_mean(deviation, 28))
    return np.clip(prices, median - limit, median + limit)


def _scale_regressor(table: FloatArray, first_row: int) -> tuple[FloatArray, FloatArray]:
    """Return the anomaly and the daily change, in units of the last quarter's mean anomaly, and zero where unknown.

    Both are [day from `first_row` on, hour].
    """
    earlier_days = min(first_row, REGRESSOR_LEVEL_DAYS + REGRESSOR_UNIT_DAYS)
    table = table[first_row - earlier_days :]
    anomaly = table - trailing_mean(daily_means(table), REGRESSOR_LEVEL_DAYS)
    unit = trailing_mean(daily_means(np.abs(anomaly)), REGRESSOR_UNIT_DAYS)
    # A constant regressor's anomalies are only rounding errors.
    unit = np.where(unit > 1e-9 * np.abs(table).max(axis=1, keepdims=True), unit, np.nan)

    def scale(values: FloatArray) -> FloatArray:
        return np.clip(fill_gaps((values / unit)[earlier_days:], 0.0), -MAX_SCALED_REGRESSOR, MAX_SCALED_REGRESSOR)

    return scale(anomaly), scale(table - lagged(table, 1))


def _calendar_features(tables: PriceTables) -> dict[str, FloatArray]:
    days = pd.date_range(tables.first, periods=len(tables.prices))
    weekday = days.day_of_week.to_numpy()
    is_holiday = tables.holidays[:-1]
    next_is_holiday = tables.holidays[1:]
    # A holiday counts as a Sunday.
    is_sunday = (weekday == 6) | is_holiday
    is_saturday = (weekday == 5) & ~is_sunday
    next_is_sunday = (weekday == 5) | next_is_holiday
    next_is_saturday = (weekday == 4) & ~next_is_sunday
    weekday_holiday = (is_holiday & (weekday < 5)).astype(float)
    activity = 1.0 - is_sunday - SATURDAY_SLOWDOWN * is_saturday
    # Where prices are missing, the profile "yesterday" is that of the last known day, so its activity is too.
    last_known_activity = forward_filled(np.where(np.isfinite(tables.prices[:, :1]), activity[:, None], np.nan))
    is_year_end = ((days.month == 12) & (days.day >= 24)) | (days.day_of_year == 1)
    year_angle = 2 * np.pi * days.day_of_year.to_numpy() / DAYS_PER_YEAR
    return {
        "weekday": np.eye(7)[weekday],
        "day_type": np.column_stack([is_sunday, is_saturday, activity]),
        "next_day_type": np.column_stack([next_is_sunday, next_is_saturday]).astype(float),
        "holiday": weekday_holiday[:, None],
        "yesterday_activity": fill_gaps(lagged(last_known_activity, 1), 1.0),
        # Whether the next day is a holiday, and whether the day a week earlier was one.
        "nearby_holidays": np.column_stack([next_is_holiday, fill_gaps(lagged(weekday_holiday, 7), 0.0)]) / 2,
        "year_end": is_year_end.astype(float)[:, None],
        "season": np.column_stack([np.sin(year_angle), np.cos(year_angle)]),
    }
