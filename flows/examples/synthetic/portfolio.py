"""A synthetic portfolio in which no two devices are alike."""

import numpy as np
import pandas as pd

# The share of homes that have each.
BATTERY_SHARE = 0.64
TANK_SHARE = 0.6
EV_SHARE = 0.24
PV_SHARE = 0.9

AGING_EXPONENT = 1.759
"""The wear of a cycle grows with its depth to this power."""


def make_portfolio(rng: np.random.Generator, homes: int) -> dict[str, pd.DataFrame]:
    """Return the tables of portfolio/ by name. However few the homes, there is a battery, a tank and an EV."""
    digits = max(2, len(str(homes)))
    home_ids = np.array([f"h{number:0{digits}}" for number in range(1, homes + 1)], dtype=object)
    has_pv = pd.Index(home_ids).isin(choose_homes(rng, home_ids, PV_SHARE))
    homes_table = {
        "home_id": home_ids,
        "import_limit_kw": 17.0,
        "export_limit_kw": 17.0,
        "pv_kwp": np.where(has_pv, rng.uniform(2.5, 8, homes).round(1), 0.0),
        "pv_curtailable": has_pv,
    }
    return {
        "homes": pd.DataFrame(homes_table),
        "batteries": _batteries(rng, choose_homes(rng, home_ids, BATTERY_SHARE)),
        "water_heaters": _water_heaters(rng, choose_homes(rng, home_ids, TANK_SHARE)),
        "evs": _evs(rng, choose_homes(rng, home_ids, EV_SHARE)),
    }


def choose_homes(rng: np.random.Generator, home_ids: np.ndarray, share: float) -> np.ndarray:
    """Return a random share of the homes, and at least one, in order."""
    count = max(1, round(share * len(home_ids)))
    return np.sort(rng.choice(home_ids, count, replace=False))


def _batteries(rng: np.random.Generator, home_ids: np.ndarray) -> pd.DataFrame:
    count = len(home_ids)
    capacity = rng.uniform(5, 14, count).round(1)
    power = (capacity * rng.uniform(0.35, 0.55, count)).round(2)
    efficiency = rng.uniform(0.93, 0.97, count).round(3)
    table = {
        "device_id": home_ids + "-battery",
        "home_id": home_ids,
        "capacity_kwh": capacity,
        "charge_kw": power,
        "discharge_kw": power,
        "charge_efficiency": efficiency,
        "discharge_efficiency": efficiency,
        "min_kwh": (0.1 * capacity).round(2),
        "initial_kwh": (0.5 * capacity).round(2),
        "price_eur": (capacity * rng.uniform(240, 360, count)).round(),
        "cycles_at_full_depth": rng.uniform(4500, 6500, count).round(),
        "aging_exponent": AGING_EXPONENT,
    }
    return pd.DataFrame(table)


def _water_heaters(rng: np.random.Generator, home_ids: np.ndarray) -> pd.DataFrame:
    count = len(home_ids)
    capacity = rng.uniform(8, 14, count).round(1)
    table = {
        "device_id": home_ids + "-tank",
        "home_id": home_ids,
        "capacity_kwh": capacity,
        "power_kw": rng.choice([2.0, 2.5, 3.0], count),
        "initial_kwh": (0.6 * capacity).round(2),
        "loss_per_hour": rng.uniform(0.003, 0.007, count).round(5),
    }
    return pd.DataFrame(table)


def _evs(rng: np.random.Generator, home_ids: np.ndarray) -> pd.DataFrame:
    count = len(home_ids)
    capacity = rng.uniform(45, 80, count).round()
    power = rng.choice([3.7, 7.4, 7.4], count)
    is_bidirectional = np.arange(count) % 3 == 0
    table = {
        "device_id": home_ids + "-ev",
        "home_id": home_ids,
        "capacity_kwh": capacity,
        "min_kwh": (0.2 * capacity).round(1),
        "charge_kw": power,
        "discharge_kw": np.where(is_bidirectional, power, 0.0),
        "charge_efficiency": 0.95,
        "discharge_efficiency": 0.95,
        "price_eur": 140 * capacity,
        "cycles_at_full_depth": 2500.0,
        "aging_exponent": AGING_EXPONENT,
    }
    return pd.DataFrame(table)
