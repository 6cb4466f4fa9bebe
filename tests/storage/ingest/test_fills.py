import pytest

from storage.errors import InputError
from storage.export import export_input
from storage.ingest import ingest_files, ingest_inbox
from tests.storage.builders import make_workspace, view

HEADING = "start,end,auction,volume_kwh,price_eur_per_mwh"
HOUR = "2025-07-02 14:00,2025-07-02 15:00,ida1"
QUARTER = "2025-07-02 14:00,2025-07-02 14:15,ida1"


@pytest.fixture
def desk(tmp_path):
    workspace = make_workspace(tmp_path)
    (tmp_path / "inbox/trades").mkdir(parents=True)

    def confirm(name, *lines):
        """Return the volume and the cost of 14:00 to 15:00 after this file."""
        (tmp_path / "inbox/trades" / name).write_text("\n".join(lines) + "\n")
        confirm.report = ingest_inbox(workspace)
        trades = view(workspace, "2025-07-02 12:00", 1).trades
        return trades.volume_kwh.sum(), round(trades.cost_eur.sum(), 9)

    confirm.workspace = workspace
    return confirm


def test_two_equal_fills_are_not_one_and_the_same_file_again_changes_nothing(desk):
    lines = (HEADING, f"{HOUR},2,100", f"{HOUR},2,100")
    assert desk("a.csv", *lines) == (4, 0.4)
    assert desk("again.csv", *lines, "") == (4, 0.4)
    assert desk.report.new_rows == 0


def test_fills_with_ids_add_up_across_files_and_each_is_corrected_by_its_id(desk):
    heading = f"trade_id,{HEADING}"
    assert desk("a.csv", heading, f"A1,{HOUR},2,100", f"A1,{HOUR},2,100") == (2, 0.2)
    assert desk("b.csv", heading, f"A2,{HOUR},2,100", f"A3,{QUARTER},-1,200") == (3, 0.2)
    assert desk("c.csv", heading, f"A1,{HOUR},5,100") == (6, 0.5)
    assert desk("d.csv", f"{heading},status", f"A2,{HOUR},2,100,Cancelled") == (4, 0.3)
    assert export_input(desk.workspace, "trades").set_index("trade_id").volume_kwh.to_dict() == {
        "A1": 5,
        "A2": 0,
        "A3": -1,
    }


def test_a_file_without_ids_states_its_products_in_full(desk):
    assert desk("a.csv", HEADING, f"{HOUR},2,100", f"{HOUR},-2,120") == (0, -0.04)
    assert desk("b.csv", HEADING, f"{HOUR},2,100") == (2, 0.2)
    assert "give each fill a trade_id" in desk.report.warnings[0]
    assert desk("c.csv", HEADING, f"{HOUR},-2,120", f"{HOUR},2,100") == (0, -0.04)


@pytest.mark.parametrize(
    "lines",
    [
        ["start,end,auction,side,volume_mw,price_eur_per_mwh", f"{QUARTER},buy,0.012,100", f"{QUARTER},sell,0.004,200"],
        ["From,To,Market,B/S,Quantity (MWh),Price (EUR/MWh)", f"{QUARTER},B,0.003,100", f"{QUARTER},S,-0.001,200"],
        ["start,end,auction,Buy (MW),Sell (MW),Price (ct/kWh)", f"{QUARTER},0.012,,10", f"{QUARTER},,0.004,20"],
        ["start,end,auction,Art,volume_kwh,price_eur_per_mwh", f"{QUARTER},Kauf,3,100", f"{QUARTER},Verkauf,1,200"],
    ],
)
def test_confirmations_come_as_a_desk_writes_them(desk, lines):
    assert desk("a.csv", *lines) == (2, 0.1)


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        ([f"{HEADING},side", f"{HOUR},-2,100,buy"], "line 2: the row buys a negative volume"),
        ([f"{HEADING},side", f"{HOUR},2,100,hold"], 'line 2: "side" is "hold"'),
        ([f"{HEADING},trade_id", f"{HOUR},2,100,A", f"{HOUR},3,100,A"], 'line 3: trade_id "A" comes again'),
        ([HEADING, *["2025-10-26 02:00,2025-10-26 02:15,ida1,1,100"] * 3], "line 2: the clock shows this time twice"),
    ],
)
def test_a_doubtful_confirmation_is_refused(desk, lines, fault):
    with pytest.raises(InputError, match=fault):
        desk("a.csv", *lines)


def test_exported_fills_can_be_ingested_again(desk, tmp_path):
    desk("a.csv", f"trade_id,{HEADING}", f"A1,{HOUR},2,100", f"A2,{HOUR},2,100")
    export_input(desk.workspace, "trades").to_csv(tmp_path / "out.csv", index=False)
    assert ingest_files(desk.workspace, "trades", [tmp_path / "out.csv"]).new_rows == 0
