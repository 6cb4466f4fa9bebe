"""EV charging sessions, with levels under flexbid's own names, or as chargers export them:

Charger;Started;Ended;Energy (kWh)
Garage;01.03.2024 18:05;02.03.2024 07:10;21,4
"""

import re
from datetime import tzinfo

import numpy as np
import pandas as pd

from storage.readers import vocabulary as vocab
from storage.readers.kinds.common import build_table, has_any_value, numeric_headings, read_ids
from storage.readers.kinds.devices import ENERGY, read_kwh
from storage.readers.numbers import holds_numbers, is_missing, is_number, read_numbers
from storage.readers.sheet import Cells, Floats, Sheet
from storage.readers.times.columns import (
    TimeForm,
    available_at_heading,
    join_date_and_time,
    stated_zone,
    time_form,
    zone_or_default,
)
from storage.readers.times.intervals import TimeDefaults
from storage.readers.times.localize import localize, localize_ends
from storage.readers.times.parsing import DAY_SECONDS, HOUR_SECONDS, is_utc_offset, numeric_time_to_iso, parse_time
from storage.readers.times.timestamps import Timestamps, parse_timestamps
from storage.readers.units import energy_unit
from storage.readers.vocabulary import keywords, mentions
from storage.text import counted, listed, quote, snake_case

# Best first: words for plugging, and then for any start or end, which may be only that of the charging.
_ARRIVAL = (
    keywords("plug_?in plugged_in connected connection connect arrival", "(?<!ab)gesteckt ankunft aankomst"),
    re.compile(f"{vocab.START.pattern}|^created|^erstellt"),
)
_DEPARTURE = (
    keywords("plug_?out plugged_out departure", "unplug disconnect abgesteckt abfahrt vertrek"),
    re.compile(f"{vocab.END.pattern}|stop|finish|beendet|ended|ladeende"),
)
_STATE_OF_CHARGE = keywords("soc", "state_of_charge ladestand battery_level")
# Columns in kWh that are not the energy charged: meter readings, prices, the solar share, the battery's size.
_NOT_ENERGY_CHARGED = keywords(
    "meter per price cost solar pv grid co2 requested capacity eur", "za?e?hler preis kosten sonne netz"
)
_CAR_OR_CHARGER = keywords(
    "ev car user driver", "vehicle fahrzeug charger charge_?point ladepunkt station wallbox evse"
)
_SECONDS_PER_UNIT = {
    keywords("h hours? stunden uur"): HOUR_SECONDS,
    keywords("min mins minutes? minuten"): 60,
    keywords("s sec secs seconds? sekunden"): 1,
}


def read_sessions(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read charging sessions.

    If the file lacks `arrival_kwh` or `departure_kwh`, the table has `energy_kwh` at the plug, or `arrival_pct` and
    `departure_pct`, or all three.
    """
    sheet = _without_open_sessions(sheet)
    if not len(sheet):
        raise sheet.error("no session has ended. Export the file again later.")
    times = _read_times(sheet)
    devices = _read_devices(sheet, times)
    amounts = _read_amounts(sheet)
    columns: dict[str, Cells | Floats] = {"device_id": devices, **amounts}
    if "arrival_kwh" in amounts and "departure_kwh" in amounts:
        return build_table(sheet, times, columns)
    is_empty = (times["plug_out"] == times["plug_in"]) | ~has_any_value(amounts.values())
    if is_empty.any():
        sheet.inform("left_out", f"Left out: {counted(is_empty.sum(), 'session')} with no length or no energy")
    return build_table(sheet, times, columns, keep=~is_empty)


def _without_open_sessions(sheet: Sheet) -> Sheet:
    """Drop the sessions of a charger's export that have not ended. Under flexbid's own names they are errors."""
    departure = _time_headings(sheet, "plug_out", _DEPARTURE)
    if not departure or snake_case(departure[0]) == "plug_out":
        return sheet
    ends = sheet.cells(departure[0])
    is_open = ends.rows_where([is_missing(text) for text in ends.texts])
    if is_open.any():
        sheet.inform("left_out", f"Left out: {counted(is_open.sum(), 'session')} with no end")
    return sheet.take(~is_open)


# Times


def _read_times(sheet: Sheet) -> dict[str, Floats]:
    """Return `plug_in` and `plug_out`, and `ready_by` and `available_at` if the file has them."""
    arrival = _time_headings(sheet, "plug_in", _ARRIVAL)
    departure = _time_headings(sheet, "plug_out", _DEPARTURE)
    arrival = arrival or _only_timestamp_column(sheet, excluding=departure)
    cells = {"plug_in": _dated_cells(sheet, arrival, arrival)}
    if departure:
        cells["plug_out"] = _dated_cells(sheet, departure, arrival)
    if heading := available_at_heading(sheet):
        cells["available_at"] = sheet.cells(heading)
    if heading := sheet.heading_for("ready_by"):
        cells["ready_by"] = sheet.cells(heading)
    cells, zone = _apply_zone_columns(sheet, cells, zone_or_default(sheet, stated_zone(sheet, arrival[0])))
    stamps = parse_timestamps(sheet, cells, optional=("available_at", "ready_by"))
    if len(departure) == 1 and time_form(sheet, departure[0]) == TimeForm.TIME_OF_DAY:
        stamps["plug_out"] = _roll_over_midnight(stamps["plug_out"], stamps["plug_in"])

    plug_in = localize(sheet, stamps["plug_in"], zone)
    plug_out = localize_ends(sheet, stamps["plug_out"], zone, plug_in) if departure else plug_in + _stay_seconds(sheet)
    times = {"plug_in": plug_in, "plug_out": plug_out}
    if "ready_by" in stamps:
        times["ready_by"] = localize_ends(sheet, stamps["ready_by"], zone, plug_in)
    if "available_at" in stamps:
        times["available_at"] = localize(sheet, stamps["available_at"], zone)
    sheet.inform("times", f"Times: {listed([*arrival, *departure])}, in {zone} where they state no offset")
    return times


def _time_headings(sheet: Sheet, name: str, patterns: tuple[re.Pattern[str], ...]) -> list[str]:
    """Return the column of the arrival or the departure, or one with its date and one with its time of day."""
    if named := sheet.headings_for(name):
        return named
    forms = {heading: time_form(sheet, heading, mentions(heading, *patterns)) for heading in sheet.columns}
    for pattern in patterns:
        first_of_form: dict[TimeForm, str] = {}
        for heading, form in forms.items():
            if mentions(heading, pattern) and not mentions(heading, vocab.DURATION):
                first_of_form.setdefault(form, heading)
        if TimeForm.TIMESTAMP in first_of_form:
            return [first_of_form[TimeForm.TIMESTAMP]]
        if found := [first_of_form[form] for form in (TimeForm.DATE, TimeForm.TIME_OF_DAY) if form in first_of_form]:
            return found
    return []


def _only_timestamp_column(sheet: Sheet, excluding: list[str]) -> list[str]:
    others = [heading for heading in sheet.columns if heading not in excluding]
    found = [heading for heading in others if time_form(sheet, heading) == TimeForm.TIMESTAMP]
    if len(found) != 1:
        raise sheet.missing_column("plug_in")
    return found


def _dated_cells(sheet: Sheet, headings: list[str], arrival: list[str]) -> Cells:
    """Return the columns as one text with a date. A bare time of day takes the arrival's date, or any other."""
    sheet.handled.update(headings)
    if time_form(sheet, headings[0]) == TimeForm.TIME_OF_DAY:
        dates = [heading for heading in (*arrival, *sheet.columns) if time_form(sheet, heading) == TimeForm.DATE]
        if not dates:
            raise sheet.error(f"{quote(headings[0])} has no date. Add a column of dates.")
        headings = [dates[0], headings[0]]
    if len(headings) == 1:
        return sheet.cells(headings[0])
    joined, _ = join_date_and_time(sheet.cells(headings[0]), sheet.cells(headings[1]))
    return joined


def _apply_zone_columns(
    sheet: Sheet, cells: dict[str, Cells], zone: tzinfo | None
) -> tuple[dict[str, Cells], tzinfo | None]:
    """Apply a column that names the zone of all times, or columns with the offsets of the arrival and the departure."""
    zone_columns = [sheet.cells(heading) for heading in sheet.columns if mentions(heading, vocab.TIMEZONE)]
    first_time = parse_time(numeric_time_to_iso(cells["plug_in"].texts[0]))
    if not zone_columns or (first_time and first_time.offset_seconds is not None):
        return cells, zone
    if all(is_utc_offset(text) for column in zone_columns for text in column.texts):
        offsets = {"plug_in": zone_columns[0], "plug_out": zone_columns[-1]}
        return {name: times.joined(offsets[name]) if name in offsets else times for name, times in cells.items()}, zone
    names = zone_columns[0].texts
    if len(names) == 1:
        zone = stated_zone(sheet, names[0]) or zone
    return cells, zone


def _roll_over_midnight(departures: Timestamps, arrivals: Timestamps) -> Timestamps:
    """Move each departure that has its arrival's date, but an earlier time, to the next day."""
    codes = departures.cells.codes
    clock = departures.clock_by_row()
    clock = clock + DAY_SECONDS * (clock < arrivals.clock_by_row())
    one_text_per_row = Cells(np.arange(len(codes)), [departures.cells.texts[code] for code in codes])
    return Timestamps(one_text_per_row, clock, departures.offset[codes])


def _stay_seconds(sheet: Sheet) -> Floats:
    """Return each session's length from its durations. The longest is the stay, and the others are parts of it."""
    durations = []
    for heading in sheet.columns:
        if not mentions(heading, vocab.DURATION):
            continue
        cells = sheet.cells(heading)
        matches = [re.fullmatch(r"(\d{1,4}):(\d\d)(?::(\d\d))?", text) for text in cells.texts]  # 13:05 or 13:05:30
        unit = next((seconds for pattern, seconds in _SECONDS_PER_UNIT.items() if mentions(heading, pattern)), None)
        if all(matches):
            seconds = [int(hms[1]) * HOUR_SECONDS + int(hms[2]) * 60 + int(hms[3] or 0) for hms in matches if hms]
            durations.append(np.array(seconds, dtype=float)[cells.codes])
        elif unit and holds_numbers(sheet, heading):
            # Clipped so that an absurd duration gives a time that can be reported, and does not overflow.
            durations.append(np.round(read_numbers(sheet, heading).values * unit).clip(-1, 1e9))
    if not durations:
        raise sheet.missing_column("plug_out")
    return np.fmax.reduce(durations)


# Devices


def _read_devices(sheet: Sheet, times: dict[str, Floats]) -> Cells:
    """Return each session's car: from `device_id`, from --device, or from a column of ids that the portfolio knows."""
    if not sheet.options.device and not sheet.heading_for("device_id"):
        for heading in sheet.columns:
            texts = sheet.sample(heading)
            if texts and all(text in sheet.known_ids and not is_number(text) for text in texts):
                return sheet.cells(heading)
    devices = read_ids(sheet, "device_id")
    if len(devices.texts) == 1 and not sheet.heading_for("device_id"):
        _check_single_car(sheet, times)
    return devices


def _check_single_car(sheet: Sheet, times: dict[str, Floats]) -> None:
    """Warn if a file that is read as one car names several cars or chargers. Raise if its sessions also overlap."""
    for heading in sheet.columns:
        if not mentions(heading, _CAR_OR_CHARGER) or heading in sheet.handled or energy_unit(heading):
            continue
        names = [text for text in sheet.cells(heading).texts if text]
        if len(names) < 2:
            continue
        advice = f"To take one's sessions only, pass --where {quote(f'{heading}={names[0]}')}"
        order = np.argsort(times["plug_in"])
        if (times["plug_in"][order][1:] < times["plug_out"][order][:-1]).any():
            raise sheet.error(f"the sessions overlap, and {quote(heading)} has {listed(names, 3)}. {advice}.")
        sheet.warn("several_cars", f"{quote(heading)} has {listed(names, 3)}, all taken as one car. {advice}")
        return


# Levels and energy


def _read_amounts(sheet: Sheet) -> dict[str, Floats]:
    """Return both levels in kWh, or else whatever the file has of levels, states of charge and energy."""
    level_headings = {
        "arrival_kwh": sheet.heading_for("arrival_kwh", "arrival_wh"),
        "departure_kwh": sheet.heading_for("departure_kwh", "departure_wh"),
    }
    levels = {name: read_kwh(sheet, name, heading) for name, heading in level_headings.items() if heading}
    if len(levels) == 2:
        return levels
    numeric = numeric_headings(sheet, excluding=sheet.handled)
    amounts = levels | _read_states_of_charge(sheet, numeric)
    unread = [heading for heading in numeric if heading not in sheet.handled]
    energy_headings = sheet.headings_for(ENERGY) or _find_energy_charged(sheet, unread)
    if energy_headings:
        amounts[ENERGY] = np.sum([read_kwh(sheet, ENERGY, heading) for heading in energy_headings], axis=0)
    elif not amounts:
        raise sheet.missing_column(ENERGY)
    elif len(amounts) == 1:
        raise sheet.missing_column("departure_kwh" if "arrival_kwh" in levels else "arrival_kwh")
    return amounts


def _read_states_of_charge(sheet: Sheet, numeric: list[str]) -> dict[str, Floats]:
    """Return `arrival_pct` and `departure_pct` where the file has them. A column that never exceeds 1 is a fraction."""
    states = {}
    for name, patterns in (("arrival_pct", _ARRIVAL), ("departure_pct", _DEPARTURE)):
        found = [heading for heading in numeric if mentions(heading, _STATE_OF_CHARGE) and mentions(heading, *patterns)]
        if heading := sheet.heading_for(name) or next(iter(found), None):
            values = read_numbers(sheet, heading).values
            states[name] = values * 100 if 0 < np.nanmax(values, initial=0) <= 1 else values
    return states


def _find_energy_charged(sheet: Sheet, numeric: list[str]) -> list[str]:
    """Return the one column with the energy charged, or none. Its unit may be in the heading or in the cells."""
    units = {heading: energy_unit(f"{heading} {sheet.sample(heading)[0]}") for heading in numeric}
    found = [heading for heading, unit in units.items() if unit and not unit.is_power]
    if not found:
        without_unit = [heading for heading, unit in units.items() if not unit]
        found = [name for name in without_unit if mentions(name, vocab.CONSUMPTION) or "energ" in name.lower()]
    found = [heading for heading in found if not mentions(heading, _NOT_ENERGY_CHARGED, vocab.COUNTER)]
    found = [heading for heading in found if mentions(heading, vocab.TOTAL)] or found
    if len(found) > 1:
        raise sheet.error(f"{listed(found)} may each be the energy charged. Choose with --column {ENERGY}=HEADING.")
    return found
