"""What devices report: charging sessions, levels and energy."""

import pandas as pd

from storage.readers.kinds.columns import finish, read_ids, read_measured, rows_of
from storage.readers.sheet import Cells, Floats, Sheet
from storage.readers.times.clock import place, place_ends
from storage.readers.times.columns import find_time_columns, issue_heading, stated_zone
from storage.readers.times.intervals import Habit, read_instants, read_intervals, zone_of
from storage.readers.times.stamps import read_stamps
from storage.readers.times.steps import HOUR_SECONDS
from storage.readers.units import energy_unit

_SESSION_TIMES = {
    "plug_in": (
        "plug_in_utc",
        "plugged_in",
        "plug_in_time",
        "connected",
        "arrival",
        "arrival_time",
        "start",
        "start_time",
    ),
    "plug_out": (
        "plug_out_utc",
        "plugged_out",
        "plug_out_time",
        "disconnected",
        "departure",
        "departure_time",
        "end",
        "end_time",
    ),
}


def read_sessions(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    headings = {name: sheet.required(name, *aliases) for name, aliases in _SESSION_TIMES.items()}
    if issued := issue_heading(sheet):
        headings["available_at"] = issued
    if ready := sheet.heading("ready_by"):
        headings["ready_by"] = ready
    cells = {name: sheet.cells(heading) for name, heading in headings.items()}
    stamps = read_stamps(sheet, cells, ("available_at", "ready_by"))
    zone = zone_of(sheet, stated_zone(sheet, headings["plug_in"]))
    times = {"plug_in": place(sheet, stamps["plug_in"], zone)}
    times["plug_out"] = place_ends(sheet, stamps["plug_out"], zone, times["plug_in"])
    if ready:
        times["ready_by"] = place_ends(sheet, stamps["ready_by"], zone, times["plug_in"])
    if issued:
        times["available_at"] = place(sheet, stamps["available_at"], zone)
    sheet.note(f"Times that state no offset: in {zone}")
    levels = {name: _energy(sheet, name) for name in ("arrival_kwh", "departure_kwh")}
    return finish(sheet, times, {"device_id": _devices(sheet), **levels})


def read_levels(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    columns, devices = find_time_columns(sheet, "time"), _devices(sheet)
    levels = {"level_kwh": _energy(sheet, "level_kwh")}
    return finish(
        sheet, read_instants(sheet, columns, rows_of(levels, devices.codes)), {"device_id": devices, **levels}
    )


def read_device_energy(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    columns, devices = find_time_columns(sheet), _devices(sheet)
    values, unit = read_measured(sheet, sheet.required("energy_kwh", "energy_wh", "power_kw", "power_w"), energy_unit)
    times = read_intervals(sheet, columns, rows_of({"energy_kwh": values}, devices.codes), habit)
    if unit.is_power:
        values = values * (times["end"] - times["start"]) / HOUR_SECONDS
    sheet.note(f"energy_kwh: in {unit.name}")
    return finish(sheet, times, {"device_id": devices, "energy_kwh": values})


def _devices(sheet: Sheet) -> Cells:
    return read_ids(sheet, "device_id", sheet.options.device, "--device")


def _energy(sheet: Sheet, name: str) -> Floats:
    values, unit = read_measured(sheet, sheet.required(name, name.replace("_kwh", "_wh")), energy_unit)
    if unit.is_power:
        raise sheet.error(f"{name} cannot be in {unit.name}. Give it in kWh or Wh.")
    sheet.note(f"{name}: in {unit.name}")
    return values
