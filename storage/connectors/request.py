"""What a connector is asked for."""

from dataclasses import dataclass
from datetime import date, timedelta

import pandas as pd

from storage.calendar import day_start
from storage.connectors.client import Client
from storage.settings import Settings


@dataclass(frozen=True)
class Request:
    """The delivery days from `first_day` to `last_day`. A connector may return more."""

    client: Client
    settings: Settings
    first_day: date
    last_day: date
    now: pd.Timestamp

    @property
    def start(self) -> pd.Timestamp:
        return day_start(self.settings.site, self.first_day)

    @property
    def end(self) -> pd.Timestamp:
        return day_start(self.settings.site, self.last_day + timedelta(1))
