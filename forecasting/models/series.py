"""Forecast the portfolio's load or PV for one day with any model: its training data, its refits, and its fallbacks."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.arrays import Arrays, Floats, Ints, Mask, ModelStore, canonical_bytes
from forecasting.history import LAG_DAYS, refit_day
from forecasting.models import ensemble, reference
from forecasting.models.features import GHI, TEMPERATURE, load_features, pv_features
from forecasting.models.reference import naive_quantiles
from forecasting.models.timeline import FeatureRows, Timeline
from forecasting.names import LOAD, PV
from forecasting.site import Site, values_at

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
            result[self._sun["night"].to_numpy()[self._forecast_steps]] = 0
        return np.maximum(np.sort(result, axis=1), 0)

    def past_scores(self, model: str) -> pd.Series:
        """Return recent errors on a standard normal scale. Steps without one may be left out.

        They are the model's own out-of-sample errors if it keeps them, or else deviations from the mean day.
        """
        fitted = self._fitted(model)
        if fitted is not None and "scores" in fitted:
            return pd.Series(fitted["scores"], index=pd.DatetimeIndex(fitted["score_starts"], tz="UTC"))
        by_slot = self.recent.groupby(self.site.clock(pd.DatetimeIndex(self.recent.index)).slot)
        deviation = by_slot.transform("std")
        return (self.recent - by_slot.transform("mean")) / deviation.where(deviation > 0)

    # Fitting

    def _fitted(self, model: str) -> Arrays | None:
        """Return the fitted model, or None if the naive forecast is to be used."""
        if model == "naive":
            return None
        if model not in self._fitted_models:
            self._fitted_models[model] = self._load_or_fit(model) if (self.recent.to_numpy() > 0).any() else None
        return self._fitted_models[model]

    def _load_or_fit(self, model: str) -> Arrays | None:
        if (self._training_readings.to_numpy() > 0).any():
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
        steps = self._steps_known_for(refit_day(self.day))
        if len(steps) < SHORT_HISTORY_DAYS * self.site.steps_per_day:
            steps = self._steps_known_for(self.day)
        return self.archive.iloc[steps[0] : steps[-1] + 1] if len(steps) else self.archive.iloc[:0]

    def _steps_known_for(self, day: date) -> Ints:
        """Return the positions of the archive's readings that the forecast of `day` could have used."""
        end = self.archive.index.searchsorted(self.site.midnight(day - timedelta(days=self._lag_days - 1)))
        return np.flatnonzero(~np.isnan(self.archive.to_numpy(dtype=float)[:end]))

    @cached_property
    def _weather_at_training_steps(self) -> pd.DataFrame:
        return _frame_at(self.archive_weather, self._training_readings.index)

    @cached_property
    def _training_weather(self) -> pd.DataFrame:
        weather = self._weather_at_training_steps.reindex(columns=self._forecast_weather.columns)
        return _interpolate_short_gaps(self.site, weather)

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
            digest.update(canonical_bytes(values))
        return digest.hexdigest()[:20]

    # Predicting

    @cached_property
    def _naive(self) -> Floats:
        return naive_quantiles(self.site, self.recent, self.starts, solar=self.series == PV)

    @cached_property
    def _portfolio_size(self) -> float:
        """The factor from the archive's unit, in which the models work, to the delivery day's portfolio."""
        both = np.stack([self.recent.to_numpy(float), values_at(self.archive, self.recent.index)])
        portfolio, archive = (values[~np.isnan(both).any(axis=0)].sum() for values in both)
        return portfolio / archive if min(portfolio, archive) > 0 else 1.0

    @cached_property
    def _grid(self) -> pd.DatetimeIndex:
        """The steps from the first recent day through the day after delivery."""
        return pd.DatetimeIndex(self._sun.index)

    @cached_property
    def _forecast_steps(self) -> Ints:
        """The positions of `starts` in the grid."""
        return self._grid.searchsorted(self.starts[0]) + np.arange(len(self.starts))

    @cached_property
    def _day_step_count(self) -> int:
        return len(self.site.starts(self.day, self.day))

    @cached_property
    def _sun(self) -> pd.DataFrame:
        return sun_through_look_ahead(self.site, self.recent.index[0], self.day)

    @cached_property
    def _forecast_weather(self) -> pd.DataFrame:
        """The weather on the grid, in the fields that cover half the delivery day and have enough history to learn."""
        weather = _interpolate_short_gaps(self.site, _frame_at(self.weather, self._grid))
        day_coverage = np.mean(~np.isnan(weather.to_numpy()[self._forecast_steps[: self._day_step_count]]), axis=0)
        candidates = weather.columns[day_coverage >= 0.5]

        has_reading = self._training_readings.notna().to_numpy()
        past_weather = self._weather_at_training_steps.reindex(columns=candidates).to_numpy(float)
        past_counts = dict(zip(candidates, (~np.isnan(past_weather.T) & has_reading).sum(axis=1), strict=True))
        min_count = min(MIN_WEATHER_DAYS * self.site.steps_per_day, 0.7 * has_reading.sum())
        # Training needs all fields, so one with much less history than the most useful field would cost many rows.
        main_count = past_counts.get(GHI if self.series == PV else TEMPERATURE, max(past_counts.values(), default=0))
        fields = sorted(name for name, count in past_counts.items() if count >= max(min_count, 0.8 * main_count, 1))
        if not len(candidates):
            self.notes.append("no weather forecast for the day: load and PV are forecast without it")
        elif not fields:
            self.notes.append("too little past weather to learn from: load and PV are forecast without it")
        return weather if fields == weather.columns.tolist() else weather[fields]

    @cached_property
    def _has_weather(self) -> Mask:
        """[step]"""
        has_weather = ~np.isnan(self._forecast_weather.to_numpy(float)[self._forecast_steps]).any(axis=1)
        if not has_weather[: self._day_step_count].all():
            self.notes.append(
                "the weather forecast has gaps: there PV is naive, and load takes the day before's weather"
            )
        return has_weather

    @cached_property
    def _forecast_rows(self) -> FeatureRows:
        weather = self._forecast_weather
        values = weather.to_numpy()
        if np.isnan(values).any():
            weather = pd.DataFrame(_fill_gaps(self.site, values), weather.index, weather.columns)
        readings = pd.Series(values_at(self.recent, self._grid) / self._portfolio_size, self._grid)
        return self._features(readings, weather, self._sun, self._forecast_steps[0])[: len(self.starts)]

    def _features(
        self, readings: pd.Series, weather: pd.DataFrame, sun: pd.DataFrame, first_step: int = 0
    ) -> FeatureRows:
        timeline = Timeline(self.site, readings, weather, sun, self._lag_days, self.series == PV, first_step)
        return pv_features(timeline) if self.series == PV else load_features(timeline)


def sun_through_look_ahead(site: Site, first: pd.Timestamp, day: date) -> pd.DataFrame:
    """Return `Site.sun` from the start of the day in which `first` lies, through the day after `day`."""
    grid = site.starts(first.tz_convert(site.timezone).date(), day + timedelta(days=1))
    return _sun(site, grid[0], len(grid))


@lru_cache(maxsize=4)
def _sun(site: Site, first: pd.Timestamp, steps: int) -> pd.DataFrame:
    """Return `Site.sun` for a range of steps. It is cached, because load and PV ask for the same ones."""
    return site.sun(pd.date_range(first, periods=steps, freq=site.step, unit="ns"))


def _frame_at(table: pd.DataFrame, starts: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values_at(table, starts), starts, table.columns, copy=False)


def _fill_gaps(site: Site, weather: Floats) -> Floats:
    """Fill each gap in [step, field] from the same solar time of an earlier day, or else from the nearest value.

    The value before a gap is preferred to the one after it.
    """
    filled = weather.copy()
    for first in range(site.steps_per_day, len(filled), site.steps_per_day):
        day = filled[first : first + site.steps_per_day]
        np.copyto(day, filled[first - site.steps_per_day :][: len(day)], where=np.isnan(day))
    return pd.DataFrame(filled).ffill().bfill().to_numpy() if np.isnan(filled).any() else filled


def _interpolate_short_gaps(site: Site, weather: pd.DataFrame) -> pd.DataFrame:
    """Interpolate the weather wherever there is a value within three hours on both sides."""
    values = weather.to_numpy(dtype=float, copy=True)
    max_distance = MAX_INTERPOLATION_HOURS * site.steps_per_hour
    for column in values.T:
        known = np.flatnonzero(np.isfinite(column))
        if len(known) in (0, len(column)):
            continue
        gaps = np.flatnonzero(np.isnan(column))
        gaps = gaps[(gaps > known[0]) & (gaps < known[-1])]
        next_known = np.searchsorted(known, gaps)
        gaps = gaps[np.maximum(known[next_known] - gaps, gaps - known[next_known - 1]) <= max_distance]
        column[gaps] = np.interp(gaps, known, column[known])
    return pd.DataFrame(values, weather.index, weather.columns, copy=False)
