import numpy as np
import pytest
from scipy.optimize import linprog

from optimization.arrays import series
from optimization.delivery.merit_order import Balance, Offers, clear
from optimization.sites import Sites


def offers(least, blocks, prices, home=None):
    return Offers(np.array(home or [0] * len(least)), *(np.array(a, float) for a in (least, blocks, prices)))


def balance(position, net=(0,), limit=99, fee=0, export_fee=0):
    """What a step is set against, and its homes."""
    rules = (series(values, len(net)) for values in (np.array(net), 0, limit, limit, fee, export_fee))
    return Balance(position, 0.14, 0.07), Sites(np.zeros(len(net), bool), *rules)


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
    step, sites = balance(position, net, limit=3, fee=fee)
    at_home = (given.home.repeat(3) == np.arange(3)[:, None]).astype(float)
    base = net + np.bincount(given.home, given.least_kwh, 3)
    # Variables: the blocks, each home's import, then the missing and the surplus energy.
    flows, imports = np.hstack([at_home, np.zeros((3, 5))]), np.eye(3, 23, 18)
    best = linprog(
        np.r_[-price.ravel(), [fee] * 3, step.short, -step.long],
        np.vstack([flows, -flows, flows - imports]),
        np.r_[np.maximum(3, net) - base, base - np.minimum(-3, net), -base],
        [np.r_[np.ones(18), 0, 0, 0, -1, 1]],
        [step.position_kwh - base.sum()],
        [(0, most) for most in size.ravel()] + [(0, None)] * 5,
    )
    assert clear([given], step, sites)[0] == pytest.approx(given.least_kwh + best.x[:18].reshape(6, 3).sum(1), abs=1e-7)
