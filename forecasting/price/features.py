"""A row of features for each day, made only of what was known at that day's gate closure."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.price.days import carried_forward, known_mean, lagged, last_refit, or_else, trailing_mean
from forecasting.price.types import BoolArray, FloatArray

MIN_SCALE_EUR_PER_MWH = 1.0
MAX_SCALED = 6.0
SPIKE_DEVIATIONS = 5.0
DAYS_A_YEAR = 365.25


@dataclass(frozen=True)
class Market:
    """Tables of days × hours whose last row is the delivery day. `holidays` runs one day further."""

    first: date
    prices: FloatArray
    holidays: BoolArray
    regressors: tuple[FloatArray, ...] = ()
    weather: tuple[FloatArray, ...] = ()

    @cached_property
    def tamed(self) -> FloatArray:
        """The prices as features see them: gaps carried forward and spikes clipped."""
        return _without_spikes(carried_forward(self.prices))

    @cached_property
    def calendar(self) -> dict[str, FloatArray]:
        return _calendar(self)

    @cached_property
    def profiles(self) -> dict[str, FloatArray]:
        """For each day, the prices of earlier ones."""
        filled = self.tamed
        yesterday = or_else(lagged(filled, 1), filled[0])
        week = or_else(trailing_mean(filled, 7), yesterday)
        return {
            "yesterday": yesterday,
            "two_days_ago": or_else(lagged(filled, 2), week),
            "week_ago": or_else(lagged(filled, 7), week),
            "same_weekday": or_else(known_mean(np.stack([lagged(filled, 7 * n) for n in (1, 2, 3, 4)]), axis=0), week),
            "week": week,
            "month": or_else(trailing_mean(filled, 28), week),
        }

    @cached_property
    def scaled_regressors(self) -> list[tuple[FloatArray, FloatArray]]:
        return [_scaled_driver(table) for table in self.regressors]

    @property
    def settled(self) -> int:
        """How many rows lie before the last refit Monday."""
        return (last_refit(self.first + timedelta(len(self.prices) - 1)) - self.first).days

    def before(self, day: date, days: int) -> "Market":
        """Up to `days` days before `day`, from the first of them that has prices, and without weather."""
        end = max((day - self.first).days, 0)
        known = np.flatnonzero(np.isfinite(self.prices[:end]).all(axis=1))
        start = int(known[known >= end - days].min(initial=end))
        regressors = tuple(table[start:end] for table in self.regressors)
        return Market(self.first + timedelta(start), self.prices[start:end], self.holidays[start : end + 1], regressors)


@dataclass(frozen=True)
class View:
    """How prices are measured: from a level that mixes yesterday with the week, in units of the recent spread.

    Distances beyond about `knee` spreads are compressed.
    """

    yesterday_share: float
    spread_days: int
    knee: float


@dataclass(frozen=True)
class Scaling:
    """An asinh transform for each day, which tames spikes and takes prices of either sign."""

    level: FloatArray
    spread: FloatArray
    knee: float

    def apply(self, prices: FloatArray) -> FloatArray:
        x = (prices - self.level) / (self.knee * self.spread)
        return self.knee * np.copysign(np.log(np.abs(x) + np.sqrt(x * x + 1)), x)  # np.arcsinh is much slower

    def undo(self, scaled: FloatArray) -> FloatArray:
        return self.level + self.knee * self.spread * np.sinh(np.clip(scaled, -MAX_SCALED, MAX_SCALED) / self.knee)


@dataclass(frozen=True)
class Features:
    """`profiles`, `drivers` and `changes` are scaled tables of days × hours; `daily` has a few columns under a name."""

    scaling: Scaling
    profiles: dict[str, FloatArray]
    drivers: list[FloatArray]
    changes: list[FloatArray]
    daily: dict[str, FloatArray]

    @property
    def baseline(self) -> FloatArray:
        """The scaled forecast before anything has been learned."""
        return 0.24 * self.profiles["yesterday"] + 0.32 * self.profiles["week"] + 0.24 * self.profiles["month"]


def build_features(market: Market, view: View, with_weather: bool = False) -> Features:
    """The first row has no past and sees its own prices, so it must be neither learned from nor scored."""
    filled, yesterday, week = market.tamed, market.profiles["yesterday"], market.profiles["week"]
    level = (view.yesterday_share * yesterday + (1 - view.yesterday_share) * week).mean(axis=1, keepdims=True)
    distance = np.abs(filled - week.mean(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
    spread = np.maximum(or_else(trailing_mean(distance, view.spread_days), distance[0]), MIN_SCALE_EUR_PER_MWH)
    scaling = Scaling(level, spread, view.knee)
    profiles = {name: scaling.apply(table) for name, table in market.profiles.items()}
    daily = market.calendar | {
        "close": profiles["yesterday"][:, -1:],
        "evening": profiles["yesterday"][:, -7:] / np.sqrt(7),
        "zero": scaling.apply(np.zeros_like(level)),
    }
    scaled = market.scaled_regressors + [_scaled_driver(table) for table in market.weather if with_weather]
    return Features(scaling, profiles, [value for value, _ in scaled], [change for _, change in scaled], daily)


def _without_spikes(prices: FloatArray) -> FloatArray:
    """Clip lone spikes, which would otherwise linger for weeks in the means. Targets are never clipped."""
    median = np.median(prices, axis=1, keepdims=True)
    deviation = np.quantile(np.abs(prices - median), 0.75, axis=1, keepdims=True)
    limit = SPIKE_DEVIATIONS * np.fmax(np.maximum(deviation, MIN_SCALE_EUR_PER_MWH), trailing_mean(deviation, 28))
    return np.clip(prices, median - limit, median + limit)


def _scaled_driver(table: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The distance from last week's mean and the change since yesterday, free of units, and zero where unknown."""
    distance = table - trailing_mean(known_mean(table, axis=1)[:, None], 7)
    size = trailing_mean(known_mean(np.abs(distance), axis=1)[:, None], 91)
    size = np.where(size > 1e-9 * np.abs(table).max(axis=1, keepdims=True), size, np.nan)
    value, change = (
        np.clip(or_else(x / size, 0.0), -2 * MAX_SCALED, 2 * MAX_SCALED) for x in (distance, table - lagged(table, 1))
    )
    return value, change


def _calendar(market: Market) -> dict[str, FloatArray]:
    days = pd.date_range(market.first, periods=len(market.prices))
    weekday = days.day_of_week.to_numpy()
    closed = (weekday == 6) | market.holidays[:-1]
    saturday = (weekday == 5) & ~closed
    activity = 1.0 - closed - 0.6 * saturday
    next_closed = (weekday == 5) | market.holidays[1:]
    holiday = 1.0 * (market.holidays[:-1] & (weekday < 5))
    last_known = carried_forward(np.where(np.isfinite(market.prices[:, :1]), activity[:, None], np.nan))
    angle = 2 * np.pi * days.day_of_year.to_numpy() / DAYS_A_YEAR
    return {
        "weekday": np.eye(7)[weekday],
        "day_type": np.column_stack([closed, saturday, activity]),
        "next_day_type": 1.0 * np.column_stack([next_closed, (weekday == 4) & ~next_closed]),
        "holiday": holiday[:, None],
        "yesterday_activity": or_else(lagged(last_known, 1), 1.0),
        "nearby_holidays": np.column_stack([market.holidays[1:], or_else(lagged(holiday, 7), 0.0)]) / 2,
        "year_end": 1.0 * (((days.month == 12) & (days.day >= 24)) | (days.day_of_year == 1))[:, None],
        "season": np.column_stack([np.sin(angle), np.cos(angle)]),
    }
