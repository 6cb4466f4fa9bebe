"""Forecast the portfolio's load or PV for one day with any model: its training data, its refits, and its fallbacks."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.arrays import Arrays, Floats, Mask, ModelStore
from forecasting.history import LAG_DAYS, refit_day
from forecasting.models import ensemble, reference
from forecasting.models.features import GHI, TEMPERATURE, load_features, pv_features
from forecasting.models.reference import naive_quantiles
from forecasting.models.timeline import FeatureRows, Timeline
from forecasting.names import LOAD, PV
from forecasting.site import Site

REVISION = 4
"""Part of every stored model's key. Raise it with any change to features or models."""
WARM_UP_DAYS = 3
"""The first days of a history have too little past of their own to be training examples."""
MIN_TRAINING_DAYS = 5
MIN_TRAINING_HOURS = 6 * MIN_TRAINING_DAYS
SHORT_HISTORY_DAYS = 28
"""While the history is shorter, every new day counts, and models are refitted daily."""
MAX_LAG_DAYS = 7
MIN_WEATHER_DAYS = 14
"""A weather field is used if it covers so many past days, or most of a shorter history."""
MAX_INTERPOLATION_HOURS = 3


class SeriesModel(NamedTuple):
    fit: Callable[[FeatureRows, int], Arrays]
    """Takes the training rows and the steps per hour."""
    predict: Callable[[Arrays, FeatureRows], Floats]


MODELS = {
    LOAD: {
        "ensemble": SeriesModel(partial(ensemble.fit, epochs=5), ensemble.predict),
        "spline": SeriesModel(reference.fit_splines, reference.predict_splines),
    },
    PV: {
        # The mean of the members errs less than each one does, which a tail share above 0.1 makes up for.
        "ensemble": SeriesModel(partial(ensemble.fit, epochs=10, tail_share=0.108), ensemble.predict),
        "regression": SeriesModel(reference.fit_regression, reference.predict_regression),
        "kernel": SeriesModel(reference.fit_kernel, reference.predict_kernel),
        "network": SeriesModel(reference.fit_network, reference.predict_network),
    },
}
"""By series and name: the models that are fitted. The model "naive" needs no fit."""


@dataclass(frozen=True)
class SeriesForecaster:
    """Forecasts one series for one delivery day. Its models share the features, which are computed on first use."""

    site: Site
    series: str
    """`LOAD` or `PV`."""
    day: date
    starts: pd.DatetimeIndex
    recent: pd.Series
    """The total of the delivery day's homes over the latest known days, in kWh."""
    weather: pd.DataFrame
    archive: pd.Series
    """The long history that models are fitted on, in any unit."""
    archive_weather: pd.DataFrame
    store: ModelStore
    notes: list[str] = field(default_factory=list)
    """Collects a message for each fallback, as it is used."""
    _fitted_models: dict[str, Arrays | None] = field(default_factory=dict)

    def quantiles(self, model: str) -> Floats:
        """Return [step, level] in kWh: sorted, never negative, and for PV zero at night.

        The naive forecast stands in where the model cannot be fitted, and for PV in steps with no weather.
        """
        result = self._naive.copy()
        fitted = self._fitted(model)
        if fitted is not None:
            rows = self._forecast_rows
            usable = rows.active & (self._has_weather | (self.series == LOAD))
            if usable.any():
                scaled = MODELS[self.series][model].predict(fitted, rows[usable])
                result[usable] = scaled * (self._portfolio_size * rows.scale[usable, None])
        if self.series == PV:
            result[self._sun["night"].reindex(self.starts).to_numpy()] = 0
        return np.maximum(np.sort(result, axis=1), 0)

    def past_scores(self, model: str) -> pd.Series:
        """Return recent errors on a standard normal scale.

        They are the model's own out-of-sample errors if it keeps them, or else deviations from the mean day.
        """
        fitted = self._fitted(model)
        if fitted is not None and "scores" in fitted:
            scores = pd.Series(fitted["scores"], index=pd.DatetimeIndex(fitted["score_starts"], tz="UTC"))
            return scores.asfreq(self.site.step)
        by_slot = self.recent.groupby(self.site.clock(pd.DatetimeIndex(self.recent.index)).slot)
        deviation = by_slot.transform("std")
        return (self.recent - by_slot.transform("mean")) / deviation.where(deviation > 0)

    # Fitting

    def _fitted(self, model: str) -> Arrays | None:
        """Return the fitted model, or None if the naive forecast is to be used."""
        if model == "naive":
            return None
        if model not in self._fitted_models:
            self._fitted_models[model] = self._load_or_fit(model) if (self.recent > 0).any() else None
        return self._fitted_models[model]

    def _load_or_fit(self, model: str) -> Arrays | None:
        if (self._training_readings > 0).any():
            key = f"{self.series.removesuffix('_kwh')}-{model}-{self._training_digest}"
            stored = self.store.get(key)
            if stored is not None:
                return stored
            hours = self._training_rows.one_per_hour(self.site.steps_per_hour)
            if len(np.unique(hours.day)) >= MIN_TRAINING_DAYS and len(hours) >= MIN_TRAINING_HOURS:
                fitted = MODELS[self.series][model].fit(self._training_rows, self.site.steps_per_hour)
                self.store[key] = fitted
                return fitted
        self.notes.append(f"too little history to fit a model of {self.series}: the naive forecast stands in")
        return None

    @cached_property
    def _lag_days(self) -> int:
        """The days from the latest reading to delivery. When meters are late, models are trained for that lag."""
        latest = self.recent.index[-1].tz_convert(self.site.timezone).date()
        return int(np.clip((self.day - latest).days, LAG_DAYS, MAX_LAG_DAYS))

    @cached_property
    def _training_readings(self) -> pd.Series:
        """The archive as it was known for this week's Monday, or while that is short, for the delivery day."""
        known = self._archive_known_for(refit_day(self.day))
        if known.count() < SHORT_HISTORY_DAYS * self.site.steps_per_day:
            known = self._archive_known_for(self.day)
        return known[known.first_valid_index() : known.last_valid_index()] if known.count() else known.iloc[:0]

    def _archive_known_for(self, day: date) -> pd.Series:
        return self.archive[self.archive.index < self.site.midnight(day - timedelta(days=self._lag_days - 1))]

    @cached_property
    def _training_weather(self) -> pd.DataFrame:
        fields = self._forecast_weather.columns
        return _interpolate_short_gaps(self.site, self.archive_weather[fields], self._training_readings.index)

    @cached_property
    def _training_rows(self) -> FeatureRows:
        readings = self._training_readings
        weather = self._training_weather
        rows = self._features(readings, weather, _sun(self.site, readings.index[0], len(weather)))
        after_warm_up = rows.day >= rows.day[0] + self._lag_days + WARM_UP_DAYS - 1
        has_weather = weather.notna().all(axis=1).to_numpy()
        return rows[after_warm_up & rows.active & np.isfinite(rows.actual) & has_weather]

    @cached_property
    def _training_digest(self) -> str:
        """A hash of everything that a fit depends on."""
        readings = self._training_readings
        weather = self._training_weather
        context = (REVISION, self.site, self._lag_days, readings.index[0], *weather.columns)
        digest = hashlib.sha256(repr(context).encode())
        for values in (readings.to_numpy(dtype=float), weather.to_numpy(dtype=float)):
            digest.update(np.nan_to_num(values, nan=-1e30).tobytes())  # NaN has more than one bit pattern
        return digest.hexdigest()[:20]

    # Predicting

    @cached_property
    def _naive(self) -> Floats:
        return naive_quantiles(self.site, self.recent, self.starts, solar=self.series == PV)

    @cached_property
    def _portfolio_size(self) -> float:
        """The factor from the archive's unit, in which the models work, to the delivery day's portfolio."""
        both = pd.concat([self.recent, self.archive.reindex(self.recent.index)], axis=1).dropna()
        portfolio, archive = both.sum()
        return portfolio / archive if min(portfolio, archive) > 0 else 1.0

    @cached_property
    def _grid(self) -> pd.DatetimeIndex:
        """The steps from the first recent day through the day after delivery."""
        first = self.recent.index[0].tz_convert(self.site.timezone).date()
        return self.site.starts(first, self.day + timedelta(days=1))

    @cached_property
    def _sun(self) -> pd.DataFrame:
        return _sun(self.site, self._grid[0], len(self._grid))

    @cached_property
    def _forecast_weather(self) -> pd.DataFrame:
        """The weather on the grid, in the fields that cover half the delivery day and have enough history to learn."""
        weather = _interpolate_short_gaps(self.site, self.weather, self._grid)
        day_coverage = weather.reindex(self.site.starts(self.day, self.day)).notna().mean()
        candidates = weather.columns[day_coverage >= 0.5]

        training_steps = self._training_readings.dropna().index
        past_counts = self.archive_weather.reindex(index=training_steps, columns=candidates).count()
        min_count = min(MIN_WEATHER_DAYS * self.site.steps_per_day, 0.7 * len(training_steps))
        # Training needs all fields, so one with much less history than the most useful field would cost many rows.
        main_count = past_counts.get(GHI if self.series == PV else TEMPERATURE, past_counts.max())
        fields = sorted(past_counts.index[past_counts >= max(min_count, 0.8 * main_count, 1)])
        if not len(candidates):
            self.notes.append("no weather forecast for the day: load and PV are forecast without it")
        elif not fields:
            self.notes.append("too little past weather to learn from: load and PV are forecast without it")
        return weather[fields]

    @cached_property
    def _has_weather(self) -> Mask:
        """[step]"""
        has_weather = self._forecast_weather.reindex(self.starts).notna().all(axis=1).to_numpy()
        day_steps = len(self.site.starts(self.day, self.day))
        if not has_weather[:day_steps].all():
            self.notes.append(
                "the weather forecast has gaps: there PV is naive, and load takes the day before's weather"
            )
        return has_weather

    @cached_property
    def _forecast_rows(self) -> FeatureRows:
        weather = self._forecast_weather
        values = weather.to_numpy()
        if np.isnan(values).any():
            # A gap takes the same time of an earlier day, or else the value before it, or else the one after it.
            by_slot = pd.DataFrame(values).groupby(self.site.clock(self._grid, solar=True).slot, sort=False)
            weather = pd.DataFrame(by_slot.ffill().ffill().bfill().to_numpy(), weather.index, weather.columns)
        rows = self._features(self.recent.reindex(self._grid) / self._portfolio_size, weather, self._sun)
        return rows[self._grid.get_indexer(self.starts)]

    def _features(self, readings: pd.Series, weather: pd.DataFrame, sun: pd.DataFrame) -> FeatureRows:
        timeline = Timeline(self.site, readings, weather, sun, self._lag_days, solar=self.series == PV)
        return pv_features(timeline) if self.series == PV else load_features(timeline)


@lru_cache(maxsize=4)
def _sun(site: Site, first: pd.Timestamp, steps: int) -> pd.DataFrame:
    """Return `Site.sun` for a range of steps. It is cached, because load and PV ask for the same ones."""
    return site.sun(pd.date_range(first, periods=steps, freq=site.step, unit="ns"))


def _interpolate_short_gaps(site: Site, weather: pd.DataFrame, starts: pd.Index) -> pd.DataFrame:
    """Return the weather at `starts`, interpolated wherever there is a value within three hours on both sides."""
    values = weather.reindex(starts).to_numpy(dtype=float, copy=True)
    max_distance = MAX_INTERPOLATION_HOURS * site.steps_per_hour
    for column in values.T:
        known = np.flatnonzero(np.isfinite(column))
        if not len(known):
            continue
        gaps = np.flatnonzero(np.isnan(column))
        gaps = gaps[(gaps > known[0]) & (gaps < known[-1])]
        next_known = np.searchsorted(known, gaps)
        gaps = gaps[np.maximum(known[next_known] - gaps, gaps - known[next_known - 1]) <= max_distance]
        column[gaps] = np.interp(gaps, known, column[known])
    return pd.DataFrame(values, starts, weather.columns)
