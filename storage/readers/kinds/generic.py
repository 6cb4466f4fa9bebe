"""Inputs whose columns have flexbid's own names: forecasts, and the kinds that need no special reader."""

import pandas as pd

from storage.input_kinds import InputKind
from storage.readers.kinds.common import build_table, has_any_value, read_ids, row_contents
from storage.readers.kinds.prices import read_price
from storage.readers.numbers import read_in_heading_unit
from storage.readers.sheet import Floats, Sheet
from storage.readers.times.columns import available_at_heading, find_time_columns, stated_zone, zone_or_default
from storage.readers.times.intervals import TimeDefaults, read_intervals
from storage.readers.times.localize import localize, localize_ends
from storage.readers.times.timestamps import parse_timestamps
from storage.readers.units import energy_unit, price_unit
from storage.text import quote


def read_forecasts(sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read a user's own forecasts, which have a row for each series, quantile and interval."""
    columns = find_time_columns(sheet)
    names = read_ids(sheet, "series")
    quantiles = read_in_heading_unit(sheet, sheet.required_heading("quantile"))
    values = read_in_heading_unit(sheet, sheet.required_heading("value"))
    quantile_codes, distinct_quantiles = pd.factorize(quantiles, use_na_sentinel=False)
    series = names.codes * len(distinct_quantiles) + quantile_codes
    times = read_intervals(sheet, columns, row_contents({"value": values}, series), defaults)
    return build_table(sheet, times, {"series": names, "quantile": quantiles, "value": values})


def read_declared_kind(kind: InputKind, sheet: Sheet, defaults: TimeDefaults) -> pd.DataFrame:
    """Read any kind of input from its declaration alone."""
    id_name = kind.ids[0]
    ids = read_ids(sheet, id_name)
    values = {}
    for name in kind.values:
        is_optional = kind.any_value or name in kind.optional_values
        heading = sheet.heading_for(name) if is_optional else sheet.required_heading(name)
        if heading:
            values[name] = _read_values(sheet, heading, name)
    details = {
        name: sheet.cells(heading) for name in (*kind.details, *kind.labels) if (heading := sheet.heading_for(name))
    }
    if kind.is_restriction:
        times = _read_restriction_periods(sheet)
    else:
        times = read_intervals(sheet, find_time_columns(sheet), row_contents(values, ids.codes), defaults)
    keep = has_any_value(values.values()) if values else None
    return build_table(sheet, times, {id_name: ids, **values, **details}, keep)


def _read_values(sheet: Sheet, heading: str, name: str) -> Floats:
    """Return a column in the unit that `name` ends in."""
    if price_unit(name):
        return read_price(sheet, heading, name)
    sheet.inform("column", f"{name}: {quote(heading)}")
    unit = energy_unit(heading) if name.endswith(("_kw", "_kwh")) else None
    if unit and unit.is_power and name.endswith("_kwh"):
        raise sheet.error(f"{quote(heading)} is a power. Convert it to the energy of its interval, headed {name}.")
    values = read_in_heading_unit(sheet, heading)
    if unit and unit.factor != 1 and unit.is_power == name.endswith("_kw"):
        return values * unit.factor
    return values


def _read_restriction_periods(sheet: Sheet) -> dict[str, Floats]:
    """Return the start and end of each restriction. They may have any length, overlap, and come in any order."""
    headings = {
        "start": sheet.required_heading("start", "from", "start_time"),
        "end": sheet.required_heading("end", "until", "end_time"),
    }
    sheet.handled.update(headings.values())
    if available_at := available_at_heading(sheet):
        headings["available_at"] = available_at
    cells = {name: sheet.cells(heading) for name, heading in headings.items()}
    stamps = parse_timestamps(sheet, cells, optional=("available_at",))
    zone = zone_or_default(sheet, stated_zone(sheet, headings["start"]))
    sheet.inform("times", f"Times that state no offset: in {zone}")
    times = {"start": localize(sheet, stamps["start"], zone)}
    times["end"] = localize_ends(sheet, stamps["end"], zone, times["start"])
    if available_at:
        times["available_at"] = localize(sheet, stamps["available_at"], zone)
    return times
