"""The bid, the plan after the auction, and the delivery policy of `hull`."""

from dataclasses import replace

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization.delivery.step import Commitment, Policy
from optimization.fleet import Fleet
from optimization.market.orders import quantity_bid
from optimization.market.terms import Terms
from optimization.network.settlement import asset_table, describe_violations
from optimization.options import HullOptions, Options
from optimization.problem import Problem, Schedule
from optimization.strategies import after_auction
from optimization.strategies.formulation import formulate, make_separable, mean_plan, separable_bid_notes
from optimization.strategies.interface import GENERATED, SHIFTED, Decision, Plan, Situation, Strategy
from optimization.strategies.studies.hull.generation import HullSolution, solve
from optimization.strategies.studies.hull.problem import HullProblem, VertexDays, load_and_pv_by_zone
from optimization.strategies.studies.hull.sets import LOAD_DAYS, PV_DAYS, envelope_table, review, vertex_days


def build_hull_problem(situation: Situation, scenarios: Scenarios, settings: HullOptions) -> HullProblem:
    """Formulate the day around the forecast, which is the one scenario in `scenarios`."""
    forecast = make_separable(formulate(situation, scenarios))
    assert forecast.sites is not None
    network = situation.fleet.network
    day_steps = len(situation.terms.starts)
    load_kwh, pv_kwh = load_and_pv_by_zone(forecast.sites, network)
    days = vertex_days(situation, settings, load_kwh[:, :day_steps], pv_kwh[:, :day_steps])
    if situation.terms.trade.takes_bids:
        forecast = _with_wider_bid_limits(situation, forecast, days)
    return HullProblem(
        forecast,
        days,
        network,
        network_state=situation.start.network,
        load_factor=settings.load_factor,
        segments=settings.segments,
    )


def _with_wider_bid_limits(situation: Situation, forecast: Problem, days: VertexDays) -> Problem:
    """Let the delivery day's bid reach as far as the set and the network's assets do, within the fleet's limits."""
    terms = situation.terms
    hours = terms.step_hours
    network = situation.fleet.network
    load = days.load_kwh.sum(1)
    pv = days.pv_kwh.sum(1)
    down_kwh = load.min(0) - load[0] - pv.max(0) + pv[0]
    up_kwh = load.max(0) - load[0]
    if network:
        down_kwh = down_kwh - network.generators.max_kw.sum() * hours
        up_kwh = up_kwh + network.shiftable.most_kwh.sum(0)

    least_kw, most_kw = situation.fleet.bid_limits_kw(hours)
    day = slice(len(terms.starts))
    least_kwh = forecast.market.least_kwh.copy()
    most_kwh = forecast.market.most_kwh.copy()
    least_kwh[day] = np.maximum(least_kwh[day] + terms.by_product(down_kwh), least_kw * hours)
    most_kwh[day] = np.minimum(most_kwh[day] + terms.by_product(up_kwh), most_kw * hours)
    return replace(forecast, market=replace(forecast.market, least_kwh=least_kwh, most_kwh=most_kwh))


def bid_without_uncertainty(situation: Situation, kind: str) -> tuple[Decision, Problem, Schedule]:
    """Bid with the same model on the one scenario of this kind, for other strategies that must plan a network."""
    return _decide(situation, situation.outlook.scenarios(kind), HullOptions(uncertainty="none"))


def _decide(situation: Situation, scenarios: Scenarios, settings: HullOptions) -> tuple[Decision, Problem, Schedule]:
    """Return the decision, the problem of the forecast day, and the schedule for it."""
    fleet = situation.fleet
    terms = situation.terms
    problem = build_hull_problem(situation, scenarios, settings)
    solution = solve(problem, replace(situation.stop, rounds=settings.iterations))
    best = solution.best
    days = problem.days

    figures: dict[str, float | str] = {
        "solver": "c&cg",
        "rounds": len(solution.iterations),
        "lower_bound_eur": solution.lower_bound_eur,
    }
    tables = {}
    if fleet.network:
        tables["network_setpoints"] = asset_table(fleet.network, terms.starts, best.generated_kwh, best.shifted_kwh)
    if np.isfinite(best.worst_eur):
        figures |= {"expected_cost_eur": best.worst_eur, "worst_case_eur": best.worst_eur, "gap": solution.gap}
    if settings.uncertainty != "none":
        figures |= {"load_days": len(days.load_kwh), "pv_days": len(days.pv_kwh)}
        tables |= {"hull_iterations": solution.iterations, "uncertainty_sets": envelope_table(days, terms.starts)}
    arrays = {GENERATED: best.generated_kwh, SHIFTED: best.shifted_kwh, LOAD_DAYS: days.load_kwh, PV_DAYS: days.pv_kwh}
    decision = Decision(
        bid=quantity_bid(terms, fleet, best.schedule.bid_kwh[0]),
        plan=replace(mean_plan(situation, problem.forecast, best.schedule), arrays=arrays),
        figures=figures,
        notes=_notes(problem, terms, settings, solution) + separable_bid_notes(situation),
        tables=tables,
    )
    return decision, problem.forecast, best.schedule


def _notes(problem: HullProblem, terms: Terms, settings: HullOptions, solution: HullSolution) -> tuple[str, ...]:
    best = solution.best
    violations = describe_violations(problem.limits.names, terms.starts, best.excess_kwh / terms.step_hours)
    notes = [f"No plan keeps every limit on every day of the set: the worst passes {text}." for text in violations]
    if solution.note:
        notes.append(f"{solution.note} The plan is the best one checked.")
    if not np.isfinite(best.worst_eur):
        notes.append("The plan is not proven to keep every limit on every day of the set. Delivery keeps them.")
    if best.peak_excess_kwh > 1e-3:
        notes.append(f"No plan keeps the load_factor of {settings.load_factor:g}. This one comes closest.")
    if settings.uncertainty == "hull" and min(len(problem.days.load_kwh), len(problem.days.pv_kwh)) == 1:
        notes.append("No whole past day is on record for load or for PV, so its hull is the forecast alone.")
    return tuple(notes)


def _bid(situation: Situation) -> Decision:
    options = situation.options
    median = situation.outlook.scenarios("median", None, options.models)
    decision, _, _ = _decide(situation, median, HullOptions(**options.method))
    return decision


def _keeps_schedule(fleet: Fleet, options: Options) -> bool:
    """Return whether the batteries follow the bid's plan with no correction.

    That is the default on a network, since the plan after the auction does not know its limits.
    """
    setting = HullOptions(**options.method).keep_schedule
    return fleet.network is not None if setting is None else setting


def _replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    plan = after_auction.replan(situation, earlier, commitment)
    followed = earlier if _keeps_schedule(situation.fleet, situation.options) else plan
    return replace(followed, arrays={**earlier.arrays, **plan.arrays})


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    correction = options.correction and not _keeps_schedule(fleet, options)
    return after_auction.policy(fleet, terms, replace(options, correction=correction), plan)


def _plans_again(fleet: Fleet, options: Options) -> bool:
    return not _keeps_schedule(fleet, options)


HULL = Strategy(bid=_bid, policy=_policy, replan=_replan, network_bid=_bid, review=review, plans_again=_plans_again)
