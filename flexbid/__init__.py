"""flexbid from Python: the steps of the commands, with frames in and out, exceptions for errors, and no server.

    site = flexbid.Workspace("site")
    site.ingest("prices", frame_or_path)
    days = site.backfill("2025-06-01", "2025-06-30", strategy=["idle", "stochastic"])
    bids = site.table("bids", day="2025-06-30", strategy="stochastic")

The names here keep working from release to release. docs/python.md describes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flexbid._shadowing import require_own_packages

if TYPE_CHECKING:
    from flexbid.workspace import Workspace
    from optimization.strategies.interface import Decision, Situation, Strategy
    from optimization.strategies.registry import built_in
    from optimization.strategies.scheduled import BidDay
    from storage.device_kinds import Column, DeviceKind
    from storage.errors import InputError
    from storage.known import Known

__all__ = [
    "BidDay",
    "Column",
    "Decision",
    "DeviceKind",
    "InputError",
    "Known",
    "Situation",
    "Strategy",
    "Workspace",
    "built_in",
]

_MODULES = {
    "BidDay": "optimization.strategies.scheduled",
    "Column": "storage.device_kinds",
    "Decision": "optimization.strategies.interface",
    "DeviceKind": "storage.device_kinds",
    "InputError": "storage.errors",
    "Known": "storage.known",
    "Situation": "optimization.strategies.interface",
    "Strategy": "optimization.strategies.interface",
    "Workspace": "flexbid.workspace",
    "built_in": "optimization.strategies.registry",
}

require_own_packages()


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that the command line can start without pandas."""
    if name == "__version__":
        return import_module("importlib.metadata").version("flexbid")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
