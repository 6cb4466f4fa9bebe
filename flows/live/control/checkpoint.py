"""The controller's state in the lake, from which it goes on after a kill, and its health, which `status` reads."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from flows.live.control.controller import Controller
from flows.live.control.health import CHECKPOINT
from flows.live.control.inbox import SKEW_S
from flows.live.steering.estimate import carried_over
from optimization.fleet import Traces
from storage.lake import Lake
from storage.serialization import pack

LONGEST_GAP_S = 3600
"""After a longer stop, the lake's readings are the better start."""


def checkpoint(controller: Controller, health: dict[str, Any]) -> dict[str, np.ndarray]:
    estimate, fleet = controller.estimate, controller.estimate.day.fleet
    tables = {key: getattr(holder, name) for key, (holder, name, _) in controller.tables().items()}
    clock = {"now_s": estimate.now_s, "end_s": estimate.end_s, "sent_s": controller.sent_s}
    ids = {"homes": fleet.homes.ids, "devices": fleet.devices.ids, "trace_kwh": estimate.trace_kwh}
    return {name: array.copy() for name, array in pack(tables | clock | ids | {"health": json.dumps(health)}).items()}


def resume(controller: Controller, lake: Lake) -> bool:
    """Takes over the stored state, if it is of this day. Of the day before, it keeps the sessions and the faults."""
    arrays, estimate = lake.read_arrays(CHECKPOINT), controller.estimate
    if arrays is None or not -SKEW_S <= estimate.now_s - arrays["now_s"] <= LONGEST_GAP_S:
        return False
    fleet, steps = estimate.day.fleet, np.flatnonzero(estimate.day.edges_s[1:] == arrays["end_s"])
    is_same_day = len(steps) > 0
    for key, (holder, name, is_by_home) in controller.tables().items():
        fresh = getattr(holder, name)
        if is_same_day or name in ("visits", "conduct"):
            columns = {
                c: arrays[f"{key}.{c}"].astype(v.dtype) for c, v in vars(fresh).items() if f"{key}.{c}" in arrays
            }
            stored, ids = (arrays["homes"], fleet.homes.ids) if is_by_home else (arrays["devices"], fleet.devices.ids)
            setattr(holder, name, carried_over(replace(fresh.of(len(stored)), **columns), stored, fresh, ids))
    controller.sent_s = float(arrays["sent_s"])
    if is_same_day:
        traces = Traces(arrays["devices"], arrays["trace_kwh"]).of(fleet.devices.ids, estimate.devices.level_kwh)
        estimate.trace_kwh, estimate.now_s = traces.points_kwh, float(arrays["now_s"])
        estimate.step = int(steps[0])
        estimate.follow(estimate.day)
    else:
        controller.hearing.conduct.sent_kwh *= 0
    controller.see_sessions()
    return True
