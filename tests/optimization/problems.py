"""Seeded random problems with every device and option."""

from dataclasses import replace

import numpy as np

from optimization import aging
from optimization.arrays import take
from optimization.devices import ByRole, Devices
from optimization.problem import MarketScenarios, Problem, Risk
from optimization.sites import Sites
from optimization.stores import Stores

MARKETS = ("quantity", "curve", "cleared", "tariff")


def names(prefix, count):
    return np.array([f"{prefix}-{n}" for n in range(count)], object)


def random_batteries(rng, count, homes, prefix="battery", size=(4, 15)):
    capacity = rng.uniform(*size, count)
    home, floor = rng.integers(0, homes, count), capacity * rng.choice([0, 0.1, 0.2], count)
    power, efficiency = rng.uniform(2, 7, (2, count)), rng.uniform(0.9, 0.98, (2, count))
    return Devices.of(
        names(prefix, count),
        home=home,
        capacity_kwh=capacity,
        min_kwh=floor,
        charge_kw=power[0],
        discharge_kw=power[1],
        charge_efficiency=efficiency[0],
        discharge_efficiency=efficiency[1],
        full_cycle_eur=capacity * rng.uniform(0.03, 0.09, count),
        aging_exponent=rng.uniform(1.3, 2.1, count),
        life_cycles=5000,
    )


def tanks_of(ids, capacity, power, loss=0, home=0):
    sizes = {"capacity_kwh": capacity, "thermostat_kwh": capacity, "charge_kw": power, "loss_per_hour": loss}
    return Devices.of(ids, home=home, draw="hot_water_kwh", **sizes)


def random_tanks(rng, count, homes):
    home = rng.permutation(homes)[:count]
    return tanks_of(names("tank", len(home)), *rng.uniform([4, 2, 0], [12, 3, 0.01], (len(home), 3)).T, home)


def sessions_of(cars, hours, scenario, plugged, start, target):
    there = hours * plugged[:, None]
    return Stores.of(cars, hours, scenario=scenario, charge_hours=there, discharge_hours=there, target_kwh=target).at(
        start
    )


def sites_of(load, pv, limits_kwh, curtailable, fee=0.0, export_fee=0.0, **others):
    """Load and PV are [home, scenario, step]."""
    limits = dict(zip(("import_limit_kwh", "export_limit_kwh"), limits_kwh, strict=True))
    fees = {"import_fee_eur_per_kwh": fee, "export_fee_eur_per_kwh": export_fee}
    return Sites.of(load.astype(np.float32), pv.astype(np.float32), curtailable=curtailable, **limits, **fees, **others)


def with_worth(problem, worth):
    """A day that does not repeat, with this worth of what is left at its end."""
    stores = (replace(s, end_value_eur_per_kwh=np.full(len(s), worth)) for s in problem.stores)
    return replace(problem, stores=ByRole(*stores), repeats=False)


def random_evs(rng, count, homes):
    evs = random_batteries(rng, count, homes, "ev", (40, 70))
    return replace(evs, discharge_kw=evs.discharge_kw * rng.integers(0, 2, count), visits=np.ones(count, bool))


def random_sessions(rng, evs, scenarios, steps, hours):
    ev, scenario = np.nonzero(rng.random((len(evs), scenarios)) < 0.7)
    cars = take(evs, ev)
    come, go = np.sort(rng.uniform(0, steps, (2, len(ev), 1)), axis=0)
    plugged = np.clip(go - np.arange(steps), 0, 1) - np.clip(come - np.arange(steps), 0, 1)
    start = cars.capacity_kwh * rng.uniform(0.1, 0.8, len(ev))
    reach = start + plugged.sum(1) * hours * cars.charge_kw * cars.charge_efficiency
    target = np.minimum(np.minimum(start + rng.uniform(0, 20, len(ev)), cars.capacity_kwh), reach)
    return sessions_of(replace(cars, min_kwh=np.minimum(cars.min_kwh, start)), hours, scenario, plugged, start, target)


def random_problem(
    seed, *, homes=4, scenarios=None, steps=12, market=None, negative=None, tight=None, fee=None, risk=None
):
    """A real day's problem. Options left at None are drawn too."""
    rng = np.random.default_rng(seed)
    drawn = rng.integers(1, 6), rng.choice(MARKETS), *(rng.random(4) < [0.3, 0.5, 0.3, 0.3])
    given = scenarios, market, negative, tight, fee, risk
    scenarios, market, negative, tight, fee, risk = (d if g is None else g for d, g in zip(drawn, given, strict=True))
    hours, per_product = [(1.0, 1), (0.5, 2), (0.25, 1), (0.25, 4)][rng.integers(4)]
    product, shape, wave = np.arange(steps) // per_product, (scenarios, steps), np.linspace(0, 2 * np.pi, steps)
    load = homes * hours * rng.uniform(0.2, 1.2, shape)
    pv = homes * hours * np.maximum(-np.cos(wave), 0) * rng.uniform(0.5, 4, (scenarios, 1))
    price = (0.03 if negative else 0.13) + 0.07 * np.cos(wave) + rng.normal(0, 0.015, shape)
    price = price[:, np.searchsorted(product, product)]
    short, long, classes = price + 0.04, price - 0.03, np.zeros(shape, int)
    least, most = np.full(steps, -17.0 * homes * hours), np.full(steps, 17.0 * homes * hours)
    if market == "curve":
        classes = price.argsort(0).argsort(0) // 2
    if market == "cleared":
        least = most = ((load - pv).mean(0) + rng.normal(0, hours, steps))[np.searchsorted(product, product)]
    if market == "tariff":
        least, most, short, long = np.zeros(steps), np.zeros(steps), price + 0.15, np.minimum(price, 0.04)

    batteries, tanks = (
        random_batteries(rng, rng.integers(homes + 1), homes),
        random_tanks(rng, rng.integers(homes), homes),
    )
    past = rng.uniform(batteries.min_kwh, batteries.capacity_kwh, (5, len(batteries))).T
    past = aging.past_for_planning(batteries, past)
    draw = rng.exponential(2, (len(tanks), *shape)) * (rng.random((len(tanks), *shape)) < 0.3 * hours)
    reserve = tanks.capacity_kwh[:, None] * rng.uniform(0, 0.3, (len(tanks), steps))
    limits = rng.uniform(3, 8, (2, homes)) if tight else np.full((2, homes), 60.0)
    load_share, pv_share = rng.dirichlet(np.full(homes, 4), (2, steps)).transpose(0, 2, 1).copy()
    probability = rng.dirichlet(np.full(scenarios, 8))
    stores = ByRole(
        Stores.of(batteries, hours, past_kwh=past),
        Stores.of(tanks, hours, draw_kwh=draw, reserve_kwh=reserve[:, None]).at(
            tanks.capacity_kwh * rng.uniform(0.1, 1, len(tanks))
        ),
        random_sessions(rng, random_evs(rng, rng.integers(homes), homes), scenarios, steps, hours),
    )
    sites = sites_of(
        load_share[:, None] * load, pv_share[:, None] * pv, limits * hours, rng.random(homes) < 0.6, 0.08 * fee
    )
    market = MarketScenarios(
        probability, sites.net_kwh.sum(0, dtype=float), price, short, long, product, classes, least, most
    )
    problem = Problem(hours, market, stores, sites, unserved_eur_per_kwh=1.0, risk=Risk(0.5, 0.7) if risk else Risk())
    return with_worth(problem, price.mean())
