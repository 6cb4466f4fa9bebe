"""Column-and-constraint generation: the master problem and the subproblem in turn, until they agree."""

import time
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd

from optimization.arrays import Flags, Floats, sum_matrix
from optimization.errors import OutOfTimeError
from optimization.problem import Schedule, Stop, relative_gap
from optimization.replay import idle_cost, replay
from optimization.strategies.studies.hull.master import FirstStage, first_stage, solve_master
from optimization.strategies.studies.hull.problem import HullProblem, Pair
from optimization.strategies.studies.hull.worst_case import (
    INFEASIBLE_EUR,
    TOLERANCE_KWH,
    Fixed,
    second_stage,
    worst_case,
)


@dataclass(frozen=True)
class Checked:
    """A first stage whose worst case has been bounded over every pair."""

    schedule: Schedule
    """Its curtailment is that of the forecast day."""
    generated_kwh: Floats
    shifted_kwh: Floats
    excess_kwh: Floats
    """[limit, step of the day]: by how much the set's worst day passes a limit that no plan can keep."""
    peak_excess_kwh: float
    worst_eur: float
    """With the true rainflow wear. Infinite if some day may pass a limit by more than `excess_kwh`."""
    penalty_eur: float


@dataclass(frozen=True)
class Outcome:
    best: Checked
    lower_bound_eur: float
    idle_eur: float
    iterations: pd.DataFrame
    note: str = ""
    """Why the work stopped before the two problems agreed."""

    @property
    def gap(self) -> float:
        return relative_gap(self.best.worst_eur, self.lower_bound_eur, self.idle_eur)


def solve(problem: HullProblem, stop: Stop) -> Outcome:
    """The first iteration, on the forecast alone, runs whatever the time limit, so that there is always a plan."""
    deadline = None if stop.seconds is None else time.monotonic() + stop.seconds
    first, idle = first_stage(problem), _idle_eur(problem)
    noise = 1e-6 + 1e-9 * abs(idle)
    cuts: dict[Pair, Flags] = {(0, 0): np.ones(problem.day, bool)}
    held: list[cp.Constraint] = []
    plans: list[Checked] = []
    rows, lower, note = [], -np.inf, f"It stopped after {stop.rounds} iterations."
    for iteration in range(1, stop.rounds + 1):
        left = deadline - time.monotonic() if deadline is not None and plans else None
        try:
            if left is not None and left <= 0:
                raise OutOfTimeError
            bound, expected = solve_master(problem, first, cuts, held, noise + 1e-3 * stop.gap * abs(idle), left)
        except OutOfTimeError:
            note = f"It ran out of time after {len(plans)} iterations."
            break
        # Holding batteries to one direction narrows the problem, so its optimum is no longer a bound.
        lower = lower if held else bound
        tolerance = noise + stop.gap / 2 * abs(idle - lower)
        plan, found = _checked(problem, first, expected + tolerance)
        plans.append(plan)
        rows.append((iteration, len(cuts), lower, plan.worst_eur if np.isfinite(plan.worst_eur) else np.nan))
        new = {pair: steps for pair, steps in found.items() if pair not in cuts or (steps & ~cuts[pair]).any()}
        one_way = [] if new else [rule for part in first.devices.parts.values() for rule in part.one_way(bool(held))]
        if not new and not one_way:
            note = ""
            break
        cuts |= {pair: steps | cuts.get(pair, False) for pair, steps in new.items()}
        held += one_way
    best = min(reversed(plans), key=lambda plan: plan.worst_eur + plan.penalty_eur)
    table = pd.DataFrame(rows, columns=["iteration", "pairs", "lower_bound_eur", "upper_bound_eur"])
    return Outcome(best, lower, idle, table, note)


def _checked(problem: HullProblem, first: FirstStage, expected_eur: float) -> tuple[Checked, dict[Pair, Flags]]:
    """The master's plan as the devices would really follow it, and the pairs that cost more than it expects."""
    forecast, homes, day, (zone, zones) = problem.forecast, problem.homes, problem.day, problem.zones
    market, steps, bid = forecast.market, forecast.shape[1], np.asarray(first.bid_kwh.value)
    uncurtailed = np.zeros((int(homes.curtailable.sum()), 1, steps))
    schedule = replace(first.devices.schedule(forecast, bid[None]), curtailed_kwh=uncurtailed)
    by_role = [stores.in_scenario(e, 0) for stores, e in zip(forecast.stores, schedule.energy_kwh, strict=True)]
    home, energy = (np.concatenate(each) for each in zip(*by_role, strict=True))
    flexible = sum_matrix(zone[home], zones) @ energy
    cost = replay(replace(forecast, market=replace(market, short=0 * market.short, long=0 * market.long)), schedule)
    none: Floats = np.zeros((0, day))
    cost_eur, generated, shifted = cost.cost_eur, none, none
    if first.assets:
        generated, shifted = first.assets.read()
        flexible, cost_eur = flexible + first.assets.demand_kwh.value, cost_eur + float(first.assets.cost_eur.value)
    excess = np.zeros((0, steps)) if first.excess_kwh is None else np.maximum(first.excess_kwh.value, 0)
    fixed = Fixed(flexible, bid, problem.limits.headroom_kw[:, None] * forecast.step_hours + excess)

    worst = worst_case(problem, fixed, expected_eur)
    usual = second_stage(problem, fixed, np.zeros(steps, int), np.zeros(steps, int), np.arange(steps))
    roofs = problem.within_zone(homes.curtailable_kwh[:, 0]) * usual.curtailed_kwh.T[zone]
    used = sum_matrix(home, len(zone)) @ energy
    within = np.allclose(used, np.clip(used, *problem.home_limits_kwh()), rtol=0, atol=TOLERANCE_KWH)
    proven = within and worst.cost_eur < INFEASIBLE_EUR / 2
    total = cost_eur + worst.cost_eur + usual.cost_eur[day:].sum() if proven else np.inf
    plan = Checked(
        replace(schedule, curtailed_kwh=roofs[homes.curtailable, None]),
        generated,
        shifted,
        excess[:, :day],
        float(first.peak_excess_kwh.value),
        float(total),
        float(first.penalty_eur.value),
    )
    return plan, worst.cuts


def _idle_eur(problem: HullProblem) -> float:
    """The cost of no control on the pair whose energy is dearest, had it been foreseen: the yardstick of the gap."""
    market, load, pv = problem.forecast.market, problem.load_kwh.sum(1), problem.pv_kwh.sum(1)
    price = (market.short[0] + market.long[0]) / 2
    net = load[(load @ price).argmax()] - pv[(pv @ price).argmin()]
    if problem.network:
        net[: problem.day] += problem.network.shiftable.even_kwh.sum(0)
    return idle_cost(replace(problem.forecast, market=replace(market, net_load_kwh=net[None])))
