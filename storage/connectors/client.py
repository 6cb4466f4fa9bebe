"""Asks a service patiently, but never for ever, and never lets its token out."""

import logging
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from typing import TypeVar
from urllib.parse import quote, quote_plus, unquote

import httpx

from storage import limits
from storage.proxies import fix_socks_proxies
from storage.readers.replies.markup import RefusalError, ReplyError, TooLargeError
from storage.settings.services import ServicesSettings

T = TypeVar("T")

_TOKEN_IN_ADDRESS = re.compile(r"(securityToken|apikey)=[^&\s\"]+")
_PASSING_FAULTS = (408, 429, 500, 502, 503, 504)
_TOKEN_NAMES = ("securityToken", "apikey")
_MOST_REDIRECTS = 5
_certificates = cache(httpx.create_ssl_context)


class ServiceError(Exception):
    """A service did not deliver. The message holds no token."""


class RequestTooLargeError(ServiceError):
    """The service may deliver fewer days."""


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes
    retry_after: str = ""
    location: str = ""


def _hide_tokens(record: logging.LogRecord) -> bool:
    """httpx logs each request's address, and these services take their tokens in the address."""
    if _TOKEN_IN_ADDRESS.search(message := record.getMessage()):
        record.msg, record.args = _TOKEN_IN_ADDRESS.sub(r"\1=***", message), ()
    return True


logging.getLogger("httpx").addFilter(_hide_tokens)


@dataclass(frozen=True)
class Client:
    """All requests of one client share `settings.budget_seconds`, counted from `began`.

    `notes` collects what the user should hear of the replies. A warning begins with "Warning: ".
    """

    settings: ServicesSettings
    token: str = field(default="", repr=False)
    began: float = field(default_factory=time.monotonic)
    notes: list[str] = field(default_factory=list)
    clock_skews_seconds: list[float] = field(default_factory=list)
    """How far this machine's clock was ahead of each reply's."""

    @property
    def seconds_left(self) -> float:
        return self.began + self.settings.budget_seconds - time.monotonic()

    def pause(self, seconds: float) -> bool:
        """False, at once, if no time would be left after it."""
        if has_time := seconds < self.seconds_left:
            time.sleep(seconds)
        return has_time

    def get(
        self, url: str, query: Mapping[str, str], read: Callable[[Reply], T], headers: Mapping[str, str] | None = None
    ) -> T:
        """What `read` makes of the reply. If it raises ReplyError the reply was garbled, and is asked for again."""
        error = ServiceError
        if not (self.token.isascii() and self.token.isprintable()):
            raise ServiceError("the token holds characters that no token has; copy it again")
        for attempt in range(self.settings.retries + 1):
            wait = self.settings.retry_seconds * 2**attempt
            try:
                reply = self._follow(httpx.URL(url, params=query), headers or {})
                if reply.status not in _PASSING_FAULTS:
                    return read(reply)
                fault = f"the reply is HTTP {reply.status}"
                wait = max(wait, _seconds_until(reply.retry_after))
            except RefusalError as refusal:
                fault = f"the reply {refusal}"
                error = RequestTooLargeError if isinstance(refusal, TooLargeError) else ServiceError
                break
            except ReplyError as garbled:
                fault = f"the reply {garbled}"
            except (httpx.TimeoutException, TimeoutError):
                fault = "no whole reply came in time"
            except (httpx.HTTPError, httpx.InvalidURL) as broken:
                fault = f"the connection failed ({type(broken).__name__}: {broken})"
            if attempt == self.settings.retries:
                fault += f", after {attempt + 1} tries" if attempt else ""
            elif wait > min(self.settings.max_wait_seconds, self.seconds_left):
                fault += f", and waiting {wait:.0f} s is beyond services.max_wait_seconds or services.budget_seconds"
                break
            else:
                time.sleep(wait)
        # Raised out here so that it carries no exception of httpx, which holds the address.
        raise error(self.scrubbed(fault))

    def _follow(self, url: httpx.URL, headers: Mapping[str, str]) -> Reply:
        """Follow redirects. Once one leaves the configured host, the token stays behind."""
        origin, at_home = url, True
        tokens = {name: url.params[name] for name in _TOKEN_NAMES if name in url.params}
        for _ in range(_MOST_REDIRECTS + 1):
            reply = self._send(url, headers)
            if reply.status in (401, 403) and self.token and not at_home:
                raise RefusalError(
                    f"is a redirect to {url.host}, which gets no token; if you trust it, set it as the address"
                )
            if not reply.location:
                return reply
            url = url.join(reply.location)
            at_home = at_home and _is_same_host(origin, url)
            if at_home:
                url = url.copy_merge_params(tokens)
                continue
            headers = {name: value for name, value in headers.items() if name not in _TOKEN_NAMES}
            url = url.copy_with(params=[pair for pair in url.params.multi_items() if pair[0] not in _TOKEN_NAMES])
            if self.token and self.token in unquote(unquote(str(url))):
                raise RefusalError(f"is a redirect that would pass the token to {url.host}")
        raise RefusalError(f"is still a redirect after {_MOST_REDIRECTS} of them; check the service's address")

    def _send(self, url: httpx.URL, headers: Mapping[str, str]) -> Reply:
        seconds = min(self.settings.timeout_seconds, self.seconds_left)
        if seconds <= 0:
            raise TimeoutError
        deadline, body = time.monotonic() + seconds, bytearray()
        fix_socks_proxies()
        headers = {"User-Agent": "flexbid", **headers}
        with httpx.stream("GET", url, timeout=seconds, headers=headers, verify=_certificates()) as response:
            if sent := response.headers.get("Date"):
                self.clock_skews_seconds.append(-_seconds_until(sent))
            for block in response.iter_bytes():
                body += block
                if time.monotonic() > deadline:  # httpx times each read, so a trickle would never time out.
                    raise TimeoutError
                if len(body) > limits.REPLY_BYTES:
                    raise TooLargeError(f"is above the limit of {limits.REPLY_BYTES // limits.MEBIBYTE} MiB")
            location = response.headers["Location"] if response.has_redirect_location else ""
            return Reply(response.status_code, bytes(body), response.headers.get("Retry-After", ""), location)

    def scrubbed(self, text: str) -> str:
        """A service may echo the request in its refusal."""
        for spelling in (self.token, quote(self.token, safe=""), quote_plus(self.token)) if self.token else ():
            text = text.replace(spelling, "***")
        return " ".join(_TOKEN_IN_ADDRESS.sub(r"\1=***", text).split())[:400]


def body_of(reply: Reply) -> bytes:
    """The body of a reply that succeeded."""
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
    """A move from http to https on the usual ports is one too."""
    return (url.host, url.port) == (origin.host, origin.port) and url.scheme in (origin.scheme, "https")


def _seconds_until(retry_after: str) -> float:
    """Retry-After is a number of seconds or a date."""
    if re.fullmatch(r"\d+(\.\d+)?", retry_after):
        return float(retry_after)
    try:
        moment = parsedate_to_datetime(retry_after)
    except ValueError:
        return 0.0
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)).total_seconds()
