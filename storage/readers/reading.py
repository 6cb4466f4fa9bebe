"""Reads one input file or data frame into its kind's columns, and says how."""

from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pandas as pd

from storage.encoding import os_errors_as_input_errors
from storage.errors import InputError
from storage.input_kinds import KINDS
from storage.notices import Notice
from storage.readers.formats.opening import open_sheet
from storage.readers.formats.parquet import read_frame
from storage.readers.formats.records import read_records
from storage.readers.formats.source import open_sources
from storage.readers.formats.web_table import is_web_table
from storage.readers.kinds.columns import number_headings
from storage.readers.kinds.declared import read_declared
from storage.readers.kinds.devices import read_device_energy, read_levels
from storage.readers.kinds.forecasts import read_forecasts
from storage.readers.kinds.meters import read_meters
from storage.readers.kinds.prices import read_imbalance, read_prices
from storage.readers.kinds.sessions import read_sessions
from storage.readers.kinds.weather import read_regressors, read_weather
from storage.readers.picking import electricity_only, one_table, picked
from storage.readers.replies.saved import is_document, read_documents
from storage.readers.sheet import Origin, Sheet
from storage.readers.times.across import one_row_an_interval
from storage.readers.times.intervals import Habit
from storage.readers.units import energy_unit
from storage.readers.vocabulary import says, words
from storage.settings.files import ReadOptions
from storage.text import counted

_RATE = words("(?:per|eur|ct)_[km]wh")
_READERS: dict[str, Callable[[Sheet, Habit], pd.DataFrame]] = {
    **{name: partial(read_declared, kind) for name, kind in KINDS.items()},
    "meters": read_meters,
    "weather": read_weather,
    "prices": read_prices,
    "imbalance": read_imbalance,
    "sessions": read_sessions,
    "regressors": read_regressors,
    "forecasts": read_forecasts,
    "levels": read_levels,
    "device_energy": read_device_energy,
}


@dataclass(frozen=True)
class Reading:
    """`table` has times in UTC, values in the units of their names, and each row's `line` in the file."""

    table: pd.DataFrame
    description: list[str]
    origins: dict[str, Origin] = field(default_factory=dict)

    @property
    def notices(self) -> list[Notice]:
        codes = {"Left out": "left_out", "Range:": "range", "Totals:": "totals"}
        return [
            Notice.warning("doubt", line.removeprefix("Warning: "))
            if line.startswith("Warning: ")
            else Notice.info(next((code for start, code in codes.items() if line.startswith(start)), "layout"), line)
            for line in self.description
        ]


def read_file(
    path: Path,
    kind: str,
    options: ReadOptions | None = None,
    site_step_minutes: int | None = None,
    known_ids: Container[str] = (),
    frame: pd.DataFrame | None = None,
) -> Reading:
    """Reads the file at `path`, or a `frame` under that name.

    `site_step_minutes` is the length of rows that are too few to show their own. `known_ids` are the portfolio's
    homes, devices and metering points, by which a column or a heading that holds them is known.
    """
    options = options or ReadOptions()
    if kind not in _READERS:
        raise InputError(f'"{kind}" is not a kind of input. Use one of: {", ".join(_READERS)}.')
    with os_errors_as_input_errors(path):
        sheet = _open(path, kind, options) if frame is None else read_frame(path, frame, options)
    if isinstance(sheet, Reading):
        return sheet
    sheet = picked(one_table(replace(sheet, is_series=True))) if len(sheet) else sheet
    if kind in ("meters", "prices", "imbalance") and len(sheet):
        sheet = one_row_an_interval(electricity_only(sheet) if kind == "meters" else sheet)
    if not len(sheet) or not sheet.columns:
        raise sheet.error("there are no rows of data. Export the file again, or remove it.")
    table = _READERS[kind](sheet, Habit(lone_step_minutes=site_step_minutes, known_ids=known_ids))
    _account_for_the_rest(sheet)
    return Reading(table, [*sheet.notes, *_summary(table, options, KINDS[kind].notice)], sheet.origins)


def _open(path: Path, kind: str, options: ReadOptions) -> Sheet | Reading:
    """A service's own reply is read by its own rules. Other JSON is read as a table, if it holds one."""
    sources = open_sources(path, options.sheet)
    if not all(is_document(source) and not is_web_table(source) for source in sources):
        return open_sheet(sources, options)
    try:
        table, name = read_documents(path, sources, kind, options)
    except InputError:
        if len(sources) > 1 or (sheet := read_records(sources[0], options)) is None:
            raise
        return sheet
    return Reading(table, [f"Format: {name}", *_summary(table, options)])


def _account_for_the_rest(sheet: Sheet) -> None:
    """Every column of numbers is read or named. One of energy is named where the user will see it."""
    rest = number_headings(sheet, list(sheet.accounted))
    sheet.leave_out(heading for heading in rest if energy_unit(heading) and not says(_RATE, heading))
    sheet.leave_out(rest, "Not used")
    for name in sheet.options.columns.keys() - sheet.asked:
        sheet.note(f"Warning: --column {name} names nothing that this kind of file has, and is not used")


def _summary(table: pd.DataFrame, options: ReadOptions, notices: bool = False) -> list[str]:
    zone = options.timezone or "UTC"
    times = table.select_dtypes("datetimetz").drop(columns=["available_at", "ready_by"], errors="ignore")
    first, last = times.iloc[:, 0].min().tz_convert(zone), times.max().max().tz_convert(zone)
    rows = counted(len(table), "row")
    if "start" in table and not notices:
        minutes = sorted((table["end"] - table["start"]).unique() / pd.Timedelta(minutes=1))
        rows = f"{counted(len(table), 'step')} of {' or '.join(f'{length:g}' for length in minutes[:4])} minutes"
    figures = []
    for name, column in table.select_dtypes("float").drop(columns="estimated", errors="ignore").items():
        adds_up = name == "energy_kwh" or ("start" in table and str(name).endswith("_kwh"))
        figure = f"{name} {column.sum():,.3f}" if adds_up else f"mean {name} {column.mean():,.3f}"
        empty = int(column.isna().sum())
        figures.append(f"{figure} ({empty:,} empty)" if empty else figure)
    if "estimated" in table and (estimated := int(table["estimated"].sum())):
        figures.append(f"{counted(estimated, 'row')} estimated")
    return [
        f"Range: {rows}, from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} {zone}",
        *([f"Totals: {'; '.join(figures)}"] if figures else []),
    ]
