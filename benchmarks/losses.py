"""Where a strategy loses against `hindsight`: it is replayed with one truth after another in place of its forecast.

    python benchmarks/losses.py WORKSPACE FIRST LAST [RUN ...]

The forecasts must be in the workspace already (`flexbid forecast FIRST LAST`). Nothing is written. A run is a
strategy, then any of `+price`, `+net_load`, `+hot_water`, `+sessions` and `+option=value`.
"""

import argparse
import json
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flows.books.actuals import actuals, stock_price, truth
from flows.books.ledger import Handover
from flows.books.settlement import Cleared, live_through
from flows.books.terms import fleet_on, terms_on
from flows.day.strategy import resolve
from flows.inputs.forecast import load_outlook
from flows.runtime.context import RunContext
from forecasting.scenarios.types import Draws, Scenarios
from optimization.delivery.step import Commitment
from optimization.fleet import State
from optimization.market.orders import cleared_kwh
from optimization.strategies.interface import Outlook, Situation
from storage.workspace import open_workspace

TRUTHS = ("price", "net_load", "hot_water", "sessions")
RUNS = (
    "idle",
    "hindsight",
    "stochastic",
    *(f"stochastic+{name}" for name in TRUTHS),
    "+".join(("stochastic", *TRUTHS)),
)
stored_outlook = cache(load_outlook)


@dataclass(frozen=True)
class PartlyTrue:
    forecast: Outlook
    happened: Scenarios
    truths: tuple[str, ...]

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        made, true = self.forecast.scenarios(kind, count, models), self.happened
        count, steps = made.load_kwh.shape

        def cut(values: np.ndarray) -> np.ndarray:
            return values[..., np.arange(steps) % values.shape[-1]]

        def true_draws(name: str) -> Draws:
            ours, theirs = made.draws[name], true.draws[name]
            rows = pd.Index(theirs.home_ids).get_indexer(pd.Index(ours.home_ids))
            return Draws(ours.home_ids, cut(theirs.kwh)[rows], 0 * ours.past_kwh)

        swaps: dict[str, dict[str, Any]] = {
            "price": {"price_eur_per_mwh": cut(true.price_eur_per_mwh).repeat(count, 0)},
            "net_load": {name: cut(getattr(true, name)).repeat(count, 1) for name in ("home_load_kwh", "home_pv_kwh")},
            "hot_water": {"draws": {name: true_draws(name) for name in made.draws if name in true.draws}},
            "sessions": {"sessions": pd.concat(true.sessions.assign(scenario=number) for number in range(count))},
        }
        return replace(made, **{field: value for name in self.truths for field, value in swaps[name].items()})


def replay(root: Path, days: list[date], description: str) -> pd.DataFrame:
    """A row for each day, with the figures of its settlement."""
    name, *changes = description.split("+")
    workspace, run, truths = (
        open_workspace(root),
        RunContext(root, "backfill"),
        tuple(c for c in changes if c in TRUTHS),
    )
    choice = resolve(workspace.settings, name)
    options = {key: json.loads(value) for key, value in (c.split("=") for c in changes if c not in TRUTHS)}
    choice, handover, rows = replace(choice, options=replace(choice.options, **options)), None, []
    for day in days:
        fleet, terms = (
            fleet_on(workspace, day, choice.options),
            terms_on(workspace, day, choice.options, run.cutoff(day)),
        )
        initial = State.initial(fleet)
        handover = handover or Handover(initial, initial, np.zeros(0), stock_price(workspace, terms, None))
        actual = actuals(workspace, fleet, terms, None, handover.stock_price_eur_per_mwh)
        if isinstance(actual, str):
            raise SystemExit(f"{day}: {actual}.")
        start, outlook = handover.end.of(fleet), stored_outlook(run, day)
        situation = Situation(
            fleet, terms, choice.options, outlook, handover.expected.of(fleet), handover.eve_price_eur_per_mwh
        )
        if choice.strategy.sees_truth:
            situation = Situation(fleet, terms, choice.options, truth(workspace, fleet, terms), start)
        elif truths:
            situation = replace(situation, outlook=PartlyTrue(outlook, truth(workspace, fleet, terms).happened, truths))
        decision, price = choice.strategy.bid(situation), actual.prices.day_ahead
        commitment = Commitment(cleared_kwh(terms, decision.bid, price), price)
        plan = choice.strategy.replan(situation, decision.plan, commitment)
        _, settled, handover = live_through(
            Cleared(day, choice, fleet, terms, commitment, plan, situation.start, workspace), start, actual
        )
        steps = settled.steps
        missing = (steps.metered_kwh - steps.position_kwh - steps.intraday_kwh.fillna(0)).to_numpy()
        swing = ((steps.short_price_eur_per_mwh + steps.long_price_eur_per_mwh) / 2 - price).to_numpy()
        rows.append(settled.figures | {"imbalance_kwh": np.abs(missing).sum(), "luck_eur": missing @ swing / 1000})
    return pd.DataFrame(rows, days)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workspace", type=Path)
    parser.add_argument("first", type=date.fromisoformat)
    parser.add_argument("last", type=date.fromisoformat)
    parser.add_argument("runs", nargs="*", default=RUNS)
    args = parser.parse_args()
    days = [args.first + timedelta(n) for n in range((args.last - args.first).days + 1)]
    columns = ["total_eur", "luck_eur", "aging_eur", "unserved_eur", "imbalance_kwh"]
    print("luck_eur is the part of the total that comes from the imbalance prices' middle leaving the auction's.\n")
    print("| Run |", " | ".join(columns), "|\n|---|" + "---:|" * len(columns))
    for description in args.runs:
        sums = replay(args.workspace.absolute(), days, description).sum()
        print(f"| `{description}` |", " | ".join(f"{sums[column]:.1f}" for column in columns), "|", flush=True)


if __name__ == "__main__":
    main()
