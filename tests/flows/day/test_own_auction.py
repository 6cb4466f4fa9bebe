"""A made-up auction before the day-ahead one, added through the settings alone."""

import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tests.flows.commands import flexbid
from tests.flows.workspaces import DAY, at, backfill, configure, drop, edit, make, table

EVE = DAY - timedelta(1)
NEXT = DAY + timedelta(1)
DISCOUNT_EUR_PER_MWH = 5.0
EARLY_AUCTION = """
[auctions.dawn]
gate_closure = "08:00"
floor_eur_per_mwh = -150
cap_eur_per_mwh = 1500

[strategies.early]
intraday_auctions = ["dawn"]
"""


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    root = make(tmp_path_factory.mktemp("early"))
    configure(root, EARLY_AUCTION)
    prices = pd.read_parquet(root / "inbox/prices").drop(columns="available_at", errors="ignore")
    cheaper = prices.price_eur_per_mwh - DISCOUNT_EUR_PER_MWH
    drop(root, "intraday", "dawn", prices.assign(auction="dawn", price_eur_per_mwh=cheaper))
    return root


@pytest.fixture
def root(template, tmp_path):
    return shutil.copytree(template, tmp_path / "copy")


def assert_both_auctions_make_up_the_position(root, mode):
    positions = table(root, "positions", mode=mode, delivery_day=DAY)
    assert list(positions.auction.unique()) == ["dawn", "day-ahead"]
    dawn = positions[positions.auction == "dawn"].reset_index()
    day_ahead = positions[positions.auction == "day-ahead"].reset_index()
    # The first auction buys the day's energy, and the day-ahead bid only corrects that.
    assert dawn.volume_kwh.abs().sum() > 2 * day_ahead.volume_kwh.abs().sum()

    steps = table(root, "settlements", mode=mode, delivery_day=DAY)
    np.testing.assert_allclose(steps.intraday_kwh, dawn.volume_kwh, atol=1e-9)
    np.testing.assert_allclose(steps.position_kwh, day_ahead.volume_kwh, atol=1e-9)
    energy_eur = dawn.volume_kwh @ (steps.price_eur_per_mwh - DISCOUNT_EUR_PER_MWH) / 1000
    fee_eur = dawn.volume_kwh.abs().sum() * 1.0 / 1000
    evaluation = table(root, "evaluations", mode=mode, delivery_day=DAY)
    assert evaluation.intraday_eur.item() == pytest.approx(energy_eur + fee_eur)

    curves = table(root, "intraday_bids", mode=mode, delivery_day=DAY)
    assert (curves.price_eur_per_mwh.min(), curves.price_eur_per_mwh.max()) == (-150, 1500)


def test_a_backfill_bids_in_it_first_and_settles_both(root):
    backfill(root, first=EVE, days=2, strategy="early")
    assert_both_auctions_make_up_the_position(root, "backfill")


def test_a_live_day_bids_in_it_first_and_settles_both(root):
    def call(*command, day, clock):
        now = at(day, clock).isoformat()
        result = flexbid("-w", root, *command, "--strategy", "early", "--now", now, "--no-prefect")
        return result.out

    assert "Made the bid of early in dawn" in call("trade", "dawn", day=EVE, clock="07:30")
    call("run", day=EVE, clock="10:00")
    assert "has closed" in call("trade", "dawn", day=EVE, clock="07:45")
    call("plan", day=EVE, clock="13:15")
    call("run", day=NEXT, clock="10:00")
    assert_both_auctions_make_up_the_position(root, "live")


def test_what_becomes_known_between_the_two_gates_changes_only_the_later_bid(root, tmp_path):
    changed = shutil.copytree(root, tmp_path / "changed")
    for workspace, late_kwh in ((root, 1.0), (changed, 6.0)):
        edit(workspace, "meters", lambda rows, late_kwh=late_kwh: with_late_readings(rows, late_kwh))
        backfill(workspace, strategy="early")

    columns = ["start", "price_eur_per_mwh", "volume_kwh"]
    pd.testing.assert_frame_equal(table(root, "intraday_bids")[columns], table(changed, "intraday_bids")[columns])
    assert not table(root, "bids")[columns].equals(table(changed, "bids")[columns])


def with_late_readings(rows, load_kwh):
    """Give the last three days before the gates this load, and let their readings arrive between the gates."""
    is_late = rows.start.between(at(EVE - timedelta(3), "00:00"), at(EVE, "00:00"), inclusive="left")
    usual = rows.start.dt.normalize() + pd.Timedelta(hours=30)
    return rows.assign(
        load_kwh=rows.load_kwh.mask(is_late, load_kwh), available_at=usual.mask(is_late, at(EVE, "09:00"))
    )


def test_an_auction_whose_result_comes_after_the_day_ahead_gate_is_refused(root):
    settings = root / "flexbid.toml"
    settings.write_text(settings.read_text().replace('gate_closure = "08:00"', 'gate_closure = "11:45"'))
    result = flexbid("-w", root, "backfill", DAY, DAY, "--strategy", "early", "--no-prefect", status=2)
    assert "the results of dawn come after the gate of day-ahead" in result.err
