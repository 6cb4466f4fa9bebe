"""The wear of a battery's trace, by three-point rainflow counting."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self


@dataclass
class WearCounter:
    """Counts the cycles of a trace that grows level by level."""

    capacity_kwh: float
    full_cycle_eur: float
    exponent: float
    turning_points: list[float] = field(default_factory=list)
    """The levels that are in no counted cycle yet."""
    counted_eur: float = 0.0

    @classmethod
    def of(cls, device: Any, first_level_kwh: float) -> Self:
        """Start the trace of a row of the portfolio."""
        full_cycle_eur = device.price_eur / device.cycles_at_full_depth
        return cls(device.capacity_kwh, full_cycle_eur, device.aging_exponent, [first_level_kwh])

    def cycle_eur(self, swing_kwh: float) -> float:
        return self.full_cycle_eur * (abs(swing_kwh) / self.capacity_kwh) ** self.exponent

    @property
    def total_eur(self) -> float:
        """The cost of the trace so far. Each range that is still open counts as half a cycle."""
        return self.counted_eur + sum(self.cycle_eur(b - a) / 2 for a, b in pairwise(self.turning_points))

    def extend(self, levels_kwh: Iterable[float]) -> None:
        points = self.turning_points
        for level in levels_kwh:
            if level == points[-1]:
                continue
            if len(points) > 1 and (level > points[-1]) == (points[-1] > points[-2]):
                points.pop()  # The trace goes on in the same direction, so that was no turning point.
            points.append(level)
            self._count_closed_ranges()

    def _count_closed_ranges(self) -> None:
        points = self.turning_points
        while len(points) > 2 and abs(points[-1] - points[-2]) >= abs(points[-2] - points[-3]):
            cost = self.cycle_eur(points[-2] - points[-3])
            if len(points) == 3:  # A range that contains the start of the trace is half a cycle.
                self.counted_eur += cost / 2
                del points[0]
            else:
                self.counted_eur += cost
                del points[-3:-1]
