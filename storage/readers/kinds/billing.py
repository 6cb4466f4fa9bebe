"""What others have billed or allocated: a balance responsible party's invoices, and a grid operator's allocations."""

import numpy as np
import pandas as pd

from storage.input_kinds import KINDS
from storage.readers import vocabulary as vocab
from storage.readers.kinds.common import build_table, has_any_value, read_ids, read_with_unit, row_contents
from storage.readers.kinds.prices import read_price
from storage.readers.numbers import read_numbers
from storage.readers.sheet import Cells, Floats, Sheet
from storage.readers.times.columns import find_time_columns
from storage.readers.times.intervals import TimeDefaults, read_intervals
from storage.readers.units import Unit, energy_unit
from storage.text import quote

_HOUR_SECONDS = 3600


def read_invoices(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read the volumes, prices and amounts that a balance responsible party states for the portfolio."""
    values: dict[str, Floats] = {}
    units: dict[str, Unit] = {}
    for name in KINDS["invoices"].values:
        heading = sheet.heading_for(name, *_in_other_units(name))
        if heading is None:
            continue
        if name.endswith("_eur_per_mwh"):
            values[name] = read_price(sheet, heading, name)
        elif name.endswith("_eur"):
            values[name] = _read_amounts(sheet, heading, name)
        else:
            values[name], units[name] = _read_volumes(sheet, heading, name)
    if not values:
        raise sheet.missing_column("allocated_kwh")
    times = read_intervals(sheet, find_time_columns(sheet), row_contents(values), defaults)
    return build_table(sheet, times, _as_energy(values, units, times), has_any_value(values.values()))


def read_allocations(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read what each member received from its community and gave to it, by home or by metering point."""
    id_name = "metering_point" if sheet.heading_for("metering_point") else "home_id"
    ids = read_ids(sheet, id_name)
    values: dict[str, Floats] = {}
    units: dict[str, Unit] = {}
    for name in ("received_kwh", "given_kwh", "offered_kwh", "surplus_kwh"):
        if heading := sheet.heading_for(name, *_in_other_units(name)):
            values[name], units[name] = _read_volumes(sheet, heading, name)
    if not values:
        raise sheet.missing_column("received_kwh")
    times = read_intervals(sheet, find_time_columns(sheet), row_contents(values, ids.codes), defaults)

    energy = _as_energy(values, units, times)
    absent = np.full(len(sheet), np.nan)
    # An EDA report states what a member offered, and the surplus that nobody took. It rounds each.
    taken_kwh = energy.get("offered_kwh", absent) - energy.get("surplus_kwh", absent)
    shared = {
        "received_kwh": energy.get("received_kwh", absent),
        "given_kwh": energy.get("given_kwh", np.maximum(taken_kwh, 0).round(9)),
    }
    owners = {id_name: ids}
    if id_name == "metering_point" and sheet.options.home:
        owners["home_id"] = Cells.constant(sheet.options.home, len(sheet))
    return build_table(sheet, times, {**owners, **shared}, has_any_value(shared.values()))


def _in_other_units(name: str) -> list[str]:
    """Return the headings that a volume has in the other units of energy and power."""
    if not name.endswith("_kwh"):
        return []
    return [name.removesuffix("kwh") + unit for unit in ("mwh", "wh", "mw", "kw")]


def _read_volumes(sheet: Sheet, heading: str, name: str) -> tuple[Floats, Unit]:
    values, unit = read_with_unit(sheet, heading, energy_unit)
    sheet.inform("column", f"{name}: {quote(heading)}, in {unit.name}")
    return values, unit


def _read_amounts(sheet: Sheet, heading: str, name: str) -> Floats:
    numbers = read_numbers(sheet, heading)
    states_other_unit = bool(numbers.unit) and numbers.unit.upper() not in ("€", "EUR")
    if states_other_unit or vocab.mentions(heading, vocab.OTHER_CURRENCY, vocab.CENT):
        raise sheet.error(f"{quote(heading)} is not in euros. Convert the amounts, and head them {name}.")
    sheet.inform("column", f"{name}: {quote(heading)}")
    return numbers.values


def _as_energy(values: dict[str, Floats], units: dict[str, Unit], times: dict[str, Floats]) -> dict[str, Floats]:
    """Return the columns, with each mean power turned into the energy of its interval."""
    hours = (times["end"] - times["start"]) / _HOUR_SECONDS
    return values | {name: values[name] * hours for name, unit in units.items() if unit.is_power}
