"""Reads and checks the files in portfolio/."""

import hashlib
import re
from collections.abc import Mapping
from difflib import SequenceMatcher
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from storage.cache import Cache, signature
from storage.device_kinds import BUILT_IN_KINDS, Column, DeviceKind
from storage.errors import InputError, nearest
from storage.portfolio import Portfolio
from storage.portfolio.network import BUS, NETWORK_FILES, NetworkTables, check_network
from storage.readers import read_table
from storage.settings.community import CommunitySettings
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
    Column("retail", "text", lenient=True),
    Column("community", "text", lenient=True),
    Column("community_share", high=1, default=0.0, lenient=True),
    Column("has_load", "flag", default=True, lenient=True),
)
# Spreadsheets write flags in the user's language.
_YES = ("true", "yes", "y", "1", "1.0", "x", "wahr", "ja", "waar", "vrai", "oui", "sim", "si", "sí", "verdadero")
_NO = ("false", "no", "n", "0", "0.0", "", "falsch", "nein", "nee", "onwaar", "faux", "non", "não", "falso")
_SUFFIXES = (".csv", ".xlsx", ".parquet")
_SHARE_TOLERANCE = 1e-6
_PORTFOLIOS = Cache(256 << 20)
_FILE_DIGESTS = Cache(1 << 20)


def load_portfolio(
    folder: Path,
    kinds: tuple[DeviceKind, ...] = BUILT_IN_KINDS,
    charges: tuple[str, ...] = (),
    retail: tuple[str, ...] = (),
    communities: Mapping[str, CommunitySettings] = MappingProxyType({}),
) -> Portfolio:
    """Read and check a portfolio folder. homes.csv may name these `charges`, `retail` tables and `communities`."""
    paths = _find_files(folder, ["homes", *(kind.file for kind in kinds)])
    # The key holds the files' contents, so a snapshot of a large portfolio is not parsed a second time.
    key = (kinds, charges, retail, tuple(communities.items()), *map(_content_key, paths.values()))
    return _PORTFOLIOS.get(key, lambda: _load(folder, paths, kinds, charges, retail, communities), _size_bytes).copy()


def _content_key(path: Path) -> object:
    version = signature(path)
    try:
        return path.name, _FILE_DIGESTS.get(version, lambda: hashlib.sha256(path.read_bytes()).digest(), len)
    except OSError:  # Loading it will say what is wrong.
        return path, version


def _size_bytes(portfolio: Portfolio) -> int:
    return sum(int(table.memory_usage().sum()) for table in (portfolio.homes, *portfolio.tables.values()))


def _find_files(folder: Path, names: list[str]) -> dict[str, Path]:
    """Return the path of each portfolio file that exists, by its name without a suffix."""
    paths: dict[str, Path] = {}
    for path in sorted(folder.glob("*")):
        if path.suffix.lower() not in _SUFFIXES or path.name.startswith((".", "~")):
            continue
        name = _normalize_name(path.stem)
        if name in paths:
            raise InputError(f"{path} and {paths[name].name} both list {name}. Remove one.")
        if name in names or name in NETWORK_FILES:
            paths[name] = path
    network_names = [name for name in NETWORK_FILES if name in paths]

    # A file with a nearly right name is refused, since its devices would be left out unnoticed.
    expected = [*names, *NETWORK_FILES] if network_names else names
    for path in sorted(folder.glob("[!.~]*.csv")):
        meant = nearest(_normalize_name(path.stem), expected)
        if meant and meant not in paths:
            raise InputError(f"{path} is not a portfolio file. Rename it to {meant}.csv, or move it elsewhere.")
    if "homes" not in paths:
        required = ", ".join(column.name for column in HOME_COLUMNS if column.required)
        raise InputError(f"{folder / 'homes.csv'} is missing. Add it, with a row per home and the columns {required}.")
    if network_names and "buses" not in paths:
        raise InputError(f"{paths[network_names[0]]} needs a network. Add buses.csv, with bus_id, nominal_kv and grid.")
    return paths


def _load(
    folder: Path,
    paths: dict[str, Path],
    kinds: tuple[DeviceKind, ...],
    charges: tuple[str, ...],
    retail: tuple[str, ...],
    communities: Mapping[str, CommunitySettings],
) -> Portfolio:
    has_network = "buses" in paths
    homes, _ = read_columns(paths["homes"], (*HOME_COLUMNS, BUS) if has_network else HOME_COLUMNS)
    _check_homes(paths["homes"], homes, charges, retail)
    _check_communities(paths["homes"], homes, communities)

    tables = {}
    device_ids: list[str] = []
    assumptions = []
    for kind in kinds:
        path = paths.get(kind.file)
        devices, guesses = read_columns(path, kind.columns)
        _check_devices(path or folder, devices, homes, device_ids)
        tables[kind] = devices.drop(columns="line")
        device_ids += devices.device_id.tolist()
        if path and guesses:
            assumptions.append(f"{path.name} takes these defaults: {', '.join(guesses)}.")

    network = None
    if has_network:
        parts = {name: read_columns(paths.get(name), columns)[0] for name, columns in NETWORK_FILES.items()}
        check_network(paths, parts | {"homes": homes}, device_ids)
        network = NetworkTables(**{name: table.drop(columns="line") for name, table in parts.items()})
    blank_files = tuple(kind.file for kind in kinds if kind.file in paths and _is_blank(paths[kind.file]))
    return Portfolio(homes.drop(columns="line"), tables, network, tuple(assumptions), blank_files)


def _normalize_name(name: object) -> str:
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def read_columns(path: Path | None, columns: tuple[Column, ...]) -> tuple[pd.DataFrame, list[str]]:
    """Return a file's parsed columns and each row's `line`, and a description of each guessed default that was used.

    A file that is absent or blank gives a table with no rows.
    """
    names = [column.name for column in columns]
    table = pd.DataFrame(columns=[*names, "line"]) if path is None or _is_blank(path) else read_table(path)
    table = _match_headings(path, table.reset_index(drop=True), columns)
    parsed = table[["line"]].copy()
    guesses = []
    all_empty = pd.Series("", table.index, "str")
    for column in columns:
        text = table[column.name].astype("str").fillna("").str.strip() if column.name in table else all_empty
        parsed[column.name] = _parse_column(path, table, text, column, parsed)
        defaulted = int((text == "").sum()) if column.assumed else 0
        if defaulted:
            share = f" ({defaulted} of {len(text)})" if defaulted < len(text) else ""
            guesses.append(f"{column.name} {column.assumed}{share}")
    return parsed[[*names, "line"]], guesses


def _is_blank(path: Path) -> bool:
    """Return whether a file holds no more than a byte order mark and a little white space."""
    return path.stat().st_size < 8 and not path.read_bytes().strip(b"\xef\xbb\xbf \r\n")


def _match_headings(path: Path | None, table: pd.DataFrame, columns: tuple[Column, ...]) -> pd.DataFrame:
    """Rename the headings to the columns' names, and refuse a column that is repeated, misspelt or missing."""
    table = table.rename(columns=_normalize_name)
    if table.columns.has_duplicates:
        raise InputError(f"{path}: the column {table.columns[table.columns.duplicated()][0]} is there twice. Keep one.")
    absent = [column for column in columns if column.name not in table]
    table = table.rename(columns={column.alias: column.name for column in absent if column.alias})
    known = {"line", *(column.name for column in columns)}
    unknown = [name for name in table.columns if name not in known]
    for column in absent:
        if column.name in table:
            continue
        # Columns of the user's own are welcome, but a misspelt one must not fall back on its default.
        for heading in unknown:
            if _is_misspelling(heading, column):
                raise InputError(f"{path}: {heading} is not a column. Did you mean {column.name}?")
        if column.required:
            raise InputError(f"{path}: the column {column.name} is missing. Add it.")
    return table


def _is_misspelling(heading: str, column: Column) -> bool:
    similarity = SequenceMatcher(None, heading, column.name).ratio()
    if column.lenient:
        return similarity >= 0.9
    lacks_unit = column.name.startswith(f"{heading}_")
    return similarity >= 0.8 or lacks_unit


def _parse_column(
    path: Path | None, table: pd.DataFrame, text: pd.Series, column: Column, earlier: pd.DataFrame
) -> Any:
    """Convert a column's text to its type. `earlier` holds the preceding columns, already parsed."""
    name = column.name
    is_empty = (text == "").to_numpy(bool)
    if column.required:
        refuse_rows(path, table, is_empty, lambda _: f"{name} is empty. Fill it in.")
    if column.type in ("id", "text"):
        return text
    if column.type == "flag":
        words = text.str.lower()
        is_invalid = ~words.isin(_YES + _NO)
        refuse_rows(path, table, is_invalid, lambda row: f'{name} is "{row[name]}". Write true or false.')
        return words.isin(_YES) | (is_empty & bool(column.default))
    if column.type == "day":
        days = _parse_days(text)
        is_invalid = days.isna() & ~is_empty
        refuse_rows(path, table, is_invalid, lambda row: f'{name} is "{row[name]}". Write it as YYYY-MM-DD.')
        return days

    numbers = np.full(len(text), np.nan)
    if not is_empty.all():
        codes, distinct = pd.factorize(text)
        numbers = pd.to_numeric(distinct.str.replace(",", "."), errors="coerce").to_numpy(float)[codes]
    if column.default is not None:
        default = column.default(earlier) if callable(column.default) else column.default
        numbers = np.where(is_empty, default, numbers)
    is_invalid = ~np.isfinite(numbers) & ~is_empty
    refuse_rows(path, table, is_invalid, lambda row: f'{name} is "{row[name]}". Write a number, with no unit.')
    _check_range(path, table, numbers, column, earlier)
    return numbers


def _parse_days(text: pd.Series) -> pd.Series:
    """Parse YYYY-MM-DD or DD.MM.YYYY, also with the midnight that a spreadsheet appends. Anything else is NaT."""
    codes, distinct = pd.factorize(text)  # Most are empty, or one of a few days.
    iso = distinct.str.replace(r"^(\d\d?)\.(\d\d?)\.(\d{4})$", r"\3-\2-\1", regex=True)
    without_time = iso.str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    days = pd.to_datetime(without_time, format="%Y-%m-%d", errors="coerce").astype("datetime64[us]")
    return pd.Series(days[codes], text.index)


def _check_range(
    path: Path | None, table: pd.DataFrame, numbers: np.ndarray, column: Column, earlier: pd.DataFrame
) -> None:
    name = column.name
    too_low = numbers <= column.low if column.positive else numbers < column.low
    hint = " Write a share, such as 0.95 for 95 %." if column.high <= 1 else ""
    refuse_rows(
        path,
        table,
        too_low | (numbers > column.high),
        lambda row: f"{name} is {row[name]}, but must be {column.range}.{hint}",
    )
    if column.whole:
        is_fraction = numbers != np.floor(numbers)
        refuse_rows(path, table, is_fraction, lambda row: f"{name} is {row[name]}. Write a whole number.")
    if column.at_most:
        too_high = numbers > earlier[column.at_most]
        refuse_rows(path, table, too_high, lambda _: f"{name} is above {column.at_most}. Correct one of them.")


def _check_homes(path: Path, homes: pd.DataFrame, charges: tuple[str, ...], retail: tuple[str, ...]) -> None:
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
    refuse_rows(
        path,
        homes,
        ~homes.retail.isin(["", *retail]),
        lambda row: f'retail is "{row.retail}", but flexbid.toml has no [retail.{row.retail}]. Add that table.',
    )
    _check_community_shares(path, homes)


def _check_communities(path: Path, homes: pd.DataFrame, communities: Mapping[str, CommunitySettings]) -> None:
    """Refuse a community that the settings lack, and one whose key goes by shares that no member has."""
    refuse_rows(
        path,
        homes,
        ~homes.community.isin(["", *communities]),
        lambda row: (
            f'community is "{row.community}", but flexbid.toml has no [communities.{row.community}]. Add that table.'
        ),
    )
    for name, members in homes[homes.community != ""].groupby("community"):
        rules = communities[str(name)]
        if rules.key == "static" and not members.community_share.any():
            setting = 'key = "static"'
        elif rules.cost_key == "share" and not members.community_share[members.has_load].any():
            setting = 'cost_key = "share"'
        else:
            continue
        raise InputError(
            f'{path}, line {members.line.iloc[0]}: no household of "{name}" has a community_share, but '
            f"[communities.{name}] has {setting}. Give the members their shares, such as 0.25 for 25 %."
        )


def _check_community_shares(path: Path, homes: pd.DataFrame) -> None:
    """Refuse a share without a community, and the shares of a community that add up to more than 1 on any day."""
    holders = homes[homes.community_share > 0]
    refuse_rows(
        path,
        holders,
        holders.community == "",
        lambda row: f'home "{row.home_id}" has a community_share but no community. Name one, or empty the share.',
    )
    for name, members in holders.groupby("community"):
        # The sum rises only when a member joins, so those days are the ones to check.
        joins_on = members.joins_on.fillna(pd.Timestamp.min.ceil("D"))
        for day in joins_on.unique():
            present = members[(joins_on <= day) & ~(members.leaves_on <= day)]
            total = present.community_share.sum()
            if total > 1 + _SHARE_TOLERANCE:
                when = f" on {day:%Y-%m-%d}" if present.joins_on.notna().any() else ""
                raise InputError(
                    f'{path}, line {present.line.iloc[-1]}: the community_share of the members of "{name}" adds up '
                    f"to {total:g}{when}. Lower the shares, so that they add up to at most 1."
                )


def _check_devices(path: Path, devices: pd.DataFrame, homes: pd.DataFrame, used_ids: list[str]) -> None:
    _check_overlaps(path, devices)
    refuse_rows(
        path,
        devices,
        devices.device_id.duplicated() | isin_ids(devices.device_id, used_ids),
        lambda row: f'the device_id "{row.device_id}" is used twice. Give each device an id of its own.',
    )
    refuse_rows(
        path,
        devices,
        ~isin_ids(devices.home_id, homes.home_id),
        lambda row: f'"{row.device_id}" is in home "{row.home_id}", which is not in homes.csv. Add it or fix the id.',
    )
    _check_device_dates(path, devices, homes)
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


def _check_overlaps(path: Path, devices: pd.DataFrame) -> None:
    """Refuse an id that has several rows with dates, and say if their days overlap."""
    repeated = devices[devices.device_id.duplicated(keep=False)]
    is_dated = repeated.joins_on.notna() | repeated.leaves_on.notna()
    rows = repeated[repeated.device_id.isin(repeated.device_id[is_dated])].sort_values("joins_on", na_position="first")
    follows_earlier = rows.joins_on >= rows.groupby("device_id").leaves_on.shift()
    refuse_rows(
        path,
        rows,
        rows.device_id.duplicated() & ~follows_earlier,
        lambda row: (
            f'the device_id "{row.device_id}" is used twice, with dates that overlap. Give a replacement an id of its '
            "own, and a joins_on that is the leaves_on of the device that it replaces."
        ),
    )


def _check_device_dates(path: Path, devices: pd.DataFrame, homes: pd.DataFrame) -> None:
    """Refuse dates that leave a device no day in the portfolio, or that put its installation after its first day."""
    if not devices.filter(["joins_on", "leaves_on", "installed_on"]).notna().to_numpy().any():
        return
    refuse_rows(
        path,
        devices,
        devices.leaves_on <= devices.joins_on,
        lambda row: f'"{row.device_id}" has a leaves_on that is not after its joins_on. Correct one of them.',
    )
    home = homes.set_index("home_id").loc[devices.home_id].set_index(devices.index)
    refuse_rows(
        path,
        devices,
        (devices.leaves_on <= home.joins_on) | (home.leaves_on <= devices.joins_on),
        lambda row: (
            f'"{row.device_id}" has no day in common with its home "{row.home_id}". Correct joins_on or leaves_on, '
            "here or in homes.csv."
        ),
    )
    if "installed_on" not in devices:
        return
    refuse_rows(
        path,
        devices,
        devices.leaves_on <= devices.installed_on,
        lambda row: f'"{row.device_id}" has a leaves_on that is not after its installed_on. Correct one of them.',
    )
    refuse_rows(
        path,
        devices,
        devices.joins_on < devices.installed_on,
        lambda row: f'"{row.device_id}" has a joins_on that is before its installed_on. Correct one of them.',
    )
