"""The lake's format version, and how names become paths."""

import hashlib
import json
import re
from pathlib import Path

from storage.errors import InputError
from storage.lake.atomic import replacing

FORMAT_VERSION = 2
FORMAT_FILE = "_format.json"
INPUTS = "inputs"
ARRAYS = "_arrays"
TERMS = "_terms"
SCRATCH = ".scratch"

_PLAIN = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9]")


def path_part(name: str) -> str:
    """One harmless path component for any text. Unlike names stay unlike where the file system ignores case."""
    if _PLAIN.fullmatch(name) and not _WINDOWS_DEVICE.fullmatch(name):
        return name
    hint = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:32]
    return f"{hint or 'x'}+{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()[:16]}"


def check_format(root: Path) -> int | None:
    """Refuse a lake that this version would misread. Returns its format, if it has one."""
    path = root / FORMAT_FILE
    try:
        version = int(json.loads(path.read_bytes())["format"])
    except FileNotFoundError:
        return None
    except NotADirectoryError:
        raise InputError(f"{root} is a file, but flexbid keeps its tables in a folder of that name. Move it.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Restore it from a backup.") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the lake has format {version}, and this flexbid reads formats up to {FORMAT_VERSION}. "
            "Upgrade flexbid. Nothing was changed."
        )
    return version


def mark_format(root: Path) -> None:
    """Called before every write, so that no lake holds data without a version, or under an older one."""
    if check_format(root) != FORMAT_VERSION:
        with replacing(root / FORMAT_FILE, root / SCRATCH) as file:
            file.write(json.dumps({"format": FORMAT_VERSION}).encode())


def damaged(path: Path | str, error: Exception) -> InputError:
    return InputError(f"{path} cannot be read ({error}). Restore it from a backup, or delete it and run again.")
