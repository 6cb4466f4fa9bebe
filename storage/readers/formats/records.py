"""JSON of any service that holds a table: a list of records with times, or a list for each column."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from storage import limits
from storage.encoding import decode
from storage.readers import vocabulary as words
from storage.readers.formats.source import Source
from storage.readers.sheet import Sheet, as_text
from storage.readers.times.spelling import from_number, has_date
from storage.readers.vocabulary import says
from storage.settings.files import ReadOptions

Record = dict[str, Any]
_DEEPEST = 8


def read_records(source: Source, options: ReadOptions) -> Sheet | None:
    """The longest table in the document, or None. What stands around a record counts as further columns of it."""
    tables: dict[str, list[Record]] = {}
    for name, records in _tables(_parse(decode(source.path, source.whole(), options.encoding)[0]), "", {}, 0):
        tables.setdefault(name, []).extend(records)
    if not tables:
        return None
    name = options.sheet if options.sheet in tables else max(tables, key=lambda name: len(tables[name]))
    assert name is not None
    # Lists with the same fields, such as today's and tomorrow's, are one table.
    alike = [other for other in tables if tables[other][0].keys() == tables[name][0].keys()]
    parts = [name] if options.sheet == name else alike
    records = [record | {"list": part} if len(parts) > 1 else record for part in parts for record in tables[part]]
    headings = list(dict.fromkeys(key for record in records for key in record))
    limits.check_shape(source.path, len(records), len(headings))
    if len(records) * len(headings) > limits.WORKBOOK_CELLS:
        return None
    columns = {h: pa.chunked_array([[_text(record.get(h)) for record in records]], pa.string()) for h in headings}
    preamble = []
    if "utc_offset_seconds" in columns:  # Open-Meteo keeps this offset throughout, whichever zone it names.
        preamble = [["utc_offset_seconds"], [_text(records[0].get("utc_offset_seconds"))]]
        columns = {heading: column for heading, column in columns.items() if not says(words.TIMEZONE, heading)}
    notes = [f"Format: JSON, the records of {', '.join(part or 'the file' for part in parts)}"]
    lines = np.arange(1, len(records) + 1, dtype=np.int32)
    sheet = Sheet(source.path, options, columns, lines, preamble, line_word="record", notes=notes)
    if others := [other for other in tables if other not in parts]:
        sheet.leave_out(others, "Not used, unless named with --sheet")
    return sheet


def _parse(text: str) -> Any:
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError:
            return [json.loads(line) for line in text.splitlines() if line.strip()]
    except (ValueError, RecursionError):
        return None


def _tables(node: Any, name: str, around: Record, depth: int) -> Iterator[tuple[str, list[Record]]]:
    if depth > _DEEPEST:
        return
    if isinstance(node, list):
        records = [_flat(item) for item in node if isinstance(item, dict)]
        if records and any(_is_time(key, value) for key, value in records[0].items()):
            yield name, [around | record for record in records]
        for item in node:
            if isinstance(item, list) or (isinstance(item, dict) and _nests(item)):
                yield from _tables(item, name, around, depth + 1)
    elif isinstance(node, dict):
        lists = {key: v for key, v in node.items() if isinstance(v, list) and v and not isinstance(v[0], dict | list)}
        if len({len(v) for v in lists.values()}) == 1 and any(_is_time(key, v[0]) for key, v in lists.items()):
            yield name, [around | dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
        around = around | {key: value for key, value in node.items() if _describes(key, value)}
        for key, value in node.items():
            yield from _tables(_with_units(value, node.get(f"{key}_units")), key, around, depth + 1)


def _nests(item: Record) -> bool:
    return any(isinstance(value, list | dict) for value in item.values())


def _describes(key: str, value: Any) -> bool:
    """Whether a field says whose the records below it are, or in what unit."""
    is_text = isinstance(value, str) and not has_date(value) and not value.startswith(("/", "http"))
    return is_text or key == "utc_offset_seconds" or (isinstance(value, int) and says(words.POINT, key))


def _with_units(columns: Any, units: Any) -> Any:
    if not (isinstance(columns, dict) and isinstance(units, dict)):
        return columns
    return {f"{key} ({units[key]})" if key in units and key != "time" else key: v for key, v in columns.items()}


def _flat(record: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < _DEEPEST:
            flat |= _flat(value, f"{prefix}{key}.")
        elif not isinstance(value, list | dict):
            flat[_text(prefix + key)] = value
    return flat


def _is_time(key: str, value: Any) -> bool:
    timely = any(says(pattern, key) for pattern in (words.TIME, words.START))
    return has_date(from_number(_text(value)) if timely else _text(value))


def _text(value: Any) -> str:
    return as_text(value).encode(errors="replace").decode()
