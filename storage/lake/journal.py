"""Changes several result files together: all of them, or none.

The new files wait in the scratch folder. Writing the journal, a list of their moves, is the commit. If a kill
interrupts the moves, whoever next takes a lock finishes them.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from storage.lake.atomic import replacing, sweep, sync_folder
from storage.lake.layout import SCRATCH
from storage.lake.permit import permitted

STAGED = ".staged"
_JOURNAL = "journal.json"


def commit(root: Path, changes: Mapping[Path, Path | None]) -> None:
    """`changes` gives for each path the staged file that replaces it, or None to delete it."""
    moves = {path.relative_to(root).as_posix(): staged and staged.name for path, staged in changes.items()}
    with between_commits(root), permitted():
        with replacing(root / SCRATCH / _JOURNAL, root / SCRATCH) as file:
            file.write(json.dumps(moves).encode())
        _finish(root)
        sweep(root / SCRATCH, STAGED)


@contextmanager
def between_commits(root: Path) -> Iterator[None]:
    """For a reader that needs several files to agree. It waits only for the moves of a commit under way."""
    (root / SCRATCH).mkdir(parents=True, exist_ok=True)
    with FileLock((root / SCRATCH / "journal.lock").resolve(), is_singleton=True):
        _finish(root)
        yield


def recover(root: Path) -> None:
    if (root / SCRATCH / _JOURNAL).exists():
        with between_commits(root):
            pass


def _finish(root: Path) -> None:
    journal = root / SCRATCH / _JOURNAL
    if not journal.exists():
        return
    moves = {root / name: staged for name, staged in json.loads(journal.read_bytes()).items()}
    for path, staged in moves.items():
        if staged is None:
            path.unlink(missing_ok=True)
        elif (root / SCRATCH / staged).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            (root / SCRATCH / staged).replace(path)
    for folder in {path.parent for path in moves}:
        sync_folder(folder)
    journal.unlink()
    sync_folder(journal.parent)
