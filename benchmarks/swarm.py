"""The swarm beside the exact solver, on the 25 homes of Correa-Florez et al. 2018 with their nine scenarios.

    python benchmarks/swarm.py [--seeds 10] [--day 2015-11-10]

It reads the workspace fr-2015 from the folder in FLEXBID_SHARED. Times are CPU seconds, without compiling.
"""

import argparse
import os
import shutil
import tempfile
import time
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np

from flows.day.terms import fleet_on, terms_on
from flows.inputs.forecast import forecast_day, load_outlook
from flows.runtime.context import RunContext
from optimization import aging
from optimization.arrays import take
from optimization.devices import ByRole
from optimization.fleet import State
from optimization.options import SwarmOptions
from optimization.problem import Problem, Schedule, Solution, Stop
from optimization.replay import replay
from optimization.solvers.choice import solve
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Options, Situation
from optimization.strategies.studies.swarm.fitness import Fitness
from optimization.strategies.studies.swarm.search import FINAL_ROUNDS, search
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace

STUDY_FORECASTS = """
[forecast]
load_model = "spline"
pv_model = "kernel"
price_model = "last_week"
look_ahead_hours = 0
"""
STUDY_SECONDS = {25: 6867, 226: 11523}


def study_day(day: date) -> Problem:
    shared = Path(os.environ.get("FLEXBID_SHARED", Path(__file__).resolve().parents[2] / "shared"))
    with tempfile.TemporaryDirectory() as folder:
        source, root = shared / "data/workspaces/fr-2015", Path(folder)
        (root / "flexbid.toml").write_text((source / "flexbid.toml").read_text() + STUDY_FORECASTS)
        for file in (path for path in source.glob("*/**/*") if path.is_file()):
            (root / file.parent.relative_to(source)).mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, root / file.relative_to(source))
        site, run, options = open_workspace(root), RunContext(root, "backfill", None), Options(curve_steps=0)
        ingest_inbox(site)
        forecast_day(run, day)
        fleet, terms = fleet_on(site, day, options), terms_on(site, day, options, run.cutoff(day))
        situation = Situation(fleet, terms, options, load_outlook(run, day), State.initial(fleet))
        return formulate(situation, situation.outlook.scenarios("grid"))


def enlarged(problem: Problem, homes: int) -> Problem:
    """Repeat the homes and their devices, as in the study."""
    old = problem.sites
    market = problem.market
    rows = np.arange(homes) % len(old)
    new = take(old, rows)

    def repeated(stores):
        home, device = np.nonzero(rows[:, None] == stores.devices.home)
        return take(stores, device).with_devices(home=home)

    limits = {name: getattr(market, name) * homes / len(old) for name in ("least_kwh", "most_kwh")}
    market = replace(market, net_load_kwh=new.net_kwh.sum(0, dtype=float), **limits)
    return replace(problem, market=market, stores=ByRole(*map(repeated, problem.stores)), sites=new)


def all_different(problem: Problem) -> Problem:
    """Give every battery its own price, aging exponent and power."""
    batteries = problem.stores.cycling.devices
    random = np.random.default_rng(0)
    price, power = random.uniform(0.5, 1.2, (2, len(batteries)))
    batteries = replace(
        batteries,
        full_cycle_eur=batteries.full_cycle_eur * price,
        charge_kw=batteries.charge_kw * power,
        discharge_kw=batteries.discharge_kw * power,
        aging_exponent=random.uniform(1.4, 2.1, len(batteries)),
    )
    return problem.with_stores(cycling=replace(problem.stores.cycling, devices=batteries))


def gap(problem: Problem, schedule: Schedule, exact: Solution) -> float:
    """Return the gap to the exact solver's bound, in per cent of the value of flexibility."""
    result = replay(problem, schedule)
    if result.breach_kwh > 1e-5:
        raise SystemExit(f"The plan is infeasible: {result.breaches_kwh}")
    return 100 * replace(exact, cost_eur=result.cost_eur).gap


def run_search(problem: Problem, exact: Solution, method: SwarmOptions) -> tuple[float, float]:
    began = time.process_time()
    schedule = search(problem, method, "fast", Stop()).schedule
    seconds = time.process_time() - began
    return gap(problem, schedule, exact), seconds


def speed(cases: dict[str, Problem]) -> None:
    print("| Case | Swarm, s | Its gap, % | Exact solver, s | Its gap, % | The study, s |\n|:--|--:|--:|--:|--:|--:|")
    for name, problem in cases.items():
        began = time.process_time()
        exact = solve(problem, "fast", Stop())
        took = time.process_time() - began
        found, seconds = run_search(problem, exact, SwarmOptions())
        study = STUDY_SECONDS[len(problem.sites)]
        print(f"| {name} | {seconds:.1f} | {found:.1f} | {took:.2f} | {100 * exact.gap:.1f} | {study:,} |", flush=True)


def swarms(problem: Problem, seeds: int) -> None:
    exact = solve(problem, "fast", Stop(0.002))
    at_rest, _ = run_search(problem, exact, SwarmOptions(evaluations=0, stages=1))
    print(f"\nWith the batteries at rest the gap is {at_rest:.1f} %.\n")
    print("| `search` | `optimizer` | Mean gap, % | Deviation | Best | Worst | Mean, s |\n|:--|:--|" + "--:|" * 5)
    for kind in ("guided", "study"):
        for optimizer in ("competitive", "particle"):
            gaps, seconds = np.array(
                [run_search(problem, exact, SwarmOptions(optimizer, kind, seed=n)) for n in range(seeds)]
            ).T
            figures = gaps.mean(), gaps.std(ddof=seeds > 1), gaps.min(), gaps.max(), seconds.mean()
            print(f"| {kind} | {optimizer} | " + " | ".join(f"{each:.1f}" for each in figures) + " |", flush=True)


def disaggregation(cases: dict[str, Problem]) -> None:
    """The exact plan's aggregated level is split anew, and the other devices keep their exact plan."""
    print("\n| Case | Plan | Wear, EUR | Gap, % |\n|:--|:--|--:|--:|")
    for name, problem in cases.items():
        exact = solve(problem, "fast", Stop(0.002))
        stores = problem.stores.cycling

        def levels(schedule: Schedule, stores=stores) -> np.ndarray:
            return stores.follow(schedule.energy_kwh.cycling)[1]

        fitness = Fitness(problem, exact.schedule)
        total = levels(exact.schedule).sum(0)
        plans = {"Exact": exact.schedule} | {
            f"Split, {n} rounds": fitness.schedule(total, n) for n in (0, FINAL_ROUNDS)
        }
        for label, schedule in plans.items():
            wear = aging.added_wear_eur(stores.devices, stores.past_kwh, levels(schedule)).sum(0)
            print(
                f"| {name} | {label} | {problem.market.probability @ wear:.3f} | {gap(problem, schedule, exact):.2f} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--day", type=date.fromisoformat, default=date(2015, 11, 10))
    arguments = parser.parse_args()
    small = study_day(arguments.day)
    large = enlarged(small, 226)
    run_search(small, solve(small, "fast", Stop()), SwarmOptions(evaluations=500))
    speed({"25 homes": small, "226 homes": large, "226 homes, no two batteries alike": all_different(large)})
    swarms(small, arguments.seeds)
    disaggregation({"25 homes": small, "25 homes, no two batteries alike": all_different(small)})


if __name__ == "__main__":
    main()
