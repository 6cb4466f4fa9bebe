"""The example `building`: six flats, their EVs and a shared battery behind one meter, after Tavares (2021).

The tariff, its calendar and the daily energies are the study's. The devices' sizes are assumed, the data synthetic.
"""

import shlex
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from flows.examples.synthetic.readings import make_sessions, meter_batches
from flows.examples.synthetic.series import (
    SyntheticGrid,
    TrueWeather,
    daily_peak,
    make_grid,
    make_weather,
    weather_forecasts,
)
from flows.examples.synthetic.workspace import write_settings_and_portfolio, write_table

FIRST_DAY = date(2019, 1, 1)
DAYS = 120
TIMEZONE = "Europe/Lisbon"
LATITUDE = 41.2
LONGITUDE = -8.6
WARMER_BY_C = 5
"""The synthetic weather has Dutch temperatures."""

FLATS = 6
FLATS_KWH_PER_DAY = 171.0
COMMON_SERVICES_KWH_PER_DAY = 32.0
MEAN_SESSION_KWH = 23.0
PV_KWP_PER_FLAT = 1.5
CONNECTION_KW_PER_FLAT = 6.9

SETTINGS = f"""\
# A synthetic building on a two-rate tariff. It makes no bids: its results are setpoints and a bill.

[site]
latitude = {LATITUDE}
longitude = {LONGITUDE}
timezone = "{TIMEZONE}"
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
    """Write the example, and return what to try next."""
    rng = np.random.default_rng(0)
    portfolio = _portfolio()
    description = f"a building of {FLATS} flats, {DAYS} days from {FIRST_DAY}"
    write_settings_and_portfolio(root, description, SETTINGS, portfolio)

    grid = make_grid(FIRST_DAY, DAYS, step_minutes=15, timezone=TIMEZONE)
    weather = make_weather(rng, grid, LATITUDE, LONGITUDE)
    weather = replace(weather, temperature_c=weather.temperature_c + WARMER_BY_C)
    write_table(root / "inbox/weather/synthetic.parquet", weather_forecasts(rng, grid, weather))
    write_table(root / "inbox/meters/synthetic.parquet", _readings(rng, grid, weather))
    write_table(root / "inbox/sessions/synthetic.parquet", _sessions(rng, portfolio["evs"]))
    return (
        f"Wrote a synthetic building to {root}. Try:\n"
        f"  flexbid -w {shlex.quote(str(root))} backfill 2019-03-18 2019-04-14 --strategy idle,evs-only,stochastic"
    )


def _portfolio() -> dict[str, pd.DataFrame]:
    connection_kw = round(FLATS * CONNECTION_KW_PER_FLAT, 1)
    homes = {
        "home_id": ["building"],
        "import_limit_kw": connection_kw,
        "export_limit_kw": connection_kw,
        "pv_kwp": FLATS * PV_KWP_PER_FLAT,
        "pv_curtailable": False,
    }
    common = {"home_id": "building", "charge_efficiency": 0.95, "discharge_efficiency": 0.95, "aging_exponent": 1.759}
    batteries = {
        "device_id": ["shared-battery"],
        **common,
        "capacity_kwh": 30.0,
        "min_kwh": 3.0,
        "initial_kwh": 15.0,
        "charge_kw": 10.0,
        "discharge_kw": 10.0,
        "price_eur": 9000.0,
        "cycles_at_full_depth": 5135.7,
    }
    evs = {
        "device_id": [f"flat-{number}-ev" for number in range(1, FLATS + 1)],
        **common,
        "capacity_kwh": 60.0,
        "min_kwh": 12.0,
        "charge_kw": 7.4,
        "discharge_kw": 7.4,
        "price_eur": 9000.0,
        "cycles_at_full_depth": 2500.0,
    }
    return {"homes": pd.DataFrame(homes), "batteries": pd.DataFrame(batteries), "evs": pd.DataFrame(evs)}


def _readings(rng: np.random.Generator, grid: SyntheticGrid, weather: TrueWeather) -> pd.DataFrame:
    """Return the building's one meter: the flats plus the common services, scaled to the study's daily energies."""
    flats = pd.DataFrame({"home_id": [f"flat-{number}" for number in range(FLATS)], "pv_kwp": PV_KWP_PER_FLAT})
    without_tanks = {"homes": flats, "water_heaters": flats[:0]}
    readings = pd.concat(meter_batches(rng, grid, weather, without_tanks, extra_columns={}))
    total = readings.groupby("start")[["load_kwh", "pv_kwh"]].sum()
    services_profile = 1 + 0.6 * daily_peak(grid.hour, 21, 2.5) + rng.exponential(0.1, len(grid))

    # Each is scaled so that its sum over the whole period is one day's energy. Times DAYS, that is its daily mean.
    flats_kwh = total.load_kwh * FLATS_KWH_PER_DAY / total.load_kwh.sum()
    services_kwh = services_profile * COMMON_SERVICES_KWH_PER_DAY / services_profile.sum()
    return total.assign(load_kwh=(flats_kwh + services_kwh) * DAYS, home_id="building").round(3).reset_index()


def _sessions(rng: np.random.Generator, evs: pd.DataFrame) -> pd.DataFrame:
    """Return commuters' sessions, scaled to the study's mean energy. No EV arrives below its minimum level."""
    sessions = make_sessions(rng, evs, FIRST_DAY, DAYS, TIMEZONE)
    needed_kwh = sessions.departure_kwh - sessions.arrival_kwh
    scaled_kwh = needed_kwh * MEAN_SESSION_KWH / needed_kwh.mean()
    sessions["arrival_kwh"] = (sessions.departure_kwh - scaled_kwh).clip(lower=12).round(2)
    return sessions
