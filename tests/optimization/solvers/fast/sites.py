"""Problems small enough to solve by hand: one scenario, hourly steps, and no imbalance premium unless given."""

import numpy as np

from optimization import aging
from optimization.arrays import take
from optimization.devices import ByRole, Devices
from optimization.problem import MarketScenarios, Problem
from optimization.stores import Stores
from tests.optimization.problems import sessions_of, sites_of, tanks_of, with_worth

NO_ROWS = np.zeros(0, int)


def cell(capacity=10.0, power=10.0, discharge=None, efficiency=1.0, full_cycle=1.0, exponent=2.0, **others):
    return Devices.of(
        ["cell"],
        capacity_kwh=capacity,
        charge_kw=power,
        discharge_kw=power if discharge is None else discharge,
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
        full_cycle_eur=full_cycle,
        aging_exponent=exponent,
        **others,
    )


def battery(start=0.0, **parameters):
    devices = cell(**parameters)
    return Stores.of(devices, 1, past_kwh=aging.past_for_planning(devices, np.array([[start]])))


def tank(draw, start=0.0, capacity=5.0, power=2.0, reserve=0.0):
    needs = {"draw_kwh": np.array([[draw]], float), "reserve_kwh": np.full((1, 1, len(draw)), reserve)}
    return Stores.of(tanks_of(["tank"], capacity, power), 1, **needs).at(np.array([start]))


def session(plugged, target, power):
    car = cell(60.0, power, discharge=0.0, visits=True)
    return sessions_of(car, 1, np.zeros(1, int), np.array([plugged], float), np.zeros(1), np.array([target]))


def site(
    prices, *, batteries=None, tanks=None, sessions=None, load=0.0, pv=0.0, limit=None, fee=0.0, worth=None, **options
):
    """One home. It has a connection and curtailable PV only if given a `limit`. With no `worth` the day repeats."""
    price, steps = np.array([prices], float), len(prices)
    load, pv, free, none = load + 0 * price, pv + 0 * price, np.full(steps, np.inf), take(battery(), NO_ROWS)
    problem = Problem(
        1.0,
        MarketScenarios(
            np.ones(1), load - pv, price, price, price, np.arange(steps), np.zeros((1, steps), int), -free, free
        ),
        ByRole(batteries or none, tanks or none, sessions or none),
        None if limit is None else sites_of(load[None], pv[None], (limit, limit), True, fee),
        repeats=True,
        **options,
    )
    return problem if worth is None else with_worth(problem, worth)
