"""The settings and the portfolio that a live day was bid on, kept in the lake under a digest of their content."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

from storage.lake.commit import atomic_write, mark_format
from storage.lake.layout import SCRATCH, TERMS, damaged_file_error
from storage.settings import Settings
from storage.workspace import Workspace, read_portfolio

OPERATIONAL = ("operations", "services", "files", "control")
"""These tables decide no money, and may hold secrets. They are not kept, so today's hold for every day."""
_WITH_DEFAULTS = ("site", "market")
_SETTINGS_FILE = "settings.json"


def terms_name(workspace: Workspace) -> str:
    return _name(_files(workspace))


def keep_terms(workspace: Workspace) -> Workspace:
    """Returns the workspace as read from the copy, which an edit made meanwhile cannot reach."""
    files, lake = _files(workspace), workspace.lake.root
    folder = lake / TERMS / _name(files)
    if not (folder / _SETTINGS_FILE).exists():
        mark_format(lake)
        for name, content in files.items():
            with atomic_write(folder / name, lake / SCRATCH) as file:
                file.write(content)
    return on_terms(workspace, folder.name)


def on_terms(workspace: Workspace, name: str) -> Workspace:
    """The same lake, seen with the settings and the portfolio that were kept under `name`."""
    folder = workspace.lake.root / TERMS / name
    try:
        kept = json.loads((folder / _SETTINGS_FILE).read_bytes())
        settings = Settings.model_validate(
            kept | {key: value for key, value in workspace.settings if key in OPERATIONAL}
        )
    except (OSError, ValueError) as error:
        raise damaged_file_error(folder / _SETTINGS_FILE, error) from None
    portfolio = read_portfolio(folder / "portfolio", workspace.root, settings, workspace.plugins)
    return replace(workspace, settings=settings, portfolio=portfolio, terms=name)


def _files(workspace: Workspace) -> dict[str, bytes]:
    """The settings come last, so a folder that has them is whole."""
    settings, home = workspace.settings, workspace.lake.root / TERMS / workspace.terms
    stated = settings.model_dump(mode="json", exclude_unset=True, exclude=set(OPERATIONAL))
    stated |= settings.model_dump(mode="json", include=set(_WITH_DEFAULTS))
    paths = sorted(((home if workspace.terms else workspace.root) / "portfolio").glob("[!.~]*"))
    tables = {f"portfolio/{path.name}": path.read_bytes() for path in paths if _is_table(path)}
    return tables | {_SETTINGS_FILE: json.dumps(stated, indent=1).encode()}


def _is_table(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in (".csv", ".xlsx", ".parquet")


def _name(files: dict[str, bytes]) -> str:
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    return hashlib.sha256(json.dumps(digests).encode()).hexdigest()[:16]
