"""From metering points to homes."""

import numpy as np
import pandas as pd
import pytest

from storage.errors import InputError
from storage.export import export_input
from storage.ingest import ingest, ingest_inbox
from storage.quality import check
from tests.storage.builders import lake_bytes, make_workspace
from tests.storage.readers.builders import lines, mscons, profile, readings

HOUSE = "50000000013"
PUMP = "50000000021"
ROOF = "50000000039"
HEAD = "metering_point,home_id,direction,first_day,last_day\n"
DAYS = readings("2024-06-03", days=2, minutes=60)


def mapped(root, *rows):
    return make_workspace(root, metering_points=HEAD + "\n".join(row + "," * (4 - row.count(",")) for row in rows))


def send(workspace, name, *meters, **style):
    """An MSCONS file in the inbox, with the same kWh in every hour for each (point, 1 in or 2 out, kWh)."""
    path = workspace.root / "inbox/meters" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        mscons(*((p, f"1-1:{way}.29.0", profile(DAYS.assign(import_kwh=kwh))) for p, way, kwh in meters), **style)
    )
    return path


def net(workspace):
    return export_input(workspace, "meters").groupby("home_id").net_load_kwh.sum().to_dict()


def test_several_points_of_one_home_add_up_whether_they_come_together_or_apart(tmp_path):
    rows = f"{HOUSE},roof,import", f"{PUMP},roof,import", f"{ROOF},roof,export"
    meters = (HOUSE, 1, 1.0), (PUMP, 1, 0.5), (ROOF, 2, 0.25)
    together = mapped(tmp_path / "together", *rows)
    apart = mapped(tmp_path / "apart", *rows)
    assert ingest(together, "meters", send(together, "all", *meters)).warnings == []
    for meter in meters[:2]:
        assert f'"{ROOF}" gave no readings yet' in ingest(apart, "meters", send(apart, meter[0], meter)).warnings[0]
        assert not any(net(apart).values())
    ingest(apart, "meters", send(apart, ROOF, meters[2]))
    assert net(together) == net(apart) == {"roof": 48 * 1.25}
    ingest(apart, "meters", send(apart, "correction", (PUMP, 1, 0.75)))
    assert net(apart) == {"roof": 48 * 1.5}


def test_a_point_follows_its_days_from_one_home_to_the_next(tmp_path):
    workspace = mapped(tmp_path, f"{HOUSE},roof,,,2024-06-03", f"{HOUSE},flat,,2024-06-04", f"{PUMP},roof,,2024-06-04")
    report = ingest(workspace, "meters", send(workspace, "a", (HOUSE, 1, 1.0), (PUMP, 1, 0.5)))
    assert net(workspace) == {"roof": 24 + 12, "flat": 24}
    assert f'  Left out: 24 rows of "{PUMP}", outside their days in portfolio/metering_points.csv' in report.lines


def test_an_unknown_point_is_named_and_once_skipped_goes_in_when_it_is_listed(tmp_path):
    workspace = mapped(tmp_path, f"{HOUSE},roof")
    send(workspace, "a", (HOUSE, 1, 1.0), (PUMP, 1, 0.5))
    with pytest.raises(InputError, match=f'"{PUMP}" leads to no home.*--unknown-points skip'):
        ingest_inbox(workspace)
    assert lake_bytes(workspace) == {}
    skip = '[[files.meters]]\nunknown_points = "skip"\n'
    workspace = make_workspace(tmp_path, settings=skip)
    assert any(PUMP in line for line in ingest_inbox(workspace).lines)
    assert ingest_inbox(workspace).unchanged == 1
    workspace = make_workspace(tmp_path, settings=skip, metering_points=f"{HEAD}{HOUSE},roof,,,\n{PUMP},flat,,,")
    ingest_inbox(workspace)
    assert net(workspace) == {"roof": 48, "flat": 24}


def test_home_alone_takes_one_meter_in_each_direction_and_no_more(tmp_path):
    workspace = make_workspace(tmp_path)
    with pytest.raises(InputError, match="--ignore POINT"):
        ingest(workspace, "meters", send(workspace, "a", (HOUSE, 1, 1.0), (PUMP, 1, 0.5)), home="roof")
    ingest(workspace, "meters", send(workspace, "a", (HOUSE, 1, 1.0), (ROOF, 2, 0.5)), home="roof")
    assert net(workspace) == {"roof": 24}


def test_the_map_gives_a_direction_that_the_file_lacks_and_cannot_turn_one_that_it_states(tmp_path):
    workspace = mapped(tmp_path, f"{HOUSE},roof,import", f"{ROOF},roof,export")
    ingest(workspace, "meters", DAYS[["start"]].assign(**{HOUSE: 1.0, ROOF: 0.25}), unit="kWh")
    assert net(workspace) == {"roof": 36}
    with pytest.raises(InputError, match=f'gives import for "{ROOF}"'):
        ingest(workspace, "meters", send(workspace, "a", (ROOF, 1, 1.0)))


def test_a_point_in_the_preamble_finds_its_home_in_any_spelling(tmp_path):
    workspace = mapped(tmp_path, "1234567890123,flat")
    (path := tmp_path / "a.csv").write_text(
        lines("PRM;01234567890123\n\nstart;kWh", (f"{start};2" for start in DAYS.start))
    )
    ingest(workspace, "meters", path)
    assert net(workspace) == {"flat": 96}


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([f"{HOUSE},shed"], 'line 2: home "shed" is not in homes.csv'),
        ([f"{HOUSE},roof,out"], 'line 2: direction is "out"'),
        ([f"{HOUSE},roof,,2024-06-04,2024-06-03"], "line 2: last_day is before"),
        ([f"{HOUSE},roof,,,2024-06-04", f"{HOUSE},flat,,2024-06-04"], "line 3: .* listed twice"),
    ],
)
def test_a_faulty_map_is_refused_with_its_line(tmp_path, rows, cause):
    workspace = mapped(tmp_path, *rows)
    with pytest.raises(InputError, match=f"metering_points.csv, {cause}"):
        ingest(workspace, "meters", send(workspace, "a", (HOUSE, 1, 1.0)))


def test_an_estimate_keeps_its_flag_until_a_measured_value_takes_its_place(tmp_path):
    workspace = mapped(tmp_path, f"{HOUSE},flat")
    day = pd.Timestamp("2024-06-03").date()
    ingest(workspace, "meters", send(workspace, "a", (HOUSE, 1, 1.0), qualifier="67"))
    assert export_input(workspace, "meters").estimated.all()
    assert list(check(workspace, day, day).query("flag == 'estimated'").steps) == [24]
    ingest(workspace, "meters", DAYS[:5][["start"]].assign(home_id="flat", import_kwh=0.9))
    np.testing.assert_equal(export_input(workspace, "meters").estimated.to_numpy(), np.arange(48) >= 5)
    ingest(workspace, "meters", send(workspace, "b", (HOUSE, 1, 1.0)))
    assert "estimated" not in export_input(workspace, "meters")
