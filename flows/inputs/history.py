"""Turns what storage knew at a gate into the `History` that forecasting takes.

This is the only way by which data reaches a forecast, so nothing here may read beyond `as_of`. The user's own
forecasters are called here too, and their results count as ingested forecasts do.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from forecasting.arrays import Mask, canonical_bytes
from forecasting.devices.sessions import SESSION_HISTORY_DAYS
from forecasting.errors import ForecastError
from forecasting.history import LAG_DAYS, LOOKBACK_DAYS, Archive, History, refit_day
from forecasting.meters import mean_of_reporting
from forecasting.names import HEAT_PUMP, HOT_WATER, LOAD, PV
from forecasting.price import PriceHistory
from forecasting.site import EPOCH, Site
from storage.known import Known, known_at
from storage.known.history import portfolio_totals, readings_by_home
from storage.markets import markets_of
from storage.plugins import check_plugin, import_extension
from storage.settings import Settings
from storage.workspace import OpenedWorkspace

Table = TypeVar("Table", pd.DataFrame, pd.Series)

PRICE_DAYS = 4 * 365
"""How far back the price models learn."""
MAX_AWAY_SHARE = 0.2
"""A step in which more of the reporting homes were away does not show their usual load."""
MIN_KEPT_SHARE = 0.2
"""If leaving out those steps would keep less of the history than this, they are all kept."""
LATE_REGRESSOR_DAYS = 3
"""A regressor that also missed the gates of this many earlier days is taken to be published after the gate."""


def forecast_site(settings: Settings) -> Site:
    """Return the site's location, calendar and holidays, as forecasting takes them."""
    site = settings.site
    holiday_zone = settings.forecast.holidays or settings.market.zone
    return Site(site.latitude, site.longitude, site.day_timezone, site.step_minutes, holiday_zone, site.timezone)


def known_history(
    workspace: OpenedWorkspace, day: date, as_of: pd.Timestamp, parallel_map: Callable[..., Iterable[Any]] = map
) -> tuple[History, str]:
    """Return the history for forecasting `day` as it was known at `as_of`, and a fingerprint of it."""
    if workspace.portfolio.has_dated_devices:
        workspace = replace(workspace, portfolio=workspace.portfolio.joined_by(day))
    settings = workspace.settings
    portfolio = workspace.portfolio.on(day)
    site = forecast_site(settings)
    markets = markets_of(settings, workspace.portfolio.homes)

    def known_between(first: date, last: date) -> Known:
        return known_at(workspace, as_of, site.midnight(first), site.midnight(last + timedelta(1)))

    def weeks_until(last: date) -> Known:
        return known_between(last - timedelta(LOOKBACK_DAYS - 1), last)

    # Long spans are counted back from the day on which the models are fitted, so that every day of a week hands a
    # model the same past.
    fit_day = refit_day(day)
    oldest_day = fit_day - timedelta(settings.forecast.history_days)
    next_day = day + timedelta(1)

    # Each home's readings of the last weeks. They are read before the totals, which then reuse these days.
    usual_last_day = day - timedelta(LAG_DAYS)
    recent = weeks_until(usual_last_day)
    readings = readings_by_home(recent, parallel_map=parallel_map)
    totals = portfolio_totals(known_between(oldest_day, usual_last_day), parallel_map)
    has_total = (totals["load_homes"].to_numpy() > 0) | (totals["pv_homes"].to_numpy() > 0)
    totals = _from_first_value(totals, at_latest=recent.starts[0], has_value=has_total)
    mean_load_kwh = mean_of_reporting(site, totals["load_kwh"], totals["load_homes"])
    mean_pv_kwh = mean_of_reporting(site, totals["pv_kwh"], totals["pv_homes"])
    last_day = _last_read_day(site, mean_load_kwh) or usual_last_day
    if last_day != usual_last_day:  # The readings are late, so the weeks end earlier.
        recent = weeks_until(last_day)
        readings = readings_by_home(recent, parallel_map=parallel_map)

    before_recent = last_day - timedelta(LOOKBACK_DAYS)
    whole_span = known_between(min(oldest_day, before_recent), next_day)
    weather = _from_first_value(whole_span.weather, at_latest=site.midnight(before_recent))
    away = whole_span.away
    first_session_day = day - timedelta(SESSION_HISTORY_DAYS + 3)

    prices = None
    if markets.main.needs_prices:
        price_span = known_between(fit_day - timedelta(PRICE_DAYS), next_day)
        prices = _price_history(workspace, day, site, price_span, weather)

    history = History(
        site=site,
        day=day,
        gate_closure=markets.day_ahead.gate_closure(day),
        pv_kwp=portfolio.homes.set_index("home_id")["pv_kwp"].astype(float),
        load_kwh=readings[LOAD],
        pv_kwh=readings[PV],
        hot_water_kwh=readings[HOT_WATER],
        tank_home_ids=portfolio.homes_drawing(HOT_WATER),
        weather=weather,
        archive=Archive(_without_absences(mean_load_kwh, away, totals["load_homes"]), mean_pv_kwh, weather),
        ev_capacity_kwh=portfolio.visitors["capacity_kwh"],
        sessions=known_between(first_session_day, next_day).sessions,
        prices=prices,
        price_limits=markets.day_ahead.limits_on(day),
        own=own_forecasts(workspace, site, day, as_of),
        heat_pump_kw=portfolio.power_drawing(HEAT_PUMP),
        heat_pump_kwh=readings[HEAT_PUMP],
        away=away.loc[site.midnight(min(first_session_day, before_recent)) :],
        ev_home_ids=portfolio.visitors["home_id"],
        room=workspace.lake.room,
        sites_without_load=tuple(portfolio.homes.home_id[~portfolio.homes.has_load]),
    )
    return history, _fingerprint(history, recent)


def _from_first_value(table: Table, at_latest: pd.Timestamp, has_value: Mask | None = None) -> Table:
    """Drop the steps before the first that has a value. Most histories are far shorter than the span that is read."""
    if has_value is None:
        has_value = ~np.isnan(table.to_numpy()).reshape(len(table), -1).all(axis=1)
    latest = int(table.index.searchsorted(at_latest))
    return table.iloc[np.flatnonzero(has_value[:latest]).min(initial=latest) :]


def _without_absences(load_kwh: pd.Series, away: pd.DataFrame, reporting_homes: pd.Series) -> pd.Series:
    """Return the mean load with a gap wherever many homes were away, unless that is nearly always."""
    if away.empty:
        return load_kwh
    homes_away = away.sum(axis=1).reindex(reporting_homes.index, fill_value=0)
    usual_kwh = load_kwh.mask(homes_away > MAX_AWAY_SHARE * reporting_homes)
    return usual_kwh if usual_kwh.count() >= MIN_KEPT_SHARE * load_kwh.count() else load_kwh


def _last_read_day(site: Site, readings: pd.Series) -> date | None:
    """Return the last day of which at least half is known, or else the last of those with the most readings."""
    day = site.clock(pd.DatetimeIndex(readings.index)).day
    known_steps = np.bincount(day - day[0], weights=~np.isnan(readings.to_numpy()))
    enough_steps = max(min(12 * site.steps_per_hour, known_steps.max()), 1)
    days = day[0] + np.flatnonzero(known_steps >= enough_steps)
    return EPOCH + timedelta(int(days[-1])) if len(days) else None


def _price_history(
    workspace: OpenedWorkspace, day: date, site: Site, known: Known, weather: pd.DataFrame
) -> PriceHistory:
    regressors = known.regressors
    if len(regressors.columns):
        regressors = regressors.drop(columns=_published_after_gate(workspace, day, site, regressors))
    return PriceHistory(
        _from_first_value(known.prices, at_latest=site.midnight(day)),
        timezone=site.timezone,
        zone=site.zone,
        regressors=regressors if len(regressors.columns) else None,
        weather=weather if len(weather.columns) else None,
        quarter_hour_products_from=workspace.settings.market.quarter_hour_products_from,
    )


def _published_after_gate(workspace: OpenedWorkspace, day: date, site: Site, regressors: pd.DataFrame) -> pd.Index:
    """Return the regressors that lack `day`, and that missed the gates of the days before it as well.

    They serve later auctions, so the day-ahead forecast leaves them out and does not report them as missing.
    """
    day_ahead = markets_of(workspace.settings).day_ahead
    late = regressors.columns[regressors[site.midnight(day) :].isna().all()]
    if late.empty:
        return late
    for age in range(1, LATE_REGRESSOR_DAYS + 1):
        earlier = day - timedelta(age)
        at_gate = known_at(
            workspace, day_ahead.gate_closure(earlier), site.midnight(earlier), site.midnight(earlier + timedelta(1))
        )
        late = late.difference(at_gate.regressors.columns)
    return late


def _fingerprint(history: History, recent: Known) -> str:
    """Return a digest of all that a forecast depends on. The homes' readings enter by the fingerprint of `recent`."""
    prices = history.prices
    scalars = (history.site, history.day, history.tank_home_ids, history.price_limits, list(history.weather.columns))
    quarter_hours_from = None if prices is None else prices.quarter_hour_products_from
    digest = hashlib.sha256(f"{scalars} {quarter_hours_from} {recent.fingerprint(['meters'])}".encode())

    numeric_tables = [history.archive.load_kwh, history.archive.pv_kwh, history.weather]
    if prices is not None:
        numeric_tables += [prices.prices, prices.regressors]
    for table in numeric_tables:
        if table is not None:
            digest.update(repr(table.shape).encode())
            digest.update(canonical_bytes(table.to_numpy(dtype=float)))

    for table in (history.pv_kwp, history.ev_capacity_kwh, history.sessions, history.own, history.heat_pump_kw):
        if len(table):
            digest.update(pd.util.hash_pandas_object(table).to_numpy().tobytes())
    if history.sites_without_load:
        digest.update(repr(history.sites_without_load).encode())
    if len(history.away.columns):
        digest.update(repr((*history.away.columns, *history.ev_home_ids)).encode())
        digest.update(history.away.to_numpy().tobytes())
    return digest.hexdigest()


# The user's own forecasts


def own_forecasts(workspace: OpenedWorkspace, site: Site, day: date, as_of: pd.Timestamp) -> pd.DataFrame:
    """Return the user's forecasts for `day`, with the columns `start`, `series`, `quantile` and `value`.

    A forecaster's rows take the place of those that were ingested for its series.
    """
    settings = workspace.settings.forecast
    end = site.midnight(day + timedelta(2))
    rows = known_at(workspace, as_of, site.midnight(day), end).own_forecasts
    for series, forecaster in _own_forecasters(workspace).items():
        known = known_at(workspace, as_of, site.midnight(day - timedelta(settings.history_days)), end)
        starts = site.starts(day, day, settings.look_ahead_hours)
        returned = forecaster(known, starts)
        quantiles = _as_quantiles(returned, series, day, required=site.starts(day, day)).reindex(starts)
        values = quantiles.rename_axis(index="start", columns="quantile").stack().dropna()
        own_rows = values.reset_index(name="value").assign(series=series)[rows.columns]
        rows = pd.concat([rows[rows["series"] != series], own_rows], ignore_index=True)
    return rows


def _own_forecasters(workspace: OpenedWorkspace) -> dict[str, Callable[[Known, pd.DatetimeIndex], object]]:
    """Return the user's forecasters by series. One that was passed in replaces one that the settings name."""
    named: dict[Any, str] = workspace.settings.extensions.forecasters
    passed = workspace.plugins.forecasters
    forecasters = {}
    for series in dict.fromkeys([*named, *passed]):
        setting = f"extensions.forecasters.{series}"
        if series in passed:
            forecasters[series] = check_plugin(setting, passed[series], Callable)
        else:
            forecasters[series] = import_extension(workspace.root, setting, named[series], Callable)
    return forecasters


def _as_quantiles(returned: object, series: str, day: date, required: pd.DatetimeIndex) -> pd.DataFrame:
    """Check what a forecaster returned, and return it as floats, [step, quantile level].

    The `required` steps need finite values. In the look-ahead, a value that is not finite becomes NaN.
    """

    def refusal(what: str) -> ForecastError:
        return ForecastError(
            f"Your forecaster of {series} returned {what}, for {day}. Return a series of medians, or a frame with a "
            "column for each level such as 0.1, 0.5 and 0.9, with `starts` as its index."
        )

    quantiles = returned.to_frame(0.5) if isinstance(returned, pd.Series) else returned
    if not isinstance(quantiles, pd.DataFrame):
        raise refusal(f"a {type(returned).__name__}")
    levels = quantiles.columns
    if not len(levels) or not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise refusal("columns that are not quantile levels")
    if quantiles.index.has_duplicates or levels.has_duplicates:
        raise refusal("a step or a level twice")
    if not required.isin(quantiles.index).all():
        raise refusal("no row for some steps of the day")
    values = quantiles.apply(pd.to_numeric, errors="coerce")
    if not np.isfinite(values.loc[required]).all(axis=None):
        raise refusal("a value that is no finite number")
    return values.astype(float).replace([np.inf, -np.inf], np.nan)
