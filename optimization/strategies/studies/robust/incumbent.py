"""The best checked schedule so far, and the best bound."""

import time
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from optimization.problem import Stop, relative_gap
from optimization.strategies.studies.robust.problem import RobustProblem, RobustSchedule
from optimization.strategies.studies.robust.worst_case import WorstCase, breach_kwh

BREACH_KWH = 1e-4
"""What a checked schedule may exceed a limit by, as solvers round."""


@dataclass(frozen=True)
class Incumbent:
    schedule: RobustSchedule | None = None
    """None until one keeps every limit throughout the set."""
    worst: WorstCase | None = None
    lower_bound_eur: float = -np.inf
    rounds: int = 0

    def after(self, problem: RobustProblem, schedule: RobustSchedule, worst: WorstCase, bound_eur: float) -> Self:
        """After a round that offered this schedule and proved this bound."""
        found = replace(self, lower_bound_eur=max(self.lower_bound_eur, bound_eur), rounds=self.rounds + 1)
        better = self.worst is None or worst.cost_eur < self.worst.cost_eur
        if better and breach_kwh(problem, schedule) <= BREACH_KWH:
            return replace(found, schedule=schedule, worst=worst)
        return found

    def gap(self, idle_eur: float) -> float:
        return relative_gap(self.worst.cost_eur, self.lower_bound_eur, idle_eur) if self.worst else np.inf


def seconds_left(stop: Stop, started: float) -> float | None:
    """`started` is a time of the monotonic clock."""
    return None if stop.seconds is None else max(stop.seconds - (time.monotonic() - started), 0)
