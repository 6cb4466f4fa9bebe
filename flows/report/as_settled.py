"""The homes, devices and settings that stored days were settled with, whatever was edited since."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import groupby

import pandas as pd

from storage.errors import InputError
from storage.portfolio import Portfolio
from storage.snapshots import with_config_snapshot
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True)
class SettledSpan:
    """Consecutive settled days that share a config snapshot."""

    first: date
    last: date
    workspace: OpenedWorkspace


def workspace_as_settled(workspace: OpenedWorkspace, mode: str, strategy: str, days: Sequence[date]) -> OpenedWorkspace:
    """Return the workspace with the settings of the last of these days, and every home and device of any of them.

    Each home and device gets the dates between which it was settled, so `portfolio.on(day)` is that day's portfolio.
    """
    spans = settled_spans(workspace, mode, strategy, days)
    if len(spans) == 1:
        return spans[0].workspace
    return replace(spans[-1].workspace, portfolio=_merged_portfolio(spans))


def settled_spans(workspace: OpenedWorkspace, mode: str, strategy: str, days: Sequence[date]) -> list[SettledSpan]:
    """Split these days wherever the settings or the portfolio that they were settled with changed."""
    column = "terms" if mode == "live" else "snapshot"
    decisions = workspace.lake.read("decisions", days[0], days[-1], mode, strategy)
    snapshots = decisions.reindex(columns=["delivery_day", column]).dropna()
    snapshot_of_day = dict(zip(snapshots["delivery_day"], snapshots[column], strict=True))
    spans = []
    for snapshot, group in groupby(days, snapshot_of_day.get):
        span_days = list(group)
        then = _from_snapshot(workspace, snapshot) or _without_additions(workspace, mode, strategy, span_days[-1])
        spans.append(SettledSpan(span_days[0], span_days[-1], then))
    return spans


def mean_home_count(workspace: OpenedWorkspace, mode: str, strategy: str, days: Sequence[date]) -> float:
    """Return the mean number of homes that were settled on these days."""
    batches = workspace.lake.batches("home_costs", days[0], days[-1], mode, strategy, ["delivery_day"])
    listed = sum(int(rows["delivery_day"].isin(days).sum()) for rows in batches)
    evaluations = workspace.lake.read("evaluations", days[0], days[-1], mode, strategy)
    evaluations = evaluations.reindex(columns=["delivery_day", "erased_homes"])
    return float(listed + evaluations.erased_homes[evaluations.delivery_day.isin(days)].sum()) / len(days)


def _from_snapshot(workspace: OpenedWorkspace, snapshot: str | None) -> OpenedWorkspace | None:
    """Return the workspace of a config snapshot, or None if there is none that can be read."""
    if not snapshot:
        return None
    try:
        return with_config_snapshot(workspace, snapshot)
    except InputError:
        return None


def _without_additions(workspace: OpenedWorkspace, mode: str, strategy: str, day: date) -> OpenedWorkspace:
    """Stand in for a missing snapshot: today's workspace, less the homes and devices that a day was settled without."""

    def added(table: str, id_column: str, listed: pd.Series | pd.Index) -> pd.Index:
        settled = workspace.lake.read(table, day, day, mode, strategy, [id_column])[id_column]
        return pd.Index(listed).difference(pd.Index(settled.unique(), dtype="str"))

    portfolio = workspace.portfolio
    expected = portfolio.on(day)
    added_homes = added("home_costs", "home_id", expected.homes["home_id"])
    added_devices = added("deliveries", "device_id", expected.devices.index)
    home_ids = portfolio.homes["home_id"]
    kept_homes = home_ids[~isin_ids(home_ids, added_homes)]
    if kept_homes.empty:
        return workspace
    portfolio = portfolio.only(kept_homes)
    tables = {kind: table[~isin_ids(table["device_id"], added_devices)] for kind, table in portfolio.tables.items()}
    return replace(workspace, portfolio=replace(portfolio, tables=tables))


def _merged_portfolio(spans: list[SettledSpan]) -> Portfolio:
    portfolios = [span.workspace.portfolio for span in spans]
    homes = _merged_table(spans, [portfolio.homes for portfolio in portfolios], "home_id")
    tables = {}
    for kind, latest in portfolios[-1].tables.items():
        versions = [portfolio.tables.get(kind, latest.iloc[:0]) for portfolio in portfolios]
        tables[kind] = _merged_table(spans, versions, "device_id")

    # An id may have passed from one kind of device to another. The kind that had it last keeps it.
    dates = pd.concat({kind.name: table[["device_id", "leaves_on"]] for kind, table in tables.items()})
    latest_rows = dates.sort_values("leaves_on").drop_duplicates("device_id", keep="last").index
    for kind, table in tables.items():
        tables[kind] = table.loc[[row for name, row in latest_rows if name == kind.name]].sort_index()
    return replace(portfolios[-1], homes=homes, tables=tables)


def _merged_table(spans: list[SettledSpan], versions: list[pd.DataFrame], id_column: str) -> pd.DataFrame:
    """Return the latest row of each id, with dates that reach from its first settled day to its last."""
    merged = versions[0].iloc[:0]
    for span, table in zip(spans, versions, strict=True):
        first = pd.Timestamp(span.first)
        end = pd.Timestamp(span.last) + pd.Timedelta(days=1)
        table = table.assign(
            joins_on=table["joins_on"].where(table["joins_on"] > first, first),
            leaves_on=table["leaves_on"].where(table["leaves_on"] < end, end),
        )
        merged = pd.concat([merged, table[table["joins_on"] < table["leaves_on"]]], ignore_index=True)
        merged["joins_on"] = merged.groupby(id_column)["joins_on"].transform("min")
        merged = merged.drop_duplicates(id_column, keep="last")
    return merged.reset_index(drop=True)
