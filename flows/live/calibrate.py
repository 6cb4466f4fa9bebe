"""`flexbid calibrate`: fit the batteries to their records, show the result, and write it to batteries.csv if asked."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from optimization.calibration import BatteryProperties, BatteryRecord, Calibration, calibrate
from storage.calendar import day_start, local_day
from storage.device_kinds import BATTERY
from storage.errors import InputError
from storage.ingest.file_log import LOG_FILE, FileLog
from storage.input_kinds import KINDS
from storage.inputs.instants import MINUTE, instant, instants
from storage.inputs.store import InputStore, newest
from storage.known.events import latest_revisions
from storage.known.grid import Window, read_series
from storage.portfolio.editing import change_numbers, device_file
from storage.readers import read_table
from storage.workspace import OpenedWorkspace

DEFAULT_DAYS = 90
RESCALINGS = ("calibration", "rescalings")
"""The lake's arrays that say which levels were recorded against an earlier capacity."""
LEAST_IMPROVEMENT = 0.02
"""A fit that lowers the error by less than this share is not written."""
PROPERTIES = tuple(each.name for each in fields(BatteryProperties))
_DECIMALS = {"capacity_kwh": 2, "charge_efficiency": 3, "discharge_efficiency": 3, "running_loss_kw": 3}


@dataclass(frozen=True)
class BatteryFit:
    device_id: str
    stated: BatteryProperties
    calibration: Calibration

    def changes(self) -> dict[str, float]:
        """Return the rounded properties that differ from the portfolio's, if the fit is better than those."""
        result = self.calibration
        if result.fitted is None:
            return {}
        rounded = {name: round(float(value), _DECIMALS[name]) for name, value in asdict(result.fitted).items()}
        if result.fitted_error_kwh >= (1 - LEAST_IMPROVEMENT) * result.stated_error_kwh - 1e-4:
            # A capacity that is read off the levels does not show in the error.
            rounded = {"capacity_kwh": rounded["capacity_kwh"]} if result.level_scale == 1 else {}
        stated = asdict(self.stated)
        return {name: value for name, value in rounded.items() if value != round(stated[name], _DECIMALS[name])}


def fit_batteries(
    workspace: OpenedWorkspace, first: date | None, last: date | None, *, keep_capacity: bool = False
) -> list[BatteryFit]:
    """Fit each battery to the days from `first` to `last`. By default they are the last 90 up to the newest level."""
    batteries = workspace.portfolio.batteries
    if batteries.empty:
        raise InputError(f"{workspace.root / 'portfolio'} lists no battery to calibrate. Add batteries.csv.")
    window = _window(workspace, first, last)
    energy_kwh = read_series(InputStore(workspace, KINDS["device_energy"]), window)
    levels = _read_levels(workspace, window, batteries)
    no_energy = np.full(len(window.starts), np.nan)

    fits = []
    for column, battery in enumerate(batteries.to_dict("records")):
        edges = np.flatnonzero(~np.isnan(levels.kwh[:, column]))
        step_hours = window.step / (60 * MINUTE)
        record = BatteryRecord(
            energy_kwh=energy_kwh.get(battery["device_id"], no_energy),
            step_hours=step_hours,
            level_kwh=levels.kwh[edges, column].astype(float),
            level_hours=step_hours * (edges + levels.offset_steps[edges, column].astype(float)),
        )
        stated = BatteryProperties(**{name: battery[name] for name in PROPERTIES})
        calibration = calibrate(record, stated, keep_capacity=keep_capacity)
        fits.append(BatteryFit(battery["device_id"], stated, calibration))
    return fits


def _window(workspace: OpenedWorkspace, first: date | None, last: date | None) -> Window:
    site = workspace.settings.site
    ends = {kind: newest(workspace, kind) for kind in ("device_energy", "levels")}
    for kind, end in ends.items():
        if end is None:
            raise InputError(
                f"The lake has no {kind} to calibrate from. Let `flexbid control` record some days, or put them in "
                f"inbox/{kind}/."
            )
    last = last or local_day(site, ends["levels"])
    first = first or last - timedelta(DEFAULT_DAYS - 1)
    if last < first:
        raise InputError(f"The days from {first} to {last} are an empty range. Give a FIRST that is not after LAST.")
    return Window.of(site, None, day_start(site, first), day_start(site, last + timedelta(1)))


@dataclass(frozen=True)
class _EdgeLevels:
    """The level that was measured nearest to each edge of a step, as [edge, battery], and NaN where there is none."""

    kwh: np.ndarray
    offset_steps: np.ndarray
    """How long after the edge it was measured."""


def _read_levels(workspace: OpenedWorkspace, window: Window, batteries: pd.DataFrame) -> _EdgeLevels:
    """Read the levels a partition at a time, and convert those that were recorded against an earlier capacity."""
    ids = pd.Index(batteries.device_id)
    capacity_kwh = batteries.capacity_kwh.to_numpy()
    kwh = np.full((len(window.starts) + 1, len(ids)), np.nan, np.float32)
    offset_steps = np.full_like(kwh, np.inf)
    rescalings = _read_rescalings(workspace)
    store = InputStore(workspace, KINDS["levels"])
    for partition in store.partitions(window.first, window.end + 1):
        rows = latest_revisions(
            store.frame(partition).sort_values("available_at", kind="stable"), "levels", instant(None)
        )
        steps = (instants(rows.time) - window.first) / window.step
        column = ids.get_indexer(rows.device_id)
        is_wanted = (column >= 0) & (steps >= 0) & (steps <= len(window.starts))
        rows = rows[is_wanted]
        column = column[is_wanted]
        edge = np.round(steps[is_wanted]).astype(int)
        offset = steps[is_wanted] - edge

        recorded_against_kwh = capacity_kwh[column]
        for revision, earlier in reversed(list(rescalings.groupby("revision"))):
            earlier_kwh = earlier.groupby("device_id").capacity_kwh.first().reindex(ids).to_numpy()[column]
            applies = (rows.revision.to_numpy() <= revision) & ~np.isnan(earlier_kwh)
            recorded_against_kwh = np.where(applies, earlier_kwh, recorded_against_kwh)
        level_kwh = rows.level_kwh.to_numpy() * capacity_kwh[column] / recorded_against_kwh

        order = np.argsort(-np.abs(offset), kind="stable")  # The nearest comes last, and so wins.
        order = order[np.abs(offset[order]) < np.abs(offset_steps[edge[order], column[order]])]
        kwh[edge[order], column[order]] = level_kwh[order]
        offset_steps[edge[order], column[order]] = offset[order]
    return _EdgeLevels(kwh, offset_steps)


def _read_rescalings(workspace: OpenedWorkspace) -> pd.DataFrame:
    """Return rows that each say: up to this `revision`, this device's levels were shares of this `capacity_kwh`."""
    blank = {"device_id": np.array([], str), "revision": np.array([], int), "capacity_kwh": np.array([], float)}
    arrays = workspace.lake.read_arrays(RESCALINGS) or blank
    return pd.DataFrame({name: arrays[name] for name in blank})


def write_fits(workspace: OpenedWorkspace, fits: list[BatteryFit]) -> tuple[Path, int]:
    """Write the fits that are better than the portfolio. Return the file, and how many batteries have changed."""
    path = device_file(workspace.root / "portfolio", BATTERY)
    changed = [fit for fit in fits if fit.changes()]
    if not changed:
        return path, 0
    as_written = read_table(path).set_index("device_id").filter(["min_kwh", "initial_kwh"])
    changes = {fit.device_id: fit.changes() | _moved_levels(fit, as_written.loc[fit.device_id]) for fit in changed}
    levels_log = InputStore(workspace, KINDS["levels"]).folder / LOG_FILE
    revision = FileLog.read(levels_log, "levels").revision
    change_numbers(path, BATTERY.columns, changes)

    rescaled = [
        {"device_id": fit.device_id, "revision": revision, "capacity_kwh": fit.stated.capacity_kwh}
        for fit in changed
        if fit.calibration.level_scale != 1
    ]
    if rescaled:
        rows = pd.DataFrame([*_read_rescalings(workspace).to_dict("records"), *rescaled])
        workspace.lake.write_arrays(RESCALINGS, {name: np.array(rows[name].tolist()) for name in rows})
    return path, len(changed)


def _moved_levels(fit: BatteryFit, levels_kwh: pd.Series) -> dict[str, float]:
    """Return those of a row's own levels, such as `min_kwh`, that must move with a new capacity."""
    capacity_kwh = fit.changes().get("capacity_kwh")
    if capacity_kwh is None:
        return {}
    scale = fit.calibration.level_scale
    stated = levels_kwh.dropna().to_dict()
    moved = {name: min(kwh if scale == 1 else round(kwh * scale, 2), capacity_kwh) for name, kwh in stated.items()}
    return {name: kwh for name, kwh in moved.items() if kwh != stated[name]}


def describe_fits(fits: list[BatteryFit]) -> Iterator[str]:
    """Yield the lines of a table with the portfolio's and the fitted properties, and a remark below each battery."""
    width = max(len("battery"), *(len(fit.device_id) for fit in fits))
    yield "  ".join([f"{'battery':{width}}", f"{'':9}", *PROPERTIES, "error_kwh", "days"])

    def line(device_id: str, source: str, properties: BatteryProperties, error_kwh: float, days: str) -> str:
        cells = [f"{value:{len(name)}.{_DECIMALS[name]}f}" for name, value in asdict(properties).items()]
        error = "" if np.isnan(error_kwh) else f"{error_kwh:.3f}"
        return "  ".join([f"{device_id:{width}}", f"{source:9}", *cells, f"{error:>9}", f"{days:>4}"]).rstrip()

    for fit in fits:
        result = fit.calibration
        yield line(fit.device_id, "portfolio", fit.stated, result.stated_error_kwh, "")
        remark = result.remark
        if result.fitted is None:
            remark = f"The data cannot identify it. {remark}"
        else:
            yield line("", "fitted", result.fitted, result.fitted_error_kwh, f"{result.hours / 24:.0f}")
            if not fit.changes():
                remark = f"The portfolio fits as well. {remark}".strip()
        if remark:
            yield f"{'':{width}}  {remark}"
    if any(fit.calibration.fitted for fit in fits):
        yield "error_kwh is the mean error of the level six hours ahead, on the days that were fitted."


def fit_table(fits: list[BatteryFit]) -> pd.DataFrame:
    """Return a row for each battery. What was not identified is empty."""
    rows = []
    for fit in fits:
        result = fit.calibration
        fitted = asdict(result.fitted) if result.fitted else dict.fromkeys(PROPERTIES, np.nan)
        rows.append(
            {
                "device_id": fit.device_id,
                **fitted,
                "error_kwh": result.fitted_error_kwh,
                **{f"portfolio_{name}": value for name, value in asdict(fit.stated).items()},
                "portfolio_error_kwh": result.stated_error_kwh,
                "days": result.hours / 24,
                "remark": result.remark,
            }
        )
    return pd.DataFrame(rows)
