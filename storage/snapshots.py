"""Config snapshots: copies of the settings and the portfolio that a live day was bid with.

A day is planned and settled with its snapshot, whatever is edited later. Each snapshot is a folder in the lake that is
named by a digest of its content. That name is called `terms` in the `decisions` table and in `OpenedWorkspace`.
"""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

from storage.lake.commit import atomic_write, mark_format
from storage.lake.layout import SCRATCH, TERMS, damaged_file_error
from storage.settings import Settings
from storage.workspace import OpenedWorkspace, read_portfolio

OPERATIONAL_TABLES = ("operations", "services", "files", "control")
"""These tables decide no money, and may hold secrets. They are not copied, so today's apply to every day."""
_TABLES_WITH_DEFAULTS = ("site", "market")
"""These are copied with their defaults filled in, so that a release with other defaults leaves old days as they are."""
_SETTINGS_FILE = "settings.json"
_PORTFOLIO_SUFFIXES = (".csv", ".xlsx", ".parquet")


def config_snapshot_name(workspace: OpenedWorkspace) -> str:
    """Return the name that a snapshot of the workspace has, without writing one."""
    return _digest(_snapshot_files(workspace))


def save_config_snapshot(workspace: OpenedWorkspace) -> OpenedWorkspace:
    """Store a snapshot unless it exists, and return the workspace as read from it, which no later edit can reach."""
    files = _snapshot_files(workspace)
    lake_root = workspace.lake.root
    folder = lake_root / TERMS / _digest(files)
    if not (folder / _SETTINGS_FILE).exists():
        mark_format(lake_root)
        for name, content in files.items():
            with atomic_write(folder / name, lake_root / SCRATCH) as file:
                file.write(content)
    return with_config_snapshot(workspace, folder.name)


def with_config_snapshot(workspace: OpenedWorkspace, name: str) -> OpenedWorkspace:
    """Return the workspace with the settings and the portfolio of the snapshot `name`, and the same lake."""
    folder = workspace.lake.root / TERMS / name
    operational = {table: getattr(workspace.settings, table) for table in OPERATIONAL_TABLES}
    try:
        stored = json.loads((folder / _SETTINGS_FILE).read_bytes())
        settings = Settings.model_validate(stored | operational)
    except (OSError, ValueError) as error:
        raise damaged_file_error(folder / _SETTINGS_FILE, error) from None
    portfolio = read_portfolio(folder / "portfolio", workspace.root, settings, workspace.plugins)
    return replace(workspace, settings=settings, portfolio=portfolio, terms=name)


def _snapshot_files(workspace: OpenedWorkspace) -> dict[str, bytes]:
    """Return a snapshot's files in the order of writing. The settings come last, so a folder that has them is whole."""
    source = workspace.lake.root / TERMS / workspace.terms if workspace.terms else workspace.root
    paths = sorted((source / "portfolio").glob("[!.~]*"))  # Hidden files and a spreadsheet's lock files are left out.
    files = {f"portfolio/{path.name}": path.read_bytes() for path in paths if _is_table(path)}

    stated = workspace.settings.model_dump(mode="json", exclude_unset=True, exclude=set(OPERATIONAL_TABLES))
    stated |= workspace.settings.model_dump(mode="json", include=set(_TABLES_WITH_DEFAULTS))
    files[_SETTINGS_FILE] = json.dumps(stated, indent=1).encode()
    return files


def _is_table(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in _PORTFOLIO_SUFFIXES


def _digest(files: dict[str, bytes]) -> str:
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    return hashlib.sha256(json.dumps(digests).encode()).hexdigest()[:16]
