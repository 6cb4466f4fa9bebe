"""`flexbid dispatch`: the setpoints for the rest of the present step. Whatever is missing, there are some."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from flows.day.terms import dispatch_rows
from flows.live.steering.estimate import FRESH_S, Estimate
from flows.live.steering.replay import day_under_way, estimate_at, load_day
from flows.live.steering.setpoints import NOTHING_KW, Setpoints, safe_setpoints
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from flows.runtime.executor import call_with_timeout
from optimization.network.assets import AssetDispatch
from storage.errors import WorkspaceBusyError
from storage.ingest import ingest_inbox
from storage.workspace import OpenedWorkspace, open_workspace

LOCK_SECONDS, INGEST_SECONDS, LARGEST_FILE_BYTES = 2, 30, 8 << 20


def take_news(workspace: OpenedWorkspace) -> list[str]:
    """Takes in what is new in the inbox, as far as that is quick. Returns warnings."""
    try:
        with workspace.lock("ingest", LOCK_SECONDS):
            report = call_with_timeout(INGEST_SECONDS, ingest_inbox, workspace, True, None, False, LARGEST_FILE_BYTES)
    except WorkspaceBusyError:
        return ["Another ingest is under way, so new files in the inbox were not read."]
    except TimeoutError:
        return [f"The inbox takes more than {INGEST_SECONDS} s, so it was not read. Run `flexbid ingest`."]
    except Exception as error:
        return [f"The inbox was not read. {describe(error)}"]
    return [f"A file was set aside. {message}" for message in report.set_aside]


def dispatch(
    run: RunContext, strategy: str | None = None, warn: Callable[[str], object] = lambda _: None
) -> pd.DataFrame:
    """A row for each device, and one for each home whose PV is to be curtailed."""
    workspace, now = open_workspace(run.workspace), run.now or pd.Timestamp.now("UTC")
    day = load_day(workspace, day_under_way(workspace, now, strategy), now, strategy, solve=True)
    estimate = estimate_at(workspace, day, now, strategy)
    chosen = safe_setpoints(estimate)
    for warning in estimate.day.warnings:
        warn(warning)
    if unread := int((estimate.now_s - estimate.homes.seen_s > FRESH_S).sum()):
        homes = len(day.fleet.homes)
        warn(f"{unread} of {homes} homes have no reading of the last hour. Those of the day before stand in.")
    return _rows(estimate, chosen)


def _rows(estimate: Estimate, chosen: Setpoints) -> pd.DataFrame:
    fleet, homes, hours = estimate.day.fleet, estimate.homes, (estimate.end_s - estimate.now_s) / 3600
    start = estimate.day.terms.starts[estimate.step]
    end = start + pd.Timedelta(hours=estimate.day.terms.step_hours)
    devices, roofs = fleet.devices, np.flatnonzero(chosen.curtailed_kw > NOTHING_KW)
    power = np.r_[chosen.power_kw, chosen.curtailed_kw[roofs]]
    until_s = np.r_[chosen.until_s, np.full(len(roofs), estimate.end_s)]
    so_far = np.r_[estimate.devices.energy_kwh, homes.curtailed_kwh[roofs]]
    rows = pd.DataFrame(
        {
            "start": start,
            "end": end,
            "home_id": fleet.homes.ids[np.r_[devices.home, roofs]],
            "device_id": np.r_[devices.ids, [""] * len(roofs)],
            "kind": np.r_[devices.kind, ["curtailment"] * len(roofs)],
            "energy_kwh": (so_far + power * (until_s - estimate.now_s) / 3600).round(9) + 0.0,
            "power_kw": power.round(9) + 0.0,
        }
    )
    if fleet.network:
        bus = fleet.network.home_bus[np.r_[devices.home, roofs]]
        use = AssetDispatch(*(kwh + kw * hours for kwh, kw in zip(estimate.use_kwh, chosen.use_kw, strict=True)))
        own = dispatch_rows(fleet.network, use._replace(shed_kwh=use.shed_kwh * (chosen.use_kw.shed_kwh > 0)))
        own = own.assign(start=start, end=end, power_kw=dispatch_rows(fleet.network, chosen.use_kw).energy_kwh)
        rows = pd.concat([rows.assign(bus_id=fleet.network.grid.buses.ids[bus]), own], ignore_index=True)
    until = pd.Series(pd.to_datetime(until_s.round(), unit="s", utc=True))
    limit = pd.Series((homes.sun_kw - chosen.curtailed_kw)[roofs].round(9), len(devices) + np.arange(len(roofs)))
    return rows.assign(until=until.reindex(rows.index, fill_value=end), pv_limit_kw=limit)
