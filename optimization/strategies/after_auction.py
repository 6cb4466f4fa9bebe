"""The plan on the cleared position and the true prices, and its delivery. The optimizing strategies share both."""

from dataclasses import asdict, fields, replace

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats, summing
from optimization.delivery import rules
from optimization.delivery.correction import correction, unseen_kwh
from optimization.delivery.correction.guide import Guide
from optimization.delivery.step import Commitment, Moment, Policy, Response
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.problem import Problem, Solution
from optimization.replay import home_flows
from optimization.solvers.choice import solve
from optimization.strategies.formulation import as_planned, formulate, mean_plan
from optimization.strategies.interface import Options, Plan, Situation

PRICE_OUTCOMES = 5
PEAK_QUANTILE = 0.5
SURPRISE_KEPT = 0.5
"""The share of a day's price surprise that is expected again at the same time on the next day."""


def replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    problem = cleared_problem(situation, commitment)
    return guided_plan(situation, problem, solve(problem, situation.options.solver, situation.stop))


def cleared_problem(situation: Situation, commitment: Commitment) -> Problem:
    scenarios = with_true_prices(situation.outlook.scenarios("joint", situation.options.scenario_count), commitment)
    return formulate(situation, scenarios, position_kwh=commitment.position_kwh)


def guided_plan(situation: Situation, problem: Problem, solution: Solution) -> Plan:
    """The plan, with all that `policy` needs."""
    plan = mean_plan(situation, problem, solution.schedule)
    return replace(plan, arrays=asdict(_guide(problem, solution, plan)))


def with_true_prices(scenarios: Scenarios, commitment: Commitment) -> Scenarios:
    true, expected = commitment.price_eur_per_mwh, scenarios.probability @ scenarios.price_eur_per_mwh
    day = len(true)
    later = expected[day:] + SURPRISE_KEPT * np.resize(true - expected[:day], len(expected) - day)
    return replace(scenarios, price_eur_per_mwh=np.tile(np.r_[true, later], (len(scenarios.probability), 1)))


def _guide(problem: Problem, solution: Solution, plan: Plan) -> Guide:
    (cycling, drawn, _), sites, weight = problem.stores, problem.sites, problem.market.probability
    assert sites is not None
    busy = sites.load_kwh.max(1) - sites.pv_kwh.min(1)
    heating = np.bincount(drawn.devices.home, drawn.devices.charge_kw, len(sites))[:, None] * problem.step_hours
    draw, gain, reserve = (
        weight @ np.broadcast_to(x, (len(drawn), *problem.shape))
        for x in (drawn.draw_kwh, drawn.gain, drawn.reserve_kwh)
    )
    shadow, fee = _outcomes(solution.shadow_price, weight), _expected_fees(problem, solution)[None]
    peak, staying = _peaks(problem, solution)
    return Guide(
        shadow,
        fee,
        np.maximum(sites.import_limit_kwh[:, 0] - np.maximum(busy, 0) - heating, 0),
        peak,
        sites.peak_eur_per_kwh,
        staying,
        cycling.past_kwh,
        plan.level_kwh[cycling.device],
        draw,
        gain,
        reserve,
        weight @ problem.market.net_load_kwh,
        np.r_[cycling.worth_eur_per_kwh, drawn.worth_eur_per_kwh],
    )


def _peaks(problem: Problem, solution: Solution) -> tuple[Floats, Floats]:
    """The peak that each home reaches in at least half of the scenarios, and its mean flow without its visitors."""
    sites, schedule, weight = problem.sites, solution.schedule, problem.market.probability
    assert sites is not None
    charged, staying = sites.peak_eur_per_kwh > 0, np.zeros((len(sites), problem.shape[1]))
    highest = np.zeros((len(weight), len(sites)))
    for scenario in range(len(weight) if charged.any() else 0):
        flow = home_flows(problem, schedule, scenario)[1][:, 0]
        home, visiting = problem.stores.visiting.in_scenario(schedule.energy_kwh.visiting, scenario)
        highest[scenario] = flow.max(1)
        staying += weight[scenario] * (flow - summing(home, len(sites)) @ visiting)
    return np.where(charged, np.quantile(highest, PEAK_QUANTILE, axis=0), np.inf), staying


def _outcomes(price: Floats, probability: Floats) -> Floats:
    """The means of equally likely slices of each step's prices, from the cheapest to the dearest."""
    order = np.argsort(price, axis=0, kind="stable")
    edges = np.arange(PRICE_OUTCOMES + 1)[:, None, None] / PRICE_OUTCOMES
    weight = probability[order]
    below = np.clip(edges - (weight.cumsum(0) - weight), 0, weight)
    return (np.diff(below, axis=0) * np.take_along_axis(price, order, 0)).sum(1) * PRICE_OUTCOMES


def _expected_fees(problem: Problem, solution: Solution) -> Floats:
    """The import fee where a home imports, less the export fee where it exports, and between them at zero."""
    assert problem.sites is not None
    fees = np.zeros((len(problem.sites), problem.shape[1]))
    for scenario, weight in enumerate(problem.market.probability if problem.sites.is_charged.any() else ()):
        sites, flow = home_flows(problem, solution.schedule, scenario)
        imports = np.clip(0.5 + flow / problem.step_hours / 0.1, 0, 1)
        fees += weight * (imports * sites.import_fee_eur_per_kwh - (1 - imports) * sites.export_fee_eur_per_kwh)[:, 0]
    return fees


def policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    guide = Guide(**{field.name: plan.arrays[field.name] for field in fields(Guide)})
    corrected = correction(as_planned(fleet, options), terms, guide, late=options.late_measurements)
    if options.correction:
        return corrected

    def uncorrected(moment: Moment) -> Response:
        """Batteries keep to the plan, and the rest act as if the net load were as forecast."""
        now = moment.stores.cycling
        batteries = rules.firm(now, now.energy(plan.level_kwh[now.device, moment.step] - now.start_kwh))
        unseen = unseen_kwh(moment, guide.net_load_kwh, corrected=False)
        return corrected(moment).with_offers(cycling=batteries)._replace(unseen_kwh=unseen)

    return uncorrected
