"""Checks the readings of all gateways, and queues them for the controller's next tick.

Whatever arrives is either accepted or counted as dropped, and the memory that this takes is bounded by the portfolio.
"""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from math import isnan, nan
from typing import NamedTuple

from flows.control.clocks import SenderClocks
from flows.control.gateways.protocol import (
    DeviceReading,
    DroppedMessageError,
    DropReason,
    Endpoint,
    LiveReading,
    MeterReading,
    ReadingSink,
)
from storage.portfolio import Portfolio

MOST_PER_MINUTE = 300
"""Messages from one meter or device."""
BASE_QUEUE_LENGTH = 10_000
QUEUE_LENGTH_PER_ENDPOINT = 100
"""The queue holds the base length plus this many readings for each meter and device. More count as a flood."""
LONGEST_SESSION_S = 60 * 86400
"""An EV's `ready_by` is plausible within 60 days of the reading."""
RATING_MARGIN = 3
"""A power of up to this many times the rating is plausible."""
PLAUSIBLE_METER_KW = (25, 1e6)
"""A meter's largest plausible power follows from its home's limits, and is then clipped to this range."""
LEVEL_MARGIN = 1.05
"""A level of up to this many times the capacity counts as full."""
PV_STANDBY_KW = 0.5
"""An inverter may consume this much at night, which counts as no PV."""


class _Ratings(NamedTuple):
    plausible_kw: float
    capacity_kwh: float


class Inbox:
    """The queue of checked readings. It is thread-safe, because gateways submit from their own threads."""

    def __init__(self, portfolio: Portfolio, stale_after_s: float, now_s: Callable[[], float]) -> None:
        self.accepted = 0
        self._stale_after_s = stale_after_s
        self._now_s = now_s
        self._lock = threading.Lock()
        self._queue: list[LiveReading] = []
        self._dropped: Counter[str] = Counter()
        self._latest_s: dict[Endpoint, float] = {}
        self._gateways: dict[Endpoint, int] = {}
        self._clocks = SenderClocks()
        self._negative_pv: set[str] = set()
        self._minute = 0
        self._messages_this_minute: Counter[Endpoint] = Counter()
        self.set_portfolio(portfolio)

    def set_portfolio(self, portfolio: Portfolio) -> None:
        homes = portfolio.homes
        devices = portfolio.devices
        home_kw = RATING_MARGIN * homes[["import_limit_kw", "export_limit_kw", "pv_kwp"]].max(axis=1)
        device_kw = RATING_MARGIN * devices[["charge_kw", "discharge_kw"]].max(axis=1)
        ratings = {}
        for home_id, kw in zip(homes.home_id, home_kw.clip(*PLAUSIBLE_METER_KW), strict=True):
            ratings[Endpoint("home", home_id)] = _Ratings(kw, nan)
        for device_id, kw, capacity_kwh in zip(devices.index, device_kw, devices.capacity_kwh, strict=True):
            ratings[Endpoint("device", device_id)] = _Ratings(kw, capacity_kwh)
        self._ratings = ratings

    def sink(self, gateway: int) -> ReadingSink:
        """Return the sink for the gateway with this number."""
        return _GatewaySink(self, gateway)

    def gateway_of(self, endpoint: Endpoint) -> int | None:
        """Return the number of the gateway that delivered the endpoint's last accepted reading."""
        return self._gateways.get(endpoint)

    def drain(self) -> list[LiveReading]:
        """Return the readings since the last call. None is from the future, and levels are in kWh."""
        with self._lock:
            readings = self._queue
            self._queue = []
        return readings

    def wrong_clocks(self) -> dict[Endpoint, float]:
        """Return the senders whose readings are taken as of their arrival, with the seconds that each is ahead."""
        with self._lock:
            return {key: offset_s for key, offset_s in self._clocks.offsets_s().items() if key in self._ratings}

    def homes_with_negative_pv(self) -> set[str]:
        """Return the homes whose PV readings are ignored, because their sign is reversed."""
        with self._lock:
            return {home_id for home_id in self._negative_pv if Endpoint("home", home_id) in self._ratings}

    def dropped(self) -> dict[str, int]:
        """Return the number of dropped messages, by reason."""
        with self._lock:
            return dict(self._dropped)

    def count_dropped(self, reason: DropReason) -> None:
        with self._lock:
            self._dropped[reason.value] += 1

    def receive(self, gateway: int, endpoint: Endpoint | None, decode: Callable[[], LiveReading]) -> None:
        with self._lock:
            try:
                if endpoint is None or endpoint not in self._ratings:
                    raise DroppedMessageError(DropReason.UNKNOWN_ID)
                self._limit_rate(endpoint)
                reading = self._checked(endpoint, decode())
            except DroppedMessageError as error:
                self._dropped[error.reason.value] += 1
            except (ValueError, TypeError, OverflowError, RecursionError):
                self._dropped[DropReason.MALFORMED.value] += 1
            else:
                self._queue.append(reading)
                self._latest_s[endpoint] = reading.time_s
                self._gateways[endpoint] = gateway
                self.accepted += 1

    def _limit_rate(self, endpoint: Endpoint) -> None:
        minute = int(self._now_s() // 60)
        if minute != self._minute:
            self._minute = minute
            self._messages_this_minute = Counter()
        self._messages_this_minute[endpoint] += 1
        is_queue_full = len(self._queue) > BASE_QUEUE_LENGTH + QUEUE_LENGTH_PER_ENDPOINT * len(self._ratings)
        if self._messages_this_minute[endpoint] > MOST_PER_MINUTE or is_queue_full:
            raise DroppedMessageError(DropReason.FLOOD)

    def _checked(self, endpoint: Endpoint, reading: LiveReading) -> LiveReading:
        """Return the reading in the form that the controller takes, or raise the reason to drop it."""
        now_s = self._now_s()
        if isnan(reading.time_s):
            raise DroppedMessageError(DropReason.MALFORMED)
        time_s = now_s if self._clocks.is_wrong(endpoint, reading.time_s, now_s) else min(reading.time_s, now_s)
        if time_s < max(now_s - self._stale_after_s, self._latest_s.get(endpoint, 0)):
            raise DroppedMessageError(DropReason.STALE)

        plausible_kw, capacity_kwh = self._ratings[endpoint]
        power_kw = _within(reading.power_kw, -plausible_kw, plausible_kw)
        if isinstance(reading, MeterReading):
            pv_kw = _within(reading.pv_kw, -plausible_kw, plausible_kw)
            return MeterReading(reading.home_id, time_s, power_kw, self._usable_pv_kw(reading.home_id, pv_kw))

        level_kwh = _level(reading.level_kwh, capacity_kwh)
        level_pct = _within(reading.level_pct, 0, 100)
        if level_kwh is None and level_pct is not None:
            level_kwh = level_pct / 100 * capacity_kwh
        return DeviceReading(
            device_id=reading.device_id,
            time_s=time_s,
            power_kw=power_kw,
            level_kwh=level_kwh,
            plugged_in=None if reading.plugged_in is None else bool(reading.plugged_in),
            target_kwh=_level(reading.target_kwh, capacity_kwh),
            ready_by_s=_within(reading.ready_by_s, time_s - LONGEST_SESSION_S, time_s + LONGEST_SESSION_S),
        )

    def _usable_pv_kw(self, home_id: str, pv_kw: float | None) -> float | None:
        """Return a PV reading, or None while its sign is reversed. The reading at the connection is kept either way."""
        if pv_kw is None:
            return None
        if pv_kw < -PV_STANDBY_KW:
            self._negative_pv.add(home_id)
        elif pv_kw > PV_STANDBY_KW:
            self._negative_pv.discard(home_id)
        return None if home_id in self._negative_pv else max(pv_kw, 0.0)


@dataclass(frozen=True)
class _GatewaySink:
    inbox: Inbox
    gateway: int

    def submit(self, reading: LiveReading) -> None:
        self.inbox.receive(self.gateway, reading.endpoint, lambda: reading)

    def submit_encoded(self, endpoint: Endpoint | None, decode: Callable[[], LiveReading]) -> None:
        self.inbox.receive(self.gateway, endpoint, decode)

    def count_dropped(self, reason: DropReason) -> None:
        self.inbox.count_dropped(reason)


def _within(value: float | None, least: float, most: float) -> float | None:
    if value is None:
        return None
    if not least <= value <= most:  # NaN fails this too.
        raise DroppedMessageError(DropReason.IMPLAUSIBLE)
    return float(value)


def _level(kwh: float | None, capacity_kwh: float) -> float | None:
    kwh = _within(kwh, 0, LEVEL_MARGIN * capacity_kwh)
    return None if kwh is None else min(kwh, capacity_kwh)
