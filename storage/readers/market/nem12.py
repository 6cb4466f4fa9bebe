"""NEM12, the interval data of Australia's market. Its clock is ten hours ahead of UTC all year."""

import re
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from storage.encoding import decode, marked_encoding
from storage.errors import InputError
from storage.readers.formats.source import Source
from storage.readers.market.long import long_sheet
from storage.readers.sheet import Cells, Floats, Mask, Sheet, tidy
from storage.settings.files import ReadOptions

_DIRECTIONS = {"E": "import channel", "B": "export channel", "K": "reactive", "Q": "reactive"}
_KWH = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0}


@dataclass(frozen=True)
class _Day:
    line: int
    point: str
    register: str
    midnight: np.datetime64
    values_kwh: Floats
    estimated: Mask

    def mark(self, quality: str, first: int, last: int) -> None:
        """A is actual and N null. E, S and F are estimates and substitutes, and V leaves it to the next records."""
        if not 1 <= first <= last <= len(self.estimated) or not quality or quality[0] not in "AVNESF":
            raise ValueError
        self.estimated[first - 1 : last] = quality[0] in "ESF"
        if quality[0] == "N":
            self.values_kwh[first - 1 : last] = np.nan


def is_nem12(source: Source) -> bool:
    head = source.head(400)
    text = head.decode(marked_encoding(head) or "utf-8", errors="ignore").replace('"', "")
    return bool(re.match(r"[\ufeff\s]*(?:100[,;\t] ?NEM1[23]|200[,;\t]\w{10,11}[,;\t](?:[A-Z]\w)+[,;\t])", text))


def read_nem12(source: Source, options: ReadOptions) -> Sheet:
    text = decode(source.path, source.whole(), options.encoding)[0].replace('"', "")
    if "NEM13" in text[:20]:
        raise InputError(f"{source.path}: NEM13 holds single meter readings and no intervals. Ask for NEM12.")
    separator = re.findall("[,;\t]", text[:400])[0]
    days, is_closed = _days(source, [line.split(separator) for line in text.split("\n")])
    counts = np.array([len(day.estimated) for day in days])
    of_day = np.repeat(np.arange(len(days)), counts)
    minutes = (1440 // counts)[of_day]
    start = np.array([day.midnight for day in days])[of_day]
    start += (np.arange(len(of_day)) - (np.cumsum(counts) - counts)[of_day]) * minutes
    columns: dict[str, Cells | Floats] = {
        "metering point": Cells(of_day, [day.point for day in days]),
        "start": _times(start),
        "end": _times(start + minutes),
        "data stream": Cells(of_day, [day.register for day in days]),
        "value (kWh)": np.concatenate([day.values_kwh for day in days]),
    }
    estimated, lines = np.concatenate([day.estimated for day in days]), np.array([day.line for day in days])[of_day]
    notes = ["Format: NEM12"] + ["Warning: the closing record 900 is missing, so the file may be cut"] * (not is_closed)
    return replace(long_sheet(source.path, options, columns, estimated, lines), notes=notes)


def _days(source: Source, records: list[list[str]]) -> tuple[list[_Day], bool]:
    days: list[_Day] = []
    stream: list[str] = []
    is_closed = False
    for line, fields in enumerate(records, start=1):
        kind = tidy(fields[0])
        try:
            if kind == "200":
                stream = [tidy(field) for field in fields]
            elif kind == "300":
                days.append(_day(line, stream, fields))
            elif kind == "400":
                days[-1].mark(tidy(fields[3]), int(fields[1]), int(fields[2]))
            elif kind not in ("", "100", "500", "900"):
                raise ValueError
        except (IndexError, ValueError, ZeroDivisionError):
            raise InputError(
                f"{source.path}, line {line}: the NEM12 record is damaged, or does not have the unit and the intervals "
                "that its record 200 should state. Get the file again."
            ) from None
        is_closed = kind == "900" or (is_closed and not kind)
    if not days:
        raise InputError(f"{source.path}: the NEM12 file has no record 300, and so no values. Remove it.")
    return days, is_closed


def _day(line: int, stream: list[str], fields: list[str]) -> _Day:
    point, suffix, unit, minutes = stream[1], stream[4].upper(), stream[7].lower(), int(stream[8])
    count, register = 1440 // minutes, f"{_DIRECTIONS.get(suffix[0], 'stream')} {suffix}"
    if minutes < 0 or 1440 % minutes or (unit not in _KWH and "channel" in register):
        raise ValueError
    values = np.array([field.strip() or "nan" for field in fields[2 : 2 + count]], dtype=float) * _KWH.get(unit, 1)
    midnight = np.datetime64(datetime.strptime(tidy(fields[1]), "%Y%m%d"), "m")
    day = _Day(line, point, register if unit in _KWH else f"reactive {suffix}", midnight, values, np.zeros(count, bool))
    day.mark(tidy(fields[2 + count]), 1, count)
    return day


def _times(clock: np.ndarray) -> Cells:
    distinct, codes = np.unique(clock, return_inverse=True)
    return Cells(codes, [f"{time}+10:00" for time in distinct])
