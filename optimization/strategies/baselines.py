"""`idle` and `self-consumption`: no optimization, and a bid of what is expected to happen anyway."""

from functools import partial

import numpy as np

from optimization.arrays import cut, sum_matrix
from optimization.conditions import build_sites, build_stores
from optimization.delivery import rules
from optimization.delivery.step import Policy
from optimization.executor import executor_for
from optimization.fleet import Fleet
from optimization.market.orders import quantity_bid
from optimization.market.terms import Terms
from optimization.own_rules import simulate_self_consumption
from optimization.replay import idle_schedule
from optimization.strategies.formulation import formulate, mean_plan
from optimization.strategies.interface import Decision, Options, Plan, Situation, Strategy
from optimization.strategies.shards.partition import partition_day
from optimization.strategies.shards.plans import PlanMerger


def expected_use(situation: Situation, *, self_consumption: bool) -> tuple[Plan, np.ndarray]:
    """The devices' mean path under the rules, and each home's median net load less forced curtailment, by step."""
    fleet, terms, day = situation.fleet, situation.terms, len(situation.terms.starts)
    problem = formulate(situation, situation.outlook.scenarios("joint"), on_arrival=True, as_held=False)
    plan = mean_plan(situation, problem, idle_schedule(problem))
    expected = situation.outlook.scenarios("median")
    median = cut(build_sites(fleet, terms, expected), slice(day))
    net, stores = median.net_kwh[:, 0].astype(float), problem.stores.cycling
    rows, used = stores.device, sum_matrix(fleet.devices.home, len(net))
    if self_consumption:
        plan.energy_kwh[rows] = 0
        sunlit = build_stores(fleet, terms, situation.start, expected).cycling
        plan.energy_kwh[rows], plan.level_kwh[rows] = simulate_self_consumption(sunlit, net + used @ plan.energy_kwh)
    net += np.clip(-median.export_limit_kwh[:, 0] - net - used @ plan.energy_kwh, 0, median.curtailable_kwh[:, 0])
    return plan, net


def _bid(situation: Situation, *, self_consumption: bool) -> Decision:
    dealt = partition_day(situation, "joint")
    calls = (partial(_shard_use, shard, self_consumption) for shard in dealt.situations())
    joining, volumes = PlanMerger(dealt.split, situation.room), []

    def take(result: tuple[Plan, np.ndarray]) -> None:
        joining.add(result[0])
        volumes.append(result[1])

    executor_for(len(dealt), situation.executor).run_shards("Expect", calls, range(len(dealt)), take)
    return Decision(
        quantity_bid(situation.terms, situation.fleet, np.sum(volumes, axis=0), situation.gate.position_kwh),
        joining.plan(),
    )


def _shard_use(situation: Situation, self_consumption: bool) -> tuple[Plan, np.ndarray]:
    plan, net = expected_use(situation, self_consumption=self_consumption)
    return plan, net.sum(0) + plan.energy_kwh.sum(0)


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan, *, self_consumption: bool) -> Policy:
    return partial(rules.uncontrolled, self_consumption=self_consumption)


IDLE, SELF_CONSUMPTION = (
    Strategy(
        partial(_bid, self_consumption=covers),
        partial(_policy, self_consumption=covers),
        in_shards=True,
        optimizes=False,
    )
    for covers in (False, True)
)
