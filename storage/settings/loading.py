"""Reads flexbid.toml, and turns its first fault into one message."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from storage.errors import InputError
from storage.readers import read_text
from storage.settings import Settings

Location = tuple[int | str, ...]


def load_settings(path: Path) -> Settings:
    text = read_text(path)
    try:
        return Settings.model_validate(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        if str(error).startswith("Cannot declare"):
            raise InputError(f"{path}: {error}. Move its settings under the table's first heading.") from None
        raise InputError(
            f"{path}: {error}. Write each setting as name = value, with text in straight quotes and a decimal point."
        ) from None
    except ValidationError as error:
        # A misspelt key is also reported as a missing one, and the misspelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{path}{_line(text, fault['loc'])}: {_explain(dict(fault))}") from None


def nearest(name: str, valid: Iterable[str]) -> str | None:
    """The valid name that was most likely meant. One that only adds a unit to `name` counts as near."""
    names, wanted = list(valid), name.lower()
    longer = [candidate for candidate in names if candidate.startswith(f"{wanted}_")]
    return next(iter(longer or get_close_matches(wanted, names, n=1)), None)


def _explain(fault: dict[str, Any]) -> str:
    location = fault["loc"]
    key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in location)
    if fault["type"] == "extra_forbidden":
        return f"{key} is not a setting. {_suggest(location)}"
    if fault["type"] == "missing":
        return f"{key} is missing. Add it." if len(location) > 1 else f"the table [{key}] is missing. Add it."
    if fault["type"] == "value_error":
        return f"{key}: {str(fault['ctx']['error']).rstrip('.')}.".removeprefix(": ")
    if fault["type"] in ("model_type", "dict_type"):
        return f"{key} must be a table. Write [{key}] on a line, and its settings below."
    return f"{key} cannot be {fault['input']!r}. {fault['msg'].replace('Input should', 'It should')}."


def _suggest(location: Location) -> str:
    name = str(location[-1])
    valid = list(_section_at(location[:-1]).model_fields)
    for table, field in Settings.model_fields.items():
        if table != "strategies" and any(name in section.model_fields for section in _sections(field.annotation)):
            return f"It belongs under [{table}]."
    match = nearest(name, valid)
    return f"Did you mean {match}?" if match else f"Remove it, or use one of: {', '.join(valid)}."


def _sections(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _section_at(location: Location) -> type[BaseModel]:
    section: type[BaseModel] = Settings
    keyed = False
    for part in location:
        if keyed or part not in section.model_fields:
            keyed = False
            continue
        annotation = section.model_fields[str(part)].annotation
        keyed = getattr(annotation, "__origin__", None) is dict
        section = next(_sections(annotation), section)
    return section


def _line(text: str, location: Location) -> str:
    """The line, if the key is written exactly once, since the TOML parser keeps no positions."""
    if not location:
        return ""
    written = re.compile(rf"\s*\[*{re.escape(str(location[-1]))}\s*[=\]]")
    found = [number for number, line in enumerate(text.splitlines(), 1) if written.match(line)]
    return f", line {found[0]}" if len(found) == 1 else ""
