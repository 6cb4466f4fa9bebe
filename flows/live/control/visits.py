"""Charging sessions, as the cars themselves report them. For a car that does, they replace the lake's."""

from dataclasses import dataclass
from math import isnan
from typing import Any

import numpy as np
import pandas as pd

from flows.live.control.inbox import Report
from flows.live.steering.estimate import Columns, Estimate
from optimization.arrays import Flags

STAYS_ON_S = 3600
"""A car that is plugged in is taken to stay so long past its due time, or past its last report."""
LATE_S = 6 * 3600
"""One that is found plugged in so soon after a stated session's end is still in that session."""


@dataclass
class Visits(Columns):
    """A row for each device, with its latest session."""

    is_told: Any = False
    """It has said whether it is plugged in."""
    is_open: Any = False
    plug_in_s: Any = np.nan
    plug_out_s: Any = np.nan
    ready_by_s: Any = np.nan
    """With none, it is due at once."""
    arrival_kwh: Any = np.nan
    target_kwh: Any = np.nan
    """With none, it charges until it is full."""

    def hear(self, row: int, report: Report, estimate: Estimate) -> list[dict[str, Any]] | None:
        """The sessions to be stored anew, or None if the report changes nothing."""
        before, time_s = self._key(row), report.time_s
        if self.is_open[row] and (report.plugged_in is False or time_s > self.plug_out_s[row]):
            ended = self._close(row, report, estimate)
            return [ended, *(self.hear(row, report, estimate) or ())]
        if report.plugged_in and not self.is_open[row]:
            self._open(row, report, estimate)
        self.is_told[row] |= report.plugged_in is not None
        if not self.is_open[row]:
            return None if self._key(row) == before else []
        for column, value in ((self.target_kwh, report.target_kwh), (self.ready_by_s, report.ready_by_s)):
            column[row] = column[row] if isnan(value) else value
        if isnan(self.arrival_kwh[row]) and not isnan(report.level_kwh):
            charged = estimate.devices.level_kwh[row] if time_s > self.plug_in_s[row] + 1 else 0
            self.arrival_kwh[row] = max(report.level_kwh - charged, 0)
        if not self.plug_out_s[row] >= (stays := np.fmax(self.ready_by_s[row], time_s)) + STAYS_ON_S / 2:
            self.plug_out_s[row] = np.ceil(stays + STAYS_ON_S)
        return None if self._key(row) == before else [self._session(row, estimate, time_s)]

    def sessions(self, estimate: Estimate) -> pd.DataFrame:
        stated, devices = estimate.day.usual.sessions, estimate.day.fleet.devices
        own = session_table(self._session(self.is_open, estimate, estimate.now_s)).drop(columns="available_at")
        return pd.concat([stated[~stated.device_id.isin(devices.ids[self.is_told])], own.assign(scenario=0)])

    def _open(self, row: int, report: Report, estimate: Estimate) -> None:
        time_s, stated = report.time_s, estimate.visits
        self.is_open[row], self.plug_in_s[row] = True, np.fmax(np.floor(time_s), self.plug_out_s[row])
        self.plug_out_s[row] = self.ready_by_s[row] = self.target_kwh[row] = self.arrival_kwh[row] = np.nan
        first_s, step_s = estimate.day.edges_s[0], 3600 * estimate.day.terms.step_hours
        for each in np.flatnonzero(stated.device == row) if not self.is_told[row] else ():
            come, go, due = (
                round(first_s + step_s * steps[each], 3)
                for steps in (stated.arrival, stated.departure, stated.deadline)
            )
            if come <= time_s < go + LATE_S * isnan(report.ready_by_s):
                self.plug_in_s[row], self.ready_by_s[row] = come, due
                self.arrival_kwh[row], self.target_kwh[row] = stated.start_kwh[each], stated.target_kwh[each]

    def _close(self, row: int, report: Report, estimate: Estimate) -> dict[str, Any]:
        """A car that named no target, or never told its level, has lacked nothing that can be known."""
        self.plug_out_s[row] = np.clip(np.floor(report.time_s), self.plug_in_s[row] + 1, self.plug_out_s[row])
        if isnan(self.target_kwh[row]) or isnan(self.arrival_kwh[row]):
            self.target_kwh[row] = estimate.devices.level_kwh[row]
        self.is_open[row] = False
        return self._session(row, estimate, report.time_s)

    def _key(self, row: int) -> str:
        return repr([float(column[row]) for column in vars(self).values()])

    def _session(self, rows: int | Flags, estimate: Estimate, known_s: float) -> dict[str, Any]:
        devices, target = estimate.day.fleet.devices, self.target_kwh[rows]
        due = np.fmax(self.ready_by_s[rows], self.plug_in_s[rows] + 1)
        return {
            "device_id": devices.ids[rows],
            "plug_in": self.plug_in_s[rows],
            "plug_out": self.plug_out_s[rows],
            "ready_by": due,
            "arrival_kwh": np.nan_to_num(self.arrival_kwh[rows]),
            "departure_kwh": np.where(np.isnan(target), devices.capacity_kwh[rows], target)[()],
            "available_at": known_s,
        }


def session_table(sessions: list[dict[str, Any]] | dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame(sessions).astype({"device_id": "str"})
    return table.assign(**{name: times(table[name]) for name in ("plug_in", "plug_out", "ready_by", "available_at")})


def times(seconds: Any) -> pd.DatetimeIndex:
    return pd.DatetimeIndex((np.asarray(seconds, float) * 1e3).round().astype("datetime64[ms]"), tz="UTC").as_unit("us")
