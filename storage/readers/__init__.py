"""Reads input files as they come: any common format, layout, language and unit."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from storage import limits as limits
from storage.encoding import read_text
from storage.readers.plain import read_table
from storage.settings.files import ReadOptions

if TYPE_CHECKING:
    from storage.readers.reading import Reading, read_file

__all__ = ["ReadOptions", "Reading", "read_file", "read_table", "read_text"]


def __getattr__(name: str) -> Any:
    """Most commands find no new file, and need none of the many readers."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("storage.readers.reading"), name)
