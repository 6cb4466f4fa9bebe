"""Hardware columns, caps on devices and charges, from a workspace's files to its setpoints and bills."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from flows.day.estimator import track_until
from flows.day.realtime.day import load_realtime_day
from flows.day.realtime.setpoints import choose_setpoints
from flows.day.realtime.tracker import DeviceMeasurements, StateTracker
from optimization.delivery import rules
from optimization.devices import ByRole
from optimization.fleet import LastFull, State
from storage.errors import InputError
from storage.workspace import open_workspace
from tests.flows.commands import flexbid
from tests.flows.live.sites import DAY, Site, hours
from tests.flows.workspaces import at

CHARGES = """
[charges.c]
export_fee_eur_per_kwh = -0.08
premium_stops_at_negative_prices = true
import_spot_factor = 2
peak_eur_per_kw_month = 4
[[charges.c.peak_periods]]
hours = ["17:00-20:00"]
[operations]"""


@pytest.fixture
def site(tmp_path):
    return Site.make(tmp_path, "idle")


def realtime_day(site, clock):
    flexbid("-w", site.root, "ingest")
    return load_realtime_day(open_workspace(site.root), DAY, at(DAY, clock), None)


def test_a_dimming_order_caps_the_car_and_not_the_house(site):
    (site.root / "portfolio/evs.csv").write_text(
        "device_id,home_id,capacity_kwh,charge_kw,min_charge_kw\ncar,h,60,11,4.14\n"
    )
    site.meters(hours(DAY)[:17], load_kwh=6)
    stay = {"plug_in": [at(DAY, "17:00")], "plug_out": at(DAY, "19:00")}
    site.put("sessions", device_id="car", arrival_kwh=20, departure_kwh=42, **stay)
    site.put("limits", start=hours(DAY)[17:18], home_id="h", devices_limit_kw=4.2)
    day = realtime_day(site, "17:00")
    chosen = choose_setpoints(track_until(day.workspace, day, at(DAY, "17:00"), None))
    assert chosen.power_kw.tolist() == pytest.approx([0, 4.2])
    assert chosen.import_headroom_kw == pytest.approx([0])


def test_live_levels_count_the_running_loss_and_a_tank_that_is_due_heats_once(site):
    site.edit("aging_exponent\n", "aging_exponent,running_loss_kw\n", "portfolio/batteries.csv")
    site.edit(",1\n", ",1,0.05\n", "portfolio/batteries.csv")
    tanks = "device_id,home_id,capacity_kwh,initial_kwh,power_kw,loss_per_hour,full_every_days\nt,h,6,2,2,0,7\n"
    (site.root / "portfolio/water_heaters.csv").write_text(tanks)
    day = realtime_day(site, "00:00")
    wanted_kwh = ByRole(cycling=-0.5, thermal=0.0, sessions=0.0)
    day = replace(day, policy=lambda observation: rules.follow(observation, wanted_kwh))
    midnight_s = at(DAY, "00:00").timestamp()
    due_at_seven = LastFull(day.fleet.devices.ids[1:], np.array([midnight_s + 3600 * (7 - 7 * 24)]))
    tracker = StateTracker(day, replace(State.initial(day.fleet), last_full=due_at_seven))
    tank_kw = []
    for _ in range(4):
        chosen = choose_setpoints(tracker)
        chosen.apply(tracker)
        tank_kw.append(chosen.power_kw[1])
        tracker.advance(tracker.end_s, DeviceMeasurements.nothing(2))
        tracker.next_step()
    assert tank_kw == pytest.approx([0, 2, 2, 0])
    assert tracker.devices.level_kwh == pytest.approx([5 - 4 * 0.55, 6])
    assert tracker.state().last_full.time_s[0] >= midnight_s + 3 * 3600


def test_the_charges_of_the_settings_reach_the_bill(site):
    site.edit("[operations]", CHARGES)
    site.edit("joins_on\nh,17,17,", "charges\nh,17,17,c", "portfolio/homes.csv")
    site.prices(hours(DAY), [-10] + [100] * 23)
    load_kwh = [0, 0, 5] + [0] * 14 + [2] + [0] * 6
    site.put("meters", start=hours(DAY), home_id="h", load_kwh=load_kwh, pv_kwh=[1, 1] + [0] * 22)
    flexbid("-w", site.root, "backfill", DAY, DAY, "--no-prefect")
    other_eur = pd.read_parquet(site.root / "lake/evaluations").other_eur.item()
    assert other_eur == pytest.approx(-0.08 + 7 * 0.1 + 2 * 4)


@pytest.mark.parametrize(
    ("table", "remedy"),
    [
        ('[[charges.c.peak_periods]]\nhours = ["17:00-20:00"]', "Set peak_eur_per_kw_month"),
        ("[charges.c]\nimport_spot_factor = 2\n[tariff]\nimport_eur_per_kwh = 0.3", "Set dynamic = true"),
        ("[charges.c]\npremium_stops_at_negative_prices = true\n[tariff]\nimport_eur_per_kwh = 0.3", "Set dynamic or"),
    ],
)
def test_a_charge_that_could_have_no_effect_is_refused(site, table, remedy):
    site.edit("[operations]", f"{table}\n[operations]")
    with pytest.raises(InputError, match=remedy):
        open_workspace(site.root)
