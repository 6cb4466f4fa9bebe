"""Meter readings, prepared with the forecasts' own methods for uses other than a forecast.

`past_readings` serves the strategies that plan on whole past days. `split_unmetered_draw` serves settlement.
"""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.inputs.history import forecast_site
from flows.runtime.context import RunContext
from flows.runtime.executor import LocalExecutor
from forecasting.history import LAG_DAYS, LOOKBACK_DAYS
from forecasting.homes.heating import ESTIMATORS
from forecasting.readings import in_blocks
from forecasting.sets.hull import PastReadings
from optimization.fleet import Fleet
from optimization.network.assets import Network
from storage.calendar import day_start
from storage.known import known_at
from storage.known.history import readings_by_home
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace

YEAR_DAYS = 365


def past_readings(context: RunContext, day: date, fleet: Fleet) -> PastReadings:
    """Return the last year's load and PV as they were known at gate closure: by bus on a network, or else in total.

    The span lies within the forecast's own, so the forecast's fingerprint tells when these readings have changed.
    """
    workspace = context.open_workspace()
    site = workspace.settings.site
    end = day - timedelta(LAG_DAYS - 1)  # Exclusive. The last day with readings is LAG_DAYS before `day`.
    first = max(end - timedelta(YEAR_DAYS), day - timedelta(workspace.settings.forecast.history_days))
    home_ids = fleet.homes.ids
    known = known_at(workspace, context.cutoff(day), day_start(site, first), day_start(site, end), home_ids)
    if fleet.network:
        load_kwh = _sum_by_bus(fleet.network, known.load_kwh.reindex(columns=home_ids))
        pv_kwh = _sum_by_bus(fleet.network, known.pv_kwh.reindex(columns=home_ids))
    else:
        # The total of the homes that report is scaled up to all homes.
        totals = known.totals
        load_kwh = (totals["load_kwh"] * len(fleet.homes) / totals["load_homes"]).to_frame()
        pv_kwh = (totals["pv_kwh"] * len(fleet.homes) / totals["pv_homes"]).to_frame()
    return PastReadings(site.timezone, load_kwh, pv_kwh)


def _sum_by_bus(network: Network, readings: pd.DataFrame) -> pd.DataFrame:
    """Add up [step, home] readings to [step, bus].

    The homes of a bus that report stand in for those that do not, in proportion to their mean readings.
    """
    home_size = readings.mean().fillna(0).to_numpy(float)
    values = readings.to_numpy(float).T  # [home, step]
    reported_kwh = network.at_buses(network.home_bus, np.nan_to_num(values))
    reporting_size = network.at_buses(network.home_bus, home_size[:, None] * np.isfinite(values))
    bus_size = network.at_buses(network.home_bus, home_size)[:, None]
    # Where no home reports, the bus has a gap, unless it never has any energy.
    if_none_reports = np.where(bus_size > 0, np.nan, 1.0) + np.zeros_like(reporting_size)
    scale = np.divide(bus_size, reporting_size, out=if_none_reports, where=reporting_size > 0)
    return pd.DataFrame((reported_kwh * scale).T, readings.index)


def split_unmetered_draw(
    workspace: OpenedWorkspace,
    name: str,
    day: date,
    as_of: pd.Timestamp | None,
    load_kwh: pd.DataFrame,
    draw_kwh: pd.DataFrame,
) -> tuple[pd.DataFrame, pd.DataFrame, tuple[str, ...]]:
    """Estimate a draw that has no meter of its own, such as electric heating, and move it out of its home's load.

    `name` is the draw's series. `load_kwh` and `draw_kwh` are [step, home], from `day` on. Returns both after the
    move, and the homes whose draw was estimated. The estimate is made as the forecast makes it.

    A draw has no meter if neither these steps nor the four weeks that the day's forecast learnt from have a reading.
    """
    site = forecast_site(workspace.settings)
    power_kw = workspace.portfolio.on(day).power_drawing(name)
    power_kw = power_kw[isin_ids(power_kw.index, load_kwh.columns)]
    has_reading = (draw_kwh.reindex(columns=power_kw.index) > 0).any()
    power_kw = power_kw[~has_reading]
    if power_kw.empty:
        return load_kwh, draw_kwh, ()

    end_day = day - timedelta(LAG_DAYS - 1)
    first = site.midnight(end_day - timedelta(LOOKBACK_DAYS))
    last = site.midnight(end_day) - site.step
    known = known_at(workspace, as_of, first - pd.Timedelta(days=1), load_kwh.index[-1] + site.step, power_kw.index)
    past = readings_by_home(known, parallel_map=LocalExecutor().map)
    estimates = []
    for block in in_blocks(power_kw.index):
        unmetered = block[past[name][block].loc[first:].count() == 0]
        away = known.away.reindex(columns=unmetered, fill_value=False)
        past_load_kwh = past["load_kwh"][unmetered].mask(away).loc[first:last]
        estimates.append(ESTIMATORS[name](site, past_load_kwh, load_kwh, known.weather, power_kw[unmetered]))
    estimated_kwh = pd.concat(estimates, axis=1)
    moved_kwh = estimated_kwh.reindex(columns=load_kwh.columns, fill_value=0.0)
    return load_kwh - moved_kwh, draw_kwh + moved_kwh, tuple(estimated_kwh.columns)
