"""Checked schedules from the fast path, for portfolios too large for the program and for when time runs out.

The devices answer a path of prices, the prices answer the devices' worst case, and both are averaged: fictitious play.
Every path lies in the set, so each solve also proves a bound.
"""

import time
from dataclasses import replace

import numpy as np

from optimization.arrays import Floats
from optimization.costs import MarketPrices
from optimization.devices import ByRole
from optimization.problem import Problem, Schedule, Stop
from optimization.replay import with_forced_curtailment
from optimization.solvers.choice import solve
from optimization.solvers.tight import flow_bounds_kwh
from optimization.stores import Stores
from optimization.strategies.studies.robust.charge_start import open_discharge_eur
from optimization.strategies.studies.robust.counterpart import with_best_bid
from optimization.strategies.studies.robust.incumbent import Incumbent, seconds_left
from optimization.strategies.studies.robust.problem import RobustProblem, RobustSchedule
from optimization.strategies.studies.robust.worst_case import worst_case


def search(problem: RobustProblem, stop: Stop, rounds: int, idle_eur: float) -> Incumbent:
    """It plans on the highest net load and the highest draws, where import limits and stores are tightest."""
    started, prices, mean = time.monotonic(), np.array(problem.moves.prices)[:, 0], None
    best = (
        Incumbent(lower_bound_eur=_bound_without_wear(problem, stop))
        if problem.aging == "charge-start"
        else Incumbent()
    )
    for done in range(1, rounds + 1):
        point, weight = problem.at(-1, -1, MarketPrices(*prices)), 2 / (done + 1)
        solution = solve(point, "fast", replace(stop, gap=stop.gap / 2, seconds=seconds_left(stop, started)))
        answer = throughout(problem, point, solution.schedule)
        mean = with_best_bid(problem, answer if mean is None else _mixed(point, mean, answer, weight))
        worst = worst_case(problem, mean)
        best = best.after(problem, mean, worst, solution.lower_bound_eur if problem.aging == "rainflow" else -np.inf)
        if best.gap(idle_eur) <= stop.gap or seconds_left(stop, started) == 0:
            break
        prices += weight * (np.array(worst.prices) - prices)
    if best.schedule is not None:
        return best
    cautious = solve(_within_export_limits(problem, point), "fast", replace(stop, seconds=seconds_left(stop, started)))
    schedule = with_best_bid(problem, throughout(problem, point, cautious.schedule))
    return best.after(problem, schedule, worst_case(problem, schedule), -np.inf)


def _within_export_limits(problem: RobustProblem, point: Problem) -> Problem:
    """No cell discharges in a home where that could break the export limit at the lowest net load."""
    free = np.all(flow_bounds_kwh(problem.sides, point.stores)[1] <= problem.sides.export_limit_kwh[:, 0], axis=1)
    held = (s.with_devices(discharge_kw=s.devices.discharge_kw * free[s.devices.home]) for s in point.stores)
    return replace(point, stores=ByRole(*held))


def throughout(problem: RobustProblem, point: Problem, schedule: Schedule) -> RobustSchedule:
    """A schedule for the highest draws at one point, extended to the whole set."""
    assert point.sites is not None
    drawn, pv = point.stores.thermal, point.sites.curtailable_kwh[point.sites.curtailable]
    energy, level, _ = drawn.follow(schedule.energy_kwh.thermal)
    lesser = replace(drawn, draw_kwh=problem.draw_kwh[:, :-1]).charge_to(level[:, 0], point.shape[1])[0]
    by_path = schedule.energy_kwh._replace(thermal=np.concatenate([lesser, energy], axis=1))
    share = np.clip(schedule.curtailed_kwh / np.maximum(pv, 1e-9), 0, 1)
    extended = RobustSchedule(schedule.bid_kwh[0], by_path, 0 * share)
    # The roofs must also hold their limits under the most sun and the least draws.
    sunny = problem.at(0, 0)
    forced = with_forced_curtailment(sunny, extended.at(sunny, 0)).curtailed_kwh
    most = problem.sides.curtailable_kwh[problem.sides.curtailable, :1]
    return replace(extended, curtailed=np.maximum(share, forced / np.maximum(most, 1e-9)))


def _mixed(point: Problem, old: RobustSchedule, new: RobustSchedule, weight: float) -> RobustSchedule:
    """Stores are mixed in their levels, which keeps them within their limits."""

    def mix(stores: Stores, first: Floats, second: Floats) -> Floats:
        return stores.energy((1 - weight) * stores.stored(first) + weight * stores.stored(second))

    energy = ByRole(*map(mix, point.stores, old.energy_kwh, new.energy_kwh))
    return RobustSchedule(old.bid_kwh, energy, old.curtailed + weight * (new.curtailed - old.curtailed))


def _bound_without_wear(problem: RobustProblem, stop: Stop) -> float:
    """The fast path counts wear by rainflow, so its bound holds for the study's aging only with no wear at all."""
    point = problem.at(-1, -1)
    task = point.stores.cycling
    unworn = task.with_devices(full_cycle_eur=np.zeros(len(task)))
    bound = solve(point.with_stores(cycling=unworn), "fast", stop).lower_bound_eur
    return bound - float(open_discharge_eur(task).sum())
