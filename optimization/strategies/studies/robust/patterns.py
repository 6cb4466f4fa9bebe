"""The robust model with the study's aging, whose binaries say when a battery is in a charge.

With those fixed the program is linear, and its multipliers price each battery's energy. The best answer to the mean
of these prices gives the next binaries and a Lagrangian bound, in which all that is not a battery has its mean value.
"""

import time

import numpy as np

from optimization.errors import OutOfTimeError
from optimization.problem import Stop
from optimization.solvers.tight import tight_homes
from optimization.strategies.studies.robust import charge_start, counterpart
from optimization.strategies.studies.robust.incumbent import Incumbent, seconds_left
from optimization.strategies.studies.robust.problem import RobustProblem
from optimization.strategies.studies.robust.worst_case import worst_case

ROUNDS = 6


def by_patterns(problem: RobustProblem, stop: Stop, idle_eur: float, best: Incumbent) -> Incumbent:
    started, central, market = time.monotonic(), problem.central, problem.central.market
    pool = charge_start.Pool.of(central.stores.cycling, tight_homes(problem.sides, central.stores))
    price = np.tile(np.where(market.most_kwh > market.least_kwh, market.price, market.short), (len(pool.count), 1))
    charging, rest_eur = charge_start.best_answer(pool.task, price)[0], 0.0
    for done in range(1, ROUNDS + 1):
        batteries, link = charge_start.lanes(pool, charging)
        try:
            solved = counterpart.solve(problem, seconds_left(stop, started), batteries, relaxed=True)
            own_eur = batteries.cost_eur.value.sum() + (link.dual_value * batteries.energy_kwh.value).sum()
            price += (link.dual_value - price) / done
            rest_eur += (solved.bound_eur - own_eur - rest_eur) / done
            if solved.wastes:
                solved = counterpart.solve(problem, seconds_left(stop, started), batteries)
        except OutOfTimeError:
            if done == 1:
                raise
            break
        charging, least_eur = charge_start.best_answer(pool.task, price)
        bound_eur = float(rest_eur + pool.count @ least_eur)
        best = best.after(problem, solved.schedule, worst_case(problem, solved.schedule), bound_eur)
        if best.gap(idle_eur) <= stop.gap or seconds_left(stop, started) == 0:
            break
    return best
