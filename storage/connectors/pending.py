"""The days of a feed that were asked for and did not come whole, or came as provisional."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from storage.lake import Lake


@dataclass(frozen=True)
class Pending:
    """Each with the time at which it was last asked for. Change the two in place, and save them."""

    lake: Lake
    name: str
    lacking: dict[date, pd.Timestamp]
    provisional: dict[date, pd.Timestamp]

    @classmethod
    def load(cls, lake: Lake, name: str) -> "Pending":
        stored = lake.read_arrays(("services", name)) or {}
        lacking, provisional = (
            {
                date.fromordinal(day): pd.Timestamp(time, unit="s", tz="UTC")
                for day, time in np.asarray(stored.get(part, [])).tolist()
            }
            for part in ("lacking", "provisional")
        )
        return cls(lake, name, lacking, provisional)

    def save(self) -> None:
        if self != Pending.load(self.lake, self.name):
            arrays = {
                part: np.array([(day.toordinal(), int(time.timestamp())) for day, time in days.items()], np.int64)
                for part, days in (("lacking", self.lacking), ("provisional", self.provisional))
            }
            self.lake.write_arrays(("services", self.name), arrays)
