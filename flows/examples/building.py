"""The example `building`: six flats, their EVs and a shared battery behind one meter, after Tavares (2021).

The tariff, its calendar and the daily energies are the study's. The devices' sizes are assumed, the data synthetic.
"""

import shlex
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from flows.examples.synthetic.clock import Clock, bump, make_clock
from flows.examples.synthetic.meters import meter_batches
from flows.examples.synthetic.sessions import make_sessions
from flows.examples.synthetic.weather import Weather, make_weather, weather_forecasts
from flows.examples.synthetic.workspace import start_workspace, write_table

FIRST_DAY, DAYS, TIMEZONE = date(2019, 1, 1), 120, "Europe/Lisbon"
FLATS, FLATS_KWH_A_DAY, SERVICES_KWH_A_DAY, PV_KWP_A_FLAT, SESSION_KWH = 6, 171.0, 32.0, 1.5, 23.0

SETTINGS = """\
# A synthetic building on a two-rate tariff. It makes no bids: its results are setpoints and a bill.

[site]
latitude = 41.2
longitude = -8.6
timezone = "Europe/Lisbon"
step_minutes = 15

[forecast]
holidays = "PT"

# The Portuguese two-rate tariff of 2019, weekly cycle. Outside the periods below it is off-peak.
[tariff]
import_eur_per_kwh = 0.1014
export_eur_per_kwh = 0.04

[[tariff.periods]]
import_eur_per_kwh = 0.2008
weekdays = ["mon", "tue", "wed", "thu", "fri"]
hours = ["07:00-24:00"]

[[tariff.periods]]
import_eur_per_kwh = 0.2008
weekdays = ["sat"]
summer_time = false
hours = ["09:30-13:00", "18:30-22:00"]

[[tariff.periods]]
import_eur_per_kwh = 0.2008
weekdays = ["sat"]
summer_time = true
hours = ["09:00-14:00", "20:00-22:00"]

# The study's case a is `idle`, and its case c is `stochastic`. Case b has no battery:
[strategies.evs-only]
base = "stochastic"
battery_scale = 0

[strategies.no-ev-discharge]
base = "stochastic"
ev_discharge = false
"""


def write_building(root: Path) -> str:
    rng, portfolio = np.random.default_rng(0), _portfolio()
    start_workspace(root, f"a building of {FLATS} flats, {DAYS} days from {FIRST_DAY}", SETTINGS, portfolio)

    clock = make_clock(FIRST_DAY, DAYS, 15, TIMEZONE)
    weather = make_weather(rng, clock, 41.2, -8.6)
    weather = replace(weather, temperature_c=weather.temperature_c + 5)
    write_table(root / "inbox/weather/synthetic.parquet", weather_forecasts(rng, clock, weather))
    write_table(root / "inbox/meters/synthetic.parquet", _readings(rng, clock, weather))

    sessions = make_sessions(rng, portfolio["evs"], FIRST_DAY, DAYS, TIMEZONE)
    need = sessions.departure_kwh - sessions.arrival_kwh
    sessions["arrival_kwh"] = (sessions.departure_kwh - need * SESSION_KWH / need.mean()).clip(lower=12).round(2)
    write_table(root / "inbox/sessions/synthetic.parquet", sessions)
    return (
        f"Wrote a synthetic building to {root}. Try:\n"
        f"  flexbid -w {shlex.quote(str(root))} backfill 2019-03-18 2019-04-14 --strategy idle,evs-only,stochastic"
    )


def _portfolio() -> dict[str, pd.DataFrame]:
    cap_kw = round(FLATS * 6.9, 1)
    home = {"import_limit_kw": cap_kw, "export_limit_kw": cap_kw, "pv_kwp": FLATS * PV_KWP_A_FLAT}
    cells = {"home_id": "building", "charge_efficiency": 0.95, "discharge_efficiency": 0.95, "aging_exponent": 1.759}
    battery = {"capacity_kwh": 30.0, "min_kwh": 3.0, "initial_kwh": 15.0, "charge_kw": 10.0, "discharge_kw": 10.0}
    ev = {"capacity_kwh": 60.0, "min_kwh": 12.0, "charge_kw": 7.4, "discharge_kw": 7.4}
    return {
        "homes": pd.DataFrame({"home_id": ["building"], **home, "pv_curtailable": False}),
        "batteries": pd.DataFrame(
            {"device_id": ["shared-battery"], **cells, **battery, "price_eur": 9000.0, "cycles_at_full_depth": 5135.7}
        ),
        "evs": pd.DataFrame(
            {"device_id": [f"flat-{n}-ev" for n in range(1, FLATS + 1)], **cells, **ev}
            | {"price_eur": 9000.0, "cycles_at_full_depth": 2500.0}
        ),
    }


def _readings(rng: np.random.Generator, clock: Clock, weather: Weather) -> pd.DataFrame:
    """The flats and the common services, as the building's one meter sees them."""
    flats = pd.DataFrame({"home_id": [f"flat-{n}" for n in range(FLATS)], "pv_kwp": PV_KWP_A_FLAT})
    readings = pd.concat(meter_batches(rng, clock, weather, {"homes": flats, "water_heaters": flats[:0]}, {}))
    total = readings.groupby("start")[["load_kwh", "pv_kwh"]].sum()
    services = 1 + 0.6 * bump(clock.hour, 21, 2.5) + rng.exponential(0.1, len(clock))
    load = total.load_kwh * FLATS_KWH_A_DAY / total.load_kwh.sum() + services * SERVICES_KWH_A_DAY / services.sum()
    return total.assign(load_kwh=load * DAYS, home_id="building").round(3).reset_index()
