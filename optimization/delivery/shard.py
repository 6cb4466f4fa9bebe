"""The simulation of one shard of homes, step by step through a day. A small portfolio is a single shard."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optimization import aging
from optimization.arrays import Floats, StepCutter, sum_matrix, take, with_columns
from optimization.conditions import build_stores, sessions_in
from optimization.delivery.activation import Activation
from optimization.delivery.merit_order import Balance
from optimization.delivery.realized import RealizedShard
from optimization.delivery.shortfalls import Shortfall, overdue_heatings, shortfalls
from optimization.delivery.step import Observation, Policy, act
from optimization.devices import ByRole
from optimization.fleet import LastFull, Peaks, State, Traces, update_peaks
from optimization.full_heating import hours_until_due, is_full, last_full_s
from optimization.market.reserves import FCR, PRODUCTS
from optimization.network.assets import AssetDispatch
from optimization.stores import Stores


@dataclass(frozen=True)
class PortfolioSignals:
    """All that a shard learns about the portfolio. Arrays are [step], and no value is read before its step."""

    net_load_kwh: Floats
    """Of the whole portfolio."""
    position_kwh: Floats
    """This shard's part of the position."""
    short_eur_per_kwh: Floats
    long_eur_per_kwh: Floats
    share: float
    """This shard's share of the portfolio's corrections."""


class DeviceResults(NamedTuple):
    """The fields of `Delivery` that have a row for each device."""

    energy_kwh: Floats
    level_kwh: Floats
    unserved_kwh: Floats
    demand_kwh: Floats
    cycles: Floats


class _Trajectories:
    """The energy, level and unserved energy of one role's stores, each [store, step], filled in as the day goes on."""

    def __init__(self, stores: Stores, steps: int, recorded_kwh: Floats | None) -> None:
        self.stores = stores
        self.trace_kwh = stores.past_kwh
        """[store, point]: the open rainflow turning points, which end at the present level."""
        self.connected_share = stores.plugged(0, steps)
        self.energy_kwh, self.level_kwh, self.unserved_kwh = np.zeros((3, len(stores), steps))
        self._recorded_kwh = None
        if recorded_kwh is not None:
            # Sessions of one EV that share a step split its measured energy in proportion to their time.
            device_share = (sum_matrix(stores.device, len(recorded_kwh)) @ self.connected_share)[stores.device]
            self._recorded_kwh = recorded_kwh[stores.device] * self.connected_share / np.maximum(device_share, 1e-12)
        self._wears = stores.devices.wears
        self._leaving_step = np.ceil(stores.departure) - 1
        self._steps_with_departures = set(self._leaving_step.tolist())

        is_connected = self.connected_share > 0
        changes = np.flatnonzero((is_connected[:, 1:] != is_connected[:, :-1]).any(0)) + 1
        self._steps_with_changes = set(changes.tolist())
        self._connect(0)

    def _connect(self, step: int) -> None:
        """Select the stores that are connected in a step. They stay the same until one arrives or leaves."""
        self._rows = np.flatnonzero(self.connected_share[:, step] > 0)
        are_all_connected = len(self._rows) == len(self.stores)
        self._connected = StepCutter(self.stores if are_all_connected else take(self.stores, self._rows))
        self._connected_wear = bool(self._wears[self._rows].any())

    def connected(self, step: int) -> Stores:
        """Return the stores that are connected in the next step, cut to it and at their present levels."""
        if step in self._steps_with_changes:
            self._connect(step)
        return self._connected.at(step, past_kwh=self.trace_kwh[self._rows])

    def measured_or(self, step: int, chosen_kwh: Floats) -> Floats:
        """Return the connected stores' energy in a step: the measured one, or else the chosen one."""
        if self._recorded_kwh is None:
            return chosen_kwh
        recorded = self._recorded_kwh[self._rows, step]
        return np.where(np.isnan(recorded), chosen_kwh, recorded)

    def advance(self, step: int, connected: Stores, energy: Floats, further_loss_kwh: Floats | float) -> None:
        """Apply the step's energy to the connected stores."""
        rows = self._rows
        level = self.level_kwh[:, step]  # A view, which is updated in place.
        level[:] = self.trace_kwh[:, -1]
        if len(rows):
            unclipped = connected.level_after(energy) - further_loss_kwh
            clipped = np.maximum(unclipped, 0)
            level[rows] = np.minimum(clipped, connected.devices.capacity_kwh)
            self.energy_kwh[rows, step] = energy
            self.unserved_kwh[rows, step] = np.minimum(clipped - unclipped, connected.draw_kwh[:, 0, 0])
        if step in self._steps_with_departures:
            is_leaving = self._leaving_step == step
            self.unserved_kwh[is_leaving, step] = np.maximum(self.stores.target_kwh - level, 0)[is_leaving]
        if self._connected_wear:
            self.trace_kwh = aging.residue(np.concatenate([self.trace_kwh, level[:, None]], axis=1))
        else:
            self.trace_kwh = level[:, None].copy()

    def added_cycles(self) -> Floats:
        """Return the equivalent full cycles that the day added to each store.

        A session's cycles leave out those of charging straight from its first level to its last.
        """
        devices = self.stores.devices

        def cycles(trace: Floats) -> Floats:
            return aging.full_cycles(devices, trace) - devices.visits * aging.full_cycles(devices, trace[:, [0, -1]])

        past = self.stores.past_kwh
        return (cycles(np.hstack([past, self.level_kwh])) - cycles(past)).round(12)


class ShardSimulation:
    """One shard's homes and stores. The arguments are those of `deliver`, cut to the shard."""

    def __init__(
        self,
        realized: RealizedShard,
        start: State,
        recorded_kwh: Floats | None,
        metered_kwh: Floats | None,
        activation: Activation | None = None,
    ) -> None:
        fleet = realized.fleet
        terms = realized.terms
        sites = realized.sites
        self._activation = activation
        self._fleet = fleet
        self._terms = terms
        self._realized = realized
        self._sites = StepCutter(sites)
        self._metered_kwh = metered_kwh
        by_role = build_stores(fleet, terms, start, realized.scenario)
        self._trajectories = ByRole(*(_Trajectories(stores, len(terms.starts), recorded_kwh) for stores in by_role))
        self._last_full_s = last_full_s(by_role.thermal.devices, start.last_full, terms.starts[0].timestamp())
        self._network_state = start.network
        self._has_full_heating = np.isfinite(fleet.devices.full_every_days).any()
        self._peak_kwh = sites.peak_kwh

        self.step = 0
        """The next step to simulate."""
        self.asset_dispatch: list[AssetDispatch] = []
        self.net_load_kwh = sites.net_kwh.sum(0)[0]
        """[step]"""
        self.flow_kwh = sites.net_kwh[:, 0].astype(float)
        """[home, step]. It starts as the net load, and each step adds its devices and curtailment."""
        self.curtailed_kwh = np.zeros_like(self.flow_kwh)
        steps = len(terms.starts) if activation else 0
        self.held_kw = np.zeros((len(PRODUCTS), len(by_role.cycling), steps))
        """[product, battery, step]. Without reserves, this and the counterflow have no steps."""
        self.counterflow_kwh = np.zeros((len(sites), steps))

    def state(self) -> State:
        """Return the state at the start of the next step."""
        *stationary, sessions = (Traces(role.stores.keys, role.trace_kwh) for role in self._trajectories)
        evs = self._trajectories.sessions.stores
        is_under_way = (evs.arrival < self.step) & (evs.departure > self.step)
        last_full = LastFull.of(self._trajectories.thermal.stores.devices, self._last_full_s)
        return State(
            residents=Traces.joined(*stationary),
            sessions=take(sessions, is_under_way),
            network=self._network_state,
            peaks=self._peaks(),
            last_full=last_full,
        )

    def _peaks(self) -> Peaks | None:
        terms = self._terms
        homes = self._fleet.homes
        in_peak_hours = self._realized.sites.in_peak_hours[:, 0, : self.step]
        flow_kw = self.flow_kwh[:, : self.step] * (in_peak_hours / terms.step_hours)
        _, floor_kw = terms.peak_charges(homes.charges)
        peaks, _ = update_peaks(self._realized.peaks, terms.months[: self.step], homes.ids, flow_kw, floor_kw)
        return peaks

    def _time_s(self, step: int) -> float:
        return float(self._terms.starts[0].timestamp() + 3600 * self._terms.step_hours * step)

    def _connected(self, step: int) -> ByRole[Stores]:
        stores = ByRole(*(role.connected(step) for role in self._trajectories))
        if not self._has_full_heating:
            return stores
        due_hours = hours_until_due(stores.thermal.devices, self._last_full_s, self._time_s(step))
        return stores._replace(thermal=with_columns(stores.thermal, full_within_hours=due_hours))

    def advance(self, policy: Policy, signals: PortfolioSignals) -> None:
        """Simulate one step."""
        step = self.step
        hours = self._terms.step_hours
        observation = Observation(
            step=step,
            sites=self._sites.at(step, peak_kwh=self._peak_kwh),
            stores=self._connected(step),
            earlier_net_load_kwh=signals.net_load_kwh[:step],
            network=self._network_state,
            elsewhere_kwh=signals.net_load_kwh[step] - self.net_load_kwh[step],
        )
        response = policy(observation)
        if response.unseen_kwh:
            response = response._replace(unseen_kwh=signals.share * response.unseen_kwh)
        balance = Balance(signals.position_kwh[step], signals.short_eur_per_kwh[step], signals.long_eur_per_kwh[step])
        action = act(self._fleet, hours, balance, observation, response)

        batteries = observation.stores.cycling
        chosen_kwh = action.energy_kwh
        activation = self._activation
        if activation and action.held_kw is not None:
            self.held_kw[:, :, step] = activation.holdings_kw(step, action.held_kw)
            with_response = activation.energy_kwh(step, batteries, chosen_kwh.cycling, self.held_kw[:, :, step], hours)
            chosen_kwh = chosen_kwh._replace(cycling=with_response)
        energy_kwh = ByRole(
            *(role.measured_or(step, kwh) for role, kwh in zip(self._trajectories, chosen_kwh, strict=True))
        )
        losses_kwh: ByRole[Floats | float] = ByRole(0.0, 0.0, 0.0)
        if activation:
            by_holding = activation.loss_kwh(step, batteries, energy_kwh.cycling, self.held_kw[:, :, step], hours)
            losses_kwh = losses_kwh._replace(cycling=by_holding)

        flow = self.flow_kwh[:, step]  # A view, which is updated in place.
        for role, stores, energy, loss in zip(
            self._trajectories, observation.stores, energy_kwh, losses_kwh, strict=True
        ):
            role.advance(step, stores, energy, loss)
            flow += np.bincount(role.stores.devices.home, role.energy_kwh[:, step], len(flow))
        if self._has_full_heating:
            thermal = self._trajectories.thermal
            self._last_full_s[is_full(thermal.stores.devices, thermal.level_kwh[:, step])] = self._time_s(step + 1)
        flow += action.curtailed_kwh
        self.curtailed_kwh[:, step] = action.curtailed_kwh
        if self._metered_kwh is not None:
            is_metered = ~np.isnan(self._metered_kwh[:, step])
            flow[is_metered] = self._metered_kwh[is_metered, step]
            self.curtailed_kwh[is_metered, step] = 0.0
        if activation:
            fcr_kw = np.bincount(batteries.devices.home, self.held_kw[FCR, :, step], len(flow)).astype(float)
            self.counterflow_kwh[:, step] = activation.counterflow_kwh(step, flow, fcr_kw, hours)

        self._peak_kwh = np.maximum(self._peak_kwh, flow * observation.sites.in_peak_hours[:, 0, 0])
        if self._fleet.network and action.network:
            self._network_state = self._fleet.network.after(self._network_state, action.network, hours)
            self.asset_dispatch.append(action.network)
        self.step += 1

    def device_results(self) -> DeviceResults:
        """Return the results by device, with the sessions of each EV added up."""
        fleet = self._fleet
        roles = self._trajectories
        by_device = sum_matrix(np.concatenate([role.stores.device for role in roles]), len(fleet.devices))
        on_arrival = sessions_in(fleet.devices, self._realized.scenario, self._terms.step_hours)
        requested = np.maximum(on_arrival.target_kwh - on_arrival.start_kwh, 0) * (on_arrival.departure <= self.step)
        draws = [role.stores.draw_kwh.sum((1, 2)) for role in (roles.cycling, roles.thermal)]
        return DeviceResults(
            energy_kwh=by_device @ np.vstack([role.energy_kwh for role in roles]),
            level_kwh=self._device_levels(),
            unserved_kwh=by_device @ np.vstack([role.unserved_kwh for role in roles]),
            demand_kwh=by_device @ np.concatenate([*draws, requested]),
            cycles=by_device @ np.concatenate([role.added_cycles() for role in roles]),
        )

    def shortfalls(self) -> list[Shortfall]:
        found = []
        for role in self._trajectories:
            found += shortfalls(self._fleet, self._terms, role.stores, role.unserved_kwh)
        tanks = self._trajectories.thermal.stores.devices
        return found + overdue_heatings(tanks, hours_until_due(tanks, self._last_full_s, self._time_s(self.step)))

    def _device_levels(self) -> Floats:
        """Return [device, step] levels, NaN while an EV is away. Of two sessions in one step, the later one counts."""
        levels = np.full((len(self._fleet.devices), len(self._terms.starts)), np.nan)
        for role in self._trajectories:
            by_arrival = np.argsort(role.stores.arrival, kind="stable")
            rank, step = np.nonzero(role.connected_share[by_arrival] > 0)
            row = by_arrival[rank]
            levels[role.stores.device[row], step] = role.level_kwh[row, step]
        return levels


@dataclass(frozen=True)
class ShardLeg:
    """A stretch of one shard's day under one policy. It refers to no other shard, so it can be sent to a worker."""

    simulation: ShardSimulation | Callable[[], ShardSimulation]
    """Where an earlier leg paused, or a call that sets up the day."""
    policy: Policy
    signals: PortfolioSignals
    until: int
    """The step at whose start the leg ends."""
    watched_steps: tuple[int, ...]


class ShardDay(NamedTuple):
    """The results of a shard's whole day, apart from its states."""

    devices: DeviceResults
    flow_kwh: Floats
    curtailed_kwh: Floats
    held_kw: Floats
    counterflow_kwh: Floats
    asset_dispatch: list[AssetDispatch]
    shortfalls: list[Shortfall]


class ShardProgress(NamedTuple):
    """Where a shard stands after a leg."""

    states: dict[int, State]
    """At the start of each watched step of the leg, and at its end."""
    outcome: ShardSimulation | ShardDay
    """The paused simulation, or the results if the day is over."""


def simulate_leg(leg: ShardLeg) -> ShardProgress:
    """Run a shard to the end of a leg."""
    simulation = leg.simulation if isinstance(leg.simulation, ShardSimulation) else leg.simulation()
    states = {}
    while simulation.step < leg.until:
        if simulation.step in leg.watched_steps:
            states[simulation.step] = simulation.state()
        simulation.advance(leg.policy, leg.signals)
    states[leg.until] = simulation.state()
    if leg.until < simulation.flow_kwh.shape[1]:
        return ShardProgress(states, simulation)
    day = ShardDay(
        devices=simulation.device_results(),
        flow_kwh=simulation.flow_kwh,
        curtailed_kwh=simulation.curtailed_kwh,
        held_kw=simulation.held_kw,
        counterflow_kwh=simulation.counterflow_kwh,
        asset_dispatch=simulation.asset_dispatch,
        shortfalls=simulation.shortfalls(),
    )
    return ShardProgress(states, day)
