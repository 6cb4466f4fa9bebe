"""Settings, inputs, the Parquet lake, and the view of what was known at a given time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from storage.errors import InputError

if TYPE_CHECKING:
    from storage.known import known_at
    from storage.workspace import open_workspace

__all__ = ["InputError", "known_at", "open_workspace"]

_MODULES = {"known_at": "storage.known", "open_workspace": "storage.workspace"}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that the command line can start without pandas."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
