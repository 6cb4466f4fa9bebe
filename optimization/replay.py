"""Evaluate a schedule exactly, whichever solver made it: its true cost, and any limit that it breaks.

Solvers approximate aging and may relax constraints, so the cost that they report comes from here. This module also
builds the schedule without control, against which flexibility is valued, and the best bid for a given schedule.
"""

from dataclasses import dataclass, replace

import numpy as np

from optimization import aging, costs, holdings
from optimization.arrays import Floats, cut
from optimization.deferred import IntMatrix, IntVector, Matrix, Vector, deferred_kernel
from optimization.devices import ByRole
from optimization.problem import MarketScenarios, Problem, Reserves, ReserveSchedule, Risk, Schedule
from optimization.sites import Sites
from optimization.stores import Stores

BATCH_CELLS = 100_000
"""The most homes × scenarios × steps in a batch of several scenarios."""


@dataclass(frozen=True)
class Replay:
    """The result of evaluating a schedule."""

    cost_eur: float
    """The problem's objective."""
    scenario_eur: Floats
    metered_kwh: Floats
    """[scenario, step]"""
    breaches_kwh: dict[str, float]
    """The worst violation in each family of limits: "bid", "homes", "reserves", and the name of each role."""

    @property
    def breach_kwh(self) -> float:
        return max(self.breaches_kwh.values())


def replay(problem: Problem, schedule: Schedule, *, checked: bool = True) -> Replay:
    """Evaluate a schedule. With `checked=False` the limits of stores and homes are not checked, which saves time."""
    market = problem.market
    metered = metered_kwh(problem, schedule)
    scenario_eur = costs.market_eur(market.prices, schedule.bid_kwh, metered).sum(1)
    breaches = {"bid": _bid_breach(market, schedule.bid_kwh)}
    for role, stores, energy in zip(ByRole._fields, problem.stores, schedule.energy_kwh, strict=True):
        _, level, unserved = stores.follow(energy)
        scenario_eur += stores.by_scenario(_store_costs(problem, stores, level, unserved), len(scenario_eur))
        breaches[role] = _store_breach(problem, stores, energy, level, unserved) if checked else 0.0
    homes_eur, breaches["homes"] = _evaluate_homes(problem, schedule, checked=checked)
    for limit in problem.shared_limits() if checked else ():
        breaches["homes"] = max(breaches["homes"], _worst(limit.excess_kwh(schedule.energy_kwh.cycling)))
    scenario_eur = scenario_eur + homes_eur
    if problem.reserves and schedule.reserves:
        scenario_eur += reserves_eur(problem.reserves, schedule.reserves)
        breaches["reserves"] = _reserve_breach(
            problem, problem.reserves, schedule.energy_kwh.cycling, schedule.reserves
        )
    return Replay(risk_weighted(scenario_eur, market.probability, problem.risk), scenario_eur, metered, breaches)


def metered_kwh(problem: Problem, schedule: Schedule) -> Floats:
    """Return the portfolio's [scenario, step] flow."""
    scenarios, _ = problem.shape
    roles = zip(problem.stores, schedule.energy_kwh, strict=True)
    stores_kwh = sum(stores.by_scenario(energy, scenarios) for stores, energy in roles)
    return problem.market.net_load_kwh + stores_kwh + schedule.curtailed_kwh.sum(0, dtype=float)


def home_flows(problem: Problem, schedule: Schedule, scenarios: int | slice) -> tuple[Sites, Floats]:
    """Return the sites restricted to one scenario or a batch of them, and their [home, scenario, step] flows."""
    assert problem.sites is not None
    batch = scenarios if isinstance(scenarios, slice) else slice(scenarios, scenarios + 1)
    sites = cut(problem.sites, scenarios=batch)
    flow = np.empty((len(sites), batch.stop - batch.start, problem.shape[1]))
    flow[:] = sites.net_kwh
    for stores, energy in zip(problem.stores, schedule.energy_kwh, strict=True):
        flow += stores.by_home(energy, len(sites), batch)
    flow[sites.curtailable] += schedule.curtailed_kwh[:, batch]
    return sites, flow


def scenario_batches(problem: Problem) -> list[slice]:
    """Return the scenarios in batches for `home_flows`. All homes' flows in all of them would take too much memory."""
    if problem.sites is None:
        return []
    scenarios, steps = problem.shape
    size = max(BATCH_CELLS // max(len(problem.sites) * steps, 1), 1)
    return [slice(first, min(first + size, scenarios)) for first in range(0, scenarios, size)]


def risk_weighted(scenario_eur: Floats, probability: Floats, risk: Risk) -> float:
    """Return `(1 − weight) × mean + weight × CVaR` of the scenarios' costs."""
    worst_first = np.argsort(-scenario_eur)
    tail = 1 - risk.level
    tail_probability = np.diff(np.minimum(probability[worst_first].cumsum(), tail), prepend=0)
    mean_term = (1 - risk.weight) * probability @ scenario_eur
    cvar_term = risk.weight * tail_probability @ scenario_eur[worst_first] / tail
    return float(mean_term + cvar_term)


# Costs beside the market's


def _store_costs(problem: Problem, stores: Stores, level_kwh: Floats, unserved_kwh: Floats) -> Floats:
    """Return each [store, lane]'s cost of its end level, unserved energy, soft minimum and aging."""
    devices = stores.devices
    fall_kwh, fall_price = _end_level_fall(problem, stores, level_kwh)
    cost = costs.stock_eur(fall_price, fall_kwh)
    cost += costs.unserved_eur(problem.unserved_eur_per_kwh, unserved_kwh.sum(2))
    if stores.reserve_kwh.any():
        below_reserve_kwh = np.maximum(stores.reserve_kwh - level_kwh, 0).sum(2)
        cost += stores.reserve_eur_per_kwh_hour[:, None] * problem.step_hours * below_reserve_kwh
    if problem.repeats and devices.roles.cycling.any():
        cost += aging.looped_wear_eur(devices, level_kwh)
    elif devices.wears.any():
        cost += aging.added_wear_eur(devices, stores.past_kwh, level_kwh) * devices.wears[:, None]
    return cost - aging.charging_only_wear_eur(stores)[:, None]


def _end_level_fall(problem: Problem, stores: Stores, level_kwh: Floats) -> tuple[Floats, Floats]:
    """Return by how much each [store, lane] ends below its reference level, and the price per kWh of that."""
    reference_kwh, price_below, price_above = problem.end_condition(stores)
    fall_kwh = reference_kwh[:, None] - level_kwh[..., -1]
    return fall_kwh, np.where(fall_kwh > 0, price_below[:, None], price_above[:, None])


def _evaluate_homes(problem: Problem, schedule: Schedule, *, checked: bool) -> tuple[Floats, float]:
    """Return each scenario's fees and peak charges less what sharing and relief earn, and the worst breach."""
    scenarios, _ = problem.shape
    cost = np.zeros(scenarios)
    breach = 0.0
    if problem.sites is None:
        return cost, breach
    has_relief = problem.sites.exceeds_limits
    if not (checked or has_relief or problem.sites.is_charged.any() or problem.sites.sharing):
        return cost, breach
    for batch in scenario_batches(problem):
        sites, flow = home_flows(problem, schedule, batch)
        cost[batch] = sites.fees_eur(flow).sum((0, 2)) + sites.peak_eur(flow).sum(0)
        if has_relief:
            cost[batch] -= sites.relief_eur(flow).sum((0, 2))
        if sites.sharing:
            cost[batch] += [sites.sharing_eur(flow[:, [scenario]]) for scenario in range(flow.shape[1])]
        if checked:
            breach = max(breach, _home_breach(problem, schedule, batch, sites, flow))
    return cost, breach


# Reserves


def reserves_eur(reserves: Reserves, schedule: ReserveSchedule) -> Floats:
    """Return each scenario's cost of holding reserves, less their pay."""
    held = reserves.as_columns(schedule.held_kw.sum(1))
    market_eur = costs.market_eur(reserves.market.prices, schedule.bid_kw, held).sum(1)
    return market_eur + np.einsum("pbt,pbst->s", reserves.cost_eur_per_kw, schedule.held_kw)


def reserve_room(batteries: Stores, reserves: Reserves, energy_kwh: Floats) -> Floats:
    """Return the [resource, battery, scenario, step] room for holdings that a schedule of the batteries leaves."""
    batteries = cut(batteries, slice(reserves.steps))
    change_kwh = batteries.stored(energy_kwh[..., : reserves.steps])
    level_kwh = batteries.start_kwh[:, None, None] + change_kwh.cumsum(2)
    max_rise, max_fall = batteries.level_power_kwh()
    stored_kwh = level_kwh - batteries.devices.min_kwh[:, None, None]
    empty_kwh = batteries.devices.capacity_kwh[:, None, None] - level_kwh
    for at_end, at_first in zip((stored_kwh, empty_kwh), reserves.start_room_kwh, strict=True):
        at_end[..., 1:] = np.minimum(at_end[..., 1:], at_end[..., :-1])
        at_end[..., 0] = np.minimum(at_end[..., 0], at_first[:, None])
    return np.array([max_rise - change_kwh, max_fall + change_kwh, stored_kwh, empty_kwh])


def _reserve_breach(problem: Problem, reserves: Reserves, energy_kwh: Floats, schedule: ReserveSchedule) -> float:
    """The offer is a valid bid, and each battery has room for what it holds."""
    batteries = problem.stores.cycling
    needed = holdings.used(holdings.usage(reserves.needs, batteries.devices, problem.step_hours), schedule.held_kw)
    overuse = (needed - reserve_room(batteries, reserves, energy_kwh)) * (needed > 0)
    beyond_limit = schedule.held_kw - reserves.most_kw[:, :, None]
    return max(_bid_breach(reserves.market, schedule.bid_kw), _worst(overuse, beyond_limit, -schedule.held_kw))


# Limits


def _worst(*excesses: Floats) -> float:
    return max(float(np.max(excess, initial=0)) for excess in excesses)


def _bid_breach(market: MarketScenarios, bid: Floats) -> float:
    """A bid keeps its limits, never rises with the price, and is constant within a price class and a product."""
    by_class = np.argsort(market.price_class, axis=0)
    rise = np.diff(np.take_along_axis(bid, by_class, 0), axis=0)
    is_same_class = np.diff(np.sort(market.price_class, 0), axis=0) == 0
    change_within_product = np.abs(np.diff(bid)) * (np.diff(market.product) == 0)
    return _worst(market.least_kwh - bid, bid - market.most_kwh, rise, -rise * is_same_class, change_within_product)


def _store_breach(
    problem: Problem, stores: Stores, energy_kwh: Floats, level_kwh: Floats, unserved_kwh: Floats
) -> float:
    """A store keeps its limits of level and power, and incurs nothing that has an infinite price."""
    max_charge, max_discharge = stores.power_kwh()
    fall_kwh, fall_price = _end_level_fall(problem, stores, level_kwh)
    return _worst(
        np.abs(fall_kwh) * np.isinf(fall_price),
        unserved_kwh.sum(2) * np.isinf(problem.unserved_eur_per_kwh),
        level_kwh.max((1, 2)) - stores.devices.capacity_kwh,
        stores.devices.min_kwh - level_kwh.min((1, 2)),
        energy_kwh - max_charge,
        -energy_kwh - max_discharge,
    )


def _home_breach(problem: Problem, schedule: Schedule, batch: slice, sites: Sites, flow_kwh: Floats) -> float:
    """A home keeps its connection limits and its bans, and curtails no more PV than it has."""
    lowest, highest = sites.flow_limits_kwh()
    curtailed = schedule.curtailed_kwh[:, batch]
    generated = np.maximum(sites.pv_kwh, np.zeros(flow_kwh.shape))
    generated[sites.curtailable] -= curtailed
    charged_from_grid = problem.stores.cycling.by_home(schedule.energy_kwh.cycling, len(sites), batch) - generated
    discharged_to_grid = np.minimum(sites.load_kwh, 0) - flow_kwh - generated
    return _worst(
        flow_kwh - highest,
        lowest - flow_kwh,
        -curtailed,
        -generated,
        charged_from_grid[sites.stores_only_pv],
        discharged_to_grid[sites.exports_only_pv],
    )


# The schedule without control


def idle_cost(problem: Problem) -> float:
    return idle_replay(problem).cost_eur


def idle_replay(problem: Problem) -> Replay:
    """Evaluate the schedule without control, with only the curtailment that is forced, and the best bid for that."""
    schedule = with_forced_curtailment(problem, idle_schedule(problem))
    return replay(problem, with_best_bid(problem, schedule), checked=False)


def idle_schedule(problem: Problem) -> Schedule:
    """Return the schedule in which each store follows its own rule, or holds its level if the horizon repeats.

    It bids nothing, curtails nothing, and may break limits.
    """
    _, steps = problem.shape

    def idle_energy(stores: Stores) -> Floats:
        if not problem.repeats or stores.devices.visits.any():
            return stores.uncontrolled(steps)
        standing_loss = (stores.start_kwh * (1 - stores.retention))[:, None, None] + np.zeros(steps)
        return stores.energy(standing_loss + stores.draw_kwh)

    curtailable_homes = 0 if problem.sites is None else int(problem.sites.curtailable.sum())
    return Schedule(
        bid_kwh=np.zeros(problem.shape),
        energy_kwh=ByRole(*map(idle_energy, problem.stores)),
        curtailed_kwh=np.broadcast_to(0.0, (curtailable_homes, *problem.shape)),
    )


def with_forced_curtailment(problem: Problem, uncurtailed: Schedule) -> Schedule:
    """Add to a schedule just the curtailment that the export limits force."""
    sites = problem.sites
    if sites is None or not (sites.curtailable[:, None, None] & (-sites.net_kwh > sites.export_limit_kwh)).any():
        return uncurtailed
    forced = []
    for batch in scenario_batches(problem):
        batch_sites, flow = home_flows(problem, uncurtailed, batch)
        excess_kwh = -batch_sites.export_limit_kwh - flow
        forced.append(np.clip(excess_kwh, 0, batch_sites.curtailable_kwh)[sites.curtailable])
    return replace(uncurtailed, curtailed_kwh=np.hstack(forced))


# The best bid for a schedule


def with_best_bid(problem: Problem, schedule: Schedule) -> Schedule:
    return replace(schedule, bid_kwh=best_bid(problem.market, metered_kwh(problem, schedule)))


def best_bid(market: MarketScenarios, metered_kwh: Floats) -> Floats:
    """Return the valid [scenario, step] bid with the least expected cost for this metered energy."""
    probability = market.probability[:, None]
    long_penalty = probability * (market.price - market.long)
    short_penalty = probability * (market.short - market.price)
    return _best_bid(
        market.price_class, market.edges, metered_kwh, long_penalty, short_penalty, market.least_kwh, market.most_kwh
    )


@deferred_kernel
def _best_bid(
    price_class: IntMatrix,
    edges: IntVector,
    metered: Matrix,
    long_penalty: Matrix,
    short_penalty: Matrix,
    least: Vector,
    most: Vector,
) -> Floats:
    """Solve each product by dynamic programming over its price classes.

    The cost is piecewise linear with kinks at the metered values, so those are the only candidate volumes. With
    regret[k, i] the expected imbalance penalty of class k at candidate i, and volumes that never rise with the class:

        cost[k, i] = regret[k, i] + min(cost[k − 1, j] for each j with candidate[j] >= candidate[i])
    """
    scenarios = len(metered)
    bid = np.empty(metered.shape)
    for product in range(len(edges) - 1):
        first = edges[product]
        steps = edges[product + 1] - first
        classes = price_class[:, first].max() + 1
        candidate = np.empty(scenarios * steps)
        for i in range(len(candidate)):
            candidate[i] = min(max(metered[i // steps, first + i % steps], least[first]), most[first])

        cost = np.zeros((classes, len(candidate)))
        for s in range(scenarios):
            for t in range(first, first + steps):
                for i in range(len(candidate)):
                    imbalance = metered[s, t] - candidate[i]
                    regret = max(short_penalty[s, t] * imbalance, -long_penalty[s, t] * imbalance)
                    tie_break = 1e-13 * abs(imbalance)  # Toward the middle of the scenarios.
                    cost[price_class[s, first], i] += regret + tie_break

        previous = np.zeros((classes, len(candidate)), np.int64)
        for k in range(1, classes):
            for i in range(len(candidate)):
                best = i
                for j in range(len(candidate)):
                    if candidate[j] >= candidate[i] and cost[k - 1, j] < cost[k - 1, best]:
                        best = j
                cost[k, i] += cost[k - 1, best]
                previous[k, i] = best

        # Trace the best choices back from the most expensive class.
        chosen = cost[classes - 1].argmin()
        for k in range(classes - 1, -1, -1):
            for s in range(scenarios):
                if price_class[s, first] == k:
                    for t in range(first, first + steps):
                        bid[s, t] = candidate[chosen]
            chosen = previous[k, chosen]
    return bid
