"""Tells a sender's wrong clock from messages that are merely late."""

from dataclasses import dataclass

from flows.control.gateways.protocol import Endpoint

CLOCK_SKEW_S = 60
"""How far a sender's clock may be from the controller's."""
CONFIRMED_AFTER_S = 2
"""A clock is behind once its messages have been old for this long, without catching up as a backlog does."""


@dataclass
class _OffsetRun:
    """A run of messages whose times are all ahead, or all behind."""

    first_arrival_s: float
    first_offset_s: float
    is_wrong: bool


class SenderClocks:
    """Watches the times that senders put on their messages."""

    def __init__(self) -> None:
        self._runs: dict[Endpoint, _OffsetRun] = {}

    def is_wrong(self, endpoint: Endpoint, stated_s: float, now_s: float) -> bool:
        """Take note of a message's time, and return whether it comes from a wrong clock.

        A message cannot come from the future, so one is enough to show a clock that is ahead.
        """
        offset_s = stated_s - now_s
        if abs(offset_s) <= CLOCK_SKEW_S:
            self._runs.pop(endpoint, None)
            return False
        run = self._runs.get(endpoint)
        if run is None or offset_s > 0 or run.first_offset_s > 0 or _is_catching_up(run, offset_s, now_s):
            run = self._runs[endpoint] = _OffsetRun(now_s, offset_s, is_wrong=offset_s > 0)
        run.is_wrong |= now_s - run.first_arrival_s >= CONFIRMED_AFTER_S
        return run.is_wrong

    def offsets_s(self) -> dict[Endpoint, float]:
        """Return by how much each wrong clock is ahead. It is negative for one that is behind."""
        return {endpoint: run.first_offset_s for endpoint, run in self._runs.items() if run.is_wrong}


def _is_catching_up(run: _OffsetRun, offset_s: float, now_s: float) -> bool:
    """Return whether the messages' times have advanced over 1.5 times as fast as the clock, give or take a second."""
    return offset_s - run.first_offset_s > (now_s - run.first_arrival_s) / 2 + 1
