"""The one causal simulator. A policy sees a step's measurements and the past, and nothing later."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization import aging
from optimization.arrays import Floats, cut, summing, take
from optimization.conditions import sites_of, stores_of
from optimization.delivery.merit_order import Balance
from optimization.delivery.shortfalls import shortfalls
from optimization.delivery.step import Action, Commitment, Moment, Policy, act
from optimization.devices import ByRole
from optimization.fleet import Fleet, State, Traces
from optimization.market.peaks import raised
from optimization.market.terms import Terms
from optimization.network.assets import Use
from optimization.sites import Sites
from optimization.stores import Stores

Steer = Callable[[int, Callable[[], State]], tuple[Terms, Commitment, Policy] | None]
"""Asked when each step begins, with a way to get the state. It may give other premiums, position and policy."""


@dataclass(frozen=True)
class Delivery:
    sites: Sites
    energy_kwh: Floats
    """[device, step], as are the next two. A visitor's level is NaN while it is away."""
    level_kwh: Floats
    unserved_kwh: Floats
    demand_kwh: Floats
    """[device]: its draws, or what its sessions that ended asked for."""
    cycles: Floats
    """[device]: the full cycles that this day added. For a visitor, only what discharge added."""
    curtailed_kwh: Floats
    """[home, step], as is the flow."""
    flow_kwh: Floats
    end: State
    midway: State
    """The state when the step `watch` began."""
    notes: list[str] = field(default_factory=list)
    network: Use | None = None


class _Run:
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


def deliver(
    fleet: Fleet,
    terms: Terms,
    commitment: Commitment,
    start: State,
    happened: Scenarios,
    policy: Policy,
    watch: int = 0,
    recorded_kwh: Floats | None = None,
    steer: Steer | None = None,
    metered_kwh: Floats | None = None,
) -> Delivery:
    """`happened` has one scenario. `recorded_kwh` [device, step] is measured energy, and NaN where it is simulated.

    So is `metered_kwh` [home, step], the flow that a meter at the connection read. It holds any curtailment already.
    """
    steps, hours, network = len(terms.starts), terms.step_hours, fleet.network
    short, long = terms.planning_prices(terms.starts, commitment.price_eur_per_mwh)
    sites = sites_of(fleet, terms, happened, start.peaks)
    runs = ByRole(*(_Run(stores, steps, recorded_kwh) for stores in stores_of(fleet, terms, start, happened)))
    total, running, midway = sites.net_kwh.sum(0)[0], start.network, start
    actions: list[Action] = []
    flow, months, floor_kw = sites.net_kwh[:, 0].astype(float), terms.months, terms.peak_charges(fleet.homes.charges)[1]
    peak_kwh = sites.peak_kwh

    def state(step: int) -> State:
        *residents, sessions = (Traces(run.stores.keys, run.trace) for run in runs)
        under_way = (runs.visiting.stores.come < step) & (runs.visiting.stores.go > step)
        peaks = raised(start.peaks, months[:step], fleet.homes.ids, flow[:, :step] / hours, floor_kw)[0]
        return State(Traces.joined(*residents), take(sessions, under_way), running, peaks)

    for step in range(steps):
        midway = state(step) if step == watch else midway
        if steer and (news := steer(step, partial(state, step))):
            terms, commitment, policy = news
            short, long = terms.planning_prices(terms.starts, commitment.price_eur_per_mwh)
        homes = replace(cut(sites, step), peak_kwh=peak_kwh)
        moment = Moment(step, homes, ByRole(*(run.present(step) for run in runs)), total[:step], running)
        balance = Balance(commitment.position_kwh[step], short[step], long[step])
        actions.append(action := act(fleet, hours, balance, moment, policy(moment)))
        for run, now, chosen in zip(runs, moment.stores, action.energy_kwh, strict=True):
            run.advance(step, now, chosen)
            flow[:, step] += np.bincount(run.stores.devices.home, run.energy[:, step], len(sites))
        flow[:, step] += action.curtailed_kwh
        if metered_kwh is not None:
            flow[:, step] = np.where(np.isnan(metered_kwh[:, step]), flow[:, step], metered_kwh[:, step])
        peak_kwh = np.maximum(peak_kwh, flow[:, step])
        if network and action.network:
            running = network.after(running, action.network, hours)

    use = None
    if network:
        use = Use(*map(np.column_stack, zip(*(action.network or () for action in actions), strict=True)))
        running = network.at_midnight(use.generated_kwh, hours)
    by_device, level = (
        summing(np.concatenate([run.stores.device for run in runs]), len(fleet.devices)),
        _levels(fleet, runs),
    )
    energy, unserved = (
        by_device @ np.vstack([run.energy for run in runs]),
        by_device @ np.vstack([run.unserved for run in runs]),
    )
    arrivals = stores_of(fleet, terms, State.initial(fleet), happened).visiting
    asked = np.maximum(arrivals.target_kwh - arrivals.start_kwh, 0) * (arrivals.go <= steps)
    demand = by_device @ np.concatenate([*(run.stores.draw_kwh.sum((1, 2)) for run in runs[:2]), asked])
    curtailed = np.column_stack([action.curtailed_kwh for action in actions])
    curtailed = curtailed if metered_kwh is None else curtailed * np.isnan(metered_kwh)
    cycles = by_device @ np.concatenate([run.cycles() for run in runs])
    notes = [note for run in runs for note in shortfalls(fleet, terms, run.stores, run.unserved)]
    return Delivery(sites, energy, level, unserved, demand, cycles, curtailed, flow, state(steps), midway, notes, use)


def _levels(fleet: Fleet, runs: ByRole[_Run]) -> Floats:
    """Where two sessions share a step, the later one gives the level."""
    levels = np.full((len(fleet.devices), runs.cycling.level.shape[1]), np.nan)
    for run in runs:
        order = np.argsort(run.stores.come, kind="stable")
        row, step = np.nonzero(run.there[order] > 0)
        levels[run.stores.device[order[row]], step] = run.level[order[row], step]
    return levels
