"""From what was known at gate closure to the day's outlook.

Load, PV, price and devices are four independent forecasts, which may run in parallel. They share one signature, and
each is a pure function of `history` and `options`: the model store only saves fitting again. `join_forecasts` adds
the homes' paths and the user's own forecasts, and derives net load.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, ModelStore, ParallelMap, ratio
from forecasting.devices.hot_water import HotWaterForecast, forecast_hot_water
from forecasting.devices.sessions import SessionForecast, forecast_sessions
from forecasting.errors import ForecastError
from forecasting.history import LAG_DAYS, History
from forecasting.homes.forecast import forecast_homes
from forecasting.homes.samples import HomePaths
from forecasting.meters import PortfolioTotal, meter_total, require_readings
from forecasting.models.reference import naive_quantiles
from forecasting.models.series import MODELS, SHORT_HISTORY_DAYS, SeriesForecaster, sun_through_look_ahead
from forecasting.names import HEAT_PUMP, HOT_WATER, LOAD, NAIVE, NET_LOAD, OWN, PAPER, PRICE, PV
from forecasting.outlook import Outlook
from forecasting.price import PRICE_MODELS, NoPricesError, forecast_prices
from forecasting.quantiles import (
    LEVELS,
    MEDIAN,
    QuantileForecast,
    blend,
    complete_levels,
    net_load_quantiles,
    with_median,
)
from forecasting.readings import block_slices, has_any_reading, in_blocks
from forecasting.scenarios.copula import PastErrors, errors_by_day
from forecasting.site import day_number, field_at, values_at
from forecasting.threads import single_threaded

ALL_MODELS = {LOAD: tuple(MODELS[LOAD]), PV: tuple(MODELS[PV]), PRICE: tuple(PRICE_MODELS)}
ERROR_DAYS = 64
"""How many past days' errors give the dependence between steps and between series."""
BOTTOM_UP_ODDS = 0.7
"""The weight of the sum of the homes' paths relative to the ensemble's, if both are equally wide."""
BLEND_DAYS = 91
"""The sum of the homes' paths is blended in up to so many days of history. Later, the ensemble alone is better."""
MAX_NIGHT_PV_SHARE = 0.05
"""More of a week's PV at night points to wrong coordinates or a wrong time zone."""


@dataclass(frozen=True)
class ForecastOptions:
    defaults: Mapping[str, str] = field(default_factory=lambda: dict.fromkeys((LOAD, PV, PRICE), "ensemble"))
    """By series: the name of its default model."""
    extra: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By series: models to run besides the default, the naive one and that of the `paper` strategy."""
    look_ahead_hours: int = 18
    scenarios: int = 20
    prefer_own: bool = True
    """Whether the user's own forecast of a series becomes its default."""

    def models(self, series: str) -> list[str]:
        """Return the names of all models to run for a series."""
        return list(dict.fromkeys([self.defaults[series], NAIVE[series], PAPER[series], *self.extra.get(series, ())]))


@dataclass(frozen=True)
class MeteredForecast:
    """The forecast of load or PV, and the past total that it was made from."""

    forecast: QuantileForecast
    total: PortfolioTotal


@dataclass(frozen=True)
class DeviceForecasts:
    hot_water: HotWaterForecast
    sessions: SessionForecast
    notes: list[str]


def make_outlook(
    history: History,
    options: ForecastOptions,
    store: ModelStore | None = None,
    *,
    parallel_map: ParallelMap = map,
) -> Outlook:
    """Run the four forecasts one after another, and join them."""
    require_readings(history)
    if store is None:
        store = {}
    # Prices come first, so that nothing has been stored if they are missing.
    price = forecast_price(history, options, store, parallel_map=parallel_map)
    load = forecast_load(history, options, store)
    pv = forecast_pv(history, options, store)
    devices = forecast_devices(history, options, store)
    return join_forecasts(history, options, load, pv, price, devices, parallel_map=parallel_map)


def forecast_load(history: History, options: ForecastOptions, store: ModelStore) -> MeteredForecast:
    return _forecast_metered(LOAD, history, options, store)


def forecast_pv(history: History, options: ForecastOptions, store: ModelStore) -> MeteredForecast:
    return _forecast_metered(PV, history, options, store)


@single_threaded()
def _forecast_metered(series: str, history: History, options: ForecastOptions, store: ModelStore) -> MeteredForecast:
    total = meter_total(history, series)
    starts = _horizon(history, options)
    forecaster = SeriesForecaster(
        site=history.site,
        series=series,
        day=history.day,
        starts=starts,
        recent=total.kwh,
        weather=history.weather,
        archive=history.archive.load_kwh if series == LOAD else history.archive.pv_kwh,
        archive_weather=history.archive.weather,
        store=store,
    )
    default = options.defaults[series]
    models = {model: forecaster.quantiles(model) for model in options.models(series)}
    errors = errors_by_day(history.site, forecaster.past_scores(default), starts, _error_days(history))
    return MeteredForecast(QuantileForecast(models, default, tuple(forecaster.notes), errors), total)


@single_threaded()
def forecast_price(
    history: History, options: ForecastOptions, store: ModelStore, *, parallel_map: ParallelMap = map
) -> QuantileForecast | None:
    """Forecast the day-ahead price, or return None where no decision depends on the auction."""
    if history.prices is None:
        return None
    starts = _horizon(history, options)
    try:
        results = {
            name: forecast_prices(history.prices, starts, LEVELS, name, store, parallel_map=parallel_map)
            for name in options.models(PRICE)
        }
    except NoPricesError as error:
        raise ForecastError(
            f"No day-ahead prices were available before gate closure for {history.day}. "
            "Put past prices in inbox/prices, or set up a price service."
        ) from error

    models = {}
    for name, result in results.items():
        # The median is the point forecast, so that the `paper` strategy's scenarios have exactly last week's prices.
        quantiles = with_median(result.point.to_numpy(), result.quantiles.to_numpy())
        models[name] = np.clip(quantiles, *history.price_limits)

    default = results[options.defaults[PRICE]]
    errors = default.errors.set_axis([day_number(day) for day in default.errors.index]).reindex(_error_days(history))
    error_ranks = errors.astype(float).rank(pct=True).to_numpy()  # so that one spike does not decide the correlation
    notes = (default.note,) if default.note else ()
    return QuantileForecast(models, options.defaults[PRICE], notes, error_ranks)


@single_threaded()
def forecast_devices(history: History, options: ForecastOptions, store: ModelStore) -> DeviceForecasts:
    """Forecast hot-water draws and charging sessions. Both replay past days, so `store` is not used."""
    starts = _horizon(history, options)
    away_by_ev = None
    if not history.away.empty:
        home_by_ev = history.ev_home_ids[history.ev_home_ids.isin(history.away.columns)]
        away_by_ev = history.away[home_by_ev.to_list()].set_axis(home_by_ev.index, axis=1)
    sessions, session_notes = forecast_sessions(
        history.site,
        history.day,
        history.gate_closure,
        starts,
        history.ev_capacity_kwh,
        history.sessions,
        away_by_ev,
        history.room,
    )

    draws = history.without_absences(history.hot_water_kwh, pd.Index(history.tank_home_ids, dtype="str"))
    hot_water = forecast_hot_water(history.site, history.day, starts, draws, history.away, history.room)
    notes = []
    unread = hot_water.tanks_without_readings
    if unread:
        fallback = (
            "no draw is expected" if unread == len(draws.columns) else "they are expected to draw as the others do"
        )
        notes.append(f"water heaters with no hot-water readings ({unread}): {fallback}")
    return DeviceForecasts(hot_water, sessions, notes + session_notes)


@single_threaded()
def join_forecasts(
    history: History,
    options: ForecastOptions,
    load: MeteredForecast,
    pv: MeteredForecast,
    price: QuantileForecast | None,
    devices: DeviceForecasts,
    *,
    parallel_map: ParallelMap = map,
) -> Outlook:
    """Combine the four forecasts into the day's outlook.

    `parallel_map` runs blocks of homes. It may send them to other machines.
    """
    starts = _horizon(history, options)
    errors = _past_errors(history, load.forecast, pv.forecast, price, devices)
    homes, absence_factors = forecast_homes(history, starts, load.total, pv.total, parallel_map=parallel_map)

    forecasts = {PRICE: price} if price else {}
    forecasts[LOAD] = _adjust_to_homes(load.forecast, history, starts, homes.load.total_kwh, absence_factors[LOAD])
    forecasts[PV] = _adjust_to_homes(pv.forecast, history, starts, homes.pv.total_kwh, absence_factors[PV])
    for series, forecast in forecasts.items():
        forecasts[series] = _add_own_forecast(forecast, history, series, starts, options.prefer_own)

    net_readings = load.total.kwh - pv.total.kwh
    naive_net_load = naive_quantiles(history.site, net_readings if net_readings.count() else load.total.kwh, starts)
    net_load = _net_load_forecast(forecasts[LOAD], forecasts[PV], errors.load_pv_correlation(), naive_net_load)
    forecasts[NET_LOAD] = _add_own_forecast(net_load, history, NET_LOAD, starts, options.prefer_own)
    if history.tank_home_ids:
        forecasts[HOT_WATER] = _hot_water_forecast(devices.hot_water)
    if len(homes.metered_rows):
        forecasts[HEAT_PUMP] = _heat_pump_forecast(history, starts, homes)

    notes = [
        *_meter_notes(history, load.total, pv.total),
        *(note for forecast in forecasts.values() for note in forecast.notes),
        *devices.notes,
        *_unmetered_heat_pump_notes(homes),
        *_unknown_series_notes(history.own),
    ]
    return Outlook(
        site=history.site,
        day=history.day,
        starts=starts,
        forecasts={series: forecast.models for series, forecast in forecasts.items()},
        defaults={series: forecast.default for series, forecast in forecasts.items()},
        home_ids=tuple(history.home_ids),
        homes=homes,
        tank_home_ids=history.tank_home_ids,
        hot_water=devices.hot_water,
        sessions=devices.sessions,
        errors=errors,
        temperature_c=field_at(history.weather, "temperature_c", starts),
        scenario_count=options.scenarios,
        notes=list(dict.fromkeys(notes)),
    )


def _horizon(history: History, options: ForecastOptions) -> pd.DatetimeIndex:
    """Return the steps to forecast: the delivery day and the look-ahead."""
    return history.site.starts(history.day, history.day, options.look_ahead_hours)


def _error_days(history: History) -> Ints:
    """Return the day numbers of the rows of `PastErrors`, the oldest first."""
    return day_number(history.day) - np.arange(ERROR_DAYS, 0, -1)


def _past_errors(
    history: History,
    load: QuantileForecast,
    pv: QuantileForecast,
    price: QuantileForecast | None,
    devices: DeviceForecasts,
) -> PastErrors:
    def on_error_days(daily_kwh: Floats, days: Ints) -> Floats:
        return pd.Series(daily_kwh, index=days).reindex(_error_days(history)).to_numpy()[:, None]

    return PastErrors(
        load=load.errors,
        pv=pv.errors,
        price=price.errors if price else np.full_like(load.errors, np.nan),
        hot_water=on_error_days(devices.hot_water.totals_kwh.sum(axis=1), devices.hot_water.days),
        charging=on_error_days(devices.sessions.energy_kwh, devices.sessions.days),
    )


def _adjust_to_homes(
    forecast: QuantileForecast, history: History, starts: pd.DatetimeIndex, summed_kwh: Floats, absence_factor: Floats
) -> QuantileForecast:
    """Scale each model for absences. While the history is short, also blend the homes' sum into the ensemble.

    `summed_kwh` is [sample, step], and `absence_factor` is [step].
    """
    models: dict[str, Floats] = {name: absence_factor[:, None] * values for name, values in forecast.models.items()}
    is_short = history.archive.load_kwh.count() <= BLEND_DAYS * history.site.steps_per_day
    if is_short and "ensemble" in models:
        bottom_up = np.quantile(summed_kwh, LEVELS, axis=0, method="median_unbiased").T
        # Steps in which the ensemble fell back to the naive model are left as they are.
        is_fitted = (forecast.models["ensemble"] != forecast.models["naive"]).any(axis=1)
        days_ahead = history.site.clock(starts).days_ahead
        for ahead in (0, 1):  # The delivery day and the look-ahead get weights of their own.
            steps = is_fitted & (days_ahead == ahead)
            models["ensemble"][steps] = blend(models["ensemble"][steps], bottom_up[steps], BOTTOM_UP_ODDS)
    return replace(forecast, models=models)


def _add_own_forecast(
    forecast: QuantileForecast, history: History, series: str, starts: pd.DatetimeIndex, prefer_own: bool
) -> QuantileForecast:
    """Add the user's own forecast as one more model, if some of its levels cover the whole delivery day.

    The default model fills what it leaves of the look-ahead, and lends its spread to a forecast of a single level.
    """
    if history.own.empty:
        return forecast
    day_starts = history.site.starts(history.day, history.day)
    rows = history.own[history.own["series"] == series]
    if not rows["start"].isin(day_starts).any():
        return forecast
    table = rows.pivot_table(index="start", columns="quantile", values="value").reindex(starts)
    table = table.loc[:, table.iloc[: len(day_starts)].notna().all()]
    if not len(table.columns):
        note = f"your own forecast of {series} does not cover the whole day, and is not used"
        return replace(forecast, notes=(*forecast.notes, note)) if prefer_own else forecast

    default = forecast.models[forecast.default]
    own = complete_levels(table.to_numpy(dtype=float), table.columns.to_numpy(dtype=float))
    if len(table.columns) == 1:
        own = own + default - default[:, [MEDIAN]]
    is_covered = table.notna().all(axis=1).to_numpy()
    own = np.where(is_covered[:, None], own, default)
    lowest, highest = {PRICE: history.price_limits, NET_LOAD: (-np.inf, np.inf)}.get(series, (0, np.inf))
    forecast = replace(forecast, models=forecast.models | {OWN: np.clip(own, lowest, highest)})
    if prefer_own:
        return replace(forecast, default=OWN, notes=(*forecast.notes, f"{series} is your own forecast"))
    return forecast


def _net_load_forecast(
    load: QuantileForecast, pv: QuantileForecast, correlation: float, naive: Floats
) -> QuantileForecast:
    """Derive net load from the default pair of models and from the `paper` strategy's. Each is named after its pair."""

    def name(load_model: str, pv_model: str) -> str:
        return "ensemble" if load_model == pv_model == "ensemble" else f"{load_model}-{pv_model}"

    models = {
        name(load_model, pv_model): net_load_quantiles(load.models[load_model], pv.models[pv_model], correlation)
        for load_model, pv_model in [(load.default, pv.default), (PAPER[LOAD], PAPER[PV])]
    }
    return QuantileForecast(models | {"naive": naive}, default=name(load.default, pv.default))


def _hot_water_forecast(hot_water: HotWaterForecast) -> QuantileForecast:
    """Return the quantiles of all tanks' draw. The naive model gives all past days the same weight."""
    naive = np.quantile(hot_water.totals_kwh, LEVELS, axis=0).T
    return QuantileForecast({"history": hot_water.quantiles(), "naive": naive}, default="history")


def _heat_pump_forecast(history: History, starts: pd.DatetimeIndex, homes: HomePaths) -> QuantileForecast:
    """Return the quantiles of the metered heat pumps' total, since only those can be scored."""
    total_kwh: Any = 0
    reporting: Any = 0
    for block in in_blocks(history.home_ids[homes.metered_rows]):
        readings = history.heat_pump_kwh[block].to_numpy()
        total_kwh = total_kwh + np.nansum(readings, axis=1)
        reporting = reporting + np.isfinite(readings).sum(axis=1)
    scaled_kwh = pd.Series(ratio(total_kwh, reporting) * len(homes.metered_rows), history.heat_pump_kwh.index)
    naive = naive_quantiles(history.site, scaled_kwh, starts)
    from_samples = np.quantile(homes.heat_pump.total_kwh, LEVELS, axis=0, method="weibull").T
    return QuantileForecast({"temperature": from_samples, "naive": naive}, default="temperature")


def _meter_notes(history: History, load: PortfolioTotal, pv: PortfolioTotal) -> list[str]:
    """Describe where the meter readings are short, late, missing or implausible."""
    site = history.site
    notes = []
    days = round(history.archive.load_kwh.count() / site.steps_per_day)
    if days < SHORT_HISTORY_DAYS:
        notes.append(f"short history: {days} days of readings")

    latest = load.kwh.index[-1].tz_convert(site.timezone).date()
    if (history.day - latest).days > LAG_DAYS:
        notes.append(f"meter readings are late: the latest are of {latest}")

    if load.homes_without_readings:
        notes.append(
            f"homes with no recent readings ({load.homes_without_readings}) are expected to be like the others"
        )
    last_day_counts = history.load_counts.on_last_day.reindex(history.home_ids, fill_value=0)
    silent = int((last_day_counts == 0).sum()) - load.homes_without_readings
    if silent > 0:
        notes.append(f"meters that sent nothing for {latest} ({silent}) count at their usual share of the total")

    week_kwh = np.nan_to_num(pv.kwh.to_numpy()[-7 * site.steps_per_day :])
    if week_kwh.sum() > 0:
        # The models have asked for the sun in this span, so it is cached.
        sun = sun_through_look_ahead(site, pv.kwh.index[0], history.day)
        is_night = values_at(sun["night"], pv.kwh.index[-len(week_kwh) :]) == 1
        if week_kwh[is_night].sum() > MAX_NIGHT_PV_SHARE * week_kwh.sum():
            notes.append(
                "PV is measured at night, when none is forecast: check [site] and the time zone of the meter files"
            )
    if not has_any_reading(history.pv_kwh) and (history.pv_kwp > 0).any():
        notes.append("no PV readings: no PV is expected")
    return notes


def _unmetered_heat_pump_notes(homes: HomePaths) -> list[str]:
    if not len(homes.estimated_rows):
        return []
    has_estimate = any(homes.estimated_share[block].any() for block in block_slices(len(homes.estimated_rows)))
    fallback = "is estimated from temperature" if has_estimate else "is not told from the rest"
    return [f"heat pumps with no readings ({len(homes.estimated_rows)}): their part of the load {fallback}"]


def _unknown_series_notes(own: pd.DataFrame) -> list[str]:
    unknown = sorted(set(own["series"]) - {LOAD, PV, NET_LOAD, PRICE})
    if not unknown:
        return []
    return [f"your own forecast of {unknown[0]} is not used: name it {LOAD}, {PV}, {NET_LOAD} or {PRICE}"]
