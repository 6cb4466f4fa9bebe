"""Saves the options that worked for a file as a rule in flexbid.toml, for the next file from that source."""

import glob
import json
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path

from storage.encoding import decode
from storage.errors import InputError
from storage.lake.commit import atomic_write
from storage.readers import ReadOptions, read_text
from storage.settings.files import FileRule

_MONTH, _DAY, _YEAR = "(?:0[1-9]|1[0-2])", "[0-3]\\d", "20[1-3]\\d"
# Only dates vary. Any other number may be a meter's, and a rule for one home must not reach another's files.
_DATE = re.compile(
    rf"(?<!\d)(?:{_YEAR}[-_.]?{_MONTH}(?:[-_.]?{_DAY}(?:[T_ -]?\d\d[-_.:]?\d\d(?:[-_.:]?\d\d)?)?)?"
    rf"|(?:{_DAY}[-_.]?)?{_MONTH}[-_.]?{_YEAR})(?!\d)| \(\d+\)(?=\.\w+$)"
)


def rule_text(root: Path, kind: str, files: Sequence[Path], options: ReadOptions, pattern: str) -> tuple[str, str]:
    """The pattern, and the text to add to the settings. With no `pattern`, it is the files' name with any dates."""
    patterns = {_DATE.sub(_any_date, glob.escape(path.name)) for path in files}
    if not pattern and len(patterns) > 1:
        raise InputError('The files are named unlike each other. Give --save a pattern, such as "north-*.csv".')
    rule = FileRule(pattern=pattern or patterns.pop(), **options.model_dump(exclude_defaults=True))
    if stray := next((path for path in files if not rule.matches(path.absolute())), None):
        raise InputError(f'{stray} does not match the pattern "{rule.pattern}". Correct --save.')
    if not (chosen := options.model_dump(exclude_defaults=True)):
        raise InputError("There are no options to save. Leave out --save.")
    lines = [f"{name} = {_toml(value)}" for name, value in {"pattern": rule.pattern, **chosen}.items()]
    text, saved = "\n".join(["", f"[[files.{kind}]]", *lines, ""]), read_text(root / "flexbid.toml")
    try:
        tomllib.loads(saved + "\n" + text)
    except tomllib.TOMLDecodeError:
        raise InputError(
            f"{root / 'flexbid.toml'}: no rule can be added, as files.{kind} is not written as [[files.{kind}]]. "
            "Write it so."
        ) from None
    return rule.pattern, "" if text in saved + "\n" else text


def _any_date(match: re.Match[str]) -> str:
    """The number that a browser adds to a second download may also be absent."""
    return "*" if match[0].endswith(")") else re.sub(r"\d", "?", match[0])


def append_rule(root: Path, text: str) -> None:
    path = (root / "flexbid.toml").resolve()
    before, mode = path.read_bytes(), path.stat().st_mode
    saved, line_end = decode(path, before)[0], "\r\n" if b"\r\n" in before else "\n"
    with atomic_write(path, path.parent / ".saving") as file:
        file.write((saved.rstrip("\n") + "\n" + text).replace("\n", line_end).encode())
    path.chmod(mode)
    (path.parent / ".saving").rmdir()


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
