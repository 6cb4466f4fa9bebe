"""Whatever a backfill delivers, live setpoints deliver too: random small homes with synthetic data, run both ways."""

import numpy as np
import pandas as pd
import pytest

from flows.control.controller import Controller
from flows.control.simulation.homes import SimulatedHomes
from flows.day.actuals import perfect_forecast_of_steps
from flows.day.estimator import track_until
from flows.day.realtime.day import load_realtime_day
from storage.settings.operations import ControlSettings
from storage.workspace import open_workspace
from tests.flows.live.homes import FLAT, HOUR, Site, today
from tests.flows.workspaces import DAY, backfill, table

HOURS = 3
"""Every session is over by then."""
TICK_S = 60
TOLERANCE_KWH = 0.4
"""A setpoint holds for a whole tick, in which a charger gives up to 0.18 kWh. A home may lose two such ticks."""
TOLERANCE_SHARE = 0.05
"""Of what a home's cars want. A backfill sees all of a step's arrivals at its start, and live control does not."""
CHEAP_AT_TWO = FLAT + '[[tariff.periods]]\nimport_eur_per_kwh = 0.10\nhours = ["02:00-03:00"]\n'
MINUTE = pd.Timedelta(minutes=1)


def random_site(root, random, size):
    """Return homes with small connections, up to three cars and two batteries each, and tanks and dimming orders."""
    homes = np.array([f"h{number}" for number in range(size)])
    limits_kw = random.choice([4.5, 5.75, 7.5, 9.2, 17], size)
    site = Site(root, CHEAP_AT_TWO, home_id=homes[:1])
    site.put("portfolio/homes", home_id=homes, import_limit_kw=limits_kw, export_limit_kw=limits_kw)

    def devices(kind, most):
        owners = homes.repeat(random.integers(0, most + 1, size))
        return {"device_id": [f"{kind}{number}" for number in range(len(owners))], "home_id": owners}, len(owners)

    ids, count = devices("battery", 2)
    site.battery(
        **ids,
        initial_kwh=random.uniform(0, 6, count),
        discharge_kw=random.choice([1, 2.5], count),
        running_loss_kw=random.choice([0, 0.05], count),
    )
    ids, count = devices("tank", 1)
    site.put(
        "portfolio/water_heaters",
        **ids,
        capacity_kwh=8,
        initial_kwh=random.uniform(4, 8, count),
        power_kw=2,
        loss_per_hour=0.01,
    )

    ids, count = devices("car", 3)
    charge_kw = random.choice([4.6, 7.4, 11], count)
    site.car(
        **ids,
        charge_kw=charge_kw,
        min_charge_kw=random.choice([0, 1.38, 4.14, 4.14], count),
        urgent_kwh=random.choice([0, 0, 12], count),
    )
    arrival = random.integers(5, 80, count)
    stay = random.integers(20, 100, count)
    site.put(
        "inbox/sessions/today",
        device_id=ids["device_id"],
        plug_in=today("00:00") + arrival * MINUTE,
        plug_out=today("00:00") + (arrival + stay) * MINUTE,
        arrival_kwh=10,
        departure_kwh=10 + random.uniform(0.1, 0.8, count) * charge_kw * stay / 60,
    )

    dimmed = random.choice(homes, size // 4, replace=False)
    order = {"start": today("01:00"), "end": today("02:00"), "available_at": today("08:00", -1)}
    site.put("inbox/limits/dimming", home_id=dimmed, devices_limit_kw=4.2, **order)

    starts = pd.date_range(site.history[0], today("00:00", 1), freq="h", inclusive="left")
    load_kwh = random.uniform(0.1, 1, size)[:, None] * random.uniform(0.5, 2, (size, len(starts)))
    (root / "inbox/meters/history-0.csv").unlink()
    start = starts[np.tile(np.arange(len(starts)), size)]
    meters = {"load_kwh": load_kwh.ravel(), "pv_kwh": 0, "hot_water_kwh": 0.3}
    return site.put("inbox/meters/all", start=start, end=start + HOUR, home_id=homes.repeat(len(starts)), **meters)


def run_live(root, strategy):
    """Control simulated homes from midnight, and check that each setpoint is one that its device can follow."""
    workspace = open_workspace(root)
    midnight = today("00:00")
    day = load_realtime_day(workspace, DAY, midnight, strategy)
    rated = day.fleet.devices
    realized = perfect_forecast_of_steps(workspace, day.fleet, day.terms).realized
    homes = SimulatedHomes(day.fleet, day.terms, realized, TICK_S, np.zeros(len(rated), bool))
    settings = ControlSettings(interval_seconds=TICK_S)
    controller = Controller(track_until(workspace, day, midnight, strategy), settings, load_day=None)
    for _ in range(HOURS * 3600 // TICK_S):
        setpoints = controller.tick(homes.now_s, homes.readings())
        kw = setpoints.power_kw
        assert ((kw <= 0) | (kw >= rated.min_charge_kw - 1e-3)).all()
        assert ((kw <= rated.charge_kw + 1e-3) & (-kw <= rated.discharge_kw + 1e-3)).all()
        for setpoint in setpoints.for_gateways(day.fleet, homes.now_s + settings.valid_seconds):
            homes.receive(setpoint)
        homes.advance()
    assert controller.tracker.day.is_planned == (strategy != "self-consumption")
    return homes, controller.tracker


@pytest.mark.slow
@pytest.mark.parametrize(("strategy", "size", "seed"), [("self-consumption", 60, 1), ("deterministic", 12, 2)])
def test_live_control_serves_what_the_backfill_serves_within_the_same_limits(tmp_path, strategy, size, seed):
    site = random_site(tmp_path, np.random.default_rng(seed), size)
    backfill(tmp_path, strategy=strategy)
    deliveries = table(tmp_path, "deliveries")
    deliveries = deliveries[deliveries.start < today("00:00") + HOURS * HOUR]
    if strategy != "self-consumption":
        site.bid(strategy)
    homes, tracker = run_live(tmp_path, strategy)

    fleet = homes.fleet
    by_device = deliveries.groupby("device_id").unserved_kwh.sum().reindex(fleet.devices.ids)
    backfill_short_kwh = tracker.sum_by_home(by_device.to_numpy())
    live_short_kwh = tracker.sum_by_home(np.array([homes.short_kwh().get(name, 0) for name in fleet.devices.ids]))
    sessions = pd.read_csv(tmp_path / "inbox/sessions/today.csv", index_col="device_id").reindex(fleet.devices.ids)
    wanted_kwh = tracker.sum_by_home((sessions.departure_kwh - sessions.arrival_kwh).fillna(0).to_numpy())

    assert backfill_short_kwh.max() > 0.1, "The limits must bind in some home."
    assert homes.beyond_limits_kwh == 0
    assert live_short_kwh.sum() <= backfill_short_kwh.sum() + TOLERANCE_KWH
    assert (live_short_kwh - backfill_short_kwh <= np.maximum(TOLERANCE_KWH, TOLERANCE_SHARE * wanted_kwh)).all()
    assert (tracker.devices.level_kwh[fleet.devices.roles.thermal] > 0).all()


def test_a_backfill_gives_a_short_stay_no_more_than_the_connection_allows_meanwhile(tmp_path):
    """The home leaves 7 kW for the quarter of an hour in which the car is there, although its charger has 11."""
    site = Site(tmp_path, import_limit_kw=7.5).car().session("01:00", "01:15", 20, 30)
    site.put("inbox/meters/today", start=site.history[-24:] + 24 * HOUR, home_id="h", load_kwh=0.5, pv_kwh=0)
    backfill(tmp_path, strategy="idle")
    assert table(tmp_path, "deliveries").energy_kwh.sum() == pytest.approx(1.75)
