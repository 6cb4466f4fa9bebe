"""Nothing that decides a bid may change when the data from after gate closure does."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from optimization.strategies.registry import BUILT_IN
from tests.flows.workspaces import DAY, at, backfill, drop, edit, make, table

EVE = DAY - timedelta(1)
GATE = at(EVE, "12:00")


def scaled(later, **factors):
    def change(rows):
        return rows.assign(**{name: rows[name].where(~later(rows), rows[name] * by) for name, by in factors.items()})

    return change


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    """Two workspaces with the default models, alike in all that was available at gate closure and in nothing else."""
    one, other = (
        make(tmp_path_factory.mktemp("twin"), history=35, settings="\n[forecast]\nscenarios = 5\n") for _ in "ab"
    )
    starts = pd.date_range(at(DAY - timedelta(35), "00:00"), periods=38 * 24, freq="h")
    issued = starts.floor("D") - pd.Timedelta(hours=20)
    regressors = pd.DataFrame({"start": starts, "wind_mw": np.sin(np.arange(len(starts)) / 9), "available_at": issued})
    for root in (one, other):
        drop(root, "regressors", "wind", regressors)
    edit(other, "meters", scaled(lambda r: r.start >= at(EVE, "00:00"), load_kwh=1.5, pv_kwh=0.3, hot_water_kwh=0.5))
    edit(other, "prices", scaled(lambda r: r.start >= at(DAY, "00:00"), price_eur_per_mwh=-1.3))
    edit(
        other,
        "imbalance",
        scaled(lambda r: r.start >= at(EVE, "00:00"), short_price_eur_per_mwh=3, long_price_eur_per_mwh=3),
    )
    edit(other, "weather", scaled(lambda r: r.available_at > GATE, ghi_w_per_m2=0.2, temperature_c=0.5))
    edit(other, "regressors", scaled(lambda r: r.available_at > GATE, wind_mw=-4))
    edit(other, "sessions", scaled(lambda r: r.plug_in > GATE, arrival_kwh=0.6))
    # Corrections of rows that were known, which come a minute too late.
    for kind, column in (("meters", "load_kwh"), ("weather", "ghi_w_per_m2"), ("prices", "price_eur_per_mwh")):
        rows = pd.read_parquet(one / "inbox" / kind)
        rows = rows[rows.start < at(EVE, "00:00")].drop_duplicates(rows.columns.intersection(["start", "home_id"]))
        drop(other, kind, "z-late", rows.assign(**{column: rows[column] / 2}, available_at=GATE + pd.Timedelta("1min")))
    return one, other


@pytest.mark.parametrize(
    "strategy",
    [
        pytest.param(name, marks=[pytest.mark.slow] if name in ("swarm", "adp", "hull") else [])
        for name in BUILT_IN
        if name != "hindsight"
    ],
)
def test_forecasts_and_bid_ignore_all_that_came_after_gate_closure(twins, strategy):
    one, other = (backfill(root, strategy=strategy)[0] for root in twins)
    pd.testing.assert_frame_equal(*(table(root, "forecasts", delivery_day=DAY) for root in twins), check_exact=True)
    pd.testing.assert_frame_equal(*(table(root, "bids", strategy=strategy) for root in twins), check_exact=True)
    assert one.total_eur != pytest.approx(other.total_eur)


def test_hindsight_does_see_it(twins):
    for root in twins:
        backfill(root, strategy="hindsight")
    one, other = (table(root, "bids", strategy="hindsight").volume_kwh for root in twins)
    assert (one - other).abs().max() > 1


def test_the_levels_expected_at_midnight_ignore_the_afternoon(tmp_path):
    one, other = make(tmp_path / "one"), make(tmp_path / "other")
    edit(other, "meters", scaled(lambda r: r.start >= GATE, load_kwh=2, hot_water_kwh=0.2))
    edit(other, "sessions", scaled(lambda r: r.plug_in > GATE, arrival_kwh=0.6))
    for root in (one, other):
        backfill(root, EVE, 2)
    pd.testing.assert_frame_equal(*(table(root, "bids") for root in (one, other)), check_exact=True)
    assert not table(one, "deliveries", delivery_day=EVE).equals(table(other, "deliveries", delivery_day=EVE))
