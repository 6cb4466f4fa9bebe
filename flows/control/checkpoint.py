"""The controller's state in the lake, from which it goes on after a restart or a kill."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flows.control.clocks import CLOCK_SKEW_S
from flows.control.controller import Controller
from flows.live.controller_health import CHECKPOINT, ControllerHealth
from optimization.fleet import Traces
from storage.lake import Lake
from storage.serialization import pack

LONGEST_GAP_S = 3600
"""After a longer stop, the lake's readings are the better start."""


class _StoredTable(NamedTuple):
    """Where one of the controller's tables lives, and the names that it is stored under."""

    key: str
    owner: Any
    attribute: str
    rows: str
    """Either "homes" or "devices"."""
    stored_columns: Mapping[str, str]
    """The stored name of each column that is not stored under its own."""
    outlasts_midnight: bool = False
    """It is restored even from a checkpoint of the previous day."""

    def array_name(self, column: str) -> str:
        return f"{self.key}.{self.stored_columns.get(column, column)}"


# These names and the keys below are part of the lake's format.
_HOME_COLUMNS = {
    "available_pv_kw": "sun_kw",
    "last_seen_s": "seen_s",
    "pv_limit_kw": "cap_kw",
    "off_limit_s": "uncapped_s",
}
_DEVICE_COLUMNS = {"measured_kwh": "told_kwh", "measured_s": "told_s", "setpoint_kw": "power_kw"}
_SIGNAL_COLUMNS = {"last_seen_s": "heard_s", "summed_until_s": "summed_s"}
_TRACKING_COLUMNS = {"power_reported_s": "power_s", "deviating_since_s": "astray_s"}
_SESSION_COLUMNS = {"reports_plug": "is_told"}


def _tables(controller: Controller) -> list[_StoredTable]:
    tracker = controller.tracker
    telemetry = controller.telemetry
    return [
        _StoredTable("Estimate-homes", tracker, "homes", "homes", _HOME_COLUMNS),
        _StoredTable("Hearing-connections", telemetry, "connections", "homes", _SIGNAL_COLUMNS),
        _StoredTable("Hearing-roofs", telemetry, "pv", "homes", _SIGNAL_COLUMNS),
        _StoredTable("Controller-roofs", controller, "pv_limits", "homes", {}),
        _StoredTable("Estimate-devices", tracker, "devices", "devices", _DEVICE_COLUMNS),
        _StoredTable("Hearing-devices", telemetry, "devices", "devices", _SIGNAL_COLUMNS),
        _StoredTable("Hearing-conduct", telemetry, "tracking", "devices", _TRACKING_COLUMNS, outlasts_midnight=True),
        _StoredTable("Controller-visits", controller, "sessions", "devices", _SESSION_COLUMNS, outlasts_midnight=True),
    ]


def checkpoint(controller: Controller, health: ControllerHealth) -> dict[str, np.ndarray]:
    """Return a copy of the controller's state as named arrays, which another thread can write while it goes on."""
    tracker = controller.tracker
    values: dict[str, Any] = {}
    for table in _tables(controller):
        for column, array in vars(getattr(table.owner, table.attribute)).items():
            values[table.array_name(column)] = array
    values |= {
        "now_s": tracker.now_s,
        "end_s": tracker.end_s,
        "sent_s": controller.last_sent_s,
        "homes": tracker.day.fleet.homes.ids,
        "devices": tracker.day.fleet.devices.ids,
        "trace_kwh": tracker.trace_kwh,
        "health": health.to_json(),
    }
    return {name: array.copy() for name, array in pack(values).items()}


def resume(controller: Controller, lake: Lake) -> bool:
    """Restore the stored state if it is recent, and return whether it was.

    Of a state from before midnight, only the sessions and the setpoint tracking are restored.
    """
    tracker = controller.tracker
    arrays = lake.read_arrays(CHECKPOINT)
    if arrays is None or not -CLOCK_SKEW_S <= tracker.now_s - arrays["now_s"] <= LONGEST_GAP_S:
        return False
    fleet = tracker.day.fleet
    stored_step = np.flatnonzero(tracker.day.edges_s[1:] == arrays["end_s"])
    is_same_day = len(stored_step) > 0
    for table in _tables(controller):
        if is_same_day or table.outlasts_midnight:
            _restore(table, arrays, fleet.homes.ids if table.rows == "homes" else fleet.devices.ids)
    controller.telemetry.tracking.forget_mirroring()
    controller.last_sent_s = float(arrays["sent_s"])
    if is_same_day:
        traces = Traces(arrays["devices"], arrays["trace_kwh"]).of(fleet.devices.ids, tracker.devices.level_kwh)
        tracker.trace_kwh = traces.points_kwh
        tracker.now_s = float(arrays["now_s"])
        tracker.step = int(stored_step[0])
        tracker.switch_to(tracker.day)  # Cuts the day's stores to the restored step.
    else:
        controller.telemetry.tracking.sent_kwh *= 0
        controller.telemetry.tracking.held_kwh *= 0
    controller.apply_reported_sessions()
    return True


def _restore(table: _StoredTable, arrays: Mapping[str, np.ndarray], ids: np.ndarray) -> None:
    """Restore the rows that were stored. A column that was not stored takes its initial value."""
    present = getattr(table.owner, table.attribute)
    stored_ids = arrays[table.rows]
    columns = {
        column: arrays[table.array_name(column)].astype(values.dtype)
        for column, values in vars(present).items()
        if table.array_name(column) in arrays
    }
    stored = replace(present.blank(len(stored_ids)), **columns)
    setattr(table.owner, table.attribute, stored.reindexed(stored_ids, ids, present))
