"""A street with every kind of device, on the auction, whose first line is too weak for it."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from flows.backtest.tuning import set_coverage
from flows.day.terms import fleet_on
from flows.inputs.readings import past_readings
from flows.live.dispatch import dispatch
from flows.live.settle import settle_open_days
from flows.report.artifacts import network_artifacts
from flows.runtime.context import RunContext
from optimization.strategies.interface import Options
from storage.workspace import open_workspace
from tests.flows.live.test_live import bid, live
from tests.flows.workspaces import DAY, QUICK, at, backfill, edit, make, table

LIMIT_KW, STRATEGIES = 7, ("idle", "stochastic", "deterministic", "hull", "hindsight")
FILES = {
    "buses": "bus_id,nominal_kv,grid\nstation,0.4,true\nnear,0.4,\nfar,0.4,\n",
    "lines": "line_id,from_bus,to_bus,resistance_ohm,reactance_ohm,limit_kw\n"
    f"first,station,near,0.2,0.1,{LIMIT_KW}\nsecond,near,far,0.4,0.1,20\n",
    "generators": "device_id,bus_id,min_kw,max_kw,ramp_kw_per_hour,fuel_eur_per_kwh,start_eur\n"
    "chp,far,1,3,1,0.03,0.1\n",
    "shiftable_loads": "device_id,bus_id,energy_kwh,max_kw,shedding_eur_per_kwh,from_hour,until_hour\n"
    "pump,near,8,2,0.9,22,6\n",
}


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    root = make(tmp_path_factory.mktemp("street"), settings=QUICK + "[planning.hull]\ncopies = 1\nsegments = 4\n")
    edit(root, "sessions", lambda rows: rows[rows.plug_in >= at(DAY, "00:00")])
    homes = pd.read_csv(root / "portfolio/homes.csv").assign(bus_id=["near", "far"] * 2, pv_curtailable=True)
    homes.to_csv(root / "portfolio/homes.csv", index=False)
    for name, text in FILES.items():
        (root / "portfolio" / f"{name}.csv").write_text(text)
    for strategy in STRATEGIES:
        backfill(root, days=1 + (strategy == "hull"), strategy=strategy)
    return root


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_is_held_to_the_limits_and_its_books_add_up(street, strategy):
    flows, steps, assets, homes, days = (
        table(street, name, strategy=strategy, delivery_day=DAY)
        for name in ("line_flows", "settlements", "network_assets", "home_costs", "evaluations")
    )
    day, first = days.iloc[0], flows[flows.line_id == "first"].power_kw.to_numpy()
    assert abs(first).max() <= LIMIT_KW + 1e-5 and day.steps_over_limit == 0
    assert first == pytest.approx(steps.metered_kwh.to_numpy())
    output = -assets[assets.device_id == "chp"].energy_kwh.to_numpy()
    starts = (np.diff((output > 0).astype(int), prepend=0) > 0).sum()
    assert day.fuel_eur == pytest.approx(0.03 * output.sum() + 0.1 * starts)
    assert day.other_eur == pytest.approx(day.fuel_eur + day.shedding_eur)
    assert homes.total_eur.sum() == pytest.approx(day.total_eur)
    pump = assets[assets.device_id == "pump"].energy_kwh.to_numpy()
    assert not pump[6:22].any() and 0 < pump.sum() <= 8 + 1e-6


def test_the_weak_line_binds_for_a_strategy_that_cannot_plan_it_and_it_says_so(street):
    assert table(street, "line_flows", strategy="stochastic").loading.max() == pytest.approx(1)
    notes = table(street, "decisions").groupby("strategy").notes.first().str.contains("does not plan the network")
    assert notes[notes].index.tolist() == ["stochastic"]


def test_hindsight_plans_the_network_and_so_stays_the_cheapest(street):
    costs = table(street, "evaluations", delivery_day=DAY, mode="backfill").set_index("strategy")
    assert costs.total_eur.idxmin() == "hindsight" and costs.generated_kwh["hindsight"] > 20


def test_the_generator_keeps_its_ramp_across_midnight(street):
    output = (
        -table(street, "network_assets", strategy="hull", device_id="chp", mode="backfill")
        .sort_values("start")
        .energy_kwh
    )
    assert output.iloc[23:25].min() > 1.5 and output.diff().abs().max() <= 1 + 1e-6


def test_the_bounds_close_and_the_coverage_is_that_of_the_hull_and_not_of_its_steps(street):
    bounds = table(street, "hull_iterations", delivery_day=DAY, mode="backfill")
    assert len(bounds) > 1 and bounds.lower_bound_eur.is_monotonic_increasing
    assert table(street, "decisions", strategy="hull").gap.max() < 0.05
    load = set_coverage(RunContext(street, "backfill"), None, None, "hull").set_index("series").loc["load_kwh"]
    assert (load.days, load.days_in_set) == (2, 0) and load.steps_in_set > 0.5


def test_the_past_days_end_before_gate_closure(street):
    fleet = fleet_on(open_workspace(street), DAY, Options())
    past = past_readings(RunContext(street, "backfill"), DAY, fleet).load_kwh.dropna()
    assert past.index[-1] == at(DAY - timedelta(2), "23:00") and past.shape == (7 * 24, 3)


def test_a_settled_day_is_charted(street):
    (made,) = network_artifacts(open_workspace(street), "backfill", DAY, ["hull"])
    assert "data:image/png" in made.markdown and "Lower bound" in made.markdown


def test_live_dispatch_and_settlement_match_the_backfill(street):
    assert bid(street, strategy="hull").fallback == ""
    given = dispatch(live(street, DAY, "02:59"), "hull")
    (settled,) = settle_open_days(live(street, DAY + timedelta(1), "10:00"))
    replayed = table(street, "evaluations", strategy="hull", delivery_day=DAY, mode="backfill")
    assert settled.total_eur == pytest.approx(replayed.total_eur.item())
    both = given.merge(table(street, "network_assets", mode="live"), on=["start", "device_id", "kind", "bus_id"])
    assert len(both) == 2 and both.energy_kwh_x.tolist() == pytest.approx(both.energy_kwh_y.tolist())
