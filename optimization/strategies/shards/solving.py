"""Solves a day shard by shard, and proves the gap of the whole.

The homes are coupled only through the portfolio's imbalance. So each shard is posed as a small copy of the portfolio:
it keeps its own expected net load, and takes its share of the portfolio's forecast errors and of any position. All
shards then find about the same shadow prices of the balance.

The first shard is solved alone. Its shadow prices are the Lagrange multipliers at which every shard is priced, so the
shards' bounds add up to a lower bound of the whole problem. If the proven gap is too wide, a second pass solves more
tightly, at the mean of the shards' prices.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Generic, TypeVar

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats
from optimization.conditions import build_sites
from optimization.problem import MarketScenarios, Problem, Solution, Stop, relative_gap
from optimization.solvers.choice import solve
from optimization.solvers.parts import CombinedResult, PartResult, combine_parts, solve_part
from optimization.strategies.formulation import formulate, mean_plan
from optimization.strategies.interface import Plan, Situation
from optimization.strategies.shards.partition import ShardedDay
from optimization.strategies.shards.plans import PlanMerger

Kept = TypeVar("Kept")

GAP_SHARES = (0.99, 0.5)
"""The share of the allowed gap that a shard's own solve may use: in the first pass, and in the second."""
FIRST_SHARD_GAP_SHARE = 0.94
"""The first shard stops a little tighter, since the others take as many rounds as it and are checked at its prices."""


@dataclass(frozen=True)
class Shard:
    """One shard's situation, and its part of the portfolio. The defaults are those of a day in one piece."""

    situation: Situation
    share: float = 1.0
    """Its share of the power that can meet a forecast error."""
    offset_kwh: Floats | float = 0.0
    """[step of the day]: by how much its expected net load exceeds its share of the portfolio's."""

    def position_kwh(self, whole_kwh: Floats) -> Floats:
        """Return this shard's part of a position of the portfolio. The parts add up to the whole."""
        return self.share * whole_kwh + self.offset_kwh


def _formulate_shard(shard: Shard, scenarios: Scenarios) -> Problem:
    return formulate(shard.situation, scenarios)


def _mean_plan(situation: Situation, problem: Problem, solution: Solution) -> Plan:
    return mean_plan(situation, problem, solution.schedule)


@dataclass(frozen=True)
class ShardSteps(Generic[Kept]):
    """What a strategy does with each shard: draw scenarios, pose a problem, and turn its solution into a plan.

    The functions may be sent to another process.
    """

    draw: Callable[[Situation], Scenarios]
    keep: Callable[[Situation, Problem, Solution], Kept] | None = None
    """Extracts what the strategy needs besides the plan. That is held for all shards, so it must be small: it may not
    have scenarios by home."""
    pose: Callable[[Shard, Scenarios], Problem] = _formulate_shard
    plan: Callable[[Situation, Problem, Solution], Plan] = _mean_plan

    def results(self, situation: Situation, problem: Problem, solution: Solution) -> tuple[Plan, list[Kept]]:
        """Return a solved shard's plan, and a list of what `keep` extracts, which is empty without a `keep`."""
        kept = [self.keep(situation, problem, solution)] if self.keep else []
        return self.plan(situation, problem, solution), kept


@dataclass(frozen=True)
class SolvedDay(Generic[Kept]):
    """The solution for the whole portfolio, whether it was found in one piece or in shards."""

    market: MarketScenarios
    bid_kwh: Floats
    plan: Plan
    kept: Sequence[Kept]
    """What `ShardSteps.keep` extracted from each shard."""
    figures: dict[str, float | str]
    value_eur: float
    """The value of flexibility: the cost with idle devices less the lower bound."""
    notes: tuple[str, ...]
    reserve_bid_kw: Floats | None = None
    """[scenario, column of the reserves' market]"""


@dataclass(frozen=True)
class _Pass(Generic[Kept]):
    """The results of solving every shard once."""

    parts: list[PartResult]
    plan: Plan
    kept: list[Kept]


def scenarios_for_bid(situation: Situation) -> Scenarios:
    """Return the scenarios that the strategy's options ask for."""
    options = situation.options
    return situation.outlook.scenarios(options.scenarios, options.scenario_count, options.models)


def solve_day(day: ShardedDay, steps: ShardSteps[Kept], stop: Stop) -> SolvedDay[Kept]:
    """Solve a day in the shards that it was cut into. `stop` applies to the whole, in its gap and its time."""
    if len(day) > 1:
        return _solve_in_shards(day, steps, stop)
    situation = day.whole
    problem = steps.pose(Shard(situation), steps.draw(situation))
    solution = solve(problem, situation.options.solver, stop)
    plan, kept = steps.results(situation, problem, solution)
    return SolvedDay(
        market=problem.market,
        bid_kwh=solution.schedule.bid_kwh,
        plan=plan,
        kept=kept,
        figures=solution.figures,
        value_eur=abs(solution.idle_eur - solution.lower_bound_eur),
        notes=(*day.notes, solution.note) if solution.note else day.notes,
        reserve_bid_kw=solution.schedule.reserves.bid_kw if solution.schedule.reserves else None,
    )


def _solve_in_shards(day: ShardedDay, steps: ShardSteps[Kept], stop: Stop) -> SolvedDay[Kept]:
    """Make one pass over the shards or two, and return the cheaper schedule with the higher bound."""
    began = time.monotonic()
    deadline = began + (np.inf if stop.seconds is None else stop.seconds)
    net_load_kwh = np.array(list(day.whole.executor.distribute(partial(_net_load_kwh, steps), day.situations())))

    shadow_price = None
    lower_bound_eur = -math.inf
    best: CombinedResult | None = None
    for gap_share in GAP_SHARES:
        shard_stop = replace(stop, gap=gap_share * stop.gap)
        latest = _solve_each_shard(day, steps, net_load_kwh, shard_stop, shadow_price, deadline)
        total = combine_parts(latest.parts)
        lower_bound_eur = max(total.lower_bound_eur, lower_bound_eur)
        if best is None or total.cost_eur < best.cost_eur:
            best = total
            best_pass = latest
        gap = relative_gap(best.cost_eur, lower_bound_eur, best.idle_eur)

        # A note means that some shard stopped short or changed its solver, which a second pass would not mend.
        notes = list(dict.fromkeys(part.note for part in latest.parts if part.note))
        now = time.monotonic()
        has_time_for_more = 2 * (now - began) <= deadline - now  # Allow a tighter pass twice the time of the first.
        if gap <= stop.gap or notes or not has_time_for_more:
            break
        shadow_price = np.average([part.shadow_price for part in latest.parts], axis=0, weights=day.split.shares)

    assert best is not None
    if gap > stop.gap and not notes:
        notes.append(f"In {len(day)} shards the proven gap is {gap:.1%}. A higher shard_gb would narrow it.")
    figures: dict[str, float | str] = {
        "solver": latest.parts[0].solver,
        "rounds": max(part.rounds for part in latest.parts),
        "expected_cost_eur": best.cost_eur,
        "lower_bound_eur": lower_bound_eur,
        "gap": gap,
        "shards": len(day),
    }
    return SolvedDay(
        market=best.market,
        bid_kwh=best.bid_kwh,
        plan=best_pass.plan,
        kept=best_pass.kept,
        figures=figures,
        value_eur=abs(best.idle_eur - lower_bound_eur),
        notes=tuple(notes),
        reserve_bid_kw=best.reserve_bid_kw if best.reserve_bid_kw.size else None,
    )


def _net_load_kwh(steps: ShardSteps[Kept], situation: Situation) -> Floats:
    """Return a shard's total net load, [scenario, step], with its expected value as a further row."""
    scenarios = steps.draw(situation)
    net_kwh = build_sites(situation.fleet, situation.terms, scenarios).net_kwh.sum(0, dtype=float)
    return np.vstack([net_kwh, scenarios.probability @ net_kwh])


def _solve_each_shard(
    day: ShardedDay,
    steps: ShardSteps[Kept],
    net_load_kwh: Floats,
    stop: Stop,
    shadow_price: Floats | None,
    deadline: float,
) -> _Pass[Kept]:
    """Solve every shard once. With no `shadow_price`, the first shard is solved alone to find one.

    `net_load_kwh` is [shard, scenario, step], with the expected value as the last scenario.
    """
    terms = day.whole.terms
    executor = day.whole.executor
    shares = day.split.shares
    # By how much each shard's net load exceeds its share of the portfolio's. Over the shards this adds up to zero.
    excess_kwh = net_load_kwh - shares[:, None, None] * net_load_kwh.sum(0)

    def calls() -> Iterator[Callable[[], tuple[PartResult, Plan, list[Kept]]]]:
        # Each call is built just before it starts. So it gets the time that is left by then, and the values of
        # `shadow_price` and `stop` that are set below once the first shard is solved.
        for number, (situation, share) in enumerate(zip(day.situations(), shares, strict=True)):
            expected_excess_kwh = excess_kwh[number, -1]
            error_swap_kwh = expected_excess_kwh - excess_kwh[number, :-1]
            shard = Shard(situation, share, terms.by_product(expected_excess_kwh)[: len(terms.starts)])

            goes_first = shadow_price is None
            batches_left = math.ceil((len(day) - number) / executor.slots()) + int(goes_first)
            seconds = None if stop.seconds is None else max(deadline - time.monotonic(), 0) / batches_left
            gap = stop.gap * FIRST_SHARD_GAP_SHARE if goes_first else stop.gap
            shard_stop = replace(stop, seconds=seconds, gap=gap)
            yield partial(_solve_shard, steps, shard, error_swap_kwh, shard_stop, shadow_price)

    parts: list[PartResult] = []
    kept: list[Kept] = []
    merger = PlanMerger(day.split, day.whole.room)

    def collect(result: tuple[PartResult, Plan, list[Kept]]) -> None:
        part, plan, shard_kept = result
        parts.append(part)
        merger.add(plan)
        kept.extend(shard_kept)

    remaining = calls()
    if shadow_price is None:
        executor.run_shards("Solve", islice(remaining, 1), range(1), collect)
        shadow_price = parts[0].shadow_price
        stop = replace(stop, likely_rounds=parts[0].rounds)
    executor.run_shards("Solve", remaining, range(len(parts), len(day)), collect)
    return _Pass(parts, merger.plan(), kept)


def _solve_shard(
    steps: ShardSteps[Kept], shard: Shard, error_swap_kwh: Floats, stop: Stop, shadow_price: Floats | None
) -> tuple[PartResult, Plan, list[Kept]]:
    """Pose and solve one shard.

    `error_swap_kwh`, [scenario, step], is added to its net load. It takes the shard's own forecast errors out, and puts
    its share of the portfolio's in. Over the shards it adds up to zero.
    """
    problem = steps.pose(shard, steps.draw(shard.situation))
    market = replace(problem.market, net_load_kwh=problem.market.net_load_kwh + error_swap_kwh)
    problem = replace(problem, market=market)
    solution, part = solve_part(problem, shard.situation.options.solver, stop, shadow_price)
    plan, kept = steps.results(shard.situation, problem, solution)
    return part, plan, kept
