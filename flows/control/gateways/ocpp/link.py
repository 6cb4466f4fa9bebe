"""The conversation with one charger: the answers to its messages, and the profiles and settings that it is sent."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ocpp.exceptions import OCPPError
from ocpp.routing import after, on
from ocpp.v16 import ChargePoint, call, call_result
from ocpp.v16.datatypes import IdTagInfo
from ocpp.v16.enums import (
    Action,
    AuthorizationStatus,
    ChargePointStatus,
    DataTransferStatus,
    MessageTrigger,
    RegistrationStatus,
)
from websockets.asyncio.server import ServerConnection

from flows.control.gateways.ocpp import meter_values
from flows.control.gateways.ocpp.meter_values import ChargerClock, Sample, format_time, read_sample
from flows.control.gateways.ocpp.outlet import Outlet
from flows.control.gateways.ocpp.profiles import FALLBACK_PROFILE_ID, chargeable_kw, fallback_profile, setpoint_profile
from flows.control.gateways.protocol import PowerSetpoint
from storage.chargers.connectors import RateUnit

HEARTBEAT_S = 300
"""The answer to each heartbeat sets the charger's clock."""
ANSWER_S = 20
"""How long a charger may take to answer."""
FIRST_MESSAGE_S = 2
"""A charger that has just connected gets this long to speak first, since it may be about to boot."""
SETUP_ATTEMPTS = 3
"""A charger that misses a call of its configuration is configured again, up to this often."""
WRONG_CLOCK_S = 60
"""A clock that is further off is named."""

# Faults of a charger, as they are shown before its id.
REFUSES_PROFILES = "refuses charging profiles, or does not answer them"
LACKS_FALLBACK = "cannot hold its fallback_kw"
WRONG_CLOCK = "has a wrong clock, which is allowed for"
UNLISTED_CONNECTOR = "charges at a connector that chargers.csv does not list"
FAULTED = "reports a fault"

_UNIT_KEY = "ChargingScheduleAllowedChargingRateUnit"
_STACK_KEY = "ChargeProfileMaxStackLevel"
# A charger refuses a list with one measurand that it lacks, so shorter lists are tried in turn.
_MEASURAND_LISTS = (
    (meter_values.ENERGY, meter_values.POWER, meter_values.STATE_OF_CHARGE),
    (meter_values.ENERGY, meter_values.POWER),
    (meter_values.ENERGY, meter_values.CURRENT),
)


@dataclass
class Charger:
    """What is known of a charger, whether or not it is connected."""

    id: str
    outlets: dict[int, Outlet] = field(default_factory=dict)
    """By connector."""
    clock: ChargerClock = field(default_factory=ChargerClock)
    faults: set[str] = field(default_factory=set)
    link: "ChargerLink | None" = None

    def set_fault(self, fault: str, is_present: bool) -> None:
        if is_present:
            self.faults.add(fault)
        else:
            self.faults.discard(fault)


@dataclass(frozen=True)
class LinkContext:
    """What a link needs of the gateway."""

    now_s: Callable[[], float]
    meter_seconds: int
    new_transaction_id: Callable[[], int]
    save: Callable[[], Awaitable[None]]
    """Stores the sessions, so that they outlast a restart."""
    allowed_kw: Callable[[Outlet], float]
    """Returns how much of its setpoint an outlet may take at present."""
    on_limit_changed: Callable[[Outlet], None]
    logger: logging.Logger


class ChargerLink(ChargePoint):
    """One connection of a charger. The library checks every message against OCPP's schemas, in both directions."""

    def __init__(self, charger: Charger, connection: ServerConnection, context: LinkContext) -> None:
        super().__init__(charger.id, connection, ANSWER_S, context.logger)
        self.connection = connection
        self.awaits_answer = False
        self.has_work = asyncio.Event()
        """Set whenever there may be something to send."""
        self._charger = charger
        self._context = context
        self._setups_left = SETUP_ATTEMPTS
        self._needs_setup = True
        self._has_timed_out = False
        self._unit: RateUnit = "A"
        self._stack_level = 1
        self._sent: dict[int, PowerSetpoint] = {}

    def set_up_again(self) -> None:
        self._setups_left = SETUP_ATTEMPTS
        self._needs_setup = True
        self.has_work.set()

    # The charger's messages

    @on(Action.boot_notification)
    def on_boot(self, **_: Any) -> call_result.BootNotification:
        self._charger.clock = ChargerClock()
        self._charger.faults.discard(WRONG_CLOCK)
        for outlet in self._charger.outlets.values():
            outlet.accepted = None
        return call_result.BootNotification(self._current_time(), HEARTBEAT_S, RegistrationStatus.accepted)

    @after(Action.boot_notification)
    def after_boot(self, **_: Any) -> None:
        self.set_up_again()

    @on(Action.heartbeat)
    def on_heartbeat(self) -> call_result.Heartbeat:
        return call_result.Heartbeat(self._current_time())

    @on(Action.authorize)
    def on_authorize(self, id_tag: str) -> call_result.Authorize:
        is_admitted = any(outlet.connector.admits(id_tag) for outlet in self._charger.outlets.values())
        return call_result.Authorize(_id_tag_info(is_admitted))

    @on(Action.status_notification)
    def on_status(self, connector_id: int, status: str, **_: Any) -> call_result.StatusNotification:
        outlets = self._charger.outlets
        if connector_id in outlets:
            outlets[connector_id].note_status(status, self._context.now_s())
        statuses = [status, *(outlet.status for outlet in outlets.values())]
        self._charger.set_fault(FAULTED, ChargePointStatus.faulted in statuses)
        self.has_work.set()
        return call_result.StatusNotification()

    @on(Action.start_transaction)
    async def on_start(
        self, connector_id: int, id_tag: str, meter_start: int, timestamp: str, **_: Any
    ) -> call_result.StartTransaction:
        transaction_id = self._context.new_transaction_id()
        outlet = self._charger.outlets.get(connector_id)
        if outlet is None:
            self._charger.faults.add(UNLISTED_CONNECTOR)
            is_admitted = any(other.connector.admits(id_tag) for other in self._charger.outlets.values())
        else:
            is_admitted = outlet.connector.admits(id_tag)
        if outlet and is_admitted:
            now_s = self._context.now_s()
            time_s = self._charger.clock.time_s(timestamp, now_s)
            start_key = f"{timestamp[:40]} {meter_start}"
            transaction_id = outlet.start(transaction_id, start_key, time_s, meter_start / 1000, now_s)
            await self._context.save()
            self.has_work.set()
        return call_result.StartTransaction(transaction_id, _id_tag_info(is_admitted))

    @on(Action.meter_values)
    def on_meter_values(
        self, connector_id: int, meter_value: Sequence[Mapping[str, Any]], transaction_id: int | None = None
    ) -> call_result.MeterValues:
        outlet = self._charger.outlets.get(connector_id)
        if outlet and meter_value:
            now_s = self._context.now_s()
            self._check_clock(meter_value[-1]["timestamp"], now_s)
            for sample in self._samples(outlet, meter_value, now_s):
                outlet.note_sample(sample, transaction_id, now_s)
        return call_result.MeterValues()

    @on(Action.stop_transaction)
    async def on_stop(
        self, meter_stop: int, timestamp: str, transaction_id: int, **details: Any
    ) -> call_result.StopTransaction:
        outlet = self._outlet_of(transaction_id)
        if outlet:
            now_s = self._context.now_s()
            time_s = self._charger.clock.time_s(timestamp, now_s)
            for sample in self._samples(outlet, details.get("transaction_data", ()), now_s):
                outlet.note_sample(sample, transaction_id, now_s)
            outlet.stop(Sample(time_s, register_kwh=meter_stop / 1000), now_s)
            await self._context.save()
        return call_result.StopTransaction()

    @on(Action.data_transfer)
    def on_data_transfer(self, **_: Any) -> call_result.DataTransfer:
        return call_result.DataTransfer(DataTransferStatus.unknown_vendor_id)

    @on(Action.diagnostics_status_notification)
    def on_diagnostics_status(self, **_: Any) -> call_result.DiagnosticsStatusNotification:
        return call_result.DiagnosticsStatusNotification()

    @on(Action.firmware_status_notification)
    def on_firmware_status(self, **_: Any) -> call_result.FirmwareStatusNotification:
        return call_result.FirmwareStatusNotification()

    def _current_time(self) -> str:
        return format_time(self._context.now_s())

    def _check_clock(self, timestamp: str, now_s: float) -> None:
        charger = self._charger
        if charger.clock.observe(timestamp, now_s):
            charger.set_fault(WRONG_CLOCK, abs(charger.clock.ahead_s) > WRONG_CLOCK_S)
            for outlet in charger.outlets.values():
                outlet.forget_lateness()

    def _samples(self, outlet: Outlet, values: Sequence[Mapping[str, Any]], now_s: float) -> list[Sample]:
        """Return a sample for each time, oldest first. Some chargers send each measurand as a value of its own."""
        by_time: dict[float, list[Mapping[str, Any]]] = {}
        for value in values:
            time_s = self._charger.clock.time_s(value["timestamp"], now_s)
            by_time.setdefault(time_s, []).extend(value["sampled_value"])
        connector = outlet.connector
        return [read_sample(time_s, by_time[time_s], connector.volts, connector.phases) for time_s in sorted(by_time)]

    def _outlet_of(self, transaction_id: int) -> Outlet | None:
        """Return the outlet with this transaction, or else the only one whose transaction has no known id."""
        unnamed = []
        for outlet in self._charger.outlets.values():
            transaction = outlet.state.transaction
            if transaction and transaction.id == transaction_id:
                return outlet
            if outlet.state.last_transaction_id == transaction_id:
                return None
            if transaction and transaction.id is None:
                unnamed.append(outlet)
        return unnamed[0] if len(unnamed) == 1 else None

    # What the charger is sent

    async def steer(self) -> None:
        """Configure the charger, and keep sending it the latest setpoints. One that is overtaken is never sent."""
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_MESSAGE_S):
                await self.has_work.wait()
        while True:
            self.has_work.clear()
            if self._needs_setup:
                await self._set_up()
            await self._send_setpoints()
            await self.has_work.wait()

    async def _set_up(self) -> None:
        self._needs_setup = False
        self._has_timed_out = False
        self._setups_left -= 1
        self._sent.clear()
        await self._read_abilities()
        await self._send_setpoints()
        await self._send_fallbacks()
        await self._send_setpoints()  # A slow charger must not miss an interval.
        for measurands in _MEASURAND_LISTS:
            if await self._is_accepted(call.ChangeConfiguration("MeterValuesSampledData", ",".join(measurands))):
                break
        await self._ask(call.ChangeConfiguration("MeterValueSampleInterval", str(self._context.meter_seconds)))
        for number in list(self._charger.outlets):
            await self._ask(call.TriggerMessage(MessageTrigger.status_notification, number))
        self._needs_setup |= self._has_timed_out and self._setups_left > 0

    async def _read_abilities(self) -> None:
        answer = await self._ask(call.GetConfiguration([_UNIT_KEY, _STACK_KEY]))
        entries = answer.configuration_key if answer else None
        values = {entry["key"]: entry.get("value", "").strip().lower() for entry in entries or ()}
        self._unit = "W" if values.get(_UNIT_KEY) in ("power", "w") else "A"
        self._stack_level = 0 if values.get(_STACK_KEY) == "0" else 1

    async def _send_fallbacks(self) -> None:
        """Install each connector's fallback below its setpoints, or remove one that is no longer wanted."""
        all_hold = True
        for outlet in list(self._charger.outlets.values()):
            connector = outlet.connector
            if connector.fallback_kw == math.inf:
                await self._ask(call.ClearChargingProfile(id=FALLBACK_PROFILE_ID + connector.number))
            elif self._stack_level == 0:
                all_hold = False
            else:
                all_hold &= await self._is_accepted(fallback_profile(connector, connector.unit or self._unit))
        self._charger.set_fault(LACKS_FALLBACK, not all_hold)

    async def _send_setpoints(self) -> None:
        for outlet in list(self._charger.outlets.values()):
            connector = outlet.connector
            now_s = self._context.now_s()
            if not outlet.is_occupied or outlet.setpoint is None or outlet.setpoint.valid_until_s <= now_s:
                continue
            limit = outlet.setpoint._replace(power_kw=chargeable_kw(connector, self._context.allowed_kw(outlet)))
            if limit == self._sent.get(connector.number):
                continue
            self._sent[connector.number] = limit
            ahead_s = self._charger.clock.ahead_s
            profile = setpoint_profile(
                connector,
                limit.power_kw,
                unit=connector.unit or self._unit,
                stack_level=self._stack_level,
                now_s=now_s + ahead_s,
                valid_until_s=limit.valid_until_s + ahead_s,
            )
            is_accepted = await self._is_accepted(profile)
            if is_accepted:
                outlet.accepted = limit
            self._charger.set_fault(REFUSES_PROFILES, not is_accepted)
            self._context.on_limit_changed(outlet)

    async def _is_accepted(self, request: Any) -> bool:
        answer = await self._ask(request)
        return answer is not None and answer.status in ("Accepted", "RebootRequired")

    async def _ask(self, request: Any) -> Any:
        """Return the charger's answer, or None if that is an error, malformed or too late."""
        self.awaits_answer = True
        try:
            return await self.call(request)
        except TimeoutError:
            self._has_timed_out = True
            return None
        except (OCPPError, TypeError, RecursionError):
            return None
        finally:
            self.awaits_answer = False


def _id_tag_info(is_admitted: bool) -> IdTagInfo:
    return IdTagInfo(AuthorizationStatus.accepted if is_admitted else AuthorizationStatus.invalid)
