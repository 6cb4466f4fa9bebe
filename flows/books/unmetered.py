"""A draw that has no meter of its own, as a part of its home's load. The books estimate it as the forecast does."""

from datetime import date, timedelta

import pandas as pd

from flows.books.history import forecast_site
from forecasting.devices import ESTIMATORS
from forecasting.features.rows import MEMORY_DAYS
from forecasting.history import LAG_DAYS
from forecasting.homes.blocks import in_blocks
from storage.ids import among
from storage.known import known_at
from storage.known.weeks import by_home
from storage.workspace import Workspace


def taken_from_load(
    workspace: Workspace, name: str, day: date, as_of: pd.Timestamp | None, load_kwh: pd.DataFrame, kwh: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, tuple[str, ...]]:
    """The load and the draw from `day` on, with the estimates moved from the one to the other, and their homes.

    A draw has no meter if neither these steps nor the four weeks that the day's forecast learnt from have a reading.
    """
    site, power = forecast_site(workspace.settings), workspace.portfolio.on(day).power_drawing(name)
    power = power[among(power.index, load_kwh.columns)]
    power = power[~(kwh.reindex(columns=power.index) > 0).any()]
    if power.empty:
        return load_kwh, kwh, ()
    first, end = (site.midnight(day - timedelta(days=LAG_DAYS - 1 + back)) for back in (MEMORY_DAYS, 0))
    known = known_at(workspace, as_of, first - pd.Timedelta(days=1), load_kwh.index[-1] + site.step, power.index)
    past, parts = by_home(known), []
    for homes in in_blocks(power.index):
        homes = homes[past[name][homes].loc[first:].count() == 0]
        away = known.away.reindex(columns=homes, fill_value=False)
        before = past["load_kwh"][homes].mask(away).loc[first : end - site.step]
        parts.append(ESTIMATORS[name](site, before, load_kwh, known.weather, power[homes]))
    need = pd.concat(parts, axis=1)
    whole = need.reindex(columns=load_kwh.columns, fill_value=0.0)
    return load_kwh - whole, kwh + whole, tuple(need.columns)
