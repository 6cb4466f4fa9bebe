"""Adds up the metering points of a home that has several.

They often come in separate files, and one must not revise the other. So their own readings are kept as well, in a
file for each UTC day beside the meters' rows, and a home's sum is made again whenever one of them arrives.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from storage.input_kinds import ESTIMATED, IMPORT_AND_EXPORT, METERING
from storage.inputs.instants import DAY, instants
from storage.inputs.store import read_partition
from storage.lake.commit import InputTransaction
from storage.portfolio.points import FILE
from storage.readers.sheet import listed
from storage.tables import refuse_rows

_POINT = ["key", "start", "end"]
_HOME = ["home_id", "start", "end"]
_HELD_ROWS = 2_000_000


@dataclass
class PointReadings:
    """The points' own readings by file name. Changed days are held until `flush`, as later files change them too."""

    draft: InputTransaction
    _changed: dict[str, pd.DataFrame] = field(default_factory=dict)

    def day(self, name: str) -> pd.DataFrame | None:
        if name in self._changed:
            return self._changed[name]
        path = self.draft.current("meters", name)
        return read_partition(path).to_pandas() if path else None

    def keep(self, days: dict[str, pd.DataFrame]) -> None:
        self._changed |= days
        if sum(map(len, self._changed.values())) > _HELD_ROWS:
            self.flush()

    def flush(self) -> None:
        while self._changed:
            name, rows = self._changed.popitem()
            with self.draft.writing("meters", name) as file:
                pq.write_table(pa.Table.from_pandas(rows, preserve_index=False), file, compression="zstd")


def summed(
    source: str, table: pd.DataFrame, entries: pd.DataFrame, stored: PointReadings
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame], list[str]]:
    """A row for each home and interval, the points' own readings to keep by file name, and a warning."""
    entries = entries[entries.home_id.isin(table.home_id.unique())]
    pairs = entries.merge(entries, on="home_id")
    at_once = (pairs.key_x != pairs.key_y) & (pairs.first_x < pairs.end_y) & (pairs.first_y < pairs.end_x)
    shared = table.home_id.isin(pairs.home_id[at_once]) & table.key.isin(entries.key)
    if not shared.any():
        return table, {}, []
    table = table.drop(columns=["metering_point", "direction"])
    values = list(table.filter(like="_kwh"))
    fresh = table[shared & table[values].notna().any(axis=1)]
    again = fresh[fresh.duplicated(_POINT, keep=False)]
    clash = again.groupby([*_POINT, *again.filter(["available_at"])], observed=True, dropna=False)[values]
    refuse_rows(
        source,
        again,
        (clash.transform("max") > clash.transform("min")).any(axis=1),
        lambda row: f'"{row.key}" has this time twice, with different values. Remove one row.',
    )
    sums, kept, lacking = [table[~shared]], {}, set[str]()
    for day, rows in fresh.groupby(instants(fresh.start) // DAY):
        name = f"_points-{np.datetime64(int(day), 'D')}.parquet"
        rows = rows.sort_values("available_at") if "available_at" in rows else rows
        new = rows.astype({"key": "str"}).drop(columns=["home_id", "line"])
        old = new[:0] if (known := stored.day(name)) is None else known
        is_ours = old.key.isin(entries.key)
        ours = pd.concat([old[is_ours], new]).groupby(_POINT, as_index=False).last()
        kept[name] = pd.concat([old[~is_ours], ours], ignore_index=True)
        sums.append(_sums(rows.drop_duplicates(_HOME)[[*_HOME, "line"]], ours, entries, lacking))
    notes = []
    if lacking:
        points = listed(entries.metering_point[entries.key.isin(lacking)].unique())
        notes.append(
            f"Warning: {points} gave no readings yet for some of these times, which are gaps for their homes until "
            f"they do. Give a point that is gone its last_day in {FILE}"
        )
    return pd.concat(sums, ignore_index=True).drop(columns="key"), kept, notes


def _sums(steps: pd.DataFrame, readings: pd.DataFrame, entries: pd.DataFrame, lacking: set[str]) -> pd.DataFrame:
    """A sum is a gap while a point that adds to it has no reading. Those points are added to `lacking`."""
    periods = entries[["home_id", "key", "direction", "first", "end"]].rename(columns={"end": "until"})
    due = steps.astype({"home_id": "str"}).merge(periods, on="home_id")
    due = due[(instants(due.start) >= due["first"]) & (instants(due.start) < due.until)].merge(readings, "left", _POINT)
    values = list(readings.filter(like="_kwh"))
    is_absent = due[values].isna().all(axis=1)
    lacking.update(due.key[is_absent])
    homes = due.groupby(_HOME, sort=False)
    sums = homes[values].sum(min_count=1)
    for name in values:
        waits = (due[name].isna() & (due.direction == name.removesuffix("_kwh"))) | (is_absent & (due.direction == ""))
        sums[name] = sums[name].mask(np.bincount(homes.ngroup(), waits) > 0).round(9)
    # While the export is awaited, the import alone must not pass for the home's whole flow.
    sums[METERING] = np.where(np.bincount(homes.ngroup(), due.direction == "export") > 0, IMPORT_AND_EXPORT, np.nan)
    return sums.join(homes[[name for name in ("line", ESTIMATED, "available_at") if name in due]].max()).reset_index()
