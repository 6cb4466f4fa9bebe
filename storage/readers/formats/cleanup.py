"""Removes the rows below a header that are not data, and keeps what they say.

Time;kWh
Import                  a title, which becomes the `section` of the rows below it
01.03.2024 00:00;0,1
Total;9,8               a total, which is kept in `Sheet.totals` to check the readings
Time;kWh                the header again
Export
01.03.2024 00:00;0,0
Made by: portal         a footer
"""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from storage.readers import vocabulary as vocab
from storage.readers.formats.header import Header, Row
from storage.readers.numbers import holds_numbers, is_number, peek_numbers
from storage.readers.sheet import Cells, Ints, Mask, Sheet, as_text, is_unnamed
from storage.readers.times.columns import date_headings
from storage.readers.times.parsing import has_date, parse_time_of_day, split_range
from storage.readers.vocabulary import POINT_ID, RegisterRole, mentions, role_of
from storage.text import quote, snake_case

# A footer has at most so many rows.
FOOTER_ROWS = 50
_MAX_REMARK_NOTICES = 3


def remove_non_data_rows(sheet: Sheet, header: Header) -> Sheet:
    """Remove empty rows, repeated headers, remarks, totals and the footer.

    Where titles or repeated headers divide the rows into blocks that differ, a column "section" or "metering point" is
    added to tell them apart.
    """
    if not len(sheet):
        return sheet
    # The key column shows which rows need a closer look: the first column of dates, or else the first of all.
    dated = date_headings(sheet)
    key_heading = dated[0] if dated else next(iter(sheet.columns))
    keys = sheet.cells(key_heading)
    date_column = header.headings.index(key_heading) if dated else None

    keep = ~_daily_total_rows(sheet, keys)
    is_suspect = keys.rows_where(
        [not text or text == key_heading or (bool(dated) and _is_not_a_time(text)) for text in keys.texts]
    )
    titles = _drop_totals_and_titles(sheet, header, keep, np.flatnonzero(is_suspect | ~keep).tolist(), date_column)
    if dated:
        _drop_unlabelled_total(sheet, keys, keep)
    _warn_of_data_in_preamble(sheet, header)
    _drop_footer(sheet, keep, date_column)
    if titles and dated and keep.any():
        sheet = _label_blocks(sheet, header, titles, np.flatnonzero(keep), keys)
    sheet = sheet.take(keep)
    if sheet.field_counts is None:
        return sheet.only(heading for heading in sheet.columns if not is_unnamed(heading) or sheet.sample(heading))
    return sheet


def _texts_at(sheet: Sheet, rows: list[int]) -> list[Row]:
    columns = [column.take(pa.array(rows, pa.int64())).to_pylist() for column in sheet.columns.values()]
    return [[as_text(cell) for cell in row] for row in zip(*columns, strict=True)]


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell]


def _is_not_a_time(text: str) -> bool:
    """Return whether a cell in the column of dates is certainly something else.

    Text that begins with a digit may be a damaged date, which must be reported and not skipped. The exceptions are a
    register's code ("1.8.0") and a metering point.
    """
    if not text[0].isdigit():
        return not has_date(text)
    looks_like_date = re.match(r"\d+[-./]\d+[-./]\d\d|\d{8,14}$", text)
    return not looks_like_date and bool(role_of(text) or POINT_ID.match(text))


def _drop_totals_and_titles(
    sheet: Sheet, header: Header, keep: Mask, suspects: list[int], date_column: int | None
) -> dict[int, Row]:
    """Clear `keep` for the suspect rows that are not data. Return the titles and repeated headers, by row."""
    titles: dict[int, Row] = {}
    for row, texts in zip(suspects, _texts_at(sheet, suspects), strict=True):
        filled = _filled(texts)
        if not filled:
            keep[row] = False
            continue
        key = texts[date_column or 0]
        is_summary = date_column is not None and vocab.SUMMARY.match(snake_case(key or filled[0]))
        # A row that is already cleared is a daily total.
        if not keep[row] or is_summary:
            keep[row] = False
            _record_total(sheet, texts, is_sum_if_unlabelled=has_date(key))
        elif _repeats_header(texts, header, date_column):
            titles[row] = texts
            if date_column is not None:
                titles |= _repeated_preamble(sheet, header, row, date_column)
        elif date_column is not None and _is_title(filled):
            titles[row] = texts
            if len(sheet.notices) < _MAX_REMARK_NOTICES:
                sheet.inform("skipped", f"Skipped {sheet.location(row)} as a remark: {quote(' '.join(filled))}")
    keep[list(titles)] = False
    return titles


def _warn_of_data_in_preamble(sheet: Sheet, header: Header) -> None:
    count = sum(any(map(has_date, row)) and any(map(is_number, row)) for row in header.preamble)
    if count > 5:
        sheet.warn(
            "data_above_header", f"{count:,} rows with dates and numbers stand above the header, and are not read"
        )


# Totals


def _daily_total_rows(sheet: Sheet, dates: Cells) -> Mask:
    """Return the rows that sum up a day, in a sheet with separate columns for the date and the time of day.

    Such a row has a word for its time ("01.03.2024;Total;9,8"), or is the one row of each day with no time.
    """
    heading = next((heading for heading in sheet.columns if _holds_times_of_day(sheet, heading)), None)
    if heading is None:
        return np.zeros(len(sheet), dtype=bool)
    times = sheet.cells(heading)
    # A log of seconds has 86,400 distinct times, and only those with a letter need a closer look.
    words = times.with_texts([text if text.strip("0123456789:") else "" for text in times.texts])
    is_total = words.deduplicated().mentioning(vocab.SUMMARY)
    has_no_time = times.rows_where([not text for text in times.texts])
    if has_no_time.any():
        days = [code for code, text in enumerate(dates.texts) if text]
        count_by_day = np.bincount(dates.codes[has_no_time], minlength=len(dates.texts))[days]
        if len(days) > 1 and (count_by_day == 1).all():
            is_total |= has_no_time
    return is_total


def _holds_times_of_day(sheet: Sheet, heading: str) -> bool:
    starts = [split_range(text, of_times_of_day=True)[0] for text in sheet.sample(heading)[:20]]
    return 2 * sum(parse_time_of_day(text) is not None for text in starts) > len(starts)


def _drop_unlabelled_total(sheet: Sheet, dates: Cells, keep: Mask) -> None:
    """Clear `keep` for the only row with no date, if one of its numbers is the sum of the other rows."""
    if "" not in dates.texts:
        return
    undated = np.flatnonzero(keep & (dates.codes == dates.texts.index("")))
    if len(undated) != 1 or keep.sum() < 4:
        return
    row = int(undated[0])
    kept = sheet.take(keep)
    row_in_kept = int(keep[:row].sum())
    for heading in sheet.columns:
        if not holds_numbers(kept, heading):
            continue
        values = peek_numbers(kept, heading)
        total = values[row_in_kept]
        if total != 0 and np.isclose(2 * total, np.nansum(values), rtol=0.002):  # The sum includes the total itself.
            keep[row] = False
            _record_total(sheet, _texts_at(sheet, [row])[0], is_sum_if_unlabelled=True)
            return


def _record_total(sheet: Sheet, texts: Row, is_sum_if_unlabelled: bool = False) -> None:
    """Add a row to `sheet.totals` if it is a sum, and not a mean or a maximum."""
    labels = [text for text in texts if vocab.SUMMARY.match(snake_case(text))]
    is_sum = any(mentions(label, vocab.SUM) for label in labels) if labels else is_sum_if_unlabelled
    if is_sum:
        sheet.totals.append(dict(zip(sheet.columns, texts, strict=True)))


# Titles and blocks


def _repeats_header(texts: Row, header: Header, date_column: int | None) -> bool:
    """Return whether a row is the header again. It may name other values, if it names the time as before."""
    for header_row in header.rows:
        headings = header_row + [""] * len(texts)
        if all(text == heading for text, heading in zip(texts, headings, strict=False) if text):
            return True
        if date_column is not None and texts[date_column] == headings[date_column] != "":
            return not any(map(is_number, texts))
    return False


def _repeated_preamble(sheet: Sheet, header: Header, header_row: int, date_column: int) -> dict[int, Row]:
    """Return the rows above a repeated header that are its own preamble, which is no longer than the first."""
    first_preamble = [_filled(row) for row in header.preamble]
    rows_upward = list(reversed(range(max(header_row - len(first_preamble), 0), header_row)))
    found = {}
    for row, texts in zip(rows_upward, _texts_at(sheet, rows_upward), strict=True):
        filled = _filled(texts)
        if filled:
            is_data = has_date(texts[date_column]) and filled not in first_preamble
            if is_data or vocab.SUM.match(snake_case(filled[0])):
                break
        found[row] = texts
    return found


def _is_title(filled: Row) -> bool:
    """Return whether a row's non-empty cells hold neither a time nor a reading."""
    if any(has_date(text) or parse_time_of_day(text) is not None for text in filled):
        return False
    return not any(is_number(text) and not POINT_ID.fullmatch(text) for text in filled)


def _label_blocks(sheet: Sheet, header: Header, titles: dict[int, Row], data_rows: Ints, dates: Cells) -> Sheet:
    """Add the columns that tell the blocks apart: their metering points, their titles, or both."""
    blocks = _find_blocks(header, titles, data_rows, dates)
    if len(blocks) == 1:
        leading_titles = [titles[row] for row in sorted(titles) if row < data_rows[0]]
        return replace(sheet, preamble=[*sheet.preamble, *leading_titles])
    names = _block_names(list(blocks.values()))
    first_rows = data_rows[list(blocks)]
    block_of_row = np.maximum(np.searchsorted(first_rows, np.arange(len(sheet)), side="right") - 1, 0)

    added = {}
    points = [match[0] for match in map(POINT_ID.search, names) if match]
    if len(points) == len(names) and len(set(points)) > 1:
        added["metering point"] = Cells(block_of_row, points)
        names = [POINT_ID.sub("", name).strip() for name in names]
    dates_restart = len(set(dates.codes[first_rows].tolist())) < len(first_rows)
    roles = {role_of(name) for name in names} - {RegisterRole.UNKNOWN, RegisterRole.NOT_ENERGY}
    if (dates_restart and not added) or len(roles) > 1:
        names = [name or f"block {number}" for number, name in enumerate(names, start=1)]
        added["section"] = Cells(block_of_row, names)
    return sheet.with_columns({name: cells for name, cells in added.items() if name not in sheet.columns})


def _find_blocks(header: Header, titles: dict[int, Row], data_rows: Ints, dates: Cells) -> dict[int, list[Row]]:
    """Return the title rows of each block, by the position of the block's first row in `data_rows`."""
    top_rows = [*header.preamble, *header.rows]
    blocks = {0: [row for row in top_rows if any(row)]}
    for row in sorted(titles):
        start = int(np.searchsorted(data_rows, row))
        if start < len(data_rows) and any(titles[row]):
            blocks.setdefault(start, []).append(titles[row])
    # A remark, or the header on a new page, starts no block. A block restarts the dates, or names what it holds.
    top_cells = {cell for row in top_rows for cell in row}
    for start in list(blocks)[1:]:
        new_cells = [cell for row in blocks[start] for cell in row if cell not in top_cells]
        earlier_first_dates = dates.codes[data_rows[[earlier for earlier in blocks if earlier < start]]]
        restarts_dates = dates.codes[data_rows[start]] in earlier_first_dates
        if not restarts_dates and not any(role_of(cell) or POINT_ID.search(cell) for cell in new_cells):
            del blocks[start]
    return blocks


def _block_names(titles: list[list[Row]]) -> list[str]:
    """Name each block by the cells of its title rows that not all blocks share."""
    # Of the file's preamble, only as many rows count as the second block has above it.
    titles = [titles[0][-len(titles[1]) :], *titles[1:]]
    cells_by_block = [[cell for row in rows for cell in row if cell and not has_date(cell)] for rows in titles]
    shared = set.intersection(*map(set, cells_by_block))
    return [" ".join(cell for cell in cells if cell not in shared) for cells in cells_by_block]


# The footer


def _drop_footer(sheet: Sheet, keep: Mask, date_column: int | None) -> None:
    """Clear `keep` from the last row upward, until a row looks like data."""
    rows_upward = np.flatnonzero(keep)[::-1][:FOOTER_ROWS].tolist()
    for row, texts in zip(rows_upward, _texts_at(sheet, rows_upward), strict=True):
        if not _is_footer(texts, date_column):
            break
        keep[row] = False
        _record_total(sheet, texts)
        sheet.inform("skipped", f"Skipped {sheet.location(row)} as a footer: {quote(' '.join(texts).strip())}")


def _is_footer(row: Row, date_column: int | None) -> bool:
    filled = _filled(row)
    if not filled:
        return True
    date = "" if date_column is None else row[date_column]
    if has_date(date) and len(filled) > 2:
        return False
    first = filled[0]
    summary = vocab.SUM if date_column is None else vocab.SUMMARY  # In a table of ids, "Max" is a name.
    if summary.match(snake_case(first)) or first.endswith(":") or first.startswith(("# ", "```")):
        return True
    if has_date(date) or date[:1].isdigit():
        return False
    # A lone sentence, or the "*" that ends OMIE's files.
    if len(filled) == 1 and len(row) > 1 and (" " in first or first == "*"):
        return True
    # Words in place of the date, with no number or only one value beside them.
    return bool(date) and (not any(map(is_number, filled)) or len(filled) <= 2 < len(row))
