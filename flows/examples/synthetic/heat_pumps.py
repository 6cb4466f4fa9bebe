"""Synthetic heat pumps, and the electricity that each takes under its own thermostat."""

import numpy as np
import pandas as pd

from flows.examples.synthetic.clock import Floats, bump, drift

HEATING_BELOW_C, DESIGN_C = 16.0, -10.0


def make_heat_pumps(rng: np.random.Generator, home_ids: pd.Series, share: float) -> pd.DataFrame:
    count = max(1, round(share * len(home_ids)))
    owners = np.sort(rng.choice(home_ids.to_numpy(object), count, replace=False))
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
    pumps: pd.DataFrame, home_ids: pd.Series, hours: float, rng: np.random.Generator, hour: Floats, outside_c: Floats
) -> Floats:
    """[step, home], from [step, 1] series. Each is sized for its house at `DESIGN_C`, and is set back at night."""
    power, rated, slope = (pumps[name].to_numpy() for name in ("power_kw", "cop_at_7c", "cop_per_k"))
    cop, design_cop = (np.clip(rated + slope * (celsius - 7), 1, 7) for celsius in (outside_c, DESIGN_C))
    cold = np.maximum(HEATING_BELOW_C - outside_c, 0) / (HEATING_BELOW_C - DESIGN_C)
    habit = 1 - 0.3 * bump(hour, 2, 2.5) + 0.35 * bump(hour, 7, 1.5)
    chance = np.exp(0.2 * drift(rng, cop.shape, 3 / hours))
    kw, owners = np.full((len(hour), len(home_ids)), np.nan), pd.Index(home_ids).get_indexer(pumps["home_id"])
    kw[:, owners] = power * np.minimum(cold * design_cop / cop * habit * chance, 1)
    return kw
