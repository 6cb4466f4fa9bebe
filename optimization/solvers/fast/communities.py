"""Communities on the fast path: each is a zone behind a meter that pays a fee on its net import.

A community stands between its homes and the market, as a home with a fee stands between its stores and the market
(`kernels.homes`). Its state is a linear demand curve, `flow = intercept − slope × its own price`, and

    its own price = the market's price + markup,    0 <= markup <= the fee

The markup is zero while it exports, the fee while it imports, and in between where that holds its flow at zero. Any
markup in that range gives a valid bound, since `fee × max(flow, 0) >= markup × flow`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optimization.arrays import Flags, Floats, Ints, take
from optimization.devices import ByRole
from optimization.problem import Problem, Schedule
from optimization.sharing import NO_COMMUNITY
from optimization.solvers.fast.kernels.homes import FREE, PAID
from optimization.solvers.fast.kernels.iteration import StepSizes
from optimization.solvers.fast.kernels.tables import SCENARIO, SUM_ROWS, SumRow
from optimization.solvers.fast.threads import KernelThreads
from optimization.solvers.fast.zone import Zone, ZonePlan


class _Demand(NamedTuple):
    """A community's demand in each [scenario, step]."""

    flow_kwh: Floats
    """Its net flow before it curtails from its pools."""
    slope: Floats
    """In kWh per EUR/kWh."""
    free_kwh: Floats
    """The pools of curtailable PV, as in `SumRow`."""
    paid_kwh: Floats


class _Curtailment(NamedTuple):
    """What a community does with its pools, in kWh per [scenario, step]."""

    free_kwh: Floats
    """Curtailed by itself from the free pool."""
    paid_kwh: Floats
    offered_kwh: Floats
    """Left to the market's free pool, since curtailing it only reduces the community's export."""


@dataclass(frozen=True)
class _CommunityPlan(ZonePlan):
    demand: _Demand
    curtailment: _Curtailment


class CommunityZone(Zone):
    """The members of one community. The market sees it as a single unit in each scenario."""

    def __init__(self, problem: Problem, initial_prices: Floats, fee_eur_per_kwh: Floats) -> None:
        """`problem` has only the members, with their discounts. The fee is [step or 1]."""
        market = problem.market
        self._fee = fee_eur_per_kwh
        self._net_load_kwh = market.net_load_kwh
        own_prices = initial_prices + fee_eur_per_kwh * (market.net_load_kwh > 0)
        super().__init__(replace(problem, market=replace(market, short=market.short + fee_eur_per_kwh)), own_prices)

        # The community keeps its pools of curtailable PV to itself, apart from what `_curtail` offers.
        self._curtailable_kwh = self.participant.curtailable_kwh
        self._pool_fee = self.participant.pool_fee
        units = np.zeros((len(own_prices), self.participant.units.shape[1]), self.participant.units.dtype)
        units[:, SCENARIO] = np.arange(len(units))
        nothing = np.zeros(problem.shape)
        self.participant = self.participant._replace(units=units, curtailable_kwh=nothing, pool_fee=nothing)

        self._curve = _Demand(own_prices, np.ones(problem.shape), nothing, nothing)
        """Its demand at an own price of zero. At first it is made up, so as to give `own_prices`."""

    def own_prices(self, prices: Floats) -> Floats:
        """Return the prices at which the demand curve has no net flow, kept within the fee above the market's."""
        curve = self._curve
        balancing = curve.flow_kwh / curve.slope
        # Curtailment holds the price at zero, and then at minus the pool's fee, while there is PV left to curtail.
        balancing = np.clip(0, balancing, balancing + curve.free_kwh / curve.slope)
        balancing = np.clip(-self._pool_fee, balancing, balancing + curve.paid_kwh / curve.slope)
        return np.clip(balancing, prices, prices + self._fee)

    def iterate(self, threads: KernelThreads, prices: Floats, sizes: StepSizes, averaging_weight: float) -> Floats:
        own_prices = self.own_prices(prices)
        demand = self._total(super().iterate(threads, own_prices, sizes, averaging_weight))
        slope = demand.slope
        self._curve = demand._replace(flow_kwh=demand.flow_kwh + slope * own_prices)

        def with_fee(flow_kwh: Floats) -> Floats:
            """Return what the fee leaves of a flow that is wanted at the market's price."""
            return flow_kwh - np.clip(flow_kwh, 0, slope * self._fee)

        wanted_kwh = self._curve.flow_kwh - slope * prices
        least = with_fee(wanted_kwh)
        after_free = with_fee(wanted_kwh + demand.free_kwh)
        most = with_fee(wanted_kwh + demand.free_kwh + demand.paid_kwh)
        # While the markup holds the flow at zero, the market's price does not move it, and only a damped slope counts.
        is_held = (least == 0) & (self._fee > 0)
        seen_slope = np.where(is_held, sizes.damping * slope, slope)
        seen = _Demand(least, seen_slope, after_free - least, most - after_free)
        return self._market_sums(seen, self._curtail(seen, prices))

    def bound_eur(self, threads: KernelThreads, prices: Floats, weights: Floats) -> tuple[float, float]:
        own_prices = self.own_prices(prices)
        homes_eur, segment_error_eur = super().bound_eur(threads, own_prices, weights)
        # The market's part of the bound has the net load at the market's price.
        energy_eur = (own_prices - prices) * self._net_load_kwh + np.minimum(own_prices, 0) * self._curtailable_kwh
        return homes_eur + weights @ energy_eur.sum(1), segment_error_eur

    def plan(self, threads: KernelThreads, prices: Floats) -> ZonePlan:
        plan = super().plan(threads, self.own_prices(prices))
        demand = self._total(plan.sums)._replace(slope=np.zeros(prices.shape))
        curtailment = self._curtail(demand, prices)
        flow_kwh = demand.flow_kwh + curtailment.free_kwh + curtailment.paid_kwh
        fees_eur = self._fee * np.maximum(flow_kwh, 0) + self._pool_fee * curtailment.paid_kwh
        sums = self._market_sums(demand, curtailment)
        plan = replace(plan, sums=sums, scenario_eur=plan.scenario_eur + fees_eur.sum(1))
        return _CommunityPlan(**vars(plan), demand=demand, curtailment=curtailment)

    def finish(self, plan: ZonePlan, pool_shares: Floats) -> tuple[ByRole[Floats], Floats]:
        assert isinstance(plan, _CommunityPlan)
        curtailment = plan.curtailment
        free_kwh = curtailment.free_kwh + pool_shares[FREE] * curtailment.offered_kwh
        own_shares = np.empty_like(pool_shares)
        own_shares[FREE] = free_kwh / np.maximum(plan.demand.free_kwh, 1e-300)
        own_shares[PAID] = curtailment.paid_kwh / np.maximum(plan.demand.paid_kwh, 1e-300)
        return super().finish(plan, own_shares)

    def _total(self, sums: Floats) -> _Demand:
        """Add up the [unit, SumRow, step] sums of the members."""
        totals = self._sum_by_scenario(sums)
        return _Demand(
            flow_kwh=self._net_load_kwh + totals[:, SumRow.DEMAND],
            slope=self.min_slope + totals[:, SumRow.SLOPE],
            free_kwh=self._curtailable_kwh + totals[:, SumRow.FREE_CURTAILABLE],
            paid_kwh=totals[:, SumRow.PAID_CURTAILABLE],
        )

    def _curtail(self, demand: _Demand, prices: Floats) -> _Curtailment:
        """Curtail where the market's price pays for the pool's fee, and for the community's once that imports."""
        exported_kwh = np.where(self._fee > 0, np.maximum(-demand.flow_kwh, 0), np.inf)
        free_exported = np.minimum(demand.free_kwh, exported_kwh)
        paid_exported = np.minimum(demand.paid_kwh, exported_kwh - free_exported)
        free_kwh = (demand.free_kwh - free_exported) * (prices < -self._fee)
        paid_kwh = paid_exported * (prices < -self._pool_fee)
        paid_kwh += (demand.paid_kwh - paid_exported) * (prices < -self._pool_fee - self._fee)
        # What is curtailed at a cost comes after the free part, which is then no longer left to the market.
        offered_kwh = np.where(free_kwh + paid_kwh > 0, 0, free_exported)
        return _Curtailment(free_kwh + free_exported - offered_kwh, paid_kwh, offered_kwh)

    def _market_sums(self, demand: _Demand, curtailment: _Curtailment) -> Floats:
        """Return what the market sees of the community, as [scenario, SumRow, step] sums."""
        scenarios, steps = demand.flow_kwh.shape
        sums = np.zeros((scenarios, SUM_ROWS, steps))
        sums[:, SumRow.DEMAND] = demand.flow_kwh + curtailment.free_kwh + curtailment.paid_kwh - self._net_load_kwh
        sums[:, SumRow.SLOPE] = demand.slope
        sums[:, SumRow.FREE_CURTAILABLE] = curtailment.offered_kwh
        return sums


class Zoning:
    """A problem's zones: one for each community's meter, and one for all other homes if there are any."""

    def __init__(self, problem: Problem, initial_prices: Floats) -> None:
        self._problem = problem
        self._homes: list[Flags] = []
        """Each zone's homes. Empty if the problem is a single zone."""
        self.communities: list[CommunityZone] = []
        meters = problem.sites.community_meters() if problem.sites else None
        if problem.sites is None or meters is None:
            self.zones: list[Zone] = [Zone(problem, initial_prices)]
            return

        discounted = replace(problem, sites=problem.sites.discounted())
        meter_of_home = meters.by_home(len(problem.sites))
        for meter, fee in enumerate(meters.fee_eur_per_kwh):
            self._homes.append(meter_of_home == meter)
            self.communities.append(CommunityZone(_only(discounted, self._homes[-1]), initial_prices, fee))
        self.zones = list(self.communities)
        if NO_COMMUNITY in meter_of_home:
            self._homes.append(meter_of_home == NO_COMMUNITY)
            self.zones.append(Zone(_only(discounted, self._homes[-1]), initial_prices))

    def battery_rows(self) -> list[Ints]:
        """Return the rows of each zone's batteries among the problem's."""
        home = self._problem.stores.cycling.devices.home
        return [np.flatnonzero(homes[home]) for homes in self._homes] or [np.arange(len(home))]

    def schedule(self, plans: list[ZonePlan], pool_shares: Floats, bid_kwh: Floats) -> Schedule:
        """Unpack the zones' plans, and put their stores and homes back in the problem's order."""
        if len(self.zones) == 1:
            return Schedule(bid_kwh, *self.zones[0].finish(plans[0], pool_shares))
        problem = self._problem
        assert problem.sites is not None
        curtailable = problem.sites.curtailable
        scenarios, steps = problem.shape
        # A session has one lane, for its own scenario. Any other store has one for each scenario.
        lanes = [1 if stores.devices.visits.any() else scenarios for stores in problem.stores]
        energy_kwh = [
            np.zeros((len(stores), count, steps)) for stores, count in zip(problem.stores, lanes, strict=True)
        ]
        curtailed_kwh = np.zeros((curtailable.sum(), scenarios, steps))
        for zone, plan, homes in zip(self.zones, plans, self._homes, strict=True):
            zone_energy_kwh, curtailed_kwh[homes[curtailable]] = zone.finish(plan, pool_shares)
            for stores, whole, part in zip(problem.stores, energy_kwh, zone_energy_kwh, strict=True):
                if len(part):
                    whole[homes[stores.devices.home]] = part
        return Schedule(bid_kwh, ByRole(*energy_kwh), curtailed_kwh)


def _only(problem: Problem, homes: Flags) -> Problem:
    """Return the problem with only these homes, their stores and their net load."""
    assert problem.sites is not None
    sites = problem.sites if homes.all() else take(problem.sites, homes)
    new_row = homes.cumsum() - 1
    kept = (take(stores, homes[stores.devices.home]) for stores in problem.stores)
    groups = ByRole(*(stores.with_devices(home=new_row[stores.devices.home]) for stores in kept))
    market = replace(problem.market, net_load_kwh=sites.net_kwh.sum(0, dtype=float))
    return replace(problem, market=market, stores=groups, sites=sites, reserves=None)
