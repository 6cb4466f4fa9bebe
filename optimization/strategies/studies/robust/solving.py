"""The methods that solve a robust problem, and the choice between them.

- With nothing uncertain, it is the ordinary problem, and the ordinary solvers take it.
- Otherwise the robust counterpart is one linear program, or with the study's aging a few of them.
- Where the program is too large or may run out of time, fictitious play with the fast solver stands in for it.

Whatever the method, a schedule is accepted only once `worst_case` has checked its limits and found its true worst cost.
"""

import time
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from optimization.arrays import Floats
from optimization.costs import MarketPrices
from optimization.devices import ByRole
from optimization.errors import OutOfTimeError
from optimization.problem import Problem, Schedule, Stop, relative_gap
from optimization.replay import idle_schedule, with_forced_curtailment
from optimization.solvers import choice
from optimization.solvers.choice import SolverName
from optimization.solvers.tight import flow_bounds_kwh, home_power_kwh, tight_homes
from optimization.stores import Stores
from optimization.strategies.studies.robust import charge_start, counterpart
from optimization.strategies.studies.robust.problem import RobustProblem, RobustSchedule
from optimization.strategies.studies.robust.worst_case import WorstCase, breach_kwh, worst_case

LARGEST_PROGRAM = 6000
"""Devices times steps. Beyond this the program takes minutes, so fictitious play stands in for it."""
PLAY_ROUNDS = 15
"""The most rounds of fictitious play where it stands in for the program."""
FALLBACK_PLAY_ROUNDS = 4
"""Rounds of fictitious play that come before the program in a live run, so that there is a plan if time runs out."""
PATTERN_ROUNDS = 6
"""The most patterns that are tried under charge-start aging. A pattern says in which steps each battery charges."""
MAX_BREACH_KWH = 1e-4
"""By how much an accepted schedule may exceed a limit, to allow for the solvers' rounding."""


@dataclass(frozen=True)
class RobustSolution:
    """A schedule that keeps every limit throughout the set, its true worst case, and a proven bound on the best."""

    schedule: RobustSchedule
    worst: WorstCase
    lower_bound_eur: float
    gap: float
    """As a share of the value of flexibility: the worst case with no control, less the bound."""
    solver: str
    rounds: int = 0
    note: str = ""


@dataclass(frozen=True)
class Incumbent:
    """The best checked schedule so far, and the best bound."""

    schedule: RobustSchedule | None = None
    """None until one keeps every limit throughout the set."""
    worst: WorstCase | None = None
    lower_bound_eur: float = -np.inf
    rounds: int = 0

    def updated(self, problem: RobustProblem, schedule: RobustSchedule, worst: WorstCase, bound_eur: float) -> Self:
        """Return the incumbent after a round that offered this schedule and proved this bound."""
        incumbent = replace(self, lower_bound_eur=max(self.lower_bound_eur, bound_eur), rounds=self.rounds + 1)
        is_cheaper = self.worst is None or worst.cost_eur < self.worst.cost_eur
        if is_cheaper and breach_kwh(problem, schedule) <= MAX_BREACH_KWH:
            return replace(incumbent, schedule=schedule, worst=worst)
        return incumbent

    def gap(self, idle_eur: float) -> float:
        return relative_gap(self.worst.cost_eur, self.lower_bound_eur, idle_eur) if self.worst else np.inf


def solve(problem: RobustProblem, solver: SolverName, stop: Stop) -> RobustSolution:
    """Solve by the method that suits the problem. Raises `OutOfTimeError` if no schedule passed the check."""
    started = time.monotonic()
    if problem.is_certain and problem.aging == "rainflow":
        return _solve_certain(problem, solver, stop)

    idle_eur = _idle_worst_eur(problem)
    play_only = solver == "fast" and is_large(problem) and problem.aging == "rainflow"
    played = Incumbent()
    if play_only or stop.seconds is not None:
        played = _fictitious_play(problem, stop, PLAY_ROUNDS if play_only else FALLBACK_PLAY_ROUNDS, idle_eur)
    best = played
    note = ""
    if not play_only or played.schedule is None:
        try:
            best = _solve_program(problem, _with_time_left(stop, started), idle_eur, played)
        except OutOfTimeError:
            note = "The robust model ran out of time, so the bid is the best checked plan of the search."
    if best.schedule is None or best.worst is None:
        raise OutOfTimeError("the robust model found no plan that keeps every limit throughout the set")
    return RobustSolution(
        schedule=best.schedule,
        worst=best.worst,
        lower_bound_eur=best.lower_bound_eur,
        gap=best.gap(idle_eur),
        solver="fast" if best.schedule is played.schedule else "general",
        rounds=best.rounds,
        note=note,
    )


def is_large(problem: RobustProblem) -> bool:
    """Return whether the linear program would take too long."""
    store_count = sum(map(len, problem.central.stores))
    return store_count * problem.central.shape[1] > LARGEST_PROGRAM


def _seconds_left(stop: Stop, started: float) -> float | None:
    """Return what is left of the time limit since `started`, a time of the monotonic clock."""
    return None if stop.seconds is None else max(stop.seconds - (time.monotonic() - started), 0)


def _with_time_left(stop: Stop, started: float) -> Stop:
    return replace(stop, seconds=_seconds_left(stop, started))


def _solve_certain(problem: RobustProblem, solver: SolverName, stop: Stop) -> RobustSolution:
    point = problem.at(path=0, side=0)
    solution = choice.solve(point, solver, stop)
    schedule = _extend_to_set(problem, point, solution.schedule)
    return RobustSolution(
        schedule=schedule,
        worst=worst_case(problem, schedule),
        lower_bound_eur=solution.lower_bound_eur,
        gap=solution.gap,
        solver=solution.solver,
        rounds=solution.rounds,
        note=solution.note,
    )


def _idle_worst_eur(problem: RobustProblem) -> float:
    """Return the worst case with no control and the best bid, against which gaps are measured."""
    thermal = replace(problem.central.stores.thermal, draw_kwh=problem.draw_kwh)
    idle = idle_schedule(problem.central.with_stores(thermal=thermal))
    schedule = RobustSchedule(idle.bid_kwh[0], idle.energy_kwh, idle.curtailed_kwh)
    return worst_case(problem, counterpart.with_best_bid(problem, schedule)).cost_eur


# The linear program


def _solve_program(problem: RobustProblem, stop: Stop, idle_eur: float, best: Incumbent) -> Incumbent:
    if stop.seconds == 0:
        raise OutOfTimeError
    if problem.aging == "charge-start" and len(problem.central.stores.cycling):
        return _solve_by_patterns(problem, stop, idle_eur, best)
    solution = counterpart.solve(problem, stop.seconds)
    return best.updated(problem, solution.schedule, worst_case(problem, solution.schedule), solution.bound_eur)


def _solve_by_patterns(problem: RobustProblem, stop: Stop, idle_eur: float, best: Incumbent) -> Incumbent:
    """Solve with the study's aging, by Lagrangian relaxation of the batteries' energy.

    With the batteries' patterns fixed the program is linear, and its multipliers price each battery's energy. The best
    response to the mean of those prices gives the next patterns, and a bound:

        bound = mean cost of all that is not a battery + Σ each battery's least cost at the mean prices
    """
    started = time.monotonic()
    central = problem.central
    market = central.market
    groups = charge_start.IdenticalBatteries.of(central.stores.cycling, tight_homes(problem.sides, central.stores))
    first_price = np.where(market.most_kwh > market.least_kwh, market.price, market.short)
    mean_price = np.tile(first_price, (len(groups.count), 1))
    mean_others_eur = 0.0
    charging, _ = charge_start.best_pattern(groups.batteries, mean_price)
    for number in range(1, PATTERN_ROUNDS + 1):
        batteries, energy_balance = charge_start.fixed_pattern_model(groups, charging)
        try:
            solution = counterpart.solve(problem, _seconds_left(stop, started), batteries, relaxed=True)
            price = energy_balance.dual_value
            batteries_eur = batteries.cost_eur.value.sum() + (price * batteries.energy_kwh.value).sum()
            mean_price += (price - mean_price) / number
            mean_others_eur += (solution.bound_eur - batteries_eur - mean_others_eur) / number
            if solution.wastes_energy:
                solution = counterpart.solve(problem, _seconds_left(stop, started), batteries)
        except OutOfTimeError:
            if number == 1:
                raise
            break
        charging, least_eur = charge_start.best_pattern(groups.batteries, mean_price)
        bound_eur = float(mean_others_eur + groups.count @ least_eur)
        best = best.updated(problem, solution.schedule, worst_case(problem, solution.schedule), bound_eur)
        if best.gap(idle_eur) <= stop.gap or _seconds_left(stop, started) == 0:
            break
    return best


# Fictitious play


def _fictitious_play(problem: RobustProblem, stop: Stop, rounds: int, idle_eur: float) -> Incumbent:
    """Let the devices respond to the mean prices, and the prices to the devices' mean schedule, in turn.

    The mean prices lie in the set, so each solve also proves a bound. The devices plan on the highest net load and the
    highest draws, where import limits and stores are tightest.
    """
    started = time.monotonic()
    by_rainflow = problem.aging == "rainflow"
    best = Incumbent() if by_rainflow else Incumbent(lower_bound_eur=_bound_without_wear(problem, stop))
    mean_prices = np.array(problem.moves.prices)[:, 0]  # [day-ahead, short or long, step], at first with no move.
    mean_schedule = None
    for number in range(1, rounds + 1):
        weight = 2 / (number + 1)  # In the running means, each round counts in proportion to its number.
        point = problem.at(path=-1, side=-1, prices=MarketPrices(*mean_prices))
        solution = choice.solve(point, "fast", replace(_with_time_left(stop, started), gap=stop.gap / 2))
        response = _extend_to_set(problem, point, solution.schedule)
        blended = response if mean_schedule is None else _blend(point, mean_schedule, response, weight)
        mean_schedule = counterpart.with_best_bid(problem, blended)
        worst = worst_case(problem, mean_schedule)
        best = best.updated(problem, mean_schedule, worst, solution.lower_bound_eur if by_rainflow else -np.inf)
        if best.gap(idle_eur) <= stop.gap or _seconds_left(stop, started) == 0:
            break
        mean_prices += weight * (np.array(worst.prices) - mean_prices)
    if best.schedule is not None:
        return best

    # No schedule passed the check. One made for the highest net load can break an export limit at the lowest.
    cautious = choice.solve(_without_risky_discharge(problem, point), "fast", _with_time_left(stop, started))
    schedule = counterpart.with_best_bid(problem, _extend_to_set(problem, point, cautious.schedule))
    return best.updated(problem, schedule, worst_case(problem, schedule), -np.inf)


def _without_risky_discharge(problem: RobustProblem, point: Problem) -> Problem:
    """Forbid discharging in every home where it could break the export limit at the lowest net load."""
    _, max_export_kwh = flow_bounds_kwh(problem.sides, home_power_kwh(point.stores, len(problem.sides)))
    is_safe = np.all(max_export_kwh <= problem.sides.export_limit_kwh[:, 0], axis=1)
    restricted = [
        stores.with_devices(discharge_kw=stores.devices.discharge_kw * is_safe[stores.devices.home])
        for stores in point.stores
    ]
    return replace(point, stores=ByRole(*restricted))


def _extend_to_set(problem: RobustProblem, point: Problem, schedule: Schedule) -> RobustSchedule:
    """Extend a schedule for one point, on the path of the highest draws, to the whole set."""
    assert point.sites is not None
    # On a path with lower draws, thermal stores charge up to the same levels.
    thermal = point.stores.thermal
    wet_energy, wet_level, _ = thermal.follow(schedule.energy_kwh.thermal)
    drier = replace(thermal, draw_kwh=problem.draw_kwh[:, :-1])
    drier_energy, _, _ = drier.charge_to(wet_level[:, 0], point.shape[1])
    energy_kwh = schedule.energy_kwh._replace(thermal=np.concatenate([drier_energy, wet_energy], axis=1))

    # Curtail at least what keeps the export limits under the most PV and the lowest draws.
    pv_kwh = point.sites.curtailable_kwh[point.sites.curtailable]
    planned_share = np.clip(schedule.curtailed_kwh / np.maximum(pv_kwh, 1e-9), 0, 1)
    uncurtailed = RobustSchedule(schedule.bid_kwh[0], energy_kwh, np.zeros_like(planned_share))
    sunny = problem.at(path=0, side=0)
    forced_kwh = with_forced_curtailment(sunny, uncurtailed.at(sunny, 0)).curtailed_kwh
    sunny_pv_kwh = problem.sides.curtailable_kwh[problem.sides.curtailable, :1]
    return replace(uncurtailed, curtailed_share=np.maximum(planned_share, forced_kwh / np.maximum(sunny_pv_kwh, 1e-9)))


def _blend(point: Problem, old: RobustSchedule, new: RobustSchedule, weight: float) -> RobustSchedule:
    """Return the weighted mean of two schedules. Stores are averaged in their levels, which keeps them in limits."""

    def blend_levels(stores: Stores, old_kwh: Floats, new_kwh: Floats) -> Floats:
        return stores.energy((1 - weight) * stores.stored(old_kwh) + weight * stores.stored(new_kwh))

    energy_kwh = ByRole(*map(blend_levels, point.stores, old.energy_kwh, new.energy_kwh))
    curtailed_share = old.curtailed_share + weight * (new.curtailed_share - old.curtailed_share)
    return RobustSchedule(old.bid_kwh, energy_kwh, curtailed_share)


def _bound_without_wear(problem: RobustProblem, stop: Stop) -> float:
    """Return a bound that holds under the study's aging. The fast solver counts by rainflow, so wear is left out."""
    point = problem.at(path=-1, side=-1)
    batteries = point.stores.cycling
    wear_free = batteries.with_devices(full_cycle_eur=np.zeros(len(batteries)))
    bound_eur = choice.solve(point.with_stores(cycling=wear_free), "fast", stop).lower_bound_eur
    return bound_eur - float(charge_start.open_discharge_eur(batteries).sum())
