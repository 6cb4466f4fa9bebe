"""Which method takes a robust problem, and the check that every answer passes."""

import time
from dataclasses import dataclass, replace

from optimization.errors import OutOfTimeError
from optimization.problem import Stop
from optimization.replay import idle_schedule
from optimization.solvers import choice
from optimization.solvers.choice import SolverName
from optimization.strategies.studies.robust import counterpart
from optimization.strategies.studies.robust.incumbent import Incumbent, seconds_left
from optimization.strategies.studies.robust.patterns import by_patterns
from optimization.strategies.studies.robust.problem import RobustProblem, RobustSchedule
from optimization.strategies.studies.robust.search import search, throughout
from optimization.strategies.studies.robust.worst_case import WorstCase, worst_case

LARGEST_PROGRAM = 6000
"""Devices times steps. Beyond this the program takes minutes, so the search stands in for it."""
SEARCH_ROUNDS = 15
STANDBY_ROUNDS = 4
"""Rounds of the search that come before the program in a live run, so that a plan is in hand."""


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


def solve(problem: RobustProblem, solver: SolverName, stop: Stop) -> RobustSolution:
    """With nothing uncertain it is the ordinary problem, and the ordinary solvers take it."""
    started = time.monotonic()
    if problem.is_certain and problem.aging == "rainflow":
        point = problem.at(0, 0)
        plain = choice.solve(point, solver, stop)
        schedule = throughout(problem, point, plain.schedule)
        worst = worst_case(problem, schedule)
        return RobustSolution(schedule, worst, plain.lower_bound_eur, plain.gap, plain.solver, plain.rounds, plain.note)

    idle_eur = worst_case(problem, counterpart.with_best_bid(problem, _idle(problem))).cost_eur
    large = solver == "fast" and is_large(problem) and problem.aging == "rainflow"
    searched, note = Incumbent(), ""
    if large or stop.seconds is not None:
        searched = search(problem, stop, SEARCH_ROUNDS if large else STANDBY_ROUNDS, idle_eur)
    best = searched
    if not large or searched.schedule is None:
        try:
            best = _by_program(problem, replace(stop, seconds=seconds_left(stop, started)), idle_eur, searched)
        except OutOfTimeError:
            note = "The robust model ran out of time, so the bid is the best checked plan of the search."
    if best.schedule is None or best.worst is None:
        raise OutOfTimeError("the robust model found no plan that keeps every limit throughout the set")
    name = "fast" if best.schedule is searched.schedule else "general"
    gap = best.gap(idle_eur)
    return RobustSolution(best.schedule, best.worst, best.lower_bound_eur, gap, name, best.rounds, note)


def is_large(problem: RobustProblem) -> bool:
    central = problem.central
    devices = sum(map(len, central.stores))
    return devices * central.shape[1] > LARGEST_PROGRAM


def _by_program(problem: RobustProblem, stop: Stop, idle_eur: float, best: Incumbent) -> Incumbent:
    if stop.seconds == 0:
        raise OutOfTimeError
    if problem.aging == "charge-start" and len(problem.central.stores.cycling):
        return by_patterns(problem, stop, idle_eur, best)
    solved = counterpart.solve(problem, stop.seconds)
    return best.after(problem, solved.schedule, worst_case(problem, solved.schedule), solved.bound_eur)


def _idle(problem: RobustProblem) -> RobustSchedule:
    central = problem.central
    idle = idle_schedule(central.with_stores(thermal=replace(central.stores.thermal, draw_kwh=problem.draw_kwh)))
    return RobustSchedule(idle.bid_kwh[0], idle.energy_kwh, idle.curtailed_kwh)
