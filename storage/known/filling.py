"""Readings without gaps, for delivery and settlement. Forecasts never see these."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.calendar import local_day
from storage.ids import among
from storage.inputs.instants import DAY
from storage.known.gridding import Floats, Window
from storage.known.meters import QUANTITIES, Meters, digest
from storage.portfolio.kinds import DRAWS
from storage.workspace import Workspace

_SILENCE_DAYS = 28
"""A draw within the load whose meter has been silent for longer counts as having none."""


@dataclass(frozen=True, eq=False)
class Readings:
    """A column for every home, and no NaN.

    `filled` counts the steps of homes in which a reading was missing. In `unfilled` of those no earlier day had one
    either. `arrived` tells whether any home has reported any of the steps.
    """

    load_kwh: pd.DataFrame
    pv_kwh: pd.DataFrame
    draws: Mapping[str, pd.DataFrame]
    """By meter column. Each is zero outside its `metered` homes, and is an attribute too."""
    filled: int
    unfilled: int
    arrived: bool
    fingerprint: str
    metered: Mapping[str, pd.Index]

    @property
    def estimated(self) -> bool:
        return self.filled > 0

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in DRAWS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self.draws[name]


def readings(
    workspace: Workspace, starts: pd.DatetimeIndex, as_of: pd.Timestamp | None, homes: Iterable[str] | None = None
) -> Readings:
    """The readings of consecutive steps. A missing one is that home's 24 hours earlier, itself filled so.

    With no earlier one, it is estimated from the other homes. `homes` defaults to those of the first step's day.
    """
    site = workspace.settings.site
    everyone = workspace.portfolio
    portfolio = everyone.on(local_day(site, starts[0])) if homes is None else everyone.only(homes)
    window = Window.of(site, as_of, starts[0], starts[-1] + pd.Timedelta(minutes=site.step_minutes))
    meters = Meters(workspace, portfolio, window)
    values = meters.readings(exact=True)
    arrived = not np.isnan(values[0]).all()

    metered = {name: _is_metered(name, meters, values) for name in DRAWS}
    width = max([len(values), *(number for number, homes in enumerate(metered.values(), 3) if homes.any())])
    if width > len(values):
        values = np.concatenate([values, np.full((width - len(values), *values.shape[1:]), np.nan)])
    for quantity, homes in zip(values[2:], metered.values(), strict=False):
        quantity[:, ~homes] = 0.0
    filled = _count_gaps(values)
    if filled:
        _fill_from_earlier_days(values, meters)
    unfilled = _count_gaps(values)
    if unfilled:
        sizes = np.ones(len(meters.home_ids)), portfolio.homes.pv_kwp, *metered.values()
        for quantity, size in zip(values, sizes, strict=False):
            _fill_from_other_homes(quantity, np.asarray(size, float))

    arrays = (*values, *[np.zeros(values.shape[1:])] * (len(QUANTITIES) - width))
    load, pv, *drawn = (pd.DataFrame(each, window.starts, meters.home_ids, copy=False) for each in arrays)
    state = hashlib.sha256(repr((window.first, meters.home_ids.tolist(), filled, arrived)).encode() + digest(values))
    draws, homes_read = dict(zip(DRAWS, drawn, strict=True)), {name: meters.home_ids[metered[name]] for name in DRAWS}
    return Readings(load, pv, draws, filled, unfilled, arrived, state.hexdigest()[:32], homes_read)


def _is_metered(name: str, meters: Meters, values: Floats) -> NDArray:
    """[home]: whether a reading of a draw is to be expected."""
    if not DRAWS[name].in_load:
        return among(meters.home_ids, meters.portfolio.homes_drawing(name))
    row = QUANTITIES.index(name)
    return np.asarray(meters.read_lately(name, _SILENCE_DAYS) | ~np.isnan(values[row : row + 1]).all(axis=(0, 1)))


def _count_gaps(values: Floats) -> int:
    return int(np.isnan(values).any(axis=0).sum())


def _fill_from_earlier_days(values: Floats, meters: Meters) -> None:
    window = meters.window
    per_day = DAY // window.step
    head = values[:, :per_day]
    step_of_day = (window.first // window.step + np.arange(head.shape[1])) % per_day
    for partition, day in meters.earlier_days() if np.isnan(head).any() else ():
        is_earlier = partition.first + step_of_day * window.step < window.first
        shared = head[: len(day)]
        np.copyto(shared, day[: len(head), step_of_day], where=np.isnan(shared) & is_earlier[:, None])
        if not np.isnan(head).any():
            break
    for first in range(per_day, values.shape[1], per_day):
        day = values[:, first : first + per_day]
        np.copyto(day, values[:, first - per_day :][:, : day.shape[1]], where=np.isnan(day))


def _fill_from_other_homes(quantity: Floats, size: NDArray) -> None:
    """In proportion to each home's size. With no other home to go by, only zero is left."""
    given = ~np.isnan(quantity)
    total, reporting = np.where(given & (size > 0), quantity, 0.0).sum(axis=1), given @ size
    per_size = np.divide(total, reporting, out=np.zeros_like(total), where=reporting > 0)
    np.copyto(quantity, np.outer(per_size, size), where=~given)
