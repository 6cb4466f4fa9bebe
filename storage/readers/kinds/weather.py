"""Weather, and other series of any numeric columns."""

import re
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from storage.readers import vocabulary as words
from storage.readers.kinds.columns import finish, number_headings, rows_of
from storage.readers.kinds.counters import JUDGED_ROWS
from storage.readers.numbers import read_in_unit, read_numbers
from storage.readers.sheet import Floats, Sheet, listed, quote
from storage.readers.times.columns import TimeColumns, find_time_columns
from storage.readers.times.intervals import Habit, read_instants, read_intervals, rough_times
from storage.readers.times.steps import HOUR_SECONDS
from storage.readers.times.uneven import Log, is_uneven
from storage.readers.units import Unit, irradiance_unit, temperature_unit
from storage.readers.vocabulary import says, snake_case

GHI, TEMPERATURE = "ghi_w_per_m2", "temperature_c"
# Weather models thin their output to six hours.
_LONGEST_STEP_SECONDS = 6 * HOUR_SECONDS
_RESERVED = ("start", "end", "available_at", "line", "source", "revision", "unnamed_0", "index", "")
_NO_READING = (-999, -9999, -99.9)
# What the codes of the German and Dutch weather services and of PVGIS stand for, by a column of theirs. All use UTC.
_CODES = {
    "stations_id": {
        **dict.fromkeys(("gs_10", "fg_lberg", "fg_strahl"), "global radiation J/cm2"),
        **dict.fromkeys(("tt_10", "tt_tu"), "temperature C"),
    },
    "h_sun": {"t2m": "temperature C"},
    "stn": {"q": "global radiation J/cm2", "t": "temperature 0.1 C"},
}
# Open-Meteo, ERA5 and the German service give radiation for the interval before its time.
_BEFORE_ITS_TIME = re.compile("^(?:shortwave|direct|diffuse)_radiation(?!_instant)|^ssrd|^gs_10|^fg_lberg")


def read_weather(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    """A file may hold only one of the two quantities, since many services publish them apart."""
    columns = find_time_columns(sheet)
    numeric = number_headings(sheet, columns.headings)
    codes = next((_CODES[name] for name in map(snake_case, sheet.columns) if name in _CODES), {})
    meanings = {heading: codes.get(snake_case(heading), heading) for heading in sheet.columns}
    possible = {heading: meanings[heading] for heading in numeric}
    suns = sheet.headings(GHI) or _find(sheet, GHI, possible, words.IRRADIANCE, words.NOT_HORIZONTAL)
    suns = suns or _direct_and_diffuse(possible)
    air = sheet.heading(TEMPERATURE) or next(
        iter(_find(sheet, TEMPERATURE, possible, words.TEMPERATURE, words.NOT_AIR)), ""
    )
    if not suns and not air:
        raise sheet.missing(GHI, f"--column {TEMPERATURE}=HEADING or ")
    values, units = {}, []
    if suns:
        parts, units = map(list, zip(*(_irradiance(sheet, sun, meanings[sun]) for sun in suns), strict=True))
        values[GHI] = np.sum(parts, axis=0)
    if air:
        values[TEMPERATURE] = _celsius(sheet, air, meanings[air])
    if len({unit.is_power for unit in units}) > 1:
        raise sheet.error(f"{listed(suns)} are a power and an energy, and cannot be added. Choose one.")
    rest = [heading for heading in numeric if heading not in (*suns, air)]
    if rest and len(values) < 2 and not codes:
        lacking = TEMPERATURE if suns else GHI
        sheet.note(f"Warning: no column is taken as {lacking}. If one holds it, pass --column {lacking}=HEADING")
    about = (words.STATION, words.STATUS) if codes else (words.STATION,)
    values = _features(sheet, [heading for heading in rest if not any(says(mark, heading) for mark in about)], values)
    label = "end" if any(_BEFORE_ITS_TIME.search(snake_case(sun)) for sun in suns) else "start"
    columns = replace(columns, zone=columns.zone or ZoneInfo("UTC")) if codes else columns
    is_energy = bool(units) and not units[0].is_power
    return _series(sheet, columns, values, replace(habit, label=label), GHI if is_energy else None)


def read_regressors(sheet: Sheet, habit: Habit) -> pd.DataFrame:
    columns = find_time_columns(sheet)
    values = _features(sheet, number_headings(sheet, columns.headings), {})
    if not values:
        raise sheet.error("no column holds numbers. Add one for each regressor.")
    return _series(sheet, columns, values, habit)


def _series(
    sheet: Sheet, columns: TimeColumns, values: dict[str, Floats], habit: Habit, summed: str | None = None
) -> pd.DataFrame:
    """The column `summed` is in watt-hours over its interval, and becomes the mean power."""
    rows = rows_of(values)
    if not summed and is_uneven(sheet, columns, rough_times(sheet, columns, JUDGED_ROWS), rows.series):
        moments = read_instants(sheet, columns, rows)
        log = Log.of(sheet, moments["time"], rows.series, rows.series, habit)
        means = {name: log.means(column, sheet.options.label or "start") for name, column in values.items()}
        covered = np.logical_or.reduce([~np.isnan(column) for column in means.values()])
        sheet = replace(sheet, lines=sheet.lines[log.rows])
        return finish(sheet, log.intervals(moments.get("available_at")), means, covered)
    times = read_intervals(sheet, columns, rows, replace(habit, longest_step_seconds=_LONGEST_STEP_SECONDS))
    if summed:
        values[summed] = values[summed] * HOUR_SECONDS / (times["end"] - times["start"])
    return finish(sheet, times, values)


def _find(
    sheet: Sheet, name: str, meanings: dict[str, str], wanted: re.Pattern[str], unwanted: re.Pattern[str]
) -> list[str]:
    found = [heading for heading, meant in meanings.items() if says(wanted, meant) and not says(unwanted, meant)]
    if len(found) > 1:
        raise sheet.error(f"{listed(found, 3)} may each be {name}. Choose with --column {name}=HEADING.")
    return found


def _direct_and_diffuse(meanings: dict[str, str]) -> list[str]:
    """Their sum is the global irradiance, if the direct part is on level ground too."""
    level = [heading for heading in meanings if not says(words.NOT_LEVEL, heading)]
    found = [[heading for heading in level if says(part, heading)] for part in (words.DIRECT, words.DIFFUSE)]
    return [found[0][0], found[1][0]] if len(found[0]) == len(found[1]) == 1 else []


def _stated_units(sheet: Sheet) -> list[str]:
    units = [text.strip() for text in (sheet.options.unit or "").split(",") if text.strip()]
    if unknown := [text for text in units if not irradiance_unit(text) and not temperature_unit(text)]:
        raise sheet.error(
            f"weather cannot be in {quote(unknown[0])}. Pass --unit with W/m2, J/cm2, C, 0.1C or the like."
        )
    return units


def _irradiance(sheet: Sheet, heading: str, meaning: str) -> tuple[Floats, Unit]:
    numbers = read_numbers(sheet, heading)
    texts = [*_stated_units(sheet), numbers.unit, meaning, "J/m2" * (snake_case(heading) == "ssrd")]
    unit = next(filter(None, map(irradiance_unit, texts)), None)
    if unit is None and says(words.words("j kj mj wh kwh"), f"{meaning} {numbers.unit}"):
        raise sheet.error(f"{quote(heading)} is an energy on an unknown area. Pass --unit with J/cm2, J/m2 or Wh/m2.")
    if unit is None and not any(says(known, meaning) for known in (words.IRRADIANCE, words.DIRECT, words.DIFFUSE)):
        sheet.note(f"Warning: {quote(heading)} states no unit, and is taken as W/m². Pass --unit if it has another")
    unit = unit or Unit("W/m²", 1, is_power=True)
    sheet.note(f"{GHI}: {quote(heading)}, in {unit.name}")
    return _without_marks(numbers.values) * unit.factor, unit


def _celsius(sheet: Sheet, heading: str, meaning: str) -> Floats:
    numbers = read_numbers(sheet, heading)
    values = _without_marks(numbers.values)
    in_kelvin = snake_case(heading) == "t2m" and bool((values > 150).any())
    texts = [*_stated_units(sheet), numbers.unit, meaning, "K" if in_kelvin else "C"]
    name, factor, zero = next(filter(None, map(temperature_unit, texts)))
    sheet.note(f"{TEMPERATURE}: {quote(heading)}, in {name}")
    return (values - zero) / factor


def _without_marks(values: Floats) -> Floats:
    return np.where(np.isin(values, _NO_READING), np.nan, values)


def _features(sheet: Sheet, headings: list[str], values: dict[str, Floats]) -> dict[str, Floats]:
    """`values`, and each further column under its heading in snake case."""
    names = {sheet.heading(name): name for name in sheet.options.columns if name not in values}
    named = {
        names.get(heading) or snake_case(heading.replace("%", " pct ")): heading
        for heading in headings
        if heading in names or not heading.startswith("column ")
    }
    features = {name: read_in_unit(sheet, h) for name, h in named.items() if name not in (*_RESERVED, *values)}
    if values:
        features = {name: _without_marks(column) for name, column in features.items()}
        features = {name: column for name, column in features.items() if not np.isnan(column).all()}
    if features:
        sheet.note(f"Further columns: {', '.join(features)}")
    return values | features
