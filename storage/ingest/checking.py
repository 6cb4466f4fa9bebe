"""Takes what a reader returned through every conversion and check, to the rows that can be stored."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from storage import readers
from storage.errors import InputError, RowError
from storage.ingest import plausibility
from storage.ingest.bad_rows import BadRows, without_rows
from storage.ingest.checked_rows import CheckedRows
from storage.ingest.frequency import join_parts
from storage.ingest.metering_points import PointMap, PointReadings, sum_points
from storage.ingest.shaping import finalize_rows, normalize_table, with_auction_choices
from storage.input_kinds import InputKind
from storage.inputs.store import empty_frame
from storage.notices import Notice
from storage.readers import ReadOptions
from storage.tables import OWNER_COLUMNS, refuse_rows
from storage.text import counted
from storage.workspace import OpenedWorkspace

_FORMULA_GUARD = re.compile(r"(^|[;\t\r\n])'(?=\s*[=@]|[+\-])")
_CHARGER_COLUMNS = ["energy_kwh", "arrival_pct", "departure_pct"]
# A charger's meter also counts the car's heating and standby, so a full charge may exceed the capacity.
_MAX_SHARE_OF_CAPACITY = 1.15


def check_table(
    workspace: OpenedWorkspace, kind: InputKind, table: pd.DataFrame, source: str, doubt_price_unit: bool = False
) -> CheckedRows:
    """Check a table that has the kind's own columns and units."""
    kind = with_auction_choices(kind, workspace.settings)
    rows = normalize_table(source, kind, table, workspace.settings.site.step_minutes)
    rows = plausibility.check_rows(workspace, source, kind, rows)
    notices = []
    if doubt_price_unit:
        notices += plausibility.check_price_unit(workspace, source, rows)
    notices += plausibility.check_availability(workspace, kind, rows)
    rows, metering_notices = finalize_rows(kind, rows)
    return CheckedRows(rows, notices + metering_notices)


def read_and_check(
    point_map: PointMap,
    stored_points: PointReadings,
    kind: InputKind,
    path: Path,
    source: str,
    options: ReadOptions,
    *,
    frame: pd.DataFrame | None = None,
    skip_bad_rows: bool = False,
) -> CheckedRows:
    """Read and check a file or a frame. With `skip_bad_rows`, one home's or device's fault refuses only its rows."""
    step_minutes = point_map.workspace.settings.site.step_minutes
    if kind.name == "frequency":
        readings = readers.read_file_in_parts(path, kind.name, options, frame)
        parts = (check_reading(point_map, stored_points, kind, each, source, options, BadRows()) for each in readings)
        return join_parts(parts, options.timezone or "UTC")
    skip_bad_rows = skip_bad_rows and kind.ids in (("home_id",), ("device_id",))
    bad_rows = BadRows()
    reading = None
    while True:
        try:
            reading = reading or readers.read_file(
                path, kind.name, options, step_minutes, known_ids=point_map, frame=frame, bad_lines=bad_rows.lines
            )
            checked = check_reading(point_map, stored_points, kind, reading, source, options, bad_rows)
        except InputError as error:
            if skip_bad_rows and isinstance(error, RowError) and bad_rows.add(error):
                continue
            if bad_rows.errors:
                raise bad_rows.errors[0] from None
            raise
        return replace(
            checked,
            used_map="metering_point" in reading.table,
            has_allocations=reading.has_allocations,
            bad_rows=bad_rows.notice() if bad_rows.errors else None,
        )


def check_reading(
    point_map: PointMap,
    stored_points: PointReadings,
    kind: InputKind,
    reading: "readers.Reading",
    source: str,
    options: ReadOptions,
    bad_rows: BadRows,
) -> CheckedRows:
    """Check what a reader made of a file. Units and directions are questioned too, unless the options state them."""
    workspace = point_map.workspace
    table = bad_rows.removed_from(_with_unguarded_ids(reading.table, point_map))
    table = without_rows(table, point_map.erased_rows(table))
    if table.empty:
        return _no_rows(kind)
    reading = replace(reading, table=table)
    notices = list(reading.notices)
    mapping_notices: list[Notice] = []
    point_readings: dict[str, pd.DataFrame] = {}

    if kind.name == "sessions":
        table, session_notices = _with_session_levels(source, table, workspace.portfolio.evs)
        notices += session_notices
    if kind.name == "meters":
        if "metering_point" in table:
            table, mapping_notices = point_map.to_homes(source, reading, options)
            table = bad_rows.removed_from(without_rows(table, point_map.erased_rows(table)))
            if table.empty:
                return _no_rows(kind)
            notices += mapping_notices
        notices += plausibility.check_direction(source, table, reading.origins, options.timezone or "UTC")
        has_pv_point = "direction" in table and (table.direction == "pv").any()
        if not options.columns and not has_pv_point:
            plausibility.check_meter_columns(source, table, workspace.portfolio, reading.origins)
        if "key" in table:  # The rows went through the map.
            table, point_readings, summing_notices = sum_points(source, table, point_map.entries, stored_points)
            notices += summing_notices
    if kind.name == "allocations" and "metering_point" in table:
        table, mapping_notices = point_map.to_homes(source, reading, options)
        notices += mapping_notices
        table = _allocations_by_home(source, without_rows(table, point_map.erased_rows(table)))

    checked = check_table(workspace, kind, table, source, doubt_price_unit=kind.name == "prices" and not options.unit)
    return CheckedRows(checked.rows, notices + checked.notices, point_readings, is_partial=bool(mapping_notices))


def _no_rows(kind: InputKind) -> CheckedRows:
    return CheckedRows(empty_frame(kind)[[*kind.ids, *kind.times]], [Notice.info("left_out", "Left out: erased homes")])


def _with_unguarded_ids(table: pd.DataFrame, point_map: PointMap) -> pd.DataFrame:
    """Remove the apostrophes with which an export keeps a spreadsheet from taking an id for a formula."""
    for name in table.columns.intersection([*OWNER_COLUMNS, "series", "trade_id", "award_id"]):
        ids = table[name].astype("category")
        guarded = [text for text in ids.cat.categories if _FORMULA_GUARD.search(str(text)) and text not in point_map]
        if guarded:
            plain = {text: _FORMULA_GUARD.sub(r"\1", text) for text in guarded}
            table = table.assign(**{name: ids.astype("str").replace(plain).astype("category")})
    return table


def _allocations_by_home(source: str, table: pd.DataFrame) -> pd.DataFrame:
    """Add up the allocations of each home's metering points."""
    interval = [name for name in ("start", "end", "available_at") if name in table]
    values = ["received_kwh", "given_kwh"]
    table = table.drop_duplicates(["metering_point", *interval, *values])
    refuse_rows(
        source,
        table,
        table.duplicated(["metering_point", *interval]),
        lambda row: f'"{row.metering_point}" has this time twice, with different values. Remove one row.',
    )
    by_home = table.groupby(["home_id", *interval], observed=True, dropna=False)
    return by_home[values].sum(min_count=1).round(9).assign(line=by_home["line"].first()).reset_index()


def _with_session_levels(source: str, table: pd.DataFrame, evs: pd.DataFrame) -> tuple[pd.DataFrame, list[Notice]]:
    """Give levels in kWh to sessions that a charger reports by their energy, or by a state of charge in percent.

    The two levels differ by the energy at the plug times the charging efficiency. With no level at either end, the car
    is assumed to leave full.
    """
    if not table.columns.isin(_CHARGER_COLUMNS).any():
        return table, []
    car = evs.set_index("device_id").reindex(table.device_id.astype("str")).set_axis(table.index)
    capacity = car.capacity_kwh
    refuse_rows(
        source,
        table,
        capacity.isna(),
        lambda row: f'device_id "{row.device_id}" is not an EV in evs.csv. Add it there, or correct the id.',
    )
    stated = table.reindex(columns=["arrival_kwh", "departure_kwh", *_CHARGER_COLUMNS])
    charged = stated.energy_kwh * car.charge_efficiency
    refuse_rows(
        source,
        table,
        (charged < 0) | (charged > _MAX_SHARE_OF_CAPACITY * capacity),
        lambda row: (
            f'the session takes {row.energy_kwh:g} kWh, but "{row.device_id}" holds {capacity[row.name]:g}. '
            "If the column is in Wh, give --unit Wh. Otherwise correct it, or capacity_kwh in evs.csv."
        ),
    )
    arrival = stated.arrival_kwh.fillna(stated.arrival_pct / 100 * capacity)
    departure = stated.departure_kwh.fillna(stated.departure_pct / 100 * capacity)
    without_level = int((arrival.isna() & departure.isna()).sum())
    departure = departure.fillna(np.minimum(arrival + charged, capacity)).fillna(capacity)
    # The energy is measured and billed, while a state of charge is the car's own estimate, so the energy prevails.
    # A level above the capacity is left for the plausibility check to refuse.
    departure = np.fmax(departure, np.minimum(charged, capacity)).where(departure <= capacity, departure)
    arrival = (departure - charged).clip(lower=0).fillna(arrival)

    notices = []
    if without_level:
        text = f"Assumed: in {counted(without_level, 'session')} with no state of charge, the car leaves full"
        notices.append(Notice.info("assumed", text))
    table = table.drop(columns=_CHARGER_COLUMNS, errors="ignore")
    return table.assign(arrival_kwh=arrival.round(9), departure_kwh=departure.round(9)), notices
