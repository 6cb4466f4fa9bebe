"""Takes a household's rows out of the working arrays of a day: its plans, its forecasts and its states."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from flows.day.records import PlanRecord
from flows.live.upkeep.household import Household
from flows.migrations.format_1 import upgrade_day_arrays, upgrade_outlook_arrays
from optimization.arrays import Flags
from optimization.strategies.interface import GENERATED, SHIFTED
from optimization.strategies.shards.plans import NET_LOAD, ROW_KIND_OF, SHADOW_PRICE
from storage.serialization import unpack

Arrays = dict[str, Any]

_ID_ARRAYS = ("ids", "names", "keys", "home_ids", "device_ids", "home_id", "device_id")
_OF_THE_PORTFOLIO = (NET_LOAD, SHADOW_PRICE, GENERATED, SHIFTED)
_SUPERSEDED = (
    "fleet.batteries.",
    "fleet.tanks.",
    "fleet.evs.",
    "plan.arrays.battery_past_kwh",
    "load_share",
    "pv_share",
)
_OF_ALL_SAMPLES = ("sessions.days", "sessions.probability", "sessions.profile_kwh")


def kept_plan_rows(household: Household, plan_record: Arrays) -> dict[str, Flags]:
    """Return, for each kind of row that a day's plans have, which rows are other households'."""
    fleet = unpack(PlanRecord, upgrade_day_arrays(plan_record)).fleet
    homes = np.asarray(fleet.homes.ids != household.home)
    devices = homes[fleet.devices.home]
    is_cycling, is_thermal, is_session = fleet.devices.roles
    return {
        "device": devices,
        "resident": devices[~is_session],
        "cycling": devices[is_cycling],
        "thermal": devices[is_thermal],
        "home": homes,
    }


def without_household(household: Household, arrays: Arrays, plan_rows: Mapping[str, Flags] | None = None) -> Arrays:
    """Return the arrays without the household. `plan_rows` is needed for a later plan, which lists no devices."""
    if "tank_home_ids" in arrays:
        if household.home in arrays["home_ids"]:
            return _outlook_without(household, _without_superseded(upgrade_outlook_arrays(arrays)))
        return arrays
    if "fleet.homes.ids" in arrays and household.home in arrays["fleet.homes.ids"]:
        plan_rows = kept_plan_rows(household, arrays)
        arrays = _fleet_without(_without_superseded(upgrade_day_arrays(arrays)), plan_rows)
    if plan_rows and "plan.energy_kwh" in arrays:
        arrays = _plan_without(arrays, plan_rows)
    return _tables_without(household, arrays)


def _without_superseded(upgraded: Mapping[str, Any]) -> Arrays:
    """Drop the arrays of format 1 that an upgrade has converted. They would bring the home back."""
    return {key: array for key, array in upgraded.items() if not key.startswith(_SUPERSEDED)}


def _fleet_without(arrays: Arrays, kept: Mapping[str, Flags]) -> Arrays:
    arrays = _take(arrays, _under(arrays, "fleet.homes."), kept["home"])
    arrays = _take(arrays, ["fleet.network.home_bus"], kept["home"])
    arrays = _take(arrays, _under(arrays, "fleet.devices."), kept["device"])
    arrays = _take(arrays, _under(arrays, "start.residents."), kept["resident"])
    return arrays | {"fleet.devices.home": _new_rows(kept["home"])[arrays["fleet.devices.home"]]}


def _plan_without(arrays: Arrays, kept: Mapping[str, Flags]) -> Arrays:
    arrays = _take(arrays, ["plan.energy_kwh", "plan.level_kwh"], kept["device"])
    for key in _under(arrays, "plan.arrays."):
        name = key.removeprefix("plan.arrays.")
        if name in ROW_KIND_OF:
            arrays = _take(arrays, [key], kept[ROW_KIND_OF[name]])
        elif name not in _OF_THE_PORTFOLIO and arrays[key].ndim > 1:
            # A strategy's own array shows what it has a row for only by its length.
            rows = next((rows for rows in kept.values() if len(rows) == len(arrays[key])), None)
            arrays = arrays if rows is None else _take(arrays, [key], rows)
    return arrays


def _outlook_without(household: Household, arrays: Arrays) -> Arrays:
    """The sums over all homes stay, so that each other home keeps exactly the scenarios that it had."""
    homes = arrays["home_ids"] != household.home
    samples = [f"homes.{series}.{name}" for series in ("load", "pv") for name in ("codes", "unit_kwh")]
    arrays = _take(arrays, ["home_ids", *samples], homes)
    tanks = arrays["tank_home_ids"] != household.home
    arrays = _take(arrays, ["tank_home_ids", "hot_water.measured_kwh", "hot_water.away"], tanks)
    heat_pump_arrays = {
        "homes.metered_rows": ["homes.heat_pump.codes", "homes.heat_pump.unit_kwh"],
        "homes.estimated_rows": ["homes.estimated_share", "homes.estimated_most_kwh"],
    }
    for home_rows, others in heat_pump_arrays.items():
        arrays = _take(arrays, [home_rows, *others], homes[arrays[home_rows]])
        arrays[home_rows] = _new_rows(homes)[arrays[home_rows]]
    sessions = ~household.is_among(arrays["sessions.device_id"], are_homes=False)
    arrays = _take(arrays, [key for key in _under(arrays, "sessions.") if key not in _OF_ALL_SAMPLES], sessions)
    about = json.loads(str(arrays["about"]))
    about["notes"] = [household.blanked(note) for note in about["notes"]]
    return arrays | {"about": np.array(json.dumps(about))}


def _tables_without(household: Household, arrays: Arrays) -> Arrays:
    """Remove the rows of every table that has an array of ids. Its other arrays share that one's prefix and length."""
    for key in list(arrays):
        prefix, _, name = key.rpartition(".")
        if name not in _ID_ARRAYS or arrays[key].dtype.kind != "U" or arrays[key].ndim != 1 or "network" in key:
            continue
        is_own = household.is_among(arrays[key], are_homes="home" in key)
        if is_own.any():
            arrays = _take(arrays, _under(arrays, f"{prefix}." if prefix else ""), ~is_own)
    return arrays


def _under(arrays: Arrays, prefix: str) -> list[str]:
    return [key for key in arrays if key.startswith(prefix)]


def _take(arrays: Arrays, keys: list[str], rows: Flags) -> Arrays:
    """Keep these rows of those arrays that have them. The result is the same object if no row goes."""
    if rows.all():
        return arrays
    return arrays | {key: arrays[key][rows] for key in keys if key in arrays and arrays[key].shape[:1] == rows.shape}


def _new_rows(kept: Flags) -> np.ndarray:
    return np.cumsum(kept) - 1
