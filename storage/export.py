"""The current rows of an input, for a user to read."""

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

# The name `forecasts` belongs to flexbid's own result table.
EXPORTS = tuple("own_forecasts" if name == "forecasts" else name for name in KINDS)


def export_input(
    workspace: OpenedWorkspace, kind: str, day: date | None = None, last: date | None = None
) -> pd.DataFrame:
    """The last revision of each row, of the days from `day` to `last`, or of all. Meters are at the site's step."""
    wanted, site = kind_named(kind.removeprefix("own_")), workspace.settings.site
    first, end = (None, None) if day is None else (day_start(site, day), day_start(site, (last or day) + timedelta(1)))
    if wanted.name == "meters":
        return _meters(workspace, first, end)
    reach = pd.Timedelta(days=LONGEST_ROW_DAYS if wanted.name == "sessions" else 0)
    rows = stored_rows(
        workspace, wanted.name, None if wanted.is_restriction else first and first - reach, end and end + reach
    )
    rows = (
        _last_intervals(wanted, rows)
        if wanted.is_series and wanted.name != "trades"
        else latest_revisions(rows, wanted.name, FOREVER)
    )
    if day is not None:
        rows = rows[
            (rows.end > first if wanted.is_restriction else rows[wanted.time] >= first) & (rows[wanted.time] < end)
        ]
    details = [name for name in wanted.details if name in wanted.choices or rows[name].notna().any()]
    columns = [*wanted.times, *wanted.ids, *wanted.values_in(rows.columns), *details, "available_at"]
    return rows[columns].sort_values([wanted.time, *wanted.ids], ignore_index=True)


def _last_intervals(kind: InputKind, rows: pd.DataFrame) -> pd.DataFrame:
    """Each value's last revision, without the rows that a later and longer one covers."""
    key, values = [*kind.ids, "start"], kind.values_in(rows.columns)
    if len(values) > 1 and (rows.end - rows.start).nunique() > 1:  # Each value may come at a step of its own.
        others = rows.columns.difference(values).tolist()
        each = (_last_intervals(kind, rows.loc[rows[name].notna(), [*others, name]]) for name in values)
        return pd.concat(each).sort_values("available_at").groupby([*key, "end"], as_index=False).last()
    rows = rows.assign(rank=np.arange(len(rows))).groupby(key, as_index=False).last()
    reach = rows.groupby(list(kind.ids)).end if kind.ids else rows.end
    is_covered = reach.cummax().shift() >= rows.end
    if kind.ids:
        is_covered &= rows.duplicated(list(kind.ids))
    covering_rank = rows["rank"].where(~is_covered).ffill()
    return rows[~(is_covered & (covering_rank > rows["rank"]))].drop(columns="rank")


def _meters(workspace: OpenedWorkspace, first: pd.Timestamp | None, end: pd.Timestamp | None) -> pd.DataFrame:
    """A row for each home and step with a reading. Import, export and draws within the load are left out if empty."""
    site, partitions = workspace.settings.site, InputStore(workspace, KINDS["meters"]).partitions()
    if first is None or end is None:
        first, end = timestamps([partitions[0].first, partitions[-1].end] if partitions else [0, 0])
    window = Window.of(site, None, first, end)
    meters, registers = MeterReader(workspace, workspace.portfolio, window), ["import_kwh", "export_kwh"]
    steps, homes, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros((len(QUANTITIES) + len(registers), 0))]
    estimated = [np.zeros(0, bool)]
    for partition in meters.partitions:
        (here, there), stated = window.overlap(partition), meters.registers(partition)
        day = np.stack([*meters.day(partition)[:2], *(stated[name] for name in (*DRAWS, *registers))])[:, there]
        step, home = np.nonzero(~np.isnan(day).all(axis=0))
        steps.append(here.start + step)
        homes.append(home)
        values.append(day[:, step, home])
        estimated.append(meters.estimated(partition)[there][step, home])
    starts = window.starts[np.concatenate(steps)]
    rows = pd.DataFrame({"start": starts, "end": starts + pd.Timedelta(minutes=site.step_minutes)})
    rows["home_id"] = meters.home_ids[np.concatenate(homes)]
    rows[[*QUANTITIES, *registers]] = np.concatenate(values, axis=1).T
    rows["net_load_kwh"] = rows.load_kwh - rows.pv_kwh
    if (flags := np.concatenate(estimated)).any():
        rows[ESTIMATED] = flags
    # Spreading and summing leave noise in the last digits, which a CSV would show.
    rows = rows.round(dict.fromkeys([*QUANTITIES, *registers, "net_load_kwh"], 12))
    optional = [registers, *([name] for name in IN_LOAD)]
    unused = [name for group in optional if rows[group].isna().all(axis=None) for name in group]
    return rows.drop(columns=unused)
