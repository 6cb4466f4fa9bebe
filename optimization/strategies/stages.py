"""A day on which several plans follow each other. Each *stage* holds from its step until the next stage's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from forecasting.arrays import Allocator
from optimization.arrays import Floats, Ints, row_blocks
from optimization.delivery.step import Observation, Policy, Response
from optimization.fleet import Fleet, State
from optimization.strategies.interface import Plan


@dataclass(frozen=True)
class Stage:
    """A plan for the rest of a day. The fields are the names of arrays in the lake."""

    step: int
    """The step of the day with which the plan begins."""
    start: State
    """The state when that step began."""
    plan: Plan
    """Its steps count from `step`."""
    reason: str = ""
    """Why the day was planned again."""
    basis: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The inputs that the plan was made on, to tell later whether they have changed."""

    def projected(self, fleet: Fleet, seen: State, step: Ints | int) -> State:
        """Return the state expected at midnight, from levels seen at a step of the day, which may differ by device.

        A level that was seen before this stage began is replaced by the stage's starting level.
        """
        start_kwh = self.start.residents.level_kwh
        is_older = np.broadcast_to(step, len(start_kwh)) < self.step
        if is_older.any():
            level_kwh = np.where(is_older, start_kwh, seen.residents.level_kwh)
            seen = replace(seen, residents=seen.residents.then(level_kwh[:, None]))
        return seen.projected(fleet, np.maximum(step - self.step, 0), self.start, self.plan.level_kwh)


def in_force(stages: Sequence[Stage], step: int) -> int:
    """Return the index of the stage that holds in a step. `stages` are in the order in which they were made."""
    return max(number for number, stage in enumerate(stages) if stage.step <= step)


def combined_plan(stages: Sequence[Stage], allocate: Allocator = np.empty) -> Plan:
    """Return one plan for the whole day, with each step taken from the stage that holds in it."""

    def combine(first: Floats, *later: Floats) -> Floats:
        combined = allocate(first.shape, first.dtype)
        for rows in row_blocks(len(first)):
            values = np.array(first[rows])
            for stage, planned in zip(stages[1:], later, strict=True):
                values[:, stage.step :] = planned[rows]
            combined[rows] = values
        return combined

    energy_kwh = combine(*(stage.plan.energy_kwh for stage in stages))
    level_kwh = combine(*(stage.plan.level_kwh for stage in stages))
    return Plan(energy_kwh, level_kwh)


def combined_policy(stages: Sequence[Stage], policy_of: Callable[[Stage], Policy]) -> Policy:
    """Return one policy for the whole day, which passes each step to the policy of the stage that holds in it."""

    @lru_cache(1)  # A policy is large, so it is built when first needed, and only the current one is kept.
    def stage_policy(number: int) -> Policy:
        return policy_of(stages[number])

    def respond(observation: Observation) -> Response:
        number = in_force(stages, observation.step)
        first = stages[number].step
        if first:  # A stage's policy counts steps from the stage's first.
            observation = replace(
                observation,
                step=observation.step - first,
                stores=observation.stores._replace(sessions=observation.stores.sessions.since(first)),
                earlier_net_load_kwh=observation.earlier_net_load_kwh[first:],
            )
        return stage_policy(number)(observation)

    return respond
