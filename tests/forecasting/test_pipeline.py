from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from forecasting.errors import ForecastError
from forecasting.names import HOT_WATER, LOAD, NET_LOAD, PRICE, PV
from forecasting.pipeline import forecast_load, make_outlook
from forecasting.quantiles import LEVELS
from forecasting.scores import pinball
from tests.forecasting.histories import DAY, LEARNED, NAIVE, berlin, history, history_and_truth

EVERY_MODEL = replace(LEARNED, extra={PV: ("regression", "network")})


@pytest.fixture(scope="module")
def store():
    return {}


@pytest.fixture(scope="module")
def outlook(store):
    return make_outlook(history(), EVERY_MODEL, store)


def assert_sound(outlook):
    for series, models in outlook.forecasts.items():
        for quantiles in models.values():
            assert np.isfinite(quantiles).all()
            assert (np.diff(quantiles, axis=1) >= -1e-9).all()
            assert series in (NET_LOAD, PRICE) or quantiles.min() >= 0
    for kind in ("joint", "grid", "median"):
        scenarios = outlook.scenarios(kind)
        hot_water = scenarios.draws[HOT_WATER].kwh
        for values in (scenarios.load_kwh, scenarios.pv_kwh, scenarios.price_eur_per_mwh, hot_water):
            assert np.isfinite(values).all()
        assert min(scenarios.home_load_kwh.min(), scenarios.home_pv_kwh.min()) >= 0
    assert outlook.scenarios("grid").load_kwh[4] == pytest.approx(outlook.quantiles(LOAD, "spline")[0.5].to_numpy())


def median_kwh(outlook, series, model=None):
    return outlook.quantiles(series, model)[0.5].iloc[:24].sum()


def own(series, levels, values, hours=24):
    starts = berlin().starts(DAY, DAY)[:hours]
    rows = [(start, series, level, value) for start in starts for level, value in zip(levels, values, strict=True)]
    return pd.DataFrame(rows, columns=["start", "series", "quantile", "value"])


def test_quantiles_never_cross_and_pv_is_zero_at_night(outlook):
    assert_sound(outlook)
    assert outlook.notes == []
    for model in outlook.forecasts[PV]:
        highest = outlook.quantiles(PV, model)[0.99].to_numpy()
        assert (highest[[0, 1, 2, 3, 22, 23, 24]] == 0).all()
        assert (highest[[8, 12, 17, 34]] > 0).all()


def test_every_model_halves_the_naive_loss_where_the_weather_explains_the_readings():
    losses = {}
    for seed in range(3):
        known, truth = history_and_truth(seed=seed)
        outlook = make_outlook(known, EVERY_MODEL)
        for series, actual in ((LOAD, truth["load"]), (PV, truth["pv"])):
            for model, quantiles in outlook.forecasts[series].items():
                loss = pinball(quantiles[:24], actual.to_numpy(), LEVELS).mean()
                losses[series, model] = losses.get((series, model), 0) + loss
    assert len(losses) == 8
    for (series, model), loss in losses.items():
        assert model == "naive" or loss < losses[series, "naive"] / 2, (series, model, losses)


def test_a_stored_model_gives_what_a_new_fit_does(outlook, store):
    fitted = len(store)
    pd.testing.assert_frame_equal(
        make_outlook(history(), EVERY_MODEL, store).table(), outlook.table(), check_exact=True
    )
    assert len(store) == fitted


@pytest.mark.parametrize(
    ("day", "step", "steps"), [(date(2025, 3, 30), 15, 92), (date(2025, 10, 26), 30, 50), (date(2025, 10, 28), 60, 24)]
)
def test_days_on_and_after_a_change_of_the_clocks_keep_the_evening_peak_at_its_hour(day, step, steps):
    outlook = make_outlook(history(day=day, days=20, step=step), LEARNED)
    assert_sound(outlook)
    assert outlook.table()["start"].nunique() == steps == outlook.scenarios().draws[HOT_WATER].past_kwh.shape[2]
    load = outlook.quantiles(LOAD)[0.5].tz_convert("Europe/Berlin").iloc[:steps]
    assert load.diff().idxmax().strftime("%H:%M") == "17:00"


@pytest.mark.parametrize(("days", "label"), [(1, "naive forecast stands in"), (8, "naive"), (14, "short history: 14")])
def test_a_short_history_gives_a_labelled_forecast_of_the_right_size(days, label):
    known, truth = history_and_truth(days=days)
    outlook = make_outlook(known, LEARNED)
    assert_sound(outlook)
    assert label in " ".join(outlook.notes)
    assert median_kwh(outlook, LOAD) == pytest.approx(truth["load"].sum(), rel=0.45)


@pytest.mark.parametrize("until", [DAY - timedelta(400), DAY], ids=["never", "late"])
def test_without_weather_for_the_day_pv_is_less_sure_and_says_why(outlook, until):
    known = history()
    weather = known.weather[known.weather.index < berlin().midnight(until)].dropna(axis=1, how="all")
    blind = make_outlook(replace(known, weather=weather, archive=replace(known.archive, weather=weather)), EVERY_MODEL)
    assert_sound(blind)
    assert blind.notes == ["no weather forecast for the day: load and PV are forecast without it"]
    wide, narrow = (np.ptp(each.quantiles(PV).iloc[12][[0.1, 0.9]]) for each in (blind, outlook))
    assert wide > 1.5 * narrow


def test_where_the_weather_run_ends_early_pv_is_naive(outlook, store):
    short = make_outlook(replace(history(), weather=history().weather.iloc[:-8]), LEARNED, store)
    assert "has gaps" in short.notes[0]
    assert (short.quantiles(PV).iloc[16:] == outlook.quantiles(PV, "naive").iloc[16:]).all(axis=None)
    assert (short.quantiles(PV).iloc[12] != outlook.quantiles(PV, "naive").iloc[12]).all()


def test_a_portfolio_that_grows_by_half_overnight_is_forecast_half_as_large_again(outlook, store):
    grown = make_outlook(replace(history(), pv_kwp=pd.Series({"a": 4.0, "b": 0.0, "c": 2.0})), LEARNED, store)
    assert median_kwh(grown, LOAD) == pytest.approx(1.5 * median_kwh(outlook, LOAD), rel=1e-3)
    assert median_kwh(grown, PV) == pytest.approx(1.5 * median_kwh(outlook, PV), rel=1e-3)
    assert grown.notes == ["homes with no recent readings (1) are expected to be like the others"]


def test_a_meter_that_falls_silent_leaves_the_forecast_as_it_was(outlook, store):
    known = history()
    known.load_kwh.iloc[-72:, 1] = np.nan
    silent = make_outlook(known, LEARNED, store)
    assert median_kwh(silent, LOAD) == pytest.approx(median_kwh(outlook, LOAD), rel=0.01)
    assert "sent nothing for 2025-05-12 (1)" in silent.notes[0]


def test_a_site_with_no_pv_devices_or_prices_needs_no_excuse():
    known = history()
    bare = replace(
        known,
        pv_kwp=known.pv_kwp * 0,
        pv_kwh=known.pv_kwh * 0,
        archive=replace(known.archive, pv_kwh=known.archive.pv_kwh * 0),
        tank_home_ids=(),
        ev_capacity_kwh=pd.Series(dtype=float),
        prices=None,
    )
    outlook = make_outlook(bare, replace(NAIVE, look_ahead_hours=0))
    assert_sound(outlook)
    joint = outlook.scenarios()
    assert outlook.notes == []
    assert (joint.pv_kwh.max(), np.abs(joint.price_eur_per_mwh).max(), len(joint.sessions)) == (0, 0, 0)
    assert joint.draws[HOT_WATER].kwh.shape == (0, 20, 24)


def test_pv_measured_at_night_points_to_the_coordinates():
    assert "check [site]" in make_outlook(replace(history(), site=replace(berlin(), longitude=130)), NAIVE).notes[0]


def test_a_users_own_forecast_becomes_the_default_and_moves_the_net_load():
    outlook = make_outlook(replace(history(), own=own(LOAD, [0.1, 0.5, 0.9], [9, 10, 11])), NAIVE)
    assert_sound(outlook)
    assert outlook.quantiles(LOAD).iloc[0][[0.1, 0.5, 0.9]].tolist() == pytest.approx([9, 10, 11])
    assert outlook.scenarios("median").load_kwh[0, 0] == pytest.approx(10)
    assert (outlook.quantiles(LOAD).iloc[24:] == outlook.quantiles(LOAD, "naive").iloc[24:]).all(axis=None)


def test_an_own_point_forecast_borrows_the_spread_of_the_default_model():
    outlook = make_outlook(replace(history(), own=own(PRICE, [0.5], [-20])), NAIVE)
    theirs, ours = outlook.quantiles(PRICE).iloc[5], outlook.quantiles(PRICE, "last_week").iloc[5]
    assert (theirs + 20).tolist() == pytest.approx((ours - ours[0.5]).tolist())


@pytest.mark.parametrize(("series", "hours", "why"), [(LOAD, 12, "does not cover"), ("load", 24, "name it load_kwh")])
def test_an_own_forecast_of_half_the_day_or_of_no_known_series_is_not_used_and_says_so(series, hours, why):
    outlook = make_outlook(replace(history(days=3), own=own(series, [0.5], [10], hours)), NAIVE)
    assert outlook.defaults[LOAD] == "naive"
    assert why in " ".join(outlook.notes)


def test_with_no_readings_or_no_prices_the_error_names_the_folder_to_fill():
    known = history(days=3)
    with pytest.raises(ForecastError, match="inbox/meters"):
        make_outlook(replace(known, load_kwh=known.load_kwh * np.nan), NAIVE)
    with pytest.raises(ForecastError, match="inbox/prices"):
        make_outlook(replace(known, prices=replace(known.prices, prices=known.prices.prices * np.nan)), NAIVE)


def test_the_homes_sum_is_blended_in_only_while_the_history_is_short(outlook, store, monkeypatch):
    monkeypatch.setattr("forecasting.pipeline.BLEND_DAYS", 44)
    older = make_outlook(history(), LEARNED, store)
    alone = forecast_load(history(), LEARNED, store).forecast.models["ensemble"]
    assert older.forecasts[LOAD]["ensemble"] == pytest.approx(alone)
    assert outlook.forecasts[LOAD]["ensemble"] != pytest.approx(alone)
