"""A *zone*: stores and homes that meet in one price, with their part of ADMM's state.

A portfolio without communities is a single zone, at the market's price. `communities` adds the zones that are behind a
meter of their own. `kernels.tables` defines the layout: rows, lanes, blocks, depth segments, home groups and units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optimization.arrays import Flags, Floats
from optimization.devices import ByRole
from optimization.problem import Problem
from optimization.solvers.fast.kernels.bound import dual_bound
from optimization.solvers.fast.kernels.homes import FREE, INTERCEPT, SLOPE
from optimization.solvers.fast.kernels.iteration import StepSizes, initialize_state, iterate, split_segments
from optimization.solvers.fast.kernels.plan import feasible_plan, flows_to_curtailment
from optimization.solvers.fast.kernels.simd import LANES
from optimization.solvers.fast.kernels.tables import FIRST_GROUP, PULL_ROWS, SUM_ROWS, KernelTables, StoreRow
from optimization.solvers.fast.layout import (
    BatteryLanes,
    aligned_float32,
    aligned_zeros,
    build_layout,
    build_tables,
    in_single_precision,
    state_sizes,
    unpack_energies,
)
from optimization.solvers.fast.market import MarketParticipant
from optimization.solvers.fast.penalties import parameters_with_penalties, price_range, step_sizes
from optimization.solvers.fast.store_table import build_store_table, secant_segments, tangent_segments, useful_depth
from optimization.solvers.fast.threads import KernelThreads
from optimization.solvers.tight import flow_bounds_kwh, home_count, home_power_kwh, tight_homes

MAX_VIOLATION_KWH = 1e-7
"""How far a plan may miss a hard draw or end level: rounding, and no more."""
INITIAL_SEGMENTS = 8
MAX_SEGMENTS = 64


@dataclass(frozen=True)
class ZonePlan:
    """A zone's schedule, which keeps the limits of the devices and the homes. It is still in the kernels' layout."""

    sums: Floats
    """[unit, SumRow, step]: what the market sees of it."""
    scenario_eur: Floats
    """Its cost apart from the market's."""
    is_feasible: bool
    """False if it misses a hard draw or end level."""
    energies: Floats
    """[row, lane]"""
    home_flows: Floats
    """[scenario, home group, step, lane], before curtailment."""
    prices: Floats
    """The zone's own, at which its homes chose what to curtail."""


class Zone:
    """The stores and homes of a problem, at the market's price.

    All prices are [scenario, step]. Those that the methods take are the market's.
    """

    def __init__(self, problem: Problem, initial_prices: Floats) -> None:
        scenarios, steps = problem.shape
        sites = problem.sites
        stores = build_store_table(problem)
        power_kwh = home_power_kwh(problem.stores, home_count(problem.stores) if sites is None else len(sites))
        bounds = None if sites is None else flow_bounds_kwh(sites, power_kwh)
        has_local_price = tight_homes(sites, problem.stores, bounds)
        has_peak_charge = sites.peak_eur_per_kwh[has_local_price] > 0 if sites else np.zeros(0, bool)
        layout = build_layout(stores, np.flatnonzero(has_local_price), has_peak_charge, scenarios)
        range_eur_per_kwh = price_range(problem)
        parameters = parameters_with_penalties(problem, stores, range_eur_per_kwh)

        self._problem = problem
        self._layout = layout
        self._first_units = np.flatnonzero(layout.units[:, FIRST_GROUP] == 0)
        self._depth = useful_depth(stores, range_eur_per_kwh)
        self._tables64 = build_tables(problem, stores, layout, parameters, bounds)
        # The series are large and are now in the tables. Only the batteries' past is needed again.
        self._stores = replace(stores, series=stores.series._replace(thermal={}, sessions={}))
        del stores
        self._tables32 = in_single_precision(self._tables64)
        self.participant = self._as_participant(has_local_price, *power_kwh)
        # A floor on the demand's slope in kWh per EUR/kWh, which keeps the Newton step on the price finite.
        self.min_slope = 1e-3 * parameters[StoreRow.INV_RHO_FLOW, : self._stores.resident_count].sum() + 1e-3
        self.unit_count = len(layout.units)
        # Enough for every kernel: a row for each segment and point, 17 more for each point, and the rainflow trace.
        self.scratch_rows = (MAX_SEGMENTS + 17) * (steps + 2) + 3 * self._stores.past_kwh.shape[1]

        self._state = self._set_segments(INITIAL_SEGMENTS)
        initialize_state(self._tables32, float(initial_prices.mean()), self._state)
        self._demand_curves = aligned_zeros((scenarios, len(self._tables64.homes), steps, 2), np.float32)
        self._demand_curves[..., INTERCEPT, :] = initial_prices[:, None, :, None]
        self._demand_curves[..., SLOPE, :] = 1
        self._mean_levels = aligned_zeros((int(layout.blocks["steps"].sum()),), np.float32)
        self._sums = np.zeros((self.unit_count, SUM_ROWS, steps))

    def _as_participant(self, has_local_price: Flags, take_kwh: Floats, give_kwh: Floats) -> MarketParticipant:
        problem = self._problem
        max_take_kwh = float(take_kwh.max(1).sum())
        curtailable_kwh = np.zeros(problem.shape)
        if problem.sites:
            pv_kwh = problem.sites.pv_kwh
            max_take_kwh += np.abs(pv_kwh.sum(0)).max()
            curtailable_kwh += np.maximum(pv_kwh[problem.sites.curtailable & ~has_local_price], 0).sum(0, dtype=float)
        return MarketParticipant(
            units=self._layout.units,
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
        return aligned_zeros((int(sizes.sum()),), np.float32)

    def state_rows(self, segments: int) -> int:
        """Return the size that the state has with this many segments."""
        return int(state_sizes(self._tables64.blocks, segments).sum())

    def halve_segments(self) -> None:
        blocks = self._tables64.blocks
        old_count = self.segments
        old_rows = blocks["state_row"].copy()
        old_state = self._state
        self._state = self._set_segments(2 * old_count)
        split_segments(blocks, old_rows, old_state, old_count, self._state)

    def _sum_by_scenario(self, by_unit: Floats) -> Floats:
        """Add up [unit, ...] values to [scenario, ...]."""
        return np.add.reduceat(by_unit, self._first_units)

    def step_sizes(self, iterations_done: int) -> StepSizes:
        return step_sizes(self._stores, iterations_done)

    def iterate(self, threads: KernelThreads, prices: Floats, sizes: StepSizes, averaging_weight: float) -> Floats:
        """Move the state by one iteration, and return the new demand as [unit, SumRow, step] sums."""
        threads.run(
            iterate,
            np.float32,
            self.unit_count,
            self._tables32,
            self._state,
            self._demand_curves,
            prices,
            sizes,
            self._mean_levels,
            averaging_weight,
            self._sums,
        )
        return self._sums

    def iterate_by_unit(
        self, threads: KernelThreads, prices: Floats, sizes: StepSizes, averaging_weights: Sequence[float]
    ) -> None:
        """Do what `iterate` does for each of the weights, at prices that stay the same.

        The units are then independent. So each makes all its iterations at once, while its state is in the cache.
        """
        arguments = (self._tables32, self._state, self._demand_curves, prices, sizes, self._mean_levels)

        def iterate_each(first_unit: int, end_unit: int, scratch: Floats) -> None:
            for unit in range(first_unit, end_unit):
                for weight in averaging_weights:
                    iterate(unit, unit + 1, scratch, *arguments, weight, self._sums)

        threads.run(iterate_each, np.float32, self.unit_count)

    def bound_eur(self, threads: KernelThreads, prices: Floats, weights: Floats) -> tuple[float, float]:
        """Return the zone's part of the dual function, and an estimate of what the segments' width takes off it."""
        by_unit = np.empty((self.unit_count, 2))
        threads.run(
            dual_bound,
            np.float64,
            self.unit_count,
            self._tables64,
            self._secants,
            self._state,
            self._demand_curves,
            prices,
            by_unit,
        )
        devices_eur, segment_error_eur = weights @ self._sum_by_scenario(by_unit)
        return devices_eur + weights @ self._stores.fixed_eur, segment_error_eur

    def plan(self, threads: KernelThreads, prices: Floats) -> ZonePlan:
        """Return a schedule near the mean levels of the last iterations."""
        energies = np.empty(self._mean_levels.shape)
        home_flows = np.empty(self._demand_curves[..., INTERCEPT, :].shape)
        sums = np.empty_like(self._sums)
        costs_eur = np.empty(self.unit_count)
        violations_kwh = np.empty(self.unit_count)
        threads.run(
            feasible_plan,
            np.float64,
            self.unit_count,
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
        scenario_eur = self._sum_by_scenario(costs_eur) + self._stores.fixed_eur - self._stores.past_wear_eur
        is_feasible = bool(violations_kwh.max() < MAX_VIOLATION_KWH)
        return ZonePlan(sums, scenario_eur, is_feasible, energies, home_flows, prices)

    # What the batteries' holdings of reserves need of a zone. Values are [battery, scenario, pulled step].

    @property
    def iteration_tables(self) -> KernelTables:
        return self._tables32

    def pull_batteries(self, steps: int) -> BatteryLanes:
        """Make room for pulls at the batteries in the first steps, and return where the batteries are."""
        lanes = BatteryLanes.of(self._layout, self._stores.slices.cycling, steps)
        indices = lanes.blocks.ravel()
        self._tables64.blocks["pulled_steps"][indices] = steps
        self._tables64.blocks["pull_row"][indices] = np.arange(len(indices)) * steps
        self._tables32 = self._tables32._replace(pulls=aligned_zeros((len(indices) * steps * PULL_ROWS,), np.float32))
        return lanes

    def set_flow_prices(self, lanes: BatteryLanes, eur_per_kwh: Floats) -> None:
        """Add these prices of the batteries' flows to the next bound."""
        by_scenario = lanes.packed(np.moveaxis(eur_per_kwh, 0, -1)).swapaxes(0, 1)
        self._tables64 = self._tables64._replace(pulls=np.ascontiguousarray(by_scenario).reshape(-1, LANES))

    def finish(self, plan: ZonePlan, pool_shares: Floats) -> tuple[ByRole[Floats], Floats]:
        """Unpack a plan's energies and its curtailment. No iteration can follow, since the state is freed to make room.

        `pool_shares` [FREE or PAID, scenario, step] is how much of each pool of curtailable PV the market takes.
        """
        del self._state
        curtailed_kwh = self._unpack_curtailment(plan, pool_shares)
        return unpack_energies(self._layout, self._stores, plan.energies, self._problem.shape), curtailed_kwh

    def _unpack_curtailment(self, plan: ZonePlan, pool_shares: Floats) -> Floats:
        """Return the [curtailable home, scenario, step] curtailment. This overwrites the plan's `home_flows`."""
        sites = self._problem.sites
        flows_to_curtailment(self._tables64, plan.prices, pool_shares, plan.home_flows)
        if not sites:
            return np.zeros((0, *self._problem.shape))
        # Homes without a local price are all in the free pool.
        curtailed_kwh = np.maximum(sites.pv_kwh[sites.curtailable], 0) * pool_shares[FREE]
        local_homes = self._layout.local_homes
        positions = np.flatnonzero(sites.curtailable[local_homes])
        group, lane = np.divmod(positions, LANES)
        rows = np.cumsum(sites.curtailable)[local_homes[positions]] - 1
        curtailed_kwh[rows] = plan.home_flows[:, group, :, lane]
        return curtailed_kwh
