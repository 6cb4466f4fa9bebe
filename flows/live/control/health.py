"""What the controller says of itself, and what `flexbid status` makes of that."""

import json
from collections.abc import Iterator, Sequence

import pandas as pd

from storage.workspace import OpenedWorkspace

CHECKPOINT = ("control", "state")
NAMED = 10


def findings(workspace: OpenedWorkspace, now: pd.Timestamp) -> Iterator[tuple[str, bool, str]]:
    """Each with its subject, and whether it is well. None without `[control]`."""
    settings = workspace.settings.control
    if settings is None:
        return
    arrays = workspace.lake.read_arrays(CHECKPOINT)
    if arrays is None:
        yield "controller", False, "has never run. Start `flexbid control` or `flexbid serve`."
        return
    health, last = json.loads(arrays["health"].item()), pd.Timestamp(float(arrays["now_s"]), unit="s", tz="UTC")
    since = f"{last.tz_convert(workspace.settings.site.timezone):%Y-%m-%d %H:%M:%S %Z}"
    if health["stopped"] or (now - last).total_seconds() > settings.valid_seconds + 60:
        yield "controller", False, f"{'stopped' if health['stopped'] else 'not heard of'} since {since}"
        return
    doing = "watching" if health["watch_only"] else "steering"
    yield "controller", not health["warnings"], " ".join([f"{doing} at {since}.", *health["warnings"]])
    yield "broker", not health["broker_fault"], health["broker_fault"] or "connected"
    faults = [f"{fault}: {named(names)}" for fault, names in health["faults"].items() if names]
    yield "devices", not faults, "; ".join(faults) or "all report and obey"
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in sorted(health["dropped"].items()))
    yield "messages", True, f"{health['taken']:,} taken; dropped: {dropped or 'none'}"


def named(names: Sequence[str]) -> str:
    return ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED:,} more" if len(names) > NAMED else "")
