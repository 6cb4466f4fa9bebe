"""Charging sessions as the EVs themselves report them. For an EV that does, they replace the sessions in the lake."""

from dataclasses import dataclass
from math import isnan
from typing import Any

import numpy as np
import pandas as pd

from flows.control.gateways.protocol import DeviceReading
from flows.day.realtime.tracker import ColumnTable, StateTracker, column
from optimization.arrays import Flags, Floats

ASSUMED_STAY_S = 3600
"""A connected EV is taken to stay this long past its deadline or its last reading, whichever is later."""
LATE_DEPARTURE_S = 6 * 3600
"""An EV that is found connected this soon after the end of a session in the lake is still in that session."""

SessionRow = dict[str, Any]
"""A row of the input `sessions`, with times in seconds since 1970."""


@dataclass
class ReportedSessions(ColumnTable):
    """A row for each device, with its latest session."""

    reports_plug: Flags = column(False)
    """It has said at some time whether it is plugged in."""
    is_open: Flags = column(False)
    plug_in_s: Floats = column(np.nan)
    plug_out_s: Floats = column(np.nan)
    """While the session is open, this is an assumption."""
    ready_by_s: Floats = column(np.nan)
    """The deadline for charging. With NaN, the EV charges at once."""
    arrival_kwh: Floats = column(np.nan)
    target_kwh: Floats = column(np.nan)
    """The level to reach by the deadline. With NaN, the EV charges until it is full."""

    def receive(self, row: int, reading: DeviceReading, tracker: StateTracker) -> list[SessionRow] | None:
        """Apply an EV's reading. Return the sessions that need storing, or None if the reading changes nothing."""
        if self.is_open[row] and (reading.plugged_in is False or reading.time_s > self.plug_out_s[row]):
            ended = self._close(row, reading, tracker)
            begun = self.receive(row, reading, tracker) or []
            return [ended, *begun]

        before = self._snapshot(row)
        if reading.plugged_in and not self.is_open[row]:
            self._open(row, reading, tracker)
        self.reports_plug[row] |= reading.plugged_in is not None
        if self.is_open[row]:
            self._update(row, reading, tracker)
        if self._snapshot(row) == before:
            return None
        return [self._as_row(row, tracker, reading.time_s)] if self.is_open[row] else []

    def merged_with_lake(self, tracker: StateTracker) -> pd.DataFrame:
        """Return the open sessions of the EVs that report, and the lake's sessions of all others."""
        in_lake = tracker.day.typical.sessions
        reporting_ids = tracker.day.fleet.devices.ids[self.reports_plug]
        reported = session_table(self._as_row(self.is_open, tracker, tracker.now_s)).drop(columns="available_at")
        return pd.concat([in_lake[~in_lake.device_id.isin(reporting_ids)], reported.assign(scenario=0)])

    def _open(self, row: int, reading: DeviceReading, tracker: StateTracker) -> None:
        self.is_open[row] = True
        # A session cannot begin before the previous one has ended.
        self.plug_in_s[row] = np.fmax(np.floor(reading.time_s), self.plug_out_s[row])
        self.plug_out_s[row] = self.ready_by_s[row] = self.target_kwh[row] = self.arrival_kwh[row] = np.nan
        if self.reports_plug[row]:
            return
        # An EV's first report may come in the middle of a session that the lake already has.
        known = tracker.sessions
        first_s = tracker.day.edges_s[0]
        step_s = 3600 * tracker.day.terms.step_hours
        grace_s = LATE_DEPARTURE_S if reading.ready_by_s is None else 0
        for session in np.flatnonzero(known.device == row):
            arrival_s, departure_s, deadline_s = (
                round(first_s + step_s * steps[session], 3)
                for steps in (known.arrival, known.departure, known.deadline)
            )
            if arrival_s <= reading.time_s < departure_s + grace_s:
                self.plug_in_s[row] = arrival_s
                self.ready_by_s[row] = deadline_s
                self.arrival_kwh[row] = known.start_kwh[session]
                self.target_kwh[row] = known.target_kwh[session]

    def _update(self, row: int, reading: DeviceReading, tracker: StateTracker) -> None:
        if reading.target_kwh is not None:
            self.target_kwh[row] = reading.target_kwh
        if reading.ready_by_s is not None:
            self.ready_by_s[row] = reading.ready_by_s
        if isnan(self.arrival_kwh[row]) and reading.level_kwh:  # A sleeping car reports zero.
            # Until its first level, the tracker counts from zero, and so holds what was charged since the arrival.
            charged_kwh = tracker.devices.level_kwh[row] if reading.time_s > self.plug_in_s[row] + 1 else 0
            self.arrival_kwh[row] = max(reading.level_kwh - charged_kwh, 0)
        # The assumed departure moves only when half of its margin is used up, so that few readings change the session.
        stays_until_s = np.fmax(self.ready_by_s[row], reading.time_s)
        if isnan(self.plug_out_s[row]) or self.plug_out_s[row] < stays_until_s + ASSUMED_STAY_S / 2:
            self.plug_out_s[row] = np.ceil(stays_until_s + ASSUMED_STAY_S)

    def _close(self, row: int, reading: DeviceReading, tracker: StateTracker) -> SessionRow:
        # A session lasts at least a second, and ends no later than was assumed.
        self.plug_out_s[row] = np.clip(np.floor(reading.time_s), self.plug_in_s[row] + 1, self.plug_out_s[row])
        if isnan(self.target_kwh[row]) or isnan(self.arrival_kwh[row]):
            # Without a target or a level, no shortfall can be known, so none is booked.
            self.target_kwh[row] = tracker.devices.level_kwh[row]
        self.is_open[row] = False
        return self._as_row(row, tracker, reading.time_s)

    def _snapshot(self, row: int) -> str:
        """Return a row's values as text, in which NaN equals NaN."""
        return repr([float(values[row]) for values in vars(self).values()])

    def _as_row(self, rows: int | Flags, tracker: StateTracker, known_s: float) -> SessionRow:
        """Return one device's session, or for a mask the columns of several."""
        devices = tracker.day.fleet.devices
        target_kwh = self.target_kwh[rows]
        return {
            "device_id": devices.ids[rows],
            "plug_in": self.plug_in_s[rows],
            "plug_out": self.plug_out_s[rows],
            "ready_by": np.fmax(self.ready_by_s[rows], self.plug_in_s[rows] + 1),
            "arrival_kwh": np.nan_to_num(self.arrival_kwh[rows]),
            # Indexing by () turns the 0-dimensional array of a single row into a number.
            "departure_kwh": np.where(np.isnan(target_kwh), devices.capacity_kwh[rows], target_kwh)[()],
            "available_at": known_s,
        }


def session_table(sessions: list[SessionRow] | SessionRow) -> pd.DataFrame:
    """Return rows or columns of sessions as a table with timestamps."""
    table = pd.DataFrame(sessions).astype({"device_id": "str"})
    times = {name: utc_times(table[name]) for name in ("plug_in", "plug_out", "ready_by", "available_at")}
    return table.assign(**times)


def utc_times(seconds: Any) -> pd.DatetimeIndex:
    """Convert seconds since 1970, rounded to milliseconds."""
    milliseconds = (np.asarray(seconds, float) * 1e3).round()
    return pd.DatetimeIndex(milliseconds.astype("datetime64[ms]"), tz="UTC").as_unit("us")
