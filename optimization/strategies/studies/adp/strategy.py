"""The bid, the plan after the auction, and the delivery policy of `adp`.

`adp` is approximate dynamic programming on the *pool*, which is all batteries together. A *Q-factor* estimates the
value of an *activation*: charging or discharging the pool beyond its baseline, which is self-consumption.

The bid and the plan train the Q-factors and then simulate their policy on the scenarios. Delivery asks the same policy
in each step, with that step's levels and readings.
"""

from dataclasses import dataclass, replace

import numpy as np

from optimization.arrays import take
from optimization.delivery import rules
from optimization.delivery.correction import unseen_kwh
from optimization.delivery.merit_order import Offers
from optimization.delivery.step import Commitment, Observation, Policy, Response
from optimization.fleet import Fleet
from optimization.market.orders import quantity_bid
from optimization.market.terms import Terms
from optimization.options import AdpOptions, Options
from optimization.own_rules import own_energy
from optimization.problem import Problem, Schedule
from optimization.replay import replay, with_best_bid
from optimization.solvers.hardware import approximated
from optimization.strategies.after_auction import with_true_prices
from optimization.strategies.formulation import as_planned, formulate, mean_plan
from optimization.strategies.interface import Decision, Plan, Situation, Strategy, always
from optimization.strategies.studies.adp.factors import QFactors, loss_price, price_terms
from optimization.strategies.studies.adp.kernels.forward import BatteryPool, QSlopes, SamplePaths
from optimization.strategies.studies.adp.pool import (
    at_expected_prices,
    build_paths,
    build_pool,
    roll_out,
    uncontrolled,
    with_mean_energies,
)
from optimization.strategies.studies.adp.potential import flexibility_table, potential
from optimization.strategies.studies.adp.training import TrainingResult, train

TIE_BREAK = 1e-4
"""Where the Q-factor leaves out the cost of activation, this share of that cost keeps the blocks in merit order.
A margin of as many EUR/kWh keeps batteries from being activated against each other."""


@dataclass(frozen=True)
class AdpSolution:
    schedule: Schedule
    training: TrainingResult
    pool: BatteryPool
    paths: SamplePaths
    """At the prices that the schedule was made for."""
    slopes: QSlopes
    """At the same prices."""


def solve(
    problem: Problem,
    pool: BatteryPool,
    settings: AdpOptions,
    *,
    tariff: bool = False,
    seconds: float | None = None,
    initial: QFactors | None = None,
) -> AdpSolution:
    """Train the policy on each scenario's own prices, and schedule the pool by it at their mean."""
    probability = problem.market.probability
    others = uncontrolled(problem)
    paths = build_paths(problem, others, tariff=tariff)
    training = train(pool, paths, probability, problem.step_hours, settings, seconds, initial)
    paths = at_expected_prices(paths, probability)
    slopes = training.factors.slopes(price_terms(paths.price, problem.step_hours))
    battery_kwh = roll_out(pool, paths, slopes).energy_kwh.transpose(2, 0, 1)
    schedule = with_best_bid(problem, others.with_energy(cycling=battery_kwh))
    return AdpSolution(schedule, training, pool, paths, slopes)


def _bid(situation: Situation) -> Decision:
    options = replace(situation.options, curve_steps=0)
    situation = replace(situation, options=options)
    settings = AdpOptions(**options.method)
    scenarios = situation.outlook.scenarios(options.scenarios, options.scenario_count, options.models)
    problem = approximated(formulate(situation, scenarios, on_arrival=True))
    solution = _solve_situation(situation, problem, settings)

    mean_paths = with_mean_energies(solution.paths, problem.market.probability)
    sweeps = solution.training.sweeps
    return Decision(
        bid=quantity_bid(situation.terms, situation.fleet, solution.schedule.bid_kwh[0]),
        plan=_plan(situation, problem, solution),
        figures={"solver": "adp", "rounds": sweeps, "expected_cost_eur": replay(problem, solution.schedule).cost_eur},
        notes=_notes(problem, settings, sweeps),
        tables={"flexibility": flexibility_table(solution.pool, mean_paths, solution.slopes, situation.terms.starts)},
    )


def _notes(problem: Problem, settings: AdpOptions, sweeps: int) -> tuple[str, ...]:
    notes = []
    if sweeps < settings.sweeps:
        notes.append(f"Training ran out of time after {sweeps} of {settings.sweeps} sweeps.")
    other_kinds = sorted({*problem.stores.thermal.devices.kind, *problem.stores.sessions.devices.kind} - {""})
    if other_kinds:
        notes.append(f"adp steers only batteries, so these follow their own rules: {', '.join(other_kinds)}.")
    if problem.sites and problem.sites.peak_eur_per_kwh.any():
        notes.append("adp does not plan for the peak charge.")
    return tuple(notes)


def _replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    """Schedule by the policy again, for the true prices and the cleared position, after any further training."""
    options = situation.options
    settings = AdpOptions(**options.method)
    scenarios = with_true_prices(situation.outlook.scenarios("joint", options.scenario_count), commitment)
    problem = approximated(formulate(situation, scenarios, position_kwh=commitment.position_kwh, on_arrival=True))
    weights = earlier.arrays["weights"]
    # The weights fit only the same horizon. The look-ahead may have been changed in the settings since the bid.
    initial = QFactors(weights) if len(weights) == problem.shape[1] else None
    if initial is not None and not settings.retrain:
        settings = replace(settings, sweeps=0)
    return _plan(situation, problem, _solve_situation(situation, problem, settings, initial))


def _solve_situation(
    situation: Situation, problem: Problem, settings: AdpOptions, initial: QFactors | None = None
) -> AdpSolution:
    batteries = problem.stores.cycling
    pool = build_pool(batteries.devices, batteries.past_kwh)
    tariff = not situation.terms.trade.takes_bids
    return solve(problem, pool, settings, tariff=tariff, seconds=situation.seconds, initial=initial)


def _plan(situation: Situation, problem: Problem, solution: AdpSolution) -> Plan:
    """Return the mean plan, with the arrays that the delivery policy needs."""
    arrays = {
        "weights": solution.training.factors.weights,
        "price": solution.paths.price[0],
        "net_load_kwh": problem.market.probability @ problem.market.net_load_kwh,
    }
    return replace(mean_plan(situation, problem, solution.schedule), arrays=arrays)


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    """Return the policy that offers each block at the price at which its Q-factor is indifferent to it."""
    batteries = take(as_planned(fleet, options).devices, fleet.devices.roles.cycling)
    price = plan.arrays["price"]
    expected_net_load_kwh = plan.arrays["net_load_kwh"]
    slopes = QFactors(plan.arrays["weights"]).slopes(price_terms(price[None], terms.step_hours))
    loss_eur_per_kwh = loss_price(price[None])[0]
    cost_weight = 1.0 if slopes.cost_weight else TIE_BREAK
    margin = 0.0 if slopes.cost_weight else TIE_BREAK

    def respond(observation: Observation) -> Response:
        step = observation.step
        stores = observation.stores.cycling
        pool = build_pool(batteries, stores.past_kwh)
        baseline_kwh = own_energy(
            observation.stores, observation.net_load_kwh, self_consumption=True, sites=observation.sites
        ).cycling
        least_kwh, most_kwh = stores.reach()
        blocks = potential(pool, least_kwh, baseline_kwh, most_kwh, loss_eur_per_kwh[step])

        # The Q-factor's slopes in EUR/kWh, as in `kernels.forward`: `up` above the baseline and `down` below it.
        state_of_charge = pool.fill_kwh.sum() / max(pool.usable_kwh.sum(), 1e-12)
        shift = slopes.by_state_of_charge[step] * (0.5 - state_of_charge)
        up = slopes.charge[0, step] + shift
        down = slopes.discharge[0, step] + shift
        if up > down:
            # Both directions could gain. Keep the slope of the one whose whole potential gains more.
            up = down = up if up * blocks.charge_kwh.sum() >= -down * blocks.discharge_kwh.sum() else down
        discharge_gain = down + margin + cost_weight * blocks.discharge_eur_per_kwh
        charge_gain = up - margin - cost_weight * blocks.charge_eur_per_kwh
        sizes_kwh = np.hstack([blocks.discharge_kwh, blocks.charge_kwh])
        offers = Offers(batteries.home, least_kwh, sizes_kwh, price[step] + np.hstack([discharge_gain, charge_gain]))

        response = rules.uncontrolled(observation, self_consumption=True).with_offers(cycling=offers)
        is_blind = options.late_measurements or not options.correction
        unseen = unseen_kwh(observation, expected_net_load_kwh, corrected=options.correction) if is_blind else 0.0
        return response._replace(unseen_kwh=unseen)

    return respond


ADP = Strategy(bid=_bid, policy=_policy, replan=_replan, plans_again=always)
