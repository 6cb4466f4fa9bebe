"""Tells an operator of a fallback, a warning or a failure."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from flows.runtime.errors import describe
from flows.runtime.runner import Runner
from storage.errors import InputError
from storage.workspace import open_workspace

ADDRESS_VARIABLE = "FLEXBID_WEBHOOK_URL"
PAUSES_SECONDS = (0, 1, 4)


def notify(runner: Runner, workspace: Path, flow: str, state: str, message: str) -> None:
    """Never raises, and never shows the address, which is often a secret."""
    address = runner.secret(ADDRESS_VARIABLE) or _configured_address(workspace)
    if not address:
        return
    body = {
        "text": f"flexbid {flow} in {workspace.name}: {state}. {message}",
        "workspace": str(workspace),
        "flow": flow,
        "state": state,
        "message": message,
    }
    for pause in PAUSES_SECONDS:
        time.sleep(pause)
        try:
            status = httpx.post(address, json=body, timeout=10).status_code
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            fault = type(error).__name__
            continue
        if status < 300:
            return
        fault = f"HTTP {status}"
        if status < 500 and status != 429:
            break
    runner.warn(f"The webhook was not delivered ({fault}).")


@contextmanager
def reporting_failure(runner: Runner, workspace: Path, flow: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        notify(runner, workspace, flow, "Failed", describe(error))
        raise


def _configured_address(workspace: Path) -> str | None:
    # The failure to be reported may be that the settings cannot be read.
    with suppress(InputError, OSError):
        address = open_workspace(workspace).settings.operations.webhook_url
        return address.get_secret_value() if address else None
    return None
