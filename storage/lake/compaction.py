"""Moves the daily files of past live months into archives, so that the number of files does not grow by the day."""

import os
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from storage.errors import DamagedFileError
from storage.lake.archives import DAY_FILE, archive_for, archived_names, write_archive
from storage.lake.commit import ResultTransaction, between_commits, mark_format
from storage.lake.damage import note_damage
from storage.lake.layout import ARRAYS

SETTLING_DAYS = 7
"""A month is compacted once this many days have passed since its end. By then few of its days change any more."""
MAX_ARCHIVE_BYTES = 32 << 20
"""A larger month keeps its daily files: they are no burden at that size, and one day can be replaced cheaply."""


def compact(root: Path, today: date) -> int:
    """Archive the live months that are over, and return the number of daily files that this replaced."""
    first_open_month = f"{today - timedelta(SETTLING_DAYS):%Y-%m}"
    replaced = 0
    for folder in _live_folders(root):
        by_archive = defaultdict(list)
        for name in os.listdir(folder):  # noqa: PTH208 - most names are passed over, and need no Path
            if name < first_open_month and DAY_FILE.fullmatch(name):
                by_archive[archive_for(folder / name)].append(folder / name)
        for archive, day_files in sorted(by_archive.items()):
            try:
                replaced += _compact_month(root, archive, day_files)
            except DamagedFileError as error:
                note_damage(error)  # The month waits until `flexbid verify` has set that file aside.
    return replaced


def _live_folders(root: Path) -> Iterator[Path]:
    for folder in sorted([*root.glob("[!._]*/live/"), *root.glob(f"{ARRAYS}/*/live/")]):
        yield folder
        yield from sorted(folder.glob("*/"))


def _compact_month(root: Path, archive: Path, day_files: list[Path]) -> int:
    with between_commits(root):
        day_files = [path for path in day_files if path.exists()]
        size_bytes = sum(path.stat().st_size for path in (archive, *day_files) if path.exists())
        is_unreadable = archive.exists() and not archived_names(archive)
        if not day_files or size_bytes > MAX_ARCHIVE_BYTES or is_unreadable:
            return 0
        mark_format(root)
        transaction = ResultTransaction(root, moves={})
        with transaction.write(archive) as file:
            write_archive(file, archive, {path.name: path for path in day_files})
        for path in day_files:
            transaction.delete(path)
        transaction.commit_in_one_step(archive.parent)
    return len(day_files)
