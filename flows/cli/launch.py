"""Run a flow from the command line, on the first Prefect server that there is.

That is the one that the user has configured, or else the workspace's running `flexbid serve`, or else a temporary one.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from uuid import UUID

from flows.runtime.prefect.discovery import announced_port
from flows.runtime.prefect.server import HOST, Server, ServerError, api_url_at, free_port, starting_server
from storage.errors import InputError
from storage.proxies import bypass_proxies_for_loopback

DEFAULT_PORT = 4200

Preparation = Callable[[], AbstractContextManager[object]]


def launch(flow: str, parameters: dict[str, Any], *, use_prefect: bool, prepare: Preparation = nullcontext) -> str:
    """Run a flow, and return the name of its final state. Raises the flow's error, or ServerError if Prefect fails.

    `flow` is "module:function", so that it can be imported while a server starts. The flow runs within the context that
    `prepare` returns, such as that of its workers. That is entered while the server starts, and before
    Prefect starts any thread, so it may fork.
    """
    if not use_prefect:
        from flows.runtime.runner import Runner

        function = resolve_name(flow)
        with prepare():
            return str(function(Runner(), **parameters).state)

    set_prefect_console_level("CRITICAL")
    with (
        _using_running_serve(parameters["workspace"]),
        prefect_server(port=0, temporary=True, prepare=prepare) as server,
    ):
        from flows.orchestration import flows
        from flows.runtime.prefect.runner import send_records, wait_for_records

        _, _, name = flow.partition(":")
        try:
            state = getattr(flows, name)(**parameters, return_state=True)
        except Exception as error:  # The flow's own errors are in its state, so this one is Prefect's.
            raise ServerError(f"Prefect could not record the run ({type(error).__name__}).") from error
        finally:
            send_records()  # Also after Ctrl-C. At exit, Prefect would try a stopped server for a minute.
        if server:
            wait_for_records()
        link = _link_to_run(state.state_details.flow_run_id, is_temporary=server is not None)
    print(link, flush=True)
    if not state.is_completed():
        state.result()  # Raises the flow's error.
    return str(state.name)


def set_prefect_console_level(level: str) -> None:
    """Quiet Prefect's console, because flexbid prints its own messages. The run's log in Prefect keeps everything."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", level)


@contextmanager
def _using_running_serve(root: Path) -> Iterator[None]:
    """Point Prefect at the server of the workspace's `flexbid serve`, if one runs and no other is configured."""
    from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL, get_current_settings, temporary_settings

    port = None if get_current_settings().api.url else announced_port(root)
    if port is None:
        yield
        return
    with temporary_settings({PREFECT_API_URL: api_url_at(port), PREFECT_UI_URL: f"http://{HOST}:{port}"}):
        yield


@contextmanager
def prefect_server(port: int, *, temporary: bool, prepare: Preparation = nullcontext) -> Iterator[Server | None]:
    """Start a Prefect server and yield it, or yield None if the user has configured one. Port 0 takes any free one."""
    bypass_proxies_for_loopback()
    from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

    if api_url := get_current_settings().api.url:
        from prefect.client.orchestration import get_client

        with get_client(sync_client=True) as client:
            if client.api_healthcheck() is not None:
                raise ServerError(f"Prefect's server at {api_url} does not answer. Start it, or unset PREFECT_API_URL.")
        with prepare():
            yield None
        return
    try:
        port = free_port(port)
    except OSError:
        raise InputError(f"Port {port} is in use. Stop what uses it, or choose another with --port.") from None
    if temporary:
        print("Starting a temporary Prefect server, which takes some seconds. --no-prefect does without.", flush=True)
    else:
        print("Starting the Prefect server, which takes some seconds.", flush=True)
    with starting_server(port, temporary=temporary) as server:
        import flows.orchestration.flows  # noqa: F401  The libraries load while the server starts.

        # Forked workers inherit the pipe whose closing stops the server, so they must end first.
        with prepare():
            server.wait_until_ready()
            with temporary_settings({PREFECT_API_URL: server.api_url}):
                yield server


def _link_to_run(run_id: UUID, is_temporary: bool) -> str:
    from flows.runtime.prefect.runner import ui_url

    if is_temporary:
        address = f"http://{HOST}:{DEFAULT_PORT}/v2/runs/flow-run/{run_id}"
        return f"To see the run and its artifacts, start `flexbid serve --no-schedule` and open\n  {address}"
    return f"The run and its artifacts: {ui_url()}/runs/flow-run/{run_id}"
