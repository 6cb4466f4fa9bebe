"""Forecasts of a single measured series, day by day, by flexbid's models and by LightGBM. Used by forecasts.py."""

from datetime import date, timedelta
from itertools import groupby

import lightgbm
import numpy as np
import pandas as pd

from forecasting.arrays import nan_quantiles
from forecasting.history import LAG_DAYS, LOOKBACK_DAYS, refit_day
from forecasting.models.features import pv_features
from forecasting.models.series import MODELS, WARM_UP_DAYS, SeriesForecaster
from forecasting.models.timeline import Timeline
from forecasting.names import PV
from forecasting.quantiles import DECILES, LEVELS
from forecasting.site import Site, days_off

HISTORY_DAYS = 730
REFIT_DAYS = 28
"""For every model alike, to keep the benchmark affordable. A workspace refits weekly."""


def periods(days: list[date]) -> list[tuple[date, list[date]]]:
    """Group the days that share a fit, each group with the Monday for which it is made."""
    monday = refit_day(days[0])
    groups = groupby(days, lambda day: monday + timedelta((day - monday).days // REFIT_DAYS * REFIT_DAYS))
    return [(first, list(group)) for first, group in groups]


def day_by_day(
    site: Site, series: str, readings: pd.Series, weather: pd.DataFrame, days: list[date], models: list[str]
) -> dict[str, pd.DataFrame]:
    """Forecast one day at a time. Each sees the readings up to two days before it and the weather up to its end."""
    forecasts: dict[str, list[pd.DataFrame]] = {model: [] for model in models}
    for monday, period in periods(days):
        store: dict[str, dict[str, np.ndarray]] = {}
        archive = readings.reindex(site.starts(monday - timedelta(HISTORY_DAYS), monday - timedelta(LAG_DAYS)))
        for day in period:
            starts = site.starts(day, day)
            latest = day - timedelta(LAG_DAYS)
            recent = readings.reindex(site.starts(latest - timedelta(LOOKBACK_DAYS - 1), latest))
            known = weather[: starts[-1]]
            forecast = SeriesForecaster(site, series, day, starts, recent, known, archive, known, store)
            for model in models:
                forecasts[model].append(pd.DataFrame(forecast.quantiles(model), starts, LEVELS))
    return {model: pd.concat(parts) for model, parts in forecasts.items()}


def pv_by_period(
    site: Site, pv: pd.Series, weather: pd.DataFrame, days: list[date], models: list[str]
) -> dict[str, pd.DataFrame]:
    """Forecast PV much faster than `day_by_day`, by computing the features once. They keep the lag of two days."""
    sun = site.sun(pd.DatetimeIndex(pv.index))
    timeline = Timeline(site, pv, weather, sun, LAG_DAYS, solar=True)
    rows = pv_features(timeline)
    index = pv.index
    naive = nan_quantiles(timeline.past(timeline.values, LOOKBACK_DAYS), LEVELS)[timeline.day, timeline.clock.slot]
    known = rows.active & np.isfinite(rows.actual) & (timeline.day >= LAG_DAYS + WARM_UP_DAYS - 1)
    forecasts = {model: np.where(sun[["night"]], 0.0, naive) for model in models}
    for monday, period in periods(days):
        first = site.midnight(monday - timedelta(HISTORY_DAYS))
        end = site.midnight(monday - timedelta(LAG_DAYS - 1))
        training = rows[known & (index >= first) & (index < end)]
        to_forecast = rows.active & index.isin(site.starts(period[0], period[-1]))
        for model in set(models) - {"naive"}:
            fit, predict = MODELS[PV][model]
            scaled = predict(fit(training, site.steps_per_hour), rows[to_forecast])
            forecasts[model][to_forecast] = np.maximum(np.sort(scaled), 0) * rows.scale[to_forecast, None]
    return {model: pd.DataFrame(forecasts[model], index, LEVELS)[site.midnight(days[0]) :] for model in models}


def lightgbm_deciles(site: Site, load: pd.Series, temperature: pd.Series, days: list[date]) -> pd.DataFrame:
    """Forecast an hourly load with one untuned LightGBM model per decile, refitted on the same calendar."""
    clock = site.clock(pd.DatetimeIndex(load.index))
    # On the day that the clocks go back, 48 hours reach one hour past what is known, which favours this baseline.
    lags = pd.concat({f"lag_{lag}": load.shift(24 * lag) for lag in range(LAG_DAYS, LAG_DAYS + 14)}, axis=1)
    features = lags[["lag_2", "lag_3", "lag_7", "lag_14"]].assign(
        week=lags.iloc[:, :7].mean(axis=1),
        fortnight=lags.mean(axis=1),
        latest_day=load.rolling(24).mean().shift(24 * LAG_DAYS),
        hour=clock.slot,
        weekday=load.index.tz_convert(site.timezone).dayofweek,
        day_off=days_off(site, int(clock.day[0]), int(np.ptp(clock.day)) + 1)[clock.day - clock.day[0]],
        temperature=temperature,
        day_temperature=temperature.rolling(24).mean(),
        latest_temperature=temperature.rolling(24).mean().shift(24 * LAG_DAYS),
    )
    parts = []
    for monday, period in periods(days):
        past = load[load.index < site.midnight(monday - timedelta(LAG_DAYS - 1))].dropna()
        starts = site.starts(period[0], period[-1])
        dataset = lightgbm.Dataset(features.loc[past.index], past, free_raw_data=False)
        settings = {"objective": "quantile", "verbose": -1, "num_threads": 1}
        deciles = [
            lightgbm.train(settings | {"alpha": level}, dataset).predict(features.loc[starts]) for level in DECILES
        ]
        parts.append(pd.DataFrame(np.sort(np.transpose(deciles)), starts, DECILES))
    return pd.concat(parts)
