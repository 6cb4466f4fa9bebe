"""The user's own code: objects that a Python program passes in, and those that flexbid.toml names.

Passed objects travel as a `Plugins` value on the opened workspace. Named ones are imported by `import_extension` when
they are first needed, in whichever process needs them.
"""

import hashlib
import pkgutil
import sys
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from storage.errors import InputError
from storage.settings.operations import SERIES

_IMPORT_LOCK = threading.RLock()
"""Keeps a second thread from using a file's module while the first is still executing it."""


@dataclass(frozen=True)
class Plugins:
    """The objects that a Python program passes in. They apply only to the workspace that is opened with them."""

    strategies: Mapping[str, Any] = field(default_factory=dict)
    """By name: a `Strategy`, or a function from a `BidDay` to a schedule."""
    forecasters: Mapping[str, Any] = field(default_factory=dict)
    """By series: a function from a `Known` and the steps to forecast, to a frame of quantiles."""
    devices: tuple[Any, ...] = ()
    """Further `DeviceKind`s."""
    gateways: tuple[Any, ...] = ()
    """Factories of further gateways, through which the controller reaches devices."""
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By name: the keys of a table `[strategies.NAME]`. They are plain data, which any process can be sent."""

    def __post_init__(self) -> None:
        if not all(_is_strategy_name(name) for name in (*self.strategies, *self.variants)):
            raise InputError("strategies: a name must be text with no comma, and no space at either end.")
        if twice := sorted(self.strategies.keys() & self.variants.keys()):
            raise InputError(f'"{twice[0]}" names both a strategy and a variant. Rename one.')
        if not all(series in SERIES for series in self.forecasters):
            raise InputError(f"forecasters: name each by its series, one of: {', '.join(SERIES)}.")

    def __bool__(self) -> bool:
        """Whether any code was passed in, which only this process has."""
        return any((self.strategies, self.forecasters, self.devices, self.gateways))


NO_PLUGINS = Plugins()


def _is_strategy_name(name: object) -> bool:
    """Return whether the name survives the comma-separated list of `--strategy`."""
    return isinstance(name, str) and name != "" and name == name.strip() and "," not in name


def check_plugin(setting: str, plugin: object, *expected: Any) -> Any:
    """Return a passed object, after checking that it is of one of the `expected` types."""
    if not isinstance(plugin, expected):
        raise InputError(f"{setting}: a {type(plugin).__name__} was passed in, which is no {_type_names(expected)}.")
    return plugin


def import_extension(root: Path, setting: str, reference: str, *expected: Any) -> Any:
    """Import the object that a setting names, and check that it is of one of the `expected` types.

    `reference` is "module:NAME", or "file.py:NAME" with a path relative to the workspace at `root`.
    """
    source, _, name = reference.rpartition(":")
    try:
        if source.endswith(".py"):
            found = getattr(_import_file(root / source), name)
        else:
            found = pkgutil.resolve_name(reference)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f'flexbid.toml: {setting} names "{reference}", which cannot be imported ({error}). '
            'Write it as "file.py:NAME" for a file in the workspace, or as "module:NAME" for an installed module.'
        ) from None
    if not isinstance(found, expected):
        raise InputError(f'flexbid.toml: {setting} names "{reference}", which is no {_type_names(expected)}.')
    return found


def _import_file(path: Path) -> ModuleType:
    """Execute a Python file as a module, once for each path and content.

    The module's name holds a digest of both. So two workspaces can each have a mine.py, the file hides no installed
    module, and a process that keeps running picks up an edit.
    """
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ImportError(f"{path}: {error.strerror}") from None
    digest = hashlib.sha256(bytes(path.resolve()) + b"\0" + source).hexdigest()[:16]
    module_name = f"{path.stem}_{digest}"
    with _IMPORT_LOCK:
        if module_name not in sys.modules:
            module = ModuleType(module_name)
            module.__file__ = str(path)
            sys.modules[module_name] = module  # Dataclasses and pickle look a class's module up by name.
            try:
                exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
            except BaseException:
                del sys.modules[module_name]
                raise
        return sys.modules[module_name]


def _type_names(types: tuple[Any, ...]) -> str:
    return " or ".join(kind.__name__.replace("Callable", "function") for kind in types)
