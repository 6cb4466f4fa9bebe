"""Recognizes a file's format by its content, whatever its name, and reads it into a sheet."""

from dataclasses import replace

import numpy as np

from storage import limits
from storage.errors import InputError
from storage.readers.formats.delimited import read_delimited
from storage.readers.formats.mscons import is_edifact, read_mscons
from storage.readers.formats.nem12 import is_nem12, read_nem12
from storage.readers.formats.parquet import PARQUET_MAGIC, read_parquet
from storage.readers.formats.spanish import decode_load_curve_flags
from storage.readers.formats.web_table import is_web_table, read_web_table
from storage.readers.formats.workbook import XLS_MAGIC, read_workbook
from storage.readers.sheet import Cells, Sheet, concatenate_columns
from storage.readers.sources import ZIP_MAGIC, SourceFile
from storage.settings.files import ReadOptions
from storage.text import listed


def open_sheet(sources: list[SourceFile], options: ReadOptions) -> Sheet:
    """Read a file, or the files of an archive, into one sheet.

    Several files are combined only if --sheet selected them, or if their format names the metering points.
    """
    if len(sources) == 1:
        return _read_by_format(sources[0], options)
    members = [source.member for source in sources]
    ambiguous = InputError(
        f"{sources[0].path}: the archive holds {listed(members)}. "
        'Name one with --sheet NAME, or several with the same columns as in --sheet "*.csv".'
    )
    if not options.sheet and not all(is_edifact(source) or is_nem12(source) for source in sources):
        raise ambiguous
    sheets = [_read_by_format(source, options) for source in sources]
    if len({tuple(sheet.columns) for sheet in sheets}) > 1:
        raise ambiguous
    return _concatenate(sheets, members)


def _read_by_format(source: SourceFile, options: ReadOptions) -> Sheet:
    magic = source.head(4)
    if magic == PARQUET_MAGIC:
        return read_parquet(source, options)
    if magic in (ZIP_MAGIC, XLS_MAGIC):
        return read_workbook(source, options)
    if magic == b"%PDF":
        raise InputError(f"{source.path}: PDF is not read. Export the data as CSV or xlsx.")
    if is_edifact(source):
        return read_mscons(source, options)
    if is_nem12(source):
        return read_nem12(source, options)
    if is_web_table(source):
        return read_web_table(source, options)
    return decode_load_curve_flags(read_delimited(source, options))


def _concatenate(sheets: list[Sheet], members: list[str]) -> Sheet:
    """Stack sheets that have the same headings, and add a column with each row's file."""
    first = sheets[0]
    lengths = [len(sheet) for sheet in sheets]
    limits.check_shape(first.path, rows=sum(lengths))
    if any(sheet.preamble != first.preamble for sheet in sheets):
        raise first.error("the files in the archive differ above their headers. Name one at a time with --sheet NAME.")
    columns = {}
    for heading in first.columns:
        parts = [sheet.columns[heading] for sheet in sheets]
        if len({part.type for part in parts}) > 1:
            parts = [sheet.cells(heading).as_column() for sheet in sheets]
        columns[heading] = concatenate_columns(parts)
    notices = list(dict.fromkeys(notice for sheet in sheets for notice in sheet.notices))
    lines = np.concatenate([sheet.lines for sheet in sheets])
    stacked = replace(first, columns=columns, lines=lines, field_counts=None, totals=[], notices=notices)
    file_of_row = Cells(np.repeat(np.arange(len(members)), lengths), members)
    return stacked.with_columns({"file in the archive": file_of_row})
