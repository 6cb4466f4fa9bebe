"""Finds measured levels that a device cannot have reached, such as the zero that a sleeping car reports.

A level is compared with the last trusted one. A doubted level is ignored, and the estimate goes on without it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from optimization.arrays import Flags, Floats, Ints, take
from optimization.devices import Devices
from storage.inputs.instants import instants
from storage.known import Known

CONTEXT = pd.Timedelta(hours=2)
"""A view should begin this much early, so that its first levels have something to be compared with."""
POWER_MARGIN = 1.5
"""A level may move this many times as fast as the device's ratings allow."""
JUMP_SHARE = 0.1
"""It may also jump by this share of the capacity, as when a battery corrects its own estimate."""
THERMAL_JUMP_SHARE = 0.3
"""The same for a thermal store, whose sensor sees only one layer."""
LARGEST_DRAW_KW = 40
"""The fastest that heat leaves a store: about that of a bath being filled."""
ACCEPTED_AFTER_S = 900
"""A jump that lasts this long is a correction, and is accepted. An EV's zero never is."""


class LevelHistory(NamedTuple):
    """What each device's next level is compared with."""

    trusted_kwh: Floats
    """NaN if it has no trusted level yet."""
    trusted_s: Floats
    doubted_since_s: Floats
    """The time of the first of its present run of doubted levels, or infinity."""
    arrival_s: Floats
    """When the session that holds the next level began. It is infinite for an EV that is away."""
    arrival_kwh: Floats


def is_doubtful(devices: Devices, history: LevelHistory, level_kwh: Floats, time_s: Floats) -> Flags:
    """Return which of these [device] levels are not to be believed. NaN stands for no level, and is not doubtful."""
    is_thermal = devices.roles.thermal
    jump_kwh = devices.capacity_kwh * np.where(is_thermal, THERMAL_JUMP_SHARE, JUMP_SHARE)
    has_trusted = ~np.isnan(history.trusted_kwh) & (~devices.visits | (history.trusted_s >= history.arrival_s))
    has_trusted &= ~(devices.visits & (history.trusted_kwh == 0))  # The car may have been asleep.
    hours = POWER_MARGIN * np.where(has_trusted, np.abs(time_s - history.trusted_s), 0) / 3600

    best_gain = np.where(devices.gain_per_k != 0, np.minimum(devices.max_gain, 10), devices.charge_efficiency)
    falling_kw = np.where(is_thermal, LARGEST_DRAW_KW, devices.discharge_kw / devices.discharge_efficiency)
    change_kwh = level_kwh - history.trusted_kwh
    rises_too_fast = change_kwh > jump_kwh + devices.charge_kw * best_gain * hours
    falls_too_fast = -change_kwh > jump_kwh + falling_kw * hours
    has_lasted = time_s - history.doubted_since_s >= ACCEPTED_AFTER_S
    has_jumped = has_trusted & (rises_too_fast | falls_too_fast) & ~has_lasted

    earlier_kwh = np.where(has_trusted, history.trusted_kwh, history.arrival_kwh)
    is_asleep = devices.visits & (level_kwh == 0) & (earlier_kwh > jump_kwh)
    return has_jumped | is_asleep


def doubted_levels(known: Known, devices: Devices) -> Flags:
    """Return which rows of a view's `levels` are not to be believed."""
    levels = known.levels
    doubted = np.zeros(len(levels), bool)
    device = pd.Index(devices.ids).get_indexer(pd.Index(levels.device_id))
    rows = np.flatnonzero(device >= 0)
    if not len(rows):
        return doubted
    rows = rows[np.argsort(device[rows], kind="stable")]
    device = device[rows]
    level_kwh = levels.level_kwh.to_numpy(float)[rows]
    time_s = instants(levels.time)[rows] / 1e6
    arrival_s, arrival_kwh = (values[rows] for values in _arrivals(known))

    # Each pass takes the next level of every device, so there are as many passes as one device has levels.
    rank = np.arange(len(rows)) - np.searchsorted(device, device)
    trusted_kwh = np.full(len(devices), np.nan)
    trusted_s = np.full(len(devices), -np.inf)
    doubted_since_s = np.full(len(devices), np.inf)
    for batch in _grouped_by(rank):
        own = device[batch]
        history = LevelHistory(
            trusted_kwh[own], trusted_s[own], doubted_since_s[own], arrival_s[batch], arrival_kwh[batch]
        )
        is_doubted = is_doubtful(take(devices, own), history, level_kwh[batch], time_s[batch])
        doubted[rows[batch]] = is_doubted
        trusted_kwh[own] = np.where(is_doubted, history.trusted_kwh, level_kwh[batch])
        trusted_s[own] = np.where(is_doubted, history.trusted_s, time_s[batch])
        doubted_since_s[own] = np.where(is_doubted, np.minimum(history.doubted_since_s, time_s[batch]), np.inf)
    return doubted


def _grouped_by(rank: Ints) -> list[Ints]:
    """Return the positions that have rank 0, those that have rank 1, and so on."""
    return np.split(np.argsort(rank, kind="stable"), np.bincount(rank).cumsum()[:-1])


def _arrivals(known: Known) -> tuple[Floats, Floats]:
    """Return for each measured level the start of its session and the level then, or infinity and NaN."""
    levels = known.levels
    sessions = known.sessions
    arrival_s = np.full(len(levels), np.inf)
    arrival_kwh = np.full(len(levels), np.nan)
    if sessions.empty:
        return arrival_s, arrival_kwh
    measured = pd.DataFrame({"device_id": levels.device_id.astype(str), "time": instants(levels.time)})
    begun = pd.DataFrame(
        {
            "device_id": sessions.device_id.astype(str),
            "plug_in": instants(sessions.plug_in),
            "plug_out": instants(sessions.plug_out),
            "arrival_kwh": sessions.arrival_kwh,
        }
    )
    latest = pd.merge_asof(measured, begun, left_on="time", right_on="plug_in", by="device_id")
    is_within = (latest.time <= latest.plug_out).to_numpy()
    arrival_s[is_within] = latest.plug_in.to_numpy(float)[is_within] / 1e6
    arrival_kwh[is_within] = latest.arrival_kwh.to_numpy(float)[is_within]
    return arrival_s, arrival_kwh
