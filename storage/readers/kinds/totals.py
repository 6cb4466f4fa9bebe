"""Rows of sums: never read as readings, and used to check those."""

import numpy as np
import pandas as pd

from storage.readers.kinds.registers import Register
from storage.readers.numbers import number_like
from storage.readers.sheet import Floats, Ints, Mask, Sheet, quote
from storage.readers.times.intervals import LONGEST_SECONDS, refuse_wrong_lengths
from storage.text import counted

# Beyond the years that a file may have, so that a series and a time make one number.
_SERIES_SECONDS = 1e10
_MOST_LENGTHS = 60


def total_rows(sheet: Sheet, times: dict[str, Floats], series: Ints, registers: list[Register]) -> Mask:
    """The rows whose interval holds several others of their series, and those of more than a day among shorter ones."""
    length = times["end"] - times["start"]
    totals = np.zeros(len(length), dtype=bool)
    lengths = np.sort(pd.unique(length[length > 0]))
    is_own = all(register.name == register.quantity for register in registers)
    if 1 < len(lengths) <= _MOST_LENGTHS and not is_own and "available_at" not in times:
        key = series * _SERIES_SECONDS + times["start"]
        order = np.argsort(key, kind="stable")
        for seconds in lengths[1:]:
            finer, rows = order[(length[order] < seconds) & ~totals[order]], np.flatnonzero(length == seconds)
            first, end = np.searchsorted(key[finer], [key[rows], key[rows] + seconds])
            totals[rows] = (end - first > 1) | (seconds > LONGEST_SECONDS >= lengths[0])
            covered = np.diff(np.r_[0, np.cumsum(length[finer])][[first, end]], axis=0)[0] == seconds
            for register in registers:
                sums = np.diff(np.r_[0, np.nancumsum(register.values[finer])][[first, end]], axis=0)[0]
                wrong = covered & totals[rows] & _differ(sums, register.values[rows], end - first)
                if wrong.any() and not register.unit.is_power:
                    row = rows[wrong.argmax()]
                    place = f"the total in {sheet.line_word} {sheet.lines[row]}"
                    _warn(sheet, register, sums[wrong.argmax()], place, register.values[row])
    if totals.any():
        where = f"{sheet.line_word} {sheet.lines[totals.argmax()]}"
        sheet.note(f"Left out: {counted(totals.sum(), 'total')} over a longer period, the first in {where}")
    refuse_wrong_lengths(sheet, np.where(totals, np.nan, length))
    return totals


def check_sums(sheet: Sheet, registers: list[Register]) -> None:
    """Warns unless a column adds up to its last row of sums, or to all of them together."""
    for heading in dict.fromkeys(register.heading for register in registers if not register.unit.is_power):
        stated = np.array([number_like(sheet, heading, row[heading]) for row in sheet.totals[:400] if row.get(heading)])
        if np.isnan(stated).all() or len(sheet.totals) > 400:
            continue
        own = [register for register in registers if register.heading == heading]
        sums = np.array([np.nansum(register.values) for register in own])
        stated = np.abs(stated[~np.isnan(stated)] * own[0].unit.factor)
        claims, found = np.r_[stated, stated.sum()], np.abs(np.r_[sums, sums.sum()])
        if _differ(found[:, None], claims, len(sheet)).all():
            _warn(sheet, own[0], sums.sum(), "the file's own total", stated.sum())
        else:
            sheet.note(f"Checked: {quote(heading)} adds up to the file's own total")


def _differ(found: Floats, stated: Floats, count: Ints | int) -> Mask:
    """By more than the rounding of `count` values to two decimals, and half a percent."""
    return np.abs(found - stated) > 0.005 * np.abs(stated) + 0.01 * np.sqrt(count)


def _warn(sheet: Sheet, register: Register, found: float, place: str, stated: float) -> None:
    sheet.note(
        f"Warning: the rows of {quote(register.name)} add up to {found:,.3f}, but {place} is {stated:,.3f}. "
        "Check that the file is complete"
    )
