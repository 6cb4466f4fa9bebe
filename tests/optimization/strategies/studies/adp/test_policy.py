"""The pool, its Q-factors and their training."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.pool import exact_eur, held_out, sample_paths, small_case
from optimization.options import AdpOptions
from optimization.strategies.studies.adp.factors import QFactors, price_terms
from optimization.strategies.studies.adp.kernels.forward import QSlopes
from optimization.strategies.studies.adp.pool import build_pool, roll_out
from optimization.strategies.studies.adp.potential import potential
from optimization.strategies.studies.adp.training import train
from tests.optimization.days import cell

EVEN = np.full(20, 1 / 20)


def test_the_potentials_lie_around_the_baseline_and_undoing_it_saves_wear():
    # Wear is 1 EUR for 10 kWh in and out, so 0.05 EUR/kWh each way. The owner asks 0.02.
    pool = build_pool(
        replace(cell(cycle_eur=1, exponent=1), participation_eur_per_kwh=np.array([0.02])), np.array([[5.0]])
    )
    offer = potential(pool, np.array([-5.0]), np.array([-2.0]), np.array([5.0]), loss_price=0.1)
    assert offer.discharge_kwh.sum() == pytest.approx(3)
    assert offer.discharge_eur_per_kwh[offer.discharge_kwh > 0] == pytest.approx(0.07)
    assert offer.charge_kwh[np.isclose(offer.charge_eur_per_kwh, -0.03)].sum() == pytest.approx(2)
    assert offer.charge_kwh[np.isclose(offer.charge_eur_per_kwh, 0.07)].sum() == pytest.approx(5)


def test_the_terms_are_those_of_the_study():
    # In the second step the later prices average 6, and the earlier one is 1.
    charge, discharge = price_terms(np.array([[1.0, 4, 9, 3]]), 1.0)[:, 0, :, :6]
    assert charge[1] == pytest.approx([2, 0, -3, 0, 0, 0])
    assert discharge[1] == pytest.approx([0, 2, 0, -3, 0, 0])
    assert discharge[2] == pytest.approx([0, 0, 0, -6.5, 0, -6])


def test_activation_goes_up_the_merit_order_as_far_as_it_pays():
    packs, pool = small_case()
    paths = sample_paths(packs, 1, 1, 1.0, seed=0)
    paths.demand_kwh[:] = 0

    def charged(gain):
        slope = np.full((1, 1), gain)
        return list(roll_out(pool, paths, QSlopes(slope, slope, np.zeros(1), 1.0)).energy_kwh[0, 0].round(9))

    # Wear is 0.01 EUR/kWh, and the owners ask 0, 0.005 and 0.015 more.
    assert [charged(gain) for gain in (0.009, 0.011, 0.016, 0.026)] == [[0, 0, 0], [2, 0, 0], [2, 2, 0], [2, 2, 3]]
    assert charged(-0.016) == [-2, -2, 0]


def test_the_factors_of_the_study_activate_all_of_a_potential_or_none():
    packs, pool = small_case()
    paths = sample_paths(packs, 20, 24, 1.0, seed=0)
    factors = train(pool, paths, EVEN, 1.0, AdpOptions("study")).factors
    energy = roll_out(pool, paths, factors.slopes(price_terms(paths.price, 1.0))).energy_kwh
    level = packs.capacity_kwh / 2 + energy.cumsum(1) - energy
    least, most = np.maximum(paths.least_kwh, -level), np.minimum(paths.most_kwh, packs.capacity_kwh - level)
    matches = np.array([np.isclose(energy, e).all(2) for e in (least, np.clip(-paths.demand_kwh, least, most), most)])
    assert factors.weights.shape == (24, 6)
    assert matches.any(0).all()
    assert matches.any((1, 2)).all()


def test_with_no_weights_the_pool_earns_what_an_independent_model_of_self_consumption_does():
    packs, pool = small_case()
    paths = sample_paths(packs, 30, 24, 1.0, seed=3)
    slopes = QFactors(np.zeros((24, 6))).slopes(price_terms(paths.price, 1.0))
    assert roll_out(pool, paths, slopes).utility_eur == pytest.approx(exact_eur(packs, pool, paths, activate=False))


def test_on_held_out_days_training_beats_self_consumption_and_comes_near_exact_dynamic_programming():
    exact, trained, untrained, study, baseline = (utility.mean() for utility in held_out(200).values())
    assert baseline < untrained < trained < exact
    assert baseline < study < exact
    assert trained - baseline > 0.8 * (exact - baseline)


def test_weights_are_never_negative_and_follow_from_the_seed():
    packs, pool = small_case()
    paths = sample_paths(packs, 20, 24, 1.0, seed=0)
    one, again, other = (train(pool, paths, EVEN, 1.0, AdpOptions(seed=seed)).factors.weights for seed in (1, 1, 2))
    assert one.min() == 0
    assert np.array_equal(one, again)
    assert not np.allclose(one, other)
