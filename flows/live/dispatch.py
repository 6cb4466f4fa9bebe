"""`flexbid dispatch`: the setpoints for the rest of the present step. It gives some, whatever data is missing."""

from collections.abc import Callable, Iterator
from datetime import date

import numpy as np
import pandas as pd

from flows.day.estimator import track_until
from flows.day.realtime.day import day_under_way, load_realtime_day
from flows.day.realtime.setpoints import NEGLIGIBLE_KW, StepSetpoints, choose_setpoints
from flows.day.realtime.tracker import StateTracker
from flows.day.settlement import NOTABLE_SHORTFALL_SHARE
from flows.day.terms import dispatch_rows
from flows.day.trading_day import TradingDay
from flows.live.plan import cleared_day
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from flows.runtime.executor import call_with_timeout
from optimization.market.reserves import PRODUCTS
from optimization.network.assets import AssetDispatch
from storage.errors import WorkspaceBusyError
from storage.ingest import ingest_inbox
from storage.input_kinds import HELD_COLUMNS
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

# Setpoints cannot wait, so the ingest before them is limited in the wait for its lock, its time and its files' size.
LOCK_SECONDS = 2
INGEST_SECONDS = 30
LARGEST_FILE_BYTES = 8 * 1024 * 1024

SOLVING_SECONDS = 20
"""The solver's limit for a plan that is missing."""
PLANNING_SECONDS = 120
"""The whole wait for that plan, which may include compiling the solver."""


def ingest_quickly(workspace: OpenedWorkspace) -> list[Notice]:
    """Ingest the inbox's new files, as far as that is quick. Any failure is returned as a warning."""
    try:
        with workspace.lock("ingest", LOCK_SECONDS):
            report = call_with_timeout(INGEST_SECONDS, ingest_inbox, workspace, True, None, False, LARGEST_FILE_BYTES)
    except WorkspaceBusyError:
        return [Notice.warning("ingest_busy", "Another ingest is under way, so new files in the inbox were not read.")]
    except TimeoutError:
        text = f"The inbox takes more than {INGEST_SECONDS} s, so it was not read. Run `flexbid ingest`."
        return [Notice.warning("ingest_timeout", text)]
    except Exception as error:
        return [Notice.warning("ingest_failed", f"The inbox was not read. {describe(error)}")]
    return report.losses


def plan_if_missing(workspace: OpenedWorkspace, day: date, now: pd.Timestamp, strategy: str) -> TradingDay | str:
    """A `PlanSource` that makes the plan after the auction if there is none yet."""
    context = RunContext.of(workspace, "live", now)
    trading_day = call_with_timeout(PLANNING_SECONDS, cleared_day, workspace, context, day, strategy, SOLVING_SECONDS)
    return trading_day or f"The prices for {day} are not all in."


def current_tracker(workspace: OpenedWorkspace, now: pd.Timestamp, strategy: str | None) -> StateTracker:
    """Load the day under way, planning it if need be, and estimate its state at `now`."""
    today = day_under_way(workspace, now, strategy)
    day = load_realtime_day(workspace, today, now, strategy, plan_source=plan_if_missing)
    return track_until(workspace, day, now, strategy)


def dispatch(
    context: RunContext, strategy: str | None = None, notify: Callable[[Notice], object] = lambda _: None
) -> pd.DataFrame:
    """Return a row for each device, one for each home whose PV is to be curtailed, and those of a network's assets."""
    tracker = current_tracker(context.open_workspace(), context.now or pd.Timestamp.now("UTC"), strategy)
    setpoints = choose_setpoints(tracker)
    for notice in tracker.day.notices:
        notify(notice)
    is_stale = tracker.stale_homes()
    if is_stale.any():
        count = f"{is_stale.sum()} of {len(is_stale)}"
        text = f"{count} homes have no reading of the last hour. Those of the day before stand in."
        notify(Notice.warning("stale_readings", text))
    table = _table(tracker, setpoints)
    if tracker.day.terms.reserves is None:
        return table
    for notice in _shortfalls(tracker, setpoints):
        notify(notice)
    # The devices' rows come first, so the holdings align with them by index.
    return table.join(pd.DataFrame(setpoints.held_kw.round(6), columns=list(HELD_COLUMNS)))


def _shortfalls(tracker: StateTracker, setpoints: StepSetpoints) -> Iterator[Notice]:
    awards = zip(PRODUCTS, setpoints.held_kw.sum(0), tracker.day.awarded_kw[:, tracker.step], strict=True)
    for product, held_kw, awarded_kw in awards:
        if held_kw < (1 - NOTABLE_SHORTFALL_SHARE) * awarded_kw:
            text = f"The batteries can hold only {held_kw:,.1f} of the {awarded_kw:,.1f} kW of {product} awarded."
            yield Notice.warning("reserve_shortfall", text)


def _table(tracker: StateTracker, setpoints: StepSetpoints) -> pd.DataFrame:
    """Return the rows. `energy_kwh` is for the whole step, and `power_kw` for the time from now to `until`."""
    fleet = tracker.day.fleet
    devices = fleet.devices
    start = tracker.day.terms.starts[tracker.step]
    end = start + pd.Timedelta(hours=tracker.day.terms.step_hours)
    curtailed_homes = np.flatnonzero(setpoints.curtailed_kw > NEGLIGIBLE_KW)
    curtailments = len(curtailed_homes)

    home = np.r_[devices.home, curtailed_homes]
    power_kw = np.r_[setpoints.power_kw, setpoints.curtailed_kw[curtailed_homes]]
    until_s = np.r_[setpoints.until_s, np.full(curtailments, tracker.end_s)]
    so_far_kwh = np.r_[tracker.devices.energy_kwh, tracker.homes.curtailed_kwh[curtailed_homes]]
    energy_kwh = so_far_kwh + power_kw * (until_s - tracker.now_s) / 3600
    energy_kwh[: len(devices)] += setpoints.later_kw * (setpoints.later_until_s - setpoints.until_s) / 3600
    rows = pd.DataFrame(
        {
            "start": start,
            "end": end,
            "home_id": fleet.homes.ids[home],
            "device_id": np.r_[devices.ids, [""] * curtailments],
            "kind": np.r_[devices.kind, ["curtailment"] * curtailments],
            "energy_kwh": energy_kwh.round(9) + 0.0,  # Adding zero turns -0.0 into 0.0.
            "power_kw": power_kw.round(9) + 0.0,
        }
    )
    if fleet.network:
        rest_hours = (tracker.end_s - tracker.now_s) / 3600
        asset_kw = setpoints.asset_kw
        asset_kwh = AssetDispatch(*(kwh + kw * rest_hours for kwh, kw in zip(tracker.asset_kwh, asset_kw, strict=True)))
        # Shedding has a row only while it goes on.
        asset_kwh = asset_kwh._replace(shed_kwh=asset_kwh.shed_kwh * (asset_kw.shed_kwh > 0))
        assets = dispatch_rows(fleet.network, asset_kwh)
        assets = assets.assign(start=start, end=end, power_kw=dispatch_rows(fleet.network, asset_kw).energy_kwh)
        bus_ids = fleet.network.grid.buses.ids[fleet.network.home_bus[home]]
        rows = pd.concat([rows.assign(bus_id=bus_ids), assets], ignore_index=True)

    # The rows are the devices, then the curtailments, then any assets. These two columns align with them by index.
    until = pd.Series(pd.to_datetime(until_s.round(), unit="s", utc=True))
    pv_limit_kw = (tracker.homes.available_pv_kw - setpoints.curtailed_kw)[curtailed_homes].round(9)
    return rows.assign(
        until=until.reindex(rows.index, fill_value=end),
        pv_limit_kw=pd.Series(pv_limit_kw, len(devices) + np.arange(curtailments)),
    )
