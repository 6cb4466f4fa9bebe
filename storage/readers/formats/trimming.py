"""Takes out the rows below a header that are no data, and keeps what they say."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from storage.readers import vocabulary as words
from storage.readers.kinds.roles import role_of
from storage.readers.numbers import holds_numbers, is_number, peek_numbers
from storage.readers.sheet import Cells, Mask, Sheet, as_text, quote
from storage.readers.times.spelling import clock_seconds, has_date, split_range
from storage.readers.vocabulary import snake_case

SECTION, POINT = "section", "metering point"
# Most countries' metering points: a country's code and about thirty characters, or a long number.
POINT_ID = re.compile(r"\b(?:[A-Z]{2}\d{3}[0-9A-Z]{9,28}|\d{11,18})\b")
_FOOTER_ROWS = 50


@dataclass(frozen=True)
class Header:
    """`first_row` is the index of the row after the header, whose own `rows` span `named` columns."""

    headings: list[str]
    first_row: int
    preamble: list[list[str]]
    named: int
    rows: list[list[str]] = field(default_factory=list)


def trim(sheet: Sheet, header: Header) -> Sheet:
    """Without empty rows, repeats of the header, remarks, totals and the footer.

    Where titles or repeated headers part the rows into blocks that differ, a column `section` tells them apart.
    """
    if not len(sheet):
        return sheet
    dated = [heading for heading in sheet.columns if any(map(has_date, sheet.sample(heading)[:3]))]
    anchor = dated[0] if dated else next(iter(sheet.columns))
    place, cells = header.headings.index(anchor), sheet.cells(anchor)
    doubtful = [not text or text == anchor or (bool(dated) and _is_no_time(text)) for text in cells.texts]
    keep, titles = ~_day_totals(sheet, cells), {}
    rows = np.flatnonzero(np.array(doubtful)[cells.codes] | ~keep).tolist()
    for row, texts in zip(rows, _rows_at(sheet, rows), strict=True):
        filled = [text for text in texts if text]
        if not filled:
            keep[row] = False
        elif not keep[row] or (dated and words.SUMMARY.match(snake_case(texts[place] or filled[0]))):
            keep[row] = False
            _keep_total(sheet, texts, is_sum=has_date(texts[place]))
        elif _repeats_header(texts, header, place if dated else None):
            titles[row] = texts
            titles |= _preamble_above(sheet, header, row, place) if dated else {}
        elif dated and _is_title(texts):
            titles[row] = texts
            if len(sheet.notes) < 3:
                sheet.note(f"Skipped {sheet.line_word} {sheet.lines[row]} as a remark: {quote(' '.join(filled))}")
    keep[list(titles)] = False
    if dated and (total := _nameless_total(sheet, cells, keep)) is not None:
        keep[total] = False
        _keep_total(sheet, _rows_at(sheet, [total])[0], is_sum=True)
    if (above := sum(any(map(has_date, row)) and any(map(is_number, row)) for row in header.preamble)) > 5:
        sheet.note(f"Warning: {above:,} rows with dates and numbers stand above the header, and are not read")
    tail = np.flatnonzero(keep)[: -_FOOTER_ROWS - 1 : -1].tolist()
    for row, texts in zip(tail, _rows_at(sheet, tail), strict=True):
        if not _is_footer(texts, place if dated else None):
            break
        keep[row] = False
        _keep_total(sheet, texts)
        sheet.note(f"Skipped {sheet.line_word} {sheet.lines[row]} as a footer: {quote(' '.join(texts).strip())}")
    if titles and dated and keep.any():
        sheet = _with_sections(sheet, header, titles, keep, cells)
    sheet = sheet.take(keep)
    if sheet.field_counts is None:
        return sheet.only(h for h in sheet.columns if not h.startswith("column ") or sheet.sample(h))
    return sheet


def _is_no_time(text: str) -> bool:
    """What begins with a digit may be a damaged date, unless it is a register's code or a metering point."""
    if not text[0].isdigit():
        return not has_date(text)
    return not re.match(r"\d+[-./]\d+[-./]\d\d|\d{8,14}$", text) and bool(role_of(text) or POINT_ID.match(text))


def _rows_at(sheet: Sheet, rows: list[int]) -> list[list[str]]:
    picked = [column.take(pa.array(rows, pa.int64())).to_pylist() for column in sheet.columns.values()]
    return [[as_text(cell) for cell in row] for row in zip(*picked, strict=True)]


def _day_totals(sheet: Sheet, dates: Cells) -> Mask:
    """The rows that have a word such as Total for their time of day, or that once each day have no time."""
    for heading in sheet.columns:
        texts = sheet.sample(heading)[:20]
        if 2 * sum(clock_seconds(split_range(text, of_clocks=True)[0]) is not None for text in texts) > len(texts):
            clocks = sheet.cells(heading)
            timeless = np.array([not text for text in clocks.texts])[clocks.codes]
            days = [code for code, text in enumerate(dates.texts) if text] if timeless.any() else []
            daily = len(days) > 1 and (np.bincount(dates.codes[timeless], minlength=len(dates.texts))[days] == 1).all()
            return clocks.where(words.SUMMARY) | (timeless & daily)
    return np.zeros(len(sheet), dtype=bool)


def _nameless_total(sheet: Sheet, dates: Cells, keep: Mask) -> int | None:
    """The one row with no date, if a number in it is the sum of the others."""
    rows = np.flatnonzero(keep & (dates.codes == [*dates.texts, ""].index("")))
    if len(rows) != 1 or keep.sum() < 4:
        return None
    kept, place = sheet.take(keep), int(keep[: rows[0]].sum())
    for heading in (heading for heading in sheet.columns if holds_numbers(kept, heading)):
        values = peek_numbers(kept, heading)
        if values[place] != 0 and np.isclose(2 * values[place], np.nansum(values), rtol=0.002):
            return int(rows[0])
    return None


def _keep_total(sheet: Sheet, texts: list[str], is_sum: bool = False) -> None:
    labels = [text for text in texts if words.SUMMARY.match(snake_case(text))]
    if any(words.SUM.search(snake_case(label)) for label in labels) or (is_sum and not labels):
        sheet.totals.append(dict(zip(sheet.columns, texts, strict=True)))


def _repeats_header(texts: list[str], header: Header, date_column: int | None) -> bool:
    """A header that names the time as before counts, even if it names other values."""
    for row in header.rows:
        padded = row + [""] * len(texts)
        if all(text == heading for text, heading in zip(texts, padded, strict=False) if text):
            return True
        if date_column is not None and texts[date_column] == padded[date_column] != "":
            return not any(map(is_number, texts))
    return False


def _preamble_above(sheet: Sheet, header: Header, row: int, date_column: int) -> dict[int, list[str]]:
    """The rows above a repeated header that are a preamble again."""
    first = [[cell for cell in cells if cell] for cells in header.preamble]
    rows = list(range(row - 1, max(row - 1 - len(first), -1), -1))
    found = {}
    for above, texts in zip(rows, _rows_at(sheet, rows), strict=True):
        filled = [text for text in texts if text]
        if filled and (
            (has_date(texts[date_column]) and filled not in first) or words.SUM.match(snake_case(filled[0]))
        ):
            break
        found[above] = texts
    return found


def _is_title(texts: list[str]) -> bool:
    """A row with no time and no reading."""
    filled = [text for text in texts if text]
    if any(has_date(text) or clock_seconds(text) is not None for text in filled):
        return False
    return not any(is_number(text) and not POINT_ID.fullmatch(text) for text in filled)


def _with_sections(sheet: Sheet, header: Header, titles: dict[int, list[str]], keep: Mask, dates: Cells) -> Sheet:
    data = np.flatnonzero(keep)
    above: dict[int, list[list[str]]] = {0: [row for row in (*header.preamble, *header.rows) if any(row)]}
    for row in sorted(titles):
        if (following := int(np.searchsorted(data, row))) < len(data) and any(titles[row]):
            above.setdefault(following, []).append(titles[row])
    known = {cell for row in (*header.preamble, *header.rows) for cell in row}
    for first in list(above)[1:]:  # A mere remark, or the header on a new page, parts nothing.
        news = [cell for row in above[first] for cell in row if cell not in known]
        begun = dates.codes[data[[earlier for earlier in above if earlier < first]]]
        if dates.codes[data[first]] not in begun and not any(role_of(cell) or POINT_ID.search(cell) for cell in news):
            del above[first]
    if len(above) == 1:
        return replace(sheet, preamble=[*sheet.preamble, *(titles[row] for row in sorted(titles) if row < data[0])])
    above[0] = above[0][-len(list(above.values())[1]) :]
    said = [[cell for row in rows for cell in row if cell and not has_date(cell)] for rows in above.values()]
    common = set.intersection(*map(set, said))
    names = [" ".join(cell for cell in cells if cell not in common) for cells in said]
    points = [match[0] if (match := POINT_ID.search(name)) else "" for name in names]
    firsts = data[list(above)]
    codes = np.maximum(np.searchsorted(firsts, np.arange(len(sheet)), side="right") - 1, 0)
    added = {}
    if all(points) and len(set(points)) > 1:
        added[POINT] = Cells(codes, points)
        names = [POINT_ID.sub("", name).strip() for name in names]
    starts_again = len(set(dates.codes[firsts].tolist())) < len(firsts) and not added
    if starts_again or len({role_of(name) for name in names} - {"", "other"}) > 1:
        added[SECTION] = Cells(codes, [name or f"block {number}" for number, name in enumerate(names, start=1)])
    return sheet.with_columns({name: cells for name, cells in added.items() if name not in sheet.columns})


def _is_footer(row: list[str], date_column: int | None) -> bool:
    filled = [cell for cell in row if cell]
    when = "" if date_column is None else row[date_column]
    if not filled or (has_date(when) and len(filled) > 2):
        return not filled
    summary = words.SUM if date_column is None else words.SUMMARY  # In a table of ids, Max is a name.
    if summary.match(snake_case(filled[0])) or filled[0].endswith(":") or filled[0].startswith(("# ", "```")):
        return True
    if has_date(when) or when[:1].isdigit():
        return False
    if len(filled) == 1 and len(row) > 1 and (" " in filled[0] or filled[0] == "*"):
        return True
    return bool(when) and (not any(map(is_number, filled)) or len(filled) <= 2 < len(row))
