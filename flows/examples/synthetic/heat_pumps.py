"""Synthetic heat pumps, and their demand under their own thermostats."""

import numpy as np
import pandas as pd

from flows.examples.synthetic.portfolio import choose_homes
from flows.examples.synthetic.series import Floats, ar1_noise, daily_peak

HEATING_LIMIT_C = 16.0
"""Above this outdoor temperature a house needs no heating."""
DESIGN_TEMPERATURE_C = -10.0
"""At this outdoor temperature a heat pump runs at full power."""


def make_heat_pumps(rng: np.random.Generator, home_ids: pd.Series, share: float) -> pd.DataFrame:
    owners = choose_homes(rng, home_ids.to_numpy(object), share)
    count = len(owners)
    power = rng.uniform(2.2, 3.6, count).round(1)
    table = {
        "device_id": owners + "-pump",
        "home_id": owners,
        "power_kw": power,
        "capacity_kwh": (power * rng.uniform(2.5, 4.5, count)).round(1),
        "initial_kwh": 0.0,
        "loss_per_hour": rng.uniform(0.015, 0.03, count).round(4),
        "cop_at_7c": rng.uniform(3.2, 4.0, count).round(2),
        "cop_per_k": 0.08,
    }
    return pd.DataFrame(table)


def heat_pump_kw(
    pumps: pd.DataFrame,
    home_ids: pd.Series,
    step_hours: float,
    rng: np.random.Generator,
    hour: Floats,
    outdoor_c: Floats,
) -> Floats:
    """Return the electric power of heat pumps on their own thermostats, which have a night setback.

    With its first three arguments bound it is a `DemandModel`. A home without a heat pump gets NaN.
    """

    def cop_at(temperature_c: Floats | float) -> Floats:
        return np.clip(pumps["cop_at_7c"].to_numpy() + pumps["cop_per_k"].to_numpy() * (temperature_c - 7), 1, 7)

    cop = cop_at(outdoor_c)
    share_of_design_heat = np.maximum(HEATING_LIMIT_C - outdoor_c, 0) / (HEATING_LIMIT_C - DESIGN_TEMPERATURE_C)
    thermostat_profile = 1 - 0.3 * daily_peak(hour, 2, 2.5) + 0.35 * daily_peak(hour, 7, 1.5)
    noise = np.exp(0.2 * ar1_noise(rng, cop.shape, 3 / step_hours))
    utilization = share_of_design_heat * cop_at(DESIGN_TEMPERATURE_C) / cop * thermostat_profile * noise

    power_kw = np.full((len(hour), len(home_ids)), np.nan)
    owners = pd.Index(home_ids).get_indexer(pumps["home_id"])
    power_kw[:, owners] = pumps["power_kw"].to_numpy() * np.minimum(utilization, 1)
    return power_kw
