"""The context that every task of a flow is given: the workspace, the clock, the plugins and the executor."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Literal, Self

import pandas as pd

from flows.runtime.executor import LocalExecutor
from optimization.executor import Executor
from storage.markets import markets_of
from storage.plugins import NO_PLUGINS, Plugins
from storage.settings.loading import load_settings
from storage.workspace import OpenedWorkspace, open_workspace

Mode = Literal["live", "backfill"]

REHEARSAL_OFFSET = pd.Timedelta(hours=1)
"""A clock that is further than this from the present has been set for a rehearsal."""


@dataclass(frozen=True)
class RunContext:
    """Where and when a task runs. It holds no opened workspace, so that it is small enough to send to a worker."""

    root: Path
    """The workspace's folder."""
    mode: Mode
    now: pd.Timestamp | None = None
    """A live run sees what is available at this time. A backfill has none: it settles on all that the lake holds."""
    plugins: Plugins = NO_PLUGINS
    executor: Executor = field(default_factory=LocalExecutor, compare=False)

    @classmethod
    def of(cls, workspace: OpenedWorkspace, mode: Mode, now: pd.Timestamp | None = None) -> Self:
        """Return a context with the folder and the plugins of an opened workspace."""
        return cls(workspace.root, mode, now, workspace.plugins)

    def open_workspace(self) -> OpenedWorkspace:
        """Read the workspace's current settings and portfolio, with this run's plugins."""
        return open_workspace(self.root, self.plugins)

    @staticmethod
    def rehearses(now: pd.Timestamp | None) -> bool:
        """Return whether a clock that shows `now` was set to another time than the present."""
        return now is not None and abs(now - pd.Timestamp.now("UTC")) > REHEARSAL_OFFSET

    @property
    def is_rehearsal(self) -> bool:
        return self.rehearses(self.now)

    def cutoff(self, day: date) -> pd.Timestamp:
        """Return the latest time whose data may decide the day-ahead bid for `day`."""
        closure = markets_of(load_settings(self.root / "flexbid.toml")).day_ahead.gate_closure(day)
        return closure if self.now is None else min(closure, self.now)
