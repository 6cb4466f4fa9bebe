"""Column-and-constraint generation: the master problem and the subproblem in turn, until their bounds agree.

A *pair* is a load day with a PV day: one vertex of the uncertainty set. A *cut* is a pair in the master problem.
"""

import time
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd

from optimization.arrays import Flags, Floats, Ints, sum_matrix
from optimization.errors import OutOfTimeError
from optimization.problem import Problem, Schedule, Stop, relative_gap
from optimization.replay import idle_cost, replay
from optimization.strategies.studies.hull.master import FirstStage, build_first_stage, solve_master
from optimization.strategies.studies.hull.problem import HullProblem, Pair
from optimization.strategies.studies.hull.subproblem import (
    INFEASIBLE_EUR,
    TOLERANCE_KWH,
    FixedFirstStage,
    second_stage,
    worst_pairs,
)

FORECAST_PAIR = (0, 0)
"""The first load day and the first PV day are the forecast."""


@dataclass(frozen=True)
class CheckedPlan:
    """A first stage whose worst case has been bounded over every pair."""

    schedule: Schedule
    """Its curtailment is that of the forecast day."""
    generated_kwh: Floats
    """[generator, step of the day]"""
    shifted_kwh: Floats
    """[shiftable load, step of the day]"""
    excess_kwh: Floats
    """[limit, step of the day]: by how much the set's worst day exceeds a limit that no plan can keep."""
    peak_excess_kwh: float
    """The same for the load-factor limit."""
    worst_eur: float
    """With the true rainflow wear. Infinite if some day may exceed a limit by more than `excess_kwh`."""
    penalty_eur: float
    """The master problem's penalty on both kinds of excess."""


@dataclass(frozen=True)
class HullSolution:
    best: CheckedPlan
    lower_bound_eur: float
    idle_eur: float
    iterations: pd.DataFrame
    """The table `hull_iterations`."""
    note: str = ""
    """Why the work stopped before the two problems agreed."""

    @property
    def gap(self) -> float:
        return relative_gap(self.best.worst_eur, self.lower_bound_eur, self.idle_eur)


def solve(problem: HullProblem, stop: Stop) -> HullSolution:
    """Add pairs to the master problem until none costs more than it expects.

    The first iteration, on the forecast alone, runs whatever the time limit, so that there is always a plan.
    """
    deadline = None if stop.seconds is None else time.monotonic() + stop.seconds
    first_stage = build_first_stage(problem)
    idle_eur = _idle_eur(problem)
    rounding_eur = 1e-6 + 1e-9 * abs(idle_eur)
    master_tolerance_eur = rounding_eur + 1e-3 * stop.gap * abs(idle_eur)
    cuts: dict[Pair, Flags] = {FORECAST_PAIR: np.ones(problem.day_steps, bool)}
    one_way: list[cp.Constraint] = []
    plans: list[CheckedPlan] = []
    rows = []
    lower_bound_eur = -np.inf
    note = f"It stopped after {stop.rounds} iterations."

    for iteration in range(1, stop.rounds + 1):
        seconds_left = deadline - time.monotonic() if deadline is not None and plans else None
        try:
            if seconds_left is not None and seconds_left <= 0:
                raise OutOfTimeError
            bound_eur, expected_eur = solve_master(
                problem, first_stage, cuts, one_way, master_tolerance_eur, seconds_left
            )
        except OutOfTimeError:
            note = f"It ran out of time after {len(plans)} iterations."
            break
        # Holding batteries to one direction narrows the problem, so its optimum is then no bound.
        if not one_way:
            lower_bound_eur = bound_eur

        tolerance_eur = rounding_eur + stop.gap / 2 * abs(idle_eur - lower_bound_eur)
        plan, violated = _check_plan(problem, first_stage, expected_eur + tolerance_eur)
        plans.append(plan)
        upper_bound_eur = plan.worst_eur if np.isfinite(plan.worst_eur) else np.nan
        rows.append((iteration, len(cuts), lower_bound_eur, upper_bound_eur))

        new_cuts = {pair: steps for pair, steps in violated.items() if pair not in cuts or (steps & ~cuts[pair]).any()}
        if new_cuts:
            cuts |= {pair: steps | cuts.get(pair, False) for pair, steps in new_cuts.items()}
            continue
        # No pair is missing. Forbid charging and discharging at once: first where it happened, and then everywhere.
        everywhere = bool(one_way)
        new_one_way = [rule for part in first_stage.devices.parts.values() for rule in part.one_way(everywhere)]
        if not new_one_way:
            note = ""
            break
        one_way += new_one_way

    best = min(reversed(plans), key=lambda plan: plan.worst_eur + plan.penalty_eur)
    table = pd.DataFrame(rows, columns=["iteration", "pairs", "lower_bound_eur", "upper_bound_eur"])
    return HullSolution(best, lower_bound_eur, idle_eur, table, note)


def _check_plan(
    problem: HullProblem, first_stage: FirstStage, expected_eur: float
) -> tuple[CheckedPlan, dict[Pair, Flags]]:
    """Cost the master's plan as the devices would really follow it. Also return the pairs above `expected_eur`."""
    forecast = problem.forecast
    homes = problem.homes
    steps = forecast.shape[1]
    day_steps = problem.day_steps
    zone, zone_count = problem.zones

    # The first stage, with wear by rainflow. Imbalance is left to the second stage.
    bid_kwh = np.asarray(first_stage.bid_kwh.value)
    no_curtailment = np.zeros((int(homes.curtailable.sum()), 1, steps))
    schedule = replace(first_stage.devices.schedule(forecast, bid_kwh[None]), curtailed_kwh=no_curtailment)
    zero_price = np.zeros_like(forecast.market.short)
    free_imbalance = replace(forecast, market=replace(forecast.market, short=zero_price, long=zero_price))
    first_stage_eur = replay(free_imbalance, schedule).cost_eur
    store_home, store_kwh = _store_energies(forecast, schedule)
    flexible_kwh = sum_matrix(zone[store_home], zone_count) @ store_kwh
    generated_kwh: Floats = np.zeros((0, day_steps))
    shifted_kwh: Floats = np.zeros((0, day_steps))
    if first_stage.assets:
        generated_kwh, shifted_kwh = first_stage.assets.read()
        flexible_kwh = flexible_kwh + first_stage.assets.demand_kwh.value
        first_stage_eur += float(first_stage.assets.cost_eur.value)
    excess_kwh = np.zeros((0, steps)) if first_stage.excess_kwh is None else np.maximum(first_stage.excess_kwh.value, 0)
    room_kwh = problem.limits.headroom_kw[:, None] * forecast.step_hours + excess_kwh
    fixed = FixedFirstStage(flexible_kwh, bid_kwh, room_kwh)

    # The second stage: the worst pair for the delivery day, and the forecast for the look-ahead and the curtailment.
    worst = worst_pairs(problem, fixed, expected_eur)
    forecast_day = np.zeros(steps, int)
    on_forecast = second_stage(problem, fixed, forecast_day, forecast_day, np.arange(steps))
    curtailed_kwh = problem.share_of_zone(homes.curtailable_kwh[:, 0]) * on_forecast.curtailed_kwh.T[zone]

    home_kwh = sum_matrix(store_home, len(zone)) @ store_kwh
    least_kwh, most_kwh = problem.home_limits_kwh()
    keeps_home_limits = np.allclose(home_kwh, np.clip(home_kwh, least_kwh, most_kwh), rtol=0, atol=TOLERANCE_KWH)
    worst_eur = np.inf
    if keeps_home_limits and worst.cost_eur < INFEASIBLE_EUR / 2:
        worst_eur = first_stage_eur + worst.cost_eur + on_forecast.cost_eur[day_steps:].sum()
    plan = CheckedPlan(
        schedule=replace(schedule, curtailed_kwh=curtailed_kwh[homes.curtailable, None]),
        generated_kwh=generated_kwh,
        shifted_kwh=shifted_kwh,
        excess_kwh=excess_kwh[:, :day_steps],
        peak_excess_kwh=float(first_stage.peak_excess_kwh.value),
        worst_eur=float(worst_eur),
        penalty_eur=float(first_stage.penalty_eur.value),
    )
    return plan, worst.cuts


def _store_energies(forecast: Problem, schedule: Schedule) -> tuple[Ints, Floats]:
    """Return the home and the [store, step] energy of the stores of all roles."""
    by_role = [stores.in_scenario(kwh, 0) for stores, kwh in zip(forecast.stores, schedule.energy_kwh, strict=True)]
    homes, energies = zip(*by_role, strict=True)
    return np.concatenate(homes), np.concatenate(energies)


def _idle_eur(problem: HullProblem) -> float:
    """Return the cost of no control on the most expensive pair, had it been foreseen. Gaps are measured against it."""
    market = problem.forecast.market
    load = problem.load_kwh.sum(1)
    pv = problem.pv_kwh.sum(1)
    price = (market.short[0] + market.long[0]) / 2
    net_load = load[(load @ price).argmax()] - pv[(pv @ price).argmin()]
    if problem.network:
        net_load[: problem.day_steps] += problem.network.shiftable.even_kwh.sum(0)
    return idle_cost(replace(problem.forecast, market=replace(market, net_load_kwh=net_load[None])))
