"""The homes and their devices."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import pandas as pd

from storage.device_kinds import DeviceKind
from storage.portfolio.network import NetworkTables
from storage.tables import isin_ids


@dataclass(frozen=True, eq=False)
class Portfolio:
    """Checked tables in the order of their files, with every optional column filled in."""

    homes: pd.DataFrame
    tables: Mapping[DeviceKind, pd.DataFrame]
    network: NetworkTables | None = None
    """With a network, `homes` also has `bus_id`."""
    assumptions: tuple[str, ...] = ()
    """A line for each file that leaves something about its devices to a default."""

    batteries = property(lambda self: self.table("batteries"))
    water_heaters = property(lambda self: self.table("water_heaters"))
    evs = property(lambda self: self.table("evs"))

    def table(self, file: str) -> pd.DataFrame:
        return next(table for kind, table in self.tables.items() if kind.file == file)

    @cached_property
    def devices(self) -> pd.DataFrame:
        """Every device as a store, by `device_id`. A column that its kind lacks is NaN, but for those of its role."""
        role = {"discharge_kw": 0.0, "draw": "", "visits": False}
        frames = []
        for kind, table in self.tables.items():
            usual = {name: value for name, value in role.items() if name not in table}
            drawn = {"draw": kind.draw.column} if kind.draw else {}
            frames.append(table.assign(**{"kind": kind.name, **usual, **drawn, **kind.store(table)}))
        return pd.concat([frame for frame in frames if len(frame)] or frames).set_index("device_id")

    @property
    def visitors(self) -> pd.DataFrame:
        """The devices that come in sessions."""
        return self.devices[self.devices.visits]

    def homes_drawing(self, column: str) -> tuple[str, ...]:
        """The homes with a device that serves this meter column."""
        return tuple(self.devices.home_id[self.devices.draw == column].unique().tolist())

    def power_drawing(self, column: str) -> pd.Series:
        """By home, in kW."""
        return self.devices[self.devices.draw == column].groupby("home_id")["charge_kw"].sum().astype(float)

    @property
    def follows_weather(self) -> bool:
        return any(kind.draw and kind.draw.follows_weather and len(table) for kind, table in self.tables.items())

    def copy(self) -> "Portfolio":
        """One whose tables can be changed without harm to these. The table of all devices is not built again."""
        tables = {kind: table.copy(deep=False) for kind, table in self.tables.items()}
        copied = replace(self, homes=self.homes.copy(deep=False), tables=tables)
        vars(copied)["devices"] = self.devices.copy(deep=False)
        return copied

    def on(self, day: date) -> "Portfolio":
        """The homes that take part on a delivery day, and their devices."""
        midnight = pd.Timestamp(day)
        absent = (self.homes.joins_on > midnight) | (self.homes.leaves_on <= midnight)
        return self.only(self.homes.home_id[~absent]) if absent.any() else self

    def only(self, home_ids: Iterable[str]) -> "Portfolio":
        kept = list(home_ids)
        if kept == self.homes.home_id.tolist():
            return self
        homes, *tables = (
            t[isin_ids(t.home_id, kept)].reset_index(drop=True) for t in (self.homes, *self.tables.values())
        )
        return replace(self, homes=homes, tables=dict(zip(self.tables, tables, strict=True)))
