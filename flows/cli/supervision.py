"""The controller beside `flexbid serve`, in a process of its own that is started again when it ends."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PAUSE_SECONDS, STOPPING_SECONDS = 10, 30


@contextmanager
def controlling(root: Path, api_url: str | None) -> Iterator[None]:
    """`api_url` is of the Prefect server whose Secret block may hold the broker's password."""
    stopping = threading.Event()

    def keep_running() -> None:
        while not stopping.is_set():
            process = multiprocessing.get_context("spawn").Process(target=_control, args=(root, api_url))
            process.start()
            while process.is_alive() and not stopping.wait(0.2):
                pass
            process.terminate()
            process.join(STOPPING_SECONDS)
            process.kill()
            if not stopping.wait(1):
                print(f"Warning: The controller has ended. It starts again in {PAUSE_SECONDS} s.", flush=True)
                stopping.wait(PAUSE_SECONDS)

    thread = threading.Thread(target=keep_running)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()


def _control(root: Path, api_url: str | None) -> None:
    from flows.cli import main

    def stop_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    os.environ.update({"PREFECT_API_URL": api_url} if api_url else {})
    sys.exit(main(["-w", str(root), "control"]))
