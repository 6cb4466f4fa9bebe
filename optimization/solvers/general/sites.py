"""Curtailment, connection limits and fees in the general model."""

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, Floats, summing, take
from optimization.sites import Sites
from optimization.solvers.general.stores import Lanes

FAR_KWH = 1e9


def curtailment(sites: Sites, tight: Flags) -> Lanes:
    """The roofs of homes that are not tight are curtailed as one, in proportion to their output."""
    roofs, (_, scenarios, steps) = np.flatnonzero(sites.curtailable), sites.pv_kwh.shape
    _, first, pool = np.unique(np.where(tight[roofs], roofs, -1), return_index=True, return_inverse=True)
    own = sites.curtailable_kwh[roofs].reshape(len(roofs), -1).astype(float)
    together = summing(pool, len(first)) @ own
    curtailed = cp.Variable((len(first) * scenarios, steps), bounds=[0, together.reshape(-1, steps)])

    def read() -> Floats:
        share = curtailed.value.reshape(together.shape) / np.where(together > 0, together, 1)
        return (share[pool] * own).reshape(-1, scenarios, steps)

    scenario, free = np.tile(np.arange(scenarios), len(first)), cp.Constant(np.zeros(curtailed.shape[0]))
    return Lanes(roofs[first].repeat(scenarios), scenario, curtailed, free, [], read)


def used_kwh(parts: list[Lanes], tight: Flags, scenarios: int, steps: int) -> cp.Expression:
    """[tight home × scenario, step]: what its stores take, and what is curtailed."""
    rows = np.flatnonzero(tight.repeat(scenarios))
    used = cp.Constant(np.zeros((len(rows), steps)))
    for part in parts:
        used += summing(part.home * scenarios + part.scenario, len(tight) * scenarios)[rows] @ part.energy_kwh
    return used


def meters(sites: Sites, tight: Flags, used: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The fees of the tight homes, [scenario, step], and their limits."""
    sites = take(sites, tight)
    _, scenarios, steps = shape = sites.load_kwh.shape
    net, low, high, on_import, on_export = (
        np.broadcast_to(values, shape).reshape(-1, steps).astype(float)
        for values in (
            sites.net_kwh,
            *sites.flow_limits_kwh(),
            sites.import_fee_eur_per_kwh,
            sites.export_fee_eur_per_kwh,
        )
    )
    bought, sold = (cp.Variable(net.shape, bounds=[0, np.minimum(most, FAR_KWH)]) for most in (high, -low))
    fees = cp.multiply(on_import, bought) + cp.multiply(on_export, sold)
    return summing(np.tile(np.arange(scenarios), len(sites)), scenarios) @ fees, [bought - sold == net + used]
