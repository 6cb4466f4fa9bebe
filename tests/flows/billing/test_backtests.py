"""Statements, the report and reconciliation on days that flexbid has settled itself."""

import numpy as np
import pandas as pd
import pytest

from flexbid import Workspace
from tests.flows.billing.books import FIXED
from tests.flows.commands import append_settings, flexbid
from tests.flows.live.sites import DAY, EVE, Site, hours

pytestmark = pytest.mark.slow

BOTH = "self-consumption,deterministic"


def backfill(site, strategies=BOTH):
    return flexbid("-w", site.root, "backfill", DAY, DAY, "--strategy", strategies, "--no-prefect").out


def with_contract(root):
    site = Site.make(root, "deterministic")
    append_settings(root, FIXED)
    (root / "portfolio/homes.csv").write_text("home_id,import_limit_kw,export_limit_kw,retail\nh,17,17,fixed\n")
    site.edit("b,h,10,5,", "b,h,10,0,", "portfolio/batteries.csv")
    return site


@pytest.fixture
def site(tmp_path):
    site = with_contract(tmp_path)
    site.meters(hours(DAY), load_kwh=0.1)
    site.prices(hours(DAY))
    return site


def test_a_customer_on_a_fixed_rate_loses_by_trading_until_the_payout(site):
    printed = backfill(site)
    workspace = Workspace(site.root)
    flow = workspace.table("home_flows", strategy="deterministic").flow_kwh
    cost = workspace.table("evaluations").set_index("strategy").total_eur
    home = workspace.statements("2025-03").iloc[0]
    assert home.bill_eur == pytest.approx(0.30 * flow.clip(lower=0).sum() + 0.05 * flow.clip(upper=0).sum(), abs=0.005)
    assert home.own_rule_bill_eur == 0.72
    assert home.gain_eur == pytest.approx((cost["self-consumption"] - cost["deterministic"]) / 2, abs=0.005)
    assert home.battery_charged_kwh > 0

    assert "No home would lose" not in printed
    sentence = f"With payouts of {home.payout_eur:.2f} EUR, the customers gain {home.gain_eur:.2f} EUR"
    assert "1 of 1 home would lose" in printed and sentence in printed


def test_a_live_days_statement_and_its_report_agree(tmp_path):
    site = with_contract(tmp_path).settled()
    workspace = Workspace(tmp_path)
    home = workspace.statements("2025-03").iloc[0]
    day = site.table("evaluations", DAY).iloc[0]
    assert home.own_rule_bill_eur == 3.60
    assert home.gain_eur == pytest.approx((day.own_rule_eur - day.total_eur) / 2, abs=0.005)
    page = workspace.report().read_text(encoding="utf-8")
    assert "1 of 1 home would lose" in page and f"With payouts of {home.payout_eur:.2f} EUR" in page
    assert pd.read_csv(tmp_path / "report-homes.csv").margin_eur.dropna().tolist() == [home.margin_eur]


def test_another_contract_needs_no_replay_but_other_fees_make_the_results_stale(site):
    backfill(site)
    workspace = Workspace(site.root)
    site.edit("import_eur_per_kwh = 0.30", "import_eur_per_kwh = 0.40")
    assert workspace.statements("2025-03").own_rule_bill_eur.item() == 0.96
    site.edit("import_fee_eur_per_kwh = 0.0", "import_fee_eur_per_kwh = 0.1")
    assert "have changed since this backfill" in flexbid("-w", site.root, "statements", "2025-03").err
    backfill(site, "self-consumption")
    assert "deterministic are stale" in flexbid("-w", site.root, "statements", "2025-03", status=2).err


def test_a_backfill_without_the_own_rule_has_no_statements_but_can_be_reconciled(site):
    backfill(site, "idle")
    refusal = flexbid("-w", site.root, "statements", "2025-03", "--strategy", "idle", status=2).err
    assert f"flexbid backfill {DAY} {DAY} --strategy self-consumption" in refusal

    call = ["-w", site.root, "reconcile", DAY, DAY, "--mode", "backfill", "--strategy", "idle"]
    assert "flexbid ingest invoices" in flexbid(*call, status=2).err
    steps = Workspace(site.root).table("settlements")
    total_eur = steps[["day_ahead_eur", "imbalance_eur"]].sum(axis=1)
    site.put(
        "invoices", start=steps.start, allocated_mw=steps.metered_kwh / 1000, total_eur=total_eur + (steps.index == 7)
    )
    printed = flexbid(*call, "--out", site.root / "differences.csv").out
    assert f"{DAY} 07:00 CET" in printed and "Differences in 1 of 24 intervals" in printed
    assert pd.read_csv(site.root / "differences.csv").unexplained_eur.sum() == 1

    site.put("invoices", start=steps.start, total_eur=-total_eur)
    assert "opposite sign" in flexbid(*call).err


def test_members_bills_add_up_to_what_the_community_paid(tmp_path):
    """At noon p gives 3 kWh, and a gets a quarter. So a pays 23.25 × 0.30 + 0.75 × (0.12 + 0.02)."""
    site = Site.make(tmp_path, "self-consumption")
    site.edit('zone = "NL"', "trading = false")
    append_settings(tmp_path, f"{FIXED}[communities.c]\nprice_eur_per_kwh = 0.12\nimport_fee_eur_per_kwh = 0.02")
    (tmp_path / "portfolio/batteries.csv").unlink()
    homes = {"home_id": ["a", "b", "h"], "pv_kwp": [0, 0, 10], "import_limit_kw": 17, "export_limit_kw": 17}
    pd.DataFrame(homes).assign(retail="fixed", community="c").to_csv(tmp_path / "portfolio/homes.csv", index=False)
    starts = hours(EVE, 2)
    noon = np.where(starts.hour == 11, 4, 0)
    for home, load_kwh, pv_kwh in (("a", 1, 0), ("b", 3, 0), ("h", 1, noon)):
        site.put("meters", start=starts, home_id=home, load_kwh=load_kwh, pv_kwh=pv_kwh)
    backfill(site, "self-consumption")

    rows = Workspace(tmp_path).statements("2025-03")
    assert rows.bill_eur.tolist() == [7.08, 21.24, 6.54]
    assert rows.community_saving_eur.tolist() == [0.12, 0.36, 0.21]
    assert rows.bill_eur.sum() == pytest.approx(Workspace(tmp_path).table("evaluations").total_eur.item())
    assert not rows[["margin_eur", "payout_eur"]].any(axis=None)
