"""ADMM on one problem: the iterations between its zones and the market, and the plan and the bound of any state."""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optimization.arrays import Floats
from optimization.problem import Problem, ReserveSchedule, Schedule
from optimization.replay import reserves_eur, risk_weighted
from optimization.solvers.fast.communities import Zoning
from optimization.solvers.fast.market import MarketClearing, check_prices
from optimization.solvers.fast.reserves import ReserveClearing
from optimization.solvers.fast.threads import KernelThreads
from optimization.solvers.fast.zone import MAX_SEGMENTS, ZonePlan

AVERAGED_SHARE = 0.35
"""The share of all iterations, counted from the last, whose levels a plan averages."""
MAX_STATE_ROWS = 70_000_000
"""About 2.2 GB. Segments are not halved beyond it."""
CACHED_STATE_ROWS = 1_000_000
"""About 32 MB. A larger state comes from main memory in every iteration."""


@dataclass(frozen=True)
class PackedPlan:
    """A schedule that keeps the limits of the devices and the homes, still in the kernels' layout."""

    cost_eur: float
    """Infinite if it misses a hard draw or end level."""
    scenario_eur: Floats
    bid_kwh: Floats
    zones: list[ZonePlan]
    pool_shares: Floats
    """[FREE or PAID, scenario, step]: the share of each pool of curtailable PV that is curtailed."""
    reserves: ReserveSchedule | None = None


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
        """`initial_prices` has the form of `joint_prices`."""
        market = problem.market
        _, steps = problem.shape
        check_prices(market)
        prices = market.price if initial_prices is None else initial_prices[:, :steps]
        prices = np.clip(prices, market.long, market.short)
        self.prices = np.array(prices, float, order="C")
        self._problem = problem
        self._zoning = Zoning(problem, self.prices)
        self._zones = self._zoning.zones
        self._market = MarketClearing(market, [zone.participant for zone in self._zones])
        self._min_slope = sum(zone.min_slope for zone in self._zones)
        self._bid = self._market.arrays.net_load_kwh.copy()
        self._averaged_iterations = 0
        self.iterations = 0
        self.reserves = None
        if problem.reserves:
            reserve_prices = None if initial_prices is None else initial_prices[:, steps:]
            self.reserves = ReserveClearing(problem, self._zones, self._zoning.battery_rows(), reserve_prices)

        # Zones take their turns, so the threads and their scratch space are sized for the largest.
        self.state_rows = max(zone.state_rows(zone.segments) for zone in self._zones)
        self.unit_count = max(zone.unit_count for zone in self._zones)
        self.scratch_rows = max(zone.scratch_rows for zone in self._zones)

    @property
    def joint_prices(self) -> Floats:
        """A copy of the prices of `Problem.joint_market`: those of energy, followed by those of any reserves."""
        return np.hstack([self.prices, self.reserves.prices]) if self.reserves else self.prices.copy()

    @joint_prices.setter
    def joint_prices(self, prices: Floats) -> None:
        steps = self.prices.shape[1]
        self.prices = prices[:, :steps].copy()
        if self.reserves:
            self.reserves.prices = prices[:, steps:].copy()

    @property
    def segments(self) -> int:
        return self._zones[0].segments

    def refine_segments(self) -> None:
        """Halve every segment, if memory allows."""
        count = 2 * self.segments
        if count <= MAX_SEGMENTS and sum(zone.state_rows(count) for zone in self._zones) <= MAX_STATE_ROWS:
            for zone in self._zones:
                zone.halve_segments()

    def advance(
        self, threads: KernelThreads, iterations: int, weights: Floats, deadline: float, *, fixed_prices: bool = False
    ) -> None:
        """Run that many iterations, but only one more once `time.monotonic` is past the deadline.

        The levels oscillate around their limit, so their mean over the last iterations is kept for the plan.
        """
        window = max(round(AVERAGED_SHARE * (self.iterations + iterations)), 1)
        sizes = [zone.step_sizes(self.iterations) for zone in self._zones]
        is_uncoupled = fixed_prices and not self.reserves and not self._zoning.communities
        if is_uncoupled and self.state_rows > CACHED_STATE_ROWS and time.monotonic() <= deadline:
            (zone,) = self._zones
            averaging = [self._averaging_weight(window, left <= window) for left in range(iterations, 0, -1)]
            zone.iterate_by_unit(threads, self.prices, sizes[0], averaging)
            self.iterations += iterations
            return
        for remaining in range(iterations, 0, -1):
            is_late = time.monotonic() > deadline
            averaging_weight = self._averaging_weight(window, remaining <= window or is_late)
            if self.reserves:
                self.reserves.pull(threads, sizes[0])
            sums = [
                zone.iterate(threads, self.prices, zone_sizes, averaging_weight)
                for zone, zone_sizes in zip(self._zones, sizes, strict=True)
            ]
            if not fixed_prices:
                self._market.update_prices(_joined(sums), self._min_slope, weights, self.prices, self._bid)
            if self.reserves:
                reserve_sums = self.reserves.follow(threads, sizes[0], averaging_weight)
                if not fixed_prices:
                    self.reserves.update_prices(reserve_sums, weights, averaging_weight)
            self.iterations += 1
            if is_late:
                return

    def _averaging_weight(self, window: int, is_averaged: bool) -> float:
        """Count the next iteration into the mean levels or out of them, and return its weight in them."""
        self._averaged_iterations = min(self._averaged_iterations + 1, window) if is_averaged else 0
        return 1 / self._averaged_iterations if is_averaged else 0.0

    def bound(self, threads: KernelThreads, weights: Floats) -> DualBound:
        """Evaluate the dual function at the current prices and multipliers."""
        reserves_part_eur = self.reserves.prepare_bound(weights) if self.reserves else 0.0
        zones_eur, segment_error_eur = np.sum(
            [zone.bound_eur(threads, self.prices, weights) for zone in self._zones], 0
        )
        bound_eur = self._market.bound_eur(weights, self.prices) + zones_eur + reserves_part_eur
        return DualBound(float(bound_eur), abs(segment_error_eur))

    def bid_bound_eur(self, weights: Floats) -> float:
        """Return the bid's part of the bound. The rest bounds the cost of settling all energy at the current prices."""
        offers_eur = self.reserves.bid_bound_eur(weights) if self.reserves else 0.0
        return self._market.bid_bound_eur(weights, self.prices) + offers_eur

    def community_markup(self) -> Floats | None:
        """Return `Solution.community_markup` at the current prices."""
        markups = [zone.own_prices(self.prices) - self.prices for zone in self._zoning.communities]
        return np.array(markups) if markups else None

    def plans(self, threads: KernelThreads, weights: Floats) -> list[PackedPlan]:
        """Return the devices' plan with the best bid for the weights, and under CVaR also with ADMM's own bid."""
        problem = self._problem
        prices = self.prices.copy()
        zones = [zone.plan(threads, prices) for zone in self._zones]
        sums = _joined([plan.sums for plan in zones])
        devices_eur = np.sum([plan.scenario_eur for plan in zones], axis=0)
        is_feasible = all(plan.is_feasible for plan in zones)
        reserves = None
        if self.reserves and problem.reserves:
            reserves = self.reserves.plan(zones, weights)
            devices_eur += reserves_eur(problem.reserves, reserves)

        bids = [self._market.best_bid(sums, weights, first_guess=self._bid)]
        if problem.risk.weight > 0:
            bids.append(self._bid.copy())
        plans = []
        for bid in bids:
            market_eur, pool_shares = self._market.settle(sums, bid)
            scenario_eur = market_eur + devices_eur
            cost_eur = risk_weighted(scenario_eur, problem.market.probability, problem.risk) if is_feasible else np.inf
            plans.append(PackedPlan(cost_eur, scenario_eur, bid, zones, pool_shares, reserves))
        return plans

    def finish(self, plan: PackedPlan) -> Schedule:
        """Unpack a plan. No iteration can follow, since the state is freed to make room."""
        return replace(self._zoning.schedule(plan.zones, plan.pool_shares, plan.bid_kwh), reserves=plan.reserves)


def _joined(sums: list[Floats]) -> Floats:
    """Return the zones' [unit, SumRow, step] sums as one array."""
    return sums[0] if len(sums) == 1 else np.concatenate(sums)
