"""Simulated homes, which replay a day's real load, PV, draws and sessions, and whose devices take setpoints.

A device follows its setpoint while that is valid, as far as it can. Otherwise it follows its own rule, without regard
to its home's limit. In both cases an empty thermal store heats enough to serve its draw. A battery that holds FCR
adds its response to the frequency, which is constant within a tick.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flows.control.gateways.protocol import DeviceReading, LiveReading, MeterReading, PvLimit, Setpoint
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Flags, Floats, cut, take
from optimization.conditions import build_sites, build_stores, limit_by_pv
from optimization.delivery.step import partial_step_stores
from optimization.devices import ByRole
from optimization.fleet import Fleet, State
from optimization.frequency import FcrResponse
from optimization.market.reserves import ReserveRules
from optimization.market.terms import Terms
from optimization.own_rules import own_energy, self_consumption_kwh
from optimization.stores import Stores

LIMIT_TOLERANCE_KWH = 1e-3
"""A home may exceed its limit by this much in a tick without it being counted."""
NOTICEABLE_KWH = 0.01
"""An EV that lacks no more than this at its departure is not reported as short."""


class _Tick(NamedTuple):
    """What happens in the tick that begins now."""

    is_connected: ByRole[Flags]
    stores: ByRole[Stores]
    """The connected ones, for the length of the tick."""
    power_kw: ByRole[Floats]
    flow_kw: Floats
    """[home]: the power at the connection, with import positive."""
    pv_kw: Floats


class SimulatedHomes:
    """The state of all simulated homes and their devices, which `advance` moves through the day.

    Time moves in ticks of `tick_s`, which divides the step. A `silent` device neither reports nor listens, from
    `silent_after_s` of the day on. `responses` has the response to the frequency in each tick.
    The sites' series are [home, scenario, step], so `[:, 0, 0]` takes the only scenario of a one-step cut.
    """

    def __init__(
        self,
        fleet: Fleet,
        terms: Terms,
        realized: Scenarios,
        tick_s: float,
        silent: Flags,
        *,
        silent_after_s: Floats | float = 0.0,
        responses: Sequence[FcrResponse] = (),
    ) -> None:
        self.fleet = fleet
        self.tick_s = tick_s
        self.step_s = 3600 * terms.step_hours
        self.steps = len(terms.starts)
        self.first_s = terms.starts[0].timestamp()
        self.now_s = self.first_s
        self.beyond_limits_kwh = 0.0
        self.flow_kwh = np.zeros((len(fleet.homes), self.steps))
        self.fcr_held_kw = np.zeros(round(self.steps * self.step_s / tick_s))
        """[tick]: the FCR that the batteries were told to hold, and had the power and the energy for."""

        self._silent_from_s = np.where(silent, self.first_s + silent_after_s, np.inf)
        self._responses = responses
        self._reserves = terms.reserves
        self._fcr_kw = np.zeros(len(fleet.devices))
        self._sites = build_sites(fleet, terms, realized)
        self._stores = build_stores(fleet, terms, State.initial(fleet), realized, sun=False)
        self._levels = ByRole(*(stores.start_kwh.copy() for stores in self._stores))
        self._device_rows = {device_id: row for row, device_id in enumerate(fleet.devices.ids)}
        self._home_rows = {home_id: row for row, home_id in enumerate(fleet.homes.ids)}
        self._setpoint_kw, self._setpoint_until_s = np.zeros((2, len(fleet.devices)))
        self._pv_limit_kw, self._pv_limit_until_s = np.zeros((2, len(fleet.homes)))

    def receive(self, setpoint: Setpoint) -> None:
        if isinstance(setpoint, PvLimit):
            row = self._home_rows[setpoint.home_id]
            self._pv_limit_kw[row] = setpoint.pv_limit_kw
            self._pv_limit_until_s[row] = setpoint.valid_until_s
        else:
            row = self._device_rows[setpoint.device_id]
            self._setpoint_kw[row] = setpoint.power_kw
            self._setpoint_until_s[row] = setpoint.valid_until_s
            self._fcr_kw[row] = setpoint.fcr_kw or 0.0

    def readings(self) -> list[LiveReading]:
        """Return what the devices and the meters report at this moment."""
        tick = self._tick()
        ids = self.fleet.devices.ids
        # A device that no role has connected is an EV that is away.
        devices = [DeviceReading(device_id, self.now_s, power_kw=0.0, plugged_in=False) for device_id in ids]
        for stores, power_kw in zip(tick.stores, tick.power_kw, strict=True):
            for row, device in enumerate(stores.device.tolist()):
                reading = DeviceReading(
                    ids[device], self.now_s, round(power_kw[row], 4), round(stores.start_kwh[row], 4)
                )
                if stores.devices.visits[row]:
                    ready_by_s = self.first_s + self.step_s * stores.deadline[row]
                    reading = reading._replace(
                        plugged_in=True, target_kwh=stores.target_kwh[row], ready_by_s=ready_by_s
                    )
                devices[device] = reading

        readings: list[LiveReading] = [devices[row] for row in np.flatnonzero(~self._silent).tolist()]
        meters = zip(self.fleet.homes.ids, tick.flow_kw.round(4).tolist(), tick.pv_kw.round(4).tolist(), strict=True)
        readings += [MeterReading(home_id, self.now_s, flow_kw, pv_kw) for home_id, flow_kw, pv_kw in meters]
        return readings

    def advance(self) -> None:
        """Move on by one tick."""
        tick = self._tick()
        hours = self.tick_s / 3600
        if self._reserves:
            self.fcr_held_kw[self._tick_number()] = self._deliverable_fcr_kw(tick.stores.cycling, self._reserves.rules)
        for levels, rows, stores, kw in zip(self._levels, tick.is_connected, tick.stores, tick.power_kw, strict=True):
            levels[rows] = np.clip(stores.level_after(kw * hours), 0, stores.devices.capacity_kwh)
        step = self._step()
        share = self.tick_s / self.step_s
        least, most = (share * limit[:, 0, 0] for limit in cut(self._sites, step).flow_limits_kwh())
        flow_kwh = tick.flow_kw * hours
        excess_kwh = np.maximum(flow_kwh - most, least - flow_kwh)
        self.beyond_limits_kwh += float(np.maximum(excess_kwh - LIMIT_TOLERANCE_KWH, 0).sum())
        self.flow_kwh[:, step] += flow_kwh
        self.now_s += self.tick_s

    def short_kwh(self) -> dict[str, float]:
        """Return what each EV that is not silent lacked at its departure, of what its charger could have given."""
        sessions = self._stores.sessions
        at_full_power = sessions.start_kwh + sessions.stored(sessions.power_kwh()[0].sum((1, 2)))
        lacking = np.minimum(sessions.target_kwh, at_full_power) - self._levels.sessions
        lacking = lacking * (sessions.departure <= self.steps) * ~self._silent[sessions.device]
        by_session = zip(sessions.devices.ids, lacking, strict=True)
        return {device_id: float(kwh) for device_id, kwh in by_session if kwh > NOTICEABLE_KWH}

    @property
    def _silent(self) -> Flags:
        return self._silent_from_s <= self.now_s

    @property
    def _has_setpoint(self) -> Flags:
        return (self._setpoint_until_s > self.now_s) & ~self._silent

    def _tick_number(self) -> int:
        return min(round((self.now_s - self.first_s) / self.tick_s), len(self.fcr_held_kw) - 1)

    def _deliverable_fcr_kw(self, batteries: Stores, rules: ReserveRules) -> float:
        """Return how much of the FCR in their setpoints the batteries could deliver now, by their true levels."""
        rated = batteries.devices
        base_kw = self._setpoint_kw[batteries.device]
        spare_kw = np.minimum(rated.charge_kw - base_kw, rated.discharge_kw + base_kw)
        to_give_kwh = (batteries.start_kwh - rated.min_kwh) * rated.discharge_efficiency
        to_take_kwh = (rated.capacity_kwh - batteries.start_kwh) / rated.charge_efficiency
        possible_kw = np.minimum(
            spare_kw / rules.fcr_power_factor, np.minimum(to_give_kwh, to_take_kwh) / rules.fcr_hours
        )
        told_kw = (self._fcr_kw * self._has_setpoint)[batteries.device]
        return float(np.clip(possible_kw, 0, told_kw).sum())

    def _step(self) -> int:
        return min(int((self.now_s - self.first_s) // self.step_s), self.steps - 1)

    def _tick(self) -> _Tick:
        share = self.tick_s / self.step_s
        hours = self.tick_s / 3600
        sites = cut(self._sites, self._step())
        response_kw = self._fcr_kw * self._responses[self._tick_number()].mean if self._responses else 0.0
        setpoint_kw = np.where(self._has_setpoint, self._setpoint_kw + response_kw, np.nan)
        pv_limit_kw = np.where(self._pv_limit_until_s > self.now_s, self._pv_limit_kw, np.nan)
        pv_kwh = np.fmin(sites.pv_kwh[:, 0, 0] * share, pv_limit_kw * hours)
        is_connected, stores = self._connected_stores(pv_kwh)

        flow_kwh = sites.load_kwh[:, 0, 0] * share - pv_kwh
        by_own_rule = own_energy(stores, flow_kwh, self_consumption=False)
        power_kw: list[Floats] = []
        # Batteries come last, because their self-consumption responds to the other devices.
        for role, own_kwh in zip(reversed(stores), reversed(by_own_rule), strict=True):
            if role is stores.cycling:
                own_kwh = self_consumption_kwh(role, flow_kwh, sites)
            wanted_kwh = np.where(np.isnan(setpoint_kw[role.device]), own_kwh, setpoint_kw[role.device] * hours)
            # The least that a thermal store must take for its draw not to empty it. Other devices have no minimum.
            for_draw_kwh = np.where(
                role.devices.roles.thermal, role.energy(np.maximum(-role.idle_level_kwh(), 0)), -np.inf
            )
            energy_kwh = np.clip(np.maximum(wanted_kwh, for_draw_kwh), *role.reach())
            flow_kwh = flow_kwh + np.bincount(role.devices.home, energy_kwh, len(flow_kwh))
            power_kw.insert(0, energy_kwh / hours)
        return _Tick(is_connected, stores, ByRole(*power_kw), flow_kwh / hours, pv_kwh / hours)

    def _connected_stores(self, pv_kwh: Floats) -> tuple[ByRole[Flags], ByRole[Stores]]:
        """Return which stores are connected, and those stores for the length of a tick with this [home] PV."""
        share = self.tick_s / self.step_s
        now_steps = (self.now_s - self.first_s) / self.step_s
        masks = []
        groups = []
        for stores, levels in zip(self._stores, self._levels, strict=True):
            is_connected = (stores.arrival <= now_steps + 1e-9) & (stores.departure > now_steps + 1e-9)
            connected = take(cut(stores, self._step()).at(levels), is_connected)
            working_hours = np.minimum((connected.departure - now_steps) / share, 1) * (self.tick_s / 3600)
            masks.append(is_connected)
            groups.append(partial_step_stores(connected, share, working_hours, connected.draw_kwh[:, 0, 0] * share))
        batteries, thermal, sessions = groups
        batteries = limit_by_pv(batteries, pv_kwh[batteries.devices.home, None, None])
        return ByRole(*masks), ByRole(batteries, thermal, sessions)
