"""Opens the working state of format 1, which kept batteries, tanks and EVs apart."""

from collections.abc import Mapping

import numpy as np

from flows.books.serialization import pack
from optimization.devices import Devices
from optimization.fleet import Traces

Arrays = Mapping[str, np.ndarray]


def upgraded(arrays: Arrays) -> Arrays:
    """The arrays of a planned or a closed day, in today's form. Those that have it already are left as they are."""
    new = dict(arrays)
    for key in (key for key in arrays if key.endswith(".batteries.names")):
        state = key.removesuffix("batteries.names")
        parts = (Traces(**_part(arrays, f"{state}{kind}.")) for kind in ("batteries", "tanks"))
        new |= pack(Traces.joined(*parts), f"{state}residents.")
    if "fleet.batteries.ids" in arrays:
        new |= pack(_devices(_part(arrays, "fleet.")), "fleet.devices.")
        new["fleet.homes.charges"] = np.full(len(arrays["fleet.homes.ids"]), "")
    if "battery_past_kwh" in (guide := _part(arrays, "plan.arrays.")):
        residents = len(guide["battery_kwh"]) + len(guide["draw_kwh"])
        added = {"gain": np.ones_like(guide["draw_kwh"]), "end_worth": np.full(residents, guide["end_worth"])}
        homes = len(guide["fee"])
        added |= {"staying_kwh": 0 * guide["fee"]}
        added |= {"peak_kwh": np.full(homes, np.inf), "peak_eur_per_kwh": np.zeros(homes)}
        idle = np.zeros((len(guide["battery_kwh"]), guide["fee"].shape[1]))
        added |= {"charge_share": idle + 1, "discharge_share": idle + 1, "spare_kwh": idle}
        new |= pack(added | {"past_kwh": guide["battery_past_kwh"], "level_kwh": guide["battery_kwh"]}, "plan.arrays.")
    return new


def _part(arrays: Arrays, prefix: str) -> dict[str, np.ndarray]:
    return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}


def _devices(fleet: Arrays) -> dict[str, np.ndarray]:
    tanks = _part(fleet, "tanks.")
    batteries = {name: fleet[f"battery_{name}"] for name in ("initial_kwh", "life_cycles")}
    heating = {"charge_kw": tanks.pop("power_kw"), "thermostat_kwh": tanks["capacity_kwh"], "draw": "hot_water_kwh"}
    kinds = (
        Devices.of(
            kind="battery",
            participation_eur_per_kwh=fleet["participation_eur_per_kwh"],
            **batteries,
            **_part(fleet, "batteries."),
        ),
        Devices.of(kind="water_heater", initial_kwh=fleet["tank_initial_kwh"], **heating, **tanks),
        Devices.of(kind="ev", visits=True, **_part(fleet, "evs.")),
    )
    return {name: np.concatenate([getattr(kind, name) for kind in kinds]) for name in vars(kinds[0])}
