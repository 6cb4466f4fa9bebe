"""The penalties of ADMM. They change how fast the rounds converge, and never whether a plan or a bound is valid.

They were found by a coordinate search on hourly and quarter-hourly problems, for the least gap after 70 and 140 rounds.
Halving or doubling any one of them costs little.
"""

from typing import NamedTuple

import numpy as np

from optimization.arrays import Floats
from optimization.problem import Problem
from optimization.solvers.fast.kernels.sweep import Pace
from optimization.solvers.fast.kernels.tables import FROM_ANY, PLAIN, Store
from optimization.solvers.fast.rows import Rows

USUAL_RANGE_EUR_PER_KWH = 0.25
STIFFER_WITH_FEES = 1.9
"""A fee is a step in the price that a store sees, which softer penalties would take long to climb."""
BOLD_ROUNDS = 300
"""A problem that needs more than this may be circling, so later rounds are more careful."""


class Penalties(NamedTuple):
    """In EUR/kWh, for a deviation as large as the store's own capacity, power or segment."""

    level: float
    flow: float
    move: float
    end: float


def _penalties(hours: float, repeats: bool) -> list[Penalties]:
    """For cycling stores, drawn ones, sessions that can discharge, and other sessions."""
    end = 3.0 if repeats else 0.001
    return [
        Penalties(0.02 * hours**0.36, 0.24 * hours, 0.06 / hours, end),
        Penalties(0.022 * hours**0.5, 0.06 * hours**0.25, 1.0, end),
        Penalties(0.016 * hours**0.36, 0.63 * hours, 0.06 / hours, 0.24),
        Penalties(0.002 * hours**0.5, 0.36 * hours**0.25, 1.0, 0.24),
    ]


def price_range(problem: Problem) -> float:
    """About the most that a kWh can gain by moving to another step, in EUR. A free bid avoids some imbalance."""
    market, sites, resident = problem.market, problem.sites, problem.stores.cycling or problem.stores.thermal
    middle, half = 0.5 * (market.short + market.long), 0.5 * (market.short - market.long)
    half = half * np.where(market.least_kwh < market.most_kwh, 0.75, 1.0)
    highest, lowest = (
        (middle + half).max(1) + (sites.import_fee_eur_per_kwh.mean() if sites else 0),
        (middle - half).min(1),
    )
    spread = highest - lowest
    if resident and not problem.repeats:
        worth = resident.end_value_eur_per_kwh.mean()
        spread = np.maximum(spread, np.maximum(highest - worth, worth - lowest))
    return max(float(market.probability @ spread), 1e-3)


def with_compliances(problem: Problem, stores: Rows, range_eur_per_kwh: float) -> Floats:
    """The table of the stores, complete."""
    table, plain, hours = stores.table.copy(), stores.kind == PLAIN, problem.step_hours
    row = np.where(stores.kind == FROM_ANY, 2, plain)
    row[stores.parts.sessions] += 2 * plain[stores.parts.sessions]
    penalties = np.array(_penalties(hours, problem.repeats))
    level, flow, move, end = penalties[row].T * (range_eur_per_kwh / USUAL_RANGE_EUR_PER_KWH) ** 0.3
    if problem.sites:
        charged = problem.sites.is_charged[stores.home] & (row < 2)
        level, flow = (penalty * np.where(charged, STIFFER_WITH_FEES, 1) for penalty in (level, flow))
    power, capacity = table[[Store.UP, Store.DOWN]].max(0, initial=1e-6), np.maximum(table[Store.CAPACITY], 1e-6)
    table[Store.FLOW_COMPLIANCE] = np.minimum(power, capacity) / flow
    table[Store.LEVEL_COMPLIANCE], table[Store.MOVE_COMPLIANCE] = np.where(plain, capacity, 1) / level, 1 / move
    table[Store.END_COMPLIANCE] = np.minimum(power / hours, capacity) / end
    ratio = level / move
    table[Store.DECAY] = 1 / (1 + 0.5 * (ratio + np.sqrt(ratio * (ratio + 4))))
    return table


def pace(stores: Rows, rounds_done: int) -> Pace:
    """The fewer the stores, the more their demand jumps, and the more a Newton step on the price must be damped."""
    damping = min(max(2 / max(stores.parts.sessions.start, 1), 0.165), 1.0)
    if rounds_done < BOLD_ROUNDS:
        return Pace(relax=1.64, damping=damping, home_damping=0.6, home_steps=2)
    return Pace(relax=1.3, damping=max(damping, 0.6), home_damping=0.6, home_steps=3)
