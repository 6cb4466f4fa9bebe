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

from flows.day.actuals import MissingInputs, perfect_forecast, read_actuals, stock_price
from flows.day.decisions import DecisionPoint, bid_placed
from flows.day.forecasts import GateForecast
from flows.day.position import clear_day_ahead
from flows.day.records import CarryOver, ExpectedState
from flows.day.settlement import SettledDay, simulate_and_settle
from flows.day.strategy import resolve_strategy
from flows.day.trading_day import ResultsKnown, TradingDay
from flows.inputs.forecast import load_outlook
from flows.report.imbalance import imbalance_by_hour
from flows.runtime.context import RunContext
from forecasting.scenarios.types import Draws, Scenarios
from optimization.strategies.interface import ScenarioSource
from storage.workspace import open_workspace

TRUTHS = ("price", "net_load", "hot_water", "sessions")
RUNS = (
    "idle",
    "hindsight",
    "stochastic",
    *(f"stochastic+{name}" for name in TRUTHS),
    "+".join(("stochastic", *TRUTHS)),
)


@cache
def stored_outlook(root: Path, day: date) -> ScenarioSource:
    return load_outlook(RunContext(root, "backfill"), day)


@dataclass(frozen=True)
class PartlyTrue:
    forecast: ScenarioSource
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
    """Replay a run such as "stochastic+price+gap=0.001", and return each day's settlement figures."""
    name, *changes = description.split("+")
    truths = tuple(change for change in changes if change in TRUTHS)
    settings = (change.split("=") for change in changes if change not in TRUTHS)
    options = {key: json.loads(value) for key, value in settings}
    workspace = open_workspace(root)
    context = RunContext(root, "backfill")
    choice = resolve_strategy(workspace, name)
    choice = replace(choice, options=replace(choice.options, **options))

    carry_over = None
    rows = []
    for day in days:
        trading_day = TradingDay.open(workspace, day, choice, context.cutoff(day))
        carry_over = carry_over or CarryOver.initial(trading_day.fleet, stock_price(workspace, trading_day.terms, None))
        settled = replay_day(context, trading_day, carry_over, truths)
        carry_over = settled.carry_over

        hours = imbalance_by_hour(settled.settlement.steps)
        imbalance = {"imbalance_kwh": hours["volume_kwh"].sum(), "imbalance_cost_eur": hours["cost_eur"].sum()}
        rows.append(settled.settlement.figures | imbalance)
    return pd.DataFrame(rows, days)


def replay_day(
    context: RunContext, trading_day: TradingDay, carry_over: CarryOver, truths: tuple[str, ...]
) -> SettledDay:
    """Bid day-ahead, plan once and settle, on a forecast in which the series in `truths` are what really happened."""
    workspace = trading_day.workspace
    fleet = trading_day.fleet
    actuals = read_actuals(workspace, fleet, trading_day.terms, None, carry_over.stock_price_eur_per_mwh)
    if isinstance(actuals, MissingInputs):
        raise SystemExit(f"{trading_day.day}: {actuals.reason}.")

    start = carry_over.end.of(fleet)
    expected = ExpectedState(carry_over.expected.of(fleet), carry_over.eve_price_eur_per_mwh)
    outlook = stored_outlook(context.root, trading_day.day)
    if trading_day.choice.strategy.sees_truth:
        outlook = perfect_forecast(workspace, fleet, trading_day.terms)
        expected = ExpectedState(start)
    elif truths:
        outlook = PartlyTrue(outlook, perfect_forecast(workspace, fleet, trading_day.terms).realized, truths)

    gate = context.cutoff(trading_day.day)
    market = trading_day.markets.main
    point = DecisionPoint(context, trading_day, GateForecast(outlook, gate), gate, expected)
    trading_day = trading_day.apply(bid_placed(market, point.bid(market), expected))
    prices = actuals.prices.day_ahead
    trading_day = trading_day.apply(ResultsKnown((clear_day_ahead(trading_day, prices),), prices))
    trading_day = trading_day.apply(replace(point, trading_day=trading_day).first_plan(trading_day.commitment))
    return simulate_and_settle(trading_day, start, actuals)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workspace", type=Path)
    parser.add_argument("first", type=date.fromisoformat)
    parser.add_argument("last", type=date.fromisoformat)
    parser.add_argument("runs", nargs="*", default=RUNS)
    args = parser.parse_args()
    days = [args.first + timedelta(n) for n in range((args.last - args.first).days + 1)]
    columns = ["total_eur", "imbalance_cost_eur", "aging_eur", "unserved_eur", "imbalance_kwh"]
    print("imbalance_cost_eur is what imbalance cost beyond the day-ahead price. It is a part of the total.\n")
    print("| Run |", " | ".join(columns), "|\n|---|" + "---:|" * len(columns))
    for description in args.runs:
        sums = replay(args.workspace.absolute(), days, description).sum()
        print(f"| `{description}` |", " | ".join(f"{sums[column]:.1f}" for column in columns), "|", flush=True)


if __name__ == "__main__":
    main()
