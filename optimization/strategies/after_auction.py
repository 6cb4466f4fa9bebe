"""The plan on the cleared position and the published prices, and the policy that delivers it.

The optimizing strategies share both. The plan solves the problem once more with the position fixed, and stores in its
`arrays` what the correction policy needs in order to respond to forecast errors: prices, expected flows and buffers.
"""

from dataclasses import fields, replace
from functools import partial

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization import holdings
from optimization.arrays import Floats
from optimization.delivery import rules
from optimization.delivery.correction import correction, unseen_kwh
from optimization.delivery.correction.parameters import PolicyParameters
from optimization.delivery.step import Commitment, Observation, Policy, Response
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.problem import Problem, Schedule, Solution
from optimization.replay import home_flows, scenario_batches
from optimization.sites import Sites
from optimization.stores import Stores, required_level_kwh
from optimization.strategies.formulation import as_planned, formulate, mean_plan
from optimization.strategies.interface import Plan, Situation
from optimization.strategies.reserve_duties import corridor_kwh
from optimization.strategies.reserves import HELD, planned_holdings
from optimization.strategies.shards.partition import partition_day
from optimization.strategies.shards.solving import Shard, ShardSteps, solve_day
from optimization.strategies.storage_value import marginal_values, marginal_values_in_communities

PRICE_ERROR_PERSISTENCE = 0.5
"""The share of the day's price forecast error that is expected again at the same time on the next day."""
PRICE_OUTCOMES = 5
"""The number of equally likely shadow prices that the policy gets for each step."""
FEE_BLEND_KW = 0.1
"""Over this range of flows around zero, the marginal fee moves from that of export to that of import."""


def replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    """Plan the day on its cleared position. The earlier plan is not used."""
    sharded = partition_day(situation, "joint", situation.options.scenario_count)
    steps = ShardSteps[None](
        draw=partial(_scenarios, commitment), pose=partial(_problem_on_position, commitment), plan=plan_for_delivery
    )
    return solve_day(sharded, steps, situation.stop).plan


def policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    """Return the policy that delivers a plan from `replan`."""
    names = [field.name for field in fields(PolicyParameters) if field.name in plan.arrays]
    parameters = PolicyParameters(**{name: np.asarray(plan.arrays[name]) for name in names})
    corrected = correction(as_planned(fleet, options), terms, parameters, late=options.late_measurements)
    if options.correction:
        return corrected

    def uncorrected(observation: Observation) -> Response:
        """Keep the batteries on the plan, and let the other devices act as if the net load were as forecast."""
        batteries = observation.stores.cycling
        change_kwh = plan.level_kwh[batteries.device, observation.step] - batteries.start_kwh
        offers = rules.firm(batteries, batteries.energy_with_running_loss(change_kwh))
        unseen = unseen_kwh(observation, parameters.net_load_kwh, corrected=False)
        return corrected(observation).with_offers(cycling=offers)._replace(unseen_kwh=unseen)

    return uncorrected


# The problem


def cleared_problem(situation: Situation, commitment: Commitment) -> Problem:
    """Return the whole portfolio's problem on its cleared position, without shards."""
    return _problem_on_position(commitment, Shard(situation), _scenarios(commitment, situation))


def with_true_prices(scenarios: Scenarios, commitment: Commitment) -> Scenarios:
    """Give every scenario the day's published prices, followed by the expected ones corrected by the day's error."""
    published = commitment.price_eur_per_mwh
    expected = scenarios.probability @ scenarios.price_eur_per_mwh
    day_steps = len(published)
    error = np.resize(published - expected[:day_steps], len(expected) - day_steps)
    price = np.r_[published, expected[day_steps:] + PRICE_ERROR_PERSISTENCE * error]
    return replace(scenarios, price_eur_per_mwh=np.tile(price, (len(scenarios.probability), 1)))


def _scenarios(commitment: Commitment, situation: Situation) -> Scenarios:
    return with_true_prices(situation.outlook.scenarios("joint", situation.options.scenario_count), commitment)


def _problem_on_position(commitment: Commitment, shard: Shard, scenarios: Scenarios) -> Problem:
    return formulate(shard.situation, scenarios, position_kwh=shard.position_kwh(commitment.position_kwh))


# What the policy needs of the solution


def plan_for_delivery(situation: Situation, problem: Problem, solution: Solution) -> Plan:
    """Return the mean plan, with the `PolicyParameters` and any holdings of reserves as its arrays."""
    plan = mean_plan(situation, problem, solution.schedule)
    if situation.terms.reserves is None:
        parameters = _policy_parameters(situation.fleet, problem, solution, plan.level_kwh)
        worth = _level_worth(problem, solution, parameters.peak_kwh, len(situation.terms.starts))
        return replace(plan, arrays=vars(replace(parameters, level_worth=worth)))
    held_kw = planned_holdings(problem, solution, len(situation.terms.starts))
    parameters = _parameters_beside_reserves(situation, problem, solution, plan.level_kwh, held_kw.swapaxes(0, 1))
    return replace(plan, arrays={**vars(parameters), HELD: held_kw})


def _parameters_beside_reserves(
    situation: Situation, problem: Problem, solution: Solution, level_kwh: Floats, held_kw: Floats
) -> PolicyParameters:
    """Value the batteries' energy with only the power and the capacity that [product, battery, step] holdings leave.

    The look-ahead is taken to have the day's mean holdings, and the capacity is that of the mean corridor.
    """
    terms = situation.terms
    assert terms.reserves is not None
    batteries = problem.stores.cycling
    devices = batteries.devices
    held_in_horizon = np.pad(held_kw, ((0, 0), (0, 0), (0, problem.shape[1] - held_kw.shape[2])), "mean")
    reserved_kwh = np.tensordot(terms.reserves.rules.needs.T, held_in_horizon, 1)[:, :, None] * problem.step_hours
    max_charge, max_discharge = batteries.power_kwh()
    batteries = batteries.with_power(
        np.maximum(max_charge - reserved_kwh[holdings.CHARGING], 0),
        np.maximum(max_discharge - reserved_kwh[holdings.DISCHARGING], 0),
    )
    low_kwh, high_kwh = (limit.mean(1) for limit in corridor_kwh(devices, terms, situation.options, held_kw))
    narrowed = batteries.with_devices(
        min_kwh=low_kwh, capacity_kwh=high_kwh, full_cycle_eur=devices.full_cycle_eur * high_kwh / devices.capacity_kwh
    )

    parameters = _policy_parameters(situation.fleet, problem.with_stores(cycling=batteries), solution, level_kwh)
    worth = _level_worth(problem.with_stores(cycling=narrowed), solution, parameters.peak_kwh, level_kwh.shape[1])
    # The policy expects the values at even levels from the minimum to the capacity.
    last = worth.shape[2] - 1
    levels_kwh = np.linspace(devices.min_kwh, devices.capacity_kwh, last + 1, axis=1)
    place = (
        np.clip((levels_kwh - low_kwh[:, None]) / np.maximum(high_kwh - low_kwh, 1e-9)[:, None], 0, 1)[:, None] * last
    )
    below = np.minimum(place.astype(int), last - 1)
    at_below, at_above = (np.take_along_axis(worth, index, 2) for index in (below, below + 1))
    return replace(parameters, level_worth=(at_below + (place - below) * (at_above - at_below)).astype(worth.dtype))


def _policy_parameters(fleet: Fleet, problem: Problem, solution: Solution, level_kwh: Floats) -> PolicyParameters:
    """Summarize a solution for the correction policy, apart from `level_worth`.

    `level_kwh` is the plan's, [device, step of the day].
    """
    batteries = problem.stores.cycling
    thermal = problem.stores.thermal
    sites = problem.sites
    assert sites is not None
    probability = problem.market.probability
    hours = problem.step_hours

    def expected(series: Floats) -> Floats:
        return (series[:, 0] if series.shape[1] == 1 else probability @ series) + np.zeros(problem.shape[1])

    highest_net_load = np.maximum(sites.load_kwh.max(1) - sites.pv_kwh.min(1), 0)
    for_devices = np.minimum(sites.import_limit_kwh[:, 0] - highest_net_load, sites.devices_limit_kwh[:, 0])
    full_heating = np.bincount(thermal.devices.home, thermal.devices.charge_kw, len(sites))[:, None] * hours
    peak_buffer = batteries.devices.min_kwh - fleet.devices.min_kwh[batteries.device]
    fee, flow_without_cars, peak = _home_expectations(problem, sites.discounted(), solution.schedule)
    meters = sites.community_meters()
    if meters and solution.community_markup is not None:
        fee[meters.homes] += (probability @ solution.community_markup)[meters.meter]
    return PolicyParameters(
        shadow_price=_price_outcomes(solution.shadow_price, probability),
        fee=fee,
        headroom_kwh=np.maximum(for_devices - full_heating, 0),
        peak_kwh=peak,
        peak_eur_per_kwh=sites.peak_eur_per_kwh,
        staying_kwh=np.where(sites.in_peak_hours[:, 0] > 0, flow_without_cars, -np.inf),
        past_kwh=batteries.past_kwh,
        level_kwh=level_kwh[batteries.device],
        charge_share=expected(batteries.charge_hours) / hours,
        discharge_share=expected(batteries.discharge_hours) / hours,
        spare_kwh=_peak_shaving_kwh(batteries, sites, peak, hours) + peak_buffer[:, None],
        draw_kwh=expected(thermal.draw_kwh),
        gain=expected(thermal.gain),
        reserve_kwh=expected(thermal.reserve_kwh),
        net_load_kwh=probability @ problem.market.net_load_kwh,
        end_worth=np.r_[batteries.end_value_eur_per_kwh, thermal.end_value_eur_per_kwh],
    )


def _level_worth(problem: Problem, solution: Solution, peak_kwh: Floats, steps: int) -> Floats:
    if solution.community_markup is None:
        return marginal_values(problem, solution.schedule, peak_kwh, steps)
    return marginal_values_in_communities(problem, solution, peak_kwh, steps)


def _price_outcomes(price: Floats, probability: Floats) -> Floats:
    """Reduce [scenario, step] prices to the means of equally likely slices, [outcome, step], cheapest first."""
    order = np.argsort(price, axis=0, kind="stable")
    weight = probability[order]
    quantiles = np.arange(PRICE_OUTCOMES + 1)[:, None, None] / PRICE_OUTCOMES
    weight_below_quantile = np.clip(quantiles - (weight.cumsum(0) - weight), 0, weight)
    return (np.diff(weight_below_quantile, axis=0) * np.take_along_axis(price, order, 0)).sum(1) * PRICE_OUTCOMES


def _home_expectations(problem: Problem, sites: Sites, schedule: Schedule) -> tuple[Floats, Floats, Floats]:
    """Return each home's expected fee on one more kWh, its expected flow without its cars, and its median peak.

    One more kWh pays the import fee where the home imports, and saves the export fee where it exports. The peak is
    infinite for a home without a peak charge. If no home pays any charges, the flows are not computed, and are zero.
    """
    probability = problem.market.probability
    fee_spread, flow_without_cars = np.zeros((2, len(sites), problem.shape[1]))
    highest_flow = np.zeros((len(probability), len(sites)))
    if sites.is_charged.any():
        both_fees = (sites.import_fee_eur_per_kwh + sites.export_fee_eur_per_kwh)[:, 0]
        for batch in scenario_batches(problem):
            _, flow = home_flows(problem, schedule, batch)
            cars_kwh = problem.stores.sessions.by_home(schedule.energy_kwh.sessions, len(sites), batch)
            import_share = np.clip(0.5 + flow / problem.step_hours / FEE_BLEND_KW, 0, 1)
            weight = probability[batch, None]
            fee_spread += (weight * import_share).sum(1) * both_fees
            flow_without_cars += (weight * (flow - cars_kwh)).sum(1)
            highest_flow[batch] = (flow * sites.in_peak_hours).max(2).T
    peak = np.where(sites.peak_eur_per_kwh > 0, np.median(highest_flow, axis=0), np.inf)
    return fee_spread - sites.export_fee_eur_per_kwh[:, 0], flow_without_cars, peak


def _peak_shaving_kwh(batteries: Stores, sites: Sites, peak_kwh: Floats, hours: float) -> Floats:
    """Return the [battery, step] energy that keeps its home's own load below its peak and limit in every scenario."""
    devices = batteries.devices
    ceiling = np.minimum(sites.peak_ceiling_kwh(peak_kwh), sites.import_limit_kwh)
    can_exceed = (sites.load_kwh.max(1, keepdims=True) > ceiling).any((1, 2))
    rows = np.flatnonzero(can_exceed[devices.home])
    home = devices.home[rows]
    share = devices.capacity_kwh[rows] / np.bincount(devices.home, devices.capacity_kwh)[home]
    excess = (sites.load_kwh[home] - sites.pv_kwh[home] - ceiling[home]) * share[:, None, None]

    # Below the ceiling the excess is negative, and refills the battery, at no more than half its power.
    max_charge = hours * devices.charge_kw[rows, None, None]
    max_discharge = hours * devices.discharge_kw[rows, None, None]
    demand = np.clip(excess, -max_charge / 2, max_discharge)
    needed = np.zeros((len(devices), sites.load_kwh.shape[2]))
    needed[rows] = required_level_kwh(demand, np.zeros(len(rows)), quantile=1.0, shift_steps=round(1 / hours))
    usable_kwh = devices.capacity_kwh - devices.min_kwh
    return np.minimum(needed / devices.discharge_efficiency[:, None], usable_kwh[:, None])
