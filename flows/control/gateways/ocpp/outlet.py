"""One connector's session and meter, without any transport: a charger's messages go in, and readings come out.

An AC charger rarely knows the car's level. The car is then taken to arrive at its `min_kwh`, its level rises with the
charger's energy register, and its target is that start plus the energy that it wants.

The controller records what it sees as it happens. What a charger has queued while it was offline is too old for that,
and goes to the lake as corrections, once the controller's own rows for that time are written.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo

from ocpp.v16.enums import ChargePointStatus

from flows.control.gateways.ocpp.meter_values import Sample
from flows.control.gateways.protocol import DeviceReading, PowerSetpoint
from storage.chargers.connectors import Connector
from storage.chargers.requests import ChargeRequest, next_time_s

LATE_S = 60
"""A message that is older than this was queued."""
QUEUE_PAUSE_S = 5
"""After this long without a queued message, a charger has caught up."""
TRANSACTION_WAIT_S = 30
"""When a status shows that a session has begun or ended, its transaction message is awaited for this long."""
DECLINE_S = 120
"""A car that takes nothing of an offer for this long is full, or waits for a timer of its own."""
REST_S = 900
"""Such a car leaves its share of the connection to others for this long, and is then offered power again."""
STANDBY_KW = 0.05
SHORTEST_MEAN_S = 5
"""The register is too coarse to show a power over less time."""
RATING_MARGIN = 3
"""A register that rises faster than this many times the rating, or falls, has been replaced or reset."""
LONGEST_INTERPOLATION_S = 3600
"""Energy between two samples that are further apart is not assigned to steps."""

_IN_SESSION = (ChargePointStatus.charging, ChargePointStatus.suspended_ev, ChargePointStatus.suspended_evse)
_SUSPENDED = (ChargePointStatus.suspended_ev, ChargePointStatus.suspended_evse)
_AFTER_SESSION = (ChargePointStatus.available, ChargePointStatus.finishing)


@dataclass
class Transaction:
    """A charging session, as the gateway follows it."""

    id: int | None
    """None until a message names it, if its start was missed."""
    started_s: float
    ready_by_s: float | None
    wanted_kwh: float
    """At the charger's meter."""
    arrival_kwh: float
    level_kwh: float
    sampled_s: float
    register_kwh: float | None = None
    """The charger's energy register at `sampled_s`."""
    start_key: str = ""
    """Identifies its StartTransaction, which a charger repeats if it misses the answer."""
    has_samples: bool = False
    knows_level: bool = False
    reports_power: bool = False
    is_announced: bool = False
    """The controller has been told of it."""
    has_gap: bool = False
    """The controller missed a part of it, so its row in the lake may be wrong."""
    has_clock_jumped: bool = False
    """The time since `sampled_s` says nothing, because the charger's clock was corrected meanwhile."""
    is_declined: bool = False
    """The car took nothing of the last offer."""
    resting_until_s: float = 0.0


@dataclass
class StepEnergy:
    kwh: float | None = 0.0
    """None if the samples are too far apart to tell."""
    was_missed: bool = False
    """The controller did not see all of it."""


@dataclass
class OutletState:
    """What outlasts a restart."""

    transaction: Transaction | None = None
    last_transaction_id: int | None = None
    request: ChargeRequest | None = None
    """One that waits for the next session."""
    steps: dict[int, StepEnergy] = field(default_factory=dict)
    """By the step's start, until it is clear whether it needs a correction."""
    corrected_sessions: list[dict[str, Any]] = field(default_factory=list)
    """Rows of the input `sessions` that wait to be stored, with times in seconds since 1970."""


@dataclass(frozen=True)
class OutletContext:
    submit: Callable[[DeviceReading], None]
    timezone: ZoneInfo
    step_s: int
    stale_after_s: float
    """The controller disregards a power that is older."""
    correction_delay_s: float
    """Long enough for the controller to write its own rows, and for a wrong clock to show."""


class Outlet:
    """Follows one connector. Each method takes the present time on the controller's clock."""

    def __init__(self, connector: Connector, context: OutletContext, state: OutletState | None = None) -> None:
        self.connector = connector
        self.state = state or OutletState()
        self.status = ""
        self.power_kw: float | None = None
        """As last measured in this session."""
        self.setpoint: PowerSetpoint | None = None
        """The controller's latest."""
        self.accepted: PowerSetpoint | None = None
        """The limit in the last profile that the charger accepted."""
        self._context = context
        self._status_since_s = 0.0
        self._queued_s = -math.inf
        """When a queued message last arrived."""
        self._declining_since_s = math.inf

    @property
    def is_occupied(self) -> bool:
        return self.state.transaction is not None or self.status in (ChargePointStatus.preparing, *_IN_SESSION)

    def is_catching_up(self, now_s: float) -> bool:
        return now_s - self._queued_s < QUEUE_PAUSE_S

    def limit_kw(self, at_s: float) -> float | None:
        """Return the limit of the setpoint that is in force at the charger, if one is."""
        return self.accepted.power_kw if self.accepted and at_s < self.accepted.valid_until_s else None

    # The charger's messages

    def note_status(self, status: str, now_s: float) -> None:
        if status != self.status:
            self.status = status
            self._status_since_s = now_s
            self.power_kw = None
            self.report(now_s)

    def start(self, new_id: int, start_key: str, time_s: float, register_kwh: float, now_s: float) -> int:
        """Begin a session, and return the id of its transaction."""
        transaction = self.state.transaction
        if transaction and transaction.id is not None and transaction.start_key == start_key:
            return transaction.id
        is_late = self._note_age(time_s, now_s)
        if transaction and transaction.id is not None:
            self.stop(Sample(time_s), now_s)  # Its StopTransaction was lost.
        transaction = self.state.transaction or self._open(time_s)
        transaction.id = new_id
        transaction.start_key = start_key
        transaction.has_gap |= is_late
        if transaction.register_kwh is None:
            transaction.register_kwh = register_kwh
        if not is_late and self.status in _AFTER_SESSION:
            self.status = ""
        self.report(now_s)
        return new_id

    def note_sample(self, sample: Sample, transaction_id: int | None, now_s: float) -> None:
        """Take in a meter value. One of an unknown transaction shows a session whose start was missed."""
        if transaction_id and transaction_id == self.state.last_transaction_id:
            return
        is_late = self._note_age(sample.time_s, now_s)
        transaction = self.state.transaction
        if transaction is None:
            # Some chargers go on naming a transaction that is over, so it takes a car that charges.
            if not transaction_id or (sample.power_kw or 0) < STANDBY_KW:
                return
            transaction = self._open(sample.time_s)
            transaction.has_gap = is_late
        transaction.id = transaction_id or transaction.id
        power_kw = self._measure(transaction, sample, is_late)
        if not is_late:
            self.power_kw = self.power_kw if power_kw is None else power_kw
            if not self.is_catching_up(now_s):
                self._submit(transaction, now_s, power_kw, transaction.level_kwh)

    def stop(self, last: Sample, now_s: float) -> None:
        """End the session, if there is one, with the register's last value."""
        transaction = self.state.transaction
        if transaction is None:
            return
        is_late = self._note_age(last.time_s, now_s)
        self._measure(transaction, last, is_late)
        if transaction.is_declined:
            transaction.resting_until_s = math.inf  # What the car did not want is no shortfall.
        if transaction.is_announced:
            if not is_late:  # After a long gap, a car that is reported as plugged in would begin a new session.
                self._submit(transaction, now_s, 0.0, transaction.level_kwh)
            self._submit_vacant(now_s)
        if is_late or transaction.has_gap:
            self.state.corrected_sessions.append(self._session_row(transaction, last.time_s, now_s))
        self.state.last_transaction_id = transaction.id
        self.state.transaction = None
        self.power_kw = None
        self._declining_since_s = math.inf
        if not is_late and self.status in _IN_SESSION:
            self.status = ""

    def forget_lateness(self) -> None:
        """Take back what was concluded from timestamps that turn out to be those of a wrong clock."""
        self.state.steps = {start_s: StepEnergy(kwh=None) for start_s in self.state.steps}
        self._queued_s = -math.inf
        if self.state.transaction:
            self.state.transaction.has_gap = False
            self.state.transaction.has_clock_jumped = True

    def note_request(self, request: ChargeRequest) -> None:
        self.state.request = request
        if self.state.transaction:
            self._apply_request(self.state.transaction, request.made_s)

    # What goes out

    def report(self, now_s: float) -> None:
        """Tell the controller how things stand. It is called regularly while the charger is connected."""
        if self.is_catching_up(now_s):
            return
        self._follow_status(now_s)
        transaction = self.state.transaction
        if transaction is None:
            self._submit_vacant(now_s)
            return
        self._watch_for_decline(transaction, now_s)
        is_idle = self.status in (*_SUSPENDED, *_AFTER_SESSION)
        self._submit(transaction, now_s, power_kw=0.0 if is_idle else None, level_kwh=None)

    def pop_corrections(self, now_s: float) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        """Return the rows of `sessions` and of `device_energy` that are due to replace the controller's."""
        context = self._context
        state = self.state
        due_s = now_s - context.correction_delay_s
        if self._queued_s > due_s:
            return [], []
        sessions = [row for row in state.corrected_sessions if row["available_at"] <= due_s]
        state.corrected_sessions = state.corrected_sessions[len(sessions) :]

        measured_until_s = min(due_s, state.transaction.sampled_s) if state.transaction else due_s
        energy = []
        for start_s in [start_s for start_s in state.steps if start_s + context.step_s <= measured_until_s]:
            step = state.steps.pop(start_s)
            if step.was_missed and step.kwh is not None:
                interval = {"start": start_s, "end": start_s + context.step_s}
                energy.append({"device_id": self.connector.device_id, **interval, "energy_kwh": step.kwh})
        return sessions, energy

    # Sessions

    def _open(self, time_s: float) -> Transaction:
        connector = self.connector
        ready_by_s = None
        if connector.ready_by is not None:
            ready_by_s = next_time_s(connector.ready_by, time_s, self._context.timezone)
        transaction = Transaction(
            id=None,
            started_s=time_s,
            ready_by_s=ready_by_s,
            wanted_kwh=min(connector.energy_kwh, connector.capacity_kwh / connector.charge_efficiency),
            arrival_kwh=connector.min_kwh,
            level_kwh=connector.min_kwh,
            sampled_s=time_s,
        )
        self.state.transaction = transaction
        if self.state.request and time_s >= self.state.request.made_s - LATE_S:
            self._apply_request(transaction, time_s)
        return transaction

    def _apply_request(self, transaction: Transaction, time_s: float) -> None:
        request = self.state.request
        self.state.request = None
        if request is None or time_s > request.expires_s:
            return
        if request.energy_kwh is not None:
            transaction.wanted_kwh = request.energy_kwh
        if request.ready_by_s is not None:
            transaction.ready_by_s = request.ready_by_s
        transaction.resting_until_s = 0.0

    def _follow_status(self, now_s: float) -> None:
        """Begin or end a session whose transaction message has not come."""
        if now_s - max(self._status_since_s, self._queued_s) < TRANSACTION_WAIT_S:
            return
        if self.state.transaction is None and self.status in _IN_SESSION:
            self._open(now_s)
        elif self.status in _AFTER_SESSION:
            self.stop(Sample(now_s), now_s)

    def _watch_for_decline(self, transaction: Transaction, now_s: float) -> None:
        draws_nothing = self.power_kw is not None and self.power_kw < STANDBY_KW
        is_unwilling = self.status == ChargePointStatus.suspended_ev or (
            self.status == ChargePointStatus.charging and draws_nothing
        )
        if not is_unwilling or not self._is_offered_power(now_s) or now_s < transaction.resting_until_s:
            self._declining_since_s = math.inf
            return
        self._declining_since_s = min(self._declining_since_s, now_s)
        if now_s - self._declining_since_s >= DECLINE_S:
            transaction.is_declined = True
            transaction.resting_until_s = now_s + REST_S
            self._declining_since_s = math.inf

    def _is_offered_power(self, at_s: float) -> bool:
        limit_kw = self.limit_kw(at_s)
        return (self.connector.uncontrolled_kw if limit_kw is None else limit_kw) > 0

    def _target_kwh(self, transaction: Transaction, now_s: float) -> float:
        connector = self.connector
        wanted_level_kwh = transaction.arrival_kwh + transaction.wanted_kwh * connector.charge_efficiency
        is_resting = now_s < transaction.resting_until_s
        return min(wanted_level_kwh, transaction.level_kwh if is_resting else connector.capacity_kwh)

    def _submit(self, transaction: Transaction, now_s: float, power_kw: float | None, level_kwh: float | None) -> None:
        transaction.is_announced = True
        reading = DeviceReading(
            device_id=self.connector.device_id,
            time_s=now_s,
            power_kw=power_kw,
            level_kwh=level_kwh,
            plugged_in=True,
            target_kwh=self._target_kwh(transaction, now_s),
            ready_by_s=transaction.ready_by_s,
        )
        self._context.submit(reading)

    def _submit_vacant(self, now_s: float) -> None:
        self._context.submit(DeviceReading(self.connector.device_id, now_s, power_kw=0.0, plugged_in=False))

    def _session_row(self, transaction: Transaction, stopped_s: float, now_s: float) -> dict[str, Any]:
        plug_in_s = math.floor(transaction.started_s)
        return {
            "device_id": self.connector.device_id,
            "plug_in": plug_in_s,
            "plug_out": max(math.floor(stopped_s), plug_in_s + 1),
            "ready_by": max(transaction.ready_by_s or 0, plug_in_s + 1),
            "arrival_kwh": transaction.arrival_kwh,
            "departure_kwh": self._target_kwh(transaction, now_s),
            "available_at": now_s,
        }

    # The meter

    def _note_age(self, time_s: float, now_s: float) -> bool:
        """Return whether a message of this time was queued, and remember that."""
        is_late = now_s - time_s > LATE_S
        if is_late:
            self._queued_s = now_s
        return is_late

    def _measure(self, transaction: Transaction, sample: Sample, is_late: bool) -> float | None:
        """Move the session on to a sample. Return its power, or for lack of one the mean since the previous sample."""
        connector = self.connector
        if transaction.has_clock_jumped:
            transaction.has_clock_jumped = False
            transaction.sampled_s = sample.time_s
        seconds = sample.time_s - transaction.sampled_s
        if seconds < -QUEUE_PAUSE_S:  # A newer sample has overtaken it, and already holds its energy.
            return None
        seconds = max(seconds, 0)
        added_kwh = self._added_kwh(transaction, sample, seconds)
        if added_kwh is not None:
            was_missed = is_late or seconds > self._context.stale_after_s
            transaction.has_gap |= was_missed
            if added_kwh > STANDBY_KW * max(seconds, SHORTEST_MEAN_S) / 3600:
                transaction.is_declined = False
            elif was_missed and seconds >= SHORTEST_MEAN_S and self._is_offered_power(transaction.sampled_s):
                transaction.is_declined = True
            self._add_to_steps(transaction.sampled_s, seconds, added_kwh, was_missed)
            transaction.sampled_s += seconds
            stored_kwh = added_kwh * connector.charge_efficiency
            transaction.level_kwh = min(transaction.level_kwh + stored_kwh, connector.capacity_kwh)

        # The first sample settles how the level is counted, so that it does not jump later on.
        if sample.level_pct is not None and (transaction.knows_level or not transaction.has_samples):
            level_kwh = sample.level_pct / 100 * connector.capacity_kwh
            if not transaction.knows_level:
                transaction.arrival_kwh = max(level_kwh - (transaction.level_kwh - transaction.arrival_kwh), 0)
            transaction.knows_level = True
            transaction.level_kwh = level_kwh
        transaction.has_samples = True

        transaction.reports_power |= sample.power_kw is not None
        if transaction.reports_power or added_kwh is None or seconds < SHORTEST_MEAN_S:
            return sample.power_kw
        return 3600 * added_kwh / seconds

    def _added_kwh(self, transaction: Transaction, sample: Sample, seconds: float) -> float | None:
        """Return the energy since the previous sample, and move the register on. It is None if nothing shows it."""
        most_kwh = RATING_MARGIN * self.connector.charge_kw * (seconds + LATE_S) / 3600
        by_power_kwh = None
        if sample.power_kw is not None and seconds <= self._context.stale_after_s:
            by_power_kwh = min(sample.power_kw * seconds / 3600, most_kwh)
        previous_kwh = transaction.register_kwh
        if sample.register_kwh is None:
            if by_power_kwh is not None and previous_kwh is not None:
                transaction.register_kwh = previous_kwh + by_power_kwh
            return by_power_kwh
        if previous_kwh is not None and -most_kwh / RATING_MARGIN < sample.register_kwh - previous_kwh < 0:
            return 0.0  # The powers have run ahead of the register, which will catch up.
        transaction.register_kwh = sample.register_kwh
        if previous_kwh is not None and 0 <= sample.register_kwh - previous_kwh <= most_kwh:
            return sample.register_kwh - previous_kwh
        return by_power_kwh or 0.0

    def _add_to_steps(self, first_s: float, seconds: float, kwh: float, was_missed: bool) -> None:
        """Spread energy evenly over the steps that its period touches."""
        step_s = self._context.step_s
        seconds = max(seconds, 1e-3)
        last_s = first_s + seconds
        for start_s in range(int(first_s // step_s) * step_s, math.ceil(last_s), step_s):
            step = self.state.steps.setdefault(start_s, StepEnergy())
            step.was_missed |= was_missed
            if step.kwh is None or (seconds > LONGEST_INTERPOLATION_S and kwh > 0):
                step.kwh = None
            else:
                step.kwh += kwh * (min(last_s, start_s + step_s) - max(first_s, start_s)) / seconds
