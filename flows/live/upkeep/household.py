"""A household's ids, and how to find them in a table, in a text or in a file."""

import mmap
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from storage.errors import InputError
from storage.lake.layout import TERMS
from storage.lake.parquet import read_whole
from storage.portfolio.points import point_key
from storage.readers import read_table
from storage.snapshots import portfolio_tables
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace

PLACEHOLDER = "[erased]"

_POINT_COLUMNS = ("metering_point", "metering_point_id", "key")
_IDS_OF_NO_HOUSEHOLD = ("bus_id", "line_id", "trade_id")


@dataclass(frozen=True)
class Household:
    home: str
    devices: frozenset[str]
    points: frozenset[str]
    """Its metering points, as they were written."""
    chargers: frozenset[str]
    """The chargers that serve only its cars."""
    shared: frozenset[str]
    """The ids of devices and metering points that another home has had too. Rows with only these are kept."""
    is_listed: bool
    """Whether today's portfolio or a snapshot of an earlier one has the home."""

    @classmethod
    def find(cls, workspace: OpenedWorkspace, home: str) -> Self:
        """Collect a home's ids from today's portfolio and from every snapshot."""
        own: dict[str, set[str]] = {"device_id": set(), "metering_point": set()}
        others: dict[str, set[str]] = {"device_id": set(), "metering_point": set()}
        is_listed = False
        folders = [workspace.root, *sorted((workspace.lake.root / TERMS).glob("*/"))]
        by_content = {path.read_bytes(): path for folder in folders for path in portfolio_tables(folder)}
        connectors = [pd.DataFrame(columns=["charger_id", "device_id"])]
        for path in by_content.values():
            with suppress(InputError):  # A file that cannot be read names nobody.
                table = read_table(path).rename(columns={"metering_point_id": "metering_point"})
                if {"charger_id", "device_id"} <= set(table):
                    connectors.append(table[["charger_id", "device_id"]])
                if "home_id" not in table:
                    continue
                is_own = table.home_id == home
                is_listed |= bool(is_own.any())
                for name in table.columns.intersection(list(own)):
                    own[name].update(table[name][is_own].dropna())
                    others[name].update(table[name][~is_own].dropna())
        other_keys = set(map(point_key, others["metering_point"]))
        shared_points = {point for point in own["metering_point"] if point_key(point) in other_keys}
        shared_devices = own["device_id"] & others["device_id"]
        served = pd.concat(connectors).dropna()
        serves_own = served.device_id.isin(own["device_id"] - shared_devices)
        return cls(
            home,
            devices=frozenset(own["device_id"] - shared_devices),
            points=frozenset(own["metering_point"] - shared_points),
            chargers=frozenset(served.charger_id[serves_own]) - set(served.charger_id[~serves_own]),
            shared=frozenset(shared_devices | shared_points),
            is_listed=is_listed,
        )

    @cached_property
    def ids(self) -> frozenset[str]:
        return frozenset({self.home, *self.devices, *self.chargers, *self.points, *map(point_key, self.points)})

    def ids_in_column(self, name: str) -> frozenset[str]:
        """Return the ids that mark a row as the household's in a column of this name. Most columns have none."""
        if name.removesuffix("s").endswith("home_id"):
            return frozenset({self.home})
        if name.removesuffix("s").endswith("device_id"):
            return self.devices
        if name in _POINT_COLUMNS:
            return self.points | set(map(point_key, self.points))
        return self.ids if name.endswith("_id") and name not in _IDS_OF_NO_HOUSEHOLD else frozenset()

    def rows_in(self, table: pa.Table) -> np.ndarray:
        is_own = np.zeros(len(table), bool)
        for name in _text_columns(table):
            if ids := self.ids_in_column(name):
                is_own |= pc.is_in(table[name].cast(pa.string()), pa.array(ids, pa.string())).to_numpy()
        return is_own

    def removed_from(self, table: pa.Table) -> pa.Table:
        """Return a table without the household's rows, and without its ids in any note. Else return the same object."""
        is_own = self.rows_in(table)
        if is_own.any():
            table = table.filter(~is_own)
        for name in _text_columns(table):
            if is_own.any() or not self.ids_in_column(name):
                table = with_texts(table, name, self.blanked, is_shrunk=bool(is_own.any()))
        return table

    def removed_from_json(self, value: Any) -> Any:
        """Return parsed JSON without the entries that are filed under one of the ids, or that state one."""
        if isinstance(value, list):
            return [self.removed_from_json(item) for item in value if not self.owns_json(item)]
        if isinstance(value, dict):
            kept = {key: item for key, item in value.items() if key not in self.ids and not self.owns_json(item)}
            return {key: self.removed_from_json(item) for key, item in kept.items()}
        return self.blanked(value) if isinstance(value, str) else value

    def owns_json(self, value: Any) -> bool:
        if not isinstance(value, dict):
            return isinstance(value, str) and value in self.ids
        return any(isinstance(item, str) and item in self.ids_in_column(key) for key, item in value.items())

    def blanked(self, text: str) -> str:
        """Replace the ids in a sentence. A single word is a name or a code, which only looks like one of them."""
        return self._mention.sub(PLACEHOLDER, text) if " " in text else text

    def is_in_file(self, path: Path) -> bool:
        """Return whether a file outside the lake shows one of the ids, in its name or in its content."""
        if path.stem in self.ids or self._mention.search(path.name):
            return True
        with suppress(InputError, OSError, ValueError):
            if path.suffix == ".parquet":
                return bool(self.rows_in(read_whole(path)).any())
            with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                return bool(self._field.search(content))
        return False

    def is_among(self, ids: np.ndarray, are_homes: bool) -> np.ndarray:
        """Return which ids are the household's. That of a charging session is its time, a space and its device."""
        if are_homes:
            return np.asarray(ids == self.home)
        devices_of_sessions = pd.Series(ids, dtype="str").str.replace(r"^\d{9,} ", "", regex=True)
        return isin_ids(devices_of_sessions, list(self.devices))

    @cached_property
    def _mention(self) -> re.Pattern[str]:
        """An id in quotes, or as a word of its own if it could be no ordinary word or number."""
        patterns = [
            rf"(?<![^\W_]){re.escape(each)}(?![^\W_])" if _is_telling(each) else f'(?<="){re.escape(each)}(?=")'
            for each in sorted(self.ids, key=len, reverse=True)
        ]
        return re.compile("|".join(patterns))

    @cached_property
    def _field(self) -> re.Pattern[bytes]:
        """A telling id anywhere, or any other as a whole field unless it is a number."""
        patterns = []
        for each in self.ids:
            text = re.escape(each.encode())
            if _is_telling(each):
                patterns.append(rb"(?<![1-9A-Za-z])" + text + rb"(?![0-9A-Za-z])")  # Zeros may pad a number.
            elif not each.isdigit():
                patterns.append(rb"(?<![^,;\t\n\">])" + text + rb"(?![^,;\t\r\n\"<])")
        return re.compile(b"|".join(patterns) or rb"(?!)")


def with_texts(table: pa.Table, name: str, change: Callable[[str], str], is_shrunk: bool = False) -> pa.Table:
    """Apply a function to each distinct text of a column. Return the same table if that changes nothing.

    A dictionary keeps the texts of rows that are gone, so in a table that `is_shrunk` it is built again.
    """
    column = table[name]
    encoded = column.cast(pa.string()).combine_chunks().dictionary_encode()
    texts = encoded.dictionary.to_pylist()
    changed = [change(text) for text in texts]
    if changed == texts and not (is_shrunk and pa.types.is_dictionary(column.type)):
        return table
    values = pa.array(changed, pa.string()).take(encoded.indices)
    values = values.dictionary_encode() if pa.types.is_dictionary(column.type) else values
    return table.set_column(table.column_names.index(name), name, values.cast(column.type))


def _text_columns(table: pa.Table) -> list[str]:
    types = {each.name: getattr(each.type, "value_type", each.type) for each in table.schema}
    return [name for name, each in types.items() if pa.types.is_string(each) or pa.types.is_large_string(each)]


def _is_telling(text: str) -> bool:
    return len(text) >= 8 or (len(text) >= 3 and not text.isalpha() and not text.isdigit())
