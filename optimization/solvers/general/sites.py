"""Curtailment, connection limits and fees in the general model."""

from collections.abc import Iterable

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, Floats, summing, take
from optimization.sites import Sites
from optimization.solvers.general.stores import Lanes

FAR_KWH = 1e9


class Roofs:
    """The share of its PV that each roof curtails. The roofs of homes that are not tight have one between them."""

    def __init__(self, sites: Sites, tight: Flags, scenarios: int) -> None:
        self._roofs, self._shape = np.flatnonzero(sites.curtailable), (-1, scenarios, sites.pv_kwh.shape[2])
        apart = np.where(tight[self._roofs], self._roofs, -1)
        _, self._first, self._pool = np.unique(apart, return_index=True, return_inverse=True)
        self._share = cp.Variable((max(len(self._first), 1) * scenarios, self._shape[2]), bounds=[0, 1])

    def lanes(self, sites: Sites) -> dict[str, Lanes]:
        """Under the sun of these sites. Empty if no roof can be curtailed."""
        if not len(self._roofs):
            return {}
        pv, count, scenarios = sites.curtailable_kwh[self._roofs].astype(float), len(self._first), self._shape[1]
        together = (summing(self._pool, count) @ pv.reshape(len(pv), -1)).reshape(self._share.shape)
        home, scenario = self._roofs[self._first].repeat(scenarios), np.tile(np.arange(scenarios), count)
        energy, free = cp.multiply(together, self._share), cp.Constant(np.zeros(len(home)))
        return {"roofs": Lanes(home, scenario, energy, free, [], lambda: self.shares() * pv)}

    def shares(self) -> Floats:
        """[curtailable home, scenario, step], after a solve."""
        solved = np.zeros(self._share.shape) if self._share.value is None else self._share.value
        return solved.reshape(self._shape)[self._pool]


def used_kwh(parts: Iterable[Lanes], tight: Flags, scenarios: int) -> cp.Expression:
    """[tight home × scenario, step]: what its stores take, and what is curtailed."""
    rows, count = np.flatnonzero(tight.repeat(scenarios)), len(tight) * scenarios
    return sum(summing(part.home * scenarios + part.scenario, count)[rows] @ part.energy_kwh for part in parts)


def meters(sites: Sites, tight: Flags, parts: Iterable[Lanes]) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The fees of the tight homes, [scenario, step], and their limits."""
    if not tight.any():
        return cp.Constant(np.zeros(sites.load_kwh.shape[1:])), []
    sites = take(sites, tight)
    _, scenarios, steps = shape = sites.load_kwh.shape
    columns = sites.net_kwh, *sites.flow_limits_kwh(), sites.import_fee_eur_per_kwh, sites.export_fee_eur_per_kwh
    net, low, high, on_import, on_export = (np.broadcast_to(c, shape).reshape(-1, steps).astype(float) for c in columns)
    bought, sold = (cp.Variable(net.shape, bounds=[0, np.minimum(most, FAR_KWH)]) for most in (high, -low))
    fees = cp.multiply(on_import, bought) + cp.multiply(on_export, sold)
    return summing(np.tile(np.arange(scenarios), len(sites)), scenarios) @ fees, [
        bought - sold == net + used_kwh(parts, tight, scenarios)
    ]
