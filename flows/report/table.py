"""Tables of text, and the way that numbers are written in them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from flows.report.comparison import Estimate

MISSING = "–"


@dataclass(frozen=True)
class Table:
    """Plain text, which each medium escapes in its own way. The columns in `words` align left, the others right."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = (0,)

    def without_empty_columns(self) -> "Table":
        kept = [i for i in range(len(self.headings)) if any(row[i] not in (MISSING, "") for row in self.rows)]
        words = [kept.index(i) for i in self.words if i in kept]
        return Table([self.headings[i] for i in kept], [[row[i] for i in kept] for row in self.rows], words)

    def lines(self) -> list[str]:
        """For a terminal, whose encoding may be narrow and whose readers may be scripts."""
        rows = [[cell.replace("−", "-").replace("–", "-") for cell in row] for row in (self.headings, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return [
            "  ".join(f"{cell:{'<' if i in self.words else '>'}{widths[i]}}" for i, cell in enumerate(row)).rstrip()
            for row in rows
        ]


def number(value: float | None, digits: int = 2) -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return f"{value:z,.{digits}f}".replace("-", "−")


def percent(share: float | None, digits: int = 0) -> str:
    return MISSING if share is None or not math.isfinite(share) else f"{number(100 * share, digits)} %"


def interval(estimate: Estimate, write: Callable[[float], str] = number) -> str:
    return MISSING if math.isnan(estimate.low) else f"{write(estimate.low)} to {write(estimate.high)}"


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def words(name: str, capital: bool = False) -> str:
    """A name such as `water_heater` or `ev`, as people write it."""
    text = " ".join(word.upper() if len(word) <= 2 else word for word in name.split("_"))
    return text[:1].upper() + text[1:] if capital else text


def sentences(parts: Iterable[str]) -> str:
    return " ".join(part if part.endswith(".") else f"{part}." for part in parts if part)
