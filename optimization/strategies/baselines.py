"""`idle` and `self-consumption`: no optimization, and a bid of what is expected to happen anyway."""

from functools import partial

import numpy as np

from optimization.arrays import cut, summing
from optimization.conditions import sites_of
from optimization.delivery import rules
from optimization.delivery.step import Policy
from optimization.fleet import Fleet
from optimization.market.curves import quantity_bid
from optimization.market.terms import Terms
from optimization.replay import idle_schedule
from optimization.strategies.formulation import formulate, mean_plan
from optimization.strategies.interface import Decision, Options, Plan, Situation, Strategy


def expected_use(situation: Situation, *, self_consumption: bool) -> tuple[Plan, np.ndarray]:
    """The devices' mean path under the rules, and each home's median net load, [home, step of the day]."""
    fleet, terms, day = situation.fleet, situation.terms, len(situation.terms.starts)
    problem = formulate(situation, situation.outlook.scenarios("joint"), on_arrival=True)
    plan = mean_plan(situation, problem, idle_schedule(problem))
    median = cut(sites_of(fleet, terms, situation.outlook.scenarios("median")), slice(day))
    net, stores = median.net_kwh[:, 0].astype(float), problem.stores.cycling
    if self_consumption:
        rows, level = stores.device, situation.start.residents.level_kwh[stores.device]
        plan.energy_kwh[rows] = 0
        demand = net + summing(fleet.devices.home, len(net)) @ plan.energy_kwh
        for step in range(day):
            now = cut(stores, step, 0).at(level)
            plan.energy_kwh[rows, step] = energy = rules.covering(now, demand[:, step])
            plan.level_kwh[rows, step] = level = level + now.stored(energy)
    return plan, net


def _bid(situation: Situation, *, self_consumption: bool) -> Decision:
    plan, net = expected_use(situation, self_consumption=self_consumption)
    return Decision(quantity_bid(situation.terms, situation.fleet, net.sum(0) + plan.energy_kwh.sum(0)), plan)


def _policy(fleet: Fleet, terms: Terms, options: Options, plan: Plan, *, self_consumption: bool) -> Policy:
    return partial(rules.uncontrolled, self_consumption=self_consumption)


IDLE, SELF_CONSUMPTION = (
    Strategy(partial(_bid, self_consumption=covers), partial(_policy, self_consumption=covers), optimizes=False)
    for covers in (False, True)
)
