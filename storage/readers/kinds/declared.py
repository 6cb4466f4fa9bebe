"""The kinds that need no reader of their own: `storage.inputs.kinds` declares all there is to know."""

import numpy as np
import pandas as pd

from storage.input_kinds import InputKind
from storage.readers.kinds.columns import finish, read_ids, rows_of
from storage.readers.kinds.prices import read_price
from storage.readers.numbers import read_in_unit
from storage.readers.sheet import Cells, Floats, Sheet, quote
from storage.readers.times.clock import place, place_ends
from storage.readers.times.columns import find_time_columns, issue_heading, stated_zone
from storage.readers.times.intervals import Habit, read_intervals, zone_of
from storage.readers.times.stamps import read_stamps
from storage.readers.units import energy_unit, price_unit


def read_declared(kind: InputKind, sheet: Sheet, habit: Habit) -> pd.DataFrame:
    ids = _ids(sheet, kind.ids[0])
    find = sheet.heading if kind.any_value else sheet.required
    values = {name: _values(sheet, heading, name) for name in kind.values if (heading := find(name))}
    words = {name: sheet.cells(heading) for name in kind.details if (heading := sheet.heading(name))}
    if kind.notice:
        times = _periods(sheet)
    else:
        times = read_intervals(sheet, find_time_columns(sheet), rows_of(values, ids.codes), habit)
    stated = np.asarray(~np.isnan(list(values.values())).all(axis=0)) if values else None
    return finish(sheet, times, {kind.ids[0]: ids, **values, **words}, keep=stated)


def _ids(sheet: Sheet, name: str) -> Cells:
    option = {"home_id": "home", "device_id": "device"}.get(name)
    return read_ids(sheet, name, getattr(sheet.options, option), f"--{option}") if option else read_ids(sheet, name)


def _values(sheet: Sheet, heading: str, name: str) -> Floats:
    if price_unit(name):
        return read_price(sheet, heading, name)
    sheet.note(f"{name}: {quote(heading)}")
    if name.endswith("_kwh") and (unit := energy_unit(heading)) and unit.is_power:
        raise sheet.error(f"{quote(heading)} is a power. Convert it to the energy of its interval, headed {name}.")
    if (unit := energy_unit(heading)) and unit.is_power == name.endswith("_kw") and unit.factor != 1:
        return read_in_unit(sheet, heading) * unit.factor
    return read_in_unit(sheet, heading)


def _periods(sheet: Sheet) -> dict[str, Floats]:
    """Of any length, and in any order."""
    headings = {
        "start": sheet.required("start", "from", "start_time"),
        "end": sheet.required("end", "until", "end_time"),
    }
    sheet.accounted.update(headings.values())
    if issued := issue_heading(sheet):
        headings["available_at"] = issued
    stamps = read_stamps(sheet, {name: sheet.cells(heading) for name, heading in headings.items()}, ("available_at",))
    zone = zone_of(sheet, stated_zone(sheet, headings["start"]))
    sheet.note(f"Times that state no offset: in {zone}")
    times = {"start": place(sheet, stamps["start"], zone)}
    times["end"] = place_ends(sheet, stamps["end"], zone, times["start"])
    return times | ({"available_at": place(sheet, stamps["available_at"], zone)} if issued else {})
