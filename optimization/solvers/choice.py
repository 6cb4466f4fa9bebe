"""Which solver takes a problem."""

from dataclasses import replace
from typing import Literal

from optimization.errors import NotCoveredError
from optimization.problem import Problem, Solution, Stop
from optimization.solvers.sides import ATTEMPTS, by_sides, concave_steps

SolverName = Literal["fast", "general"]


def solve(problem: Problem, solver: SolverName, stop: Stop) -> Solution:
    """The general model takes over, and says so, where the fast path does not apply. Each is slow to import."""
    if concave_steps(problem).any():
        share = replace(stop, seconds=stop.seconds and stop.seconds / (ATTEMPTS + 1))
        return by_sides(problem, lambda straight: solve(straight, solver, share))
    note = ""
    if solver == "fast":
        from optimization.solvers import fast

        try:
            return fast.solve(problem, stop)
        except NotCoveredError as reason:
            note = f"The general model took over: {reason}"
    from optimization.solvers import general

    return replace(general.solve(problem, stop), note=note)
