"""The lake's folders and format version, and how names become paths."""

import hashlib
import json
import re
from pathlib import Path

from storage.errors import InputError
from storage.lake.damage import damaged_file_error, note_damage

FORMAT_VERSION = 3
FORMAT_FILE = "_format.json"
# The folders beside the result tables.
INPUTS = "inputs"
ARRAYS = "_arrays"  # Working state, as .npz files.
TERMS = "_terms"  # Snapshots of the settings and the portfolio.
SCRATCH = ".scratch"  # Files that are being written. No reader looks here.

_PLAIN = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9]")


def path_part(name: str) -> str:
    """Return a safe path component for any text.

    A name that is not plain gets a hash, so different names stay different even where the file system ignores case.
    """
    if _PLAIN.fullmatch(name) and not _WINDOWS_DEVICE.fullmatch(name):
        return name
    hint = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:32]
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()
    return f"{hint or 'x'}+{digest[:16]}"


def check_format(root: Path) -> int | None:
    """Return the lake's format version, or None if it states none. Refuse one that this release would misread."""
    path = root / FORMAT_FILE
    try:
        version = int(json.loads(path.read_bytes())["format"])
    except FileNotFoundError as error:
        # It is written before any input is published, so look for it again after those.
        if (root / INPUTS).exists() and not path.exists():
            note_damage(damaged_file_error(path, error))
        return None
    except NotADirectoryError:
        raise InputError(f"{root} is a file, but flexbid keeps its tables in a folder of that name. Move it.") from None
    except (OSError, ValueError, KeyError, TypeError, OverflowError) as error:
        note_damage(damaged_file_error(path, error))
        return None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the lake has format {version}, and this flexbid reads formats up to {FORMAT_VERSION}. "
            "Upgrade flexbid. Nothing was changed."
        )
    return version
