"""Some homes and their stores, step by step through a day."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization import aging
from optimization.arrays import Floats, cut, summing, take
from optimization.conditions import stores_of
from optimization.delivery.merit_order import Balance
from optimization.delivery.shortfalls import Shortfall, shortfalls
from optimization.delivery.step import Moment, Policy, act
from optimization.devices import ByRole
from optimization.fleet import Fleet, State, Traces
from optimization.market.terms import Terms
from optimization.network.assets import Use
from optimization.sites import Sites
from optimization.stores import Stores


@dataclass(frozen=True)
class Totals:
    """All that some homes learn of the portfolio, by step. A step's figures are used only from that step on."""

    net_load_kwh: Floats
    position_kwh: Floats
    """Their own part of it."""
    short: Floats
    long: Floats
    share: float


class ByDevice(NamedTuple):
    energy_kwh: Floats
    level_kwh: Floats
    unserved_kwh: Floats
    demand_kwh: Floats
    cycles: Floats


class Run:
    """The stores of one role, as the day goes on."""

    def __init__(self, stores: Stores, steps: int, recorded_kwh: Floats | None) -> None:
        self.stores, self.trace, self.there = stores, stores.past_kwh, stores.plugged(0, steps)
        self.energy, self.level, self.unserved = np.zeros((3, len(stores), steps))
        self.recorded = np.full_like(self.energy, np.nan)
        if recorded_kwh is not None:
            # Sessions that share a step split its energy by their time.
            together = (summing(stores.device, len(recorded_kwh)) @ self.there)[stores.device]
            self.recorded = recorded_kwh[stores.device] * self.there / np.maximum(together, 1e-12)

    def present(self, step: int) -> Stores:
        here = self.there[:, step] > 0
        now = replace(cut(self.stores, step), past_kwh=self.trace)
        return now if here.all() else take(now, here)

    def advance(self, step: int, now: Stores, chosen_kwh: Floats) -> None:
        here, level = self.there[:, step] > 0, self.trace[:, -1].copy()
        energy = np.where(np.isnan(self.recorded[here, step]), chosen_kwh, self.recorded[here, step])
        reached = now.rested_kwh() + now.stored(energy)
        level[here] = np.clip(reached, 0, now.devices.capacity_kwh)
        self.energy[here, step], self.level[:, step] = energy, level
        self.unserved[here, step] = np.clip(-reached, 0, now.draw_kwh[:, 0, 0])
        if now.devices.visits.any():
            leaving = np.ceil(self.stores.go) - 1 == step
            self.unserved[leaving, step] = np.maximum(self.stores.target_kwh - level, 0)[leaving]
        self.trace = (
            aging.leftovers(np.column_stack([self.trace, level])) if now.devices.wears.any() else level[:, None]
        )

    def cycles(self) -> Floats:
        """A session's cycles leave out those of going straight from its first level to its last."""
        devices, past = self.stores.devices, self.stores.past_kwh
        before, after = (
            aging.full_cycles(devices, trace) - devices.visits * aging.full_cycles(devices, trace[:, [0, -1]])
            for trace in (past, np.hstack([past, self.level]))
        )
        return (after - before).round(12)


class Course:
    def __init__(
        self,
        fleet: Fleet,
        terms: Terms,
        start: State,
        happened: Scenarios,
        sites: Sites,
        recorded_kwh: Floats | None,
        metered_kwh: Floats | None,
    ) -> None:
        self._fleet, self._terms, self._happened, self._sites, self._metered = (
            fleet,
            terms,
            happened,
            sites,
            metered_kwh,
        )
        stores = stores_of(fleet, terms, start, happened)
        self._runs = ByRole(*(Run(each, len(terms.starts), recorded_kwh) for each in stores))
        self._running, self._peak_kwh = start.network, sites.peak_kwh
        self.step, self.uses, self.own_net_kwh = 0, list[Use](), sites.net_kwh.sum(0)[0]
        self.flow_kwh = sites.net_kwh[:, 0].astype(float)
        self.curtailed_kwh = np.zeros_like(self.flow_kwh)

    def state(self) -> State:
        """When the next step begins, without the peaks."""
        *residents, sessions = (Traces(run.stores.keys, run.trace) for run in self._runs)
        under_way = (self._runs.visiting.stores.come < self.step) & (self._runs.visiting.stores.go > self.step)
        return State(Traces.joined(*residents), take(sessions, under_way), self._running)

    def advance(self, policy: Policy, totals: Totals) -> None:
        """By one step."""
        fleet, hours, step, flow = self._fleet, self._terms.step_hours, self.step, self.flow_kwh[:, self.step]
        homes = replace(cut(self._sites, step), peak_kwh=self._peak_kwh)
        present = ByRole(*(run.present(step) for run in self._runs))
        elsewhere = totals.net_load_kwh[step] - self.own_net_kwh[step]
        moment = Moment(step, homes, present, totals.net_load_kwh[:step], self._running, elsewhere)
        balance, response = Balance(totals.position_kwh[step], totals.short[step], totals.long[step]), policy(moment)
        action = act(fleet, hours, balance, moment, response._replace(unseen_kwh=totals.share * response.unseen_kwh))
        for run, now, chosen in zip(self._runs, present, action.energy_kwh, strict=True):
            run.advance(step, now, chosen)
            flow += np.bincount(run.stores.devices.home, run.energy[:, step], len(flow))
        flow += action.curtailed_kwh
        self.curtailed_kwh[:, step] = action.curtailed_kwh
        if self._metered is not None:
            is_read = ~np.isnan(self._metered[:, step])
            flow[is_read], self.curtailed_kwh[is_read, step] = self._metered[is_read, step], 0.0
        self._peak_kwh, self.step = np.maximum(self._peak_kwh, flow), step + 1
        if fleet.network and action.network:
            self._running = fleet.network.after(self._running, action.network, hours)
            self.uses.append(action.network)

    def by_device(self) -> ByDevice:
        fleet, runs = self._fleet, self._runs
        add = summing(np.concatenate([run.stores.device for run in runs]), len(fleet.devices))
        arrivals = stores_of(fleet, self._terms, State.initial(fleet), self._happened).visiting
        asked = np.maximum(arrivals.target_kwh - arrivals.start_kwh, 0) * (arrivals.go <= self.step)
        return ByDevice(
            add @ np.vstack([run.energy for run in runs]),
            _levels(fleet, runs),
            add @ np.vstack([run.unserved for run in runs]),
            add @ np.concatenate([*(run.stores.draw_kwh.sum((1, 2)) for run in runs[:2]), asked]),
            add @ np.concatenate([run.cycles() for run in runs]),
        )

    def shortfalls(self) -> list[Shortfall]:
        return [each for run in self._runs for each in shortfalls(self._fleet, self._terms, run.stores, run.unserved)]


def _levels(fleet: Fleet, runs: ByRole[Run]) -> Floats:
    """Where two sessions share a step, the later one gives the level."""
    levels = np.full((len(fleet.devices), runs.cycling.level.shape[1]), np.nan)
    for run in runs:
        order = np.argsort(run.stores.come, kind="stable")
        row, step = np.nonzero(run.there[order] > 0)
        levels[run.stores.device[order[row]], step] = run.level[order[row], step]
    return levels
