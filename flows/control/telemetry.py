"""The latest readings of the meters and devices, and which devices are silent, miss their setpoints or mirror them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from flows.control.gateways.protocol import DeviceReading, MeterReading
from flows.day.realtime.tracker import TIME_TOLERANCE_S, ColumnTable, column
from optimization.arrays import Flags, Floats, Ints, replace_rows
from storage.input_kinds import RESERVE_PRODUCTS

# A device may miss its setpoint by the larger of this power and this share of its rating.
TOLERANCE_KW = 0.3
TOLERANCE_SHARE = 0.15
MIRROR_TOLERANCE = 0.2
"""A power mirrors a setpoint if it is within this share of its opposite."""
MIRRORED_REPORTS = 3
"""A reversed sign takes at least this many reports in a row to establish."""
OVERDUE_SPACINGS = 1.5
"""A device has missed a report once it has been quiet for this multiple of its usual spacing."""
SPACING_MEMORY = 0.95
"""The share of a long spacing between reports that is still remembered after each shorter one."""


@dataclass
class PowerSignal(ColumnTable):
    """A power that holds from each reading until the next, or until it is stale, with its integrals over time.

    It has a row for each home or device. A span is the time between two calls of `end_span`, and the spans add up to
    a step, which is the settlement interval.
    """

    kw: Floats = column(0.0)
    last_seen_s: Floats = column(-np.inf)
    summed_until_s: Floats = column(-np.inf)
    """End of the period that is already summed into the `span_*` and `step_*` totals."""
    span_kws: Floats = column(0.0)
    """Energy in kW·s since the last `end_span`."""
    span_s: Floats = column(0.0)
    """Seconds with a value since the last `end_span`."""
    step_kws: Floats = column(0.0)
    """Energy in kW·s of the spans that ended since the last `end_step`."""
    step_s: Floats = column(0.0)
    """Seconds with a value in those spans."""

    def receive(self, row: int, time_s: float, kw: float, stale_after_s: float) -> None:
        """Add the previous value to the span for as long as it held, and then take the new one."""
        if self.last_seen_s[row] > 0:  # It is -inf before the first reading.
            held_s = max(min(time_s, self.last_seen_s[row] + stale_after_s) - self.summed_until_s[row], 0)
            self.span_kws[row] += held_s * self.kw[row]
            self.span_s[row] += held_s
        self.kw[row] = kw
        self.last_seen_s[row] = time_s
        self.summed_until_s[row] = max(time_s, self.summed_until_s[row])

    def present_kw(self, now_s: float, stale_after_s: float) -> Floats:
        """Return the power, or NaN where it is stale."""
        return np.where(now_s - self.last_seen_s <= stale_after_s, self.kw, np.nan)

    def end_span(self, until_s: float, stale_after_s: float) -> Floats:
        """Return the mean power since the last call, or NaN where there was no value, and add it to the step."""
        held_until_s = np.minimum(until_s, self.last_seen_s + stale_after_s)
        held_s = np.maximum(held_until_s - np.maximum(self.summed_until_s, 0), 0)
        kws = self.span_kws + held_s * self.kw
        seconds = self.span_s + held_s
        self.step_kws = self.step_kws + kws
        self.step_s = self.step_s + seconds
        self.span_kws = np.zeros_like(kws)
        self.span_s = np.zeros_like(seconds)
        self.summed_until_s = np.maximum(self.summed_until_s, until_s)
        return kws / np.where(seconds > 0, seconds, np.nan)

    def end_step(self) -> tuple[Floats, Floats]:
        """Return the step's mean power, and for how many seconds there was a value. A new step begins."""
        seconds = self.step_s
        mean_kw = self.step_kws / np.where(seconds > 0, seconds, np.nan)
        self.step_kws = np.zeros_like(seconds)
        self.step_s = np.zeros_like(seconds)
        return mean_kw, seconds


@dataclass
class SetpointTracking(ColumnTable):
    """For each device: the setpoint that it has, and how it follows it."""

    level_kwh: Floats = column(np.nan)
    """A level that was reported at `level_s`, and that the state tracker has not taken yet."""
    level_s: Floats = column(np.nan)
    reported_kw: Floats = column(np.nan)
    """The power that it last reported, at `power_reported_s`."""
    power_reported_s: Floats = column(-np.inf)
    sent_kw: Floats = column(np.nan)
    """Its setpoint, or NaN if it has none."""
    changed_s: Floats = column(-np.inf)
    """When its setpoint last changed."""
    stopped_s: Floats = column(-np.inf)
    """When its setpoint last went from charging to zero."""
    deviating_since_s: Floats = column(np.inf)
    """Since when it has reported another power than its setpoint."""
    is_silent: Flags = column(False)
    sent_kwh: Floats = column(0.0)
    """What the step's setpoints add up to so far."""
    mirrored_reports: Floats = column(0.0)
    """How many reports in a row, since `mirrored_since_s`, have had the opposite of the right sign."""
    mirrored_since_s: Floats = column(np.inf)
    moved_to_mirror: Flags = column(False)
    """Its power changed to the mirrored one. If not, it may only be slow to follow a setpoint that was reversed."""
    is_mirroring: Flags = column(False)
    """Its sign is established to be reversed."""
    spacing_s: Floats = column(0.0)
    """The longest recent time between two of its reports."""
    held_kw: Floats = column(0.0, width=len(RESERVE_PRODUCTS))
    """[device, product]: the reserves that it was last told to hold."""
    held_kwh: Floats = column(0.0, width=len(RESERVE_PRODUCTS))
    """[device, product]: those holdings, summed over the step so far."""

    @property
    def fcr_kw(self) -> Floats:
        return self.held_kw[:, RESERVE_PRODUCTS.index("fcr")]

    def note_sign(self, row: int, time_s: float, power_kw: float, can_discharge: bool) -> None:
        """Count a report that mirrors the setpoint, or that is negative from a device which cannot discharge."""
        sent_kw = self.sent_kw[row]
        if can_discharge:
            # The response to the frequency can turn a small setpoint into its opposite.
            is_telling = abs(sent_kw) > TOLERANCE_KW + self.fcr_kw[row] / 2
            is_mirrored = is_telling and abs(power_kw + sent_kw) <= MIRROR_TOLERANCE * abs(sent_kw)
        else:
            is_mirrored = power_kw < -TOLERANCE_KW
            if power_kw > TOLERANCE_KW:
                self.is_mirroring[row] = False
        if not is_mirrored:
            self.mirrored_reports[row] = 0
            return
        if not self.mirrored_reports[row]:
            has_stayed = can_discharge and abs(power_kw - self.reported_kw[row]) <= TOLERANCE_KW
            self.moved_to_mirror[row] = not has_stayed
            self.mirrored_since_s[row] = time_s
        self.mirrored_reports[row] += 1

    def forget_mirroring(self) -> None:
        """Give every device a new trial. A restart of the controller is how the user says that a sign is fixed."""
        self.is_mirroring[:] = False
        self.mirrored_reports[:] = 0


@dataclass
class MeterTrust(ColumnTable):
    """For each home: what speaks for and against its meter. `meter_checks` weighs it."""

    sign: Floats = column(1.0)
    """Its readings are multiplied by this, which is -1 once it is proven to count import as export."""
    reported_kw: Floats = column(np.nan)
    is_new: Flags = column(False)
    """That reading has not been weighed yet."""
    impossible_readings: Floats = column(0.0)
    """How many readings in a row were possible only with the other sign."""
    reversal_score: Floats = column(0.0)
    """How often it has moved against the devices' power, less how often with it."""
    compared_kw: Floats = column(np.nan)
    """Its reading when it was last compared with the devices, whose power then was `compared_devices_kw`."""
    compared_devices_kw: Floats = column(np.nan)
    is_lagging: Flags = column(False)
    """Its clock is behind, or its readings take that long to arrive."""
    trusted_net_kw: Floats = column(0.0)
    """The home's load less PV at `trusted_s`, the last time that the meter did not lag."""
    trusted_s: Floats = column(-np.inf)


@dataclass
class Telemetry:
    """The powers of all connections, PV systems and devices.

    A device and its home's connection are taken to move with a new setpoint, until a reading says otherwise. Without
    that, a meter that reports sooner than its battery would show the battery's response as a change of load.
    """

    connections: PowerSignal
    pv: PowerSignal
    devices: PowerSignal
    tracking: SetpointTracking
    meters: MeterTrust
    stale_after_s: float
    interval_s: float = 0.0

    @classmethod
    def blank(cls, homes: int, devices: int, stale_after_s: float, interval_s: float = 0.0) -> Self:
        return cls(
            connections=PowerSignal.blank(homes),
            pv=PowerSignal.blank(homes),
            devices=PowerSignal.blank(devices),
            tracking=SetpointTracking.blank(devices),
            meters=MeterTrust.blank(homes),
            stale_after_s=stale_after_s,
            interval_s=interval_s,
        )

    def receive_meter(self, home: int, reading: MeterReading) -> None:
        if reading.power_kw is not None:
            self.meters.reported_kw[home] = reading.power_kw
            self.meters.is_new[home] = True
            flow_kw = self.meters.sign[home] * reading.power_kw
            self.connections.receive(home, reading.time_s, flow_kw, self.stale_after_s)
        if reading.pv_kw is not None:
            self.pv.receive(home, reading.time_s, reading.pv_kw, self.stale_after_s)

    def receive_device(self, row: int, home: int, rated_kw: float, can_discharge: bool, reading: DeviceReading) -> None:
        tracking = self.tracking
        time_s = reading.time_s
        tracking.is_silent[row] = False
        if reading.level_kwh is not None:
            tracking.level_kwh[row] = reading.level_kwh
            tracking.level_s[row] = time_s
        if can_discharge and tracking.is_mirroring[row]:
            return  # Either its reports or its commands are reversed, so its power is unknown.

        previous_kw = self.devices.kw[row]
        was_known = time_s - self.devices.last_seen_s[row] <= self.stale_after_s
        if was_known:
            spacing_s = time_s - self.devices.last_seen_s[row]
            tracking.spacing_s[row] = max(spacing_s, SPACING_MEMORY * tracking.spacing_s[row])
        changed_s = tracking.changed_s[row]
        if reading.power_kw is None or time_s < changed_s - TIME_TOLERANCE_S:
            # The reading has no power, or one from before the latest setpoint. It only shows that the device is there.
            assumed_kw = previous_kw if was_known else float(np.nan_to_num(tracking.sent_kw[row]))
            self.devices.receive(row, time_s, assumed_kw, self.stale_after_s)
            return

        tracking.note_sign(row, time_s, reading.power_kw, can_discharge)
        power_kw = reading.power_kw
        if tracking.mirrored_reports[row] and not can_discharge:
            power_kw = -power_kw

        # The power most likely changed with a new setpoint, or else midway between the two readings. If the meter has
        # not reported since then, its value lacks the change.
        reported_s = tracking.power_reported_s[row]
        moved_s = changed_s if changed_s >= reported_s else (reported_s + time_s) / 2
        if was_known and self.connections.last_seen_s[home] <= moved_s:
            self.connections.kw[home] += power_kw - previous_kw
        self.devices.receive(row, time_s, power_kw, self.stale_after_s)

        tracking.reported_kw[row] = power_kw
        tracking.power_reported_s[row] = time_s
        if abs(power_kw - tracking.sent_kw[row]) > max(TOLERANCE_KW, TOLERANCE_SHARE * rated_kw) + tracking.fcr_kw[row]:
            tracking.deviating_since_s[row] = min(tracking.deviating_since_s[row], time_s)
        else:
            tracking.deviating_since_s[row] = np.inf

    def establish_mirroring(self, can_discharge: Flags, after_s: float, at_once: Flags) -> None:
        """Mark the devices whose reports have been mirrored for `after_s`, and those to be marked `at_once`.

        One that has not moved gets `stale_after_s`, as any other that misses its setpoint.
        """
        tracking = self.tracking
        needed_s = np.where(tracking.moved_to_mirror, after_s, self.stale_after_s)
        has_reports = tracking.mirrored_reports >= MIRRORED_REPORTS
        is_established = at_once.copy()
        is_established[has_reports] |= (tracking.power_reported_s - tracking.mirrored_since_s >= needed_s)[has_reports]
        tracking.is_mirroring |= is_established

        # The power of one that can discharge is unknown from now on, and so is its energy in the step so far.
        is_unknown = is_established & can_discharge
        tracking.mirrored_reports[is_unknown] = 0
        tracking.power_reported_s[is_unknown] = -np.inf
        tracking.deviating_since_s[is_unknown] = np.inf
        self.devices = replace_rows(self.devices, is_unknown, PowerSignal.blank(int(is_unknown.sum())))

    def is_overdue(self, now_s: float) -> Flags:
        """Return which devices have missed a report. That shows much sooner than that they are silent."""
        usual_s = np.maximum(self.tracking.spacing_s, self.interval_s)
        return now_s - self.devices.last_seen_s > np.minimum(OVERDUE_SPACINGS * usual_s, self.stale_after_s)

    def is_deviating(self) -> Flags:
        """Return which devices have reported another power than their setpoint for `stale_after_s` or longer."""
        tracking = self.tracking
        return (tracking.power_reported_s - tracking.deviating_since_s >= self.stale_after_s) & ~tracking.is_silent

    def note_setpoints(self, now_s: float, power_kw: Floats, home: Ints) -> None:
        """Take note of the [device] setpoints that are sent. They are NaN for devices that get none."""
        tracking = self.tracking
        is_changed = ~np.isnan(power_kw) & (power_kw != tracking.sent_kw)
        will_follow = (now_s - self.devices.last_seen_s <= self.stale_after_s) & ~self.is_deviating()
        response_kw = np.clip(np.nan_to_num(self.devices.kw - tracking.sent_kw), -tracking.fcr_kw, tracking.fcr_kw)
        change_kw = np.where(is_changed & will_follow, power_kw + response_kw - self.devices.kw, 0)
        self.devices.kw += change_kw
        self.connections.kw += np.bincount(home, change_kw, len(self.connections.kw))
        tracking.stopped_s = np.where((power_kw == 0) & (tracking.sent_kw > 0), now_s, tracking.stopped_s)
        tracking.changed_s = np.where(is_changed, now_s, tracking.changed_s)
        tracking.sent_kw = power_kw

    def note_pv_change(self, change_kw: Floats) -> None:
        """Take note of the [home] change in PV that new limits are expected to cause."""
        self.pv.kw = self.pv.kw + change_kw
        self.connections.kw = self.connections.kw - change_kw
