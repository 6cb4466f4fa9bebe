"""Reserves in a backfill: what each decision may see, and that every kind of day holds its awards."""

import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from flows.examples.reserves import write_reserve_inputs
from storage.errors import InputError
from tests.flows.commands import flexbid
from tests.flows.workspaces import DAY, at, backfill, configure, edit, make, table

EVE = DAY - timedelta(1)
ALL = '["fcr", "afrr_up", "afrr_down"]'
OFFER = ["start", "end", "product", "volume_kw", "price_eur_per_mw_h"]


def with_reserves(root, products='["fcr"]', options="", day=DAY, **others):
    make(root, day, **{"homes": 6, "later": 3, **others})
    write_reserve_inputs(root, day - timedelta(8), days=11)
    configure(root, f"[strategies.seller]\nreserves = {products}\n{options}\n")
    return root


def offers(root, *products):
    rows = table(root, "reserve_bids", delivery_day=DAY)
    return rows[rows["product"].isin(products)][OFFER].reset_index(drop=True)


def scale(root, kind, column, factor, where):
    edit(root, kind, lambda rows: rows.assign(**{column: rows[column].where(~where(rows), factor * rows[column])}))


def missing_share(root):
    days = table(root, "evaluations", strategy="seller")
    assert days.reserve_awarded_kw_h.sum() > 0
    return days.reserve_missing_kw_h.sum() / days.reserve_awarded_kw_h.sum()


@pytest.fixture(scope="module")
def blank(tmp_path_factory):
    return with_reserves(tmp_path_factory.mktemp("blank"), ALL)


@pytest.fixture(scope="module")
def replayed(blank, tmp_path_factory):
    root = shutil.copytree(blank, tmp_path_factory.mktemp("replayed") / "site")
    backfill(root, EVE, days=2, strategy="seller")
    return root


@pytest.fixture
def root(blank, tmp_path):
    return shutil.copytree(blank, tmp_path / "copy")


def test_nothing_after_the_fcr_gate_changes_its_offers(replayed, root):
    gate = at(EVE, "08:00")
    scale(root, "reserve_prices", "price_eur_per_mw_h", 3, lambda rows: rows.start >= at(DAY, "00:00"))
    scale(root, "prices", "price_eur_per_mwh", 3, lambda rows: rows.start >= at(DAY, "00:00"))
    scale(root, "meters", "load_kwh", 2, lambda rows: rows.start >= gate)
    scale(root, "frequency", "frequency_hz", 1.001, lambda rows: rows.start >= gate)
    scale(root, "reserve_calls", "share", 0, lambda rows: rows.start >= gate)
    backfill(root, EVE, days=2, strategy="seller")

    assert len(offers(replayed, "fcr"))
    pd.testing.assert_frame_equal(offers(root, "fcr"), offers(replayed, "fcr"))
    assert not offers(root, "afrr_up", "afrr_down").equals(offers(replayed, "afrr_up", "afrr_down"))


@pytest.mark.slow
def test_the_prices_of_afrr_change_no_offer_of_their_day_but_do_change_the_pay(replayed, root):
    def is_afrr_of_the_day(rows):
        return (rows.start >= at(DAY, "00:00")) & (rows["product"] != "fcr")

    for column in ("price_eur_per_mw_h", "mean_price_eur_per_mw_h"):
        scale(root, "reserve_prices", column, 0.01, is_afrr_of_the_day)
    backfill(root, EVE, days=2, strategy="seller")

    products = ("fcr", "afrr_up", "afrr_down")
    pd.testing.assert_frame_equal(offers(root, *products), offers(replayed, *products))
    paid, unpaid = (table(each, "evaluations", delivery_day=DAY).iloc[0] for each in (replayed, root))
    assert paid.afrr_up_eur + paid.afrr_down_eur != 0
    assert unpaid.afrr_up_eur == unpaid.afrr_down_eur == 0


def test_a_steps_frequency_changes_none_of_its_decisions(tmp_path):
    noon = at(DAY, "12:00")
    roots = [with_reserves(tmp_path / name) for name in ("calm", "high")]
    for root, hertz in zip(roots, (50.0, 50.04), strict=True):

        def with_steady_hour(rows, hertz=hertz):
            is_in_step = (rows.start >= noon) & (rows.start < noon + pd.Timedelta(hours=1))
            return rows.assign(frequency_hz=rows.frequency_hz.mask(is_in_step, hertz))

        edit(root, "frequency", with_steady_hour)
        backfill(root, strategy="seller")

    holdings = [table(root, "reserve_holdings") for root in roots]
    calm, high = (rows.loc[rows.start <= noon, ["start", "held_kw"]] for rows in holdings)
    pd.testing.assert_frame_equal(calm, high)
    # 0.04 Hz is a fifth of the full response. All else that the batteries do in that hour is the same.
    held_kw = table(roots[0], "reserve_holdings", start=noon).set_index("device_id").held_kw
    calm, high = (table(root, "deliveries", start=noon).set_index("device_id").energy_kwh for root in roots)
    assert held_kw.sum() > 1
    assert (high - calm).to_numpy() == approx(0.2 * held_kw.reindex(calm.index, fill_value=0).to_numpy(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "column", "first"),
    [
        ("frequency", "frequency_hz", DAY),
        ("reserve_calls", "share", DAY),
        ("reserve_prices", "price_eur_per_mw_h", EVE),
    ],
)
def test_a_day_is_replayed_again_only_if_its_reserve_inputs_changed(replayed, tmp_path, kind, column, first):
    root = shutil.copytree(replayed, tmp_path / "copy")
    assert backfill(root, strategy="seller")[0].skipped
    scale(root, kind, column, 0.9999, lambda rows: rows.start >= at(first, "00:00"))
    assert not backfill(root, strategy="seller")[0].skipped


CASES = {
    "quarter hours": {"step_minutes": 15},
    "charges and heat pumps": {"charges": True, "heat_pump_share": 0.5},
    "shards": {"homes": 80, "options": "shard_gb = 0.001"},
    "blocks": {"options": "block_orders = 4"},
    "the general model": {"homes": 3, "options": 'solver = "general"'},
    "deterministic": {"options": 'base = "deterministic"'},
    "hindsight": {"options": 'base = "hindsight"'},
    "all products": {"products": ALL},
    "a short day": {"day": date(2025, 3, 30)},
    "a long day": {"day": date(2025, 10, 26)},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_awards_are_held_the_gap_is_proven_and_the_audit_passes(tmp_path, case):
    root = with_reserves(tmp_path, **CASES[case])
    backfill(root, CASES[case].get("day", DAY), days=2, strategy="seller")

    assert missing_share(root) < (0.02 if case == "all products" else 0.005)
    assert table(root, "reserve_decisions").gap.max() <= 0.01
    assert (table(root, "evaluations").fcr_eur < 0).all()
    if case == "shards":
        assert table(root, "decisions").shards.min() > 1
    flexbid("-w", root, "audit")


@pytest.mark.slow
def test_a_battery_that_holds_reserves_pays_its_running_loss(tmp_path):
    costs = []
    for loss_kw in (0.0, 0.03):
        root = with_reserves(tmp_path / str(loss_kw))
        path = root / "portfolio/batteries.csv"
        pd.read_csv(path).assign(running_loss_kw=loss_kw).to_csv(path, index=False)
        costs.append(sum(outcome.total_eur for outcome in backfill(root, days=2, strategy="seller")))
    assert costs[1] > costs[0]
    assert missing_share(root) < 0.005
    flexbid("-w", root, "audit")


def test_failed_batteries_hold_nothing_and_no_offer_knows_of_them(tmp_path):
    sound = with_reserves(tmp_path / "sound")
    failing = with_reserves(tmp_path / "failing", options="reserve_failure_share = 1")
    backfill(sound, strategy="seller")
    (outcome,) = backfill(failing, strategy="seller")

    pd.testing.assert_frame_equal(offers(failing, "fcr"), offers(sound, "fcr"))
    assert missing_share(failing) == 1
    assert "100.0% of the awarded reserves was not held." in outcome.notes
    steps = table(failing, "reserve_settlements")
    penalty_eur = np.sum(steps.awarded_kw * steps.price_eur_per_mw_h) / 1000
    assert table(failing, "evaluations").reserve_eur.item() == approx(penalty_eur)


def test_reserves_are_refused_on_a_tariff(tmp_path):
    root = with_reserves(tmp_path, homes=1)
    configure(root, "[tariff]\nimport_eur_per_kwh = 0.3\n")
    with pytest.raises(InputError, match="reserves need a portfolio that trades"):
        backfill(root, strategy="seller")
