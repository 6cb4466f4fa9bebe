"""One day's forecast of load or PV by any model: what it is fitted on, when, and what stands in if it cannot be."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property, lru_cache, partial

import numpy as np
import pandas as pd

from forecasting.arrays import Arrays, Floats, Mask
from forecasting.features.load import load_rows
from forecasting.features.pv import pv_rows
from forecasting.features.rows import Rows, Timeline
from forecasting.history import LAG_DAYS, ModelStore, refit_day
from forecasting.models import ensemble, kernel, network, regression
from forecasting.models.naive import naive_quantiles
from forecasting.names import LOAD, PV
from forecasting.site import Site

REVISION = 4
"""Part of every stored model's key. Raise it with any change to features or models."""
WARM_UP_DAYS = 3
"""The first days of a history have too little past of their own to be learnt from."""
MIN_TRAINING_DAYS = 5
YOUNG_DAYS = 28
"""While the history is shorter, every new day counts, and models are refitted daily."""

MODELS: dict[str, dict[str, tuple[Callable[[Rows, int], Arrays], Callable[[Arrays, Rows], Floats]]]] = {
    LOAD: {
        "ensemble": (partial(ensemble.fit, epochs=5), ensemble.predict),
        "spline": (regression.fit_splines, regression.predict_splines),
    },
    PV: {
        "ensemble": (partial(ensemble.fit, epochs=10, beyond=0.108), ensemble.predict),
        "regression": (regression.fit_pv, regression.predict_pv),
        "kernel": (kernel.fit, kernel.predict),
        "network": (network.fit, network.predict),
    },
}


@lru_cache(maxsize=4)
def _sun(site: Site, first: pd.Timestamp, steps: int) -> pd.DataFrame:
    """Load and PV ask for the same steps."""
    return site.sun(pd.date_range(first, periods=steps, freq=site.step, unit="ns"))


@dataclass(frozen=True)
class SeriesForecast:
    """`recent` is the day's portfolio over the latest known days; `archive` is the long history, in any unit."""

    site: Site
    series: str
    day: date
    starts: pd.DatetimeIndex
    recent: pd.Series
    weather: pd.DataFrame
    archive: pd.Series
    archive_weather: pd.DataFrame
    store: ModelStore
    notes: list[str] = field(default_factory=list)
    _fitted: dict[str, Arrays | None] = field(default_factory=dict)

    def quantiles(self, model: str) -> Floats:
        """[step, level]: ordered, never negative, and for PV zero at night."""
        result = self._naive.copy()
        fitted = None if model == "naive" else self._fit(model)
        if fitted is not None:
            rows = self._rows
            usable = rows.active & (self._has_weather | (self.series == LOAD))
            if usable.any():
                result[usable] = MODELS[self.series][model][1](fitted, rows[usable]) * (
                    self._size * rows.scale[usable, None]
                )
        if self.series == PV:
            result[self._sun["night"].reindex(self.starts).to_numpy()] = 0
        return np.maximum(np.sort(result, axis=1), 0)

    def past_scores(self, model: str) -> pd.Series:
        """Recent errors on a normal scale: the model's own out of sample, or else departures from the usual day."""
        fitted = None if model == "naive" else self._fit(model)
        if fitted is not None and "scores" in fitted:
            scores = pd.Series(fitted["scores"], index=pd.DatetimeIndex(fitted["score_starts"], tz="UTC"))
            return scores.asfreq(self.site.step)
        by_slot = self.recent.groupby(self.site.clock(pd.DatetimeIndex(self.recent.index)).slot)
        return (self.recent - by_slot.transform("mean")) / by_slot.transform("std").where(lambda spread: spread > 0)

    @cached_property
    def _naive(self) -> Floats:
        return naive_quantiles(self.site, self.recent, self.starts, solar=self.series == PV)

    @cached_property
    def _size(self) -> float:
        """The day's portfolio in the archive's units, in which the models think."""
        both = pd.concat([self.recent, self.archive.reindex(self.recent.index)], axis=1).dropna()
        portfolio, archive = both.sum()
        return portfolio / archive if min(portfolio, archive) > 0 else 1.0

    @cached_property
    def _lag_days(self) -> int:
        latest = self.recent.index[-1].tz_convert(self.site.timezone).date()
        return int(np.clip((self.day - latest).days, LAG_DAYS, 7))

    @cached_property
    def _training_kwh(self) -> pd.Series:
        """The archive as far as it was known for this week's Monday."""
        for day in (refit_day(self.day), self.day):
            known = self.archive[self.archive.index < self.site.midnight(day - timedelta(days=self._lag_days - 1))]
            if known.count() >= YOUNG_DAYS * 24 * self.site.steps_per_hour:
                break
        return known[known.first_valid_index() : known.last_valid_index()] if known.count() else known.iloc[:0]

    @cached_property
    def _grid(self) -> pd.DatetimeIndex:
        first = self.recent.index[0].tz_convert(self.site.timezone).date()
        return self.site.starts(first, self.day + timedelta(days=1))

    @cached_property
    def _sun(self) -> pd.DataFrame:
        return _sun(self.site, self._grid[0], len(self._grid))

    def _bridged(self, weather: pd.DataFrame, starts: pd.Index) -> pd.DataFrame:
        """Gaps of up to three hours are interpolated."""
        values, reach = weather.reindex(starts).to_numpy(dtype=float, copy=True), 3 * self.site.steps_per_hour
        for column in values.T:
            known, gaps = np.flatnonzero(np.isfinite(column)), np.flatnonzero(np.isnan(column))
            if len(known) and len(gaps := gaps[(gaps > known[0]) & (gaps < known[-1])]):
                after = np.searchsorted(known, gaps)
                gaps = gaps[np.maximum(known[after] - gaps, gaps - known[after - 1]) <= reach]
                column[gaps] = np.interp(gaps, known, column[known])
        return pd.DataFrame(values, starts, weather.columns)

    @cached_property
    def _weather(self) -> pd.DataFrame:
        """The fields that are forecast for most of the day and go back far enough to be learnt from."""
        weather = self._bridged(self.weather, self._grid)
        forecast = weather.columns[weather.reindex(self.site.starts(self.day, self.day)).notna().mean() >= 0.5]
        past = self.archive_weather.reindex(index=self._training_kwh.dropna().index, columns=forecast).count()
        least = min(14 * 24 * self.site.steps_per_hour, 0.7 * self._training_kwh.count())
        main = past.get("ghi_w_per_m2" if self.series == PV else "temperature_c", past.max())
        fields = sorted(past.index[past >= max(least, 0.8 * main, 1)])
        if not len(forecast):
            self.notes.append("no weather forecast for the day: load and PV are forecast without it")
        elif not fields:
            self.notes.append("too little past weather to learn from: load and PV are forecast without it")
        return weather[fields]

    @cached_property
    def _has_weather(self) -> Mask:
        known = self._weather.reindex(self.starts).notna().all(axis=1).to_numpy()
        if not known[: len(self.site.starts(self.day, self.day))].all():
            self.notes.append(
                "the weather forecast has gaps: there PV is naive, and load takes the day before's weather"
            )
        return known

    @cached_property
    def _rows(self) -> Rows:
        weather = self._weather
        if np.isnan(values := weather.to_numpy()).any():
            by_slot = pd.DataFrame(values).groupby(self.site.clock(self._grid, solar=True).slot, sort=False)
            weather = pd.DataFrame(by_slot.ffill().ffill().bfill().to_numpy(), weather.index, weather.columns)
        rows = self._features(self.recent.reindex(self._grid) / self._size, weather, self._sun)
        return rows[self._grid.get_indexer(self.starts)]

    @cached_property
    def _training_weather(self) -> pd.DataFrame:
        return self._bridged(self.archive_weather[self._weather.columns], self._training_kwh.index)

    @cached_property
    def _training(self) -> Rows:
        weather = self._training_weather
        rows = self._features(self._training_kwh, weather, _sun(self.site, self._training_kwh.index[0], len(weather)))
        warm = rows.day >= rows.day[0] + self._lag_days + WARM_UP_DAYS - 1
        return rows[warm & rows.active & np.isfinite(rows.actual) & weather.notna().all(axis=1).to_numpy()]

    def _features(self, readings: pd.Series, weather: pd.DataFrame, sun: pd.DataFrame) -> Rows:
        line = Timeline(self.site, readings, weather, sun, self._lag_days, solar=self.series == PV)
        return pv_rows(line) if self.series == PV else load_rows(line)

    @cached_property
    def _digest(self) -> str:
        readings, weather = self._training_kwh, self._training_weather
        about = REVISION, self.site, self._lag_days, readings.index[0], *weather.columns
        digest = hashlib.sha256(repr(about).encode())
        for values in (readings.to_numpy(dtype=float), weather.to_numpy(dtype=float)):
            digest.update(np.nan_to_num(values, nan=-1e30).tobytes())
        return digest.hexdigest()[:20]

    def _fit(self, model: str) -> Arrays | None:
        if model not in self._fitted:
            self._fitted[model] = self._stored_or_new(model) if (self.recent > 0).any() else None
        return self._fitted[model]

    def _stored_or_new(self, model: str) -> Arrays | None:
        name = self.series.removesuffix("_kwh")
        if (self._training_kwh > 0).any():
            key = f"{name}-{model}-{self._digest}"
            if (stored := self.store.get(key)) is not None:
                return stored
            examples = self._training.thinned(self.site.steps_per_hour)
            if len(np.unique(examples.day)) >= MIN_TRAINING_DAYS and len(examples) >= 6 * MIN_TRAINING_DAYS:
                self.store[key] = fitted = MODELS[self.series][model][0](self._training, self.site.steps_per_hour)
                return fitted
        self.notes.append(f"too little history to fit a model of {self.series}: the naive forecast stands in")
        return None
