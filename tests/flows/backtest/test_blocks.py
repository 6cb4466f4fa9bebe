"""Block orders from the settings to the books, the desk and the report."""

import io
import json
import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from flows.day.strategy import resolve_strategy
from flows.inputs.forecast import forecast_day
from flows.live.bid import bid_day
from flows.live.plan import plan_day
from flows.report import artifacts
from flows.report.desk import area_code, desk_export
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.ingest import ingest_inbox
from storage.settings.market import MarketSettings
from storage.workspace import open_workspace
from tests.flows.commands import flexbid
from tests.flows.workspaces import DAY, at, backfill, configure, edit, make, table

SETTINGS = "[planning]\nblock_orders = 6\n[strategies.unlucky]\nrejected_block_share = 1.0\n"
EVE = DAY - timedelta(1)


@pytest.fixture(scope="module")
def traded(tmp_path_factory):
    root = make(tmp_path_factory.mktemp("blocks"))
    configure(root, SETTINGS)
    for strategy in ("stochastic", "unlucky", "idle"):
        backfill(root, strategy=strategy)
    return root


@pytest.fixture
def copy(traded, tmp_path):
    return shutil.copytree(traded, tmp_path / "copy")


def by_hand(root, **wanted):
    """The curves' volumes, and the number and volumes of the block with the highest surplus."""
    price = pd.read_parquet(root / "inbox/prices").set_index("start").price_eur_per_mwh
    curves = table(root, "bids", **wanted).groupby("start")
    volumes = np.array([np.interp(price[start], c.price_eur_per_mwh, c.volume_kwh) for start, c in curves])
    blocks = table(root, "blocks", **wanted)
    surplus = blocks.volume_kwh * (blocks.limit_eur_per_mwh - blocks.start.map(price))
    best = surplus.groupby(blocks.block).sum().idxmax()
    return volumes, best, blocks[blocks.block == best].volume_kwh.to_numpy()


def in_market(root, text):
    path = root / "flexbid.toml"
    path.write_text(path.read_text().replace("[market]\n", f"[market]\n{text}\n"))


def test_the_position_is_the_curves_and_the_best_block_and_the_plan_delivers_it(traded):
    curves, _, block = by_hand(traded, strategy="stochastic")
    steps = table(traded, "settlements", strategy="stochastic")
    assert 1 < table(traded, "blocks", strategy="stochastic").block.nunique() <= 6
    assert steps.position_kwh.to_numpy() == pytest.approx(curves + block)
    assert (steps.metered_kwh - curves - block).abs().sum() < 0.6 * (steps.metered_kwh - curves).abs().sum()


def test_a_rejected_group_leaves_the_curves_alone_far_from_any_plan(traded):
    curves, *_ = by_hand(traded, strategy="unlucky")
    steps = table(traded, "settlements")
    missing = (steps.metered_kwh - steps.position_kwh).abs().groupby(steps.strategy).sum()
    assert table(traded, "settlements", strategy="unlucky").position_kwh.to_numpy() == pytest.approx(curves)
    assert missing["unlucky"] > 1.5 * missing["stochastic"]


def test_other_auction_prices_change_no_order(traded, tmp_path):
    root = make(tmp_path)
    configure(root, SETTINGS)
    turned = "price_eur_per_mwh"
    edit(root, "prices", lambda p: p.assign(**{turned: p[turned].where(p.start < at(DAY, "00:00"), 200 - p[turned])}))
    backfill(root)
    for name in ("bids", "blocks"):
        pd.testing.assert_frame_equal(table(root, name), table(traded, name, strategy="stochastic"))
    assert by_hand(root)[1] != by_hand(traded, strategy="stochastic")[1]


def test_a_day_that_is_bid_again_without_blocks_keeps_none(copy):
    configure(copy, "[strategies.stochastic]\nblock_orders = 0\n")
    backfill(copy)
    assert set(table(copy, "blocks").strategy) == {"unlucky"}


@pytest.mark.slow
def test_a_live_day_clears_its_blocks_and_is_never_rejected_by_the_setting(tmp_path):
    root = make(tmp_path)
    configure(root, SETTINGS)
    ingest_inbox(open_workspace(root))
    morning, afternoon = (RunContext(root, "live", at(EVE, clock)) for clock in ("10:00", "14:00"))
    forecast_day(morning, DAY)
    assert bid_day(morning, DAY, "unlucky", 600).fallback == ""
    assert "best at the forecast" in next(artifacts.bid(morning, DAY, "unlucky")).markdown
    plan_day(afternoon, DAY, "unlucky")
    curves, best, block = by_hand(root)
    planned = open_workspace(root).lake.read_arrays(("planned", "live", "unlucky", DAY))
    assert planned["commitment.position_kwh"] == pytest.approx(curves + block)
    assert f"Block {best} of " in next(artifacts.bid(afternoon, DAY, "unlucky", is_cleared=True)).markdown


def test_the_baselines_place_no_blocks_and_a_method_that_cannot_is_refused(copy):
    configure(copy, "[strategies.mine]\nbase = 'swarm'\nblock_orders = 8\n")
    workspace = open_workspace(copy)
    assert [resolve_strategy(workspace, name).options.block_orders for name in ("deterministic", "paper")] == [0, 0]
    with pytest.raises(InputError, match="swarm places no blocks"):
        resolve_strategy(workspace, "mine")


def test_the_report_names_the_block_taken_and_its_markets_add_up(traded, tmp_path):
    run, (_, best, _) = RunContext(traded, "backfill"), by_hand(traded, strategy="stochastic")
    flexbid("-w", traded, "report", "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"Block {best} of " in page
    assert "None of " in page
    text = next(artifacts.settled_day(run, DAY, ["idle", "stochastic"], False)).markdown
    paid = table(traded, "evaluations").set_index("strategy")[["day_ahead_eur", "imbalance_eur"]].sum(axis=1)
    *_, total, earned, _ = next(line for line in text.replace("−", "-").splitlines() if "| All |" in line).split("|")
    assert (float(total), float(earned)) == pytest.approx((paid.stochastic, paid.idle - paid.stochastic), abs=0.006)


def test_the_desk_gets_the_blocks_in_megawatts_as_one_exclusive_group(traded):
    run, stored = (
        RunContext(traded, "backfill"),
        table(traded, "blocks", strategy="stochastic").query("volume_kwh != 0"),
    )
    rows = pd.read_csv(io.StringIO(desk_export(run, DAY, "stochastic"))).query("order == 'block'")
    assert rows.volume_mw.tolist() == pytest.approx((stored.volume_kwh / 1000).tolist(), abs=1e-6)
    assert rows.price_eur_per_mwh.tolist() == stored.limit_eur_per_mwh.tolist()
    order = json.loads(desk_export(run, DAY, "stochastic", "json"))
    assert "has not been tried on the exchange" in order["note"]
    order = order["requests"][0]["body"]
    assert len({block["exclusiveGroup"] for block in order["blocks"]}) == 1
    assert len({block["name"] for block in order["blocks"]}) == stored.block.nunique()
    assert [period["volume"] for block in order["blocks"] for period in block["periods"]] == rows.volume_mw.tolist()


def test_the_desk_gets_an_intraday_auctions_curves_alone_under_the_ids_of_the_settings(copy):
    in_market(copy, 'desk_contract_id = "{auction_id}-{number}"\ndesk_intraday_ids = {ida3 = "I3-{trading_day}"}')
    curves = table(copy, "bids", strategy="idle")[["start", "end", "price_eur_per_mwh"]].assign(volume_kwh=500.0)
    bids = pd.concat([curves.assign(auction="ida1"), curves[24:].assign(auction="ida3")])
    open_workspace(copy).lake.write("intraday_bids", bids, day=DAY, mode="backfill", strategy="stochastic")
    order = json.loads(flexbid("-w", copy, "export", "desk", "--auction", "ida3", "--format", "json").out)
    assert (order["auctionId"], len(order["curves"]), "blocks" in order) == ("I3-20250514", 12, False)
    points = [{"price": price, "volume": 0.5} for price in (-500, 4000)]
    assert order["curves"][0] == {"contractId": "I3-20250514-01", "curvePoints": points}
    with pytest.raises(InputError, match="in ida2"):
        desk_export(RunContext(copy, "backfill"), DAY, "stochastic", auction="ida2")


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda rows: rows, None),
        (lambda rows: rows[1:], "no contract of day-ahead that starts at 2025-05-13T22:00Z"),
        (lambda rows: [*rows, rows[3].replace("C03", "X")], "line 26: this product is listed twice"),
        (lambda rows: [row.replace("C03", "C02") for row in rows], "names two products"),
        (lambda rows: [row.replace("+02:00", "") for row in rows], "line 2: start is .* with its offset"),
    ],
)
def test_a_file_of_contracts_gives_the_ids_and_must_name_each_product_once(copy, change, fault):
    rows = change([f"{DAY}T{hour:02}:00+02:00,C{hour:02},DA-1" for hour in range(24)])
    (copy / "contracts.csv").write_text("\n".join(["start,contract_id,auction_id", *rows]))
    if fault:
        with pytest.raises(InputError, match=fault):
            desk_export(RunContext(copy, "backfill"), DAY, "stochastic")
        return
    order = json.loads(desk_export(RunContext(copy, "backfill"), DAY, "stochastic", "json"))
    blocks, curves = (request["body"] for request in order["requests"])
    assert (blocks["auctionId"], curves["auctionId"], curves["curves"][5]["contractId"]) == ("DA-1", "DA-1", "C05")
    assert blocks["blocks"][0]["periods"][0]["contractId"].startswith("C")


def test_blocks_and_curves_are_two_requests_with_the_blocks_first_and_a_fallback_that_is_complete(traded):
    order = json.loads(desk_export(RunContext(traded, "backfill"), DAY, "stochastic", "json"))
    assert set(order) == {"note", "requests", "fallback"}
    assert [request["path"] for request in order["requests"]] == ["/blockorders", "/curveorders"]
    blocks, curves = (request["body"] for request in order["requests"])
    assert ("curves" in blocks, "blocks" in curves) == (False, False)
    assert "cancel the blocks" in order["note"]

    first_block = {period["contractId"]: period["volume"] for period in blocks["blocks"][0]["periods"]}
    for curve, complete in zip(curves["curves"], order["fallback"]["body"]["curves"], strict=True):
        expected = [point["volume"] + first_block.get(curve["contractId"], 0) for point in curve["curvePoints"]]
        assert [point["volume"] for point in complete["curvePoints"]] == pytest.approx(expected, abs=1e-9)


def test_each_exported_block_buys_in_consecutive_products(traded):
    rows = pd.read_csv(io.StringIO(desk_export(RunContext(traded, "backfill"), DAY, "stochastic")))
    blocks = rows[rows.order == "block"]
    assert blocks.block.nunique() > 1
    assert (blocks.volume_mw > 0).all()
    for _, block in blocks.groupby("block"):
        assert block.start.tolist()[1:] == block.end.tolist()[:-1]


@pytest.mark.parametrize(
    ("zone", "stated", "expected"),
    [("nl", "", "NL"), ("NO2", "", "NO2"), ("DE-LU", "50hz", "50Hz"), ("DE-LU", "TTG", "TTG"), ("GB", "UK", "UK")],
)
def test_the_area_code_is_the_stated_one_or_a_zone_that_is_an_area(zone, stated, expected):
    assert area_code(MarketSettings(zone=zone, desk_area_code=stated)) == expected


@pytest.mark.parametrize(("zone", "stated"), [("DE-LU", ""), ("DE-LU", "DE-LU"), ("", "DE-LU"), ("ES", ""), ("", "")])
def test_an_area_code_that_the_exchange_would_not_know_is_refused(zone, stated):
    with pytest.raises(InputError, match=r"market\.desk_area_code"):
        area_code(MarketSettings(zone=zone, desk_area_code=stated))
