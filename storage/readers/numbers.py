"""Parses columns of numbers, with either decimal mark, thousands marks, and units typed into the cells."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from storage.errors import InputError
from storage.readers import vocabulary as vocab
from storage.readers.questions import Answer
from storage.readers.sheet import Cells, Floats, Mask, Sheet
from storage.readers.units import is_unit
from storage.readers.vocabulary import mentions
from storage.text import counted, quote, snake_case

PLACEHOLDERS = {
    *("", "-", "--", "---", "–", "—", "?"),
    *("n/a", "#n/a", "na", "n.a.", "n/e", "nan", "null", "none", "#nv", "k.a.", "unavailable", "unknown"),
}
# "1.234,5", "1 234.5 kWh", "-€3", "€-3", "1.5e3", and the accountant's negatives "(3.5)" and "3.5-".
_NUMBER = re.compile(
    r"(?P<parenthesis>\()?(?P<sign>[+-])?\s*(?P<currency>[€£$])?\s*(?P<minus_after_currency>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)"
    r"(?P<exponent>[eE][+-]?\d+)?"
    r"(?P<trailing_minus>-)?(?(parenthesis)\))\s*(?P<unit>[^\d\s.,:/()+-].*)?"
)
# For each decimal mark, the digits that are valid with it: ungrouped, or in threes with one kind of thousands mark.
_VALID_DIGITS = {
    decimal: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}([{thousands}' ])\d{{3}}(?:\1\d{{3}})*)(?:[{decimal}]\d*)?")
    for decimal, thousands in ((".", ","), (",", "."))
}
_MAX_NUMBER_CHARACTERS = 80
# The typographic minus, dash and apostrophe.
_TO_ASCII = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


@dataclass(frozen=True)
class Numbers:
    """A column's values, and the unit that its cells state, if any."""

    values: Floats
    unit: str = ""


def is_missing(text: str) -> bool:
    """Return whether a cell is empty, or holds a placeholder such as "n/a"."""
    return text.lower() in PLACEHOLDERS


def is_number(text: str) -> bool:
    match = _match_number(text)
    return match is not None and bool(_possible_marks(match))


def holds_numbers(sheet: Sheet, heading: str) -> bool:
    """Return whether at least half of a column's texts are numbers. `read_numbers` reports the others as errors."""
    texts = [text for text in sheet.sample(heading) if not is_missing(text)]
    if any(map(is_number, texts)):
        texts = [text for text in texts if not mentions(text, vocab.NO_DATA)]
    return bool(texts) and 2 * sum(map(is_number, texts)) >= len(texts)


def has_fractions(sheet: Sheet, heading: str) -> bool:
    return any(re.search(r"[.,]\d*[1-9]", text) for text in sheet.sample(heading))


def read_numbers(sheet: Sheet, heading: str) -> Numbers:
    """Parse a column. Empty cells become NaN, and anything else that is not a finite number is refused."""
    refuse_truncated_lines(sheet, heading)
    sheet.handled.add(heading)
    values = _parse_vectorized(sheet, heading)
    numbers = _parse_each_text(sheet, heading) if values is None else Numbers(values)
    is_infinite = np.isinf(numbers.values)
    if is_infinite.any():
        row = int(is_infinite.argmax())
        raise sheet.error(f"{quote(heading)} is infinite. Correct the cell or leave it empty.", row)
    return numbers


def read_in_heading_unit(sheet: Sheet, heading: str) -> Floats:
    """Parse a column whose name ends in its unit. Cells may repeat that unit, but state no other."""
    numbers = read_numbers(sheet, heading)
    unit = snake_case(numbers.unit) or numbers.unit
    suffix = "_pct" if unit == "%" else f"_{unit}"
    if unit and not f"_{snake_case(heading)}".endswith(suffix):
        raise sheet.error(f"the cells of {quote(heading)} are in {quote(numbers.unit)}. Convert them to plain numbers.")
    return numbers.values


def peek_numbers(sheet: Sheet, heading: str) -> Floats:
    """Parse a column that may not be used after all. This leaves no notice, and gives all NaN in place of an error."""
    scratch = replace(sheet, notices=[], handled=set(), field_counts=None)
    try:
        return read_numbers(scratch, heading).values
    except InputError:
        return np.full(len(sheet), np.nan)


def nonzero_rows(sheet: Sheet, heading: str) -> Mask:
    """Return the rows that hold neither zero nor a gap: all of them if the column cannot be parsed."""
    values = peek_numbers(sheet, heading)
    is_unreadable = np.isnan(values).all() and not all(map(is_missing, sheet.sample(heading)))
    return (np.nan_to_num(values) != 0) | is_unreadable


def parse_like_column(sheet: Sheet, heading: str, text: str) -> float:
    """Parse a number from outside the table, such as a total, with the decimal mark of a column."""
    texts = pa.chunked_array([[text, *filter(is_number, sheet.sample(heading))]])
    scratch = replace(sheet, columns={heading: texts}, lines=np.zeros(len(texts), dtype=np.int32))
    return float(peek_numbers(scratch, heading)[0])


def refuse_truncated_lines(sheet: Sheet, heading: str) -> None:
    """Raise if a line of a text file ends before this column."""
    if sheet.field_counts is None:
        return
    is_truncated = sheet.field_counts < sheet.position(heading)
    if is_truncated.any():
        raise sheet.error(
            f"the line ends before its {quote(heading)}. Complete it, with an empty field for a missing value.",
            int(is_truncated.argmax()),
        )


def _parse_vectorized(sheet: Sheet, heading: str) -> Floats | None:
    """Convert the whole column with Arrow. None unless it is typed, or has bare numbers with a certain decimal mark."""
    column = sheet.columns[heading]
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_decimal(column.type):
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy())
    if not pa.types.is_string(column.type):
        return None
    mark = _mark_from_options(sheet) or _proven_mark(sheet.sample(heading))
    if mark != "." and pc.any(pc.match_substring(column, ".")).as_py():  # The points may group thousands.
        return None
    if mark == ",":
        column = pc.replace_substring(column, ",", ".")
    try:
        return np.asarray(pc.if_else(pc.equal(column, ""), None, column).cast(pa.float64()).to_numpy())
    except pa.ArrowInvalid:
        return None


def _parse_each_text(sheet: Sheet, heading: str) -> Numbers:
    cells = sheet.cells(heading)
    column_mark = _mark_of_column(sheet, cells)
    values = np.full(len(cells.texts), np.nan)
    unit = ""

    def error(code: int, problem: str) -> InputError:
        return sheet.error(f"{quote(cells.texts[code])} in {quote(heading)} {problem}", cells.first_row(code))

    for code, text in enumerate(cells.texts):
        if is_missing(text):
            continue
        match = _match_number(text)
        if match is None and sheet.is_time_series and _accept_words_for_gap(sheet, heading, cells, code):
            values[code] = 0.0 if mentions(text, vocab.NOTHING_USED) else np.nan
            continue
        marks = _possible_marks(match) if match else []
        if match is None or not marks:
            problem = f"{quote(text)} in {quote(heading)} is not a number"
            raise sheet.odd_row(problem, "Correct the cell or leave it empty.", cells.first_row(code))
        is_typed_number = not sheet.separator and marks == ["."]
        mark = "." if is_typed_number else column_mark
        if mark and mark not in marks:
            raise error(
                code, f"does not have the decimal mark {quote(mark)} of the other numbers. Write them all in one way."
            )
        if not mark and re.search("[.,]", match["digits"]):
            raise sheet.question(
                f"{quote(text)} in {quote(heading)} may have a decimal mark or a thousands mark. Pass --decimal point "
                "or --decimal comma, or write it with no thousands mark and other than three decimals.",
                Answer("decimal", "comma" if "," in text else "point", placeholder="POINT_OR_COMMA"),
                row=cells.first_row(code),
            )
        cell_unit = match["unit"] or match["currency"] or unit
        if unit and cell_unit.lower() != unit.lower():
            raise error(code, f"is not in {unit}, as the cells before it are. Use one unit in a column.")
        unit = cell_unit
        values[code] = _value(match, mark)
    _refuse_unit_in_some_cells(sheet, heading, cells, values, unit)
    return Numbers(values[cells.codes], unit)


def _value(match: re.Match[str], decimal_mark: str) -> float:
    digits = re.sub(rf"[^\d{decimal_mark}]", "", match["digits"]).replace(",", ".")
    value = float(digits + (match["exponent"] or ""))
    if match["sign"] == "-" or match["parenthesis"] or match["trailing_minus"] or match["minus_after_currency"]:
        return -value
    return value


def _accept_words_for_gap(sheet: Sheet, heading: str, cells: Cells, code: int) -> bool:
    """Return whether a text stands for a missing reading, and warn if so.

    It does if it says so ("keine Daten"), or is a stock phrase that fills at least three rows. Text with a digit, a
    spreadsheet error ("#DIV") and infinity never do.
    """
    text = cells.texts[code]
    if re.search(r"\d|^#|^[+-]?inf", text, re.I) or not any(letter.isalpha() for letter in text):
        return False
    count = int((cells.codes == code).sum())
    if count < 3 and not mentions(text, vocab.NO_DATA):
        return False
    meaning = "zero" if mentions(text, vocab.NOTHING_USED) else "a gap"
    sheet.warn(
        "words_for_number", f"{quote(text)} in {quote(heading)} is taken as {meaning}, in {counted(count, 'row')}"
    )
    return True


def _refuse_unit_in_some_cells(sheet: Sheet, heading: str, cells: Cells, values: Floats, unit: str) -> None:
    """Raise if only some cells state a unit, unless the heading has it too: the other cells may be in any unit."""
    if not unit or (snake_case(unit) and f"_{snake_case(unit)}_" in f"_{snake_case(heading)}_"):
        return
    has_unit = np.array([unit.lower() in unicodedata.normalize("NFKC", text).lower() for text in cells.texts])
    if (~has_unit & (np.abs(values) > 0)).any():
        code = int(has_unit.argmax())
        cell = f"{quote(cells.texts[code])} in {quote(heading)}"
        raise sheet.error(f"{cell} has a unit that other cells lack. Use one unit in a column.", cells.first_row(code))


def _match_number(text: str) -> re.Match[str] | None:
    if len(text) > _MAX_NUMBER_CHARACTERS:
        return None
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TO_ASCII)
    match = _NUMBER.fullmatch(text)
    if match is None or not match["unit"]:
        return match
    unit = match["unit"]
    return match if is_unit(unit) and (snake_case(unit) or unit == "%") else None


def _possible_marks(match: re.Match[str]) -> list[str]:
    """Return the decimal marks with which the digits are a valid number."""
    return [mark for mark, valid in _VALID_DIGITS.items() if valid.fullmatch(match["digits"])]


def _mark_of_column(sheet: Sheet, cells: Cells) -> str:
    """Return a column's decimal mark, or "" if nothing decides it."""
    if mark := _mark_from_options(sheet):
        return mark
    # A workbook's typed numbers always come with points. The column's other cells may be texts with commas.
    with_commas = [] if sheet.separator else [text for text in cells.texts if "," in text]
    if with_commas:
        return _proven_mark(with_commas)
    return _proven_mark(cells.texts) or _mark_of_file(sheet)


def _mark_from_options(sheet: Sheet) -> str:
    return {"point": ".", "comma": ",", None: ""}[sheet.options.decimal]


def _proven_mark(texts: Iterable[str]) -> str:
    """Return the mark that most numbers require: 0,5 and 1234,567 prove the comma, while 1,234 proves nothing."""
    votes = []
    for match in map(_match_number, texts):
        marks = _possible_marks(match) if match else []
        if len(marks) == 1:
            votes.append(marks[0])
    return max(".,", key=votes.count) if votes else ""


def _mark_of_file(sheet: Sheet) -> str:
    texts = [text for heading in sheet.columns if holds_numbers(sheet, heading) for text in sheet.sample(heading)]
    if mark := _proven_mark(texts):
        return mark
    # Commas between fields, and a workbook's typed numbers, go with decimal points.
    return "." if sheet.separator in (",", "") and not any("," in text for text in texts) else ""
