"""Stored forecasts against what was measured."""

from datetime import date, timedelta
from functools import partial
from itertools import groupby

import numpy as np
import pandas as pd

from flows.books.day import by_grid
from flows.books.history import forecast_site
from flows.runtime.context import RunContext
from forecasting.names import LOAD, NET_LOAD, PRICE, PV
from forecasting.scores import reliability_table, score_table
from storage.known import known_at
from storage.portfolio.kinds import DRAWS, IN_LOAD
from storage.workspace import Workspace, open_workspace

MIN_REPORTING_SHARE = 0.99
"""A large portfolio always has a silent meter. Up to 100 homes, this means all of them."""
COLUMNS = ["start", "series", "model", "is_default", "quantile", "value"]


def score_forecasts(run: RunContext, first: date, last: date) -> pd.DataFrame:
    """`series`, `model`, `is_default`, `steps`, `pinball`, `mae`, `coverage` and `skill`; empty before any outcome."""
    return score_table(forecasts_with_outcomes(run, first, last))


def reliability(run: RunContext, first: date, last: date) -> pd.DataFrame:
    """`series`, `model`, `is_default`, `quantile`, `observed` (the share of outcomes below it) and `steps`."""
    return reliability_table(forecasts_with_outcomes(run, first, last))


def forecasts_with_outcomes(run: RunContext, first: date, last: date) -> pd.DataFrame:
    """The rows of `forecasts`, with `actual` (NaN in gaps) and `uncertain` (false for PV while the sun is down)."""
    workspace = open_workspace(run.workspace)
    rows = workspace.lake.read("forecasts", first, last, run.mode)
    if rows.empty:
        return pd.DataFrame(columns=[*COLUMNS, "actual", "uncertain"]).astype(
            {"value": float, "actual": float, "uncertain": bool}
        )
    spans = by_grid(workspace, rows["delivery_day"].min(), rows["delivery_day"].max(), run.mode)
    measured = pd.concat(outcomes(own, run.now, begin, end) for own, begin, end in spans)
    step = measured.index.get_indexer(rows["start"])
    rows, step = rows.loc[step >= 0, COLUMNS].astype({"series": str, "model": str}), step[step >= 0]
    sun_up = forecast_site(workspace.settings).sun(pd.DatetimeIndex(measured.index))["elevation"].to_numpy() > 0
    return rows.assign(
        actual=measured.to_numpy()[step, measured.columns.get_indexer(rows["series"])],
        uncertain=sun_up[step] | (rows["series"] != PV),
    )


def outcomes(workspace: Workspace, as_of: pd.Timestamp | None, first: date, last: date) -> pd.DataFrame:
    """A column for each series: the totals of each day's own homes, NaN where readings are missing."""
    site, parts = forecast_site(workspace.settings), []
    days = [first + timedelta(days=offset) for offset in range((last - first).days + 1)]
    for homes, group in groupby(days, lambda day: tuple(workspace.portfolio.on(day).homes["home_id"])):
        span = list(group)
        view = partial(known_at, workspace, as_of, site.midnight(span[0]), site.midnight(span[-1] + timedelta(days=1)))
        known, portfolio = view(homes), workspace.portfolio.on(span[0])
        part = pd.DataFrame({PRICE: known.prices})
        for series in (LOAD, PV, *DRAWS):
            served = portfolio.homes_drawing(series) if series in DRAWS else homes
            totals = view(served).totals if series in IN_LOAD and served else known.totals
            count = totals[series.replace("_kwh", "_homes")]
            # A draw within the load is forecast only where it has a meter.
            most = count.groupby(site.clock(known.starts).day).transform("max") if series in IN_LOAD else len(served)
            reporting = count / np.maximum(most, 1)
            part[series] = (totals[series] / reporting).where((reporting > MIN_REPORTING_SHARE) & (reporting <= 1))
        parts.append(part.assign(**{NET_LOAD: part[LOAD] - part[PV]}))
    return pd.concat(parts)
