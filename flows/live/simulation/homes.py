"""Homes that live through a day's real readings. A device follows its setpoint while that is valid, as far as it can.

Else it follows its own rule, with no thought for its home's limit. It keeps an empty store's draw served either way.
"""

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import numpy as np

from flows.live.control.topics import topic
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Flags, cut, take
from optimization.conditions import build_sites, build_stores, limit_by_pv
from optimization.delivery.step import partial_step_stores
from optimization.devices import ByRole
from optimization.fleet import Fleet, State
from optimization.market.terms import Terms
from optimization.own_rules import own_energy, self_consumption_kwh


class Homes:
    """Time moves in ticks of `tick_s`, which divides the step. A `silent` device neither reports nor hears."""

    def __init__(self, fleet: Fleet, terms: Terms, happened: Scenarios, tick_s: float, silent: Flags) -> None:
        self.fleet, self.tick_s, self.silent, self.step_s = fleet, tick_s, silent, 3600 * terms.step_hours
        self.first_s = self.now_s = terms.starts[0].timestamp()
        self.sites, self.steps = build_sites(fleet, terms, happened), len(terms.starts)
        self.stores = build_stores(fleet, terms, State.initial(fleet), happened, sun=False)
        self.levels = ByRole(*(stores.start_kwh.copy() for stores in self.stores))
        self.beyond_limits_kwh = 0.0
        self.flow_kwh = np.zeros((len(fleet.homes), self.steps))
        named = [("devices", name) for name in fleet.devices.ids] + [("homes", name) for name in fleet.homes.ids]
        self._rows = {topic(group, name, "setpoint"): row for row, (group, name) in enumerate(named)}
        self._told_kw, self._valid_s = np.zeros((2, len(named)))

    def hear(self, address: str, payload: bytes) -> None:
        row, told = self._rows[address], json.loads(payload)
        self._told_kw[row] = told.get("power_kw", told.get("pv_limit_kw"))
        self._valid_s[row] = datetime.fromisoformat(told["valid_until"]).timestamp()

    def reports(self) -> Iterator[tuple[str, str]]:
        """Topics and payloads, of what all are doing at this moment."""
        _, stores, power, flow, pv = self._moment()
        time = {"time": _iso(self.now_s)}
        states: list[dict[str, Any]] = [{"plugged_in": False, "power_kw": 0.0} for _ in self.fleet.devices.ids]
        for each, kw in zip(stores, power, strict=True):
            for row, device in enumerate(each.device.tolist()):
                states[device] = {"level_kwh": round(each.start_kwh[row], 4), "power_kw": round(kw[row], 4)}
                if each.devices.visits[row]:
                    due = _iso(self.first_s + self.step_s * each.deadline[row])
                    states[device] |= {"plugged_in": True, "target_kwh": each.target_kwh[row], "ready_by": due}
        for device in np.flatnonzero(~self.silent).tolist():
            yield topic("devices", self.fleet.devices.ids[device], "state"), json.dumps(time | states[device])
        for name, kw, sun in zip(self.fleet.homes.ids, flow.round(4).tolist(), pv.round(4).tolist(), strict=True):
            yield topic("homes", name, "meter"), json.dumps(time | {"power_kw": kw, "pv_kw": sun})

    def advance(self) -> None:
        (there, stores, power, flow, _), hours, step = self._moment(), self.tick_s / 3600, self._step()
        for levels, rows, each, kw in zip(self.levels, there, stores, power, strict=True):
            levels[rows] = np.clip(each.idle_level_kwh() + each.stored(kw * hours), 0, each.devices.capacity_kwh)
        sites, share = cut(self.sites, step), self.tick_s / self.step_s
        least, most = (share * limit[:, 0, 0] for limit in sites.flow_limits_kwh())
        self.beyond_limits_kwh += float(
            np.maximum(np.maximum(flow * hours - most, least - flow * hours) - 1e-3, 0).sum()
        )
        self.flow_kwh[:, step] += flow * hours
        self.now_s += self.tick_s

    def short_kwh(self) -> dict[str, float]:
        """What each reachable car has lacked at the end of a session, of what its charger could have given."""
        cars = self.stores.sessions
        possible = np.minimum(cars.target_kwh, cars.start_kwh + cars.stored(cars.power_kwh()[0].sum((1, 2))))
        short = (possible - self.levels.sessions) * (cars.departure <= self.steps) * ~self.silent[cars.device]
        return {name: float(kwh) for name, kwh in zip(cars.devices.ids, short, strict=True) if kwh > 0.01}

    def _step(self) -> int:
        return min(int((self.now_s - self.first_s) // self.step_s), self.steps - 1)

    def _moment(self) -> tuple[Any, ...]:
        """Which stores are there, those stores and their power by role, and each home's flow and PV."""
        step, share, hours = self._step(), self.tick_s / self.step_s, self.tick_s / 3600
        at, sites = (self.now_s - self.first_s) / self.step_s, cut(self.sites, step)
        told = np.where(self._valid_s > self.now_s, self._told_kw, np.nan)
        told_kw, limit_kw = np.where(self.silent, np.nan, told[: len(self.silent)]), told[len(self.silent) :]
        pv = np.fmin(sites.pv_kwh[:, 0, 0] * share, limit_kw * hours)
        there, groups = [(each.arrival <= at + 1e-9) & (each.departure > at + 1e-9) for each in self.stores], []
        for each, levels, rows in zip(self.stores, self.levels, there, strict=True):
            now = take(cut(each, step).at(levels), rows)
            working = np.minimum((now.departure - at) / share, 1) * hours
            groups.append(partial_step_stores(now, share, working, now.draw_kwh[:, 0, 0] * share))
        stores = ByRole(limit_by_pv(groups[0], pv[groups[0].devices.home, None, None]), *groups[1:])
        flow, energies = sites.load_kwh[:, 0, 0] * share - pv, []
        own = own_energy(stores, flow, self_consumption=False)
        for each, rule in zip(reversed(stores), reversed(own), strict=True):
            rule = self_consumption_kwh(each, flow) if each is stores.cycling else rule
            wanted = np.where(np.isnan(told_kw[each.device]), rule, told_kw[each.device] * hours)
            needed = np.where(each.devices.roles.thermal, each.energy(np.maximum(-each.idle_level_kwh(), 0)), -np.inf)
            energies.append(np.clip(np.maximum(wanted, needed), *each.reach()))
            flow = flow + np.bincount(each.devices.home, energies[-1], len(flow))
        return there, stores, [energy / hours for energy in reversed(energies)], flow / hours, pv / hours


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(round(seconds), UTC).isoformat()
