"""The MQTT gateway: its topics, its JSON payloads, and the broker's access list. See docs/connect-devices.md."""

import json
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache, partial
from math import inf, isnan
from typing import Any
from urllib.parse import quote, unquote
from zoneinfo import ZoneInfo

from flows.control.gateways.mqtt_connection import MqttConnection
from flows.control.gateways.protocol import (
    DeviceReading,
    DroppedMessageError,
    DropReason,
    Endpoint,
    GatewayContext,
    GatewayStatus,
    LiveReading,
    MeterReading,
    PowerSetpoint,
    PvLimit,
    Setpoint,
)
from storage.portfolio import Portfolio
from storage.settings.operations import ControlSettings

PASSWORD_VARIABLE = "FLEXBID_MQTT_PASSWORD"
LARGEST_PAYLOAD_BYTES = 4096
STATUS_TOPIC = "flexbid/status"
READING_TOPICS = ("flexbid/homes/+/meter", "flexbid/devices/+/state")
SETPOINT_TOPICS = ("flexbid/homes/+/setpoint", "flexbid/devices/+/setpoint")
ECHO_LEVEL = "%probe"
"""Stands for an id in the topics on which the controller tests its right to read. No id is encoded like this."""
ECHO_INTERVAL_S = 60


class MqttGateway:
    """The gateway to the broker that `[control]` names."""

    subscriptions: Sequence[str] = READING_TOPICS

    def __init__(self, context: GatewayContext) -> None:
        settings = context.settings
        self.name = str(settings.broker)
        self._context = context
        self._timezone = ZoneInfo(context.workspace.settings.site.timezone)
        self.set_portfolio(context.workspace.portfolio)
        status_topic = None if settings.watch_only else STATUS_TOPIC
        # A watcher has an id of its own, so that it does not disconnect a controller that steers.
        client_id = f"{settings.client_id}-watch" if settings.watch_only else settings.client_id
        self.connection = MqttConnection(
            settings, _password(settings), self.subscriptions, self.receive, status_topic, client_id
        )
        self._probed_s = -inf

    def start(self) -> None:
        self.connection.open()

    def stop(self) -> None:
        self.connection.close()

    def status(self) -> GatewayStatus:
        access_fault = ""
        if missing := self.connection.echoes.missing():
            access_fault = (
                f"{self.name} returns no echo on {', '.join(missing)}, so its access list may be dropping messages. "
                "Give it the list that `flexbid control --acl` prints."
            )
        return GatewayStatus(self.connection.fault, self.connection.is_refused, access_fault=access_fault)

    def send(self, setpoints: Sequence[Setpoint]) -> None:
        self._test_access(setpoints)
        for setpoint in setpoints:
            self.connection.publish(*encode_setpoint(setpoint))

    def set_portfolio(self, portfolio: Portfolio) -> None:
        endpoints = [Endpoint("home", home_id) for home_id in portfolio.homes.home_id]
        endpoints += [Endpoint("device", device_id) for device_id in portfolio.devices.index]
        self._endpoints = {reading_topic(endpoint): endpoint for endpoint in endpoints}

    def receive(self, topic: str, payload: bytes, is_retained: bool) -> None:
        endpoint = self._endpoints.get(topic)
        self._context.readings.submit_encoded(endpoint, partial(self._decode, endpoint, payload, is_retained))

    def _test_access(self, setpoints: Sequence[Setpoint]) -> None:
        """Await the echo of one setpoint of each kind, and once a minute that of an empty reading of each kind."""
        for pattern, kind in zip(SETPOINT_TOPICS, (PvLimit, PowerSetpoint), strict=True):
            first = next((setpoint for setpoint in setpoints if isinstance(setpoint, kind)), None)
            if first:
                self.connection.expect_echo(setpoint_topic(first.endpoint), pattern)
        now_s = self._context.now_s()
        if abs(now_s - self._probed_s) >= ECHO_INTERVAL_S or self.connection.echoes.missing():
            self._probed_s = now_s
            for pattern in READING_TOPICS:
                topic = pattern.replace("+", ECHO_LEVEL)
                self.connection.expect_echo(topic, pattern, subscribe=False)
                self.connection.publish(topic, "{}")

    def _decode(self, endpoint: Endpoint | None, payload: bytes, is_retained: bool) -> LiveReading:
        assert endpoint is not None, "A message from an unknown sender is not decoded."
        if len(payload) > LARGEST_PAYLOAD_BYTES:
            raise DroppedMessageError(DropReason.OVERSIZED)
        if is_retained:  # The broker replays a retained message on subscribing, however old it is.
            raise DroppedMessageError(DropReason.RETAINED)
        fields = json.loads(payload)
        if not isinstance(fields, dict):
            raise DroppedMessageError(DropReason.MALFORMED)
        time_s = self._seconds(fields.get("time"))
        if time_s is None:
            time_s = self._context.now_s()
        if endpoint.kind == "home":
            return MeterReading(endpoint.id, time_s, _number(fields, "power_kw"), _number(fields, "pv_kw"))
        plugged_in = fields.get("plugged_in")
        if plugged_in not in (None, True, False):
            raise DroppedMessageError(DropReason.MALFORMED)
        return DeviceReading(
            device_id=endpoint.id,
            time_s=time_s,
            power_kw=_number(fields, "power_kw"),
            level_kwh=_number(fields, "level_kwh"),
            level_pct=_number(fields, "level_pct"),
            plugged_in=None if plugged_in is None else bool(plugged_in),
            target_kwh=_number(fields, "target_kwh"),
            ready_by_s=self._seconds(fields.get("ready_by")),
        )

    def _seconds(self, value: Any) -> float | None:
        """Parse seconds since 1970, or ISO 8601, which is on the site's clock if it has no offset."""
        if value is None:
            return None
        if type(value) in (int, float) and not isnan(value):
            return float(value)
        time = datetime.fromisoformat(value)
        return (time if time.tzinfo else time.replace(tzinfo=self._timezone)).timestamp()


def _number(fields: dict[str, Any], name: str) -> float | None:
    value = fields.get(name)
    if value is not None and type(value) not in (int, float):  # Unlike isinstance, this refuses true and false.
        raise DroppedMessageError(DropReason.MALFORMED)
    return value


def _password(settings: ControlSettings) -> str | None:
    """Return the password from the environment, or else from a Secret block on the configured Prefect server.

    No server is started for it.
    """
    if not settings.username or os.environ.get(PASSWORD_VARIABLE):
        return os.environ.get(PASSWORD_VARIABLE)
    from prefect.settings import get_current_settings

    if not get_current_settings().api.url:
        return None
    from prefect.blocks.system import Secret

    try:
        return str(Secret.load(PASSWORD_VARIABLE.lower().replace("_", "-")).get())  # type: ignore[union-attr]
    except ValueError:
        return None


def reading_topic(endpoint: Endpoint) -> str:
    return _topic(endpoint, "meter" if endpoint.kind == "home" else "state")


def setpoint_topic(endpoint: Endpoint) -> str:
    return _topic(endpoint, "setpoint")


def _topic(endpoint: Endpoint, leaf: str) -> str:
    """Percent-encode whatever in the id could split a level, act as a wildcard, or be refused by a broker."""
    level = "".join(
        quote(letter, safe="") if letter in "/+#%" or not letter.isprintable() else letter for letter in endpoint.id
    )
    return f"flexbid/{endpoint.kind}s/{level}/{leaf}"


def encode_setpoint(setpoint: Setpoint) -> tuple[str, str]:
    """Return the topic and the payload. The JSON is written by hand, since every tick has one for each device."""
    if isinstance(setpoint, PvLimit):
        value = f'"pv_limit_kw": {setpoint.pv_limit_kw}'
    else:
        value = f'"power_kw": {setpoint.power_kw}'
        if setpoint.fcr_kw is not None:
            value += f', "fcr_kw": {setpoint.fcr_kw}'
    return setpoint_topic(setpoint.endpoint), f'{{{value}, "valid_until": "{_iso(setpoint.valid_until_s)}"}}'


def decode_setpoint(topic: str, payload: bytes | str) -> Setpoint:
    """Read a setpoint as a device does. The simulated homes use this."""
    _, group, level, _ = topic.split("/")
    fields = json.loads(payload)
    valid_until_s = datetime.fromisoformat(fields["valid_until"]).timestamp()
    if group == "homes":
        return PvLimit(unquote(level), fields["pv_limit_kw"], valid_until_s)
    return PowerSetpoint(unquote(level), fields["power_kw"], valid_until_s, fields.get("fcr_kw"))


def encode_reading(reading: LiveReading) -> tuple[str, str]:
    """Return the topic and the payload that a meter or a device publishes. The simulated homes use this."""
    fields: dict[str, Any] = {}
    # The first field is the sender's id, which goes in the topic. Fields in seconds (`_s`) are sent as ISO 8601.
    for name, value in zip(reading._fields[1:], reading[1:], strict=True):
        if value is None:
            continue
        if name.endswith("_s"):
            fields[name.removesuffix("_s")] = _iso(value)
        else:
            fields[name] = value
    return reading_topic(reading.endpoint), json.dumps(fields)


@lru_cache(maxsize=16)
def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(round(seconds), UTC).isoformat()


def access_list(portfolio: Portfolio, controller_user: str) -> str:
    """Return Mosquitto's access list. Each home is the user `home-ID`, with only its own and its devices' topics."""
    lines = [f"user {controller_user}"]
    lines += [f"topic read {topic}" for topic in READING_TOPICS]
    lines += [f"topic write {topic.replace('+', ECHO_LEVEL)}" for topic in READING_TOPICS]
    lines += [f"topic readwrite {topic}" for topic in (*SETPOINT_TOPICS, STATUS_TOPIC)]
    for home_id, endpoints in home_endpoints(portfolio).items():
        lines += ["", f"user {home_user(home_id)}", f"topic read {STATUS_TOPIC}"]
        for endpoint in endpoints:
            lines += [f"topic write {reading_topic(endpoint)}", f"topic read {setpoint_topic(endpoint)}"]
    return "\n".join(lines) + "\n"


def home_user(home_id: str) -> str:
    """Return the home's user name at the broker."""
    return f"home-{quote(home_id, safe='')}"


def home_endpoints(portfolio: Portfolio) -> dict[str, list[Endpoint]]:
    """Return each home's own endpoint and then those of its devices, by its id."""
    endpoints = {str(home_id): [Endpoint("home", str(home_id))] for home_id in portfolio.homes.home_id}
    for device_id, home_id in portfolio.devices.home_id.items():
        endpoints[home_id].append(Endpoint("device", str(device_id)))
    return endpoints
