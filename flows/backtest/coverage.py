"""Stored uncertainty sets against what was measured."""

from datetime import date

import pandas as pd

from flows.day.scores import outcomes
from flows.runtime.context import RunContext
from forecasting.names import LOAD, PV
from forecasting.sets.coverage import COLUMNS, coverage_table
from storage.workspace import open_workspace

TABLE = "uncertainty_sets"


def set_coverage(run: RunContext, first: date | None, last: date | None, strategy: str) -> pd.DataFrame:
    """A row for each series, and none if the strategy stored no sets on those days."""
    workspace = open_workspace(run.workspace)
    rows = workspace.lake.read(TABLE, first, last, run.mode, strategy)
    if rows.empty:
        return pd.DataFrame(columns=COLUMNS)
    measured = outcomes(workspace, run.now, rows["delivery_day"].min(), rows["delivery_day"].max())
    actual = measured.reindex(rows["start"]).to_numpy()[range(len(rows)), measured.columns.get_indexer(rows["series"])]
    table = coverage_table(rows.assign(actual=actual))
    # A hull is smaller than the interval of its steps, so whether it held a whole day is noted at settlement.
    settled = workspace.lake.read("evaluations", first, last, run.mode, strategy)
    for series, column in ((LOAD, "load_in_set"), (PV, "pv_in_set")):
        inside = settled[column].dropna() if column in settled else pd.Series(dtype=float)
        table.loc[table["series"] == series, ["days", "days_in_set"]] = len(inside), inside.mean()
    return table
