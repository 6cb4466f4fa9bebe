"""NEM12, the interval data of Australia's market, whose clock is ten hours ahead of UTC all year.

Each line is a record, with its type in the first field:

    100,NEM12,...                              the header
    200,NAAA000001,E1B1,1,E1,N1,01009,kWh,30,  a data stream: its metering point, suffix, unit and interval length
    300,20240114,0.12,0.10,...,V               one day of that stream, and its quality
    400,1,20,A                                 the quality of that day's intervals 1 to 20
    900                                        the end
"""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from storage.encoding import decode
from storage.errors import InputError
from storage.readers.sheet import Cells, Floats, Mask, Sheet, clean_cell, long_sheet
from storage.readers.sources import SourceFile
from storage.settings.files import ReadOptions

_DAY_MINUTES = 1440
# With more damage than this, the file is refused.
_DAYS_PER_DAMAGED_LINE = 5
# By the first letter of a stream's suffix.
_REGISTERS = {"E": "import channel", "B": "export channel", "K": "reactive", "Q": "reactive"}
_KWH_PER_UNIT = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0}
# A file begins with record 100. Some portals leave that out, and begin with record 200.
_FIRST_RECORD = re.compile(
    r"[\ufeff\s]*(?:100[,;\t] ?NEM1[23]|200[,;\t]\w{10,11}[,;\t](?:[A-Z]\w)*[,;\t]\w*[,;\t][A-Z]\w[,;\t])"
)


@dataclass(frozen=True)
class _StreamDay:
    """One day of one data stream."""

    line: int
    point: str
    register: str
    midnight: np.datetime64
    values_kwh: Floats
    estimated: Mask

    def set_quality(self, quality: str, first: int, last: int) -> None:
        """Apply a quality flag to the intervals `first` to `last`, counted from 1.

        A is actual and N null. E, S and F are estimates and substitutes. V leaves it to the records 400 that follow.
        """
        if not 1 <= first <= last <= len(self.estimated) or not quality or quality[0] not in "AVNESF":
            raise ValueError
        self.estimated[first - 1 : last] = quality[0] in "ESF"
        if quality[0] == "N":
            self.values_kwh[first - 1 : last] = np.nan


def is_nem12(source: SourceFile) -> bool:
    return bool(_FIRST_RECORD.match(source.head_text().replace('"', "")))


def read_nem12(source: SourceFile, options: ReadOptions) -> Sheet:
    text, _ = decode(source.path, source.read_all(), options.encoding)
    text = text.replace('"', "")
    if "NEM13" in text[:20]:
        raise InputError(f"{source.path}: NEM13 holds single meter readings and no intervals. Ask for NEM12.")
    separator = re.findall("[,;\t]", text[:400])[0]
    days, damaged_lines, is_complete = _parse_records(source, [line.split(separator) for line in text.split("\n")])

    intervals_per_day = np.array([len(day.estimated) for day in days])
    day_of_row = np.repeat(np.arange(len(days)), intervals_per_day)
    first_row_of_day = np.cumsum(intervals_per_day) - intervals_per_day
    step_minutes = (_DAY_MINUTES // intervals_per_day)[day_of_row]
    starts = np.array([day.midnight for day in days])[day_of_row]
    starts += (np.arange(len(day_of_row)) - first_row_of_day[day_of_row]) * step_minutes
    columns: dict[str, Cells | Floats] = {
        "metering point": Cells(day_of_row, [day.point for day in days]),
        "start": _in_market_time(starts),
        "end": _in_market_time(starts + step_minutes),
        "data stream": Cells(day_of_row, [day.register for day in days]),
        "value (kWh)": np.concatenate([day.values_kwh for day in days]),
    }
    estimated = np.concatenate([day.estimated for day in days])
    lines = np.array([day.line for day in days])[day_of_row]
    sheet = long_sheet(source.path, options, columns, estimated, lines)
    sheet.describe_format("NEM12")
    for line in damaged_lines:
        sheet.warn("row_set_aside", f"line {line} is set aside, and leaves a gap: it is damaged, or has no record 200")
    if not is_complete:
        sheet.warn("maybe_truncated", "the closing record 900 is missing, so the file may be cut")
    return sheet


def _parse_records(source: SourceFile, records: list[list[str]]) -> tuple[list[_StreamDay], list[int], bool]:
    """Return the days of all streams, the lines that were set aside, and whether the last record is the closing one."""
    damaged_lines: list[int] = []
    current_day = None
    days: list[_StreamDay] = []
    stream: list[str] = []
    is_complete = False
    for line, fields in enumerate(records, start=1):
        record_type = clean_cell(fields[0])
        if not record_type:
            continue
        try:
            if record_type == "200":
                stream = [clean_cell(field) for field in fields]
            elif record_type == "300":
                current_day = None
                current_day = _parse_day(line, stream, fields)
                days.append(current_day)
            elif record_type == "400":
                if current_day is None:
                    raise ValueError
                current_day.set_quality(clean_cell(fields[3]), first=int(fields[1]), last=int(fields[2]))
            elif record_type not in ("100", "500", "900"):
                stream = []  # It may have been a record 200, so the days that follow could be another stream's.
                raise ValueError
        except (IndexError, ValueError, ZeroDivisionError):
            damaged_lines.append(line)
            if record_type == "400" and current_day is not None:
                current_day.values_kwh[:] = np.nan  # Without its flags, no value of the day can be trusted.
        is_complete = record_type == "900"
    if len(damaged_lines) * _DAYS_PER_DAMAGED_LINE > len(days):
        raise InputError(
            f"{source.path}, line {damaged_lines[0]}: the NEM12 record is damaged, or does not have the unit and the "
            "intervals that its record 200 should state. Get the file again."
        )
    if not days:
        raise InputError(f"{source.path}: the NEM12 file has no record 300, and so no values. Remove it.")
    return days, damaged_lines, is_complete


def _parse_day(line: int, stream: list[str], fields: list[str]) -> _StreamDay:
    """Parse the `fields` of a record 300. `stream` has those of the record 200 above it."""
    suffix = stream[4].upper()
    unit = stream[7].lower()
    step_minutes = int(stream[8])
    if step_minutes < 0 or _DAY_MINUTES % step_minutes:
        raise ValueError
    register = _REGISTERS.get(suffix[0], "stream")
    if unit not in _KWH_PER_UNIT:
        if "channel" in register:
            raise ValueError
        register = "reactive"  # Under this name, any stream that is not energy is left out.
    count = _DAY_MINUTES // step_minutes
    values = np.array([field.strip() or "nan" for field in fields[2 : 2 + count]], dtype=float)
    day = _StreamDay(
        line=line,
        point=stream[1],
        register=f"{register} {suffix}",
        midnight=np.datetime64(datetime.strptime(clean_cell(fields[1]), "%Y%m%d"), "m"),
        values_kwh=values * _KWH_PER_UNIT.get(unit, 1),
        estimated=np.zeros(count, dtype=bool),
    )
    day.set_quality(clean_cell(fields[2 + count]), first=1, last=count)
    return day


def _in_market_time(times: np.ndarray) -> Cells:
    distinct, codes = np.unique(times, return_inverse=True)
    return Cells(codes, [f"{time}+10:00" for time in distinct])
