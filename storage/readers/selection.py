"""Narrows a sheet to what is to be read: one of several tables, the rows that the options select, and electricity."""

import re
from dataclasses import replace

import numpy as np

from storage.readers import vocabulary as vocab
from storage.readers.numbers import holds_numbers, peek_numbers
from storage.readers.sheet import Mask, Sheet, as_written
from storage.readers.times.columns import date_headings
from storage.readers.vocabulary import mentions
from storage.settings.files import each
from storage.text import listed, quote

# In a column of numbers, --ignore matches only a value this long: a metering point's id, and not a reading.
_MIN_NUMERIC_ID_LENGTH = 10
# A column with more distinct texts does not name the medium.
_MAX_MEDIA = 24


def apply_row_and_column_options(sheet: Sheet) -> Sheet:
    """Keep the rows that --where selects, and drop the columns and rows that --ignore names."""
    keep = _rows_selected_by_where(sheet)
    ignored_columns = {typed: sheet.resolve(typed) for typed in sheet.options.ignore}
    ignored_values = [typed for typed, heading in ignored_columns.items() if heading is None]
    if ignored_values:
        keep &= ~_ignored_rows(sheet, ignored_values)
    if not keep.all():
        sheet.inform("rows_selected", f"Picked by the options: {int(keep.sum()):,} of {len(keep):,} rows")
        sheet = replace(sheet.take(keep), totals=[])
    return sheet.only(heading for heading in sheet.columns if heading not in ignored_columns.values())


def _rows_selected_by_where(sheet: Sheet) -> Mask:
    selected = np.ones(len(sheet), dtype=bool)
    for typed, values in sheet.options.where.items():
        heading = sheet.resolve(typed)
        if heading is None:
            raise sheet.error(
                f"there is no column {quote(typed)}; the columns are {listed(sheet.columns, 12)}. Correct --where."
            )
        selected &= _rows_with(sheet, heading, list(each(values)))
        if not selected.any():
            found = listed(sheet.cells(heading).texts)
            raise sheet.error(f"no row has {listed(each(values))} in {quote(heading)}, only {found}. Correct --where.")
    return selected


def _ignored_rows(sheet: Sheet, values: list[str]) -> Mask:
    """Return the rows that hold one of the values in any column, or that a value such as "line 12" names."""
    matches = [re.fullmatch(r"(?:line|row) (\d{1,9})", value) for value in values]
    ignored = np.isin(sheet.lines, [int(match[1]) for match in matches if match])
    long_values = [value for value in values if len(value) >= _MIN_NUMERIC_ID_LENGTH]
    for heading in sheet.columns:
        ignored |= _rows_with(sheet, heading, long_values if holds_numbers(sheet, heading) else values)
    return ignored


def _rows_with(sheet: Sheet, heading: str, values: list[str]) -> Mask:
    """Return the rows whose cell equals one of the values, in any letter case."""
    if not values:
        return np.zeros(len(sheet), dtype=bool)
    cells = sheet.cells(heading)
    wanted = {value.strip().casefold() for value in values}
    return cells.rows_where([text.casefold() in wanted for text in cells.texts])


def _filled_rows(sheet: Sheet, heading: str) -> Mask:
    return ~_rows_with(sheet, heading, [""])


def select_electricity(sheet: Sheet) -> Sheet:
    """Drop the rows of gas, water or heat, if a column names each row's medium."""
    for heading in sheet.columns:
        sample = sheet.sample(heading)
        if not 0 < len(sample) <= _MAX_MEDIA or mentions(heading, vocab.IDENTIFIER) or holds_numbers(sheet, heading):
            continue
        texts = sheet.cells(heading).texts
        other_media = [text for text in texts if _names_other_medium(text, is_only_text=len(texts) == 1)]
        if not other_media or _is_decided_by_options(sheet, heading, other_media):
            continue
        if len(other_media) == len(texts):
            raise sheet.error(f"{quote(heading)} says {listed(other_media)}. Export the readings of electricity.")
        if any(mentions(text, vocab.ELECTRICITY) for text in texts):
            sheet.inform("left_out", f"Left out: the rows where {quote(heading)} is {listed(other_media)}")
            sheet = replace(sheet.take(~_rows_with(sheet, heading, other_media)), totals=[])
    return sheet


def _names_other_medium(text: str, is_only_text: bool) -> bool:
    if not mentions(text, vocab.OTHER_MEDIUM) or mentions(text, vocab.ELECTRICITY):
        return False
    # A sentence, or several words that fill the whole column ("Water Lane 3"), are something else.
    return len(text.split()) < 4 and not (is_only_text and " " in text)


def _is_decided_by_options(sheet: Sheet, heading: str, texts: list[str]) -> bool:
    """Return whether --column names one of the texts as a register, or --where selects on this column."""
    registers = {text for name in sheet.options.columns for text in sheet.options.headings(name)}
    return bool(registers & set(texts)) or any(sheet.resolve(typed) == heading for typed in sheet.options.where)


def select_table(sheet: Sheet) -> Sheet:
    """Of several tables side by side, keep the one that --column points into, or the one with far more rows.

    Some portals put daily sums beside the quarter hours:

        From;kWh;;From;kWh
        01.03.2024 00:00;0,12;;01.03.2024;9,80
        01.03.2024 00:15;0,10;;02.03.2024;8,75
        01.03.2024 00:30;0,11;;;
    """
    tables = _side_by_side_tables(sheet)
    if len(tables) < 2:
        return sheet
    filled = [np.logical_or.reduce([_filled_rows(sheet, heading) for heading in table]) for table in tables]
    named = {sheet.resolve(text, name) for name in sheet.options.columns for text in sheet.options.headings(name)}
    index = _choose_table(sheet, tables, named, row_counts=[int(rows.sum()) for rows in filled])
    chosen = tables[index]
    totals = []
    for other in tables:
        if other is chosen:
            continue
        columns = f"{sheet.position(other[0])} to {sheet.position(other[-1])}"
        sheet.inform("left_out", f"Left out: the table in columns {columns}")
        if not named and len(other) == len(chosen):
            totals.append(_as_totals_row(sheet, other, chosen))
    return replace(sheet.only(chosen).take(filled[index]), totals=totals)


def _choose_table(sheet: Sheet, tables: list[list[str]], named: set[str | None], row_counts: list[int]) -> int:
    candidates = [index for index, table in enumerate(tables) if named & set(table)]
    if not candidates:
        candidates = [index for index, count in enumerate(row_counts) if 3 * count > max(row_counts)]
    if len(candidates) == 1:
        return candidates[0]
    value_headings = [next(name for name in tables[index] if holds_numbers(sheet, name)) for index in candidates]
    options = " or ".join(f'--column NAME="#{sheet.position(heading)}"' for heading in value_headings[:4])
    raise sheet.error(
        f"there are {len(tables)} tables side by side, each with its own times. Ingest the file once for each "
        f"that you need, with {options}, where NAME is import_kwh or the like."
    )


def _as_totals_row(sheet: Sheet, coarse_table: list[str], chosen_table: list[str]) -> dict[str, str]:
    """Sum each column of the coarser table, and write the sums as a row of totals below the chosen one would be."""
    totals = {}
    for heading, coarse_heading in zip(chosen_table, coarse_table, strict=True):
        total = f"{np.nansum(peek_numbers(sheet, coarse_heading)):.4f}"
        has_decimal_comma = any(re.search(r",\d+$", text) for text in sheet.sample(heading))
        totals[heading] = total.replace(".", ",") if has_decimal_comma else total
    return totals


def _side_by_side_tables(sheet: Sheet) -> list[list[str]]:
    """Return the headings of each table. A further table can begin only at a column of dates after one of numbers."""
    dates = date_headings(sheet)
    if len(dates) < 2:
        return []
    headings = list(sheet.columns)

    def first_values(among: list[str]) -> str | None:
        return next((heading for heading in among if heading not in dates and holds_numbers(sheet, heading)), None)

    tables: list[list[str]] = [[]]
    for position, heading in enumerate(headings):
        if heading in dates[1:] and first_values(tables[-1]) is not None:
            values = first_values(headings[position:])
            if values and _begins_table(sheet, heading, values, first_dates=dates[0]):
                tables.append([])
        tables[-1].append(heading)
    return tables


def _begins_table(sheet: Sheet, dates: str, values: str, first_dates: str) -> bool:
    """Return whether the column `dates` belongs to the `values` after it, and not to the first table."""
    if mentions(dates, vocab.ISSUED):
        return False
    if as_written(dates) == first_dates and not sheet.columns[dates].equals(sheet.columns[first_dates]):
        return True
    filled = _filled_rows(sheet, dates)
    return bool((filled != _filled_rows(sheet, first_dates)).any() and (filled == _filled_rows(sheet, values)).all())
