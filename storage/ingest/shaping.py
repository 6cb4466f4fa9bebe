"""Brings a table into the columns and types that the lake keeps, and refuses one whose rows contradict each other."""

import numpy as np
import pandas as pd

from storage.errors import InputError
from storage.faults import refuse
from storage.inputs.instants import DAY, MINUTE, UNSTATED, UTC_TIME, instants, timestamps
from storage.inputs.kinds import IMPORT_AND_EXPORT, IMPORT_ONLY, LOAD_AND_PV, LONGEST_ROW_DAYS, METERING, Kind
from storage.readers.limits import FIRST_YEAR, LAST_YEAR

_EARLIEST, _LATEST = (pd.Timestamp(f"{year}-01-01", tz="UTC") for year in (FIRST_YEAR, LAST_YEAR + 1))


def shape(source: str, kind: Kind, table: pd.DataFrame, step_minutes: int) -> pd.DataFrame:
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
    refuse(source, rows, empty.any(axis=1), lambda row: f"{empty.loc[row.name].idxmax()} is empty. Fill it in.")
    for name in {"home_id", "device_id", "series"} & set(kind.ids):
        rows[name] = rows[name].cat.rename_categories(rows[name].cat.categories.astype("str"))
    _check_times(source, kind, rows)
    _check_repeats(source, kind, rows, values)
    return rows


def finish(kind: Kind, rows: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows that state nothing, and note how each meter row was measured."""
    rows = rows.drop(columns="line", errors="ignore")
    if values := kind.values_in(rows.columns):
        rows = rows[rows[values].notna().any(axis=1)]
    if kind.name != "meters":
        return rows
    stated = rows.reindex(columns=["load_kwh", "import_kwh", "export_kwh"]).notna()
    exports = stated.export_kwh.groupby(rows.home_id, observed=True).transform("any")
    ways = [stated.load_kwh, stated.import_kwh & exports, stated.import_kwh]
    return rows.assign(**{METERING: np.select(ways, [LOAD_AND_PV, IMPORT_AND_EXPORT, IMPORT_ONLY], np.nan)})


def _value_columns(source: str, kind: Kind, table: pd.DataFrame) -> list[str]:
    required = [*kind.ids, *((kind.time,) if kind.is_series else kind.times)]
    for name in required + ([] if kind.any_value else list(kind.values)):
        if name not in table:
            raise InputError(f"{source}: the column {name} is missing. Add it.")
    values = [name for name in kind.values if name in table]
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


def _choice(source: str, rows: pd.DataFrame, name: str, kind: Kind) -> pd.Series:
    """Capitals, spaces and hyphens do not matter."""
    choices = kind.choices[name]
    written = rows[name].astype("str").fillna("").str.lower().str.replace(r"[\s_-]", "", regex=True)
    spellings = {choice.replace("_", "").replace("-", ""): choice for choice in choices}
    chosen = written.map(spellings | ({"": choices[0]} if name in kind.details else {}))
    refuse(source, rows, chosen.isna(), lambda row: f'{name} is "{row[name]}". Write one of: {", ".join(choices)}.')
    return chosen.astype("category")


def _numbers(source: str, table: pd.DataFrame, name: str) -> pd.Series:
    numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
    broken = ~np.isfinite(numbers) & table[name].notna()
    refuse(source, table, broken, lambda row: f'{name} is "{row[name]}". Write a number, or leave the cell empty.')
    return numbers


def _times(source: str, table: pd.DataFrame, name: str) -> pd.Series | pd.DatetimeIndex:
    if name not in table or table[name].isna().all():
        return timestamps(np.full(len(table), UNSTATED))
    if not isinstance(table[name].dtype, pd.DatetimeTZDtype):
        raise InputError(f"{source}: {name} does not hold times with a zone. Give them one, such as UTC.")
    times = table[name].dt.tz_convert("UTC").dt.as_unit("us").astype(UTC_TIME)
    refuse(
        source,
        table,
        (times < _EARLIEST) | (times >= _LATEST),
        lambda row: f"{name} is {row[name]}, outside the years {FIRST_YEAR} to {LAST_YEAR}. Correct it.",
    )
    return times


def _check_times(source: str, kind: Kind, rows: pd.DataFrame) -> None:
    if kind.end is None:
        return
    start, end = instants(rows[kind.time]), instants(rows[kind.end])
    refuse(source, rows, end <= start, lambda row: f"{kind.end} is not after {kind.time}. Correct one of them.")
    refuse(
        source,
        rows,
        (end - start > LONGEST_ROW_DAYS * DAY) & (not kind.notice),
        lambda row: f"{kind.end} is more than {LONGEST_ROW_DAYS} days after {kind.time}. Correct it, or split the row.",
    )
    if kind.is_series:
        refuse(
            source,
            rows,
            (start % MINUTE != 0) | (end % MINUTE != 0),
            lambda row: f"the interval from {row.start} does not begin and end on whole minutes. Round its times.",
        )


def _check_repeats(source: str, kind: Kind, rows: pd.DataFrame, values: list[str]) -> None:
    """Rows may repeat or complete each other, but only those that differ in `available_at` may disagree."""
    start, end = instants(rows[kind.time]), instants(rows[kind.times[-1]])
    version = rows.groupby([*kind.ids, "available_at"], observed=True, dropna=False, sort=False).ngroup().to_numpy()
    order = np.lexsort((start, version))
    earlier, later = order[:-1], order[1:]
    overlap = (start[later] < end[earlier]) & (not kind.notice)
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

    refuse(
        source,
        rows,
        rows.index.isin(later[misaligned]),
        lambda row: f"the row for {subject(row)} overlaps that of {place(row)}. Remove one, or correct their times.",
    )
    refuse(
        source,
        rows,
        rows.index.isin(later[disagree]),
        lambda row: (
            f"the row for {subject(row)} is a duplicate of {place(row)} with other values. Remove one, or give each "
            "its available_at."
        ),
    )
