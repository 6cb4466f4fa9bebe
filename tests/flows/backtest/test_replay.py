import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from flows.backtest.replay import stale_days
from flows.day.strategy import resolve_strategy
from flows.examples.catalog import write_example
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.workspace import open_workspace
from tests.flows.workspaces import DAY, QUICK, at, backfill, configure, drop, edit, make, table

NEXT = DAY + timedelta(1)


@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 29), 23), (date(2025, 10, 26), 25)])
def test_a_constant_kilowatt_over_a_clock_change_and_the_days_around_it(tmp_path, day, hours):
    root = make(tmp_path, day - timedelta(1), step_minutes=15)
    for name in ("batteries", "water_heaters", "evs"):
        (root / "portfolio" / f"{name}.csv").unlink()
    shutil.rmtree(root / "inbox/sessions")
    edit(root, "meters", lambda rows: rows.assign(load_kwh=0.25 / 4, pv_kwh=0.0))
    backfill(root, day - timedelta(1), 3)
    by_day = table(root, "settlements").groupby("delivery_day")[["position_kwh", "metered_kwh"]].sum()
    assert by_day.metered_kwh.tolist() == pytest.approx([24, hours, 24])
    assert by_day.position_kwh.tolist() == pytest.approx([24, hours, 24], abs=0.01)


def test_hourly_products_turn_into_quarter_hours(tmp_path):
    root = make(tmp_path, date(2025, 9, 30), step_minutes=15)
    backfill(root, date(2025, 9, 30), 2)
    assert table(root, "bids").groupby("delivery_day").start.nunique().tolist() == [24, 96]


def test_half_hour_steps_share_their_hourly_products(tmp_path):
    backfill(make(tmp_path, step_minutes=30))
    position = table(tmp_path, "settlements").position_kwh.to_numpy()
    assert len(position) == 48
    assert position[::2] == pytest.approx(position[1::2])


def test_until_prices_are_published_there_is_a_bid_and_settlement_is_pending(tmp_path):
    edit(make(tmp_path), "prices", lambda rows: rows[rows.start < at(DAY, "00:00")])
    (outcome,) = backfill(tmp_path)
    assert np.isnan(outcome.total_eur) and "pending" in outcome.notes[-1]
    assert table(tmp_path, "bids").start.nunique() == 24
    assert not (tmp_path / "lake/evaluations").exists()


def test_an_estimated_day_is_settled_again_when_its_imbalance_prices_arrive(tmp_path):
    published = pd.read_parquet(make(tmp_path) / "inbox/imbalance/synthetic.parquet")
    edit(tmp_path, "imbalance", lambda rows: rows[rows.start < at(DAY, "00:00")])
    backfill(tmp_path)
    estimated = table(tmp_path, "evaluations").iloc[0]
    drop(tmp_path, "imbalance", "late", published)
    backfill(tmp_path)
    (final,) = table(tmp_path, "evaluations").itertuples()
    assert estimated.estimated and not final.estimated
    assert final.day_ahead_eur == estimated.day_ahead_eur and final.imbalance_eur != estimated.imbalance_eur


@pytest.mark.slow
def test_a_gap_is_filled_from_the_day_before_and_flagged(tmp_path):
    whole, holed = make(tmp_path / "whole"), make(tmp_path / "holed")
    meters = pd.read_parquet(whole / "inbox/meters").query("home_id == 'h01'").set_index("start")
    net, hole = meters.load_kwh - meters.pv_kwh, at(DAY, "02:00")
    edit(holed, "meters", lambda rows: rows[(rows.start != hole) | (rows.home_id != "h01")])
    for root in (whole, holed):
        backfill(root, strategy="idle")
    difference = table(holed, "settlements").metered_kwh[2] - table(whole, "settlements").metered_kwh[2]
    assert difference == pytest.approx(net[hole - pd.Timedelta(days=1)] - net[hole])
    assert table(holed, "evaluations")[["estimated", "filled_readings"]].iloc[0].tolist() == [True, 1]


def test_a_backfill_in_parts_equals_one_in_one_go_and_unchanged_days_are_skipped(tmp_path):
    one, parts = make(tmp_path / "one"), make(tmp_path / "parts")
    backfill(one, days=3)
    backfill(parts, days=2)
    assert [outcome.skipped for outcome in backfill(parts, days=3)] == [True, True, False]
    for name in ("bids", "deliveries", "evaluations"):
        pd.testing.assert_frame_equal(table(one, name), table(parts, name))


def test_an_earlier_day_makes_the_stored_later_ones_stale(tmp_path):
    backfill(make(tmp_path), NEXT, 2)
    backfill(tmp_path, DAY)
    assert stale_days(RunContext(tmp_path, "backfill"), DAY, "stochastic") == [NEXT, NEXT + timedelta(1)]
    backfill(tmp_path, NEXT, 2)
    assert stale_days(RunContext(tmp_path, "backfill"), DAY, "stochastic") == []


def test_homes_join_and_leave_with_their_devices(tmp_path):
    path = make(tmp_path) / "portfolio/homes.csv"
    batteries = pd.read_csv(tmp_path / "portfolio/batteries.csv").set_index("home_id").device_id
    joins, leaves = batteries.index[:2]
    homes = pd.read_csv(path)
    homes.assign(joins_on=homes.home_id.map({joins: NEXT}), leaves_on=homes.home_id.map({leaves: NEXT})).to_csv(
        path, index=False
    )
    backfill(tmp_path, days=2)
    first, second = (set(table(tmp_path, "deliveries", delivery_day=day).device_id) for day in (DAY, NEXT))
    assert batteries[leaves] in first - second and batteries[joins] in second - first
    assert table(tmp_path, "home_costs").groupby("delivery_day").size().tolist() == [3, 3]


def test_import_and_export_readings_settle_like_load_and_pv(tmp_path):
    def at_the_connection(rows):
        net = rows.pop("load_kwh") - rows.pop("pv_kwh")
        return rows.assign(import_kwh=net.clip(lower=0), export_kwh=(-net).clip(lower=0))

    apart, netted = make(tmp_path / "apart"), make(tmp_path / "netted")
    edit(netted, "meters", at_the_connection)
    for root in (apart, netted):
        backfill(root, strategy="idle")
    assert table(netted, "settlements").metered_kwh.tolist() == pytest.approx(
        table(apart, "settlements").metered_kwh.tolist()
    )
    assert np.isfinite(backfill(netted)[0].total_eur)


@pytest.mark.parametrize("missing", ["weather", "batteries", "pv"])
def test_a_workspace_runs_without(tmp_path, missing):
    root = make(tmp_path, history=16, settings="\n[forecast]\nscenarios = 4\n")
    if missing == "weather":
        shutil.rmtree(root / "inbox/weather")
    elif missing == "batteries":
        (root / "portfolio/batteries.csv").unlink()
    else:
        edit(root, "meters", lambda rows: rows.drop(columns="pv_kwh"))
        pd.read_csv(root / "portfolio/homes.csv").assign(pv_kwp=0).to_csv(root / "portfolio/homes.csv", index=False)
    backfill(root)
    settled = table(root, "settlements")
    assert (settled.metered_kwh - settled.position_kwh).abs().sum() < 0.7 * settled.metered_kwh.abs().sum()
    assert not table(root, "evaluations").estimated.any()


def test_a_variant_asks_what_other_devices_would_have_earned(tmp_path):
    configure(make(tmp_path), "[strategies.large]\nbattery_scale = 2\ncurtailment = false\n")
    backfill(tmp_path, strategy="large")
    capacity = pd.read_csv(tmp_path / "portfolio/batteries.csv").set_index("device_id").capacity_kwh
    highest = table(tmp_path, "deliveries").groupby("device_id").level_kwh.max()[capacity.index]
    assert 1 < (highest / capacity).max() <= 2 + 1e-9
    assert table(tmp_path, "settlements").curtailed_kwh.sum() == 0


@pytest.mark.parametrize(
    ("settings", "name", "message"),
    [
        ("", "stochastik", "Did you mean stochastic"),
        ("[strategies.idle]\ngap = 0.1\n", "idle", "would redefine a built-in"),
        ('[strategies.mine]\nbase = "magic"\n', "mine", 'strategies.mine.base is "magic"'),
    ],
)
def test_a_wrong_strategy_is_named(tmp_path, settings, name, message):
    configure(make(tmp_path, history=1), settings)
    with pytest.raises(InputError, match=message):
        resolve_strategy(open_workspace(tmp_path), name)


def test_the_building_gets_setpoints_and_a_lower_bill_within_its_cap(tmp_path):
    write_example("building", tmp_path)
    settings = (tmp_path / "flexbid.toml").read_text().replace("\n[forecast]\n", QUICK)
    (tmp_path / "flexbid.toml").write_text(settings)
    idle, controlled = (backfill(tmp_path, date(2019, 1, 8), 2, name) for name in ("idle", "stochastic"))
    assert sum(day.total_eur for day in controlled) < 0.9 * sum(day.total_eur for day in idle)
    assert table(tmp_path, "bids").empty and len(table(tmp_path, "setpoints", strategy="stochastic")) == 2 * 96 * 7
    assert table(tmp_path, "settlements").metered_kwh.max() <= 41.4 / 4 + 1e-9
    assert table(tmp_path, "evaluations").unserved_eur.sum() == pytest.approx(0, abs=1e-6)
