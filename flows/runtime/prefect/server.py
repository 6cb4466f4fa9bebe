"""A Prefect server on loopback, in a process that ends with the one that started it, even after a kill.

The child reads its standard input, a pipe that the operating system closes when the parent ends in any way.
"""

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from flows.runtime.allocator import tune_memory
from flows.runtime.prefect.artifact_order import with_newest_artifacts_first

HOST = "127.0.0.1"
START_SECONDS = 180
STOP_SECONDS = 15


class ServerError(ConnectionError):
    """Prefect's server did not start or does not answer."""


@dataclass(frozen=True)
class Server:
    """A server process that may still be starting."""

    process: subprocess.Popen[bytes]
    port: int

    @property
    def api_url(self) -> str:
        return api_url_at(self.port)

    def wait_until_ready(self) -> None:
        """Return once the server answers, or raise a ServerError."""
        import httpx  # It is slow to import, and a flow without Prefect does not need it.

        deadline = time.monotonic() + START_SECONDS
        with httpx.Client(trust_env=False, timeout=5) as client:
            while self.process.poll() is None and time.monotonic() < deadline:
                try:
                    if client.get(f"{self.api_url}/health").is_success:
                        return
                except httpx.TransportError:
                    pass
                time.sleep(0.2)
        raise ServerError("Prefect's server did not start. `prefect server start` shows why.")


def api_url_at(port: int) -> str:
    return f"http://{HOST}:{port}/api"


def free_port(wanted: int = 0) -> int:
    """Return `wanted`, or any free port if that is 0. Raises an OSError if the wanted one is taken."""
    with socket.create_server((HOST, wanted)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def starting_server(port: int, *, temporary: bool) -> Iterator[Server]:
    """Start a server without waiting for it, and stop it at the end of the block.

    A temporary one has no UI and no scheduler, and keeps its runs in the same database.
    """
    variables = {
        "PREFECT_API_URL": api_url_at(port),
        "PREFECT_UI_ENABLED": str(not temporary),
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",  # Any less is rounded to a busy loop.
        "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "1",
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
        "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "100",
    }
    # -P keeps the current folder off the module path, where a user's file could hide one of our packages.
    command = [sys.executable, "-P", "-m", __name__, str(port), "temporary" if temporary else "full"]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, env=os.environ | variables, start_new_session=True)
    try:
        yield Server(process, port)
    finally:
        try:
            process.communicate(timeout=STOP_SECONDS)  # It closes the pipe, which tells the server to stop.
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _serve_until_input_closes(port: int, temporary: bool) -> None:
    tune_memory()
    import uvicorn
    from prefect.server.api.server import create_app

    app = with_newest_artifacts_first(create_app(ephemeral=temporary, final=True))
    config = uvicorn.Config(app, host=HOST, port=port, log_level="error", timeout_graceful_shutdown=3)
    server = uvicorn.Server(config)

    def stop_when_input_closes() -> None:
        os.read(sys.stdin.fileno(), 1)
        server.should_exit = True
        time.sleep(STOP_SECONDS)
        os._exit(1)

    threading.Thread(target=stop_when_input_closes, daemon=True).start()
    server.run()
    os._exit(0)  # Everything is stored, and the interpreter's cleanup would keep the command waiting.


if __name__ == "__main__":
    _serve_until_input_closes(int(sys.argv[1]), sys.argv[2] == "temporary")
