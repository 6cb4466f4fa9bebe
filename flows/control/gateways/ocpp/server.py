"""The WebSocket server: whom it admits, and how much a charger may send."""

import asyncio
import base64
import logging
import re
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from flows.control.gateways.ocpp.link import Charger, ChargerLink, LinkContext
from flows.control.gateways.protocol import DropReason
from storage.chargers.credentials import PasswordHashes
from storage.settings.ocpp import OcppSettings

SUBPROTOCOL = Subprotocol("ocpp1.6")
LARGEST_MESSAGE_BYTES = 65_536
"""A StopTransaction may carry the meter values of its whole session."""
MESSAGE_BURST = 300
MESSAGES_PER_SECOND = 5
"""A charger may send the burst at once, and this many from then on."""
BYTES_PER_MESSAGE = 4096
"""A longer message counts as several."""
LOGIN_BURST = 10
LOGINS_PER_SECOND = 0.2
"""Attempts to connect as one charger from one address."""
MOST_LOGIN_BUDGETS = 100_000
SPARE_HANDSHAKES = 256
"""Beyond one for each charger, this many connections may be waiting to log in. A further one closes the oldest."""
LOGIN_S = 30
"""How long a handshake may take. After a restart, all chargers queue for theirs at once."""
CLOSE_S = 2

WRONG_PASSWORD = "was refused for a wrong password"
FLOODS = "was disconnected for a flood of messages"
OVERSIZED = "was disconnected for an oversized message"

_IS_ANSWER = re.compile(r"\s*\[\s*[34]")


@dataclass
class RateLimit:
    """A token bucket. It starts full."""

    burst: float
    per_second: float
    _used: float = 0.0
    _at_s: float = field(default_factory=time.monotonic)

    def take(self, count: float = 1) -> bool:
        """Use up `count` tokens, and return whether there were that many."""
        now_s = time.monotonic()
        self._used = max(self._used - self.per_second * (now_s - self._at_s), 0)
        self._at_s = now_s
        if self._used + count > self.burst:
            return False
        self._used += count
        return True

    @property
    def wait_s(self) -> float:
        """How long until it is half full again."""
        return max(self._used - self.burst / 2, 0) / self.per_second


class ChargerServer:
    """Admits the chargers in `chargers` by their passwords, and carries each one's messages to its link.

    `drop` counts a message or a connection that is refused.
    """

    def __init__(
        self,
        chargers: dict[str, Charger],
        context: LinkContext,
        drop: Callable[[DropReason], None],
        watch_only: bool,
    ) -> None:
        self.passwords = PasswordHashes()
        self._chargers = chargers
        self._context = context
        self._drop = drop
        self._watch_only = watch_only
        self._hashing = asyncio.Lock()
        self._login_limits: dict[tuple[str, str], RateLimit] = {}
        self._message_limits: dict[str, RateLimit] = {}
        self._handshakes: dict[ServerConnection, None] = {}
        """The connections that have not logged in, oldest first."""

    async def listen(self, settings: OcppSettings, tls: ssl.SSLContext | None) -> Server:
        handshakes = self._handshakes
        chargers = self._chargers

        class CountedConnection(ServerConnection):
            def connection_made(self, transport: asyncio.BaseTransport) -> None:
                super().connection_made(transport)
                handshakes[self] = None
                if len(handshakes) > len(chargers) + SPARE_HANDSHAKES:
                    oldest = next(iter(handshakes))
                    del handshakes[oldest]
                    oldest.transport.abort()

            def connection_lost(self, exc: Exception | None) -> None:
                handshakes.pop(self, None)
                super().connection_lost(exc)

        # At its debug level the library logs each handshake's headers, and with them the password.
        logger = logging.Logger("flexbid.ocpp.websockets", logging.CRITICAL)
        return await serve(
            self._converse,
            settings.host,
            settings.port,
            ssl=tls,
            subprotocols=[SUBPROTOCOL],
            process_request=self._check_login,
            create_connection=CountedConnection,
            compression=None,
            max_size=LARGEST_MESSAGE_BYTES,
            max_queue=4,
            open_timeout=LOGIN_S,
            close_timeout=CLOSE_S,
            server_header=None,
            logger=logger,
            backlog=1024,
        )

    def set_passwords(self, passwords: PasswordHashes) -> None:
        """Use these from now on, and disconnect each charger whose password has changed."""
        for charger in self._chargers.values():
            if charger.link and passwords.hashes.get(charger.id) != self.passwords.hashes.get(charger.id):
                charger.link.connection.transport.abort()
        self.passwords = passwords

    async def _check_login(self, connection: ServerConnection, request: Request) -> Response | None:
        """Return the refusal of a handshake, or None to accept it."""
        charger = self._chargers.get(_charger_id(request))
        if charger is None:
            self._drop(DropReason.UNKNOWN_ID)
            return connection.respond(HTTPStatus.NOT_FOUND, "Unknown charger.\n")
        if not self._login_limit(connection, charger).take():
            self._drop(DropReason.FLOOD)
            return connection.respond(HTTPStatus.TOO_MANY_REQUESTS, "Too many attempts.\n")
        password = _password(request, charger.id)
        # One at a time, so that a rush of logins leaves room for the chargers that are in.
        async with self._hashing:
            passwords = self.passwords
            is_right = password is not None and await asyncio.to_thread(passwords.accepts, charger.id, password)
        if is_right and self.passwords.hashes.get(charger.id) == passwords.hashes[charger.id]:
            return None
        if charger.link is None:
            charger.faults.add(WRONG_PASSWORD)
        self._drop(DropReason.WRONG_PASSWORD)
        response = connection.respond(HTTPStatus.UNAUTHORIZED, "Wrong password.\n")
        response.headers["WWW-Authenticate"] = 'Basic realm="flexbid"'
        return response

    def _login_limit(self, connection: ServerConnection, charger: Charger) -> RateLimit:
        limits = self._login_limits
        if len(limits) > MOST_LOGIN_BUDGETS:
            del limits[next(iter(limits))]
        address = connection.remote_address[0] if connection.remote_address else ""
        return limits.setdefault((address, charger.id), RateLimit(LOGIN_BURST, LOGINS_PER_SECOND))

    async def _converse(self, connection: ServerConnection) -> None:
        self._handshakes.pop(connection, None)
        assert connection.request is not None
        charger = self._chargers.get(_charger_id(connection.request))
        if charger is None:
            return
        if charger.link:  # It has reconnected before its old connection was found dead.
            charger.link.connection.transport.abort()
        link = ChargerLink(charger, connection, self._context)
        charger.link = link
        charger.faults -= {WRONG_PASSWORD, FLOODS, OVERSIZED}
        for outlet in charger.outlets.values():
            outlet.status = ""
        steering = None if self._watch_only else asyncio.create_task(self._steer(link))
        try:
            await self._receive(charger, link)
        except ConnectionClosed as closed:
            if closed.sent and closed.sent.code == CloseCode.MESSAGE_TOO_BIG and not closed.rcvd_then_sent:
                charger.faults.add(OVERSIZED)
                self._drop(DropReason.OVERSIZED)
        finally:
            if steering:
                steering.cancel()
            if charger.link is link:
                charger.link = None

    async def _steer(self, link: ChargerLink) -> None:
        """Steer the charger. If that fails, close its connection, so that it starts afresh."""
        try:
            with suppress(ConnectionClosed):
                await link.steer()
        except Exception:
            self._context.logger.exception("Steering failed.")
            link.connection.transport.abort()

    async def _receive(self, charger: Charger, link: ChargerLink) -> None:
        limit = self._message_limits.setdefault(charger.id, RateLimit(MESSAGE_BURST, MESSAGES_PER_SECOND))
        while True:
            message: Any = await link.connection.recv()
            is_answer = isinstance(message, str) and _IS_ANSWER.match(message) is not None
            is_expected = is_answer and link.awaits_answer
            link.awaits_answer &= not is_answer
            if not is_expected and not limit.take(1 + len(message) // BYTES_PER_MESSAGE):
                charger.faults.add(FLOODS)
                self._drop(DropReason.FLOOD)
                await link.connection.close(CloseCode.POLICY_VIOLATION, "Too many messages.")
                return
            if not isinstance(message, str):
                self._drop(DropReason.MALFORMED)
                continue
            if is_answer and not is_expected:  # The library would keep it for ever.
                self._drop(DropReason.STALE)
                continue
            try:
                await link.route_message(message)
            except (ValueError, TypeError, AttributeError, RecursionError):
                self._drop(DropReason.MALFORMED)
            # A charger sends its queue as fast as it is answered. That is no flood, and is slowed down instead.
            now_s = self._context.now_s()
            if any(outlet.is_catching_up(now_s) for outlet in charger.outlets.values()):
                await asyncio.sleep(limit.wait_s)
            else:
                await asyncio.sleep(0)  # Lets the other chargers in.


def _charger_id(request: Request) -> str:
    """Return the last part of the path. Chargers differ in what they put before it."""
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _password(request: Request, charger_id: str) -> bytes | None:
    """Return the password of HTTP's Basic scheme, if the user is this charger. It need not be text."""
    headers = request.headers.get_all("Authorization")
    scheme, _, encoded = headers[0].partition(" ") if len(headers) == 1 else ("", "", "")
    try:
        user, _, password = base64.b64decode(encoded.strip(), validate=True).partition(b":")
    except ValueError:
        return None
    return password if scheme.lower() == "basic" and user == charger_id.encode() else None
