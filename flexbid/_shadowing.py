"""Detects a user's file or folder that hides one of flexbid's packages.

Their names are common ones, and Python looks beside the running script before it looks among installed packages.
Without this check, a user's storage.py ends in "'storage' is not a package".
"""

import sys
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("flows", "forecasting", "optimization", "storage")
_INSTALLED_IN = Path(__file__).parents[1]


def require_own_packages() -> None:
    """Raise an ImportError if a package's name leads to other code than flexbid's. That code is not executed."""
    for name in PACKAGES:
        found = _location(name)
        if found is None or found.resolve() == (_INSTALLED_IN / name).resolve():
            continue
        raise ImportError(
            f'{found} hides flexbid\'s package "{name}". Rename it, for example to my_{found.name}, '
            "or move it out of the script's folder, the current folder and PYTHONPATH.",
            name=name,
            path=str(found),
        )


def _location(name: str) -> Path | None:
    """Return the file, or for a package the folder, that `import name` leads to."""
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    else:
        spec = find_spec(name)
        origin = spec.origin if spec else None
    if origin is None:
        return None
    path = Path(origin).absolute()
    return path.parent if path.stem == "__init__" else path
