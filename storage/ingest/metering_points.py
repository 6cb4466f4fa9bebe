"""Turns the readings of metering points into readings of homes, by portfolio/metering_points.csv.

A home may have several points, such as one for import and one for export. They often come in separate files, and one
must not revise the other. So their own readings are stored too, in a file for each UTC day beside the meters' rows, and
the home's sum is computed again whenever one of them arrives.
"""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from storage import readers
from storage.erased import HOME
from storage.errors import DamagedFileError, InputError, RowError
from storage.input_kinds import ESTIMATED, IMPORT_AND_EXPORT, METERING
from storage.inputs.instants import DAY, FOREVER, Instants, instants
from storage.inputs.store import read_partition
from storage.lake.commit import InputTransaction
from storage.lake.damage import note_damage
from storage.notices import Notice
from storage.portfolio.points import POINTS_FILE, load_points, point_key
from storage.readers import ReadOptions
from storage.tables import OWNER_COLUMNS, isin_ids, refuse_rows
from storage.text import listed
from storage.workspace import OpenedWorkspace

_POINT_INTERVAL = ["key", "start", "end"]
_HOME_INTERVAL = ["home_id", "start", "end"]
_MAX_BUFFERED_ROWS = 2_000_000


# From points to homes


@dataclass(frozen=True, eq=False)
class PointMap:
    """Maps metering points to homes. `text in point_map` tells whether a text is a home's, device's or point's id."""

    workspace: OpenedWorkspace

    @cached_property
    def entries(self) -> pd.DataFrame:
        """A row for each point and period. A period lasts from the instant `first` up to the instant `end`.

        `key` is the point's id as `point_key` normalizes it.
        """
        home_ids = pd.Series([*self.workspace.portfolio.homes.home_id, *self.workspace.erased_but_listed])
        points = load_points(self.workspace.root / "portfolio", home_ids)
        zone = self.workspace.settings.site.timezone

        def local_midnights(days: pd.Series) -> Instants:
            return instants(days.dt.tz_localize(zone, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward"))

        day_after_last = points.last_day + pd.Timedelta(days=1)
        return points.assign(first=local_midnights(points.first_day), end=local_midnights(day_after_last))

    @cached_property
    def digest(self) -> str:
        rows = self.entries[["key", "home_id", "direction", "first", "end"]]
        return hashlib.sha256(rows.to_csv(index=False).encode()).hexdigest()[:16]

    def __contains__(self, text: object) -> bool:
        return self._is_current(str(text)) or self.workspace.erased.has_any(str(text))

    def erased_rows(self, table: pd.DataFrame) -> NDArray:
        """Return which rows are an erased household's. A device or a point that has gone to another home is not."""
        erased = self.workspace.erased
        is_erased = np.zeros(len(table), bool)
        for name in table.columns.intersection(OWNER_COLUMNS) if erased else ():
            ids = table[name].dropna().unique()
            if name == "home_id":
                gone = [each for each in ids if erased.has(HOME, str(each))]
            else:
                gone = [each for each in ids if erased.has_any(str(each)) and not self._is_current(str(each))]
            is_erased |= isin_ids(table[name], gone)
        return is_erased

    def _is_current(self, text: str) -> bool:
        return text in self._portfolio_ids or point_key(text) in self._point_keys

    def to_homes(
        self, source: str, reading: "readers.Reading", options: ReadOptions
    ) -> tuple[pd.DataFrame, list[Notice]]:
        """Return the rows with `home_id` and their point's `key` and `direction`, and notices of what was left out."""
        table = reading.table
        points = table.metering_point.cat.remove_unused_categories()
        names = points.cat.categories
        point_of_row = points.cat.codes.to_numpy()
        keys = pd.Index([point_key(name) for name in names])
        entries = self._entries_for(names, keys)
        if options.home and entries.empty:
            return table, _check_single_home(source, table, options.home)
        if options.home and options.home not in set(entries.home_id):
            point, home = entries.iloc[0][["metering_point", "home_id"]]
            raise InputError(f'{source}: "{point}" belongs to home "{home}", not "{options.home}". Leave out --home.')

        notices = []
        is_known = keys.isin(entries.key)
        if not is_known.all():
            if options.unknown_points != "skip" or entries.empty:
                raise _unknown_points_error(source, names[~is_known].tolist(), len(names))
            text = f"Left out, as they lead to no home: the metering points {listed(names[~is_known])}"
            notices.append(Notice.info("left_out", text))

        entry_of_row = _find_entries(entries, keys, point_of_row, instants(table.start))
        has_entry = entry_of_row >= 0
        outside_period = ~has_entry & is_known[point_of_row]
        if outside_period.any():
            which = listed(names[np.unique(point_of_row[outside_period])])
            text = f"Left out: {int(outside_period.sum()):,} rows of {which}, outside their days in {POINTS_FILE}"
            notices.append(Notice.info("left_out", text))
        if not has_entry.any():
            raise InputError(f"{source}: no row is within its metering point's days in {POINTS_FILE}. Correct those.")
        if not has_entry.all():
            table = table[has_entry].reset_index(drop=True)
            entry_of_row = entry_of_row[has_entry]

        mapped = {name: pd.Categorical(entries[name]).take(entry_of_row) for name in ("home_id", "key", "direction")}
        origin = reading.origins.get("import_kwh")
        import_was_assumed = origin is not None and origin.basis == "assumed"
        return _apply_directions(source, table.assign(**mapped), import_was_assumed), notices

    @cached_property
    def _portfolio_ids(self) -> set[str]:
        portfolio = self.workspace.portfolio
        return {*portfolio.homes.home_id, *portfolio.devices.index}

    @cached_property
    def _point_keys(self) -> set[str]:
        return set(self.entries.key)

    def _entries_for(self, names: pd.Index, keys: pd.Index) -> pd.DataFrame:
        """Return the entries of a file's points. A point that is not in the map may itself be the id of a home."""
        is_home_id = ~keys.isin(self.entries.key) & names.isin(self.workspace.portfolio.homes.home_id)
        home_ids = names[is_home_id]
        implied = pd.DataFrame({"metering_point": home_ids, "home_id": home_ids, "key": keys[is_home_id]})
        implied = implied.assign(direction="", first=0, end=FOREVER)
        mapped = self.entries.loc[self.entries.key.isin(keys), list(implied)]
        return pd.concat([mapped, implied], ignore_index=True)


def _find_entries(entries: pd.DataFrame, keys: pd.Index, point_of_row: NDArray, start: Instants) -> NDArray:
    """Return the position of the entry whose point and period each row belongs to, or -1."""
    found = np.full(len(point_of_row), -1, np.int32)
    first = entries["first"].to_numpy()
    end = entries["end"].to_numpy()
    # One pass for every point's first period, one for every second period, and so on.
    for _, periods in entries.groupby(entries.groupby("key").cumcount()):
        # A point without such a period gets the indexer -1, which picks the appended -1.
        entry_of_point = np.r_[periods.index, -1][pd.Index(periods.key).get_indexer(keys)].astype(np.int32)
        entry = entry_of_point[point_of_row]
        found = np.where((entry >= 0) & (start >= first[entry]) & (start < end[entry]), entry, found)
    return found


def _unknown_points_error(source: str, unknown: list[str], points_in_file: int) -> InputError:
    points_lead = f"points {listed(unknown)} lead" if len(unknown) > 1 else f"point {listed(unknown)} leads"
    option = "--home ID" if points_in_file == 1 else "--unknown-points skip to take only those that are listed"
    return RowError(
        f"{source}: the metering {points_lead} to no home. List each in {POINTS_FILE}, with the columns "
        f"metering_point, home_id and direction, or pass {option}.",
        [(point, None) for point in unknown],
    )


def _check_single_home(source: str, table: pd.DataFrame, home: str) -> list[Notice]:
    """Accept several points as one home only if no two give the same quantity at once, as after a change of meter."""
    points = table.metering_point.unique().tolist()
    if len(points) == 1:
        return []
    for name in table.filter(like="_kwh"):
        reported = table.loc[table[name].notna(), ["start", "metering_point"]].drop_duplicates()
        if reported.start.duplicated().any():
            raise InputError(
                f"{source}: the file has the metering points {listed(points)}, and --home does not say which are "
                f'"{home}". List each in {POINTS_FILE}, with the columns metering_point, home_id and direction, or '
                "leave the others out with --ignore POINT."
            )
    return [
        Notice.warning("points_as_one_home", f'the metering points {listed(points)} are all taken as home "{home}"')
    ]


def _apply_directions(source: str, table: pd.DataFrame, import_was_assumed: bool) -> pd.DataFrame:
    """Move the readings of export and PV points to those columns.

    The map's direction overrides one that the reader only assumed, and must not contradict one that the file states.
    """
    is_outward = table.direction.isin(["export", "pv"]).to_numpy()
    if not is_outward.any() or not table.columns.isin(["import_kwh", "export_kwh"]).any():
        return table
    empty = pd.Series(np.nan, table.index)
    imported = table.get("import_kwh", empty)
    exported = table.get("export_kwh", empty)
    was_read_as_import = is_outward & exported.isna().groupby(table.key, observed=True).transform("all")
    if not import_was_assumed:
        refuse_rows(
            source,
            table,
            was_read_as_import & (imported > 0),
            lambda row: (
                f'the file gives import for "{row.metering_point}", whose direction in {POINTS_FILE} is '
                f"{row.direction}. Correct that, or pass --column {row.direction}_kwh=HEADING."
            ),
        )
    exported = exported.mask(was_read_as_import, imported.abs())
    imported = imported.mask(was_read_as_import)
    is_pv = table.direction == "pv"
    columns = {
        "import_kwh": imported.mask(is_pv),
        "export_kwh": exported.mask(is_pv),
        "pv_kwh": exported.where(is_pv & exported.notna(), table.get("pv_kwh", np.nan)),
    }
    return table.assign(**columns).drop(columns=[name for name, values in columns.items() if values.isna().all()])


# Homes with several points


@dataclass
class PointReadings:
    """The points' own readings, by file name. Changed days are buffered, because later files change them too."""

    transaction: InputTransaction
    _changed: dict[str, pd.DataFrame] = field(default_factory=dict)

    def read(self, file_name: str) -> pd.DataFrame | None:
        if file_name in self._changed:
            return self._changed[file_name]
        path = self.transaction.current("meters", file_name)
        try:
            return read_partition(path).to_pandas() if path else None
        except DamagedFileError as error:
            note_damage(error)
            self.transaction.set_aside("meters", file_name)
            return None

    def update(self, days: dict[str, pd.DataFrame]) -> None:
        self._changed |= days
        if sum(map(len, self._changed.values())) > _MAX_BUFFERED_ROWS:
            self.flush()

    def flush(self) -> None:
        while self._changed:
            file_name, rows = self._changed.popitem()
            with self.transaction.writing("meters", file_name) as file:
                pq.write_table(pa.Table.from_pandas(rows, preserve_index=False), file, compression="zstd")


def sum_points(
    source: str, table: pd.DataFrame, entries: pd.DataFrame, stored: PointReadings
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame], list[Notice]]:
    """Add up the points of each home that has several at once, including those that were stored before.

    Return a row for each home and interval, the points' own readings to store by file name, and any warning.
    """
    entries = entries[entries.home_id.isin(table.home_id.unique())]
    needs_sum = table.home_id.isin(_homes_with_concurrent_points(entries)) & table.key.isin(entries.key)
    if not needs_sum.any():
        return table, {}, []
    table = table.drop(columns=["metering_point", "direction"])
    value_columns = list(table.filter(like="_kwh"))
    to_sum = table[needs_sum & table[value_columns].notna().any(axis=1)]
    _check_duplicates(source, to_sum, value_columns)

    parts = [table[~needs_sum]]
    to_store = {}
    awaited_keys: set[str] = set()
    for day_number, rows in to_sum.groupby(instants(to_sum.start) // DAY):
        file_name = f"_points-{np.datetime64(int(day_number), 'D')}.parquet"
        if "available_at" in rows:
            rows = rows.sort_values("available_at")
        new = rows.astype({"key": "str"}).drop(columns=["home_id", "line"])
        old = stored.read(file_name)
        if old is None:
            old = new[:0]
        of_these_homes = old.key.isin(entries.key)
        current = pd.concat([old[of_these_homes], new]).groupby(_POINT_INTERVAL, as_index=False).last()
        to_store[file_name] = pd.concat([old[~of_these_homes], current], ignore_index=True)
        intervals = rows.drop_duplicates(_HOME_INTERVAL)[[*_HOME_INTERVAL, "line"]]
        sums, awaited = _sum_intervals(intervals, current, entries)
        parts.append(sums)
        awaited_keys |= awaited

    notices = []
    if awaited_keys:
        points = listed(entries.metering_point[entries.key.isin(awaited_keys)].unique())
        text = (
            f"{points} gave no readings yet for some of these times, which are gaps for their homes until they do. "
            f"Give a point that is gone its last_day in {POINTS_FILE}"
        )
        notices.append(Notice.warning("points_awaited", text))
    return pd.concat(parts, ignore_index=True).drop(columns="key"), to_store, notices


def _homes_with_concurrent_points(entries: pd.DataFrame) -> pd.Series:
    pairs = entries.merge(entries, on="home_id")
    overlap = (pairs.key_x != pairs.key_y) & (pairs.first_x < pairs.end_y) & (pairs.first_y < pairs.end_x)
    return pairs.home_id[overlap]


def _check_duplicates(source: str, rows: pd.DataFrame, value_columns: list[str]) -> None:
    repeated = rows[rows.duplicated(_POINT_INTERVAL, keep=False)]
    key = [*_POINT_INTERVAL, "available_at"] if "available_at" in rows else _POINT_INTERVAL
    versions = repeated.groupby(key, observed=True, dropna=False)[value_columns]
    refuse_rows(
        source,
        repeated,
        (versions.transform("max") > versions.transform("min")).any(axis=1),
        lambda row: f'"{row.key}" has this time twice, with different values. Remove one row.',
    )


def _sum_intervals(
    intervals: pd.DataFrame, readings: pd.DataFrame, entries: pd.DataFrame
) -> tuple[pd.DataFrame, set[str]]:
    """Return the sums for some homes' intervals, and the keys of the points that have no reading for one of them.

    A sum is a gap as long as a point that adds to it has no reading.
    """
    periods = entries[["home_id", "key", "direction", "first", "end"]].rename(columns={"end": "until"})
    # A row for each interval and each point that should report it.
    expected = intervals.astype({"home_id": "str"}).merge(periods, on="home_id")
    start = instants(expected.start)
    expected = expected[(start >= expected["first"]) & (start < expected.until)]
    expected = expected.merge(readings, how="left", on=_POINT_INTERVAL)
    value_columns = list(readings.filter(like="_kwh"))
    has_no_reading = expected[value_columns].isna().all(axis=1)
    by_interval = expected.groupby(_HOME_INTERVAL, sort=False)

    def for_any_point(mask: pd.Series) -> NDArray:
        return np.bincount(by_interval.ngroup(), weights=mask) > 0

    sums = by_interval[value_columns].sum(min_count=1)
    two_way_point_is_missing = has_no_reading & (expected.direction == "")
    for name in value_columns:
        own_point_is_missing = expected[name].isna() & (expected.direction == name.removesuffix("_kwh"))
        sums[name] = sums[name].mask(for_any_point(own_point_is_missing | two_way_point_is_missing)).round(9)
    # While the export is awaited, the import alone must not pass for the home's whole flow.
    sums[METERING] = np.where(for_any_point(expected.direction == "export"), IMPORT_AND_EXPORT, np.nan)
    carried_over = [name for name in ("line", ESTIMATED, "available_at") if name in expected]
    return sums.join(by_interval[carried_over].max()).reset_index(), set(expected.key[has_no_reading])
