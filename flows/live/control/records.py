"""What the controller has heard and sent, as rows of the lake, and their way there.

Rows wait in lake/.control/ until they are taken in, so that neither a kill nor a long ingest loses any.
"""

import time
from math import ceil
from pathlib import Path

import numpy as np
import pandas as pd

from flows.live.control.hearing import Hearing
from flows.live.control.visits import times
from flows.live.steering.estimate import Estimate
from optimization.arrays import Flags, Floats
from storage.errors import InputError, WorkspaceBusyError
from storage.ingest import ingest_table
from storage.lake.commit import atomic_write
from storage.lake.layout import SCRATCH
from storage.workspace import OpenedWorkspace

Records = list[tuple[str, pd.DataFrame]]
"""Rows, each with the kind of input that they are, or with `CONTROLS`."""
CONTROLS, SPOOL, SOURCE = "controls", ".control", "control"
HEARD_SHARE = 0.6
"""A step's reading needs reports for so much of it. Its mean stands for the rest."""


def step_records(estimate: Estimate, hearing: Hearing, disobedient: Flags, listening_s: float) -> Records:
    """Of the step so far. One that is cut short by a stop has rows of its whole minutes."""
    day, fleet, devices = estimate.day, estimate.day.fleet, estimate.devices
    start_s, is_whole = float(day.edges_s[estimate.step]), estimate.now_s >= estimate.end_s
    first_s = start_s if is_whole else max(start_s, listening_s // 60 * 60)
    end_s = max(60 * ceil(estimate.now_s / 60), first_s + 60)
    asked_s = estimate.now_s - start_s if is_whole else 0
    hours, span = (end_s - first_s) / 3600, dict(zip(("start", "end"), times([first_s, end_s]), strict=True))
    span["available_at"] = span["end"]

    def energy(mean_kw: Floats, seconds: Floats) -> Floats:
        return np.where(seconds >= HEARD_SHARE * asked_s, mean_kw * hours, np.nan)

    heard = [gauge.end_step() for gauge in (hearing.connections, hearing.roofs, hearing.devices)]
    net, pv, used = (energy(*each) for each in heard)
    pv = np.where(np.isnan(pv) & (day.workspace.portfolio.homes.pv_kwp.to_numpy() == 0), 0, pv)
    load = np.maximum(net + pv - estimate.at_homes(used), 0)
    meters = {
        "import_kwh": np.maximum(net, 0),
        "export_kwh": np.maximum(-net, 0),
        "load_kwh": load,
        # A roof that was held back has not shown the sun, and forecasts must not learn that it has.
        "pv_kwh": np.where(np.isnan(load) | (estimate.homes.curtailed_kwh > 0.02 * pv + 1e-3), np.nan, pv),
    }
    is_told = devices.told_s >= start_s
    gain = day.devices.gain[:, 0, min(estimate.step, day.devices.gain.shape[2] - 1)]
    drawn = np.where(is_told & is_whole & (listening_s <= start_s), np.maximum(devices.drawn_kwh, 0) / gain, np.nan)
    for name in day.usual.draws:
        own = fleet.devices.draw == name
        meters[name] = np.where(
            (estimate.at_homes(own) > 0) & ~np.isnan(load), estimate.at_homes(np.where(own, drawn, 0)), np.nan
        )
    measured = np.where(hearing.conduct.power_s >= start_s, used, np.nan)
    # Over a gap in its reports, a battery's or a car's levels say more than the power that it had before and after.
    has_gap = is_told & (heard[2][1] < asked_s - 1) & ~fleet.devices.roles.thermal
    measured = np.where(has_gap, estimate.energy_by_levels_kwh(), measured)
    levels = {"device_id": fleet.devices.ids[is_told], "level_kwh": devices.told_kwh[is_told]}
    controls = {
        "start": span["start"],
        "end": span["end"],
        "delivery_day": day.date,
        "home_id": fleet.homes.ids[np.r_[fleet.devices.home, (roofs := np.flatnonzero(fleet.homes.curtailable))]],
        "device_id": np.r_[fleet.devices.ids, [""] * len(roofs)],
        "sent_kwh": np.r_[hearing.conduct.sent_kwh, estimate.homes.curtailed_kwh[roofs]],
        "heard_kwh": np.r_[measured, np.full(len(roofs), np.nan)],
        "fault": np.r_[
            np.select([hearing.conduct.is_silent, disobedient], ["silent", "disobedient"], ""), [""] * len(roofs)
        ],
    }
    hearing.conduct.sent_kwh = np.zeros(len(fleet.devices))
    return [
        ("meters", pd.DataFrame({**span, "home_id": fleet.homes.ids, **meters})[~np.isnan(net)]),
        ("device_energy", pd.DataFrame({**span, "device_id": fleet.devices.ids, "energy_kwh": measured}).dropna()),
        ("levels", pd.DataFrame({"time": times(devices.told_s[is_told]), **levels})),
        (CONTROLS, pd.DataFrame(controls)),
    ]


def spool(lake: Path, records: Records) -> None:
    for kind, rows in records:
        if len(rows):
            with atomic_write(lake / SPOOL / f"{time.time_ns():020}-{kind}.parquet", lake / SCRATCH) as file:
                rows.to_parquet(file, index=False)


def take_in(workspace: OpenedWorkspace, wait_seconds: float) -> list[str]:
    """Moves the waiting rows into the lake. Returns warnings. Rows that it refuses stay, under another name."""
    paths, warnings = sorted((workspace.lake.root / SPOOL).glob("*.parquet")), []
    known = {"home_id": workspace.portfolio.homes.home_id, "device_id": workspace.portfolio.devices.index}
    try:
        with workspace.lock("ingest", wait_seconds):
            for path in paths:
                kind, rows = path.stem.split("-", 1)[1], pd.read_parquet(path)
                try:
                    if kind == CONTROLS:
                        _add_controls(workspace, rows)
                    elif len(rows := rows[rows[name := rows.columns.intersection(list(known))[0]].isin(known[name])]):
                        ingest_table(workspace, kind, rows.dropna(axis=1, how="all"), SOURCE)
                    path.unlink()
                except InputError as error:
                    warnings.append(f"{error} Its rows are in {path.rename(path.with_suffix('.refused'))}.")
    except WorkspaceBusyError:
        warnings.append("Another ingest is under way. What was heard waits for it.")
    return warnings


def _add_controls(workspace: OpenedWorkspace, rows: pd.DataFrame) -> None:
    day = rows.delivery_day.iloc[0]
    earlier = workspace.lake.read(CONTROLS, day, day, "live")
    if len(earlier):
        rows = pd.concat([earlier[earlier.start != rows.start.iloc[0]], rows], ignore_index=True)
    workspace.lake.write(CONTROLS, rows, day=day, mode="live")
