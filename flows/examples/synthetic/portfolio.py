"""A synthetic portfolio in which no two devices are alike."""

import numpy as np
import pandas as pd

BATTERY_SHARE, TANK_SHARE, EV_SHARE, PV_SHARE = 0.64, 0.6, 0.24, 0.9
AGING_EXPONENT = 1.759


def make_portfolio(rng: np.random.Generator, homes: int) -> dict[str, pd.DataFrame]:
    """The tables of portfolio/, by name. However few the homes, there is a device of each kind."""
    home_ids = np.array([f"h{number:0{max(2, len(str(homes)))}}" for number in range(1, homes + 1)], dtype=object)

    def some(share: float) -> np.ndarray:
        return np.sort(rng.choice(home_ids, max(1, round(share * homes)), replace=False))

    has_pv = pd.Index(home_ids).isin(some(PV_SHARE))
    homes_table = {
        "home_id": home_ids,
        "import_limit_kw": 17.0,
        "export_limit_kw": 17.0,
        "pv_kwp": np.where(has_pv, rng.uniform(2.5, 8, homes).round(1), 0.0),
        "pv_curtailable": has_pv,
    }
    return {
        "homes": pd.DataFrame(homes_table),
        "batteries": _batteries(rng, some(BATTERY_SHARE)),
        "water_heaters": _water_heaters(rng, some(TANK_SHARE)),
        "evs": _evs(rng, some(EV_SHARE)),
    }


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
    table = {
        "device_id": home_ids + "-ev",
        "home_id": home_ids,
        "capacity_kwh": capacity,
        "min_kwh": (0.2 * capacity).round(1),
        "charge_kw": power,
        "discharge_kw": np.where(np.arange(count) % 3 == 0, power, 0.0),
        "charge_efficiency": 0.95,
        "discharge_efficiency": 0.95,
        "price_eur": 140 * capacity,
        "cycles_at_full_depth": 2500.0,
        "aging_exponent": AGING_EXPONENT,
    }
    return pd.DataFrame(table)
