"""Scores the stored forecasts against what was measured."""

from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from itertools import groupby

import numpy as np
import pandas as pd

from flows.day.loading import spans_by_step
from flows.inputs.history import forecast_site
from flows.runtime.context import RunContext
from forecasting.names import LOAD, NET_LOAD, PRICE, PV
from forecasting.scores import reliability_table, score_table
from storage.device_kinds import DRAWS, IN_LOAD
from storage.known import known_at
from storage.workspace import OpenedWorkspace

MIN_REPORTING_SHARE = 0.99
"""A step is scored if more than this share of the homes report, since a large portfolio always has a silent meter.

With up to 100 homes, that means all of them.
"""
COLUMNS = ["start", "series", "model", "is_default", "quantile", "value"]


def score_forecasts(context: RunContext, first: date, last: date) -> pd.DataFrame:
    """Return a row of scores for each series and model, or no rows before any outcome is known.

    The columns are `series`, `model`, `is_default`, `steps`, `pinball`, `mae`, `coverage` and `skill`.
    """
    return score_table(forecasts_with_outcomes(context, first, last))


def reliability(context: RunContext, first: date, last: date) -> pd.DataFrame:
    """Return the share of outcomes below each quantile, as `observed`.

    The other columns are `series`, `model`, `is_default`, `quantile` and `steps`.
    """
    return reliability_table(forecasts_with_outcomes(context, first, last))


def forecasts_with_outcomes(
    context: RunContext, first: date, last: date, workspace: OpenedWorkspace | None = None
) -> pd.DataFrame:
    """Return the rows of `forecasts`, with `actual` (NaN in gaps) and `uncertain` (false for PV in the dark).

    The outcomes are those of the homes in `workspace`, which by default is today's.
    """
    workspace = workspace or context.open_workspace()
    rows = workspace.lake.read("forecasts", first, last, context.mode)
    if rows.empty:
        no_rows = pd.DataFrame(columns=[*COLUMNS, "actual", "uncertain"])
        return no_rows.astype({"value": float, "actual": float, "uncertain": bool})

    # Live days may have been forecast at another step length than today's.
    spans = spans_by_step(workspace, rows["delivery_day"].min(), rows["delivery_day"].max(), context.mode)
    measured = pd.concat(outcomes(at_step, context.now, begin, end) for at_step, begin, end in spans)
    steps = measured.index.get_indexer(rows["start"])
    is_on_grid = steps >= 0
    steps = steps[is_on_grid]
    rows = rows.loc[is_on_grid, COLUMNS].astype({"series": str, "model": str})
    sun = forecast_site(workspace.settings).sun(pd.DatetimeIndex(measured.index))
    is_sun_up = sun["elevation"].to_numpy() > 0
    return rows.assign(
        actual=measured.to_numpy()[steps, measured.columns.get_indexer(rows["series"])],
        uncertain=is_sun_up[steps] | (rows["series"] != PV),
    )


def outcomes(workspace: OpenedWorkspace, as_of: pd.Timestamp | None, first: date, last: date) -> pd.DataFrame:
    """Return what was measured, [step, series]: the totals of each day's own homes, NaN where readings are missing."""

    def members_on(day: date) -> tuple[tuple[str, ...], tuple[str, ...]]:
        portfolio = workspace.portfolio.on(day)
        devices = tuple(portfolio.devices.index) if workspace.portfolio.has_dated_devices else ()
        return tuple(portfolio.homes["home_id"]), devices

    days = [first + timedelta(offset) for offset in range((last - first).days + 1)]
    parts = [_outcomes_of_homes(workspace, as_of, list(span), homes) for (homes, _), span in groupby(days, members_on)]
    return pd.concat(parts)


def _outcomes_of_homes(
    workspace: OpenedWorkspace, as_of: pd.Timestamp | None, days: list[date], homes: tuple[str, ...]
) -> pd.DataFrame:
    """Return the outcomes of consecutive days on which the portfolio has the same homes and devices."""
    workspace = replace(workspace, portfolio=workspace.portfolio.joined_by(days[0]))
    site = forecast_site(workspace.settings)
    portfolio = workspace.portfolio.on(days[0])
    known_of = partial(known_at, workspace, as_of, site.midnight(days[0]), site.midnight(days[-1] + timedelta(1)))
    known = known_of(homes)
    measured = pd.DataFrame({PRICE: known.prices})
    for series in (LOAD, PV, *DRAWS):
        served = portfolio.homes_drawing(series) if series in DRAWS else homes
        totals = known_of(served).totals if series in IN_LOAD and served else known.totals
        reporting = totals[series.replace("_kwh", "_homes")]
        if series in IN_LOAD:
            # A draw that is part of the load is forecast only where it has a meter. The number of such meters is
            # taken to be the highest number that report in any step of that day.
            expected = reporting.groupby(site.clock(known.starts).day).transform("max")
        else:
            expected = len(served)
        share = reporting / np.maximum(expected, 1)
        measured[series] = (totals[series] / share).where((share > MIN_REPORTING_SHARE) & (share <= 1))
    measured[NET_LOAD] = measured[LOAD] - measured[PV]
    return measured
