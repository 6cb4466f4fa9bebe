import pandas as pd
import pytest

from storage.errors import InputError
from storage.export import export_input
from storage.ingest import ingest, ingest_inbox
from storage.workspace import open_workspace

SITE = '[site]\nlatitude = 48\nlongitude = 16\ntimezone = "Europe/Vienna"\nstep_minutes = 15\n'
USED = "Gesamtverbrauch lt. Messung [KWH]"
COVERED = "Eigendeckung gemeinschaftliche Erzeugung [KWH]"
# Synthetic. Home a has two points that consume, and p one that generates.
REPORT = f"""MeteringpointID;AT001;AT001;AT001;;AT002;AT002;AT003;AT003
Energy direction;CONSUMPTION;CONSUMPTION;CONSUMPTION;;CONSUMPTION;CONSUMPTION;GENERATION;GENERATION
Metercode;{USED};Anteil gemeinschaftliche Erzeugung [KWH];{COVERED};;{USED};{COVERED};\
Gesamte gemeinschaftliche Erzeugung [KWH];Restüberschuss bei EG und je ZP [KWH]
Spaltensumme;0,8;1,2;0,6;;0,2;0,15;1,5;0,75
14.06.2025 12:00;0,4;1,0;0,4;L1;0,1;0,1;1,25;0,75
14.06.2025 12:15;0,4;0,2;0,2;L2;0,1;0,05;0,25;0,0
"""


def make(root, community="c"):
    (root / "portfolio").mkdir()
    (root / "inbox/meters").mkdir(parents=True)
    (root / "flexbid.toml").write_text(f"{SITE}[communities.c]\n")
    homes = {"home_id": ["a", "p"], "import_limit_kw": 17, "export_limit_kw": 17, "community": community}
    pd.DataFrame(homes).assign(pv_kwp=[0, 8]).to_csv(root / "portfolio/homes.csv", index=False)
    points = "metering_point,home_id,direction\nAT001,a,import\nAT002,a,import\nAT003,p,export\n"
    (root / "portfolio/metering_points.csv").write_text(points)
    return open_workspace(root)


@pytest.mark.parametrize("community", ["c", ""])
def test_an_eda_report_gives_a_community_the_operators_allocation_too(tmp_path, community):
    workspace = make(tmp_path, community)
    report = tmp_path / "inbox/meters/report.csv"
    report.write_text(REPORT, encoding="utf-8")
    ingest_inbox(workspace)
    if not community:
        assert export_input(workspace, "allocations").empty
        ingest(workspace, "allocations", report)
    rows = export_input(workspace, "allocations").set_index("home_id")
    assert rows.received_kwh["a"].tolist() == [0.5, 0.25]
    assert rows.given_kwh["p"].tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    ("heading", "cell"), [("allocated_kwh", "500"), ("Allocated [MWh]", "0,5"), ("Allocated (MW)", "2")]
)
def test_an_invoices_volume_may_be_an_energy_or_a_power(tmp_path, heading, cell):
    workspace = make(tmp_path)
    path = tmp_path / "invoice.csv"
    path.write_text(f"Start;{heading};Total EUR\n14.06.2025 12:00;{cell};-1.234,50\n14.06.2025 12:15;0;3,10\n")
    ingest(workspace, "invoices", path)
    assert export_input(workspace, "invoices").loc[0, ["allocated_kwh", "total_eur"]].tolist() == [500, -1234.5]


def test_an_invoice_in_another_currency_is_refused(tmp_path):
    path = tmp_path / "invoice.csv"
    path.write_text("start,Amount CHF\n2025-06-14 12:00,5\n")
    with pytest.raises(InputError, match="not in euros"):
        ingest(make(tmp_path), "invoices", path, columns={"total_eur": "Amount CHF"})
