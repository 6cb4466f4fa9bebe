"""A connection to an MQTT broker that reconnects by itself. Its session is clean, so no old message is kept for it."""

import json
import socket
import ssl
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from flows.control.gateways.mqtt_echo import EchoCheck
from storage.errors import InputError
from storage.settings.operations import BROKER, ControlSettings

KEEPALIVE_SECONDS = 20
LONGEST_RETRY_SECONDS = 5
GOODBYE_SECONDS = 2
"""The wait for the broker to confirm the last status message."""
ONLINE = json.dumps({"state": "online"})
OFFLINE = json.dumps({"state": "offline"})

Receiver = Callable[[str, bytes, bool], None]
"""Takes a message's topic, its payload, and whether it was retained. It is called in the network thread."""


class MqttConnection:
    """Subscribes to `topics`. If there is a `status_topic`, it says there whether this client is online.

    With a `client_id`, the broker ends an earlier connection of that id before it accepts this one. So the earlier
    one's last will cannot arrive after this one's "online".
    """

    def __init__(
        self,
        settings: ControlSettings,
        password: str | None,
        topics: Sequence[str],
        receive: Receiver,
        status_topic: str | None = None,
        client_id: str = "",
    ) -> None:
        match = BROKER.fullmatch(settings.broker or "")
        assert match, "The settings have checked the address."
        scheme, ipv6_host, host, port = match.groups()
        uses_tls = scheme == "mqtts"
        self.fault = f"Not yet connected to {settings.broker}."
        """Why there is no connection, or "" if there is one."""
        self.is_refused = False
        """The broker refuses the password or the subscriptions, or its certificate is not trusted."""
        self._broker = settings.broker
        self._host = ipv6_host or host
        self._port = int(port or (8883 if uses_tls else 1883))
        self._topics = topics
        self._receive = receive
        self._status_topic = status_topic

        self.echoes = EchoCheck()
        self._echo_patterns: dict[str, str] = {}
        """The topics on which this client hears itself, each with the pattern that it stands for."""
        self._subscription_id: int | None = None
        self._is_closing = False

        client = Client(CallbackAPIVersion.VERSION2, client_id)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        client.on_connect_fail = self._on_connect_fail
        client.on_disconnect = self._on_disconnect
        client.reconnect_delay_set(1, LONGEST_RETRY_SECONDS)
        if settings.username:
            client.username_pw_set(settings.username, password)
        if uses_tls:
            client.tls_set_context(_tls_context(settings.ca_file))
        if status_topic:
            client.will_set(status_topic, OFFLINE, qos=1, retain=True)
        self._client = client

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self) -> None:
        """Begin to connect, in a thread of its own."""
        self._client.connect_async(self._host, self._port, KEEPALIVE_SECONDS)
        self._client.loop_start()

    def close(self) -> None:
        self._is_closing = True
        # The broker publishes the will only when a connection breaks, and not when it is closed.
        if self._status_topic and not self.fault:
            message = self._client.publish(self._status_topic, OFFLINE, qos=1, retain=True)
            if not message.rc:
                message.wait_for_publish(GOODBYE_SECONDS)
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic: str, payload: str) -> None:
        """Publish at most once (QoS 0): the next message soon follows, and one that came late would do harm."""
        self._client.publish(topic, payload)

    def expect_echo(self, topic: str, pattern: str, *, subscribe: bool = True) -> None:
        """Await the next message that is published on `topic`, as proof of access to the topics of `pattern`."""
        if topic not in self._echo_patterns:
            self._echo_patterns[topic] = pattern
            if subscribe:
                self._client.subscribe(topic)
        self.echoes.expect(pattern)

    def _on_connect(self, client: Client, _userdata: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self.fault = f"{self._broker} refuses the connection: {reason}. Check the username and the password."
            self.is_refused = str(reason) in ("Not authorized", "Bad user name or password")
        else:
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
            self._echo_patterns = {}
            self.echoes.forget()
            _, self._subscription_id = client.subscribe([(topic, 0) for topic in self._topics])

    def _on_subscribe(self, client: Client, _userdata: Any, message_id: int, reasons: Any, _properties: Any) -> None:
        if message_id != self._subscription_id:
            return  # If an echo's subscription is refused, its missing echo shows that.
        self._subscription_id = None
        self.is_refused = any(reason.is_failure for reason in reasons)
        self.fault = f"{self._broker} refuses the subscriptions. Check its access list." if self.is_refused else ""
        if self._status_topic and not self.fault:
            self.expect_echo(self._status_topic, self._status_topic)
            client.publish(self._status_topic, ONLINE, qos=1, retain=True)

    def _on_connect_fail(self, *_: Any) -> None:
        error = sys.exc_info()[1]  # Paho calls this while it handles the error, and does not pass it on.
        if isinstance(error, ssl.SSLCertVerificationError):
            self.fault = (
                f"The certificate of {self._broker} is not trusted: {error.verify_message}. Check control.ca_file."
            )
            self.is_refused = True
        else:
            self.fault = f"{self._broker} cannot be reached: {getattr(error, 'strerror', None) or error}."

    def _on_disconnect(self, *_: Any) -> None:
        self.fault = self.fault or f"The connection to {self._broker} is lost."

    def _on_message(self, _client: Client, _userdata: Any, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        if topic not in self._echo_patterns:
            self._receive(topic, bytes(message.payload), message.retain)
        elif not message.retain:  # A retained message is an old one, and proves no right to publish.
            self.echoes.confirm(self._echo_patterns[topic])
            if topic == self._status_topic and message.payload == OFFLINE.encode() and not self._is_closing:
                # It is the last will of another client, such as a controller that had another id.
                self._client.publish(topic, ONLINE, qos=1, retain=True)


def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    """Return a context that verifies the broker's certificate and its name."""
    try:
        return ssl.create_default_context(cafile=ca_file and Path(ca_file))
    except OSError as error:
        raise InputError(
            f"flexbid.toml, control.ca_file: {ca_file} cannot be read ({error.strerror}). Name a PEM certificate."
        ) from None
