"""From registers to energy per interval, whether they hold energy, power or a counter, at even or uneven times."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from storage.readers import vocabulary as words
from storage.readers.kinds.columns import rows_of
from storage.readers.kinds.counters import (
    JUDGED_ROWS,
    are_counters,
    counter_energy,
    counter_intervals,
    label_by_counter,
)
from storage.readers.kinds.registers import Register, Registers
from storage.readers.kinds.totals import check_sums, total_rows
from storage.readers.sheet import Cells, Floats, Ints, Mask, Sheet, listed, quote
from storage.readers.times.clock import Rows
from storage.readers.times.columns import TimeColumns
from storage.readers.times.intervals import Habit, read_instants, read_intervals, rough_times
from storage.readers.times.steps import HOUR_SECONDS
from storage.readers.times.uneven import Log, is_uneven, log_label
from storage.readers.vocabulary import says


@dataclass(frozen=True)
class Energy:
    """The rows of a file as they are worked on: whose they are, their times, and a value of each register."""

    sheet: Sheet
    owners: Cells
    times: dict[str, Floats]
    registers: list[Register]
    estimated: Mask | None
    keep: Mask | None = None

    def take(self, rows: Ints) -> "Energy":
        return Energy(
            replace(self.sheet, lines=self.sheet.lines[rows]),
            self.owners.take(rows),
            {name: seconds[rows] for name, seconds in self.times.items()},
            [replace(register, values=register.values[rows]) for register in self.registers],
            None if self.estimated is None else self.estimated[rows],
        )


def read_energy(
    sheet: Sheet, columns: TimeColumns, owners: Cells, found: Registers, habit: Habit
) -> tuple[Energy, dict[str, Floats]]:
    """A row for each owner and interval, and each quantity's kWh in it."""
    labels, registers = found.labels, found.chosen
    series = owners.codes if labels is None else owners.codes * len(labels.texts) + labels.codes
    rows = rows_of({register.name: register.values for register in registers}, series)
    rough = rough_times(sheet, columns, JUDGED_ROWS)
    uneven = is_uneven(sheet, columns, rough, series)
    counted = are_counters(sheet, registers, rough, series, uneven)
    if counted or uneven:
        energy = Energy(sheet, owners, read_instants(sheet, columns, rows), registers, found.estimated)
    else:
        habit = replace(habit, proven=label_by_counter(sheet, found, rough, series), has_totals=True)
        energy = Energy(sheet, owners, read_intervals(sheet, columns, rows, habit), registers, found.estimated)
        if (totals := total_rows(sheet, energy.times, series, registers)).any():
            energy = energy.take(np.flatnonzero(~totals))
        check_sums(sheet, energy.registers)
    if uneven:
        energy = _resampled(energy, rows, columns, habit, counted)
    else:
        energy = energy if labels is None else _side_by_side(energy)
        energy = _differences(energy) if counted else energy
    parts: dict[str, list[Register]] = {}
    for register in energy.registers:
        parts.setdefault(register.quantity, []).append(_in_kwh(energy, register, counted))
    return energy, {name: _added_up(energy, columns, counted) for name, columns in parts.items()}


def _side_by_side(energy: Energy) -> Energy:
    """One row for each owner and time, from a row for each register."""
    keys = pd.DataFrame({"owner": energy.owners.codes, **energy.times}, copy=False)
    group: Ints = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    first = np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))
    if len(first) == len(group):
        return energy
    joined = []
    for register in energy.registers:
        rows = np.flatnonzero(~np.isnan(register.values))
        values = np.full(len(first), np.nan)
        values[group[rows[::-1]]] = register.values[rows[::-1]]
        if (differs := values[group[rows]] != register.values[rows]).any():
            fault = f"{quote(register.name)} has this time twice, with different values. Remove one row."
            raise energy.sheet.error(fault, int(rows[differs.argmax()]))
        joined.append(replace(register, values=values))
    estimated = None if energy.estimated is None else np.bincount(group, energy.estimated) > 0
    return replace(replace(energy, registers=[]).take(first), registers=joined, estimated=estimated)


def _differences(energy: Energy) -> Energy:
    sheet = energy.sheet
    opening, closing, instants = counter_intervals(sheet, energy.times["time"], energy.owners.codes)
    registers = [replace(each, values=counter_energy(sheet, each, opening, closing)) for each in energy.registers]
    closed = energy.take(closing)
    del closed.times["time"]
    times = {"start": instants[opening], "end": instants[closing], **closed.times}
    return replace(closed, times=times, registers=registers)


def _resampled(energy: Energy, rows: Rows, columns: TimeColumns, habit: Habit, counted: bool) -> Energy:
    sheet, label = energy.sheet, "end" if counted else log_label(energy.sheet, columns, energy.times["time"])
    log = Log.of(sheet, energy.times["time"], energy.owners.codes, rows.series, habit)
    registers = []
    for register in energy.registers:
        values = register.values
        if counted:
            registers.append(replace(register, values=log.rises(values)))
        elif register.quantity in ("import_kwh", "net_load_kwh") and (values < 0).any() and len(energy.registers) == 1:
            # Import and export within one step must not cancel.
            for quantity, part in (("import_kwh", np.maximum(values, 0)), ("export_kwh", np.maximum(-values, 0))):
                per_step = log.means(part, label) if register.unit.is_power else log.sums(part, label)
                registers.append(replace(register, quantity=quantity, values=per_step))
        else:
            per_step = log.means(values, label) if register.unit.is_power else log.sums(values, label)
            registers.append(replace(register, values=per_step))
    steps = replace(energy, registers=[], estimated=None).take(log.rows)
    keep = np.logical_or.reduce([~np.isnan(register.values) for register in registers])
    return replace(steps, times=log.intervals(energy.times.get("available_at")), registers=registers, keep=keep)


def _in_kwh(energy: Energy, register: Register, counted: bool) -> Register:
    values = register.values
    if register.unit.is_power:
        values = values * (energy.times["end"] - energy.times["start"]) / HOUR_SECONDS
    how = "a counter" if counted else "mean power" if register.unit.is_power else "per interval"
    outward = register.quantity in ("export_kwh", "pv_kwh") and register.name != register.quantity
    if outward and (values < 0).any() and not (values > 0).any():
        values, how = np.abs(values), f"{how}, written as negative"
    if not register.is_named and np.isnan(values).all():
        energy.sheet.note(f"Warning: {quote(register.name)} is empty throughout")
    energy.sheet.note(f"{register.quantity}: {quote(register.name)}, in {register.unit.name}, {how}")
    return replace(register, values=values)


def _added_up(energy: Energy, registers: list[Register], counted: bool) -> Floats:
    """The sum of tariffs or phases, or the register that has it all. Where there are both, each checks the other."""
    by_option = bool(energy.sheet.options.headings(registers[0].quantity))
    whole = next((each for each in registers if not by_option and not says(words.TARIFF, each.name)), None)
    parts = [each for each in registers if each is not whole]
    if whole and not parts:
        return whole.values
    added = _sum(energy, [part.values for part in parts], counted)
    if whole is None:
        return added
    both = ~np.isnan(whole.values + added)
    total, of_parts = whole.values[both].sum(), added[both].sum()
    if abs(total - of_parts) > 0.01 * abs(total) + 0.01:
        names, option = listed(part.name for part in parts), f"--column {whole.quantity}"
        fault = f"{names} add up to {of_parts:,.3f} kWh, but {quote(whole.name)} to {total:,.3f}"
        if not says(words.TOTAL, whole.name):
            raise energy.sheet.error(f"{fault}. Give {option}=HEADING for each that is to be added.")
        energy.sheet.note(f"Warning: {fault}, which is taken")
    return np.where(np.isnan(whole.values), added, whole.values)


def _sum(energy: Energy, columns: list[Floats], counted: bool) -> Floats:
    """An empty cell is a tariff that is not in force, or not there yet. In a part always filled, it is a gap."""
    if len(columns) == 1:
        return columns[0]
    given, total = ~np.isnan(columns), np.nansum(columns, axis=0)
    unknown, owners, count = ~given.any(axis=0), energy.owners.codes, len(energy.owners.texts)
    start, end = energy.times["start"], energy.times["end"]
    for values, filled in zip(columns, given, strict=True):
        if filled.all():
            continue
        first, last = np.full((2, count), np.nan)
        np.fmin.at(first, owners[filled], start[filled])
        np.fmax.at(last, owners[filled], end[filled])
        within = (end >= first[owners]) & (start <= last[owners])
        beside_others = np.bincount(owners, filled & (given.sum(axis=0) > 1), count)
        always = (beside_others >= 0.8 * np.bincount(owners, within, count))[owners]
        # Phases flow at once. Of tariffs only one does, so that another's energy shows this one to be zero.
        at_once = (np.bincount(owners, filled & (values != 0) & (values != total), count) > 0)[owners]
        unknown |= within & ~filled & (counted | (always & (at_once | (total == 0))))
    return np.where(unknown, np.nan, total)
