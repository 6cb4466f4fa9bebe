"""Tells a file's format from its content."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from storage import limits
from storage.errors import InputError
from storage.readers.formats.delimited import read_delimited
from storage.readers.formats.parquet import read_parquet
from storage.readers.formats.source import Source
from storage.readers.formats.web_table import is_web_table, read_web_table
from storage.readers.formats.workbook import OLD_MAGIC, read_workbook
from storage.readers.market.headerless import with_offsets
from storage.readers.market.mscons import is_edifact, read_mscons
from storage.readers.market.nem12 import is_nem12, read_nem12
from storage.readers.sheet import Cells, Sheet, listed
from storage.settings.files import ReadOptions


def open_sheet(sources: list[Source], options: ReadOptions) -> Sheet:
    """The files of an archive are read as one table if --sheet matches them, or if each names its metering points."""
    if len(sources) == 1:
        return _open(sources[0], options)
    refusal = InputError(
        f"{sources[0].path}: the archive holds {listed(source.member for source in sources)}. "
        'Name one with --sheet NAME, or several with the same columns as in --sheet "*.csv".'
    )
    if not options.sheet and not all(is_edifact(source) or is_nem12(source) for source in sources):
        raise refusal
    sheets = [_open(source, options) for source in sources]
    if len({tuple(sheet.columns) for sheet in sheets}) > 1:
        raise refusal
    return _stacked(sheets, [source.member for source in sources])


def _open(source: Source, options: ReadOptions) -> Sheet:
    magic = source.head(4)
    if magic == b"PAR1":
        return read_parquet(source, options)
    if magic in (b"PK\x03\x04", OLD_MAGIC):
        return read_workbook(source, options)
    if magic == b"%PDF":
        raise InputError(f"{source.path}: PDF is not read. Export the data as CSV or xlsx.")
    if is_edifact(source):
        return read_mscons(source, options)
    if is_nem12(source):
        return read_nem12(source, options)
    if is_web_table(source):
        return read_web_table(source, options)
    return with_offsets(read_delimited(source, options))


def _stacked(sheets: list[Sheet], names: list[str]) -> Sheet:
    first, lengths = sheets[0], [len(sheet) for sheet in sheets]
    limits.check_shape(first.path, sum(lengths), 0)
    if any(sheet.preamble != first.preamble for sheet in sheets):
        raise first.error("the files in the archive differ above their headers. Name one at a time with --sheet NAME.")
    columns = {}
    for heading in first.columns:
        parts = [sheet.columns[heading] for sheet in sheets]
        if len({part.type for part in parts}) > 1:
            parts = [sheet.cells(heading).as_column() for sheet in sheets]
        columns[heading] = pa.chunked_array([chunk for part in parts for chunk in part.chunks], parts[0].type)
    notes = list(dict.fromkeys(note for sheet in sheets for note in sheet.notes))
    lines = np.concatenate([sheet.lines for sheet in sheets])
    stacked = replace(first, columns=columns, lines=lines, field_counts=None, totals=[], notes=notes)
    return stacked.with_columns({"file in the archive": Cells(np.repeat(np.arange(len(names)), lengths), names)})
