"""Reads input files as they come: any common format, layout, language and unit.

`reading.read_file` takes a time series through these stages:

1. `sources` unpacks archives.
2. `formats` turns the bytes into a `Sheet` of headings and cells. A service's saved reply goes to `replies` instead.
3. `selection` narrows the sheet to the table, the rows and the columns that are to be read.
4. `kinds` finds the columns of the kind of input, with `times` for the intervals and `numbers` for the values.

Where a file leaves something open that would change the result, the error names the option that settles it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from storage.encoding import read_text
from storage.readers.static_tables import read_table
from storage.settings.files import ReadOptions

if TYPE_CHECKING:
    from storage.readers.reading import Reading, read_file, read_file_in_parts

__all__ = ["ReadOptions", "Reading", "read_file", "read_file_in_parts", "read_table", "read_text"]


def __getattr__(name: str) -> Any:
    """Import the time series readers on first use, because most commands find no new file."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("storage.readers.reading"), name)
