"""Meter files."""

from dataclasses import replace

import numpy as np
import pandas as pd

from storage.readers.kinds.columns import finish
from storage.readers.kinds.energy import read_energy
from storage.readers.kinds.owners import POINT, find_owners, one_row_an_owner
from storage.readers.kinds.registers import find_registers
from storage.readers.kinds.roles import NET
from storage.readers.sheet import Cells, Floats, Sheet
from storage.readers.times.columns import find_time_columns
from storage.readers.times.intervals import Habit


def read_meters(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    """With `metering_point` where the file names points and not homes, and `estimated` where it has such a flag."""
    sheet = one_row_an_owner(sheet, habit.known_ids)
    columns = find_time_columns(sheet)
    name, owners, taken = find_owners(sheet, columns.headings, habit.known_ids)
    found = find_registers(sheet, [*columns.headings, *taken])
    rows, energy = read_energy(sheet, columns, owners, found, replace(habit, label=None, may_be_daily=True))
    is_named = any(register.is_named for register in found.chosen)
    is_own = any(register.name == register.quantity for register in found.chosen)
    lone = "import_kwh" in energy and "export_kwh" not in energy and not is_own
    if NET in energy or (lone and (energy["import_kwh"] < 0).any()):
        net = energy.pop(NET if NET in energy else "import_kwh")
        energy |= {"import_kwh": np.maximum(net, 0), "export_kwh": np.maximum(-net, 0) + 0.0}
        sheet.note("Positive values are import, and negative ones export")
    if not is_named and {"import_kwh", "export_kwh"} <= energy.keys():
        _fill_zeros_left_out(sheet, energy, rows.owners)
    others: dict[str, Cells | Floats] = {name: rows.owners, **energy}
    if name == POINT and sheet.options.home:
        others["home_id"] = Cells(np.zeros(len(rows.sheet), dtype=np.int8), [sheet.options.home])
    if rows.estimated is not None:
        others["estimated"] = rows.estimated.astype(float)
    return finish(rows.sheet, rows.times, others, rows.keep)


def _fill_zeros_left_out(sheet: Sheet, energy: dict[str, Floats], owners: Cells) -> None:
    """Some files give a direction only while energy flows in it: it is never zero, and missing again and again."""
    for name, other in (("import_kwh", "export_kwh"), ("export_kwh", "import_kwh")):
        values = energy[name]
        missing = np.isnan(values) & ~np.isnan(energy[other])
        missing &= (np.bincount(owners.codes, values > 0, len(owners.texts)) > 0)[owners.codes]
        stretches = int((np.diff(missing.view(np.int8), prepend=0) == 1).sum())
        if missing.mean() > 0.1 and stretches > 1 and not (values == 0).any():
            energy[name] = np.where(missing, 0.0, values)
            sheet.note(f"Warning: {name} is never 0 but missing in {int(missing.sum()):,} rows, which are taken as 0")
