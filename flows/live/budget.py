"""The time that a live run has for its bid."""

import time
from dataclasses import dataclass, field
from datetime import date

import pandas as pd

from storage.calendar import COUPLED, gate_closure
from storage.settings.market import MarketSettings
from storage.settings.operations import OperationsSettings

# The share of the budget by which each stage must have ended. What one leaves unused goes to the next.
INGESTED_BY, FORECAST_BY, SETTLED_BY, SOLVED_BY = 0.3, 0.6, 0.7, 0.95


@dataclass(frozen=True)
class Budget:
    seconds: float
    started: float = field(default_factory=time.monotonic)

    def at(self, share: float) -> float:
        return self.started + share * self.seconds

    def left(self, share: float) -> float:
        return max(0.0, self.at(share) - time.monotonic())


def budget_for(
    operations: OperationsSettings, day: date, now: pd.Timestamp, market: MarketSettings = COUPLED
) -> Budget:
    """Ends a margin before gate closure. A run that starts late gets half the time that is left, if that is more.

    Once the gate has closed there is nothing to be in time for, and only `budget_minutes` counts.
    """
    to_closure = (gate_closure(day, market) - now).total_seconds()
    longest = 60 * operations.budget_minutes
    if to_closure <= 0:
        return Budget(longest)
    return Budget(min(longest, max(to_closure - 60 * operations.margin_minutes, to_closure / 2)))
