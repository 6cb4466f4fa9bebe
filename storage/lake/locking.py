"""Workspace locks between processes. The operating system frees one when its holder dies."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from storage.errors import InputError, WorkspaceBusyError
from storage.lake.commit import recover
from storage.lake.layout import path_part
from storage.lake.lease import holds_lease, write_lease

WAIT_SECONDS = 600.0


@contextmanager
def locked(workspace: Path, scope: str, wait_seconds: float = WAIT_SECONDS) -> Iterator[None]:
    """Hold the workspace's lock of one scope, with a write lease, and finish any interrupted commit first.

    The lock is reentrant for its holder and for the threads that inherit the holder's lease. They lose it together.
    """
    path = workspace.resolve() / f".{path_part(scope)}.lock"
    if holds_lease(path):
        yield
        return
    lock = FileLock(path, is_singleton=True)
    try:
        lock.acquire(timeout=wait_seconds)
    except Timeout:
        raise WorkspaceBusyError(
            f"{workspace} is in use by another run, which did not end within {wait_seconds:g} s. "
            "Try again when it has. Nothing was changed."
        ) from None
    except PermissionError:
        raise InputError(f"{workspace} is not writable. Change its permissions, or work on a copy.") from None
    try:
        with write_lease(path):
            recover(workspace / "lake")
            yield
    finally:
        lock.release()
