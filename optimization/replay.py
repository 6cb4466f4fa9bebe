"""The true cost of a schedule, whichever solver made it."""

from dataclasses import dataclass, replace

import numpy as np

from optimization import aging
from optimization.arrays import Floats, Ints, cut, summing
from optimization.deferred import deferred_kernel
from optimization.devices import ByRole
from optimization.problem import Market, Problem, Risk, Schedule, traded_eur
from optimization.sites import Sites
from optimization.stores import Stores


@dataclass(frozen=True)
class Replay:
    """What a schedule costs, and how far it breaks each family of limits."""

    cost_eur: float
    scenario_eur: Floats
    metered_kwh: Floats
    breaches_kwh: dict[str, float]

    @property
    def breach_kwh(self) -> float:
        return max(self.breaches_kwh.values())


def replay(problem: Problem, schedule: Schedule, *, checked: bool = True) -> Replay:
    """Unless `checked`, the homes' limits are not looked at."""
    market, metered = problem.market, metered_kwh(problem, schedule)
    cost = traded_eur(market.prices, schedule.bid_kwh, metered).sum(1)
    breaches = {"bid": _bid_breach(market, schedule.bid_kwh)}
    for role, stores, energy in zip(ByRole._fields, problem.stores, schedule.energy_kwh, strict=True):
        euros, breaches[role] = _stores(problem, stores, energy)
        cost += stores.by_scenario(euros, len(cost))
    fees, breaches["homes"] = _sites(problem, schedule, checked)
    return Replay(risk_weighted(cost + fees, market.probability, problem.risk), cost + fees, metered, breaches)


def metered_kwh(problem: Problem, schedule: Schedule) -> Floats:
    """[scenario, step]"""
    used = (s.by_scenario(e, problem.shape[0]) for s, e in zip(problem.stores, schedule.energy_kwh, strict=True))
    return problem.market.net_load_kwh + sum(used) + schedule.curtailed_kwh.sum(0, dtype=float)


def home_flows(problem: Problem, schedule: Schedule, scenario: int) -> tuple[Sites, Floats]:
    """The sites in one scenario, and their flow as a series."""
    assert problem.sites is not None
    sites = cut(problem.sites, scenarios=scenario)
    flow = sites.net_kwh[:, 0].astype(float)
    for stores, energy in zip(problem.stores, schedule.energy_kwh, strict=True):
        home, used = stores.in_scenario(energy, scenario)
        flow += summing(home, len(sites)) @ used
    flow[sites.curtailable] += schedule.curtailed_kwh[:, scenario]
    return sites, flow[:, None]


def risk_weighted(scenario_eur: Floats, probability: Floats, risk: Risk) -> float:
    order, tail = np.argsort(-scenario_eur), 1 - risk.level
    in_tail = np.diff(np.minimum(probability[order].cumsum(), tail), prepend=0)
    return float((1 - risk.weight) * probability @ scenario_eur + risk.weight * in_tail @ scenario_eur[order] / tail)


def idle_cost(problem: Problem) -> float:
    return idle_replay(problem).cost_eur


def idle_replay(problem: Problem) -> Replay:
    return replay(problem, with_best_bid(problem, held_back(problem, idle_schedule(problem))), checked=False)


def idle_schedule(problem: Problem) -> Schedule:
    """Each store follows its own rule, or holds its level if the day repeats. Limits that this breaks are ignored."""

    def energy(stores: Stores) -> Floats:
        if not problem.repeats or stores.devices.visits.any():
            return stores.uncontrolled(problem.shape[1])
        lost = (stores.start_kwh * (1 - stores.kept))[:, None, None] + np.zeros(problem.shape[1])
        return stores.energy(lost + stores.draw_kwh)

    roofs = 0 if problem.sites is None else int(problem.sites.curtailable.sum())
    uncurtailed = np.broadcast_to(0.0, (roofs, *problem.shape))
    return Schedule(np.zeros(problem.shape), ByRole(*map(energy, problem.stores)), uncurtailed)


def held_back(problem: Problem, uncurtailed: Schedule) -> Schedule:
    """The schedule with just the curtailment that the export limits force."""
    sites, forced = problem.sites, []
    if sites is None or not (sites.curtailable[:, None, None] & (-sites.net_kwh > sites.export_limit_kwh)).any():
        return uncurtailed
    for scenario in range(problem.shape[0]):
        one, flow = home_flows(problem, uncurtailed, scenario)
        forced.append(np.clip(-one.export_limit_kwh - flow, 0, one.curtailable_kwh)[sites.curtailable])
    return replace(uncurtailed, curtailed_kwh=np.hstack(forced))


def with_best_bid(problem: Problem, schedule: Schedule) -> Schedule:
    return replace(schedule, bid_kwh=best_bid(problem.market, metered_kwh(problem, schedule)))


def best_bid(market: Market, metered_kwh: Floats) -> Floats:
    """The valid bid, [scenario, step], with the least expected cost for this metered energy."""
    weight = market.probability[:, None]
    over, under = weight * (market.price - market.long), weight * (market.short - market.price)
    floats = (np.ascontiguousarray(a, float) for a in (metered_kwh, over, under, market.least_kwh, market.most_kwh))
    return _best_bid(np.ascontiguousarray(market.price_class, np.int64), market.edges, *floats)


@deferred_kernel
def _best_bid(
    price_class: Ints, edges: Ints, metered: Floats, over: Floats, under: Floats, least: Floats, most: Floats
) -> Floats:
    """Each volume is one of the metered values, so a pass over the classes finds the best falling sequence."""
    scenarios = len(metered)
    bid = np.empty(metered.shape)
    for product in range(len(edges) - 1):
        first, steps = edges[product], edges[product + 1] - edges[product]
        options, classes = np.empty(scenarios * steps), price_class[:, first].max() + 1
        for i in range(len(options)):
            options[i] = min(max(metered[i // steps, first + i % steps], least[first]), most[first])
        cost, before = np.zeros((classes, len(options))), np.zeros((classes, len(options)), np.int64)
        for s in range(scenarios):
            for t in range(first, first + steps):
                for i in range(len(options)):
                    missing = metered[s, t] - options[i]
                    # The last term only breaks ties, toward the middle of the scenarios.
                    regret = max(under[s, t] * missing, -over[s, t] * missing) + 1e-13 * abs(missing)
                    cost[price_class[s, first], i] += regret
        for k in range(1, classes):
            for i in range(len(options)):
                best = i
                for j in range(len(options)):
                    if options[j] >= options[i] and cost[k - 1, j] < cost[k - 1, best]:
                        best = j
                cost[k, i] += cost[k - 1, best]
                before[k, i] = best
        chosen = cost[classes - 1].argmin()
        for k in range(classes - 1, -1, -1):
            for s in range(scenarios):
                if price_class[s, first] == k:
                    for t in range(first, first + steps):
                        bid[s, t] = options[chosen]
            chosen = before[k, chosen]
    return bid


def _worst(*excesses: Floats) -> float:
    return max(float(np.max(excess, initial=0)) for excess in excesses)


def _bid_breach(market: Market, bid: Floats) -> float:
    order = np.argsort(market.price_class, axis=0)
    rise, alike = np.diff(np.take_along_axis(bid, order, 0), axis=0), np.diff(np.sort(market.price_class, 0), axis=0)
    within_product = np.abs(np.diff(bid)) * (np.diff(market.product) == 0)
    return _worst(market.least_kwh - bid, bid - market.most_kwh, rise, -rise * (alike == 0), within_product)


def _stores(problem: Problem, stores: Stores, energy_kwh: Floats) -> tuple[Floats, float]:
    """The cost of each lane apart from its energy, and the worst breach."""
    devices, (take, give), (_, level, unserved) = stores.devices, stores.power_kwh(), stores.follow(energy_kwh)
    target, below, above = (column[:, None] for column in problem.ending(stores))
    under = target - level[..., -1]
    cost, breaches = np.zeros(under.shape), []
    for price, kwh in ((np.where(under > 0, below, above), under), (problem.unserved_eur_per_kwh, unserved.sum(2))):
        cost += np.where(np.isinf(price), 0, price) * kwh
        breaches.append(np.abs(kwh) * np.isinf(price))
    if stores.reserve_kwh.any():
        cost += (
            stores.reserve_eur_per_kwh_hour[:, None]
            * problem.step_hours
            * np.maximum(stores.reserve_kwh - level, 0).sum(2)
        )
    if problem.repeats and devices.roles.cycling.any():
        cost += aging.looped_wear_eur(devices, level)
    elif devices.wears.any():
        cost += aging.added_wear_eur(devices, stores.past_kwh, level) * devices.wears[:, None]
    limits = level.max((1, 2)) - devices.capacity_kwh, devices.min_kwh - level.min((1, 2))
    breach = _worst(*breaches, *limits, energy_kwh - take, -energy_kwh - give)
    return cost - aging.straight_wear_eur(stores)[:, None], breach


def _sites(problem: Problem, schedule: Schedule, checked: bool) -> tuple[Floats, float]:
    fees, breach, homes = np.zeros(problem.shape[0]), 0.0, problem.sites
    cycling, stored = problem.stores.cycling, schedule.energy_kwh.cycling
    if homes is None:
        return fees, breach
    is_charged, is_overrun = homes.is_charged.any(), homes.is_overrun
    for scenario in range(len(fees) if checked or is_charged or is_overrun else 0):
        sites, flow = home_flows(problem, schedule, scenario)
        fees[scenario] = sites.fees_eur(flow).sum() + sites.peak_eur(flow).sum()
        fees[scenario] -= sites.relief_eur(flow).sum() if is_overrun else 0
        if not checked:
            continue
        (low, high), curtailed = sites.flow_limits_kwh(), schedule.curtailed_kwh[:, scenario]
        sun, (home, charged) = np.maximum(sites.pv_kwh[:, 0], 0).astype(float), cycling.in_scenario(stored, scenario)
        sun[sites.curtailable] -= curtailed
        beyond_sun = (summing(home, len(sites)) @ charged - sun)[sites.stores_only_pv]
        bans = beyond_sun, (np.minimum(sites.load_kwh[:, 0], 0) - flow[:, 0] - sun)[sites.exports_only_pv]
        breach = max(breach, _worst(flow - high, low - flow, -curtailed, -sun, *bans))
    return fees, breach
