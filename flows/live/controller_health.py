"""The controller's report on itself, which it stores with its checkpoint and `flexbid status` reads."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from storage.notices import list_ids
from storage.workspace import OpenedWorkspace

CHECKPOINT = ("control", "state")
"""Where the lake keeps the controller's arrays."""
GRACE_SECONDS = 60
"""A controller counts as gone once its last setpoints have been expired for this long."""


@dataclass(frozen=True)
class ControllerHealth:
    """It is stored as JSON under these field names."""

    stopped: bool = False
    watch_only: bool = False
    broker_fault: str = ""
    """Why gateways are not connected, or "" if all are."""
    warnings: list[str] = field(default_factory=list)
    faults: dict[str, list[str]] = field(default_factory=dict)
    """The ids of the devices or homes that have each fault."""
    taken: int = 0
    """The number of readings that were accepted."""
    dropped: dict[str, int] = field(default_factory=dict)
    """The number of messages that were dropped, by reason."""

    def to_json(self) -> str:
        return json.dumps(vars(self))


def controller_findings(workspace: OpenedWorkspace, now: pd.Timestamp) -> Iterator[tuple[str, bool, str]]:
    """Yield the subject of each check, whether it passes, and its finding. There are none without `[control]`."""
    settings = workspace.settings.control
    if settings is None:
        return
    arrays = workspace.lake.read_arrays(CHECKPOINT)
    if arrays is None:
        yield "controller", False, "has never run. Start `flexbid control` or `flexbid serve`."
        return
    health = ControllerHealth(**json.loads(arrays["health"].item()))
    last_tick = pd.Timestamp(float(arrays["now_s"]), unit="s", tz="UTC")
    when = f"{last_tick.tz_convert(workspace.settings.site.timezone):%Y-%m-%d %H:%M:%S %Z}"
    if health.stopped:
        yield "controller", False, f"stopped since {when}"
        return
    if (now - last_tick).total_seconds() > settings.valid_seconds + GRACE_SECONDS:
        yield "controller", False, f"not heard of since {when}"
        return

    activity = "watching" if health.watch_only else "steering"
    yield "controller", not health.warnings, " ".join([f"{activity} at {when}.", *health.warnings])
    subject = "gateways" if settings.ocpp or workspace.settings.extensions.gateways else "broker"
    yield subject, not health.broker_fault, health.broker_fault or "connected"
    faults = [f"{fault}: {list_ids(ids)}" for fault, ids in health.faults.items() if ids]
    yield "devices", not faults, "; ".join(faults) or "all report and obey"
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in sorted(health.dropped.items()))
    yield "messages", True, f"{health.taken:,} taken; dropped: {dropped or 'none'}"
