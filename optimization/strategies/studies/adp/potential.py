"""The pool's charging and discharging potential around its baseline, in blocks that each have a cost."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from optimization.arrays import Floats, fill_in_order
from optimization.strategies.studies.adp.kernels.forward import Paths, Pool, Slopes
from optimization.strategies.studies.adp.pool import run


@dataclass(frozen=True)
class Potential:
    """[battery, block]. The blocks run from the battery's least energy to its most, and their sizes are positive."""

    discharge_kwh: Floats
    charge_kwh: Floats
    discharge_eur_per_kwh: Floats
    """Participation, wear and losses, beyond those of the baseline. Undoing the baseline saves its wear and losses."""
    charge_eur_per_kwh: Floats


def potential(pool: Pool, least_kwh: Floats, baseline_kwh: Floats, most_kwh: Floats, loss_price: float) -> Potential:
    into, out_of, wear = pool.charge_efficiency[:, None], pool.discharge_efficiency[:, None], pool.wear_eur_per_kwh
    gives, takes = (
        fill_in_order(pool.fill_kwh * out_of, -least_kwh),
        fill_in_order((pool.width_kwh - pool.fill_kwh) / into, most_kwh),
    )
    size = np.hstack([gives[:, ::-1], takes])
    raising = np.hstack(
        [-((wear + loss_price * (1 - out_of)) / out_of)[:, ::-1], wear * into + loss_price * (1 - into)]
    )
    below, asked = fill_in_order(size, baseline_kwh + gives.sum(1)), pool.participation_eur_per_kwh[:, None]
    return Potential(below, size - below, asked - raising, asked + raising)


def flexibility_table(pool: Pool, paths: Paths, slopes: Slopes, starts: pd.DatetimeIndex) -> pd.DataFrame:
    """The merit order of each step, as the policy takes the pool along the first of the paths.

    Blocks of one cost, to the EUR/MWh, make one row, so the table does not grow with the pool.
    """
    outcome, rows = run(pool, paths, slopes, np.zeros(1, int), keep_states=True), [np.zeros((0, 8))]
    for step in range(len(starts)):
        now = pool._replace(fill_kwh=outcome.fills_kwh[step, 0])
        least, most = paths.least_kwh[0, step], paths.most_kwh[0, step]
        level = now.fill_kwh.sum(1)
        reach = -level * now.discharge_efficiency, (now.usable_kwh - level) / now.charge_efficiency
        baseline = np.clip(np.clip(-paths.demand_kwh[0, step], least, most), *reach)
        offer, activated = potential(now, least, baseline, most, paths.loss_price[0, step]), outcome.energy_kwh[0, step]
        for sign, size, cost in (
            (1, offer.charge_kwh, offer.charge_eur_per_kwh + paths.fee[0, step]),
            (-1, offer.discharge_kwh[:, ::-1], offer.discharge_eur_per_kwh[:, ::-1]),
        ):
            there, taken = size > 1e-9, fill_in_order(size, sign * (activated - baseline))
            costs, rank = np.unique((1000 * cost[there]).round() + 0.0, return_inverse=True)
            energy, used = (sign * np.bincount(rank, each[there], len(costs)) for each in (size, taken))
            columns = step, sign, np.arange(len(costs)) + 1, energy, energy.cumsum(), costs, used, baseline.sum()
            rows.append(np.column_stack(np.broadcast_arrays(*columns)))
    steps, signs, ranks, *figures = np.vstack(rows).round(9).T + 0.0
    names = "energy_kwh", "cumulative_kwh", "cost_eur_per_mwh", "activated_kwh", "baseline_kwh"
    keys = {
        "start": starts[steps.astype(int)],
        "direction": pd.array(np.where(signs > 0, "charge", "discharge"), dtype="str"),
        "rank": ranks.astype(int),
    }
    return pd.DataFrame(keys | dict(zip(names, figures, strict=True)))
