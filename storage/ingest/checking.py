"""From what was read to the rows to store, through every check."""

from dataclasses import dataclass, field

import pandas as pd

from storage import readers
from storage.ingest.direction import check_direction
from storage.ingest.plausibility import check_meter_columns, check_rows, early_rows
from storage.ingest.points import PointMap
from storage.ingest.price_unit import check_price_unit
from storage.ingest.sessions import with_levels
from storage.ingest.shaping import finish, shape, with_auction_choices
from storage.ingest.summing import PointReadings, summed
from storage.input_kinds import InputKind
from storage.readers import ReadOptions
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True)
class Checked:
    """`point_readings` are kept beside the rows. `is_partial` if the map of metering points left some rows out."""

    rows: pd.DataFrame
    notes: list[str]
    warnings: list[str]
    point_readings: dict[str, pd.DataFrame] = field(default_factory=dict)
    is_partial: bool = False


def check_table(
    workspace: OpenedWorkspace, kind: InputKind, table: pd.DataFrame, source: str, doubt_prices: bool = False
) -> Checked:
    kind = with_auction_choices(kind, workspace.settings)
    rows = check_rows(workspace, source, kind, shape(source, kind, table, workspace.settings.site.step_minutes))
    warnings = check_price_unit(workspace, source, rows) if doubt_prices else []
    warnings += early_rows(workspace, source, kind, rows)
    rows, notes = finish(kind, rows)
    return Checked(rows, [], warnings + [f"{source}: {note}" for note in notes])


def check_reading(
    points: PointMap,
    stored: PointReadings,
    kind: InputKind,
    reading: "readers.Reading",
    source: str,
    options: ReadOptions,
) -> Checked:
    """A file is also doubted where its options leave room for that."""
    workspace, table = points.workspace, reading.table
    notes, left_out, kept = list[str](), list[str](), dict[str, pd.DataFrame]()
    if kind.name == "sessions":
        table, notes = with_levels(source, table, workspace.portfolio.evs)
    if kind.name == "meters":
        if "metering_point" in table:
            table, left_out = points.to_homes(source, reading, options)
        notes = left_out + check_direction(source, table, reading.origins, options.timezone or "UTC")
        if not options.columns and not ("direction" in table and (table.direction == "pv").any()):
            check_meter_columns(source, table, workspace.portfolio, reading.origins)
        if "key" in table:
            table, kept, waiting = summed(source, table, points.entries, stored)
            notes += waiting
    checked = check_table(workspace, kind, table, source, kind.name == "prices" and not options.unit)
    notes = [*reading.description, *notes]
    warnings = [f"{source}:{note.removeprefix('Warning:')}" for note in notes if note.startswith("Warning:")]
    notes = [note for note in notes if not note.startswith("Warning:")]
    return Checked(checked.rows, notes, warnings + checked.warnings, kept, bool(left_out))
