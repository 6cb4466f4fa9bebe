"""Live operation, with data that arrives as it would and things that go wrong."""

import json
import shutil
import threading
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from flows.live import steps
from flows.live.live_run import open_run
from flows.runtime.prefect.server import free_port
from flows.runtime.runner import Runner
from optimization.strategies.registry import built_in
from tests.flows.commands import (
    append_settings,
    flexbid,
    in_new_process,
    prefect_environment,
    read_result,
    small_workspace,
    webhook_receiver,
)

ZONE = "Europe/Amsterdam"
FIRST_RUN = date(2025, 5, 5)


class Feeds:
    """Holds back a synthetic workspace's inputs, and drops them in its inbox as CSV when they are due."""

    def __init__(self, root):
        self.root = root
        self.held = {folder.name: pd.read_parquet(folder) for folder in (root / "inbox").iterdir()}
        self.everything = dict(self.held)
        shutil.rmtree(root / "inbox")

    def take(self, kind, now):
        rows, midnight = self.held[kind], now.normalize()
        if kind in ("weather", "sessions"):
            due = rows["available_at" if kind == "weather" else "plug_in"] <= now
        else:
            days_ahead = 1 + (now.hour >= 13) if kind == "prices" else 0
            due = rows["start"] < midnight + pd.Timedelta(days=days_ahead)
        self.held[kind] = rows[~due]
        return rows[due]

    def drop(self, kind, name, rows):
        (self.root / "inbox" / kind).mkdir(parents=True, exist_ok=True)
        if len(rows):
            rows.to_csv(self.root / "inbox" / kind / f"{name}.csv", index=False)

    def deliver(self, now, but=()):
        for kind in self.held.keys() - set(but):
            self.drop(kind, f"{now:%m%d-%H}", self.take(kind, now))


def at(day, time):
    return pd.Timestamp(f"{day} {time}", tz=ZONE)


def fail(*_, **__):
    raise RuntimeError("out of order")


def assert_valid_bid(bid, day):
    assert list(bid["start"].drop_duplicates().sort_values()) == list(
        pd.date_range(at(day, "0:00"), periods=24, freq="h")
    )
    for _, curve in bid.sort_values("price_eur_per_mwh").groupby("start"):
        prices, volumes = curve["price_eur_per_mwh"].to_numpy(), curve["volume_kwh"].to_numpy()
        assert (prices[0], prices[-1]) == (-500, 4000)
        assert (np.diff(prices) > 0).all()
        assert (np.diff(volumes) <= 0).all()
        assert np.abs(volumes).max() <= 3 * 17


@pytest.mark.slow
def test_fourteen_daily_runs_with_a_fault_on_most_days_give_fourteen_bids_that_are_all_settled(tmp_path, monkeypatch):
    root = small_workspace(tmp_path, days=52)
    feeds, hang = Feeds(root), threading.Event()
    faults = [
        "none", "a file of garbage", "no weather", "no meters", "a home is silent", "late prices", "a reading in Wh",
        "a file twice", "the forecast crashes", "the strategy crashes", "no imbalance prices", "the forecast hangs",
        "a wrong reading", "settlement crashes",
    ]  # fmt: skip
    late = {"no weather": "weather", "no meters": "meters", "no imbalance prices": "imbalance"}
    states = {}
    with webhook_receiver() as (address, posts):
        append_settings(root, f'webhook_url = "{address}"')
        for number, fault in enumerate(faults):
            today = FIRST_RUN + timedelta(number)
            now, bad_file = at(today, "10:00"), root / "inbox/meters/bad.csv"
            if fault in ("a home is silent", "a reading in Wh", "a file twice", "a wrong reading"):
                rows = feeds.take("meters", now)
                if fault == "a home is silent":
                    feeds.drop("meters", "partial", rows[rows["home_id"] != "h02"])
                elif fault == "a reading in Wh":
                    feeds.drop("meters", "bad", rows.assign(load_kwh=1000 * rows["load_kwh"]))
                elif fault == "a wrong reading":
                    feeds.drop("meters", "wrong", rows.assign(load_kwh=rows["load_kwh"] + 0.5))
                else:
                    feeds.drop("meters", "once", rows)
                    feeds.drop("meters", "twice", rows)
                mended = rows
            else:
                mended = None
            feeds.deliver(now, but=[late.get(fault)])
            with monkeypatch.context() as patch:
                if fault == "a file of garbage":
                    bad_file.write_bytes(bytes(range(256)))
                elif fault == "the forecast crashes":
                    patch.setattr(steps, "forecast_part", fail)
                elif fault == "the strategy crashes":
                    patch.setitem(vars(built_in("stochastic")), "bid", fail)
                elif fault == "the forecast hangs":
                    patch.setattr(steps, "forecast_part", lambda *_: hang.wait())
                    patch.setattr(steps, "FORECAST_BY", 0)
                elif fault == "settlement crashes":
                    patch.setattr(steps, "settle_open_days", fail)
                posts.clear()
                output = flexbid("-w", root, "run", "--now", now.isoformat(), "--no-prefect").out
            states[fault] = posts[0]["state"] if posts else "Completed"
            assert "s3cret" not in output
            assert ("bad.csv" in output) == bad_file.exists()
            flexbid("-w", root, "export", "desk", "--day", today + timedelta(1))

            bad_file.unlink(missing_ok=True)
            if mended is not None:
                feeds.drop("meters", f"mended-{number}", mended)
            now = at(today, "13:15")
            feeds.deliver(now, but=[late.get(fault), "prices" * (fault == "late prices")])
            flexbid("-w", root, "plan", "--now", now.isoformat(), "--no-prefect", status=int(fault == "late prices"))
    hang.set()
    end = at(FIRST_RUN + timedelta(15), "10:00")
    feeds.deliver(end)
    flexbid("-w", root, "run", "--now", end.isoformat(), "--no-prefect")

    assert {fault: state for fault, state in states.items() if state != "Completed"} == {
        "a file of garbage": "Warnings",
        "no meters": "Warnings",
        "a home is silent": "Warnings",
        "a reading in Wh": "Warnings",
        "the forecast crashes": "Fallback",
        "the strategy crashes": "Fallback",
        "the forecast hangs": "Fallback",
        "settlement crashes": "Warnings",
    }
    days = [FIRST_RUN + timedelta(1 + number) for number in range(14)]
    bids, evaluations = read_result(root, "bids"), read_result(root, "evaluations")
    for day in days:
        assert_valid_bid(bids[bids["delivery_day"] == day], day)
    assert list(evaluations["delivery_day"]) == days
    assert not evaluations["estimated"].any()

    # Every day ends up settled on the true readings, whatever was wrong or missing at first.
    truth = feeds.everything["meters"].groupby("start")[["load_kwh", "pv_kwh"]].sum()
    settled = read_result(root, "settlements").set_index("start").sort_index()
    devices = read_result(root, "deliveries").groupby("start")["energy_kwh"].sum()
    expected = (truth["load_kwh"] - truth["pv_kwh"])[settled.index] + devices + settled["curtailed_kwh"]
    np.testing.assert_allclose(settled["metered_kwh"], expected, atol=1e-6)


@pytest.fixture
def bid_made(backfilled_copy):
    flexbid("-w", backfilled_copy, "run", "--now", "2025-05-06T10:00", "--no-prefect")
    return backfilled_copy


def test_after_gate_closure_neither_a_run_nor_a_backfill_replaces_the_live_bid(bid_made):
    def live_bid():
        return flexbid("-w", bid_made, "export", "bids", "--mode", "live").out

    before = live_bid()
    append_settings(bid_made, "[forecast]\nscenarios = 3")
    assert "stands" in flexbid("-w", bid_made, "run", "--now", "2025-05-06T12:01", "--no-prefect").out
    flexbid("-w", bid_made, "backfill", "2025-05-07", "2025-05-07", "--no-prefect")
    assert live_bid() == before
    flexbid("-w", bid_made, "run", "--now", "2025-05-06T11:00", "--no-prefect")
    assert live_bid() != before


def test_status_passes_until_the_next_bid_is_due_and_names_what_is_stale(bid_made):
    def problems(now, status):
        checks = json.loads(flexbid("-w", bid_made, "status", "--json", "--now", now, status=status).out)
        return [check["subject"] for check in checks if not check["ok"]]

    assert problems("2025-05-06T09:00", 0) == problems("2025-05-07T10:59", 0) == []
    assert problems("2025-05-07T11:00", 1) == ["bid of stochastic for 2025-05-08"]
    assert problems("2025-05-20T09:00", 1)[1:] == ["meters", "prices", "weather", "settlement of stochastic"]


def test_dispatch_prints_only_csv_with_a_setpoint_for_each_device(bid_made):
    setpoints = flexbid("-w", bid_made, "dispatch", "--now", "2025-05-07T19:20").table
    assert set(setpoints["start"]) == {"2025-05-07 17:00:00+00:00"}
    assert set(setpoints["device_id"].dropna()) == set(read_result(bid_made, "setpoints")["device_id"])


def test_a_run_that_starts_late_bids_for_the_day_that_it_was_scheduled_for(backfilled, monkeypatch):
    due = pd.Timestamp("2025-05-06 22:30", tz="UTC")  # already 7 May on the site's clock
    monkeypatch.setattr(Runner, "scheduled_start", lambda _: due)
    assert open_run(Runner(), backfilled, None, None, None).day == date(2025, 5, 8)


def test_a_strategy_that_ignores_its_time_limit_is_given_up_and_there_is_a_bid(backfilled_copy, monkeypatch):
    hang = threading.Event()
    monkeypatch.setitem(vars(built_in("stochastic")), "bid", lambda _: hang.wait())
    monkeypatch.setattr(steps, "SOLVED_BY", 0)
    output = flexbid("-w", backfilled_copy, "run", "--now", "2025-05-06T10:00", "--no-prefect").out
    hang.set()
    assert "stochastic made no bid. It was given up" in output
    assert "fell back on" in flexbid("-w", backfilled_copy, "status", "--now", "2025-05-06T10:30", status=1).out
    assert_valid_bid(read_result(backfilled_copy, "bids").query("mode == 'live'"), date(2025, 5, 7))


def test_the_bid_goes_out_when_prefects_server_is_down(backfilled_copy, tmp_path):
    environment = prefect_environment(tmp_path / "prefect", PREFECT_API_URL=f"http://127.0.0.1:{free_port()}/api")
    call = ("run", "--now", "2025-05-06T10:00", "--strategy", "idle")
    assert "goes on without Prefect" in in_new_process("-w", backfilled_copy, *call, env=environment).out
    assert_valid_bid(read_result(backfilled_copy, "bids").query("mode == 'live'"), date(2025, 5, 7))
