"""How a battery that holds FCR responds to the grid's frequency.

    power = base + held FCR × x,    x = clip((frequency − 50 Hz) / full response, −1, 1),  and 0 within the deadband

Losses and fees depend on the direction of the power at each moment. The base is constant in a step, so only the
distribution of x within the step matters, and not its order.
"""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Self

import numpy as np
import pandas as pd

from optimization.arrays import Floats
from optimization.market.reserves import ReserveRules

NOMINAL_HZ = 50.0
TYPICAL_DEVIATION_HZ = 0.02
"""The standard deviation of the frequency in Continental Europe. Decisions assume it, since they see no readings."""
TYPICAL_POINTS = 40


@dataclass(frozen=True)
class FcrResponse:
    """The distribution of x over one step."""

    x: Floats
    """Its distinct values, in rising order."""
    time_share: Floats
    """The share of the step that each value lasts."""

    @classmethod
    def to(cls, frequency_hz: Floats, duration: Floats, rules: ReserveRules) -> Self:
        """Return the response to frequencies that each last for so long, in any unit."""
        # Without rounding, 50.01 − 50 could fall on either side of a deadband of 0.01.
        deviation_hz = np.round(frequency_hz - NOMINAL_HZ, 4)
        x = np.clip(deviation_hz / rules.fcr_full_response_hz, -1, 1) * (np.abs(deviation_hz) > rules.fcr_deadband_hz)
        values, which = np.unique(x, return_inverse=True)
        return cls(values, np.bincount(which, duration) / duration.sum())

    @property
    def mean(self) -> float:
        return float(self.time_share @ self.x)

    def counterflow(self, base: Floats, fcr: Floats) -> Floats:
        """Return the mean of what flows against the direction of the mean of `base + fcr × x`.

        A meter counts that much more in each direction than the net flow, and a battery both charges and discharges it.
        The arguments broadcast, and the result has their unit: kW, or kWh per step.
        """
        share_above = np.r_[self.time_share[::-1].cumsum()[::-1], 0]
        x_above = np.r_[(self.time_share * self.x)[::-1].cumsum()[::-1], 0]
        first_positive = np.searchsorted(self.x, -base / np.maximum(fcr, 1e-12), "right")
        positive = base * share_above[first_positive] + fcr * x_above[first_positive]
        return np.maximum(positive - np.maximum(base + fcr * self.mean, 0), 0) * (fcr > 0)


@cache
def typical_response(rules: ReserveRules) -> FcrResponse:
    """Return the response to a normally distributed frequency around 50 Hz."""
    frequency = NormalDist(NOMINAL_HZ, TYPICAL_DEVIATION_HZ)
    points_hz = [frequency.inv_cdf((rank + 0.5) / TYPICAL_POINTS) for rank in range(TYPICAL_POINTS)]
    return FcrResponse.to(np.array(points_hz), np.ones(TYPICAL_POINTS), rules)


def responses_by_step(
    readings: pd.DataFrame, starts: pd.DatetimeIndex, step_hours: float, rules: ReserveRules
) -> tuple[FcrResponse, ...]:
    """Return each step's response to readings of `start` and `frequency_hz`, in order. Each holds until the next.

    The first reading also stands for any time before it.
    """
    time_s = np.asarray((pd.DatetimeIndex(readings.start) - starts[0]).total_seconds())
    frequency_hz = readings.frequency_hz.to_numpy(float)
    step_s = 3600 * step_hours
    responses = []
    for step in range(len(starts)):
        begin_s = step * step_s
        first = max(int(np.searchsorted(time_s, begin_s, "right")) - 1, 0)
        end = max(int(np.searchsorted(time_s, begin_s + step_s)), first + 1)
        duration_s = np.diff(np.r_[begin_s, time_s[first + 1 : end], begin_s + step_s])
        responses.append(FcrResponse.to(frequency_hz[first:end], duration_s, rules))
    return tuple(responses)
