"""Solves a day shard by shard, and proves the gap of the whole.

A shard keeps its own expected net load, and takes its share of the portfolio's errors and of any position. Then all
find about the same shadow prices. Those of the first are the multiplier at which every shard is priced for the bound.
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
from optimization.solvers.parts import Part, Total, solve_part, total_of
from optimization.strategies.formulation import formulate, mean_plan
from optimization.strategies.interface import Plan, Situation
from optimization.strategies.shards.crew import Crew, crew, side_by_side
from optimization.strategies.shards.dealing import Deal
from optimization.strategies.shards.joining import Joining

Kept = TypeVar("Kept")
GAP_SHARES = (0.99, 0.5)
"""Of the gap, what a shard's own solve may use up: at first, and in a second pass if the whole has missed it."""
AHEAD_SHARE = 0.94
"""Of that, what the shard may use up that goes ahead. The others take as many rounds, and are checked at its prices."""


@dataclass(frozen=True)
class Shard:
    situation: Situation
    share: float = 1.0
    offset_kwh: Floats | float = 0.0
    """[step of the day]: by how much its expected net load exceeds its share of the portfolio's."""

    def position_kwh(self, whole_kwh: Floats) -> Floats:
        return self.share * whole_kwh + self.offset_kwh


@dataclass(frozen=True)
class Work(Generic[Kept]):
    """What a strategy does with each shard. The functions may be sent to another process."""

    draw: Callable[[Situation], Scenarios]
    keep: Callable[[Situation, Problem, Solution], Kept] | None = None
    """What outlives a shard's problem beside its plan, so it must have no scenarios by home."""
    pose: Callable[[Shard, Scenarios], Problem] = lambda shard, scenarios: formulate(shard.situation, scenarios)
    plan: Callable[[Situation, Problem, Solution], Plan] = lambda at, problem, found: mean_plan(
        at, problem, found.schedule
    )

    def results(self, situation: Situation, problem: Problem, solution: Solution) -> tuple[Plan, list[Kept]]:
        kept = [self.keep(situation, problem, solution)] if self.keep else []
        return self.plan(situation, problem, solution), kept


@dataclass(frozen=True)
class Solved(Generic[Kept]):
    """The whole portfolio's market and answer, and what was kept of each shard."""

    market: MarketScenarios
    bid_kwh: Floats
    plan: Plan
    kept: Sequence[Kept]
    figures: dict[str, float | str]
    value_eur: float
    """Of flexibility."""
    notes: tuple[str, ...]


def scenarios_for_bid(situation: Situation) -> Scenarios:
    options = situation.options
    return situation.outlook.scenarios(options.scenarios, options.scenario_count, options.models)


def solved(dealt: Deal, work: Work[Kept], stop: Stop) -> Solved[Kept]:
    if len(dealt) > 1:
        return _in_shards(dealt, work, stop)
    whole = dealt.whole
    problem = work.pose(Shard(whole), work.draw(whole))
    found = solve(problem, whole.options.solver, stop)
    results, value = work.results(whole, problem, found), abs(found.idle_eur - found.lower_bound_eur)
    notes = (*dealt.notes, *filter(None, [found.note]))
    return Solved(problem.market, found.schedule.bid_kwh, *results, found.figures, value, notes)


def _in_shards(dealt: Deal, work: Work[Kept], stop: Stop) -> Solved[Kept]:
    began = time.monotonic()
    deadline, price = began + (np.inf if stop.seconds is None else stop.seconds), None
    sums = (partial(_net_load_kwh, work, situation) for situation in dealt.situations())
    net_kwh = np.array(list(side_by_side(sums, Crew().slots())))
    best: Total | None = None
    for share in GAP_SHARES:
        parts, found = _one_pass(dealt, work, net_kwh, replace(stop, gap=share * stop.gap), price, deadline)
        total = total_of(parts)
        bound = max(total.lower_bound_eur, (best or total).lower_bound_eur)
        if best is None or total.cost_eur < best.cost_eur:
            best, kept = total, found
        best = replace(best, lower_bound_eur=bound)
        gap, now = relative_gap(best.cost_eur, bound, best.idle_eur), time.monotonic()
        notes = list(dict.fromkeys(part.note for part in parts if part.note))
        if gap <= stop.gap or notes or 2 * (now - began) > deadline - now:
            break
        price = np.average([part.shadow_price for part in parts], axis=0, weights=dealt.split.shares)
    assert best is not None
    if gap > stop.gap and not notes:
        notes.append(f"In {len(dealt)} shards the proven gap is {gap:.1%}. A higher shard_gb would narrow it.")
    figures: dict[str, float | str] = {
        "solver": parts[0].solver,
        "rounds": max(part.rounds for part in parts),
        "expected_cost_eur": best.cost_eur,
        "lower_bound_eur": bound,
        "gap": gap,
        "shards": len(dealt),
    }
    return Solved(best.market, best.bid_kwh, *kept, figures, abs(best.idle_eur - bound), tuple(notes))


def _net_load_kwh(work: Work[Kept], situation: Situation) -> Floats:
    """[scenario, step], and in a last row their expected value."""
    scenarios = work.draw(situation)
    net = build_sites(situation.fleet, situation.terms, scenarios).net_kwh.sum(0, dtype=float)
    return np.vstack([net, scenarios.probability @ net])


def _one_pass(
    dealt: Deal, work: Work[Kept], net_kwh: Floats, stop: Stop, price: Floats | None, deadline: float
) -> tuple[list[Part], tuple[Plan, list[Kept]]]:
    """With no `price`, the first shard goes ahead to find one."""
    terms, count, hired = dealt.whole.terms, len(dealt), crew(len(dealt))
    joining, parts, kept = Joining(dealt.split, dealt.whole.room), list[Part](), list[Kept]()
    excess = net_kwh - dealt.split.shares[:, None, None] * net_kwh.sum(0)

    def calls() -> Iterator[Callable[[], tuple[Part, Plan, list[Kept]]]]:
        for number, (situation, share) in enumerate(zip(dealt.situations(), dealt.split.shares, strict=True)):
            errors, expected = excess[number, :-1], excess[number, -1]
            shard = Shard(situation, share, terms.by_product(expected)[: len(terms.starts)])
            turns = math.ceil((count - number) / hired.slots()) + (price is None)
            seconds = None if stop.seconds is None else max(deadline - time.monotonic(), 0) / turns
            own = replace(stop, seconds=seconds, gap=stop.gap * (AHEAD_SHARE if price is None else 1))
            yield partial(_solve_shard, work, shard, expected - errors, own, price)

    def take(result: tuple[Part, Plan, list[Kept]]) -> None:
        parts.append(result[0])
        joining.add(result[1])
        kept.extend(result[2])

    waiting = calls()
    if price is None:
        hired.work("Solve", islice(waiting, 1), range(1), take)
        price, stop = parts[0].shadow_price, replace(stop, likely_rounds=parts[0].rounds)
    hired.work("Solve", waiting, range(len(parts), count), take)
    return parts, (joining.plan(), kept)


def _solve_shard(
    work: Work[Kept], shard: Shard, swapped_kwh: Floats, stop: Stop, price: Floats | None
) -> tuple[Part, Plan, list[Kept]]:
    """`swapped_kwh` trades its own errors for its share of all. Over the shards it adds up to zero."""
    problem = work.pose(shard, work.draw(shard.situation))
    problem = replace(problem, market=replace(problem.market, net_load_kwh=problem.market.net_load_kwh + swapped_kwh))
    solution, part = solve_part(problem, shard.situation.options.solver, stop, price)
    return part, *work.results(shard.situation, problem, solution)
