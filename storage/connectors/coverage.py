"""Which delivery days the lake lacks, and how to ask for them in few requests."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.calendar import DAY_AHEAD, auction_starts, day_start, gate_closure
from storage.connectors.feeds import Feed
from storage.inputs.store import stored_rows
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True)
class Coverage:
    """The stretches of time that stored rows cover without a break, in order."""

    starts: pd.DatetimeIndex
    ends: pd.DatetimeIndex

    @staticmethod
    def of(rows: pd.DataFrame) -> "Coverage":
        rows = rows.sort_values("start")
        reach = rows["end"].cummax()
        begins = ~(rows["start"] <= reach.shift())
        return Coverage(
            pd.DatetimeIndex(rows["start"][begins]), pd.DatetimeIndex(reach[begins.shift(-1, fill_value=True)])
        )

    def holds(self, starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> NDArray[np.bool_]:
        if self.starts.empty:
            return np.zeros(len(starts), dtype=bool)
        stretch = self.starts.searchsorted(starts, side="right") - 1
        return np.asarray((stretch >= 0) & (self.ends[stretch] >= ends))


def feed_rows(workspace: OpenedWorkspace, feed: Feed, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """The stored rows that have the feed's values. Of regressors one is enough: a zone may have no solar power."""
    rows = stored_rows(workspace, feed.kind, first - pd.Timedelta(days=1), end)
    rows = rows[rows.auction == feed.auction] if "auction" in rows else rows
    given = rows.reindex(columns=list(feed.columns)).notna()
    return rows[given.any(axis=1) if feed.kind == "regressors" else given.all(axis=1)]


def missing_days(workspace: OpenedWorkspace, feed: Feed, days: list[date]) -> tuple[list[date], pd.DataFrame]:
    """Those of consecutive days that have a gap, and the rows that count. Weather counts if known at its day's gate."""
    site, market = workspace.settings.site, workspace.settings.market
    midnights = pd.DatetimeIndex([day_start(site, day) for day in (*days, days[-1] + timedelta(1))]).as_unit("us")
    rows = feed_rows(workspace, feed, midnights[0], midnights[-1])
    if feed.present:
        gates = pd.DatetimeIndex([gate_closure(day, market) for day in days])
        day_of_row = (midnights.searchsorted(rows["start"], side="right") - 1).clip(0, len(days) - 1)
        rows = rows[rows["available_at"] <= gates[day_of_row]]
    firsts = midnights[:-1]
    if feed.auction != DAY_AHEAD:
        firsts = pd.DatetimeIndex([auction_starts(site, day, feed.auction)[0] for day in days])
    whole = Coverage.of(rows).holds(firsts, midnights[1:])
    return [day for day, held in zip(days, whole, strict=True) if not held], rows


def spans(days: list[date], longest_days: int, bridge_days: int = 0) -> list[tuple[date, date]]:
    """First and last days that cover `days`, the newest first. A span may take in `bridge_days` that are not wanted."""
    found: list[tuple[date, date]] = []
    for day in sorted(days, reverse=True):
        if found and (found[-1][0] - day).days <= bridge_days + 1 and (found[-1][1] - day).days < longest_days:
            found[-1] = day, found[-1][1]
        else:
            found.append((day, day))
    return found


def in_words(days: list[date]) -> str:
    named = [str(first) if first == last else f"{first} to {last}" for first, last in spans(days, len(days))]
    return ", ".join(reversed(named[:4])) + (f" and {len(named) - 4} earlier periods" if len(named) > 4 else "")
