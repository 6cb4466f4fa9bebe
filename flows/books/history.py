"""Storage's view at gate closure, as the history that forecasting takes."""

import hashlib
from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.books.forecasters import own_forecasts
from forecasting.devices.sessions import PAST_DAYS
from forecasting.features.rows import MEMORY_DAYS
from forecasting.history import LAG_DAYS, Archive, History, refit_day
from forecasting.homes.totals import mean_of_reporting
from forecasting.names import HEAT_PUMP, HOT_WATER, LOAD, PV
from forecasting.price import PriceHistory
from forecasting.site import Site
from storage.calendar import gate_closure, price_limits
from storage.known import Known, known_at
from storage.known.weeks import by_home
from storage.settings import Settings
from storage.workspace import Workspace

PRICE_DAYS = 4 * 365


def forecast_site(settings: Settings) -> Site:
    site, zone = settings.site, settings.forecast.holidays or settings.market.zone
    return Site(site.latitude, site.longitude, site.day_timezone, site.step_minutes, zone, site.timezone)


def known_history(workspace: Workspace, day: date, as_of: pd.Timestamp) -> tuple[History, str]:
    """The history for `day`, and a fingerprint of it."""
    settings, portfolio = workspace.settings, workspace.portfolio.on(day)
    site = forecast_site(settings)

    def view(first: date, last: date) -> Known:
        return known_at(workspace, as_of, site.midnight(first), site.midnight(last + timedelta(days=1)))

    # Long views begin on the week's calendar, so that the week's days hand a model the same past.
    monday, after = refit_day(day), day + timedelta(days=1)
    oldest = monday - timedelta(days=settings.forecast.history_days)
    usual = day - timedelta(days=LAG_DAYS)
    recent = view(usual - timedelta(days=MEMORY_DAYS - 1), usual)
    read = by_home(recent)  # Before the totals, which then need not read these days again.
    totals = view(oldest, usual).totals
    load, pv = (mean_of_reporting(site, totals[f"{name}_kwh"], totals[f"{name}_homes"]) for name in ("load", "pv"))
    if (latest := _latest_day(site, load) or usual) != usual:
        recent = view(latest - timedelta(days=MEMORY_DAYS - 1), latest)
        read = by_home(recent)
    whole = view(min(oldest, latest - timedelta(days=MEMORY_DAYS)), after)
    weather = whole.weather
    market = view(monday - timedelta(days=PRICE_DAYS), after)
    away = whole.away
    homes, tariff = portfolio.homes.set_index("home_id"), settings.tariff
    history = History(
        site=site,
        day=day,
        gate_closure=gate_closure(day, settings.market),
        pv_kwp=homes["pv_kwp"].astype(float),
        load_kwh=read[LOAD],
        pv_kwh=read[PV],
        hot_water_kwh=read[HOT_WATER],
        tank_home_ids=portfolio.homes_drawing(HOT_WATER),
        weather=weather,
        archive=Archive(_with_people_in(load, away, totals["load_homes"]), pv, weather),
        ev_capacity_kwh=portfolio.visitors["capacity_kwh"],
        sessions=view(day - timedelta(days=PAST_DAYS + 3), after).sessions,
        prices=_price_history(workspace, day, site, market, weather) if tariff is None or tariff.dynamic else None,
        price_limits=price_limits(settings.market, day),
        own=own_forecasts(workspace, site, day, as_of),
        heat_pump_kw=portfolio.power_drawing(HEAT_PUMP),
        heat_pump_kwh=read[HEAT_PUMP],
        away=away.loc[site.midnight(min(day - timedelta(days=PAST_DAYS + 3), latest - timedelta(days=MEMORY_DAYS))) :],
        ev_home_ids=portfolio.visitors["home_id"],
        room=workspace.lake.room,
    )
    return history, _fingerprint(history, recent)


def _with_people_in(load_kwh: pd.Series, away: pd.DataFrame, reporting: pd.Series) -> pd.Series:
    """With a gap where over a fifth of the homes were away, unless that is nearly always."""
    if away.empty:
        return load_kwh
    kept = load_kwh.mask(away.sum(axis=1).reindex(reporting.index, fill_value=0) > 0.2 * reporting)
    return kept if kept.count() >= 0.2 * load_kwh.count() else load_kwh


def _latest_day(site: Site, readings: pd.Series) -> date | None:
    """The last day of which at least half is known, or failing that any of it."""
    counts = readings.groupby(readings.index.tz_convert(site.timezone).tz_localize(None).normalize()).count()
    days = counts.index[counts >= max(min(12 * site.steps_per_hour, counts.max()), 1)]
    return days[-1].date() if len(days) else None


def _price_history(workspace: Workspace, day: date, site: Site, market: Known, weather: pd.DataFrame) -> PriceHistory:
    regressors = market.regressors.drop(columns=_for_later_gates(workspace, day, site, market.regressors))
    return PriceHistory(
        market.prices,
        timezone=site.timezone,
        zone=site.zone,
        regressors=regressors if len(regressors.columns) else None,
        weather=weather if len(weather.columns) else None,
        quarter_hour_products_from=workspace.settings.market.quarter_hour_products_from,
    )


def _for_later_gates(workspace: Workspace, day: date, site: Site, regressors: pd.DataFrame) -> pd.Index:
    """The regressors that lack the day, and that came too late for the days before it as well. They are not missed."""
    late = regressors.columns[regressors[site.midnight(day) :].isna().all()]
    for earlier in (day - timedelta(age) for age in (1, 2, 3) if len(late)):
        first, end = site.midnight(earlier), site.midnight(earlier + timedelta(1))
        in_time = known_at(workspace, gate_closure(earlier, workspace.settings.market), first, end).regressors
        late = late.difference(in_time.columns)
    return late


def _fingerprint(history: History, recent: Known) -> str:
    prices, archive = history.prices, history.archive
    market = [] if prices is None else [prices.prices, prices.regressors]
    plain = (history.site, history.day, history.tank_home_ids, history.price_limits, list(history.weather.columns))
    state = hashlib.sha256(
        f"{plain} {prices and prices.quarter_hour_products_from} {recent.fingerprint(['meters'])}".encode()
    )
    for table in (archive.load_kwh, archive.pv_kwh, history.weather, *market):
        if table is not None:
            state.update(np.nan_to_num(table.to_numpy(dtype=float), nan=-1e30).tobytes())
    for table in (history.pv_kwp, history.ev_capacity_kwh, history.sessions, history.own, history.heat_pump_kw):
        state.update(pd.util.hash_pandas_object(table).to_numpy().tobytes() if len(table) else b"")
    if len(history.away.columns):
        state.update(repr((*history.away.columns, *history.ev_home_ids)).encode() + history.away.to_numpy().tobytes())
    return state.hexdigest()
