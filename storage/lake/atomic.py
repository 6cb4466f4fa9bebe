"""Writes that a kill, a power cut or a full disk cannot leave half done."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from storage.lake.permit import permitted

_ABANDONED_AFTER_SECONDS = 3600


@contextmanager
def replacing(path: Path, scratch: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole and on disk.

    Until then it lies in `scratch`, a folder on the same file system that no reader looks into.
    """
    scratch.mkdir(parents=True, exist_ok=True)
    sweep(scratch, ".tmp")
    temporary = scratch / f"{uuid.uuid4().hex}.tmp"
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with permitted():
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.replace(path)
        sync_folder(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """Make renames in a folder durable, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def sweep(scratch: Path, suffix: str) -> None:
    """Remove what killed writers left. A recent file may belong to one that is still at work."""
    for path in scratch.glob(f"*{suffix}"):
        with suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                path.unlink()
