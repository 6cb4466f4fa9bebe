"""The lake's commit protocol. A kill, a power cut or a full disk leaves each change either whole or absent.

Every change takes the same three steps:

1. Stage. The new files are written where no reader looks, on the lake's own file system, and synced to disk.
2. Commit. One atomic rename, under the writer's lease (see `lease`), decides that the change has happened.
3. Publish. The staged files are moved into place. This step is idempotent, so after a kill it is simply run again.

Only the place of the staged files and the commit record depend on what is changed:

    Change         Entry point          Staged as          The committing rename       Finished after a kill by
    one file       `atomic_write`       .scratch/*.tmp     the file, into its place    (nothing is left to do)
    result files   `ResultTransaction`  .scratch/*.staged  .scratch/journal.json       the next command
    input files    `input_transaction`  .draft/KIND/*      .draft to .committed        the next command

Result transactions run concurrently and may delete files, so their record is a list of moves. Ingests take turns and
read back what they have staged, so their record is the staging folder itself.
"""

import errno
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

from storage.errors import DamagedFileError
from storage.lake.damage import decoding, is_disk_full, note_damage, set_aside, was_damaged
from storage.lake.exchange import exchange
from storage.lake.layout import FORMAT_FILE, FORMAT_VERSION, INPUTS, SCRATCH, check_format
from storage.lake.lease import WriteRefusedError, guarded_write

Moves = dict[Path, Path | None]
"""For each target path, the staged file that replaces it, or None to delete it."""

TEMPORARY_SUFFIX = ".tmp"
_STAGED_SUFFIX = ".staged"
_JOURNAL = "journal.json"
_NEXT_FOLDER = "next-folder"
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
    _remove_abandoned(scratch, TEMPORARY_SUFFIX)
    temporary = scratch / f"{uuid.uuid4().hex}{TEMPORARY_SUFFIX}"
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
    version = check_format(root)
    if version != FORMAT_VERSION:
        if version is None:
            set_aside(root, root / FORMAT_FILE)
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
            self._set_damaged_aside()
            if len(self.moves) > 1:
                with atomic_write(scratch / _JOURNAL, scratch) as file:
                    file.write(json.dumps(journal).encode())
                _publish_results(self.root)
            else:
                _publish(self.moves)
            _remove_abandoned(scratch, _STAGED_SUFFIX)

    def commit_in_one_step(self, folder: Path) -> None:
        """Commit changes to one folder so that even another program's reader sees all of them or none.

        The folder's next version is made of hard links, and swapped in. Where that is not possible, this is `commit`.
        """
        next_folder = self.root / SCRATCH / _NEXT_FOLDER
        with between_commits(self.root), guarded_write():
            self._set_damaged_aside()
            shutil.rmtree(next_folder, ignore_errors=True)
            sources = {path: path for path in folder.iterdir()} | self.moves
            is_swapped = False
            with suppress(OSError):
                next_folder.mkdir()
                shutil.copymode(folder, next_folder)
                for target, source in sources.items():
                    if source is not None:
                        os.link(source, next_folder / target.name)
                _sync_folder(next_folder)
                is_swapped = exchange(next_folder, folder)
            if is_swapped:
                _sync_folder(folder.parent)
                for staged in filter(None, self.moves.values()):
                    staged.unlink()
            else:
                self.commit()
            shutil.rmtree(next_folder, ignore_errors=True)

    def _set_damaged_aside(self) -> None:
        for target in filter(was_damaged, self.moves):
            set_aside(self.root, target)


@contextmanager
def between_commits(root: Path) -> Iterator[None]:
    """Hold off commits, for a reader that needs several files to agree.

    It waits only for the moves of a commit that is under way, and not for the run that makes it.
    """
    with ExitStack() as stack:
        try:
            (root / SCRATCH).mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock((root / SCRATCH / "journal.lock").resolve(), is_singleton=True))
        except OSError as error:
            # Where not even an empty file can be made, nobody can commit.
            if not is_disk_full(error) and error.errno != errno.EROFS:
                raise
        else:
            _publish_results(root)
            _publish_inputs(root)
        yield


def recover(root: Path) -> None:
    """Finish a transaction that was committed by a process that then died."""
    if (root / SCRATCH / _JOURNAL).exists() or (root / _COMMITTED).exists():
        with between_commits(root):
            pass


def _publish_results(root: Path) -> None:
    scratch = root / SCRATCH
    journal = scratch / _JOURNAL
    if not journal.exists():
        return
    try:
        with decoding(journal):
            entries = json.loads(journal.read_bytes())
            moves = {root / target: None if staged is None else scratch / staged for target, staged in entries.items()}
    except DamagedFileError as error:
        note_damage(error)
        set_aside(root, journal)
    else:
        _publish(moves)
    journal.unlink()
    _sync_folder(scratch)


# Input files


@dataclass(frozen=True)
class InputTransaction:
    """New versions of files in lake/inputs/KIND/, which no reader sees yet."""

    root: Path
    damaged: set[Path] = field(default_factory=set)
    """The published files whose bytes are kept before the commit replaces them."""

    def set_aside(self, kind: str, name: str) -> None:
        self.damaged.add(self.root / INPUTS / kind / name)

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
    recover(root)
    with guarded_write():
        shutil.rmtree(draft, ignore_errors=True)
    try:
        transaction = InputTransaction(root)
        yield transaction
        if draft.exists():
            mark_format(root)
            for path in transaction.damaged:
                set_aside(root, path)
            for folder in draft.iterdir():
                _sync_folder(folder)
            with between_commits(root), guarded_write():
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
        # Names that begin with an underscore sort last, so an index is published after the files that it lists.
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
