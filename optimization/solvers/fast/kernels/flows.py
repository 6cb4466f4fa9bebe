"""How a store's flow answers a price, and how its level follows the flows. Both kinds of store share this."""

from optimization.compiled import subroutine
from optimization.solvers.fast.kernels.lanes import Rows, Vector, clip, greater, if_less, lesser, rows
from optimization.solvers.fast.kernels.tables import STORE_ROWS, Block, Store, Tables

UNPLUGGED_COMPLIANCE = 1e-3
"""The share of its compliance that a flow keeps while the store is unplugged, so that it still carries a multiplier."""


@subroutine
def store_of(tables: Tables, block: Block) -> Rows:
    return rows(tables.stores) + block.pack * STORE_ROWS


@subroutine
def power(tables: Tables, block: Block, step: int) -> tuple[Vector, Vector, Vector]:
    """How far the level can rise in a step, how far it can fall, and the compliance of its flow."""
    store, series = store_of(tables, block), rows(tables.series) + step
    rise, fall = series[block.rise], series[block.fall]
    compliance = store[Store.FLOW_COMPLIANCE] * greater(greater(rise, fall), UNPLUGGED_COMPLIANCE)
    return store[Store.UP] * rise, store[Store.DOWN] * fall, compliance


@subroutine
def answer(store: Rows, state: Vector, price: Vector, limits: tuple[Vector, ...]) -> tuple[Vector, Vector, Vector]:
    """The flow nearest to `state` after paying for it, its energy on the grid side, and that energy's slope.

    Below zero the cost of a flow is concave, since losses earn money. The chord takes its place.
    """
    (up, down, compliance), to_charge, from_discharge = limits, store[Store.TO_CHARGE], store[Store.FROM_DISCHARGE]
    pulled, push = state - lesser(price, 0.0) * store[Store.CHORD] * compliance, greater(price, 0.0) * compliance
    charge, discharge = clip(pulled - push * to_charge, 0.0, up), clip(pulled - push * from_discharge, -down, 0.0)
    slack = charge * (up - charge) - discharge * (down + discharge)
    return charge + discharge, charge * to_charge + discharge * from_discharge, if_less(0.0, slack, compliance, 0.0)


@subroutine
def end_level(store: Rows, state: Vector) -> Vector:
    """The end level nearest to `state` after paying for it."""
    compliance = store[Store.END_COMPLIANCE]
    return state + clip(store[Store.TARGET] - state, store[Store.ABOVE] * compliance, store[Store.BELOW] * compliance)


@subroutine
def observe(mean: Vector, variance: Vector, weight: Vector, weighted: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """One update of a Kalman filter, which solves the tridiagonal system of the levels without cancellation.

    The level is drawn to `weighted / weight`. Returns the new mean and variance, the pull of this observation, and the
    share of later pulls that passes through it.
    """
    passing = 1.0 / (1.0 + variance * weight)
    pull = (weighted - weight * mean) * passing
    return mean + variance * pull, variance * passing, pull, passing
