import pandas as pd
import pytest

from flows.report.formatting import to_csv
from storage.errors import InputError
from storage.export import export_input
from storage.ingest import ingest_files, ingest_inbox
from tests.storage.builders import drop, make_workspace, put, rows, view

DAY = "2025-01-10"


def both_homes():
    table = pd.concat([rows(DAY, home_id=home, load_kwh=[0.5] * 8, pv_kwh=0) for home in ("flat", "roof")])
    return table.reset_index(drop=True).astype(object)


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("load_kwh", -1),
        ("load_kwh", 3500),
        ("load_kwh", "#DIV/0!"),
        ("start", "2025-02-31 10:00"),
        ("home_id", "shed"),
        ("home_id", ""),
    ],
)
def test_in_a_live_run_one_bad_reading_costs_only_itself(tmp_path, column, value):
    workspace = make_workspace(tmp_path)
    table = both_homes()
    table.loc[2, column] = value
    drop(workspace, "meters/a.csv", table)
    for _ in range(2):
        (warning,) = ingest_inbox(workspace, set_aside=True).losses
        assert "line 4" in warning.text
        assert view(workspace, DAY, 8).load_kwh.count().to_dict() == {"roof": 8, "flat": 7}
    with pytest.raises(InputError, match="line 4"):
        ingest_inbox(workspace)
    drop(workspace, "meters/a.csv", both_homes())
    assert ingest_inbox(workspace).new_rows == 1


def test_a_home_with_many_bad_readings_is_left_out_whole_and_a_wrong_unit_refuses_the_file(tmp_path):
    workspace = make_workspace(tmp_path)
    drop(workspace, "meters/a.csv", both_homes().assign(load_kwh=([500] * 7 + [3]) * 2))
    assert len(ingest_inbox(workspace, set_aside=True).set_aside) == 1
    drop(workspace, "meters/a.csv", both_homes().assign(load_kwh=[500] * 7 + [3] + [0.5] * 8))
    assert 'without all rows of "flat"' in ingest_inbox(workspace, set_aside=True).losses[0].text
    assert view(workspace, DAY, 8).load_kwh.count().to_dict() == {"roof": 8, "flat": 0}


@pytest.mark.parametrize("value", ["#REF!", 900])
def test_a_bad_cell_in_one_homes_column_leaves_the_rest_of_its_line(tmp_path, value):
    workspace = make_workspace(tmp_path)
    drop(workspace, "meters/a.csv", rows(DAY, **{"flat import kWh": [1, value, 1], "roof import kWh": 2}))
    assert ingest_inbox(workspace, set_aside=True).losses[0].code == "bad_rows"
    assert view(workspace, DAY, 3).load_kwh.count().to_dict() == {"roof": 3, "flat": 2}


def test_an_export_that_guards_against_formulas_can_be_ingested_again(tmp_path):
    ids = ["-Xk3", "=A1", "@home", "'+1x"]
    homes = "home_id,import_limit_kw,export_limit_kw\n" + "".join(f"{each},17,17\n" for each in ids)
    source, target = (make_workspace(tmp_path / name, homes=homes, batteries=None, evs=None) for name in "ab")
    for load_kwh, home in enumerate(ids):
        put(source, "meters", DAY, home_id=home, load_kwh=[load_kwh, 1], pv_kwh=0)
    exported = to_csv(export_input(source, "meters"))
    assert "'=A1" in exported
    (tmp_path / "export.csv").write_text(exported)
    ingest_files(target, "meters", [tmp_path / "export.csv"])
    assert to_csv(export_input(target, "meters")) == exported
