"""The example `microgrid`: the six-bus case of de Lara Filho et al., on generated data.

The sizes of PV, load, batteries and the generator, the daily shapes and the tariff are the study's tables 1 and 2, with
its dollars read as euros. It gives no lines, generator costs or shiftable loads, so those are assumed.
"""

import shlex
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from flows.examples.synthetic.series import (
    SyntheticGrid,
    TrueWeather,
    ar1_noise,
    make_grid,
    make_weather,
    weather_forecasts,
)
from flows.examples.synthetic.workspace import write_settings_and_portfolio, write_table

FIRST_DAY = date(2024, 6, 1)
DAYS = 410
TIMEZONE = "Europe/Madrid"
LATITUDE = 39.5
LONGITUDE = -0.4

# By hour of the day, as a percentage of the peak.
LOAD_PERCENT = (81, 77, 80, 79, 79, 82, 84, 87, 90, 94, 95, 94, 93, 91, 88, 87, 91, 95, 98, 100, 97, 94, 84, 88)
PV_PERCENT = (0, 0, 0, 0, 11, 20, 40, 60, 86, 100, 100, 100, 83, 56, 32, 23, 0, 0, 0, 0, 0, 0, 0, 0)
# By bus, and by pair of buses.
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
    """Write the example, and return what to try next."""
    rng = np.random.default_rng(0)
    description = f"a microgrid of six buses, {days} days from {first_day}"
    write_settings_and_portfolio(root, description, SETTINGS, portfolio())
    grid = make_grid(first_day, days, step_minutes=60, timezone=TIMEZONE)
    weather = make_weather(rng, grid, LATITUDE, LONGITUDE)
    write_table(root / "inbox/weather/synthetic.parquet", weather_forecasts(rng, grid, weather))
    write_table(root / "inbox/meters/synthetic.parquet", _readings(rng, grid, weather))
    command = f"flexbid -w {shlex.quote(str(root))}"
    return (
        f"Wrote a synthetic microgrid to {root}. Try:\n"
        f"  {command} backfill 2025-07-07 2025-07-13 --strategy idle,base-case,hull,budget\n"
        f"  {command} export voltages --day 2025-07-07 --strategy hull"
    )


def portfolio() -> dict[str, pd.DataFrame]:
    """Return the tables of portfolio/ by name. The customers at each bus are one home."""
    peak_kw = pd.Series(PEAK_LOAD_KW, dtype=float)
    pv_kw = pd.Series(PV_KW, dtype=float)
    battery_kwh = pd.Series(BATTERY_KWH, dtype=float)
    line_km = pd.Series(LINE_KM, dtype=float)
    load_buses = pd.Series(peak_kw.index, peak_kw.index)
    tables: dict[str, dict[str, object]] = {
        "buses": {
            "bus_id": list("123456"),
            "nominal_kv": 11.0,
            "grid": [True, False, False, False, False, False],
            "min_voltage_pu": 0.95,
            "max_voltage_pu": 1.05,
            "power_factor": 0.95,
        },
        "lines": {
            "line_id": line_km.index,
            "from_bus": line_km.index.str[0],
            "to_bus": line_km.index.str[2],
            "resistance_ohm": (0.16 * line_km).round(3),
            "reactance_ohm": (0.11 * line_km).round(3),
            "limit_kw": 5000.0,
        },
        "homes": {
            "home_id": "bus-" + load_buses,
            "bus_id": load_buses,
            "import_limit_kw": 3 * peak_kw,
            "export_limit_kw": 3 * peak_kw,
            "pv_kwp": pv_kw,
            "pv_curtailable": pv_kw > 0,
        },
        "batteries": {
            "device_id": "battery-" + battery_kwh.index,
            "home_id": "bus-" + battery_kwh.index,
            "capacity_kwh": battery_kwh,
            "min_kwh": battery_kwh / 10,
            "initial_kwh": battery_kwh / 10,
            "charge_kw": pv_kw[battery_kwh.index],
            "discharge_kw": pv_kw[battery_kwh.index],
            "charge_efficiency": 0.95,
            "discharge_efficiency": 0.95,
            "price_eur": 100 * battery_kwh,
            "cycles_at_full_depth": 2000.0,
            "aging_exponent": 2.0,
        },
        "generators": {
            "device_id": ["thermal"],
            "bus_id": "1",
            "min_kw": 1000.0,
            "max_kw": 5000.0,
            "ramp_kw_per_hour": 2000.0,
            "fuel_eur_per_kwh": 0.8,
            "running_eur_per_hour": 150.0,
            "start_eur": 200.0,
        },
        "shiftable_loads": {
            "device_id": "shiftable-" + load_buses,
            "bus_id": load_buses,
            "energy_kwh": SHIFTABLE_HOURS * peak_kw,
            "max_kw": peak_kw / 2,
            "shedding_eur_per_kwh": 3.0,
        },
    }
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}


def _readings(rng: np.random.Generator, grid: SyntheticGrid, weather: TrueWeather) -> pd.DataFrame:
    """Repeat the study's day. Clouds dim the PV, and the load varies by 4 % at all buses together and 3 % at each."""
    hour = grid.hour.astype(int)
    bus_count = len(PEAK_LOAD_KW)
    shape = (len(grid), bus_count)

    common_noise = ar1_noise(rng, len(grid), 24)[:, None]
    bus_noise = ar1_noise(rng, shape, 3)
    typical_load_kw = np.outer(np.take(LOAD_PERCENT, hour) / 100, list(PEAK_LOAD_KW.values()))
    load_kw = typical_load_kw * np.exp(0.04 * common_noise + 0.03 * bus_noise)

    clearness = np.clip(0.85 - 0.1 * grid.winter - 0.15 * weather.clouds, 0.1, 1)[:, None]
    local_clearness = np.minimum(clearness * np.exp(0.03 * rng.standard_normal(shape)), 1)
    # The study's PV peaks at 10:30. Here it follows this site's sun, which is three hours later.
    pv_kw = np.outer(np.take(PV_PERCENT, hour - 3) / 100, list(PV_KW.values())) * local_clearness
    return pd.DataFrame(
        {
            "start": grid.starts.repeat(bus_count),
            "home_id": [f"bus-{bus}" for bus in PEAK_LOAD_KW] * len(grid),
            "load_kwh": load_kw.round(1).ravel(),
            "pv_kwh": pv_kw.round(1).ravel(),
        }
    )
