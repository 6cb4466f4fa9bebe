"""Turns for the chargers of one home that cannot all run at once, because each has a minimum power."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

NEGLIGIBLE_KWS = 1e-3
NEGLIGIBLE_KW = 1e-6
NEGLIGIBLE_S = 1e-3


class ChargingNeed(NamedTuple):
    """The energy that an EV is to take between two times, at a power of zero or within its charger's range."""

    energy_kws: float
    from_s: float
    until_s: float
    min_kw: float
    max_kw: float
    is_running: bool
    is_urgent: bool = False
    """It cannot wait, however much time it has."""


class Turn(NamedTuple):
    """A charger's first power, which may be zero, and its mean power from then until it has finished."""

    power_kw: float
    until_s: float
    later_kw: float
    later_until_s: float


@dataclass
class _Charger:
    need: ChargingNeed
    top_kw: float
    """The most that it could take if it were alone."""
    remaining_kws: float
    is_running: bool
    power_kw: float = 0.0
    periods: list[tuple[float, float]] = field(default_factory=list)
    """The power and the end of each period since `need.from_s`."""

    def slack_s(self, now_s: float) -> float:
        """Return how long it can wait and still get its energy."""
        if self.need.is_urgent:
            return 0.0
        return self.need.until_s - now_s - self.remaining_kws / self.top_kw

    def can_charge(self, now_s: float) -> bool:
        is_present = self.need.from_s <= now_s < self.need.until_s
        fits = self.top_kw >= max(self.need.min_kw - NEGLIGIBLE_KW, NEGLIGIBLE_KW)
        return is_present and fits and self.remaining_kws > NEGLIGIBLE_KWS

    def next_change_s(self, now_s: float) -> float:
        """Return when it finishes, leaves or runs out of slack at its present power."""
        times = [self.need.until_s]
        if self.power_kw > 0:
            times.append(now_s + self.remaining_kws / self.power_kw)
        slack_s = self.slack_s(now_s)
        if slack_s > NEGLIGIBLE_S and self.power_kw < self.top_kw:
            times.append(now_s + slack_s / (1 - self.power_kw / self.top_kw))
        return max(min(times), now_s + NEGLIGIBLE_S)

    def turn(self) -> Turn:
        """Sum up its periods."""
        first_kw = self.periods[0][0] if self.periods else 0.0
        charging_ends_s = [end_s for kw, end_s in self.periods if kw > 0]
        if not charging_ends_s:
            return Turn(0.0, self.need.until_s, 0.0, self.need.until_s)
        until_s = self.need.from_s
        for kw, end_s in self.periods:
            if abs(kw - first_kw) > NEGLIGIBLE_KW:
                break
            until_s = end_s
        later_kws = self.need.energy_kws - self.remaining_kws - first_kw * (until_s - self.need.from_s)
        later_s = charging_ends_s[-1] - until_s
        return Turn(first_kw, until_s, later_kws / later_s if later_s > 0 else 0.0, charging_ends_s[-1])


def take_turns(needs: Sequence[ChargingNeed], room_kw: float) -> list[Turn]:
    """Schedule the chargers so that together they never take more than `room_kw`."""
    chargers = [_Charger(need, min(need.max_kw, room_kw), need.energy_kws, need.is_running) for need in needs]
    now_s = min(need.from_s for need in needs)
    while True:
        present = [charger for charger in chargers if charger.can_charge(now_s)]
        _share_room(present, room_kw, now_s)
        changes_s = [charger.next_change_s(now_s) for charger in present]
        changes_s += [need.from_s for need in needs if need.from_s > now_s]
        if not changes_s:
            return [charger.turn() for charger in chargers]
        next_s = min(changes_s)
        for charger in chargers:
            if charger.need.from_s <= now_s:
                charger.periods.append((charger.power_kw, next_s))
                charger.remaining_kws -= charger.power_kw * (next_s - now_s)
                charger.is_running = charger.power_kw > 0
                charger.power_kw = 0.0
        now_s = next_s


def _share_room(chargers: list[_Charger], room_kw: float, now_s: float) -> None:
    """Set the power of each charger, starting from zero.

    Those with no slack come first, then those that are due soonest. Among equals the one that runs keeps its turn, so
    that contactors switch seldom.
    """

    def has_slack(charger: _Charger) -> bool:
        return charger.slack_s(now_s) > NEGLIGIBLE_S

    def priority(charger: _Charger) -> tuple[bool, float, bool, float]:
        return has_slack(charger), charger.need.until_s, not charger.is_running, charger.slack_s(now_s)

    free_kw = room_kw

    def raise_to(charger: _Charger, kw: float) -> None:
        nonlocal free_kw
        added_kw = max(min(kw - charger.power_kw, free_kw), 0)
        charger.power_kw += added_kw
        free_kw -= added_kw

    admitted = []
    for charger in sorted(chargers, key=priority):
        if free_kw >= charger.need.min_kw - NEGLIGIBLE_KW:
            admitted.append(charger)
            raise_to(charger, charger.need.min_kw if has_slack(charger) else charger.top_kw)
    for charger in admitted:
        raise_to(charger, min(charger.remaining_kws / (charger.need.until_s - now_s), charger.top_kw))
    if len(admitted) < len(chargers):  # Another is waiting, so these finish as soon as they can.
        for charger in admitted:
            raise_to(charger, charger.top_kw)
