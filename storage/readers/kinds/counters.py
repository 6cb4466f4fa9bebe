"""Tells counters from energy per interval, and turns the one into the other."""

import numpy as np

from storage.readers import vocabulary as words
from storage.readers.kinds.registers import Register, Registers
from storage.readers.kinds.roles import QUANTITIES
from storage.readers.numbers import peek_numbers
from storage.readers.sheet import Floats, Ints, Sheet, quote
from storage.readers.times.steps import HOUR_SECONDS, series_order
from storage.readers.vocabulary import says

JUDGED_ROWS = 200_000
# As energy per interval, a counter's readings would be far more than a home draws.
_MORE_THAN_A_HOME_KW = 30.0


def are_counters(sheet: Sheet, registers: list[Register], rough_times: Floats, series: Ints, is_log: bool) -> bool:
    """By the option, or by readings that only rise. `rough_times` need only put the rows in order."""
    if sheet.options.values:
        return sheet.options.values == "counter"
    verdicts = {each.name: _rises_like_counter(sheet, each, rough_times, series, is_log) for each in registers}
    if {True, False} <= set(verdicts.values()):
        counter, other = (next(name for name, said in verdicts.items() if said is which) for which in (True, False))
        raise sheet.error(
            f"{quote(counter)} looks like a counter, but {quote(other)} does not. "
            "Pass --values counter or --values interval, and choose columns with --column NAME=HEADING."
        )
    return True in verdicts.values()


def _rises_like_counter(sheet: Sheet, register: Register, times: Floats, series: Ints, is_log: bool) -> bool | None:
    """None if the readings could be either. A log with uneven times is seldom anything but a counter."""
    if register.unit.is_power:
        return False
    rows = np.flatnonzero(~np.isnan(register.values[:JUDGED_ROWS]))
    if len(rows) < 2:
        return None
    rows = rows[series_order(series[rows], times[rows])]
    rows = rows[np.r_[True, (np.diff(times[rows]) != 0) | (np.diff(series[rows]) != 0)]]
    values, same_series = register.values[rows], np.diff(series[rows]) == 0
    moves, gaps = np.diff(values)[same_series], np.diff(times[rows])[same_series]
    rises, falls = int((moves > 0).sum()), int((moves < 0).sum())
    if falls > max(2, rises / 10):
        return False
    if says(words.COUNTER, register.name):
        return True
    if not rises:
        return None
    peak_kw = values.max() / (np.median(gaps) / HOUR_SECONDS)
    only_resets = bool((values[1:] < values[:-1] / 2)[same_series][moves < 0].all())
    far_above_its_rises = only_resets and values.max() > 10 * np.median(moves[moves > 0])
    # flexbid's own columns are energy per interval, so it takes far more to doubt them.
    own = register.name in QUANTITIES
    if own and (falls or rises < (24 if register.name in ("import_kwh", "export_kwh") else 96)):
        return None
    if far_above_its_rises and peak_kw > _MORE_THAN_A_HOME_KW and falls <= 1:
        return True
    if is_log and rises >= 10 * (falls + 1):
        return True
    if only_resets and rises >= 10 * (falls + 1):
        raise sheet.error(
            f"{quote(register.name)} rises so steadily that it may be a counter. "
            "Pass --values counter or --values interval."
        )
    return None


def label_by_counter(sheet: Sheet, found: Registers, times: Floats, series: Ints) -> tuple[str, str] | None:
    """Which end of its interval a row's time is, and why, if a counter beside the values rises by just those."""
    if not found.spare:
        return None
    order = np.arange(len(times))[series_order(series[: len(times)], times)]
    same_series = np.diff(series[order]) == 0
    for heading in found.spare[:20]:
        rises = np.diff(peek_numbers(sheet, heading)[order])
        for register in found.chosen:
            hours = np.diff(times[order]) / HOUR_SECONDS if register.unit.is_power else 1
            values = register.values[order]
            before, after = values[:-1] * hours, values[1:] * hours
            # Only where two neighbours differ does a rise tell which of them it is.
            telling = same_series & (np.abs(after - before) > 0.004) & ~np.isnan(rises)
            for label, energy in (("end", after), ("start", before)):
                agree = max((np.abs(rises * factor - energy)[telling] < 0.0016).sum() for factor in (1, 0.001))
                if agree >= max(3, 0.8 * telling.sum()):
                    return label, f" (as the counter {quote(heading)} proves)"
    return None


def counter_intervals(sheet: Sheet, times: Floats, series: Ints) -> tuple[Ints, Ints, Floats]:
    """The row that opens and the row that closes each interval, and the times to the minute.

    Readings over an hour apart, unless that is usual, make no interval: when their energy flowed is unknown.
    """
    times = np.round(times / 60) * 60
    rows = np.flatnonzero(~np.isnan(times))
    rows = rows[series_order(series[rows], times[rows])]
    opening, closing = rows[:-1], rows[1:]
    gaps = np.where(series[opening] == series[closing], times[closing] - times[opening], np.nan)
    if not (gaps > 0).any():
        raise sheet.error("a counter needs readings at two times at least. Export a longer period.")
    usable = (gaps > 0) & (gaps <= max(HOUR_SECONDS, 1.5 * np.median(gaps[gaps > 0])))
    if missing := int(((gaps > 0) & ~usable).sum()):
        sheet.note(f"Warning: {missing:,} gaps between the counter's readings are left as gaps")
    # An interval opens at the first of several readings within one minute, so that none of the energy is lost.
    first_of_minute = np.maximum.accumulate(np.where(np.r_[True, gaps != 0], np.arange(len(rows)), 0))
    return rows[first_of_minute[:-1]][usable], closing[usable], times


def counter_energy(sheet: Sheet, register: Register, opening: Ints, closing: Ints) -> Floats:
    """A fall is a reset, and leaves a gap. So does the jump back from readings that had dropped out."""
    before, after = register.values[opening], register.values[closing]
    energy = np.round(after - before, 9)
    falls = np.flatnonzero(energy < 0)
    for fall in falls[:10_000].tolist():
        moved = np.flatnonzero(energy[fall + 1 : fall + 1000] > 0)
        if len(moved) and after[fall + 1 + moved[0]] >= before[fall]:
            energy[fall + 1 : fall + 2 + moved[0]] = np.nan
    energy[falls] = np.nan
    if len(falls):
        where = f"{sheet.line_word} {sheet.lines[closing[falls[0]]]}"
        sheet.note(
            f"Warning: the counter {quote(register.name)} has {len(falls):,} resets, "
            f"the first at {where}. Each leaves a gap"
        )
    return energy
