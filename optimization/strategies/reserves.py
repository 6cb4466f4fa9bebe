"""Adds the reserves to a scheduling problem: the awards that must be held, and the products that are still on offer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from optimization import holdings
from optimization.arrays import Floats, Ints, cut, sum_matrix, take
from optimization.frequency import typical_response
from optimization.market.reserves import FCR, PRODUCTS, ReserveTerms
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.problem import MarketScenarios, Problem, Reserves, Solution

HELD = "held_kw"
"""The key in `Plan.arrays` of the expected holdings, [battery, product, step of the day]."""
HANDOVER = "handover"
"""The room that each battery keeps at midnight (`holdings.handover_kwh`). A problem has it as one more product, in the
first step after the day. It has no pay, and each unit needs a kWh to give and a kWh to take."""
HANDOVER_NEEDS = (0.0, 0.0, 1.0, 1.0)
HANDOVER_EUR_PER_KWH = 0.3
"""A plan's penalty for lacking that room. It is never settled."""
DRIFT_EUR_PER_MW_H = 2.0
"""What FCR costs through its net response, which no scenario has: imbalance, and restoring the level."""
SHORTFALL_FACTOR = 5.0
MIN_SHORTFALL_EUR_PER_MW_H = 200.0
"""A plan pays this many times the price, and at least this much, for what it does not hold. The contract's penalty
alone would make it pay to sell capacity that is missing in nearly half of the scenarios."""


@dataclass(frozen=True)
class OnOffer:
    """The capacity prices of a product that is not sold yet."""

    price_eur_per_mw_h: Floats
    """[scenario, step of the day]"""
    price_class: Ints
    """[scenario]: the scenarios of a class sell one volume, which never falls from one class to the next."""
    block: Ints
    """[step of the day]: 0, 0, 0, 0, 1, ..."""


def with_reserves(problem: Problem, terms: Terms, options: Options, on_offer: Mapping[str, OnOffer]) -> Problem:
    """Return the problem with the reserves of these terms, or unchanged if there are none, or no battery.

    Its products do not depend on its own batteries, so that all shards of a portfolio have the same markets.
    """
    sold = terms.reserves
    if sold is None or not len(problem.stores.cycling):
        return problem
    day_steps = len(terms.starts)
    steps = min(day_steps + 1, problem.shape[1])
    rows = [row for row, name in enumerate(PRODUCTS) if name in on_offer or sold.is_awarded[row]]
    needs = holdings.planning_needs(sold, options.reserve_spare)
    most_kw = _most_kw(problem, sold, needs, day_steps)
    cost_eur_per_kw = _holding_cost(problem, sold, on_offer, day_steps)

    markets = []
    for row in rows:
        if PRODUCTS[row] in on_offer:
            limit_kw = (1 - options.reserve_spare) * most_kw[row].sum(0)
            markets.append(_open_market(problem, sold, on_offer[PRODUCTS[row]], limit_kw))
        else:
            markets.append(_awarded_market(problem, sold, row))
    products = [PRODUCTS[row] for row in rows]
    needs = needs[rows]
    most_kw = most_kw[rows]
    cost_eur_per_kw = cost_eur_per_kw[rows]

    handover_kwh = holdings.handover_kwh(sold, problem.stores.cycling.devices)
    if steps > day_steps:
        markets = [market.followed_by(_fixed_market(problem, np.zeros(1), np.zeros(1))) for market in markets]
        is_midnight = np.arange(steps) == day_steps
        markets.append(_handover_market(problem, is_midnight * handover_kwh.sum()))
        products.append(HANDOVER)
        needs = np.vstack([needs, HANDOVER_NEEDS])
        one_more = ((0, 1), (0, 0), (0, 1))
        most_kw = np.pad(most_kw, one_more)
        most_kw[-1, :, -1] = handover_kwh
        cost_eur_per_kw = np.pad(cost_eur_per_kw, one_more)
    if not markets:
        return problem

    market = markets[0]
    for later in markets[1:]:
        market = market.followed_by(later)
    start_room_kwh = _start_room_kwh(problem, handover_kwh, is_offer=bool(on_offer))
    reserves = Reserves(market, tuple(products), needs, most_kw, cost_eur_per_kw, start_room_kwh)
    if rows:
        problem = _with_losses_as_load(problem, sold)
    return replace(problem, reserves=reserves)


def planned_holdings(problem: Problem, solution: Solution, day_steps: int) -> Floats:
    """Return the array `HELD` of a solution."""
    held_kw = np.zeros((len(problem.stores.cycling), len(PRODUCTS), day_steps), np.float32)
    if problem.reserves and solution.schedule.reserves:
        for name, held in zip(problem.reserves.products, solution.schedule.reserves.held_kw, strict=True):
            if name != HANDOVER:
                held_kw[:, PRODUCTS.index(name)] = problem.market.probability @ held[..., :day_steps]
    return held_kw


# The markets


def _fixed_market(problem: Problem, volume_kw: Floats, pay_eur_per_kw: Floats) -> MarketScenarios:
    """Return the market of a volume that is already sold, with its pay. Both are [step]."""
    shape = (problem.shape[0], len(volume_kw))
    pay = np.broadcast_to(pay_eur_per_kw, shape)
    return MarketScenarios(
        probability=problem.market.probability,
        net_load_kwh=np.zeros(shape),
        price=pay,
        short=_shortfall_price(problem, pay),
        long=np.zeros(shape),
        product=np.arange(shape[1]),
        price_class=np.zeros(shape, int),
        least_kwh=-volume_kw,
        most_kwh=-volume_kw,
    )


def _shortfall_price(problem: Problem, pay_eur_per_kw: Floats) -> Floats:
    return np.maximum(SHORTFALL_FACTOR * pay_eur_per_kw, MIN_SHORTFALL_EUR_PER_MW_H * problem.step_hours / 1000)


def _awarded_market(problem: Problem, sold: ReserveTerms, product: int) -> MarketScenarios:
    return _fixed_market(problem, sold.awarded_kw[product], sold.pay_eur_per_kw(problem.step_hours)[product])


def _handover_market(problem: Problem, volume_kwh: Floats) -> MarketScenarios:
    market = _fixed_market(problem, volume_kwh, np.zeros(1))
    return replace(market, short=np.full(market.short.shape, HANDOVER_EUR_PER_KWH))


def _open_market(problem: Problem, sold: ReserveTerms, offer: OnOffer, limit_kw: Floats) -> MarketScenarios:
    """Return the market of a product on offer. A block sells at most the least of its steps' limits."""
    pay = offer.price_eur_per_mw_h * (1 - sold.rules.provider_share) * problem.step_hours / 1000
    first_steps = np.flatnonzero(np.diff(offer.block, prepend=-1))
    return replace(
        _fixed_market(problem, np.zeros(len(offer.block)), pay),
        product=offer.block,
        price_class=np.broadcast_to(offer.price_class[:, None], pay.shape),
        least_kwh=-np.minimum.reduceat(limit_kw, first_steps)[offer.block],
    )


# The batteries


def _most_kw(problem: Problem, sold: ReserveTerms, needs: Floats, steps: int) -> Floats:
    """Return the most that each [product, battery, step] can hold at rest in every scenario, in its home's limits."""
    assert problem.sites is not None
    batteries = cut(problem.stores.cycling, slice(steps))
    devices = batteries.devices
    sites = take(cut(problem.sites, slice(steps)), devices.home)
    share = (devices.capacity_kwh / np.bincount(devices.home, devices.capacity_kwh)[devices.home])[:, None]
    lowest, highest = sites.flow_limits_kwh()
    max_charge, max_discharge = batteries.power_kwh()
    charge_kwh = np.minimum(max_charge.min(1), share * (highest - sites.net_kwh).min(1))
    discharge_kwh = np.minimum(max_discharge.min(1), share * (sites.net_kwh - lowest).min(1))
    power_kw = np.array([charge_kwh, discharge_kwh]) / problem.step_hours
    return holdings.most_at_rest_kw(needs, devices, power_kw) * holdings.can_offer(sold, devices)[:, :, None]


def _holding_cost(problem: Problem, sold: ReserveTerms, on_offer: Mapping[str, OnOffer], steps: int) -> Floats:
    """Estimate what each [product, battery, step] kW costs to hold, with the battery near its most.

    FCR pays the fees on its counterflow. They are highest where the battery brings its home's flow to zero, and it is
    assumed to do that half of the time. The losses of an award are a load instead (`_with_losses_as_load`).
    """
    assert problem.sites is not None
    hours = problem.step_hours
    batteries = problem.stores.cycling
    sites = take(cut(problem.sites.discounted(), slice(steps)), batteries.devices.home)
    rated_kw = np.maximum(holdings.rated_kw(sold, batteries.devices), 1e-9)
    response = typical_response(sold.rules)

    full_response_kwh = rated_kw[FCR, :, None, None] * hours
    at_rest_kwh = problem.market.probability @ response.counterflow(sites.net_kwh, full_response_kwh)
    at_zero_kwh = response.counterflow(np.zeros(1), full_response_kwh[:, 0])
    fee_spread = np.maximum(sites.import_fee_eur_per_kwh + sites.export_fee_eur_per_kwh, 0)[:, 0]
    cost = np.zeros((len(PRODUCTS), len(batteries), steps))
    cost[FCR] = fee_spread * (at_rest_kwh + at_zero_kwh) / 2 / rated_kw[FCR, :, None]
    cost[FCR] += DRIFT_EUR_PER_MW_H * hours / 1000

    is_on_offer = np.isin(PRODUCTS, list(on_offer))[:, None]
    loss_eur = _loss_kwh(problem, sold) * np.maximum(batteries.end_value_eur_per_kwh, 0)
    return cost + (is_on_offer * loss_eur / rated_kw * (rated_kw > 1e-6))[:, :, None]


def _loss_kwh(problem: Problem, sold: ReserveTerms) -> Floats:
    """Return what each [product, battery] loses in a step in which it holds its most."""
    batteries = problem.stores.cycling
    devices = batteries.devices
    rated_kw = holdings.rated_kw(sold, devices)
    counterflow_kwh = typical_response(sold.rules).counterflow(np.zeros(1), rated_kw[FCR] * problem.step_hours)
    loss_kwh = batteries.running_loss_kwh * (rated_kw > 0)
    loss_kwh[FCR] += counterflow_kwh * (1 / devices.discharge_efficiency - devices.charge_efficiency)
    return loss_kwh


def _with_losses_as_load(problem: Problem, sold: ReserveTerms) -> Problem:
    """Turn the expected losses of holding the awards into their homes' load.

    A battery that holds a reserve is always running, so its running loss is no longer a choice for the solver to make.
    """
    assert problem.sites is not None
    batteries = problem.stores.cycling
    rated_kw = holdings.rated_kw(sold, batteries.devices)
    busy_share = np.minimum(sold.awarded_kw / np.maximum(rated_kw.sum(1, keepdims=True), 1e-9), 1)
    loss_kwh = _loss_kwh(problem, sold)
    load_kwh = np.minimum(loss_kwh.T @ busy_share, loss_kwh.max(0)[:, None])
    load_kwh = np.pad(load_kwh, ((0, 0), (0, problem.shape[1] - load_kwh.shape[1])))
    by_home_kwh = sum_matrix(batteries.devices.home, len(problem.sites)) @ load_kwh

    may_rest = ~rated_kw.any(0)
    batteries = batteries.with_devices(running_loss_kw=batteries.devices.running_loss_kw * may_rest)
    return replace(
        problem.with_stores(cycling=replace(batteries, running_loss_kwh=batteries.running_loss_kwh * may_rest)),
        market=replace(problem.market, net_load_kwh=problem.market.net_load_kwh + load_kwh.sum(0)),
        sites=problem.sites.with_device_load(by_home_kwh[:, None]),
    )


def _start_room_kwh(problem: Problem, handover_kwh: Floats, *, is_offer: bool) -> Floats:
    """Return `Reserves.start_room_kwh`. No plan can change its start, so only an offer is limited by it."""
    batteries = problem.stores.cycling
    devices = batteries.devices
    if not is_offer:
        return np.array([devices.capacity_kwh, devices.capacity_kwh])
    expected = [batteries.start_kwh - devices.min_kwh, devices.capacity_kwh - batteries.start_kwh]
    promised = [handover_kwh / devices.discharge_efficiency, handover_kwh * devices.charge_efficiency]
    return np.minimum(expected, promised)
