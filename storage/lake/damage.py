"""Damaged and missing files of the lake.

A reader that meets one calls `note_damage` and goes on without it. The command then tells the user, from
`take_damage_notices`. A damaged file is never overwritten or deleted before `set_aside` has kept its bytes.
"""

import errno
import hashlib
import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from storage.errors import DamagedFileError
from storage.notices import Notice

SET_ASIDE = "_damaged"
"""The lake's folder for damaged files."""

_REMEDY = "`flexbid verify` repairs what can be rebuilt, and deletes nothing."
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Arrow reports bytes that it cannot decode as an OSError without a number. A seek to a garbled offset gives EINVAL.
_FILE_ERRNOS = (None, errno.EIO, errno.EACCES, errno.EISDIR, errno.ENOENT, errno.EINVAL)
_MAX_NAMED_FILES = 5
_MAX_CAUSE_CHARACTERS = 80

_LOCK = threading.Lock()
_UNREPORTED: dict[Path, str] = {}
"""What is wrong with each file that the user has not been told of yet."""
_MET: set[Path] = set()
_WATCHERS: ContextVar[tuple[list[Path], ...]] = ContextVar("damage_watchers", default=())


def is_disk_full(error: BaseException) -> bool:
    """Return whether a write failed for lack of space, or on a quota or a limit on the size of files."""
    return isinstance(error, OSError) and error.errno in _DISK_FULL_ERRNOS


@contextmanager
def decoding(path: Path | str) -> Iterator[None]:
    """Turn any failure to make sense of a file into a DamagedFileError.

    Garbled bytes raise errors of nearly every type, so only those that are the machine's fault pass unchanged.
    """
    try:
        yield
    except (MemoryError, DamagedFileError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in _FILE_ERRNOS:
            raise
        raise damaged_file_error(path, error) from error


def damaged_file_error(path: Path | str, cause: Exception | str) -> DamagedFileError:
    if isinstance(cause, FileNotFoundError):
        fault = "is missing"
    else:
        text = cause.strerror if isinstance(cause, OSError) and cause.strerror else str(cause)
        printable = "".join(letter for letter in text.partition(". ")[0] if letter.isprintable())
        fault = f"is damaged ({printable[:_MAX_CAUSE_CHARACTERS].rstrip('. ')})"
    return DamagedFileError(Path(path), fault, _REMEDY)


def note_damage(error: DamagedFileError) -> None:
    """Record that a reader went on without a file."""
    with _LOCK:
        _UNREPORTED[error.path] = error.fault
        _MET.add(error.path)
    for paths in _WATCHERS.get():
        paths.append(error.path)


def was_damaged(path: Path) -> bool:
    """Return whether this process has failed to read a file since it was last set aside."""
    return path in _MET


@contextmanager
def noticing() -> Iterator[list[Path]]:
    """Yield a list that gains each damaged file that is met in the block, also by threads that copy its context."""
    paths: list[Path] = []
    token = _WATCHERS.set((*_WATCHERS.get(), paths))
    try:
        yield paths
    finally:
        _WATCHERS.reset(token)


def take_damage_notices(workspace_root: Path) -> list[Notice]:
    """Return a warning of the workspace's damaged files that were met since the last call, if there are any."""
    root = workspace_root.absolute()
    with _LOCK:
        faults = {path: _UNREPORTED.pop(path) for path in sorted(_UNREPORTED) if path.is_relative_to(root)}
    if not faults:
        return []
    sentences = [f"{path.relative_to(root).as_posix()} {fault}." for path, fault in faults.items()]
    if len(sentences) > _MAX_NAMED_FILES:
        sentences[_MAX_NAMED_FILES:] = [f"{len(sentences) - _MAX_NAMED_FILES:,} more cannot be read."]
    return [Notice.warning("damaged_file", " ".join([*sentences, f"flexbid went on with what it has. {_REMEDY}"]))]


def take_unreported() -> dict[Path, str]:
    """Return and forget what `take_damage_notices` would tell of, in a worker that has no user to tell."""
    with _LOCK:
        faults = dict(_UNREPORTED)
        _UNREPORTED.clear()
    return faults


def add_unreported(faults: dict[Path, str]) -> None:
    """Take over a worker's `take_unreported`."""
    with _LOCK:
        _UNREPORTED.update(faults)


def set_aside(root: Path, path: Path) -> Path | None:
    """Keep a file's bytes under lake/_damaged/, and return where. The caller then replaces or removes the file.

    The name gains a digest of the content, so no earlier copy is overwritten and no tool takes it for a table.
    """
    _MET.discard(path)
    if not path.is_file():
        return None
    with path.open("rb") as file:
        content_digest = hashlib.file_digest(file, "sha256").hexdigest()[:8]
    kept = root / SET_ASIDE / f"{path.relative_to(root)}.{content_digest}"
    kept.parent.mkdir(parents=True, exist_ok=True)
    if not kept.exists():
        try:
            os.link(path, kept)  # It takes no space.
        except OSError:
            shutil.copyfile(path, kept)
    return kept
