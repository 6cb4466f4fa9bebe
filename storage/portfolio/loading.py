"""Reads and checks the files in portfolio/."""

import re
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from storage.cache import Cache, signature
from storage.device_kinds import BUILT_IN_KINDS, Column, DeviceKind
from storage.errors import InputError, nearest
from storage.portfolio import Portfolio
from storage.portfolio.network import BUS, NETWORK_FILES, NetworkTables, check_network
from storage.readers import read_table
from storage.tables import isin_ids, refuse_rows

HOME_COLUMNS = (
    Column("home_id", "id"),
    Column("import_limit_kw", positive=True),
    Column("export_limit_kw"),
    Column("pv_kwp", default=0.0),
    Column("pv_curtailable", "flag"),
    Column("joins_on", "day"),
    Column("leaves_on", "day"),
    Column("charges", "text", lenient=True),
)
_YES = ("true", "yes", "y", "1", "1.0", "x", "wahr", "ja", "waar", "vrai", "oui", "sim", "si", "sí", "verdadero")
_NO = ("false", "no", "n", "0", "0.0", "", "falsch", "nein", "nee", "onwaar", "faux", "non", "não", "falso")
_SUFFIXES = (".csv", ".xlsx", ".parquet")
_LOADED = Cache(32 << 20)


def load_portfolio(
    folder: Path, kinds: tuple[DeviceKind, ...] = BUILT_IN_KINDS, charges: tuple[str, ...] = ()
) -> Portfolio:
    """`charges` are the names that homes.csv may use in its column of that name."""
    paths = _find(folder, ["homes", *(kind.file for kind in kinds)])
    loaded = _LOADED.get(
        (kinds, charges, *(signature(path) for path in paths.values())),
        lambda: _load(folder, paths, kinds, charges),
        lambda loaded: sum(int(table.memory_usage().sum()) for table in (loaded.homes, *loaded.tables.values())),
    )
    return loaded.copy()


def _find(folder: Path, files: list[str]) -> dict[str, Path]:
    """A file under a nearly right name is refused, since its devices would be left out unnoticed."""
    paths: dict[str, Path] = {}
    for path in sorted(folder.glob("*")):
        name = _plain(path.stem)
        if path.suffix.lower() not in _SUFFIXES or path.name.startswith((".", "~")):
            continue
        if name in paths:
            raise InputError(f"{path} and {paths[name].name} both list {name}. Remove one.")
        if name in files or name in NETWORK_FILES:
            paths[name] = path
    expected = [*files, *NETWORK_FILES] if paths.keys() & NETWORK_FILES else files
    for path in sorted(folder.glob("[!.~]*.csv")):
        if (meant := nearest(_plain(path.stem), expected)) and meant not in paths:
            raise InputError(f"{path} is not a portfolio file. Rename it to {meant}.csv, or move it elsewhere.")
    if "homes" not in paths:
        required = ", ".join(column.name for column in HOME_COLUMNS if column.required)
        raise InputError(f"{folder / 'homes.csv'} is missing. Add it, with a row a home and the columns {required}.")
    if "buses" not in paths and (needy := next((name for name in NETWORK_FILES if name in paths), None)):
        raise InputError(f"{paths[needy]} needs a network. Add buses.csv, with bus_id, nominal_kv and grid.")
    return paths


def _load(folder: Path, paths: dict[str, Path], kinds: tuple[DeviceKind, ...], charges: tuple[str, ...]) -> Portfolio:
    homes = _read(paths["homes"], HOME_COLUMNS + (BUS,) * ("buses" in paths))
    _check_homes(paths["homes"], homes, charges)
    tables, taken, network, assumptions = {}, list[str](), None, list[str]()
    for kind in kinds:
        devices = _read(paths.get(kind.file), kind.columns, assumptions)
        _check_devices(paths.get(kind.file, folder), devices, homes, taken)
        tables[kind], taken = devices.drop(columns="line"), taken + devices.device_id.tolist()
    if "buses" in paths:
        parts = {name: _read(paths.get(name), columns) for name, columns in NETWORK_FILES.items()}
        check_network(paths, parts | {"homes": homes}, taken)
        network = NetworkTables(*(table.drop(columns="line") for table in parts.values()))
    return Portfolio(homes.drop(columns="line"), tables, network, tuple(assumptions))


def _plain(name: object) -> str:
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def _read(path: Path | None, columns: tuple[Column, ...], assumptions: list[str] | None = None) -> pd.DataFrame:
    """Adds a line to `assumptions` if it takes defaults that are guesses."""
    names = [column.name for column in columns]
    blank = path is None or (path.stat().st_size < 8 and not path.read_bytes().strip(b"\xef\xbb\xbf \r\n"))
    table = pd.DataFrame(columns=[*names, "line"]) if path is None or blank else read_table(path)
    table = table.rename(columns=_plain).reset_index(drop=True)
    if table.columns.has_duplicates:
        raise InputError(f"{path}: the column {table.columns[table.columns.duplicated()][0]} is there twice. Keep one.")
    table = table.rename(columns={c.alias: c.name for c in columns if c.alias and c.name not in table})
    extra = [name for name in table.columns if name not in (*names, "line")]
    for column in columns:
        if column.name in table:
            continue
        # Columns of the user's own are welcome, but a misspelt one must not fall back on its default.
        if typed := next((name for name in extra if _is_misspelling(name, column)), None):
            raise InputError(f"{path}: {typed} is not a column. Did you mean {column.name}?")
        if column.required:
            raise InputError(f"{path}: the column {column.name} is missing. Add it.")
    parsed, guesses, absent = table[["line"]].copy(), [], pd.Series("", table.index, "str")
    for column in columns:
        text = table[column.name].astype("str").fillna("").str.strip() if column.name in table else absent
        parsed[column.name] = _parse(path, table, text, column, parsed)
        if column.assumed and (count := int((text == "").sum())):
            guesses.append(f"{column.name} {column.assumed}" + f" ({count} of {len(text)})" * (count < len(text)))
    if guesses and path and assumptions is not None:
        assumptions.append(f"{path.name} takes these defaults: {', '.join(guesses)}.")
    return parsed[[*names, "line"]]


def _is_misspelling(typed: str, column: Column) -> bool:
    likeness = SequenceMatcher(None, typed, column.name).ratio()
    return likeness >= 0.9 if column.lenient else likeness >= 0.8 or column.name.startswith(f"{typed}_")


def _parse(path: Path | None, table: pd.DataFrame, text: pd.Series, column: Column, earlier: pd.DataFrame) -> Any:
    name, is_empty = column.name, text.to_numpy(object) == ""
    if column.required:
        refuse_rows(path, table, is_empty, lambda row: f"{name} is empty. Fill it in.")
    if column.type in ("id", "text"):
        return text
    if column.type == "flag":
        words = text.str.lower()
        refuse_rows(path, table, ~words.isin(_YES + _NO), lambda row: f'{name} is "{row[name]}". Write true or false.')
        return words.isin(_YES) | (is_empty & bool(column.default))
    if column.type == "day":
        iso = text.str.replace(r"^(\d\d?)\.(\d\d?)\.(\d{4})$", r"\3-\2-\1", regex=True)
        days = pd.to_datetime(iso.str.replace(r"[ T]00:00(:00)?$", "", regex=True), format="%Y-%m-%d", errors="coerce")
        refuse_rows(
            path, table, days.isna() & ~is_empty, lambda row: f'{name} is "{row[name]}". Write it as YYYY-MM-DD.'
        )
        return days.astype("datetime64[us]")
    numbers = np.full(len(text), np.nan)
    if not is_empty.all():
        numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce").to_numpy(float)
    if column.default is not None:
        numbers = np.where(is_empty, column.default(earlier) if callable(column.default) else column.default, numbers)
    unreadable = ~np.isfinite(numbers) & ~is_empty
    refuse_rows(path, table, unreadable, lambda row: f'{name} is "{row[name]}". Write a number, with no unit.')
    outside = (numbers < column.low) | (numbers > column.high) | (column.positive & (numbers == column.low))
    hint = " Write a share, such as 0.95 for 95 %." if column.high <= 1 else ""
    refuse_rows(path, table, outside, lambda row: f"{name} is {row[name]}, but must be {column.range}.{hint}")
    if other := column.at_most:
        refuse_rows(path, table, numbers > earlier[other], lambda row: f"{name} is above {other}. Correct one of them.")
    return numbers


def _check_homes(path: Path, homes: pd.DataFrame, charges: tuple[str, ...]) -> None:
    if homes.empty:
        raise InputError(f"{path} lists no home. Add a row for each home.")
    refuse_rows(
        path, homes, homes.home_id.duplicated(), lambda row: f'home "{row.home_id}" is listed twice. Keep one row.'
    )
    refuse_rows(
        path,
        homes,
        homes.leaves_on <= homes.joins_on,
        lambda row: f'home "{row.home_id}" has a leaves_on that is not after its joins_on. Correct one of them.',
    )
    refuse_rows(
        path,
        homes,
        ~homes.charges.isin(["", *charges]),
        lambda row: f'charges is "{row.charges}", but flexbid.toml has no [charges.{row.charges}]. Add that table.',
    )


def _check_devices(path: Path, devices: pd.DataFrame, homes: pd.DataFrame, taken: list[str]) -> None:
    refuse_rows(
        path,
        devices,
        devices.device_id.duplicated() | isin_ids(devices.device_id, taken),
        lambda row: f'the device_id "{row.device_id}" is used twice. Give each device an id of its own.',
    )
    refuse_rows(
        path,
        devices,
        ~isin_ids(devices.home_id, homes.home_id),
        lambda row: f'"{row.device_id}" is in home "{row.home_id}", which is not in homes.csv. Add it or mend the id.',
    )
    # A start below min_kwh is allowed: real batteries are found there, and delivery recovers from it.
    levels = devices.filter(["min_kwh", "initial_kwh"])
    refuse_rows(
        path,
        devices,
        levels.max(axis=1) > devices.capacity_kwh,
        lambda row: (
            f'{row[levels.columns].astype(float).idxmax()} of "{row.device_id}" is above its capacity_kwh of '
            f"{row.capacity_kwh:g}. Give the level in kWh."
        ),
    )
