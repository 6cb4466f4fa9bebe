"""EDIFACT MSCONS, in which German, Austrian and Luxembourg grid operators send load profiles.

A file is a sequence of segments. Each ends in ', and has elements divided by + and components divided by a colon.
A ? escapes the next character.

    UNH+1+MSCONS:D:04B:UN:2.4'        a message begins
    LOC+172+50000000013'              a metering point
    LIN+1'PIA+5+1-1?:1.29.0:SRW'      a line item, and the OBIS code of its register
    QTY+220:0.125:KWH'                a value: its status, number and unit
    DTM+163:202403010000?+01:303'     the start of its interval
    DTM+164:202403010015?+01:303'     the end
    UNT+9+1'                          the message ends

A month of a thousand points has nine million segments, but few that differ. So each distinct segment is parsed once,
and the structure is worked out on arrays of positions, in which -1 stands for no segment.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from storage import limits
from storage.encoding import SNIFF_BYTES, decode, marked_encoding
from storage.errors import InputError
from storage.readers.sheet import Cells, Floats, Ints, Mask, Sheet, long_sheet
from storage.readers.sources import SourceFile
from storage.settings.files import ReadOptions
from storage.text import quote

# A segment's elements, each as its components.
Segment = list[list[str]]

_BLOCK_BYTES = 8 * limits.MEBIBYTE
_MAX_SEGMENT_CHARACTERS = 10_000
# The status qualifiers of QTY. Any other marks an estimate or a substitute value.
_MEASURED = ("220", "46", "79", "136")
_UNUSABLE = ("20", "Z30", "ZZZ")  # Unusable, missing, and undefined. Such a value is a gap.
_UNITS = {"KWH": "kWh", "KWT": "kW", "MWH": "MWh", "WHR": "Wh", "MAW": "MW", "K3": "kvarh", "K5": "kvar", "KVR": "kvar"}
_START = "DTM+163"
_END = "DTM+164"
_STEP = "DTM+672"
# The segments that matter. All others get the first, empty tag.
_TAGS = ("", "UNH", "UNT", "LOC", "LIN", "PIA", "QTY", _START, _END, _STEP)
# 20240301, 202403010015 or 20240301001500, perhaps with an offset such as +01.
_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)?(\d\d)?(?:\d\d)?(?:([+-]\d\d)(\d\d)?)?")


def is_edifact(source: SourceFile) -> bool:
    text = source.head_text(default_encoding="latin-1")
    return bool(re.match(r"[\ufeff\s]*(?:UNA[^\w\s]{4}..\s*UN[BH]|UN[BH]\+)", text))


@dataclass(frozen=True)
class _Interchange:
    """A file's segments. The one at position `i` is `distinct[codes[i]]`, and its tag is `_TAGS[tags[i]]`."""

    source: SourceFile
    codes: Ints
    distinct: list[Segment]
    tags: Ints

    def error(self, position: int, text: str) -> InputError:
        return InputError(f"{self.source.path}, segment {position + 1}: {text} Ask the sender for the file again.")

    def positions_of(self, *tags: str) -> Ints:
        return np.flatnonzero(np.isin(self.tags, [_TAGS.index(tag) for tag in tags])).astype(np.int32)

    def last_between(self, tag: str, after: Ints, before: Ints) -> Ints:
        """Return, for each pair of bounds, the position of the last segment with this tag between them, or -1."""
        positions = np.r_[np.int32(-1), self.positions_of(tag)]
        found = positions[np.searchsorted(positions, before) - 1]
        return np.where(found > after, found, -1)

    def cells(self, positions: Ints, text_of: Callable[[Segment], str]) -> Cells:
        """Apply `text_of` to the segments at the positions. Position -1 gives the empty text."""
        encoded = pa.array(np.where(positions < 0, -1, self.codes[positions])).dictionary_encode()
        codes = encoded.indices.to_numpy()
        texts = []
        for index, code in enumerate(encoded.dictionary.to_pylist()):
            try:
                texts.append(text_of(self.distinct[code]) if code >= 0 else "")
            except (IndexError, ValueError):
                shown = quote("+".join(map(":".join, self.distinct[code])))
                raise self.error(int(positions[np.argmax(codes == index)]), f"{shown} cannot be read.") from None
        return Cells(codes, texts)


def read_mscons(source: SourceFile, options: ReadOptions) -> Sheet:
    file = _split_segments(source)
    _check_envelope(file)
    # For each value, the positions of the segments that it belongs to.
    values = file.positions_of("QTY")
    messages = file.last_between("UNH", after=np.array(-1), before=values)
    locations = file.last_between("LOC", after=messages, before=values)
    items = np.maximum(file.last_between("LIN", after=locations, before=values), locations)
    if (locations < 0).any():
        raise file.error(int(values[np.argmax(locations < 0)]), "the value belongs to no metering point (LOC).")

    starts, ends = _intervals(file, values, locations, items)
    numbers, units, estimated = _quantities(file, values)
    registers = file.cells(file.last_between("PIA", after=items, before=values), _register_text)
    columns: dict[str, Cells | Floats] = {
        # Senders differ in which component holds the id. It is the longest.
        "metering point": file.cells(locations, lambda segment: max(segment[2], key=len)),
        "start": starts,
        "end": ends,
        "OBIS code": registers,
        "unit": _with_default_units(units, registers),
        "value": numbers,
    }
    sheet = replace(long_sheet(source.path, options, columns, estimated, lines=values + 1), line_word="segment")
    sheet.describe_format("EDIFACT MSCONS")
    has_interval = starts.rows_where([bool(text) for text in starts.texts])
    if not has_interval.any():
        raise sheet.error("the message holds single meter readings and no load profile. Ask for the load profile.")
    if not has_interval.all():
        count = int((~has_interval).sum())
        sheet.inform("left_out", f"Left out: {count:,} single meter readings, which belong to no interval")
    return sheet.take(has_interval)


# Syntax


@dataclass(frozen=True)
class _Delimiters:
    """The characters that structure a file. A first segment such as UNA:+.? ' may declare others."""

    component: str = ":"
    element: str = "+"
    escape: str = "?"
    segment: str = "'"

    def stand_ins(self) -> dict[str, str]:
        """Return a control character for each escaped delimiter, to replace it while the text is split."""
        # The escaped escape character comes first, so that ??' ends a segment.
        return {
            self.escape + self.escape: "\x04",
            self.escape + self.component: "\x01",
            self.escape + self.element: "\x02",
            self.escape + self.segment: "\x06",
        }


def _read_delimiters(first_block: str) -> tuple[_Delimiters, str]:
    """Return the delimiters, and the text after the segment that declares them."""
    text = first_block.lstrip()
    if not text.startswith("UNA"):
        return _Delimiters(), text
    return _Delimiters(component=text[3], element=text[4], escape=text[6], segment=text[8]), text[9:]


def _text_blocks(source: SourceFile) -> Iterator[str]:
    if (marked_encoding(source.head(SNIFF_BYTES)) or "utf-8") != "utf-8":
        yield decode(source.path, source.read_all())[0]
        return
    with source.open() as stream:
        while block := stream.read(_BLOCK_BYTES):
            yield block.removeprefix(b"\xef\xbb\xbf").decode("latin-1")


def _split_segments(source: SourceFile) -> _Interchange:
    code_of: dict[str, int] = {}
    codes_by_block = []
    delimiters = _Delimiters()
    unfinished = ""
    for number, block in enumerate(_text_blocks(source)):
        if number == 0:
            delimiters, block = _read_delimiters(block)
        text = unfinished + block
        for escaped, stand_in in delimiters.stand_ins().items():
            text = text.replace(escaped, stand_in)
        text, _, unfinished = text.rpartition(delimiters.segment)
        if len(unfinished) > _MAX_SEGMENT_CHARACTERS:
            raise InputError(f"{source.path}: a segment of the EDIFACT file has no end. Ask for the file again.")
        segments = pc.split_pattern(pa.array([text], pa.large_string()), delimiters.segment).values.dictionary_encode()
        file_codes = [code_of.setdefault(segment.strip(), len(code_of)) for segment in segments.dictionary.to_pylist()]
        codes_by_block.append(np.array(file_codes, dtype=np.int32)[segments.indices.to_numpy()])
        limits.check_shape(source.path, rows=sum(map(len, codes_by_block)) // 3)  # A value takes three segments.
    # What follows the last terminator counts as one more segment.
    distinct = _parse_segments([*code_of, unfinished.strip()], delimiters)
    codes = np.concatenate([*codes_by_block, np.array([len(code_of)], dtype=np.int32)])
    tags = np.array([_tag_number(segment) for segment in distinct], dtype=np.int8)
    return _Interchange(source, codes, distinct, tags[codes])


def _parse_segments(texts: list[str], delimiters: _Delimiters) -> list[Segment]:
    restore: dict[int, str | None] = {ord("\n"): None, ord("\r"): None}
    for escaped, stand_in in delimiters.stand_ins().items():
        restore[ord(stand_in)] = escaped[1]
    return [
        [
            [component.translate(restore) for component in element.split(delimiters.component)]
            for element in text.split(delimiters.element)
        ]
        for text in texts
    ]


def _tag_number(segment: Segment) -> int:
    tag = segment[0][0]
    if tag == "DTM" and len(segment) > 1:
        tag = f"DTM+{segment[1][0]}"
    return _TAGS.index(tag) if tag in _TAGS else 0


def _check_envelope(file: _Interchange) -> None:
    """Raise unless the file is complete, and consists of MSCONS messages with values."""
    path = file.source.path
    headers = file.positions_of("UNH")
    trailers = file.positions_of("UNT")
    if other_types := set(file.cells(headers, lambda segment: segment[2][0]).texts) - {"MSCONS"}:
        raise InputError(f"{path}: this is an EDIFACT {quote(min(other_types))} message. Only MSCONS holds readings.")
    tags = {segment[0][0] for segment in file.distinct}
    if not len(headers) or len(headers) != len(trailers) or ("UNB" in tags and "UNZ" not in tags):
        raise file.error(len(file.codes) - 1, "the MSCONS file breaks off before its end (UNT, UNZ).")
    # In BGM+7+NUMBER+1, the message function 1 is a cancellation.
    if any(segment[0] == ["BGM"] and segment[3:4] == [["1"]] for segment in file.distinct):
        raise InputError(f"{path}: the MSCONS message cancels an earlier one. Ingest the one that replaces it.")
    if "QTY" not in tags:
        raise InputError(f"{path}: the MSCONS message holds no values. Remove the file.")


# Times


def _intervals(file: _Interchange, values: Ints, locations: Ints, items: Ints) -> tuple[Cells, Cells]:
    """Return each value's start and end as ISO text. Both are empty for a single meter reading."""
    # A value's own times lie between it and the next value, line item, metering point or end of a message.
    boundaries = np.r_[file.positions_of("QTY", "LIN", "LOC", "UNT"), np.int32(len(file.codes))]
    next_boundaries = boundaries[np.searchsorted(boundaries, values, side="right")]
    start_positions = file.last_between(_START, after=values, before=next_boundaries)
    end_positions = file.last_between(_END, after=values, before=next_boundaries)
    has_one_end = (start_positions < 0) != (end_positions < 0)
    if has_one_end.any():
        raise file.error(int(values[has_one_end.argmax()]), "the value has only one end of its interval (DTM).")
    starts = file.cells(start_positions, _time_text)
    ends = file.cells(end_positions, _time_text)

    # In older messages the values have no times. The metering point has a start and a step for all of them.
    step_positions = file.last_between(_STEP, after=locations, before=values)
    is_implicit = (start_positions < 0) & (step_positions >= 0)
    if not is_implicit.any():
        return starts, ends
    first_values = values[np.searchsorted(values, locations)]
    origins = file.cells(file.last_between(_START, after=locations, before=first_values)[is_implicit], _time_text)
    steps = file.cells(step_positions[is_implicit], lambda segment: str(int(segment[1][1][:4])))
    step_minutes = np.array(steps.texts, dtype=int)[steps.codes]
    index_in_item = (np.arange(len(values)) - np.searchsorted(values, items))[is_implicit]
    try:
        implicit_starts = _add_minutes(origins, index_in_item * step_minutes)
        implicit_ends = _add_minutes(origins, (index_in_item + 1) * step_minutes)
    except (ValueError, OverflowError):
        raise file.error(int(locations[is_implicit][0]), "the metering point's start (DTM+163) is missing.") from None
    return _overwrite(starts, is_implicit, implicit_starts), _overwrite(ends, is_implicit, implicit_ends)


def _add_minutes(times: Cells, minutes: Ints) -> Cells:
    distinct_minutes, codes = np.unique(minutes, return_inverse=True)
    pairs = times.joined(Cells(codes, [str(count) for count in distinct_minutes]))
    texts = []
    for pair in pairs.texts:
        time, count = pair.split(" ")
        texts.append((datetime.fromisoformat(time) + timedelta(minutes=int(count))).isoformat())
    return pairs.with_texts(texts)


def _overwrite(cells: Cells, rows: Mask, replacements: Cells) -> Cells:
    codes = cells.codes.copy()
    codes[rows] = replacements.codes + len(cells.texts)
    return Cells(codes, cells.texts + replacements.texts)


def _time_text(segment: Segment) -> str:
    match = _TIME.fullmatch(segment[1][1])
    if not match:
        raise ValueError
    year, month, day, hour, minute, offset_hours, offset_minutes = (part or "00" for part in match.groups())
    offset = f"{offset_hours}:{offset_minutes}" if match[6] else ""
    return f"{year}-{month}-{day}T{hour}:{minute}{offset}"


# Values and registers


def _quantities(file: _Interchange, values: Ints) -> tuple[Floats, Cells, Mask]:
    """Return each value's number (NaN if it is marked unusable), its unit, and whether it is estimated."""
    quantities = file.cells(values, _quantity_text)
    statuses, numbers, units = zip(*(text.split(" ") for text in quantities.texts), strict=True)
    usable_numbers = np.where(np.isin(statuses, _UNUSABLE), np.nan, np.array(numbers, dtype=float))
    unit_cells = quantities.with_texts([_UNITS.get(unit, unit) for unit in units]).deduplicated()
    is_estimated = ~np.isin(statuses, _MEASURED + _UNUSABLE)
    return usable_numbers[quantities.codes], unit_cells, is_estimated[quantities.codes]


def _quantity_text(segment: Segment) -> str:
    """Return a QTY segment's status, number and unit, separated by spaces. The unit may be empty."""
    status, number, unit = (component.replace(" ", "") for component in [*segment[1], ""][:3])
    value = 0 if status in _UNUSABLE else float(number.replace(",", "."))
    return f"{status} {value} {unit}"


def _with_default_units(units: Cells, registers: Cells) -> Cells:
    """Fill in missing units from the OBIS code: x.5.x is a mean power in kW, and any other is in kWh."""
    defaults = registers.with_texts(["kW" if ".5." in text else "kWh" for text in registers.texts]).deduplicated()
    # Each text is "stated default", or the default alone, so its first word is the unit to use.
    stated_then_default = units.joined(defaults)
    return stated_then_default.with_texts([text.split()[0] for text in stated_then_default.texts])


def _register_text(segment: Segment) -> str:
    """Return a PIA segment's OBIS code. For electricity, 1-1:1.29.0 becomes 1.29.0, as the channel varies."""
    match = re.match(r"(?P<medium>\d+)-\w+:(?P<code>\d+\.\d+\.\d+(?: [A-Z]\.\w+)?)", ":".join(segment[2]))
    if not match:
        return segment[2][0]
    if match["medium"] == "1":
        return match["code"]
    medium = "gas" if match["medium"] == "7" else "heat or water"
    return f"{medium} {match[0]}"
