"""Any strategy on a network. With no network, each is left exactly as it is.

One that has no bid for a network plans the homes alone and says so, and delivery holds them to the limits.
"""

from dataclasses import replace
from functools import partial

from optimization.delivery.step import Commitment, Observation, Policy, Response
from optimization.fleet import Fleet, State
from optimization.market.terms import Terms
from optimization.network.protection import AssetSetpoint
from optimization.strategies.interface import GENERATED, Decision, Options, Plan, Situation, Strategy


def on_any_network(name: str, strategy: Strategy) -> Strategy:
    """`name` is for its notes."""
    return replace(
        strategy,
        bid=partial(_bid, name, strategy),
        replan=partial(_replan, strategy),
        policy=partial(_policy, strategy),
        plans_again=lambda fleet, options: fleet.network is None and strategy.plans_again(fleet, options),
    )


def with_planned_output(state: State, fleet: Fleet, plan: Plan, hours: float) -> State:
    """The state at midnight, with the generators where the day's plan leaves them."""
    network = fleet.network
    return state if network is None else replace(state, network=network.at_midnight(plan.assets_kwh(network)[0], hours))


def _bid(name: str, strategy: Strategy, situation: Situation) -> Decision:
    network, terms = situation.fleet.network, situation.terms
    if network is None:
        return strategy.bid(situation)
    if strategy.network_bid:
        return strategy.network_bid(situation)
    decision, even = strategy.bid(situation), terms.by_product(network.shiftable.even_kwh.sum(0))
    shifted = even[terms.starts.get_indexer(decision.bid.start)] * terms.steps_per_product
    tick = getattr(terms.trade, "volume_tick_mw", None)
    size = 1e-6 if tick is None else tick * 1000 * terms.step_hours * terms.steps_per_product
    bid = decision.bid.assign(volume_kwh=(decision.bid.volume_kwh + (shifted / size).round() * size).round(6))
    note = (
        f"{name} does not plan the network: generators stay off, shiftable loads run evenly, and delivery keeps the "
        "limits. hull and deterministic do plan it."
    )
    return replace(decision, bid=bid, notes=decision.notes + (note,) * strategy.optimizes)


def _replan(strategy: Strategy, situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    """The homes are planned against what the assets leave of the position."""
    network = situation.fleet.network
    if network is None:
        return strategy.replan(situation, earlier, commitment)
    generated, shifted = earlier.assets_kwh(network)
    position = commitment.position_kwh + generated.sum(0) - shifted.sum(0)
    plan = strategy.replan(situation, earlier, replace(commitment, position_kwh=position))
    if plan is earlier or GENERATED not in earlier.arrays or GENERATED in plan.arrays:
        return plan
    return replace(earlier, arrays={**earlier.arrays, **plan.arrays})


def _policy(strategy: Strategy, fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    if fleet.network is None:
        return strategy.policy(fleet, terms, options, plan)
    homes = strategy.policy(fleet, terms, replace(options, **strategy.network_options), plan)
    generated, shifted = plan.assets_kwh(fleet.network)

    def respond(moment: Observation) -> Response:
        return homes(moment)._replace(
            network=AssetSetpoint(generated[:, moment.step], shifted[:, : moment.step + 1].sum(1))
        )

    return respond
