"""The features of each delivery day, made only of what was known at that day's gate closure.

Models see scaled prices: measured from a recent level, in units of a recent spread, through asinh.
"""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.price.tables import daily_means, fill_gaps, forward_filled, lagged, last_refit, nan_mean, trailing_mean
from forecasting.price.types import BoolArray, FloatArray

MIN_SPREAD_EUR_PER_MWH = 1.0
MAX_SCALED_PRICE = 6.0
MAX_SCALED_REGRESSOR = 12.0
SPIKE_DEVIATIONS = 5.0
DAYS_PER_YEAR = 365.25
SATURDAY_SLOWDOWN = 0.6
"""Economic activity is 1 on a working day and 0 on a Sunday or holiday. On a Saturday it is this much below 1."""


@dataclass(frozen=True)
class PriceTables:
    """The history as tables [day, hour], from day `first` through the delivery day."""

    first: date
    prices: FloatArray
    holidays: BoolArray
    """[day], with one more day at the end."""
    regressors: tuple[FloatArray, ...] = ()
    weather: tuple[FloatArray, ...] = ()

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

    @cached_property
    def scaled_regressors(self) -> list[tuple[FloatArray, FloatArray]]:
        """Each regressor's scaled anomaly and daily change, both [day, hour]."""
        return [_scale_regressor(table) for table in self.regressors]

    @property
    def rows_before_refit(self) -> int:
        """How many rows lie before the latest refit day."""
        delivery_day = self.first + timedelta(len(self.prices) - 1)
        return (last_refit(delivery_day) - self.first).days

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

    def apply(self, prices: FloatArray) -> FloatArray:
        x = (prices - self.level) / (self.knee * self.spread)
        return self.knee * np.copysign(np.log(np.abs(x) + np.sqrt(x * x + 1)), x)  # np.arcsinh is much slower

    def undo(self, scaled: FloatArray) -> FloatArray:
        limited = np.clip(scaled, -MAX_SCALED_PRICE, MAX_SCALED_PRICE)
        return self.level + self.knee * self.spread * np.sinh(limited / self.knee)


@dataclass(frozen=True)
class PriceFeatures:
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


def build_features(tables: PriceTables, rule: ScalingRule, with_weather: bool = False) -> PriceFeatures:
    """Compute the features of every day. With `with_weather`, the weather's fields count as further regressors.

    The first row has no past and sees its own prices, so it must be neither learned from nor scored.
    """
    yesterday = tables.profiles["yesterday"]
    week = tables.profiles["week"]
    level = (rule.yesterday_share * yesterday + (1 - rule.yesterday_share) * week).mean(axis=1, keepdims=True)
    deviation = np.abs(tables.cleaned_prices - week.mean(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
    spread = np.maximum(fill_gaps(trailing_mean(deviation, rule.spread_days), deviation[0]), MIN_SPREAD_EUR_PER_MWH)
    scaling = Scaling(level, spread, rule.knee)

    profiles = {name: scaling.apply(table) for name, table in tables.profiles.items()}
    daily = tables.calendar | {
        "last_hour": profiles["yesterday"][:, -1:],
        "evening": profiles["yesterday"][:, -7:] / np.sqrt(7),  # so that the seven columns weigh as much as one
        "zero_price": scaling.apply(np.zeros_like(level)),
    }
    regressors = list(tables.scaled_regressors)
    if with_weather:
        regressors += [_scale_regressor(table) for table in tables.weather]
    return PriceFeatures(
        scaling=scaling,
        profiles=profiles,
        anomalies=[anomaly for anomaly, _ in regressors],
        changes=[change for _, change in regressors],
        daily=daily,
    )


def _clip_spikes(prices: FloatArray) -> FloatArray:
    """Clip isolated spikes, which would otherwise linger in the means for weeks. Targets are never clipped."""
    median = np.median(prices, axis=1, keepdims=True)
    deviation = np.quantile(np.abs(prices - median), 0.75, axis=1, keepdims=True)
    limit = SPIKE_DEVIATIONS * np.fmax(np.maximum(deviation, MIN_SPREAD_EUR_PER_MWH), trailing_mean(deviation, 28))
    return np.clip(prices, median - limit, median + limit)


def _scale_regressor(table: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the anomaly and the daily change, in units of the last quarter's mean anomaly, and zero where unknown."""
    anomaly = table - trailing_mean(daily_means(table), 7)
    unit = trailing_mean(daily_means(np.abs(anomaly)), 91)
    # A constant regressor's anomalies are only rounding errors.
    unit = np.where(unit > 1e-9 * np.abs(table).max(axis=1, keepdims=True), unit, np.nan)

    def scale(values: FloatArray) -> FloatArray:
        return np.clip(fill_gaps(values / unit, 0.0), -MAX_SCALED_REGRESSOR, MAX_SCALED_REGRESSOR)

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
