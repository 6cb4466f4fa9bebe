"""The meters at the homes' connections, as they read: the devices and any curtailment included."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from storage.inputs.instants import DAY
from storage.known.gridding import Floats, Window
from storage.known.meters import Meters
from storage.workspace import Workspace

_SILENCE_DAYS = 31
"""A meter that has been silent for longer is estimated like any other home's."""


def connection_kwh(
    workspace: Workspace, starts: pd.DatetimeIndex, as_of: pd.Timestamp | None, homes: Iterable[str]
) -> pd.DataFrame:
    """Import less export, a column a home, and NaN where load and PV are metered instead.

    A missing reading is that of 24 hours earlier, itself filled so.
    """
    meters = _meters(workspace, starts, as_of, homes)
    net, missing = _read(meters)
    for days in range(1, _SILENCE_DAYS + 1):
        if not missing.any():
            break
        window = replace(meters.window, first=meters.window.first - days * DAY)
        earlier, still_missing = _read(replace(meters, window=window))
        net, missing = np.where(missing, earlier, net), missing & still_missing
    return pd.DataFrame(net, starts, meters.home_ids)


def setpoints_stand_in(
    workspace: Workspace, starts: pd.DatetimeIndex, as_of: pd.Timestamp | None, homes: Iterable[str]
) -> bool:
    """Whether the load of these steps rests on live setpoints, for want of recorded device energy."""
    meters = _meters(workspace, starts, as_of, homes)
    for partition in filter(meters.setpoints_version, meters.partitions):
        at_connection = ~np.isnan(meters.registers(partition)["import_kwh"])
        if (at_connection & meters.on_setpoints(partition))[meters.window.overlap(partition)[1]].any():
            return True
    return False


def _meters(workspace: Workspace, starts: pd.DatetimeIndex, as_of: pd.Timestamp | None, homes: Iterable[str]) -> Meters:
    site = workspace.settings.site
    window = Window.of(site, as_of, starts[0], starts[-1] + pd.Timedelta(minutes=site.step_minutes))
    return Meters(workspace, workspace.portfolio.only(homes), window)


def _read(meters: Meters) -> tuple[Floats, np.ndarray]:
    """The net energy by step and home, and where there is no reading of either kind."""
    net, load = np.full((2, len(meters.window.starts), len(meters.home_ids)), np.nan)
    for partition in meters.partitions:
        (here, there), stated = meters.window.overlap(partition), meters.registers(partition, prefer_connection=True)
        net[here], load[here] = (stated["import_kwh"] - stated["export_kwh"])[there], stated["load_kwh"][there]
    return net, np.isnan(net) & np.isnan(load)
