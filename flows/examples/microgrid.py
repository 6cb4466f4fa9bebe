"""The example `microgrid`: the six-bus case of de Lara Filho et al., on generated data.

The sizes of PV, load, batteries and the generator, the daily shapes and the tariff are the study's tables 1 and 2, with
its dollars read as euros. It gives no lines, generator costs or shiftable loads, so those are assumed.
"""

import shlex
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from flows.examples.synthetic.clock import Clock, drift, make_clock
from flows.examples.synthetic.weather import Weather, make_weather, weather_forecasts
from flows.examples.synthetic.workspace import start_workspace, write_table

FIRST_DAY, DAYS, TIMEZONE, LATITUDE, LONGITUDE = date(2024, 6, 1), 410, "Europe/Madrid", 39.5, -0.4
LOAD_PERCENT = (81, 77, 80, 79, 79, 82, 84, 87, 90, 94, 95, 94, 93, 91, 88, 87, 91, 95, 98, 100, 97, 94, 84, 88)
PV_PERCENT = (0, 0, 0, 0, 11, 20, 40, 60, 86, 100, 100, 100, 83, 56, 32, 23, 0, 0, 0, 0, 0, 0, 0, 0)
PEAK_LOAD_KW = {"2": 2125, "3": 3329, "4": 2050, "5": 1257, "6": 1056}
PV_KW = {"2": 2000, "3": 2400, "4": 2000, "5": 0, "6": 0}
BATTERY_KWH = {"2": 3000, "3": 4000, "4": 3000}
LINE_KM = {"1-2": 4, "1-4": 4, "1-5": 6, "2-3": 4, "2-4": 2, "2-5": 6, "2-6": 4, "3-5": 4, "3-6": 2, "4-5": 8, "5-6": 6}
SHIFTABLE_HOURS = 2
"""Each bus has a shiftable load of this many hours of its peak load."""

SETTINGS = f"""\
# A synthetic microgrid of six buses on a three-rate tariff. It makes no bids: its results are setpoints and a bill.

[site]
latitude = {LATITUDE}
longitude = {LONGITUDE}
timezone = "{TIMEZONE}"
step_minutes = 60

[forecast]
holidays = "ES"

# The Brazilian white tariff.
[tariff]
import_eur_per_kwh = 0.68559
export_eur_per_kwh = 0.68559

[[tariff.periods]]
import_eur_per_kwh = 0.93679
hours = ["17:00-22:00"]

[[tariff.periods]]
import_eur_per_kwh = 1.45488
hours = ["18:00-21:00"]

[planning]
strategy = "hull"

[planning.hull]
load_factor = 0.8

# The study's rival, in which load and PV may be 15 % off their forecast, and its base case, with no uncertainty.
[strategies.budget]
base = "hull"
hull.uncertainty = "budget"

[strategies.base-case]
base = "hull"
hull.uncertainty = "none"
"""


def write_microgrid(root: Path, first_day: date = FIRST_DAY, days: int = DAYS) -> str:
    rng = np.random.default_rng(0)
    start_workspace(root, f"a microgrid of six buses, {days} days from {first_day}", SETTINGS, portfolio())
    clock = make_clock(first_day, days, 60, TIMEZONE)
    weather = make_weather(rng, clock, LATITUDE, LONGITUDE)
    write_table(root / "inbox/weather/synthetic.parquet", weather_forecasts(rng, clock, weather))
    write_table(root / "inbox/meters/synthetic.parquet", _readings(rng, clock, weather))
    command = f"flexbid -w {shlex.quote(str(root))}"
    return (
        f"Wrote a synthetic microgrid to {root}. Try:\n"
        f"  {command} backfill 2025-07-07 2025-07-13 --strategy idle,base-case,hull,budget\n"
        f"  {command} export voltages --day 2025-07-07 --strategy hull"
    )


def portfolio() -> dict[str, pd.DataFrame]:
    """Each bus's customers are one home."""
    peak, pv, capacity, km = (pd.Series(sizes, dtype=float) for sizes in (PEAK_LOAD_KW, PV_KW, BATTERY_KWH, LINE_KM))
    at = pd.Series(peak.index, peak.index)
    tables: dict[str, dict[str, object]] = {
        "buses": {"bus_id": list("123456"), "nominal_kv": 11.0, "grid": [True] + [False] * 5}
        | {"min_voltage_pu": 0.95, "max_voltage_pu": 1.05, "power_factor": 0.95},
        "lines": {"line_id": km.index, "from_bus": km.index.str[0], "to_bus": km.index.str[2]}
        | {"resistance_ohm": (0.16 * km).round(3), "reactance_ohm": (0.11 * km).round(3), "limit_kw": 5000.0},
        "homes": {"home_id": "bus-" + at, "bus_id": at, "import_limit_kw": 3 * peak, "export_limit_kw": 3 * peak}
        | {"pv_kwp": pv, "pv_curtailable": pv > 0},
        "batteries": {"device_id": "battery-" + capacity.index, "home_id": "bus-" + capacity.index}
        | {"capacity_kwh": capacity, "min_kwh": capacity / 10, "initial_kwh": capacity / 10}
        | dict.fromkeys(("charge_kw", "discharge_kw"), pv[capacity.index])
        | {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "price_eur": 100 * capacity}
        | {"cycles_at_full_depth": 2000.0, "aging_exponent": 2.0},
        "generators": {"device_id": ["thermal"], "bus_id": "1", "min_kw": 1000.0, "max_kw": 5000.0}
        | {"ramp_kw_per_hour": 2000.0, "fuel_eur_per_kwh": 0.8, "running_eur_per_hour": 150.0, "start_eur": 200.0},
        "shiftable_loads": {"device_id": "shiftable-" + at, "bus_id": at, "energy_kwh": SHIFTABLE_HOURS * peak}
        | {"max_kw": peak / 2, "shedding_eur_per_kwh": 3.0},
    }
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}


def _readings(rng: np.random.Generator, clock: Clock, weather: Weather) -> pd.DataFrame:
    """The study's day, with PV dimmed by the clouds and load moved by 4 % in common and 3 % at each bus."""
    hour, shape = clock.hour.astype(int), (len(clock), len(PEAK_LOAD_KW))
    chance = np.exp(0.04 * drift(rng, len(clock), 24)[:, None] + 0.03 * drift(rng, shape, 3))
    load = np.outer(np.take(LOAD_PERCENT, hour) / 100, list(PEAK_LOAD_KW.values())) * chance
    clearness = np.clip(0.85 - 0.1 * clock.winter - 0.15 * weather.clouds, 0.1, 1)[:, None]
    sun = np.minimum(clearness * np.exp(0.03 * rng.standard_normal(shape)), 1)
    # The study's PV peaks at 10:30. Here it follows this site's sun, which is three hours later.
    pv = np.outer(np.take(PV_PERCENT, hour - 3) / 100, list(PV_KW.values())) * sun
    return pd.DataFrame(
        {
            "start": clock.starts.repeat(shape[1]),
            "home_id": [f"bus-{bus}" for bus in PEAK_LOAD_KW] * len(clock),
            "load_kwh": load.round(1).ravel(),
            "pv_kwh": pv.round(1).ravel(),
        }
    )
