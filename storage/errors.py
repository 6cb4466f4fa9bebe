"""The errors that a user can fix. This module imports nothing heavy, so the command line can always use it."""

from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path


class InputError(Exception):
    """An error in the input or the call. Its message names the file, the place and the remedy."""


class PortfolioError(InputError):
    """A workspace's settings could be read, but its portfolio could not."""


class WorkspaceBusyError(InputError):
    """Another run held the workspace for longer than this one would wait."""


class RowError(InputError):
    """An error in some rows of a file. Each is given by the id of its owner or "", and its line or None for all."""

    def __init__(self, message: str, rows: Iterable[tuple[str, int | None]] = ()) -> None:
        super().__init__(message)
        self.rows = list(rows)


class DamagedFileError(InputError):
    """A file of the lake is missing or cannot be read. `fault` says which, in words that follow the path."""

    def __init__(self, path: Path, fault: str, remedy: str) -> None:
        super().__init__(path, fault, remedy)
        self.path = path
        self.fault = fault
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.path} {self.fault}. {self.remedy}"


def nearest(name: str, valid: Iterable[str]) -> str | None:
    """Return the valid name that was most likely meant, for a "Did you mean" hint.

    A name that only adds a suffix, such as a unit, is preferred to one that is merely spelled alike.
    """
    candidates = list(valid)
    wanted = name.lower()
    with_suffix = [candidate for candidate in candidates if candidate.startswith(f"{wanted}_")]
    matches = with_suffix or get_close_matches(wanted, candidates, n=1)
    return matches[0] if matches else None
