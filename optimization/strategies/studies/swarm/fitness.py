"""The fitness of a particle: split it into a plan for every battery, and compute that plan's true cost.

A *particle* is the level of the *pool*, which is all batteries together, in every scenario and step. This is the lower
level of the decomposition in the study, Correa-Florez et al. (2018).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optimization.arrays import Floats, Ints, group_equal_rows
from optimization.devices import Devices
from optimization.problem import Problem, Schedule
from optimization.replay import metered_kwh, replay, risk_weighted, with_best_bid
from optimization.strategies.headroom import battery_headroom, kernel_array, with_idle_batteries
from optimization.strategies.studies.swarm.kernels.disaggregation import BatteryGroups, DisaggregationScratch
from optimization.strategies.studies.swarm.kernels.fitness import FitnessMarket, evaluate

TYPICAL_DEPTH = 0.25
"""The depth of the pool's cycle, as a share of its usable capacity, for which the initial shares are computed."""
MIN_EXPONENT = 1.2
"""Keeps the shares finite for a battery whose wear is nearly linear."""


class Fitness:
    """The cost of particles [particle, scenario, step], while the other stores and curtailment follow `others`.

    `rounds` is the number of rounds of disaggregation in each evaluation.
    """

    def __init__(self, problem: Problem, others: Schedule, rounds: int = 0) -> None:
        self.problem = problem
        self.others = with_best_bid(problem, with_idle_batteries(problem, others))
        self.rounds = rounds
        has_fees = bool(problem.sites and problem.sites.is_charged.any())
        self.groups, self._group_by_battery = _group_batteries(problem, others, has_fees=has_fees)
        market = problem.market
        self._market = FitnessMarket(
            probability=kernel_array(market.probability),
            others_kwh=kernel_array(metered_kwh(problem, self.others)),
            price=kernel_array(market.price),
            short=kernel_array(market.short),
            long=kernel_array(market.long),
            product_edges=market.edges,
            min_bid_kwh=kernel_array(market.least_kwh),
            max_bid_kwh=kernel_array(market.most_kwh),
            has_fees=has_fees,
        )
        self._scratch = _allocate_scratch(self.groups, steps=problem.shape[1])
        self._energy_kwh = np.empty((len(self.groups.battery_count), *problem.shape))
        self._metered_kwh = np.empty(problem.shape)
        self._fixed_eur = self._fixed_cost_eur()

    def with_free_bid(self, particles_kwh: Floats) -> Floats:
        """Return the costs [particle, 1], each under its own best bid.

        The particles are clipped in place to what the pool can follow.
        """
        particles_kwh = particles_kwh.reshape(-1, *self.problem.shape)
        costs = self._variable_cost_eur(particles_kwh, self.rounds, self._market) + self._fixed_eur
        probability = self._market.probability
        if not self.problem.risk.weight:
            return costs @ probability[:, None]
        return np.array([[risk_weighted(by_scenario, probability, self.problem.risk)] for by_scenario in costs])

    def with_fixed_bid(self, bid_kwh: Floats) -> Callable[[Floats], Floats]:
        """Return a function that gives the costs [particle, scenario] under one bid, which decouples the scenarios."""
        market = self._market._replace(min_bid_kwh=kernel_array(bid_kwh), max_bid_kwh=kernel_array(bid_kwh))
        return lambda particles_kwh: self._variable_cost_eur(particles_kwh, self.rounds, market) + self._fixed_eur

    def schedule(self, particle_kwh: Floats, rounds: int) -> Schedule:
        """Return the whole schedule of one particle, after at most `rounds` rounds of disaggregation."""
        self._variable_cost_eur(particle_kwh[None].copy(), rounds, self._market)  # fills `_energy_kwh`
        battery_kwh = self._energy_kwh[self._group_by_battery]
        return with_best_bid(self.problem, self.others.with_energy(cycling=battery_kwh))

    def _variable_cost_eur(self, particles_kwh: Floats, rounds: int, market: FitnessMarket) -> Floats:
        costs = np.empty(particles_kwh.shape[:2])
        evaluate(self.groups, market, particles_kwh, rounds, self._scratch, self._metered_kwh, self._energy_kwh, costs)
        return costs

    def _fixed_cost_eur(self) -> Floats:
        """Return [scenario]: what no particle changes: the other devices' own costs, less the batteries' past wear.

        It is found as the true cost less the kernel's, both with the batteries at rest and one quantity per product.
        """
        market = self.problem.market
        one_quantity = replace(self.problem, market=replace(market, price_class=np.zeros_like(market.price_class)))
        true_cost_eur = replay(one_quantity, with_best_bid(one_quantity, self.others)).scenario_eur
        at_rest_kwh = np.full((1, *self.problem.shape), self.problem.stores.cycling.start_kwh.sum())
        return true_cost_eur - self._variable_cost_eur(at_rest_kwh, 0, self._market)[0]


def equal_wear_swings(batteries: Devices) -> Floats:
    """Return the depths in kWh at which all batteries have the same marginal wear in a typical cycle of the pool.

    A cycle of x kWh costs c (x / capacity)^k, so the marginal wear is λ at

        x = capacity × (λ capacity / (k c))^(1 / (k − 1))

    and λ is found by bisection on a log scale. If all batteries have one exponent k, the depths keep their ratios in
    any cycle, so they meet the study's optimality condition 23 until a limit binds.
    """
    capacity_kwh = batteries.capacity_kwh
    exponent = np.maximum(batteries.aging_exponent, MIN_EXPONENT)
    marginal_wear_at_full_depth = exponent * batteries.full_cycle_eur / capacity_kwh + 1e-9
    pool_swing_kwh = TYPICAL_DEPTH * (capacity_kwh - batteries.min_kwh).sum()
    low = 1e-12
    high = 1e3
    for _ in range(40):
        marginal_wear = np.sqrt(low * high)
        depth = np.clip((marginal_wear / marginal_wear_at_full_depth) ** (1 / (exponent - 1)), 1e-4, 1)
        swing_kwh = capacity_kwh * depth
        if swing_kwh.sum() < pool_swing_kwh:
            low = marginal_wear
        else:
            high = marginal_wear
    return swing_kwh


def _group_batteries(problem: Problem, others: Schedule, *, has_fees: bool) -> tuple[BatteryGroups, Ints]:
    """Return the groups of identical batteries, and each battery's group. Wear is convex, so they best act alike."""
    stores = problem.stores.cycling
    batteries = stores.devices
    limits = battery_headroom(problem, others)
    by_battery = {
        "min_kwh": batteries.min_kwh,
        "capacity_kwh": batteries.capacity_kwh,
        "charge_efficiency": batteries.charge_efficiency,
        "discharge_efficiency": batteries.discharge_efficiency,
        "wear_eur": batteries.full_cycle_eur / batteries.capacity_kwh**batteries.aging_exponent,
        "exponent": batteries.aging_exponent,
        "initial_share": equal_wear_swings(batteries),
        "end_value_eur_per_kwh": stores.end_value_eur_per_kwh,
        "past_kwh": stores.past_kwh,
    }
    by_step = {
        "max_rise_kwh": limits.most_kwh * batteries.charge_efficiency,
        "max_fall_kwh": -limits.least_kwh / batteries.discharge_efficiency,
        # Without fees a home's demand does not matter, and must not keep batteries in separate groups.
        "demand_kwh": limits.demand_kwh * has_fees,
        "import_fee_eur_per_kwh": limits.import_fee_eur_per_kwh,
        "export_fee_eur_per_kwh": limits.export_fee_eur_per_kwh,
    }
    first, group_by_battery, count = group_equal_rows(*by_battery.values(), *(table.T for table in by_step.values()))
    groups = BatteryGroups(
        battery_count=kernel_array(count.astype(float)),
        **{name: kernel_array(column[first]) for name, column in by_battery.items()},
        **{name: kernel_array(table[..., first]) for name, table in by_step.items()},
    )
    return groups, group_by_battery


def _allocate_scratch(groups: BatteryGroups, steps: int) -> DisaggregationScratch:
    group_count, past_points = groups.past_kwh.shape
    return DisaggregationScratch(
        level_kwh=np.empty((group_count, steps)),
        share=np.empty((group_count, steps)),
        trial_share=np.empty((group_count, steps)),
        marginal_wear=np.empty((group_count, steps)),
        trial_marginal_wear=np.empty((group_count, steps)),
        headroom_kwh=np.empty(group_count),
        stack_kwh=np.empty(past_points + steps),
        stack_step=np.empty(past_points + steps, int),
    )
