from datetime import date

import numpy as np
import pandas as pd
import pytest

from flows.examples.synthetic import readings, write_workspace
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace
from tests.gates import gate_closure


def inbox(root, kind):
    return pd.read_parquet(root / "inbox" / kind)


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    return write_workspace(tmp_path_factory.mktemp("year"), homes=30, first_day=date(2024, 1, 1), days=365)


def test_the_same_seed_gives_the_same_data_and_another_seed_does_not(tmp_path):
    one, again, other = (write_workspace(tmp_path / str(i), days=5, seed=seed) for i, seed in enumerate((3, 3, 4)))
    for kind in ("meters", "weather", "prices", "imbalance", "sessions"):
        assert inbox(one, kind).equals(inbox(again, kind))
        assert not inbox(one, kind).equals(inbox(other, kind))


def test_charges_and_heat_pumps_leave_all_other_data_as_it_is(tmp_path):
    plain = write_workspace(tmp_path / "plain", days=3)
    real = write_workspace(tmp_path / "real", days=3, charges=True, heat_pump_share=0.25)
    for kind in ("meters", "weather", "prices", "imbalance", "sessions"):
        assert inbox(real, kind).drop(columns="heat_pump_kwh", errors="ignore").equals(inbox(plain, kind))
    site = open_workspace(real)
    assert ingest_inbox(site).warnings == []
    assert site.portfolio.homes.charges.value_counts().to_dict() == {"flat": 8, "timed": 4}
    daily_kwh = inbox(real, "meters").groupby("home_id").heat_pump_kwh.mean().dropna() * 24
    assert list(daily_kwh.index) == list(site.portfolio.homes_drawing("heat_pump_kwh"))
    assert len(daily_kwh) == 3
    assert daily_kwh.between(5, 40).all()


def test_a_home_uses_and_yields_what_a_dutch_one_does_in_a_year(year):
    yearly = inbox(year, "meters").groupby("home_id")[["load_kwh", "pv_kwh", "hot_water_kwh"]].sum()
    homes = pd.read_csv(year / "portfolio/homes.csv")
    assert 2500 < yearly["load_kwh"].mean() < 4500
    assert 800 < yearly["pv_kwh"].sum() / homes["pv_kwp"].sum() < 1200
    assert 1200 < yearly.loc[yearly["hot_water_kwh"] > 0, "hot_water_kwh"].mean() < 2600


def test_the_weather_forecast_errs_and_errs_more_two_days_ahead(year):
    pv = inbox(year, "meters").groupby("start")["pv_kwh"].sum()
    weather = inbox(year, "weather").sort_values("available_at").groupby("start")["ghi_w_per_m2"]
    assert 0.8 < pv.corr(weather.first()) < pv.corr(weather.last()) < 0.99


def test_each_days_weather_forecast_is_out_before_gate_closure(year):
    weather = inbox(year, "weather")
    closures = weather["start"].dt.tz_convert("Europe/Amsterdam").dt.date.map(gate_closure)
    assert (weather["available_at"] < closures).all()


def test_prices_peak_in_the_evening_and_sometimes_fall_below_zero(year):
    prices = inbox(year, "prices").set_index("start")["price_eur_per_mwh"].tz_convert("Europe/Amsterdam")
    assert prices.groupby(prices.index.hour).mean().idxmax() in (19, 20)
    assert 0.002 < (prices < 0).mean() < 0.1


def test_products_turn_into_quarter_hours_and_the_long_day_has_a_hundred_steps(tmp_path):
    root = write_workspace(tmp_path, homes=1, step_minutes=15, first_day=date(2025, 9, 30), days=28)
    prices = inbox(root, "prices").set_index("start")["price_eur_per_mwh"].tz_convert("Europe/Amsterdam")
    assert np.ptp(prices["2025-09-30"].to_numpy().reshape(24, 4), axis=1).max() == 0
    assert prices["2025-10-01"].nunique() > 80
    assert len(prices["2025-10-26"]) == 100


def test_readings_written_in_batches_are_ingested_whole_and_without_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(readings, "ROWS_PER_BATCH", 400)
    root = write_workspace(tmp_path, homes=5, first_day=date(2025, 3, 25), days=10)
    rows = inbox(root, "meters")
    assert len(list((root / "inbox/meters").iterdir())) == 4
    assert len(rows.drop_duplicates(["start", "home_id"])) == len(rows) == 5 * (10 * 24 - 1)
    assert ingest_inbox(open_workspace(root)).warnings == []
