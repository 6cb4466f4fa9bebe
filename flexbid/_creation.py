"""Writes a new workspace from a dictionary of settings and frames of homes and devices."""

import json
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date, time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from storage.device_kinds import BUILT_IN_KINDS, DeviceKind
from storage.errors import InputError
from storage.portfolio.network import NETWORK_FILES

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


def workspace_files(
    settings: Mapping[str, Any], portfolio: Mapping[str, pd.DataFrame], own_kinds: Iterable[DeviceKind]
) -> dict[str, str]:
    """Return the text of flexbid.toml and of each portfolio file, by its path in the workspace."""
    if not isinstance(settings, Mapping) or not isinstance(portfolio, Mapping):
        raise InputError('Give settings and portfolio as dictionaries, such as portfolio={"homes": frame}.')
    files = {"flexbid.toml": "\n".join(_toml_lines(settings, ())).lstrip() + "\n"}
    names = ["homes", *(kind.file for kind in (*BUILT_IN_KINDS, *own_kinds)), *NETWORK_FILES]
    for name, frame in portfolio.items():
        if name not in names:
            raise InputError(f'portfolio: "{name}" is not a table. Use one of: {", ".join(names)}.')
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"portfolio: {name} is a {type(frame).__name__}. Give a pandas frame.")
        has_id_index = any(level is not None and level not in frame for level in frame.index.names)
        files[f"portfolio/{name}.csv"] = frame.to_csv(index=has_id_index, lineterminator="\n")
    return files


@contextmanager
def created(root: Path, files: Mapping[str, str]) -> Iterator[None]:
    """Write the files into a new or empty folder, and remove everything again if the block fails.

    A workspace that has exactly these files is left as it is, so that a notebook's cell can run twice.
    """
    if _has_exactly(root, files):
        yield
        return
    existed = root.exists()
    if existed and (not root.is_dir() or any(root.iterdir())):
        raise InputError(
            f"{root} exists, and is not a workspace with these settings and this portfolio. Name a new folder, or open "
            "it with flexbid.Workspace(path). Nothing was changed."
        )
    try:
        for folder in ("portfolio", "inbox"):
            (root / folder).mkdir(parents=True)
        for name, text in files.items():
            (root / name).write_bytes(text.encode())
        yield
    except BaseException:
        shutil.rmtree(root, ignore_errors=True)
        if existed:
            root.mkdir(exist_ok=True)
        raise


def _has_exactly(root: Path, files: Mapping[str, str]) -> bool:
    paths = [root / "flexbid.toml", *root.glob("portfolio/*.csv")]
    present = {path.relative_to(root).as_posix(): path.read_bytes() for path in paths if path.is_file()}
    return present == {name: text.encode() for name, text in files.items()}


def _toml_lines(table: Mapping[str, Any], path: tuple[str, ...]) -> Iterator[str]:
    """Yield a table's own keys, and then each table within it. A key whose value is None is left out."""
    inner = {key: value for key, value in table.items() if isinstance(value, Mapping)}
    own = {key: value for key, value in table.items() if key not in inner and value is not None}
    if path and (own or not inner):
        yield f"\n[{'.'.join(map(_toml_key, path))}]"
    for key, value in own.items():
        yield f"{_toml_key(key)} = {_toml_value(value, (*path, key))}"
    for key, value in inner.items():
        yield from _toml_lines(value, (*path, key))


def _toml_key(key: object) -> str:
    return str(key) if _BARE_KEY.fullmatch(str(key)) else _toml_string(str(key))


def _toml_string(text: str) -> str:
    """JSON's escapes are valid in TOML, which also wants the character DEL escaped."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _toml_value(value: Any, path: tuple[str, ...]) -> str:
    match value:
        case np.generic() | np.ndarray():
            return _toml_value(value.tolist(), path)
        case bool():
            return "true" if value else "false"
        case int() | float():
            return repr(value)
        case str() | Path():
            return _toml_string(str(value))
        case date() | time():
            return value.isoformat()
        case list() | tuple():
            return f"[{', '.join(_toml_value(item, path) for item in value)}]"
        case Mapping():
            stated = {key: item for key, item in value.items() if item is not None}
            pairs = (f"{_toml_key(key)} = {_toml_value(item, (*path, key))}" for key, item in stated.items())
            return f"{{ {', '.join(pairs)} }}"
    setting = ".".join(map(str, path))
    raise InputError(f"settings: {setting} cannot be a {type(value).__name__}. Give text, a number, a date or a list.")
