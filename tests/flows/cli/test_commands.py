import json
import shlex
import subprocess
import sys

import pandas as pd
import pytest

from flows.cli import ingest
from storage.input_kinds import KINDS
from storage.readers import ReadOptions
from storage.workspace import open_workspace
from tests.flows.commands import (
    FIRST,
    LAST,
    RESULTS,
    STRATEGIES,
    assert_same_results,
    flexbid,
    read_result,
    replace_in,
    small_workspace,
)


def modules_loaded_by(*arguments):
    script = (
        "import atexit, sys; from flows.cli import main; "
        "atexit.register(lambda: print(*sys.modules, file=sys.stderr)); sys.exit(main(sys.argv[1:]))"
    )
    done = subprocess.run([sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stderr.split())


def test_help_loads_no_library():
    assert not {"numpy", "pandas", "pydantic", "prefect", "storage"} & modules_loaded_by("--help")


def test_a_backfill_without_prefect_does_not_import_it(backfilled_copy):
    loaded = modules_loaded_by("-w", backfilled_copy, "backfill", FIRST, FIRST, "--strategy", "idle", "--no-prefect")
    assert "pandas" in loaded
    assert not {"prefect", "distributed"} & loaded


def test_ingest_offers_every_kind_and_every_option_of_the_readers():
    assert set(ingest.KINDS) == set(KINDS)
    assert {*ingest.READ_OPTIONS, *ingest.REPEATED_OPTIONS} == set(ReadOptions.model_fields)


def test_the_workspace_may_be_named_before_or_after_the_command_or_be_the_current_folder(backfilled, monkeypatch):
    before, after = flexbid("-w", backfilled, "export", "bids"), flexbid("export", "bids", "-w", backfilled)
    monkeypatch.chdir(backfilled)
    assert before.out == after.out == flexbid("export", "bids").out


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("backfill 2025-05-08 2025-05-06", "is before the first"),
        ("backfill 2005-05-08 2025-05-06", "at most 3,660"),
        ("backfill 2025-05-06 2025-05-08 --strategy idle,stochastik", "Did you mean stochastic?"),
        ("run --strategy hindsight --day 2025-05-06", "cannot run live"),
        ("run --now 2025-03-30T02:30", "the clocks change"),
        ("report", "has no settled day"),
        ("export bid", '"bid" is not a table'),
        ("export bids --format json", "desk` only"),
        ("export desk", "There is no bid of stochastic"),
        ("ingest meters", "Name the kind and the files"),
        ("ingest meters x.csv --timezone Mars/Olympus", "--timezone:"),
        ("ingest meters x.csv --column load", "NAME=HEADING"),
        ("init", "already has flexbid.toml"),
        ("demo", "already has flexbid.toml"),
    ],
)
def test_a_fault_in_the_call_gets_one_line_and_writes_nothing(tmp_path, call, message):
    root = small_workspace(tmp_path, days=1)
    before = set(root.rglob("*"))
    result = flexbid("-w", root, *shlex.split(call), status=2)
    assert message in result.err
    assert result.err.count("\n") == 1
    assert set(root.rglob("*")) == before


@pytest.mark.parametrize("day", ["2025-02-31", "06/05/2025", "0001-01-01"])
def test_a_day_that_is_none_is_refused(day):
    assert "argument FIRST" in flexbid("backfill", day, LAST, status=2).err


def test_a_bad_file_stops_a_backfill_with_its_name_and_line_and_nothing_is_taken_in(tmp_path):
    root = small_workspace(tmp_path, days=2)
    rows = "2025-04-01T00:00Z,h01,1,0\n2025-02-31T01:00Z,h01,1,0\n"
    (root / "inbox/meters/march.csv").write_text(f"start,home_id,load_kwh,pv_kwh\n{rows}")
    assert "march.csv, line 3" in flexbid("-w", root, "backfill", FIRST, LAST, "--no-prefect", status=2).err
    assert not list(root.glob("lake/**/*.parquet"))


def test_a_new_workspace_takes_a_utilitys_file_once_its_home_is_listed(tmp_path):
    root, export = tmp_path / "new", tmp_path / "export.csv"
    flexbid("init", root, "--zone", "FR", "--latitude", 48.9, "--longitude", 2.4)
    with (root / "portfolio/homes.csv").open("a") as homes:
        homes.write("h01,17,17,0,false\n")
    export.write_text("Date;Consumption (Wh)\n13.05.2025 00:00;250\n13.05.2025 00:15;500\n13.05.2025 00:30;750\n")
    flexbid("-w", root, "ingest", "meters", export, "--home", "h01", "--label", "start")

    readings = flexbid("-w", root, "export", "meters").table
    assert list(readings["net_load_kwh"]) == [0.25, 0.5, 0.75]
    assert readings["start"][0] == "2025-05-12 22:00:00+00:00"
    services = open_workspace(root).settings.services
    assert (services.prices, services.weather) == ("energy-charts", "open-meteo")


def test_the_examples_in_a_new_workspaces_guide_are_a_valid_portfolio_and_nothing_is_fetched_unasked(tmp_path):
    flexbid("init", tmp_path)
    examples = [block.split() for block in (tmp_path / "portfolio/README.md").read_text().split("\n\n")]
    rows = [block for block in examples if "_id," in block[0]]
    for name, lines in zip(("homes", "batteries", "water_heaters", "heat_pumps", "evs"), rows, strict=True):
        (tmp_path / f"portfolio/{name}.csv").write_text("\n".join(lines))
    workspace = open_workspace(tmp_path)
    assert list(workspace.portfolio.devices["capacity_kwh"]) == [10, 10, 12, 60]
    assert workspace.settings.services.prices is workspace.settings.services.weather is None


@pytest.mark.parametrize(
    ("options", "message"),
    [("--latitude 99 --longitude 0", "--latitude"), ("--latitude 50", "both"), ("--zone ZZ", "--timezone")],
)
def test_init_refuses_a_place_that_it_cannot_make_out(tmp_path, options, message):
    assert message in flexbid("init", tmp_path / "new", *options.split(), status=2).err
    assert not (tmp_path / "new").exists()


def test_export_narrows_to_a_day_and_to_strategies_and_keeps_every_digit(backfilled):
    exported = flexbid("-w", backfilled, "export", "evaluations", "--day", LAST, "--strategy", "idle,hindsight").table
    stored = (
        read_result(backfilled, "evaluations").astype({"delivery_day": str}).set_index(["delivery_day", "strategy"])
    )
    assert sorted(exported["strategy"]) == ["hindsight", "idle"]
    assert list(exported["total_eur"]) == pytest.approx(list(stored.loc[LAST].loc[exported["strategy"], "total_eur"]))
    assert len(flexbid("-w", backfilled, "export", "settlements").table) == 3 * 3 * 24


@pytest.mark.parametrize("table", RESULTS)
def test_a_table_with_no_rows_yet_is_exported_as_its_headings(tmp_path, backfilled, table):
    empty = flexbid("-w", small_workspace(tmp_path, days=1), "export", table).table
    assert empty.empty
    assert {"delivery_day", "mode"} < set(empty) <= set(read_result(backfilled, table))


def test_the_desk_gets_the_latest_bid_in_megawatts(backfilled):
    order = json.loads(flexbid("-w", backfilled, "export", "desk", "--format", "json").out)
    bid = flexbid("-w", backfilled, "export", "bids", "--day", LAST, "--strategy", "stochastic").table
    assert len(order["curves"]) == 24
    assert order["curves"][0]["curvePoints"][0]["volume"] == pytest.approx(bid["volume_kwh"][0] / 1000, abs=1e-6)


def test_a_repeated_backfill_writes_nothing_and_prints_the_share_of_the_stored_totals(backfilled_copy):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in backfilled_copy.glob("lake/**/*.parquet")}

    before = stamps()
    output = flexbid("-w", backfilled_copy, "backfill", FIRST, LAST, "--strategy", STRATEGIES, "--no-prefect").out
    totals = read_result(backfilled_copy, "evaluations").groupby("strategy")["total_eur"].sum()
    share = (totals.idle - totals.stochastic) / (totals.idle - totals.hindsight)
    assert stamps() == before
    assert output.count("unchanged") == 3
    assert next(line for line in output.splitlines() if line.startswith("stochastic")).endswith(f"{100 * share:.1f} %")
    assert "synthetic" in output


def test_a_backfill_names_the_later_days_that_it_has_made_stale(backfilled_copy):
    batteries = backfilled_copy / "portfolio/batteries.csv"
    pd.read_csv(batteries).assign(initial_kwh=lambda rows: rows["capacity_kwh"]).to_csv(batteries, index=False)
    output = flexbid("-w", backfilled_copy, "backfill", FIRST, FIRST, "--strategy", "idle", "--no-prefect").out
    assert f"`flexbid backfill 2025-05-07 {LAST} --strategy idle`" in output


def test_forecast_prints_the_error_that_the_tables_give(backfilled_copy):
    output = flexbid("-w", backfilled_copy, "forecast", FIRST, LAST).out
    forecasts = read_result(backfilled_copy, "forecasts").query("series == 'price_eur_per_mwh' and is_default")
    prices = pd.read_parquet(backfilled_copy / "inbox/prices").set_index("start")["price_eur_per_mwh"]
    error = (forecasts.query("quantile == 0.5").set_index("start")["value"] - prices).abs().mean()
    assert f" {error:.3f} " in next(line for line in output.splitlines() if "Price" in line and "default" in line)


@pytest.mark.slow
def test_by_default_a_backfill_spreads_over_processes_and_gives_the_serial_results(tmp_path, backfilled):
    root = small_workspace(tmp_path)
    replace_in(root / "flexbid.toml", "workers = 1", "")
    flexbid("-w", root, "backfill", FIRST, LAST, "--strategy", STRATEGIES, "--no-prefect")
    assert_same_results(root, backfilled)
