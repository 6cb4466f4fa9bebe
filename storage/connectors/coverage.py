"""Which delivery days of a feed the lake lacks, and how to group them into few requests."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.calendar import day_start
from storage.connectors.feeds import Feed
from storage.inputs.store import stored_rows
from storage.lake import Lake
from storage.markets import DAY_AHEAD, markets_of
from storage.workspace import OpenedWorkspace

_MAX_PERIODS_NAMED = 4


@dataclass(frozen=True)
class CoveredPeriods:
    """The periods that stored rows cover without a break, in order."""

    starts: pd.DatetimeIndex
    ends: pd.DatetimeIndex

    @staticmethod
    def of(rows: pd.DataFrame) -> "CoveredPeriods":
        rows = rows.sort_values("start")
        covered_until = rows["end"].cummax()
        begins_period = ~(rows["start"] <= covered_until.shift())  # Negated, so that the first row's NaT gives True.
        ends_period = begins_period.shift(-1, fill_value=True)
        starts = pd.DatetimeIndex(rows["start"][begins_period])
        return CoveredPeriods(starts, pd.DatetimeIndex(covered_until[ends_period]))

    def contain(self, starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> NDArray[np.bool_]:
        """Return which of the given intervals are covered entirely."""
        if self.starts.empty:
            return np.zeros(len(starts), dtype=bool)
        period = self.starts.searchsorted(starts, side="right") - 1
        return np.asarray((period >= 0) & (self.ends[period] >= ends))


@dataclass(frozen=True)
class PendingDays:
    """The days of a feed that came incomplete or provisional, each with the time at which it was last requested.

    Change the two dictionaries in place, and then `save`.
    """

    lake: Lake
    feed_label: str
    lacking: dict[date, pd.Timestamp]
    provisional: dict[date, pd.Timestamp]

    @classmethod
    def load(cls, lake: Lake, feed_label: str) -> "PendingDays":
        stored = lake.read_arrays(("services", feed_label)) or {}
        lacking = _days_from_array(stored.get("lacking"))
        provisional = _days_from_array(stored.get("provisional"))
        return cls(lake, feed_label, lacking, provisional)

    def save(self) -> None:
        """Write the days to the lake, if they have changed."""
        if self != PendingDays.load(self.lake, self.feed_label):
            arrays = {"lacking": _days_to_array(self.lacking), "provisional": _days_to_array(self.provisional)}
            self.lake.write_arrays(("services", self.feed_label), arrays)


def feed_rows(workspace: OpenedWorkspace, feed: Feed, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """Return the stored rows that have the feed's values, from a day before `first` up to `end`."""
    rows = stored_rows(workspace, feed.kind, first - pd.Timedelta(days=1), end)
    if "auction" in rows:
        rows = rows[rows.auction == feed.auction]
    has_value = rows.reindex(columns=list(feed.columns)).notna()
    # Of regressors one column is enough, because a zone may have no solar power.
    return rows[has_value.any(axis=1) if feed.kind == "regressors" else has_value.all(axis=1)]


def missing_days(workspace: OpenedWorkspace, feed: Feed, days: list[date]) -> tuple[list[date], pd.DataFrame]:
    """Return those of some consecutive days that have a gap, and the stored rows that count.

    Weather counts only if it was known at its day's gate closure.
    """
    site = workspace.settings.site
    markets = markets_of(workspace.settings)
    midnights = pd.DatetimeIndex([day_start(site, day) for day in (*days, days[-1] + timedelta(1))]).as_unit("us")
    rows = feed_rows(workspace, feed, midnights[0], midnights[-1])
    if feed.current_forecast:
        gates = pd.DatetimeIndex([markets.day_ahead.gate_closure(day) for day in days])
        day_of_row = (midnights.searchsorted(rows["start"], side="right") - 1).clip(0, len(days) - 1)
        rows = rows[rows["available_at"] <= gates[day_of_row]]
    first_products = midnights[:-1]
    if feed.auction != DAY_AHEAD:
        first_products = pd.DatetimeIndex([markets[feed.auction].product_starts(site, day)[0] for day in days])
    is_complete = CoveredPeriods.of(rows).contain(first_products, midnights[1:])
    return [day for day, complete in zip(days, is_complete, strict=True) if not complete], rows


def group_into_spans(days: list[date], longest_days: int, bridge_days: int = 0) -> list[tuple[date, date]]:
    """Return pairs of first and last day that cover `days`, the newest first.

    A span lasts at most `longest_days`, and may include up to `bridge_days` unwanted days in a row.
    """
    spans: list[tuple[date, date]] = []
    for day in sorted(days, reverse=True):
        if spans:
            first, last = spans[-1]
            if (first - day).days <= bridge_days + 1 and (last - day).days < longest_days:
                spans[-1] = (day, last)
                continue
        spans.append((day, day))
    return spans


def describe_days(days: list[date]) -> str:
    """Return days as periods for a message, such as "2025-03-01 to 2025-03-04, 2025-03-09"."""
    spans = group_into_spans(days, longest_days=len(days))
    newest = [str(first) if first == last else f"{first} to {last}" for first, last in spans[:_MAX_PERIODS_NAMED]]
    text = ", ".join(reversed(newest))
    if len(spans) > _MAX_PERIODS_NAMED:
        text += f" and {len(spans) - _MAX_PERIODS_NAMED} earlier periods"
    return text


def _days_to_array(days: dict[date, pd.Timestamp]) -> NDArray:
    """Return a row for each day: its ordinal, and the time in Unix seconds."""
    return np.array([(day.toordinal(), int(time.timestamp())) for day, time in days.items()], np.int64)


def _days_from_array(array: NDArray | None) -> dict[date, pd.Timestamp]:
    rows = [] if array is None else array.tolist()
    return {date.fromordinal(ordinal): pd.Timestamp(seconds, unit="s", tz="UTC") for ordinal, seconds in rows}
