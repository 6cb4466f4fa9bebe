import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import flexbid
from tests.flexbid import own
from tests.flows import commands
from tests.flows.extensions.own import FLOW_BATTERY
from tests.flows.workspaces import DAY, at, configure

PRICE = "price_eur_per_mwh"


def medians(site):
    return site.forecast(DAY, DAY).query("series == @PRICE and is_default and quantile == 0.5")


def test_a_forecaster_that_is_passed_in_becomes_the_default_model(root):
    site = flexbid.Workspace(root, forecasters={PRICE: own.last_days})

    rows = medians(site)

    week = site.table("prices", first="2025-05-07", last="2025-05-13")[PRICE].to_numpy().reshape(7, 24)
    assert set(rows.model) == {"own"}
    assert rows.value.to_numpy() == pytest.approx(np.median(week, axis=0))
    assert set(medians(flexbid.Workspace(root)).model) == {"last_week"}


def test_a_forecaster_sees_only_what_was_known_at_the_gate(root):
    seen = {}

    def peek(known, starts):
        seen.update(price=known.prices.last_valid_index(), load=known.load_kwh.last_valid_index())
        return pd.Series(50.0, starts)

    flexbid.Workspace(root, forecasters={PRICE: peek}).forecast(DAY, DAY)

    assert seen == {"price": at("2025-05-13", "23:00"), "load": at("2025-05-12", "23:00")}


def test_a_changed_forecaster_is_not_answered_from_the_lake(root):
    for price in (50.0, 70.0):
        site = flexbid.Workspace(root, forecasters={PRICE: lambda known, starts, price=price: pd.Series(price, starts)})
        assert medians(site).value.to_numpy() == pytest.approx(price)


def test_a_schedule_is_bid_and_delivered_as_far_as_the_batteries_reach_and_the_rest_stay_idle(root):
    site = flexbid.Workspace(root, strategies={"mine": own.cheap_hours})
    site.backfill(DAY, DAY, ["idle", "mine"])

    batteries = pd.read_csv(root / "portfolio/batteries.csv").device_id
    idle, mine, planned = (
        site.table(table, strategy=name).pivot(index="start", columns="device_id", values="energy_kwh")
        for table, name in (("deliveries", "idle"), ("deliveries", "mine"), ("setpoints", "mine"))
    )
    moved, rank = mine[batteries].sum(axis=1), medians(site).set_index("start").value.rank(method="first")
    assert moved[rank.between(4, 21)].to_numpy() == pytest.approx(0, abs=1e-9)
    assert moved[rank <= 3].sum() > 1 and moved[rank > 21].sum() < -1
    assert mine[batteries].to_numpy() == pytest.approx(planned[batteries].to_numpy())
    pd.testing.assert_frame_equal(mine.drop(columns=batteries), idle.drop(columns=batteries))
    position = site.table("settlements").pivot(index="start", columns="strategy", values="position_kwh")
    assert (position.mine - position.idle).to_numpy() == pytest.approx(moved.to_numpy(), abs=0.01)


def test_two_threads_with_their_own_strategies_on_one_folder_do_not_disturb_each_other(root):
    is_bidding, other_has_looked = threading.Event(), threading.Event()

    def waits_for_the_other(day):
        is_bidding.set()
        assert other_has_looked.wait(120)
        return own.cheap_hours(day)

    def first():
        return flexbid.Workspace(root, strategies={"first": waits_for_the_other}).backfill(DAY, DAY, "first")

    def second():
        try:
            assert is_bidding.wait(120)
            site = flexbid.Workspace(root, strategies={"second": lambda day: pd.DataFrame(index=day.starts)})
            for other in (site, flexbid.Workspace(root)):
                with pytest.raises(flexbid.InputError, match='"first" is not a strategy'):
                    other.backfill(DAY, DAY, "first")
        finally:
            other_has_looked.set()
        return site.backfill(DAY, DAY, "second")  # It waits for the lock while the first is still at work.

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(first), pool.submit(second)]
        days = [future.result() for future in futures]

    assert [each.strategy.tolist() for each in days] == [["first"], ["second"]]
    assert days[0].total_eur.item() != pytest.approx(days[1].total_eur.item())


def test_a_changed_strategy_is_not_answered_from_the_lake_and_one_that_steers_nothing_is_idle(root):
    configure(root, '[strategies.mine]\nbase = "tests.flexbid.own:SOME"\n')
    totals = []
    for function in (own.cheap_hours, lambda day: pd.DataFrame(index=day.starts)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(own, "SOME", function, raising=False)
            totals.append(flexbid.Workspace(root).backfill(DAY, DAY, ["idle", "mine"]).total_eur.tolist())

    assert totals[0][1] != pytest.approx(totals[0][0])
    assert totals[1][1] == pytest.approx(totals[1][0])


def test_code_that_the_settings_name_bids_and_plans_a_live_day(root):
    configure(root, '[strategies.mine]\nbase = "tests.flexbid.own:cheap_hours"\n')
    configure(root, f'[extensions]\nforecasters = {{ {PRICE} = "tests.flexbid.own:last_days" }}\n')

    for command, time in (("run", "10:00"), ("plan", "13:15")):
        commands.flexbid("-w", root, command, "--strategy", "mine", "--now", f"2025-05-13T{time}", "--no-prefect")

    site = flexbid.Workspace(root)
    assert site.table("decisions", mode="live").fallback.tolist() == [""]
    assert set(site.table("forecasts").query("series == @PRICE and is_default").model) == {"own"}
    assert site.table("setpoints").energy_kwh.min() < -1


def test_a_built_in_strategy_with_another_bid_and_a_kind_of_device_are_passed_in(root):
    (root / "portfolio/flow_batteries.csv").write_text(
        "device_id,home_id,capacity_kwh,stack_kw,round_trip\nvat,h01,20,3,0.9\n"
    )
    site = flexbid.Workspace(root, strategies={"buyer": own.BUYER}, devices=[FLOW_BATTERY])

    site.backfill(DAY, DAY, "buyer")

    assert site.table("bids").volume_kwh.min() == 0
    assert site.table("deliveries").query("device_id == 'vat'").energy_kwh.max() > 0


@pytest.mark.parametrize(
    ("passed", "message"),
    [
        ({"strategies": {"idle": own.cheap_hours}}, "would redefine"),
        ({"strategies": {"mine": 3}}, "no Strategy or function"),
        ({"strategies": {"a,b": own.cheap_hours}}, "no comma"),
        ({"strategies": {"mine": flexbid.built_in("hindsight")}}, "may not see the truth"),
        ({"strategies": {"mine": lambda day: None}}, "returned a NoneType"),
        ({"strategies": {"mine": lambda day: pd.DataFrame({"x": 1.0}, day.starts)}}, 'a column "x"'),
        ({"strategies": {"mine": lambda day: own.cheap_hours(day).iloc[1:]}}, "no row for some"),
        ({"strategies": {"mine": lambda day: own.cheap_hours(day) * np.nan}}, "no finite number"),
        ({"forecasters": {"price": own.last_days}}, "name each by its series"),
        ({"forecasters": {PRICE: lambda known, starts: [1.0]}}, "returned a list"),
        ({"forecasters": {PRICE: lambda known, starts: pd.Series(1.0, starts.tz_localize(None))}}, "no row for some"),
        ({"forecasters": {PRICE: lambda known, starts: pd.DataFrame({50: 1.0}, starts)}}, "not quantile levels"),
        ({"forecasters": {PRICE: lambda known, starts: known.prices.reindex(starts)}}, "no finite number"),
        ({"devices": ["battery"]}, "no DeviceKind"),
    ],
)
def test_own_code_that_cannot_be_used_is_told_why(root, passed, message):
    with pytest.raises(flexbid.InputError, match=message):
        flexbid.Workspace(root, **passed).backfill(DAY, DAY, "mine" if "strategies" in passed else "idle")
