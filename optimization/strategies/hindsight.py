"""`hindsight`: the optimum for what really happened, delivered as planned. It bounds what a forecast can earn."""

from dataclasses import replace

import numpy as np
import pandas as pd

from optimization.delivery import rules
from optimization.delivery.step import Observation, Policy, Response
from optimization.devices import ByRole
from optimization.fleet import Fleet
from optimization.market.orders import quantity_bid
from optimization.market.terms import Terms
from optimization.problem import Problem, Schedule
from optimization.replay import with_best_bid
from optimization.solvers.choice import solve
from optimization.strategies.formulation import formulate, mean_plan, solved_decision
from optimization.strategies.interface import Decision, Options, Plan, Situation, Strategy


def _bid(situation: Situation) -> Decision:
    problem = formulate(situation, situation.outlook.scenarios("truth"))
    solution = solve(problem, situation.options.solver, situation.stop)
    bid = quantity_bid(
        situation.terms,
        situation.fleet,
        with_best_bid(problem, solution.schedule).bid_kwh[0],
        situation.gate.position_kwh,
    )
    plan = mean_plan(situation, problem, solution.schedule)
    return solved_decision(bid, _to_follow(plan, problem, solution.schedule), solution)


def _network_bid(situation: Situation) -> Decision:
    from optimization.strategies.studies.hull.strategy import on_one_day  # It brings in cvxpy, which is slow to import.

    made, problem, schedule = on_one_day(situation, "truth")
    return replace(made, plan=_to_follow(made.plan, problem, schedule))


def _to_follow(plan: Plan, problem: Problem, schedule: Schedule) -> Plan:
    """The plan with the arrays that the policy needs."""
    assert problem.sites is not None
    curtailed = np.zeros((len(problem.sites), problem.shape[1]))
    curtailed[problem.sites.curtailable] = schedule.curtailed_kwh[:, 0]
    sessions = {
        "session_keys": problem.stores.sessions.keys.astype(str),
        "session_kwh": schedule.energy_kwh.sessions[:, 0],
    }
    return replace(plan, arrays={**plan.arrays, **sessions, "curtailed_kwh": curtailed})


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    sessions = pd.Index(plan.arrays["session_keys"])

    def as_planned(moment: Observation) -> Response:
        (cycling, drawn, visiting), planned = moment.stores, plan.energy_kwh[:, moment.step]
        charged = plan.arrays["session_kwh"][sessions.get_indexer(pd.Index(visiting.keys)), moment.step]
        energy = ByRole(planned[cycling.device], planned[drawn.device], charged)
        return rules.follow(moment, energy, plan.arrays["curtailed_kwh"][:, moment.step])

    return as_planned


HINDSIGHT = Strategy(
    _bid,
    _policy,
    defaults={
        "curve_steps": 0,
        "risk_weight": 0,
        "gap": 0.002,
        "learn_premiums": False,
        "aging_in_plan": True,
        "peak_reserve": 0,
    },
    sees_truth=True,
    network_bid=_network_bid,
)
