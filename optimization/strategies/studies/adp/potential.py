"""How far the batteries can charge and discharge around their baseline, in blocks that each have a cost.

The *pool* is all batteries together, and the *baseline* is what they would do for self-consumption alone.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from optimization.arrays import Floats, fill_in_order
from optimization.strategies.studies.adp.kernels.forward import BatteryPool, QSlopes, SamplePaths
from optimization.strategies.studies.adp.pool import roll_out

_FIGURES = ("energy_kwh", "cumulative_kwh", "cost_eur_per_mwh", "activated_kwh", "baseline_kwh")
"""The columns of the table `flexibility` after its start, direction and rank."""


@dataclass(frozen=True)
class Potential:
    """[battery, block]. The blocks run from the battery's least energy to its most, and their sizes are positive."""

    discharge_kwh: Floats
    """The part of each block that lies below the baseline."""
    charge_kwh: Floats
    """The part that lies above it."""
    discharge_eur_per_kwh: Floats
    """Participation, wear and losses, beyond those of the baseline. Undoing the baseline saves its wear and losses."""
    charge_eur_per_kwh: Floats


def potential(
    pool: BatteryPool, least_kwh: Floats, baseline_kwh: Floats, most_kwh: Floats, loss_price: float
) -> Potential:
    """Cut each battery's range of energy in one step into blocks: one for each depth segment and direction.

    The energies are [battery], on the grid side and positive for charging. `loss_price` is the cost in EUR of a kWh
    lost in conversion.
    """
    charge_efficiency = pool.charge_efficiency[:, None]
    discharge_efficiency = pool.discharge_efficiency[:, None]
    wear = pool.wear_eur_per_kwh
    can_give = fill_in_order(pool.fill_kwh * discharge_efficiency, -least_kwh)
    can_take = fill_in_order((pool.width_kwh - pool.fill_kwh) / charge_efficiency, most_kwh)
    giving_cost = (wear + loss_price * (1 - discharge_efficiency)) / discharge_efficiency
    taking_cost = wear * charge_efficiency + loss_price * (1 - charge_efficiency)

    # From the deepest discharge to the deepest charge, with the cost of raising the energy through each block.
    size = np.hstack([can_give[:, ::-1], can_take])
    raising_cost = np.hstack([-giving_cost[:, ::-1], taking_cost])
    below_baseline = fill_in_order(size, baseline_kwh + can_give.sum(1))
    participation = pool.participation_eur_per_kwh[:, None]
    return Potential(
        discharge_kwh=below_baseline,
        charge_kwh=size - below_baseline,
        discharge_eur_per_kwh=participation - raising_cost,
        charge_eur_per_kwh=participation + raising_cost,
    )


def flexibility_table(pool: BatteryPool, paths: SamplePaths, slopes: QSlopes, starts: pd.DatetimeIndex) -> pd.DataFrame:
    """Return the merit order of each step, as the policy takes the pool along the first of the paths."""
    rollout = roll_out(pool, paths, slopes, path=np.zeros(1, int), keep_states=True)
    rows: list[Floats] = [np.zeros((0, 3 + len(_FIGURES)))]
    for step in range(len(starts)):
        current = pool._replace(fill_kwh=rollout.fills_kwh[step, 0])
        least = paths.least_kwh[0, step]
        most = paths.most_kwh[0, step]
        level = current.fill_kwh.sum(1)
        baseline = np.clip(
            np.clip(-paths.demand_kwh[0, step], least, most),
            -level * pool.discharge_efficiency,
            (pool.usable_kwh - level) / pool.charge_efficiency,
        )
        offer = potential(current, least, baseline, most, paths.loss_price[0, step])
        activated = rollout.energy_kwh[0, step] - baseline
        charge_cost = offer.charge_eur_per_kwh + paths.import_fee[0, step]
        rows.append(_merit_order(step, 1, offer.charge_kwh, charge_cost, activated, baseline))
        # Discharging goes through the blocks from the last to the first.
        discharge_cost = offer.discharge_eur_per_kwh[:, ::-1]
        rows.append(_merit_order(step, -1, offer.discharge_kwh[:, ::-1], discharge_cost, activated, baseline))

    steps, signs, ranks, *figures = np.vstack(rows).round(9).T + 0.0  # Adding zero turns −0.0 into 0.0.
    keys = {
        "start": starts[steps.astype(int)],
        "direction": pd.array(np.where(signs > 0, "charge", "discharge"), dtype="str"),
        "rank": ranks.astype(int),
    }
    return pd.DataFrame(keys | dict(zip(_FIGURES, figures, strict=True)))


def _merit_order(
    step: int, sign: int, size_kwh: Floats, eur_per_kwh: Floats, activated_kwh: Floats, baseline_kwh: Floats
) -> Floats:
    """Return the rows of one step and direction: the step, the sign, the rank and the `_FIGURES`.

    Blocks of one cost, to the EUR/MWh, make one row, so the table does not grow with the pool.
    """
    is_offered = size_kwh > 1e-9
    taken_kwh = fill_in_order(size_kwh, sign * activated_kwh)
    costs, row = np.unique((1000 * eur_per_kwh[is_offered]).round() + 0.0, return_inverse=True)
    energy = sign * np.bincount(row, size_kwh[is_offered], len(costs))
    taken = sign * np.bincount(row, taken_kwh[is_offered], len(costs))
    rank = np.arange(len(costs)) + 1
    columns = np.broadcast_arrays(step, sign, rank, energy, energy.cumsum(), costs, taken, baseline_kwh.sum())
    return np.column_stack(columns)
