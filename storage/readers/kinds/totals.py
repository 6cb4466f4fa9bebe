"""Totals in a meter file, which are never read as readings but are used to check them."""

import numpy as np
import pandas as pd

from storage.readers.kinds.registers import Register
from storage.readers.numbers import parse_like_column
from storage.readers.sheet import Floats, Ints, Mask, Sheet
from storage.readers.times.intervals import MAX_INTERVAL_SECONDS, refuse_invalid_lengths
from storage.text import counted, quote

# More than any time in seconds since 1970, so that series * _SERIES_STRIDE + time sorts by series and then by time.
_SERIES_STRIDE = 1e10
_MAX_DISTINCT_LENGTHS = 60
_MAX_TOTAL_ROWS = 400


def find_total_rows(sheet: Sheet, times: dict[str, Floats], series: Ints, registers: list[Register]) -> Mask:
    """Return the rows that are totals by their times alone, and refuse any other row of an invalid length.

    From;To;kWh
    01.03.2024 00:00;01.04.2024 00:00;312,4     a total
    01.03.2024 00:00;01.03.2024 01:00;0,3
    """
    lengths = times["end"] - times["start"]
    # A file in flexbid's own format has no totals, and versions of a series may overlap.
    uses_flexbid_names = all(register.name == register.quantity for register in registers)
    if uses_flexbid_names or "available_at" in times:
        is_total = np.zeros(len(lengths), dtype=bool)
    else:
        is_total = _rows_spanning_others(sheet, times["start"], lengths, series, registers)
    if is_total.any():
        first = sheet.location(is_total.argmax())
        sheet.inform(
            "left_out", f"Left out: {counted(is_total.sum(), 'total')} over a longer period, the first in {first}"
        )
    refuse_invalid_lengths(sheet, np.where(is_total, np.nan, lengths))
    return is_total


def _rows_spanning_others(
    sheet: Sheet, starts: Floats, lengths: Floats, series: Ints, registers: list[Register]
) -> Mask:
    """Return the rows that contain several shorter ones of their series, or are longer than a day among shorter rows.

    Warn if one is fully covered by shorter rows that do not add up to it.
    """
    is_total = np.zeros(len(lengths), dtype=bool)
    distinct_lengths = np.sort(pd.unique(lengths[lengths > 0]))
    if not 1 < len(distinct_lengths) <= _MAX_DISTINCT_LENGTHS:
        return is_total
    keys = series * _SERIES_STRIDE + starts
    order = np.argsort(keys, kind="stable")
    for seconds in distinct_lengths[1:]:
        rows = np.flatnonzero(lengths == seconds)
        shorter = order[(lengths[order] < seconds) & ~is_total[order]]
        # shorter[first:stop] are the rows that start within each of `rows`.
        first, stop = np.searchsorted(keys[shorter], [keys[rows], keys[rows] + seconds])
        is_total[rows] = (stop - first > 1) | (seconds > MAX_INTERVAL_SECONDS >= distinct_lengths[0])
        is_checkable = is_total[rows] & (_range_sums(lengths[shorter], first, stop) == seconds)
        for register in registers:
            if register.unit.is_power:
                continue
            sums = _range_sums(register.values[shorter], first, stop)
            is_wrong = is_checkable & _differ(sums, register.values[rows], count=stop - first)
            if is_wrong.any():
                row = rows[is_wrong.argmax()]
                source = f"the total in {sheet.location(row)}"
                _warn_of_difference(sheet, register, sums[is_wrong.argmax()], source, register.values[row])
    return is_total


def _range_sums(values: Floats, first: Ints, stop: Ints) -> Floats:
    """Return the sum of values[first:stop] for each pair of bounds."""
    cumulative = np.r_[0, np.nancumsum(values)]
    return np.asarray(cumulative[stop] - cumulative[first])


def check_against_file_totals(sheet: Sheet, registers: list[Register]) -> None:
    """Compare each column of energy with the rows of sums that were set aside, and tell the user the result.

    It is enough that one register, or all of the column's together, matches one total or the sum of all totals.
    """
    if len(sheet.totals) > _MAX_TOTAL_ROWS:
        return
    for heading in dict.fromkeys(register.heading for register in registers if not register.unit.is_power):
        stated = np.array([parse_like_column(sheet, heading, row[heading]) for row in sheet.totals if row.get(heading)])
        if np.isnan(stated).all():
            continue
        in_column = [register for register in registers if register.heading == heading]
        stated = np.abs(stated[~np.isnan(stated)] * in_column[0].unit.factor)
        sums = np.array([np.nansum(register.values) for register in in_column])
        possible_totals = np.r_[stated, stated.sum()]
        possible_sums = np.abs(np.r_[sums, sums.sum()])
        if _differ(possible_sums[:, None], possible_totals, count=len(sheet)).all():
            _warn_of_difference(sheet, in_column[0], sums.sum(), "the file's own total", stated.sum())
        else:
            sheet.inform("total_checked", f"Checked: {quote(heading)} adds up to the file's own total")


def _differ(found: Floats, stated: Floats, count: Ints | int) -> Mask:
    """Return where sums differ by more than half a percent plus the rounding of `count` values to two decimals."""
    return np.abs(found - stated) > 0.005 * np.abs(stated) + 0.01 * np.sqrt(count)


def _warn_of_difference(sheet: Sheet, register: Register, found: float, source: str, stated: float) -> None:
    sheet.warn(
        "total_differs",
        f"the rows of {quote(register.name)} add up to {found:,.3f}, but {source} is {stated:,.3f}. "
        "Check that the file is complete",
    )
