"""Builds a sheet from rows of text, whether they come from CSV, a workbook or a web page."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from storage import limits
from storage.errors import InputError
from storage.readers.formats.cleanup import remove_non_data_rows
from storage.readers.formats.eda import is_eda_report, read_eda_report
from storage.readers.formats.header import Header, Row, find_header
from storage.readers.numbers import is_missing, is_number
from storage.readers.sheet import Sheet, clean_cell
from storage.readers.times.parsing import has_date
from storage.settings.files import ReadOptions
from storage.text import quote

# A table with a column for each date is recognized from so many rows, and has at most so many columns of labels.
_INSPECTED_ROWS = 30
_MAX_LABEL_COLUMNS = 8


def sheet_from_rows(path: Path, options: ReadOptions, rows: list[Row], lines: list[int], separator: str) -> Sheet:
    """Find the header, and return the data below it.

    `separator` is empty for a workbook or a web page, whose rows cannot have lost or gained a field.
    """
    if is_eda_report(rows):
        return read_eda_report(path, options, rows, lines, separator)
    rows, lines = _unpivot_date_columns(path, rows, lines)
    header = find_header(path, rows)
    body = rows[header.first_data_row :]
    columns = {
        heading: pa.chunked_array([[row[position] if position < len(row) else "" for row in body]], pa.string())
        for position, heading in enumerate(header.headings)
    }
    sheet = Sheet(
        path,
        options,
        columns,
        lines=np.array(lines[header.first_data_row :], dtype=np.int32),
        preamble=header.preamble,
        separator=separator,
        field_counts=np.array([len(row) for row in body], dtype=np.int32) if separator else None,
        line_word="line" if separator else "row",
        file_headings=tuple(columns),
    )
    data = remove_non_data_rows(sheet, header)
    if separator:
        data_lines = set(data.lines.tolist())
        for index, row in enumerate(body):
            if any(map(clean_cell, row[header.width :])) and sheet.lines[index] in data_lines:
                raise too_many_fields(sheet, header, index)
    return data


def too_many_fields(sheet: Sheet, header: Header, row: int) -> InputError:
    return sheet.error(
        f"the line has more fields than the header's {header.width}. "
        f"Put quotes around any value that contains {quote(sheet.separator)}.",
        row,
    )


def _unpivot_date_columns(path: Path, rows: list[Row], lines: list[int]) -> tuple[list[Row], list[int]]:
    """Turn a column for each date into the columns "date" and "value". Any other table is returned as it is.

    Hour;01.03.2024;02.03.2024          Hour;date;value
    00:00;61,2;58,0               ->    00:00;01.03.2024;61,2
    """
    found = _find_date_columns(rows)
    if found is None:
        return rows, lines
    header_row, date_columns = found
    label_count = date_columns[0]
    body = [index for index in range(header_row + 1, len(rows)) if any(rows[index])]
    values = [
        clean_cell(cell) for index in body[:_INSPECTED_ROWS] for cell in rows[index][label_count : date_columns[-1] + 1]
    ]
    if not body or not all(is_number(cell) or is_missing(cell) for cell in values):
        return rows, lines
    if len(date_columns) * len(body) > limits.WORKBOOK_CELLS:
        raise InputError(f"{path}: the table is above the limit of {limits.WORKBOOK_CELLS:,} cells. Split it.")
    header = rows[header_row]
    long_rows = [*rows[:header_row], [*header[:label_count], "date", "value"]]
    long_lines = lines[: header_row + 1]
    for column in date_columns:
        for index in body:
            row = rows[index]
            long_rows.append([*row[:label_count], header[column], row[column] if column < len(row) else ""])
            long_lines.append(lines[index])
    return long_rows, long_lines


def _find_date_columns(rows: list[Row]) -> tuple[int, list[int]] | None:
    """Return the row that has labels and then several dates, with no date below it, and the columns of its dates."""
    dates = [
        [column for column, cell in enumerate(row) if has_date(clean_cell(cell))] for row in rows[:_INSPECTED_ROWS]
    ]
    if not any(dates):
        return None
    header_row = max(range(len(dates)), key=lambda index: len(dates[index]))
    columns = dates[header_row]
    labels = rows[header_row][: columns[0]]
    if len(columns) < 2 or any(dates[header_row + 1 :]):
        return None
    if not 0 < len(labels) <= _MAX_LABEL_COLUMNS or any(map(is_number, labels)):
        return None
    return header_row, columns
