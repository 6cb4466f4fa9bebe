"""The one causal simulator. A policy sees a step's measurements and the past, and nothing later."""

from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats, take
from optimization.conditions import sites_of
from optimization.delivery.course import ByDevice, Course, Totals
from optimization.delivery.shortfalls import Shortfall, worst_of
from optimization.delivery.step import Commitment, Divided, Policy
from optimization.fleet import Fleet, State, Traces
from optimization.market.peaks import raised
from optimization.market.terms import Terms
from optimization.network.assets import Use
from optimization.sites import Sites
from optimization.split import Split

SHARDS_AT_ONCE = 2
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
    watched: Mapping[int, State]
    """The state when each of the steps in `watch` began."""
    notes: list[str] = field(default_factory=list)
    network: Use | None = None

    @property
    def midway(self) -> State:
        return self.watched[min(self.watched)]


def deliver(
    fleet: Fleet,
    terms: Terms,
    commitment: Commitment,
    start: State,
    happened: Scenarios,
    policy: Policy,
    watch: int | Collection[int] = 0,
    recorded_kwh: Floats | None = None,
    steer: Steer | None = None,
    metered_kwh: Floats | None = None,
) -> Delivery:
    """`happened` has one scenario. `recorded_kwh` [device, step] is measured energy, and NaN where it is simulated.

    So is `metered_kwh` [home, step], the flow that a meter at the connection read. It holds any curtailment already.
    """
    steps, watch = len(terms.starts), watch if isinstance(watch, Collection) else [watch]
    day = _Day(fleet, (terms, commitment, policy), start, happened, watch, recorded_kwh, metered_kwh)
    for step in range(steps) if steer else ():
        if steer and (news := steer(step, partial(day.state, step))):
            day.advance(step)
            day.steering = news
    end, use = day.state(steps), None
    if fleet.network:
        use = Use(*map(np.column_stack, zip(*day.uses, strict=True)))
        end = replace(end, network=fleet.network.at_midnight(use.generated_kwh, terms.step_hours))
    watched = {step: day.state(step) if step < steps else start for step in watch}
    return Delivery(day.sites, *day.devices, day.curtailed, day.flow, end, watched, worst_of(day.shortfalls), use)


class _Day:
    """Each shard goes on alone until the state of all is asked for, so only a few policies are in memory at once.

    A shard aims at what its devices were planned to take, and at its share of whatever else the position needs.
    """

    def __init__(
        self,
        fleet: Fleet,
        steering: tuple[Terms, Commitment, Policy],
        start: State,
        happened: Scenarios,
        watch: Collection[int],
        recorded_kwh: Floats | None,
        metered_kwh: Floats | None,
    ) -> None:
        (terms, _, policy), self.steering, self._watch = steering, steering, watch
        self._split = split = policy.split if isinstance(policy, Divided) else Split.of(fleet, 1)
        self._start, self._steps = start, len(terms.starts)
        self.sites = sites_of(fleet, terms, happened, start.peaks)
        self._net_kwh = self.sites.net_kwh.sum(0)[0]
        self.flow, self.curtailed = np.zeros((2, len(fleet.homes), self._steps))
        self.devices = ByDevice(*np.zeros((3, len(fleet.devices), self._steps)), *np.zeros((2, len(fleet.devices))))
        self.uses, self._shortfalls = list[Use](), dict[int, list[Shortfall]]()
        self._courses, self._states = dict[int, Course](), dict[tuple[int, int], State]()

        def course(shard: int) -> Course:
            homes, devices = split.shard_of_home == shard, split.shard_of_device == shard
            recorded = None if recorded_kwh is None else recorded_kwh[devices]
            metered = None if metered_kwh is None else metered_kwh[homes]
            sites = take(self.sites, homes) if len(split) > 1 else self.sites
            return Course(split.fleet(shard), terms, split.state(shard, start), happened, sites, recorded, metered)

        self._begin = course

    @property
    def shortfalls(self) -> list[Shortfall]:
        return [each for shard in sorted(self._shortfalls) for each in self._shortfalls[shard]]

    def state(self, step: int) -> State:
        """When a step begins: the one that the day has reached, a later one, or one that is watched."""
        self.advance(step)
        terms, fleet, parts = (
            self.steering[0],
            self._split.whole,
            [self._states[step, n] for n in range(len(self._split))],
        )
        residents = Traces.joined(*(part.residents for part in parts))
        if len(parts) > 1:
            residents = residents.of(self._start.residents.names, self._start.residents.level_kwh)
        flow_kw, floor_kw = self.flow[:, :step] / terms.step_hours, terms.peak_charges(fleet.homes.charges)[1]
        peaks = raised(self._start.peaks, terms.months[:step], fleet.homes.ids, flow_kw, floor_kw)[0]
        return State(residents, Traces.joined(*(part.sessions for part in parts)), parts[0].network, peaks)

    def advance(self, until: int) -> None:
        if (until, 0) in self._states:
            return
        self._states = {key: state for key, state in self._states.items() if key[0] in self._watch}
        if len(self._split) == 1:
            self._advance(until, 0)
            return
        with ThreadPoolExecutor(SHARDS_AT_ONCE, "flexbid-shard") as pool:
            list(pool.map(partial(self._advance, until), range(len(self._split))))

    def _advance(self, until: int, shard: int) -> None:
        (terms, commitment, policy), share = self.steering, self._split.shares[shard]
        course, position = self._courses.pop(shard, None) or self._begin(shard), commitment.position_kwh
        if isinstance(policy, Divided):
            unplanned = position - self._net_kwh - policy.planned_kwh.sum(0)
            position = course.own_net_kwh + policy.planned_kwh[shard] + share * unplanned
            policy = policy.of_shard(shard)
        totals = Totals(
            self._net_kwh, position, *terms.planning_prices(terms.starts, commitment.price_eur_per_mwh), share
        )
        while course.step < until:
            if course.step in self._watch:
                self._states[course.step, shard] = course.state()
            course.advance(policy, totals)
        homes, self._states[until, shard] = self._split.shard_of_home == shard, course.state()
        self.flow[homes], self.curtailed[homes] = course.flow_kwh, course.curtailed_kwh
        if until < self._steps:
            self._courses[shard] = course
            return
        for whole, part in zip(self.devices, course.by_device(), strict=True):
            whole[self._split.shard_of_device == shard] = part
        self.uses, self._shortfalls[shard] = course.uses, course.shortfalls()
