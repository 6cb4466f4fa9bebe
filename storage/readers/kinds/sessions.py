"""Charging sessions, with levels as flexbid names them or as chargers export them: with the energy alone."""

import re
from datetime import tzinfo

import numpy as np
import pandas as pd

from storage.readers import vocabulary as words
from storage.readers.kinds.columns import finish, number_headings
from storage.readers.kinds.devices import ENERGY, read_devices, read_kwh
from storage.readers.numbers import NO_VALUE, holds_numbers, is_number, read_numbers
from storage.readers.sheet import Cells, Floats, Sheet, listed, quote
from storage.readers.times.clock import place, place_ends
from storage.readers.times.columns import form_of, issue_heading, stated_zone, with_clock
from storage.readers.times.intervals import Habit, zone_of
from storage.readers.times.spelling import DAY_SECONDS, from_number, spell
from storage.readers.times.stamps import Stamps, read_stamps
from storage.readers.units import energy_unit
from storage.readers.vocabulary import says, snake_case
from storage.text import counted

# Best first: plugging, and then the start or end of anything, which may be only that of the charging.
_ARRIVES = (
    words.words("plug_?in plugged_in connected connection connect arrival", "(?<!ab)gesteckt ankunft aankomst"),
    re.compile(f"{words.START.pattern}|^created|^erstellt"),
)
_LEAVES = (
    words.words("plug_?out plugged_out departure", "unplug disconnect abgesteckt abfahrt vertrek"),
    re.compile(f"{words.END.pattern}|stop|finish|beendet|ended|ladeende"),
)
_CHARGE = words.words("soc", "state_of_charge ladestand battery_level")
_NOT_CHARGED = words.words(
    "meter per price cost solar pv grid co2 requested capacity eur", "za?e?hler preis kosten sonne netz"
)
_WHOSE = words.words("ev car user driver", "vehicle fahrzeug charger charge_?point ladepunkt station wallbox evse")
_SECONDS = {"h hours? stunden uur": 3600, "min mins minutes? minuten": 60, "s sec secs seconds? sekunden": 1}


def read_sessions(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    """With no levels in kWh, the table has `energy_kwh` at the plug, or `arrival_pct` and `departure_pct`, or all."""
    sheet = _finished(sheet)
    if not len(sheet):
        raise sheet.error("no session has ended. Export the file again later.")
    arrives, leaves = _time_headings(sheet, "plug_in", _ARRIVES), _time_headings(sheet, "plug_out", _LEAVES)
    arrives = arrives or _only_time(sheet, leaves)
    cells = {"plug_in": _joined(sheet, arrives, arrives)}
    cells |= {"plug_out": _joined(sheet, leaves, arrives)} if leaves else {}
    cells |= {"available_at": sheet.cells(issued)} if (issued := issue_heading(sheet)) else {}
    cells |= {"ready_by": sheet.cells(ready)} if (ready := sheet.heading("ready_by")) else {}
    zone = zone_of(sheet, stated_zone(sheet, arrives[0]))
    cells, zone = _with_zones(sheet, cells, zone)
    stamps = read_stamps(sheet, cells, ("available_at", "ready_by"))
    if [form_of(sheet, heading) for heading in leaves] == ["clock"]:  # An end with no date may be on the next day.
        stamps["plug_out"] = _after(stamps["plug_out"], stamps["plug_in"])
    times = {"plug_in": place(sheet, stamps["plug_in"], zone)}
    if leaves:
        times["plug_out"] = place_ends(sheet, stamps["plug_out"], zone, times["plug_in"])
    else:
        times["plug_out"] = times["plug_in"] + _durations(sheet)
    if ready:
        times["ready_by"] = place_ends(sheet, stamps["ready_by"], zone, times["plug_in"])
    if issued:
        times["available_at"] = place(sheet, stamps["available_at"], zone)
    sheet.note(f"Times: {listed([*arrives, *leaves])}, in {zone} where they state no offset")
    devices, amounts = _devices(sheet, habit, times), _amounts(sheet)
    if "arrival_kwh" in amounts and "departure_kwh" in amounts:
        return finish(sheet, times, {"device_id": devices, **amounts})
    if (empty := (times["plug_out"] == times["plug_in"]) | np.isnan(list(amounts.values())).all(axis=0)).any():
        sheet.note(f"Left out: {counted(empty.sum(), 'session')} with no length or no energy")
    return finish(sheet, times, {"device_id": devices, **amounts}, keep=~empty)


def _with_zones(sheet: Sheet, cells: dict[str, Cells], zone: tzinfo | None) -> tuple[dict[str, Cells], tzinfo | None]:
    """A column may name the zone of all times, or give the offset of each."""
    zones = [sheet.cells(heading) for heading in sheet.columns if says(words.TIMEZONE, heading)]
    first = spell(from_number(cells["plug_in"].texts[0]))
    if not zones or (first and first.offset_seconds is not None):
        return cells, zone
    if not all(spell(f"2000-01-01 00:00 {text}") for each in zones for text in each.texts):
        return cells, (stated_zone(sheet, zones[0].texts[0]) if len(zones[0].texts) == 1 else None) or zone
    offsets = {"plug_in": zones[0], "plug_out": zones[-1]}
    return {name: each.joined(offsets[name]) if name in offsets else each for name, each in cells.items()}, zone


def _after(ends: Stamps, starts: Stamps) -> Stamps:
    codes = ends.cells.codes
    clock = ends.clock[codes] + DAY_SECONDS * (ends.clock[codes] < starts.clock[starts.cells.codes])
    return Stamps(Cells(np.arange(len(codes)), [ends.cells.texts[code] for code in codes]), clock, ends.offset[codes])


def _finished(sheet: Sheet) -> Sheet:
    """Without the sessions of a charger's export that have no end, as one under way."""
    leaves = _time_headings(sheet, "plug_out", _LEAVES)
    if not leaves or snake_case(leaves[0]) == "plug_out":
        return sheet
    ends = sheet.cells(leaves[0])
    is_open = np.array([text.lower() in NO_VALUE for text in ends.texts])[ends.codes]
    if is_open.any():
        sheet.note(f"Left out: {counted(is_open.sum(), 'session')} with no end")
    return sheet.take(~is_open)


def _time_headings(sheet: Sheet, name: str, patterns: tuple[re.Pattern[str], ...]) -> list[str]:
    """One column, or one with the date and one with the time of day."""
    if named := sheet.headings(name):
        return named
    forms = {
        heading: form_of(sheet, heading, is_time=any(says(p, heading) for p in patterns)) for heading in sheet.columns
    }
    for pattern in patterns:
        found = {form: h for h, form in reversed(forms.items()) if says(pattern, h) and not says(words.DURATION, h)}
        if headings := [found["stamp"]] if "stamp" in found else [found[f] for f in ("date", "clock") if f in found]:
            return headings
    return []


def _only_time(sheet: Sheet, leaves: list[str]) -> list[str]:
    found = [heading for heading in sheet.columns if heading not in leaves and form_of(sheet, heading) == "stamp"]
    if len(found) != 1:
        raise sheet.missing("plug_in")
    return found


def _joined(sheet: Sheet, headings: list[str], arrives: list[str]) -> Cells:
    sheet.accounted.update(headings)
    if form_of(sheet, headings[0]) == "clock":
        dates = [h for h in (*arrives, *sheet.columns) if form_of(sheet, h) == "date"]
        if not dates:
            raise sheet.error(f"{quote(headings[0])} has no date. Add a column of dates.")
        headings = [dates[0], headings[0]]
    cells = [sheet.cells(heading) for heading in headings]
    return cells[0] if len(cells) == 1 else with_clock(cells[0], cells[1])[0]


def _durations(sheet: Sheet) -> Floats:
    """In seconds. Of several durations the longest is the stay, and the others are its parts."""
    found = []
    for heading in (heading for heading in sheet.columns if says(words.DURATION, heading)):
        cells = sheet.cells(heading)
        clocks = [re.fullmatch(r"(\d{1,4}):(\d\d)(?::(\d\d))?", text) for text in cells.texts]
        unit = next((size for names, size in _SECONDS.items() if says(words.words(names), heading)), None)
        if all(clocks):
            seconds = [int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3] or 0) for clock in clocks if clock]
            found.append(np.array(seconds, dtype=float)[cells.codes])
        elif unit and holds_numbers(sheet, heading):
            found.append(np.round(read_numbers(sheet, heading).values * unit).clip(-1, 1e9))
    if not found:
        raise sheet.missing("plug_out")
    return np.fmax.reduce(found)


def _devices(sheet: Sheet, habit: Habit, times: dict[str, Floats]) -> Cells:
    """With --device, a file of several cars or chargers must be narrowed to one if their sessions overlap."""
    if not sheet.options.device and not sheet.heading("device_id"):
        for heading in sheet.columns:
            if (texts := sheet.sample(heading)) and all(t in habit.known_ids and not is_number(t) for t in texts):
                return sheet.cells(heading)
    devices = read_devices(sheet)
    if len(devices.texts) > 1 or sheet.heading("device_id"):
        return devices
    order = np.argsort(times["plug_in"])
    overlap = (times["plug_in"][order][1:] < times["plug_out"][order][:-1]).any()
    for heading in sheet.columns:
        texts = [text for text in sheet.cells(heading).texts if text]
        if says(_WHOSE, heading) and len(texts) > 1 and heading not in sheet.accounted and not energy_unit(heading):
            advice = f"To take one's sessions only, pass --where {quote(f'{heading}={texts[0]}')}"
            if overlap:
                raise sheet.error(f"the sessions overlap, and {quote(heading)} has {listed(texts, 3)}. {advice}.")
            sheet.note(f"Warning: {quote(heading)} has {listed(texts, 3)}, all taken as one car. {advice}")
            break
    return devices


def _amounts(sheet: Sheet) -> dict[str, Floats]:
    levels = {name: sheet.heading(name, name.replace("_kwh", "_wh")) for name in ("arrival_kwh", "departure_kwh")}
    amounts = {name: read_kwh(sheet, name, heading) for name, heading in levels.items() if heading}
    if len(amounts) == 2:
        return amounts
    numeric = [heading for heading in number_headings(sheet, []) if heading not in sheet.accounted]
    for name, patterns in (("arrival_pct", _ARRIVES), ("departure_pct", _LEAVES)):
        found = (h for h in numeric if says(_CHARGE, h) and any(says(pattern, h) for pattern in patterns))
        if heading := sheet.heading(name) or next(found, None):
            share = read_numbers(sheet, heading).values
            amounts[name] = share * 100 if 0 < np.nanmax(share, initial=0) <= 1 else share
    headings = sheet.headings(ENERGY) or _charged(sheet, [h for h in numeric if h not in sheet.accounted])
    if headings:
        amounts[ENERGY] = np.sum([read_kwh(sheet, ENERGY, heading) for heading in headings], axis=0)
    elif len(amounts) < 2:
        lacking = next((name for name, heading in levels.items() if not heading and amounts), ENERGY)
        raise sheet.missing(lacking)
    return amounts


def _charged(sheet: Sheet, numeric: list[str]) -> list[str]:
    units = {heading: energy_unit(f"{heading} {sheet.sample(heading)[0]}") for heading in numeric}
    found = [heading for heading, unit in units.items() if unit and not unit.is_power]
    found = found or [h for h in numeric if not units[h] and (says(words.CONSUMPTION, h) or "energ" in h.lower())]
    found = [heading for heading in found if not says(_NOT_CHARGED, heading) and not says(words.COUNTER, heading)]
    found = [heading for heading in found if says(words.TOTAL, heading)] or found
    if len(found) > 1:
        raise sheet.error(f"{listed(found)} may each be the energy charged. Choose with --column {ENERGY}=HEADING.")
    return found
