import numpy as np
import pytest
import rainflow

from optimization import aging
from tests.optimization.days import cell

BATTERY = cell(capacity=10, cycle_eur=1, exponent=2)


def wear(*levels, battery=BATTERY):
    return aging.wear_eur(battery, np.array([levels], float))[0]


def test_four_quarter_cycles_cost_a_quarter_of_one_full_cycle_when_the_exponent_is_two():
    assert wear(0, 10, 0) == pytest.approx(1)
    assert wear(0, *[2.5, 0] * 4) == pytest.approx(0.25)


def test_a_half_cycle_costs_half_and_pauses_cost_nothing():
    assert wear(0, 0, 4, 4, 10, 10) == pytest.approx(0.5)


@pytest.mark.parametrize("seed", range(40))
def test_rainflow_agrees_with_the_rainflow_package(seed):
    rng = np.random.default_rng(seed)
    trace = np.clip(5 + rng.normal(0, 2, rng.integers(3, 300)).cumsum(), 0, 10).round(rng.choice([0, 1, 9]))
    exponent = rng.uniform(1, 2.5)
    cycles = rainflow.extract_cycles(np.r_[trace[0], trace, trace[-1]] / 10)
    expected = 3 * sum(count * depth**exponent for depth, _, count, _, _ in cycles)
    assert wear(*trace, battery=cell(cycle_eur=3, exponent=exponent)) == pytest.approx(expected, abs=1e-10)


def test_days_that_carry_their_leftovers_add_up_to_the_whole_trace():
    trace = np.random.default_rng(1).uniform(0, 10, (1, 241))
    past, total = trace[:, :1], 0
    for day in np.split(trace[:, 1:], 10, axis=1):
        total += aging.added_wear_eur(BATTERY, past, day)[0]
        past = aging.residue(np.hstack([past, day]))
    assert total == pytest.approx(wear(*trace[0]))
    assert past.shape[1] < 20


def test_a_repeating_day_closes_every_cycle():
    # Round the loop there is one cycle of 8 kWh and one of 2 kWh.
    assert aging.looped_wear_eur(BATTERY, np.array([[5.0, 9, 1, 5, 3]]))[0] == pytest.approx(0.64 + 0.04)


@pytest.mark.parametrize("exponent", [1, 1.3, 1.759, 3])
def test_depth_segments_never_overstate_a_cycle_and_miss_little(exponent):
    battery = cell(floor=1, cycle_eur=1, exponent=exponent)
    (width,), (price,) = aging.depth_segments(battery, 12)
    depth = np.linspace(0, 9, 200)
    missed = (depth / 10) ** exponent - np.interp(depth, np.r_[0, width.cumsum()], np.r_[0, (width * price).cumsum()])
    assert width.sum() == pytest.approx(9)
    assert -1e-12 <= missed.min() <= missed.max() < 0.01


def test_shallow_segments_are_the_first_to_empty_and_to_fill():
    fills = aging.segment_fills(np.array([[1.0, 2, 3]]), np.array([[0.0, 6, 2, 2.5]]))
    assert fills.tolist() == [[0.5, 0, 2]]
