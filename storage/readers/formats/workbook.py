"""Excel workbooks: xlsx, and the older xls."""

import io
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice
from typing import Any, BinaryIO

from storage import limits
from storage.errors import InputError
from storage.readers.formats.eda import is_eda_report
from storage.readers.formats.header import HEAD_ROWS, Row
from storage.readers.formats.rows import sheet_from_rows
from storage.readers.numbers import is_number
from storage.readers.sheet import Sheet, as_text
from storage.readers.sources import ARCHIVE_ERRORS, SourceFile
from storage.readers.times.parsing import has_date
from storage.settings.files import ReadOptions
from storage.text import quote

XLS_MAGIC = b"\xd0\xcf\x11\xe0"
# openpyxl and xlrd raise all of these for a damaged file.
_PARSER_ERRORS = (
    *ARCHIVE_ERRORS,
    LookupError,
    TypeError,
    SyntaxError,
    ArithmeticError,
    AssertionError,
    AttributeError,
    struct.error,
)
# A worksheet with so many rows of data is a table, and not a cover page.
_MIN_TABLE_ROWS = 20


@dataclass(frozen=True)
class _Worksheet:
    title: str
    is_visible: bool
    iter_rows: Callable[[], Iterable[Sequence[object]]]


def read_workbook(source: SourceFile, options: ReadOptions) -> Sheet:
    is_xls = source.head(4) == XLS_MAGIC
    try:
        with source.open() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions, which do not affect the values.
            worksheets = _xls_worksheets(source) if is_xls else _xlsx_worksheets(stream)
            worksheet = _choose_worksheet(source, worksheets, options.sheet)
            rows = _read_rows(source, worksheet)
    except _PARSER_ERRORS:
        raise InputError(f"{source.path}: the workbook is damaged or locked. Save it again as xlsx or CSV.") from None
    sheet = sheet_from_rows(source.path, options, rows, list(range(1, len(rows) + 1)), separator="")
    sheet.describe_format(f"{'xls' if is_xls else 'xlsx'}, sheet {quote(worksheet.title)}")
    return sheet


def _xlsx_worksheets(stream: BinaryIO) -> list[_Worksheet]:
    import openpyxl  # Slow to import, and seldom needed.

    worksheets = []
    for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # Exporters often declare a wrong size.
        iter_rows = partial(sheet.iter_rows, values_only=True)
        worksheets.append(_Worksheet(sheet.title, sheet.sheet_state == "visible", iter_rows))
    return worksheets


def _xls_worksheets(source: SourceFile) -> list[_Worksheet]:
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=source.read_all(), logfile=io.StringIO(), ragged_rows=True)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, xlrd.formula.FormulaError) as error:
        raise ValueError from error

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            is_time_of_day = 0 <= cell.value <= 1
            return timedelta(days=cell.value) if is_time_of_day else xlrd.xldate_as_datetime(cell.value, book.datemode)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def iter_rows(sheet: Any) -> Iterator[list[object]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    return [_Worksheet(sheet.name, not sheet.visibility, partial(iter_rows, sheet)) for sheet in book.sheets()]


def _choose_worksheet(source: SourceFile, worksheets: list[_Worksheet], name: str | None) -> _Worksheet:
    """Return the worksheet that --sheet names, or else the only visible one that holds a table."""
    if name and not source.member:  # For a workbook in an archive, --sheet has named the file.
        chosen = [sheet for sheet in worksheets if sheet.title.strip().lower() == name.strip().lower()]
    else:
        worksheets = [sheet for sheet in worksheets if sheet.is_visible]
        chosen = _worksheets_with_data(source, worksheets)
    if len(chosen) != 1:
        titles = ", ".join(quote(sheet.title) for sheet in worksheets)
        remedy = "Unpack it, and choose" if source.member else "Choose"
        raise InputError(f"{source.path}: the workbook has the sheets {titles}. {remedy} one with --sheet.")
    return chosen[0]


def _worksheets_with_data(source: SourceFile, worksheets: list[_Worksheet]) -> list[_Worksheet]:
    heads = [_read_rows(source, sheet, HEAD_ROWS) for sheet in worksheets]
    for sheet, head in zip(worksheets, heads, strict=True):
        if is_eda_report(head):
            return [sheet]
    counts = [sum(map(_looks_like_data, head)) for head in heads]
    enough = min(_MIN_TABLE_ROWS, max(counts, default=0))
    return [sheet for sheet, count in zip(worksheets, counts, strict=True) if count >= enough]


def _looks_like_data(row: Row) -> bool:
    return sum(map(bool, row)) > 1 and any(is_number(cell) or has_date(cell) for cell in row)


def _read_rows(source: SourceFile, worksheet: _Worksheet, max_rows: int | None = None) -> list[Row]:
    """Return the rows as text, without their trailing empty cells."""
    rows = []
    cell_count = 0
    for row in islice(worksheet.iter_rows(), max_rows):
        cell_count += len(row) + 1  # An empty row counts too.
        if cell_count > limits.WORKBOOK_CELLS:
            raise InputError(
                f"{source.path}: the sheet is above the limit of {limits.WORKBOOK_CELLS:,} cells. Split it."
            )
        texts = [_cell_text(value) for value in row]
        while texts and not texts[-1]:
            texts.pop()
        rows.append(texts)
    return rows


def _cell_text(value: object) -> str:
    """Return a cell as text. Times are rounded to the second, because a workbook holds them as fractions of a day."""
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, datetime) and value.year <= 1900:  # The time 24:00 is stored as day 1.
        value = value - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return str((value + timedelta(milliseconds=500)).replace(microsecond=0)).removesuffix(" 00:00:00")
    text = as_text(value)
    # A fourth decimal keeps the typed number 1.234 from being mistaken for a text with a thousands mark.
    has_three_decimals = isinstance(value, float) and text[-4:-3] == "." and "e" not in text
    return f"{text}0" if has_three_decimals else text
