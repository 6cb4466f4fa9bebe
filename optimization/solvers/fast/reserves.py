"""Reserves on the fast path: a second market, in which the batteries' holdings meet the offers or the awards.

It is cleared as the energy market is, with a price for each product, step and scenario. Given those prices, each
battery's problem stays its own. `kernels.holdings` gives the update, and `Reserves` the market's signs.
"""

from collections.abc import Sequence

import numpy as np

from optimization import holdings
from optimization.arrays import Floats, Ints, cut
from optimization.holdings import CHARGING, DISCHARGING, EMPTY, STORED
from optimization.problem import Problem, Reserves, ReserveSchedule
from optimization.replay import reserve_room
from optimization.solvers.fast.kernels.holdings import (
    BATTERY_ROWS,
    EMPTY_AT_START,
    FIRST_EMPTY,
    FIRST_STORED,
    HELD,
    RHO_LEVEL,
    RHO_POWER,
    ROOMS,
    STORED_AT_START,
    HoldingTables,
    follow_stores,
    pull_at_stores,
)
from optimization.solvers.fast.kernels.iteration import StepSizes
from optimization.solvers.fast.kernels.tables import SCENARIO, SUM_ROWS, SumRow
from optimization.solvers.fast.layout import aligned_float32, aligned_zeros
from optimization.solvers.fast.market import MarketClearing, MarketParticipant, check_prices
from optimization.solvers.fast.penalties import holding_penalties
from optimization.solvers.fast.threads import KernelThreads
from optimization.solvers.fast.zone import Zone, ZonePlan

RIVALRY_FACTOR = 2.0
"""Shortens the holdings' steps where several products, besides the handover, compete for the same room. Each price
moves as if the others stood still, and together they would overshoot."""
MIN_SLOPE = 1e-6
"""In kW per EUR/kW. It keeps the Newton step on the price finite where no battery can hold a product."""


class _ZoneHoldings:
    """The state of the holdings in one zone. Its batteries are the `rows` of the whole problem's."""

    def __init__(self, problem: Problem, reserves: Reserves, zone: Zone, rows: Ints) -> None:
        self.zone = zone
        self.rows = rows
        self.lanes = zone.pull_batteries(reserves.steps)
        scenarios, packs = self.lanes.blocks.shape
        products = len(reserves.products)
        devices = problem.stores.cycling.devices
        use = holdings.usage(reserves.needs, devices, problem.step_hours)[..., rows]
        rho_power, rho_level = (rho[rows] for rho in holding_penalties(problem))

        batteries = np.empty((BATTERY_ROWS, len(rows)))
        batteries[RHO_POWER] = rho_power
        batteries[RHO_LEVEL] = rho_level
        batteries[[FIRST_STORED, FIRST_EMPTY]] = reserves.start_room_kwh[:, rows]
        # The curvature if every room were binding. A step by its inverse cannot overshoot.
        squared = use**2
        curvature = rho_power * (squared[:, CHARGING] + squared[:, DISCHARGING])
        curvature += 2 * rho_level * (squared[:, STORED] + squared[:, EMPTY])
        if len(reserves.products) > 2:
            curvature *= RIVALRY_FACTOR
        by_product = np.concatenate([use, 1 / curvature[:, None]], axis=1)
        limits = np.array([reserves.most_kw[:, rows], reserves.cost_eur_per_kw[:, rows]]).transpose(3, 1, 0, 2)
        self._tables = HoldingTables(
            blocks=self.lanes.blocks,
            batteries=aligned_float32(self.lanes.packed(batteries)),
            products=aligned_float32(self.lanes.packed(by_product)),
            limits=aligned_float32(self.lanes.packed(limits)),
        )
        self._rho = np.array([rho_power, rho_power, *[rho_level] * 4])

        # At first nothing is held, and every battery rests.
        self._state = aligned_zeros((scenarios, packs, reserves.steps, ROOMS + products), np.float32)
        at_rest = reserve_room(problem.stores.cycling, reserves, np.zeros((len(devices), 1, reserves.steps)))
        at_rest = at_rest.mean(2)[[CHARGING, DISCHARGING, STORED, EMPTY, STORED, EMPTY]][:, rows]
        self._state[..., :ROOMS, :] = self.lanes.packed(at_rest.transpose(2, 0, 1))
        self._mean_held = aligned_zeros((scenarios, packs, reserves.steps, products), np.float32)
        self._sums = np.zeros((scenarios, SUM_ROWS, products * reserves.steps))

    def pull(self, threads: KernelThreads, prices: Floats, sizes: StepSizes) -> None:
        arguments = (self.zone.iteration_tables, self._tables, self._state, prices, sizes.relaxation)
        threads.run(pull_at_stores, np.float32, len(prices), *arguments)

    def follow(self, threads: KernelThreads, prices: Floats, sizes: StepSizes, averaging_weight: float) -> Floats:
        threads.run(
            follow_stores,
            np.float32,
            len(prices),
            self.zone.iteration_tables,
            self._tables,
            self._state,
            prices,
            sizes.relaxation,
            sizes.damping,
            self._mean_held,
            averaging_weight,
            self._sums,
        )
        return self._sums

    def mean_held_kw(self) -> Floats:
        """Return the [product, battery, scenario, step] mean of the last iterations."""
        return np.moveaxis(self.lanes.unpacked(self._mean_held), -1, 0)

    def multipliers(self, use: Floats) -> Floats:
        """Return the [room, battery, scenario, step] multipliers, given the batteries' use of the resources."""
        state = np.moveaxis(self.lanes.unpacked(self._state), -1, 0)
        needed = holdings.used(use, state[HELD:])[[CHARGING, DISCHARGING, STORED, EMPTY, STORED, EMPTY]]
        return self._rho[:, :, None, None] * np.maximum(needed - state[:ROOMS], 0)


class ReserveClearing:
    """The reserves' market in one solve, and the holdings of all zones. `weights` is [scenario] in all methods."""

    def __init__(
        self, problem: Problem, zones: Sequence[Zone], battery_rows: Sequence[Ints], initial_prices: Floats | None
    ) -> None:
        """`battery_rows` holds the rows of each zone's batteries."""
        reserves = problem.reserves
        assert reserves is not None
        market = reserves.market
        check_prices(market)
        self._reserves = reserves
        self._batteries = cut(problem.stores.cycling, slice(reserves.steps))
        self._use = holdings.usage(reserves.needs, self._batteries.devices, problem.step_hours)
        self._parts = {
            number: _ZoneHoldings(problem, reserves, zone, rows)
            for number, (zone, rows) in enumerate(zip(zones, battery_rows, strict=True))
            if len(rows)
        }
        prices = np.clip(market.price if initial_prices is None else initial_prices, market.long, market.short)
        self.prices = np.array(prices, float, order="C")
        self._bid = np.zeros_like(self.prices)
        self._mean_bid = np.zeros_like(self.prices)

        units = np.zeros((len(prices), 3), np.int64)
        units[:, SCENARIO] = np.arange(len(units))
        nothing = np.zeros_like(self.prices)
        most_kw = float(reserves.most_kw.sum(1).max())
        self._market = MarketClearing(market, [MarketParticipant(units, nothing, 0.0, most_kw, nothing)])

    def pull(self, threads: KernelThreads, sizes: StepSizes) -> None:
        """Do the holdings' part of an iteration that comes before the stores' part."""
        for part in self._parts.values():
            part.pull(threads, self.prices, sizes)

    def follow(self, threads: KernelThreads, sizes: StepSizes, averaging_weight: float) -> Floats:
        """Do the part that comes after it, and return the sums for `update_prices`."""
        sums = [part.follow(threads, self.prices, sizes, averaging_weight) for part in self._parts.values()]
        return sums[0] if len(sums) == 1 else np.sum(sums, axis=0)

    def update_prices(self, sums: Floats, weights: Floats, averaging_weight: float) -> None:
        self._market.update_prices(sums, MIN_SLOPE, weights, self.prices, self._bid)
        self._mean_bid += averaging_weight * (self._bid - self._mean_bid)

    def bid_bound_eur(self, weights: Floats) -> float:
        return self._market.bid_bound_eur(weights, self.prices)

    def prepare_bound(self, weights: Floats) -> float:
        """Hand the rooms' multipliers to the zones' bounds, and return the rest of the reserves' part of the bound.

        The Lagrangian has  multiplier × (need − room)  for each room. A room is a constant plus a sum of flows, so that
        puts a price on each flow. What is left is linear in the holdings, and so least at none or at the most.
        """
        reserves = self._reserves
        devices = self._batteries.devices
        max_rise, max_fall = self._batteries.level_power_kwh()
        price = reserves.by_product(self.prices)[:, None]
        scenario_eur = np.zeros(len(weights))
        for part in self._parts.values():
            rows = part.rows
            use = self._use[..., rows]
            multiplier = part.multipliers(use)
            by_resource = multiplier[:STORED_AT_START].copy()
            by_resource[STORED] += multiplier[STORED_AT_START]
            by_resource[EMPTY] += multiplier[EMPTY_AT_START]
            margin = reserves.cost_eur_per_kw[:, rows, None] - price + np.einsum("prb,rbst->pbst", use, by_resource)
            scenario_eur += np.einsum("pbst,pbt->s", np.minimum(margin, 0), reserves.most_kw[:, rows])

            # From here on, STORED and EMPTY are all multipliers of the level at a step's end.
            at_start = multiplier[[STORED_AT_START, EMPTY_AT_START]]
            multiplier[[STORED, EMPTY], ..., :-1] += at_start[..., 1:]
            start_kwh = self._batteries.start_kwh[rows, None, None]
            at_rest_eur = multiplier[CHARGING] * max_rise[rows] + multiplier[DISCHARGING] * max_fall[rows]
            at_rest_eur += multiplier[STORED] * (start_kwh - devices.min_kwh[rows, None, None])
            at_rest_eur += multiplier[EMPTY] * (devices.capacity_kwh[rows, None, None] - start_kwh)
            scenario_eur -= at_rest_eur.sum((0, 2))
            scenario_eur -= np.einsum("rbs,rb->s", at_start[..., 0], reserves.start_room_kwh[:, rows])

            on_later_levels = (multiplier[EMPTY] - multiplier[STORED])[..., ::-1].cumsum(2)[..., ::-1]
            part.zone.set_flow_prices(part.lanes, multiplier[CHARGING] - multiplier[DISCHARGING] + on_later_levels)
        return float(weights @ scenario_eur) + self.bid_bound_eur(weights)

    def plan(self, zones: Sequence[ZonePlan], weights: Floats) -> ReserveSchedule:
        """Return holdings near those of the last iterations that fit the zones' plans, with the best bid for them."""
        reserves = self._reserves
        wanted_kw = np.zeros((len(reserves.products), len(self._batteries), len(weights), reserves.steps))
        energy_kwh = np.zeros(wanted_kw.shape[1:])
        for number, part in self._parts.items():
            wanted_kw[:, part.rows] = part.mean_held_kw()
            energy_kwh[part.rows] = part.lanes.steps_of(zones[number].energies)
        room = reserve_room(self._batteries, reserves, energy_kwh)
        most_kw = reserves.most_kw[:, :, None]
        held_kw = holdings.matched(self._use, room, wanted_kw, most_kw, -reserves.by_product(self._mean_bid))

        total_kw = held_kw.sum(1)
        sums = np.zeros((len(weights), SUM_ROWS, self.prices.shape[1]))
        sums[:, SumRow.DEMAND] = reserves.as_columns(total_kw)
        bid_kw = self._market.best_bid(sums, weights, first_guess=self._mean_bid)
        held_kw *= np.minimum(-reserves.by_product(bid_kw) / np.maximum(total_kw, 1e-9), 1)[:, None]
        return ReserveSchedule(bid_kw, held_kw)
