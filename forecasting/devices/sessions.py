"""Charging sessions: those under way at gate closure, and for the rest each EV's past days, replayed."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from forecasting.arrays import Arrays, Floats, Ints, Mask
from forecasting.devices.days import likeness, stratified
from forecasting.scenarios.types import SESSION_COLUMNS
from forecasting.site import Site, day_number

PAST_DAYS = 56
MIN_OWN_DAYS = 9
"""An EV with a shorter history, which does not cover every weekday, borrows another's."""
DAY = np.timedelta64(1, "D")
HOUR = np.timedelta64(1, "h")
CERTAIN = -1
TIMES = ("plug_in", "plug_out", "ready_by")


@dataclass(frozen=True)
class Sessions:
    """A row a session in the first seven arrays. A sample is one past day of the whole fleet, moved to the present."""

    sample: Ints
    """`CERTAIN` for a session that is already known."""
    device_id: np.ndarray
    plug_in: np.ndarray
    plug_out: np.ndarray
    arrival_kwh: Floats
    departure_kwh: Floats
    ready_by: np.ndarray
    days: Ints
    """[sample]: the number of the past day that stands for the delivery day."""
    probability: Floats
    profile_kwh: Floats
    """[sample, hour]: energy asked for by the sessions begun by then."""

    def scenarios(self, ranks: Ints) -> pd.DataFrame:
        """The scenario of rank 0 asks for least energy."""
        if len(ranks) == 1:
            return self.typical(1)
        return self._table(stratified(self.profile_kwh[:, -1], self.probability, len(ranks))[ranks])

    def typical(self, count: int) -> pd.DataFrame:
        """In each of `count` scenarios, the sample closest to the expected one."""
        distance = ((self.profile_kwh - self.probability @ self.profile_kwh) ** 2).sum(axis=1)
        return self._table(np.full(count, distance.argmin()))

    def only(self, rows: Mask) -> "Sessions":
        """The samples stay those of the whole fleet."""
        return replace(self, **{name: getattr(self, name)[rows] for name in ("sample", *SESSION_COLUMNS[1:])})

    def _table(self, samples: Ints) -> pd.DataFrame:
        scenario, row = np.nonzero((self.sample == samples[:, None]) | (self.sample == CERTAIN))
        columns = {"scenario": scenario} | {name: getattr(self, name)[row] for name in SESSION_COLUMNS[1:]}
        times = {name: pd.DatetimeIndex(columns[name], tz="UTC") for name in TIMES}
        return pd.DataFrame(columns | times | {"device_id": pd.array(columns["device_id"], dtype="str")})


def forecast_sessions(
    site: Site,
    day: date,
    cutoff: pd.Timestamp,
    starts: pd.DatetimeIndex,
    capacity_kwh: pd.Series,
    sessions: pd.DataFrame,
    away: pd.DataFrame | None = None,
) -> tuple[Sessions, list[str]]:
    """The sessions that touch `starts`, for the EVs in `capacity_kwh`, and labels of any fallback.

    `away` has flags by step, past and coming, for some of the EVs.
    """
    capacity_kwh = capacity_kwh.sort_index()
    now, first, end = (time.as_unit("ns").to_datetime64() for time in (cutoff, starts[0], starts[-1] + site.step))
    known, absent = _known(sessions, capacity_kwh.index, now), _Absences.of(site, away, capacity_kwh.index)
    # A sample must lie wholly in the past.
    nearest = int(np.ceil((end - now) / DAY - 0.05))
    past, reach, notes = _own_or_borrowed(_rows(known, known["plug_in"] <= now), capacity_kwh, now, nearest)
    shifts = nearest + np.arange(reach.max(initial=1))
    replayed = _replayed(site, past, _days_back(reach, shifts, absent, first), now, end)
    replayed = _after_known(_rows(replayed, ~absent.at(replayed["ev"], replayed["plug_in"])), known, len(reach))
    table = {name: np.concatenate([known[name], replayed[name]]) for name in known}
    table = _rows(table, (table["plug_out"] > first) & (table["plug_in"] < end))
    table = _rows(table, np.lexsort([table[name] for name in ("sample", "plug_in", "ev")]))

    open_ones = _rows(table, table["sample"] != CERTAIN)
    profile = np.zeros((len(shifts), int((end - first) / HOUR) + 1))
    energy = np.maximum(open_ones["departure_kwh"] - open_ones["arrival_kwh"], 0)
    np.add.at(profile, (open_ones["sample"], np.maximum((open_ones["plug_in"] - first) // HOUR, 0)), energy)
    days, ids = day_number(day) - shifts, capacity_kwh.index.to_numpy(dtype=str)[table.pop("ev")]
    made = Sessions(
        **table, device_id=ids, days=days, probability=likeness(site, day, days), profile_kwh=profile.cumsum(axis=1)
    )
    return made, notes


@dataclass(frozen=True)
class _Absences:
    """The last row and the last column of `flags` stand for any other step and any other EV."""

    site: Site
    first: np.datetime64
    flags: Mask
    column: Ints

    @classmethod
    def of(cls, site: Site, away: pd.DataFrame | None, ids: pd.Index) -> "_Absences":
        if away is None or away.empty:
            return cls(site, np.datetime64(0, "ns"), np.zeros((1, 1), dtype=bool), np.full(len(ids), -1))
        flags = np.pad(away.to_numpy(bool), (0, 1))
        return cls(site, away.index[0].to_datetime64(), flags, away.columns.get_indexer(ids))

    def at(self, ev: Ints, times: np.ndarray) -> Mask:
        step = (times - self.first) // self.site.step.to_timedelta64()
        return self.flags[np.clip(step, -1, len(self.flags) - 1), self.column[ev]]


def _rows(table: Arrays, rows: Mask | Ints) -> Arrays:
    return {name: values[rows] for name, values in table.items()}


def _known(sessions: pd.DataFrame, ids: pd.Index, now: np.datetime64) -> Arrays:
    """By EV and time. A car that is still to leave is expected to do so when it is to be ready."""
    table = {name: sessions[name].to_numpy(float) for name in ("arrival_kwh", "departure_kwh")}
    for name in TIMES:
        times = pd.DatetimeIndex(pd.to_datetime(sessions.get(name, sessions["plug_out"]), utc=True, cache=False))
        table[name] = times.as_unit("ns").tz_localize(None).to_numpy()
    table |= {"ev": ids.get_indexer(pd.Index(sessions["device_id"])), "sample": np.full(len(sessions), CERTAIN)}
    told = (table["plug_out"] > now) & (table["ready_by"] > np.maximum(now, table["plug_in"]))
    table["plug_out"] = np.where(told, table["ready_by"], table["plug_out"])
    return _apart(_rows(table, table["ev"] >= 0))


def _apart(table: Arrays) -> Arrays:
    """In order, and with each session ended by the next of its EV and sample."""
    table = _rows(table, np.lexsort([table[name] for name in ("plug_in", "ev", "sample")]))
    same = np.flatnonzero((np.diff(table["ev"]) == 0) & (np.diff(table["sample"]) == 0))
    cut = same[table["plug_in"][same + 1] < table["plug_out"][same]]
    table["plug_out"][cut] = table["plug_in"][cut + 1]
    table["ready_by"][cut] = np.minimum(table["ready_by"][cut], table["plug_out"][cut])
    return _rows(table, table["plug_out"] > table["plug_in"])


def _own_or_borrowed(
    past: Arrays, capacity_kwh: pd.Series, now: np.datetime64, nearest: int
) -> tuple[Arrays, Ints, list[str]]:
    """Each EV's past sessions, and how many samples they suffice for."""
    age, size = np.full(len(capacity_kwh), -np.inf), capacity_kwh.to_numpy(float)
    np.maximum.at(age, past["ev"], np.subtract(now, past["plug_in"]) / DAY)
    reach = np.clip(np.ceil(age) - nearest + 1, 1, PAST_DAYS).astype(int)
    lenders, borrowers = np.flatnonzero(age >= MIN_OWN_DAYS), np.flatnonzero(age < MIN_OWN_DAYS)
    if not len(borrowers):
        return past, reach, []
    if not len(lenders):
        return past, reach, [f"EVs have under {MIN_OWN_DAYS} days of sessions: only what they show is expected"]
    source = np.arange(len(size))
    source[borrowers] = lenders[np.arange(len(borrowers)) % len(lenders)]
    low, high = (np.searchsorted(past["ev"], source, side) for side in ("left", "right"))
    ev = np.repeat(np.arange(len(size)), high - low)
    past = _rows(past, np.arange(len(ev)) + (high - np.cumsum(high - low))[ev]) | {"ev": ev}
    past |= {name: past[name] * (size / size[source])[ev] for name in ("arrival_kwh", "departure_kwh")}
    note = f"EVs with few recent sessions or none ({len(borrowers)}) are expected to charge as others do"
    return past, reach[source], [note]


def _days_back(reach: Ints, shifts: Ints, absent: _Absences, first: np.datetime64) -> Ints:
    """[EV, sample]. A short history repeats, weekday on weekday, and a day away gives way to that of another week."""
    own, samples, ev = reach[:, None], np.arange(len(shifts)), np.arange(len(reach))[:, None]
    usual = np.where(samples < own, samples, samples % np.where(own >= 7, own // 7 * 7, own))
    gone = absent.at(ev, first - shifts * DAY) | absent.at(ev, first - (shifts - 1) * DAY)
    chosen = usual
    for weeks in sorted(range(-PAST_DAYS // 7, PAST_DAYS // 7 + 1), key=abs)[1:] if gone.any() else ():
        other = usual + 7 * weeks
        fits = (other >= 0) & (other < own) & ~gone[ev, other % len(shifts)]
        chosen = np.where(gone[ev, chosen] & fits, other, chosen)
    return shifts[chosen]


def _replayed(site: Site, past: Arrays, days_back: Ints, now: np.datetime64, end: np.datetime64) -> Arrays:
    """Past sessions moved by whole days on the local clock, whose changes can push one into the next."""
    times = pd.DatetimeIndex(np.r_[now, end, past["plug_in"]], tz="UTC")
    wall = times.tz_convert(site.timezone).tz_localize(None).to_numpy()
    by_sample = (wall[2:] + back[past["ev"]] * DAY for back in days_back.T)
    rows = [np.flatnonzero((moved > wall[0]) & (moved < wall[1])) for moved in by_sample]
    row, sample = np.concatenate(rows), np.arange(len(rows)).repeat(list(map(len, rows)))
    local = pd.DatetimeIndex(wall[2:][row] + days_back[past["ev"][row], sample] * DAY).tz_localize(
        site.timezone, ambiguous=np.ones(len(row), dtype=bool), nonexistent="shift_forward"
    )
    table = _rows(past, row)
    later = local.tz_convert(None).to_numpy() - table["plug_in"]
    return _apart(table | {name: table[name] + later for name in TIMES} | {"sample": sample})


def _after_known(replayed: Arrays, known: Arrays, count: int) -> Arrays:
    """A car that is known to be plugged in comes back an hour after it leaves at the earliest."""
    free = np.zeros(count, dtype="datetime64[ns]")
    np.maximum.at(free, known["ev"], known["plug_out"] + HOUR)
    early, plug_in = replayed["plug_in"] < free[replayed["ev"]], np.maximum(replayed["plug_in"], free[replayed["ev"]])
    ready_by = np.where(replayed["ready_by"] > plug_in, replayed["ready_by"], replayed["plug_out"])
    table = replayed | {"plug_in": plug_in, "ready_by": ready_by}
    return _rows(table, ~early | (table["plug_out"] - plug_in >= 2 * HOUR))
