"""A day on which several plans follow each other. Each holds from its step until the next one's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from optimization.arrays import Ints
from optimization.delivery.step import Observation, Policy, Response
from optimization.fleet import Fleet, State
from optimization.strategies.interface import Plan


@dataclass(frozen=True)
class Stage:
    step: int
    start: State
    """When that step began."""
    plan: Plan
    """Its steps count from `step`."""
    reason: str = ""
    basis: Mapping[str, np.ndarray] = field(default_factory=dict)
    """What it was made on, to tell whether there is news."""

    def projected(self, fleet: Fleet, seen: State, step: Ints | int) -> State:
        """The state at midnight, from levels seen at a step of the day. The stage's start replaces older ones."""
        devices, points = seen.residents, self.start.residents.points_kwh
        if (older := np.broadcast_to(step, len(points)) < self.step).any():
            level = np.where(older, points[:, -1], devices.level_kwh)
            seen = replace(seen, residents=devices.then(level[:, None]))
        return seen.projected(fleet, np.maximum(step - self.step, 0), self.start, self.plan.level_kwh)


def in_force(stages: Sequence[Stage], step: int) -> int:
    """Which of the stages, in the order in which they were made."""
    return max(number for number, stage in enumerate(stages) if stage.step <= step)


def spliced(stages: Sequence[Stage]) -> Plan:
    """Each step's setpoints, from the plan that holds in it."""
    energy, level = stages[0].plan.energy_kwh.copy(), stages[0].plan.level_kwh.copy()
    for stage in stages[1:]:
        energy[:, stage.step :], level[:, stage.step :] = stage.plan.energy_kwh, stage.plan.level_kwh
    return Plan(energy, level)


def switching(stages: Sequence[Stage], policy_of: Callable[[Stage], Policy]) -> Policy:
    """One policy for the whole day. A stage's own is made when it is first needed, and counts steps from its first."""
    made = lru_cache(1)(lambda number: policy_of(stages[number]))

    def respond(moment: Observation) -> Response:
        number = in_force(stages, moment.step)
        if first := stages[number].step:
            moment = replace(
                moment,
                step=moment.step - first,
                stores=moment.stores._replace(sessions=moment.stores.sessions.since(first)),
                earlier_net_load_kwh=moment.earlier_net_load_kwh[first:],
            )
        return made(number)(moment)

    return respond
