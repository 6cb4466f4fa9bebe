"""What the controller has received and sent, as rows that are spooled and then ingested into the lake.

Rows wait in a spool, lake/.control/, until they are ingested, so that neither a kill nor a long ingest loses any.
"""

import time
from math import ceil
from pathlib import Path

import numpy as np
import pandas as pd

from flows.control.reserves import RESERVE_LOG, held_in_step
from flows.control.sessions import utc_times
from flows.control.telemetry import Telemetry
from flows.day.realtime.tracker import StateTracker
from optimization.arrays import Flags, Floats
from storage.errors import InputError, WorkspaceBusyError
from storage.ingest import ingest_table
from storage.lake.commit import atomic_write
from storage.lake.damage import decoding
from storage.lake.layout import SCRATCH
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

Records = list[tuple[str, pd.DataFrame]]
"""Tables of rows, each with the kind of input that it is, or with `CONTROLS` or `RESERVE_LOG`."""

CONTROLS = "controls"
"""The result table of what was sent."""
SPOOL = ".control"
SOURCE = "control"
"""The source that the ingested rows are marked with."""
LEAST_COVERAGE = 0.6
"""A step gets a reading if values cover this share of it. Their mean stands for the rest."""


def step_records(tracker: StateTracker, telemetry: Telemetry, started_s: float) -> Records:
    """Return the rows of the step so far, and reset the telemetry's sums for the next.

    A step that a stop cuts short gets rows for the whole minutes in which the controller ran, from `started_s` on.
    """
    fleet = tracker.day.fleet
    devices = tracker.devices
    step_start_s = float(tracker.day.edges_s[tracker.step])
    is_whole = tracker.now_s >= tracker.end_s
    first_s = step_start_s if is_whole else max(step_start_s, started_s // 60 * 60)
    end_s = max(60 * ceil(tracker.now_s / 60), first_s + 60)
    hours = (end_s - first_s) / 3600
    start, end = utc_times([first_s, end_s])
    interval = {"start": start, "end": end, "available_at": end}
    # A step that is cut short needs no minimum coverage.
    full_coverage_s = tracker.now_s - step_start_s if is_whole else 0

    def energy_kwh(mean_kw: Floats, covered_s: Floats) -> Floats:
        return np.where(covered_s >= LEAST_COVERAGE * full_coverage_s, mean_kw * hours, np.nan)

    flow_kwh = energy_kwh(*telemetry.connections.end_step())
    flow_kwh[telemetry.meters.sign < 0] = np.nan  # No money is settled on a sign that the controller has inferred.
    pv_kwh = energy_kwh(*telemetry.pv.end_step())
    device_kw, device_covered_s = telemetry.devices.end_step()
    device_kwh = energy_kwh(device_kw, device_covered_s)

    has_level = devices.measured_s >= step_start_s
    knows_draw = has_level & is_whole & (started_s <= step_start_s)
    meter_columns = _meter_columns(tracker, flow_kwh, pv_kwh, device_kwh, knows_draw)
    meters = pd.DataFrame({**interval, "home_id": fleet.homes.ids, **meter_columns})

    measured_kwh = np.where(telemetry.tracking.power_reported_s >= step_start_s, device_kwh, np.nan)
    # Over a gap in its readings, a battery's or an EV's levels say more than its power before and after.
    has_gap = has_level & (device_covered_s < full_coverage_s - 1) & ~fleet.devices.roles.thermal
    measured_kwh = np.where(has_gap, tracker.energy_by_levels_kwh(), measured_kwh)
    device_energy = pd.DataFrame({**interval, "device_id": fleet.devices.ids, "energy_kwh": measured_kwh})

    levels = pd.DataFrame(
        {
            "time": utc_times(devices.measured_s[has_level]),
            "device_id": fleet.devices.ids[has_level],
            "level_kwh": devices.measured_kwh[has_level],
        }
    )
    controls = _controls(tracker, telemetry, start, end, measured_kwh)
    held = held_in_step(tracker, telemetry, available_at=end)
    telemetry.tracking.sent_kwh = np.zeros(len(fleet.devices))
    telemetry.tracking.held_kwh = np.zeros_like(telemetry.tracking.held_kwh)
    return [
        ("meters", meters[~np.isnan(flow_kwh)]),
        ("device_energy", device_energy.dropna()),
        ("levels", levels),
        (CONTROLS, controls),
        ("device_reserves", held),
    ]


def _meter_columns(
    tracker: StateTracker, flow_kwh: Floats, pv_kwh: Floats, device_kwh: Floats, knows_draw: Flags
) -> dict[str, Floats]:
    """Return the [home] columns of the input `meters`, with NaN for what is not known."""
    day = tracker.day
    has_no_pv = day.workspace.portfolio.homes.pv_kwp.to_numpy() == 0
    pv_kwh = np.where(np.isnan(pv_kwh) & has_no_pv, 0, pv_kwh)
    load_kwh = np.maximum(flow_kwh + pv_kwh - tracker.sum_by_home(device_kwh), 0)
    # Curtailed PV does not show what was available, and forecasts must not learn from it.
    # Curtailment of up to 2 % of the output, plus 1 Wh, is ignored.
    was_curtailed = tracker.homes.curtailed_kwh > 0.02 * pv_kwh + 1e-3
    columns = {
        "import_kwh": np.maximum(flow_kwh, 0),
        "export_kwh": np.maximum(-flow_kwh, 0),
        "load_kwh": load_kwh,
        "pv_kwh": np.where(np.isnan(load_kwh) | was_curtailed, np.nan, pv_kwh),
    }
    # A draw's column holds the electricity that its heat takes.
    draw_kwh = np.where(knows_draw, np.maximum(tracker.devices.drawn_kwh, 0) / day.gain_at(tracker.step), np.nan)
    for name in day.typical.draws:
        serves = day.fleet.devices.draw == name
        has_column = (tracker.sum_by_home(serves) > 0) & ~np.isnan(load_kwh)
        columns[name] = np.where(has_column, tracker.sum_by_home(np.where(serves, draw_kwh, 0)), np.nan)
    return columns


def device_faults(tracker: StateTracker, telemetry: Telemetry) -> dict[str, Flags]:
    """Return which devices have each fault, the gravest first."""
    return {
        "reversed sign": telemetry.tracking.is_mirroring,
        "silent": telemetry.tracking.is_silent,
        "disobedient": telemetry.is_deviating(),
        "impossible jump in level": np.isfinite(tracker.devices.doubted_since_s),
    }


def _controls(
    tracker: StateTracker, telemetry: Telemetry, start: pd.Timestamp, end: pd.Timestamp, measured_kwh: Floats
) -> pd.DataFrame:
    """Return a row for each device, and one with no device id for each home whose PV can be curtailed.

    `sent_kwh` is the energy that the setpoints asked for, or in a PV row the curtailed energy. `heard_kwh` is measured.
    """
    fleet = tracker.day.fleet
    pv_homes = np.flatnonzero(fleet.homes.curtailable)
    blanks = [""] * len(pv_homes)
    faults = device_faults(tracker, telemetry)
    fault = np.select(list(faults.values()), list(faults), "")
    return pd.DataFrame(
        {
            "start": start,
            "end": end,
            "delivery_day": tracker.day.date,
            "home_id": fleet.homes.ids[np.r_[fleet.devices.home, pv_homes]],
            "device_id": np.r_[fleet.devices.ids, blanks],
            "sent_kwh": np.r_[telemetry.tracking.sent_kwh, tracker.homes.curtailed_kwh[pv_homes]],
            "heard_kwh": np.r_[measured_kwh, np.full(len(pv_homes), np.nan)],
            "fault": np.r_[fault, blanks],
        }
    )


def spool(lake_root: Path, records: Records) -> None:
    """Write each table to a file in the spool. The names sort by time, and end with the kind."""
    for kind, rows in records:
        if len(rows):
            with atomic_write(lake_root / SPOOL / f"{time.time_ns():020}-{kind}.parquet", lake_root / SCRATCH) as file:
                rows.to_parquet(file, index=False)


def ingest_spool(workspace: OpenedWorkspace, wait_seconds: float) -> list[Notice]:
    """Move the spooled rows into the lake. A file that is refused stays in the spool, under another suffix."""
    paths = sorted((workspace.lake.root / SPOOL).glob("*.parquet"))
    notices = []
    try:
        with workspace.lock("ingest", wait_seconds):
            for path in paths:
                try:
                    with decoding(path):
                        rows = pd.read_parquet(path)
                    _store(workspace, path.stem.split("-", 1)[1], rows)
                    path.unlink()
                except InputError as error:
                    refused = path.rename(path.with_suffix(".refused"))
                    notices.append(Notice.warning("records_refused", f"{error} Its rows are in {refused}."))
    except WorkspaceBusyError:
        notices.append(Notice.warning("ingest_busy", "Another ingest is under way. What was heard waits for it."))
    return notices


def _store(workspace: OpenedWorkspace, kind: str, rows: pd.DataFrame) -> None:
    if kind in (CONTROLS, RESERVE_LOG):
        for _, rows_of_day in rows.groupby("delivery_day"):
            _add_to_day(workspace, kind, rows_of_day)
        return
    # A home or a device may have left the portfolio since its rows were spooled.
    if "home_id" in rows:
        rows = rows[rows.home_id.isin(workspace.portfolio.homes.home_id)]
    else:
        rows = rows[rows.device_id.isin(workspace.portfolio.devices.index)]
    if len(rows):
        ingest_table(workspace, kind, rows.dropna(axis=1, how="all"), SOURCE)


def _add_to_day(workspace: OpenedWorkspace, table: str, rows: pd.DataFrame) -> None:
    """Add rows to their day of a result table, in place of any earlier ones with the same start."""
    day = rows.delivery_day.iloc[0]
    earlier = workspace.lake.read(table, day, day, "live")
    if len(earlier):
        rows = pd.concat([earlier[~earlier.start.isin(rows.start)], rows], ignore_index=True)
    workspace.lake.write(table, rows, day=day, mode="live")
