"""What devices report: their levels, and the energy that they took."""

from dataclasses import replace

import pandas as pd

from storage.readers import vocabulary as vocab
from storage.readers.kinds.common import build_table, numeric_headings, read_ids, read_with_unit, row_contents
from storage.readers.kinds.energy import read_energy
from storage.readers.kinds.registers import Register, RegisterSet
from storage.readers.sheet import Floats, Sheet
from storage.readers.times.columns import find_time_columns
from storage.readers.times.intervals import TimeDefaults, read_instants
from storage.readers.units import energy_unit
from storage.readers.vocabulary import mentions
from storage.text import listed, snake_case

ENERGY = "energy_kwh"


def read_levels(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    columns = find_time_columns(sheet, "time")
    devices = read_ids(sheet, "device_id")
    levels = {"level_kwh": read_kwh(sheet, "level_kwh", sheet.required_heading("level_kwh", "level_wh"))}
    times = read_instants(sheet, columns, row_contents(levels, devices.codes))
    return build_table(sheet, times, {"device_id": devices, **levels})


def read_device_energy(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read each device's energy per interval, from energy, power or a counter."""
    columns = find_time_columns(sheet)
    devices = read_ids(sheet, "device_id")
    numeric = numeric_headings(sheet, excluding=sheet.handled)
    named = sheet.headings_for(ENERGY, "energy_wh", "power_kw", "power_w")
    registers = []
    for heading in named or _find_energy_headings(sheet, numeric):
        values, unit = read_with_unit(sheet, heading, energy_unit)
        registers.append(Register(heading, ENERGY, values, unit, is_named=bool(named), heading=heading))
    # Under flexbid's own column names the values are per interval, however steadily they rise.
    if named and not sheet.options.values and ENERGY not in sheet.options.columns:
        sheet = replace(sheet, options=sheet.options.model_copy(update={"values": "interval"}))
    unread = [heading for heading in numeric if heading not in sheet.handled and energy_unit(heading)]
    found = RegisterSet(registers, unread=unread)
    rows, energy = read_energy(sheet, columns, devices, found, replace(defaults, may_be_daily=True))
    return build_table(rows.sheet, rows.times, {"device_id": rows.owners, **energy}, rows.keep)


def _find_energy_headings(sheet: Sheet, numeric: list[str]) -> list[str]:
    """Return the one column of energy, or one for each phase. Energy goes before power, and a counter comes last."""
    units = {heading: unit for heading in numeric if (unit := energy_unit(heading))}
    found = [heading for heading, unit in units.items() if not unit.is_power] or list(units)
    found = [heading for heading in found if not mentions(heading, vocab.COUNTER)] or found
    if not found:  # Home Assistant heads its values "state".
        found = [heading for heading in numeric if mentions(heading, vocab.AMOUNT) or heading == "state"]
    if not found:
        raise sheet.missing_column(ENERGY)
    names_without_phase = {vocab.PHASE.sub("", snake_case(heading)) for heading in found}
    if len(names_without_phase) > 1:
        raise sheet.error(
            f"{listed(found)} may each be the device's energy. Give --column {ENERGY}=HEADING for each that is to be "
            "added. What a device gives back must be negative."
        )
    return found


def read_kwh(sheet: Sheet, name: str, heading: str) -> Floats:
    """Return a column that must be an energy, and not a power, in kWh."""
    values, unit = read_with_unit(sheet, heading, energy_unit)
    if unit.is_power:
        raise sheet.error(f"{name} cannot be in {unit.name}. Give it in kWh or Wh.")
    sheet.inform("column", f"{name}: {sheet.option_value(heading)}, in {unit.name}")
    return values
