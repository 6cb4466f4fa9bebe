"""Brings a table into the columns and types that the lake keeps, and refuses one whose rows contradict each other."""

from dataclasses import replace

import numpy as np
import pandas as pd

from storage.errors import InputError
from storage.input_kinds import (
    ESTIMATED,
    IMPORT_AND_EXPORT,
    IMPORT_ONLY,
    LOAD_AND_PV,
    LONGEST_ROW_DAYS,
    METERING,
    InputKind,
)
from storage.inputs.instants import DAY, MINUTE, UNSTATED, UTC_TIME, instants, timestamps
from storage.limits import FIRST_YEAR, LAST_YEAR
from storage.markets import markets_of
from storage.readers.sheet import listed
from storage.settings import Settings
from storage.tables import refuse_rows

_EARLIEST, _LATEST = (pd.Timestamp(f"{year}-01-01", tz="UTC") for year in (FIRST_YEAR, LAST_YEAR + 1))
_LABELS = (ESTIMATED, METERING)
_SHORTEST_ABSENCE = pd.Timedelta(hours=6)


def with_auction_choices(kind: InputKind, settings: Settings) -> InputKind:
    """Return the kind with the workspace's auctions as the valid words of its `auction` column, if it has one."""
    if "auction" not in kind.choices:
        return kind
    markets = markets_of(settings)
    # Day-ahead prices are a kind of their own, while trades are confirmed for every auction.
    names = markets.secondary_names if kind.name == "intraday" else markets.names
    return replace(kind, choices={**kind.choices, "auction": names})


def shape(source: str, kind: InputKind, table: pd.DataFrame, step_minutes: int) -> pd.DataFrame:
    """Ids as categories, times in UTC, values as floats. A table with no `end` gets its shortest spacing as step."""
    values = _value_columns(source, kind, table)
    table = table.reset_index(drop=True)
    rows = pd.DataFrame({"line": table["line"]} if "line" in table else {}, table.index)
    for name in kind.ids:
        rows[name] = _numbers(source, table, name) if name == "quantile" else table[name].astype("category")
    for name in (*kind.times, "available_at"):
        rows[name] = _times(source, table, name)
    for name in kind.details:
        rows[name] = table.get(name) if name in kind.choices else _times(source, table, name)
    for name in kind.choices:
        rows[name] = _choice(source, rows, name, kind)
    for name in values:
        rows[name] = _numbers(source, table, name)
    if kind.is_series and "end" not in table:
        spacing = np.diff(np.unique(instants(rows.start.dropna())))
        rows["end"] = rows.start + pd.Timedelta(spacing.min() if len(spacing) else step_minutes * MINUTE, "us")

    required = [*kind.ids, *kind.times, *(values if kind.name in ("sessions", "trades") else ())]
    empty = rows[required].isna()
    refuse_rows(source, rows, empty.any(axis=1), lambda row: f"{empty.loc[row.name].idxmax()} is empty. Fill it in.")
    for name in {"home_id", "device_id", "series"} & set(kind.ids):
        rows[name] = rows[name].cat.rename_categories(rows[name].cat.categories.astype("str"))
    _check_times(source, kind, rows)
    _check_repeats(source, kind, rows, [name for name in values if name not in _LABELS])
    return rows


def finish(kind: InputKind, rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Without the rows that state nothing, and with how each meter row was measured; and a warning about that."""
    rows = rows.drop(columns="line", errors="ignore")
    values = [name for name in kind.values_in(rows.columns) if kind.name != "meters" or name not in _LABELS]
    if values and not (says_something := rows[values].notna().any(axis=1)).all():
        rows = rows[says_something]
    if kind.name != "meters":
        return rows, []
    stated = rows.reindex(columns=["load_kwh", "import_kwh", "export_kwh"]).notna()
    exports, notes = _has_export_register(rows, stated)
    if METERING in rows:
        exports = exports | (rows[METERING] == IMPORT_AND_EXPORT).to_numpy()
    ways = [stated.load_kwh, stated.import_kwh & exports, stated.import_kwh]
    return rows.assign(**{METERING: np.select(ways, [LOAD_AND_PV, IMPORT_AND_EXPORT, IMPORT_ONLY], np.nan)}), notes


def _has_export_register(rows: pd.DataFrame, stated: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """A register that begins late or stops early was not there. One that misses only a few hours has a gap."""
    if not stated.export_kwh.any() or not (stated.import_kwh & ~stated.export_kwh).any():
        return stated.export_kwh.to_numpy(), []
    edges = {}
    for name in ("import_kwh", "export_kwh"):
        homes = rows[["start", "end"]].where(stated[name]).groupby(rows.home_id, observed=True)
        edges[name] = homes.start.transform("min"), homes.end.transform("max")
    (begins, ends), (first, last) = edges.values()
    before = (rows.start < first) & (first - begins >= _SHORTEST_ABSENCE)
    after = (rows.start >= last) & (ends - last >= _SHORTEST_ABSENCE)
    absent = (before | after) & stated.import_kwh
    note = (
        f"the export of {listed(rows.home_id[absent].unique())} begins later than the import, or stops earlier. "
        f"In those {int(absent.sum()):,} rows it is taken as 0"
    )
    return (first.notna() & ~absent).to_numpy(), [note] * bool(absent.any())


def _value_columns(source: str, kind: InputKind, table: pd.DataFrame) -> list[str]:
    required = [*kind.ids, *((kind.time,) if kind.is_series else kind.times)]
    for name in required + ([] if kind.any_value else list(kind.values)):
        if name not in table:
            raise InputError(f"{source}: the column {name} is missing. Add it.")
    values = [name for name in kind.values if name in table]
    if values and kind.name == "meters":
        values += [name for name in _LABELS if name in table]
    if kind.open_ended:
        numeric = kind.values_in(table.select_dtypes(["number", "bool"]).columns)
        values += [name for name in numeric if name not in (*values, METERING)]
    if not values and (kind.values or kind.open_ended):
        wanted = (
            "load_kwh and pv_kwh, or import_kwh and export_kwh"
            if kind.name == "meters"
            else " or ".join(kind.values) or "a column of numbers"
        )
        raise InputError(f"{source} has no values. Add {wanted}.")
    return values


def _choice(source: str, rows: pd.DataFrame, name: str, kind: InputKind) -> pd.Series:
    """Capitals, spaces and hyphens do not matter."""
    choices = kind.choices[name]
    written = rows[name].astype("str").fillna("").str.lower().str.replace(r"[\s_-]", "", regex=True)
    spellings = {choice.replace("_", "").replace("-", ""): choice for choice in choices}
    chosen = written.map(spellings | ({"": choices[0]} if name in kind.details else {}))
    refuse_rows(
        source, rows, chosen.isna(), lambda row: f'{name} is "{row[name]}". Write one of: {", ".join(choices)}.'
    )
    return chosen.astype("category")


def _numbers(source: str, table: pd.DataFrame, name: str) -> pd.Series:
    numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
    broken = ~np.isfinite(numbers) & table[name].notna()
    refuse_rows(source, table, broken, lambda row: f'{name} is "{row[name]}". Write a number, or leave the cell empty.')
    return numbers


def _times(source: str, table: pd.DataFrame, name: str) -> pd.Series | pd.DatetimeIndex:
    if name not in table or table[name].isna().all():
        return timestamps(np.full(len(table), UNSTATED))
    if not isinstance(table[name].dtype, pd.DatetimeTZDtype):
        raise InputError(f"{source}: {name} does not hold times with a zone. Give them one, such as UTC.")
    times = table[name].dt.tz_convert("UTC").dt.as_unit("us").astype(UTC_TIME)
    refuse_rows(
        source,
        table,
        (times < _EARLIEST) | (times >= _LATEST),
        lambda row: f"{name} is {row[name]}, outside the years {FIRST_YEAR} to {LAST_YEAR}. Correct it.",
    )
    return times


def _check_times(source: str, kind: InputKind, rows: pd.DataFrame) -> None:
    if kind.end is None:
        return
    start, end = instants(rows[kind.time]), instants(rows[kind.end])
    refuse_rows(source, rows, end <= start, lambda row: f"{kind.end} is not after {kind.time}. Correct one of them.")
    refuse_rows(
        source,
        rows,
        (end - start > LONGEST_ROW_DAYS * DAY) & (not kind.is_restriction),
        lambda row: f"{kind.end} is more than {LONGEST_ROW_DAYS} days after {kind.time}. Correct it, or split the row.",
    )
    if kind.is_series:
        refuse_rows(
            source,
            rows,
            (start % MINUTE != 0) | (end % MINUTE != 0),
            lambda row: f"the interval from {row.start} does not begin and end on whole minutes. Round its times.",
        )


def _check_repeats(source: str, kind: InputKind, rows: pd.DataFrame, values: list[str]) -> None:
    """Rows may repeat or complete each other, but only those that differ in `available_at` may disagree."""
    start, end = instants(rows[kind.time]), instants(rows[kind.times[-1]])
    version = rows.groupby([*kind.ids, "available_at"], observed=True, dropna=False, sort=False).ngroup().to_numpy()
    order = np.lexsort((start, version))
    earlier, later = order[:-1], order[1:]
    overlap = (start[later] < end[earlier]) & (not kind.is_restriction)
    clash = (version[earlier] == version[later]) & (overlap | (start[later] == start[earlier]))
    earlier, later = earlier[clash], later[clash]
    if not len(later):
        return
    details = {name: pd.factorize(rows[name])[0] for name in kind.details}
    repeats = rows[values].assign(**details).iloc[np.union1d(earlier, later)]
    by_key = repeats.groupby([version[repeats.index], start[repeats.index]])
    disagree = (by_key.transform("max") > by_key.transform("min")).any(axis=1)[later].to_numpy()
    misaligned = (start[earlier] != start[later]) | (end[earlier] != end[later])
    other = pd.Series(earlier, later)

    def place(row: pd.Series) -> str:
        return f"line {rows.line[other[row.name]]}" if "line" in rows else f"row {other[row.name] + 1}"

    def subject(row: pd.Series) -> str:
        return " ".join([*(f'{name} "{row[name]}"' for name in kind.ids), f"at {row[kind.time]:%Y-%m-%d %H:%M} UTC"])

    refuse_rows(
        source,
        rows,
        rows.index.isin(later[misaligned]),
        lambda row: f"the row for {subject(row)} overlaps that of {place(row)}. Remove one, or correct their times.",
    )
    refuse_rows(
        source,
        rows,
        rows.index.isin(later[disagree]),
        lambda row: (
            f"the row for {subject(row)} is a duplicate of {place(row)} with other values. Remove one, or give each "
            "its available_at."
        ),
    )
