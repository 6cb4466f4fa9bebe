"""Delimited text: CSV, and its variants with tabs, semicolons or bars."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from storage import limits
from storage.encoding import SNIFF_BYTES, decode, marked_encoding
from storage.errors import InputError
from storage.readers.formats.cleanup import FOOTER_ROWS, remove_non_data_rows
from storage.readers.formats.eda import is_eda_report
from storage.readers.formats.header import HEAD_ROWS, Header, find_header
from storage.readers.formats.rows import sheet_from_rows, too_many_fields
from storage.readers.numbers import is_number
from storage.readers.sheet import Sheet
from storage.readers.sources import SourceFile
from storage.readers.times.parsing import has_date
from storage.settings.files import ReadOptions

# Above this size a file goes to Arrow's parser, which is much faster but takes only regular rows.
LARGE_BYTES = limits.MEBIBYTE
_HEAD_BYTES = 200_000
# In order of preference. The comma comes last, because it may be a decimal mark.
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
# Appended as a last line to detect a quote that is never closed.
_END_MARK = "\x1a"
# A remark is a line of text among the data, such as a title or a footnote.
_MAX_SKIPPED_REMARKS = 1000


def read_delimited(source: SourceFile, options: ReadOptions) -> Sheet:
    encoding = "utf-8"
    sheet = _read_with_arrow(source, options) if source.size > LARGE_BYTES else None
    if sheet is None:
        text, encoding = decode(source.path, source.read_all(), options.encoding)
        limits.check_shape(source.path, rows=text.count("\n"))
        separator = _find_separator(text)
        rows, lines = _split_rows(source.path, text, separator, first_line=1 + source.skipped_lines)
        sheet = sheet_from_rows(source.path, options, rows, lines, separator)
    sheet.describe_format(f"text in {encoding}, separated by {_SEPARATOR_NAMES[sheet.separator]}")
    return sheet


def header_bytes(source: SourceFile, options: ReadOptions) -> int:
    """Return the size of all that precedes the first row of data, in a text whose line feeds are single bytes."""
    head_lines = source.head(_HEAD_BYTES).split(b"\n")[:-1][:HEAD_ROWS]
    text, _ = decode(source.path, b"\n".join(head_lines), options.encoding)
    rows, lines = _split_rows(source.path, text, _find_separator(text))
    first_data_row = find_header(source.path, rows).first_data_row
    header_lines = lines[first_data_row] - 1 if first_data_row < len(rows) else 0
    return sum(len(line) + 1 for line in head_lines[:header_lines])


def _find_separator(text: str) -> str:
    """Return the separator that a first line "sep=;" declares, or one that most lines have equally often."""
    head = text[:_HEAD_BYTES].split("\n")[:HEAD_ROWS]
    if declared := re.fullmatch(r'"?sep=([\t;|,])"?\W*', head[0], re.IGNORECASE):
        return declared[1]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in head]
    agreeing_lines = {}
    for separator in _SEPARATOR_NAMES:
        lines_by_count = Counter(line.count(separator) for line in unquoted if separator in line)
        agreeing_lines[separator] = max(lines_by_count.values(), default=0)
    most = max(agreeing_lines.values())
    likely = [separator for separator, lines in agreeing_lines.items() if lines > 0.6 * most]
    # A character that is only in the dated rows, and not in their header, is part of a value.
    undated = "".join(line for line in unquoted if not re.search(r"\d[./-]\d+[./-]\d", line))
    likely = [separator for separator in likely if separator in undated] or likely
    return likely[0] if likely else ","


def _split_rows(path: Path, text: str, separator: str, first_line: int = 1) -> tuple[list[list[str]], list[int]]:
    """Return the rows, and the line on which each begins."""
    # The csv module accepts a quote that is never closed. Such a field swallows the mark after the last line.
    reader = csv.reader(io.StringIO(f"{text}\n{_END_MARK}"), delimiter=separator, skipinitialspace=True)
    rows = []
    lines = []
    line = first_line
    try:
        for row in reader:
            if len(row) > limits.COLUMNS:
                limits.check_shape(path, columns=len(row))
            if row:
                rows.append(row)
                lines.append(line)
            line = reader.line_num + first_line
    except csv.Error:
        raise InputError(f"{path}, line {line}: a field is far too long. Close the quote that it opens.") from None
    if rows[-1] != [_END_MARK]:
        raise InputError(f"{path}, line {lines[-1]}: a quote is opened and never closed. Close it or remove it.")
    return rows[:-1], lines[:-1]


def _read_with_arrow(source: SourceFile, options: ReadOptions) -> Sheet | None:
    """Read a large file quickly. Return None if it is not regular UTF-8, and must be read line by line."""
    head = source.head(_HEAD_BYTES)
    if (marked_encoding(head[:SNIFF_BYTES]) or options.encoding or "utf-8") != "utf-8" or b"\n" not in head:
        return None
    limits.check_shape(source.path, rows=_count_lines(source))
    text, encoding = decode(source.path, head[: head.rindex(b"\n")])
    separator = _find_separator(text)
    rows, lines = _split_rows(source.path, "\n".join(text.split("\n")[:HEAD_ROWS]), separator)
    header = find_header(source.path, rows)
    has_space_before_quote = f'{separator} "' in text  # Arrow would keep such quotes in the value.
    if encoding != "utf-8" or header.first_data_row >= len(rows) or has_space_before_quote or is_eda_report(rows):
        return None

    first_line = lines[header.first_data_row]
    types = {heading: _arrow_type(cell) for heading, cell in zip(header.headings, rows[-1], strict=False)}
    remarks = _RemarkSkipper(separator, first_line)
    table = _parse_with_arrow(source, types, remarks)
    if table is None or len(types) < len(header.headings):
        return None
    # A remark above the footer may be the title of another meter's block, which only the slow path can tell.
    has_remark_among_rows = remarks.skipped and remarks.skipped[0] < len(table) - FOOTER_ROWS
    if has_remark_among_rows and source.size <= limits.DOCUMENT_BYTES:
        return None

    all_lines = np.arange(first_line, first_line + len(table) + len(remarks.skipped), dtype=np.int32)
    sheet = Sheet(
        source.path,
        options,
        columns=dict(zip(types, table.columns, strict=True)),
        lines=np.delete(all_lines, remarks.skipped) + source.skipped_lines,
        preamble=header.preamble,
        separator=separator,
        file_headings=tuple(types),
    )
    _refuse_values_beyond_header(sheet, header)
    return remove_non_data_rows(sheet, header)


def _count_lines(source: SourceFile) -> int:
    with source.open() as stream:
        blocks = iter(lambda: stream.read(limits.MEBIBYTE), b"")
        return sum(block.count(b"\n") for block in blocks)


def _arrow_type(example: str) -> pa.DataType:
    """Return a column's type, judged from one cell.

    Readings stay plain strings. Times, labels and ids repeat, and so are dictionary-encoded.
    """
    is_long_id = example.isdigit() and len(example) > 9
    if not example or (is_number(example) and not is_long_id):
        return pa.string()
    return pa.dictionary(pa.int32(), pa.string())


@dataclass
class _RemarkSkipper:
    """Arrow's handler for a line with the wrong number of fields: skip a remark, and fail on what may be data."""

    separator: str
    first_line: int
    skipped: list[int] = field(default_factory=list)
    """The skipped lines, counted from the first line of data."""

    def __call__(self, row: pyarrow.csv.InvalidRow) -> str:
        cells = [cell.strip(' "') for cell in row.text.split(self.separator)]
        may_be_data = cells[0][:1].isdigit() or any(map(has_date, cells)) or any(map(is_number, cells))
        if may_be_data or len(self.skipped) > _MAX_SKIPPED_REMARKS:
            return "error"
        self.skipped.append(row.number - self.first_line)
        return "skip"


def _parse_with_arrow(source: SourceFile, types: dict[str, pa.DataType], remarks: _RemarkSkipper) -> pa.Table | None:
    read_options = pyarrow.csv.ReadOptions(
        use_threads=False, block_size=16 * limits.MEBIBYTE, skip_rows=remarks.first_line - 1, column_names=list(types)
    )
    parse_options = pyarrow.csv.ParseOptions(
        delimiter=remarks.separator, ignore_empty_lines=False, invalid_row_handler=remarks
    )
    try:
        with source.open() as stream:
            return pyarrow.csv.read_csv(
                stream, read_options, parse_options, pyarrow.csv.ConvertOptions(column_types=types)
            )
    except pa.ArrowInvalid as error:
        if source.size > limits.DOCUMENT_BYTES:
            raise InputError(f"{source.path}: a file this large must be regular UTF-8 CSV. Fix this: {error}") from None
        return None


def _refuse_values_beyond_header(sheet: Sheet, header: Header) -> None:
    for heading in header.headings[header.width :]:
        cells = sheet.cells(heading)
        for code, text in enumerate(cells.texts):
            if text:
                raise too_many_fields(sheet, header, cells.first_row(code))
