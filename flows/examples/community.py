"""The example `community`: ten synthetic households that share energy, with a roof and a battery in common."""

import shlex
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from flows.examples.synthetic.readings import meter_batches
from flows.examples.synthetic.series import SyntheticGrid, TrueWeather, make_grid, make_weather, weather_forecasts
from flows.examples.synthetic.workspace import LATITUDE, LONGITUDE, TIMEZONE, write_settings_and_portfolio, write_table

FIRST_DAY = date(2025, 3, 1)
DAYS = 94
HOUSEHOLD_PV_KWP = (6.0, 4.5, 5.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
SHARED_SITE = "hall"
SHARED_PV_KWP = 15.0

SETTINGS = f"""\
# A synthetic energy community. Its rates are invented. It makes no bids: its results are setpoints and bills.

[site]
latitude = {LATITUDE}
longitude = {LONGITUDE}
timezone = "{TIMEZONE}"
step_minutes = 60

[market]
# Each home pays its own retail rates, and plans minimize their sum.
trading = false
# Grid fees and taxes on a kWh from the grid.
import_fee_eur_per_kwh = 0.12

[forecast]
holidays = "NL"

# The column `retail` of portfolio/homes.csv names each home's contract.
[retail.fixed]
import_eur_per_kwh = 0.18
export_eur_per_kwh = 0.05

# The column `community` names its community.
[communities.village]
# With "static", each member receives its `community_share` of the pool.
key = "dynamic"
# A kWh from the community costs these two, in place of the retail rate and the fee above.
price_eur_per_kwh = 0.11
import_fee_eur_per_kwh = 0.03
# The hall has no household. Its costs and earnings go to the members, by their `community_share`.
cost_key = "share"
"""


def write_community(root: Path) -> str:
    """Write the example, and return what to try next."""
    rng = np.random.default_rng(0)
    homes = _homes()
    description = f"a community of {len(HOUSEHOLD_PV_KWP)} households, {DAYS} days from {FIRST_DAY}"
    write_settings_and_portfolio(root, description, SETTINGS, {"homes": homes, "batteries": _batteries()})

    grid = make_grid(FIRST_DAY, DAYS, step_minutes=60, timezone=TIMEZONE)
    weather = make_weather(rng, grid, LATITUDE, LONGITUDE)
    write_table(root / "inbox/weather/synthetic.parquet", weather_forecasts(rng, grid, weather))
    write_table(root / "inbox/meters/synthetic.parquet", _readings(rng, grid, weather, homes))
    workspace = shlex.quote(str(root))
    return (
        f"Wrote a synthetic energy community to {root}. Try:\n"
        f"  flexbid -w {workspace} backfill 2025-05-01 2025-05-31 --strategy idle,self-consumption,stochastic\n"
        f"  flexbid -w {workspace} statements 2025-05 --mode backfill --out statements"
    )


def _homes() -> pd.DataFrame:
    count = len(HOUSEHOLD_PV_KWP)
    common = {"retail": "fixed", "community": "village"}
    households = {
        "home_id": [f"h{number:02}" for number in range(1, count + 1)],
        "import_limit_kw": 17.0,
        "export_limit_kw": 17.0,
        "pv_kwp": HOUSEHOLD_PV_KWP,
        **common,
        "community_share": 1 / count,
        "has_load": True,
    }
    shared_site = {
        "home_id": [SHARED_SITE],
        "import_limit_kw": 35.0,
        "export_limit_kw": 35.0,
        "pv_kwp": SHARED_PV_KWP,
        **common,
        "community_share": 0.0,
        "has_load": False,
    }
    return pd.concat([pd.DataFrame(households), pd.DataFrame(shared_site)], ignore_index=True)


def _batteries() -> pd.DataFrame:
    capacity_kwh = np.array([10.0, 40.0])
    return pd.DataFrame(
        {
            "device_id": ["h01-battery", "shared-battery"],
            "home_id": ["h01", SHARED_SITE],
            "capacity_kwh": capacity_kwh,
            "min_kwh": 0.1 * capacity_kwh,
            "initial_kwh": 0.5 * capacity_kwh,
            "charge_kw": 0.5 * capacity_kwh,
            "discharge_kw": 0.5 * capacity_kwh,
            "charge_efficiency": 0.95,
            "discharge_efficiency": 0.95,
            "price_eur": 300 * capacity_kwh,
            "cycles_at_full_depth": 5000.0,
            "aging_exponent": 1.759,
        }
    )


def _readings(rng: np.random.Generator, grid: SyntheticGrid, weather: TrueWeather, homes: pd.DataFrame) -> pd.DataFrame:
    """Return each household's load and PV, and the shared site's PV alone."""
    without_tanks = {"homes": homes, "water_heaters": homes[:0]}
    readings = pd.concat(meter_batches(rng, grid, weather, without_tanks, extra_columns={}), ignore_index=True)
    readings["load_kwh"] = readings.load_kwh.mask(readings.home_id == SHARED_SITE)
    return readings.drop(columns="hot_water_kwh")
