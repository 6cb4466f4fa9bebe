"""The libraries and the disk."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module

from flows.live.doctor.finding import Finding
from storage.workspace import OpenedWorkspace

_COMPILED = ("lightgbm", "numba", "highspy")
_LEAST_FREE_BYTES = 200e6
# Generous for a day's readings and results, after compression.
_BYTES_PER_ROW = 60


def libraries() -> Iterator[Finding]:
    for name in _COMPILED:
        try:
            import_module(name)
        except (ImportError, OSError) as fault:
            remedy = "Run `brew install libomp`." if sys.platform == "darwin" else "Install flexbid again."
            yield Finding("problem", "libraries", f"{name} does not load ({str(fault).splitlines()[0]}). {remedy}")
            return
    yield Finding("ok", "libraries", f"{', '.join(_COMPILED)} load.")


def disk(site: OpenedWorkspace) -> Finding:
    folder = site.lake.root if site.lake.root.is_dir() else site.root
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(b"flexbid")
        free = shutil.disk_usage(folder).free
    except OSError as fault:
        return Finding("problem", "disk", f"{folder} cannot be written: {fault.strerror}. Check its rights and space.")
    rows = (len(site.portfolio.homes) + len(site.portfolio.devices)) * 1440 / site.settings.site.step_minutes
    if free < _LEAST_FREE_BYTES + 30 * rows * _BYTES_PER_ROW:
        return Finding("problem", "disk", f"Only {free / 1e6:,.0f} MB are free, which may not last a month. Free some.")
    return Finding("ok", "disk", f"{free / 1e9:,.1f} GB are free.")
