"""Weather, and regressors: time series with any numeric columns."""

import re
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from storage.readers import vocabulary as vocab
from storage.readers.kinds.common import build_table, has_any_value, numeric_headings, row_contents
from storage.readers.numbers import read_in_heading_unit, read_numbers
from storage.readers.sheet import Floats, Sheet, is_unnamed
from storage.readers.times.columns import TimeColumns, find_time_columns
from storage.readers.times.intervals import TimeDefaults, approximate_times, read_instants, read_intervals
from storage.readers.times.irregular import Resampler, is_irregular
from storage.readers.times.parsing import HOUR_SECONDS
from storage.readers.units import WATTS_PER_M2, Unit, irradiance_unit, temperature_unit
from storage.readers.vocabulary import keywords, mentions
from storage.text import listed, quote, snake_case

_GHI = "ghi_w_per_m2"
_TEMPERATURE = "temperature_c"
# Weather models thin their output to six hours.
_MAX_STEP_SECONDS = 6 * HOUR_SECONDS
# The lake's own columns, and the index that pandas writes to CSV.
_RESERVED_NAMES = ("start", "end", "available_at", "line", "source", "revision", "unnamed_0", "index", "")
# What weather services write for a missing value.
_MISSING_MARKERS = (-999, -9999, -99.9)
# Services that head their columns with codes, each recognized by one column of its own. All use UTC.
_CODES_BY_SERVICE = {
    # DWD, the German weather service.
    "stations_id": {
        **dict.fromkeys(("gs_10", "fg_lberg", "fg_strahl"), "global radiation J/cm2"),
        **dict.fromkeys(("tt_10", "tt_tu"), "temperature C"),
    },
    # PVGIS.
    "h_sun": {"t2m": "temperature C"},
    # KNMI, the Dutch weather service.
    "stn": {"q": "global radiation J/cm2", "t": "temperature 0.1 C"},
}
# Open-Meteo, ERA5 and DWD give radiation for the interval before its time.
_LABELLED_BY_END = re.compile("^(?:shortwave|direct|diffuse)_radiation(?!_instant)|^ssrd|^gs_10|^fg_lberg")
_ENERGY_UNIT = keywords("j kj mj wh kwh")


def read_weather(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read irradiance, temperature and any further columns. One of the two is enough: services publish them apart."""
    columns = find_time_columns(sheet)
    numeric = numeric_headings(sheet, excluding=columns.headings)
    codes = next((_CODES_BY_SERVICE[name] for name in map(snake_case, sheet.columns) if name in _CODES_BY_SERVICE), {})
    # Each heading in plain words.
    meanings = {heading: codes.get(snake_case(heading), heading) for heading in sheet.columns}
    ghi_headings, temperature_heading = _find_weather_columns(sheet, {name: meanings[name] for name in numeric})

    irradiances = [_read_irradiance(sheet, heading, meanings[heading]) for heading in ghi_headings]
    values = {}
    if irradiances:
        values[_GHI] = np.sum([part for part, _ in irradiances], axis=0)
    if temperature_heading:
        values[_TEMPERATURE] = _read_temperature(sheet, temperature_heading, meanings[temperature_heading])
    is_energy = [not unit.is_power for _, unit in irradiances]
    if any(is_energy) and not all(is_energy):
        raise sheet.error(f"{listed(ghi_headings)} are a power and an energy, and cannot be added. Choose one.")

    others = [heading for heading in numeric if heading not in (*ghi_headings, temperature_heading)]
    if others and len(values) < 2 and not codes:
        lacking = _TEMPERATURE if ghi_headings else _GHI
        sheet.warn(
            "quantity_not_found", f"no column is taken as {lacking}. If one holds it, pass --column {lacking}=HEADING"
        )
    metadata = (vocab.STATION, vocab.STATUS) if codes else (vocab.STATION,)
    values |= _read_further_columns(sheet, [name for name in others if not mentions(name, *metadata)], weather=values)

    if codes and columns.zone is None:
        columns.zone = ZoneInfo("UTC")
    label = "end" if any(mentions(heading, _LABELLED_BY_END) for heading in ghi_headings) else "start"
    return _build_series(sheet, columns, values, replace(defaults, usual_label=label), ghi_is_energy=any(is_energy))


def read_regressors(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    columns = find_time_columns(sheet)
    values = _read_further_columns(sheet, numeric_headings(sheet, excluding=columns.headings), weather={})
    if not values:
        raise sheet.error("no column holds numbers. Add one for each regressor.")
    return _build_series(sheet, columns, values, defaults)


def _build_series(
    sheet: Sheet, columns: TimeColumns, values: dict[str, Floats], defaults: TimeDefaults, ghi_is_energy: bool = False
) -> pd.DataFrame:
    """Give the values their intervals. With `ghi_is_energy`, irradiance is converted from Wh/m² to the mean W/m²."""
    rows = row_contents(values)
    if not ghi_is_energy and is_irregular(columns, approximate_times(sheet, columns), rows.series):
        instants = read_instants(sheet, columns, rows)
        resampler = Resampler.for_log(sheet, instants["time"], rows.series, rows.series, defaults)
        means = {name: resampler.means(column, sheet.options.label or "start") for name, column in values.items()}
        times = resampler.intervals(instants.get("available_at"))
        sheet = replace(sheet, lines=sheet.lines[resampler.closing_rows])
        return build_table(sheet, times, means, keep=has_any_value(means.values()))
    times = read_intervals(sheet, columns, rows, replace(defaults, max_step_seconds=_MAX_STEP_SECONDS))
    if ghi_is_energy:
        values[_GHI] = values[_GHI] * HOUR_SECONDS / (times["end"] - times["start"])
    return build_table(sheet, times, values)


def _find_weather_columns(sheet: Sheet, meanings: dict[str, str]) -> tuple[list[str], str | None]:
    """Return the columns that add up to the global horizontal irradiance, and the column of the air temperature."""
    ghi_headings = sheet.headings_for(_GHI)
    if not ghi_headings:
        heading = _find_by_meaning(sheet, _GHI, meanings, vocab.IRRADIANCE, unwanted=vocab.NOT_GLOBAL_HORIZONTAL)
        ghi_headings = [heading] if heading else _find_direct_and_diffuse(list(meanings))
    temperature_heading = sheet.heading_for(_TEMPERATURE) or _find_by_meaning(
        sheet, _TEMPERATURE, meanings, vocab.TEMPERATURE, unwanted=vocab.NOT_AIR
    )
    if not ghi_headings and not temperature_heading:
        raise sheet.missing_column(_GHI, f"--column {_TEMPERATURE}=HEADING or ")
    return ghi_headings, temperature_heading


def _find_by_meaning(
    sheet: Sheet, name: str, meanings: dict[str, str], wanted: re.Pattern[str], unwanted: re.Pattern[str]
) -> str | None:
    found = [
        heading for heading, words in meanings.items() if mentions(words, wanted) and not mentions(words, unwanted)
    ]
    if len(found) > 1:
        raise sheet.error(f"{listed(found, 3)} may each be {name}. Choose with --column {name}=HEADING.")
    return found[0] if found else None


def _find_direct_and_diffuse(headings: list[str]) -> list[str]:
    """Return the two parts of the global irradiance, if there is one column of each for a horizontal plane."""
    horizontal = [heading for heading in headings if not mentions(heading, vocab.NOT_HORIZONTAL)]
    direct = [heading for heading in horizontal if mentions(heading, vocab.DIRECT)]
    diffuse = [heading for heading in horizontal if mentions(heading, vocab.DIFFUSE)]
    return direct + diffuse if len(direct) == len(diffuse) == 1 else []


def _units_from_option(sheet: Sheet) -> list[str]:
    """Return the units in --unit, which for weather may give two: "J/cm2,0.1C"."""
    units = [text.strip() for text in (sheet.options.unit or "").split(",") if text.strip()]
    for text in units:
        if not irradiance_unit(text) and not temperature_unit(text):
            raise sheet.error(f"weather cannot be in {quote(text)}. Pass --unit with W/m2, J/cm2, C, 0.1C or the like.")
    return units


def _read_irradiance(sheet: Sheet, heading: str, meaning: str) -> tuple[Floats, Unit]:
    """Return a column in W/m², or in Wh/m² if it is an energy, and the unit that it was written in."""
    numbers = read_numbers(sheet, heading)
    sources = [*_units_from_option(sheet), numbers.unit, meaning]
    if snake_case(heading) == "ssrd":  # ERA5's surface solar radiation.
        sources.append("J/m2")
    unit = next(filter(None, map(irradiance_unit, sources)), None)
    if unit is None:
        if mentions(f"{meaning} {numbers.unit}", _ENERGY_UNIT):
            raise sheet.error(
                f"{quote(heading)} is an energy on an unknown area. Pass --unit with J/cm2, J/m2 or Wh/m2."
            )
        if not mentions(meaning, vocab.IRRADIANCE, vocab.DIRECT, vocab.DIFFUSE):
            sheet.warn(
                "assumed_unit", f"{quote(heading)} states no unit, and is taken as W/m². Pass --unit if it has another"
            )
        unit = WATTS_PER_M2
    sheet.inform("column", f"{_GHI}: {quote(heading)}, in {unit.name}")
    return _markers_to_nan(numbers.values) * unit.factor, unit


def _read_temperature(sheet: Sheet, heading: str, meaning: str) -> Floats:
    """Return a column in °C."""
    numbers = read_numbers(sheet, heading)
    values = _markers_to_nan(numbers.values)
    is_era5_kelvin = snake_case(heading) == "t2m" and bool((values > 150).any())
    sources = [*_units_from_option(sheet), numbers.unit, meaning, "K" if is_era5_kelvin else "C"]
    unit = next(filter(None, map(temperature_unit, sources)))
    sheet.inform("column", f"{_TEMPERATURE}: {quote(heading)}, in {unit.name}")
    return (values - unit.at_zero_celsius) / unit.per_kelvin


def _markers_to_nan(values: Floats) -> Floats:
    return np.where(np.isin(values, _MISSING_MARKERS), np.nan, values)


def _read_further_columns(sheet: Sheet, headings: list[str], weather: dict[str, Floats]) -> dict[str, Floats]:
    """Read each column under the name that --column gives it, or else under its heading in snake case.

    `weather` has the irradiance and temperature that were read already, and is empty for regressors. Only in a weather
    file do markers such as -999 become NaN, and are empty columns dropped.
    """
    name_by_option = {sheet.heading_for(name): name for name in sheet.options.columns if name not in weather}
    heading_of = {
        name_by_option.get(heading) or snake_case(heading.replace("%", " pct ")): heading
        for heading in headings
        if heading in name_by_option or not is_unnamed(heading)
    }
    columns = {
        name: read_in_heading_unit(sheet, heading)
        for name, heading in heading_of.items()
        if name not in _RESERVED_NAMES and name not in weather
    }
    if weather:
        columns = {name: _markers_to_nan(values) for name, values in columns.items()}
        columns = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    if columns:
        sheet.inform("column", f"Further columns: {', '.join(columns)}")
    return columns
