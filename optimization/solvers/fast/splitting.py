"""ADMM on one problem: rounds that move the state, and the plan and the bound that any state gives."""

import time
from dataclasses import dataclass, replace

import numpy as np

from optimization.arrays import Floats
from optimization.problem import Problem, Schedule
from optimization.replay import risk_weighted
from optimization.solvers.fast import filling, wear
from optimization.solvers.fast.auction import Clearing
from optimization.solvers.fast.kernels.bound import bound
from optimization.solvers.fast.kernels.lanes import LANES
from optimization.solvers.fast.kernels.plan import curtail, plan
from optimization.solvers.fast.kernels.start import halve, start
from optimization.solvers.fast.kernels.sweep import sweep
from optimization.solvers.fast.kernels.tables import Store
from optimization.solvers.fast.layout import aligned_zeros, arrange, state_rows, unpack
from optimization.solvers.fast.penalties import pace, price_range, with_compliances
from optimization.solvers.fast.rows import gather
from optimization.solvers.fast.threads import Team
from optimization.solvers.tight import power_kwh, tight_homes

BREACH_KWH = 1e-7
"""How far a plan may miss a hard draw or end level: rounding, and no more."""
AVERAGED_SHARE = 0.35
FIRST_SEGMENTS, MOST_SEGMENTS = 8, 64
MOST_STATE_ROWS = 70_000_000
"""About 2.2 GB. Segments are not halved beyond it."""


@dataclass(frozen=True)
class Plan:
    """A schedule that keeps the limits of the devices and the homes, still packed."""

    cost_eur: float
    """Infinite if it misses a hard draw or end level."""
    scenario_eur: Floats
    bid_kwh: Floats
    energies: Floats
    home_flows: Floats
    prices: Floats
    spilled: Floats
    """[2, scenario, step]: the shares taken of the free and of the paid spill."""


class Splitting:
    """`weight` is always [scenario]: the probabilities, or what CVaR makes of them."""

    def __init__(self, problem: Problem, first_prices: Floats | None = None) -> None:
        self._problem, (scenarios, steps), sites = problem, problem.shape, problem.sites
        stores, tight = gather(problem), tight_homes(sites, problem.stores)
        has_peak = sites.peak_eur_per_kwh[tight] > 0 if sites else tight[:0]
        layout, prices = arrange(stores, np.flatnonzero(tight), has_peak, scenarios), price_range(problem)
        table, self._depth = with_compliances(problem, stores, prices), wear.useful_depth(stores, prices)
        take, give = (float(most.max(1).sum()) for most in power_kwh(problem.stores, len(tight)))
        self._exact = filling.exact_tables(problem, stores, layout, table)
        self._stores, self._layout = replace(stores, series=stores.series._replace(thermal={}, sessions={})), layout
        self._quick = filling.quick_tables(self._exact)
        self._state = self._divide(FIRST_SEGMENTS)
        self.units = len(layout.units)
        self.work_rows = (MOST_SEGMENTS + 17) * (steps + 2) + 3 * stores.past_kwh.shape[1]

        spill = np.zeros(problem.shape)
        if sites:
            take += np.abs(sites.pv_kwh.sum(0)).max()
            spill += np.maximum(sites.pv_kwh[sites.curtailable & ~tight], 0).sum(0, dtype=float)
        self._market = Clearing(problem.market, layout.units, spill, take, give, self._exact.pool_fee)
        auction = self._market.auction
        self.prices = np.clip(auction.price if first_prices is None else first_prices, auction.long, auction.short)
        self._bid = auction.net_kwh.copy()
        self._least_slope = 1e-3 * table[Store.FLOW_COMPLIANCE, : stores.parts.sessions.start].sum() + 1e-3
        start(self._quick, float(self.prices.mean()), self._state)
        self._lines = aligned_zeros((scenarios, len(self._exact.homes), steps, 2), np.float32)
        self._lines[..., 0, :], self._lines[..., 1, :] = self.prices[:, None, :, None], 1
        self._levels = aligned_zeros((int(layout.blocks["steps"].sum()),), np.float32)
        self._sums = np.zeros((self.units, 4, steps))
        self.rounds = self._averaged = 0

    def _divide(self, segments: int) -> Floats:
        """Give every stack this many segments, and return room for their state."""
        stores, layout, blocks = self._stores, self._layout, self._exact.blocks
        self._secants = layout.packed(wear.secants(stores, self._depth, segments))
        self._quick = self._quick._replace(segments=filling.narrowed(self._secants))
        self._exact = self._exact._replace(segments=layout.packed(wear.tangents(stores, self._depth, 2 * segments + 8)))
        sizes = state_rows(blocks, segments)
        blocks["state"], self.segments, self.state_rows = np.cumsum(sizes) - sizes, segments, int(sizes.sum())
        return aligned_zeros((self.state_rows,), np.float32)

    def refine(self) -> None:
        """Halve every segment, if memory allows."""
        blocks, before, finer = self._exact.blocks, self.segments, 2 * self.segments
        if finer <= MOST_SEGMENTS and state_rows(blocks, finer).sum() <= MOST_STATE_ROWS:
            old_rows, old = blocks["state"].copy(), self._state
            self._state = self._divide(finer)
            halve(blocks, old_rows, old, before, self._state)

    def advance(self, team: Team, rounds: int, weight: Floats, deadline: float = np.inf, clearing: bool = True) -> None:
        """Run that many rounds, or one more once `time.monotonic` is past the deadline.

        The levels swing about their limit, so a plan follows their mean over the last rounds. Without `clearing`,
        the prices stay as they are.
        """
        window = max(round(AVERAGED_SHARE * (self.rounds + rounds)), 1)
        boldness = pace(self._stores, self.rounds)
        for left in range(rounds, 0, -1):
            late = time.monotonic() > deadline
            self._averaged = min(self._averaged + 1, window) if left <= window or late else 0
            blend = 1 / self._averaged if self._averaged else 0.0
            moving = self._state, self._lines, self.prices
            team.run(sweep, np.float32, self._quick, *moving, boldness, self._levels, blend, self._sums)
            if clearing:
                self._market.move(self._sums, self._least_slope, weight, self.prices, self._bid)
            self.rounds += 1
            if late:
                return

    def bound_eur(self, team: Team, weight: Floats) -> tuple[float, float]:
        """A proven lower bound, and the part of the gap that is due to the width of the segments."""
        euros = np.empty((self.units, 2))
        team.run(bound, np.float64, self._exact, self._secants, self._state, self._lines, self.prices, euros)
        devices, coarse = weight @ self._market.by_scenario(euros)
        proven = self._market.bound_eur(weight, self.prices) + devices + weight @ self._stores.fixed_eur
        return float(proven), abs(coarse)

    def bid_eur(self, weight: Floats) -> float:
        """The bid's part of the bound. The rest bounds the cost, were all energy settled at the present prices."""
        return self._market.bid_eur(weight, self.prices)

    def plans(self, team: Team, weight: Floats) -> list[Plan]:
        """The devices' plan with the bid that is best for the weights. Under CVaR, also with the rounds' own bid."""
        energies, flows = np.empty(self._levels.shape), np.empty(self._lines[..., 0, :].shape)
        sums, euros, breaches = np.empty_like(self._sums), np.empty(self.units), np.empty(self.units)
        problem, prices = self._problem, self.prices.copy()
        team.run(
            plan, np.float64, self._exact, self._state, self._levels, prices, energies, flows, sums, euros, breaches
        )
        devices = self._market.by_scenario(euros) + self._stores.fixed_eur - self._stores.past_eur
        bids, found = [self._market.best_bid(sums, weight, self._bid)], []
        if problem.risk.weight > 0:
            bids.append(self._bid.copy())
        for bid in bids:
            market, spilled = self._market.settle(sums, bid)
            cost = risk_weighted(market + devices, problem.market.probability, problem.risk)
            cost = cost if breaches.max() < BREACH_KWH else np.inf
            found.append(Plan(cost, market + devices, bid, energies, flows, prices, spilled))
        return found

    def schedule(self, chosen: Plan) -> Schedule:
        """Unpack a plan. This ends the rounds, since it frees their state to make room."""
        del self._state
        problem, connected = self._problem, self._layout.connected
        curtailed: Floats = np.zeros((0, *problem.shape))
        curtail(self._exact, chosen.prices, chosen.spilled, chosen.home_flows)
        if sites := problem.sites:
            curtailed = np.maximum(sites.pv_kwh[sites.curtailable], 0) * chosen.spilled[0]
            (group, lane), able = np.divmod(np.arange(len(connected)), LANES), sites.curtailable[connected]
            places = np.cumsum(sites.curtailable)[connected[able]] - 1
            curtailed[places] = chosen.home_flows[:, group[able], :, lane[able]]
        return Schedule(chosen.bid_kwh, unpack(self._layout, self._stores, chosen.energies, problem.shape), curtailed)
