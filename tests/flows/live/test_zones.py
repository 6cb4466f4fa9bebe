"""Portugal and Finland keep another clock than their auction, and Switzerland closes earlier."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from flows.inputs.history import forecast_site
from storage.workspace import open_workspace
from tests.flows.commands import append_settings, flexbid, read_result, replace_in
from tests.flows.workspaces import QUICK
from tests.storage.builders import drop, make_workspace
from tests.storage.connectors import replies
from tests.storage.connectors.conftest import serving

ZONES = {"PT": "Europe/Lisbon", "FI": "Europe/Helsinki", "CH": "Europe/Zurich"}
SPRING, AUTUMN = date(2025, 3, 30), date(2024, 10, 27)
DAYS = {
    date(2025, 3, 12): ("2025-03-11 23:00Z", 24),
    SPRING: ("2025-03-29 23:00Z", 23),
    AUTUMN: ("2024-10-26 22:00Z", 25),
}


def central(day, clock="00:00"):
    return pd.Timestamp(f"{day} {clock}", tz="Europe/Brussels")


def workspace_in(root, zone, day, settings=""):
    """One home that takes 1 kW, with a battery. Power costs 20 EUR/MWh until 06:00 CE(S)T, and 200 after."""
    homes = "home_id,import_limit_kw,export_limit_kw\nroof,17,17\n"
    settings = f'[market]\nzone = "{zone}"\n{QUICK}[operations]\nworkers = 1\n{settings}'
    make_workspace(root, settings=settings, homes=homes, evs=None)
    replace_in(root / "flexbid.toml", "Europe/Berlin", ZONES[zone])
    workspace = open_workspace(root)
    hours = pd.date_range(central(day - timedelta(9)), central(day + timedelta(2)), freq="h", inclusive="left")
    drop(workspace, "meters/a.csv", pd.DataFrame({"start": hours, "home_id": "roof", "load_kwh": 1.0, "pv_kwh": 0.0}))
    drop(
        workspace,
        "prices/a.csv",
        pd.DataFrame({"start": hours, "price_eur_per_mwh": np.where(hours.hour < 6, 20, 200)}),
    )
    return workspace


def live(root, command, now, *more):
    return flexbid("-w", root, command, "--now", now.isoformat(), *more, *["--no-prefect"] * (command != "dispatch"))


CASES = [
    pytest.param(zone, day, marks=() if (zone, day) == ("PT", SPRING) else pytest.mark.slow)
    for zone in ZONES
    for day in DAYS
]


@pytest.mark.parametrize(("zone", "day"), CASES)
def test_a_day_is_bid_dispatched_and_settled_on_the_auctions_hours(tmp_path, zone, day):
    workspace_in(tmp_path, zone, day)
    hours = pd.date_range(DAYS[day][0], periods=DAYS[day][1], freq="h")
    live(tmp_path, "run", central(day - timedelta(1), "10:00"))
    assert sorted(set(read_result(tmp_path, "bids").start)) == list(hours)

    live(tmp_path, "plan", central(day - timedelta(1), "14:00"))
    plan = read_result(tmp_path, "setpoints").set_index("start").energy_kwh.sort_index()
    is_cheap = hours.tz_convert("Europe/Brussels").hour < 6
    assert plan[is_cheap].sum() > 1 > -1 > plan[~is_cheap].sum()
    for hour in (hours[0], hours[-1]):
        told = live(tmp_path, "dispatch", hour)
        assert "no plan" not in told.err.lower()
        assert told.table.power_kw[told.table.kind == "battery"].sum() == pytest.approx(plan[hour], abs=0.05)

    live(tmp_path, "run", central(day + timedelta(1), "10:00"))
    settled, (books,) = read_result(tmp_path, "settlements"), read_result(tmp_path, "evaluations").itertuples()
    assert sorted(settled.start) == list(hours)
    assert settled.metered_kwh.sum() - read_result(tmp_path, "deliveries").energy_kwh.sum() == pytest.approx(len(hours))
    position = settled.set_index("start").position_kwh.sort_index()
    assert books.day_ahead_eur == pytest.approx(0.02 * position[is_cheap].sum() + 0.2 * position[~is_cheap].sum())


@pytest.mark.parametrize(("zone", "is_seen"), [("CH", False), ("FI", True)])
def test_what_comes_at_half_past_eleven_is_too_late_for_a_swiss_bid(tmp_path, zone, is_seen):
    day = date(2025, 3, 12)
    workspace = workspace_in(tmp_path, zone, day)
    week_ago = pd.date_range(central(day - timedelta(7)), periods=24, freq="h")
    late = {"start": week_ago, "price_eur_per_mwh": 900, "available_at": central(day - timedelta(1), "11:30")}
    drop(workspace, "prices/b.csv", pd.DataFrame(late))
    flexbid("-w", tmp_path, "forecast", day, day)
    forecasts = read_result(tmp_path, "forecasts").query(
        "series == 'price_eur_per_mwh' and is_default and quantile == 0.5"
    )
    assert (forecasts.value.mean() > 500) == is_seen


def test_tariff_periods_stay_on_the_homes_clock(tmp_path):
    day = date(2025, 3, 12)
    workspace_in(tmp_path, "FI", day)
    period = '[[tariff.periods]]\nimport_eur_per_kwh = 1\nhours = ["00:00-01:00"]\nweekdays = ["thu"]'
    append_settings(tmp_path, f"[tariff]\nimport_eur_per_kwh = 0\ndynamic = true\n{period}")
    flexbid("-w", tmp_path, "backfill", day, day, "--strategy", "idle", "--no-prefect")
    # Wednesday's last product is the first hour of Thursday in Helsinki.
    assert read_result(tmp_path, "evaluations").total_eur.sum() == pytest.approx(6 * 0.02 + 18 * 0.2 + 1)


def test_a_weekday_begins_on_the_homes_clock(tmp_path):
    site = forecast_site(workspace_in(tmp_path, "PT", SPRING).settings)
    dates = site.home_days(site.starts(date(2025, 4, 25), date(2025, 4, 25))).astype("datetime64[D]").astype(str)
    assert list(dates) == ["2025-04-24"] + 23 * ["2025-04-25"]


@pytest.mark.slow
@pytest.mark.parametrize(("zone", "first"), [("PT", "2025-03-12 00:00Z"), ("FI", "2025-03-11 22:00Z")])
def test_a_day_that_was_bid_on_the_sites_own_calendar_is_dispatched_and_settled_on_it(tmp_path, zone, first):
    day, own = date(2025, 3, 12), f'day_timezone = "{ZONES[zone]}"\n'
    workspace_in(tmp_path, zone, day)
    replace_in(tmp_path / "flexbid.toml", "[site]\n", f"[site]\n{own}")
    live(tmp_path, "run", central(day - timedelta(1), "10:00"))
    replace_in(tmp_path / "flexbid.toml", own, "")
    live(tmp_path, "plan", central(day, "00:00") - timedelta(hours=2), "--day", day)
    plan = read_result(tmp_path, "setpoints").set_index("start").energy_kwh.sort_index()
    for hour in (plan.index[0], plan.index[-1]):
        told = live(tmp_path, "dispatch", hour)
        assert told.table.power_kw[told.table.kind == "battery"].sum() == pytest.approx(plan[hour], abs=0.05), told.err
    live(tmp_path, "run", central(day + timedelta(1), "10:00"))
    assert sorted(read_result(tmp_path, "settlements").start) == list(pd.date_range(first, periods=24, freq="h"))


@pytest.mark.slow
def test_a_final_imbalance_price_settles_the_day_again(tmp_path, monkeypatch):
    day, paid = date(2025, 3, 12), []
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("ENTSOE_API_TOKEN", "test-token")
    with serving() as service:
        workspace_in(
            tmp_path, "CH", day, f'[services]\nimbalance = "entsoe"\nhistory_days = 2\nentsoe_url = "{service.url}"'
        )
        service.answer = replies.acknowledgement(replies.NO_DATA)
        live(tmp_path, "run", central(day - timedelta(1), "10:00"), "--strategy", "idle")
        for days, price, status in ((1, 80, "A01"), (2, 95, "A02")):
            hours = (central(each).tz_convert("UTC") for each in (day, day + timedelta(1)))
            both = replies.series(*hours, [(1, price, "A04"), (1, price, "A05")])
            service.answer = replies.document(both, kind="A85", status=status)
            live(tmp_path, "run", central(day + timedelta(days), "10:00"), "--strategy", "idle")
            steps = read_result(tmp_path, "settlements")
            paid.append(set(steps.short_price_eur_per_mwh[steps.delivery_day == day]))
    assert paid == [{80}, {95}]
