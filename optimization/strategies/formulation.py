"""From a situation and its scenarios to a scheduling problem, and from a solved schedule back to a plan.

The problem differs from the physical fleet in what a plan needs to act well under uncertainty: soft minimums for
thermal stores, a buffer against peaks, a value for the energy left at the end, and sessions cut to the horizon.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from optimization import aging
from optimization.arrays import Floats, Ints, as_series, cut, sum_matrix, take
from optimization.conditions import build_sites, build_stores, shared_draws
from optimization.costs import MarketPrices
from optimization.deferred import IntVector, Matrix, Vector, deferred_kernel
from optimization.devices import ByRole, Devices
from optimization.fleet import Fleet
from optimization.full_heating import hours_until_due, last_full_s
from optimization.levels import is_running
from optimization.market.orders import price_classes
from optimization.market.terms import Terms
from optimization.one_store import clip
from optimization.options import Options
from optimization.own_rules import with_overrides_as_load
from optimization.problem import MarketScenarios, Problem, Risk, Schedule, Solution
from optimization.sites import Sites
from optimization.solvers.hardware import approximated
from optimization.stores import EVERY_SCENARIO, Stores, required_level_kwh
from optimization.strategies.hardware import with_full_heating, with_minimum_power, with_urgent_charging_as_load
from optimization.strategies.interface import Decision, Plan, Situation
from optimization.strategies.reserves import OnOffer, with_reserves

MIN_PRICE_DEVIATION = 0.3
"""Where the price's standard deviation is below this share of the imbalance premium, a curve steps only at zero."""
PEAK_DAYS = 4.0
"""With n days left in the month, a plan pays PEAK_DAYS / n of the monthly price for a higher peak, and at most all."""
MIN_REFILL_FACTOR = 2.0
"""Under a peak charge, a soft minimum assumes refilling up to the peak, but at least this many times the mean draw."""


def as_planned(fleet: Fleet, options: Options) -> Fleet:
    """Return the fleet as the strategy sees it: without aging costs, if its options ignore them."""
    devices = replace(fleet.devices, full_cycle_eur=fleet.devices.full_cycle_eur * options.aging_in_plan)
    return replace(fleet, devices=devices)


def formulate(
    situation: Situation,
    scenarios: Scenarios,
    *,
    position_kwh: Floats | None = None,
    on_arrival: bool = False,
    as_held: bool = True,
    on_offer: Mapping[str, OnOffer] | None = None,
) -> Problem:
    """Build the problem of a bid or of a plan.

    `position_kwh` fixes the position in the steps of the day where it is not NaN. The other steps are traded.

    With `on_arrival`, cars that arrive before midnight are assumed to charge at once, and otherwise when it is
    cheapest. With `as_held`, stores that their owners override become part of their home's load. Turn it off for a
    plan in which all stores follow their own rules anyway.

    The awards of reserves in the terms must be held. `on_offer` adds the products that can still be sold.
    """
    terms = situation.terms
    options = situation.options
    fleet = as_planned(situation.fleet, options)

    stores = build_stores(fleet, terms, situation.start, scenarios)
    sessions = _cut_to_horizon(situation, scenarios, stores.sessions, on_arrival=on_arrival)
    stores = stores._replace(sessions=sessions)

    sites = build_sites(fleet, terms, scenarios, situation.start.peaks)
    sites = replace(sites, peak_eur_per_kwh=sites.peak_eur_per_kwh * _share_of_peak_price(terms))
    sites, sessions = with_urgent_charging_as_load(sites, with_minimum_power(sites, stores, terms.step_hours))
    stores = stores._replace(sessions=sessions)
    if as_held:
        sites, stores = with_overrides_as_load(sites, stores)
    # Load and PV by home and scenario are the largest arrays of a problem, so they are kept in single precision.
    sites = replace(sites, load_kwh=np.asarray(sites.load_kwh, np.float32), pv_kwh=np.asarray(sites.pv_kwh, np.float32))

    market = _build_market(situation, scenarios, sites, position_kwh)
    end_value = _end_value_by_home(terms, market, sites)
    thermal = _with_soft_minimum(situation, scenarios, stores.thermal, sites)
    stores = ByRole(
        cycling=_with_end_value(_with_peak_buffer(options, stores.cycling, sites), end_value),
        thermal=_with_end_value(_with_due_heating(situation, scenarios, thermal, sites), end_value),
        sessions=stores.sessions,
    )
    risk = Risk(options.risk_weight, options.risk_level)
    problem = Problem(
        terms.step_hours, market, stores, sites, unserved_eur_per_kwh=terms.unserved_eur_per_kwh, risk=risk
    )
    return with_reserves(problem, terms, options, on_offer or {})


def make_separable(problem: Problem) -> Problem:
    """Make the cost convex and a sum over steps and homes: no peak charge, no sharing, and no gain from exporting.

    Running losses and the limits that batteries share are `approximated`.
    """
    problem = approximated(problem)
    market = problem.market
    sites = problem.sites
    assert sites is not None
    export_fee = np.maximum(sites.export_fee_eur_per_kwh, -sites.import_fee_eur_per_kwh)
    sites = replace(sites, export_fee_eur_per_kwh=export_fee, peak_eur_per_kwh=np.zeros(len(sites)), sharing=None)
    return replace(problem, market=replace(market, long=np.minimum(market.long, market.short)), sites=sites)


def separable_bid_notes(situation: Situation) -> tuple[str, ...]:
    """Return the notes that a bid needs if `make_separable` dropped a peak charge or a community."""
    notes = []
    peak_price, _ = situation.terms.peak_charges(situation.fleet.homes.charges)
    if peak_price.any():
        notes.append("This method's bid has no place for a peak charge. The plan after the auction has.")
    if situation.fleet.homes.membership is not None:
        notes.append("This method's bid has no place for energy sharing. The plan after the auction has.")
    return tuple(notes)


# The market


def _build_market(
    situation: Situation, scenarios: Scenarios, sites: Sites, position_kwh: Floats | None
) -> MarketScenarios:
    terms = situation.terms
    day_steps = len(terms.starts)
    steps = len(scenarios.starts)
    price = terms.by_product(np.asarray(scenarios.price_eur_per_mwh, float))
    net_load = sites.net_kwh.sum(0, dtype=float)
    position = np.full(day_steps, np.nan) if position_kwh is None else position_kwh

    # The position is zero on a tariff and in the look-ahead.
    least = np.zeros(steps)
    most = np.zeros(steps)
    price_class = np.zeros(net_load.shape, int)  # In each step, the scenarios of one class trade the same volume.
    if terms.trade.takes_bids and np.isnan(position).any():
        price_class[:, :day_steps] = _curve_classes(terms, price[:, :day_steps], situation.options.curve_steps)
        least[:day_steps], most[:day_steps] = _position_limits(terms, situation.fleet, sites, net_load)
    fixed = np.flatnonzero(~np.isnan(position))
    least[fixed] = position[fixed]
    most[fixed] = position[fixed]
    price_class[:, fixed] = 0

    step = np.arange(steps)
    begins_product = (step % terms.steps_per_product == 0) | (step >= day_steps)
    short, long = terms.planning_prices(scenarios.starts, price)
    return MarketScenarios(
        probability=np.asarray(scenarios.probability, float),
        net_load_kwh=net_load,
        price=price / 1000,
        short=short,
        long=long,
        product=begins_product.cumsum() - 1,
        price_class=price_class,
        least_kwh=least,
        most_kwh=most,
    )


def _curve_classes(terms: Terms, price_eur_per_mwh: Floats, curve_steps: int) -> Ints:
    """Return the day's [scenario, step] price classes. Only a product with an uncertain price gets the full curve."""
    price = terms.auction.round_to_ticks(price_eur_per_mwh)
    premium = (terms.planning_short_eur_per_mwh + terms.planning_long_eur_per_mwh) / 2
    is_uncertain = terms.by_product(price.std(0) - MIN_PRICE_DEVIATION * premium) >= 0
    return np.where(is_uncertain, price_classes(price, curve_steps), price_classes(price, min(curve_steps, 1)))


def _position_limits(terms: Terms, fleet: Fleet, sites: Sites, net_load_kwh: Floats) -> tuple[Floats, Floats]:
    """Return the least and the most that the portfolio could meter in each step of the day, in any scenario."""
    hours = terms.step_hours
    day_steps = len(terms.starts)
    export_limit = -fleet.homes.export_limit_kw.sum() * hours
    import_limit = fleet.homes.import_limit_kw.sum() * hours
    least = net_load_kwh.min(0) - fleet.devices.discharge_kw.sum() * hours
    most = sites.load_kwh.sum(0, dtype=float).max(0) + fleet.devices.charge_kw.sum() * hours  # With all PV curtailed.
    return (
        terms.by_product(np.clip(least, export_limit, import_limit))[:day_steps],
        terms.by_product(np.clip(most, export_limit, import_limit))[:day_steps],
    )


# Peaks, soft minimums and the end of the horizon


def _share_of_peak_price(terms: Terms) -> float:
    """Return the share of the monthly peak price that one plan bears: a higher peak serves all remaining days."""
    midday = terms.starts[len(terms.starts) // 2].tz_convert(terms.timezone)
    days_left = midday.days_in_month - midday.day + 1
    return min(PEAK_DAYS / days_left, 1.0)


def peak_buffer_kwh(options: Options, devices: Devices, sites: Sites) -> Floats:
    """Return what each device in a home with a peak charge keeps back for a load that no scenario has."""
    has_peak_charge = (sites.peak_eur_per_kwh > 0)[devices.home]
    return options.peak_reserve * (devices.capacity_kwh - devices.min_kwh) * has_peak_charge


def _with_peak_buffer(options: Options, batteries: Stores, sites: Sites) -> Stores:
    """Raise the batteries' minimum by the peak buffer, and bring their past within the new limits."""
    min_kwh = batteries.devices.min_kwh + peak_buffer_kwh(options, batteries.devices, sites)
    batteries = batteries.with_devices(min_kwh=min_kwh)
    return replace(batteries, past_kwh=aging.past_for_planning(batteries.devices, batteries.past_kwh))


def _with_soft_minimum(situation: Situation, scenarios: Scenarios, thermal: Stores, sites: Sites) -> Stores:
    """Give thermal stores the level that past draws needed, or their thermostat's if they are not to be flexible."""
    if situation.options.flexible_tanks:
        reserve_kwh = _level_for_past_draws(situation, scenarios, thermal, sites)
    else:
        reserve_kwh = thermal.target_kwh[:, None].repeat(len(scenarios.starts), 1)
    return replace(thermal.at(thermal.start_kwh), reserve_kwh=as_series(reserve_kwh, len(thermal)))


def _with_due_heating(situation: Situation, scenarios: Scenarios, thermal: Stores, sites: Sites) -> Stores:
    """Plan the full heating of the tanks that must have one soon, at their homes' prices and fees."""
    devices = thermal.devices
    if not np.isfinite(devices.full_every_days).any():
        return thermal
    terms = situation.terms
    steps = len(scenarios.starts)
    before = len(situation.eve_price_eur_per_mwh)
    now_s = scenarios.starts[0].timestamp()
    due_in_hours = hours_until_due(devices, last_full_s(devices, situation.start.last_full, now_s), now_s)

    # The fees of the steps before midnight are taken from the same time of the first day.
    a_day_later = np.arange(-before, 0) % min(round(24 / terms.step_hours), steps)
    fee = np.broadcast_to(sites.import_fee_eur_per_kwh[devices.home, 0], (len(devices), steps))
    price = _prices_around_horizon(situation, scenarios) + fee[:, np.r_[a_day_later, terms.with_another_day(steps)]]
    return with_full_heating(thermal, due_in_hours, price, before, terms.step_hours)


def _level_for_past_draws(situation: Situation, scenarios: Scenarios, thermal: Stores, sites: Sites) -> Floats:
    """Return the [store, step] level that would have served the draws of `reserve_quantile` of the past days."""
    hours = situation.terms.step_hours
    steps = len(scenarios.starts)
    devices = thermal.devices
    below_peak_kwh = np.where(sites.peak_eur_per_kwh > 0, sites.peak_kwh - sites.load_kwh.mean((1, 2)), np.inf)
    electricity_kwh = np.zeros((len(thermal), steps))
    for column, draws in scenarios.draws.items():
        rows = devices.draw == column
        past_kwh = shared_draws(situation.fleet, take(devices, rows), draws.home_ids, draws.past_kwh)
        min_refill_kwh = MIN_REFILL_FACTOR * past_kwh.sum(1).mean(1) / max(past_kwh.shape[1], 1)
        allowed_kwh = np.maximum(below_peak_kwh[devices.home[rows]], min_refill_kwh)
        refill_kwh = np.minimum(devices.charge_kw[rows] * hours, allowed_kwh)
        shift_steps = round(1 / hours)  # A draw may come an hour earlier or later than it did.
        daily = required_level_kwh(past_kwh, refill_kwh, situation.options.reserve_quantile, shift_steps)
        electricity_kwh[rows] = daily[:, np.arange(steps) % daily.shape[1]]
    # Draws are metered as electricity. The gain, an efficiency or a COP, turns that into stored heat.
    return np.minimum(electricity_kwh * thermal.gain[:, 0], devices.capacity_kwh[:, None])


def _end_value_by_home(terms: Terms, market: MarketScenarios, sites: Sites) -> Floats:
    """Return what a kWh left at the end will save each home, judged by the prices of the last 24 hours."""
    last_day = slice(-round(24 / terms.step_hours), None)
    prices = MarketPrices(*(price[:, last_day] for price in market.prices))
    import_fee = cut(sites, last_day).import_fee_eur_per_kwh.mean((1, 2))
    return terms.trade.stored_energy_value(market.probability, prices, import_fee)


def _with_end_value(stores: Stores, by_home: Floats) -> Stores:
    return replace(stores, end_value_eur_per_kwh=by_home[stores.devices.home] * stores.devices.stock_share)


def _cut_to_horizon(situation: Situation, scenarios: Scenarios, sessions: Stores, *, on_arrival: bool) -> Stores:
    """Leave out of each session the energy that the car would charge before or after the horizon.

    The car's need is spread over its whole stay, in the cheapest steps or in the earliest. What falls before the
    horizon raises its starting level, and what falls after it lowers its target.
    """
    hours = situation.terms.step_hours
    steps = len(scenarios.starts)
    before = len(situation.eve_price_eur_per_mwh)
    sessions = _leaving_at_deadline(sessions, hours, steps)
    cars = sessions.devices

    price = _prices_around_horizon(situation, scenarios)
    order = np.arange(len(price)) if on_arrival else np.argsort(price, kind="stable")
    stored_before_kwh, stored_by_end_kwh, most_before_kwh = _spread_need(
        sessions.target_kwh - sessions.start_kwh,
        cars.charge_kw * cars.charge_efficiency * hours,
        sessions.arrival,
        sessions.departure,
        np.broadcast_to(sessions.charge_hours[:, 0] / hours, (len(sessions), steps)),
        order - before,
    )

    start_kwh = sessions.start_kwh + stored_before_kwh
    target_kwh = sessions.start_kwh + stored_by_end_kwh
    if cars.urgent_kwh.any():
        # Up to its urgent minimum a car charges at once, whatever the price.
        at_once_kwh = np.minimum(cars.urgent_kwh, sessions.start_kwh + most_before_kwh)
        start_kwh = np.maximum(start_kwh, at_once_kwh)
    sessions = replace(sessions.at(start_kwh), target_kwh=np.maximum(target_kwh, start_kwh))
    return sessions.with_devices(min_kwh=np.minimum(cars.min_kwh, start_kwh))


@deferred_kernel
def _spread_need(
    need_kwh: Vector, step_kwh: Vector, arrival: Vector, departure: Vector, available: Matrix, order: IntVector
) -> tuple[Floats, Floats, Floats]:
    """Store each session's need at `step_kwh` per step, taking the steps in `order`.

    `order`, `arrival` and `departure` count steps from the horizon's start, so earlier ones are negative.
    `available` [session, step of the horizon] is the share of a step in which it can charge. Outside the horizon it
    can while it is plugged in. Returns what it stores before the horizon, what it has stored by the horizon's end, and
    the most that it could store before the horizon.
    """
    sessions, steps = available.shape
    before = np.zeros(sessions)
    by_end = np.zeros(sessions)
    most_before = np.zeros(sessions)
    for row in range(sessions):
        remaining = max(need_kwh[row], 0.0)
        for step in order:
            if 0 <= step < steps:
                share = available[row, step]
            else:
                share = clip(departure[row] - step, 0.0, 1.0) - clip(arrival[row] - step, 0.0, 1.0)
            stored = min(remaining, share * step_kwh[row])
            remaining -= stored
            if step < steps:
                by_end[row] += stored
            if step < 0:
                before[row] += stored
                most_before[row] += share * step_kwh[row]
    return before, by_end, most_before


def _leaving_at_deadline(sessions: Stores, hours: float, steps: int) -> Stores:
    """End each session at its deadline, unless that has already passed."""
    is_ahead = sessions.deadline > np.maximum(sessions.arrival, 0)
    end = np.where(is_ahead, np.minimum(sessions.deadline, sessions.departure), sessions.departure)
    if not (end < sessions.departure).any():
        return sessions
    sessions = replace(sessions, departure=end)
    powered_hours = np.minimum(sessions.charge_hours, sessions.powered_while_plugged(hours, steps).charge_hours)
    return replace(sessions, charge_hours=powered_hours, discharge_hours=powered_hours)


def _prices_around_horizon(situation: Situation, scenarios: Scenarios) -> Floats:
    """Return the import prices of the steps before midnight, of the horizon, and of one more day."""
    terms = situation.terms
    before = len(situation.eve_price_eur_per_mwh)
    day_ahead = np.r_[situation.eve_price_eur_per_mwh, scenarios.probability @ scenarios.price_eur_per_mwh]
    starts = pd.date_range(end=scenarios.starts[-1], periods=len(day_ahead), freq=pd.Timedelta(hours=terms.step_hours))
    price = terms.trade.import_price(starts, terms.step_hours, day_ahead)
    return np.r_[price[:before], price[before:][terms.with_another_day(len(scenarios.starts))]]


# From a solution to a plan


def mean_plan(situation: Situation, problem: Problem, schedule: Schedule) -> Plan:
    """Average each device's schedule over the scenarios. A car's level is averaged over those where it is present."""
    day_steps = len(situation.terms.starts)
    devices = len(situation.fleet.devices)
    probability = problem.market.probability

    def mean_over_scenarios(values: Floats) -> Floats:
        """Average [store, scenario, step] values, whose scenario axis may have length one."""
        return values[:, 0] if values.shape[1] == 1 else probability @ values

    energy, level, presence = np.zeros((3, devices, day_steps))
    for stores, scheduled_kwh in zip(problem.stores, schedule.energy_kwh, strict=True):
        by_device = sum_matrix(stores.device, devices)
        is_present = stores.plugged(0, day_steps) > 0
        # A store that exists in only one scenario counts with that scenario's probability.
        weight = np.where(stores.scenario == EVERY_SCENARIO, 1, probability[stores.scenario])[:, None]
        store_energy, store_level, _ = cut(stores, slice(day_steps)).follow(scheduled_kwh[..., :day_steps])
        if stores.urgent_energy_kwh.any():
            urgent_kwh = stores.stored(stores.urgent_energy_kwh)
            still_to_come_kwh = urgent_kwh.sum(2, keepdims=True) - urgent_kwh.cumsum(2)
            store_energy = store_energy + stores.urgent_energy_kwh[..., :day_steps]
            store_level = store_level - still_to_come_kwh[..., :day_steps]
        energy += by_device @ (weight * mean_over_scenarios(store_energy))
        level += by_device @ (weight * is_present * mean_over_scenarios(store_level))
        presence += by_device @ (weight * is_present)
    level = np.divide(level, presence, out=np.full_like(level, np.nan), where=presence > 0)

    # A battery below its minimum was planned as if it started there. In truth it catches up at full power.
    batteries = cut(problem.stores.cycling, slice(day_steps), 0)
    rows = batteries.device
    start_kwh = situation.start.residents.level_kwh[rows, None]
    max_rise_kwh = batteries.devices.charge_kw * batteries.devices.charge_efficiency * problem.step_hours
    level[rows] = np.minimum(level[rows], start_kwh + max_rise_kwh[:, None] * np.arange(1, day_steps + 1))
    change_kwh = np.diff(level[rows], prepend=start_kwh)
    if batteries.running_loss_kwh.any():
        runs = is_running(schedule.energy_kwh.cycling[..., :day_steps])
        change_kwh += batteries.running_loss_kwh[:, None] * mean_over_scenarios(runs.astype(float))
    energy[rows] = batteries.energy(change_kwh)
    return Plan(energy, level)


def solved_decision(curves: pd.DataFrame, plan: Plan, solution: Solution) -> Decision:
    """Return a decision that carries the solver's figures and its note."""
    return Decision(curves, plan, solution.figures, (solution.note,) if solution.note else ())
