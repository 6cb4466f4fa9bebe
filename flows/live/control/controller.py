"""The controller without its network: reports and the time go in, and setpoints and records come out."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np

from flows.live.control.hearing import Hearing
from flows.live.control.inbox import Report
from flows.live.control.records import Records, step_records
from flows.live.control.steadying import Orders, steady_orders
from flows.live.control.visits import Visits, session_table
from flows.live.steering.day import Day
from flows.live.steering.estimate import Columns, Estimate, Measured, carried_over
from optimization.arrays import Flags
from storage.settings.operations import ControlSettings


@dataclass
class Roofs(Columns):
    sent_kw: Any = np.inf


class Controller:
    """`day_of` gives the day that follows at midnight."""

    def __init__(self, estimate: Estimate, settings: ControlSettings, day_of: Callable[[date], Day]) -> None:
        fleet, self.estimate, self.settings, self._day_of = estimate.day.fleet, estimate, settings, day_of
        self.hearing = Hearing.of(len(fleet.homes), len(fleet.devices))
        self.visits, self.roofs = Visits.of(len(fleet.devices)), Roofs.of(len(fleet.homes))
        self.started_s = self._listening_s = estimate.now_s
        self.sent_s, self.arrivals = -np.inf, 0
        self._records: Records = []
        self._sessions: list[dict[str, Any]] = []
        self._index()

    def tables(self) -> dict[str, tuple[Any, str, bool]]:
        """All its state by device or by home: the holder, the attribute, and whether the rows are homes."""
        by_home = [(self.estimate, "homes"), (self.hearing, "connections"), (self.hearing, "roofs"), (self, "roofs")]
        by_device = [(self.estimate, "devices"), (self.hearing, "devices"), (self.hearing, "conduct"), (self, "visits")]
        return {
            f"{type(holder).__name__}-{name}": (holder, name, tables is by_home)
            for tables in (by_home, by_device)
            for holder, name in tables
        }

    def follow(self, day: Day, *, at_midnight: bool = False) -> None:
        """Goes on under a new plan or portfolio."""
        old, new = self.estimate.day.fleet, day.fleet
        (self.estimate.next_step if at_midnight else self.estimate.follow)(day)
        for holder, name, is_by_home in self.tables().values():
            before, after = (old.homes.ids, new.homes.ids) if is_by_home else (old.devices.ids, new.devices.ids)
            if holder is not self.estimate:
                table = getattr(holder, name)
                setattr(holder, name, carried_over(table, before, table.of(len(after)), after))
        self._index()

    def tick(self, now_s: float, reports: list[Report], is_connected: bool = True) -> Orders:
        """The setpoints are noted as sent, unless it only watches or has no connection."""
        estimate, settings = self.estimate, self.settings
        now_s, patience = max(now_s, estimate.now_s), settings.stale_after_seconds
        while now_s >= estimate.end_s:
            self._take([report for report in reports if report.time_s < estimate.end_s])
            reports = [report for report in reports if report.time_s >= estimate.end_s]
            self._advance(estimate.end_s)
            self.close_step()
            if estimate.step + 1 < len(estimate.day.terms.starts):
                estimate.next_step()
            else:
                self.follow(self._day_of(estimate.day.date + timedelta(1)), at_midnight=True)
        self._take(reports)
        self._advance(now_s)
        hearing, conduct = self.hearing, self.hearing.conduct
        self._listening_s = self._listening_s if is_connected else now_s
        conduct.is_silent |= now_s - np.maximum(hearing.devices.heard_s, self._listening_s) > patience
        if now_s - self.sent_s > settings.valid_seconds:
            conduct.sent_kw, self.roofs.sent_kw = conduct.sent_kw * np.nan, np.full(len(self.roofs.sent_kw), np.inf)
        estimate.homes.cap_kw = self.roofs.sent_kw
        flow, pv, power = (g.present_kw(now_s, patience) for g in (hearing.connections, hearing.roofs, hearing.devices))
        own = flow - estimate.at_homes(np.nan_to_num(power))
        estimate.see_homes(now_s, own * np.nan, pv, own, instant=True)
        self._excuse(power)

        orders = steady_orders(estimate, hearing, self.disobedient(), self.roofs.sent_kw, settings)
        if is_connected and not settings.watch_only:
            hearing.send(now_s, orders.power_kw, estimate.day.fleet.devices.home, patience)
            # The meter moves with the roof, as it does with a device.
            moves = np.nan_to_num(np.minimum(estimate.homes.sun_kw, orders.pv_limit_kw) - pv)
            moves *= orders.pv_limit_kw != self.roofs.sent_kw
            hearing.roofs.kw, hearing.connections.kw = hearing.roofs.kw + moves, hearing.connections.kw - moves
            self.sent_s, self.roofs.sent_kw = now_s, orders.pv_limit_kw
        estimate.homes.cap_kw = self.roofs.sent_kw
        return orders

    def disobedient(self) -> Flags:
        return self.hearing.disobedient(self.settings.stale_after_seconds)

    def close_step(self) -> None:
        self._records += step_records(self.estimate, self.hearing, self.disobedient(), self.started_s)

    def records(self) -> Records:
        """What has come to be stored since the last call."""
        sessions, records, self._sessions, self._records = self._sessions, self._records, [], []
        if not sessions:
            return records
        return [("sessions", session_table(sessions).drop_duplicates(["device_id", "plug_in"], keep="last")), *records]

    def see_sessions(self) -> None:
        if self.visits.is_told.any():
            self.estimate.visits = self.estimate.day.stores_with(self.visits.sessions(self.estimate)).sessions

    def _index(self) -> None:
        fleet = self.estimate.day.fleet
        self._homes, self._devices = (
            dict(zip(ids, range(len(ids)), strict=True)) for ids in (fleet.homes.ids, fleet.devices.ids)
        )
        self._rated_kw = np.maximum(fleet.devices.charge_kw, fleet.devices.discharge_kw)
        self.see_sessions()

    def _take(self, reports: list[Report]) -> None:
        devices, patience, is_news = self.estimate.day.fleet.devices, self.settings.stale_after_seconds, False
        for report in reports:
            row = (self._homes if report.is_meter else self._devices).get(report.name)
            if row is None:
                continue
            if report.is_meter:
                self.hearing.hear_meter(row, report, patience)
                continue
            self.hearing.hear_device(row, devices.home[row], self._rated_kw[row], report, patience)
            if devices.visits[row]:
                was_open, sessions = self.visits.is_open[row], self.visits.hear(row, report, self.estimate)
                self._sessions += sessions or ()
                self.arrivals += int(self.visits.is_open[row] and not was_open)
                is_news |= sessions is not None
        if is_news:
            self.see_sessions()

    def _advance(self, until_s: float) -> None:
        estimate, hearing, conduct = self.estimate, self.hearing, self.hearing.conduct
        patience = self.settings.stale_after_seconds
        flow, _, power = (g.mean_kw(until_s, patience) for g in (hearing.connections, hearing.roofs, hearing.devices))
        held_s = np.clip(min(until_s, self.sent_s + self.settings.valid_seconds) - estimate.now_s, 0, None)
        conduct.sent_kwh += np.nan_to_num(conduct.sent_kw) * held_s / 3600
        estimate.present(until_s)
        estimate.advance(until_s, Measured(power, power * np.nan, conduct.level_kwh, conduct.level_s), flow)
        conduct.level_kwh = conduct.level_kwh * np.nan

    def _excuse(self, power_kw: Any) -> None:
        """A device that is full or at its floor does not disobey by protecting itself."""
        estimate, conduct = self.estimate, self.hearing.conduct
        rated, level, cars = estimate.day.fleet.devices, estimate.devices.level_kwh, estimate.present(estimate.now_s)
        top, slack = rated.capacity_kwh.copy(), 0.03 * rated.capacity_kwh
        top[cars.device] = cars.target_kwh
        is_full, is_empty = level >= top - slack, level <= rated.min_kwh + slack
        excused = np.where(power_kw < conduct.sent_kw, is_full, is_empty & ~rated.visits) | np.isnan(conduct.sent_kw)
        conduct.astray_s = np.where(excused, np.inf, conduct.astray_s)
