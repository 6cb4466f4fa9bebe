"""What really happened in the homes on one day, handed out shard by shard.

A large portfolio's readings are on disk. Only a shard's are read at a time, and its `Sites` are built where it runs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Draws, Scenarios
from optimization.arrays import Floats, Ints, Names, group_sums, row_blocks, rows_in
from optimization.conditions import build_sites
from optimization.fleet import Fleet, Peaks
from optimization.market.terms import Terms
from optimization.sites import Sites
from optimization.split import Split


@dataclass(frozen=True)
class RealizedShard:
    """Some homes' day. It refers to no other home, so it can be sent to a worker."""

    fleet: Fleet
    terms: Terms
    """As they were when the day began."""
    scenario: Scenarios
    peaks: Peaks | None
    """At the day's start."""

    @cached_property
    def sites(self) -> Sites:
        return build_sites(self.fleet, self.terms, self.scenario, self.peaks)


@dataclass(frozen=True)
class RealizedDay:
    """The day of all homes, and their shards. The arrays of `scenario` may be on disk."""

    split: Split
    terms: Terms
    scenario: Scenarios
    peaks: Peaks | None

    @cached_property
    def whole(self) -> RealizedShard:
        """All homes as one shard, in memory."""
        scenario = self.scenario
        in_memory = replace(
            scenario,
            home_load_kwh=scenario.home_load_kwh[:],
            home_pv_kwh=scenario.home_pv_kwh[:],
            draws={column: replace(draws, kwh=draws.kwh[:]) for column, draws in scenario.draws.items()},
        )
        return RealizedShard(self.split.whole, self.terms, in_memory, self.peaks)

    def shard(self, number: int) -> RealizedShard:
        """Return a shard's homes with their readings, and with the draws and sessions of their devices."""
        if len(self.split) == 1:
            return self.whole
        homes = self.homes(number)
        scenario = homes.scenario
        draws = {}
        for column, whole in self.scenario.draws.items():
            rows = np.flatnonzero(self._shard_of_drawing[column] == number)
            draws[column] = Draws(_selected(whole.home_ids, rows), whole.kwh[rows], whole.past_kwh[rows])
        sessions = self.scenario.sessions[self._shard_of_session == number]
        return replace(homes, scenario=replace(scenario, draws=draws, sessions=sessions))

    def homes(self, number: int) -> RealizedShard:
        """Return as much of a shard as its `sites` need, which is less to read and to send."""
        if len(self.split) == 1:
            return self.whole
        whole = self.scenario
        rows = np.flatnonzero(self._shard_of_metered == number)
        scenario = replace(
            whole,
            home_ids=_selected(whole.home_ids, rows),
            home_load_kwh=whole.home_load_kwh[rows],
            home_pv_kwh=whole.home_pv_kwh[rows],
            draws={},
            sessions=whole.sessions.iloc[:0],
        )
        peaks = None
        if self._peaks_by_home is not None:
            in_shard = self.split.shard_of_home == number
            of_all = self._peaks_by_home
            peaks = Peaks(of_all.month, of_all.home_ids[in_shard], of_all.kw[in_shard])
        return RealizedShard(self.split.fleet(number), self.terms, scenario, peaks)

    @cached_property
    def net_load_kwh(self) -> Floats:
        """[shard, step]: the homes' load less their PV."""
        if len(self.split) == 1:
            return self.whole.sites.net_kwh.sum(0)
        total_kwh = np.zeros((len(self.split), len(self.scenario.starts)))
        for rows in row_blocks(len(self.scenario.home_ids)):
            net_kwh = (self.scenario.home_load_kwh[rows] - self.scenario.home_pv_kwh[rows])[:, 0]
            shards = self._shard_of_metered[rows]
            total_kwh += group_sums(shards[shards >= 0], net_kwh[shards >= 0], len(self.split))
        return total_kwh

    # The shard of each row of the scenario's tables, or -1 if its home or device is not in the fleet.

    @cached_property
    def _shard_of_metered(self) -> Ints:
        return self._shard_of_homes(self.scenario.home_ids)

    @cached_property
    def _shard_of_drawing(self) -> dict[str, Ints]:
        return {column: self._shard_of_homes(draws.home_ids) for column, draws in self.scenario.draws.items()}

    @cached_property
    def _shard_of_session(self) -> Ints:
        ev_of_session, ev_ids = pd.factorize(self.scenario.sessions.device_id.to_numpy(object))
        return _look_up(self.split.whole.devices.ids, self.split.shard_of_device, ev_ids)[ev_of_session]

    def _shard_of_homes(self, home_ids: tuple[str, ...]) -> Ints:
        return _look_up(self.split.whole.homes.ids, self.split.shard_of_home, np.array(home_ids, object))

    @cached_property
    def _peaks_by_home(self) -> Peaks | None:
        """The peaks in the order of the fleet's homes."""
        return self.peaks and Peaks.of(self.peaks, self.peaks.month, self.split.whole.homes.ids)


def _look_up(ids: Names, shard_of_id: Ints, wanted: Names) -> Ints:
    return np.append(shard_of_id, -1)[rows_in(ids, wanted)]  # An unknown id's row of -1 selects the -1.


def _selected(ids: tuple[str, ...], rows: Ints) -> tuple[str, ...]:
    return tuple(ids[row] for row in rows.tolist())
