"""What the meters and devices have said, held from one report to the next, and who has failed to say or to obey."""

from dataclasses import dataclass
from math import isnan
from typing import Any

import numpy as np

from flows.live.control.inbox import Report
from flows.live.steering.estimate import Columns
from optimization.arrays import Flags, Floats

TOLERANCE_KW, TOLERANCE_SHARE = 0.3, 0.15
"""By which a device may miss its setpoint: the larger of that power and this share of its rating."""


@dataclass
class Gauge(Columns):
    """A power that holds from each report until the next, or until it is too old."""

    kw: Any = 0.0
    heard_s: Any = -np.inf
    summed_s: Any = -np.inf
    """The time up to which the next four reach."""
    span_kws: Any = 0.0
    span_s: Any = 0.0
    """The seconds with a value since the last `mean_kw`. The next two are of the step."""
    step_kws: Any = 0.0
    step_s: Any = 0.0

    def hear(self, row: int, time_s: float, kw: float, patience_s: float) -> None:
        held = max(min(time_s, self.heard_s[row] + patience_s) - self.summed_s[row], 0) if self.heard_s[row] > 0 else 0
        self.span_kws[row] += held * self.kw[row]
        self.span_s[row] += held
        self.kw[row], self.heard_s[row], self.summed_s[row] = kw, time_s, max(time_s, self.summed_s[row])

    def present_kw(self, now_s: float, patience_s: float) -> Floats:
        return np.where(now_s - self.heard_s <= patience_s, self.kw, np.nan)

    def mean_kw(self, until_s: float, patience_s: float) -> Floats:
        """Since it was last asked, and NaN where nothing was heard."""
        held = np.maximum(np.minimum(until_s, self.heard_s + patience_s) - np.maximum(self.summed_s, 0), 0)
        kws, seconds = self.span_kws + held * self.kw, self.span_s + held
        self.step_kws, self.step_s = self.step_kws + kws, self.step_s + seconds
        self.span_kws, self.span_s, self.summed_s = 0 * kws, 0 * kws, np.maximum(self.summed_s, until_s)
        return kws / np.where(seconds > 0, seconds, np.nan)

    def end_step(self) -> tuple[Floats, Floats]:
        """The step's mean, and for how many seconds there was a value."""
        kws, seconds, self.step_kws, self.step_s = self.step_kws, self.step_s, 0 * self.kw, 0 * self.kw
        return kws / np.where(seconds > 0, seconds, np.nan), seconds


@dataclass
class Conduct(Columns):
    """Of each device."""

    level_kwh: Any = np.nan
    """Heard at `level_s`, and not yet taken into the estimate."""
    level_s: Any = np.nan
    power_s: Any = -np.inf
    """When it last told its power."""
    sent_kw: Any = np.nan
    """The setpoint that it has, or NaN."""
    changed_s: Any = -np.inf
    stopped_s: Any = -np.inf
    astray_s: Any = np.inf
    """Since when it has reported another power than its setpoint."""
    is_silent: Any = False
    sent_kwh: Any = 0.0
    """What the step's setpoints add up to so far."""


@dataclass
class Hearing:
    """The devices and the connections are taken to move with a new setpoint, until a report says otherwise.

    Else a meter that reports sooner than its battery would show the battery's answer as a change of load.
    """

    connections: Gauge
    roofs: Gauge
    devices: Gauge
    conduct: Conduct

    @classmethod
    def of(cls, homes: int, devices: int) -> "Hearing":
        return cls(Gauge.of(homes), Gauge.of(homes), Gauge.of(devices), Conduct.of(devices))

    def hear_meter(self, home: int, report: Report, patience_s: float) -> None:
        for gauge, kw in ((self.connections, report.power_kw), (self.roofs, report.pv_kw)):
            if not isnan(kw):
                gauge.hear(home, report.time_s, kw, patience_s)

    def hear_device(self, row: int, home: int, rated_kw: float, report: Report, patience_s: float) -> None:
        conduct, time_s, before = self.conduct, report.time_s, self.devices.kw[row]
        conduct.is_silent[row] = False
        if not isnan(report.level_kwh):
            conduct.level_kwh[row], conduct.level_s[row] = report.level_kwh, time_s
        was_known = time_s - self.devices.heard_s[row] <= patience_s
        if isnan(report.power_kw) or time_s < conduct.changed_s[row] - 1e-3:
            assumed = before if was_known else float(np.nan_to_num(conduct.sent_kw[row]))
            return self.devices.hear(row, time_s, assumed, patience_s)
        told_s, changed_s = conduct.power_s[row], conduct.changed_s[row]
        # The likeliest time of the change decides whether the meter has seen it yet.
        moved_s = changed_s if changed_s >= told_s else (told_s + time_s) / 2
        if was_known and self.connections.heard_s[home] <= moved_s:
            self.connections.kw[home] += report.power_kw - before
        self.devices.hear(row, time_s, report.power_kw, patience_s)
        is_off = abs(report.power_kw - conduct.sent_kw[row]) > max(TOLERANCE_KW, TOLERANCE_SHARE * rated_kw)
        conduct.power_s[row], conduct.astray_s[row] = time_s, min(conduct.astray_s[row], time_s) if is_off else np.inf
        return None

    def disobedient(self, patience_s: float) -> Flags:
        return (self.conduct.power_s - self.conduct.astray_s >= patience_s) & ~self.conduct.is_silent

    def send(self, now_s: float, power_kw: Floats, home: Any, patience_s: float) -> None:
        """Notes the setpoints, which are NaN for the devices that get none."""
        conduct, is_heard = self.conduct, now_s - self.devices.heard_s <= patience_s
        changes = ~np.isnan(power_kw) & (power_kw != conduct.sent_kw)
        moves = np.where(changes & is_heard & ~self.disobedient(patience_s), power_kw - self.devices.kw, 0)
        self.devices.kw += moves
        self.connections.kw += np.bincount(home, moves, len(self.connections.kw))
        conduct.stopped_s = np.where((power_kw == 0) & (conduct.sent_kw > 0), now_s, conduct.stopped_s)
        conduct.changed_s, conduct.sent_kw = np.where(changes, now_s, conduct.changed_s), power_kw
