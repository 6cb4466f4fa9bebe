"""A scenario knows its own future and delivery does not, so stores keep back what earlier or foreseen days needed."""

import numpy as np

from optimization.arrays import Floats


def reserves_kwh(demand_kwh: Floats, supply_kwh: Floats, quantile: float, reach: int) -> Floats:
    """[store, step]: the level at a step's end that would have served what followed, in that share of the cases.

    `demand_kwh` is [store, case, step], and the store is taken to refill by `supply_kwh` in each step from then on.
    Demand counts for the `reach` steps on either side as well, since habits shift.
    """
    stores, cases, steps = demand_kwh.shape
    if not (stores and cases and quantile):
        return np.zeros((stores, steps))
    needed, level = np.zeros_like(demand_kwh), np.zeros((stores, cases))
    for step in range(steps + 4 * reach, -1, -1):
        needed[..., step % steps] = level
        level = np.maximum(level + demand_kwh[..., step % steps] - supply_kwh[:, None], 0)
    if quantile == 1:
        needed = needed.max(1, keepdims=True)
    nearby = np.concatenate([np.roll(needed, shift, 2) for shift in (-reach, 0, reach)], 1)
    return np.quantile(nearby, quantile, axis=1).astype(float)
