"""Reads metering_points.csv: which home each metering point belongs to, in which direction, and on which days."""

import re
from pathlib import Path

import pandas as pd

from storage.errors import InputError, nearest
from storage.readers import read_table
from storage.tables import isin_ids, refuse_rows

POINTS_FILE = "portfolio/metering_points.csv"
_REQUIRED_COLUMNS = ("metering_point", "home_id")
COLUMNS = (*_REQUIRED_COLUMNS, "direction", "first_day", "last_day")
DIRECTIONS = ("import", "export", "pv")
_DIRECTION_SYNONYMS = {"consumption": "import", "generation": "export", "both": ""}


def point_key(point: str) -> str:
    """Return a metering point's id in a form that is the same for all its spellings.

    Spaces, the quotes and "=" that spreadsheets add, and leading zeros are removed. A Spanish id (CUPS) may have 22
    characters, of which only the first 20 count.
    """
    key = re.sub(r"[\s'=\"]", "", point).upper()
    if re.fullmatch(r"ES\d{16}[A-Z]{2}\d[A-Z]", key):
        return key[:20]
    return key.lstrip("0") or key


def load_points(folder: Path, home_ids: pd.Series) -> pd.DataFrame:
    """Return the checked rows, with each point's `key`. An empty direction leaves that to the meter file."""
    paths = [
        path for path in sorted(folder.glob("metering[_-]points.*")) if path.suffix in (".csv", ".xlsx", ".parquet")
    ]
    path = paths[0] if paths else folder
    table = read_table(path) if paths else pd.DataFrame(columns=[*COLUMNS, "line"])
    table = table.rename(columns={"metering_point_id": "metering_point"})
    for name in table.columns.difference(COLUMNS):
        meant = nearest(name, COLUMNS)
        if meant and meant not in table:
            raise InputError(f"{path}: {name} is not a column. Did you mean {meant}?")
    for name in _REQUIRED_COLUMNS:
        if name not in table:
            raise InputError(f"{path}: the column {name} is missing. Add it.")
    points = table.reindex(columns=list(COLUMNS)).astype("str").fillna("").assign(line=table.line)
    points["direction"] = points.direction.str.lower().replace(_DIRECTION_SYNONYMS)
    points["key"] = [point_key(point) for point in points.metering_point]
    for name, default in (("first_day", "1990-01-01"), ("last_day", "2099-12-31")):
        points[name] = _parse_days(path, points, name, default)
    _check_points(path, points, home_ids)
    return points


def _parse_days(path: Path, points: pd.DataFrame, name: str, default: str) -> pd.Series:
    days = pd.to_datetime(points[name].replace("", default), format="%Y-%m-%d", errors="coerce")
    refuse_rows(path, points, days.isna(), lambda row: f'{name} is "{row[name]}". Write it as YYYY-MM-DD.')
    return days


def _check_points(path: Path, points: pd.DataFrame, home_ids: pd.Series) -> None:
    refuse_rows(path, points, points.key == "", lambda _: "metering_point is empty. Fill it in.")
    refuse_rows(
        path,
        points,
        ~isin_ids(points.home_id, home_ids),
        lambda row: f'home "{row.home_id}" is not in homes.csv. Add it there, or correct the id.',
    )
    refuse_rows(
        path,
        points,
        ~points.direction.isin(["", *DIRECTIONS]),
        lambda row: f'direction is "{row.direction}". Write {", ".join(DIRECTIONS)}, or nothing for a two-way meter.',
    )
    refuse_rows(
        path, points, points.last_day < points.first_day, lambda _: "last_day is before first_day. Correct one."
    )
    ordered = points.sort_values(["key", "first_day"])
    refuse_rows(
        path,
        ordered,
        ordered.first_day <= ordered.groupby("key").last_day.shift(),
        lambda row: (
            f'"{row.metering_point}" is listed twice for the same days. Give the earlier row a last_day, or for a '
            "two-way meter keep one row with no direction."
        ),
    )
