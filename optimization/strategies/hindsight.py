"""`hindsight`: the optimum for what really happened, delivered as planned. It bounds what any forecast can earn."""

from dataclasses import replace

import numpy as np

from optimization.delivery import rules
from optimization.delivery.step import Observation, Policy, Response
from optimization.devices import ByRole
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.problem import Problem, Schedule
from optimization.replay import with_best_bid
from optimization.solvers.choice import solve
from optimization.strategies import after_auction
from optimization.strategies.formulation import formulate, mean_plan, solved_decision
from optimization.strategies.interface import Decision, Plan, Situation, Strategy


def _bid(situation: Situation) -> Decision:
    problem = formulate(situation, situation.outlook.scenarios("truth"))
    solution = solve(problem, situation.options.solver, situation.stop)
    position_kwh = with_best_bid(problem, solution.schedule).bid_kwh[0]
    bid = situation.gate.quantity_bid(situation.terms, situation.fleet, position_kwh)
    if situation.terms.reserves:
        return solved_decision(bid, after_auction.plan_for_delivery(situation, problem, solution), solution)
    plan = mean_plan(situation, problem, solution.schedule)
    return solved_decision(bid, _with_exact_schedule(plan, problem, solution.schedule), solution)


def _network_bid(situation: Situation) -> Decision:
    """Bid with the model of `hull`, which includes the network's limits and assets."""
    # Imported here because it imports cvxpy, which is slow.
    from optimization.strategies.studies.hull.strategy import bid_without_uncertainty

    decision, problem, schedule = bid_without_uncertainty(situation, "truth")
    return replace(decision, plan=_with_exact_schedule(decision.plan, problem, schedule))


def _with_exact_schedule(plan: Plan, problem: Problem, schedule: Schedule) -> Plan:
    """Add what a plan by device lacks: the energy of each session, and each home's curtailment."""
    assert problem.sites is not None
    curtailed = np.zeros((len(problem.sites), problem.shape[1]))
    curtailed[problem.sites.curtailable] = schedule.curtailed_kwh[:, 0]
    arrays = {
        "session_keys": problem.stores.sessions.keys.astype(str),
        "session_kwh": (schedule.energy_kwh.sessions + problem.stores.sessions.urgent_energy_kwh)[:, 0],
        "curtailed_kwh": curtailed,
    }
    return replace(plan, arrays={**plan.arrays, **arrays})


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    if terms.reserves:
        # Not even hindsight knows the frequency, so its batteries cannot keep to a schedule.
        return after_auction.policy(fleet, terms, options, plan)
    row_of_session = {key: row for row, key in enumerate(plan.arrays["session_keys"].tolist())}

    def follow_plan(observation: Observation) -> Response:
        stores = observation.stores
        step = observation.step
        session_rows = [row_of_session.get(key, -1) for key in stores.sessions.keys]
        energy = ByRole(
            cycling=plan.energy_kwh[stores.cycling.device, step],
            thermal=plan.energy_kwh[stores.thermal.device, step],
            sessions=plan.arrays["session_kwh"][session_rows, step],
        )
        return rules.follow(observation, energy, plan.arrays["curtailed_kwh"][:, step])

    return follow_plan


HINDSIGHT = Strategy(
    _bid,
    _policy,
    # With the outcome known, there is nothing to hedge against. The gap is tight because the result is a benchmark.
    defaults={
        "curve_steps": 0,
        "risk_weight": 0,
        "gap": 0.002,
        "learn_premiums": False,
        "aging_in_plan": True,
        "peak_reserve": 0,
    },
    sees_truth=True,
    sells_reserves=True,
    network_bid=_network_bid,
)
