"""Changes numbers in a portfolio's CSV file, and leaves every other byte as the user wrote it."""

import os
import re
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from storage.device_kinds import Column, DeviceKind
from storage.encoding import SNIFF_BYTES, marked_encoding, os_errors_as_input_errors
from storage.errors import InputError
from storage.portfolio.loading import read_columns
from storage.text import snake_case

Changes = Mapping[str, Mapping[str, float]]
"""By `device_id` and then by column."""

_SUFFIXES = (".csv", ".xlsx", ".parquet")
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"\d[\d.,]*(?:[eE][-+]?\d+)?|[.,]\d+")
_BY_HAND = "Enter the values by hand, or save the file as plain CSV."


@dataclass
class _Record:
    fields: list[str]
    """As written, with their quotes and spaces."""
    line_end: str


def device_file(folder: Path, kind: DeviceKind) -> Path:
    """Return the file in which a portfolio lists its devices of this kind."""
    paths = sorted(folder.glob("[!.~]*"))
    return next(path for path in paths if snake_case(path.stem) == kind.file and path.suffix.lower() in _SUFFIXES)


def change_numbers(path: Path, columns: tuple[Column, ...], changes: Changes) -> None:
    """Write the changes, adding columns that the file lacks.

    The new file is read back before it replaces the old one, and must give the changed numbers.
    """
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: only a CSV file can be changed. {_BY_HAND}")
    target = path.resolve()
    draft = target.with_name(f".{target.stem}.draft.csv")
    with os_errors_as_input_errors(path):
        content = target.read_bytes()
    encoding = _lossless_encoding(content)
    text = _changed_text(content.decode(encoding, "surrogateescape"), changes)
    try:
        with draft.open("wb") as file:
            file.write(text.encode(encoding, "surrogateescape"))
            file.flush()
            os.fsync(file.fileno())
        if not _reads_as_intended(draft, target, columns, changes):
            raise InputError(f"{path}: its layout cannot be changed safely, so nothing was written. {_BY_HAND}")
        shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Close it, or check its rights.") from None
    finally:
        draft.unlink(missing_ok=True)


def _lossless_encoding(content: bytes) -> str:
    """Return an encoding that keeps the byte order and its mark. Bytes of a code page pass through UTF-8 as escapes."""
    encoding = marked_encoding(content[:SNIFF_BYTES]) or "utf-8"
    if encoding in ("utf-16", "utf-32"):
        return f"{encoding}-le" if content.startswith(b"\xff\xfe") else f"{encoding}-be"
    return encoding


def _changed_text(text: str, changes: Changes) -> str:
    """Return the text with the changes, or as it is if it has no header with `device_id`."""
    for delimiter in _DELIMITERS:
        records = _split(text, delimiter)
        for position, header in enumerate(records):
            if len(header.fields) > 1 and "device_id" in map(snake_case, header.fields):
                _apply(header, records[position + 1 :], changes, delimiter)
                return "".join(delimiter.join(record.fields) + record.line_end for record in records)
    return text


def _split(text: str, delimiter: str) -> list[_Record]:
    mark = re.escape(delimiter)
    field = re.compile(rf'((?:[\ufeff ]*"(?:[^"]|"")*")?[^{mark}\r\n]*)({mark}|\r*\n|\r|\Z)')
    records = []
    fields = []
    for match in field.finditer(text):
        fields.append(match[1])
        if match[2] != delimiter:
            records.append(_Record(fields, match[2]))
            fields = []
    return records


def _apply(header: _Record, records: list[_Record], changes: Changes, delimiter: str) -> None:
    names = [snake_case(field) for field in header.fields]
    id_position = names.index("device_id")
    rows = [row for row in records if len(row.fields) > max(id_position, 1) and not row.fields[0].startswith("#")]
    decimal_mark = _decimal_mark(rows, names, delimiter)
    quote = '"' if header.fields[id_position].strip().endswith('"') else ""

    for name in dict.fromkeys(name for values in changes.values() for name in values):
        if name not in names:
            width = max(len(record.fields) for record in (header, *rows))
            for record in (header, *rows):
                record.fields += [""] * (width + 1 - len(record.fields))
            header.fields[width] = f"{quote}{name}{quote}"
            names = [snake_case(field) for field in header.fields]
        position = names.index(name)
        cells = [row.fields[position] for row in rows if len(row.fields) > position]
        suffix = "%" if any("%" in cell for cell in cells) else ""
        factor = 100 if suffix or "%" in header.fields[position] else 1
        for row in rows:
            value = changes.get(_plain(row.fields[id_position]), {}).get(name)
            if value is not None:
                row.fields += [""] * (position + 1 - len(row.fields))
                number = np.format_float_positional(factor * value, precision=6, trim="-").replace(".", decimal_mark)
                row.fields[position] = _with_number(row.fields[position], number, suffix, delimiter)


def _decimal_mark(rows: list[_Record], names: list[str], delimiter: str) -> str:
    """Return the mark that the file's quantities use. If all are whole, semicolons suggest a comma."""
    quantities = " ".join(
        field
        for row in rows
        for name, field in zip(names, row.fields, strict=False)
        if name.endswith(("_kw", "_kwh", "_efficiency", "_exponent"))
    )
    found = re.search(r"\d([.,])\d", quantities)
    if found:
        return found[1]
    return "," if delimiter == ";" else "."


def _plain(field: str) -> str:
    """Return a field's text without its quotes, or the `="..."` and apostrophe with which spreadsheets mark text."""
    text = field.strip()
    if text.startswith('"') and text.endswith('"'):
        text = text[1:-1].replace('""', '"').strip()
    return re.sub(r'^="(.*)"$', r"\1", text).removeprefix("'")


def _with_number(field: str, number: str, suffix: str, delimiter: str) -> str:
    """Replace a field's number, and keep its quotes, spaces and unit."""
    changed = _NUMBER.sub(number, field, count=1) if _NUMBER.search(field) else number + suffix
    return f'"{changed.strip()}"' if delimiter in number and '"' not in changed else changed


def _reads_as_intended(draft: Path, original: Path, columns: tuple[Column, ...], changes: Changes) -> bool:
    """Return whether the draft has the changed numbers, and the original's in all other cells."""
    before = read_columns(original, columns)[0].set_index("device_id")
    try:
        after = read_columns(draft, columns)[0].set_index("device_id")
    except InputError:
        return False
    if not after.index.equals(before.index):
        return False
    is_changed = before.index.isin(list(changes))
    for column in columns:
        if column.type != "number":
            continue
        stated = np.array([changes.get(device_id, {}).get(column.name, np.nan) for device_id in before.index])
        expected = np.where(np.isnan(stated), before[column.name], stated)
        may_follow = is_changed & np.isnan(stated) & callable(column.default)  # As a price follows the capacity.
        if not (np.isclose(after[column.name], expected) | may_follow).all():
            return False
    return True
