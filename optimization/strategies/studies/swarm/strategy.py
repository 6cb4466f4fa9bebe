"""The bid and the plan of `swarm`."""

from dataclasses import replace

import numpy as np

from optimization.delivery.step import Commitment
from optimization.market.orders import quantity_bid
from optimization.solvers.choice import solve
from optimization.strategies.after_auction import cleared_problem, guided_plan
from optimization.strategies.formulation import formulate, mean_plan, solved_decision
from optimization.strategies.interface import Decision, Plan, Situation
from optimization.strategies.studies.swarm.search import Method, search

BOUND_TIME = 0.2
"""The share of a live run's time that goes to the bound."""


def bid(situation: Situation) -> Decision:
    """A quantity, as in the study. The exact solver gives the bound, and nothing else."""
    situation = replace(situation, options=replace(situation.options, curve_steps=0))
    options, stop, seconds = situation.options, situation.stop, situation.seconds
    problem = formulate(
        situation, situation.outlook.scenarios(options.scenarios, options.scenario_count, options.models)
    )
    searching, bounding = (replace(stop, seconds=seconds and seconds * share) for share in (1 - BOUND_TIME, BOUND_TIME))
    found = search(problem, Method(**options.method), options.solver, searching)
    found = replace(found, lower_bound_eur=solve(problem, options.solver, bounding).lower_bound_eur)
    curves = quantity_bid(situation.terms, situation.fleet, found.schedule.bid_kwh[0])
    return solved_decision(curves, mean_plan(situation, problem, found.schedule), found)


def replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    """The swarm flies again from its earlier plan, on the true prices and the cleared position."""
    options, problem = situation.options, cleared_problem(situation, commitment)
    day = earlier.energy_kwh[problem.stores.cycling.device]
    first = np.pad(day, ((0, 0), (0, problem.shape[1] - day.shape[1])))
    found = search(problem, Method(**options.method), options.solver, situation.stop, first)
    return guided_plan(situation, problem, found)
