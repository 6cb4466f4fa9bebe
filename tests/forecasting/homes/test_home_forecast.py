"""Each home's own paths, on synthetic homes whose habits are known."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from forecasting.homes.heating import estimate_heat_pumps, fit_signature
from forecasting.homes.samples import HomeSamples
from forecasting.names import HEAT_PUMP, HOT_WATER, LOAD
from forecasting.outlook import Outlook
from forecasting.pipeline import make_outlook
from tests.forecasting.histories import DAY, NAIVE, berlin, history, local

KNOWN = replace(history(days=30), prices=None)
PAST = KNOWN.load_kwh.index
HOUR, DAYS = berlin().clock(PAST).slot, np.arange(len(PAST)) // 24
STORE = {}


def with_homes(pv_kwh=None, **load_kwh):
    load = pd.DataFrame(load_kwh, index=PAST, dtype=float)
    pv = pd.DataFrame(pv_kwh or {}, index=PAST).reindex(columns=load.columns, fill_value=0.0)
    return replace(KNOWN, load_kwh=load, pv_kwh=pv, pv_kwp=5.0 * pv.any(), tank_home_ids=())


def outlook_of(known):
    return make_outlook(known, NAIVE, STORE)


def own_paths(outlook):
    return outlook.homes.load.kwh() - outlook.homes.pv.kwh()


def away(home, first, last):
    steps = berlin().starts(DAY - timedelta(60), DAY + timedelta(1))
    return pd.DataFrame({home: steps.isin(berlin().starts(first, last))}, steps)


def in_weather(known, past_c, coming_c):
    temperature = pd.Series(past_c, PAST).reindex(known.weather.index).bfill().fillna(coming_c)
    return replace(known, weather=known.weather.assign(temperature_c=temperature))


def test_a_car_that_charges_on_some_nights_does_so_whole_and_only_at_its_own_home():
    car = 0.3 + 7 * ((DAYS % 4 == 0) & (HOUR >= 1) & (HOUR < 4))
    steady, charging = outlook_of(with_homes(steady=0.5, charging=car)).scenarios().home_load_kwh[:, :, :24]
    hours = (charging > 3).sum(axis=1)
    assert (hours == 3).sum() in (4, 5)
    assert (hours == 0).sum() >= 14
    assert np.median(steady) == pytest.approx(0.5, abs=0.01)
    assert steady.max() < 0.6


@pytest.mark.parametrize("sign", [1, -1])
def test_homes_that_went_together_or_against_each_other_go_on_doing_so(sign):
    swing = np.random.default_rng(0).uniform(-0.3, 0.3, 28)[DAYS]
    first, second = outlook_of(with_homes(a=1 + swing, b=1 + sign * swing)).scenarios().home_load_kwh.sum(axis=2)
    assert sign * np.corrcoef(first, second)[0, 1] > 0.9


@pytest.mark.parametrize("ghi", [0.0, 500.0])
def test_behind_a_connection_meter_the_sun_first_covers_the_load_and_then_exports(ghi):
    net = 0.8 - 0.004 * KNOWN.weather["ghi_w_per_m2"].reindex(PAST).to_numpy()
    known = with_homes({"home": np.maximum(-net, 0)}, home=np.maximum(net, 0))
    weather = known.weather.copy()
    weather.loc[local(f"{DAY} 12:00"), "ghi_w_per_m2"] = ghi
    homes = outlook_of(replace(known, weather=weather)).homes
    load, pv = (each.kwh()[0, :, 12].mean() for each in (homes.load, homes.pv))
    assert (load, pv) == pytest.approx((0.8, 0) if ghi == 0 else (0, 1.2), abs=0.45 if ghi == 0 else 0.1)
    assert min(load, pv) == 0


def test_a_home_that_joined_yesterday_has_its_own_size_and_the_spread_of_another():
    old = np.random.default_rng(0).uniform(0.5, 1.5, len(PAST))
    paths = own_paths(outlook_of(with_homes(old=old, new=np.where(DAYS == 27, 3.0, np.nan), unread=np.nan)))
    assert paths.mean(axis=(1, 2)) == pytest.approx([1, 3, 2], rel=0.15)
    assert (paths.std(axis=1).mean(axis=1) > 0.2).all()


def test_a_slice_of_homes_gets_exactly_its_part_of_the_whole():
    pumps = {"heat_pump_kw": pd.Series({"a": 3.0, "b": 3.0}), "heat_pump_kwh": KNOWN.load_kwh[["b"]]}
    outlook = Outlook.from_arrays(outlook_of(replace(KNOWN, **pumps)).to_arrays())
    for kind in ("joint", "median"):
        whole = outlook.scenarios(kind)
        for row, home in enumerate("ab"):
            alone, pump = outlook.scenarios(kind, homes=slice(row, row + 1)), whole.draws[HEAT_PUMP]
            assert alone.home_ids == alone.draws[HEAT_PUMP].home_ids == (home,)
            assert alone.draws[HOT_WATER].home_ids == ("b",) * row
            assert alone.home_load_kwh[0] == pytest.approx(whole.home_load_kwh[row])
            assert alone.home_pv_kwh[0] == pytest.approx(whole.home_pv_kwh[row])
            assert alone.draws[HEAT_PUMP].kwh[0] == pytest.approx(pump.kwh[pump.home_ids.index(home)])


def test_a_byte_a_step_keeps_a_base_load_beside_a_spike_and_totals_are_met_exactly():
    kwh = np.array([[[0.1, 11.0, 0.0]], [[0.3, 1.0, 0.0]]])
    samples = HomeSamples.encode(kwh)
    assert samples.codes.nbytes == 6
    assert samples.kwh() == pytest.approx(kwh, rel=0.05)
    for total in ([[0.2, 6.0, 0.0]], [[0.8, 20.0, 1.0]]):
        assert samples.disaggregate(np.array(total), np.array([0])).sum(axis=0) == pytest.approx(np.array(total))


def test_the_energy_signature_finds_the_line_that_made_the_readings():
    degrees = np.tile([2.0, 18.0], 14)
    signature = fit_signature((0.2 + 0.1 * degrees)[None], degrees, np.array([6.0]), heating_share=0.85)
    assert signature.mean_kw(np.array([0.0, 20.0]))[0] == pytest.approx([0.2, 2.2], abs=0.01)


@pytest.mark.parametrize(("coming_c", "kw"), [(-4.5, 2.2), (10.5, 0.7), (-60.0, 3.0)])
def test_a_heat_pump_needs_what_its_line_says_for_the_coming_cold_and_no_more_than_its_power(coming_c, kw):
    past_c = np.array([12.0, 11.0, 6.0, 0.0, -2.0, 1.0, 7.0])[DAYS % 7]
    felt = 0.7 * past_c + 0.3 * np.r_[past_c[:24], past_c[:-24]]
    need = pd.DataFrame({"a": 0.2 + 0.1 * (15.5 - felt)}, PAST)
    known = replace(in_weather(KNOWN, past_c, coming_c), heat_pump_kw=pd.Series({"a": 3.0}), heat_pump_kwh=need)
    outlook = outlook_of(known)
    assert outlook.scenarios().draws[HEAT_PUMP].kwh == pytest.approx(kw, abs=0.05)
    assert outlook.quantiles(HEAT_PUMP)[0.5].to_numpy() == pytest.approx(kw, abs=0.05)
    assert outlook.scenarios().temperature_c[0] == coming_c
    assert outlook.notes == []


def test_a_pump_with_no_meter_is_taken_out_of_the_load_alike_in_forecast_and_settlement_and_is_labelled():
    past_c = np.array([12.0, 11.0, 6.0, 0.0, -2.0, 1.0, 7.0])[DAYS % 7]
    felt = 0.7 * past_c + 0.3 * np.r_[past_c[:24], past_c[:-24]]
    plain = in_weather(with_homes(home=0.5 + 0.1 * (15.5 - felt)), past_c, 5.5)
    power = pd.Series({"home": 6.0})
    outlook = outlook_of(replace(plain, heat_pump_kw=power))
    made = outlook.scenarios()
    need = made.draws[HEAT_PUMP].kwh[0]
    assert need / (need + made.load_kwh) == pytest.approx(1 / 1.5, abs=0.03)
    assert np.sort(need + made.load_kwh, 0) == pytest.approx(np.sort(outlook_of(plain).scenarios().load_kwh, 0))
    assert outlook.marginals().load[:, 6] == pytest.approx(outlook.scenarios("median").load_kwh[0], rel=0.02)
    assert "estimated from temperature" in outlook.notes[0]
    realized = pd.DataFrame({"home": 1.5}, berlin().starts(DAY, DAY))
    settled = estimate_heat_pumps(berlin(), plain.load_kwh, realized, plain.weather, power)
    assert settled["home"].to_numpy() == pytest.approx(1.5 * (need / (need + made.load_kwh))[0, :24], rel=1e-4)


def test_with_no_temperature_an_unmetered_pump_stays_in_the_load():
    blind = replace(KNOWN, weather=KNOWN.weather.drop(columns="temperature_c"), heat_pump_kw=pd.Series({"a": 3.0}))
    outlook = outlook_of(blind)
    assert not outlook.scenarios().draws[HEAT_PUMP].kwh.any()
    assert "not told from the rest" in " ".join(outlook.notes)


def test_people_who_will_be_away_leave_a_base_load_no_hot_water_and_no_car():
    habit = np.where((HOUR >= 8) & (HOUR < 22), 1.0, 0.2)
    known = replace(with_homes(a=habit, b=habit), tank_home_ids=("b",), ev_home_ids=pd.Series({"car": "b"}))
    outlook = outlook_of(replace(known, away=away("b", DAY - timedelta(1), DAY)))
    made = outlook.scenarios()
    assert made.home_load_kwh[:, :, [12, 36]].mean(axis=1) == pytest.approx(np.array([[1, 1], [0.2, 1]]), abs=0.01)
    assert outlook.quantiles(LOAD)[0.5].iloc[12] == pytest.approx(1.2, abs=0.01)
    assert made.draws[HOT_WATER].kwh[0, :, [7, 31]].mean(axis=1) == pytest.approx([0, 2], abs=0.3)
    assert outlook.quantiles(HOT_WATER).iloc[7].max() == 0
    assert made.sessions.empty


def test_days_that_people_were_away_teach_nothing_of_the_days_after_their_return():
    first, last = DAY - timedelta(18), DAY - timedelta(3)
    gone, sessions = PAST.isin(berlin().starts(first, last)), KNOWN.sessions
    known = replace(
        with_homes(a=1.0, b=np.where(gone, 0.1, 1.0)),
        tank_home_ids=("b",),
        hot_water_kwh=KNOWN.hot_water_kwh.mul(~gone, axis=0),
        sessions=sessions[~sessions["plug_in"].isin(berlin().starts(first, last))],
        ev_home_ids=pd.Series({"car": "b"}),
        away=away("b", first, last),
    )
    made = outlook_of(known).scenarios()
    assert made.home_load_kwh == pytest.approx(1, abs=0.01)
    assert made.draws[HOT_WATER].kwh[0, :, 7].min() >= 0.9
    assert len(made.sessions) >= 38
