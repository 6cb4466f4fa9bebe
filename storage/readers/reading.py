"""Reads one input file into its kind's columns, and says how."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from storage.errors import InputError
from storage.inputs.kinds import KINDS
from storage.readers.formats.opening import open_sheet, readable
from storage.readers.formats.source import open_sources
from storage.readers.kinds.declared import read_declared
from storage.readers.kinds.devices import read_device_energy, read_levels, read_sessions
from storage.readers.kinds.forecasts import read_forecasts
from storage.readers.kinds.meters import read_meters
from storage.readers.kinds.prices import read_imbalance, read_prices
from storage.readers.kinds.weather import read_regressors, read_weather
from storage.readers.replies.saved import is_document, read_documents
from storage.readers.sheet import Sheet
from storage.readers.times.across import one_row_an_interval
from storage.readers.times.intervals import Habit
from storage.settings.files import ReadOptions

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


def read_file(
    path: Path, kind: str, options: ReadOptions | None = None, site_step_minutes: int | None = None
) -> Reading:
    """`site_step_minutes` is the length of rows that are too few to show their own."""
    options = options or ReadOptions()
    if kind not in _READERS:
        raise InputError(f'"{kind}" is not a kind of input. Use one of: {", ".join(_READERS)}.')
    with readable(path):
        sources = open_sources(path, options.sheet)
        if all(map(is_document, sources)):
            table, name = read_documents(path, sources, kind, options)
            return Reading(table, [f"Format: {name}", *_summary(table, options)])
        sheet = open_sheet(sources, options)
    if not len(sheet):
        raise sheet.error("there are no rows of data. Export the file again, or remove it.")
    if kind in ("meters", "prices", "imbalance"):
        sheet = one_row_an_interval(sheet)
    table = _READERS[kind](sheet, Habit(lone_step_minutes=site_step_minutes))
    return Reading(table, [*sheet.notes, *_summary(table, options, KINDS[kind].notice)])


def _summary(table: pd.DataFrame, options: ReadOptions, notices: bool = False) -> list[str]:
    zone = options.timezone or "UTC"
    times = table.select_dtypes("datetimetz").drop(columns=["available_at", "ready_by"], errors="ignore")
    first, last = times.iloc[:, 0].min().tz_convert(zone), times.iloc[:, -1].max().tz_convert(zone)
    rows = f"{len(table):,} rows"
    if "start" in table and not notices:
        minutes = sorted((table["end"] - table["start"]).unique() / pd.Timedelta(minutes=1))
        rows = f"{len(table):,} steps of {' or '.join(f'{length:g}' for length in minutes[:4])} minutes"
    figures = []
    for name, column in table.select_dtypes("float").items():
        adds_up = "start" in table and str(name).endswith("_kwh")
        figure = f"{name} {column.sum():,.3f}" if adds_up else f"mean {name} {column.mean():,.3f}"
        empty = int(column.isna().sum())
        figures.append(f"{figure} ({empty:,} empty)" if empty else figure)
    return [
        f"Range: {rows}, from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} {zone}",
        *([f"Totals: {'; '.join(figures)}"] if figures else []),
    ]
