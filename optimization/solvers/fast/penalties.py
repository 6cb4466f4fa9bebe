"""ADMM's penalties (rho) and step sizes. They change how fast it converges, and never whether a result is valid.

The values were found by a coordinate search on hourly and quarter-hourly problems, for the least gap after 70 and 140
iterations. Halving or doubling any one of them costs little.
"""

from typing import NamedTuple

import numpy as np

from optimization.arrays import Floats
from optimization.problem import Problem
from optimization.solvers.fast.kernels.iteration import StepSizes
from optimization.solvers.fast.kernels.tables import CHARGE_ONLY, STACK_FREE_START, StoreRow
from optimization.solvers.fast.store_table import StoreTable

REFERENCE_RANGE_EUR_PER_KWH = 0.25
"""The price range at which the penalties apply as they are written."""
FEE_FACTOR = 1.9
"""Raises rho in homes with fees. A fee is a jump in the price, which smaller penalties would take long to climb."""
HOLDING_RHO_POWER = 0.02
HOLDING_RHO_LEVEL = 0.03
"""The rho of the rooms for reserves, in EUR/kWh for a deviation as large as a step's energy or the capacity. They were
searched on hourly offers and plans, for the least gap after 100 and 300 iterations."""
CAUTIOUS_AFTER_ITERATIONS = 300
"""A problem that needs more than this may be oscillating, so later iterations take smaller steps."""

BATTERY, THERMAL, BIDIRECTIONAL_SESSION, CHARGING_SESSION = range(4)


class Penalties(NamedTuple):
    """Rho in EUR/kWh, for a deviation as large as the store's own capacity, power or segment.

    There is one for each kind of variable: the level, its change in a step (flow), the change of one depth segment's
    fill (move), and the level at the end of the horizon.
    """

    level: float
    flow: float
    move: float
    end: float


def _base_penalties(hours: float, repeats: bool) -> list[Penalties]:
    """Return the penalties of BATTERY, THERMAL, BIDIRECTIONAL_SESSION and CHARGING_SESSION, for steps of `hours`."""
    end = 3.0 if repeats else 0.001
    return [
        Penalties(level=0.02 * hours**0.36, flow=0.24 * hours, move=0.06 / hours, end=end),
        Penalties(level=0.022 * hours**0.5, flow=0.06 * hours**0.25, move=1.0, end=end),
        Penalties(level=0.016 * hours**0.36, flow=0.63 * hours, move=0.06 / hours, end=0.24),
        Penalties(level=0.002 * hours**0.5, flow=0.36 * hours**0.25, move=1.0, end=0.24),
    ]


def price_range(problem: Problem) -> float:
    """Estimate the most that a kWh can gain by moving to another step, in EUR."""
    market = problem.market
    middle = 0.5 * (market.short + market.long)
    # A free bid avoids some imbalance, and so some of the spread between its two prices.
    half_spread = 0.5 * (market.short - market.long) * np.where(market.least_kwh < market.most_kwh, 0.75, 1.0)
    import_fee = problem.sites.import_fee_eur_per_kwh.mean() if problem.sites else 0
    highest = (middle + half_spread).max(1) + import_fee
    lowest = (middle - half_spread).min(1)
    gain = highest - lowest
    residents = problem.stores.cycling or problem.stores.thermal
    if residents and not problem.repeats:
        # A kWh may also move to or from the end level.
        end_value = residents.end_value_eur_per_kwh.mean()
        gain = np.maximum(gain, np.maximum(highest - end_value, end_value - lowest))
    return max(float(market.probability @ gain), 1e-3)


def parameters_with_penalties(problem: Problem, stores: StoreTable, range_eur_per_kwh: float) -> Floats:
    """Return the complete [StoreRow, store] parameters: those of `stores`, with each 1 / rho and the pivot."""
    hours = problem.step_hours
    charge_only = stores.kind == CHARGE_ONLY
    is_session = np.arange(len(stores.kind)) >= stores.resident_count
    category = np.select(
        [stores.kind == STACK_FREE_START, is_session, charge_only],
        [BIDIRECTIONAL_SESSION, CHARGING_SESSION, THERMAL],
        default=BATTERY,
    )
    # Rho grows with the price range, but much less than in proportion.
    price_scale = (range_eur_per_kwh / REFERENCE_RANGE_EUR_PER_KWH) ** 0.3
    rho_level, rho_flow, rho_move, rho_end = np.array(_base_penalties(hours, problem.repeats))[category].T * price_scale
    if problem.sites:
        fee_factor = np.where(problem.sites.is_charged[stores.home] & ~is_session, FEE_FACTOR, 1)
        rho_level = rho_level * fee_factor
        rho_flow = rho_flow * fee_factor

    table = stores.parameters.copy()
    max_flow = table[[StoreRow.MAX_RISE, StoreRow.MAX_FALL]].max(0, initial=1e-6)
    capacity = np.maximum(table[StoreRow.CAPACITY], 1e-6)
    table[StoreRow.INV_RHO_FLOW] = np.minimum(max_flow, capacity) / rho_flow
    table[StoreRow.INV_RHO_LEVEL] = np.where(charge_only, capacity, 1) / rho_level
    table[StoreRow.INV_RHO_MOVE] = 1 / rho_move
    table[StoreRow.INV_RHO_END] = np.minimum(max_flow / hours, capacity) / rho_end
    # The pivots of tridiag(−1, 2 + weight, −1) are all equal at the root of  pivot = 2 + weight − 1 / pivot.
    weight = rho_level / rho_move
    table[StoreRow.INV_PIVOT] = 1 / (1 + 0.5 * (weight + np.sqrt(weight * (weight + 4))))
    return table


def holding_penalties(problem: Problem) -> tuple[Floats, Floats]:
    """Return each battery's rho for the rooms of its holdings, in EUR/kWh per kWh: for its power, and for its level."""
    hours = problem.step_hours
    devices = problem.stores.cycling.devices
    capacity = np.maximum(devices.capacity_kwh - devices.min_kwh, 1e-6)
    max_flow = np.clip(np.maximum(devices.charge_kw, devices.discharge_kw) * hours, 1e-6, capacity)
    return HOLDING_RHO_POWER / max_flow, HOLDING_RHO_LEVEL * hours / capacity


def step_sizes(stores: StoreTable, iterations_done: int) -> StepSizes:
    """Return the step sizes for the next iterations.

    The fewer the stores, the more their demand jumps, and the more a Newton step on the price must be damped.
    """
    damping = min(max(2 / max(stores.resident_count, 1), 0.165), 1.0)
    if iterations_done < CAUTIOUS_AFTER_ITERATIONS:
        return StepSizes(relaxation=1.64, damping=damping, home_damping=0.6, home_newton_steps=2)
    return StepSizes(relaxation=1.3, damping=max(damping, 0.6), home_damping=0.6, home_newton_steps=3)
