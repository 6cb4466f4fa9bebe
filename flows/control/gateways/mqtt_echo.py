"""Proves access to a broker's topics.

Mosquitto grants every subscription and silently drops what its access list forbids, so only a message that comes back
shows that a topic works.
"""

import threading
import time
from collections.abc import Callable

ECHO_SECONDS = 5
"""A message that has not come back after this long counts as dropped, until it does."""


class EchoCheck:
    """The topics on which the client's own messages are yet to come back. It is thread-safe."""

    def __init__(self, clock_s: Callable[[], float] = time.monotonic) -> None:
        self._clock_s = clock_s
        self._lock = threading.Lock()
        self._awaited_since_s: dict[str, float] = {}

    def expect(self, pattern: str) -> None:
        """Take note of a message that is about to be published on a topic of this pattern."""
        with self._lock:
            self._awaited_since_s.setdefault(pattern, self._clock_s())

    def confirm(self, pattern: str) -> None:
        with self._lock:
            self._awaited_since_s.pop(pattern, None)

    def forget(self) -> None:
        """Await nothing more, because the connection was lost."""
        with self._lock:
            self._awaited_since_s.clear()

    def missing(self) -> list[str]:
        """Return the patterns whose echo is overdue."""
        overdue_s = self._clock_s() - ECHO_SECONDS
        with self._lock:
            return sorted(pattern for pattern, since_s in self._awaited_since_s.items() if since_s <= overdue_s)
