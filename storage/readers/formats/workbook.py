"""Excel workbooks, new and old."""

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
from storage.readers.formats.layout import HEAD_ROWS, sheet_from_rows
from storage.readers.formats.source import ARCHIVE_FAULTS, Source
from storage.readers.market.eda import is_eda_report
from storage.readers.numbers import is_number
from storage.readers.sheet import Sheet, as_text, quote
from storage.readers.times.spelling import has_date
from storage.settings.files import ReadOptions

OLD_MAGIC = b"\xd0\xcf\x11\xe0"
_DAMAGE = (*ARCHIVE_FAULTS, LookupError, TypeError, SyntaxError, ArithmeticError, AssertionError, AttributeError)


@dataclass(frozen=True)
class _Page:
    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Sequence[object]]]


def read_workbook(source: Source, options: ReadOptions) -> Sheet:
    is_old = source.head(4) == OLD_MAGIC
    try:
        with source.open() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not touch the values.
            page = _choose(source, _old_pages(source) if is_old else _pages(stream), options.sheet)
            rows = _rows(source, page)
    except (*_DAMAGE, struct.error):
        raise InputError(f"{source.path}: the workbook is damaged or locked. Save it again as xlsx or CSV.") from None
    sheet = sheet_from_rows(source.path, options, rows, list(range(1, len(rows) + 1)), separator="")
    sheet.notes.insert(0, f"Format: {'xls' if is_old else 'xlsx'}, sheet {quote(page.title)}")
    return sheet


def _pages(stream: BinaryIO) -> list[_Page]:
    import openpyxl  # Slow to import, and seldom needed.

    pages = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    for page in pages:
        page.reset_dimensions()  # Exporters often declare a wrong size.
    return [_Page(p.title, p.sheet_state == "visible", partial(p.iter_rows, values_only=True)) for p in pages]


def _old_pages(source: Source) -> list[_Page]:
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=source.whole(), logfile=io.StringIO(), ragged_rows=True)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, xlrd.formula.FormulaError) as fault:
        raise ValueError from fault

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            is_clock = 0 <= cell.value <= 1
            return timedelta(days=cell.value) if is_clock else xlrd.xldate_as_datetime(cell.value, book.datemode)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(page: Any) -> Iterator[list[object]]:
        return ([value(cell) for cell in row] for row in page.get_rows())

    return [_Page(page.name, not page.visibility, partial(rows, page)) for page in book.sheets()]


def _choose(source: Source, pages: list[_Page], name: str | None) -> _Page:
    """The named sheet, or the only one that holds a sizeable table."""
    if name and not source.member:
        chosen = [page for page in pages if page.title.strip().lower() == name.strip().lower()]
    else:
        pages = [page for page in pages if page.is_visible]
        heads = [_rows(source, page, HEAD_ROWS) for page in pages]
        sizes = [
            sum(sum(map(bool, row)) > 1 and any(is_number(c) or has_date(c) for c in row) for row in head)
            for head in heads
        ]
        chosen = [page for page, head in zip(pages, heads, strict=True) if is_eda_report(head)][:1]
        chosen = chosen or [page for page, size in zip(pages, sizes, strict=True) if size >= min(20, max(sizes))]
    if len(chosen) != 1:
        titles = ", ".join(quote(page.title) for page in pages)
        remedy = "Unpack it, and choose" if source.member else "Choose"
        raise InputError(f"{source.path}: the workbook has the sheets {titles}. {remedy} one with --sheet.")
    return chosen[0]


def _rows(source: Source, page: _Page, count: int | None = None) -> list[list[str]]:
    rows, cells = [], 0
    for row in islice(page.rows(), count):
        cells += len(row) + 1
        if cells > limits.WORKBOOK_CELLS:
            raise InputError(
                f"{source.path}: the sheet is above the limit of {limits.WORKBOOK_CELLS:,} cells. Split it."
            )
        texts = [_text(value) for value in row]
        while texts and not texts[-1]:
            texts.pop()
        rows.append(texts)
    return rows


def _text(value: object) -> str:
    """Times are rounded to the second, since a workbook holds them as fractions of a day."""
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, datetime) and value.year <= 1900:  # The time 24:00.
        value = value - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return str((value + timedelta(milliseconds=500)).replace(microsecond=0)).removesuffix(" 00:00:00")
    text = as_text(value)
    # A fourth decimal keeps a typed 1.234 from being taken for a text with a thousands mark.
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text
