"""Format numbers and tables for the terminal, for Markdown and for CSV.

Names of homes, devices and strategies come from users, so each medium escapes what it would otherwise interpret.
"""

import base64
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from flows.report.comparison import Estimate

MISSING = "–"
MINUS = "−"
HALF_CENT_EUR = 0.005
"""A smaller amount would be shown as 0.00."""

_MARKDOWN_SYNTAX = re.compile(r"[\\`*_\[\]<>|&~#!$]")

# A formula starts with = or @, or with a sign that does not belong to a plain number. Some spreadsheets also start
# a new cell after a semicolon, a tab or a line break.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=\s*[=@]|[+\-](?!\d+(\.\d+)?$))")


@dataclass(frozen=True)
class Table:
    """A table of unescaped text."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Sequence[int] = (0,)
    """These columns align left. The others hold numbers, and align right."""

    def without_empty_columns(self) -> "Table":
        columns = range(len(self.headings))
        kept = [column for column in columns if any(row[column] not in (MISSING, "") for row in self.rows)]
        return Table(
            headings=[self.headings[column] for column in kept],
            rows=[[row[column] for column in kept] for row in self.rows],
            text_columns=[kept.index(column) for column in self.text_columns if column in kept],
        )

    def lines(self) -> list[str]:
        """Return aligned lines for a terminal. Signs are ASCII, for narrow encodings and for scripts that read them."""
        rows = [[cell.replace(MINUS, "-").replace(MISSING, "-") for cell in row] for row in (self.headings, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

        def align(column: int, cell: str) -> str:
            return cell.ljust(widths[column]) if column in self.text_columns else cell.rjust(widths[column])

        return ["  ".join(align(column, cell) for column, cell in enumerate(row)).rstrip() for row in rows]


# Numbers and words


def number(value: float | None, digits: int = 2) -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return f"{value:z,.{digits}f}".replace("-", MINUS)


def percent(share: float | None, digits: int = 0) -> str:
    if share is None or not math.isfinite(share):
        return MISSING
    return f"{number(100 * share, digits)} %"


def interval(estimate: Estimate, format_bound: Callable[[float], str] = number) -> str:
    if math.isnan(estimate.low):
        return MISSING
    return f"{format_bound(estimate.low)} to {format_bound(estimate.high)}"


def count(amount: int, noun: str) -> str:
    """Return text such as "1 day" or "1,200 homes"."""
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def local_time(time: pd.Timestamp, timezone: str) -> str:
    return f"{time.tz_convert(timezone):%Y-%m-%d %H:%M %Z}"


def display_name(identifier: str, capitalize: bool = False) -> str:
    """Turn `water_heater` into "water heater", and `ev` into "EV"."""
    text = " ".join(word.upper() if len(word) <= 2 else word for word in identifier.split("_"))
    return text[:1].upper() + text[1:] if capitalize else text


def sentences(parts: Iterable[str]) -> str:
    """Join the parts that are not empty, ending each with a full stop."""
    return " ".join(part if part.endswith(".") else f"{part}." for part in parts if part)


# Markdown


def markdown_text(text: str) -> str:
    """Escape Markdown's syntax, and put the text on one line."""
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", " ".join(text.split()))


def markdown_heading(text: str) -> str:
    return f"### {markdown_text(text)}"


def markdown_bullets(lines: Iterable[str]) -> str:
    return "\n".join(f"- {markdown_text(line)}" for line in lines)


def markdown_table(table: Table, title: str = "") -> str:
    """Return the table under its title, or an empty string if it has no rows."""
    if not table.rows:
        return ""
    alignments = [":--" if column in table.text_columns else "--:" for column in range(len(table.headings))]
    rows = [map(markdown_text, table.headings), alignments, *(map(markdown_text, row) for row in table.rows)]
    body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    body = re.sub(r"(?<=\d) %", "\N{NO-BREAK SPACE}%", body)
    return f"{markdown_heading(title)}\n\n{body}" if title else body


def markdown_image(png: bytes, description: str) -> str:
    return f"![{markdown_text(description)}](data:image/png;base64,{base64.b64encode(png).decode()})"


# CSV


def escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would evaluate as a formula."""
    return _FORMULA_START.sub(r"\1'", cell) if isinstance(cell, str) else cell


def to_csv(table: pd.DataFrame) -> str:
    """Return CSV in which a spreadsheet finds no formula."""
    escaped = table.copy()
    for name in table.select_dtypes(include=["object", "str", "category"]):
        column = table[name].astype(object)
        escaped[name] = column.map({cell: escape_formula(cell) for cell in column.dropna().unique()})
    return escaped.rename(columns=escape_formula).to_csv(index=False, lineterminator="\n")
