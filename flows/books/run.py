"""The clock and the workspace that every step is given."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Literal

import pandas as pd

from storage.calendar import gate_closure
from storage.settings.loading import load_settings


@dataclass(frozen=True)
class Run:
    """A live run sees what is available at `now`. A backfill has no `now`: it settles on all that the lake holds."""

    workspace: Path
    mode: Literal["live", "backfill"]
    now: pd.Timestamp | None = None

    @staticmethod
    def rehearses(now: pd.Timestamp | None) -> bool:
        """Whether a clock was set to another time than the present."""
        return now is not None and abs(now - pd.Timestamp.now("UTC")) > pd.Timedelta(hours=1)

    @property
    def is_rehearsal(self) -> bool:
        return self.rehearses(self.now)

    def cutoff(self, day: date) -> pd.Timestamp:
        """The latest time whose data may decide the bid for `day`."""
        closure = gate_closure(day, load_settings(self.workspace / "flexbid.toml").market)
        return closure if self.now is None else min(closure, self.now)
