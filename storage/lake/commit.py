"""The lake's commit protocol. A kill, a power cut or a full disk leaves each change either whole or absent.

Every change takes the same three steps:

1. Stage. The new files are written where no reader looks, on the lake's own file system, and synced to disk.
2. Commit. One atomic rename, under the writer's lease (see `lease`), decides that the change has happened.
3. Publish. The staged files are moved into place. This step is idempotent, so after a kill it is simply run again.

Only the place of the staged files and the commit record depend on what is changed:

    Change         Entry point          Staged as          The committing rename       Finished after a kill by
    one file       `atomic_write`       .scratch/*.tmp     the file, into its place    (nothing is left to do)
    result files   `ResultTransaction`  .scratch/*.staged  .scratch/journal.json       whoever next takes a lock
    input files    `input_transaction`  .draft/KIND/*      .draft to .committed        the next ingest

Result transactions run concurrently and may delete files, so their record is a list of moves. Ingests take turns and
read back what they have staged, so their record is the staging folder itself.
"""

import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

from storage.lake.layout import FORMAT_FILE, FORMAT_VERSION, INPUTS, SCRATCH, check_format
from storage.lake.lease import WriteRefusedError, guarded_write

Moves = dict[Path, Path | None]
"""For each target path, the staged file that replaces it, or None to delete it."""

_TEMPORARY_SUFFIX = ".tmp"
_STAGED_SUFFIX = ".staged"
_JOURNAL = "journal.json"
_DRAFT = ".draft"
_COMMITTED = ".committed"
_ABANDONED_AFTER_SECONDS = 3600


# One file


@contextmanager
def atomic_write(path: Path, scratch: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` once it is complete and on disk.

    Until then it is in `scratch`, a folder on the same file system that no reader looks into.
    """
    scratch.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(scratch, _TEMPORARY_SUFFIX)
    temporary = scratch / f"{uuid.uuid4().hex}{_TEMPORARY_SUFFIX}"
    try:
        with _synced_on_close(temporary.open("wb")) as file:
            yield file
        with guarded_write():
            _move(temporary, path)
        _sync_folder(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


def atomic_delete(path: Path) -> None:
    """Delete a file durably, if it exists."""
    if path.exists():
        with guarded_write():
            path.unlink(missing_ok=True)
        _sync_folder(path.parent)


def mark_format(root: Path) -> None:
    """Record the current format version. Call it before every write, so that no data lies under an older version."""
    if check_format(root) != FORMAT_VERSION:
        with atomic_write(root / FORMAT_FILE, root / SCRATCH) as file:
            file.write(json.dumps({"format": FORMAT_VERSION}).encode())


# Result files


@dataclass(frozen=True)
class ResultTransaction:
    """Writes and deletions of result files, which take effect together at `commit`."""

    root: Path
    moves: Moves

    def write(self, path: Path) -> AbstractContextManager[BinaryIO]:
        """Open the staged file that will replace `path`."""
        scratch = self.root / SCRATCH
        staged = scratch / f"{uuid.uuid4().hex}{_STAGED_SUFFIX}"
        self.moves[path] = staged
        return atomic_write(staged, scratch)

    def delete(self, path: Path) -> None:
        self.moves[path] = None

    def commit(self) -> None:
        scratch = self.root / SCRATCH
        journal = {
            target.relative_to(self.root).as_posix(): None if staged is None else staged.name
            for target, staged in self.moves.items()
        }
        with between_commits(self.root), guarded_write():
            with atomic_write(scratch / _JOURNAL, scratch) as file:
                file.write(json.dumps(journal).encode())
            _publish_results(self.root)
            _remove_abandoned(scratch, _STAGED_SUFFIX)


@contextmanager
def between_commits(root: Path) -> Iterator[None]:
    """Hold off result commits, for a reader that needs several files to agree.

    It waits only for the moves of a commit that is under way, and not for the run that makes it.
    """
    (root / SCRATCH).mkdir(parents=True, exist_ok=True)
    with FileLock((root / SCRATCH / "journal.lock").resolve(), is_singleton=True):
        _publish_results(root)
        yield


def recover(root: Path) -> None:
    """Finish a result transaction that was committed by a process that then died."""
    if (root / SCRATCH / _JOURNAL).exists():
        with between_commits(root):
            pass


def _publish_results(root: Path) -> None:
    scratch = root / SCRATCH
    journal = scratch / _JOURNAL
    if not journal.exists():
        return
    entries = json.loads(journal.read_bytes())
    _publish({root / target: None if staged is None else scratch / staged for target, staged in entries.items()})
    journal.unlink()
    _sync_folder(scratch)


# Input files


@dataclass(frozen=True)
class InputTransaction:
    """New versions of files in lake/inputs/KIND/, which no reader sees yet."""

    root: Path

    def current(self, kind: str, name: str) -> Path | None:
        """Return the staged version of a file, or else the published one, or None."""
        for folder in (_DRAFT, INPUTS):
            path = self.root / folder / kind / name
            if path.exists():
                return path
        return None

    @contextmanager
    def writing(self, kind: str, name: str) -> Iterator[BinaryIO]:
        """Open the staged version of a file."""
        path = self.root / _DRAFT / kind / name
        with guarded_write():
            path.parent.mkdir(parents=True, exist_ok=True)
            opened = path.open("wb")
        with _synced_on_close(opened) as file:
            yield file


@contextmanager
def input_transaction(root: Path) -> Iterator[InputTransaction]:
    """Commit the staged input files if the block ends without an error. The caller holds the ingest lock."""
    draft = root / _DRAFT
    lake_is_new = not root.exists()
    with guarded_write():
        _publish_inputs(root)
        shutil.rmtree(draft, ignore_errors=True)
    try:
        yield InputTransaction(root)
        if draft.exists():
            mark_format(root)
            for folder in draft.iterdir():
                _sync_folder(folder)
            with guarded_write():
                draft.rename(root / _COMMITTED)
                _sync_folder(root)
                _publish_inputs(root)
    finally:
        # An abandoned ingest must not clean up: by the time it gets here, the folder may be the next ingest's.
        with suppress(OSError, WriteRefusedError), guarded_write():
            shutil.rmtree(draft, ignore_errors=True)
            if lake_is_new:
                root.rmdir()  # Succeeds only if nothing was stored.


def _publish_inputs(root: Path) -> None:
    committed = root / _COMMITTED
    if not committed.exists():
        return
    for folder in sorted(committed.iterdir()):
        _publish({root / INPUTS / folder.name / staged.name: staged for staged in sorted(folder.iterdir())})
    shutil.rmtree(committed)


# The shared steps


@contextmanager
def _synced_on_close(file: BinaryIO) -> Iterator[BinaryIO]:
    with file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _publish(moves: Mapping[Path, Path | None]) -> None:
    """Carry out committed moves. A staged file that is gone was already moved by an interrupted attempt."""
    for target, staged in moves.items():
        if staged is None:
            target.unlink(missing_ok=True)
        elif staged.exists():
            _move(staged, target)
    for folder in {target.parent for target in moves}:
        _sync_folder(folder)


def _move(staged: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    staged.replace(target)


def _sync_folder(folder: Path) -> None:
    """Make the renames in a folder durable, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _remove_abandoned(scratch: Path, suffix: str) -> None:
    """Remove the files that killed writers left. A recent file may belong to a writer that is still at work."""
    for path in scratch.glob(f"*{suffix}"):
        with suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                path.unlink()
