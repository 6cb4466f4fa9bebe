"""The three decisions of `robust`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats
from optimization.delivery.step import Commitment, Policy
from optimization.fleet import Fleet
from optimization.market.orders import quantity_bid
from optimization.market.terms import Auction, Terms
from optimization.strategies import after_auction
from optimization.strategies.formulation import mean_plan, separable_bid_notes
from optimization.strategies.interface import Decision, Options, Plan, ScenarioSource, Situation, Strategy
from optimization.strategies.studies.robust.formulation import Method, robust_problem, sets_of
from optimization.strategies.studies.robust.solving import solve

_SHIFTS = ("worst_load_kwh", "worst_pv_kwh", "worst_hot_water_kwh")
"""The worst case less the median, as a plan keeps it."""


def _bid(situation: Situation) -> Decision:
    sets, day = sets_of(situation), len(situation.terms.starts)
    problem = robust_problem(situation, sets)
    solution = solve(problem, situation.options.solver, situation.stop)
    worst, median, path = solution.worst, sets.median, solution.schedule.path
    point = problem.at(path, worst.side, worst.prices)
    assert point.sites is not None
    wettest = path in (-1, problem.draw_kwh.shape[1] - 1)
    shifts = (
        point.sites.load_kwh.sum(0) - median.load_kwh,
        point.sites.pv_kwh.sum(0) - median.pv_kwh,
        (sets.hot_water.highest if wettest else sets.hot_water.lowest)[:, None] - median.draws["hot_water_kwh"].kwh,
    )
    plan = mean_plan(situation, point, solution.schedule.at(point, path))
    figures: dict[str, float | str] = {
        "solver": solution.solver,
        "rounds": solution.rounds,
        "worst_case_eur": worst.cost_eur,
        "expected_cost_eur": worst.cost_eur,
        "lower_bound_eur": solution.lower_bound_eur,
        "gap": solution.gap,
        "interval_index": sets.interval_index(day),
    }
    return Decision(
        quantity_bid(situation.terms, situation.fleet, solution.schedule.bid_kwh),
        replace(plan, arrays=dict(zip(_SHIFTS, shifts, strict=True))),
        figures,
        (*filter(None, [solution.note]), *separable_bid_notes(situation)),
        {"uncertainty_sets": sets.table(day)},
    )


@dataclass(frozen=True)
class _AroundWorstCase:
    """An outlook whose scenarios are spread around the worst case instead of the median."""

    outlook: ScenarioSource
    load_kwh: Floats
    pv_kwh: Floats
    hot_water_kwh: Floats

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        usual = self.outlook.scenarios(kind, count, models)
        left = slice(-len(usual.starts), None)
        load = np.maximum(usual.load_kwh + self.load_kwh[..., left], 0)
        pv = np.maximum(usual.pv_kwh + self.pv_kwh[..., left], 0)
        hot_water = np.maximum(usual.draws["hot_water_kwh"].kwh + self.hot_water_kwh[..., left], 0)
        return usual.with_totals(load, pv).with_draw("hot_water_kwh", hot_water)


def _replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    """At an auction the position carries the caution. A tariff has none, so there the plan itself must."""
    shifts = {name: earlier.arrays[name] for name in _SHIFTS}
    if not isinstance(situation.terms.trade, Auction):
        situation = replace(situation, outlook=_AroundWorstCase(situation.outlook, *shifts.values()))
    plan = after_auction.replan(situation, earlier, commitment)
    return replace(earlier if Method.of(situation.options).keep_schedule else plan, arrays={**plan.arrays, **shifts})


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    correction = options.correction and not Method.of(options).keep_schedule
    return after_auction.policy(fleet, terms, replace(options, correction=correction), plan)


ROBUST = Strategy(_bid, _policy, _replan, plans_again=lambda fleet, options: not Method.of(options).keep_schedule)
