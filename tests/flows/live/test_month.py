"""A backfill knows the devices' levels up to gate closure. So does a live run, from telemetry or from prompt meters."""

from datetime import date, timedelta

import pandas as pd
import pytest

from tests.flows.commands import append_settings, flexbid, read_result
from tests.flows.workspaces import at, drop, edit, make

HOUR = pd.Timedelta(hours=1)
BOOKS = ("bids", "setpoints", "deliveries", "settlements", "home_flows", "home_costs", "evaluations")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "days", "levels_from", "strategies"),
    [
        (date(2025, 3, 15), 30, "telemetry", "stochastic"),
        (date(2024, 10, 26), 3, "meters", "stochastic,self-consumption"),
    ],
)
def test_live_days_over_a_clock_change_give_the_bids_and_books_of_their_backfill(
    tmp_path, first, days, levels_from, strategies
):
    root, last = make(tmp_path, first, later=days + 2), first + timedelta(days - 1)
    append_settings(root, "[operations]\nworkers = 1")
    call = ("--strategy", strategies, "--no-prefect")
    if levels_from == "meters":
        edit(root, "meters", lambda rows: rows.assign(available_at=rows.start + HOUR))
    flexbid("-w", root, "backfill", first, last, *call)
    if levels_from == "telemetry":
        levels = read_result(root, "deliveries").dropna(subset="level_kwh")
        drop(root, "levels", "all", levels.assign(time=levels.start + HOUR)[["time", "device_id", "level_kwh"]])

    for eve in pd.date_range(first - timedelta(1), periods=days).date:
        flexbid("-w", root, "run", "--now", at(eve, "12:00").isoformat(), *call)
        flexbid("-w", root, "plan", "--now", at(eve, "13:15").isoformat(), *call)
    flexbid("-w", root, "run", "--now", at(last + timedelta(1), "12:00").isoformat(), *call)

    for table in BOOKS:
        rows = read_result(root, table).query("delivery_day <= @last")
        rows = rows.drop(columns=["fingerprint", "shadow", "notes", "own_rule_eur"], errors="ignore")
        live, replayed = (rows[rows["mode"] == mode].drop(columns="mode") for mode in ("live", "backfill"))
        order = [name for name in ("strategy", "delivery_day") if name in rows]
        live, replayed = (each.sort_values(order, kind="stable", ignore_index=True) for each in (live, replayed))
        assert replayed.delivery_day.nunique() == days
        pd.testing.assert_frame_equal(live, replayed, atol=1e-6, rtol=0, obj=table)
