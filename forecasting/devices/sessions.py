"""Charging sessions: those under way at gate closure, and for the rest each EV's past days, replayed."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints
from forecasting.devices.days import likeness, stratified
from forecasting.scenarios.types import SESSION_COLUMNS
from forecasting.site import Site, day_number

PAST_DAYS = 56
MIN_OWN_DAYS = 9
"""An EV with a shorter history, which does not cover every weekday, borrows another's."""
DAY = np.timedelta64(1, "D")
HOUR = np.timedelta64(1, "h")
CERTAIN = -1


@dataclass(frozen=True)
class Sessions:
    """A row a session in the first six arrays. A sample is one past day of the whole fleet, moved to the present."""

    sample: Ints
    """`CERTAIN` for a session that is already known."""
    device_id: np.ndarray
    plug_in: np.ndarray
    plug_out: np.ndarray
    arrival_kwh: Floats
    departure_kwh: Floats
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

    def _table(self, samples: Ints) -> pd.DataFrame:
        scenario, row = np.nonzero((self.sample == samples[:, None]) | (self.sample == CERTAIN))
        table = pd.DataFrame({"scenario": scenario} | {name: getattr(self, name)[row] for name in SESSION_COLUMNS[1:]})
        table = table.astype({"device_id": str})
        return table.assign(**{name: table[name].dt.tz_localize("UTC") for name in ("plug_in", "plug_out")})


def forecast_sessions(
    site: Site, day: date, cutoff: pd.Timestamp, starts: pd.DatetimeIndex, capacity_kwh: pd.Series, known: pd.DataFrame
) -> tuple[Sessions, list[str]]:
    """The sessions that touch `starts`, for the EVs in `capacity_kwh`, and labels of any fallback."""
    known = known.loc[known["device_id"].isin(capacity_kwh.index), list(SESSION_COLUMNS[1:])]
    times = {name: pd.to_datetime(known[name], utc=True).dt.as_unit("ns") for name in ("plug_in", "plug_out")}
    known = known.assign(**times).astype({"arrival_kwh": float, "departure_kwh": float})
    known = known.sort_values(["device_id", "plug_in"], ignore_index=True)
    first, end = starts[0], starts[-1] + site.step
    # A sample must lie wholly in the past.
    nearest = int(np.ceil((end - cutoff) / DAY - 0.05))
    past, reach, notes = _own_or_borrowed(known[known["plug_in"] <= cutoff], capacity_kwh, cutoff, nearest)
    shifts = nearest + np.arange(int(reach.max()) if len(reach) else 1)
    replayed = _replayed(site, past, reach, shifts, cutoff, end)
    replayed = _after_known(replayed, known)
    table = pd.concat([known.assign(sample=CERTAIN), replayed], ignore_index=True)
    table = table[(table["plug_out"] > first) & (table["plug_in"] < end)]
    table = table.sort_values(["device_id", "plug_in", "sample"])

    open_ones = table[table["sample"] != CERTAIN]
    profile = np.zeros((len(shifts), int((end - first) / HOUR) + 1))
    hour = np.maximum((open_ones["plug_in"] - first) // HOUR, 0).to_numpy(dtype=int)
    energy = (open_ones["departure_kwh"] - open_ones["arrival_kwh"]).clip(lower=0).to_numpy()
    np.add.at(profile, (open_ones["sample"].to_numpy(dtype=int), hour), energy)
    days = day_number(day) - shifts
    sessions = Sessions(
        sample=table["sample"].to_numpy(dtype=int),
        device_id=table["device_id"].to_numpy(dtype=str),
        plug_in=table["plug_in"].dt.tz_localize(None).to_numpy(),
        plug_out=table["plug_out"].dt.tz_localize(None).to_numpy(),
        arrival_kwh=table["arrival_kwh"].to_numpy(),
        departure_kwh=table["departure_kwh"].to_numpy(),
        days=days,
        probability=likeness(site, day, days),
        profile_kwh=profile.cumsum(axis=1),
    )
    return sessions, notes


def _own_or_borrowed(
    past: pd.DataFrame, capacity_kwh: pd.Series, cutoff: pd.Timestamp, nearest: int
) -> tuple[pd.DataFrame, pd.Series, list[str]]:
    """Each EV's past sessions, and how many samples they suffice for."""
    age = ((cutoff - past.groupby("device_id")["plug_in"].min()) / DAY).astype(float)
    reach = (np.ceil(age) - nearest + 1).clip(1, PAST_DAYS).astype(int)
    lenders = age.index[age >= MIN_OWN_DAYS]
    borrowers = capacity_kwh.index.difference(lenders)
    if not len(borrowers):
        return past, reach, []
    if not len(lenders):
        return past, reach, [f"EVs have under {MIN_OWN_DAYS} days of sessions: only what they show is expected"]
    loans = pd.DataFrame({"borrower": borrowers, "device_id": lenders[np.arange(len(borrowers)) % len(lenders)]})
    lent = past.merge(loans, on="device_id")
    size = capacity_kwh[lent["borrower"]].to_numpy() / capacity_kwh[lent["device_id"]].to_numpy()
    lent = lent.assign(device_id=lent["borrower"], **{name: lent[name] * size for name in SESSION_COLUMNS[4:]})
    reach = pd.concat([reach[lenders], pd.Series(reach[loans["device_id"]].to_numpy(), index=borrowers)])
    past = pd.concat([past[past["device_id"].isin(lenders)], lent.drop(columns="borrower")], ignore_index=True)
    return (
        past,
        reach,
        [f"EVs with few recent sessions or none ({len(borrowers)}) are expected to charge as others do"],
    )


def _replayed(
    site: Site, past: pd.DataFrame, reach: pd.Series, shifts: Ints, cutoff: pd.Timestamp, end: pd.Timestamp
) -> pd.DataFrame:
    """Past sessions moved by whole days on the local clock. A short history repeats, weekday on weekday."""
    wall = past["plug_in"].dt.tz_convert(site.timezone).dt.tz_localize(None).to_numpy()
    opens, closes = (time.tz_convert(site.timezone).tz_localize(None).to_datetime64() for time in (cutoff, end))
    own = reach[past["device_id"]].to_numpy(dtype=int)[:, None]
    period = np.where(own >= 7, own // 7 * 7, own)
    samples = np.arange(len(shifts))
    moved = wall[:, None] + shifts[np.where(samples < own, samples, samples % period)] * DAY
    row, sample = np.nonzero((moved > opens) & (moved < closes))
    local = pd.DatetimeIndex(moved[row, sample]).tz_localize(
        site.timezone, ambiguous=np.ones(len(row), dtype=bool), nonexistent="shift_forward"
    )
    table = past.iloc[row].reset_index(drop=True)
    plug_in = pd.Series(local.tz_convert("UTC").as_unit("ns"))
    table = table.assign(sample=sample, plug_in=plug_in, plug_out=plug_in + (table["plug_out"] - table["plug_in"]))
    # A change of the clocks can push a session into the next.
    table = table.sort_values(["sample", "device_id", "plug_in"])
    following = table.groupby(["sample", "device_id"])["plug_in"].shift(-1)
    table["plug_out"] = table["plug_out"].mask(following < table["plug_out"], following)
    return table[table["plug_out"] > table["plug_in"]]


def _after_known(replayed: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """A car that is known to be plugged in comes back an hour after it leaves at the earliest."""
    free = known.groupby("device_id")["plug_out"].max().reindex(replayed["device_id"]).set_axis(replayed.index)
    early = replayed["plug_in"] < free + HOUR
    replayed = replayed.assign(plug_in=replayed["plug_in"].mask(early, free + HOUR))
    return replayed[~early | (replayed["plug_out"] - replayed["plug_in"] >= 2 * HOUR)]
