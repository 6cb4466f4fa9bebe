"""From the metering points of a file to homes, by the portfolio's map."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage import readers
from storage.errors import InputError
from storage.inputs.instants import instants
from storage.portfolio.points import FILE, load_points, point_key
from storage.readers import ReadOptions
from storage.readers.sheet import listed
from storage.tables import refuse_rows
from storage.workspace import OpenedWorkspace

_FLOWS = ["import_kwh", "export_kwh"]


@dataclass(frozen=True, eq=False)
class PointMap:
    """As a container, it holds every id that the portfolio knows: of homes, devices and metering points."""

    workspace: OpenedWorkspace

    @cached_property
    def entries(self) -> pd.DataFrame:
        """A row for each point and period, which lasts from the instant `first` up to `end`."""
        points = load_points(self.workspace.root / "portfolio", self.workspace.portfolio.homes.home_id)
        zone = self.workspace.settings.site.timezone
        first, end = (
            instants(days.dt.tz_localize(zone, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward"))
            for days in (points.first_day, points.last_day + pd.Timedelta(days=1))
        )
        return points.assign(first=first, end=end)

    @cached_property
    def digest(self) -> str:
        rows = self.entries[["key", "home_id", "direction", "first", "end"]]
        return hashlib.sha256(rows.to_csv(index=False).encode()).hexdigest()[:16]

    @cached_property
    def _ids(self) -> tuple[set[str], set[str]]:
        portfolio = self.workspace.portfolio
        return {*portfolio.homes.home_id, *portfolio.devices.index}, set(self.entries.key)

    def __contains__(self, text: object) -> bool:
        return text in self._ids[0] or point_key(str(text)) in self._ids[1]

    def to_homes(self, source: str, reading: "readers.Reading", options: ReadOptions) -> tuple[pd.DataFrame, list[str]]:
        """The rows with their `home_id`, their point's `key` and its `direction`; and what was left out."""
        table = reading.table
        points = table.metering_point.cat.remove_unused_categories()
        names, codes = points.cat.categories, points.cat.codes.to_numpy()
        keys = pd.Index([point_key(name) for name in names])
        entries = self._entries_for(names, keys)
        if entries.empty and options.home:
            return _as_one_home(source, table, options.home)
        if options.home and options.home not in set(entries.home_id):
            point, home = entries.iloc[0][["metering_point", "home_id"]]
            raise InputError(f'{source}: "{point}" belongs to home "{home}", not "{options.home}". Leave out --home.')
        is_known, notes = keys.isin(entries.key), []
        if not is_known.all():
            if options.unknown_points != "skip" or entries.empty:
                raise _unknown(source, names[~is_known].tolist(), len(names))
            notes.append(f"Left out, as they lead to no home: the metering points {listed(names[~is_known])}")
        entry = _entry_of_rows(entries, keys, codes, instants(table.start))
        if (outside := (entry < 0) & is_known[codes]).any():
            which = listed(names[np.unique(codes[outside])])
            notes.append(f"Left out: {int(outside.sum()):,} rows of {which}, outside their days in {FILE}")
        if (entry < 0).all():
            raise InputError(f"{source}: no row is within its metering point's days in {FILE}. Correct those.")
        if (entry < 0).any():
            table, entry = table[entry >= 0].reset_index(drop=True), entry[entry >= 0]
        table = table.assign(**{n: pd.Categorical(entries[n]).take(entry) for n in ("home_id", "key", "direction")})
        origin = reading.origins.get("import_kwh")
        return _directed(source, table, origin.basis if origin else "words"), notes

    def _entries_for(self, names: pd.Index, keys: pd.Index) -> pd.DataFrame:
        """A point that is not in the map may itself be the id of a home."""
        is_home = ~keys.isin(self.entries.key) & names.isin(self.workspace.portfolio.homes.home_id)
        own = {"metering_point": names[is_home], "home_id": names[is_home], "key": keys[is_home], "direction": ""}
        homes = pd.DataFrame(own).assign(first=0, end=np.iinfo(np.int64).max)
        return pd.concat([self.entries.loc[self.entries.key.isin(keys), list(homes)], homes], ignore_index=True)


def _entry_of_rows(entries: pd.DataFrame, keys: pd.Index, codes: NDArray, start: NDArray) -> NDArray:
    """Each row's place among the entries, or -1."""
    found = np.full(len(codes), -1, np.int32)
    first, end = entries["first"].to_numpy(), entries["end"].to_numpy()
    for _, turn in entries.groupby(entries.groupby("key").cumcount()):
        place = np.r_[turn.index, -1][pd.Index(turn.key).get_indexer(keys)].astype(np.int32)[codes]
        found = np.where((place >= 0) & (start >= first[place]) & (start < end[place]), place, found)
    return found


def _unknown(source: str, unknown: list[str], count: int) -> InputError:
    points = f"points {listed(unknown)} lead" if len(unknown) > 1 else f"point {listed(unknown)} leads"
    other = "--home ID" if count == 1 else "--unknown-points skip to take only those that are listed"
    return InputError(
        f"{source}: the metering {points} to no home. List each in {FILE}, with the columns metering_point, home_id "
        f"and direction, or pass {other}."
    )


def _as_one_home(source: str, table: pd.DataFrame, home: str) -> tuple[pd.DataFrame, list[str]]:
    """Several points are one home's only if no two give the same quantity at once, as after a change of meter."""
    points = table.metering_point.unique().tolist()
    if len(points) == 1:
        return table, []
    for name in table.filter(like="_kwh"):
        given = table.loc[table[name].notna(), ["start", "metering_point"]].drop_duplicates()
        if given.start.duplicated().any():
            raise InputError(
                f"{source}: the file has the metering points {listed(points)}, and --home does not say which are "
                f'"{home}". List each in {FILE}, with the columns metering_point, home_id and direction, or leave '
                "the others out with --ignore POINT."
            )
    return table, [f'Warning: the metering points {listed(points)} are all taken as home "{home}"']


def _directed(source: str, table: pd.DataFrame, basis: str) -> pd.DataFrame:
    """The map's direction goes before one that was only assumed, and must not contradict one that the file states."""
    outward = table.direction.isin(["export", "pv"]).to_numpy()
    if not outward.any() or not table.columns.isin(_FLOWS).any():
        return table
    taken, given = (table.get(name, pd.Series(np.nan, table.index)) for name in _FLOWS)
    turned = outward & given.isna().groupby(table.key, observed=True).transform("all")
    refuse_rows(
        source,
        table,
        turned & (taken > 0) & (basis != "assumed"),
        lambda row: (
            f'the file gives import for "{row.metering_point}", whose direction in {FILE} is {row.direction}. '
            f"Correct that, or pass --column {row.direction}_kwh=HEADING."
        ),
    )
    taken, given = taken.mask(turned), given.mask(turned, taken.abs())
    is_pv = table.direction == "pv"
    flows = {"import_kwh": taken.mask(is_pv), "export_kwh": given.mask(is_pv)}
    flows["pv_kwh"] = given.where(is_pv & given.notna(), table.get("pv_kwh", np.nan))
    table = table.assign(**flows)
    return table.drop(columns=[name for name, values in flows.items() if values.isna().all()])
