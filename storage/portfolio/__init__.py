"""The portfolio: the homes and their devices, as the files in portfolio/ list them."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.device_kinds import DeviceKind
from storage.portfolio.network import NetworkTables
from storage.tables import isin_ids

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The checked tables, with their rows in the order of the files and every optional column filled in."""

    homes: pd.DataFrame
    tables: Mapping[DeviceKind, pd.DataFrame]
    network: NetworkTables | None = None
    """With a network, `homes` also has `bus_id`."""
    assumptions: tuple[str, ...] = ()
    """A message for each file that leaves a property of its devices to a guessed default."""
    blank_files: tuple[str, ...] = ()
    """The device files that exist but lack even their headings, by their names without a suffix."""

    batteries = property(lambda self: self.table("batteries"))
    water_heaters = property(lambda self: self.table("water_heaters"))
    evs = property(lambda self: self.table("evs"))

    @cached_property
    def _derived(self) -> dict[Hashable, Any]:
        return {}

    def derived(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return a value that follows from the tables alone. It is made once for a portfolio and all its copies.

        Each task of a backfill opens the workspace anew, and gets such a copy. The value must not be changed.
        """
        if key not in self._derived:
            self._derived[key] = make()
        return cast(Value, self._derived[key])

    def table(self, file: str) -> pd.DataFrame:
        """Return the devices of one kind, by the name of its file, such as "batteries"."""
        return next(table for kind, table in self.tables.items() if kind.file == file)

    @cached_property
    def devices(self) -> pd.DataFrame:
        """The devices of all kinds in one table, by `device_id`, with the columns of the common device model.

        A column that a kind lacks is NaN, except for `discharge_kw`, `draw` and `visits`, which have defaults.
        """
        defaults = {"discharge_kw": 0.0, "draw": "", "visits": False}
        frames = []
        for kind, table in self.tables.items():
            added: dict[str, object] = {"kind": kind.name}
            added |= {name: value for name, value in defaults.items() if name not in table}
            if kind.draw:
                added["draw"] = kind.draw.column
            added.update(kind.store(table))
            frames.append(table.assign(**added))
        return pd.concat([frame for frame in frames if len(frame)] or frames).set_index("device_id")

    @property
    def visitors(self) -> pd.DataFrame:
        """The devices that are connected only during sessions, such as EVs."""
        return self.derived("visitors", lambda: self.devices[self.devices.visits]).copy(deep=False)

    def homes_drawing(self, column: str) -> tuple[str, ...]:
        """Return the homes with a device that serves the draw in this meter column."""

        def find() -> tuple[str, ...]:
            return tuple(self.devices.home_id[self.devices.draw == column].unique().tolist())

        return self.derived(("homes_drawing", column), find)

    def power_drawing(self, column: str) -> pd.Series:
        """Return, by home, the total power in kW of the devices that serve the draw in this meter column."""

        def add_up() -> pd.Series:
            return self.devices[self.devices.draw == column].groupby("home_id")["charge_kw"].sum().astype(float)

        return self.derived(("power_drawing", column), add_up).copy(deep=False)

    @property
    def follows_weather(self) -> bool:
        """Whether any device serves a draw that depends on the weather."""
        return any(kind.draw and kind.draw.follows_weather and len(table) for kind, table in self.tables.items())

    @cached_property
    def has_dated_devices(self) -> bool:
        """Whether any device joins or leaves on a date of its own."""
        dates = (table[name] for table in self.tables.values() if len(table) for name in ("joins_on", "leaves_on"))
        return any(not np.isnat(days.to_numpy()).all() for days in dates)

    @cached_property
    def has_running_batteries(self) -> bool:
        """Whether any battery is part of its home's meter readings since its `installed_on`."""
        return not np.isnat(self.batteries["installed_on"].to_numpy()).all()

    def copy(self) -> "Portfolio":
        """Return a portfolio whose tables can be changed without affecting these."""
        tables = {kind: table.copy(deep=False) for kind, table in self.tables.items()}
        copied = replace(self, homes=self.homes.copy(deep=False), tables=tables)
        # Fill the cached properties, which are slow to build.
        vars(copied).update(
            devices=self.devices.copy(deep=False),
            has_dated_devices=self.has_dated_devices,
            has_running_batteries=self.has_running_batteries,
            _derived=self._derived,
        )
        return copied

    def on(self, day: date) -> "Portfolio":
        """Return the homes and the devices that take part on a delivery day."""
        dates = self.derived("dates of homes", lambda: _dates(self.homes))
        absent = _is_outside(dates, day)
        present = self.only(self.homes.home_id[~absent]) if absent.any() else self
        return present._without_devices(lambda table: _is_outside(_dates(table), day))

    def joined_by(self, day: date) -> "Portfolio":
        """Return the portfolio without the devices that join after a day. Until then they are part of the load."""
        return self._without_devices(lambda table: table["joins_on"].to_numpy() > np.datetime64(day))

    def _without_devices(self, is_absent: Callable[[pd.DataFrame], NDArray]) -> "Portfolio":
        if not self.has_dated_devices:
            return self
        absent = {kind: is_absent(table) for kind, table in self.tables.items() if len(table)}
        reduced = {kind: self.tables[kind][~mask].reset_index(drop=True) for kind, mask in absent.items() if mask.any()}
        return replace(self, tables={**self.tables, **reduced}) if reduced else self

    def only(self, home_ids: Iterable[str]) -> "Portfolio":
        """Return the given homes and their devices, in the portfolio's own order."""
        kept = home_ids.tolist() if isinstance(home_ids, pd.Series | pd.Index) else list(home_ids)
        if kept == self.homes.home_id.tolist():
            return self

        def select(table: pd.DataFrame) -> pd.DataFrame:
            return table[isin_ids(table.home_id, kept)].reset_index(drop=True)

        tables = {kind: select(table) for kind, table in self.tables.items()}
        return replace(self, homes=select(self.homes), tables=tables)

    def section(self, rows: slice) -> "Portfolio":
        """Return consecutive homes and their devices. Unlike `only`, this looks up no id."""
        tables = {}
        for (kind, table), home_rows in zip(self.tables.items(), self.home_rows, strict=True):
            tables[kind] = table[(home_rows >= rows.start) & (home_rows < rows.stop)].reset_index(drop=True)
        return replace(self, homes=self.homes.iloc[rows].reset_index(drop=True), tables=tables)

    @property
    def home_rows(self) -> list[NDArray]:
        """For each of the `tables`, the row in `homes` of each device's home."""

        def look_up() -> list[NDArray]:
            homes = pd.Index(self.homes.home_id)
            return [homes.get_indexer(table.home_id) for table in self.tables.values()]

        return self.derived("home rows", look_up)


def _dates(table: pd.DataFrame) -> tuple[NDArray, NDArray]:
    return table["joins_on"].to_numpy(), table["leaves_on"].to_numpy()


def _is_outside(dates: tuple[NDArray, NDArray], day: date) -> NDArray:
    """Return which homes or devices are outside their dates on a day. A missing date compares as False."""
    joins_on, leaves_on = dates
    midnight = np.datetime64(day)
    return np.asarray((joins_on > midnight) | (leaves_on <= midnight))
