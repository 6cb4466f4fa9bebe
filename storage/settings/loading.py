"""Reads flexbid.toml, and turns its first error into one message that names the line, the key and the remedy."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from storage.encoding import read_text
from storage.errors import InputError, nearest
from storage.settings import Settings
from storage.settings.planning import VariantSettings

Location = tuple[int | str, ...]
"""The path to a key, as pydantic gives it: names of tables and keys, and positions in lists."""


def load_settings(path: Path) -> Settings:
    text = read_text(path)
    try:
        return _parse(text)
    except tomllib.TOMLDecodeError as error:
        if str(error).startswith("Cannot declare"):  # A table appears twice. tomllib has no code for that.
            remedy = "Move its settings under the table's first heading."
        else:
            remedy = "Write each setting as name = value, with text in straight quotes and a decimal point."
        raise InputError(f"{path}: {error}. {remedy}") from None
    except ValidationError as error:
        # A misspelt key is also reported as a missing one, and the misspelling is the cause.
        unknown_keys = [detail for detail in error.errors() if detail["type"] == "extra_forbidden"]
        first = (unknown_keys or error.errors())[0]
        raise InputError(f"{path}{_line_suffix(text, first['loc'])}: {_explain(dict(first))}") from None


@lru_cache(maxsize=4)  # Each task of a backfill reads the file again.
def _parse(text: str) -> Settings:
    return Settings.model_validate(tomllib.loads(text))


def with_variants(settings: Settings, variants: Mapping[str, Mapping[str, Any]]) -> Settings:
    """Return the settings with further tables `[strategies.NAME]`, which are given as dictionaries."""
    if not variants:
        return settings
    strategies = dict(settings.strategies)
    for name, keys in variants.items():
        if name in strategies:
            raise InputError(f'variants: flexbid.toml has a strategy "{name}" already. Give the variant another name.')
        if not isinstance(keys, Mapping):
            raise InputError(f'variants: {name} must be a dictionary of settings, such as {{"battery_scale": 2}}.')
        try:
            strategies[name] = VariantSettings.model_validate(dict(keys))
        except ValidationError as error:
            detail = dict(error.errors()[0])
            detail["loc"] = ("strategies", name, *error.errors()[0]["loc"])
            raise InputError(f"variants: {_explain(detail).removeprefix('strategies.')}") from None
    return settings.model_copy(update={"strategies": strategies})


def _explain(detail: dict[str, Any]) -> str:
    """Return one of pydantic's error details as a sentence for the user."""
    location = detail["loc"]
    key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in location)
    match detail["type"]:
        case "extra_forbidden":
            return f"{key} is not a setting. {_suggest(location)}"
        case "missing":
            return f"{key} is missing. Add it." if len(location) > 1 else f"the table [{key}] is missing. Add it."
        case "value_error":  # One of our own validators, whose message has the remedy.
            message = str(detail["ctx"]["error"]).rstrip(".")
            return f"{key}: {message}." if key else f"{message}."
        case "model_type" | "dict_type":
            return f"{key} must be a table. Write [{key}] on a line, and its settings below."
        case _:
            return f"{key} cannot be {detail['input']!r}. {detail['msg'].replace('Input should', 'It should')}."


def _suggest(location: Location) -> str:
    """Return the remedy for an unknown key: the table that has it, the nearest valid key, or all valid keys."""
    name = str(location[-1])
    for table, field in Settings.model_fields.items():
        if table != "strategies" and any(name in section.model_fields for section in _sections_in(field.annotation)):
            return f"It belongs under [{table}]."
    valid = list(_section_at(location[:-1]).model_fields)
    guess = nearest(name, valid)
    return f"Did you mean {guess}?" if guess else f"Remove it, or use one of: {', '.join(valid)}."


def _sections_in(annotation: object) -> Iterator[type[BaseModel]]:
    """Yield the tables in a type such as `dict[str, VariantSettings]`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)


def _section_at(location: Location) -> type[BaseModel]:
    """Return the table at a location. Positions in lists, and the NAME of `[strategies.NAME]`, are passed over."""
    section: type[BaseModel] = Settings
    is_users_name = False
    for part in location:
        if is_users_name or part not in section.model_fields:
            is_users_name = False
            continue
        annotation = section.model_fields[str(part)].annotation
        is_users_name = get_origin(annotation) is dict
        section = next(_sections_in(annotation), section)
    return section


def _line_suffix(text: str, location: Location) -> str:
    """Return ", line N" if the key is written exactly once. The TOML parser keeps no positions, so we search."""
    if not location:
        return ""
    key_or_heading = re.compile(rf"\s*\[*{re.escape(str(location[-1]))}\s*[=\]]")
    numbers = [number for number, line in enumerate(text.splitlines(), 1) if key_or_heading.match(line)]
    return f", line {numbers[0]}" if len(numbers) == 1 else ""
