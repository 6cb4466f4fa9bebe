"""Communities from their files to their tables, in backfills and live. All bills are worked by hand."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from flows.examples.catalog import write_example
from flows.inputs.forecast import load_outlook
from flows.runtime.context import RunContext
from tests.flows.commands import flexbid
from tests.flows.live.sites import BATTERIES, DAY, EVE, NEXT, SETTINGS, Site, hours
from tests.flows.workspaces import backfill, configure, make, table

COMMUNITY = """
[retail.fixed]
import_eur_per_kwh = 0.30
export_eur_per_kwh = 0.05
[communities.c]
price_eur_per_kwh = 0.12
import_fee_eur_per_kwh = 0.02
"""
HISTORY = hours(DAY - timedelta(8), 8)


def at_noon(starts, kwh):
    return np.where(starts.tz_convert("Europe/Amsterdam").hour == 12, kwh, 0.0)


def community(root, starts=HISTORY.append(hours(DAY)), **columns):  # noqa: B008 - an index is immutable
    """Households a and b take 1 and 3 kWh an hour. A shared roof gives 8 kWh at noon, and h is an empty site."""
    (root / "portfolio").mkdir()
    settings = SETTINGS.replace("[market]\n", "[market]\ntrading = false\n")
    (root / "flexbid.toml").write_text(f'{settings}strategy = "self-consumption"\n{COMMUNITY}')
    homes = {
        "home_id": ["a", "b", "roof", "h"],
        "import_limit_kw": 17,
        "export_limit_kw": 17,
        "pv_kwp": [0, 0, 10, 0],
        "has_load": [True, True, False, False],
        "retail": "fixed",
        "community": "c",
    }
    pd.DataFrame(homes | columns).to_csv(root / "portfolio/homes.csv", index=False)
    site = Site(root)
    read_meters(site, starts)
    return site


def read_meters(site, starts):
    site.meters(starts, 1.0, "a")
    site.meters(starts, 3.0, "b")
    site.put("meters", start=starts, home_id="roof", pv_kwh=at_noon(starts, 8))


def with_empty_battery(site):
    (site.root / "portfolio/batteries.csv").write_text(BATTERIES.replace("b,h,10,5,", "b,h,10,0,"))
    return site


def test_a_community_shares_its_roof_and_no_site_is_billed_for_a_phantom_household(tmp_path):
    community(tmp_path)
    (outcome,) = backfill(tmp_path, DAY, strategy="idle")

    shared = table(tmp_path, "sharing").groupby("home_id")[["received_kwh", "given_kwh"]].sum()
    assert shared.loc[["a", "b", "roof", "h"]].to_numpy().tolist() == [[1, 0], [3, 0], [0, 4], [0, 0]]
    costs = table(tmp_path, "home_costs").set_index("home_id").total_eur
    bill = 23 * 0.30 + 0.14
    assert costs.to_dict() == pytest.approx({"a": bill, "b": 3 * bill, "roof": -4 * 0.12 - 4 * 0.05, "h": 0})
    assert outcome.total_eur == pytest.approx(92 * 0.30 + 4 * 0.02 - 4 * 0.05)
    assert not table(tmp_path, "evaluations").estimated.item()
    assert table(tmp_path, "bids").empty

    scenarios = load_outlook(RunContext(tmp_path, "backfill"), DAY).scenarios("joint")
    assert scenarios.home_load_kwh.mean((1, 2)) == pytest.approx([1, 3, 0, 0], abs=0.02)
    assert not scenarios.home_load_kwh[2:].any()


def test_a_shared_battery_follows_the_community_s_flow_and_a_silent_household_is_like_the_other(tmp_path):
    site = with_empty_battery(community(tmp_path))
    site.edit("b,17,17,0,True,fixed,c\n", "b,17,17,0,True,fixed,c\nnew,17,17,0,True,fixed,c\n", "portfolio/homes.csv")
    backfill(tmp_path, DAY, strategy="self-consumption")
    flows = table(tmp_path, "home_flows")
    assert flows[flows.home_id == "new"].flow_kwh.tolist() == [2] * 24
    assert table(tmp_path, "deliveries").energy_kwh.tolist() == pytest.approx([0] * 12 + [2, -2] + [0] * 10)


@pytest.mark.slow
def test_a_home_without_a_contract_pays_the_day_ahead_price_and_leaving_removes_the_sharing(tmp_path):
    site = community(tmp_path, retail=["", "fixed", "fixed", "fixed"])
    site.prices(HISTORY.append(hours(DAY)), 100.0)
    backfill(tmp_path, DAY, strategy="idle")
    assert table(tmp_path, "home_costs", home_id="a").total_eur.item() == pytest.approx(23 * 0.10 + 0.14)

    homes = tmp_path / "portfolio/homes.csv"
    pd.read_csv(homes).drop(columns="community").to_csv(homes, index=False)
    (outcome,) = backfill(tmp_path, DAY, strategy="idle")
    assert outcome.total_eur == pytest.approx(24 * 0.10 + 72 * 0.30 - 8 * 0.05)
    assert flexbid("-w", tmp_path, "export", "sharing").table.empty


@pytest.mark.slow
def test_a_live_day_waits_for_the_households_and_is_settled_with_its_sharing(tmp_path):
    site = with_empty_battery(community(tmp_path, HISTORY))
    site.call("run", EVE, "09:00")
    assert site.call("dispatch", DAY, "12:00").table.set_index("device_id").energy_kwh["b"] > 0
    site.put("meters", start=hours(DAY), home_id="roof", pv_kwh=at_noon(hours(DAY), 8))
    site.call("run", NEXT, "07:00", status=None)
    assert site.table("evaluations", DAY).empty

    read_meters(site, hours(DAY))
    site.call("run", NEXT, "09:00")
    assert site.table("deliveries", DAY).energy_kwh.tolist() == pytest.approx([0] * 12 + [4, -4] + [0] * 10)
    assert site.table("sharing", DAY).received_kwh.sum() == pytest.approx(12)
    assert site.table("evaluations", DAY).other_eur.item() == pytest.approx(88 * 0.30 + 12 * 0.02)


@pytest.mark.slow
def test_a_roof_with_only_a_meter_for_its_export_gives_what_that_reads(tmp_path):
    site = community(tmp_path, HISTORY)
    site.meters(hours(DAY), 1.0, "a")
    site.meters(hours(DAY), 3.0, "b")
    site.put("meters", start=hours(DAY), home_id="roof", export_kwh=at_noon(hours(DAY), 3))
    backfill(tmp_path, DAY, strategy="idle")
    assert table(tmp_path, "sharing", home_id="roof").given_kwh.sum() == pytest.approx(3)
    assert table(tmp_path, "evaluations").filled_readings.item() == 0


@pytest.mark.slow
def test_a_battery_on_its_own_trades_without_any_meter_readings(tmp_path):
    (tmp_path / "portfolio").mkdir()
    (tmp_path / "flexbid.toml").write_text(SETTINGS.replace('load_model = "naive"\npv_model = "naive"\n', ""))
    (tmp_path / "portfolio/homes.csv").write_text("home_id,import_limit_kw,export_limit_kw,has_load\nh,17,17,false\n")
    with_empty_battery(Site(tmp_path)).prices(HISTORY.append(hours(DAY)))
    backfill(tmp_path, DAY)
    energy_kwh = table(tmp_path, "deliveries").energy_kwh
    assert table(tmp_path, "home_flows").flow_kwh.tolist() == energy_kwh.tolist()
    assert energy_kwh[:6].sum() == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize(
    ("columns", "edit", "message"),
    [
        ({"community": ["c", "d", "c", "c"]}, None, 'homes.csv, line 3: community is "d", but flexbid.toml has no'),
        ({"community_share": [0.6, 0.5, 0, 0]}, None, 'the members of "c" adds up to 1.1'),
        ({}, ("[communities.c]\n", '[communities.c]\nkey = "static"\n'), 'no household of "c" has a community_share'),
        ({}, ("[communities.c]\n", '[communities.c]\ncost_key = "share"\n'), 'has cost_key = "share"'),
        ({}, ("= 0.12", "= 12"), "price_eur_per_kwh"),
        ({}, ("[retail.fixed]", "[tariff]\nimport_eur_per_kwh = 0.2\n[retail.fixed]"), "Remove one of the two"),
    ],
)
def test_a_community_that_cannot_be_settled_is_refused_before_anything_is_written(tmp_path, columns, edit, message):
    site = community(tmp_path, HISTORY[:24], **columns)
    if edit:
        site.edit(*edit)
    assert message in flexbid("-w", tmp_path, "backfill", DAY, DAY, "--no-prefect", status=2).err
    assert not (tmp_path / "lake").exists()


@pytest.mark.slow
def test_steering_the_example_s_batteries_beats_leaving_them_idle(tmp_path):
    write_example("community", tmp_path)
    day = pd.Timestamp("2025-05-12").date()
    (idle,) = backfill(tmp_path, day, strategy="idle")
    (steered,) = backfill(tmp_path, day, strategy="stochastic")
    assert steered.total_eur < idle.total_eur
    assert table(tmp_path, "decisions", strategy="stochastic").gap.item() <= 0.01
    assert table(tmp_path, "evaluations").filled_readings.sum() == 0


@pytest.mark.slow
@pytest.mark.parametrize("trading", ["true", "false"])
def test_communities_in_shards_cost_what_they_do_in_one_piece(tmp_path, trading):
    variant = '[strategies.sharded]\nbase = "stochastic"\nshard_gb = 0.00004\n'
    make(tmp_path, DAY, homes=7, later=2)
    configure(tmp_path, f'{COMMUNITY}[communities.d]\nkey = "static"\nimport_fee_eur_per_kwh = 0.05\n{variant}')
    Site(tmp_path).edit("[market]\n", f"[market]\ntrading = {trading}\nimport_fee_eur_per_kwh = 0.12\n")
    path = tmp_path / "portfolio/homes.csv"
    members = {"community": ["c", "d", "c", "d", "", "c", ""], "community_share": [0, 0.5, 0, 0.5, 0, 0, 0]}
    pd.read_csv(path).assign(retail="fixed", **members).to_csv(path, index=False)

    (whole,) = backfill(tmp_path, DAY)
    (sharded,) = backfill(tmp_path, DAY, strategy="sharded")

    decisions = table(tmp_path, "decisions").set_index("strategy")
    assert decisions.shards["sharded"] > 1
    assert decisions.lower_bound_eur.max() <= decisions.expected_cost_eur.min() + 1e-4
    assert decisions.gap["stochastic"] <= 0.01
    assert sharded.total_eur == pytest.approx(whole.total_eur, abs=0.5)
    shared = table(tmp_path, "sharing", strategy="sharded")
    assert shared.received_kwh.sum() == pytest.approx(shared.given_kwh.sum())
