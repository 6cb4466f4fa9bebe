"""`flexbid solve`: solves one scheduling problem from a case file, with no workspace."""

import gc
import json
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from optimization.arrays import take
from optimization.case import read_case
from optimization.problem import Problem, Schedule, Stop
from optimization.solvers.choice import SolverName, solve
from storage.errors import InputError

DEFAULT_GAP = 0.01
SMALL_CASE_GAP = 0.003
SMALL_CASE_ROWS = 20_000
"""Devices × scenarios × steps. Up to this size the tighter gap costs only hundredths of a second."""


def solve_case(case_path: Path, out: Path, solver: SolverName = "fast", gap: float | None = None) -> str:
    """Write result.json and plan.parquet into `out`, and return a line that sums them up."""
    if gap is not None and not 0 <= gap < 1:
        raise InputError(f"--gap {gap} is out of range. Give a share of the value of flexibility, such as 0.01.")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Name a folder for the results.")
    problem = read_case(case_path)
    stop = Stop(gap=_default_gap(problem) if gap is None else gap)
    _warm_up(problem, solver, stop)
    started = time.perf_counter()
    solution = solve(problem, solver, stop)
    seconds = time.perf_counter() - started

    out.mkdir(parents=True, exist_ok=True)
    pq.write_table(_plan_table(problem, solution.schedule), out / "plan.parquet")
    result = {
        "cost_eur": solution.cost_eur,
        "lower_bound_eur": solution.lower_bound_eur,
        "idle_eur": solution.idle_eur,
        "gap": solution.gap,
        "bid_kwh": solution.schedule.bid_kwh[0].tolist(),
        "seconds": seconds,
        "solver": solution.solver,
        "rounds": solution.rounds,
        "note": solution.note,
    }
    (out / "result.json").write_text(json.dumps(result, indent=1))
    return (
        f"Cost {solution.cost_eur:.3f} EUR against {solution.idle_eur:.3f} idle, proven within {solution.gap:.2%}, "
        f"in {seconds:.3f} s by the {solution.solver} solver. Results are in {out}. {solution.note}"
    ).strip()


def _default_gap(problem: Problem) -> float:
    devices = sum(len(stores) for stores in problem.stores)
    rows = devices * problem.market.price.size
    return SMALL_CASE_GAP if rows <= SMALL_CASE_ROWS else DEFAULT_GAP


def _warm_up(problem: Problem, solver: SolverName, stop: Stop) -> None:
    """Solve one device of each role briefly, so that importing and compiling are no part of the reported time."""
    first_of_each = {role: take(stores, slice(1)) for role, stores in problem.stores._asdict().items()}
    solve(problem.with_stores(**first_of_each), solver, replace(stop, rounds=20))
    gc.collect()  # What compiling left behind would otherwise be collected during the timed solve.


def _plan_table(problem: Problem, schedule: Schedule) -> pa.Table:
    """Return the schedule with a row for each device, scenario and step."""
    ids = np.concatenate([stores.keys for stores in problem.stores])
    device, scenario, step = np.indices((len(ids), *problem.shape), np.int32).reshape(3, -1)
    return pa.table(
        {
            "device_id": pa.array(ids, pa.string()).take(device),
            "scenario": scenario,
            "step": step,
            "energy_kwh": np.concatenate(schedule.energy_kwh, dtype=float).ravel(),
        }
    )
