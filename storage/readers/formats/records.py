"""JSON or XML from any service, if it holds a table with times.

The table may be nested anywhere in the document, in either of two shapes:

    {"unit": "kWh", "data": [{"start": "2024-03-01T00:00Z", "value": 0.1}, ...]}
    {"hourly": {"time": ["2024-03-01T00:00", ...], "temperature_2m": [4.2, ...]}}

Fields around the table that describe it, such as "unit", become further columns. XML is read in the same way, with
an element's attributes and children as its fields:

    <prices><record><date>2024-03-01</date><from>00:00</from><price>61.2</price></record> ...</prices>
"""

import json
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import pyarrow as pa

from storage import limits
from storage.encoding import decode
from storage.readers import vocabulary as vocab
from storage.readers.replies.markup import ReplyError, parse_xml
from storage.readers.sheet import Sheet, as_text
from storage.readers.sources import SourceFile
from storage.readers.times.parsing import has_date, numeric_time_to_iso
from storage.readers.vocabulary import mentions
from storage.settings.files import ReadOptions

Record = dict[str, Any]
_MAX_DEPTH = 8
_UTC_OFFSET = "utc_offset_seconds"


def read_records(source: SourceFile, options: ReadOptions) -> Sheet | None:
    """Return the table that --sheet names, or else the longest. None if the document has no table."""
    text, _ = decode(source.path, source.read_all(), options.encoding)
    is_xml = text.lstrip().startswith("<")
    document = _parse_xml(text.strip()) if is_xml else _parse_json_or_lines(text)
    tables: dict[str, list[Record]] = {}
    for name, records in _find_tables(document, name="", context={}, depth=0):
        tables.setdefault(name, []).extend(records)
    if not tables:
        return None
    chosen = _choose_tables(tables, options.sheet)
    if len(chosen) == 1:
        records = tables[chosen[0]]
    else:
        records = [record | {"list": name} for name in chosen for record in tables[name]]
    headings = list(dict.fromkeys(key for record in records for key in record))
    limits.check_shape(source.path, len(records), len(headings))
    if len(records) * len(headings) > limits.WORKBOOK_CELLS:
        return None
    columns = {
        heading: pa.chunked_array([[_cell_text(record.get(heading)) for record in records]], pa.string())
        for heading in headings
    }
    preamble = []
    if _UTC_OFFSET in columns:  # Open-Meteo keeps this offset throughout, whichever zone it names.
        preamble = [[_UTC_OFFSET], [_cell_text(records[0].get(_UTC_OFFSET))]]
        columns = {heading: column for heading, column in columns.items() if not mentions(heading, vocab.TIMEZONE)}
    lines = np.arange(1, len(records) + 1, dtype=np.int32)
    sheet = Sheet(source.path, options, columns, lines, preamble, line_word="record")
    sheet.describe_format(
        f"{'XML' if is_xml else 'JSON'}, the records of {', '.join(name or 'the file' for name in chosen)}"
    )
    sheet.report_unused((name for name in tables if name not in chosen), "Not used, unless named with --sheet")
    return sheet


def _choose_tables(tables: dict[str, list[Record]], wanted: str | None) -> list[str]:
    if wanted is not None and wanted in tables:
        return [wanted]
    # Lists with the same fields, such as "today" and "tomorrow", are one table.
    longest = max(tables.values(), key=len)
    return [name for name, records in tables.items() if records[0].keys() == longest[0].keys()]


def _parse_json_or_lines(text: str) -> Any:
    """Parse one document, or one for each line (JSON Lines). Return None if the text is neither."""
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError:
            return [json.loads(line) for line in text.splitlines() if line.strip()]
    except (ValueError, RecursionError):
        return None


def _parse_xml(text: str) -> Any:
    """Return XML in the form of parsed JSON. Return None if it is broken, or if a reader of its own has refused it."""
    try:
        root = parse_xml(text)
    except ReplyError:
        return None
    has_own_reader = root.tag.endswith("_MarketDocument") or root.tag.lower() in ("feed", "html")
    return None if has_own_reader else _element_as_json(root, depth=0)


def _element_as_json(element: Element, depth: int) -> Any:
    """Return an element's text, or else an object of its attributes and children. Repeated children form a list."""
    text = (element.text or "").strip()
    if depth > _MAX_DEPTH or not (len(element) or element.attrib):
        return text
    fields: Record = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
    if text:
        fields["value"] = text
    children: dict[str, list[Any]] = {}
    for child in element:
        children.setdefault(child.tag, []).append(_element_as_json(child, depth + 1))
    for tag, values in children.items():
        fields[tag] = values if len(values) > 1 else values[0]
    return fields


def _find_tables(node: Any, name: str, context: Record, depth: int) -> Iterator[tuple[str, list[Record]]]:
    """Yield each table below a node with the key that holds it. `context` has the describing fields above the node."""
    if depth > _MAX_DEPTH:
        return
    if isinstance(node, list):
        records = [_flatten(item) for item in node if isinstance(item, dict)]
        if records and any(_is_time(key, value) for key, value in records[0].items()):
            yield name, [context | record for record in records]
        for item in node:
            if isinstance(item, list) or (isinstance(item, dict) and _has_children(item)):
                yield from _find_tables(item, name, context, depth + 1)
    elif isinstance(node, dict):
        if records := _records_from_columns(node):
            yield name, [context | record for record in records]
        context = context | {key: value for key, value in node.items() if _describes_records(key, value)}
        for key, value in node.items():
            yield from _find_tables(_with_units(value, node.get(f"{key}_units")), key, context, depth + 1)


def _records_from_columns(node: Record) -> list[Record]:
    """Return an object's lists of scalars as records, if they are equally long and one holds times."""
    columns = {
        key: values
        for key, values in node.items()
        if isinstance(values, list) and values and not isinstance(values[0], dict | list)
    }
    lengths = {len(values) for values in columns.values()}
    if len(lengths) != 1 or not any(_is_time(key, values[0]) for key, values in columns.items()):
        return []
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _has_children(item: Record) -> bool:
    return any(isinstance(value, list | dict) for value in item.values())


def _describes_records(key: str, value: Any) -> bool:
    """Return whether a field may say whose the records below it are, or in what unit. Dates and links do not."""
    is_label = isinstance(value, str) and not has_date(value) and not value.startswith(("/", "http"))
    return is_label or key == _UTC_OFFSET or (isinstance(value, int) and mentions(key, vocab.METERING_POINT))


def _with_units(columns: Any, units: Any) -> Any:
    """Add to each column's name the unit from a sibling object, as Open-Meteo has "hourly_units" beside "hourly"."""
    if not (isinstance(columns, dict) and isinstance(units, dict)):
        return columns
    return {
        f"{key} ({units[key]})" if key in units and key != "time" else key: values for key, values in columns.items()
    }


def _flatten(record: Record, prefix: str = "") -> Record:
    """Turn {"price": {"total": 1}} into {"price.total": 1}. Lists are dropped."""
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < _MAX_DEPTH:
            flat |= _flatten(value, f"{prefix}{key}.")
        elif not isinstance(value, list | dict):
            flat[_cell_text(prefix + key)] = value
    return flat


def _is_time(key: str, value: Any) -> bool:
    text = _cell_text(value)
    return has_date(numeric_time_to_iso(text) if mentions(key, vocab.TIME, vocab.START) else text)


def _cell_text(value: Any) -> str:
    """Return a value as text, without the lone surrogates that JSON allows and Arrow does not."""
    return as_text(value).encode(errors="replace").decode()
