"""The bid and the plan of `swarm`, which searches with a swarm of particles as in Correa-Florez et al. (2018)."""

from dataclasses import replace

import numpy as np

from optimization.delivery.step import Commitment
from optimization.market.orders import quantity_bid
from optimization.options import SwarmOptions
from optimization.problem import Stop
from optimization.solvers.choice import solve
from optimization.solvers.hardware import approximated
from optimization.strategies.after_auction import cleared_problem, plan_for_delivery
from optimization.strategies.formulation import formulate, mean_plan, solved_decision
from optimization.strategies.interface import Decision, Plan, Situation
from optimization.strategies.studies.swarm.search import search

BOUND_TIME_SHARE = 0.2
"""The share of a live run's time that goes to proving the lower bound."""


def bid(situation: Situation) -> Decision:
    """Bid one volume for each product, as in that study. The exact solver contributes only the lower bound."""
    options = replace(situation.options, curve_steps=0)
    situation = replace(situation, options=options)
    scenarios = situation.outlook.scenarios(options.scenarios, options.scenario_count, options.models)
    problem = approximated(formulate(situation, scenarios))
    search_stop = _with_time_share(situation, 1 - BOUND_TIME_SHARE)
    solution = search(problem, SwarmOptions(**options.method), options.solver, search_stop)
    exact = solve(problem, options.solver, _with_time_share(situation, BOUND_TIME_SHARE))
    solution = replace(solution, lower_bound_eur=exact.lower_bound_eur)
    curves = quantity_bid(situation.terms, situation.fleet, solution.schedule.bid_kwh[0])
    return solved_decision(curves, mean_plan(situation, problem, solution.schedule), solution)


def replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    """Search again from the earlier plan, on the auction's prices and the cleared position."""
    options = situation.options
    problem = approximated(cleared_problem(situation, commitment))
    planned_kwh = earlier.energy_kwh[problem.stores.cycling.device]
    look_ahead_steps = problem.shape[1] - planned_kwh.shape[1]
    initial_kwh = np.pad(planned_kwh, ((0, 0), (0, look_ahead_steps)))
    solution = search(problem, SwarmOptions(**options.method), options.solver, situation.stop, initial_kwh)
    return plan_for_delivery(situation, problem, solution)


def _with_time_share(situation: Situation, share: float) -> Stop:
    seconds = None if situation.seconds is None else situation.seconds * share
    return replace(situation.stop, seconds=seconds)
