"""Saves the options that worked for a file as a rule in flexbid.toml, for the next file from the same sender."""

import glob
import json
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path

from storage.encoding import decode, read_text
from storage.errors import InputError
from storage.lake.commit import atomic_write
from storage.settings.files import FileRule, ReadOptions

_YEAR = r"20[1-3]\d"
_MONTH = r"(?:0[1-9]|1[0-2])"
_DAY = r"[0-3]\d"
_TIME = r"[T_ -]?\d\d[-_.:]?\d\d(?:[-_.:]?\d\d)?"
_YEAR_FIRST = rf"{_YEAR}[-_.]?{_MONTH}(?:[-_.]?{_DAY}(?:{_TIME})?)?"
_YEAR_LAST = rf"(?:{_DAY}[-_.]?)?{_MONTH}[-_.]?{_YEAR}"
_DOWNLOAD_NUMBER = r" \(\d+\)(?=\.\w+$)"  # A browser names a second download "export (2).csv".
# Only these vary. Any other number may be a meter's, and a rule for one home must not reach another's files.
_VARYING_PART = re.compile(rf"(?<!\d)(?:{_YEAR_FIRST}|{_YEAR_LAST})(?!\d)|{_DOWNLOAD_NUMBER}")


def rule_text(root: Path, kind: str, files: Sequence[Path], options: ReadOptions, pattern: str) -> tuple[str, str]:
    """Return the rule's pattern, and the text to append to the settings, which is empty if they have it already.

    An empty `pattern` is derived from the files' name, with wildcards for its dates.
    """
    if not pattern:
        patterns = {_VARYING_PART.sub(_wildcards, glob.escape(path.name)) for path in files}
        if len(patterns) > 1:
            raise InputError('The file names have no common pattern. Give --save a pattern, such as "north-*.csv".')
        pattern = patterns.pop()
    if options.day:
        raise InputError("--day holds for one file only, so it cannot be saved. Leave out --save.")
    chosen = options.model_dump(exclude_defaults=True)
    rule = FileRule(pattern=pattern, **chosen)
    for path in files:
        if not rule.matches(path.absolute()):
            raise InputError(f'{path} does not match the pattern "{rule.pattern}". Correct --save.')
    if not chosen:
        raise InputError("There are no options to save. Leave out --save.")

    lines = [f"{name} = {_to_toml(value)}" for name, value in {"pattern": rule.pattern, **chosen}.items()]
    text = "\n".join(["", f"[[files.{kind}]]", *lines, ""])
    settings_text = read_text(root / "flexbid.toml") + "\n"
    try:
        tomllib.loads(settings_text + text)
    except tomllib.TOMLDecodeError:
        raise InputError(
            f"{root / 'flexbid.toml'}: no rule can be added, as files.{kind} is not written as [[files.{kind}]]. "
            "Write it so."
        ) from None
    return rule.pattern, "" if text in settings_text else text


def append_rule(root: Path, text: str) -> None:
    """Append text to flexbid.toml atomically, keeping the file's line endings and permissions."""
    path = (root / "flexbid.toml").resolve()
    scratch = path.parent / ".saving"
    content = path.read_bytes()
    mode = path.stat().st_mode
    line_end = "\r\n" if b"\r\n" in content else "\n"
    settings_text = decode(path, content)[0]
    with atomic_write(path, scratch) as file:
        file.write((settings_text.rstrip("\n") + "\n" + text).replace("\n", line_end).encode())
    path.chmod(mode)
    scratch.rmdir()


def _wildcards(match: re.Match[str]) -> str:
    """Return "?" for each digit of a date, or "*" for a download's number, which may also be absent."""
    return "*" if match[0].endswith(")") else re.sub(r"\d", "?", match[0])


def _to_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_to_toml(key)} = {_to_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
