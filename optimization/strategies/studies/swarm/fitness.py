"""The lower level of the decomposition: from aggregated levels to a plan for every battery, and its true cost."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optimization.arrays import Floats, Ints, group_equal_rows
from optimization.devices import Devices
from optimization.problem import Problem, Schedule
from optimization.replay import metered_kwh, replay, risk_weighted, with_best_bid
from optimization.strategies.headroom import headroom, plain, resting
from optimization.strategies.studies.swarm.kernels.disaggregation import Kinds, Scratch
from optimization.strategies.studies.swarm.kernels.fitness import Trade, evaluate

USUAL_DEPTH = 0.25


def swing_shares(batteries: Devices) -> Floats:
    """Swings in kWh at which all batteries have the same marginal wear, while the pool swings by its usual depth.

    With one aging exponent their ratios hold at any depth, so they meet the study's condition 23 until a limit binds.
    """
    capacity, exponent = batteries.capacity_kwh, np.maximum(batteries.aging_exponent, 1.2)
    slope, usable = exponent * batteries.full_cycle_eur / capacity + 1e-9, capacity - batteries.min_kwh
    low, high = 1e-12, 1e3
    for _ in range(40):
        multiplier = np.sqrt(low * high)
        swing = capacity * np.clip((multiplier / slope) ** (1 / (exponent - 1)), 1e-4, 1)
        low, high = (multiplier, high) if swing.sum() < USUAL_DEPTH * usable.sum() else (low, multiplier)
    return swing


class Fitness:
    """The cost of particles, [particle, scenario, step], while the other stores and curtailment keep to `others`."""

    def __init__(self, problem: Problem, others: Schedule, rounds: int = 0) -> None:
        self.problem, self.others, self.rounds = problem, with_best_bid(problem, resting(problem, others)), rounds
        market, has_fees = problem.market, bool(problem.sites and problem.sites.is_charged.any())
        self.kinds, self.kind = _kinds(problem, others, with_demand=has_fees)
        floats = metered_kwh(problem, self.others), market.price, market.short, market.long
        self.trade = Trade._make(
            [
                *map(plain, (market.probability, *floats)),
                market.edges,
                *map(plain, (market.least_kwh, market.most_kwh)),
                has_fees,
            ]
        )
        count, steps = len(self.kinds.alike), problem.shape[1]
        points = steps + self.kinds.past_kwh.shape[1]
        self._scratch = Scratch._make(
            [*np.empty((5, count, steps)), np.empty(count), np.empty(points), np.empty(points, int)]
        )
        self._energy, self._metered = np.empty((count, *problem.shape)), np.empty(problem.shape)
        # What no particle can change: the other devices' own costs, less the wear of the batteries' past.
        rest = np.full((1, *problem.shape), problem.stores.cycling.start_kwh.sum())
        quantity = replace(problem, market=replace(market, price_class=0 * market.price_class))
        self._fixed_eur = replay(quantity, with_best_bid(quantity, self.others)).scenario_eur - self._costs(rest, 0)[0]

    def of_whole(self, particles_kwh: Floats) -> Floats:
        """[particle, 1], each with its own best bid. The particles are cut in place to what the pool can follow."""
        costs = self._costs(particles_kwh.reshape(-1, *self.problem.shape), self.rounds) + self._fixed_eur
        if not self.problem.risk.weight:
            return costs @ self.trade.probability[:, None]
        return np.array([[risk_weighted(cost, self.trade.probability, self.problem.risk)] for cost in costs])

    def under_bid(self, volume_kwh: Floats) -> Callable[[Floats], Floats]:
        """The fitness [particle, scenario] under a given bid, where no scenario depends on another."""
        trade = self.trade._replace(least_kwh=plain(volume_kwh), most_kwh=plain(volume_kwh))
        return lambda particles_kwh: self._costs(particles_kwh, self.rounds, trade) + self._fixed_eur

    def schedule(self, particle_kwh: Floats, rounds: int) -> Schedule:
        """The whole schedule of one particle, after at most so many rounds of disaggregation."""
        self._costs(particle_kwh[None].copy(), rounds)
        return with_best_bid(self.problem, self.others.with_energy(cycling=self._energy[self.kind]))

    def _costs(self, particles_kwh: Floats, rounds: int, trade: Trade | None = None) -> Floats:
        costs, trade = np.empty(particles_kwh.shape[:2]), trade or self.trade
        evaluate(self.kinds, trade, particles_kwh, rounds, self._scratch, self._metered, self._energy, costs)
        return costs


def _kinds(problem: Problem, others: Schedule, *, with_demand: bool) -> tuple[Kinds, Ints]:
    """The kinds, and each battery's. Wear is convex, so it is best for batteries that are alike to act alike."""
    task, room = problem.stores.cycling, headroom(problem, others)
    packs, demand = task.devices, room.demand_kwh * with_demand
    rise, fall = room.most_kwh * packs.charge_efficiency, -room.least_kwh / packs.discharge_efficiency
    columns = (
        packs.min_kwh,
        packs.capacity_kwh,
        packs.charge_efficiency,
        packs.discharge_efficiency,
        packs.full_cycle_eur / packs.capacity_kwh**packs.aging_exponent,
        packs.aging_exponent,
        swing_shares(packs),
        task.end_value_eur_per_kwh,
        task.past_kwh,
    )
    by_step = rise, fall, demand, room.import_fee_eur_per_kwh, room.export_fee_eur_per_kwh
    first, kind, count = group_equal_rows(*columns, *(each.T for each in by_step))
    arrays = count.astype(float), *(column[first] for column in columns), *(each[..., first] for each in by_step)
    return Kinds._make(map(plain, arrays)), kind
