"""The fast path beside the general model, on the day-ahead problem of synthetic homes with all kinds of device.

    python benchmarks/speed.py [--homes 5 1000]

Times are CPU seconds of one solve, without compiling. The general model takes only the first size. It fails unless the
fast path proves its gap of 1 %, and neither solver's cost lies below the other's bound.
"""

import argparse
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import flexbid
from flows.day.terms import fleet_on, terms_on
from flows.inputs.forecast import forecast_day, load_outlook
from flows.runtime.context import RunContext
from flows.synthetic import write_workspace
from optimization.fleet import State
from optimization.problem import Problem, Solution, Stop
from optimization.solvers.choice import SolverName, solve
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Options, Situation
from storage.workspace import open_workspace

DAY, HISTORY_DAYS, TOLERANCE_EUR = date(2025, 5, 14), 9, 1e-4


def problem_of(homes: int) -> Problem:
    with tempfile.TemporaryDirectory() as folder:
        days = {"first_day": DAY - timedelta(HISTORY_DAYS), "days": HISTORY_DAYS + 2}
        root = write_workspace(Path(folder), homes=homes, heat_pump_share=1 / 3, **days)
        flexbid.Workspace(root).ingest()
        run, site, options = RunContext(root, "backfill"), open_workspace(root), Options()
        forecast_day(run, DAY)
        fleet, terms = fleet_on(site, DAY, options), terms_on(site, DAY, options, run.cutoff(DAY))
        situation = Situation(fleet, terms, options, load_outlook(run, DAY), State.initial(fleet))
        return formulate(situation, situation.outlook.scenarios("joint"))


def timed(problem: Problem, solver: SolverName) -> tuple[Solution, float]:
    started = time.process_time()
    solution = solve(problem, solver, Stop(gap=0.01))
    return solution, time.process_time() - started


def main() -> None:
    import optimization.solvers.general  # noqa: F401  Importing is no part of its time.

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--homes", type=int, nargs="+", default=[5, 1000])
    sizes = parser.parse_args().homes
    print("| Homes | Fast path, s | Its proven gap | General model, s | Ratio |\n|--:|--:|--:|--:|--:|")
    for homes in sizes:
        problem, rival = problem_of(homes), " |"
        solve(problem, "fast", Stop(rounds=20))
        fast, seconds = timed(problem, "fast")
        if homes == sizes[0]:
            general, slower = timed(problem, "general")
            rival = f"{slower:.1f} | {slower / seconds:.0f}"
            bound = max(fast.lower_bound_eur, general.lower_bound_eur)
            if min(fast.cost_eur, general.cost_eur) < bound - TOLERANCE_EUR:
                sys.exit("One solver's cost lies below the other's bound.")
        print(f"| {homes:,} | {seconds:.2f} | {100 * fast.gap:.2f} % | {rival} |", flush=True)
        if fast.solver != "fast" or fast.gap > 0.01:
            sys.exit("The fast path did not prove its gap.")


if __name__ == "__main__":
    main()
