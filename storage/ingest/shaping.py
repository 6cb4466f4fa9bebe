"""Brings a table into the columns and types that the lake stores, and refuses one whose rows contradict each other."""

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
from storage.notices import Notice
from storage.settings import Settings
from storage.tables import refuse_rows
from storage.text import listed

_EARLIEST = pd.Timestamp(f"{FIRST_YEAR}-01-01", tz="UTC")
_LATEST = pd.Timestamp(f"{LAST_YEAR + 1}-01-01", tz="UTC")
# Columns of meter rows that are stored like values, but only describe the readings.
_METER_FLAGS = (ESTIMATED, METERING)
# An export register that begins at least this long after the import, or ends this long before, did not exist then.
_MIN_REGISTER_ABSENCE = pd.Timedelta(hours=6)


def with_auction_choices(kind: InputKind, settings: Settings) -> InputKind:
    """Return the kind with the workspace's auctions as the valid words of its `auction` column, if it has one."""
    if "auction" not in kind.choices:
        return kind
    markets = markets_of(settings)
    # Day-ahead prices are a kind of their own, while trades are confirmed for every auction.
    names = markets.secondary_names if kind.name == "intraday" else markets.names
    return replace(kind, choices={**kind.choices, "auction": names})


def normalize_table(source: str, kind: InputKind, table: pd.DataFrame, step_minutes: int) -> pd.DataFrame:
    """Return the kind's columns, with ids as categories, times in UTC and values as floats.

    In a series without `end`, each row lasts as long as the shortest spacing of the starts, or else one step.
    """
    value_columns = _value_columns(source, kind, table)
    rows = _convert_columns(source, kind, table.reset_index(drop=True), value_columns)
    if kind.is_series and "end" not in table:
        spacing = np.diff(np.unique(instants(rows.start.dropna())))
        rows["end"] = rows.start + pd.Timedelta(spacing.min() if len(spacing) else step_minutes * MINUTE, "us")

    required = [*kind.ids, *kind.times]
    if kind.name in ("sessions", "reserve_calls") or kind.adds_up:
        required += value_columns
    is_empty = rows[required].isna()
    refuse_rows(
        source, rows, is_empty.any(axis=1), lambda row: f"{is_empty.loc[row.name].idxmax()} is empty. Fill it in."
    )
    for name in {"home_id", "device_id", "series"} & set(kind.ids):  # A frame may have numbers as ids.
        rows[name] = rows[name].cat.rename_categories(rows[name].cat.categories.astype("str"))
    _check_durations(source, kind, rows)
    if kind.adds_up:  # Fills may overlap.
        return _without_repeated_fills(source, kind, rows)
    _check_overlaps(source, kind, rows, [name for name in value_columns if name not in _METER_FLAGS])
    return rows


def finalize_rows(kind: InputKind, rows: pd.DataFrame) -> tuple[pd.DataFrame, list[Notice]]:
    """Drop the line numbers and the rows without any value, and record how each meter row was metered."""
    rows = rows.drop(columns="line", errors="ignore")
    value_columns = [name for name in kind.values_in(rows.columns) if kind.name != "meters" or name not in _METER_FLAGS]
    if value_columns:
        has_any_value = rows[value_columns].notna().any(axis=1)
        if not has_any_value.all():
            rows = rows[has_any_value]
    if kind.name != "meters":
        return rows, []

    has_value = rows.reindex(columns=["load_kwh", "import_kwh", "export_kwh"]).notna()
    has_export_register, notices = _find_export_registers(rows, has_value)
    if METERING in rows:
        has_export_register = has_export_register | (rows[METERING] == IMPORT_AND_EXPORT).to_numpy()
    metering = np.select(
        [has_value.load_kwh, has_value.import_kwh & has_export_register, has_value.import_kwh],
        [LOAD_AND_PV, IMPORT_AND_EXPORT, IMPORT_ONLY],
        default=np.nan,
    )
    return rows.assign(**{METERING: metering}), notices


def _find_export_registers(rows: pd.DataFrame, has_value: pd.DataFrame) -> tuple[np.ndarray, list[Notice]]:
    """Return for each row whether its home had an export register then, so that an empty export is a gap and not 0."""
    if not has_value.export_kwh.any() or not (has_value.import_kwh & ~has_value.export_kwh).any():
        return has_value.export_kwh.to_numpy(), []

    def period_of(name: str) -> tuple[pd.Series, pd.Series]:
        """Return, for each row, when its home's readings of one register begin and end."""
        by_home = rows[["start", "end"]].where(has_value[name]).groupby(rows.home_id, observed=True)
        return by_home.start.transform("min"), by_home.end.transform("max")

    import_begins, import_ends = period_of("import_kwh")
    export_begins, export_ends = period_of("export_kwh")
    before_export = (rows.start < export_begins) & (export_begins - import_begins >= _MIN_REGISTER_ABSENCE)
    after_export = (rows.start >= export_ends) & (import_ends - export_ends >= _MIN_REGISTER_ABSENCE)
    is_absent = (before_export | after_export) & has_value.import_kwh
    notices = []
    if is_absent.any():
        text = (
            f"the export of {listed(rows.home_id[is_absent].unique())} begins later than the import, or stops earlier. "
            f"In those {int(is_absent.sum()):,} rows it is taken as 0"
        )
        notices.append(Notice.warning("export_register_absent", text))
    return (export_begins.notna() & ~is_absent).to_numpy(), notices


def _value_columns(source: str, kind: InputKind, table: pd.DataFrame) -> list[str]:
    """Return the table's value columns, and refuse it if a required column is missing."""
    required = [*kind.ids, kind.time] if kind.is_series else [*kind.ids, *kind.times]
    if not kind.any_value:
        required += [name for name in kind.values if name not in kind.optional_values]
    for name in required:
        if name not in table:
            raise InputError(f"{source}: the column {name} is missing. Add it.")

    columns = [name for name in kind.values if name in table]
    if columns and kind.name == "meters":
        columns += [name for name in _METER_FLAGS if name in table]
    if kind.open_ended:
        numeric = kind.values_in(table.select_dtypes(["number", "bool"]).columns)
        columns += [name for name in numeric if name not in (*columns, METERING)]
    if not columns and (kind.values or kind.open_ended):
        if kind.name == "meters":
            wanted = "load_kwh and pv_kwh, or import_kwh and export_kwh"
        else:
            wanted = " or ".join(kind.values) or "a column of numbers"
        raise InputError(f"{source} has no values. Add {wanted}.")
    return columns


def _convert_columns(source: str, kind: InputKind, table: pd.DataFrame, value_columns: list[str]) -> pd.DataFrame:
    rows = pd.DataFrame({"line": table["line"]} if "line" in table else {}, table.index)
    for name in kind.ids:
        rows[name] = _to_numbers(source, table, name) if name == "quantile" else table[name].astype("category")
    for name in (*kind.times, "available_at"):
        rows[name] = _to_times(source, table, name)
    for name in kind.details:
        rows[name] = table.get(name) if name in kind.choices else _to_times(source, table, name)
    for name in kind.labels:
        rows[name] = table.get(name, pd.Series("", table.index)).astype("str").fillna("").astype("category")
    for name in kind.choices:
        rows[name] = _to_choices(source, rows, name, kind)
    for name in value_columns:
        rows[name] = _to_numbers(source, table, name)
    return rows


def _to_choices(source: str, rows: pd.DataFrame, name: str, kind: InputKind) -> pd.Series:
    """Match a column's words to its choices. Capitals, spaces, hyphens and underscores do not matter."""
    choices = kind.choices[name]
    by_spelling = {choice.lower().replace("_", "").replace("-", ""): choice for choice in choices}
    if name in kind.details:  # A detail is optional, and defaults to the first choice.
        by_spelling[""] = choices[0]
    spelling = rows[name].astype("str").fillna("").str.lower().str.replace(r"[\s_-]", "", regex=True)
    chosen = spelling.map(by_spelling)
    refuse_rows(
        source, rows, chosen.isna(), lambda row: f'{name} is "{row[name]}". Write one of: {", ".join(choices)}.'
    )
    return chosen.astype("category")


def _to_numbers(source: str, table: pd.DataFrame, name: str) -> pd.Series:
    numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
    is_invalid = ~np.isfinite(numbers) & table[name].notna()
    refuse_rows(
        source, table, is_invalid, lambda row: f'{name} is "{row[name]}". Write a number, or leave the cell empty.'
    )
    return numbers


def _to_times(source: str, table: pd.DataFrame, name: str) -> pd.Series | pd.DatetimeIndex:
    """Convert a column to UTC. An absent column becomes all NaT."""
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


def _check_durations(source: str, kind: InputKind, rows: pd.DataFrame) -> None:
    if kind.end is None:
        return
    start = instants(rows[kind.time])
    end = instants(rows[kind.end])
    refuse_rows(source, rows, end <= start, lambda _: f"{kind.end} is not after {kind.time}. Correct one of them.")
    if not kind.is_restriction:
        too_long = f"{kind.end} is more than {LONGEST_ROW_DAYS} days after {kind.time}. Correct it, or split the row."
        refuse_rows(source, rows, end - start > LONGEST_ROW_DAYS * DAY, lambda _: too_long)
    if kind.is_series:
        refuse_rows(
            source,
            rows,
            (start % MINUTE != 0) | (end % MINUTE != 0),
            lambda row: f"the interval from {row.start} does not begin and end on whole minutes. Round its times.",
        )


def _without_repeated_fills(source: str, kind: InputKind, rows: pd.DataFrame) -> pd.DataFrame:
    """Keep a fill that is listed twice under its own id once, and refuse it if the two rows differ."""
    (label,) = kind.labels
    has_id = rows[label] != ""
    rows = rows[~(has_id & rows.drop(columns="line", errors="ignore").duplicated())].reset_index(drop=True)
    refuse_rows(
        source,
        rows,
        (rows[label] != "") & rows.duplicated([label, *kind.ids, "start", "available_at"]),
        lambda row: f'{label} "{row[label]}" comes again with other values. Remove one row, or give it its own id.',
    )
    return rows


def _check_overlaps(source: str, kind: InputKind, rows: pd.DataFrame, value_columns: list[str]) -> None:
    """Refuse rows with the same ids and `available_at` that overlap in part, or that disagree about the same time.

    Rows may repeat or complete each other. Restrictions may overlap, unless they begin at the same time. The rows that
    share their ids and `available_at` are called a version below.
    """
    start = instants(rows[kind.time])
    end = instants(rows[kind.times[-1]])
    version = rows.groupby([*kind.ids, "available_at"], observed=True, dropna=False, sort=False).ngroup().to_numpy()

    # Compare each row with the next one of its version. `earlier` and `later` are the positions of these pairs.
    order = np.lexsort((start, version))
    earlier = order[:-1]
    later = order[1:]
    collides = start[later] == start[earlier]
    if not kind.is_restriction:
        collides |= start[later] < end[earlier]
    collides &= version[earlier] == version[later]
    if not collides.any():
        return
    earlier = earlier[collides]
    later = later[collides]

    detail_codes = {name: pd.factorize(rows[name])[0] for name in kind.details}
    contents = rows[value_columns].assign(**detail_codes).iloc[np.union1d(earlier, later)]
    same_time = contents.groupby([version[contents.index], start[contents.index]])
    disagrees = (same_time.transform("max") > same_time.transform("min")).any(axis=1)[later].to_numpy()
    is_misaligned = (start[earlier] != start[later]) | (end[earlier] != end[later])
    partner_of = pd.Series(earlier, index=later)

    def partner(row: pd.Series) -> str:
        position = partner_of[row.name]
        return f"line {rows.line[position]}" if "line" in rows else f"row {position + 1}"

    def subject(row: pd.Series) -> str:
        ids = [f'{name} "{row[name]}"' for name in kind.ids]
        return " ".join([*ids, f"at {row[kind.time]:%Y-%m-%d %H:%M} UTC"])

    refuse_rows(
        source,
        rows,
        rows.index.isin(later[is_misaligned]),
        lambda row: f"the row for {subject(row)} overlaps that of {partner(row)}. Remove one, or correct their times.",
    )
    refuse_rows(
        source,
        rows,
        rows.index.isin(later[disagrees]),
        lambda row: (
            f"the row for {subject(row)} is a duplicate of {partner(row)} with other values. Remove one, or give each "
            "its available_at."
        ),
    )
