"""What devices report: levels and energy."""

from dataclasses import replace

import pandas as pd

from storage.readers import vocabulary as words
from storage.readers.kinds.columns import finish, number_headings, read_ids, read_measured, rows_of
from storage.readers.kinds.energy import read_energy
from storage.readers.kinds.registers import Register, Registers
from storage.readers.sheet import Cells, Floats, Sheet, listed
from storage.readers.times.columns import find_time_columns
from storage.readers.times.intervals import Habit, read_instants
from storage.readers.units import energy_unit
from storage.readers.vocabulary import says

ENERGY = "energy_kwh"


def read_levels(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    columns, devices = find_time_columns(sheet, "time"), read_devices(sheet)
    levels = {"level_kwh": read_kwh(sheet, "level_kwh", sheet.required("level_kwh", "level_wh"))}
    return finish(
        sheet, read_instants(sheet, columns, rows_of(levels, devices.codes)), {"device_id": devices, **levels}
    )


def read_device_energy(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    columns, devices = find_time_columns(sheet), read_devices(sheet)
    numeric = [heading for heading in number_headings(sheet, columns.headings) if heading not in sheet.accounted]
    named = sheet.headings(ENERGY, "energy_wh", "power_kw", "power_w")
    registers = [
        Register(heading, ENERGY, *read_measured(sheet, heading, energy_unit), bool(named), heading)
        for heading in named or _energy_headings(sheet, numeric)
    ]
    if named and not sheet.options.values and ENERGY not in sheet.options.columns:
        sheet = replace(sheet, options=sheet.options.model_copy(update={"values": "interval"}))
    spare = [heading for heading in numeric if heading not in sheet.accounted and energy_unit(heading)]
    found = Registers(registers, spare=spare)
    rows, energy = read_energy(sheet, columns, devices, found, replace(habit, may_be_daily=True))
    return finish(rows.sheet, rows.times, {"device_id": rows.owners, **energy}, rows.keep)


def _energy_headings(sheet: Sheet, numeric: list[str]) -> list[str]:
    """The one column of energy, or a column for each phase."""
    units = {heading: unit for heading in numeric if (unit := energy_unit(heading))}
    found = [heading for heading, unit in units.items() if not unit.is_power] or list(units)
    found = [heading for heading in found if not says(words.COUNTER, heading)] or found
    found = found or [heading for heading in numeric if says(words.AMOUNT, heading) or heading == "state"]
    if not found:
        raise sheet.missing(ENERGY)
    phases = {words.PHASE.sub("", words.snake_case(heading)) for heading in found}
    if len(found) > 1 and len(phases) > 1:
        raise sheet.error(
            f"{listed(found)} may each be the device's energy. Give --column {ENERGY}=HEADING for each that is to be "
            "added. What a device gives back must be negative."
        )
    return found


def read_devices(sheet: Sheet) -> Cells:
    return read_ids(sheet, "device_id", sheet.options.device, "--device")


def read_kwh(sheet: Sheet, name: str, heading: str) -> Floats:
    values, unit = read_measured(sheet, heading, energy_unit)
    if unit.is_power:
        raise sheet.error(f"{name} cannot be in {unit.name}. Give it in kWh or Wh.")
    sheet.note(f"{name}: {sheet.address(heading)}, in {unit.name}")
    return values
