"""Lets a command find the Prefect server that `flexbid serve` runs for its workspace.

`serve` writes its port to a file in the workspace, and holds a lock while it runs. The file counts only while that lock
is held, so neither a killed `serve` nor a copy of the workspace leads a command to the wrong server.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

PORT_FILE = ".serve.port"
LOCK_FILE = ".serve.lock"
LOCK_WAIT_SECONDS = 1
"""A command that looks for the server holds the lock for a moment."""


@contextmanager
def announced(root: Path, port: int) -> Iterator[None]:
    """Announce the workspace's server for the time of the block.

    Nothing is announced in a folder that is no workspace, is read-only, or has a server already.
    """
    with ExitStack() as stack:
        if (root / "flexbid.toml").is_file():
            with suppress(OSError):  # The lock's Timeout is one too.
                stack.enter_context(FileLock(root / LOCK_FILE, timeout=LOCK_WAIT_SECONDS))
                (root / PORT_FILE).write_text(f"{port}\n")
                stack.callback((root / PORT_FILE).unlink, missing_ok=True)
        yield


def announced_port(root: Path) -> int | None:
    """Return the loopback port of the workspace's running `serve`, or None if there is none."""
    try:
        port = int((root / PORT_FILE).read_text())
        with FileLock(root / LOCK_FILE, timeout=0):
            return None
    except Timeout:
        return port
    except (OSError, ValueError):
        return None
