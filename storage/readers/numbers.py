"""Numbers, however they are written."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from storage.errors import InputError
from storage.readers import vocabulary as words
from storage.readers.sheet import Cells, Floats, Mask, Sheet, quote
from storage.readers.units import is_unit
from storage.readers.vocabulary import says, snake_case
from storage.text import counted

NO_VALUE = {
    *("", "-", "--", "---", "–", "—", "?", "n/a", "#n/a", "na", "n.a.", "n/e", "nan", "null", "none", "#nv", "k.a."),
    *("unavailable", "unknown"),
}
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[+-])?\s*(?P<currency>[€£$])?\s*(?P<late_sign>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)"
    r"(?P<power>[eE][+-]?\d+)?"
    r"(?P<minus>-)?(?(open)\))\s*(?P<unit>[^\d\s.,:/()+-].*)?"
)
_VALID = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}([{group}' ])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?")
    for mark, group in ((".", ","), (",", "."))
}
_LONGEST = 80
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


@dataclass(frozen=True)
class Numbers:
    """`unit` is what was typed beside the numbers, if anything."""

    values: Floats
    unit: str = ""


def is_number(text: str) -> bool:
    match = _match(text)
    return match is not None and bool(_marks(match))


def holds_numbers(sheet: Sheet, heading: str) -> bool:
    """Whether most cells are numbers. The others are then faults, which `read_numbers` reports."""
    texts = [text for text in sheet.sample(heading) if text.lower() not in NO_VALUE]
    if any(map(is_number, texts)):
        texts = [text for text in texts if not says(words.NO_DATA, text)]
    return bool(texts) and 2 * sum(map(is_number, texts)) >= len(texts)


def read_numbers(sheet: Sheet, heading: str) -> Numbers:
    """Empty cells are NaN. Anything else that is not a finite number is refused."""
    check_complete(sheet, heading)
    sheet.accounted.add(heading)
    values = _convert_plain(sheet, heading)
    numbers = _convert_each(sheet, heading) if values is None else Numbers(values)
    if (infinite := np.isinf(numbers.values)).any():
        raise sheet.error(f"{quote(heading)} is infinite. Correct the cell or leave it empty.", int(infinite.argmax()))
    return numbers


def peek_numbers(sheet: Sheet, heading: str) -> Floats:
    """The numbers of a column that may not be used after all: with no note, and all NaN if any is faulty."""
    try:
        return read_numbers(replace(sheet, notes=[], accounted=set(), field_counts=None), heading).values
    except InputError:
        return np.full(len(sheet), np.nan)


def nonzero_rows(sheet: Sheet, heading: str) -> Mask:
    """Where a column holds more than zeros and gaps. One that cannot be read must not pass for empty."""
    values = peek_numbers(sheet, heading)
    is_faulty = np.isnan(values).all() and any(text.lower() not in NO_VALUE for text in sheet.sample(heading))
    return (np.nan_to_num(values) != 0) | is_faulty


def has_fractions(sheet: Sheet, heading: str) -> bool:
    return any(re.search(r"[.,]\d*[1-9]", text) for text in sheet.sample(heading))


def number_like(sheet: Sheet, heading: str, text: str) -> float:
    """A number from outside the table, such as a total, read with the decimal mark of a column."""
    texts = pa.chunked_array([[text, *(sample for sample in sheet.sample(heading) if is_number(sample))]])
    alone = replace(sheet, columns={heading: texts}, lines=np.zeros(len(texts), dtype=np.int32))
    return float(peek_numbers(alone, heading)[0])


def read_in_unit(sheet: Sheet, heading: str) -> Floats:
    """For a column whose name fixes its unit: cells may repeat that unit, but state no other."""
    numbers = read_numbers(sheet, heading)
    unit = snake_case(numbers.unit) or numbers.unit
    if unit and not f"_{snake_case(heading)}".endswith(f"_{'pct' if unit == '%' else unit}"):
        raise sheet.error(f"the cells of {quote(heading)} are in {quote(numbers.unit)}. Convert them to plain numbers.")
    return numbers.values


def check_complete(sheet: Sheet, heading: str) -> None:
    if sheet.field_counts is not None and (short := sheet.field_counts < sheet.position(heading)).any():
        raise sheet.error(
            f"the line ends before its {quote(heading)}. Complete it, with an empty field for a missing value.",
            int(short.argmax()),
        )


def _convert_plain(sheet: Sheet, heading: str) -> Floats | None:
    """The whole column at once, if it is typed or holds bare numbers whose decimal mark is beyond doubt."""
    column = sheet.columns[heading]
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_decimal(column.type):
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy())
    mark = _stated_mark(sheet) or _proven_mark(sheet.sample(heading))
    if not pa.types.is_string(column.type) or (mark == "," and pc.any(pc.match_substring(column, ".")).as_py()):
        return None
    if not mark and pc.any(pc.match_substring(column, ".")).as_py():
        return None
    column = pc.replace_substring(column, ",", ".") if mark == "," else column
    try:
        return np.asarray(pc.if_else(pc.equal(column, ""), None, column).cast(pa.float64()).to_numpy())
    except pa.ArrowInvalid:
        return None


def _convert_each(sheet: Sheet, heading: str) -> Numbers:
    cells = sheet.cells(heading)
    # Beside a workbook's own numbers, which come with points, there may be texts with commas.
    commas = [] if sheet.separator else [text for text in cells.texts if "," in text]
    usual = _stated_mark(sheet) or (
        _proven_mark(commas) if commas else _proven_mark(cells.texts) or _mark_of_file(sheet)
    )
    values, unit = np.full(len(cells.texts), np.nan), ""
    for code, text in enumerate(cells.texts):
        if text.lower() in NO_VALUE:
            continue
        match, fault = _match(text), ""
        if match is None and sheet.is_series and _stands_for_gap(sheet, heading, cells, code):
            values[code] = 0.0 if says(words.NOTHING_USED, text) else np.nan
            continue
        marks = _marks(match) if match else []
        mark = "." if not sheet.separator and marks == ["."] else usual
        if match is None or not marks:
            fault = "is not a number. Correct the cell or leave it empty."
        elif mark and mark not in marks:
            fault = f"does not have the decimal mark {quote(mark)} of the other numbers. Write them all in one way."
        elif not mark and re.search("[.,]", match["digits"]):
            fault = (
                "may have a decimal mark or a thousands mark. Pass --decimal point or --decimal comma, "
                "or write it with no thousands mark and other than three decimals."
            )
        elif (typed := match["unit"] or match["currency"] or unit).lower() != (unit or typed).lower():
            fault = f"is not in {unit}, as the cells before it are. Use one unit in a column."
        else:
            unit = typed
            digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
            negative = match["open"] or match["minus"] or match["late_sign"] or match["sign"] == "-"
            values[code] = float(digits + (match["power"] or "")) * (-1 if negative else 1)
        if fault:
            raise sheet.error(f"{quote(text)} in {quote(heading)} {fault}", cells.first_row(code))
    _check_lone_unit(sheet, heading, cells, values, unit)
    return Numbers(values[cells.codes], unit)


def _stands_for_gap(sheet: Sheet, heading: str, cells: Cells, code: int) -> bool:
    """Words with no digit do, if they say so or are a stock phrase that stands in several rows."""
    text = cells.texts[code]
    if re.search(r"\d|^#|^[+-]?inf", text, re.I) or not any(letter.isalpha() for letter in text):
        return False
    count = int((cells.codes == code).sum())
    if count < 3 and not says(words.NO_DATA, text):
        return False
    meaning = "zero" if says(words.NOTHING_USED, text) else "a gap"
    sheet.note(f"Warning: {quote(text)} in {quote(heading)} is taken as {meaning}, in {counted(count, 'row')}")
    return True


def _check_lone_unit(sheet: Sheet, heading: str, cells: Cells, values: Floats, unit: str) -> None:
    """A unit in only some cells must be the heading's: it says nothing about the others."""
    if not unit or (snake_case(unit) and f"_{snake_case(unit)}_" in f"_{snake_case(heading)}_"):
        return
    typed = np.array([unit.lower() in unicodedata.normalize("NFKC", text).lower() for text in cells.texts])
    if (~typed & (np.abs(values) > 0)).any():
        code = int(typed.argmax())
        text = f"{quote(cells.texts[code])} in {quote(heading)}"
        raise sheet.error(f"{text} has a unit that other cells lack. Use one unit in a column.", cells.first_row(code))


def _match(text: str) -> re.Match[str] | None:
    if len(text) > _LONGEST:
        return None
    match = _NUMBER.fullmatch(text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_SIGNS))
    if match and (unit := match["unit"]) and not (is_unit(unit) and (snake_case(unit) or unit == "%")):
        return None
    return match


def _marks(match: re.Match[str]) -> list[str]:
    """The decimal marks under which the digits are a number."""
    return [mark for mark, valid in _VALID.items() if valid.fullmatch(match["digits"])]


def _stated_mark(sheet: Sheet) -> str:
    return {"point": ".", "comma": ",", None: ""}[sheet.options.decimal]


def _proven_mark(texts: Iterable[str]) -> str:
    """The mark that most numbers need: 0,5 and 1234,567 prove the comma, while 1,234 proves nothing."""
    proofs = [marks[0] for match in map(_match, texts) if match and len(marks := _marks(match)) == 1]
    return max(".,", key=proofs.count) if proofs else ""


def _mark_of_file(sheet: Sheet) -> str:
    texts = [text for heading in sheet.columns if holds_numbers(sheet, heading) for text in sheet.sample(heading)]
    if mark := _proven_mark(texts):
        return mark
    # Commas between fields, and a workbook's own numbers, go with decimal points.
    return "." if sheet.separator in (",", "") and not any("," in text for text in texts) else ""
