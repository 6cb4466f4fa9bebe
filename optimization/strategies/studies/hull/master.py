"""The master problem: the first stage, against the pairs of days found so far. It is built in cvxpy for HiGHS.

    minimize   first-stage cost + max over those pairs of  Σ_t (short × missing − long × surplus)
    such that  Σ over zones of demand = bid + missing − surplus      for each pair and step
               effect @ demand ≤ room + excess                       where a cut says that the network binds

A *pair* is a load day with a PV day: one vertex of the uncertainty set. A *zone* is a bus, or without a network the
whole portfolio. Its demand is its devices and assets + load − PV + curtailment, and each pair has its own curtailment.
`effect` [limit, zone] and `room` state the network's limits, as in `NetworkLimits`.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, sum_matrix
from optimization.errors import InfeasibleError, OutOfTimeError
from optimization.network.scheduling import AssetModel, build_assets
from optimization.solvers.general.model import Recourse, build_bid, store_lanes
from optimization.solvers.general.sites import energy_by_home
from optimization.solvers.tight import tight_homes
from optimization.strategies.studies.hull.problem import HullProblem, Pair

EXCESS_EUR_PER_KWH = 1e4
"""The penalty that keeps the model solvable where no plan can meet a limit. It is in no reported cost."""

Cuts = Mapping[Pair, Flags]
"""The pairs in the master problem, each with the steps in which the network's limits are written out for it."""


@dataclass(frozen=True)
class FirstStage:
    """The variables, constraints and cost of all that is decided before the day."""

    devices: Recourse
    """The homes' stores, with the whole first stage's cost and constraints. Its `flexible_kwh` is [zone, step], and
    includes the network's assets."""
    assets: AssetModel | None
    bid_kwh: cp.Expression
    """[step]"""
    excess_kwh: cp.Variable | None
    """[limit, step]: by how much each of the network's limits is relaxed, for all days alike."""
    peak_excess_kwh: cp.Variable
    """By how much the load-factor limit is relaxed."""

    @property
    def penalty_eur(self) -> cp.Expression:
        network_excess_kwh = 0 if self.excess_kwh is None else cp.sum(self.excess_kwh)
        return EXCESS_EUR_PER_KWH * (self.peak_excess_kwh + network_excess_kwh)


def build_first_stage(problem: HullProblem) -> FirstStage:
    forecast = problem.forecast
    steps = forecast.shape[1]
    zone, zone_count = problem.zones
    stores = _home_stores(problem)
    bid, constraints = build_bid(forecast.market)
    cost = stores.cost_eur + forecast.market.price[0] @ bid[0]
    demand = cp.Constant(np.zeros((zone_count, steps)))
    for part in stores.parts.values():
        demand += sum_matrix(zone[part.home], zone_count) @ part.energy_kwh

    network_assets = None
    if problem.network:
        network_assets = build_assets(problem.network, problem.network_state, forecast.step_hours, steps)
        demand += network_assets.demand_kwh
        cost += network_assets.cost_eur
        constraints += network_assets.constraints
    flexible = cp.Variable((zone_count, steps))
    peak_excess = cp.Variable(nonneg=True)
    constraints += [*stores.constraints, flexible == demand]

    excess = None
    limit_count = len(problem.limits.headroom_kw)
    if limit_count:
        excess = cp.Variable((limit_count, steps), nonneg=True)
        constraints.append(_each_limit_on_its_worst_pair(problem, flexible, excess))
    if problem.load_factor and problem.days.load_kwh[0].sum(0).any():
        constraints.append(_load_factor_limit(problem, flexible, peak_excess))
    return FirstStage(Recourse(stores.parts, flexible, cost, constraints), network_assets, bid[0], excess, peak_excess)


def _home_stores(problem: HullProblem) -> Recourse:
    """Model the stores, within their homes' limits on every day of the set. Fees are paid on the forecast."""
    forecast = problem.forecast
    homes = problem.homes
    load, pv = problem.home_extremes_kwh()
    # A tight home needs variables for its own flow (see `solvers.tight`). On a network every home counts as tight, so
    # that stores at different buses share no variables.
    tight = tight_homes(replace(homes, load_kwh=load, pv_kwh=pv), forecast.stores) | (problem.network is not None)
    parts = store_lanes(forecast, tight, problem.segments)
    cost = sum((cp.sum(part.cost_eur) for part in parts.values()), cp.Constant(0))
    constraints = [constraint for part in parts.values() for constraint in part.constraints]
    if tight.any():
        least, most = problem.home_limits_kwh()
        used = cp.Constant(np.zeros_like(least[tight])) + energy_by_home(parts.values(), tight, 1)
        constraints += [used >= least[tight], used <= most[tight]]
        if homes.is_charged.any():
            # import fee × flow⁺ + export fee × flow⁻,  with  flow⁻ = flow⁺ − flow
            import_fee = homes.import_fee_eur_per_kwh[tight, 0]
            export_fee = homes.export_fee_eur_per_kwh[tight, 0]
            flow = homes.net_kwh[tight, 0] + used
            cost += cp.sum(cp.multiply(import_fee + export_fee, cp.pos(flow)) - cp.multiply(export_fee, flow))
    return Recourse(parts, cp.Constant(0), cost, constraints)


def _each_limit_on_its_worst_pair(problem: HullProblem, flexible: cp.Variable, excess: cp.Variable) -> cp.Constraint:
    """Require each limit to hold alone, on its own worst pair and with the curtailment that helps it most."""
    limits = problem.limits
    load_effect = limits.effect @ problem.load_kwh
    pv_effect = np.minimum(limits.effect, 0) @ problem.curtailable_kwh - limits.effect @ problem.pv_kwh
    worst_effect = load_effect.max(0) + pv_effect.max(0)
    return limits.effect @ flexible + worst_effect <= limits.headroom_kw[:, None] * problem.forecast.step_hours + excess


def _load_factor_limit(problem: HullProblem, flexible: cp.Variable, peak_excess: cp.Variable) -> cp.Constraint:
    """Require  mean exchange / peak exchange ≥ load_factor × mean load / peak load  on the forecast day."""
    load = problem.days.load_kwh[0].sum(0)
    exchange = load - problem.days.pv_kwh[0].sum(0) + cp.sum(flexible[:, : problem.day_steps], axis=0)
    min_load_factor = problem.load_factor * load.mean() / load.max()
    return min_load_factor * exchange <= cp.sum(exchange) / problem.day_steps + peak_excess


def solve_master(
    problem: HullProblem,
    first_stage: FirstStage,
    cuts: Cuts,
    one_way: list[cp.Constraint],
    tolerance_eur: float,
    seconds: float | None = None,
) -> tuple[float, float]:
    """Solve the master problem, which leaves the plan in the values of `first_stage`.

    `one_way` holds constraints against charging and discharging at once. Returns a proven bound on the optimum, and
    the worst second-stage cost of the delivery day among the `cuts`.
    """
    worst_eur, look_ahead_eur, constraints = _second_stages(problem, first_stage, cuts)
    objective = cp.Minimize(first_stage.devices.cost_eur + first_stage.penalty_eur + worst_eur + look_ahead_eur)
    program = cp.Problem(objective, [*first_stage.devices.constraints, *constraints, *one_way])
    options = {"mip_rel_gap": 0.0, "mip_abs_gap": tolerance_eur}
    if seconds is not None:
        options["time_limit"] = seconds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program.solve(solver=cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND, **options)
    if program.status == cp.USER_LIMIT:
        raise OutOfTimeError("the master problem was not solved in time")
    if program.status != cp.OPTIMAL:
        raise InfeasibleError(
            f"No plan keeps the devices within their own and their homes' limits (HiGHS: {program.status}). "
            "Raise those limits, or price unserved energy."
        )
    info = program.solver_stats.extra_stats
    mip_gap_eur = info.objective_function_value - info.mip_dual_bound if program.is_mixed_integer() else 0.0
    bound_eur = program.value - first_stage.penalty_eur.value - max(mip_gap_eur, 0.0)
    return float(bound_eur), float(worst_eur.value)


def _second_stages(
    problem: HullProblem, first_stage: FirstStage, cuts: Cuts
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """Return the worst imbalance cost of the delivery day, that of the look-ahead, and their constraints."""
    day_steps = problem.day_steps
    steps = problem.forecast.shape[1]
    market = problem.forecast.market

    # A cell is one step of one pair. The steps of the look-ahead, which are the same for all pairs, come last.
    load_days, pv_days = zip(*cuts, strict=True)
    forecast_day = np.zeros(steps - day_steps, int)
    load_day = np.r_[np.repeat(load_days, day_steps), forecast_day]
    pv_day = np.r_[np.repeat(pv_days, day_steps), forecast_day]
    step = np.r_[np.tile(np.arange(day_steps), len(cuts)), day_steps:steps]

    net_load = problem.load_kwh[load_day, :, step] - problem.pv_kwh[pv_day, :, step]  # [cell, zone]
    curtailable = problem.curtailable_kwh[pv_day, :, step]
    curtailed = cp.Variable(net_load.shape, bounds=[np.zeros_like(curtailable), curtailable])
    demand = first_stage.devices.flexible_kwh.T[step] + net_load + curtailed
    missing = cp.Variable(len(step), nonneg=True)
    surplus = cp.Variable(len(step), nonneg=True)
    constraints = [cp.sum(demand, axis=1) == first_stage.bid_kwh[step] + missing - surplus]
    binding = np.flatnonzero(np.concatenate(list(cuts.values())))
    if first_stage.excess_kwh is not None and len(binding):
        room = problem.limits.headroom_kw[None] * problem.forecast.step_hours + first_stage.excess_kwh.T[step[binding]]
        constraints.append(demand[binding] @ problem.limits.effect.T <= room)

    cell_eur = cp.multiply(market.short[0, step], missing) - cp.multiply(market.long[0, step], surplus)
    pair_eur = cp.reshape(cell_eur[: len(cuts) * day_steps], (len(cuts), day_steps), order="C")
    # If the uncertainty set is a box, each step has its own worst pair.
    worst_eur = cp.sum(cp.max(pair_eur, axis=0)) if problem.days.stepwise else cp.max(cp.sum(pair_eur, axis=1))
    look_ahead_eur = (step >= day_steps).astype(float) @ cell_eur
    return worst_eur, look_ahead_eur, constraints
