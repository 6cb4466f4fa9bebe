"""The decisions of `hull`."""

from dataclasses import replace

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization.delivery.step import Commitment, Policy
from optimization.fleet import Fleet
from optimization.market.orders import quantity_bid
from optimization.market.terms import Auction, Terms
from optimization.network.settlement import asset_table, describe_violations
from optimization.problem import Problem, Schedule
from optimization.strategies import after_auction
from optimization.strategies.formulation import formulate, make_separable, mean_plan, separable_bid_notes
from optimization.strategies.interface import GENERATED, SHIFTED, Decision, Options, Plan, Situation, Strategy
from optimization.strategies.studies.hull.generation import Outcome, solve
from optimization.strategies.studies.hull.problem import HullProblem, forecast_by_zone
from optimization.strategies.studies.hull.sets import Method, days_of, envelope, review


def hull_problem(situation: Situation, scenarios: Scenarios, method: Method) -> HullProblem:
    """`scenarios` has one scenario, the forecast."""
    forecast, terms, network = make_separable(formulate(situation, scenarios)), situation.terms, situation.fleet.network
    assert forecast.sites is not None
    day, market = len(terms.starts), forecast.market
    days = days_of(situation, method, *(each[:, :day] for each in forecast_by_zone(forecast.sites, network)))
    if isinstance(terms.trade, Auction):
        # The bid may reach as far as the set does.
        load, pv, hours = days.load_kwh.sum(1), days.pv_kwh.sum(1), terms.step_hours
        less, more = load.min(0) - load[0] - pv.max(0) + pv[0], load.max(0) - load[0]
        if network:
            less, more = less - network.generators.max_kw.sum() * hours, more + network.shiftable.most_kwh.sum(0)
        limits_kw, least, most = situation.fleet.bid_limits_kw(hours), market.least_kwh.copy(), market.most_kwh.copy()
        least[:day] = np.maximum(least[:day] + terms.by_product(less), limits_kw[0] * hours)
        most[:day] = np.minimum(most[:day] + terms.by_product(more), limits_kw[1] * hours)
        forecast = replace(forecast, market=replace(market, least_kwh=least, most_kwh=most))
    return HullProblem(forecast, days, network, situation.start.network, method.load_factor, method.segments)


def decide(situation: Situation, scenarios: Scenarios, method: Method) -> tuple[Decision, Problem, Schedule]:
    problem, fleet, terms = hull_problem(situation, scenarios, method), situation.fleet, situation.terms
    outcome = solve(problem, replace(situation.stop, rounds=method.iterations))
    best, days = outcome.best, problem.days
    arrays = {GENERATED: best.generated_kwh, SHIFTED: best.shifted_kwh}
    tables = {}
    if fleet.network:
        tables["network_setpoints"] = asset_table(fleet.network, terms.starts, *arrays.values())
    figures: dict[str, float | str] = {
        "solver": "c&cg",
        "rounds": len(outcome.iterations),
        "lower_bound_eur": outcome.lower_bound_eur,
    }
    if np.isfinite(best.worst_eur):
        figures |= {"expected_cost_eur": best.worst_eur, "worst_case_eur": best.worst_eur, "gap": outcome.gap}
    if method.uncertainty != "none":
        figures |= {"load_days": len(days.load_kwh), "pv_days": len(days.pv_kwh)}
        tables |= {"hull_iterations": outcome.iterations, "uncertainty_sets": envelope(days, terms.starts)}
    arrays |= {"load_days_kwh": days.load_kwh, "pv_days_kwh": days.pv_kwh}
    plan = replace(mean_plan(situation, problem.forecast, best.schedule), arrays=arrays)
    bid = quantity_bid(terms, fleet, best.schedule.bid_kwh[0])
    return (
        Decision(bid, plan, figures, _notes(problem, terms, method, outcome) + separable_bid_notes(situation), tables),
        problem.forecast,
        best.schedule,
    )


def on_one_day(situation: Situation, kind: str) -> tuple[Decision, Problem, Schedule]:
    """The same model with nothing uncertain, on the one scenario of this kind."""
    return decide(situation, situation.outlook.scenarios(kind), Method(uncertainty="none"))


def _notes(problem: HullProblem, terms: Terms, method: Method, outcome: Outcome) -> tuple[str, ...]:
    best, days = outcome.best, problem.days
    passed = describe_violations(problem.limits.names, terms.starts, best.excess_kwh / terms.step_hours)
    notes = [f"No plan keeps every limit on every day of the set: the worst passes {text}." for text in passed]
    if outcome.note:
        notes.append(f"{outcome.note} The plan is the best one checked.")
    if not np.isfinite(best.worst_eur):
        notes.append("The plan is not proven to keep every limit on every day of the set. Delivery keeps them.")
    if best.peak_excess_kwh > 1e-3:
        notes.append(f"No plan keeps the load_factor of {method.load_factor:g}. This one comes closest.")
    if method.uncertainty == "hull" and min(len(days.load_kwh), len(days.pv_kwh)) == 1:
        notes.append("No whole past day is on record for load or for PV, so its hull is the forecast alone.")
    return tuple(notes)


def _bid(situation: Situation) -> Decision:
    median = situation.outlook.scenarios("median", None, situation.options.models)
    return decide(situation, median, Method.of(situation.options))[0]


def _keeps_schedule(fleet: Fleet, options: Options) -> bool:
    """The plan after the auction knows no network, so on one the batteries keep to the plan that does."""
    keep = Method.of(options).keep_schedule
    return fleet.network is not None if keep is None else keep


def _replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    plan = after_auction.replan(situation, earlier, commitment)
    kept = earlier if _keeps_schedule(situation.fleet, situation.options) else plan
    return replace(kept, arrays={**earlier.arrays, **plan.arrays})


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    correction = options.correction and not _keeps_schedule(fleet, options)
    return after_auction.policy(fleet, terms, replace(options, correction=correction), plan)


def _plans_again(fleet: Fleet, options: Options) -> bool:
    return not _keeps_schedule(fleet, options)


HULL = Strategy(_bid, _policy, _replan, network_bid=_bid, review=review, plans_again=_plans_again)
