"""The baselines `idle` and `self-consumption`: no optimization, and a bid for what is expected to happen anyway.

Under `idle`, every device follows its own rule and batteries do nothing. Under `self-consumption`, each battery also
stores its home's PV surplus and covers its load.
"""

from functools import partial

import numpy as np

from optimization.arrays import Floats, cut, sum_matrix
from optimization.conditions import build_sites, build_stores
from optimization.delivery import rules
from optimization.delivery.step import Policy
from optimization.executor import executor_for
from optimization.fleet import Fleet
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.own_rules import simulate_self_consumption
from optimization.replay import idle_schedule
from optimization.strategies.formulation import formulate, mean_plan
from optimization.strategies.interface import Decision, Plan, Situation, Strategy
from optimization.strategies.shards.partition import partition_day
from optimization.strategies.shards.plans import PlanMerger


def uncontrolled_plan(situation: Situation, *, self_consumption: bool) -> tuple[Plan, Floats]:
    """Return the devices' mean plan under their own rules, and each home's flow without its devices.

    That flow is [home, step of the day]: the median net load, plus the curtailment that the export limit forces.
    """
    fleet = situation.fleet
    terms = situation.terms
    problem = formulate(situation, situation.outlook.scenarios("joint"), on_arrival=True, as_held=False)
    plan = mean_plan(situation, problem, idle_schedule(problem))

    median = situation.outlook.scenarios("median")
    sites = cut(build_sites(fleet, terms, median), slice(len(terms.starts)))
    net_load = sites.net_kwh[:, 0].astype(float)
    by_home = sum_matrix(fleet.devices.home, len(net_load))
    if self_consumption:
        rows = problem.stores.cycling.device
        plan.energy_kwh[rows] = 0
        batteries = build_stores(fleet, terms, situation.start, median).cycling
        demand = net_load + by_home @ plan.energy_kwh
        plan.energy_kwh[rows], plan.level_kwh[rows] = simulate_self_consumption(batteries, demand, sites)
    excess_export = -sites.export_limit_kwh[:, 0] - net_load - by_home @ plan.energy_kwh
    net_load += np.clip(excess_export, 0, sites.curtailable_kwh[:, 0])
    return plan, net_load


def _bid(situation: Situation, *, self_consumption: bool) -> Decision:
    sharded = partition_day(situation, "joint")
    plans = PlanMerger(sharded.split, situation.room)
    volumes = []

    def collect(result: tuple[Plan, Floats]) -> None:
        plan, volume_kwh = result
        plans.add(plan)
        volumes.append(volume_kwh)

    calls = (partial(_plan_and_volume, shard, self_consumption) for shard in sharded.situations())
    executor_for(len(sharded), situation.executor).run_shards("Expect", calls, range(len(sharded)), collect)
    bid = situation.gate.quantity_bid(situation.terms, situation.fleet, np.sum(volumes, axis=0))
    return Decision(bid, plans.plan())


def _plan_and_volume(situation: Situation, self_consumption: bool) -> tuple[Plan, Floats]:
    plan, net_load = uncontrolled_plan(situation, self_consumption=self_consumption)
    return plan, net_load.sum(0) + plan.energy_kwh.sum(0)


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan, *, self_consumption: bool) -> Policy:
    return partial(rules.uncontrolled, self_consumption=self_consumption)


def _baseline(*, self_consumption: bool) -> Strategy:
    return Strategy(
        bid=partial(_bid, self_consumption=self_consumption),
        policy=partial(_policy, self_consumption=self_consumption),
        in_shards=True,
        optimizes=False,
    )


IDLE = _baseline(self_consumption=False)
SELF_CONSUMPTION = _baseline(self_consumption=True)
