"""From what was known at gate closure to the day's outlook: four forecasts that need not wait for each other, joined.

Each is a pure function of `history` and `options`: `store` only saves fitting again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints
from forecasting.devices.hot_water import HotWater, forecast_hot_water
from forecasting.devices.sessions import Sessions, forecast_sessions
from forecasting.errors import ForecastError
from forecasting.history import History, ModelStore
from forecasting.homes.blocks import in_blocks
from forecasting.homes.forecast import HomePaths, forecast_homes
from forecasting.homes.meters import meter_notes, meter_total, require_readings
from forecasting.homes.totals import Total
from forecasting.models.naive import naive_quantiles
from forecasting.models.series import MODELS, SeriesForecast
from forecasting.names import HEAT_PUMP, HOT_WATER, LOAD, NAIVE, NET_LOAD, PAPER, PRICE, PV
from forecasting.outlook import Outlook
from forecasting.own import with_own
from forecasting.price import PRICE_MODELS, NoPricesError, forecast_prices
from forecasting.quantiles import LEVELS, Forecast, around, blended, difference
from forecasting.scenarios.copula import Errors, by_past_day
from forecasting.site import day_number
from forecasting.threads import single_threaded

ALL_MODELS = {LOAD: tuple(MODELS[LOAD]), PV: tuple(MODELS[PV]), PRICE: tuple(PRICE_MODELS)}
ERROR_DAYS = 64
HOMES_ODDS = 0.7
BLEND_DAYS = 91
"""With a longer history the ensemble is better without the homes' sum."""


@dataclass(frozen=True)
class Options:
    defaults: Mapping[str, str] = field(default_factory=lambda: dict.fromkeys((LOAD, PV, PRICE), "ensemble"))
    extra: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Models to make beside the default, the naive one and the study's."""
    look_ahead_hours: int = 18
    scenarios: int = 20
    prefer_own: bool = True

    def models(self, series: str) -> list[str]:
        return list(dict.fromkeys([self.defaults[series], NAIVE[series], PAPER[series], *self.extra.get(series, ())]))


Metered = tuple[Forecast, Total]
Devices = tuple[HotWater, Sessions, list[str]]


def make_outlook(history: History, options: Options, store: ModelStore | None = None) -> Outlook:
    require_readings(history)
    given = history, options, {} if store is None else store
    price = forecast_price(*given)  # first: if there are no prices, nothing has been stored yet
    return join_forecasts(history, options, forecast_load(*given), forecast_pv(*given), price, forecast_devices(*given))


@single_threaded()
def _forecast_metered(series: str, history: History, options: Options, store: ModelStore) -> Metered:
    site, total, (starts, past_days) = history.site, meter_total(history, series), _horizon(history, options)
    archive = getattr(history.archive, series), history.archive.weather
    made = SeriesForecast(site, series, history.day, starts, total.kwh, history.weather, *archive, store)
    models = {model: made.quantiles(model) for model in options.models(series)}
    errors = by_past_day(site, made.past_scores(options.defaults[series]), starts, past_days)
    return Forecast(models, options.defaults[series], tuple(made.notes), errors), total


forecast_load, forecast_pv = partial(_forecast_metered, LOAD), partial(_forecast_metered, PV)


@single_threaded()
def forecast_price(history: History, options: Options, store: ModelStore) -> Forecast | None:
    """None where no decision depends on the auction."""
    if history.prices is None:
        return None
    starts, past_days = _horizon(history, options)
    try:
        made = {model: forecast_prices(history.prices, starts, LEVELS, model, store) for model in options.models(PRICE)}
    except NoPricesError as error:
        raise ForecastError(
            f"No day-ahead prices were available before gate closure for {history.day}. "
            "Put past prices in inbox/prices, or set up a price service."
        ) from error
    default = made[options.defaults[PRICE]]
    errors = default.errors.set_axis([day_number(day) for day in default.errors.index]).reindex(past_days)
    # By rank, so that a spike does not decide the correlation.
    scores = errors.astype(float).rank(pct=True).to_numpy()
    # The median is the point forecast, so that the study's scenarios have exactly last week's prices.
    quantiles = {model: around(each.point.to_numpy(), each.quantiles.to_numpy()) for model, each in made.items()}
    models = {model: np.clip(values, *history.price_limits) for model, values in quantiles.items()}
    return Forecast(models, options.defaults[PRICE], (default.note,) if default.note else (), scores)


@single_threaded()
def forecast_devices(history: History, options: Options, store: ModelStore) -> Devices:
    site, day, starts = history.site, history.day, _horizon(history, options)[0]
    draws = history.at_home(history.hot_water_kwh, pd.Index(history.tank_home_ids, dtype="str"))
    gone = history.ev_home_ids[history.ev_home_ids.isin(history.away.columns)]
    away = history.away[gone.to_list()].set_axis(gone.index, axis=1)
    sessions, notes = forecast_sessions(
        site, day, history.gate_closure, starts, history.ev_capacity_kwh, history.sessions, away
    )
    hot_water = forecast_hot_water(site, day, starts, draws, history.away, history.room)
    if unread := hot_water.unread:
        stand_in = (
            "no draw is expected" if unread == len(draws.columns) else "they are expected to draw as the others do"
        )
        notes.insert(0, f"water heaters with no hot-water readings ({unread}): {stand_in}")
    return hot_water, sessions, notes


@single_threaded()
def join_forecasts(
    history: History, options: Options, load: Metered, pv: Metered, price: Forecast | None, devices: Devices
) -> Outlook:
    site, (starts, past_days) = history.site, _horizon(history, options)
    hot_water, sessions, device_notes = devices
    made = ({PRICE: price} if price else {}) | {LOAD: load[0], PV: pv[0]}
    totals = {LOAD: load[1], PV: pv[1]}
    errors = Errors(
        load=made[LOAD].errors,
        pv=made[PV].errors,
        price=price.errors if price else np.full_like(made[LOAD].errors, np.nan),
        hot_water=_on_days(hot_water.totals_kwh.sum(axis=1), hot_water.days, past_days),
        charging=_on_days(sessions.profile_kwh[:, -1], sessions.days, past_days),
    )
    homes, by_absence = forecast_homes(history, starts, totals)
    young = history.archive.load_kwh.count() <= BLEND_DAYS * 24 * site.steps_per_hour
    for series, samples in ((LOAD, homes.load), (PV, homes.pv)):
        summed = samples.total_kwh if young else None
        made[series] = _with_homes(made[series], summed, by_absence[series], site.clock(starts).day)
    made = {series: with_own(history, series, starts, each, options.prefer_own) for series, each in made.items()}
    net_load = _net_load(made[LOAD], made[PV], errors.load_pv_correlation())
    net_readings = totals[LOAD].kwh - totals[PV].kwh
    naive = naive_quantiles(site, net_readings if net_readings.count() else totals[LOAD].kwh, starts)
    net_load = replace(net_load, models=net_load.models | {"naive": naive})
    made[NET_LOAD] = with_own(history, NET_LOAD, starts, net_load, options.prefer_own)
    if history.tank_home_ids:
        naive = np.quantile(hot_water.totals_kwh, LEVELS, axis=0).T
        made[HOT_WATER] = Forecast({"history": hot_water.quantiles(), "naive": naive}, "history")
    if len(homes.metered_rows):
        made[HEAT_PUMP] = _heat_pump_total(history, starts, homes)
    notes = meter_notes(history, totals) + [note for each in made.values() for note in each.notes] + device_notes
    if len(homes.estimated_rows):
        stand_in = "is estimated from temperature" if homes.estimated_share.any() else "is not told from the rest"
        notes.append(f"heat pumps with no readings ({len(homes.estimated_rows)}): their part of the load {stand_in}")
    if unknown := sorted(set(history.own["series"]) - {LOAD, PV, NET_LOAD, PRICE}):
        notes.append(f"your own forecast of {unknown[0]} is not used: name it {LOAD}, {PV}, {NET_LOAD} or {PRICE}")

    return Outlook(
        site=site,
        day=history.day,
        starts=starts,
        forecasts={series: each.models for series, each in made.items()},
        defaults={series: each.default for series, each in made.items()},
        home_ids=tuple(history.pv_kwp.index),
        homes=homes,
        tank_home_ids=history.tank_home_ids,
        hot_water=hot_water,
        sessions=sessions,
        errors=errors,
        temperature_c=history.weather.reindex(index=starts, columns=["temperature_c"]).to_numpy(float)[:, 0],
        scenario_count=options.scenarios,
        notes=list(dict.fromkeys(notes)),
    )


def _horizon(history: History, options: Options) -> tuple[pd.DatetimeIndex, Ints]:
    """The steps to forecast, and the numbers of the past days whose errors tie the series together."""
    starts = history.site.starts(history.day, history.day, options.look_ahead_hours)
    return starts, day_number(history.day) - np.arange(ERROR_DAYS, 0, -1)


def _with_homes(forecast: Forecast, summed_kwh: Floats | None, by_absence: Floats, day: Ints) -> Forecast:
    """Each model allows for who is away. The ensemble, where it is not just naive, also takes in the homes' sum."""
    models: dict[str, Floats] = {name: by_absence[:, None] * each for name, each in forecast.models.items()}
    if "ensemble" in models and summed_kwh is not None:
        summed = np.quantile(summed_kwh, LEVELS, axis=0, method="median_unbiased").T
        fitted = (forecast.models["ensemble"] != forecast.models["naive"]).any(axis=1)
        for steps in (fitted & (day == day[0]), fitted & (day > day[0])):
            models["ensemble"][steps] = blended(models["ensemble"][steps], summed[steps], HOMES_ODDS)
    return replace(forecast, models=models)


def _heat_pump_total(history: History, starts: pd.DatetimeIndex, homes: HomePaths) -> Forecast:
    """Of the pumps that have a meter, since only those can be scored."""
    blocks = (history.heat_pump_kwh[some] for some in in_blocks(history.pv_kwp.index[homes.metered_rows]))
    total, count = (sum(each) for each in zip(*((kwh.sum(axis=1), kwh.count(axis=1)) for kwh in blocks), strict=True))
    naive = naive_quantiles(history.site, total / count * len(homes.metered_rows), starts)
    ours = np.quantile(homes.heat_pump.total_kwh, LEVELS, axis=0, method="weibull").T
    return Forecast({"temperature": ours, "naive": naive}, "temperature")


def _on_days(values: Floats, days: Ints, past_days: Ints) -> Floats:
    return pd.Series(values, index=days).reindex(past_days).to_numpy()[:, None]


def _net_load(load: Forecast, pv: Forecast, correlation: float) -> Forecast:
    """By the default pair of models and by the study's, each named after its pair."""
    pairs = [(load.default, pv.default), (PAPER[LOAD], PAPER[PV])]
    names = [first if first == second == "ensemble" else f"{first}-{second}" for first, second in pairs]
    made = [difference(load.models[first], pv.models[second], correlation) for first, second in pairs]
    return Forecast(dict(zip(names, made, strict=True)), names[0])
