"""The files in the inbox, and the names that sources have in the lake."""

import os
from pathlib import Path

from storage.workspace import OpenedWorkspace

# What the inbox ignores: hidden files and spreadsheets' locks, downloads under way, and files that hold no data.
_IGNORED_PREFIXES = (".", "~", "__")
_IGNORED_SUFFIXES = (".tmp", ".part", ".partial", ".crdownload")
_IGNORED_NAMES = ("readme", "readme.md", "readme.txt", "thumbs.db", "desktop.ini", "_success")


def inbox_files(inbox: Path) -> list[Path]:
    """Return the data files in the inbox, oldest first."""

    def is_data(path: Path) -> bool:
        return (
            path.is_file()
            and not any(part.startswith(_IGNORED_PREFIXES) for part in path.relative_to(inbox).parts)
            and path.suffix.lower() not in _IGNORED_SUFFIXES
            and path.name.lower() not in _IGNORED_NAMES
        )

    # Each folder is searched by itself, so that one which is a symbolic link is followed.
    paths = [path for entry in inbox.glob("*") for path in (entry, *entry.rglob("*")) if is_data(path)]
    return sorted(paths, key=lambda path: (path.stat().st_mtime_ns, path))


def source_name(workspace: OpenedWorkspace, path: Path) -> str:
    """Return a file's name for messages and the lake. Inside the workspace it is relative, to survive a move."""
    absolute = Path(os.path.normpath(path.absolute()))
    root = Path(os.path.normpath(workspace.root.absolute()))
    name = absolute.relative_to(root) if absolute.is_relative_to(root) else absolute
    return name.as_posix().encode(errors="backslashreplace").decode()
