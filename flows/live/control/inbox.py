"""Turns messages into reports, or counts why it cannot. Its memory is bounded by the portfolio, whatever comes."""

import json
import threading
from collections import Counter
from datetime import datetime
from math import isnan, nan
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from flows.live.control.topics import topic
from storage.portfolio import Portfolio

LARGEST_BYTES = 4096
MOST_A_MINUTE = 300
"""Of one topic."""
SKEW_S = 60
"""A sender's clock may be so far ahead."""
LONGEST_STAY_S = 60 * 86400
_MARGIN, _ALWAYS_PLAUSIBLE_KW = 3, 25


class Report(NamedTuple):
    """Of a home's meter or of a device. A number that was not given is NaN."""

    name: str
    is_meter: bool
    time_s: float
    power_kw: float = nan
    pv_kw: float = nan
    level_kwh: float = nan
    plugged_in: bool | None = None
    target_kwh: float = nan
    ready_by_s: float = nan


class _Sender(NamedTuple):
    name: str
    is_meter: bool
    most_kw: float
    capacity_kwh: float


class _DroppedError(Exception):
    """Its argument is the reason."""


class Inbox:
    """`take` may be called from the network's thread."""

    def __init__(self, portfolio: Portfolio, timezone: str, stale_seconds: float) -> None:
        self.dropped: Counter[str] = Counter()
        self.taken = 0
        self._zone, self._stale_seconds, self._guard = ZoneInfo(timezone), stale_seconds, threading.Lock()
        self._reports: list[Report] = []
        self._last_s: dict[str, float] = {}
        self._minute, self._this_minute = 0, Counter[str]()
        self.listen_to(portfolio)

    def listen_to(self, portfolio: Portfolio) -> None:
        homes, devices = portfolio.homes, portfolio.devices
        connection = (_MARGIN * homes[["import_limit_kw", "export_limit_kw", "pv_kwp"]].max(axis=1)).clip(
            _ALWAYS_PLAUSIBLE_KW, 1e6
        )
        rated = _MARGIN * devices[["charge_kw", "discharge_kw"]].max(axis=1)
        senders = [_Sender(name, True, kw, nan) for name, kw in zip(homes.home_id, connection, strict=True)]
        senders += [
            _Sender(n, False, *rest) for n, *rest in zip(devices.index, rated, devices.capacity_kwh, strict=True)
        ]
        self._senders = {
            topic("homes", s.name, "meter") if s.is_meter else topic("devices", s.name, "state"): s for s in senders
        }

    def take(self, address: str, payload: bytes, is_retained: bool, now_s: float) -> None:
        with self._guard:
            try:
                self._reports.append(self._report(address, payload, is_retained, now_s))
                self.taken += 1
            except _DroppedError as reason:
                self.dropped[reason.args[0]] += 1
            except (ValueError, TypeError, OverflowError, RecursionError):
                self.dropped["rubbish"] += 1

    def empty(self) -> list[Report]:
        with self._guard:
            reports, self._reports = self._reports, []
        return reports

    def counts(self) -> dict[str, int]:
        with self._guard:
            return dict(self.dropped)

    def _report(self, address: str, payload: bytes, is_retained: bool, now_s: float) -> Report:
        sender = self._senders.get(address)
        if sender is None:
            raise _DroppedError("unknown id")
        if self._minute != now_s // 60:
            self._minute, self._this_minute = int(now_s // 60), Counter()
        self._this_minute[address] += 1
        if self._this_minute[address] > MOST_A_MINUTE or len(self._reports) > 10_000 + 100 * len(self._senders):
            raise _DroppedError("flood")
        if len(payload) > LARGEST_BYTES:
            raise _DroppedError("oversized")
        if is_retained:
            raise _DroppedError("retained")
        fields = json.loads(payload)
        if not isinstance(fields, dict):
            raise _DroppedError("rubbish")
        stated = self._seconds(fields.get("time"))
        if stated > now_s + SKEW_S:
            raise _DroppedError("from the future")
        time_s = now_s if isnan(stated) else min(stated, now_s)
        if time_s < max(now_s - self._stale_seconds, self._last_s.get(address, 0)):
            raise _DroppedError("stale")
        report = Report(
            sender.name, sender.is_meter, time_s, _number(fields, "power_kw", -sender.most_kw, sender.most_kw)
        )
        if sender.is_meter:
            pv = _number(fields, "pv_kw", -0.5, sender.most_kw)
            report = report._replace(pv_kw=0.0 if pv < 0 else pv)
        else:
            report = self._with_state(report, fields, sender.capacity_kwh)
        self._last_s[address] = time_s
        return report

    def _with_state(self, report: Report, fields: dict[str, Any], capacity: float) -> Report:
        level, target = (
            min(_number(fields, name, 0, 1.05 * capacity), capacity) for name in ("level_kwh", "target_kwh")
        )
        share, plugged_in = _number(fields, "level_pct", 0, 100) / 100, fields.get("plugged_in")
        ready_by = self._seconds(fields.get("ready_by"))
        if plugged_in not in (None, True, False):
            raise _DroppedError("rubbish")
        if abs(ready_by - report.time_s) > LONGEST_STAY_S:
            raise _DroppedError("absurd")
        level = share * capacity if isnan(level) else level
        plugged_in = None if plugged_in is None else bool(plugged_in)
        return report._replace(level_kwh=level, plugged_in=plugged_in, target_kwh=target, ready_by_s=ready_by)

    def _seconds(self, value: Any) -> float:
        """ISO 8601, on the site's clock if it has no offset; or seconds since 1970."""
        if value is None:
            return nan
        if type(value) in (int, float) and not isnan(value):
            return float(value)
        time = datetime.fromisoformat(value)
        return (time if time.tzinfo else time.replace(tzinfo=self._zone)).timestamp()


def _number(fields: dict[str, Any], name: str, least: float, most: float) -> float:
    value = fields.get(name)
    if value is None:
        return nan
    if type(value) not in (int, float):
        raise _DroppedError("rubbish")
    if not least <= value <= most:
        raise _DroppedError("absurd")
    return float(value)
