import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from flows.day.scores import reliability, score_forecasts
from flows.inputs.forecast import forecast_day, load_outlook
from flows.inputs.readings import split_unmetered_draw
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.ingest import ingest_table
from storage.known import readings
from storage.workspace import open_workspace
from tests.forecasting.histories import DAY, berlin, nightly, world
from tests.gates import gate_closure
from tests.storage.builders import TANK, lake_bytes, make_workspace

QUICK = '[forecast]\nload_model = "naive"\npv_model = "naive"\nprice_model = "last_week"\n'
TRUTH = world(berlin(), DAY - timedelta(45), DAY + timedelta(2))


def fill(workspace, truth=TRUTH, **stated):
    """Ingest `truth`. Unless stated, weather comes at 08:00 on the day before, and the rest by the default rules."""
    steps = pd.DataFrame(
        {"start": truth.index, "end": truth.index + pd.Timedelta(hours=1), **stated}, index=truth.index
    )
    issued = [gate_closure(day) - pd.Timedelta(hours=4) for day in truth.index.tz_convert("Europe/Berlin").date]
    roof = steps.assign(home_id="roof", load_kwh=truth["load"], pv_kwh=truth["pv"])
    flat = steps.assign(home_id="flat", load_kwh=truth["load"], pv_kwh=0.0, hot_water_kwh=truth["hot_water"])
    tables = {
        "meters": pd.concat([roof, flat]).dropna(subset="load_kwh"),
        "weather": steps.assign(**{"available_at": issued} | stated).join(truth[["ghi_w_per_m2", "temperature_c"]]),
        "prices": steps.assign(price_eur_per_mwh=truth["price"]),
    }
    for kind, table in tables.items():
        ingest_table(workspace, kind, table.reset_index(drop=True), "test")
    return workspace


def backfill(root, settings=QUICK, truth=TRUTH, **portfolio):
    workspace = fill(make_workspace(root, settings=settings, water_heaters=TANK, **portfolio), truth)
    ingest_table(workspace, "sessions", nightly(DAY, 30), "test")
    return RunContext(root, "backfill")


def table(run, day=DAY):
    return run.open_workspace().lake.read("forecasts", day, day, run.mode).drop(columns="mode")


def assert_same_outlook(one, other):
    one, other = load_outlook(one, DAY).to_arrays(), load_outlook(other, DAY).to_arrays()
    assert one.keys() == other.keys()
    for name in one:
        np.testing.assert_array_equal(one[name], other[name], err_msg=name)


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """The default models' forecast of one Wednesday, from a cold start."""
    run = backfill(tmp_path_factory.mktemp("learned"), settings="")
    forecast_day(run, DAY)
    return run


def test_nothing_that_came_after_gate_closure_changes_the_forecast(learned, tmp_path):
    run = backfill(tmp_path, settings="")
    workspace, late = open_workspace(tmp_path), gate_closure(DAY) + pd.Timedelta(seconds=1)
    fill(workspace, TRUTH * 1.3, available_at=late)
    fill(workspace, TRUTH * 0.7, available_at=late + pd.Timedelta(days=5))
    ingest_table(workspace, "sessions", nightly(DAY + timedelta(3), 3), "later")
    starts = pd.DataFrame({"start": TRUTH.index, "available_at": late})
    ingest_table(workspace, "regressors", starts.assign(leak=TRUTH["price"].to_numpy()), "later")
    ingest_table(workspace, "forecasts", starts.assign(series="load_kwh", quantile=0.5, value=1.0), "later")
    forecast_day(run, DAY)
    pd.testing.assert_frame_equal(table(run), table(learned), check_exact=True)
    assert_same_outlook(run, learned)


def test_a_live_run_after_mondays_fit_agrees_with_a_cold_backfill_and_fits_nothing(learned, tmp_path):
    monday, root = DAY - timedelta(2), backfill(tmp_path, settings="").root
    forecast_day(RunContext(root, "live", gate_closure(monday) - pd.Timedelta(hours=2)), monday)
    models = {path for path in lake_bytes(open_workspace(root)) if path.name.startswith(("load-", "pv-"))}
    live = RunContext(root, "live", gate_closure(DAY) - pd.Timedelta(hours=2))
    forecast_day(live, DAY)
    assert len(models) == 4
    assert models == {path for path in lake_bytes(open_workspace(root)) if path.name.startswith(("load-", "pv-"))}
    assert_same_outlook(live, learned)


def test_a_day_is_made_again_only_when_what_it_knew_or_the_settings_change(tmp_path):
    run = backfill(tmp_path)
    first = forecast_day(run, DAY)
    assert (first.skipped, forecast_day(run, DAY).skipped) == (False, True)
    fill(open_workspace(tmp_path), TRUTH.iloc[-200:-170] * 2)
    revised = forecast_day(run, DAY)
    (tmp_path / "flexbid.toml").write_text((tmp_path / "flexbid.toml").read_text() + "scenarios = 5\n")
    resized = forecast_day(run, DAY)
    assert len({first.fingerprint, revised.fingerprint, resized.fingerprint}) == 3
    assert len(load_outlook(run, DAY).scenarios().probability) == 5


def test_all_models_are_added_without_making_bids_stale(learned, tmp_path):
    run = RunContext(shutil.copytree(learned.root, tmp_path / "copy"), "backfill")
    outcome = forecast_day(run, DAY, all_models=True)
    assert (outcome.skipped, outcome.fingerprint) == (False, load_outlook(learned, DAY).fingerprint)
    assert set(table(run).query("series == 'pv_kwh'")["model"]) == {
        "ensemble",
        "regression",
        "kernel",
        "network",
        "naive",
    }
    assert (table(run).query("is_default").groupby("series")["model"].nunique() == 1).all()
    assert forecast_day(run, DAY).skipped


def test_a_model_that_a_strategy_names_is_made(tmp_path):
    run = backfill(tmp_path, QUICK + '[strategies.net]\nbase = "stochastic"\nmodels = { pv_kwh = "network" }\n')
    forecast_day(run, DAY)
    assert "network" in load_outlook(run, DAY).forecasts["pv_kwh"]


def test_meters_that_stopped_five_weeks_ago_still_give_a_labelled_forecast(tmp_path):
    stopped = TRUTH.assign(load=TRUTH["load"].where(TRUTH.index < berlin().midnight(DAY - timedelta(34))))
    run = backfill(tmp_path, '[forecast]\nprice_model = "last_week"\n', stopped)
    assert "meter readings are late: the latest are of 2025-04-09" in forecast_day(run, DAY).notes
    assert load_outlook(run, DAY).scenarios("median").load_kwh.mean() == pytest.approx(
        2 * TRUTH["load"].mean(), rel=0.4
    )


def test_a_day_before_any_readings_is_refused_and_nothing_is_written(tmp_path):
    run = backfill(tmp_path)
    before = lake_bytes(open_workspace(tmp_path))
    with pytest.raises(InputError, match=r"No meter readings.*2025-01-01.*inbox/meters"):
        forecast_day(run, date(2025, 1, 1))
    with pytest.raises(InputError, match="flexbid forecast 2025-01-01"):
        load_outlook(run, date(2025, 1, 1))
    assert lake_bytes(open_workspace(tmp_path)) == before
    assert score_forecasts(run, DAY, DAY).empty
    assert reliability(run, DAY, DAY).empty


def test_scores_skip_a_step_with_a_missing_reading_and_count_only_that_days_homes(tmp_path):
    homes = f"home_id,import_limit_kw,export_limit_kw,pv_kwp,leaves_on\nroof,17,17,5,\nflat,17,17,0,{DAY}\n"
    steady = TRUTH.assign(load=np.where(TRUTH.index < berlin().midnight(DAY), 1.0, 1.25))
    steady.loc[berlin().starts(DAY, DAY)[3], "load"] = np.nan
    run = backfill(tmp_path, truth=steady, homes=homes)
    forecast_day(run, DAY)
    scores = score_forecasts(run, DAY, DAY).set_index(["series", "model"])
    assert scores.loc[("load_kwh", "naive"), ["steps", "mae", "pinball"]].tolist() == pytest.approx([23, 0.25, 0.125])
    assert scores.loc[("price_eur_per_mwh", "last_week"), "steps"] == 24
    assert set(reliability(run, DAY, DAY).query("series == 'load_kwh' and model == 'naive'")["observed"]) == {0}


def test_an_absence_counts_from_when_it_was_told_and_makes_the_forecast_anew(tmp_path):
    run = backfill(tmp_path)
    usual = forecast_day(run, DAY)
    first, end = berlin().midnight(DAY - timedelta(1)), berlin().midnight(DAY + timedelta(3))
    for home, hours in (("roof", 1), ("flat", -20)):
        told = {"start": [first], "end": end, "available_at": gate_closure(DAY) + pd.Timedelta(hours=hours)}
        ingest_table(open_workspace(tmp_path), "absences", pd.DataFrame(told).assign(home_id=home, state="away"), home)
        assert (forecast_day(run, DAY).fingerprint == usual.fingerprint) == (hours > 0)
    made = load_outlook(run, DAY).scenarios()
    evening = dict(zip(made.home_ids, made.home_load_kwh[:, :, 19].mean(axis=1), strict=True))
    assert evening["flat"] < 0.6 * evening["roof"]
    assert not made.draws["hot_water_kwh"].kwh.any()


def test_a_metered_heat_pump_is_forecast_and_scored_and_the_books_estimate_only_the_other(tmp_path):
    pumps = "device_id,home_id,power_kw,capacity_kwh,initial_kwh,loss_per_hour,cop_at_7c,cop_per_k\n" + "".join(
        f"{home}-pump,{home},5,10,0,0.02,3.5,0.08\n" for home in ("roof", "flat")
    )
    run, starts = backfill(tmp_path, heat_pumps=pumps), berlin().starts(DAY, DAY)
    workspace = open_workspace(tmp_path)
    steps = pd.DataFrame({"start": TRUTH.index, "end": TRUTH.index + pd.Timedelta(hours=1)})
    need = 0.1 * (16 - TRUTH["temperature_c"].to_numpy())
    ingest_table(workspace, "meters", steps.assign(home_id="roof", heat_pump_kwh=need), "pump")
    assert "heat pumps with no readings (1)" in " ".join(forecast_day(run, DAY).notes)
    assert score_forecasts(run, DAY, DAY).set_index(["series", "model"])["skill"]["heat_pump_kwh", "temperature"] > 0

    read, made = readings(workspace, starts, None), load_outlook(run, DAY).scenarios("median")
    load, heat, estimated = split_unmetered_draw(
        workspace, "heat_pump_kwh", DAY, None, read.load_kwh, read.heat_pump_kwh
    )
    assert estimated == ("flat",)
    assert heat["roof"].equals(read.heat_pump_kwh["roof"])
    assert (load["flat"] + heat["flat"]).to_numpy() == pytest.approx(read.load_kwh["flat"].to_numpy())
    expected = made.draws["heat_pump_kwh"].kwh[made.draws["heat_pump_kwh"].home_ids.index("flat"), 0, :24]
    share = expected / (expected + made.home_load_kwh[made.home_ids.index("flat"), 0, :24])
    assert (heat["flat"] / read.load_kwh["flat"]).to_numpy() == pytest.approx(share, rel=1e-3)
    assert share.min() > 0.05
