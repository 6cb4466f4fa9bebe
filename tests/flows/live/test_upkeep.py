import io
import shutil
from datetime import date
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest

from flows.report.as_settled import mean_home_count
from storage.lake.compaction import compact
from storage.workspace import open_workspace
from tests.compatibility import format_2
from tests.flows.commands import flexbid
from tests.flows.live.sites import BATTERIES, DAY, EVE, LATER, NEXT, Site, hours
from tests.flows.migrations.test_format_1 import unpacked as unpack_format_1

LEAVER = "leaver4711"
ITS_IDS = (LEAVER, "cell0815", "871687120000004711")
ITS_LOAD_KWH = 1.03125
# The two homes take 1.53125 kWh an hour, for 6 hours at 50 EUR/MWh and 18 at 150.
TOTAL_EUR = 1.53125 * 3


def two_homes(root, strategy):
    """DAY is settled, and LATER is bid. Each home has a battery, and the leaver's meter is a metering point."""
    site = Site.make(root, strategy)
    site.edit("h,17,17,\n", f"{LEAVER},17,17,\nh,17,17,\n", "portfolio/homes.csv")
    (root / "portfolio/batteries.csv").write_text(BATTERIES + f"cell0815,{LEAVER},10,5,5,5,1,1,100,10000,1\n")
    (root / "portfolio/metering_points.csv").write_text(f"metering_point,home_id\n{ITS_IDS[2]},{LEAVER}\n")
    site.put("meters", start=hours(date(2025, 3, 3), 12), metering_point=ITS_IDS[2], load_kwh=ITS_LOAD_KWH, pv_kwh=0)
    max((root / "inbox/meters").iterdir()).rename(root / f"inbox/meters/{LEAVER}.csv")
    site.put("levels", time=hours(EVE)[:1], device_id="cell0815", level_kwh=5)
    site.meters(hours(DAY, 3))
    site.prices(hours(DAY, 4))
    site.call("run", EVE, "09:00")
    site.call("run", NEXT, "09:00")
    return site


@pytest.fixture(scope="module")
def settled(tmp_path_factory):
    return two_homes(tmp_path_factory.mktemp("settled"), "idle").root


@pytest.fixture
def site(settled, tmp_path):
    return Site(shutil.copytree(settled, tmp_path / "site"))


def command(site, *arguments, status=0):
    return flexbid("-w", site.root, *arguments, status=status)


def lake_files(site):
    paths = (path for path in sorted((site.root / "lake").rglob("*")) if path.is_file())
    return {path: path.read_bytes() for path in paths if path.suffix != ".lock"}


def as_text(name, content):
    if name.endswith(".parquet"):
        return pd.read_parquet(io.BytesIO(content)).to_csv()
    if name.endswith(".npz"):
        return str({key: array.tolist() for key, array in np.load(io.BytesIO(content)).items()})
    if name.endswith(".zip"):
        with ZipFile(io.BytesIO(content)) as members:
            return "".join(as_text(member, members.read(member)) for member in members.namelist())
    return content.decode(errors="replace")


def files_that_name(site, ids):
    texts = {
        path: f"{path.relative_to(site.root)} {as_text(path.name, each)}" for path, each in lake_files(site).items()
    }
    return [path for path, text in texts.items() if any(each in text for each in ids)]


def test_verify_rebuilds_inputs_results_and_records_and_keeps_every_damaged_byte(site):
    assert command(site, "verify").out == "The lake is whole.\n"
    before = {name: site.table(name, DAY) for name in ("bids", "setpoints", "forecasts", "deliveries")}
    names = [f"{table}/live/idle/{DAY}.parquet" for table in ("bids", "setpoints", "evaluations", "decisions")]
    names += [f"forecasts/live/{DAY}.parquet", f"inputs/meters/{DAY}.parquet", "inputs/prices/_ingested.json"]
    names += ["inputs/prices/_index.json", "_format.json", "settlements/0-columns.parquet"]
    paths = [site.root / "lake" / name for name in names] + [next(site.root.glob("lake/_terms/*/portfolio/homes.csv"))]
    for number, path in enumerate(paths):
        path.write_bytes(b"torn %d" % number)
    (site.root / f"lake/deliveries/live/idle/{DAY}.parquet").unlink()

    said = command(site, "verify").out
    assert all(name in said for name in (*names, "deliveries"))
    assert site.total_eur() == pytest.approx(TOTAL_EUR)
    for name, rows in before.items():
        pd.testing.assert_frame_equal(site.table(name, DAY), rows)
    assert {b"torn %d" % number for number in range(len(paths))} <= set(lake_files(site).values())
    assert "is damaged" not in command(site, "verify").out


def test_verify_notices_a_changed_footer_that_still_reads(site):
    path = site.root / "lake/inputs/meters/2025-03-05.parquet"
    path.write_bytes(path.read_bytes().replace(b"parquet-cpp", b"parquet-cpq"))
    assert "2025-03-05.parquet is not as it was written. It was rebuilt" in command(site, "verify").out


def test_verify_ingests_a_deleted_kind_of_input_again(site):
    shutil.rmtree(site.root / "lake/inputs/prices")
    assert "lake/inputs/prices is missing. It was rebuilt from the inbox." in command(site, "verify").out
    assert (site.root / "lake/inputs/prices/2025-03.parquet").exists()
    assert command(site, "verify").out == "The lake is whole.\n"


def test_a_deleted_kind_of_input_that_the_inbox_lacks_is_lost_until_that_is_accepted(site):
    shutil.rmtree(site.root / "lake/inputs/prices")
    shutil.rmtree(site.root / "inbox/prices")
    assert "Its settlement stands" in site.call("run", NEXT, "09:30").out
    assert "The inbox lacks its rows of 1 settled day" in command(site, "verify", status=1).out
    assert "--accept-loss" in command(site, "verify", status=1).out
    assert site.total_eur() == pytest.approx(TOTAL_EUR)
    command(site, "verify", "--accept-loss")
    command(site, "verify")


def test_a_settled_day_keeps_its_total_while_its_readings_are_lost(site):
    (site.root / f"inbox/meters/{LEAVER}.csv").unlink()
    (site.root / f"lake/inputs/meters/{DAY}.parquet").write_bytes(b"")
    assert "--accept-loss" in command(site, "verify", status=1).out
    assert "some of its rows are lost" in site.call("run", NEXT, "09:30").out + site.call("dispatch", NEXT, "09:40").err
    assert site.total_eur() == pytest.approx(TOTAL_EUR)
    command(site, "verify", "--accept-loss")
    command(site, "verify")


def test_an_old_damaged_file_does_not_stop_dispatch_which_prints_ids_unchanged(tmp_path):
    site = Site.make(tmp_path, "idle")
    site.edit("\nb,h", "\n-Xk3,h", "portfolio/batteries.csv")
    command(site, "ingest")
    (tmp_path / "lake/inputs/meters/2025-03-10.parquet").write_bytes(b"torn")
    told = site.call("dispatch", EVE, "05:00")
    assert told.table.device_id.tolist() == ["-Xk3"]
    assert "2025-03-10.parquet is damaged" in told.err
    assert "levels are a guess" not in told.err


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["inputs/meters", "_arrays/planned", "_terms", "decisions"])
def test_with_every_file_of_one_folder_damaged_the_bid_the_export_and_the_setpoints_still_come(site, folder):
    for path in (site.root / "lake" / folder).rglob("*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:9])
    assert len(site.call("dispatch", NEXT, "10:00").table) == 2
    assert len(site.call("export", NEXT, "10:00", "desk").table) == 48
    site.call("run", LATER, "09:00")
    assert len(site.call("export", LATER, "10:00", "desk").table) == 48


@pytest.mark.parametrize("is_compacted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_erased_home_is_gone_and_the_totals_stay(site, is_compacted):
    if is_compacted:
        compact(site.root / "lake", date(2025, 5, 1))
    (site.root / "lake/inputs/meters/2025-03-05.parquet").write_bytes(LEAVER.encode())
    before = lake_files(site)
    assert "Nothing was changed" in command(site, "erase", LEAVER).out
    assert lake_files(site) == before

    said = command(site, "erase", LEAVER, "--apply").out
    assert f"inbox/meters/{LEAVER}.csv" in said
    assert "inbox/meters/0000.csv" not in said
    assert not files_that_name(site, ITS_IDS)
    assert set(command(site, "export", "meters").table.load_kwh) == {0.5}

    # The portfolio still lists it, its file grows, and the other home's settled day gets a correction.
    with (site.root / f"inbox/meters/{LEAVER}.csv").open("a") as file:
        file.write("\n")
    site.files = iter(range(100, 200))
    site.meters(hours(DAY)[:1], 0.7)
    site.call("run", LATER, "09:00")
    site.call("resettle", LATER, "10:00", DAY, DAY, "--apply")
    assert site.call("dispatch", LATER, "10:00").table.device_id.tolist() == ["b"]
    assert not files_that_name(site, ITS_IDS)
    assert site.total_eur() == pytest.approx(TOTAL_EUR)
    assert site.table("home_flows", NEXT).flow_kwh.tolist() == [0.5] * 24
    assert mean_home_count(open_workspace(site.root), "live", "idle", [DAY]) == 2
    assert command(site, "verify").out == "The lake is whole.\n"


@pytest.mark.slow
def test_a_day_that_was_optimized_with_an_erased_home_is_steered_and_settled_without_it(tmp_path):
    site = two_homes(tmp_path, "stochastic")
    total_eur = site.total_eur()
    command(site, "erase", LEAVER, "--apply")
    site.call("plan", NEXT, "16:00")
    told = site.call("dispatch", LATER, "03:00")
    assert told.table.device_id.tolist() == ["b"]
    assert "cannot" not in told.err
    site.call("run", date(2025, 3, 15), "09:00")
    assert site.table("deliveries", LATER).device_id.unique().tolist() == ["b"]
    assert site.total_eur() == total_eur
    assert not files_that_name(site, ITS_IDS)


def test_a_home_that_nobody_knows_is_not_erased(site):
    assert f'Did you mean "{LEAVER}"?' in command(site, "erase", "leaver471", "--apply", status=2).err
    assert not (site.root / "lake/_erased").exists()


@pytest.mark.slow
@pytest.mark.parametrize("unpack", [format_2.unpack, unpack_format_1])
def test_a_lake_of_an_earlier_format_verifies_and_loses_an_erased_home(tmp_path, unpack):
    site = Site(unpack(tmp_path))
    assert command(site, "verify").out == "The lake is whole.\n"
    totals = command(site, "export", "evaluations").table.total_eur.tolist()
    devices = open_workspace(site.root).portfolio.devices
    home = devices.home_id.mode()[0]
    command(site, "erase", home, "--apply")
    assert not files_that_name(site, [home, *devices.index[devices.home_id == home]])
    assert command(site, "export", "evaluations").table.total_eur.tolist() == totals
    assert command(site, "verify").out == "The lake is whole.\n"
