"""A connection to the broker that mends itself. The session is clean, so nothing old waits on either side."""

import json
import socket
import ssl
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from storage.errors import InputError
from storage.settings.operations import BROKER, ControlSettings

KEEPALIVE_SECONDS, LONGEST_RETRY_SECONDS = 20, 5
Receiver = Callable[[str, bytes, bool], None]
"""Takes a message's topic, its payload, and whether it was retained."""


class Link:
    """`status` is the topic that says whether this client is there. With none, it publishes nothing by itself."""

    def __init__(
        self,
        settings: ControlSettings,
        password: str | None,
        topics: Sequence[str],
        receive: Receiver,
        status: str | None,
    ) -> None:
        match = BROKER.fullmatch(settings.broker)
        assert match
        self.fault = f"Not yet connected to {settings.broker}."
        self.is_refused = False
        """The broker does not take the password, or is not the one that its certificate names."""
        self._broker, self._topics, self._receive, self._status = settings.broker, topics, receive, status
        self._address = match[2] or match[3], int(match[4] or (8883 if match[1] == "mqtts" else 1883))
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._message
        client.on_connect_fail, client.on_disconnect = self._failed, self._lost
        client.reconnect_delay_set(1, LONGEST_RETRY_SECONDS)
        if settings.username:
            client.username_pw_set(settings.username, password)
        if match[1] == "mqtts":
            client.tls_set_context(_verifying(settings.ca_file))
        if status:
            client.will_set(status, json.dumps({"state": "offline"}), qos=1, retain=True)

    def __enter__(self) -> "Link":
        self._client.connect_async(*self._address, KEEPALIVE_SECONDS)
        self._client.loop_start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._status and not self.fault:
            sent = self._client.publish(self._status, json.dumps({"state": "offline"}), qos=1, retain=True)
            if not sent.rc:
                sent.wait_for_publish(2)
        self._client.disconnect()
        self._client.loop_stop()

    def send(self, topic: str, payload: str) -> None:
        """At most once: the next one soon follows, and one that came late would do harm."""
        self._client.publish(topic, payload)

    def _connected(self, client: Client, _: Any, __: Any, reason: Any, ___: Any) -> None:
        if reason.is_failure:
            self.fault = f"{self._broker} refuses the connection: {reason}. Check the username and the password."
            self.is_refused = str(reason) in ("Not authorized", "Bad user name or password")
        else:
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
            client.subscribe([(topic, 0) for topic in self._topics])

    def _subscribed(self, client: Client, _: Any, __: Any, reasons: Any, ___: Any) -> None:
        self.is_refused = any(reason.is_failure for reason in reasons)
        self.fault = f"{self._broker} refuses the subscriptions. Check its access list." if self.is_refused else ""
        if self._status and not self.fault:
            client.publish(self._status, json.dumps({"state": "online"}), qos=1, retain=True)

    def _failed(self, *_: Any) -> None:
        error = sys.exc_info()[1]  # Paho calls this while it handles the error, and does not pass it on.
        if isinstance(error, ssl.SSLCertVerificationError):
            self.fault = (
                f"The certificate of {self._broker} is not trusted: {error.verify_message}. Check control.ca_file."
            )
            self.is_refused = True
        else:
            self.fault = f"{self._broker} cannot be reached: {getattr(error, 'strerror', None) or error}."

    def _lost(self, *_: Any) -> None:
        self.fault = self.fault or f"The connection to {self._broker} is lost."

    def _message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        self._receive(topic, bytes(message.payload), message.retain)


def _verifying(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file and Path(ca_file))
    except OSError as error:
        raise InputError(
            f"flexbid.toml, control.ca_file: {ca_file} cannot be read ({error.strerror}). Name a PEM certificate."
        ) from None
