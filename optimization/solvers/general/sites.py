"""Curtailment, connection limits, bans and bills in the general model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, Floats, sum_matrix, take
from optimization.devices import ByRole
from optimization.sites import RELIEF_EUR_PER_KWH, Sites
from optimization.solvers.general.stores import Lanes, held_one_way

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
        together = (sum_matrix(self._pool, count) @ pv.reshape(len(pv), -1)).reshape(self._share.shape)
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
    return sum(sum_matrix(part.home * scenarios + part.scenario, count)[rows] @ part.energy_kwh for part in parts)


@dataclass(frozen=True)
class Meters:
    """The tight homes in the model."""

    fees_eur: cp.Expression
    """[scenario, step], less the relief of their limits."""
    peaks_eur: cp.Expression
    """[scenario]"""
    constraints: list[cp.Constraint]
    one_way: Callable[[bool], list[cp.Constraint]] = lambda everywhere: []
    """After a solve: constraints against buying and selling at once, which pays under a premium."""


def meters(sites: Sites, tight: Flags, parts: Mapping[str, Lanes]) -> Meters:
    _, scenarios, steps = sites.load_kwh.shape
    if not tight.any():
        return Meters(cp.Constant(np.zeros((scenarios, steps))), cp.Constant(np.zeros(scenarios)), [])
    sites = take(sites, tight)

    def rows(values: np.ndarray) -> Floats:
        return np.broadcast_to(values, sites.load_kwh.shape).reshape(-1, steps).astype(float)

    def used(*names: str) -> cp.Expression:
        return cp.Constant(0 * net) + used_kwh((parts[name] for name in names if name in parts), tight, scenarios)

    net, sun, (low, high) = rows(sites.net_kwh), rows(np.maximum(sites.pv_kwh, 0)), map(rows, sites.flow_limits_kwh())
    most_in, most_out = np.minimum(high, FAR_KWH), np.minimum(-low, FAR_KWH)
    bought, sold = (cp.Variable(net.shape, bounds=[0, most]) for most in (most_in, most_out))
    on_import, on_export = rows(sites.import_fee_eur_per_kwh), rows(sites.export_fee_eur_per_kwh)
    fees, constraints = (
        cp.multiply(on_import, bought) + cp.multiply(on_export, sold),
        [bought - sold == net + used(*parts)],
    )
    for flow, most, limit in ((bought, most_in, sites.import_limit_kwh), (sold, most_out, sites.export_limit_kwh)):
        if (beyond := np.maximum(most - rows(limit), 0)).any():
            fees += RELIEF_EUR_PER_KWH * (cp.pos(flow - (most - beyond)) - beyond)
    concave = (rows(sites.has_premium) > 0) & (most_in > 0) & (most_out > 0)
    if concave.any():
        constraints.append(bought[concave] / most_in[concave] + sold[concave] / most_out[concave] <= 1)
    if (own := sites.exports_only_pv.repeat(scenarios)).any():
        constraints.append(used(*ByRole._fields)[own] >= np.minimum(-sun - net, 0)[own])
    if (own := sites.stores_only_pv.repeat(scenarios)).any():
        constraints.append(used("cycling", "roofs")[own] <= sun[own])
    total, peaks = sum_matrix(np.tile(np.arange(scenarios), len(sites)), scenarios), cp.Constant(np.zeros(len(net)))
    if sites.peak_eur_per_kwh.any():
        rise = cp.pos(cp.max(bought, axis=1) - sites.peak_kwh.repeat(scenarios))
        peaks = cp.multiply(sites.peak_eur_per_kwh.repeat(scenarios), rise)

    def one_way(everywhere: bool) -> list[cp.Constraint]:
        both = concave & (np.minimum(bought.value, sold.value) > 1e-7)
        return held_one_way(bought, sold, both | (concave & both.any() & everywhere), False)

    return Meters(total @ fees, total @ peaks, constraints, one_way)
