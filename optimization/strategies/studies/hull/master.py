"""The master problem: the first stage, against the pairs of days found so far. cvxpy on HiGHS."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, sum_matrix
from optimization.errors import InfeasibleError, OutOfTimeError
from optimization.network.scheduling import AssetModel
from optimization.network.scheduling import build_assets as assets
from optimization.solvers.general.model import Recourse, build_bid, store_lanes
from optimization.solvers.general.sites import energy_by_home
from optimization.solvers.tight import tight_homes
from optimization.strategies.studies.hull.problem import HullProblem, Pair

EXCESS_EUR_PER_KWH = 1e4
"""Keeps the model solvable where no plan can meet a limit. It is in no reported cost."""

Cuts = Mapping[Pair, Flags]
"""For each pair, the steps in which the network's limits are written out for it."""


@dataclass(frozen=True)
class FirstStage:
    devices: Recourse
    """Of the homes. Its `flexible_kwh` is [zone, step], and includes the network's assets."""
    assets: AssetModel | None
    bid_kwh: cp.Expression
    """[step]"""
    excess_kwh: cp.Variable | None
    """[limit, step]: by how much each of the network's limits is widened, for all days alike."""
    peak_excess_kwh: cp.Variable
    """By how much the load-factor limit is."""

    @property
    def penalty_eur(self) -> cp.Expression:
        return EXCESS_EUR_PER_KWH * (self.peak_excess_kwh + (0 if self.excess_kwh is None else cp.sum(self.excess_kwh)))


def first_stage(problem: HullProblem) -> FirstStage:
    forecast, (zone, zones), day = problem.forecast, problem.zones, problem.day
    steps, limits = forecast.shape[1], problem.limits
    inner = _home_devices(problem)
    bid, constraints = build_bid(forecast.market)
    taken, cost = cp.Constant(np.zeros((zones, steps))), inner.cost_eur + forecast.market.price[0] @ bid[0]
    for part in inner.parts.values():
        taken += sum_matrix(zone[part.home], zones) @ part.energy_kwh
    own = assets(problem.network, problem.running, forecast.step_hours, steps) if problem.network else None
    if own:
        taken, cost, constraints = taken + own.demand_kwh, cost + own.cost_eur, constraints + own.constraints
    flexible, peak_excess = cp.Variable((zones, steps)), cp.Variable(nonneg=True)
    constraints += [*inner.constraints, flexible == taken]

    excess = cp.Variable((len(limits.headroom_kw), steps), nonneg=True) if len(limits.headroom_kw) else None
    if excess is not None:
        # Each limit alone, on its own worst pair and with the curtailment that helps it most.
        by_pv = np.minimum(limits.effect, 0) @ problem.curtailable_kwh - limits.effect @ problem.pv_kwh
        worst = (limits.effect @ problem.load_kwh).max(0) + by_pv.max(0)
        constraints.append(
            limits.effect @ flexible + worst <= limits.headroom_kw[:, None] * forecast.step_hours + excess
        )
    load = problem.days.load_kwh[0].sum(0)
    if problem.load_factor and load.any():
        exchange = load - problem.days.pv_kwh[0].sum(0) + cp.sum(flexible[:, :day], axis=0)
        least = problem.load_factor * load.mean() / load.max()
        constraints.append(least * exchange <= cp.sum(exchange) / day + peak_excess)
    return FirstStage(Recourse(inner.parts, flexible, cost, constraints), own, bid[0], excess, peak_excess)


def _home_devices(problem: HullProblem) -> Recourse:
    """The stores, within their homes' limits on every day of the set. Fees are the forecast's."""
    forecast, homes = problem.forecast, problem.homes
    load, pv = problem.home_days_kwh()
    tight = tight_homes(replace(homes, load_kwh=load, pv_kwh=pv), forecast.stores) | (problem.network is not None)
    parts = store_lanes(forecast, tight, problem.segments)
    cost = sum((cp.sum(part.cost_eur) for part in parts.values()), cp.Constant(0))
    constraints = [rule for part in parts.values() for rule in part.constraints]
    if tight.any():
        least, most = (limit[tight] for limit in problem.home_limits_kwh())
        used = cp.Constant(0 * least) + energy_by_home(parts.values(), tight, 1)
        constraints += [used >= least, used <= most]
        if homes.is_charged.any():
            on_import, on_export = homes.import_fee_eur_per_kwh[tight, 0], homes.export_fee_eur_per_kwh[tight, 0]
            flow = homes.net_kwh[tight, 0] + used
            cost += cp.sum(cp.multiply(on_import + on_export, cp.pos(flow)) - cp.multiply(on_export, flow))
    return Recourse(parts, cp.Constant(0), cost, constraints)


def solve_master(
    problem: HullProblem,
    first: FirstStage,
    cuts: Cuts,
    held: list[cp.Constraint],
    tolerance_eur: float,
    seconds: float | None = None,
) -> tuple[float, float]:
    """A proven bound on the optimum, and the second-stage cost of the delivery day that the plan expects at worst."""
    day, (_, steps), market = problem.day, problem.forecast.shape, problem.forecast.market
    # A cell is one step of one pair. The steps of the look-ahead, the same for all pairs, come last.
    load_day, pv_day = (np.r_[np.repeat(days, day), np.zeros(steps - day, int)] for days in zip(*cuts, strict=True))
    step = np.r_[np.tile(np.arange(day), len(cuts)), day:steps]
    net = problem.load_kwh[load_day, :, step] - problem.pv_kwh[pv_day, :, step]
    curtailable = problem.curtailable_kwh[pv_day, :, step]
    curtailed = cp.Variable(net.shape, bounds=[0 * curtailable, curtailable])
    demand = first.devices.flexible_kwh.T[step] + net + curtailed
    missing, surplus = cp.Variable(len(step), nonneg=True), cp.Variable(len(step), nonneg=True)
    constraints = [cp.sum(demand, axis=1) == first.bid_kwh[step] + missing - surplus]
    guarded = np.flatnonzero(np.concatenate(list(cuts.values())))
    if first.excess_kwh is not None and len(guarded):
        room = problem.limits.headroom_kw[None] * problem.forecast.step_hours + first.excess_kwh.T[step[guarded]]
        constraints.append(demand[guarded] @ problem.limits.effect.T <= room)

    paid = cp.multiply(market.short[0, step], missing) - cp.multiply(market.long[0, step], surplus)
    by_pair = cp.reshape(paid[: len(cuts) * day], (len(cuts), day), order="C")
    worst = cp.sum(cp.max(by_pair, axis=0)) if problem.days.stepwise else cp.max(cp.sum(by_pair, axis=1))
    later = (step >= day).astype(float) @ paid
    objective = cp.Minimize(first.devices.cost_eur + first.penalty_eur + worst + later)
    program = cp.Problem(objective, [*first.devices.constraints, *constraints, *held])
    options = {"mip_rel_gap": 0.0, "mip_abs_gap": tolerance_eur} | ({} if seconds is None else {"time_limit": seconds})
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
    unproven = info.objective_function_value - info.mip_dual_bound if program.is_mixed_integer() else 0.0
    return float(program.value - first.penalty_eur.value - max(unproven, 0.0)), float(worst.value)
