"""The homes in the general model: curtailment, connection limits, bans, fees and peak charges.

Only the tight homes (`solvers.tight`) get a meter. For each of them, in each scenario and step:

    imported − exported = net load + the energy of its stores + curtailed PV
    0 <= imported <= the import limit,    0 <= exported <= the export limit
    imported <= max(net load, 0) + a grid operator's cap on the devices

A community has one more meter (`optimization.sharing`), which pays a fee on

    net import >= Σ_members (imported − exported),    net import >= 0
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, Floats, sum_matrix, take
from optimization.devices import ByRole
from optimization.sharing import CommunityMeters
from optimization.sites import RELIEF_EUR_PER_KWH, Sites
from optimization.solvers.general.stores import SIMULTANEOUS_KWH, Lanes, one_direction

CURTAILMENT = "curtailment"
"""The key of the curtailed PV among a model's parts, beside the names of the roles."""
UNLIMITED_KWH = 1e9
"""Stands in for an infinite limit."""


class CurtailmentModel:
    """The share of its PV that each home curtails. All homes that are not tight share one variable."""

    def __init__(self, sites: Sites, tight: Flags, scenarios: int) -> None:
        self._homes = np.flatnonzero(sites.curtailable)
        self._scenarios = scenarios
        self._steps = sites.pv_kwh.shape[2]
        # Each tight home is a group of its own, and all others form the group -1.
        own_group = np.where(tight[self._homes], self._homes, -1)
        _, self._first, self._group = np.unique(own_group, return_index=True, return_inverse=True)
        self._share = cp.Variable((max(len(self._first), 1) * scenarios, self._steps), bounds=[0, 1])

    def lanes(self, sites: Sites) -> dict[str, Lanes]:
        """Return curtailed = share × the PV of these sites as a part of the model, or nothing if none can curtail."""
        if not len(self._homes):
            return {}
        groups = len(self._first)
        pv_kwh = sites.curtailable_kwh[self._homes].astype(float)
        group_pv_kwh = (sum_matrix(self._group, groups) @ pv_kwh.reshape(len(pv_kwh), -1)).reshape(self._share.shape)
        lanes = Lanes(
            home=self._homes[self._first].repeat(self._scenarios),
            scenario=np.tile(np.arange(self._scenarios), groups),
            energy_kwh=cp.multiply(group_pv_kwh, self._share),
            cost_eur=cp.Constant(np.zeros(groups * self._scenarios)),
            constraints=[],
            read=lambda: self.shares() * pv_kwh,
        )
        return {CURTAILMENT: lanes}

    def shares(self) -> Floats:
        """Return the solved shares, [curtailable home, scenario, step]."""
        solved = np.zeros(self._share.shape) if self._share.value is None else self._share.value
        return solved.reshape(-1, self._scenarios, self._steps)[self._group]


@dataclass(frozen=True)
class MeterModel:
    """The part of the model that describes the meters of the tight homes."""

    fees_eur: cp.Expression
    """[scenario, step]: fees and VAT, less the reward for relieving a limit."""
    peaks_eur: cp.Expression
    """[scenario]"""
    constraints: list[cp.Constraint]
    one_way: Callable[[bool], list[cp.Constraint]] = lambda everywhere: []
    """After a solve, returns constraints against importing and exporting at once, which pays under a premium."""
    community_balance: cp.Constraint | None = None
    """The lower limit on the [community meter × scenario, step] net import. Its dual prices a member's kWh."""


def energy_by_home(parts: Iterable[Lanes], tight: Flags, scenarios: int) -> cp.Expression:
    """Sum the parts' energy for each tight home, giving [tight home × scenario, step]."""
    rows = np.flatnonzero(tight.repeat(scenarios))
    count = len(tight) * scenarios
    return sum(sum_matrix(part.home * scenarios + part.scenario, count)[rows] @ part.energy_kwh for part in parts)


def build_meters(sites: Sites, tight: Flags, parts: Mapping[str, Lanes]) -> MeterModel:
    """Model the meters of the tight homes. Each array in it is [tight home × scenario, step]."""
    _, scenarios, steps = sites.load_kwh.shape
    if not tight.any():
        return MeterModel(cp.Constant(np.zeros((scenarios, steps))), cp.Constant(np.zeros(scenarios)), [])
    sites = take(sites, tight)
    communities = sites.community_meters()
    sites = sites.discounted()
    net_load = _by_meter(sites, sites.net_kwh)

    def energy_of(*names: str) -> cp.Expression:
        named = (parts[name] for name in names if name in parts)
        return cp.Constant(0 * net_load) + energy_by_home(named, tight, scenarios)

    lowest, highest = sites.flow_limits_kwh()
    max_import = np.minimum(_by_meter(sites, highest), UNLIMITED_KWH)
    max_export = np.minimum(-_by_meter(sites, lowest), UNLIMITED_KWH)
    imported = cp.Variable(net_load.shape, bounds=[0, max_import])
    exported = cp.Variable(net_load.shape, bounds=[0, max_export])

    constraints = [imported - exported == net_load + energy_of(*parts)]
    is_concave = (_by_meter(sites, sites.has_premium) > 0) & (max_import > 0) & (max_export > 0)
    if is_concave.any():
        # Under a premium it would pay to import and export at once. This is the convex hull of doing only one.
        import_share = imported[is_concave] / max_import[is_concave]
        constraints.append(import_share + exported[is_concave] / max_export[is_concave] <= 1)
    if sites.exports_only_pv.any():
        constraints.append(_export_ban(sites, energy_of(*ByRole._fields)))
    if sites.stores_only_pv.any():
        constraints.append(_grid_charging_ban(sites, energy_of("cycling", CURTAILMENT)))

    fees = _fees(sites, imported, exported)
    fees = _less_relief(fees, imported, max_import, _by_meter(sites, sites.import_limit_kwh))
    fees = _less_relief(fees, exported, max_export, _by_meter(sites, sites.export_limit_kwh))

    def one_way(everywhere: bool) -> list[cp.Constraint]:
        both = is_concave & (np.minimum(imported.value, exported.value) > SIMULTANEOUS_KWH)
        if everywhere and both.any():
            both = is_concave
        return one_direction(imported, exported, both, everywhere=False)

    by_scenario = sum_matrix(np.tile(np.arange(scenarios), len(sites)), scenarios)
    fees_eur = by_scenario @ fees
    community_balance = None
    if communities:
        community_fees_eur, community_balance = _community_meters(communities, imported - exported, scenarios)
        fees_eur = fees_eur + community_fees_eur
        constraints.append(community_balance)
    return MeterModel(fees_eur, by_scenario @ _peak_charges(sites, imported), constraints, one_way, community_balance)


def _community_meters(
    meters: CommunityMeters, flow: cp.Expression, scenarios: int
) -> tuple[cp.Expression, cp.Constraint]:
    """Return the [scenario, step] fees on the communities' net imports, and the constraint that defines those."""
    count = len(meters.fee_eur_per_kwh)
    scenario = np.arange(scenarios)
    member_rows = (meters.homes[:, None] * scenarios + scenario).ravel()
    meter_rows = (meters.meter[:, None] * scenarios + scenario).ravel()
    net_import = cp.Variable((count * scenarios, flow.shape[1]), nonneg=True)
    balance = sum_matrix(meter_rows, count * scenarios) @ flow[member_rows] <= net_import
    fee = np.broadcast_to(meters.fee_eur_per_kwh.repeat(scenarios, 0), net_import.shape)
    return sum_matrix(np.tile(scenario, count), scenarios) @ cp.multiply(fee, net_import), balance


def _by_meter(sites: Sites, series: np.ndarray) -> Floats:
    """Expand a series to [home × scenario, step]."""
    return np.broadcast_to(series, sites.load_kwh.shape).reshape(-1, sites.load_kwh.shape[2]).astype(float)


def _export_ban(sites: Sites, stores_kwh: cp.Expression) -> cp.Constraint:
    """stores >= −load: the stores give no more than the home itself uses."""
    rows = sites.exports_only_pv.repeat(sites.load_kwh.shape[1])
    pv = _by_meter(sites, np.maximum(sites.pv_kwh, 0))
    return stores_kwh[rows] >= np.minimum(-pv - _by_meter(sites, sites.net_kwh), 0)[rows]


def _grid_charging_ban(sites: Sites, batteries_and_curtailed_kwh: cp.Expression) -> cp.Constraint:
    """batteries + curtailed <= pv: the batteries take only PV that is not curtailed."""
    rows = sites.stores_only_pv.repeat(sites.load_kwh.shape[1])
    return batteries_and_curtailed_kwh[rows] <= _by_meter(sites, np.maximum(sites.pv_kwh, 0))[rows]


def _fees(sites: Sites, imported: cp.Variable, exported: cp.Variable) -> cp.Expression:
    """import fee × imported + export fee × exported"""
    import_fee = _by_meter(sites, sites.import_fee_eur_per_kwh)
    export_fee = _by_meter(sites, sites.export_fee_eur_per_kwh)
    return cp.multiply(import_fee, imported) + cp.multiply(export_fee, exported)


def _less_relief(cost: cp.Expression, flow: cp.Variable, max_flow: Floats, limit: Floats) -> cp.Expression:
    """cost − reward × (max_flow − max(flow, limit)), where the home exceeds its limit even with idle stores."""
    idle_excess = np.maximum(max_flow - limit, 0)
    if not idle_excess.any():
        return cost
    return cost + RELIEF_EUR_PER_KWH * (cp.pos(flow - (max_flow - idle_excess)) - idle_excess)


def _peak_charges(sites: Sites, imported: cp.Variable) -> cp.Expression:
    """price × max(max_t imported[t] − the peak so far, 0), for each meter, over the steps of its peak hours."""
    if not sites.peak_eur_per_kwh.any():
        return cp.Constant(np.zeros(imported.shape[0]))
    scenarios = sites.load_kwh.shape[1]
    counted = imported if sites.in_peak_hours.all() else cp.multiply(_by_meter(sites, sites.in_peak_hours), imported)
    rise = cp.pos(cp.max(counted, axis=1) - sites.peak_kwh.repeat(scenarios))
    return cp.multiply(sites.peak_eur_per_kwh.repeat(scenarios), rise)
