"""The one simulator of a delivery day. It is causal: a policy sees the present step and the past, and nothing later."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from forecasting.arrays import Allocator
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Flags, Floats
from optimization.delivery.activation import Activation, HeldReserves, allocate_by_product, write_batteries
from optimization.delivery.realized import RealizedDay
from optimization.delivery.shard import (
    DeviceResults,
    PortfolioSignals,
    ShardLeg,
    ShardProgress,
    ShardSimulation,
    simulate_leg,
)
from optimization.delivery.shortfalls import Shortfall, worst_of
from optimization.delivery.step import Commitment, Policy, ShardedPolicy
from optimization.fleet import Fleet, LastFull, Peaks, State, Traces
from optimization.market.terms import Terms
from optimization.network.assets import AssetDispatch
from optimization.sites import Sites
from optimization.split import Split

IntradayHook = Callable[[int, Callable[[], State]], tuple[Terms, Commitment, Policy] | None]
"""Called at the start of each step with that step and a function that returns the state.

It may return new planning prices (in the terms), a new position and a new policy, which apply from that step on.
"""


@dataclass(frozen=True)
class Delivery:
    """What the devices and homes did on one day. Large arrays by step may be on disk, and are then read by rows."""

    realized: RealizedDay
    energy_kwh: Floats
    """[device, step]"""
    level_kwh: Floats
    """[device, step], at the end of the step. An EV's level is NaN while it is away."""
    unserved_kwh: Floats
    """[device, step]"""
    demand_kwh: Floats
    """[device]: its heat draws, or the energy requested by its sessions that ended on this day."""
    cycles: Floats
    """[device]: the equivalent full cycles that this day added. For an EV, only those that discharging added."""
    curtailed_kwh: Floats
    """[home, step]"""
    flow_kwh: Floats
    """[home, step], at the connection. Import is positive."""
    end: State
    watched: Mapping[int, State]
    """The state at the start of each step that `deliver` was asked to `watch`."""
    notes: list[str] = field(default_factory=list)
    """The largest shortfalls, in words."""
    network: AssetDispatch | None = None
    reserves: HeldReserves | None = None
    """None if the terms have no reserves. Energies and flows include the response."""

    @property
    def sites(self) -> Sites:
        """All homes at once, in memory."""
        return self.realized.whole.sites

    @property
    def midway(self) -> State:
        """The state at the start of the first watched step."""
        return self.watched[min(self.watched)]


def deliver(
    fleet: Fleet,
    terms: Terms,
    commitment: Commitment,
    start: State,
    realized: Scenarios,
    policy: Policy,
    watch: int | Collection[int] = 0,
    recorded_kwh: Floats | None = None,
    steer: IntradayHook | None = None,
    metered_kwh: Floats | None = None,
    *,
    parallel_map: Callable[..., Iterable[Any]] = map,
    activation: Activation | None = None,
    allocate: Allocator = np.empty,
) -> Delivery:
    """Simulate a day under a policy, from the state `start`.

    Args:
        realized: What really happened, as a single scenario. Its arrays by home may be on disk, like the others.
        watch: The steps at whose start the state is kept, for `Delivery.watched`.
        recorded_kwh: [device, step] measured energy, which replaces the policy's. NaN where it is to be simulated.
        steer: Lets intraday trades and new plans take effect during the day.
        metered_kwh: [home, step] flow that a meter at the connection read, or NaN. It includes any curtailment.
        parallel_map: Runs the shards of a `ShardedPolicy`, in threads or on other machines.
        activation: The frequency and the calls that reserves respond to. By default the frequency is typical.
        allocate: Allocates the results of a `ShardedPolicy`, which are written shard by shard.
    """
    steps = len(terms.starts)
    watched_steps = watch if isinstance(watch, Collection) else [watch]
    simulation = _PortfolioSimulation(
        fleet,
        terms,
        commitment,
        policy,
        start,
        realized,
        watched_steps,
        recorded_kwh,
        metered_kwh,
        parallel_map,
        allocate,
    )
    if terms.reserves:
        simulation.hold_reserves(activation or Activation.typical(terms.reserves.rules, steps))
    if steer:
        for step in range(steps):
            update = steer(step, partial(simulation.state, step))
            if update:
                simulation.advance(step)
                simulation.terms, simulation.commitment, simulation.policy = update

    end = simulation.state(steps)
    asset_dispatch = None
    if fleet.network:
        asset_dispatch = AssetDispatch(*map(np.column_stack, zip(*simulation.asset_dispatch, strict=True)))
        end = replace(end, network=fleet.network.at_midnight(asset_dispatch.generated_kwh, terms.step_hours))
    return Delivery(
        realized=simulation.realized,
        **simulation.device_results._asdict(),
        curtailed_kwh=simulation.curtailed_kwh,
        flow_kwh=simulation.flow_kwh,
        end=end,
        watched={step: simulation.state(step) if step < steps else start for step in watched_steps},
        notes=worst_of(simulation.shortfalls()),
        network=asset_dispatch,
        reserves=simulation.reserves,
    )


class _PortfolioSimulation:
    """Runs the shards and joins their results.

    Each shard runs on alone until the state of all is needed, so only a few shards' policies are in memory at once.
    """

    def __init__(
        self,
        fleet: Fleet,
        terms: Terms,
        commitment: Commitment,
        policy: Policy,
        start: State,
        realized: Scenarios,
        watched_steps: Collection[int],
        recorded_kwh: Floats | None,
        metered_kwh: Floats | None,
        parallel_map: Callable[..., Iterable[Any]],
        allocate: Allocator,
    ) -> None:
        # These three may be replaced during the day.
        self.terms = terms
        self.commitment = commitment
        self.policy = policy

        self._start = start
        self._watched_steps = tuple(watched_steps)
        self._recorded_kwh = recorded_kwh
        self._metered_kwh = metered_kwh
        self._parallel_map = parallel_map
        self._split = policy.split if isinstance(policy, ShardedPolicy) else Split.of(fleet, 1)
        self._steps = len(terms.starts)
        self.realized = RealizedDay(self._split, terms, realized, start.peaks)
        self._net_load_kwh = self.realized.net_load_kwh.sum(0)

        if len(self._split) == 1:
            allocate = np.empty
        self._allocate = allocate
        by_home = (len(fleet.homes), self._steps)
        by_device = (len(fleet.devices), self._steps)
        self.flow_kwh = allocate(by_home, float)
        self.curtailed_kwh = allocate(by_home, float)
        self.device_results = DeviceResults(
            energy_kwh=allocate(by_device, float),
            level_kwh=allocate(by_device, float),
            unserved_kwh=allocate(by_device, float),
            demand_kwh=np.empty(len(fleet.devices)),
            cycles=np.empty(len(fleet.devices)),
        )
        self.asset_dispatch: list[AssetDispatch] = []
        self.reserves: HeldReserves | None = None
        self._shortfalls: dict[int, list[Shortfall]] = {}
        self._paused: dict[int, ShardSimulation] = {}
        self._states: dict[tuple[int, int], State] = {}
        """By step and shard."""

    def hold_reserves(self, activation: Activation) -> None:
        """Simulate the reserves too. Call it before the first step."""
        batteries = int(self._split.whole.devices.roles.cycling.sum())
        held_kw = allocate_by_product(self._allocate, batteries, self._steps)
        self.reserves = HeldReserves(activation, held_kw, self._allocate(self.flow_kwh.shape, float))

    def _batteries_of(self, shard: int) -> Flags:
        return self._split.shard_of_device[self._split.whole.devices.roles.cycling] == shard

    def shortfalls(self) -> list[Shortfall]:
        return [shortfall for shard in sorted(self._shortfalls) for shortfall in self._shortfalls[shard]]

    def state(self, step: int) -> State:
        """Return the state at the start of a step: the one that the day has reached, a later one, or a watched one."""
        self.advance(step)
        parts = [self._states[step, shard] for shard in range(len(self._split))]
        stationary = Traces.joined(*(part.residents for part in parts))
        if len(parts) > 1:
            # Restore the fleet's order.
            stationary = stationary.of(self._start.residents.names, self._start.residents.level_kwh)
        sessions = Traces.joined(*(part.sessions for part in parts))
        peaks = self._joined_peaks(parts) if step else self._start.peaks
        return State(stationary, sessions, parts[0].network, peaks, LastFull.joined([part.last_full for part in parts]))

    def _joined_peaks(self, parts: list[State]) -> Peaks:
        """Return the shards' peaks in the fleet's order. Each has some once a step is over."""
        home_ids = self._split.whole.homes.ids
        kw = np.empty(len(home_ids))
        for shard, part in enumerate(parts):
            assert part.peaks is not None
            kw[self._split.shard_of_home == shard] = part.peaks.kw
            month = part.peaks.month
        return Peaks(month, home_ids, kw)

    def advance(self, until: int) -> None:
        """Run every shard up to the start of step `until`."""
        if (until, 0) in self._states:
            return
        self._states = {key: state for key, state in self._states.items() if key[0] in self._watched_steps}
        shards = range(len(self._split))
        legs = (self._leg(shard, until) for shard in shards)
        run_each = map if len(shards) == 1 else self._parallel_map
        for shard, progress in enumerate(run_each(simulate_leg, legs)):
            self._collect(shard, progress)

    def _starter(self, shard: int) -> Callable[[], ShardSimulation]:
        """Return a call that sets up a shard's simulation, and that holds only that shard's data."""
        split = self._split
        homes = split.shard_of_home == shard
        devices = split.shard_of_device == shard
        return partial(
            ShardSimulation,
            realized=self.realized.shard(shard),
            start=replace(split.state(shard, self._start), peaks=None),  # The realized shard has its own.
            recorded_kwh=None if self._recorded_kwh is None else self._recorded_kwh[devices],
            metered_kwh=None if self._metered_kwh is None else self._metered_kwh[homes],
            activation=self.reserves.activation.of_batteries(self._batteries_of(shard)) if self.reserves else None,
        )

    def _leg(self, shard: int, until: int) -> ShardLeg:
        policy = self.policy
        position = self.commitment.position_kwh
        share = self._split.shares[shard]
        if isinstance(policy, ShardedPolicy):
            # A shard aims at its devices' planned energy, plus its share of whatever else the position needs.
            unplanned = position - self._net_load_kwh - policy.planned_kwh.sum(0)
            position = self.realized.net_load_kwh[shard] + policy.planned_kwh[shard] + share * unplanned
            policy = policy.of_shard(shard)
        short, long = self.terms.planning_prices(self.terms.starts, self.commitment.price_eur_per_mwh)
        return ShardLeg(
            simulation=self._paused.pop(shard) if shard in self._paused else self._starter(shard),
            policy=policy,
            signals=PortfolioSignals(self._net_load_kwh, position, short, long, share),
            until=until,
            watched_steps=self._watched_steps,
        )

    def _collect(self, shard: int, progress: ShardProgress) -> None:
        for step, state in progress.states.items():
            self._states[step, shard] = state
        if isinstance(progress.outcome, ShardSimulation):
            self._paused[shard] = progress.outcome
            return
        day = progress.outcome
        homes = self._split.shard_of_home == shard
        self.flow_kwh[homes] = day.flow_kwh
        self.curtailed_kwh[homes] = day.curtailed_kwh
        for whole, part in zip(self.device_results, day.devices, strict=True):
            whole[self._split.shard_of_device == shard] = part
        if self.reserves:
            write_batteries(self.reserves.held_kw, self._batteries_of(shard), day.held_kw)
            self.reserves.counterflow_kwh[homes] = day.counterflow_kwh
        self.asset_dispatch = day.asset_dispatch
        self._shortfalls[shard] = day.shortfalls
