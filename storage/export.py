"""Exports the current rows of an input, for a user to read."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from storage.calendar import day_start
from storage.device_kinds import DRAWS, IN_LOAD
from storage.input_kinds import ESTIMATED, KINDS, LONGEST_ROW_DAYS, InputKind, kind_named
from storage.inputs.instants import FOREVER, timestamps
from storage.inputs.store import InputStore, stored_rows
from storage.known.events import latest_revisions
from storage.known.grid import Window
from storage.known.meters import QUANTITIES, MeterReader
from storage.workspace import OpenedWorkspace

# The user's forecasts are exported as `own_forecasts`, because `forecasts` is the table of those that flexbid makes.
EXPORTS = tuple("own_forecasts" if name == "forecasts" else name for name in KINDS)
_CONNECTION_COLUMNS = ("import_kwh", "export_kwh")


def export_input(
    workspace: OpenedWorkspace, kind: str, day: date | None = None, last: date | None = None
) -> pd.DataFrame:
    """Return the last revision of each row, for the days from `day` to `last` or for all.

    Meter readings are given on the site's grid, and everything else with its own times.
    """
    input_kind = kind_named(kind.removeprefix("own_"))
    site = workspace.settings.site
    first = None if day is None else day_start(site, day)
    end = None if day is None else day_start(site, (last or day) + timedelta(1))
    if input_kind.name == "meters":
        return _export_meters(workspace, first, end)

    rows = _rows_that_matter(workspace, input_kind, first, end)
    if input_kind.is_series and not input_kind.adds_up:
        rows = _latest_intervals(input_kind, rows)
    else:
        rows = latest_revisions(rows, input_kind.name, FOREVER)
    if day is not None:
        begins = rows[input_kind.time]
        not_too_early = rows.end > first if input_kind.is_restriction else begins >= first
        rows = rows[not_too_early & (begins < end)]
    details = [name for name in input_kind.details if name in input_kind.choices or rows[name].notna().any()]
    details += [name for name in input_kind.labels if (rows[name] != "").any()]
    columns = [*input_kind.times, *input_kind.ids, *input_kind.values_in(rows.columns), *details, "available_at"]
    return rows[columns].sort_values([input_kind.time, *input_kind.ids], ignore_index=True)


def _rows_that_matter(
    workspace: OpenedWorkspace, kind: InputKind, first: pd.Timestamp | None, end: pd.Timestamp | None
) -> pd.DataFrame:
    """Return every revision that can bear on the period."""
    if first is None or end is None:
        return stored_rows(workspace, kind.name)
    if kind.is_restriction:  # It may have begun at any earlier time.
        return stored_rows(workspace, kind.name, None, end)
    # A session outside the period may supersede one within it.
    margin = pd.Timedelta(days=LONGEST_ROW_DAYS if kind.name == "sessions" else 0)
    return stored_rows(workspace, kind.name, first - margin, end + margin)


def _latest_intervals(kind: InputKind, rows: pd.DataFrame) -> pd.DataFrame:
    """Return each value's last revision, without the rows that a longer row, published later, covers."""
    ids = list(kind.ids)
    key = [*ids, "start"]
    value_columns = kind.values_in(rows.columns)
    if len(value_columns) > 1 and (rows.end - rows.start).nunique() > 1:  # Each value may come at a step of its own.
        others = rows.columns.difference(value_columns).tolist()
        by_value = [_latest_intervals(kind, rows.loc[rows[name].notna(), [*others, name]]) for name in value_columns]
        return pd.concat(by_value).sort_values("available_at").groupby([*key, "end"], as_index=False).last()

    # A higher rank supersedes a lower one. Grouping also sorts the rows by id and start.
    rows = rows.assign(rank=np.arange(len(rows))).groupby(key, as_index=False).last()
    ends = rows.groupby(ids).end if ids else rows.end
    is_covered = ends.cummax().shift() >= rows.end
    if ids:
        is_covered &= rows.duplicated(ids)  # An id's first row would be compared with the previous id's last.
    covering_rank = rows["rank"].where(~is_covered).ffill()
    return rows[~(is_covered & (covering_rank > rows["rank"]))].drop(columns="rank")


def _export_meters(workspace: OpenedWorkspace, first: pd.Timestamp | None, end: pd.Timestamp | None) -> pd.DataFrame:
    """Return a row for each home and step with a reading. Import, export and submeters are left out if empty."""
    site = workspace.settings.site
    if first is None or end is None:
        partitions = InputStore(workspace, KINDS["meters"]).partitions()
        first, end = timestamps([partitions[0].first, partitions[-1].end] if partitions else [0, 0])
    window = Window.of(site, None, first, end)
    meters = MeterReader(workspace, workspace.portfolio, window)
    value_columns = [*QUANTITIES, *_CONNECTION_COLUMNS]

    # Each list begins with an empty part, so that it can be concatenated even if there are no readings.
    steps = [np.zeros(0, int)]
    homes = [np.zeros(0, int)]
    values = [np.zeros((len(value_columns), 0))]
    estimated = [np.zeros(0, bool)]
    for partition in meters.partitions:
        in_window, in_partition = window.overlap(partition)
        load, pv, *_ = meters.day(partition)
        registers = meters.registers(partition)
        day = np.stack([load, pv, *(registers[name] for name in (*DRAWS, *_CONNECTION_COLUMNS))])[:, in_partition]
        step, home = np.nonzero(~np.isnan(day).all(axis=0))
        steps.append(in_window.start + step)
        homes.append(home)
        values.append(day[:, step, home])
        estimated.append(meters.estimated(partition)[in_partition][step, home])

    starts = window.starts[np.concatenate(steps)]
    rows = pd.DataFrame({"start": starts, "end": starts + pd.Timedelta(minutes=site.step_minutes)})
    rows["home_id"] = meters.home_ids[np.concatenate(homes)]
    rows[value_columns] = np.concatenate(values, axis=1).T
    rows["net_load_kwh"] = rows.load_kwh - rows.pv_kwh
    is_estimated = np.concatenate(estimated)
    if is_estimated.any():
        rows[ESTIMATED] = is_estimated
    # Spreading and summing leave noise in the last digits, which a CSV would show.
    rows = rows.round(dict.fromkeys([*value_columns, "net_load_kwh"], 12))
    optional_groups = [list(_CONNECTION_COLUMNS), *([name] for name in IN_LOAD)]
    unused = [name for group in optional_groups if rows[group].isna().all(axis=None) for name in group]
    return rows.drop(columns=unused)
