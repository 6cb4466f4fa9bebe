"""The plan on the cleared position and the true prices, and its delivery. The optimizing strategies share both."""

from dataclasses import fields, replace
from functools import partial

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization.delivery import rules
from optimization.delivery.correction import correction, unseen_kwh
from optimization.delivery.correction.parameters import PolicyParameters
from optimization.delivery.step import Commitment, Observation, Policy, Response
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.problem import Problem, Solution
from optimization.strategies.formulation import as_planned, formulate, mean_plan
from optimization.strategies.guiding import guide_of
from optimization.strategies.interface import Options, Plan, Situation
from optimization.strategies.shards.partition import partition_day
from optimization.strategies.shards.solving import Shard, ShardSteps, solve_day

SURPRISE_KEPT = 0.5
"""The share of a day's price surprise that is expected again at the same time on the next day."""


def replan(situation: Situation, earlier: Plan, commitment: Commitment) -> Plan:
    dealt = partition_day(situation, "joint", situation.options.scenario_count)
    work = ShardSteps[None](partial(_scenarios, commitment), pose=partial(_on_position, commitment), plan=guided_plan)
    return solve_day(dealt, work, situation.stop).plan


def cleared_problem(situation: Situation, commitment: Commitment) -> Problem:
    return _on_position(commitment, Shard(situation), _scenarios(commitment, situation))


def _scenarios(commitment: Commitment, situation: Situation) -> Scenarios:
    return with_true_prices(situation.outlook.scenarios("joint", situation.options.scenario_count), commitment)


def _on_position(commitment: Commitment, shard: Shard, scenarios: Scenarios) -> Problem:
    return formulate(shard.situation, scenarios, position_kwh=shard.position_kwh(commitment.position_kwh))


def guided_plan(situation: Situation, problem: Problem, solution: Solution) -> Plan:
    """The plan, with all that `policy` needs."""
    plan = mean_plan(situation, problem, solution.schedule)
    return replace(plan, arrays=vars(guide_of(situation.fleet, problem, solution, plan.level_kwh)))


def with_true_prices(scenarios: Scenarios, commitment: Commitment) -> Scenarios:
    true, expected = commitment.price_eur_per_mwh, scenarios.probability @ scenarios.price_eur_per_mwh
    day = len(true)
    later = expected[day:] + SURPRISE_KEPT * np.resize(true - expected[:day], len(expected) - day)
    return replace(scenarios, price_eur_per_mwh=np.tile(np.r_[true, later], (len(scenarios.probability), 1)))


def policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan) -> Policy:
    guide = PolicyParameters(
        **{f.name: np.asarray(plan.arrays[f.name]) for f in fields(PolicyParameters) if f.name in plan.arrays}
    )
    corrected = correction(as_planned(fleet, options), terms, guide, late=options.late_measurements)
    if options.correction:
        return corrected

    def uncorrected(moment: Observation) -> Response:
        """Batteries keep to the plan, and the rest act as if the net load were as forecast."""
        now = moment.stores.cycling
        batteries = rules.firm(now, now.energy(plan.level_kwh[now.device, moment.step] - now.start_kwh))
        unseen = unseen_kwh(moment, guide.net_load_kwh, corrected=False)
        return corrected(moment).with_offers(cycling=batteries)._replace(unseen_kwh=unseen)

    return uncorrected
