"""The last published imbalance price makes delivery correct harder, and is never seen early."""

import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from flows.day.imbalance_signal import last_published_spread
from flows.day.strategy import resolve_strategy
from storage.errors import InputError
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace
from tests.flows.commands import flexbid, replace_in
from tests.flows.workspaces import DAY, at, backfill, configure, drop, edit, make, table

FOLLOWER = "[strategies.follower]\nimbalance_price_weight = 1.0\n"
PROMPT = "[availability]\nimbalance_minutes_after = 5\n"
HOURS = pd.date_range(at(DAY, "00:00"), periods=24, freq="h")


def publish(root, name, clock, short, long, known):
    start = at(DAY, clock) if isinstance(clock, str) else clock
    row = {"start": [start], "end": start + pd.Timedelta(minutes=15), "available_at": at(DAY, known)}
    drop(
        root, "imbalance", name, pd.DataFrame(row | {"short_price_eur_per_mwh": short, "long_price_eur_per_mwh": long})
    )


def test_a_step_sees_the_newest_price_that_was_published_when_it_began(tmp_path):
    root = make(tmp_path, history=1, later=1)
    shutil.rmtree(root / "inbox/imbalance")
    edit(root, "prices", lambda rows: rows.assign(price_eur_per_mwh=100.0))
    publish(root, "before-midnight", at(DAY - timedelta(1), "23:30"), 130.0, 130.0, known="00:00")
    publish(root, "older", "09:15", 900.0, 900.0, known="09:35")
    publish(root, "first-version", "09:30", 700.0, 700.0, known="09:50")
    publish(root, "revision", "09:30", 500.0, 300.0, known="09:55")
    publish(root, "late-revision", "09:30", 0.0, 0.0, known="10:01")
    publish(root, "late", "09:45", 2000.0, 2000.0, known="10:05")
    publish(root, "low", "13:30", -50.0, -50.0, known="13:50")
    publish(root, "stamped-before-it-ended", "14:00", 3000.0, 3000.0, known="13:00")
    ingest_inbox(open_workspace(root))

    spread = pd.Series(last_published_spread(open_workspace(root), HOURS, None))
    assert spread.dropna().to_dict() == {0: 30, 10: 300, 14: -150}
    earlier = pd.Series(last_published_spread(open_workspace(root), HOURS, at(DAY, "09:52")))
    assert earlier.dropna().to_dict() == {0: 30, 10: 600}


def with_spike(root, clock, price):
    """A workspace whose imbalance prices are the day-ahead ones on DAY, but for the hour from `clock`."""
    make(root, later=3)
    configure(root, PROMPT + FOLLOWER)
    prices = pd.read_parquet(root / "inbox/prices").set_index("start").price_eur_per_mwh
    quarters = prices.resample("15min").ffill()
    quarters[at(DAY, clock) : at(DAY, clock) + pd.Timedelta(minutes=45)] = price
    shutil.rmtree(root / "inbox/imbalance")
    rows = pd.DataFrame({"short_price_eur_per_mwh": quarters, "long_price_eur_per_mwh": quarters})
    drop(root, "imbalance", "all", rows.rename_axis("start").reset_index())
    return root


def with_more_load(root, clock):
    """Add 3 kWh that no forecast knows to each home, in the hour from `clock`."""
    edit(root, "meters", lambda rows: rows.assign(load_kwh=rows.load_kwh + 3 * (rows.start == at(DAY, clock))))
    return root


def imbalance_kwh(root, strategy):
    backfill(root, strategy=strategy)
    steps = table(root, "settlements", strategy=strategy)
    return (steps.metered_kwh - steps.position_kwh).to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("price", [1500.0, -1500.0])
def test_a_shortage_is_corrected_harder_after_a_high_price_only_and_never_past_the_position(tmp_path, price):
    root = with_more_load(with_spike(tmp_path, "15:00", price), "16:00")
    plain = imbalance_kwh(root, "stochastic")
    following = imbalance_kwh(root, "follower")
    assert following[:16] == pytest.approx(plain[:16], abs=1e-9)  # The spike's own hour does not see it.
    assert plain[16] > 1
    if price > 0:
        assert -1e-6 <= following[16] < plain[16] - 1
    else:
        assert following[16] == pytest.approx(plain[16])


@pytest.mark.slow
def test_live_dispatch_follows_the_price_too(tmp_path):
    root = with_more_load(with_spike(tmp_path, "15:00", 1500.0), "15:00")

    def battery_kw(strategy):
        options = ("--strategy", strategy, "--no-prefect")
        flexbid("-w", root, "run", "--now", at(DAY - timedelta(1), "10:00").isoformat(), *options)
        flexbid("-w", root, "plan", "--now", at(DAY - timedelta(1), "13:15").isoformat(), *options)
        rows = flexbid("-w", root, "dispatch", "--now", at(DAY, "16:00").isoformat(), "--strategy", strategy).table
        return rows[rows.kind == "battery"].power_kw.sum()

    assert battery_kw("follower") < battery_kw("stochastic") - 1


@pytest.mark.slow
def test_a_backfill_warns_when_the_prices_come_only_the_next_morning(tmp_path):
    root = make(tmp_path, later=3)
    configure(root, FOLLOWER)
    (outcome,) = backfill(root, strategy="follower")
    assert "late_imbalance_prices" in [notice.code for notice in outcome.notices]
    assert np.isfinite(outcome.total_eur)


def test_the_option_is_refused_in_germany(tmp_path):
    root = make(tmp_path, history=1, later=1)
    configure(root, FOLLOWER)
    replace_in(root / "flexbid.toml", '"NL"', '"DE-LU"')
    with pytest.raises(InputError, match=r"strategies.follower.imbalance_price_weight: .* only in NL and BE"):
        resolve_strategy(open_workspace(root), "follower")
