"""Size limits for input files and service replies. All are far above real use."""

from pathlib import Path

from storage.errors import InputError

MEBIBYTE = 2**20
FILE_BYTES = 4096 * MEBIBYTE
UNPACKED_BYTES = 1024 * MEBIBYTE
# Workbooks, XML, JSON and irregular text are parsed into Python objects, which take many times the file's size.
DOCUMENT_BYTES = 256 * MEBIBYTE
REPLY_BYTES = 64 * MEBIBYTE
SETTINGS_BYTES = MEBIBYTE
ROWS = 100_000_000
WORKBOOK_CELLS = 20_000_000
COLUMNS = 2_000
FIRST_YEAR = 1990
LAST_YEAR = 2099
# The longest period that one file or one fetch may cover.
SPAN_YEARS = 30


def check_bytes(path: Path, size: int, limit: int, what: str = "the file") -> None:
    """Raise an InputError if `size` exceeds `limit`. `what` is the subject of the message."""
    if size > limit:
        raise InputError(
            f"{path}: {what} is above the limit of {limit // MEBIBYTE:,} MiB. Split it into several files."
        )


def check_shape(path: Path, rows: int = 0, columns: int = 0) -> None:
    """Raise an InputError if a table has too many rows or columns."""
    for count, limit, what in ((rows, ROWS, "rows"), (columns, COLUMNS, "columns")):
        if count > limit:
            raise InputError(f"{path}: {count:,} {what} are above the limit of {limit:,}. Split it into several files.")
