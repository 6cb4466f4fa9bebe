"""Brings a tracker from midnight up to the present, on what the lake knows.

The day so far is controlled again step by step, each step on the readings that had come when it began. So a device
that reports nothing is taken to have followed the setpoints that `flexbid dispatch` gave.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from flows.day.realtime.day import RealTimeDay
from flows.day.realtime.level_checks import CONTEXT, doubted_levels
from flows.day.realtime.setpoints import choose_setpoints
from flows.day.realtime.tracker import DeviceMeasurements, StateTracker
from optimization.arrays import Floats
from storage.inputs.instants import instants
from storage.known import known_at
from storage.known.recent import RecentReadings, recent_readings
from storage.notices import Notice, list_ids

SECOND = pd.Timedelta(seconds=1)
MICROSECONDS = 1e6
"""Microseconds per second. The lake counts time in microseconds."""


def observe_hour_before_midnight(tracker: StateTracker) -> None:
    """Give a tracker at its day's start the homes' latest load and PV."""
    day = tracker.day
    midnight = day.terms.starts[0]
    recent = recent_readings(
        day.workspace, midnight, midnight - pd.Timedelta(hours=1), pd.Index(day.fleet.devices.ids), fine=False
    )
    for slot, device_kw in enumerate(recent.devices):
        _observe_meters(tracker, recent, slot, np.nan_to_num(device_kw))


def replay_until(tracker: StateTracker, now: pd.Timestamp) -> None:
    """Advance a tracker from its day's start to `now`.

    Readings are replayed one step at a time. The last two steps use the readings' own intervals, which may be shorter.
    """
    day = tracker.day
    now_s = now.timestamp()
    ids = pd.Index(day.fleet.devices.ids)
    starts = day.terms.starts
    last_step = min(day.step_at(now_s), len(starts) - 1)
    first_fine_step = max(last_step - 1, 0)
    by_step = recent_readings(day.workspace, now, starts[0], ids, fine=False)
    by_interval = recent_readings(day.workspace, now, starts[first_fine_step], ids, fine=True)
    believed, doubted_ids = _believed_levels(day, now)
    is_today = believed.time >= starts[0]
    _note_earlier_levels(tracker, _MeasuredLevels(believed[~is_today], ids).pop_until(tracker.now_s))
    levels = _MeasuredLevels(believed[is_today], ids)
    setpoints_matter_s = _setpoints_matter_from(tracker, levels, by_step, last_step)

    tracker.advance(tracker.now_s, levels.pop_until(tracker.now_s))
    for step in range(last_step + 1):
        if step:
            tracker.next_step()
        is_fine = step >= first_fine_step
        may_curtail = (day.fleet.homes.curtailable & (tracker.homes.available_pv_kw > 0)).any()
        if is_fine or may_curtail or tracker.end_s > setpoints_matter_s:
            choose_setpoints(tracker, arriving_by_s=min(tracker.end_s - 1, now_s)).apply(tracker)
        else:
            tracker.connect_sessions(tracker.end_s - 1)
            tracker.homes.pv_limit_kw = np.full(len(day.fleet.homes), np.inf)
        _replay_readings(tracker, by_interval if is_fine else by_step, levels, min(tracker.end_s, now_s))
    if doubted_ids:
        text = f"The last level of {list_ids(doubted_ids)} is ignored, because it cannot have changed that fast."
        tracker.day = tracker.day.with_notice(Notice.warning("level_doubted", text))


def _believed_levels(day: RealTimeDay, now: pd.Timestamp) -> tuple[pd.DataFrame, list[str]]:
    """Return the believable levels since shortly before the day, and the devices whose last level is not."""
    known = known_at(day.workspace, now, day.terms.starts[0] - CONTEXT, now + SECOND)
    is_doubted = doubted_levels(known, day.fleet.devices)
    is_last = ~known.levels.device_id.duplicated(keep="last")
    return known.levels[~is_doubted], sorted(known.levels.device_id[is_doubted & is_last])


def _note_earlier_levels(tracker: StateTracker, measured: DeviceMeasurements) -> None:
    """Keep the last level before midnight of each EV with no known session, in case that one becomes known later."""
    devices = tracker.devices
    rows = tracker.day.fleet.devices.visits & (devices.session == "") & (measured.level_s > devices.measured_s)
    devices.measured_kwh[rows] = measured.level_kwh[rows]
    devices.measured_s[rows] = measured.level_s[rows]


class _MeasuredLevels:
    """The day's measured levels, which are handed out in the order of time."""

    def __init__(self, table: pd.DataFrame, ids: pd.Index) -> None:
        device = ids.get_indexer(table.device_id)
        in_fleet = device >= 0
        self.device = device[in_fleet]
        self.time_s = (instants(table.time) / MICROSECONDS)[in_fleet]
        self._level_kwh = table.level_kwh.to_numpy()[in_fleet]
        self._devices = len(ids)
        self._popped = 0

    def pop_until(self, until_s: float) -> DeviceMeasurements:
        """Return each device's last level up to this time, among those that were not handed out yet."""
        end = int(self.time_s.searchsorted(until_s, "right"))
        rows = slice(self._popped, end)
        self._popped = end
        measured = DeviceMeasurements.nothing(self._devices)
        measured.level_kwh[self.device[rows]] = self._level_kwh[rows]
        measured.level_s[self.device[rows]] = self.time_s[rows]
        return measured


def _setpoints_matter_from(
    tracker: StateTracker, levels: _MeasuredLevels, by_step: RecentReadings, last_step: int
) -> float:
    """Return the time before which past setpoints need not be computed, because later measurements supersede them.

    All of them matter in a network, and where a meter at the connection has to be split into load and devices.
    """
    fleet = tracker.day.fleet
    if fleet.network or "import_kwh" in by_step.homes:
        return -np.inf
    # By device, the time of its last measured level, or -inf if it has none. It is inf for an EV with no session that
    # ends after `last_step`, because that EV's past does not matter.
    known_until_s = np.where(fleet.devices.visits, np.inf, -np.inf)
    known_until_s[tracker.sessions.device[tracker.sessions.departure > last_step]] = -np.inf
    np.maximum.at(known_until_s, levels.device, levels.time_s)
    return float(known_until_s.min(initial=np.inf))


def _replay_readings(tracker: StateTracker, recent: RecentReadings, levels: _MeasuredLevels, until_s: float) -> None:
    """Advance to a time within the step, through each slot of readings that ends by then."""
    ends_s = recent.edges[1:] / MICROSECONDS
    for slot in np.flatnonzero((ends_s > tracker.now_s) & (ends_s <= until_s)).tolist():
        end_s = float(ends_s[slot])
        metered_kw = recent.devices[slot]
        device_kw = np.where(np.isnan(metered_kw), tracker.mean_setpoint_kw(tracker.now_s, end_s), metered_kw)
        _observe_meters(tracker, recent, slot, device_kw)
        draw_kw = tracker.day.draws_kw(tracker.step, {name: kw[slot] for name, kw in recent.homes.items()})
        tracker.advance(end_s, replace(levels.pop_until(end_s), power_kw=metered_kw, draw_kw=draw_kw))
    tracker.advance(until_s, levels.pop_until(until_s))


def _observe_meters(tracker: StateTracker, recent: RecentReadings, slot: int, device_kw: Floats) -> None:
    """Show the tracker one slot of the homes' meters. A meter at the connection includes the devices' power."""
    if not recent.homes:
        return
    day = tracker.day

    def mean_kw(column: str) -> Floats:
        return recent.homes[column][slot] if column in recent.homes else np.full(len(day.fleet.homes), np.nan)

    load_kw = np.maximum(mean_kw("load_kwh") - day.unmetered_draw_kwh[:, tracker.step] / day.terms.step_hours, 0)
    net_kw = mean_kw("import_kwh") - mean_kw("export_kwh") - tracker.sum_by_home(device_kw)
    tracker.observe_homes(recent.edges[slot + 1] / MICROSECONDS, load_kw, mean_kw("pv_kwh"), net_kw, instant=False)
