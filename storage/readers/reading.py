"""Reads one input file or data frame into the columns of its kind, and describes how it was read."""

from collections.abc import Callable, Collection, Container, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from storage.encoding import os_errors_as_input_errors
from storage.errors import InputError
from storage.input_kinds import KINDS
from storage.notices import Notice
from storage.readers.formats.detection import open_sheet
from storage.readers.formats.parquet import read_frame
from storage.readers.formats.parts import read_in_parts
from storage.readers.formats.records import read_records
from storage.readers.formats.web_table import is_web_table
from storage.readers.kinds.billing import read_allocations, read_invoices
from storage.readers.kinds.common import numeric_headings
from storage.readers.kinds.devices import read_device_energy, read_levels
from storage.readers.kinds.frequency import read_frequency
from storage.readers.kinds.generic import read_declared_kind, read_forecasts
from storage.readers.kinds.meters import read_meters
from storage.readers.kinds.prices import read_imbalance, read_prices
from storage.readers.kinds.reserves import read_reserve_awards, read_reserve_prices
from storage.readers.kinds.sessions import read_sessions
from storage.readers.kinds.trades import read_trades
from storage.readers.kinds.weather import read_regressors, read_weather
from storage.readers.replies.saved import is_xml_or_json, read_saved_replies
from storage.readers.selection import apply_row_and_column_options, select_electricity, select_table
from storage.readers.sheet import OddRowError, Origin, Sheet
from storage.readers.sources import open_sources
from storage.readers.times.intervals import TimeDefaults
from storage.readers.times.wide import unpivot_times_of_day
from storage.readers.units import energy_unit
from storage.readers.vocabulary import keywords, mentions
from storage.settings.files import ReadOptions
from storage.text import counted

# A heading such as "ct/kWh" mentions a unit of energy, but holds none.
_PER_ENERGY = keywords("(?:per|eur|ct)_[km]wh")
# In these kinds a lost row is a gap in a series. Up to one row in 20 may be set aside, and at most 10.
_SERIES_KINDS = ("meters", "prices", "imbalance", "weather", "regressors", "device_energy", "levels", "frequency")
_ROWS_PER_ODD_ROW = 20
_MAX_ODD_ROWS = 10
_READERS: dict[str, Callable[[Sheet, TimeDefaults], pd.DataFrame]] = {
    **{name: partial(read_declared_kind, kind) for name, kind in KINDS.items()},
    "meters": read_meters,
    "trades": read_trades,
    "weather": read_weather,
    "prices": read_prices,
    "imbalance": read_imbalance,
    "sessions": read_sessions,
    "regressors": read_regressors,
    "forecasts": read_forecasts,
    "levels": read_levels,
    "device_energy": read_device_energy,
    "invoices": read_invoices,
    "allocations": read_allocations,
    "reserve_prices": read_reserve_prices,
    "reserve_awards": read_reserve_awards,
    "frequency": read_frequency,
}


@dataclass(frozen=True)
class Reading:
    """The result of reading one file."""

    table: pd.DataFrame
    """Times in UTC, values in the units that their names state, and each row's `line` in the file."""
    description: list[str]
    """The notices, as a terminal shows them."""
    origins: dict[str, Origin] = field(default_factory=dict)
    """The column that each meter quantity was read from."""
    notices: list[Notice] = field(default_factory=list)
    """How the file was read, and what is doubtful about it."""
    has_allocations: bool = False
    """Whether the file can also be read as `allocations`, as an EDA report can."""

    @classmethod
    def from_notices(cls, table: pd.DataFrame, notices: list[Notice], origins: dict[str, Origin]) -> "Reading":
        return cls(table, [str(notice) for notice in notices], origins, notices)


def read_file(
    path: Path,
    kind: str,
    options: ReadOptions | None = None,
    site_step_minutes: int | None = None,
    known_ids: Container[str] = (),
    frame: pd.DataFrame | None = None,
    bad_lines: Mapping[str, Collection[int] | None] | None = None,
) -> Reading:
    """Read the file at `path`, or a `frame` that messages call by that name.

    `site_step_minutes` is the interval length to assume if there are too few rows to show it. `known_ids` are the
    portfolio's homes, devices and metering points, by which a column or a heading of ids is recognized.
    `bad_lines` are left out: see `Sheet.bad_lines`.
    """
    options = options or ReadOptions()
    if kind not in _READERS:
        raise InputError(f'"{kind}" is not a kind of input. Use one of: {", ".join(_READERS)}.')
    with os_errors_as_input_errors(path):
        opened = _open(path, kind, options) if frame is None else read_frame(path, frame, options)
    if isinstance(opened, Reading):
        return opened
    if kind == "allocations" and opened.allocations:
        opened = opened.allocations()
    return _read_sheet(replace(opened, known_ids=known_ids, bad_lines=bad_lines or {}), kind, site_step_minutes)


def read_file_in_parts(
    path: Path, kind: str, options: ReadOptions, frame: pd.DataFrame | None = None
) -> Iterator[Reading]:
    """Read a long file, or each file of an archive, a part at a time. Any other is a single part.

    It suits only a kind whose rows mean the same without the rest of the file.
    """
    if frame is not None:
        yield read_file(path, kind, options, frame=frame)
        return
    with os_errors_as_input_errors(path):
        sources = open_sources(path, options.sheet)
        for source in sources:
            sheets = read_in_parts(source, options)
            if sheets is None and len(sources) == 1:
                yield read_file(path, kind, options)
                return
            for sheet in sheets or [open_sheet([source], options)]:
                yield _read_sheet(sheet, kind, site_step_minutes=None)


def _read_sheet(opened: Sheet, kind: str, site_step_minutes: int | None) -> Reading:
    sheet = _select_data(replace(opened, is_time_series=True).without_bad_lines(), kind)
    sheet, table = _read_without_odd_rows(sheet, kind, TimeDefaults(fallback_step_minutes=site_step_minutes))
    _report_unused(sheet)
    summary = _summarize(table, sheet.options, has_steps=not KINDS[kind].is_restriction)
    reading = Reading.from_notices(table, sheet.notices + summary, sheet.origins)
    return replace(reading, has_allocations=opened.allocations is not None)


def _read_without_odd_rows(sheet: Sheet, kind: str, defaults: TimeDefaults) -> tuple[Sheet, pd.DataFrame]:
    """Read the sheet, setting aside a few rows that cannot be read. Return it as it was read, and its table.

    More than a few show that the file is damaged or misunderstood, and then the first one's error is raised. So it is
    for any row of a table in flexbid's own layout, which its author can correct, and of kinds where each row counts.
    """
    is_export = kind in _SERIES_KINDS and "start" not in sheet.columns
    allowed = min(_MAX_ODD_ROWS, len(np.unique(sheet.lines)) // _ROWS_PER_ODD_ROW) if is_export else 0
    odd_rows: list[OddRowError] = []
    while True:
        attempt = sheet.unread()
        for odd in odd_rows:
            attempt.warn("row_set_aside", f"{sheet.line_word} {odd.line} is set aside, and leaves a gap: {odd.problem}")
        try:
            return attempt, _READERS[kind](attempt, defaults)
        except OddRowError as error:
            odd_rows.append(error)
            if len(odd_rows) > allowed:
                raise odd_rows[0] from None
            sheet = sheet.take(sheet.lines != error.line)


def _open(path: Path, kind: str, options: ReadOptions) -> Sheet | Reading:
    """Return the file's sheet, or the finished reading if the file is a known service's reply."""
    sources = open_sources(path, options.sheet)
    if not all(is_xml_or_json(source) and not is_web_table(source) for source in sources):
        return open_sheet(sources, options)
    try:
        table, format_name = read_saved_replies(path, sources, kind, options)
    except InputError:
        # JSON or XML from any other service may still hold a table.
        sheet = read_records(sources[0], options) if len(sources) == 1 else None
        if sheet is None:
            raise
        return sheet
    notices = [Notice.info("format", f"Format: {format_name}"), *_summarize(table, options, has_steps=True)]
    return Reading.from_notices(table, notices, origins={})


def _select_data(sheet: Sheet, kind: str) -> Sheet:
    """Narrow the sheet to what is to be read, with its times running down the rows."""
    if len(sheet):
        sheet = apply_row_and_column_options(select_table(sheet))
    if len(sheet) and kind in ("meters", "prices", "imbalance"):
        if kind == "meters":
            sheet = select_electricity(sheet)
        sheet = unpivot_times_of_day(sheet)
    if not len(sheet) or not sheet.columns:
        raise sheet.error("there are no rows of data. Export the file again, or remove it.")
    return sheet


def _report_unused(sheet: Sheet) -> None:
    """Name every column of numbers that was not read, and every --column option that had no effect."""
    unread = numeric_headings(sheet, excluding=list(sheet.handled))
    sheet.report_left_out(heading for heading in unread if energy_unit(heading) and not mentions(heading, _PER_ENERGY))
    sheet.report_unused(unread)
    if sheet.options.day and "--day" not in sheet.looked_up:
        sheet.warn("unused_option", "--day is not used, because the rows have dates of their own")
    for name in sorted(sheet.options.columns.keys() - sheet.looked_up):
        sheet.warn("unused_option", f"--column {name} names nothing that this kind of file has, and is not used")


def _summarize(table: pd.DataFrame, options: ReadOptions, has_steps: bool) -> list[Notice]:
    """Return the table's time range and totals, which the user can compare with the source."""
    notices = [Notice.info("range", f"Range: {_describe_range(table, options.timezone or 'UTC', has_steps)}")]
    if totals := _describe_totals(table):
        notices.append(Notice.info("totals", f"Totals: {'; '.join(totals)}"))
    return notices


def _describe_range(table: pd.DataFrame, zone: str, has_steps: bool) -> str:
    times = table.select_dtypes("datetimetz").drop(columns=["available_at", "ready_by"], errors="ignore")
    first = times.iloc[:, 0].min().tz_convert(zone)
    last = times.max().max().tz_convert(zone)
    rows = counted(len(table), "row")
    if "end" in table and has_steps:
        minutes = sorted((table["end"] - table["start"]).unique() / pd.Timedelta(minutes=1))
        lengths = " or ".join(f"{length:g}" for length in minutes[:4])
        rows = f"{counted(len(table), 'step')} of {lengths} minutes"
    return f"{rows}, from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} {zone}"


def _describe_totals(table: pd.DataFrame) -> list[str]:
    """Return the sum of each column of energy, and the mean of each other column of numbers."""
    figures = []
    for name, column in table.select_dtypes("float").drop(columns="estimated", errors="ignore").items():
        is_energy = name == "energy_kwh" or ("start" in table and str(name).endswith("_kwh"))
        figure = f"{name} {column.sum():,.3f}" if is_energy else f"mean {name} {column.mean():,.3f}"
        empty = int(column.isna().sum())
        figures.append(f"{figure} ({empty:,} empty)" if empty else figure)
    estimated = int(table["estimated"].sum()) if "estimated" in table else 0
    if estimated:
        figures.append(f"{counted(estimated, 'row')} estimated")
    return figures
