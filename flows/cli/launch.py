"""Runs a flow from the command line: on the user's Prefect server if one is configured, else on a temporary one."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from uuid import UUID

from flows.runtime.prefect.server import ServerError, free_port, starting_server

RECORDING_SECONDS = 15


def launch(name: str, **parameters: Any) -> str:
    """Returns the name of the final state, or raises the flow's error. A ServerError is a fault of Prefect's."""
    quiet_console("CRITICAL")
    own_server = configured_api_url()
    with _server(own_server):
        from flows.orchestration import flows
        from flows.runtime.prefect.runner import send_records

        try:
            state = getattr(flows, name)(**parameters, return_state=True)
        except Exception as error:  # The flow's own errors are in its state, so this one is Prefect's.
            raise ServerError(f"Prefect could not record the run ({type(error).__name__}).") from error
        send_records()
        run_id = state.state_details.flow_run_id
        if own_server is None:
            _wait_for_records(run_id)
    if not state.is_completed():
        state.result()
    print(_where_to_look(run_id, own_server))
    return str(state.name)


def quiet_console(level: str) -> None:
    """flexbid prints its own lines, and one message for a fault. The run's log in Prefect keeps everything."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", level)


def configured_api_url() -> str | None:
    from prefect.settings import get_current_settings

    return get_current_settings().api.url


def require_answer(api_url: str) -> None:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise ServerError(f"Prefect's server at {api_url} does not answer. Start it, or unset PREFECT_API_URL.")


@contextmanager
def _server(own_server: str | None) -> Iterator[None]:
    if own_server:
        require_answer(own_server)
        yield
        return
    print("Starting a temporary Prefect server, which takes some seconds. --no-prefect does without.", flush=True)
    with starting_server(free_port(), temporary=True) as server:
        from prefect.settings import PREFECT_API_URL, temporary_settings

        import flows.orchestration.flows  # noqa: F401  The libraries load while the server starts.

        server.wait_until_ready()
        with temporary_settings({PREFECT_API_URL: server.api_url}):
            yield


def _wait_for_records(run_id: UUID) -> None:
    """The server writes task runs in batches, and a batch is lost if it stops first."""
    from prefect.client.orchestration import get_client

    query = {"flow_runs": {"id": {"any_": [str(run_id)]}}}
    unfinished = query | {"task_runs": {"state": {"type": {"any_": ["PENDING", "RUNNING"]}}}}
    deadline, before = time.monotonic() + RECORDING_SECONDS, None
    with get_client(sync_client=True) as client:
        while time.monotonic() < deadline:
            tasks, open_tasks = (client.request("POST", "/task_runs/count", json=q).json() for q in (query, unfinished))
            if tasks == before and not open_tasks:
                return
            before = tasks
            time.sleep(1.2)


def _where_to_look(run_id: UUID, own_server: str | None) -> str:
    from prefect.settings import get_current_settings

    if own_server:
        return f"The run and its artifacts: {get_current_settings().ui_url}/runs/flow-run/{run_id}"
    return (
        "To see the run and its artifacts, start `flexbid serve --no-schedule` and open\n"
        f"  http://127.0.0.1:4200/runs/flow-run/{run_id}"
    )
