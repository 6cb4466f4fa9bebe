"""flexbid from Python: the steps of the commands, with frames in and out, exceptions for faults, and no server.

    site = flexbid.Workspace("site")
    site.ingest("prices", frame_or_path)
    days = site.backfill("2025-06-01", "2025-06-30", strategy=["idle", "stochastic"])
    bids = site.table("bids", day="2025-06-30", strategy="stochastic")

The names here keep working from release to release. docs/python.md describes them.
"""

from importlib.metadata import version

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
__version__ = version("flexbid")
