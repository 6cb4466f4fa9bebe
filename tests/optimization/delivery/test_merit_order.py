from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from optimization.delivery.merit_order import Balance, Offers, clear
from optimization.sites import Sites


def offers(least, blocks, prices, home=None):
    return Offers(np.array(home or [0] * len(least)), *(np.array(a, float) for a in (least, blocks, prices)))


def balance(position, net=(0,), limit=99, fee=0, export_fee=0, **others):
    """What a step is set against, and its homes."""
    net, limits = np.array(net, float)[:, None, None], {"import_limit_kwh": limit, "export_limit_kwh": limit}
    sites = Sites.of(net, 0 * net, **limits, import_fee_eur_per_kwh=fee, export_fee_eur_per_kwh=export_fee, **others)
    return Balance(position, 0.14, 0.07), sites


@pytest.mark.parametrize(("position", "energy"), [(-5, 1), (1.5, 1.5), (9, 2)])
def test_a_block_between_the_long_and_the_short_price_fills_the_position(position, energy):
    device = offers([0], [[1, 1, 1]], [[0.2, 0.1, 0.05]])
    assert clear([device], *balance(position))[0] == pytest.approx([energy])


def test_equal_offers_share_alike():
    assert clear([offers([0, 0], [[2], [2]], [[0.1], [0.1]])], *balance(1))[0] == pytest.approx([0.5, 0.5])


def test_at_the_import_limit_the_lower_priority_gives_way():
    heat, car = Offers.firm(np.array([0]), np.array([2.0]), 3), Offers.firm(np.array([0]), np.array([7.0]), 2)
    assert np.concatenate(clear([car, heat], *balance(0, net=[1], limit=6))) == pytest.approx([3, 2])


def test_a_fee_keeps_a_battery_to_its_homes_surplus():
    battery = offers([0], [[5]], [[0.2]])
    assert clear([battery], *balance(0, net=[-2], fee=0.15))[0] == pytest.approx([2])


@pytest.mark.parametrize("seed", range(20))
def test_the_merit_order_is_the_optimum_of_the_steps_linear_program(seed):
    rng = np.random.default_rng(seed)
    size, price = rng.uniform(0, 2, (6, 3)), -np.sort(-rng.uniform(-0.05, 0.3, (6, 3)))
    given = offers(-size[:, 0], size, price, rng.integers(0, 3, 6).tolist())
    position, net, fee = rng.normal(0, 3), rng.normal(0, 3, 3), rng.choice([0, 0.05])
    export_fee, peak = rng.choice([0, 0.02]), rng.choice([0, 0.1])
    step, sites = balance(position, net, limit=3, fee=fee, export_fee=export_fee, peak_eur_per_kwh=peak, peak_kwh=1.0)
    at_home = (given.home.repeat(3) == np.arange(3)[:, None]).astype(float)
    base = net + np.bincount(given.home, given.least_kwh, 3)
    # Variables: the blocks; for each home, its flow beyond each of five edges; the missing and the surplus energy.
    flows, edges = np.hstack([at_home, np.zeros((3, 17))]), ((1, 0), (-1, 0), (1, 1), (1, 3), (-1, 3))
    beyond = [sign * flows - np.eye(3, 35, 18 + 3 * n) for n, (sign, _) in enumerate(edges)]
    best = linprog(
        np.r_[-price.ravel(), np.repeat([fee, export_fee, peak, 100, 100], 3), step.short, -step.long],
        np.vstack([flows, -flows, *beyond]),
        np.r_[np.maximum(3, net) - base, base - np.minimum(-3, net), *(edge - sign * base for sign, edge in edges)],
        [np.r_[np.ones(18), np.zeros(15), -1, 1]],
        [step.position_kwh - base.sum()],
        [(0, most) for most in size.ravel()] + [(0, None)] * 17,
    )
    assert clear([given], step, sites)[0] == pytest.approx(given.least_kwh + best.x[:18].reshape(6, 3).sum(1), abs=1e-7)


@pytest.mark.parametrize(("worth", "energy"), [(0.2, -5), (0.3, 0)])
def test_under_a_premium_a_home_exports_only_if_that_gains_more_than_its_own_use(worth, energy):
    # Covering 1 kWh saves 0.14 + 0.05 and exporting 4 more earns 0.14 + 0.15 each: 1.35 EUR for 5 kWh, or 0.27 each.
    step, sites = balance(0, net=[1], fee=0.05, export_fee=-0.15)
    assert clear([offers([-5], [[5]], [[worth]])], replace(step, long=0.14), sites)[0] == pytest.approx([energy])
