"""The bid, the plan after the auction, and the delivery policy of `robust`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats
from optimization.delivery.step import Commitment, Policy
from optimization.fleet import Fleet
from optimization.market.orders import quantity_bid
from optimization.market.terms import Terms
from optimization.options import Options, RobustOptions
from optimization.strategies import after_auction
from optimization.strategies.formulation import mean_plan, separable_bid_notes
from optimization.strategies.interface import Decision, Plan, ScenarioSource, Situation, Strategy
from optimization.strategies.studies.robust.problem import build_robust_problem, uncertainty_sets
from optimization.strategies.studies.robust.solving import solve

# The keys in `Plan.arrays` of the worst case less the median.
LOAD_SHIFT = "worst_load_kwh"
PV_SHIFT = "worst_pv_kwh"
HOT_WATER_SHIFT = "worst_hot_water_kwh"


def _bid(situation: Situation) -> Decision:
    """Bid the quantity with the least worst case. The plan is the schedule at that worst case."""
    sets = uncertainty_sets(situation)
    problem = build_robust_problem(situation, sets)
    solution = solve(problem, situation.options.solver, situation.stop)
    worst = solution.worst
    path = solution.schedule.path
    point = problem.at(path, worst.side, worst.prices)
    assert point.sites is not None

    median = sets.median
    # A path is one course of the day's hot water draws. The last path has the highest.
    has_highest_draws = path in (-1, problem.path_count - 1)
    hot_water_kwh = sets.hot_water.highest if has_highest_draws else sets.hot_water.lowest
    shifts = {
        LOAD_SHIFT: point.sites.load_kwh.sum(0) - median.load_kwh,
        PV_SHIFT: point.sites.pv_kwh.sum(0) - median.pv_kwh,
        HOT_WATER_SHIFT: hot_water_kwh[:, None] - median.draws["hot_water_kwh"].kwh,
    }
    plan = mean_plan(situation, point, solution.schedule.at(point, path))

    day_steps = len(situation.terms.starts)
    figures: dict[str, float | str] = {
        "solver": solution.solver,
        "rounds": solution.rounds,
        "worst_case_eur": worst.cost_eur,
        "expected_cost_eur": worst.cost_eur,
        "lower_bound_eur": solution.lower_bound_eur,
        "gap": solution.gap,
        "interval_index": sets.interval_index(day_steps),
    }
    solver_notes = (solution.note,) if solution.note else ()
    return Decision(
        bid=quantity_bid(situation.terms, situation.fleet, solution.schedule.bid_kwh),
        plan=replace(plan, arrays=shifts),
        figures=figures,
        notes=solver_notes + separable_bid_notes(situation),
        tables={"uncertainty_sets": sets.table(day_steps)},
    )


@dataclass(frozen=True)
class _ShiftedOutlook:
    """A forecast whose scenarios are shifted, so that they spread around the worst case instead of the median."""

    outlook: ScenarioSource
    load_shift_kwh: Floats
    pv_shift_kwh: Floats
    hot_water_shift_kwh: Floats

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        scenarios = self.outlook.scenarios(kind, count, models)
        # A plan made during the day covers only the last steps of the bid's horizon.
        remaining = slice(-len(scenarios.starts), None)
        load = np.maximum(scenarios.load_kwh + self.load_shift_kwh[..., remaining], 0)
        pv = np.maximum(scenarios.pv_kwh + self.pv_shift_kwh[..., remaining], 0)
        hot_water = np.maximum(scenarios.draws["hot_water_kwh"].kwh + self.hot_water_shift_kwh[..., remaining], 0)
        return scenarios.with_totals(load, pv).with_draw("hot_water_kwh", hot_water)


def _replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    """Plan for the cleared position.

    At an auction, the position already holds the margin for the worst case. A tariff has no position, so there the
    plan's scenarios are shifted to the worst case.
    """
    shifts = {name: earlier.arrays[name] for name in (LOAD_SHIFT, PV_SHIFT, HOT_WATER_SHIFT)}
    if not situation.terms.trade.takes_bids:
        outlook = _ShiftedOutlook(situation.outlook, shifts[LOAD_SHIFT], shifts[PV_SHIFT], shifts[HOT_WATER_SHIFT])
        situation = replace(situation, outlook=outlook)
    plan = after_auction.replan(situation, earlier, commitment)
    followed = earlier if _keeps_schedule(situation.options) else plan
    return replace(followed, arrays={**plan.arrays, **shifts})


def _keeps_schedule(options: Options) -> bool:
    return RobustOptions(**options.method).keep_schedule


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    correction = options.correction and not _keeps_schedule(options)
    return after_auction.policy(fleet, terms, replace(options, correction=correction), plan)


def _plans_again(fleet: Fleet, options: Options) -> bool:
    return not _keeps_schedule(options)


ROBUST = Strategy(bid=_bid, policy=_policy, replan=_replan, plans_again=_plans_again)
