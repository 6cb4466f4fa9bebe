"""A table as its file holds it, before any column has a meaning."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from storage.errors import InputError
from storage.settings.files import ReadOptions
from storage.text import listed, quote, snake_case

Ints = NDArray[np.integer]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

SAMPLE_ROWS = 200
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\ufeff]")


def tidy(cell: str) -> str:
    """A cell without its padding, its invisible characters and a spreadsheet's ="..." wrapper."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\xa0", " ").replace("\u202f", " ")
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


@dataclass(frozen=True)
class Cells:
    """A column as its distinct texts and each row's index into them, so that each text is parsed only once."""

    codes: Ints
    texts: list[str]

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))

    def where(self, pattern: re.Pattern[str]) -> Mask:
        return np.array([bool(pattern.search(snake_case(text))) for text in self.texts], dtype=bool)[self.codes]

    def take(self, rows: Ints | Mask) -> "Cells":
        return Cells(self.codes[rows], self.texts)

    def merged(self) -> "Cells":
        """With equal texts as one."""
        places: dict[str, int] = {}
        codes = np.array([places.setdefault(text, len(places)) for text in self.texts], dtype=np.int32)
        return Cells(codes[self.codes], list(places))

    def as_column(self) -> pa.ChunkedArray:
        cells = self.merged()
        return pa.chunked_array([pa.DictionaryArray.from_arrays(cells.codes, pa.array(cells.texts, pa.string()))])

    def joined(self, other: "Cells") -> "Cells":
        """Both texts of each row, with a space between."""
        pairs = pa.array(self.codes.astype(np.int64) * len(other.texts) + other.codes).dictionary_encode()
        both = (divmod(pair, len(other.texts)) for pair in pairs.dictionary.to_pylist())
        return Cells(pairs.indices.to_numpy(), [f"{self.texts[a]} {other.texts[b]}".strip() for a, b in both])


@dataclass(frozen=True)
class Origin:
    """Where a quantity came from, and what gave its direction: an option, flexbid's own name, words, or nothing."""

    heading: str
    basis: Literal["option", "name", "words", "assumed"]


@dataclass(frozen=True)
class Sheet:
    """Columns by heading. `places` has the headings of the file in their order, whatever was dropped since.

    `totals` are the rows of sums that were set aside. While the sheet is read, `notes` gathers what was decided, for
    the user to see, `accounted` the columns that were read or named, and `asked` the names that were looked for.
    """

    path: Path
    options: ReadOptions
    columns: dict[str, pa.ChunkedArray]
    lines: Ints
    preamble: list[list[str]] = field(default_factory=list)
    separator: str = ""
    field_counts: Ints | None = None
    line_word: str = "line"
    places: tuple[str, ...] = ()
    is_series: bool = False
    totals: list[dict[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    accounted: set[str] = field(default_factory=set)
    asked: set[str] = field(default_factory=set)
    origins: dict[str, Origin] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, text: str, row: int | None = None) -> InputError:
        place = "" if row is None else f", {self.line_word} {self.lines[row]}"
        return InputError(f"{self.path}{place}: {text}")

    def missing(self, name: str, remedy: str = "") -> InputError:
        found = listed(self.columns, 12)
        return self.error(
            f"no column holds {name}; the columns are {found}. Add it, or pass {remedy}--column {name}=HEADING."
        )

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def take(self, rows: Mask) -> "Sheet":
        if rows.all():
            return self
        columns = {heading: column.filter(pa.array(rows)) for heading, column in self.columns.items()}
        counts = None if self.field_counts is None else self.field_counts[rows]
        return replace(self, columns=columns, lines=self.lines[rows], field_counts=counts)

    def heading(self, name: str, *aliases: str) -> str | None:
        """The heading that the options give for `name`, or else the one that spells it or an alias."""
        found = self.headings(name, *aliases)
        if len(found) > 1:
            raise self.error(f"only one column can be {name}. Give --column {name}=HEADING once.")
        return next(iter(found), None)

    def headings(self, name: str, *aliases: str) -> list[str]:
        """The same for a quantity that several columns may add up to."""
        self.asked.add(name)
        found = []
        for chosen in self.options.headings(name):
            if (heading := self.find(chosen, name)) is None:
                raise self.error(
                    f"there is no column {quote(chosen)}; the columns are {listed(self.columns, 12)}. "
                    f"Correct --column {name}=HEADING."
                )
            found.append(heading)
        spelt = (heading for wanted in (name, *aliases) if (heading := self._spelling(wanted, name)))
        return list(dict.fromkeys(found)) or list(islice(spelt, 1))

    def find(self, typed: str, name: str = "NAME") -> str | None:
        """The column that a user means by a heading, or by a position such as #3."""
        if not (position := re.fullmatch(r"(?:#|column )(\d{1,4})", typed)):
            return self._spelling(typed, name) if typed not in self.columns or self.twins(typed) else typed
        if typed in self.columns:
            return typed
        heading = dict(enumerate(self.places or self.columns, start=1)).get(int(position[1]))
        return heading if heading in self.columns else None

    def position(self, heading: str) -> int:
        return [*self.places, *self.columns].index(heading) + 1

    def address(self, heading: str) -> str:
        """How to name a column in an option."""
        return f'"#{self.position(heading)}"' if self.twins(heading) or " #" in heading else quote(heading)

    def twins(self, heading: str) -> list[str]:
        """The later columns with this heading, if they hold something else."""
        same = [other for other in self.columns if other.startswith(f"{heading} #")]
        return [other for other in same if not self.columns[other].equals(self.columns[heading])]

    def _spelling(self, wanted: str, name: str) -> str | None:
        found = [heading for heading in self.columns if _letters(heading.split(" #")[0]) == _letters(wanted)]
        if others := [other for other in found[1:] if not self.columns[other].equals(self.columns[found[0]])]:
            first, second = (self.position(heading) for heading in (found[0], others[0]))
            raise self.error(
                f"two columns are headed {quote(found[0])}. Choose one by its position, with "
                f'--column {name}="#{first}" or --column {name}="#{second}".'
            )
        return next(iter(found), None)

    def only(self, headings: Iterable[str]) -> "Sheet":
        columns = {heading: self.columns[heading] for heading in headings}
        return replace(self, columns=columns, places=self.places or tuple(self.columns))

    def with_columns(self, added: Mapping[str, Cells]) -> "Sheet":
        return replace(self, columns=self.columns | {name: cells.as_column() for name, cells in added.items()})

    def leave_out(self, headings: Iterable[str], how: str = "Left out") -> None:
        if names := [heading for heading in headings if heading not in self.accounted]:
            self.accounted.update(names)
            self.note(f"{how}: {listed(names, 12)}")

    def required(self, name: str, *aliases: str) -> str:
        if heading := self.heading(name, *aliases):
            return heading
        raise self.missing(name)

    def cells(self, heading: str) -> Cells:
        return _distinct(self.columns[heading])

    def sample(self, heading: str) -> list[str]:
        """Some of the column's distinct texts, from all over it, without the empty one."""
        column = self.columns[heading]
        if len(column) > SAMPLE_ROWS:
            column = column.take(np.linspace(0, len(column) - 1, SAMPLE_ROWS).astype(np.int64))
        texts = [text for text in _distinct(column).texts if text]
        if texts or len(self) <= SAMPLE_ROWS:
            return texts
        return [text for value in pc.unique(self.columns[heading])[:SAMPLE_ROWS] if (text := as_text(value.as_py()))]


def unique_headings(headings: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for place, heading in enumerate(headings, start=1):
        name = " ".join(heading.split()) or f"column {place}"
        while name in names:
            name = f"{name} #{place}"
        names[name] = None
    return list(names)


def _letters(heading: str) -> str:
    return snake_case(heading).replace("_", "") or heading


def _distinct(column: pa.ChunkedArray) -> Cells:
    encoded = column if pa.types.is_dictionary(column.type) else pc.dictionary_encode(column)
    encoded = encoded.unify_dictionaries().combine_chunks()
    distinct = encoded.dictionary
    if pa.types.is_timestamp(distinct.type):
        distinct = distinct.cast(pa.timestamp("s", distinct.type.tz and "UTC"), safe=False).cast(pa.string())
    values = [*distinct.to_pylist(), None]
    codes = encoded.indices.cast(pa.int32()).fill_null(len(values) - 1).to_numpy()
    used = np.zeros(len(values), dtype=bool)
    used[codes] = True
    places: dict[str, int] = {}
    renumbered = np.zeros(len(values), dtype=np.int32)
    for code in np.flatnonzero(used).tolist():
        renumbered[code] = places.setdefault(as_text(values[code]), len(places))
    return Cells(renumbered[codes], list(places))


def as_text(value: object) -> str:
    """A typed value from a workbook or from Parquet, as a text file would hold it."""
    if value is None or value != value:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
