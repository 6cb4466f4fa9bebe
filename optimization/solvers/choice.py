"""The entry point for solving a problem: choose a solver, and reduce a concave problem to convex ones.

Both solvers need a convex cost. On a tariff whose export rate exceeds its import rate, the cost of a step is concave:
the lesser of two straight lines. Such a problem is solved as a short sequence of convex ones.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from optimization.arrays import Flags, Floats
from optimization.errors import NotCoveredError
from optimization.problem import Problem, Solution, Stop
from optimization.replay import idle_cost, replay
from optimization.solvers import hardware
from optimization.solvers.tight import home_count, home_power_kwh

SolverName = Literal["fast", "general"]
MAX_REPRICINGS = 3
"""How often a concave problem is solved again after its relaxation."""


def solve(problem: Problem, solver: SolverName, stop: Stop) -> Solution:
    """Solve a problem. Where the fast path does not apply, the general model takes over and says so in the note."""
    solves = hardware.solve_count(problem)
    if solves == 1:
        return solve_ideal(problem, solver, stop)
    each_solve = replace(stop, seconds=stop.seconds and stop.seconds / solves)
    solve_once = partial(solve_ideal, solver=solver, stop=each_solve)
    return hardware.fit_to_hardware(problem, solve_once(hardware.relaxed(problem)), solve_once, stop.gap)


def solve_ideal(problem: Problem, solver: SolverName, stop: Stop) -> Solution:
    """Solve a problem without running losses. Limits that batteries share hold only for each of them alone."""
    if concave_steps(problem).any():
        each_solve = replace(stop, seconds=stop.seconds and stop.seconds / (MAX_REPRICINGS + 1))
        return _solve_concave(problem, lambda convex: solve_ideal(convex, solver, each_solve))

    # Each solver is imported only when needed, since numba and cvxpy are slow to load.
    note = ""
    if solver == "fast":
        from optimization.solvers import fast

        try:
            return fast.solve(problem, stop)
        except NotCoveredError as reason:
            note = f"The general model took over: {reason}"
    from optimization.solvers import general

    return replace(general.solve(problem, stop), note=note)


def concave_steps(problem: Problem) -> Flags:
    """Return the [scenario, step] cells in which export earns more than import costs.

    Only a fixed position counts, since a free bid would just trade against such prices.
    """
    market = problem.market
    return (market.long > market.short + 1e-12) & (market.least_kwh == market.most_kwh)


def _solve_concave(problem: Problem, solve_convex: Callable[[Problem], Solution]) -> Solution:
    """Relax each concave step to its chord for the bound. Then price it by the direction it took, repeatedly."""
    market = problem.market
    concave = concave_steps(problem)

    def solve_at(price: Floats) -> Solution:
        linear = replace(
            market, short=np.where(concave, price, market.short), long=np.where(concave, price, market.long)
        )
        return solve_convex(replace(problem, market=linear))

    # The chord joins the costs of the lowest and of the highest imbalance, and lies below the cost in between.
    lowest, highest = _imbalance_range(problem, concave)
    slope = (market.short * highest - market.long * lowest) / (highest - lowest)
    intercept_eur = (concave * (market.short - slope) * highest).sum(1)
    solution = solve_at(slope)
    # Under CVaR the scenarios' weights are not their probabilities, so only the least intercept keeps the bound valid.
    offset_eur = intercept_eur.min() if problem.risk.weight else market.probability @ intercept_eur
    lower_bound_eur = float(solution.lower_bound_eur + offset_eur)

    candidates = []
    last_exporting = None
    for _ in range(MAX_REPRICINGS):
        metered_kwh = replay(problem, solution.schedule).metered_kwh
        exporting = concave & (metered_kwh < solution.schedule.bid_kwh - 1e-6)
        if last_exporting is not None and np.array_equal(exporting, last_exporting):
            break
        last_exporting = exporting
        solution = solve_at(np.where(exporting, market.long, market.short))
        candidates.append(replace(solution, cost_eur=replay(problem, solution.schedule).cost_eur))
    best = min(reversed(candidates), key=lambda candidate: candidate.cost_eur)  # The latest wins a tie.
    return replace(best, lower_bound_eur=lower_bound_eur, idle_eur=idle_cost(problem))


def _imbalance_range(problem: Problem, concave: Flags) -> tuple[Floats, Floats]:
    """Return [scenario, step] bounds on what can be metered beyond the position. The range always includes zero."""
    market = problem.market
    max_charge, max_discharge = home_power_kwh(problem.stores, home_count(problem.stores))
    idle_kwh = market.net_load_kwh - np.where(concave, market.least_kwh, 0)
    curtailable_kwh = problem.sites.curtailable_kwh.sum(0) if problem.sites else 0
    lowest = np.minimum(idle_kwh - max_discharge.sum(0), 0)
    highest = np.maximum(idle_kwh + max_charge.sum(0) + curtailable_kwh, 1e-9)
    return lowest, highest
