"""Identifies the code that made a result, so that stored results are renewed after the code changes.

A version is the release, and a digest of the source and of the numerical libraries' versions.
"""

import hashlib
from importlib.metadata import version
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_PACKAGES = ("storage", "forecasting", "optimization", "flows")
NOT_DECIDING = ("flows/cli/", "flows/examples/", "flows/orchestration/", "flows/report/", "flows/runtime/prefect/")
"""The folders that decide no result. Any other folder counts, so that a new one cannot be forgotten."""
_LIBRARIES = (
    "cvxpy",
    "highspy",
    "holidays",
    "lightgbm",
    "numba",
    "numpy",
    "pandas",
    "pvlib",
    "scikit-learn",
    "scipy",
    "statsmodels",
)


def code_digest(*folders: str, root: Path = _ROOT) -> str:
    """Return a digest of the libraries' versions and of the Python files in `folders`, whatever their line endings."""
    digest = hashlib.sha256(" ".join(map(version, _LIBRARIES)).encode())
    names = [path.relative_to(root).as_posix() for folder in folders for path in (root / folder).rglob("*.py")]
    for name in sorted(names):
        if not name.startswith(NOT_DECIDING):
            digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


VERSION = f"{version('flexbid')}+{code_digest(*_PACKAGES)}"
FORECASTS_VERSION = code_digest("forecasting")
"""Versions the stored forecasts and models apart from the rest, because they take long to make again.

Other code affects them only by changing their inputs.
"""
