"""Meter files: whose readings they hold, and the energy that each home took and fed in.

The owner of a reading is a home or a metering point. Its id may be in a column, in the headings or in the preamble.
"""

import re
from collections.abc import Container
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from storage import limits
from storage.readers import vocabulary as vocab
from storage.readers.kinds.common import ID_ALIASES, build_table, read_ids
from storage.readers.kinds.energy import read_energy
from storage.readers.kinds.quantities import NET, typed_meter_columns
from storage.readers.kinds.registers import Register, find_registers
from storage.readers.numbers import holds_numbers
from storage.readers.sheet import Cells, Floats, Sheet, concatenate_columns
from storage.readers.times.columns import find_time_columns
from storage.readers.times.intervals import TimeDefaults
from storage.readers.vocabulary import POINT_ID, mentions, role_of
from storage.text import quote

_POINT = "metering_point"


def read_meters(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read a meter file.

    The table has `metering_point` if the file names points and not homes, and `estimated` if it has such a flag.
    """
    sheet = _unpivot_owner_columns(sheet).without_bad_lines()
    columns = find_time_columns(sheet)
    id_name, owners, id_heading = _find_owners(sheet, columns.headings)
    found = find_registers(sheet, taken=[*columns.headings, id_heading] if id_heading else columns.headings)
    # Meter exports are labelled by the start about as often as by the end, so neither is assumed.
    rows, energy = read_energy(sheet, columns, owners, found, replace(defaults, usual_label=None, may_be_daily=True))
    _split_signed_energy(sheet, energy, found.registers)
    is_named = any(register.is_named for register in found.registers)
    has_marked_gaps = any(notice.code == "invalid_values" for notice in sheet.notices)
    if {"import_kwh", "export_kwh"} <= energy.keys() and not is_named and not has_marked_gaps:
        _fill_omitted_zeros(sheet, energy, rows.owners)
    others: dict[str, Cells | Floats] = {id_name: rows.owners, **energy}
    if id_name == _POINT and sheet.options.home:
        others["home_id"] = Cells(np.zeros(len(rows.sheet), dtype=np.int8), [sheet.options.home])
    if rows.estimated is not None:
        others["estimated"] = rows.estimated.astype(float)
    return build_table(rows.sheet, rows.times, others, rows.keep)


def _split_signed_energy(sheet: Sheet, energy: dict[str, Floats], registers: list[Register]) -> None:
    """Replace a net flow, or a lone import with negative values, by import and export."""
    uses_flexbid_names = any(register.name == register.quantity for register in registers)
    has_only_import = "import_kwh" in energy and "export_kwh" not in energy
    if NET in energy:
        net = energy.pop(NET)
    elif has_only_import and not uses_flexbid_names and (energy["import_kwh"] < 0).any():
        net = energy.pop("import_kwh")
    else:
        return
    energy["import_kwh"] = np.maximum(net, 0)
    energy["export_kwh"] = np.maximum(-net, 0) + 0.0  # Adding zero turns -0.0 into 0.0.
    sheet.inform("signed_values", "Positive values are import, and negative ones export")


def _fill_omitted_zeros(sheet: Sheet, energy: dict[str, Floats], owners: Cells) -> None:
    """Fill in zeros if the file gives a direction only while energy flows: never as zero, and often not at all."""
    for name, opposite in (("import_kwh", "export_kwh"), ("export_kwh", "import_kwh")):
        values = energy[name]
        owner_has_flow = np.bincount(owners.codes, values > 0, len(owners.texts)) > 0
        is_omitted = np.isnan(values) & ~np.isnan(energy[opposite]) & owner_has_flow[owners.codes]
        # Count the runs of omitted rows. A single run is more likely an outage than omitted zeros.
        stretches = int((np.diff(is_omitted.view(np.int8), prepend=0) == 1).sum())
        if is_omitted.mean() > 0.1 and stretches > 1 and not (values == 0).any():
            energy[name] = np.where(is_omitted, 0.0, values)
            count = int(is_omitted.sum())
            sheet.warn("zeros_filled", f"{name} is never 0 but missing in {count:,} rows, which are taken as 0")


# Ids in a column or in the preamble


def _find_owners(sheet: Sheet, time_headings: list[str]) -> tuple[str, Cells, str | None]:
    """Return the name of the ids ("home_id" or "metering_point"), each row's id, and the column that holds them."""
    aliases = () if sheet.options.home else ID_ALIASES["home_id"]
    home_heading = sheet.heading_for("home_id", *aliases)
    if home_heading is None or _POINT in sheet.options.columns:
        if heading := sheet.heading_for(_POINT) or _guess_point_heading(sheet, time_headings):
            points = sheet.cells(heading)
            if "" in points.texts:
                raise sheet.error(f"{quote(heading)} is empty. Fill it in.", points.first_row(points.texts.index("")))
            sheet.handled.add(heading)
            return _POINT, points, heading
        long_words = re.findall(r"\w{6,}", " ".join(sheet.preamble_cells))
        in_preamble = {word for word in long_words if word in sheet.known_ids}
        if len(in_preamble) == 1:
            return _POINT, Cells.constant(in_preamble.pop(), len(sheet)), None
    return "home_id", read_ids(sheet, "home_id"), home_heading


def _guess_point_heading(sheet: Sheet, time_headings: list[str]) -> str | None:
    """Return the column with ids that the portfolio knows, or else one headed as a metering point or a meter."""
    register_names = set(typed_meter_columns(sheet))
    ranks = {}
    for heading in sheet.columns:
        texts = sheet.sample(heading)
        if heading in time_headings or not texts or register_names & set(texts):
            continue
        # A short number may equal a known id by chance.
        has_known_id = any(text in sheet.known_ids and (len(text) > 5 or not text.isdigit()) for text in texts)
        is_headed_point = mentions(heading, vocab.METERING_POINT)
        is_headed_meter = not is_headed_point and mentions(heading, vocab.METER_NUMBER)
        is_candidate = has_known_id or ((is_headed_point or is_headed_meter) and _may_be_ids(texts))
        if is_candidate and "" not in sheet.cells(heading).texts:
            ranks[heading] = (has_known_id, is_headed_point, is_headed_meter)
    return max(ranks, key=ranks.__getitem__, default=None)


def _may_be_ids(texts: list[str]) -> bool:
    # A name that says what it measures, such as "sensor.grid_import", is a register of one home.
    names_register = any(role_of(text) for text in texts if not POINT_ID.fullmatch(text))
    has_readings = any(re.fullmatch(r"\d{1,5}[.,]\d+", text) for text in texts)
    return not names_register and not has_readings


# Ids in the headings


def _unpivot_owner_columns(sheet: Sheet) -> Sheet:
    """Turn a column for each home or metering point into rows. Any other sheet is returned as it is.

    Time;h01 import;h01 export;h02 import     ->     Time;metering_point;register;value
    """
    ids = _ids_in_headings(sheet)
    if not ids:
        return sheet
    limits.check_shape(sheet.path, rows=len(sheet) * len(ids))
    sheet.inform("layout", f"Layout: a column for each of {len(set(ids.values())):,} homes or metering points")
    others = [heading for heading in sheet.columns if heading not in ids]
    sheet.report_left_out(
        heading for heading in others if holds_numbers(sheet, heading) and not mentions(heading, vocab.TIME)
    )
    # For each new row, its row and its column in the wide sheet.
    rows = np.tile(np.arange(len(sheet), dtype=np.int32), len(ids))
    positions = np.repeat(np.arange(len(ids)), len(sheet))
    labels = {heading: sheet.cells(heading).take(rows) for heading in others if heading not in sheet.handled}
    labels[_POINT] = Cells(positions, list(ids.values()))
    sheet.handled.update(ids)

    # What a heading says besides the id names its register.
    registers = [" ".join(heading.replace(owner, " ", 1).split()).strip("_-:.") for heading, owner in ids.items()]
    value_heading = registers[0] or "value"
    if len(set(registers)) > 1:
        labels["register"] = Cells(positions, registers)
        value_heading = "value"
    parts = [sheet.columns[heading] for heading in ids]
    if len({part.type for part in parts}) > 1:
        parts = [sheet.cells(heading).as_column().cast(pa.string()) for heading in ids]
    return sheet.reshaped({value_heading: concatenate_columns(parts)}, sheet.lines[rows]).with_columns(labels)


def _ids_in_headings(sheet: Sheet) -> dict[str, str]:
    """Return the owner of each column of values, if the headings name several owners or a known one."""
    if sheet.heading_for("home_id") or any(map(sheet.resolve, typed_meter_columns(sheet))):
        return {}
    ids = {}
    for heading in sheet.columns:
        owner = _id_in_heading(heading, sheet.known_ids)
        if owner and (holds_numbers(sheet, heading) or not sheet.sample(heading)):
            ids[heading] = owner
    if len(set(ids.values())) > 1 or any(owner in sheet.known_ids for owner in ids.values()):
        return ids
    return {}


def _id_in_heading(heading: str, known_ids: Container[str]) -> str | None:
    # An id may itself contain a hyphen or an underscore, so split coarsely first.
    pieces = re.split(r"[\s:()\[\]]+", heading) + re.split(r"[\W_]+", heading)
    for text in (heading, *(piece for piece in pieces if len(piece) > 2)):
        if text in known_ids and not role_of(text):
            return text
    match = POINT_ID.search(heading)
    return match[0] if match else None
