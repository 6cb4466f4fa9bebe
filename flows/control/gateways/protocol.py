"""What a gateway must offer, and the readings and setpoints that it carries. docs/gateways.md has an example.

Times are seconds since 1970, and powers are on the grid side. Import and charging are positive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple, Protocol

from storage.notices import Notice
from storage.portfolio import Portfolio
from storage.settings.operations import ControlSettings
from storage.workspace import OpenedWorkspace


class Endpoint(NamedTuple):
    """A home or a device. They are told apart by kind, because a home and a device may have the same id."""

    kind: Literal["home", "device"]
    id: str


class MeterReading(NamedTuple):
    """Momentary values of a home's meter. None stands for a value that was not reported."""

    home_id: str
    time_s: float
    power_kw: float | None = None
    """At the connection, so including the devices."""
    pv_kw: float | None = None

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint("home", self.home_id)


class DeviceReading(NamedTuple):
    """Momentary values of a device. None stands for a value that was not reported."""

    device_id: str
    time_s: float
    power_kw: float | None = None
    level_kwh: float | None = None
    level_pct: float | None = None
    """Of its capacity. It is used if there is no `level_kwh`."""
    plugged_in: bool | None = None
    """For an EV, as are the next two."""
    target_kwh: float | None = None
    ready_by_s: float | None = None

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint("device", self.device_id)


class PowerSetpoint(NamedTuple):
    """The power at which a device is to run. At `valid_until_s` it must return to its own rule."""

    device_id: str
    power_kw: float
    valid_until_s: float
    fcr_kw: float | None = None
    """The FCR that a battery holds: it adds its own response to the frequency to `power_kw`. None stands for 0."""

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint("device", self.device_id)


class PvLimit(NamedTuple):
    """The most that a home's PV may produce until `valid_until_s`."""

    home_id: str
    pv_limit_kw: float
    valid_until_s: float

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint("home", self.home_id)


LiveReading = MeterReading | DeviceReading
Setpoint = PowerSetpoint | PvLimit


class DropReason(StrEnum):
    """Why a message was dropped. `flexbid status` counts messages by these values."""

    UNKNOWN_ID = "unknown id"
    FLOOD = "flood"
    OVERSIZED = "oversized"
    RETAINED = "retained"
    MALFORMED = "rubbish"
    IMPLAUSIBLE = "absurd"
    STALE = "stale"
    WRONG_PASSWORD = "wrong password"


class DroppedMessageError(Exception):
    def __init__(self, reason: DropReason) -> None:
        super().__init__(reason)
        self.reason = reason


class ReadingSink(Protocol):
    """Takes a gateway's readings, from any thread. It checks each, and counts and drops those that fail."""

    def submit(self, reading: LiveReading) -> None: ...

    def submit_encoded(self, endpoint: Endpoint | None, decode: Callable[[], LiveReading]) -> None:
        """Submit a message that is yet to be decoded, so that a flood or an unknown sender (None) costs no parsing.

        `decode` may raise a `DroppedMessageError`. A ValueError or TypeError counts as a malformed message.
        """

    def count_dropped(self, reason: DropReason) -> None:
        """Count a message or a connection that the gateway has refused by itself."""


@dataclass(frozen=True)
class GatewayContext:
    """What a gateway is made from."""

    workspace: OpenedWorkspace
    settings: ControlSettings
    """With `watch_only`, the gateway gets no setpoints and should send nothing of its own either."""
    readings: ReadingSink
    now_s: Callable[[], float]
    """The controller's clock, for a reading that has no time of its own. It differs from the system's with `--now`."""


@dataclass(frozen=True)
class GatewayStatus:
    fault: str = ""
    """Why the gateway is not connected, as a sentence for the user, or "" if it is."""
    is_refused: bool = False
    """Trying again will not help, as with a wrong password. Before the first connection, that stops the controller."""
    access_fault: str = ""
    """Why messages may not get through although it is connected. The controller goes on sending."""
    warnings: tuple[Notice, ...] = ()
    """Faults of single devices behind it. The controller prints each once, and `flexbid status` shows them."""

    @property
    def is_connected(self) -> bool:
        return not self.fault


class Gateway(Protocol):
    """A transport to some of the meters and devices. The control loop calls these methods, so none may block."""

    @property
    def name(self) -> str:
        """What messages call it, such as its address."""

    def start(self) -> None:
        """Begin to connect, and go on reconnecting until `stop`."""

    def stop(self) -> None: ...

    def status(self) -> GatewayStatus: ...

    def send(self, setpoints: Sequence[Setpoint]) -> None:
        """Send each at most once: the next soon follows, and a late one would do harm. Ignore unknown ids."""

    def set_portfolio(self, portfolio: Portfolio) -> None:
        """Take note of the present homes and devices. It is called each time that the workspace was read again."""


GatewayFactory = Callable[[GatewayContext], Gateway]
