"""Files with no header, whose columns a standard fixes: Spain's load curves, and OMIE's marginal prices."""

import re

from storage.readers.sheet import Cells, Sheet

_CUPS, _TIME, _ANY = r"ES\d{16}[A-Z]{2}(?:\d[A-Z])?", r"\d{4}/\d\d/\d\d \d\d:\d\d(?::00)?", "[^;]*"
_SEASON, _METHOD = "summer time", "method"
_OPENING = f"{_CUPS};{_TIME};[01]"
_REACTIVE = [f"reactive {quadrant}" for quadrant in (1, 2, 3, 4)]
_RATED = ["import (kWh)", "export (kWh)", *_REACTIVE, "reactive reserve 1", "reactive reserve 2"]
# The first row's pattern, the format's name, its headings, and the highest method that is still a measurement.
_CURVES = (
    (f"{_OPENING}(?:;{_ANY}){{1,2}};*", "P5D", ["import (Wh)", "export (Wh)"], 0),
    (f"{_OPENING}(?:;{_ANY}){{6}};\\d.*", "F5D", ["import (Wh)", "export (Wh)", *_REACTIVE, _METHOD, "firm flag"], 1),
    # Self-consumed and generated energy have one layout, so the user must say which column is what.
    (f"{_OPENING};.*", "A5D or B5D", ["first value (Wh)", "second value (Wh)"], 0),
    (
        f"{_CUPS};11;{_TIME};[01](?:;{_ANY}){{17,}}",
        "P1 or P2",
        [*(name for value in _RATED for name in (value, "flag")), _METHOD, "firm flag"],
        3,
    ),
    (f"{_CUPS};11;{_TIME};[01];.*", "F1", [*_RATED, _METHOD, "firm flag"], 3),
)
_TITLE = "Spanish load curve "


def standard_headings(rows: list[list[str]]) -> tuple[str, list[str], int] | None:
    """From a file's first two rows: the format's title, its headings, and which of the two rows is data."""
    first = ";".join(rows[0])
    if first.upper().startswith("MARGINALPDBC") and len(rows) > 1:
        return "OMIE", ["year", "month", "day", "period", "price PT (EUR/MWh)", "price ES (EUR/MWh)"], 1
    for pattern, name, values, _ in _CURVES:
        if len(rows[0]) > 3 and re.fullmatch(pattern, first):
            measure = ["type id"] if rows[0][1] == "11" else []
            ids = [f"id {place}" for place in range(len(rows[0]) - len(values) - len(measure) - 3)]
            return _TITLE + name, ["CUPS", *measure, "end", _SEASON, *values, *ids], 0
    return None


def with_offsets(sheet: Sheet) -> Sheet:
    """A Spanish curve with its flag for summer time as a zone, and its method as a quality. Any other as it is."""
    curve = next((curve for curve in _CURVES if sheet.preamble == [[_TITLE + curve[1]]]), None)
    if curve is None:
        return sheet
    sheet.note(f"Layout: a {_TITLE}{curve[1]}")
    if "first value (Wh)" in sheet.columns and not sheet.options.columns:
        raise sheet.error(
            "the curve has no method, as one of self-consumed (A5D) or generated energy (B5D). For the grid meter's "
            'ask for F5D or P5D, or name a column, as in --column pv_kwh="#5".'
        )
    winter, seasons = 0 if sheet.options.timezone == "Atlantic/Canary" else 1, sheet.cells(_SEASON)
    offsets = {"0": f"UTC+{winter}", "1": f"UTC+{winter + 1}"}
    if wrong := [code for code, text in enumerate(seasons.texts) if text not in offsets]:
        raise sheet.error("the flag for summer time is neither 0 nor 1. Correct it.", seasons.first_row(wrong[0]))
    added = {"time zone": Cells(seasons.codes, [offsets[text] for text in seasons.texts])}
    if _METHOD in sheet.columns:
        methods = sheet.cells(_METHOD)
        estimated = [text.isdecimal() and int(text[:4]) > curve[3] for text in methods.texts]
        added["quality"] = Cells(methods.codes, ["estimated" if flag else "measured" for flag in estimated])
    return sheet.only(h for h in sheet.columns if h not in (_SEASON, _METHOD)).with_columns(added)
