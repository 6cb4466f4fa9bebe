"""ADMM on one problem: its state, the iterations that move it, and the plan and the bound that any state gives.

`kernels.tables` defines the layout: rows, lanes, blocks, stacks of depth segments, home groups and units.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optimization.arrays import Flags, Floats
from optimization.problem import Problem, Schedule
from optimization.replay import risk_weighted
from optimization.solvers.fast.kernels.bound import dual_bound
from optimization.solvers.fast.kernels.homes import FREE, INTERCEPT, SLOPE
from optimization.solvers.fast.kernels.iteration import initialize_state, iterate, split_segments
from optimization.solvers.fast.kernels.plan import feasible_plan, flows_to_curtailment
from optimization.solvers.fast.kernels.simd import LANES
from optimization.solvers.fast.kernels.tables import SUM_ROWS, StoreRow
from optimization.solvers.fast.layout import (
    aligned_float32,
    aligned_zeros,
    build_layout,
    build_tables,
    in_single_precision,
    state_sizes,
    unpack_energies,
)
from optimization.solvers.fast.market import MarketClearing
from optimization.solvers.fast.penalties import parameters_with_penalties, price_range, step_sizes
from optimization.solvers.fast.store_table import build_store_table, secant_segments, tangent_segments, useful_depth
from optimization.solvers.fast.threads import KernelThreads
from optimization.solvers.tight import home_power_kwh, tight_homes

MAX_VIOLATION_KWH = 1e-7
"""How far a plan may miss a hard draw or end level: rounding, and no more."""
AVERAGED_SHARE = 0.35
"""The share of all iterations, counted from the last, whose levels a plan averages."""
INITIAL_SEGMENTS = 8
MAX_SEGMENTS = 64
MAX_STATE_ROWS = 70_000_000
"""About 2.2 GB. Segments are not halved beyond it."""


@dataclass(frozen=True)
class PackedPlan:
    """A schedule that keeps the limits of the devices and the homes, still in the kernels' layout."""

    cost_eur: float
    """Infinite if it misses a hard draw or end level."""
    scenario_eur: Floats
    bid_kwh: Floats
    energies: Floats
    """[row, lane]"""
    home_flows: Floats
    """[scenario, home group, step, lane], before curtailment."""
    prices: Floats
    pool_shares: Floats
    """[FREE or PAID, scenario, step]: the share of each pool of curtailable PV that is curtailed."""


class DualBound(NamedTuple):
    """A proven lower bound on the cost."""

    eur: float
    segment_error_eur: float
    """An estimate of the part of the gap that is due to the width of the segments."""


class Admm:
    """The state of one solve.

    In all methods, `weights` is [scenario]: the probabilities, or what CVaR makes of them.
    """

    def __init__(self, problem: Problem, initial_prices: Floats | None = None) -> None:
        scenarios, steps = problem.shape
        sites = problem.sites
        stores = build_store_table(problem)
        has_local_price = tight_homes(sites, problem.stores)
        has_peak_charge = sites.peak_eur_per_kwh[has_local_price] > 0 if sites else np.zeros(0, bool)
        layout = build_layout(stores, np.flatnonzero(has_local_price), has_peak_charge, scenarios)
        range_eur_per_kwh = price_range(problem)
        parameters = parameters_with_penalties(problem, stores, range_eur_per_kwh)

        self._problem = problem
        self._layout = layout
        self._depth = useful_depth(stores, range_eur_per_kwh)
        self._tables64 = build_tables(problem, stores, layout, parameters)
        # The series are large and are now in the tables. Only the batteries' past is needed again.
        self._stores = replace(stores, series=stores.series._replace(thermal={}, sessions={}))
        del stores
        self._tables32 = in_single_precision(self._tables64)
        self._market = self._build_market(has_local_price)
        # A floor on the demand's slope in kWh per EUR/kWh, which keeps the Newton step on the price finite.
        self._min_slope = 1e-3 * parameters[StoreRow.INV_RHO_FLOW, : self._stores.resident_count].sum() + 1e-3
        self.unit_count = len(layout.units)
        # Enough for every kernel: a row for each segment and point, 17 more for each point, and the rainflow trace.
        self.scratch_rows = (MAX_SEGMENTS + 17) * (steps + 2) + 3 * self._stores.past_kwh.shape[1]

        market = self._market.arrays
        self.prices = np.clip(market.price if initial_prices is None else initial_prices, market.long, market.short)
        self._bid = market.net_load_kwh.copy()
        self._state = self._set_segments(INITIAL_SEGMENTS)
        initialize_state(self._tables32, float(self.prices.mean()), self._state)
        self._demand_curves = aligned_zeros((scenarios, len(self._tables64.homes), steps, 2), np.float32)
        self._demand_curves[..., INTERCEPT, :] = self.prices[:, None, :, None]
        self._demand_curves[..., SLOPE, :] = 1
        self._mean_levels = aligned_zeros((int(layout.blocks["steps"].sum()),), np.float32)
        self._sums = np.zeros((self.unit_count, SUM_ROWS, steps))
        self._averaged_iterations = 0
        self.iterations = 0

    def _build_market(self, has_local_price: Flags) -> MarketClearing:
        problem = self._problem
        take_kwh, give_kwh = home_power_kwh(problem.stores, len(has_local_price))
        max_take_kwh = float(take_kwh.max(1).sum())
        curtailable_kwh = np.zeros(problem.shape)
        if problem.sites:
            pv_kwh = problem.sites.pv_kwh
            max_take_kwh += np.abs(pv_kwh.sum(0)).max()
            curtailable_kwh += np.maximum(pv_kwh[problem.sites.curtailable & ~has_local_price], 0).sum(0, dtype=float)
        return MarketClearing(
            problem.market,
            self._layout.units,
            curtailable_kwh=curtailable_kwh,
            max_take_kwh=max_take_kwh,
            max_give_kwh=float(give_kwh.max(1).sum()),
            pool_fee=self._tables64.pool_fee,
        )

    def _set_segments(self, count: int) -> Floats:
        """Give every stack this many segments, and return a zeroed state of the size that they need."""
        self._secants = self._layout.packed(secant_segments(self._stores, self._depth, count))
        self._tables32 = self._tables32._replace(segments=aligned_float32(self._secants))
        # The tangents carry no state, so the bound can afford more of them.
        tangents = self._layout.packed(tangent_segments(self._stores, self._depth, 2 * count + 8))
        self._tables64 = self._tables64._replace(segments=tangents)
        blocks = self._tables64.blocks
        sizes = state_sizes(blocks, count)
        blocks["state_row"] = np.cumsum(sizes) - sizes
        self.segments = count
        self.state_rows = int(sizes.sum())
        return aligned_zeros((self.state_rows,), np.float32)

    def refine_segments(self) -> None:
        """Halve every segment, if memory allows."""
        blocks = self._tables64.blocks
        old_count = self.segments
        new_count = 2 * old_count
        if new_count > MAX_SEGMENTS or state_sizes(blocks, new_count).sum() > MAX_STATE_ROWS:
            return
        old_rows = blocks["state_row"].copy()
        old_state = self._state
        self._state = self._set_segments(new_count)
        split_segments(blocks, old_rows, old_state, old_count, self._state)

    def advance(
        self, threads: KernelThreads, iterations: int, weights: Floats, deadline: float, *, fixed_prices: bool = False
    ) -> None:
        """Run that many iterations, but only one more once `time.monotonic` is past the deadline.

        The levels oscillate around their limit, so their mean over the last iterations is kept for the plan.
        """
        window = max(round(AVERAGED_SHARE * (self.iterations + iterations)), 1)
        sizes = step_sizes(self._stores, self.iterations)
        for remaining in range(iterations, 0, -1):
            is_late = time.monotonic() > deadline
            if remaining <= window or is_late:
                self._averaged_iterations = min(self._averaged_iterations + 1, window)
                averaging_weight = 1 / self._averaged_iterations
            else:
                self._averaged_iterations = 0
                averaging_weight = 0.0
            threads.run(
                iterate,
                np.float32,
                self._tables32,
                self._state,
                self._demand_curves,
                self.prices,
                sizes,
                self._mean_levels,
                averaging_weight,
                self._sums,
            )
            if not fixed_prices:
                self._market.update_prices(self._sums, self._min_slope, weights, self.prices, self._bid)
            self.iterations += 1
            if is_late:
                return

    def bound(self, threads: KernelThreads, weights: Floats) -> DualBound:
        """Evaluate the dual function at the current prices and multipliers."""
        by_unit = np.empty((self.unit_count, 2))
        threads.run(
            dual_bound,
            np.float64,
            self._tables64,
            self._secants,
            self._state,
            self._demand_curves,
            self.prices,
            by_unit,
        )
        devices_eur, segment_error_eur = weights @ self._market.sum_by_scenario(by_unit)
        bound_eur = self._market.bound_eur(weights, self.prices) + devices_eur + weights @ self._stores.fixed_eur
        return DualBound(float(bound_eur), abs(segment_error_eur))

    def bid_bound_eur(self, weights: Floats) -> float:
        """Return the bid's part of the bound. The rest bounds the cost of settling all energy at the current prices."""
        return self._market.bid_bound_eur(weights, self.prices)

    def plans(self, threads: KernelThreads, weights: Floats) -> list[PackedPlan]:
        """Return the devices' plan with the best bid for the weights, and under CVaR also with ADMM's own bid."""
        problem = self._problem
        prices = self.prices.copy()
        energies = np.empty(self._mean_levels.shape)
        home_flows = np.empty(self._demand_curves[..., INTERCEPT, :].shape)
        sums = np.empty_like(self._sums)
        costs_eur = np.empty(self.unit_count)
        violations_kwh = np.empty(self.unit_count)
        threads.run(
            feasible_plan,
            np.float64,
            self._tables64,
            self._state,
            self._mean_levels,
            prices,
            energies,
            home_flows,
            sums,
            costs_eur,
            violations_kwh,
        )
        devices_eur = self._market.sum_by_scenario(costs_eur) + self._stores.fixed_eur - self._stores.past_wear_eur
        is_feasible = violations_kwh.max() < MAX_VIOLATION_KWH

        bids = [self._market.best_bid(sums, weights, first_guess=self._bid)]
        if problem.risk.weight > 0:
            bids.append(self._bid.copy())
        plans = []
        for bid in bids:
            market_eur, pool_shares = self._market.settle(sums, bid)
            scenario_eur = market_eur + devices_eur
            cost_eur = risk_weighted(scenario_eur, problem.market.probability, problem.risk) if is_feasible else np.inf
            plans.append(PackedPlan(cost_eur, scenario_eur, bid, energies, home_flows, prices, pool_shares))
        return plans

    def finish(self, plan: PackedPlan) -> Schedule:
        """Unpack a plan. No iteration can follow, since the state is freed to make room."""
        del self._state
        curtailed_kwh = self._unpack_curtailment(plan)
        energy_kwh = unpack_energies(self._layout, self._stores, plan.energies, self._problem.shape)
        return Schedule(plan.bid_kwh, energy_kwh, curtailed_kwh)

    def _unpack_curtailment(self, plan: PackedPlan) -> Floats:
        """Return the [curtailable home, scenario, step] curtailment. This overwrites the plan's `home_flows`."""
        sites = self._problem.sites
        flows_to_curtailment(self._tables64, plan.prices, plan.pool_shares, plan.home_flows)
        if not sites:
            return np.zeros((0, *self._problem.shape))
        # Homes without a local price are all in the free pool.
        curtailed_kwh = np.maximum(sites.pv_kwh[sites.curtailable], 0) * plan.pool_shares[FREE]
        local_homes = self._layout.local_homes
        positions = np.flatnonzero(sites.curtailable[local_homes])
        group, lane = np.divmod(positions, LANES)
        rows = np.cumsum(sites.curtailable)[local_homes[positions]] - 1
        curtailed_kwh[rows] = plan.home_flows[:, group, :, lane]
        return curtailed_kwh
