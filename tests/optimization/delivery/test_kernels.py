"""The compiled kernels of delivery agree with their plain versions, and with themselves when run as plain Python."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numba  # noqa: F401  With Numba loaded, the kernels are compiled.
import numpy as np
import pytest

from optimization import aging
from optimization.arrays import as_series
from optimization.delivery.correction.batteries import BatteryOffers
from optimization.delivery.correction.parameters import PolicyParameters
from optimization.delivery.correction.thermal import ThermalOffers
from optimization.delivery.merit_order import Balance, Offers, clear_with_price
from optimization.devices import Devices
from optimization.sites import Sites
from optimization.stores import Stores
from optimization.strategies.formulation import _spread_need
from tests.optimization.days import terms
from tests.optimization.delivery import plain

HOMES = 3
STORES = 5
DAY_STEPS = 8
STEPS = 14
HOURS = 0.5
seeds = pytest.mark.parametrize("seed", range(25))


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


def assert_same_offers(actual, expected):
    for name in vars(expected):
        assert_close(getattr(actual, name), getattr(expected, name))


def random_stores(rng, *, thermal=False):
    """Return stores at their ratings. Some batteries have a running loss, and some cannot charge or discharge."""

    def some(high):
        return rng.uniform(0, high, STORES) * (rng.random(STORES) < 0.7)

    if thermal:
        columns = {"draw": "hot_water_kwh", "loss_per_hour": some(0.05), "charge_efficiency": rng.uniform(1, 4, STORES)}
    else:
        columns = {
            "min_kwh": some(2),
            "discharge_kw": some(8),
            "charge_efficiency": rng.uniform(0.8, 1, STORES),
            "discharge_efficiency": rng.uniform(0.8, 1, STORES),
            "running_loss_kw": some(0.3),
            "full_cycle_eur": some(2),
            "aging_exponent": 1 + some(1),
        }
    home = rng.integers(HOMES, size=STORES)
    devices = Devices.of(
        list("abcde"), home=home, capacity_kwh=rng.uniform(3, 12, STORES), charge_kw=some(8), **columns
    )
    return Stores.of(devices, HOURS)


def random_levels(rng, stores, count):
    """Return [store, count] levels. Some are empty, full, or below the minimum."""
    return rng.uniform(-0.2, 1.2, (STORES, count)).clip(0, 1) * stores.devices.capacity_kwh[:, None]


def in_one_step(rng, stores):
    return replace(
        stores,
        past_kwh=random_levels(rng, stores, 5),
        charge_hours=as_series(rng.uniform(0, HOURS, STORES), STORES),
        draw_kwh=as_series(rng.uniform(0, 4, STORES) * stores.devices.roles.thermal, STORES),
    )


def random_parameters(rng, stores):
    def by_step(low, high):
        return rng.uniform(low, high, (STORES, STEPS))

    minimum = stores.devices.min_kwh[:, None]
    return PolicyParameters(
        shadow_price=rng.uniform(-0.1, 0.4, (5, STEPS)),
        fee=rng.uniform(0, 0.2, (HOMES, STEPS)),
        headroom_kwh=np.zeros((HOMES, STEPS)),
        peak_kwh=np.full(HOMES, np.inf),
        peak_eur_per_kwh=np.zeros(HOMES),
        staying_kwh=np.zeros((HOMES, STEPS)),
        past_kwh=aging.past_for_planning(stores.devices, random_levels(rng, stores, 4)),
        level_kwh=np.maximum(random_levels(rng, stores, DAY_STEPS), minimum),
        charge_share=by_step(0, 1),
        discharge_share=by_step(0, 1),
        spare_kwh=by_step(-6, 1).clip(0),
        draw_kwh=by_step(0, 2),
        gain=by_step(1, 4),
        reserve_kwh=by_step(-2, 3).clip(0),
        net_load_kwh=np.zeros(STEPS),
        end_worth=rng.uniform(0, 0.3, STORES),
        level_worth=rng.uniform(0, 0.4, (STORES, DAY_STEPS, 13)).astype(np.float32),
    )


def random_clearing(rng):
    """Return offers with some equal prices, and homes with every kind of limit."""

    def limit():
        return rng.choice([1.0, 4.0, np.inf], HOMES)

    sites = Sites.of(
        rng.uniform(0, 5, (HOMES, 1, 1)),
        rng.uniform(-0.1, 6, (HOMES, 1, 1)),
        import_limit_kwh=limit(),
        export_limit_kwh=limit(),
        devices_limit_kwh=limit(),
        import_fee_eur_per_kwh=rng.choice([0, 0.1], HOMES),
        export_fee_eur_per_kwh=rng.choice([0, 0.02], HOMES),
        in_peak_hours=rng.choice([0, 1], HOMES),
        curtailable=rng.random(HOMES) < 0.5,
        exports_only_pv=rng.random(HOMES) < 0.3,
        peak_eur_per_kwh=rng.choice([0, 0.05], HOMES),
        peak_kwh=rng.uniform(0, 3, HOMES),
    )
    offers = []
    for blocks in (2, 6):
        size = rng.uniform(-0.3, 2, (STORES, blocks)).clip(0)
        price = rng.uniform(-0.05, 0.35, size.shape).round(2)
        offers.append(Offers(rng.integers(HOMES, size=STORES), -size[:, 0], size, price))
    return offers, Balance(rng.normal(0, 4), short=rng.choice([0.05, 0.2]), long=0.07), sites


@seeds
@pytest.mark.parametrize("thermal", [False, True])
def test_the_reach_of_stores_agrees(seed, thermal):
    rng = np.random.default_rng(seed)
    stores = in_one_step(rng, random_stores(rng, thermal=thermal))
    assert_close(stores.reach(), plain.reach(stores))


@seeds
def test_following_a_schedule_agrees(seed):
    rng = np.random.default_rng(seed)
    stores = replace(in_one_step(rng, random_stores(rng, thermal=True)), draw_kwh=rng.uniform(0, 4, (STORES, 2, STEPS)))
    energy = rng.uniform(0, 2, (STORES, 1, STEPS))
    until = as_series(stores.devices.capacity_kwh, STORES)
    assert_close(stores.follow(energy, until), plain.follow(stores, energy, until))


@seeds
def test_spreading_the_need_of_sessions_agrees(seed):
    rng = np.random.default_rng(seed)
    arrival = rng.uniform(-8, STEPS, STORES)
    sessions = replace(
        in_one_step(rng, random_stores(rng)),
        arrival=arrival,
        departure=arrival + rng.uniform(0, 2 * STEPS, STORES),
        target_kwh=rng.uniform(0, 20, STORES),
    )
    step_kwh = rng.uniform(0, 2, STORES)
    available = sessions.plugged(0, STEPS) * (rng.random((STORES, STEPS)) < 0.8)
    order = rng.permutation(np.arange(-6, 2 * STEPS))
    need_kwh = sessions.target_kwh - sessions.start_kwh
    compiled = _spread_need(need_kwh, step_kwh, sessions.arrival, sessions.departure, available, order)
    assert_close(compiled, plain.spread_need(sessions, step_kwh, available, order))


@seeds
def test_firm_offers_agree(seed):
    rng = np.random.default_rng(seed)
    home = np.arange(STORES)
    wanted = rng.integers(-2, 3, STORES)  # Whole numbers are converted.
    least = rng.uniform(-4, -2, STORES)
    most = rng.uniform(2, 4, STORES)
    assert_same_offers(Offers.firm(home, wanted, 2, (least, most)), plain.firm_offers(home, wanted, 2, least, most))


@pytest.mark.parametrize("seed", range(200))
def test_the_merit_order_agrees(seed):
    arguments = random_clearing(np.random.default_rng(seed))
    energy, price = clear_with_price(*arguments)
    plain_energy, plain_price = plain.clear_with_price(*arguments)
    assert_close(np.concatenate(energy), plain_energy)
    assert price == plain_price


@seeds
@pytest.mark.parametrize("holds_reserves", [False, True])
def test_the_offers_of_batteries_agree(seed, holds_reserves):
    rng = np.random.default_rng(seed)
    rated = random_stores(rng)
    parameters = random_parameters(rng, rated)
    compiled = BatteryOffers(rated, HOURS, parameters, holds_reserves=holds_reserves)
    oracle = plain.BatteryOffers(rated, HOURS, parameters, holds_reserves=holds_reserves)
    for step in range(DAY_STEPS):
        stores = in_one_step(rng, rated)
        assert_same_offers(compiled(step, stores), oracle(step, stores))


@seeds
def test_the_offers_of_thermal_stores_agree(seed):
    rng = np.random.default_rng(seed)
    rated = random_stores(rng, thermal=True)
    parameters = random_parameters(rng, rated)
    day = terms(DAY_STEPS, HOURS)
    compiled = ThermalOffers(rated, day, parameters)
    oracle = plain.ThermalOffers(rated, day, parameters)
    for step in range(DAY_STEPS):
        stores = in_one_step(rng, rated)
        assert_same_offers(compiled(step, stores), oracle(step, stores))


def test_an_array_of_the_wrong_length_raises_an_error():
    with pytest.raises(IndexError):
        Offers.firm(np.arange(3), np.ones(3), reach_kwh=(np.zeros(2), np.ones(2)))


WITHOUT_NUMBA = """
import pickle, sys
function, arguments, keywords, call = pickle.load(sys.stdin.buffer)
result = function(*arguments, **keywords)
result = result(*call) if call else result
assert "numba" not in sys.modules
pickle.dump(result, sys.stdout.buffer)
"""


def without_numba(function, *arguments, call=(), **keywords):
    """Return the result in a process that has not loaded Numba. With `call`, that result is called in turn."""
    given = pickle.dumps((function, arguments, keywords, call))
    done = subprocess.run([sys.executable, "-c", WITHOUT_NUMBA], input=given, stdout=subprocess.PIPE, check=True)
    return pickle.loads(done.stdout)


def test_a_process_that_has_not_loaded_numba_gets_the_same_bits():
    rng = np.random.default_rng(0)
    clearing = random_clearing(rng)
    interpreted = without_numba(clear_with_price, *clearing)
    assert np.array_equal(interpreted.energy_kwh, clear_with_price(*clearing).energy_kwh)

    rated = random_stores(rng)
    arguments = (rated, HOURS, random_parameters(rng, rated))
    step = (3, in_one_step(rng, rated))
    interpreted = without_numba(BatteryOffers, *arguments, holds_reserves=False, call=step)
    compiled = BatteryOffers(*arguments, holds_reserves=False)(*step)
    assert np.array_equal(interpreted.block_kwh, compiled.block_kwh)
    assert np.array_equal(interpreted.eur_per_kwh, compiled.eur_per_kwh)
