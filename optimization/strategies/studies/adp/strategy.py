"""The bid and the plan of `adp`: train the Q-factors, then let their policy run the scenarios."""

from dataclasses import dataclass, replace

from optimization.delivery.step import Commitment
from optimization.market.orders import quantity_bid
from optimization.market.terms import Tariff
from optimization.problem import Problem, Schedule
from optimization.replay import replay, with_best_bid
from optimization.strategies.after_auction import with_true_prices
from optimization.strategies.formulation import formulate, mean_plan
from optimization.strategies.interface import Decision, Plan, Situation
from optimization.strategies.studies.adp.factors import Factors, price_terms
from optimization.strategies.studies.adp.kernels.forward import Paths, Pool
from optimization.strategies.studies.adp.pool import at_expected_prices, paths_of, pool_of, run, with_policy
from optimization.strategies.studies.adp.potential import flexibility_table
from optimization.strategies.studies.adp.training import Method, Trained, train
from optimization.strategies.studies.adp.uncontrolled import uncontrolled

_BY_SCENARIO = ("demand_kwh", "least_kwh", "most_kwh", "open_kwh")
"""The flexibility table is made for their means."""


@dataclass(frozen=True)
class Answer:
    schedule: Schedule
    trained: Trained
    pool: Pool
    paths: Paths
    """At the prices that the schedule was made for."""


def answer(
    problem: Problem,
    pool: Pool,
    method: Method,
    *,
    tariff: bool = False,
    seconds: float | None = None,
    first: Factors | None = None,
) -> Answer:
    """The policy learns on each scenario's own prices, and is then asked for their mean."""
    others, market = uncontrolled(problem), problem.market
    paths = paths_of(problem, others, tariff=tariff)
    trained = train(pool, paths, market.probability, problem.step_hours, method, seconds, first)
    paths = at_expected_prices(paths, market.probability)
    slopes = trained.factors.slopes(price_terms(paths.price, problem.step_hours))
    schedule = with_policy(others, run(pool, paths, slopes))
    return Answer(with_best_bid(problem, schedule), trained, pool, paths)


def bid(situation: Situation) -> Decision:
    situation = replace(situation, options=replace(situation.options, curve_steps=0))
    options, terms, method = situation.options, situation.terms, Method(**situation.options.method)
    scenarios = situation.outlook.scenarios(options.scenarios, options.scenario_count, options.models)
    problem = formulate(situation, scenarios, on_arrival=True)
    found = _answer(situation, problem, method)

    mean = {n: (problem.market.probability @ getattr(found.paths, n).swapaxes(0, -2))[None] for n in _BY_SCENARIO}
    slopes = found.trained.factors.slopes(price_terms(found.paths.price, terms.step_hours))
    sweeps = found.trained.sweeps
    return Decision(
        quantity_bid(terms, situation.fleet, found.schedule.bid_kwh[0]),
        _plan(situation, problem, found),
        {"solver": "adp", "rounds": sweeps, "expected_cost_eur": replay(problem, found.schedule).cost_eur},
        (f"Training ran out of time after {sweeps} of {method.sweeps} sweeps.",) * (sweeps < method.sweeps)
        + _left_out(problem),
        {"flexibility": flexibility_table(found.pool, found.paths._replace(**mean), slopes, terms.starts)},
    )


def _left_out(problem: Problem) -> tuple[str, ...]:
    kinds = sorted({*problem.stores.thermal.devices.kind, *problem.stores.sessions.devices.kind} - {""})
    notes = [f"adp steers only batteries, so these follow their own rules: {', '.join(kinds)}."] * bool(kinds)
    peaks = bool(problem.sites and problem.sites.peak_eur_per_kwh.any())
    return tuple(notes + ["adp does not plan for the peak charge."] * peaks)


def replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    """Ask the policy again, for the true prices and the cleared position."""
    options, method = situation.options, Method(**situation.options.method)
    scenarios = with_true_prices(situation.outlook.scenarios("joint", options.scenario_count), commitment)
    problem = formulate(situation, scenarios, position_kwh=commitment.position_kwh, on_arrival=True)
    weights = earlier.arrays["weights"]
    # The look-ahead may have been changed in the settings since the bid.
    first = Factors(weights) if len(weights) == problem.shape[1] else None
    method = method if method.retrain or first is None else replace(method, sweeps=0)
    return _plan(situation, problem, _answer(situation, problem, method, first))


def _answer(situation: Situation, problem: Problem, method: Method, first: Factors | None = None) -> Answer:
    pool = pool_of(problem.stores.cycling.devices, problem.stores.cycling.past_kwh)
    tariff = isinstance(situation.terms.trade, Tariff)
    return answer(problem, pool, method, tariff=tariff, seconds=situation.seconds, first=first)


def _plan(situation: Situation, problem: Problem, found: Answer) -> Plan:
    arrays = {
        "weights": found.trained.factors.weights,
        "price": found.paths.price[0],
        "net_load_kwh": problem.market.probability @ problem.market.net_load_kwh,
    }
    return replace(mean_plan(situation, problem, found.schedule), arrays=arrays)
