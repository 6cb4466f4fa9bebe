"""Which code made a result: the release, and a digest of the source and of the numerical libraries' versions."""

import hashlib
from importlib.metadata import version
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_DECIDING = ("storage", "forecasting", "optimization", "flows/books", "flows/live", "flows/backtest")
_LIBRARIES = ("cvxpy", "highspy", "holidays", "lightgbm", "numba", "numpy", "pandas", "pvlib", "scikit-learn", "scipy")


def code_digest(*folders: str, root: Path = _ROOT) -> str:
    state = hashlib.sha256(" ".join(map(version, (*_LIBRARIES, "statsmodels"))).encode())
    for name in sorted(path.relative_to(root).as_posix() for each in folders for path in (root / each).rglob("*.py")):
        state.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return state.hexdigest()[:12]


VERSION = f"{version('flexbid')}+{code_digest(*_DECIDING)}"
FORECASTS_VERSION = code_digest("forecasting")
"""Forecasts and models take long to make, and the rest of the code reaches them only through their inputs."""
