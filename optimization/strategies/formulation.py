"""From a situation and its scenarios to a scheduling problem, and from a schedule back to a plan."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from optimization import aging
from optimization.arrays import Floats, cut, first_of, series, summing, take
from optimization.conditions import shared_draws, sites_of, stores_of
from optimization.devices import ByRole, Devices
from optimization.fleet import Fleet
from optimization.market.curves import on_ticks, price_classes
from optimization.market.terms import Auction, Tariff, Terms
from optimization.own_rules import with_overrides_as_load
from optimization.problem import Market, Problem, Risk, Schedule
from optimization.reserves import reserves_kwh
from optimization.sites import Sites
from optimization.stores import EVERY_SCENARIO, Stores
from optimization.strategies.interface import Options, Plan, Situation

CURVE_DEVIATION = 0.3
"""A curve steps only at zero where the price deviates by less than this share of the imbalance premium."""
PEAK_DAYS = 4.0
"""One plan is charged for as many days of a higher peak as this."""
LEAST_SUPPLY = 2.0
"""Under a peak charge a reserve counts on power up to the peak, or on this many times the mean draw if more."""


def as_planned(fleet: Fleet, options: Options) -> Fleet:
    """The fleet as the strategy believes it to be."""
    devices = replace(fleet.devices, full_cycle_eur=fleet.devices.full_cycle_eur * options.aging_in_plan)
    return replace(fleet, devices=devices)


def formulate(
    situation: Situation,
    scenarios: Scenarios,
    *,
    position_kwh: Floats | None = None,
    on_arrival: bool = False,
    as_held: bool = True,
) -> Problem:
    """The problem of a bid or a plan. A position holds in the steps in which it is not NaN, and the others are traded.

    With `on_arrival`, cars that come before midnight are taken to charge at once, and otherwise when it is cheapest.
    Without `as_held`, stores that their owners hold are left in, for a plan in which all follow their own rules.
    """
    fleet, terms, options = as_planned(situation.fleet, situation.options), situation.terms, situation.options
    cycling, drawn, visiting = stores_of(fleet, terms, situation.start, scenarios)
    sites = sites_of(fleet, terms, scenarios, situation.start.peaks)
    sites = replace(sites, peak_eur_per_kwh=sites.peak_eur_per_kwh * _share_of_peak_price(terms))
    visiting = _within_horizon(situation, scenarios, visiting, on_arrival=on_arrival)
    if as_held:
        sites, (cycling, drawn, visiting) = with_overrides_as_load(sites, ByRole(cycling, drawn, visiting))
    sites = replace(sites, load_kwh=np.asarray(sites.load_kwh, np.float32), pv_kwh=np.asarray(sites.pv_kwh, np.float32))
    market = _market(situation, scenarios, sites, position_kwh)
    worth = _end_worth(situation, market, sites)
    cycling = cycling.with_devices(min_kwh=cycling.devices.min_kwh + standby_kwh(options, cycling.devices, sites))
    cycling = replace(cycling, past_kwh=aging.settled_past(cycling.devices, cycling.past_kwh))
    drawn = replace(
        drawn.at(drawn.start_kwh), reserve_kwh=series(_reserves(situation, scenarios, drawn, sites), len(drawn))
    )
    cycling, drawn = (
        replace(s, worth_eur_per_kwh=worth[s.devices.home] * s.devices.stock_share) for s in (cycling, drawn)
    )
    stores = ByRole(cycling, drawn, visiting)
    risk = Risk(options.risk_weight, options.risk_level)
    return Problem(terms.step_hours, market, stores, sites, unserved_eur_per_kwh=terms.unserved_eur_per_kwh, risk=risk)


def by_steps(problem: Problem) -> Problem:
    """For methods that need a cost that is convex and adds up over the steps: no peak charge, and no gain by export."""
    market, sites = problem.market, problem.sites
    assert sites is not None
    on_export = np.maximum(sites.export_fee_eur_per_kwh, -sites.import_fee_eur_per_kwh)
    sites = replace(sites, export_fee_eur_per_kwh=on_export, peak_eur_per_kwh=np.zeros(len(sites)))
    return replace(problem, market=replace(market, long=np.minimum(market.long, market.short)), sites=sites)


def left_to_the_plan(situation: Situation) -> tuple[str, ...]:
    """A note for the bids that are made `by_steps`."""
    has_peaks = bool(situation.terms.peak_charges(situation.fleet.homes.charges)[0].any())
    return ("This method's bid has no place for a peak charge. The plan after the auction has.",) * has_peaks


def _share_of_peak_price(terms: Terms) -> float:
    """A higher peak serves every day that is left of the month, so one plan is charged only its share of the price."""
    middle = terms.starts[len(terms.starts) // 2].tz_convert(terms.timezone)
    return min(PEAK_DAYS / (middle.days_in_month - middle.day + 1), 1.0)


def standby_kwh(options: Options, devices: Devices, sites: Sites) -> Floats:
    """What each device in a home with a peak charge keeps for a surprise that no scenario has."""
    return options.peak_reserve * (devices.capacity_kwh - devices.min_kwh) * (sites.peak_eur_per_kwh > 0)[devices.home]


def _end_worth(situation: Situation, market: Market, sites: Sites) -> Floats:
    """[home]: what a kWh that is left at the end will save, by the prices of the last day."""
    last_day = slice(-round(24 / situation.terms.step_hours), None)
    if isinstance(situation.terms.trade, Tariff):
        imports, exports = (market.probability @ rates[:, last_day] for rates in (market.short, market.long))
        # At the full import rate, a battery on one rate would stay full, and have no room for the next surplus.
        return np.full(len(sites), min(imports.min(), (imports + exports).mean() / 2))
    fee = cut(sites, last_day).import_fee_eur_per_kwh.mean((1, 2))
    return (market.probability @ market.price[:, last_day]).mean() + fee / 2


def _market(situation: Situation, scenarios: Scenarios, sites: Sites, position_kwh: Floats | None) -> Market:
    terms, fleet = situation.terms, situation.fleet
    day, steps, hours = len(terms.starts), len(scenarios.starts), terms.step_hours
    price = terms.by_product(np.asarray(scenarios.price_eur_per_mwh, float))
    net = sites.net_kwh.sum(0, dtype=float)
    least, most, classes = np.zeros(steps), np.zeros(steps), np.zeros(net.shape, int)
    position = np.full(day, np.nan) if position_kwh is None else position_kwh
    if isinstance(terms.trade, Auction) and np.isnan(position).any():
        ticked, count = on_ticks(terms.trade, price[:, :day]), situation.options.curve_steps
        premium = (terms.planning_short_eur_per_mwh + terms.planning_long_eur_per_mwh) / 2
        open_enough = terms.by_product(ticked.std(0) - CURVE_DEVIATION * premium) >= 0
        classes[:, :day] = np.where(open_enough, price_classes(ticked, count), price_classes(ticked, min(count, 1)))
        gives, takes = fleet.devices.discharge_kw.sum(), fleet.devices.charge_kw.sum()
        limits = -fleet.homes.export_limit_kw.sum() * hours, fleet.homes.import_limit_kw.sum() * hours
        least[:day] = terms.by_product(np.clip(net.min(0) - gives * hours, *limits))[:day]
        most[:day] = terms.by_product(np.clip(sites.load_kwh.sum(0, dtype=float).max(0) + takes * hours, *limits))[:day]
    held = np.flatnonzero(~np.isnan(position))
    least[held], most[held], classes[:, held] = position[held], position[held], 0
    starts_product = (np.arange(steps) % terms.steps_per_product == 0) | (np.arange(steps) >= day)
    short, long = terms.planning_prices(scenarios.starts, price)
    probability = np.asarray(scenarios.probability, float)
    return Market(probability, net, price / 1000, short, long, starts_product.cumsum() - 1, classes, least, most)


def _reserves(situation: Situation, scenarios: Scenarios, stores: Stores, sites: Sites) -> Floats:
    """[store, step]. A store that is not to be flexible keeps the level of its thermostat."""
    options, hours, steps = situation.options, situation.terms.step_hours, len(scenarios.starts)
    if not options.flexible_tanks:
        return stores.target_kwh[:, None].repeat(steps, 1)
    devices, reserve = stores.devices, np.zeros((len(stores), steps))
    below_peak = np.where(sites.peak_eur_per_kwh > 0, sites.peak_kwh - sites.load_kwh.mean((1, 2)), np.inf)
    for name, draws in scenarios.draws.items():
        rows = devices.draw == name
        past = shared_draws(situation.fleet, take(devices, rows), draws.home_ids, draws.past_kwh)
        usual = LEAST_SUPPLY * past.sum(1).mean(1) / max(past.shape[1], 1)
        supply = np.minimum(devices.charge_kw[rows] * hours, np.maximum(below_peak[devices.home[rows]], usual))
        needed = reserves_kwh(past, supply, options.reserve_quantile, round(1 / hours))
        reserve[rows] = needed[:, np.arange(steps) % needed.shape[1]]
    return np.minimum(reserve * stores.gain[:, 0], devices.capacity_kwh[:, None])


def _within_horizon(situation: Situation, scenarios: Scenarios, sessions: Stores, *, on_arrival: bool) -> Stores:
    """What a car would take before or after the horizon is left to then."""
    terms, eve, steps = situation.terms, situation.eve_price_eur_per_mwh, len(scenarios.starts)
    due = np.where(sessions.due > np.maximum(sessions.come, 0), np.minimum(sessions.due, sessions.go), sessions.go)
    if (due < sessions.go).any():
        sessions = replace(sessions, go=due)
        until_due = np.minimum(sessions.charge_hours, sessions.timed(terms.step_hours, steps).charge_hours)
        sessions = replace(sessions, charge_hours=until_due, discharge_hours=until_due)
    cars, seen, hours = sessions.devices, sessions.start_kwh, terms.step_hours
    price = np.r_[eve, scenarios.probability @ scenarios.price_eur_per_mwh]
    if isinstance(terms.trade, Tariff):
        clock = pd.date_range(end=scenarios.starts[-1], periods=len(price), freq=pd.Timedelta(hours=hours))
        price = terms.trade.rates(clock, hours, price)[0]
    price = np.r_[price[: len(eve)], price[len(eve) :][terms.with_another_day(steps)]]
    order = np.arange(len(price)) if on_arrival else np.argsort(price, kind="stable")
    plugged = sessions.plugged(-len(eve), len(price) - len(eve))
    plugged[:, len(eve) : len(eve) + steps] = sessions.charge_hours[:, 0] / hours
    most = plugged * (cars.charge_kw * cars.charge_efficiency * hours)[:, None]
    charged = first_of(most[:, order], sessions.target_kwh - seen)
    start, target = (seen + charged[:, order < len(eve) + until].sum(1) for until in (0, steps))
    return replace(sessions.at(start), target_kwh=target).with_devices(min_kwh=np.minimum(cars.min_kwh, start))


def mean_plan(situation: Situation, problem: Problem, schedule: Schedule) -> Plan:
    """Each device's mean over the scenarios. A visitor's level is its mean where it is there."""
    day, weight, count = len(situation.terms.starts), problem.market.probability, len(situation.fleet.devices)
    energy, level, presence = np.zeros((3, count, day))
    for stores, planned in zip(problem.stores, schedule.energy_kwh, strict=True):
        by_device, there = summing(stores.device, count), stores.plugged(0, day) > 0
        chance = np.where(stores.scenario == EVERY_SCENARIO, 1, weight[stores.scenario])[:, None]
        used, reached, _ = (
            x[:, 0] if x.shape[1] == 1 else weight @ x for x in cut(stores, slice(day)).follow(planned[..., :day])
        )
        energy += by_device @ (chance * used)
        level += by_device @ (chance * there * reached)
        presence += by_device @ (chance * there)
    level = np.divide(level, presence, out=np.full_like(level, np.nan), where=presence > 0)
    # A cycling store below its floor was planned from the floor. It gets there as fast as it can.
    stores = cut(problem.stores.cycling, slice(day), 0)
    rows, start = stores.device, situation.start.residents.level_kwh[stores.device, None]
    rise = stores.devices.charge_kw * stores.devices.charge_efficiency * problem.step_hours
    level[rows] = np.minimum(level[rows], start + rise[:, None] * np.arange(1, day + 1))
    energy[rows] = stores.energy(np.diff(level[rows], prepend=start))
    return Plan(energy, level)
