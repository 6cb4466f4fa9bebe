"""The controller without transport or clock: readings and the time go in, and setpoints and records come out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from flows.control.gateways.protocol import DeviceReading, LiveReading, MeterReading
from flows.control.meter_checks import check_meter_signs
from flows.control.records import Records, step_records
from flows.control.reserves import RESERVE_LOG, ReserveLog, confirmed_holdings_kw
from flows.control.sessions import ReportedSessions, SessionRow, session_table
from flows.control.setpoints import FleetSetpoints, decide_setpoints
from flows.control.telemetry import Telemetry
from flows.day.realtime.day import RealTimeDay
from flows.day.realtime.tracker import ColumnTable, DeviceMeasurements, StateTracker, column
from optimization.arrays import Floats
from optimization.fleet import Fleet
from storage.settings.operations import ControlSettings

NEAR_BOUND_SHARE = 0.03
"""Within this share of its capacity from full or empty, a device may limit its own power."""


@dataclass
class SentPvLimits(ColumnTable):
    """The PV limit in force at each home, which is infinite where there is none."""

    sent_kw: Floats = column(np.inf)


class Controller:
    """Tracks the fleet's state from its readings, and decides its setpoints at each tick.

    `load_day` is called at midnight, and returns the day that follows.
    """

    def __init__(
        self, tracker: StateTracker, settings: ControlSettings, load_day: Callable[[date], RealTimeDay]
    ) -> None:
        fleet = tracker.day.fleet
        self.tracker = tracker
        self.settings = settings
        self.telemetry = Telemetry.blank(
            len(fleet.homes), len(fleet.devices), settings.stale_after_seconds, settings.interval_seconds
        )
        self.sessions = ReportedSessions.blank(len(fleet.devices))
        self.pv_limits = SentPvLimits.blank(len(fleet.homes))
        self.started_s = tracker.now_s
        self.last_sent_s = -np.inf
        self.arrivals = 0
        """How many EVs have arrived since the start."""
        self._load_day = load_day
        self._connected_since_s = tracker.now_s
        self._records: Records = []
        self._reserve_log = ReserveLog()
        self._changed_sessions: list[SessionRow] = []
        self._index_fleet()

    def tick(self, now_s: float, readings: list[LiveReading], is_connected: bool = True) -> FleetSetpoints:
        """Take in the readings since the last tick, and decide the setpoints.

        The setpoints are assumed to be sent, unless the controller only watches or has no connection.
        """
        now_s = max(now_s, self.tracker.now_s)
        while now_s >= self.tracker.end_s:
            end_s = self.tracker.end_s
            self._receive([reading for reading in readings if reading.time_s < end_s])
            readings = [reading for reading in readings if reading.time_s >= end_s]
            self._advance(end_s)
            self.record_step()
            self._begin_next_step()
        self._receive(readings)
        self._advance(now_s)

        if not is_connected:
            self._connected_since_s = now_s
        self._check_signs()
        self._mark_silent_devices(now_s)
        self._expire_setpoints(now_s)
        pv_kw = self._observe_present_powers(now_s)

        setpoints = decide_setpoints(self.tracker, self.telemetry, self.pv_limits.sent_kw, self.settings)
        self._is_stopped_in_doubt = setpoints.is_stopped_in_doubt
        if is_connected and not self.settings.watch_only:
            self._note_sent(now_s, setpoints, pv_kw)
        self.tracker.homes.pv_limit_kw = self.pv_limits.sent_kw
        return setpoints

    def switch_to(self, day: RealTimeDay) -> None:
        """Go on under a new plan or portfolio for the same day."""
        old_fleet = self.tracker.day.fleet
        self.tracker.switch_to(day)
        self._reindex(old_fleet)

    def set_lagging_meters(self, home_ids: Iterable[str]) -> None:
        """Name the homes whose meter readings may be much older than their times say."""
        is_lagging = self.telemetry.meters.is_lagging
        is_lagging[:] = False
        is_lagging[[self._home_rows[home_id] for home_id in home_ids if home_id in self._home_rows]] = True

    def record_step(self) -> None:
        """Make the records of the step so far. That is done at its end, and when the controller stops."""
        self._records += step_records(self.tracker, self.telemetry, self.started_s)

    def pop_records(self) -> Records:
        """Return the rows that have become ready to store since the last call."""
        records = self._records
        if self._reserve_log.rows and (records or self._reserve_log.is_due(self.tracker.now_s)):
            records.append((RESERVE_LOG, self._reserve_log.pop()))
        if self._changed_sessions:
            sessions = session_table(self._changed_sessions).drop_duplicates(["device_id", "plug_in"], keep="last")
            records.insert(0, ("sessions", sessions))
        self._records = []
        self._changed_sessions = []
        return records

    def apply_reported_sessions(self) -> None:
        """Give the tracker the sessions that EVs have reported, in place of the lake's."""
        if self.sessions.reports_plug.any():
            merged = self.sessions.merged_with_lake(self.tracker)
            self.tracker.sessions = self.tracker.day.stores_with(merged).sessions

    def _begin_next_step(self) -> None:
        day = self.tracker.day
        if self.tracker.step + 1 < len(day.terms.starts):
            self.tracker.next_step()
        else:
            self.tracker.next_step(self._load_day(day.date + timedelta(1)))
            self._reindex(day.fleet)

    def _reindex(self, old: Fleet) -> None:
        """Move the controller's own tables from the rows of the old fleet to those of the tracker's."""
        new = self.tracker.day.fleet
        telemetry = self.telemetry
        telemetry.connections = telemetry.connections.reindexed(old.homes.ids, new.homes.ids)
        telemetry.pv = telemetry.pv.reindexed(old.homes.ids, new.homes.ids)
        telemetry.meters = telemetry.meters.reindexed(old.homes.ids, new.homes.ids)
        self.pv_limits = self.pv_limits.reindexed(old.homes.ids, new.homes.ids)
        telemetry.devices = telemetry.devices.reindexed(old.devices.ids, new.devices.ids)
        telemetry.tracking = telemetry.tracking.reindexed(old.devices.ids, new.devices.ids)
        self.sessions = self.sessions.reindexed(old.devices.ids, new.devices.ids)
        self._index_fleet()

    def _index_fleet(self) -> None:
        fleet = self.tracker.day.fleet
        self._home_rows = {home_id: row for row, home_id in enumerate(fleet.homes.ids)}
        self._device_rows = {device_id: row for row, device_id in enumerate(fleet.devices.ids)}
        self._rated_kw = np.maximum(fleet.devices.charge_kw, fleet.devices.discharge_kw)
        self._can_discharge = fleet.devices.discharge_kw > 0
        self._is_stopped_in_doubt = np.zeros(len(fleet.devices), bool)
        self.apply_reported_sessions()

    def _receive(self, readings: list[LiveReading]) -> None:
        """Take in readings. Those of homes and devices that are not in today's fleet are ignored."""
        devices = self.tracker.day.fleet.devices
        sessions_changed = False
        for reading in readings:
            if isinstance(reading, MeterReading):
                if reading.home_id in self._home_rows:
                    self.telemetry.receive_meter(self._home_rows[reading.home_id], reading)
            elif reading.device_id in self._device_rows:
                row = self._device_rows[reading.device_id]
                self.telemetry.receive_device(
                    row, devices.home[row], self._rated_kw[row], self._can_discharge[row], reading
                )
                if devices.visits[row]:
                    sessions_changed |= self._receive_session(row, reading)
        if sessions_changed:
            self.apply_reported_sessions()

    def _receive_session(self, row: int, reading: DeviceReading) -> bool:
        """Apply an EV's reading to its session, and return whether that changed."""
        was_open = self.sessions.is_open[row]
        changed = self.sessions.receive(row, reading, self.tracker)
        if self.sessions.is_open[row] and not was_open:
            self.arrivals += 1
        self._changed_sessions += changed or []
        return changed is not None

    def _advance(self, until_s: float) -> None:
        """Move the tracker to a time within the step, on the mean powers and the levels since the last advance."""
        telemetry = self.telemetry
        tracking = telemetry.tracking
        flow_kw = telemetry.connections.end_span(until_s, telemetry.stale_after_s)
        device_kw = telemetry.devices.end_span(until_s, telemetry.stale_after_s)
        telemetry.pv.end_span(until_s, telemetry.stale_after_s)
        valid_s = max(min(until_s, self.last_sent_s + self.settings.valid_seconds) - self.tracker.now_s, 0)
        tracking.sent_kwh += np.nan_to_num(tracking.sent_kw) * valid_s / 3600
        if until_s > self.tracker.now_s and self.tracker.day.awarded_kw[:, self.tracker.step].any():
            held_kw = confirmed_holdings_kw(self.tracker, telemetry, until_s, valid_s)
            tracking.held_kwh += held_kw * (until_s - self.tracker.now_s) / 3600
            self._reserve_log.add(self.tracker, until_s, held_kw, device_kw)

        unknown = np.full(len(device_kw), np.nan)
        level_kwh = self.tracker.believed_levels(tracking.level_kwh, tracking.level_s)
        measured = DeviceMeasurements(device_kw, draw_kw=unknown, level_kwh=level_kwh, level_s=tracking.level_s)
        self.tracker.connect_sessions(until_s)
        self.tracker.advance(until_s, measured, flow_kw)
        tracking.level_kwh = unknown.copy()

    def _check_signs(self) -> None:
        self.telemetry.establish_mirroring(self._can_discharge, self.settings.valid_seconds, self._is_stopped_in_doubt)
        check_meter_signs(self.tracker, self.telemetry)

    def _mark_silent_devices(self, now_s: float) -> None:
        """Mark the devices that have not reported for too long. Time without a connection does not count."""
        telemetry = self.telemetry
        silent_s = now_s - np.maximum(telemetry.devices.last_seen_s, self._connected_since_s)
        telemetry.tracking.is_silent |= (silent_s > telemetry.stale_after_s) & ~telemetry.tracking.is_mirroring

    def _expire_setpoints(self, now_s: float) -> None:
        if now_s - self.last_sent_s > self.settings.valid_seconds:
            self.telemetry.tracking.sent_kw = np.full_like(self.telemetry.tracking.sent_kw, np.nan)
            self.telemetry.tracking.held_kw = np.zeros_like(self.telemetry.tracking.held_kw)
            self.pv_limits.sent_kw = np.full_like(self.pv_limits.sent_kw, np.inf)
        self.tracker.homes.pv_limit_kw = self.pv_limits.sent_kw

    def _observe_present_powers(self, now_s: float) -> Floats:
        """Show the tracker the homes' present load and PV. Return the [home] PV, which is NaN where it is stale."""
        telemetry = self.telemetry
        flow_kw = telemetry.connections.present_kw(now_s, telemetry.stale_after_s)
        pv_kw = telemetry.pv.present_kw(now_s, telemetry.stale_after_s)
        device_kw = telemetry.devices.present_kw(now_s, telemetry.stale_after_s)
        net_kw = flow_kw - self.tracker.sum_by_home(np.nan_to_num(device_kw))
        self.tracker.observe_homes(now_s, np.full(len(net_kw), np.nan), pv_kw, net_kw, instant=True)
        self._excuse_devices_at_bounds(device_kw)
        return pv_kw

    def _excuse_devices_at_bounds(self, device_kw: Floats) -> None:
        """A device that protects itself when it is full or at its minimum level does not count as deviating."""
        tracker = self.tracker
        tracking = self.telemetry.tracking
        rated = tracker.day.fleet.devices
        connected = tracker.connect_sessions(tracker.now_s)
        full_kwh = rated.capacity_kwh.copy()
        full_kwh[connected.device] = connected.target_kwh
        near_kwh = NEAR_BOUND_SHARE * rated.capacity_kwh
        is_full = tracker.devices.level_kwh >= full_kwh - near_kwh
        is_empty = (tracker.devices.level_kwh <= rated.min_kwh + near_kwh) & ~rated.visits
        is_excused = np.where(device_kw < tracking.sent_kw, is_full, is_empty) | np.isnan(tracking.sent_kw)
        tracking.deviating_since_s = np.where(is_excused, np.inf, tracking.deviating_since_s)

    def _note_sent(self, now_s: float, setpoints: FleetSetpoints, pv_kw: Floats) -> None:
        self.telemetry.note_setpoints(now_s, setpoints.power_kw, self.tracker.day.fleet.devices.home)
        self.telemetry.tracking.held_kw = setpoints.held_kw
        expected_pv_kw = np.minimum(self.tracker.homes.available_pv_kw, setpoints.pv_limit_kw)
        is_new_limit = setpoints.pv_limit_kw != self.pv_limits.sent_kw
        self.telemetry.note_pv_change(np.nan_to_num(expected_pv_kw - pv_kw) * is_new_limit)
        self.last_sent_s = now_s
        self.pv_limits.sent_kw = setpoints.pv_limit_kw
