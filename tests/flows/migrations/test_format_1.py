"""A workspace that release 061e0ec wrote opens whole, and work goes on from it. write.py says what it holds."""

import json
import tarfile
from pathlib import Path

import pandas as pd
import pytest

from tests.flows.commands import flexbid, replace_in
from tests.flows.workspaces import drop

ARCHIVE = Path(__file__).with_name("workspace.tar.xz")
LIVE = ("--strategy", "stochastic,idle,adp", "--no-prefect")


def unpacked(folder):
    with tarfile.open(ARCHIVE) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    return folder / "workspace"


@pytest.fixture
def old(tmp_path):
    return unpacked(tmp_path)


@pytest.fixture(scope="module")
def continued(tmp_path_factory):
    root = unpacked(tmp_path_factory.mktemp("continued"))
    flexbid("-w", root, "run", "--now", "2025-05-17T10:00", *LIVE)
    return root


def then_and_now(root, folder, table, rows="index == index"):
    """The old export and the present one, in the old one's columns."""
    then, now = pd.read_csv(root.parent / folder / f"{table}.csv"), flexbid("-w", root, "export", table).table
    return (each.query(rows)[then.columns].reset_index(drop=True) for each in (then, now))


def test_every_export_is_unchanged(old):
    tables = [path.stem for path in (old.parent / "exports").iterdir()]
    assert len(tables) == 14
    for table in tables:
        then, now = then_and_now(old, "exports", table)
        assert len(then)
        pd.testing.assert_frame_equal(now, then, check_exact=True, obj=table)


def test_a_later_run_leaves_the_settled_day_and_every_bid_as_they_were(continued):
    for table, until in (("evaluations", 14), ("deliveries", 14), ("setpoints", 15), ("bids", 16)):
        then, now = then_and_now(continued, "exports", table, f"delivery_day <= '2025-05-{until}'")
        pd.testing.assert_frame_equal(now, then, check_exact=True, check_dtype=False, obj=table)


def test_the_open_days_are_settled_on_their_stored_bids_and_plans(continued):
    then, now = then_and_now(continued, "later", "evaluations", "delivery_day >= '2025-05-15'")
    assert list(now.delivery_day) == ["2025-05-15"] * 3 + ["2025-05-16"] * 3
    assert list(now.day_ahead_eur) == pytest.approx(list(then.day_ahead_eur), abs=1e-9)
    idle = then.strategy == "idle"
    assert list(now.total_eur[idle]) == pytest.approx(list(then.total_eur[idle]), abs=1e-6)
    # The first day has its stored plans, so it ends on the same levels. The second is planned anew.
    for column in ("total_eur", "stock_eur"):
        assert list(now[column][:3]) == pytest.approx(list(then[column][:3]), abs=0.01)
    assert list(now.total_eur - now.stock_eur) == pytest.approx(list(then.total_eur - then.stock_eur), abs=0.5)


def test_the_first_run_gives_the_old_days_their_terms_and_marks_the_lake(continued):
    decided = flexbid("-w", continued, "export", "decisions", "--mode", "live").table
    assert decided.terms.notna().all()
    assert set(decided.strategy[~decided.shadow]) == {"stochastic"}
    assert json.loads((continued / "lake/_format.json").read_text()) == {"format": 3}


@pytest.mark.parametrize("fee_first", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_new_fee_does_not_reach_an_old_day_through_a_late_reading(old, fee_first):
    def run(clock):
        return flexbid("-w", old, "run", "--now", f"2025-05-15T{clock}", "--day", "2025-05-15", "--no-prefect").out

    if not fee_first:
        assert "do not reproduce" not in run("10:30")
    replace_in(old / "flexbid.toml", "[market]", "[market]\nimport_fee_eur_per_kwh = 0.15")
    readings = pd.read_parquet(old / "inbox/meters")
    reading = readings[readings.start == pd.Timestamp("2025-05-14 21:00Z")][:1]
    drop(old, "meters", "late", reading.assign(load_kwh=reading.load_kwh + 0.001))
    output = run("11:00")
    assert ("flexbid resettle 2025-05-14 2025-05-14" in output) == fee_first == ("Settled 2025-05-14" not in output)
    then, now = then_and_now(old, "exports", "evaluations", "delivery_day == '2025-05-14' and strategy == 'idle'")
    assert now.total_eur.item() == pytest.approx(then.total_eur.item(), abs=0.001)


def test_the_planned_day_is_dispatched(old):
    setpoints = flexbid("-w", old, "dispatch", "--now", "2025-05-15T19:00").table
    assert {"battery", "water_heater", "ev"} <= set(setpoints.kind)


def test_a_backfill_goes_on_from_the_stored_levels(old):
    flexbid("-w", old, "backfill", "2025-05-13", "2025-05-13", "--no-prefect")
    rows = flexbid("-w", old, "export", "deliveries", "--mode", "backfill", "--strategy", "stochastic").table
    for battery in pd.read_csv(old / "portfolio/batteries.csv").itertuples():
        own = rows[rows.device_id == battery.device_id].sort_values("start")
        before, first = own.iloc[47], own.iloc[48]
        gain = battery.charge_efficiency if first.energy_kwh > 0 else 1 / battery.discharge_efficiency
        assert before.level_kwh != battery.initial_kwh
        assert first.level_kwh == pytest.approx(before.level_kwh + gain * first.energy_kwh, abs=1e-9)
