"""The forecast of charging sessions: those known at gate closure, and for the rest each EV's past days, replayed.

A sample is the whole fleet's past, moved forward by a whole number of days. For speed, tables of sessions are dicts
of arrays here. Their column `ev` is the EV's position among the sorted device ids, and their times are naive UTC.
"""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from forecasting.arrays import Allocator, Arrays, Floats, Ints, Mask
from forecasting.devices.days import day_probabilities, stratified_days
from forecasting.scenarios.types import SESSION_COLUMNS
from forecasting.site import Site, day_number

SESSION_HISTORY_DAYS = 56
MIN_OWN_DAYS = 9
"""An EV with a shorter history, which does not cover every weekday, borrows that of another."""
DAY = np.timedelta64(1, "D")
HOUR = np.timedelta64(1, "h")
EVERY_SAMPLE = -1
"""In the column `sample`, marks a session that is already known."""
TIME_COLUMNS = ("plug_in", "plug_out", "ready_by")
ENERGY_COLUMNS = ("arrival_kwh", "departure_kwh")
DATA_COLUMNS = tuple(name for name in SESSION_COLUMNS if name != "scenario")
SESSION_ARRAYS = ("sample", *DATA_COLUMNS)
"""The arrays of a `SessionForecast` that have a row for each session. They may be on disk."""
EVS_AT_ONCE = 4096
SESSIONS_AT_ONCE = 100_000


@dataclass(frozen=True)
class SessionForecast:
    """The sessions of all samples. The first seven arrays are [session]. The field names are stored in the lake."""

    sample: Ints
    """The sample that the session belongs to, or `EVERY_SAMPLE`."""
    device_id: np.ndarray
    plug_in: np.ndarray
    plug_out: np.ndarray
    arrival_kwh: Floats
    departure_kwh: Floats
    ready_by: np.ndarray
    days: Ints
    """[sample]: the number of the past day that stands for the delivery day."""
    probability: Floats
    """[sample]"""
    profile_kwh: Floats
    """[sample, hour]: the cumulative energy demand of the replayed sessions that have begun by then."""

    @property
    def energy_kwh(self) -> Floats:
        """[sample]: the energy demand of all its replayed sessions."""
        return self.profile_kwh[:, -1]

    def scenarios(self, ranks: Ints) -> pd.DataFrame:
        """Return the sessions of each scenario. The scenario of rank 0 needs the least energy."""
        if len(ranks) == 1:
            return self.typical(1)
        return self._table(stratified_days(self.energy_kwh, self.probability, len(ranks))[ranks])

    def typical(self, count: int) -> pd.DataFrame:
        """Return `count` identical scenarios of the sample whose profile is closest to the expected one."""
        squared_distance = ((self.profile_kwh - self.probability @ self.profile_kwh) ** 2).sum(axis=1)
        return self._table(np.full(count, squared_distance.argmin()))

    def evs(self) -> tuple[np.ndarray, Ints]:
        """Return the id of each EV that has a session, and each session's position among those."""
        run_ids = []
        run_lengths = []
        for first in range(0, max(len(self.device_id), 1), SESSIONS_AT_ONCE):  # An EV's sessions follow each other.
            ids = self.device_id[first : first + SESSIONS_AT_ONCE]
            run_starts = np.flatnonzero(np.r_[True, ids[1:] != ids[:-1]][: len(ids)])
            run_ids.append(ids[run_starts])
            run_lengths.append(np.diff(run_starts, append=len(ids)))
        ev_ids, ev_of_run = np.unique(np.concatenate(run_ids), return_inverse=True)
        return ev_ids, ev_of_run.astype(np.int32).repeat(np.concatenate(run_lengths))

    def only(self, sessions: Mask) -> "SessionForecast":
        """Return some of the sessions. Samples are still chosen by the profiles of the whole fleet."""
        return replace(self, **{name: getattr(self, name)[sessions] for name in SESSION_ARRAYS})

    def _table(self, samples: Ints) -> pd.DataFrame:
        """Return a frame of `SESSION_COLUMNS`, given the sample of each scenario."""
        sample = self.sample[:]
        scenario, rows = np.nonzero((sample == samples[:, None]) | (sample == EVERY_SAMPLE))
        columns = {"scenario": scenario} | {name: getattr(self, name)[:][rows] for name in DATA_COLUMNS}
        times = {name: pd.DatetimeIndex(columns[name], tz="UTC") for name in TIME_COLUMNS}
        return pd.DataFrame(columns | times | {"device_id": pd.array(columns["device_id"], dtype="str")})


def forecast_sessions(
    site: Site,
    day: date,
    cutoff: pd.Timestamp,
    starts: pd.DatetimeIndex,
    capacity_kwh: pd.Series,
    sessions: pd.DataFrame,
    away: pd.DataFrame | None = None,
    allocate: Allocator = np.empty,
) -> tuple[SessionForecast, list[str]]:
    """Forecast the sessions that overlap `starts`, for the EVs in `capacity_kwh`, with a note on any fallback.

    `sessions` are those known at `cutoff`. `away` has absence flags by step, past and future, for some of the EVs.
    """
    capacity_kwh = capacity_kwh.sort_index()
    now = cutoff.as_unit("ns").to_datetime64()
    first = starts[0].as_unit("ns").to_datetime64()
    end = (starts[-1] + site.step).as_unit("ns").to_datetime64()
    known = _known_sessions(sessions, capacity_kwh.index, now)
    absences = _Absences.of(site, away, capacity_kwh.index)

    # A sample must lie in the past. It may overrun by 0.05 days, which allows for the hour of a clock change.
    min_shift_days = int(np.ceil((end - now) / DAY - 0.05))
    history = _PastSessions.of(known, capacity_kwh.to_numpy(float), now, min_shift_days)
    shift_days = min_shift_days + np.arange(history.sample_counts.max(initial=1))
    shifts_by_ev = _shifts_by_ev(history.sample_counts, shift_days, absences, first)

    def forecast_of(evs: Ints) -> Arrays:
        rows, _ = _rows_of(known, evs)
        own_known = _select(known, rows)
        replayed = _replay(site, history.of_evs(evs), shifts_by_ev, now, end)
        replayed = _select(replayed, ~absences.is_away(replayed["ev"], replayed["plug_in"]))
        replayed = _delay_after_known(replayed, own_known, len(capacity_kwh))
        table = {name: np.concatenate([own_known[name], replayed[name]]) for name in known}
        table = _select(table, (table["plug_out"] > first) & (table["plug_in"] < end))
        return _sort(table, by=("ev", "plug_in", "sample"))

    all_evs = np.arange(len(capacity_kwh))
    tables = [forecast_of(all_evs[row : row + EVS_AT_ONCE]) for row in range(0, max(len(all_evs), 1), EVS_AT_ONCE)]
    days = day_number(day) - shift_days
    profile_kwh = _cumulative_demand(tables, len(days), first, end)
    forecast = SessionForecast(
        **_joined(tables, capacity_kwh.index.to_numpy(dtype=str), allocate),
        days=days,
        probability=day_probabilities(site, day, days),
        profile_kwh=profile_kwh,
    )
    return forecast, history.notes


@dataclass(frozen=True)
class _Absences:
    """A look-up of whether an EV's household is away."""

    site: Site
    first_start: np.datetime64
    flags: Mask
    """[step, column]. The last row and column are false, and stand for any other step and any other EV."""
    column_by_ev: Ints

    @classmethod
    def of(cls, site: Site, away: pd.DataFrame | None, device_ids: pd.Index) -> "_Absences":
        if away is None or away.empty:
            return cls(site, np.datetime64(0, "ns"), np.zeros((1, 1), dtype=bool), np.full(len(device_ids), -1))
        flags = np.pad(away.to_numpy(bool), (0, 1))
        return cls(site, away.index[0].to_datetime64(), flags, away.columns.get_indexer(device_ids))

    def is_away(self, ev: Ints, times: np.ndarray) -> Mask:
        step = (times - self.first_start) // self.site.step.to_timedelta64()
        return self.flags[np.clip(step, -1, len(self.flags) - 1), self.column_by_ev[ev]]


def _select(table: Arrays, rows: Mask | Ints) -> Arrays:
    return {name: values[rows] for name, values in table.items()}


def _sort(table: Arrays, by: tuple[str, ...]) -> Arrays:
    return _select(table, np.lexsort([table[name] for name in reversed(by)]))


def _known_sessions(sessions: pd.DataFrame, device_ids: pd.Index, now: np.datetime64) -> Arrays:
    """Return the fleet's sessions as a table, by EV and time. An EV that has not left will leave at `ready_by`."""
    table = {name: sessions[name].to_numpy(float) for name in ENERGY_COLUMNS}
    for name in TIME_COLUMNS:
        times = sessions[name if name in sessions else "plug_out"]
        if not isinstance(times.dtype, pd.DatetimeTZDtype):  # As in a table without rows.
            times = pd.to_datetime(times, utc=True)
        table[name] = times.to_numpy("datetime64[ns]", copy=True)
    table["ev"] = device_ids.get_indexer(pd.Index(sessions["device_id"]))
    table["sample"] = np.full(len(sessions), EVERY_SAMPLE)
    deadline_is_ahead = (table["plug_out"] > now) & (table["ready_by"] > np.maximum(now, table["plug_in"]))
    table["plug_out"] = np.where(deadline_is_ahead, table["ready_by"], table["plug_out"])
    return _remove_overlaps(_select(table, table["ev"] >= 0))


def _remove_overlaps(table: Arrays) -> Arrays:
    """Sort the sessions, and end each at the latest when the next one of its EV and sample begins."""
    table = _sort(table, by=("sample", "ev", "plug_in"))
    has_next = np.flatnonzero((np.diff(table["ev"]) == 0) & (np.diff(table["sample"]) == 0))
    overlapping = has_next[table["plug_in"][has_next + 1] < table["plug_out"][has_next]]
    table["plug_out"][overlapping] = table["plug_in"][overlapping + 1]
    table["ready_by"][overlapping] = np.minimum(table["ready_by"][overlapping], table["plug_out"][overlapping])
    return _select(table, table["plug_out"] > table["plug_in"])


@dataclass(frozen=True)
class _PastSessions:
    """The sessions that have begun. An EV with a short history has those of another, scaled to its battery."""

    known: Arrays
    now: np.datetime64
    capacity_kwh: Floats
    source: Ints
    """[EV]: whose sessions it replays."""
    sample_counts: Ints
    """[EV]: how many samples those suffice for."""
    notes: list[str]

    @classmethod
    def of(cls, known: Arrays, capacity_kwh: Floats, now: np.datetime64, min_shift_days: int) -> "_PastSessions":
        has_begun = known["plug_in"] <= now
        history_days = np.full(len(capacity_kwh), -np.inf)
        np.maximum.at(history_days, known["ev"][has_begun], np.subtract(now, known["plug_in"][has_begun]) / DAY)
        sample_counts = np.clip(np.ceil(history_days) - min_shift_days + 1, 1, SESSION_HISTORY_DAYS).astype(int)
        lenders = np.flatnonzero(history_days >= MIN_OWN_DAYS)
        borrowers = np.flatnonzero(history_days < MIN_OWN_DAYS)

        source = np.arange(len(capacity_kwh))
        notes = []
        if len(borrowers) and len(lenders):
            source[borrowers] = lenders[np.arange(len(borrowers)) % len(lenders)]
            notes.append(f"EVs with few recent sessions or none ({len(borrowers)}) are expected to charge as others do")
        elif len(borrowers):
            notes.append(f"EVs have under {MIN_OWN_DAYS} days of sessions: only what they show is expected")
        return cls(known, now, capacity_kwh, source, sample_counts[source], notes)

    def of_evs(self, evs: Ints) -> Arrays:
        """Return the table of the sessions that some EVs replay."""
        rows, lengths = _rows_of(self.known, self.source[evs])
        past = _select(self.known, rows)
        lender = past["ev"]
        past["ev"] = evs.repeat(lengths)
        is_borrowed = past["ev"] != lender
        scale = self.capacity_kwh[past["ev"][is_borrowed]] / self.capacity_kwh[lender[is_borrowed]]
        for name in ENERGY_COLUMNS:
            past[name][is_borrowed] *= scale
        return _select(past, past["plug_in"] <= self.now)


def _rows_of(table: Arrays, evs: Ints) -> tuple[Ints, Ints]:
    """Return the rows of one EV after another, and how many each has. The table is sorted by EV."""
    range_starts = np.searchsorted(table["ev"], evs, "left")
    range_ends = np.searchsorted(table["ev"], evs, "right")
    lengths = range_ends - range_starts
    # The ranges are concatenated without a loop.
    return np.arange(lengths.sum()) + (range_ends - np.cumsum(lengths)).repeat(lengths), lengths


def _shifts_by_ev(sample_counts: Ints, shift_days: Ints, absences: _Absences, first: np.datetime64) -> Ints:
    """Return [EV, sample]: by how many days the EV's past is moved forward.

    Normally that is the sample's `shift_days`. A history that is too short for it repeats, in whole weeks where it has
    any. A day of absence is replaced by the same weekday of the nearest week without one.
    """
    available = sample_counts[:, None]
    samples = np.arange(len(shift_days))
    ev = np.arange(len(sample_counts))[:, None]
    period = np.where(available >= 7, available // 7 * 7, available)
    regular = np.where(samples < available, samples, samples % period)

    was_away = absences.is_away(ev, first - shift_days * DAY) | absences.is_away(ev, first - (shift_days - 1) * DAY)
    chosen = regular
    if was_away.any():
        max_weeks = SESSION_HISTORY_DAYS // 7
        nearest_first = sorted(range(-max_weeks, max_weeks + 1), key=abs)[1:]
        for weeks in nearest_first:
            other = regular + 7 * weeks
            is_usable = (other >= 0) & (other < available) & ~was_away[ev, other % len(shift_days)]
            chosen = np.where(was_away[ev, chosen] & is_usable, other, chosen)
    return shift_days[chosen]


def _replay(site: Site, past: Arrays, shifts_by_ev: Ints, now: np.datetime64, end: np.datetime64) -> Arrays:
    """Move past sessions forward by whole days on the local clock, and keep those that begin from `now` to `end`."""
    times = pd.DatetimeIndex(np.r_[now, end, past["plug_in"]], tz="UTC")
    local_times = times.tz_convert(site.timezone).tz_localize(None).to_numpy()
    local_now, local_end = local_times[:2]
    local_plug_in = local_times[2:]

    rows_by_sample = []
    for shift_days in shifts_by_ev.T:
        moved = local_plug_in + shift_days[past["ev"]] * DAY
        rows_by_sample.append(np.flatnonzero((moved > local_now) & (moved < local_end)))
    rows = np.concatenate(rows_by_sample)
    sample = np.arange(len(rows_by_sample)).repeat([len(sample_rows) for sample_rows in rows_by_sample])

    table = _select(past, rows)
    plug_in = pd.DatetimeIndex(local_plug_in[rows] + shifts_by_ev[table["ev"], sample] * DAY).tz_localize(
        site.timezone, ambiguous=np.ones(len(rows), dtype=bool), nonexistent="shift_forward"
    )
    offset = plug_in.tz_convert(None).to_numpy() - table["plug_in"]
    for name in TIME_COLUMNS:
        table[name] = table[name] + offset
    table["sample"] = sample
    return _remove_overlaps(table)  # A clock change can push one session into the next.


def _delay_after_known(replayed: Arrays, known: Arrays, ev_count: int) -> Arrays:
    """Delay replayed sessions until an hour after their EV's known ones. Drop those then shorter than two hours."""
    earliest_return = np.zeros(ev_count, dtype="datetime64[ns]")
    np.maximum.at(earliest_return, known["ev"], known["plug_out"] + HOUR)
    earliest = earliest_return[replayed["ev"]]
    is_delayed = replayed["plug_in"] < earliest
    plug_in = np.maximum(replayed["plug_in"], earliest)
    ready_by = np.where(replayed["ready_by"] > plug_in, replayed["ready_by"], replayed["plug_out"])
    table = replayed | {"plug_in": plug_in, "ready_by": ready_by}
    return _select(table, ~is_delayed | (table["plug_out"] - plug_in >= 2 * HOUR))


def _cumulative_demand(tables: list[Arrays], sample_count: int, first: np.datetime64, end: np.datetime64) -> Floats:
    """Return [sample, hour from `first`]: the kWh needed by the replayed sessions that have begun by then."""
    demand_kwh = np.zeros((sample_count, int((end - first) / HOUR) + 1))
    for table in tables:
        replayed = _select(table, table["sample"] != EVERY_SAMPLE)
        energy_kwh = np.maximum(replayed["departure_kwh"] - replayed["arrival_kwh"], 0)
        hour = np.maximum((replayed["plug_in"] - first) // HOUR, 0)
        np.add.at(demand_kwh, (replayed["sample"], hour), energy_kwh)
    return demand_kwh.cumsum(axis=1)


def _joined(tables: list[Arrays], device_ids: np.ndarray, allocate: Allocator) -> Arrays:
    """Return the `SESSION_ARRAYS` of several tables, one after the other."""
    ends = np.cumsum([len(table["ev"]) for table in tables]).tolist()
    types = {name: values.dtype for name, values in tables[0].items()} | {"device_id": device_ids.dtype}
    arrays = {name: allocate((ends[-1],), types[name]) for name in SESSION_ARRAYS}
    for table, end in zip(tables, ends, strict=True):
        columns = table | {"device_id": device_ids[table["ev"]]}
        for name, array in arrays.items():
            array[end - len(table["ev"]) : end] = columns[name]
    return arrays
