"""The grid's frequency: a reading every few seconds, in Hz or mHz, as it is or as its deviation from 50 Hz."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from storage.readers.kinds.common import build_table, has_any_value, numeric_headings, row_contents
from storage.readers.numbers import read_numbers
from storage.readers.questions import Answer
from storage.readers.sheet import Cells, Floats, Sheet
from storage.readers.times.columns import available_at_heading, find_time_columns
from storage.readers.times.intervals import TimeDefaults, read_instants
from storage.readers.vocabulary import keywords, mentions
from storage.text import quote

NOMINAL_HZ = 50.0

_FREQUENCY = keywords(r"\w*frequen\w* freq f hz mhz")
_DEVIATION = keywords(r"deviation delta df \w*abweichung \w*afwijking ecart")
_UNIT = re.compile(r"(?<![a-z])(m?)hz\b", re.IGNORECASE)
_DOTTED_TIME = r"^(\d\d)\.(\d\d)\.(\d{4}) (\d\d:\d\d:\d\d)$"
# No deviation reaches this, and no frequency lies below it.
_LARGEST_DEVIATION_HZ = 5.0
# The real frequency moves by less than this within a file, and a deviation in mHz by far more.
_LARGEST_SWING_HZ = 2.0


def read_frequency(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read each reading's time and its frequency in Hz. An empty reading is left out."""
    times = _typed_instants(sheet)
    columns = None if times else find_time_columns(sheet)
    heading = _frequency_heading(sheet, time_headings=columns.headings if columns else ["start"])
    values = {"frequency_hz": _read_hertz(sheet, heading)}
    if columns:
        columns.ends = None  # A mean over an interval holds from its start.
        if sheet.options.date_order in (None, "dmy"):
            columns.times = _as_iso(columns.times)
        instants = read_instants(sheet, columns, row_contents(values))
        times = {"start": instants.pop("time"), **instants}
    return build_table(sheet, times, values, has_any_value(values.values()))


def _typed_instants(sheet: Sheet) -> dict[str, Floats]:
    """Return a typed column `start` that has a zone, as seconds. That spares turning millions of times into text."""
    heading = sheet.heading_for("start")
    if heading is None or available_at_heading(sheet):
        return {}
    column = sheet.columns[heading]
    if not pa.types.is_timestamp(column.type) or not column.type.tz or column.null_count:
        return {}
    sheet.handled.add(heading)
    sheet.inform("times", f"Times: {quote(heading)}, with their own zone")
    return {"start": column.cast(pa.timestamp("s", "UTC"), safe=False).cast(pa.int64()).to_numpy().astype(float)}


def _as_iso(times: Cells) -> Cells:
    """Rewrite times such as "31.01.2025 12:00:00" in ISO 8601, which is parsed many times faster."""
    texts = pa.array(times.texts, pa.string())
    return times.with_texts(pc.replace_substring_regex(texts, _DOTTED_TIME, r"\3-\2-\1 \4").to_pylist())


def _frequency_heading(sheet: Sheet, time_headings: list[str]) -> str:
    if named := sheet.heading_for("frequency_hz"):
        return named
    numeric = numeric_headings(sheet, excluding=time_headings)
    found = [heading for heading in numeric if mentions(heading, _FREQUENCY) or _UNIT.search(heading)] or numeric
    if len(found) != 1:
        raise sheet.missing_column("frequency_hz")
    return found[0]


def _with_decimal_mark(sheet: Sheet, heading: str) -> Sheet:
    """Return the sheet with the decimal mark that the column shows. "50,012" has no thousands mark, unless in mHz."""
    texts = sheet.sample(heading)
    if sheet.options.decimal or "mhz" in " ".join([heading, sheet.options.unit or "", *texts]).lower():
        return sheet
    marks = [name for name, mark in (("point", "."), ("comma", ",")) if any(mark in text for text in texts)]
    return replace(sheet, options=sheet.options.model_copy(update={"decimal": marks[0]})) if len(marks) == 1 else sheet


def _read_hertz(sheet: Sheet, heading: str) -> Floats:
    numbers = read_numbers(_with_decimal_mark(sheet, heading), heading)
    values = numbers.values
    measured = values[np.isfinite(values) & (values != 0)]
    stated = sheet.options.unit or numbers.unit
    unit = _UNIT.search(stated or heading.replace("_", " "))
    if stated and unit is None:
        raise sheet.error(f"{quote(heading)} cannot be in {quote(stated)}. Pass --unit Hz or --unit mHz.")
    typical = float(np.median(measured)) if len(measured) else 0.0
    if unit is None:
        # Only the frequency itself is recognized by its size. A deviation may be in Hz or in mHz.
        quartiles = np.quantile(measured, [0.25, 0.75]) if len(measured) else np.zeros(2)
        if np.abs(quartiles - NOMINAL_HZ).max() > _LARGEST_SWING_HZ or mentions(heading, _DEVIATION):
            raise sheet.question(
                f"{quote(heading)} states no unit, and is not a frequency near 50 Hz. If it is the deviation from "
                "50 Hz, pass --unit mHz or --unit Hz.",
                Answer("unit", "mHz", placeholder="UNIT"),
            )
    per_hertz = 1000.0 if unit and unit[1] else 1.0
    unit_name = "mHz" if per_hertz > 1 else "Hz"

    # A column in Hz is a deviation only if the file or the user says so. Otherwise its zeros would pass for 50 Hz.
    may_deviate = per_hertz > 1 or bool(sheet.options.unit) or mentions(heading, _DEVIATION)
    if may_deviate and abs(typical) / per_hertz < _LARGEST_DEVIATION_HZ:
        sheet.inform("column", f"frequency_hz: 50 Hz plus {quote(heading)}, in {unit_name}")
        return (NOMINAL_HZ + values / per_hertz).round(6)
    sheet.inform("column", f"frequency_hz: {quote(heading)}, in {unit_name}")
    is_zero = values == 0
    if is_zero.any():
        sheet.warn("invalid_values", f"{quote(heading)} is 0 where a measurement failed. Each such reading is a gap")
    return np.where(is_zero, np.nan, values / per_hertz)
