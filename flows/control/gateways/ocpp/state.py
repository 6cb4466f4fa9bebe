"""The gateway's sessions in the lake, from which it goes on after a restart or a kill."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import TypeAdapter

from flows.control.gateways.ocpp.outlet import OutletState
from flows.runtime.errors import describe
from storage.chargers.requests import OCPP_FOLDER
from storage.lake.commit import atomic_write, mark_format
from storage.lake.layout import SCRATCH

PAUSE_S_PER_OUTLET = 0.002
"""Each write holds every outlet, so the least time between two grows with their number."""
LONGEST_PAUSE_S = 3.0


@dataclass
class GatewayState:
    last_transaction_id: int = 0
    outlets: dict[str, OutletState] = field(default_factory=dict)
    """By `device_id`."""


_FORMAT = TypeAdapter(GatewayState)


class StateFile:
    """Reads and writes the state. Saves that are asked for during a write share the next one."""

    def __init__(self, lake_root: Path, present_state: Callable[[], GatewayState]) -> None:
        self.fault = ""
        """Why the last write failed, or "" if it did not."""
        self._lake_root = lake_root
        self._path = lake_root / OCPP_FOLDER / "state.json"
        self._present_state = present_state
        self._lock = asyncio.Lock()
        self._asked = 0
        self._saved = 0
        self._content = b""
        self._next_write_s = -math.inf

    def read(self) -> GatewayState:
        """Return the stored state, or a blank one if it is missing or damaged: chargers then show their sessions."""
        try:
            return _FORMAT.validate_json(self._path.read_bytes())
        except (OSError, ValueError):
            return GatewayState()

    async def save(self) -> None:
        """Return once the present state is on disk. A failure is noted, and charging goes on."""
        self._asked += 1
        number = self._asked
        async with self._lock:
            if self._saved >= number:
                return
            await asyncio.sleep(max(self._next_write_s - time.monotonic(), 0))
            self._saved = self._asked
            state = self._present_state()
            self._next_write_s = time.monotonic() + min(PAUSE_S_PER_OUTLET * len(state.outlets), LONGEST_PAUSE_S)
            content = _FORMAT.dump_json(state, exclude_defaults=True)
            if content == self._content:
                return
            try:
                await asyncio.to_thread(self._write, content)
            except OSError as error:
                self.fault = f"The chargers' sessions cannot be stored. {describe(error)}"
            else:
                self.fault = ""
                self._content = content

    def _write(self, content: bytes) -> None:
        mark_format(self._lake_root)
        with atomic_write(self._path, self._lake_root / SCRATCH) as file:
            file.write(content)
