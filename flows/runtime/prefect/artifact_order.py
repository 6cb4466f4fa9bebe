"""Makes flexbid's own Prefect server list artifacts with the newest first.

Prefect's UI asks for artifacts in the order of their ids, which are random. A run publishes its days in order and its
summary last, so the newest first gives the summary and then the days.
"""

import json
from collections.abc import Awaitable, Callable
from typing import Any

Application = Callable[[Any, Any, Any], Awaitable[None]]
"""An ASGI application."""

SORT_BY_ROUTE = {"/api/artifacts/filter": "CREATED_DESC", "/api/artifacts/latest/filter": "UPDATED_DESC"}


def with_newest_artifacts_first(application: Application) -> Application:
    """Wrap Prefect's server so that a request for artifacts by id gets them by time. Other requests are unchanged."""

    async def wrapped(scope: Any, receive: Any, send: Any) -> None:
        sort = SORT_BY_ROUTE.get(scope.get("path"))
        if sort is None:
            return await application(scope, receive, send)

        body = b""
        message: dict[str, Any] = {"more_body": True}
        while message.get("more_body"):
            message = await receive()
            body += message.get("body", b"")
        unread = [{"type": "http.request", "body": _with_sort(body, sort)}]

        async def receive_changed() -> Any:
            return unread.pop() if unread else await receive()

        headers = [header for header in scope["headers"] if header[0] != b"content-length"]
        return await application(scope | {"headers": headers}, receive_changed, send)

    return wrapped


def _with_sort(body: bytes, sort: str) -> bytes:
    try:
        query = json.loads(body)
    except ValueError:  # Prefect refuses it with its own message.
        return body
    if not isinstance(query, dict) or query.get("sort") != "ID_DESC":
        return body
    return json.dumps(query | {"sort": sort}).encode()
