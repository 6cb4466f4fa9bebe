"""Reserves on a live day: offers, awards, setpoints and settlement."""

import shutil
from datetime import timedelta
from io import StringIO

import pandas as pd
import pytest
from pytest import approx

from flows.day.awards import reserve_results
from flows.day.decisions import DecisionPoint
from flows.day.ledger import Ledger
from flows.examples.reserves import write_reserve_inputs
from flows.inputs.forecast import forecast_day
from flows.live import daily
from flows.live.bid import bid_day
from flows.live.desk import export_bid
from flows.live.dispatch import dispatch
from flows.live.offers import offer_in_market
from flows.live.plan import plan_again, plan_day
from flows.live.resettle import resettle
from flows.live.settle import settle_open_days
from flows.live.status import check_status
from flows.live.upkeep.erase import erase
from flows.orchestration.deployments import jobs_of
from flows.report import artifacts
from flows.runtime.context import RunContext
from flows.runtime.runner import Runner
from storage.errors import InputError
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace
from tests.flows.commands import flexbid
from tests.flows.workspaces import DAY, at, configure, drop, make, table

pytestmark = pytest.mark.slow

EVE = DAY - timedelta(1)
LATER = DAY + timedelta(2)
SELLER = '[planning]\nstrategy = "seller"\n[strategies.seller]\nreserves = ["fcr"]\n'


def live(root, day, clock):
    ingest_inbox(open_workspace(root))
    return RunContext(root, "live", at(day, clock))


def bid_and_plan(root, strategy="seller"):
    forecast_day(run := live(root, EVE, "10:00"), DAY)
    outcome = bid_day(run, DAY, strategy)
    assert plan_day(live(root, EVE, "13:15"), DAY, strategy)
    return outcome


def confirm(root, volume_kw, name="provider", **more):
    """Confirm FCR from 08:00 to 12:00 at 10 EUR per MW and hour."""
    block = {"start": [at(DAY, "08:00")], "end": at(DAY, "12:00"), "product": "fcr"}
    drop(
        root, "reserve_awards", name, pd.DataFrame({**block, "volume_kw": volume_kw, "price_eur_per_mw_h": 10, **more})
    )


def settled(root, name="evaluations"):
    settle_open_days(live(root, LATER, "10:00"))
    rows = table(root, name, mode="live", delivery_day=DAY)
    return rows.iloc[0] if name == "evaluations" else rows


def awards(root, clock="10:00"):
    workspace = open_workspace(root)
    return reserve_results(workspace, Ledger(workspace.lake, "live", "seller"), DAY, at(EVE, clock)).awards["fcr"]


def findings(root, day, clock):
    return {check.subject: check for check in check_status(root, None, at(day, clock))}


@pytest.fixture(scope="module")
def blank(tmp_path_factory):
    root = make(tmp_path_factory.mktemp("blank"), homes=6, later=3)
    write_reserve_inputs(root, DAY - timedelta(3), days=5)
    configure(root, SELLER)
    return root


@pytest.fixture(scope="module")
def offered(blank, tmp_path_factory):
    root = shutil.copytree(blank, tmp_path_factory.mktemp("offered") / "site")
    assert offer_in_market(live(root, EVE, "07:30"), DAY, "seller", "fcr").is_new
    return root


@pytest.fixture
def root(offered, tmp_path):
    return shutil.copytree(offered, tmp_path / "copy")


def test_offers_clear_at_the_published_prices_and_are_held_and_paid(root):
    offers = table(root, "reserve_bids")
    published = pd.read_parquet(root / "inbox/reserve_prices").query("product == 'fcr'")
    both = offers.merge(published, on="start", suffixes=("", "_published"))
    won = both[both.price_eur_per_mw_h <= both.price_eur_per_mw_h_published]
    assert bid_and_plan(root).fallback == ""
    assert len(table(root, "reserve_bids")) == len(offers)

    at_noon_kw = won.volume_kw[won.start == at(DAY, "12:00")].sum()
    assert dispatch(live(root, DAY, "12:20")).fcr_kw.sum() == approx(at_noon_kw, abs=1e-4)
    assert at_noon_kw > 1
    evaluation = settled(root)
    assert evaluation.reserve_eur == approx(
        -(won.volume_kw * won.price_eur_per_mw_h_published).sum() * 4 / 1000, rel=0.01
    )
    assert "simulated holdings" in evaluation.notes
    assert evaluation.own_rule_eur > evaluation.total_eur
    assert findings(root, LATER, "10:00")["reserves held by seller"].ok


def test_a_confirmation_replaces_the_cleared_offers_and_the_record_decides_what_is_paid(root):
    confirm(root, 2.0)
    bid_and_plan(root)
    assert "; confirmed" in findings(root, EVE, "14:00")[f"fcr awards of seller for {DAY}"].finding
    assert settled(root).reserve_eur == approx(-2 * 10 * 4 / 1000)

    # One of the block's four hours has no record, so its pay is lost and charged once more.
    battery = open_workspace(root).portfolio.batteries.device_id[0]
    hours = pd.date_range(at(DAY, "08:00"), periods=3, freq="h")
    drop(root, "device_reserves", "log", pd.DataFrame({"start": hours, "device_id": battery, "fcr_kw": 2.0}))
    evaluation = settled(root)
    assert evaluation.reserve_eur == approx((-3 + 1) * 2 * 10 / 1000)
    assert "25.0% of the awarded reserves was not held" in evaluation.notes
    assert not findings(root, LATER, "10:00")["reserves held by seller"].ok

    configure(root, "[reserves]\nprovider_share = 0.5\n")
    assert settled(root).reserve_eur == approx(evaluation.reserve_eur)
    resettle(root, DAY, DAY, None, at(LATER, "11:00"), apply=True)
    assert table(root, "evaluations", delivery_day=DAY).reserve_eur.item() == approx((-1.5 + 1) * 2 * 10 / 1000)


def test_a_confirmation_that_comes_during_the_day_calls_for_a_new_plan(root):
    bid_and_plan(root)
    assert plan_again(live(root, DAY, "05:00"), "seller") == ""
    confirm(root, 1.5, available_at=at(DAY, "05:30"))
    assert plan_again(live(root, DAY, "06:00"), "seller") == "position"
    assert dispatch(live(root, DAY, "09:00")).fcr_kw.sum() == approx(1.5, abs=1e-4)


def test_an_award_is_held_and_settled_although_the_day_ahead_gate_was_missed(root):
    forecast_day(run := live(root, EVE - timedelta(1), "10:00"), EVE)
    bid_day(run, EVE, "seller")
    confirm(root, 2.0)
    assert dispatch(live(root, DAY, "09:00")).fcr_kw.sum() == approx(2.0, abs=1e-4)
    assert settled(root).reserve_eur == approx(-0.08)


def test_a_fallback_bid_still_holds_the_award(root):
    confirm(root, 2.0)
    assert bid_day(live(root, EVE, "10:00"), DAY, "seller").fallback == "history"  # There is no forecast.
    assert dispatch(live(root, DAY, "09:00")).fcr_kw.sum() == approx(2.0, abs=1e-4)


def test_a_battery_that_is_barred_after_the_bid_hands_its_share_on(root):
    confirm(root, 2.0)
    bid_and_plan(root)
    before = dispatch(live(root, DAY, "09:00")).set_index("device_id").fcr_kw
    batteries = pd.read_csv(root / "portfolio/batteries.csv")
    batteries.assign(reserves=batteries.device_id != before.idxmax()).to_csv(
        root / "portfolio/batteries.csv", index=False
    )
    after = dispatch(live(root, DAY, "09:00")).set_index("device_id").fcr_kw
    assert (after[before.idxmax()], after.sum()) == approx((0, 2.0), abs=1e-4)


def test_the_offers_that_were_exported_count_and_not_newer_ones(root):
    exported = export_bid(open_workspace(root), at(EVE, "07:35"), auction="fcr")
    first = pd.read_csv(StringIO(exported.text))
    assert (exported.notices, first.block[0]) == ([], "NEGPOS_00_04")
    assert 1000 * first.volume_mw.sum() == approx(table(root, "reserve_bids").volume_kw.sum(), abs=0.05)
    assert first.block_price_eur_per_mw.to_numpy() == approx(4 * first.price_eur_per_mw_h.to_numpy())
    won_kw = awards(root).volume_kw.sum()

    configure(root, "reserve_spare = 0.6\n")
    notices = offer_in_market(live(root, EVE, "07:40"), DAY, "seller", "fcr").notices
    assert "unsent_revision" in [notice.code for notice in notices]
    assert not findings(root, EVE, "07:41")[f"fcr offers of seller for {DAY}"].ok
    export_bid(open_workspace(root), at(EVE, "08:01"), day=DAY, auction="fcr")
    assert awards(root).volume_kw.sum() == won_kw
    export_bid(open_workspace(root), at(EVE, "07:45"), auction="fcr")
    assert awards(root).volume_kw.sum() < 0.7 * won_kw


def test_a_closed_gate_or_a_failure_leaves_the_stored_offers(root, monkeypatch):
    before = table(root, "reserve_bids")
    configure(root, "reserve_spare = 0.6\n")
    late = offer_in_market(live(root, EVE, "08:01"), DAY, "seller", "fcr")
    monkeypatch.setattr(DecisionPoint, "offer", lambda *_: 1 / 0)
    failed = offer_in_market(live(root, EVE, "07:50"), DAY, "seller", "fcr")
    assert [(each.is_stored, each.notices[0].code) for each in (late, failed)] == [
        (True, "gate_closed"),
        (True, "offer_failed"),
    ]
    pd.testing.assert_frame_equal(table(root, "reserve_bids"), before)


def test_offers_with_no_result_count_as_won_at_the_next_gate_and_as_lost_in_the_books(blank, tmp_path):
    root = shutil.copytree(blank, tmp_path / "copy")
    path = root / "inbox/reserve_prices/synthetic.parquet"
    prices = pd.read_parquet(path)
    prices[prices.start < at(DAY, "00:00")].to_parquet(path)
    offer_in_market(live(root, EVE, "07:30"), DAY, "seller", "fcr")
    assert "taken to have won" in " ".join(bid_and_plan(root).notes)
    assert not findings(root, EVE, "14:00")[f"fcr awards of seller for {DAY}"].ok
    evaluation = settled(root)
    assert (evaluation.reserve_eur, "count as lost" in evaluation.notes) == (0, True)


def test_a_missed_reserve_gate_costs_only_the_opportunity(blank, tmp_path):
    root = shutil.copytree(blank, tmp_path / "copy")
    subject = f"fcr offers of seller for {DAY}"
    assert [findings(root, EVE, clock)[subject].ok for clock in ("07:40", "07:50", "10:00")] == [True, False, True]
    assert bid_and_plan(root).fallback == ""
    assert settled(root).reserve_eur == 0


def test_the_afrr_run_waits_for_the_results_of_fcr(tmp_path):
    root = make(tmp_path, homes=1, history=1, later=0)
    configure(root, SELLER.replace('"fcr"', '"fcr", "afrr_up"'))
    crons = [(job.name, job.crons[0].expression) for job in jobs_of(open_workspace(root)) if "market" in job.parameters]
    assert crons == [("offer-fcr", "30 7 * * *"), ("offer-afrr", "35 8 * * *")]


def test_the_command_offers_in_each_market_in_turn_and_the_second_leaves_room_for_the_first(blank, tmp_path):
    root = shutil.copytree(blank, tmp_path / "copy")
    settings = root / "flexbid.toml"
    settings.write_text(settings.read_text().replace('["fcr"]', '["fcr", "afrr_up"]'))

    def command(clock, *arguments):
        return flexbid("-w", root, *arguments, "--now", at(EVE, clock).isoformat())

    assert f"For {DAY}, seller offers" in command("07:30", "offer", "fcr", "--no-prefect").out
    rated_kw = open_workspace(root).portfolio.batteries.discharge_kw.sum()
    confirm(root, 0.5 * rated_kw)
    command("08:35", "offer", "afrr", "--no-prefect")
    assert set(table(root, "reserve_bids")["product"]) == {"fcr", "afrr_up"}
    offers = command("08:40", "export", "desk", "--auction", "afrr").table
    assert set(offers["product"]) == {"afrr_up"}
    assert 1000 * offers.volume_mw[offers.block == "POS_08_12"].sum() <= (1 - 1.25 * 0.5) * rated_kw

    (artifact,) = artifacts.reserve_offers(live(root, EVE, "08:40"), DAY, "seller", "afrr")
    assert "| afrr\\_up | 00:00 to 04:00 |" in artifact.markdown


def test_a_run_that_makes_no_offers_ends_as_a_fallback(blank, tmp_path):
    root = shutil.copytree(blank, tmp_path / "copy")
    outcome = daily.offer(Runner(), root, "fcr", None, None, at(EVE, "08:05"))
    assert (outcome.state, "seller has no fcr offers" in outcome.message) == ("Fallback", True)
    with pytest.raises(InputError, match="seller sells no afrr"):
        daily.offer(Runner(), root, "afrr", None, None, at(EVE, "08:05"))


def test_erasing_a_home_removes_its_holdings_and_leaves_a_sound_lake(root):
    battery = open_workspace(root).portfolio.batteries.iloc[0]
    held = {"start": [at(DAY, "08:00")], "device_id": battery.device_id, "fcr_kw": 2.0}
    drop(root, "device_reserves", "log", pd.DataFrame(held))
    bid_and_plan(root)
    total_eur = settled(root).total_eur
    erased = erase(root, battery.home_id, apply=True).rows
    assert (erased["device_reserves"], erased["reserve_holdings"]) == (1, 24)
    assert settled(root).total_eur == total_eur
    flexbid("-w", root, "verify")
