"""Tells cumulative counters from energy per interval, and converts the one into the other."""

import numpy as np

from storage.input_kinds import METER_COLUMNS
from storage.readers import vocabulary as vocab
from storage.readers.kinds.registers import Register, RegisterSet
from storage.readers.numbers import peek_numbers
from storage.readers.questions import Answer
from storage.readers.sheet import Floats, Ints, Sheet
from storage.readers.times.intervals import INSPECTED_ROWS
from storage.readers.times.labels import IntervalLabel
from storage.readers.times.parsing import HOUR_SECONDS
from storage.readers.times.steps import series_order
from storage.readers.vocabulary import mentions
from storage.text import quote

# Read as energy per interval, a counter implies far more power than this, which no home draws.
_MAX_HOME_KW = 30.0
# A counter's rise may miss the value beside it by 1.5 Wh, as both readings and the value are each rounded to the Wh.
# Two values can be told apart only if they differ by more than twice that.
_MATCH_TOLERANCE_KWH = 0.0016
_DISTINCT_KWH = 0.004


def are_counters(sheet: Sheet, registers: list[Register], times: Floats, series: Ints, is_irregular: bool) -> bool:
    """Return whether the registers are counters, by --values or by their readings. `times` need only sort the rows."""
    if sheet.options.values:
        return sheet.options.values == "counter"
    verdicts = {register.name: _is_counter(sheet, register, times, series, is_irregular) for register in registers}
    counters = [name for name, verdict in verdicts.items() if verdict is True]
    others = [name for name, verdict in verdicts.items() if verdict is False]
    if counters and others:
        raise sheet.error(
            f"{quote(counters[0])} looks like a counter, but {quote(others[0])} does not. "
            "Pass --values counter or --values interval, and choose columns with --column NAME=HEADING."
        )
    return bool(counters)


def _is_counter(sheet: Sheet, register: Register, times: Floats, series: Ints, is_irregular: bool) -> bool | None:
    """Judge one register by how its readings rise and fall. Return None if they could be either."""
    if register.unit.is_power:
        return False
    rows = np.flatnonzero(~np.isnan(register.values[:INSPECTED_ROWS]))
    if len(rows) < 2:
        return None
    rows = rows[series_order(series[rows], times[rows])]
    is_new_time = np.r_[True, (np.diff(times[rows]) != 0) | (np.diff(series[rows]) != 0)]
    rows = rows[is_new_time]
    values = register.values[rows]
    same_series = np.diff(series[rows]) == 0
    changes = np.diff(values)[same_series]
    rises = int((changes > 0).sum())
    falls = int((changes < 0).sum())
    if falls > max(2, rises / 10):  # Too many to be a counter's resets.
        return False
    if mentions(register.name, vocab.COUNTER):
        return True
    if not rises:
        return None
    # flexbid's own columns are defined as energy per interval, so only a long, unbroken rise casts doubt on them.
    if register.name in METER_COLUMNS:
        # A day of hours for the grid meter's columns, and a day of quarter hours for the others.
        required_rises = 24 if register.name in ("import_kwh", "export_kwh") else 96
        if falls or rises < required_rises:
            return None

    step_hours = np.median(np.diff(times[rows])[same_series]) / HOUR_SECONDS
    implied_peak_kw = values.max() / step_hours
    falls_are_resets = bool((values[1:] < values[:-1] / 2)[same_series][changes < 0].all())
    is_far_above_its_rises = values.max() > 10 * np.median(changes[changes > 0])
    if falls_are_resets and falls <= 1 and is_far_above_its_rises and implied_peak_kw > _MAX_HOME_KW:
        return True
    rises_steadily = rises >= 10 * (falls + 1)
    if rises_steadily and is_irregular:  # Such a log is seldom anything but a counter.
        return True
    if rises_steadily and falls_are_resets:
        raise sheet.question(
            f"{quote(register.name)} rises so steadily that it may be a counter. "
            "Pass --values counter or --values interval.",
            Answer("values", "counter", placeholder="COUNTER_OR_INTERVAL"),
        )
    return None


def label_from_counter(sheet: Sheet, found: RegisterSet, times: Floats, series: Ints) -> IntervalLabel | None:
    """Prove the label of the times with an unread counter that stands beside the values.

    Here the counter rises by the later row's value, so each time is the end of its interval:

        Time;kWh;Meter reading
        10:00;0,2;1500,2
        10:15;0,5;1500,7
    """
    if not found.unread:
        return None
    order = np.arange(len(times))[series_order(series[: len(times)], times)]
    same_series = np.diff(series[order]) == 0
    for heading in found.unread[:20]:
        rises = np.diff(peek_numbers(sheet, heading)[order])
        for register in found.registers:
            hours = np.diff(times[order]) / HOUR_SECONDS if register.unit.is_power else 1
            values = register.values[order]
            earlier_kwh = values[:-1] * hours
            later_kwh = values[1:] * hours
            is_evidence = same_series & (np.abs(later_kwh - earlier_kwh) > _DISTINCT_KWH) & ~np.isnan(rises)
            for edge, energy_kwh in (("end", later_kwh), ("start", earlier_kwh)):
                matches = max(
                    (np.abs(rises * to_kwh - energy_kwh)[is_evidence] < _MATCH_TOLERANCE_KWH).sum()
                    for to_kwh in (1, 0.001)  # The counter may be in kWh or in Wh.
                )
                if matches >= max(3, 0.8 * is_evidence.sum()):
                    return IntervalLabel(edge, f"as the counter {quote(heading)} proves")
    return None


def counter_intervals(sheet: Sheet, times: Floats, series: Ints) -> tuple[Ints, Ints, Floats]:
    """Return the row that opens each interval, the row that closes it, and all times rounded to the minute.

    Readings over an hour apart make no interval, unless that spacing is usual: when their energy flowed is unknown.
    """
    times = np.round(times / 60) * 60
    rows = np.flatnonzero(~np.isnan(times))
    rows = rows[series_order(series[rows], times[rows])]
    earlier = rows[:-1]
    later = rows[1:]
    gaps = np.where(series[earlier] == series[later], times[later] - times[earlier], np.nan)
    is_gap = gaps > 0
    if not is_gap.any():
        raise sheet.error("a counter needs readings at two times at least. Export a longer period.")
    is_interval = is_gap & (gaps <= max(HOUR_SECONDS, 1.5 * np.median(gaps[is_gap])))
    if too_long := int((is_gap & ~is_interval).sum()):
        sheet.warn("counter_gaps", f"{too_long:,} gaps between the counter's readings are left as gaps")
    # An interval opens at the first of several readings within one minute, so that none of the energy is lost.
    first_of_minute = np.maximum.accumulate(np.where(np.r_[True, gaps != 0], np.arange(len(rows)), 0))
    return rows[first_of_minute[:-1]][is_interval], later[is_interval], times


def counter_energy(sheet: Sheet, register: Register, opening: Ints, closing: Ints) -> Floats:
    """Return the counter's rise in each interval. A fall counts as a reset, and leaves a gap."""
    before = register.values[opening]
    after = register.values[closing]
    energy = np.round(after - before, 9)
    falls = np.flatnonzero(energy < 0)
    # If the next rise returns to the old level, as in 1500, 0, 0, 1501, the readings had dropped out. That jump is
    # not energy either.
    for fall in falls[:10_000].tolist():
        later_rises = fall + 1 + np.flatnonzero(energy[fall + 1 : fall + 1000] > 0)
        if len(later_rises) and after[later_rises[0]] >= before[fall]:
            energy[fall + 1 : later_rises[0] + 1] = np.nan
    energy[falls] = np.nan
    if len(falls):
        sheet.warn(
            "counter_resets",
            f"the counter {quote(register.name)} has {len(falls):,} resets, "
            f"the first at {sheet.location(closing[falls[0]])}. Each leaves a gap",
        )
    return energy
