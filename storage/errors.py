"""The errors that a user can fix. This module imports nothing heavy, so the command line can always use it."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """An error in the input or the call. Its message names the file, the place and the remedy."""


class WorkspaceBusyError(InputError):
    """Another run held the workspace for longer than this one would wait."""


def nearest(name: str, valid: Iterable[str]) -> str | None:
    """Return the valid name that was most likely meant, for a "Did you mean" hint.

    A name that only adds a suffix, such as a unit, is preferred to one that is merely spelled alike.
    """
    candidates = list(valid)
    wanted = name.lower()
    with_suffix = [candidate for candidate in candidates if candidate.startswith(f"{wanted}_")]
    matches = with_suffix or get_close_matches(wanted, candidates, n=1)
    return matches[0] if matches else None
