"""The last year's readings as they were known at gate closure, for the strategies that plan on whole past days."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.runtime.context import RunContext
from forecasting.history import LAG_DAYS
from forecasting.sets.hull import PastReadings
from optimization.fleet import Fleet
from optimization.network.assets import Network
from storage.calendar import day_start
from storage.known import known_at
from storage.workspace import open_workspace

YEAR_DAYS = 365


def past_readings(run: RunContext, day: date, fleet: Fleet) -> PastReadings:
    """The span lies within the forecast's own, so the outlook's fingerprint tells when these readings have changed."""
    workspace = open_workspace(run.workspace)
    site, end = workspace.settings.site, day - timedelta(LAG_DAYS - 1)
    first = max(end - timedelta(YEAR_DAYS), day - timedelta(workspace.settings.forecast.history_days))
    known = known_at(workspace, run.cutoff(day), day_start(site, first), day_start(site, end), fleet.homes.ids)
    if fleet.network:
        load, pv = (_by_bus(fleet.network, f.reindex(columns=fleet.homes.ids)) for f in (known.load_kwh, known.pv_kwh))
    else:
        totals = known.totals
        load, pv = ((totals[f"{s}_kwh"] * len(fleet.homes) / totals[f"{s}_homes"]).to_frame() for s in ("load", "pv"))
    return PastReadings(site.timezone, load, pv)


def _by_bus(network: Network, readings: pd.DataFrame) -> pd.DataFrame:
    """The homes of a bus that report stand in for those that do not, by their usual size."""
    size, values = readings.mean().fillna(0).to_numpy(float), readings.to_numpy(float).T
    total, reporting = (
        network.at_buses(network.home_bus, part)
        for part in (np.nan_to_num(values), size[:, None] * np.isfinite(values))
    )
    whole = network.at_buses(network.home_bus, size)[:, None]
    scale = np.divide(whole, reporting, out=np.where(whole > 0, np.nan, 1.0) + 0 * reporting, where=reporting > 0)
    return pd.DataFrame((total * scale).T, readings.index)
