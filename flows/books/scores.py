"""Stored forecasts against what was measured."""

from datetime import date, timedelta
from functools import partial
from itertools import groupby

import pandas as pd

from flows.books.day import by_grid
from flows.books.history import forecast_site, heat_pump_kw
from flows.books.run import Run
from forecasting.names import HEAT_PUMP, HOT_WATER, LOAD, NET_LOAD, PRICE, PV
from forecasting.scores import reliability_table, score_table
from storage.known import known_at
from storage.workspace import Workspace, open_workspace

MIN_REPORTING_SHARE = 0.99
"""A large portfolio always has a silent meter. Up to 100 homes, this means all of them."""
COLUMNS = ["start", "series", "model", "is_default", "quantile", "value"]


def score_forecasts(run: Run, first: date, last: date) -> pd.DataFrame:
    """`series`, `model`, `is_default`, `steps`, `pinball`, `mae`, `coverage` and `skill`; empty before any outcome."""
    return score_table(forecasts_with_outcomes(run, first, last))


def reliability(run: Run, first: date, last: date) -> pd.DataFrame:
    """`series`, `model`, `is_default`, `quantile`, `observed` (the share of outcomes below it) and `steps`."""
    return reliability_table(forecasts_with_outcomes(run, first, last))


def forecasts_with_outcomes(run: Run, first: date, last: date) -> pd.DataFrame:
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
        known, pumps = view(homes), heat_pump_kw(workspace.portfolio.on(span[0])).index
        tanks = workspace.portfolio.on(span[0]).water_heaters["home_id"].nunique()
        part = pd.DataFrame({PRICE: known.prices, HEAT_PUMP: float("nan")})
        for series, expected in ((LOAD, len(homes)), (PV, len(homes)), (HOT_WATER, tanks)):
            reporting = known.totals[series.replace("_kwh", "_homes")] / max(expected, 1)
            part[series] = (known.totals[series] / reporting).where(
                (reporting > MIN_REPORTING_SHARE) & (reporting <= 1)
            )
        if len(pumps):
            total, count = (view(pumps).totals[name] for name in (HEAT_PUMP, "heat_pump_homes"))
            reporting = count / count.groupby(site.clock(known.starts).day).transform("max")
            part[HEAT_PUMP] = (total / reporting).where(reporting > MIN_REPORTING_SHARE)
        parts.append(part.assign(**{NET_LOAD: part[LOAD] - part[PV]}))
    return pd.concat(parts)
