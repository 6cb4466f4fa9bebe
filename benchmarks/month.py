"""`hindsight`, which looks one day past midnight, against one optimization over a whole range of days.

    python benchmarks/month.py WORKSPACE FIRST LAST

Backfill `idle` and `hindsight` over exactly that range first. Nothing is written.
"""

import argparse
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np

from flows.day.actuals import perfect_forecast_of_steps, stock_price
from flows.day.strategy import resolve_strategy
from flows.day.terms import fleet_on, terms_on
from flows.runtime.context import RunContext
from optimization import aging
from optimization.devices import ByRole
from optimization.fleet import State
from optimization.problem import Stop
from optimization.solvers.choice import solve
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Situation
from storage.calendar import day_starts
from storage.workspace import open_workspace


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workspace", type=Path)
    parser.add_argument("first", type=date.fromisoformat)
    parser.add_argument("last", type=date.fromisoformat)
    args = parser.parse_args()
    workspace, days = open_workspace(args.workspace), (args.last - args.first).days + 1
    stored = workspace.lake.read("evaluations", args.first, args.last, "backfill").groupby("strategy").total_eur
    idle, rolling = stored.sum()[["idle", "hindsight"]]

    options = resolve_strategy(workspace, "hindsight").options
    fleet = fleet_on(workspace, args.first, options)
    terms = terms_on(workspace, args.first, options, RunContext(workspace.root, "backfill").cutoff(args.first))
    starts = day_starts(workspace.settings.site, args.first, days)
    short, long = terms.planning_short_eur_per_mwh[0], terms.planning_long_eur_per_mwh[0]
    terms = replace(terms, starts=starts, planning_short_eur_per_mwh=short, planning_long_eur_per_mwh=long)
    happened = perfect_forecast_of_steps(workspace, fleet, terms)
    problem = formulate(Situation(fleet, terms, options, happened, State.initial(fleet)), happened.realized)
    stock = stock_price(workspace, terms, None) / 1000
    stores = (replace(each, end_value_eur_per_kwh=stock * each.devices.stock_share) for each in problem.stores)
    problem = replace(problem, stores=ByRole(*stores))
    solution = solve(problem, "fast", Stop(gap=0.001, rounds=20_000))

    # A plan takes each battery to have a past, and a run's settlement counts its cycles afresh.
    task = problem.stores.cycling
    levels = task.follow(solution.schedule.energy_kwh.cycling)[1][:, 0]
    afresh = aging.wear_eur(task.devices, np.column_stack([task.start_kwh, levels]))
    whole = solution.cost_eur + (afresh - aging.added_wear_eur(task.devices, task.past_kwh, levels)).sum()
    bound = whole - (solution.cost_eur - solution.lower_bound_eur)
    print(f"idle {idle:.2f} EUR, hindsight {rolling:.2f}, one optimization {whole:.2f}, its bound {bound:.2f}")
    for name, cost in (("plan", whole), ("bound", bound)):
        print(f"hindsight is {(rolling - cost) / (idle - cost):.2%} of the value of flexibility above that {name}")


if __name__ == "__main__":
    main()
