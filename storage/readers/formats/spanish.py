"""Spanish files with no header, whose columns a standard fixes: load curves, and OMIE's marginal prices.

A load curve's row begins with the metering point (CUPS), the end of the interval, and a flag for summer time:

    ES0031000000000001AA0F;2024/01/14 01:00;0;512;0;;;;;1;1;
"""

import re
from dataclasses import dataclass

from storage.readers.sheet import Cells, Sheet

_SUMMER_TIME = "summer time"
_METHOD = "method"
_FIRST_VALUE = "first value (Wh)"


@dataclass(frozen=True)
class FixedLayout:
    """The headings that a standard gives to a file, which has `title_rows` rows above its data."""

    title: str
    headings: list[str]
    title_rows: int


@dataclass(frozen=True)
class _LoadCurve:
    """One format of load curve."""

    name: str
    row_pattern: str
    value_headings: list[str]
    """The columns after the flag for summer time."""
    last_measured_method: int = 0
    """A value obtained by a method with a higher number is an estimate."""

    @property
    def title(self) -> str:
        return f"Spanish load curve {self.name}"


_CUPS = r"ES\d{16}[A-Z]{2}(?:\d[A-Z])?"
_TIME = r"\d{4}/\d\d/\d\d \d\d:\d\d(?::00)?"
_FIELD = "(?:;[^;]*)"
_ROW_START = f"{_CUPS};{_TIME};[01]"
# Some formats have the type of measurement, 11, after the CUPS.
_TYPED_ROW_START = f"{_CUPS};11;{_TIME};[01]"
_REACTIVE = [f"reactive {quadrant}" for quadrant in (1, 2, 3, 4)]
_ALL_REGISTERS = ["import (kWh)", "export (kWh)", *_REACTIVE, "reactive reserve 1", "reactive reserve 2"]
_REGISTERS_WITH_FLAGS = [heading for register in _ALL_REGISTERS for heading in (register, "flag")]
# The first format whose pattern matches is taken.
_LOAD_CURVES = (
    _LoadCurve("P5D", f"{_ROW_START}{_FIELD}{{1,2}};*", ["import (Wh)", "export (Wh)"]),
    _LoadCurve(
        "F5D",
        rf"{_ROW_START}{_FIELD}{{6}};\d.*",
        ["import (Wh)", "export (Wh)", *_REACTIVE, _METHOD, "firm flag"],
        last_measured_method=1,
    ),
    # Self-consumed and generated energy have the same layout, so the user must say which column is what.
    _LoadCurve("A5D or B5D", f"{_ROW_START};.*", [_FIRST_VALUE, "second value (Wh)"]),
    _LoadCurve(
        "P1 or P2",
        f"{_TYPED_ROW_START}{_FIELD}{{17,}}",
        [*_REGISTERS_WITH_FLAGS, _METHOD, "firm flag"],
        last_measured_method=3,
    ),
    _LoadCurve("F1", f"{_TYPED_ROW_START};.*", [*_ALL_REGISTERS, _METHOD, "firm flag"], last_measured_method=3),
)
_OMIE_HEADINGS = ["year", "month", "day", "period", "price PT (EUR/MWh)", "price ES (EUR/MWh)"]


def find_fixed_layout(first_rows: list[list[str]]) -> FixedLayout | None:
    """Recognize a format from a file's first two non-empty rows."""
    row = first_rows[0]
    line = ";".join(row)
    if line.upper().startswith("MARGINALPDBC") and len(first_rows) > 1:
        return FixedLayout("OMIE", list(_OMIE_HEADINGS), title_rows=1)
    for curve in _LOAD_CURVES:
        if len(row) > 3 and re.fullmatch(curve.row_pattern, line):
            leading = ["CUPS", "type id"] if row[1] == "11" else ["CUPS"]
            headings = [*leading, "end", _SUMMER_TIME, *curve.value_headings]
            # Further columns, such as an invoice number, are headed as ids so that they are not read as values.
            headings += [f"id {number}" for number in range(len(row) - len(headings))]
            return FixedLayout(curve.title, headings, title_rows=0)
    return None


def decode_load_curve_flags(sheet: Sheet) -> Sheet:
    """Turn a load curve's summer time flag into a time zone, and its method into a quality.

    Any other sheet is returned as it is.
    """
    curve = next((curve for curve in _LOAD_CURVES if sheet.preamble == [[curve.title]]), None)
    if curve is None:
        return sheet
    sheet.inform("layout", f"Layout: a {curve.title}")
    if _FIRST_VALUE in sheet.columns and not sheet.options.columns:
        raise sheet.error(
            "the curve has no method, as one of self-consumed (A5D) or generated energy (B5D). For the grid meter's "
            'ask for F5D or P5D, or name a column, as in --column pv_kwh="#5".'
        )
    added = {"time zone": _utc_offsets(sheet)}
    if _METHOD in sheet.columns:
        methods = sheet.cells(_METHOD)
        estimated = [text.isdecimal() and int(text[:4]) > curve.last_measured_method for text in methods.texts]
        added["quality"] = methods.with_texts(["estimated" if flag else "measured" for flag in estimated])
    kept = [heading for heading in sheet.columns if heading not in (_SUMMER_TIME, _METHOD)]
    return sheet.only(kept).with_columns(added)


def _utc_offsets(sheet: Sheet) -> Cells:
    winter_hours = 0 if sheet.options.timezone == "Atlantic/Canary" else 1
    offsets = {"0": f"UTC+{winter_hours}", "1": f"UTC+{winter_hours + 1}"}
    flags = sheet.cells(_SUMMER_TIME)
    for code, text in enumerate(flags.texts):
        if text not in offsets:
            raise sheet.error("the flag for summer time is neither 0 nor 1. Correct it.", flags.first_row(code))
    return flags.with_texts([offsets[text] for text in flags.texts])
