"""Changes many input files together: all of them, or none."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from storage.lake.atomic import sync_folder
from storage.lake.layout import INPUTS, mark_format
from storage.lake.permit import WriteRefusedError, permitted

_DRAFT, _COMMITTED = ".draft", ".committed"


@dataclass(frozen=True)
class Draft:
    """New versions of files in lake/inputs/, which no reader sees yet."""

    lake: Path

    def current(self, kind: str, name: str) -> Path | None:
        """The file as this draft would leave it."""
        paths = (self.lake / folder / kind / name for folder in (_DRAFT, INPUTS))
        return next((path for path in paths if path.exists()), None)

    @contextmanager
    def writing(self, kind: str, name: str) -> Iterator[BinaryIO]:
        path = self.lake / _DRAFT / kind / name
        with permitted():
            path.parent.mkdir(parents=True, exist_ok=True)
            opened = path.open("wb")
        with opened as file:
            yield file
            file.flush()
            os.fsync(file.fileno())


@contextmanager
def drafting(lake: Path) -> Iterator[Draft]:
    """Publish the draft if the block ends well. The caller holds the ingest lock.

    Renaming the draft's folder is the commit. A kill before it leaves the inputs as they were, and after it the next
    ingest finishes the moves.
    """
    is_new = not lake.exists()
    with permitted():
        _publish(lake)
        shutil.rmtree(lake / _DRAFT, ignore_errors=True)
    try:
        yield Draft(lake)
        if (lake / _DRAFT).exists():
            mark_format(lake)
            for folder in (lake / _DRAFT).iterdir():
                sync_folder(folder)
            with permitted():
                (lake / _DRAFT).rename(lake / _COMMITTED)
                sync_folder(lake)
                _publish(lake)
    finally:
        # By the time that an ingest wakes which was given up, the draft may be the next one's.
        with suppress(OSError, WriteRefusedError), permitted():
            shutil.rmtree(lake / _DRAFT, ignore_errors=True)
            if is_new:
                lake.rmdir()


def _publish(lake: Path) -> None:
    if not (lake / _COMMITTED).exists():
        return
    for folder in sorted((lake / _COMMITTED).iterdir()):
        target = lake / INPUTS / folder.name
        target.mkdir(parents=True, exist_ok=True)
        for path in sorted(folder.iterdir()):
            path.replace(target / path.name)
        sync_folder(target)
    shutil.rmtree(lake / _COMMITTED)
