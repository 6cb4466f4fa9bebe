"""Narrows a sheet to what is to be read: one of several tables, the rows that options pick, and electricity."""

import re
from dataclasses import replace

import numpy as np

from storage.readers import vocabulary as words
from storage.readers.numbers import holds_numbers, peek_numbers
from storage.readers.sheet import Mask, Sheet, listed, quote
from storage.readers.times.spelling import has_date
from storage.readers.vocabulary import says
from storage.settings.files import each


def picked(sheet: Sheet) -> Sheet:
    """The rows that --where asks for, without the columns and rows that --ignore names."""
    keep = np.ones(len(sheet), dtype=bool)
    for typed, values in sheet.options.where.items():
        if (heading := sheet.find(typed)) is None:
            raise sheet.error(
                f"there is no column {quote(typed)}; the columns are {listed(sheet.columns, 12)}. Correct --where."
            )
        keep &= _rows_with(sheet, heading, each(values))
        if not keep.any():
            found = listed(sheet.cells(heading).texts)
            raise sheet.error(f"no row has {listed(each(values))} in {quote(heading)}, only {found}. Correct --where.")
    dropped = {typed: sheet.find(typed) for typed in sheet.options.ignore}
    values = tuple(typed for typed, heading in dropped.items() if heading is None)
    for heading in sheet.columns if values else ():
        is_text = not holds_numbers(sheet, heading)
        keep &= ~_rows_with(sheet, heading, tuple(value for value in values if is_text or len(value) > 9))
    lines = [int(match[1]) for typed in values if (match := re.fullmatch(r"(?:line|row) (\d{1,9})", typed))]
    keep &= ~np.isin(sheet.lines, lines)
    if not keep.all():
        sheet.note(f"Picked by the options: {int(keep.sum()):,} of {len(keep):,} rows")
        sheet = replace(sheet.take(keep), totals=[])
    return sheet.only(heading for heading in sheet.columns if heading not in dropped.values())


def _rows_with(sheet: Sheet, heading: str, values: tuple[str, ...]) -> Mask:
    if not values:
        return np.zeros(len(sheet), dtype=bool)
    cells, wanted = sheet.cells(heading), {value.strip().casefold() for value in values}
    return np.array([text.casefold() in wanted for text in cells.texts], dtype=bool)[cells.codes]


def electricity_only(sheet: Sheet) -> Sheet:
    """Without the rows of gas, water or heat, where a column tells the medium."""
    for heading in sheet.columns:
        texts = sheet.sample(heading)
        if len(texts) > 24 or says(words.IDENTIFIER, heading) or not texts or holds_numbers(sheet, heading):
            continue
        cells = sheet.cells(heading)
        others = [text for text in cells.texts if says(words.OTHER_MEDIUM, text) and not says(words.ELECTRICITY, text)]
        others = [text for text in others if len(text.split()) < 4 and (len(cells.texts) > 1 or " " not in text)]
        chosen = {text for name in sheet.options.columns for text in sheet.options.headings(name)}
        if not others or chosen & set(others) or any(sheet.find(typed) == heading for typed in sheet.options.where):
            continue
        if len(others) == len(cells.texts):
            raise sheet.error(f"{quote(heading)} says {listed(others)}. Export the readings of electricity.")
        if any(says(words.ELECTRICITY, text) for text in cells.texts):
            sheet.note(f"Left out: the rows where {quote(heading)} is {listed(others)}")
            sheet = replace(sheet.take(~_rows_with(sheet, heading, tuple(others))), totals=[])
    return sheet


def one_table(sheet: Sheet) -> Sheet:
    """Of tables side by side, the one that --column points into, or the one with far more rows than the others."""
    tables = _tables(sheet)
    if len(tables) < 2:
        return sheet
    rows = [np.logical_or.reduce([_filled(sheet, heading) for heading in table]) for table in tables]
    named = {sheet.find(text, name) for name in sheet.options.columns for text in sheet.options.headings(name)}
    counts = [int(mask.sum()) for mask in rows]
    chosen = [index for index, table in enumerate(tables) if named & set(table)]
    chosen = chosen or [index for index, count in enumerate(counts) if 3 * count > max(counts)]
    if len(chosen) > 1:
        places = [next(sheet.position(h) for h in tables[index] if holds_numbers(sheet, h)) for index in chosen]
        options = " or ".join(f'--column NAME="#{place}"' for place in places[:4])
        raise sheet.error(
            f"there are {len(tables)} tables side by side, each with its own times. Ingest the file once for each "
            f"that you need, with {options}, where NAME is import_kwh or the like."
        )
    table, totals = tables[chosen[0]], []
    for other in tables:
        if other is not table:
            sheet.note(f"Left out: the table in columns {sheet.position(other[0])} to {sheet.position(other[-1])}")
        if other is not table and not named and len(other) == len(table):
            sums = {ours: np.nansum(peek_numbers(sheet, h)) for ours, h in zip(table, other, strict=True)}
            totals.append({h: f"{value:.4f}".replace(".", _mark(sheet, h)) for h, value in sums.items()})
    return replace(sheet.only(table).take(rows[chosen[0]]), totals=totals)


def _mark(sheet: Sheet, heading: str) -> str:
    return "," if any(re.search(r",\d+$", text) for text in sheet.sample(heading)) else "."


def _filled(sheet: Sheet, heading: str) -> Mask:
    return ~_rows_with(sheet, heading, ("",))


def _tables(sheet: Sheet) -> list[list[str]]:
    """A table begins at a column of other dates after numbers, if it is headed like the first or has other rows."""
    dated = [heading for heading in sheet.columns if any(map(has_date, sheet.sample(heading)[:3]))]
    if len(dated) < 2:
        return []
    headings, first = list(sheet.columns), dated[0]
    tables: list[list[str]] = [[]]
    for place, heading in enumerate(headings):
        if heading in dated[1:] and any(holds_numbers(sheet, h) for h in tables[-1] if h not in dated):
            numbers = next((h for h in headings[place:] if h not in dated and holds_numbers(sheet, h)), None)
            alike = heading.split(" #")[0] == first and not sheet.columns[heading].equals(sheet.columns[first])
            own = _filled(sheet, heading)
            apart = numbers and (own != _filled(sheet, first)).any() and (own == _filled(sheet, numbers)).all()
            if numbers and (alike or apart) and not says(words.ISSUED, heading):
                tables.append([])
        tables[-1].append(heading)
    return tables
