"""Translates what format 1 stored into the current format, as it is read. The files stay as they are.

Format 1 differs in these ways:

- Its arrays keep batteries, tanks and EVs apart, where later formats have one table of devices.
- It kept no snapshot of the settings with a live day, and its days ran from the site's own midnight.
- Its forecasts give each home a fixed share of the total, and know no heat pumps, absences or charging deadlines.
- It kept only the current bid, with no revisions.

Before the first new input arrives, `flows.live.upgrade` stores today's settings for each live day without a snapshot.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from optimization.devices import Devices
from optimization.fleet import Traces
from storage import calendar
from storage.serialization import pack, with_prefix
from storage.workspace import OpenedWorkspace

Arrays = Mapping[str, np.ndarray]


def upgrade_day_arrays(arrays: Arrays) -> Arrays:
    """Return the arrays of a planned or closed day in the current format. Current arrays pass unchanged."""
    upgraded = dict(arrays)
    for key in arrays:
        if key.endswith(".batteries.names"):
            upgraded |= _upgrade_state(arrays, prefix=key.removesuffix("batteries.names"))
    if "fleet.batteries.ids" in arrays:
        upgraded |= pack(_join_device_tables(with_prefix(arrays, "fleet.")), "fleet.devices.")
        upgraded["fleet.homes.charges"] = np.full(len(arrays["fleet.homes.ids"]), "")
    if "plan.arrays.battery_past_kwh" in arrays:
        upgraded |= pack(_added_policy_arrays(with_prefix(arrays, "plan.arrays.")), "plan.arrays.")
    return upgraded


def upgrade_outlook_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the arrays of a stored forecast in the current format. Current arrays pass unchanged."""
    if "load_share" not in arrays:
        return arrays
    # Imported here because the forecasters are slow to import, and `dispatch` needs none.
    from forecasting.arrays import flatten
    from forecasting.homes.samples import HomePaths, HomeSamples

    steps = len(arrays["starts"])
    no_rows = np.zeros(0, dtype=int)
    homes = HomePaths(
        load=HomeSamples.from_shares(arrays["load_share"]),
        pv=HomeSamples.from_shares(arrays["pv_share"]),
        heat_pump=HomeSamples.encode(np.zeros((0, 1, steps))),
        metered_rows=no_rows,
        estimated_rows=no_rows,
        estimated_share=np.zeros((0, steps)),
        estimated_most_kwh=np.zeros(0),
    )
    added = {
        "homes": homes,
        "temperature_c": np.full(steps, np.nan),
        "hot_water.away": np.zeros((len(arrays["tank_home_ids"]), steps), dtype=bool),
        "sessions.sample": arrays.get("sessions.course", no_rows),
        "sessions.ready_by": arrays["sessions.plug_out"],
    }
    return {**flatten(added), **arrays}


def workspace_of_day(workspace: OpenedWorkspace, day: date, planned_steps: int | None) -> OpenedWorkspace:
    """Return the workspace with the calendar that a live day of format 1 had.

    Its step was not stored, but follows from the number of steps in the day's plan.
    """
    site = workspace.settings.site
    site = site.model_copy(update={"day_timezone": site.timezone})
    if planned_steps is not None:
        steps_today = len(calendar.day_starts(site, day))
        site = site.model_copy(update={"step_minutes": site.step_minutes * steps_today // planned_steps})
    return replace(workspace, settings=workspace.settings.model_copy(update={"site": site}))


def as_first_revision(bid: pd.DataFrame) -> pd.DataFrame:
    """Label a bid that has no stored revisions as the first one."""
    return bid.assign(revision=1, cause="first bid")


def _upgrade_state(arrays: Arrays, prefix: str) -> dict[str, np.ndarray]:
    batteries = Traces(**with_prefix(arrays, f"{prefix}batteries."))
    tanks = Traces(**with_prefix(arrays, f"{prefix}tanks."))
    return pack(Traces.joined(batteries, tanks), f"{prefix}residents.")


def _join_device_tables(fleet: Arrays) -> Devices:
    batteries = Devices.of(
        kind="battery",
        participation_eur_per_kwh=fleet["participation_eur_per_kwh"],
        initial_kwh=fleet["battery_initial_kwh"],
        life_cycles=fleet["battery_life_cycles"],
        **with_prefix(fleet, "batteries."),
    )
    tank_columns = with_prefix(fleet, "tanks.")
    power_kw = tank_columns.pop("power_kw")
    tanks = Devices.of(
        kind="water_heater",
        initial_kwh=fleet["tank_initial_kwh"],
        charge_kw=power_kw,
        thermostat_kwh=tank_columns["capacity_kwh"],
        draw="hot_water_kwh",
        **tank_columns,
    )
    evs = Devices.of(kind="ev", visits=True, **with_prefix(fleet, "evs."))
    tables = (batteries, tanks, evs)
    return Devices(**{name: np.concatenate([getattr(table, name) for table in tables]) for name in vars(batteries)})


def _added_policy_arrays(policy: Arrays) -> dict[str, np.ndarray]:
    """Return the policy parameters that format 1 lacked, with the values that leave its policy as it was."""
    batteries = len(policy["battery_kwh"])
    tanks = len(policy["draw_kwh"])
    homes, steps = policy["fee"].shape
    return {
        "gain": np.ones_like(policy["draw_kwh"]),
        "end_worth": np.full(batteries + tanks, policy["end_worth"]),
        "staying_kwh": np.zeros((homes, steps)),
        "peak_kwh": np.full(homes, np.inf),
        "peak_eur_per_kwh": np.zeros(homes),
        "charge_share": np.ones((batteries, steps)),
        "discharge_share": np.ones((batteries, steps)),
        "spare_kwh": np.zeros((batteries, steps)),
        "past_kwh": policy["battery_past_kwh"],
        "level_kwh": policy["battery_kwh"],
    }
