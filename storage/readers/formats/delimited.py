"""CSV and its relatives."""

import csv
import io
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from storage import limits
from storage.encoding import decode, marked_encoding
from storage.errors import InputError
from storage.readers.formats.layout import HEAD_ROWS, find_header, sheet_from_rows, too_many_fields
from storage.readers.formats.source import Source
from storage.readers.formats.trimming import trim
from storage.readers.market.eda import is_eda_report
from storage.readers.numbers import is_number
from storage.readers.sheet import Sheet
from storage.readers.times.spelling import has_date
from storage.settings.files import ReadOptions

# Above this size a file goes to Arrow's parser, which is much faster but takes only regular rows.
LARGE_BYTES = limits.MEBIBYTE
_HEAD_BYTES = 200_000
# In order of preference: a comma may be a decimal mark, the others hardly.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}


def read_delimited(source: Source, options: ReadOptions) -> Sheet:
    sheet, encoding = _read_large(source, options) if source.size > LARGE_BYTES else None, "utf-8"
    if sheet is None:
        text, encoding = decode(source.path, source.whole(), options.encoding)
        limits.check_shape(source.path, text.count("\n"), 0)
        separator = _find_separator(text)
        sheet = sheet_from_rows(source.path, options, *_split(source.path, text, separator), separator)
    sheet.notes.insert(0, f"Format: text in {encoding}, separated by {_SEPARATORS[sheet.separator]}")
    return sheet


def _find_separator(text: str) -> str:
    head = text[:_HEAD_BYTES].split("\n")[:HEAD_ROWS]
    if stated := re.fullmatch(r'"?sep=([\t;|,])"?\W*', head[0], re.IGNORECASE):
        return stated[1]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in head]
    agreeing = {}
    for separator in _SEPARATORS:
        counts = Counter(line.count(separator) for line in unquoted if separator in line)
        agreeing[separator] = max(counts.values(), default=0)
    most = max(agreeing.values())
    likely = [separator for separator, lines in agreeing.items() if lines > 0.6 * most]
    # A mark that is only in the rows of data, and not in their header, is part of a value.
    undated = "".join(line for line in unquoted if not re.search(r"\d[./-]\d+[./-]\d", line))
    return next(iter([separator for separator in likely if separator in undated] or likely), ",")


def _split(path: Path, text: str, separator: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line on which each begins."""
    reader = csv.reader(io.StringIO(text + "\n\x1a"), delimiter=separator, skipinitialspace=True)
    rows, lines, line = [], [], 1
    try:
        for row in reader:
            if len(row) > limits.COLUMNS:
                limits.check_shape(path, 0, len(row))
            if row:
                rows.append(row)
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}, line {line}: a field is far too long. Close the quote that it opens.") from None
    if rows[-1] != ["\x1a"]:  # An open quote has swallowed the mark that was put after the last line.
        raise InputError(f"{path}, line {lines[-1]}: a quote is opened and never closed. Close it or remove it.")
    return rows[:-1], lines[:-1]


def _read_large(source: Source, options: ReadOptions) -> Sheet | None:
    """None if the file is not regular UTF-8, and must be read line by line."""
    head = source.head(_HEAD_BYTES)
    if (marked_encoding(head[:400]) or options.encoding or "utf-8") != "utf-8" or b"\n" not in head:
        return None
    with source.open() as stream:
        blocks = iter(lambda: stream.read(limits.MEBIBYTE), b"")
        limits.check_shape(source.path, sum(block.count(b"\n") for block in blocks), 0)
    text, encoding = decode(source.path, head[: head.rindex(b"\n")])
    separator = _find_separator(text)
    rows, lines = _split(source.path, "\n".join(text.split("\n")[:HEAD_ROWS]), separator)
    header = find_header(source.path, rows)
    if encoding != "utf-8" or header.first_row >= len(rows) or f'{separator} "' in text or is_eda_report(rows):
        return None
    first_line, last = lines[header.first_row], rows[-1]
    headings = header.headings[: len(last)]
    repeating = pa.dictionary(pa.int32(), pa.string())
    types = {
        name: pa.string() if not cell or (is_number(cell) and not (cell.isdigit() and len(cell) > 9)) else repeating
        for name, cell in zip(headings, last, strict=False)
    }
    skipped: list[int] = []

    def skip_remark(row: pyarrow.csv.InvalidRow) -> str:
        fields = [field.strip(' "') for field in row.text.split(separator)]
        if len(skipped) > 1000 or fields[0][:1].isdigit() or any(map(has_date, fields)) or any(map(is_number, fields)):
            return "error"
        skipped.append(row.number - first_line)
        return "skip"

    try:
        with source.open() as stream:
            table = pyarrow.csv.read_csv(
                stream,
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=16 * limits.MEBIBYTE, skip_rows=first_line - 1, column_names=headings
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=separator, ignore_empty_lines=False, invalid_row_handler=skip_remark
                ),
                pyarrow.csv.ConvertOptions(column_types=types),
            )
    except pa.ArrowInvalid as fault:
        if source.size > limits.DOCUMENT_BYTES:
            raise InputError(
                f"{source.path}: a file this large must be regular UTF-8 CSV. Mend this: {fault}"
            ) from None
        return None
    # A remark among the rows may open another meter's block.
    parted = skipped and skipped[0] < len(table) - 50 and source.size <= limits.DOCUMENT_BYTES
    if parted or len(headings) < len(header.headings):
        return None
    numbers = np.delete(np.arange(first_line, first_line + len(table) + len(skipped), dtype=np.int32), skipped)
    columns = dict(zip(headings, table.columns, strict=True))
    sheet = Sheet(source.path, options, columns, numbers, header.preamble, separator, places=tuple(columns))
    for extra in headings[header.named :]:
        cells = sheet.cells(extra)
        if any(cells.texts):
            raise too_many_fields(sheet, header, cells.first_row([bool(text) for text in cells.texts].index(True)))
    return trim(sheet, header)
