"""EDIFACT MSCONS, in which German, Austrian and Luxembourg grid operators send load profiles.

A month of a thousand points has nine million segments, but few that differ. So each distinct one is parsed once, and
the structure is worked out on arrays.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from storage import limits
from storage.encoding import decode, marked_encoding
from storage.errors import InputError
from storage.readers.formats.source import Source
from storage.readers.market.long import long_sheet
from storage.readers.sheet import Cells, Ints, Sheet, quote
from storage.settings.files import ReadOptions

Segment = list[list[str]]

_BLOCK_BYTES = 8 * limits.MEBIBYTE
_LONGEST_SEGMENT = 10_000
_MEASURED, _UNUSABLE = ("220", "46", "79", "136"), ("20", "ZZZ")
_UNITS = {"KWH": "kWh", "KWT": "kW", "MWH": "MWh", "WHR": "Wh", "MAW": "MW", "K3": "kvarh", "K5": "kvar", "KVR": "kvar"}
_TAGS = ("", "UNH", "UNT", "LOC", "LIN", "PIA", "QTY", "DTM+163", "DTM+164", "DTM+672")
_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)?(\d\d)?(?:\d\d)?(?:([+-]\d\d)(\d\d)?)?")


def is_edifact(source: Source) -> bool:
    head = source.head(400)
    text = head.decode(marked_encoding(head) or "latin-1", errors="ignore")
    return bool(re.match(r"[\ufeff\s]*(?:UNA[^\w\s]{4}..\s*UN[BH]|UN[BH]\+)", text))


@dataclass(frozen=True)
class _Interchange:
    """The segments in order, as `codes` into the `distinct` ones. `tags` are positions in `_TAGS`."""

    source: Source
    codes: Ints
    distinct: list[Segment]
    tags: Ints

    def error(self, position: int, text: str) -> InputError:
        return InputError(f"{self.source.path}, segment {position + 1}: {text} Ask the sender for the file again.")

    def where(self, *tags: str) -> Ints:
        return np.flatnonzero(np.isin(self.tags, [_TAGS.index(tag) for tag in tags])).astype(np.int32)

    def last(self, tag: str, before: Ints, since: Ints) -> Ints:
        """For each position the last such segment before it, or -1 if there is none after `since`."""
        positions = np.r_[np.int32(-1), self.where(tag)]
        found = positions[np.searchsorted(positions, before) - 1]
        return np.where(found > since, found, -1)

    def cells(self, positions: Ints, text_of: Callable[[Segment], str]) -> Cells:
        """What `text_of` makes of the segments at the positions, and the empty text at -1."""
        encoded = pa.array(np.where(positions < 0, -1, self.codes[positions])).dictionary_encode()
        codes, texts = encoded.indices.to_numpy(), []
        for index, code in enumerate(encoded.dictionary.to_pylist()):
            try:
                texts.append(text_of(self.distinct[code]) if code >= 0 else "")
            except (IndexError, ValueError):
                shown = quote("+".join(map(":".join, self.distinct[code])))
                raise self.error(int(positions[np.argmax(codes == index)]), f"{shown} cannot be read.") from None
        return Cells(codes, texts)


def read_mscons(source: Source, options: ReadOptions) -> Sheet:
    file = _split(source)
    _check_envelope(file)
    notes, values = ["Format: EDIFACT MSCONS"], file.where("QTY")
    message = file.last("UNH", values, np.array(-1))
    place = file.last("LOC", values, message)
    item = np.maximum(file.last("LIN", values, place), place)
    if (place < 0).any():
        raise file.error(int(values[np.argmax(place < 0)]), "the value belongs to no metering point (LOC).")
    starts, ends = _intervals(file, values, place, item)
    quantity = file.cells(values, _quantity)
    qualifiers, numbers, units = zip(*(text.split(" ") for text in quantity.texts), strict=True)
    register = file.cells(file.last("PIA", values, item), _register)
    columns = {
        "metering point": file.cells(place, lambda segment: max(segment[2], key=len)),
        "start": starts,
        "end": ends,
        "OBIS code": register,
        "unit": Cells(quantity.codes, [_UNITS.get(unit, unit) for unit in units]).merged(),
    }
    unit = columns["unit"].joined(Cells(register.codes, ["kW" * (".5." in text) for text in register.texts]).merged())
    columns["unit"] = Cells(unit.codes, [(text.split() or ["kWh"])[0] for text in unit.texts])
    amounts = np.where(np.isin(qualifiers, _UNUSABLE), np.nan, np.array(numbers, dtype=float))[quantity.codes]
    estimated = ~np.isin(qualifiers, _MEASURED + _UNUSABLE)[quantity.codes]
    sheet = long_sheet(source.path, options, {**columns, "value": amounts}, estimated, values + 1)
    sheet = replace(sheet, line_word="segment", notes=notes)
    timed = np.array([bool(text) for text in starts.texts])[starts.codes]
    if not timed.any():
        raise sheet.error("the message holds single meter readings and no load profile. Ask for the load profile.")
    if not timed.all():
        sheet.note(f"Left out: {int((~timed).sum()):,} single meter readings, which belong to no interval")
    return sheet.take(timed)


def _blocks(source: Source) -> Iterator[str]:
    if (marked_encoding(source.head(400)) or "utf-8") != "utf-8":
        yield decode(source.path, source.whole())[0]
        return
    with source.open() as stream:
        while block := stream.read(_BLOCK_BYTES):
            yield block.removeprefix(b"\xef\xbb\xbf").decode("latin-1")


def _split(source: Source) -> _Interchange:
    known: dict[str, int] = {}
    parts, rest, marks = [], "", ""
    for block in _blocks(source):
        if not marks:
            block = block.lstrip()
            marks, block = (block[3:9], block[9:]) if block.startswith("UNA") else (":+.? '", block)
            # The release character frees the next one of its meaning. Control characters stand in for those.
            released = {marks[3] + marks[place]: chr(1 + place) for place in (3, 0, 1, 5)}
        text = rest + block
        for pair, stand_in in released.items():
            text = text.replace(pair, stand_in)
        text, _, rest = text.rpartition(marks[5])
        if len(rest) > _LONGEST_SEGMENT:
            raise InputError(f"{source.path}: a segment of the EDIFACT file has no end. Ask for the file again.")
        encoded = pc.split_pattern(pa.array([text], pa.large_string()), marks[5]).values.dictionary_encode()
        codes = [known.setdefault(each.strip(), len(known)) for each in encoded.dictionary.to_pylist()]
        parts.append(np.array(codes, dtype=np.int32)[encoded.indices.to_numpy()])
        limits.check_shape(source.path, sum(map(len, parts)) // 3, 0)
    restore = {ord(stand_in): pair[1] for pair, stand_in in released.items()} | {10: None, 13: None}
    distinct = [
        [[part.translate(restore) for part in element.split(marks[0])] for element in text.split(marks[1])]
        for text in (*known, rest.strip())
    ]
    names = [f"DTM+{s[1][0]}" if s[0][0] == "DTM" and len(s) > 1 else s[0][0] for s in distinct]
    order = np.concatenate([*parts, np.array([len(known)], dtype=np.int32)])
    tags = np.array([_TAGS.index(name) if name in _TAGS else 0 for name in names], dtype=np.int8)
    return _Interchange(source, order, distinct, tags[order])


def _check_envelope(file: _Interchange) -> None:
    heads, tails, path = file.where("UNH"), file.where("UNT"), file.source.path
    if others := set(file.cells(heads, lambda segment: segment[2][0]).texts) - {"MSCONS"}:
        raise InputError(f"{path}: this is an EDIFACT {quote(min(others))} message. Only MSCONS holds readings.")
    tags = {segment[0][0] for segment in file.distinct}
    if not len(heads) or len(heads) != len(tails) or ("UNB" in tags and "UNZ" not in tags):
        raise file.error(len(file.codes) - 1, "the MSCONS file breaks off before its end (UNT, UNZ).")
    if any(segment[0] == ["BGM"] and segment[3:4] == [["1"]] for segment in file.distinct):
        raise InputError(f"{path}: the MSCONS message cancels an earlier one. Ingest the one that replaces it.")
    if "QTY" not in tags:
        raise InputError(f"{path}: the MSCONS message holds no values. Remove the file.")


def _intervals(file: _Interchange, values: Ints, place: Ints, item: Ints) -> tuple[Cells, Cells]:
    """A value's own times follow it. In older messages the metering point has a start and a step for all."""
    bounds = np.r_[file.where("QTY", "LIN", "LOC", "UNT"), np.int32(len(file.codes))]
    following = bounds[np.searchsorted(bounds, values, side="right")]
    start, end = (file.last(tag, following, values) for tag in ("DTM+163", "DTM+164"))
    if (half := (start < 0) != (end < 0)).any():
        raise file.error(int(values[half.argmax()]), "the value has only one end of its interval (DTM).")
    starts, ends = file.cells(start, _time), file.cells(end, _time)
    step = file.last("DTM+672", values, place)
    if not (counted := (start < 0) & (step >= 0)).any():
        return starts, ends
    firsts = file.cells(file.last("DTM+163", values[np.searchsorted(values, place)], place)[counted], _time)
    steps = file.cells(step[counted], lambda segment: str(int(segment[1][1][:4])))
    number = (np.arange(len(values)) - np.searchsorted(values, item))[counted]
    minutes = np.array(steps.texts, dtype=int)[steps.codes]
    for cells, after in ((starts, number * minutes), (ends, (number + 1) * minutes)):
        offsets, codes = np.unique(after, return_inverse=True)
        both = firsts.joined(Cells(codes, [str(offset) for offset in offsets]))
        try:
            texts = [_later(*text.split(" ")) for text in both.texts]
        except (TypeError, ValueError, OverflowError):
            raise file.error(int(place[counted][0]), "the metering point's start (DTM+163) is missing.") from None
        if cells is starts:
            starts = _filled(starts, counted, Cells(both.codes, texts))
        else:
            ends = _filled(ends, counted, Cells(both.codes, texts))
    return starts, ends


def _filled(cells: Cells, rows: np.ndarray, others: Cells) -> Cells:
    codes = cells.codes.copy()
    codes[rows] = others.codes + len(cells.texts)
    return Cells(codes, cells.texts + others.texts)


def _later(time: str, minutes: str) -> str:
    return (datetime.fromisoformat(time) + timedelta(minutes=int(minutes))).isoformat()


def _time(segment: Segment) -> str:
    if not (match := _TIME.fullmatch(segment[1][1])):
        raise ValueError
    year, month, day, hour, minute, hours, minutes = (part or "00" for part in match.groups())
    return f"{year}-{month}-{day}T{hour}:{minute}" + (f"{hours}:{minutes}" if match[6] else "")


def _quantity(segment: Segment) -> str:
    qualifier, number, unit = (part.replace(" ", "") for part in [*segment[1], ""][:3])
    return f"{qualifier} {0 if qualifier in _UNUSABLE else float(number.replace(',', '.'))} {unit}"


def _register(segment: Segment) -> str:
    """The OBIS code without its channel, which differs from meter to meter. Medium 1 is electricity."""
    text = ":".join(segment[2])
    if not (code := re.match(r"(\d+)-\w+:(\d+\.\d+\.\d+(?: [A-Z]\.\w+)?)", text)):
        return segment[2][0]
    return code[2] if code[1] == "1" else f"{'gas' if code[1] == '7' else 'heat or water'} {code[0]}"
