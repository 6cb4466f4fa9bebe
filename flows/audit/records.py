"""Reads what the audit of one day needs: the portfolio, the inputs and the stored results, as arrays by step."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flows.audit.findings import Floats
from storage.calendar import day_start, day_starts
from storage.device_kinds import BUILT_IN_KINDS
from storage.known import Known, known_at
from storage.portfolio import Portfolio
from storage.settings import Settings
from storage.workspace import OpenedWorkspace

MODE = "backfill"
_FILL_SEARCH_DAYS = (7, 366)
"""How far back to look for the reading that fills a gap: first briefly, and if that finds none, for a year."""
_SCALED_COLUMNS = (
    "capacity_kwh",
    "min_kwh",
    "initial_kwh",
    "charge_kw",
    "discharge_kw",
    "running_loss_kw",
    "price_eur",
)


@dataclass(frozen=True, eq=False)
class DayRecords:
    """One strategy's backfilled day. `workspace` has the settings and the portfolio that the day was replayed with."""

    workspace: OpenedWorkspace
    strategy: str
    day: date

    # The calendar and the settings

    @property
    def settings(self) -> Settings:
        return self.workspace.settings

    @cached_property
    def starts(self) -> pd.DatetimeIndex:
        return day_starts(self.settings.site, self.day)

    @property
    def end(self) -> pd.Timestamp:
        return day_start(self.settings.site, self.day + timedelta(1))

    @property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(minutes=self.settings.site.step_minutes)

    @property
    def hours(self) -> float:
        """The length of a step."""
        return self.settings.site.step_minutes / 60

    def overlap(self, start: pd.Timestamp, end: pd.Timestamp) -> Floats:
        """Return the share of each step that lies between two times."""
        begins = ((start - self.starts) / self.step).to_numpy().clip(0, 1)
        ends = ((end - self.starts) / self.step).to_numpy().clip(0, 1)
        return ends - begins

    def option(self, key: str, default: Any) -> Any:
        """Return a key of the strategy's variant, or else of `[planning]`, or else the default."""
        for table in (self.settings.strategies.get(self.strategy), self.settings.planning):
            value = getattr(table, key, None)
            if value is not None:
                return value
        return default

    # The portfolio

    @cached_property
    def portfolio(self) -> Portfolio:
        return self.workspace.portfolio.on(self.day)

    @cached_property
    def homes(self) -> pd.DataFrame:
        return self.portfolio.homes.set_index("home_id")

    @cached_property
    def batteries(self) -> pd.DataFrame:
        table = self.devices("batteries")
        scale = self.option("battery_scale", 1.0)
        if scale == 0:
            return table.iloc[:0]
        return table.assign(**{name: scale * table[name] for name in _SCALED_COLUMNS})

    def devices(self, file: str) -> pd.DataFrame:
        """Return the devices of one kind by `device_id`, as the portfolio lists them."""
        return self.portfolio.table(file).set_index("device_id")

    @cached_property
    def custom_devices(self) -> pd.Index:
        """The ids of the devices of a kind that the user has added."""
        devices = self.portfolio.devices
        return devices.index[~devices.kind.isin([kind.name for kind in BUILT_IN_KINDS])]

    def sum_by_home(self, values: Floats, devices: pd.DataFrame) -> Floats:
        """Add up [step, device] values to [step, home]."""
        sums = np.zeros((len(self.homes), len(self.starts)))
        np.add.at(sums, self.homes.index.get_indexer(devices.home_id), values.T)
        return sums.T

    # The inputs

    @cached_property
    def inputs(self) -> Known:
        """The last revision of every input, with gaps as NaN."""
        return known_at(self.workspace, None, self.starts[0], self.end)

    @cached_property
    def price(self) -> Floats:
        """The day-ahead price in EUR/MWh."""
        return self.inputs.prices.to_numpy(float)

    def readings(self, column: str, home_ids: pd.Index | pd.Series) -> Floats:
        """Return a meter column as [step, home]. A gap takes the reading of 24 hours earlier, itself filled so."""
        values = getattr(self.inputs, column).reindex(columns=home_ids).to_numpy(float)
        for days in _FILL_SEARCH_DAYS:
            has_gap = np.isnan(values).any(axis=0)
            if not has_gap.any():
                break
            gap_ids = pd.Index(home_ids)[has_gap]
            history = known_at(self.workspace, None, self.starts[0] - pd.Timedelta(days=days), self.end, set(gap_ids))
            frame = getattr(history, column)
            filled = frame.groupby(frame.index.time).ffill()
            values = values.copy()
            values[:, has_gap] = filled.reindex(index=self.starts, columns=gap_ids).to_numpy(float)
        return values

    def restriction(self, name: str, ids: pd.Index, default: float) -> Floats:
        """Return a temporary limit or a state such as `out_of_service` as [step, id]."""
        return getattr(self.inputs, name).astype(float).reindex(columns=ids, fill_value=default).to_numpy(float)

    # The stored results

    def table(self, name: str) -> pd.DataFrame:
        """Return the day's rows of a result table. A table that was never written has no columns."""
        if name not in self._tables:
            self._tables[name] = self.workspace.lake.read(name, self.day, self.day, MODE, self.strategy)
        return self._tables[name]

    def stored(self, table: str, column: str, ids: pd.Index) -> Floats:
        """Return a column of a table by device or by home as [step, id]. A missing row is NaN."""
        rows = self.table(table)
        if rows.empty:
            return np.full((len(self.starts), len(ids)), np.nan)
        id_column = "device_id" if "device_id" in rows else "home_id"
        wide = rows.drop_duplicates(["start", id_column]).pivot(index="start", columns=id_column, values=column)
        return wide.reindex(index=self.starts, columns=ids).to_numpy(float)

    def settled(self, column: str) -> Floats:
        """Return a column of `settlements` by step."""
        rows = self.table("settlements").reindex(columns=["start", column]).drop_duplicates("start")
        return rows.set_index("start")[column].reindex(self.starts).to_numpy(float)

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return {}
