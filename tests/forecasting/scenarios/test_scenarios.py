from dataclasses import asdict, replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from forecasting.errors import ForecastError
from forecasting.names import HOT_WATER, LOAD, NET_LOAD, PRICE, PV
from forecasting.outlook import Outlook
from forecasting.pipeline import make_outlook
from forecasting.quantiles import LEVELS, stratum_means
from forecasting.scores import variogram_score
from tests.forecasting.histories import NAIVE, history


@pytest.fixture(scope="module")
def outlook():
    return make_outlook(history(), NAIVE)


def test_the_nine_scenarios_pair_the_spline_and_kernel_quantiles_at_last_weeks_prices(outlook):
    nine, load, pv = outlook.scenarios("grid"), outlook.quantiles(LOAD, "spline"), outlook.quantiles(PV, "kernel")
    assert nine.load_kwh[:, 12] == pytest.approx(load.iloc[12][[0.1] * 3 + [0.5] * 3 + [0.9] * 3].tolist())
    assert nine.pv_kwh[:, 12] == pytest.approx(pv.iloc[12][[0.1, 0.5, 0.9] * 3].tolist())
    last_week = history().prices.prices[outlook.starts - pd.Timedelta(days=7)].to_numpy()
    assert nine.price_eur_per_mwh == pytest.approx(np.tile(last_week, (9, 1)))
    assert nine.probability == pytest.approx(np.full(9, 1 / 9))


def test_the_median_scenario_has_the_median_net_load(outlook):
    median = outlook.scenarios("median")
    assert (median.load_kwh - median.pv_kwh)[0] == pytest.approx(outlook.quantiles(NET_LOAD)[0.5].to_numpy(), abs=1e-6)


@pytest.mark.parametrize("count", [1, 3, 20])
def test_however_few_the_scenarios_they_keep_the_expected_values(outlook, count):
    joint = outlook.scenarios("joint", count)
    for series, values in ((NET_LOAD, joint.load_kwh - joint.pv_kwh), (PRICE, joint.price_eur_per_mwh)):
        assert values.mean(axis=0) == pytest.approx(
            stratum_means(outlook.quantiles(series).to_numpy(), 1)[:, 0], abs=0.01
        )
    assert joint.draws[HOT_WATER].kwh.sum() / count == pytest.approx(outlook.hot_water.mean().sum(), rel=1e-5)
    assert len(joint.sessions) == 2 * count
    assert min(joint.load_kwh.min(), joint.pv_kwh.min()) >= 0
    assert (joint.pv_kwh[:, :3] == 0).all()


def test_two_of_twenty_scenarios_lie_beyond_each_outer_decile_in_every_step(outlook):
    joint, quantiles = outlook.scenarios("joint", 20), outlook.quantiles(NET_LOAD)
    net_load = joint.load_kwh - joint.pv_kwh
    assert set((net_load < quantiles[0.1].to_numpy()).sum(axis=0)) == {2}
    assert set((net_load > quantiles[0.9].to_numpy()).sum(axis=0)) == {2}


def test_prices_that_erred_by_whole_days_do_so_in_the_scenarios(outlook):
    prices = outlook.scenarios("joint").price_eur_per_mwh[:, :24]
    shuffled, actual = np.random.default_rng(0).permuted(prices, axis=0), prices.mean(axis=0) + 15
    assert np.corrcoef(prices[:, 3], prices[:, 20])[0, 1] > 0.5
    assert variogram_score(prices, actual) < variogram_score(shuffled, actual) / 2


@pytest.mark.parametrize("sign", [1, -1])
def test_past_dependence_between_pv_and_price_is_kept(outlook, sign):
    errors = np.random.default_rng(0).normal(size=(64, 1)) * np.ones(len(outlook.starts))
    joint = replace(outlook, errors=replace(outlook.errors, pv=errors, price=sign * errors)).scenarios("joint")
    assert sign * np.corrcoef(joint.pv_kwh.sum(axis=1), joint.price_eur_per_mwh.mean(axis=1))[0, 1] > 0.7


def test_an_hourly_product_has_one_price_in_each_scenario():
    quarters = history(day=date(2025, 9, 29), days=20, step=15)
    quarters = replace(quarters, prices=replace(quarters.prices, quarter_hour_products_from=date(2025, 10, 1)))
    prices = make_outlook(quarters, NAIVE).scenarios("joint").price_eur_per_mwh.reshape(20, -1, 4)
    assert np.ptp(prices, axis=2).max() == 0
    assert np.ptp(prices, axis=0).min() > 0


def test_any_model_can_feed_the_scenarios_and_one_not_made_is_named(outlook):
    kernel = outlook.scenarios("joint", models={PV: "kernel"})
    expected = np.trapezoid(outlook.quantiles(PV, "kernel").iloc[12], LEVELS) / 0.98
    assert kernel.pv_kwh[:, 12].mean() == pytest.approx(expected, rel=0.02)
    with pytest.raises(ForecastError, match=r'pv_kwh by the model "network".*extra_models'):
        outlook.scenarios("joint", models={PV: "network"})


def test_an_outlook_gives_the_same_scenarios_after_storage_without_pickle(outlook, tmp_path):
    np.savez(tmp_path / "outlook.npz", allow_pickle=False, **outlook.to_arrays())
    with np.load(tmp_path / "outlook.npz", allow_pickle=False) as stored:
        before, after = outlook.scenarios(), Outlook.from_arrays(dict(stored)).scenarios()
    assert before.sessions.equals(after.sessions)
    np.testing.assert_equal(*(asdict(replace(each, sessions=None, starts=None)) for each in (before, after)))
    assert before.starts.equals(after.starts)


def test_a_cached_draw_serves_only_the_same_forecast_and_cannot_be_changed_by_its_user(outlook):
    first = outlook.scenarios("joint", 5).price_eur_per_mwh
    expected = first.copy()
    first += 1000
    np.testing.assert_array_equal(outlook.scenarios("joint", 5).price_eur_per_mwh, expected)

    dearer_models = {model: quantiles + 10 for model, quantiles in outlook.forecasts[PRICE].items()}
    dearer = replace(outlook, forecasts=outlook.forecasts | {PRICE: dearer_models})
    assert dearer.scenarios("joint", 5).price_eur_per_mwh.mean() == pytest.approx(expected.mean() + 10)
    other_errors = replace(outlook, errors=replace(outlook.errors, price=outlook.errors.price[::-1]))
    assert not np.array_equal(other_errors.scenarios("joint", 5).price_eur_per_mwh, expected)
