"""Config snapshots: copies of the settings and the portfolio that a live day was bid with.

A day is planned and settled with its snapshot, whatever is edited later. Each snapshot is a folder in the lake that is
named by a digest of its content. That name is called `terms` in the `decisions` table and in `OpenedWorkspace`.
"""

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from storage.erased import ROLE_OF_COLUMN, ErasedIds
from storage.errors import InputError
from storage.lake.commit import atomic_delete, atomic_write, mark_format
from storage.lake.damage import damaged_file_error, decoding, note_damage, set_aside
from storage.lake.layout import SCRATCH, TERMS
from storage.readers import read_table
from storage.settings import Settings
from storage.workspace import OpenedWorkspace, read_portfolio

OPERATIONAL_TABLES = ("operations", "services", "files", "control")
"""These tables decide no money, and may hold secrets. They are not copied, so today's apply to every day."""
_TABLES_WITH_DEFAULTS = ("site", "market")
"""These are copied with their defaults filled in, so that a release with other defaults leaves old days as they are."""
_SETTINGS_FILE = "settings.json"
_DIGEST_FILE = "digest.txt"
_PORTFOLIO_SUFFIXES = (".csv", ".xlsx", ".parquet")


def config_snapshot_name(workspace: OpenedWorkspace) -> str:
    """Return the name that a snapshot of the workspace has, without writing one."""
    return _digest(_snapshot_files(workspace))


def save_config_snapshot(workspace: OpenedWorkspace) -> OpenedWorkspace:
    """Store a snapshot unless it exists, and return the workspace as read from it, which no later edit can reach."""
    return with_config_snapshot(workspace, store_config_snapshot(workspace))


def store_config_snapshot(workspace: OpenedWorkspace) -> str:
    """Store a snapshot unless it exists, and return its name. It is not read back."""
    files = _snapshot_files(workspace)
    lake_root = workspace.lake.root
    folder = lake_root / TERMS / _digest(files)
    if not (folder / _SETTINGS_FILE).exists():
        _write_files(lake_root, folder, files)
    return folder.name


def with_config_snapshot(workspace: OpenedWorkspace, name: str) -> OpenedWorkspace:
    """Return the workspace with the settings and the portfolio of the snapshot `name`, and the same lake.

    A damaged snapshot is repaired if that is possible. Otherwise this raises a DamagedFileError.
    """
    folder = workspace.lake.root / TERMS / name
    operational = {table: getattr(workspace.settings, table) for table in OPERATIONAL_TABLES}
    if not is_intact(folder):
        error = damaged_file_error(folder, "its files differ from those that were stored")
        note_damage(error)
        if not repair_config_snapshot(workspace, name):
            raise error
    with decoding(folder / _SETTINGS_FILE):
        stored = json.loads((folder / _SETTINGS_FILE).read_bytes())
        settings = Settings.model_validate(stored | operational)
    portfolio = read_portfolio(folder / "portfolio", workspace.root, settings, workspace.plugins)
    return replace(workspace, settings=settings, portfolio=portfolio, terms=name)


def is_intact(folder: Path) -> bool:
    """Return whether a snapshot's files still have the digest that it is named by."""
    return _digest(_stored_files(folder)) == _expected_digest(folder)


def repair_config_snapshot(workspace: OpenedWorkspace, name: str) -> bool:
    """Restore a damaged snapshot from today's files or from other snapshots, if its digest proves them right."""
    lake_root = workspace.lake.root
    folder = lake_root / TERMS / name
    damaged = _stored_files(folder)
    expected = _expected_digest(folder)
    donors = [_snapshot_files(replace(workspace, terms=""))]
    donors += [_stored_files(other) for other in sorted(folder.parent.glob("*/")) if other != folder]
    for donor in donors:
        for files in (donor, *(damaged | {file_name: content} for file_name, content in donor.items())):
            if _digest(files) != expected:
                continue
            for file_name, content in damaged.items():
                if files.get(file_name) != content:
                    set_aside(lake_root, folder / file_name)
                if file_name not in files:
                    atomic_delete(folder / file_name)
            _write_files(lake_root, folder, files)
            return True
    return False


def snapshot_without(folder: Path, erased: ErasedIds) -> dict[str, bytes | None]:
    """Return the changes that take the erased homes out of a snapshot: by file, its new content or None to remove it.

    The snapshot keeps its name, by which days refer to it, and states its new digest in a file.
    """
    stored = _stored_files(folder)
    files = _without_erased(folder, stored, erased)
    if files == stored:
        return {}
    changes: dict[str, bytes | None] = dict.fromkeys(stored.keys() - files.keys())
    changes |= {name: content for name, content in files.items() if content != stored.get(name)}
    if is_intact(folder):
        changes[_DIGEST_FILE] = _digest(files).encode()
    return changes


def _without_erased(source: Path, files: dict[str, bytes], erased: ErasedIds) -> dict[str, bytes]:
    """Rewrite as Parquet each of the portfolio's tables that lists an erased home or device."""
    kept = dict(files)
    for name in files.keys() - {_SETTINGS_FILE} if erased else ():
        try:
            table = read_table(source / name).drop(columns="line")
        except InputError:
            if any(map(erased.has_any, re.split(r"[,;\t\r\n\"]", files[name].decode(errors="replace")))):
                del kept[name]
            continue
        # A row with a home is that home's, whoever had its device or its metering point before.
        columns = ["home_id"] if "home_id" in table else table.columns.intersection(list(ROLE_OF_COLUMN))
        is_erased = np.zeros(len(table), bool)
        for column in columns:
            is_erased |= erased.mask(ROLE_OF_COLUMN[column], table[column])
        if not is_erased.any():
            continue
        del kept[name]
        if not is_erased.all() or Path(name).stem.lower() == "homes":
            kept[Path(name).with_suffix(".parquet").as_posix()] = table[~is_erased].to_parquet(index=False)
    return kept


def _expected_digest(folder: Path) -> str:
    with suppress(OSError, ValueError):
        return (folder / _DIGEST_FILE).read_text()
    return folder.name


def _write_files(lake_root: Path, folder: Path, files: dict[str, bytes]) -> None:
    mark_format(lake_root)
    for name, content in files.items():
        with atomic_write(folder / name, lake_root / SCRATCH) as file:
            file.write(content)


def _stored_files(folder: Path) -> dict[str, bytes]:
    """Return those of a snapshot's files that can be read."""
    files = {}
    for path in (*portfolio_tables(folder), folder / _SETTINGS_FILE):
        with suppress(OSError):
            files[path.relative_to(folder).as_posix()] = path.read_bytes()
    return files


def _snapshot_files(workspace: OpenedWorkspace) -> dict[str, bytes]:
    """Return a snapshot's files in the order of writing. The settings come last, so a folder that has them is whole."""
    source = workspace.lake.root / TERMS / workspace.terms if workspace.terms else workspace.root
    files = {f"portfolio/{path.name}": path.read_bytes() for path in portfolio_tables(source)}
    files = _without_erased(source, files, workspace.erased)

    stated = workspace.settings.model_dump(mode="json", exclude_unset=True, exclude=set(OPERATIONAL_TABLES))
    stated |= workspace.settings.model_dump(mode="json", include=set(_TABLES_WITH_DEFAULTS))
    files[_SETTINGS_FILE] = json.dumps(stated, indent=1).encode()
    return files


def portfolio_tables(root: Path) -> list[Path]:
    paths = sorted((root / "portfolio").glob("[!.~]*"))  # Hidden files and a spreadsheet's lock files are left out.
    return [path for path in paths if path.is_file() and path.suffix.lower() in _PORTFOLIO_SUFFIXES]


def _digest(files: dict[str, bytes]) -> str:
    names = sorted(files, key=lambda name: (name == _SETTINGS_FILE, name))
    digests = {name: hashlib.sha256(files[name]).hexdigest() for name in names}
    return hashlib.sha256(json.dumps(digests).encode()).hexdigest()[:16]
