"""Synthetic charging sessions: commuters who plug in on some evenings and leave the next morning."""

from datetime import date

import numpy as np
import pandas as pd


def make_sessions(
    rng: np.random.Generator, evs: pd.DataFrame, first_day: date, days: int, timezone: str
) -> pd.DataFrame:
    """At most one session a night for each EV. Every target can be reached."""
    shape = (days, len(evs))
    midnights = pd.date_range(first_day, periods=days, freq="D")
    free_tomorrow = np.isin(midnights.day_of_week, (4, 5))[:, None]
    arrives = np.clip(rng.normal(18, 0.9, len(evs)) + rng.normal(0, 1.1, shape), 14, 23.5)
    leaves = 24 + np.clip(rng.normal(7.6, 0.5, len(evs)) + 2.2 * free_tomorrow + rng.normal(0, 0.5, shape), 5, 13)
    capacity = evs["capacity_kwh"].to_numpy()
    target = np.broadcast_to((0.85 * capacity).round(), shape)
    reachable = 0.7 * (leaves - arrives) * evs["charge_kw"].to_numpy()
    need = np.minimum(np.minimum(2 + rng.gamma(3, 3.4, shape), reachable), 0.6 * capacity)
    day, ev = np.nonzero(rng.random(shape) < rng.uniform(0.55, 0.9, len(evs)))

    def moment(hours: np.ndarray) -> pd.DatetimeIndex:
        local = midnights[day] + pd.to_timedelta((60 * hours[day, ev]).round(), unit="min")
        return local.tz_localize(timezone).tz_convert("UTC")

    sessions = {
        "device_id": evs["device_id"].to_numpy()[ev],
        "plug_in": moment(arrives),
        "plug_out": moment(leaves),
        "arrival_kwh": (target - need)[day, ev].round(2),
        "departure_kwh": target[day, ev],
    }
    return pd.DataFrame(sessions)
