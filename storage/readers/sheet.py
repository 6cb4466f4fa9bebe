"""The sheet: a table as its file holds it, before any column has a meaning.

Every file format is read into a `Sheet`, and the reader of every kind of input starts from one.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from storage import limits
from storage.errors import InputError, RowError
from storage.notices import Notice
from storage.readers.questions import Answer, OpenQuestionError
from storage.settings.files import ReadOptions
from storage.tables import OWNER_COLUMNS
from storage.text import listed, quote, snake_case

Ints = NDArray[np.integer]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

SAMPLE_ROWS = 200
# Terminal colour codes, NUL, the DOS end-of-file mark, zero-width and direction marks, and the byte-order mark.
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\ufeff]")


class OddRowError(RowError):
    """One row cannot be read, and nothing in that casts doubt on the others."""

    def __init__(self, message: str, line: int = 0, problem: str = "", owner: str = "") -> None:
        super().__init__(message, [(owner, line)])
        self.line = line
        self.problem = problem


@dataclass(frozen=True)
class Cells:
    """A dictionary-encoded column, so that each distinct text is parsed only once.

    Row `i` holds `texts[codes[i]]`.
    """

    codes: Ints
    texts: list[str]

    @classmethod
    def constant(cls, text: str, rows: int) -> "Cells":
        return cls(np.zeros(rows, dtype=np.int32), [text])

    def text_at(self, row: int) -> str:
        return self.texts[self.codes[row]]

    def first_row(self, code: int) -> int:
        """Return the first row that holds `texts[code]`."""
        return int(np.argmax(self.codes == code))

    def rows_where(self, flags: list[bool]) -> Mask:
        """Expand one flag for each distinct text into one for each row."""
        return np.array(flags, dtype=bool)[self.codes]

    def mentioning(self, pattern: re.Pattern[str]) -> Mask:
        """Return the rows whose text, in snake case, matches the pattern."""
        return self.rows_where([bool(pattern.search(snake_case(text))) for text in self.texts])

    def take(self, rows: Ints | Mask) -> "Cells":
        return Cells(self.codes[rows], self.texts)

    def with_texts(self, texts: list[str]) -> "Cells":
        """Return the same rows with each distinct text replaced."""
        return Cells(self.codes, texts)

    def deduplicated(self) -> "Cells":
        """Return the same column with one code for equal texts."""
        code_of: dict[str, int] = {}
        new_codes = np.array([code_of.setdefault(text, len(code_of)) for text in self.texts], dtype=np.int32)
        return Cells(new_codes[self.codes], list(code_of))

    def as_column(self) -> pa.ChunkedArray:
        cells = self.deduplicated()
        return pa.chunked_array([pa.DictionaryArray.from_arrays(cells.codes, pa.array(cells.texts, pa.string()))])

    def joined(self, other: "Cells") -> "Cells":
        """Return both texts of each row, separated by a space."""
        pairs = pa.array(self.codes.astype(np.int64) * len(other.texts) + other.codes).dictionary_encode()
        texts = []
        for pair in pairs.dictionary.to_pylist():
            left, right = divmod(pair, len(other.texts))
            texts.append(f"{self.texts[left]} {other.texts[right]}".strip())
        return Cells(pairs.indices.to_numpy(), texts)


@dataclass(frozen=True)
class Origin:
    """The column or register that a meter quantity was read from, and what decided its direction.

    `basis` is a --column option, flexbid's own column name, the words in the file, or an assumption.
    """

    heading: str
    basis: Literal["option", "name", "words", "assumed"]


@dataclass(frozen=True)
class Sheet:
    """A file's columns by heading, with what is needed to point the user at a cell.

    Headings are unique: see `unique_headings`. The fields from `totals` on are filled in while the sheet is read, and
    a sheet derived with `replace`, `take` or `only` shares them with its parent.
    """

    path: Path
    options: ReadOptions
    columns: dict[str, pa.ChunkedArray]
    lines: Ints
    """Each row's number in the file."""
    preamble: list[list[str]] = field(default_factory=list)
    """The rows above the header."""
    separator: str = ""
    """The field separator of a text file. Empty for other formats."""
    field_counts: Ints | None = None
    """The number of fields on each line of a text file, which tells a truncated line from an empty cell."""
    line_word: str = "line"
    """What messages call a row: "line", "row", "record" or "segment"."""
    file_headings: tuple[str, ...] = ()
    """All headings in the file's order, so that a position such as #3 holds after columns are dropped."""
    is_time_series: bool = False
    """In a time series, words such as "no data" may stand for a missing number."""
    known_ids: Container[str] = ()
    """The portfolio's homes, devices and metering points, by which a column or a heading of ids is recognized."""
    allocations: Callable[[], "Sheet"] | None = None
    """In an EDA report, builds the sheet of what the grid operator allocated within the community."""
    bad_lines: Mapping[str, Collection[int] | None] = field(default_factory=dict)
    """By the id of their owner, the lines that `without_bad_lines` drops, or None for all."""
    totals: list[dict[str, str]] = field(default_factory=list)
    """The rows of sums that were removed, by heading. The readings are checked against them."""
    notices: list[Notice] = field(default_factory=list)
    """What was decided, for the user to see."""
    handled: set[str] = field(default_factory=set)
    """The headings that were read, or reported as left out."""
    looked_up: set[str] = field(default_factory=set)
    """The names that a reader looked for. A --column option for any other name has no effect."""
    origins: dict[str, Origin] = field(default_factory=dict)
    """The column that each meter quantity was read from."""

    def __len__(self) -> int:
        return len(self.lines)

    # Messages

    def location(self, row: int | np.integer) -> str:
        """Return where a row is in the file, such as "line 412"."""
        return f"{self.line_word} {self.lines[row]}"

    def error(self, text: str, row: int | None = None) -> InputError:
        if row is None:
            return InputError(f"{self.path}: {text}")
        return RowError(f"{self.path}, {self.location(row)}: {text}", [(self._owner_at(row), int(self.lines[row]))])

    def question(self, text: str, *answers: Answer, row: int | None = None) -> OpenQuestionError:
        """Return the refusal for something that the file leaves open, and that these options would settle."""
        place = "" if row is None else f", {self.location(row)}"
        return OpenQuestionError(f"{self.path}{place}", text, answers)

    def odd_row(self, problem: str, remedy: str, row: int) -> OddRowError:
        """Return the error for a row that may be set aside if it is a rare exception."""
        message = f"{self.path}, {self.location(row)}: {problem}. {remedy}"
        return OddRowError(message, int(self.lines[row]), problem, self._owner_at(row))

    def missing_column(self, name: str, alternative: str = "") -> InputError:
        """Return the error for a column that was not found. `alternative` is another remedy, ending in "or "."""
        found = listed(self.columns, 12)
        return self.error(
            f"no column holds {name}; the columns are {found}. Add it, or pass {alternative}--column {name}=HEADING."
        )

    def inform(self, code: str, text: str) -> None:
        self._add(Notice.info(code, text))

    def warn(self, code: str, text: str) -> None:
        self._add(Notice.warning(code, text))

    def _add(self, notice: Notice) -> None:
        if notice not in self.notices:
            self.notices.append(notice)

    def describe_format(self, name: str) -> None:
        """Put the name of the file's format before all other notices."""
        self.notices.insert(0, Notice.info("format", f"Format: {name}"))

    def report_left_out(self, headings: Iterable[str]) -> None:
        """Name unread columns that may hold energy. Ingest shows this notice on every run."""
        self._report_unread(headings, "left_out", "Left out")

    def report_unused(self, headings: Iterable[str], label: str = "Not used") -> None:
        """Name unread columns that are unlikely to matter."""
        self._report_unread(headings, "not_used", label)

    def _report_unread(self, headings: Iterable[str], code: str, label: str) -> None:
        unread = [heading for heading in headings if heading not in self.handled]
        if unread:
            self.handled.update(unread)
            self.inform(code, f"{label}: {listed(unread, 12)}")

    # Finding columns

    def heading_for(self, name: str, *aliases: str) -> str | None:
        """Return the heading that --column gives for `name`, or else the one that spells `name` or an alias."""
        found = self.headings_for(name, *aliases)
        if len(found) > 1:
            raise self.error(f"only one column can be {name}. Give --column {name}=HEADING once.")
        return found[0] if found else None

    def required_heading(self, name: str, *aliases: str) -> str:
        if heading := self.heading_for(name, *aliases):
            return heading
        raise self.missing_column(name)

    def headings_for(self, name: str, *aliases: str) -> list[str]:
        """Like `heading_for`, for a quantity that may be the sum of several columns."""
        self.looked_up.add(name)
        found = []
        for typed in self.options.headings(name):
            heading = self.resolve(typed, name)
            if heading is None:
                raise self.error(
                    f"there is no column {quote(typed)}; the columns are {listed(self.columns, 12)}. "
                    f"Correct --column {name}=HEADING."
                )
            found.append(heading)
        if found:
            return list(dict.fromkeys(found))
        for wanted in (name, *aliases):
            if heading := self._heading_spelled_like(wanted, name):
                return [heading]
        return []

    def resolve(self, typed: str, name: str = "NAME") -> str | None:
        """Return the column that a user means by a heading, or by a position such as "#3" or "column 3".

        `name` is what the column is wanted for, and appears in the error for an ambiguous heading.
        """
        position = re.fullmatch(r"(?:#|column )(\d{1,4})", typed)
        if not position:
            if typed in self.columns and not self.differing_namesakes(typed):
                return typed
            return self._heading_spelled_like(typed, name)
        if typed in self.columns:
            return typed
        heading = dict(enumerate(self.file_headings or self.columns, start=1)).get(int(position[1]))
        return heading if heading in self.columns else None

    def position(self, heading: str) -> int:
        """Return a column's position in the file, counted from 1."""
        return [*self.file_headings, *self.columns].index(heading) + 1

    def option_value(self, heading: str) -> str:
        """Return how to name a column in an option: by its heading, or by its position if that is ambiguous."""
        if self.differing_namesakes(heading) or " #" in heading:
            return f'"#{self.position(heading)}"'
        return quote(heading)

    def option_text(self, heading: str) -> str:
        """Return `option_value` without its quotes."""
        is_ambiguous = self.differing_namesakes(heading) or " #" in heading
        return f"#{self.position(heading)}" if is_ambiguous else heading

    def differing_namesakes(self, heading: str) -> list[str]:
        """Return the later columns that have this heading in the file, but other contents."""
        namesakes = [other for other in self.columns if other.startswith(f"{heading} #")]
        return [other for other in namesakes if not self.columns[other].equals(self.columns[heading])]

    def _heading_spelled_like(self, wanted: str, name: str) -> str | None:
        """Return the heading that equals `wanted` apart from case, accents and punctuation."""
        found = [heading for heading in self.columns if _letters(as_written(heading)) == _letters(wanted)]
        if not found:
            return None
        first = found[0]
        for other in found[1:]:
            if not self.columns[other].equals(self.columns[first]):
                raise self.error(
                    f"two columns are headed {quote(first)}. Choose one by its position, with "
                    f'--column {name}="#{self.position(first)}" or --column {name}="#{self.position(other)}".'
                )
        return first

    # Contents

    def cells(self, heading: str) -> Cells:
        return _as_cells(self.columns[heading])

    def sample(self, heading: str) -> list[str]:
        """Return some of a column's distinct, non-empty texts, taken from all over it."""
        column = self.columns[heading]
        if len(column) > SAMPLE_ROWS:
            column = column.take(np.linspace(0, len(column) - 1, SAMPLE_ROWS).astype(np.int64))
        texts = [text for text in _as_cells(column).texts if text]
        if texts or len(self) <= SAMPLE_ROWS:
            return texts
        # The sampled rows are all empty, but a sparse column may have values between them.
        texts = [as_text(value.as_py()) for value in pc.unique(self.columns[heading])[:SAMPLE_ROWS]]
        return [text for text in texts if text]

    @property
    def preamble_cells(self) -> list[str]:
        return [cell for row in self.preamble for cell in row]

    # Derived sheets

    def unread(self) -> "Sheet":
        """Return a copy that can be read without leaving a trace in this sheet."""
        return replace(
            self, totals=list(self.totals), notices=list(self.notices), handled=set(self.handled), origins={}
        )

    def take(self, rows: Mask) -> "Sheet":
        if rows.all():
            return self
        columns = {heading: column.filter(pa.array(rows)) for heading, column in self.columns.items()}
        field_counts = None if self.field_counts is None else self.field_counts[rows]
        return replace(self, columns=columns, lines=self.lines[rows], field_counts=field_counts)

    def without_bad_lines(self) -> "Sheet":
        if not self.bad_lines:
            return self
        owners = self._owners() or Cells.constant("", len(self))
        is_bad = np.zeros(len(self), bool)
        for owner, lines in self.bad_lines.items():
            is_own = owners.rows_where([text == owner or not owner for text in owners.texts])
            is_bad |= is_own if lines is None else is_own & np.isin(self.lines, list(lines))
        # The file's own sums no longer match.
        return replace(self.take(~is_bad), totals=[]) if is_bad.any() else self

    def _owner_at(self, row: int) -> str:
        owners = self._owners()
        return owners.text_at(row) if owners else ""

    def _owners(self) -> Cells | None:
        """Return the column that says whose each row is, by its heading or by an id that is not a short number."""
        for heading in self.columns:
            if snake_case(heading) in OWNER_COLUMNS:
                return self.cells(heading)
        for heading in self.columns:
            if any(text in self.known_ids and (len(text) > 5 or not text.isdigit()) for text in self.sample(heading)):
                return self.cells(heading)
        return None

    def only(self, headings: Iterable[str]) -> "Sheet":
        columns = {heading: self.columns[heading] for heading in headings}
        return replace(self, columns=columns, file_headings=self.file_headings or tuple(self.columns))

    def with_columns(self, added: Mapping[str, Cells]) -> "Sheet":
        return replace(self, columns=self.columns | {name: cells.as_column() for name, cells in added.items()})

    def reshaped(self, columns: dict[str, pa.ChunkedArray], lines: Ints) -> "Sheet":
        """Return a sheet with other rows and columns, to which the file's positions and totals no longer apply."""
        return replace(self, columns=columns, lines=lines, field_counts=None, file_headings=(), totals=[])


def long_sheet(
    path: Path, options: ReadOptions, columns: Mapping[str, Cells | Floats], estimated: Mask, lines: Ints
) -> Sheet:
    """Build the sheet of an MSCONS, NEM12 or EDA file: a row for each metering point, register and interval."""
    limits.check_shape(path, rows=len(lines))
    table = {
        heading: column.as_column() if isinstance(column, Cells) else pa.chunked_array([column])
        for heading, column in columns.items()
    }
    quality = Cells(estimated.view("int8"), ["measured", "estimated"])
    return Sheet(path, options, table, lines).with_columns({"quality": quality})


def concatenate_columns(parts: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    """Join columns of one type end to end, without copying them."""
    return pa.chunked_array([chunk for part in parts for chunk in part.chunks], parts[0].type)


def unique_headings(headings: list[str]) -> list[str]:
    """Name each column uniquely: ["kWh", "", "kWh"] becomes ["kWh", "column 2", "kWh #3"]."""
    names: dict[str, None] = {}
    for position, heading in enumerate(headings, start=1):
        name = " ".join(heading.split()) or f"column {position}"
        while name in names:
            name = f"{name} #{position}"
        names[name] = None
    return list(names)


def as_written(heading: str) -> str:
    """Return a heading without the position that `unique_headings` adds to a repeated one."""
    return heading.split(" #")[0]


def is_unnamed(heading: str) -> bool:
    """Return whether `unique_headings` made this name up for a column with no heading."""
    return heading.startswith("column ")


def clean_cell(cell: str) -> str:
    """Return a cell without its padding, its invisible characters and a spreadsheet's ="..." wrapper."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\xa0", " ").replace("\u202f", " ")
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def as_text(value: object) -> str:
    """Return a typed value from a workbook or from Parquet as a text file would hold it."""
    if value is None or value != value:  # NaN and NaT differ from themselves.
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return clean_cell(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def _letters(heading: str) -> str:
    return snake_case(heading).replace("_", "") or heading


def _as_cells(column: pa.ChunkedArray) -> Cells:
    encoded = column if pa.types.is_dictionary(column.type) else pc.dictionary_encode(column)
    encoded = encoded.unify_dictionaries().combine_chunks()
    dictionary = encoded.dictionary
    if pa.types.is_timestamp(dictionary.type):
        whole_seconds = pa.timestamp("s", "UTC" if dictionary.type.tz else None)
        dictionary = dictionary.cast(whole_seconds, safe=False).cast(pa.string())
    values = [*dictionary.to_pylist(), None]
    codes = encoded.indices.cast(pa.int32()).fill_null(len(values) - 1).to_numpy()
    # Renumber: a filtered column's dictionary has unused values, and cleaning can make two values equal.
    is_used = np.zeros(len(values), dtype=bool)
    is_used[codes] = True
    code_of: dict[str, int] = {}
    new_codes = np.zeros(len(values), dtype=np.int32)
    for code in np.flatnonzero(is_used).tolist():
        new_codes[code] = code_of.setdefault(as_text(values[code]), len(code_of))
    return Cells(new_codes[codes], list(code_of))
