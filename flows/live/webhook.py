"""Report a flow's fallback, warning or failure to the operator's webhook."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path

import httpx

from flows.runtime.errors import describe
from flows.runtime.runner import Runner
from storage.errors import InputError
from storage.notices import Notice
from storage.settings.loading import load_settings

URL_VARIABLE = "FLEXBID_WEBHOOK_URL"
PAUSES_SECONDS = (0, 1, 4)
"""The pause before each attempt."""
TIMEOUT_SECONDS = 10


def notify(runner: Runner, root: Path, flow: str, state: str, message: str) -> None:
    """Post a flow's state to the webhook, if there is one. A failed delivery is a warning, and never an error."""
    url = webhook_url(runner, root)
    if not url:
        return
    failure = post(url, root, flow, state, message)
    if failure:
        runner.notify(failure)


@contextmanager
def reporting_failure(runner: Runner, root: Path, flow: str) -> Iterator[None]:
    """Post any exception to the webhook, and raise it again."""
    try:
        yield
    except Exception as error:
        notify(runner, root, flow, "Failed", describe(error))
        raise


def webhook_url(runner: Runner, root: Path) -> str | None:
    """Return the URL from the environment or Prefect's secrets, or else from the settings."""
    if url := runner.secret(URL_VARIABLE):
        return url
    try:
        configured = load_settings(root / "flexbid.toml").operations.webhook_url
    except (InputError, OSError):
        # The failure to be reported may be that the settings cannot be read.
        return None
    return configured.get_secret_value() if configured else None


def post(url: str, root: Path, flow: str, state: str, message: str) -> Notice | None:
    """Post with retries, and return a warning if all attempts fail. It omits the URL, which is often a secret."""
    body = {
        "text": f"flexbid {flow} in {root.name}: {state}. {message}",
        "workspace": str(root),
        "flow": flow,
        "state": state,
        "message": message,
    }
    for pause in PAUSES_SECONDS:
        time.sleep(pause)
        try:
            status = httpx.post(url, json=body, timeout=TIMEOUT_SECONDS).status_code
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            cause = type(error).__name__
            continue
        if status < 300:
            return None
        cause = f"HTTP {status}"
        is_temporary = status >= 500 or status == HTTPStatus.TOO_MANY_REQUESTS
        if not is_temporary:
            break
    return Notice.warning("webhook_not_delivered", f"The webhook was not delivered ({cause}).")
