"""The live days that settlement must look at, so that a daily run need not check every past day.

A day is due if an input of it may have changed, if it is not settled, or if the day before it has changed. The list is
stored before any of its days is settled, so a run that is killed leaves its work to the next. If the list is lost,
every day is checked once.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Self

import numpy as np
import pandas as pd

from flows.day.actuals import STOCK_PRICE_HISTORY
from storage.inputs.changes import change_mark, changed_days
from storage.lake import Lake
from storage.workspace import OpenedWorkspace

_NAME = ("backlog", "live")


@dataclass
class Backlog:
    lake: Lake
    mark: str = ""
    """The state of the inputs up to which their changes are in `days`."""
    days: set[date] = field(default_factory=set)

    @classmethod
    def load(cls, lake: Lake) -> Self:
        arrays = lake.read_arrays(_NAME)
        if arrays is None:
            return cls(lake)
        return cls(lake, str(arrays["mark"]), set(arrays["days"].tolist()))

    def store(self) -> None:
        days = np.array(sorted(self.days), "datetime64[D]")
        self.lake.write_arrays(_NAME, {"mark": np.array(self.mark), "days": days})

    def add(self, days: Iterable[date]) -> None:
        """Make days due, durably."""
        new = set(days) - self.days
        if new:
            self.days |= new
            self.store()

    def take_in_changes(self, workspace: OpenedWorkspace, first: date, last: date, as_of: pd.Timestamp | None) -> None:
        """Add the days from the first live day to `last` whose inputs may have changed, or that are not settled."""
        live_days = days_between(first, last)
        if not self.mark:
            self.days.update(live_days)
        mark = change_mark(workspace, as_of)
        # The weeks before the first day give it its stock price, and fill its gaps.
        history = days_between(first - timedelta(STOCK_PRICE_HISTORY.days + 1), first - timedelta(1))
        # A clock that is set back must not lose the changes of the days after it.
        last_settled = max(settled := self.lake.days("evaluations", "live"), default=last)
        changed = changed_days(workspace, self.mark, [*history, *days_between(first, max(last, last_settled))])
        self.days.update(max(day, first) for day in changed)
        self.days.update(set(live_days) - set(settled))
        self.mark = mark
        self.store()


def mark_due(lake: Lake, days: Iterable[date]) -> None:
    """Have the next daily run check these days. The caller holds the lock on the live results."""
    Backlog.load(lake).add(days)


def days_between(first: date, last: date) -> list[date]:
    """Return the days from `first` to `last`, both included."""
    return [first + timedelta(number) for number in range((last - first).days + 1)]
