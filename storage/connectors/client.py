"""The HTTP client of all connectors. It retries within a time budget, and keeps tokens out of logs and messages."""

import logging
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from email.utils import parsedate_to_datetime
from functools import cache
from typing import TypeVar
from urllib.parse import quote, quote_plus, unquote

import httpx
import pandas as pd

from storage import limits
from storage.calendar import day_start
from storage.notices import Notice
from storage.proxies import fix_socks_proxies
from storage.readers.replies.markup import RefusalError, ReplyError, TooLargeError
from storage.settings import Settings
from storage.settings.services import ServicesSettings

T = TypeVar("T")

_TOKEN_IN_URL = re.compile(r"(securityToken|apikey)=[^&\s\"]+")
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
_TOKEN_NAMES = ("securityToken", "apikey")
_MAX_REDIRECTS = 5
# The service counts a request when it arrives, and some take longer to arrive than others.
_RATE_MARGIN = 1.1
_MAX_MESSAGE_LENGTH = 400
_ssl_context = cache(httpx.create_ssl_context)  # Loading the certificates is slow, so it is done once.


class ServiceError(Exception):
    """A service did not deliver. The message holds no token."""


class RequestTooLargeError(ServiceError):
    """The service refused the request for its size, and may deliver fewer days."""


@dataclass(frozen=True)
class RateLimit:
    """A service takes at most so many requests in any span of so many seconds."""

    requests: int
    seconds: float


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes
    retry_after: str = ""
    location: str = ""


def _hide_tokens(record: logging.LogRecord) -> bool:
    """Mask the tokens in a log record. httpx logs each request's URL, and these services take their tokens in it."""
    message = record.getMessage()
    if _TOKEN_IN_URL.search(message):
        record.msg = _TOKEN_IN_URL.sub(r"\1=***", message)
        record.args = ()
    return True


logging.getLogger("httpx").addFilter(_hide_tokens)


@dataclass(frozen=True)
class Client:
    """Sends requests to one service. Together they may take `settings.budget_seconds`, counted from `began`."""

    settings: ServicesSettings
    token: str = field(default="", repr=False)
    began: float = field(default_factory=time.monotonic)
    rate_limits: tuple[RateLimit, ...] = ()
    sent_at: list[float] = field(default_factory=list)
    """When each request was sent, on the monotonic clock."""
    notices: list[Notice] = field(default_factory=list)
    """What the user should be told about the replies. Connectors append to it."""
    clock_skews_seconds: list[float] = field(default_factory=list)
    """How far this machine's clock was ahead of each reply's."""

    @property
    def seconds_left(self) -> float:
        return self.began + self.settings.budget_seconds - time.monotonic()

    def pause(self, seconds: float) -> bool:
        """Sleep and return True, or return False at once if the budget would be used up by then."""
        has_time = seconds < self.seconds_left
        if has_time:
            time.sleep(seconds)
        return has_time

    def get(
        self,
        url: str,
        query: Mapping[str, str],
        read: Callable[[Reply], T],
        headers: Mapping[str, str] | None = None,
        wait_when_limited: Callable[[Reply], float] | None = None,
    ) -> T:
        """Send a GET request, and return what `read` makes of the reply.

        Timeouts, connection errors, transient HTTP errors and garbled replies (`read` raises ReplyError) are retried
        with exponential backoff. A refusal (RefusalError) is final. Every failure ends as a ServiceError.

        `wait_when_limited` reads an HTTP 429 that has no Retry-After. It returns the seconds to wait, or raises a
        RefusalError if waiting is of no use.
        """
        error_type = ServiceError
        if not (self.token.isascii() and self.token.isprintable()):
            raise ServiceError("the token holds characters that no token has; copy it again")
        for attempt in range(self.settings.retries + 1):
            wait = self.settings.retry_seconds * 2**attempt
            self._wait_for_turn()
            try:
                reply = self._send_with_redirects(httpx.URL(url, params=query), headers or {})
                if reply.status not in _TRANSIENT_STATUSES:
                    return read(reply)
                cause = f"the reply is HTTP {reply.status}"
                wait = max(wait, _seconds_until(reply.retry_after))
                if reply.status == 429 and wait_when_limited and not reply.retry_after:
                    wait = max(wait, wait_when_limited(reply))
            except RefusalError as refusal:
                cause = f"the reply {refusal}"
                error_type = RequestTooLargeError if isinstance(refusal, TooLargeError) else ServiceError
                break
            except ReplyError as garbled:
                cause = f"the reply {garbled}"
            except (httpx.TimeoutException, TimeoutError):
                cause = "no whole reply came in time"
            except (httpx.HTTPError, httpx.InvalidURL) as broken:
                cause = f"the connection failed ({type(broken).__name__}: {broken})"
            if attempt == self.settings.retries:
                cause += f", after {attempt + 1} tries" if attempt else ""
            elif wait > min(self.settings.max_wait_seconds, self.seconds_left):
                cause += f", and waiting {wait:.0f} s is beyond services.max_wait_seconds or services.budget_seconds"
                break
            else:
                time.sleep(wait)
        # Raised outside the `except` blocks, so that it is not chained to an httpx exception, which holds the URL.
        raise error_type(self.scrubbed(cause))

    def _wait_for_turn(self) -> None:
        """Sleep until the service's rate limits allow another request, and count that request."""
        now = time.monotonic()
        turn = now
        for limit in self.rate_limits:
            if len(self.sent_at) >= limit.requests:
                turn = max(turn, self.sent_at[-limit.requests] + limit.seconds * _RATE_MARGIN)
        if turn > now and not self.pause(turn - now):
            raise ServiceError("its rate limit allows no further request within services.budget_seconds")
        self.sent_at.append(turn)

    def _send_with_redirects(self, url: httpx.URL, headers: Mapping[str, str]) -> Reply:
        """Send a request and follow its redirects. Once one leaves the configured host, the token is withheld."""
        origin = url
        on_own_host = True
        tokens = {name: url.params[name] for name in _TOKEN_NAMES if name in url.params}
        for _ in range(_MAX_REDIRECTS + 1):
            reply = self._send(url, headers)
            if reply.status in (401, 403) and self.token and not on_own_host:
                raise RefusalError(
                    f"is a redirect to {url.host}, which gets no token; if you trust it, set it as the address"
                )
            if not reply.location:
                return reply
            url = url.join(reply.location)
            on_own_host = on_own_host and _is_same_host(origin, url)
            if on_own_host:
                url = url.copy_merge_params(tokens)
                continue
            headers = {name: value for name, value in headers.items() if name not in _TOKEN_NAMES}
            url = url.copy_with(params=[pair for pair in url.params.multi_items() if pair[0] not in _TOKEN_NAMES])
            if self.token and self.token in unquote(unquote(str(url))):
                raise RefusalError(f"is a redirect that would pass the token to {url.host}")
        raise RefusalError(f"is still a redirect after {_MAX_REDIRECTS} of them; check the service's address")

    def _send(self, url: httpx.URL, headers: Mapping[str, str]) -> Reply:
        seconds = min(self.settings.timeout_seconds, self.seconds_left)
        if seconds <= 0:
            raise TimeoutError
        deadline = time.monotonic() + seconds
        body = bytearray()
        fix_socks_proxies()
        headers = {"User-Agent": "flexbid", **headers}
        with httpx.stream("GET", url, timeout=seconds, headers=headers, verify=_ssl_context()) as response:
            sent_at = response.headers.get("Date")
            if sent_at:
                self.clock_skews_seconds.append(-_seconds_until(sent_at))
            for block in response.iter_bytes():
                body += block
                if time.monotonic() > deadline:  # httpx times each read, so a trickle would never time out.
                    raise TimeoutError
                if len(body) > limits.REPLY_BYTES:
                    raise TooLargeError(f"is above the limit of {limits.REPLY_BYTES // limits.MEBIBYTE} MiB")
            location = response.headers["Location"] if response.has_redirect_location else ""
            return Reply(response.status_code, bytes(body), response.headers.get("Retry-After", ""), location)

    def scrubbed(self, text: str) -> str:
        """Return a message as one short line with the token masked. A service may echo the request in its refusal."""
        if self.token:
            for spelling in (self.token, quote(self.token, safe=""), quote_plus(self.token)):
                text = text.replace(spelling, "***")
        text = _TOKEN_IN_URL.sub(r"\1=***", text)
        return " ".join(text.split())[:_MAX_MESSAGE_LENGTH]


@dataclass(frozen=True)
class Request:
    """What a connector is asked for: the delivery days from `first_day` to `last_day`. It may return more."""

    client: Client
    settings: Settings
    first_day: date
    last_day: date
    now: pd.Timestamp

    @property
    def start(self) -> pd.Timestamp:
        return day_start(self.settings.site, self.first_day)

    @property
    def end(self) -> pd.Timestamp:
        return day_start(self.settings.site, self.last_day + timedelta(1))


def body_of(reply: Reply) -> bytes:
    """Return the body of a successful reply, and raise for any other."""
    if reply.status in (401, 403):
        raise RefusalError(f"is HTTP {reply.status}, so the token is missing, wrong or expired")
    if reply.status == 413:
        raise TooLargeError("is HTTP 413, so the request is too large")
    if reply.status != 200:
        raise RefusalError(f"is HTTP {reply.status}; check the zone and the service's address in the settings")
    if not reply.body.strip():
        raise ReplyError("is empty")
    return reply.body


def _is_same_host(origin: httpx.URL, url: httpx.URL) -> bool:
    """Return whether a redirect stays on the host. An upgrade from http to https on the default ports does."""
    return (url.host, url.port) == (origin.host, origin.port) and url.scheme in (origin.scheme, "https")


def _seconds_until(header: str) -> float:
    """Return the seconds until the time in an HTTP header, which is a number of seconds or a date. Else return 0."""
    if re.fullmatch(r"\d+(\.\d+)?", header):
        return float(header)
    try:
        moment = parsedate_to_datetime(header)
    except ValueError:
        return 0.0
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)).total_seconds()
