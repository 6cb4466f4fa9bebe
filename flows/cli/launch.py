"""Runs a flow from the command line: on the user's Prefect server if one is configured, else on a temporary one."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pkgutil import resolve_name
from typing import Any
from uuid import UUID

from flows.runtime.prefect.server import Server, ServerError, free_port, starting_server
from storage.errors import InputError
from storage.proxies import bypass_proxies_for_loopback


def launch(flow: str, no_prefect: bool, meanwhile: Callable[[], object] = lambda: None, **parameters: Any) -> str:
    """Returns the name of the final state, or raises the flow's error. A ServerError is a fault of Prefect's.

    `flow` is "module:function", to be imported while a server starts.
    `meanwhile` is work that the flow would do itself, and that can be done while a server starts.
    """
    if no_prefect:
        from flows.runtime.runner import Runner

        return str(resolve_name(flow)(Runner(), **parameters).state)
    quiet_console("CRITICAL")
    with prefect_server(0, temporary=True, meanwhile=meanwhile) as started:
        from flows.orchestration import flows
        from flows.runtime.prefect.runner import send_records, wait_for_records

        try:
            state = getattr(flows, flow.partition(":")[2])(**parameters, return_state=True)
        except Exception as error:  # The flow's own errors are in its state, so this one is Prefect's.
            raise ServerError(f"Prefect could not record the run ({type(error).__name__}).") from error
        send_records()
        run_id = state.state_details.flow_run_id
        if started:
            wait_for_records()
    if not state.is_completed():
        state.result()
    print(_where_to_look(run_id, is_temporary=bool(started)))
    return str(state.name)


def quiet_console(level: str) -> None:
    """flexbid prints its own lines, and one message for a fault. The run's log in Prefect keeps everything."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", level)


@contextmanager
def prefect_server(
    port: int, *, temporary: bool, meanwhile: Callable[[], object] = lambda: None
) -> Iterator[Server | None]:
    """Starts one and yields it, unless the user has configured their own."""
    bypass_proxies_for_loopback()
    from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

    if api_url := get_current_settings().api.url:
        from prefect.client.orchestration import get_client

        with get_client(sync_client=True) as client:
            if client.api_healthcheck() is not None:
                raise ServerError(f"Prefect's server at {api_url} does not answer. Start it, or unset PREFECT_API_URL.")
        yield None
        return
    try:
        port = free_port(port)
    except OSError:
        raise InputError(f"Port {port} is in use. Stop what uses it, or choose another with --port.") from None
    what, advice = ("a temporary", " --no-prefect does without.") if temporary else ("the", "")
    print(f"Starting {what} Prefect server, which takes some seconds.{advice}", flush=True)
    with starting_server(port, temporary=temporary) as server:
        import flows.orchestration.flows  # noqa: F401  The libraries load while the server starts.

        meanwhile()
        server.wait_until_ready()
        with temporary_settings({PREFECT_API_URL: server.api_url}):
            yield server


def _where_to_look(run_id: UUID, is_temporary: bool) -> str:
    from prefect.settings import get_current_settings

    if is_temporary:
        address = f"http://127.0.0.1:4200/v2/runs/flow-run/{run_id}"
        return f"To see the run and its artifacts, start `flexbid serve --no-schedule` and open\n  {address}"
    ui = str(get_current_settings().ui_url).removesuffix("/v2")
    return f"The run and its artifacts: {ui}{'' if 'prefect.cloud' in ui else '/v2'}/runs/flow-run/{run_id}"
