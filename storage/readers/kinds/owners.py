"""Whose readings a meter file holds: homes or metering points, in a column, in the headings or in the preamble."""

import re
from collections.abc import Container
from dataclasses import replace

import numpy as np
import pyarrow as pa

from storage import limits
from storage.readers import vocabulary as words
from storage.readers.formats.trimming import POINT_ID
from storage.readers.kinds.columns import read_ids
from storage.readers.kinds.roles import QUANTITIES, role_of
from storage.readers.numbers import holds_numbers
from storage.readers.sheet import Cells, Sheet, quote
from storage.readers.vocabulary import says

POINT = "metering_point"


def find_owners(sheet: Sheet, taken: list[str], known: Container[str]) -> tuple[str, Cells, list[str]]:
    """The name of the ids, each row's id, and the columns that are thus taken."""
    home = sheet.heading("home_id", *(() if sheet.options.home else ("home", "house_id", "household", "household_id")))
    if home is None or POINT in sheet.options.columns:
        if heading := _point_heading(sheet, taken, known):
            points = sheet.cells(heading)
            if "" in points.texts:
                raise sheet.error(f"{quote(heading)} is empty. Fill it in.", points.first_row(points.texts.index("")))
            sheet.accounted.add(heading)
            return POINT, points, [heading]
        above = " ".join(cell for row in sheet.preamble for cell in row)
        named = {text for text in re.findall(r"\w{6,}", above) if text in known}
        if len(named) == 1:
            return POINT, Cells(np.zeros(len(sheet), dtype=np.int32), [*named]), []
    return "home_id", read_ids(sheet, "home_id", sheet.options.home, "--home"), [home or ""]


def _point_heading(sheet: Sheet, taken: list[str], known: Container[str]) -> str | None:
    """The column with ids that the portfolio knows, or else the one headed as a metering point, or as a meter."""
    if heading := sheet.heading(POINT):
        return heading
    chosen = {text for name in QUANTITIES for text in sheet.options.headings(name)}
    ranks = {}
    for heading in sheet.columns:
        texts = sheet.sample(heading)
        if heading in taken or not texts or chosen & set(texts):
            continue
        is_known = any(text in known and (len(text) > 5 or not text.isdigit()) for text in texts)
        # A sensor's name says what it measures, which makes it a register of one home.
        is_id = not any(role_of(text) for text in texts if not POINT_ID.fullmatch(text))
        by_heading = 2 * says(words.POINT, heading) or says(words.METER, heading)
        is_whole = not any(re.fullmatch(r"\d{1,5}[.,]\d+", text) for text in texts)
        if (is_known or (by_heading and is_id and is_whole)) and "" not in sheet.cells(heading).texts:
            ranks[heading] = (is_known, by_heading)
    return max(ranks, key=ranks.__getitem__, default=None)


def one_row_an_owner(sheet: Sheet, known: Container[str]) -> Sheet:
    """The sheet with its column for each home or point turned into rows, or as it is if it has none."""
    if sheet.heading("home_id") or any(
        sheet.find(text) for name in QUANTITIES for text in sheet.options.headings(name)
    ):
        return sheet
    ids = {heading: found for heading in sheet.columns if (found := _id_in(heading, known))}
    ids = {
        heading: found for heading, found in ids.items() if holds_numbers(sheet, heading) or not sheet.sample(heading)
    }
    if len(set(ids.values())) < 2 and not any(found in known for found in ids.values()):
        return sheet
    limits.check_shape(sheet.path, len(sheet) * len(ids), 0)
    sheet.note(f"Layout: a column for each of {len(set(ids.values())):,} homes or metering points")
    sheet.leave_out(h for h in sheet.columns if h not in ids and holds_numbers(sheet, h) and not says(words.TIME, h))
    rows, which = np.tile(np.arange(len(sheet), dtype=np.int32), len(ids)), np.repeat(np.arange(len(ids)), len(sheet))
    rests = [" ".join(heading.replace(found, " ", 1).split()).strip("_-:.") for heading, found in ids.items()]
    parts = [sheet.columns[heading] for heading in ids]
    if len({part.type for part in parts}) > 1:
        parts = [sheet.cells(heading).as_column().cast(pa.string()) for heading in ids]
    added = {h: sheet.cells(h).take(rows) for h in sheet.columns if h not in ids and h not in sheet.accounted}
    sheet.accounted.update(ids)
    added[POINT] = Cells(which, list(ids.values()))
    if len(set(rests)) > 1:
        added["register"] = Cells(which, rests)
    values = pa.chunked_array([chunk for part in parts for chunk in part.chunks], parts[0].type)
    name = rests[0] if len(set(rests)) == 1 and rests[0] else "value"
    long = replace(sheet, columns={name: values}, lines=sheet.lines[rows], field_counts=None, totals=[], places=())
    return long.with_columns(added)


def _id_in(heading: str, known: Container[str]) -> str | None:
    pieces = [piece for piece in re.split(r"[\s:()\[\]]+", heading) + re.split(r"[\W_]+", heading) if len(piece) > 2]
    found = next((text for text in (heading, *pieces) if text in known and not role_of(text)), None)
    return found or (match[0] if (match := POINT_ID.search(heading)) else None)
