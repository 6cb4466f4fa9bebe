"""Converts registers to energy per interval, whether they hold energy, power or a counter, at even or irregular times.

An *owner* is the home, metering point or device that a row belongs to.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from storage.readers import vocabulary as vocab
from storage.readers.kinds.common import has_any_value, row_contents
from storage.readers.kinds.counters import are_counters, counter_energy, counter_intervals, label_from_counter
from storage.readers.kinds.registers import Register, RegisterSet
from storage.readers.kinds.totals import check_against_file_totals, find_total_rows
from storage.readers.sheet import Cells, Floats, Ints, Mask, Sheet
from storage.readers.times.columns import TimeColumns
from storage.readers.times.intervals import (
    INSPECTED_ROWS,
    TimeDefaults,
    approximate_times,
    read_instants,
    read_intervals,
)
from storage.readers.times.irregular import Resampler, irregular_label, is_irregular
from storage.readers.times.labels import GRID_SECONDS
from storage.readers.times.parsing import HOUR_SECONDS
from storage.readers.vocabulary import mentions
from storage.text import counted, listed, quote

# With this share of its times on the grid, a file is a series of even steps, and not a log of events.
_MIN_SHARE_ON_GRID = 0.9
_MAX_JITTER_SECONDS = 20


@dataclass(frozen=True)
class RegisterRows:
    """The rows of a file while they are converted. Every array has one value for each row."""

    sheet: Sheet
    """For messages. Its `lines` match these rows, while its columns still hold the file's rows."""
    owners: Cells
    times: dict[str, Floats]
    registers: list[Register]
    estimated: Mask | None
    keep: Mask | None = None
    """After resampling, the steps that got a value. None keeps all rows."""

    def take(self, rows: Ints) -> "RegisterRows":
        return RegisterRows(
            sheet=replace(self.sheet, lines=self.sheet.lines[rows]),
            owners=self.owners.take(rows),
            times={name: seconds[rows] for name, seconds in self.times.items()},
            registers=[replace(register, values=register.values[rows]) for register in self.registers],
            estimated=None if self.estimated is None else self.estimated[rows],
        )


def read_energy(
    sheet: Sheet, columns: TimeColumns, owners: Cells, found: RegisterSet, defaults: TimeDefaults
) -> tuple[RegisterRows, dict[str, Floats]]:
    """Return a row for each owner and interval, and each quantity's kWh in those rows."""
    keep = _rows_to_read(sheet, columns, found)
    if not keep.all():
        sheet = sheet.take(keep)
        columns = columns.take(keep)
        owners = owners.take(keep)
        found = found.take(keep)
    labels = found.row_labels
    series = owners.codes if labels is None else owners.codes * len(labels.texts) + labels.codes
    contents = row_contents({register.name: register.values for register in found.registers}, series)
    approximate = approximate_times(sheet, columns)
    irregular = is_irregular(columns, approximate, series)
    cumulative = are_counters(sheet, found.registers, approximate, series, irregular)

    if cumulative or irregular:
        rows = RegisterRows(sheet, owners, read_instants(sheet, columns, contents), found.registers, found.estimated)
    else:
        label = label_from_counter(sheet, found, approximate, series)
        times = read_intervals(sheet, columns, contents, replace(defaults, proven_label=label, may_have_totals=True))
        rows = _without_totals(RegisterRows(sheet, owners, times, found.registers, found.estimated), series)

    if irregular:
        rows = _resample(rows, series, columns, defaults, cumulative)
    else:
        if labels is not None:
            rows = _pivot_registers(rows)
        if cumulative:
            rows = _difference_counters(rows)

    by_quantity: dict[str, list[Register]] = {}
    for register in rows.registers:
        by_quantity.setdefault(register.quantity, []).append(_in_kwh(rows, register, cumulative))
    return rows, {quantity: _combine(rows, registers, cumulative) for quantity, registers in by_quantity.items()}


def _rows_to_read(sheet: Sheet, columns: TimeColumns, found: RegisterSet) -> Mask:
    """Return the rows whose times count. The others could only disturb the steps of the registers that are read."""
    keep = np.ones(len(sheet), dtype=bool)
    if found.row_labels is not None:
        # Another channel, such as the voltage, may have steps of its own.
        names = {register.name for register in found.registers}
        keep = found.row_labels.rows_where([label in names for label in found.row_labels.texts])
    if columns.ends or columns.periods or len(sheet) > INSPECTED_ROWS:
        return keep

    # A history on even steps may end in a few events at their own times, such as a sensor going offline.
    clock = approximate_times(sheet, columns)
    past_grid = clock % GRID_SECONDS
    if np.mean(past_grid[keep] == 0) < _MIN_SHARE_ON_GRID:
        return keep
    is_jitter = np.minimum(past_grid, GRID_SECONDS - past_grid) <= _MAX_JITTER_SECONDS
    has_value = has_any_value(register.values for register in found.registers)
    is_stray = keep & (clock % 60 != 0) & ~(is_jitter & has_value)
    if is_stray.any():
        count = counted(int(is_stray.sum()), "row")
        first = sheet.location(int(is_stray.argmax()))
        sheet.warn("row_set_aside", f"set aside {count} off the file's even steps, from {first} on")
    return keep & ~is_stray


def _without_totals(rows: RegisterRows, series: Ints) -> RegisterRows:
    """Drop the rows that sum up others, and check the rest against all totals that the file states."""
    sheet = rows.sheet
    is_total = find_total_rows(sheet, rows.times, series, rows.registers)
    if is_total.any():
        rows = rows.take(np.flatnonzero(~is_total))
    check_against_file_totals(sheet, rows.registers)
    return rows


def _pivot_registers(rows: RegisterRows) -> RegisterRows:
    """Merge the rows that each hold one register into one row for each owner and time."""
    keys = pd.DataFrame({"owner": rows.owners.codes, **rows.times}, copy=False)
    # Groups are numbered as they first appear, so a group's first row is where the running maximum rises.
    group: Ints = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))
    if len(first_rows) == len(group):
        return rows
    registers = []
    for register in rows.registers:
        filled = np.flatnonzero(~np.isnan(register.values))
        values = np.full(len(first_rows), np.nan)
        values[group[filled[::-1]]] = register.values[filled[::-1]]  # In reverse, so that the first value wins.
        conflicts = values[group[filled]] != register.values[filled]
        if conflicts.any():
            raise rows.sheet.error(
                f"{quote(register.name)} has this time twice, with different values. Remove one row.",
                int(filled[conflicts.argmax()]),
            )
        registers.append(replace(register, values=values))
    estimated = None if rows.estimated is None else np.bincount(group, rows.estimated) > 0
    merged = replace(rows, registers=[]).take(first_rows)
    return replace(merged, registers=registers, estimated=estimated)


def _difference_counters(rows: RegisterRows) -> RegisterRows:
    """Turn readings at instants into the rises in the intervals between them."""
    opening, closing, instants = counter_intervals(rows.sheet, rows.times["time"], rows.owners.codes)
    registers = [
        replace(register, values=counter_energy(rows.sheet, register, opening, closing)) for register in rows.registers
    ]
    intervals = rows.take(closing)
    other_times = {name: seconds for name, seconds in intervals.times.items() if name != "time"}
    times = {"start": instants[opening], "end": instants[closing], **other_times}
    return replace(intervals, times=times, registers=registers)


def _resample(
    rows: RegisterRows, series: Ints, columns: TimeColumns, defaults: TimeDefaults, cumulative: bool
) -> RegisterRows:
    """Put an irregular log on even steps."""
    instants = rows.times["time"]
    label = "end" if cumulative else irregular_label(rows.sheet, columns, instants)
    resampler = Resampler.for_log(rows.sheet, instants, rows.owners.codes, series, defaults)
    registers = []
    for register in rows.registers if cumulative else _split_net_flow(rows.registers):
        if cumulative:
            values = resampler.increments(register.values)
        elif register.unit.is_power:
            values = resampler.means(register.values, label)
        else:
            values = resampler.sums(register.values, label)
        registers.append(replace(register, values=values))
    steps = replace(rows, registers=[], estimated=None).take(resampler.closing_rows)
    times = resampler.intervals(rows.times.get("available_at"))
    keep = has_any_value(register.values for register in registers)
    return replace(steps, times=times, registers=registers, keep=keep)


def _split_net_flow(registers: list[Register]) -> list[Register]:
    """Split a lone signed register into import and export, so that they do not cancel within a step."""
    net = registers[0]
    if len(registers) > 1 or net.quantity not in ("import_kwh", "net_load_kwh") or not (net.values < 0).any():
        return registers
    return [
        replace(net, quantity="import_kwh", values=np.maximum(net.values, 0)),
        replace(net, quantity="export_kwh", values=np.maximum(-net.values, 0)),
    ]


def _in_kwh(rows: RegisterRows, register: Register, cumulative: bool) -> Register:
    """Convert power to energy, make outgoing energy positive, and tell the user how the register was read."""
    values = register.values
    how = "per interval"
    if register.unit.is_power:
        values = values * (rows.times["end"] - rows.times["start"]) / HOUR_SECONDS
        how = "mean power"
    if cumulative:
        how = "a counter"
    may_be_negated = register.quantity in ("export_kwh", "pv_kwh") and register.name != register.quantity
    if may_be_negated and (values < 0).any() and not (values > 0).any():
        values = np.abs(values)
        how += ", written as negative"
    if not register.is_named and np.isnan(values).all():
        rows.sheet.warn("empty_register", f"{quote(register.name)} is empty throughout")
    rows.sheet.inform("column", f"{register.quantity}: {quote(register.name)}, in {register.unit.name}, {how}")
    return replace(register, values=values)


def _combine(rows: RegisterRows, registers: list[Register], cumulative: bool) -> Floats:
    """Return one quantity from its registers: the total if there is one, and else the sum of the tariffs or phases.

    Where there are both, the parts check the total and fill its gaps. Registers that --column names are all parts.
    """
    total = None
    if not rows.sheet.options.headings(registers[0].quantity):
        total = next((register for register in registers if not mentions(register.name, vocab.TARIFF_OR_PHASE)), None)
    parts = [register for register in registers if register is not total]
    if total and not parts:
        return total.values
    sum_of_parts = _sum_parts(rows, [part.values for part in parts], cumulative)
    if total is None:
        return sum_of_parts
    _check_parts_against_total(rows.sheet, total, parts, sum_of_parts)
    return np.where(np.isnan(total.values), sum_of_parts, total.values)


def _check_parts_against_total(sheet: Sheet, total: Register, parts: list[Register], sum_of_parts: Floats) -> None:
    has_both = ~np.isnan(total.values + sum_of_parts)
    total_kwh = total.values[has_both].sum()
    parts_kwh = sum_of_parts[has_both].sum()
    if abs(total_kwh - parts_kwh) > 0.01 * abs(total_kwh) + 0.01:
        names = listed(part.name for part in parts)
        problem = f"{names} add up to {parts_kwh:,.3f} kWh, but {quote(total.name)} to {total_kwh:,.3f}"
        if not mentions(total.name, vocab.TOTAL):
            raise sheet.error(f"{problem}. Give --column {total.quantity}=HEADING for each that is to be added.")
        sheet.warn("parts_differ_from_total", f"{problem}, which is taken")


def _sum_parts(rows: RegisterRows, parts: list[Floats], cumulative: bool) -> Floats:
    """Add up tariffs or phases, with NaN where an empty cell may hide energy.

    An empty cell is usually zero: a tariff that is not in force, or not installed yet. It is a gap in a counter, and in
    a part that the file otherwise always fills.
    """
    if len(parts) == 1:
        return parts[0]
    is_filled = ~np.isnan(parts)  # (parts, rows)
    total = np.nansum(parts, axis=0)
    is_unknown = ~is_filled.any(axis=0)
    owners = rows.owners.codes

    def count_for_owner(flags: Mask) -> Floats:
        """Count the flagged rows of each row's owner."""
        return np.asarray(np.bincount(owners, flags, len(rows.owners.texts))[owners])

    for values, filled in zip(parts, is_filled, strict=True):
        if filled.all():
            continue
        is_in_service = _between_first_and_last(rows, filled)
        is_filled_beside_others = filled & (is_filled.sum(axis=0) > 1)
        is_usually_filled = count_for_owner(is_filled_beside_others) >= 0.8 * count_for_owner(is_in_service)
        # Phases flow at the same time. Of tariffs only one does, so energy in another shows this one to be zero.
        flows_with_others = count_for_owner(filled & (values != 0) & (values != total)) > 0
        may_hide_energy = cumulative | (is_usually_filled & (flows_with_others | (total == 0)))
        is_unknown |= is_in_service & ~filled & may_hide_energy
    return np.where(is_unknown, np.nan, total)


def _between_first_and_last(rows: RegisterRows, filled: Mask) -> Mask:
    """Return the rows that touch the period from their owner's first filled row to the last."""
    owners = rows.owners.codes
    first_start = np.full(len(rows.owners.texts), np.nan)
    last_end = np.full(len(rows.owners.texts), np.nan)
    np.fmin.at(first_start, owners[filled], rows.times["start"][filled])
    np.fmax.at(last_end, owners[filled], rows.times["end"][filled])
    return (rows.times["end"] >= first_start[owners]) & (rows.times["start"] <= last_end[owners])
