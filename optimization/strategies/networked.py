"""Adapt any strategy to a portfolio with a network. Without a network, the strategy is left unchanged.

A strategy that has no `network_bid` plans the homes alone and says so. Delivery then enforces the network's limits.
"""

from dataclasses import replace
from functools import partial

import pandas as pd

from optimization.delivery.step import Commitment, Observation, Policy, Response
from optimization.fleet import Fleet, State
from optimization.market.terms import Terms
from optimization.network.assets import Network
from optimization.network.protection import AssetSetpoint
from optimization.options import Options
from optimization.strategies.interface import GENERATED, Decision, Plan, Situation, Strategy


def on_any_network(name: str, strategy: Strategy) -> Strategy:
    """Wrap a strategy so that it also runs on a network. `name` is used in its notes."""
    return replace(
        strategy,
        bid=partial(_bid, name, strategy),
        replan=partial(_replan, strategy),
        policy=partial(_policy, strategy),
        plans_again=lambda fleet, options: fleet.network is None and strategy.plans_again(fleet, options),
    )


def with_planned_output(state: State, fleet: Fleet, plan: Plan, hours: float) -> State:
    """Return the state at midnight with the generators where the day's plan leaves them."""
    if fleet.network is None:
        return state
    generated, _ = plan.assets_kwh(fleet.network)
    return replace(state, network=fleet.network.at_midnight(generated, hours))


def _bid(name: str, strategy: Strategy, situation: Situation) -> Decision:
    network = situation.fleet.network
    if network is None:
        return strategy.bid(situation)
    if strategy.network_bid:
        return strategy.network_bid(situation)
    decision = strategy.bid(situation)
    notes = decision.notes
    if strategy.optimizes:
        note = (
            f"{name} does not plan the network: generators stay off, shiftable loads run evenly, and delivery keeps "
            "the limits. hull and deterministic do plan it."
        )
        notes = (*notes, note)
    return replace(decision, bid=_with_even_loads(decision.bid, situation.terms, network), notes=notes)


def _with_even_loads(bid: pd.DataFrame, terms: Terms, network: Network) -> pd.DataFrame:
    """Add to each curve what the shiftable loads take when they run evenly, in whole lots."""
    by_step = terms.by_product(network.shiftable.even_kwh.sum(0))
    load_kwh = by_step[terms.starts.get_indexer(bid.start)] * terms.steps_per_product
    lot_kwh = terms.trade.lot_kwh(terms.step_hours * terms.steps_per_product)
    return bid.assign(volume_kwh=(bid.volume_kwh + (load_kwh / lot_kwh).round() * lot_kwh).round(6))


def _replan(strategy: Strategy, situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    """Plan the homes against what the network's assets leave of the position."""
    network = situation.fleet.network
    if network is None:
        return strategy.replan(situation, earlier, commitment)
    generated, shifted = earlier.assets_kwh(network)
    homes_position = commitment.position_kwh + generated.sum(0) - shifted.sum(0)
    plan = strategy.replan(situation, earlier, replace(commitment, position_kwh=homes_position))
    if GENERATED in earlier.arrays and GENERATED not in plan.arrays:
        # Only the earlier plan respects the network, so its schedule stays. The new one adds what its policy needs.
        return replace(earlier, arrays={**earlier.arrays, **plan.arrays})
    return plan


def _policy(strategy: Strategy, fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    """Return the strategy's policy for the homes, with the network's assets following the plan."""
    if fleet.network is None:
        return strategy.policy(fleet, terms, options, plan)
    home_policy = strategy.policy(fleet, terms, replace(options, **strategy.network_options), plan)
    generated, shifted = plan.assets_kwh(fleet.network)

    def respond(observation: Observation) -> Response:
        step = observation.step
        setpoint = AssetSetpoint(generated_kwh=generated[:, step], served_kwh=shifted[:, : step + 1].sum(1))
        return home_policy(observation)._replace(network=setpoint)

    return respond
