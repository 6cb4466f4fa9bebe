"""What the homes and devices are doing: as measured, and between measurements as their setpoints imply.

Times are seconds since 1970. Every array has a row for each device or each home of the day's fleet.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from flows.live.steering.day import Day
from optimization import aging
from optimization.arrays import Flags, Floats, Names, cut, replace_rows, take
from optimization.fleet import Peaks, State, Traces
from optimization.network.assets import AssetDispatch, NetworkState
from optimization.stores import Stores

FRESH_S = 3600
"""A home's reading stands in for so long, and after that its usual load and PV do."""
DRAW_FRESH_S, DRAW_FOLLOWS_S = 1200, 600
"""Levels that are measured so often tell the draw, and its estimate follows them with this time constant."""


class Columns:
    """A table whose columns all start at their class's defaults."""

    @classmethod
    def of(cls, rows: int) -> Self:
        defaults = {name: getattr(cls, name) for name in cls.__annotations__}
        return cls(**{n: np.full(rows, v, object if isinstance(v, str) else None) for n, v in defaults.items()})


@dataclass
class DeviceState(Columns):
    session: Any = ""
    """The key of the one that a visitor is in, or was in last."""
    level_kwh: Any = 0.0
    told_kwh: Any = np.nan
    """The level last measured, at `told_s`."""
    told_s: Any = -np.inf
    power_kw: Any = 0.0
    """Its setpoint, which holds from `from_s` until `until_s`."""
    from_s: Any = -np.inf
    until_s: Any = np.inf
    even_kw: Any = np.nan
    """For one that takes its energy in a burst: the power that would spread it over the step."""
    draw_kw: Any = np.nan
    """As its levels tell it."""
    energy_kwh: Any = 0.0
    """This and the rest are sums of the step so far."""
    ahead_kwh: Any = 0.0
    """By how much a burst is ahead of `even_kw`."""
    drawn_kwh: Any = 0.0


@dataclass
class HomeState(Columns):
    load_kw: Any = 0.0
    sun_kw: Any = 0.0
    """What the roof could give."""
    seen_s: Any = -np.inf
    cap_kw: Any = np.inf
    """What the roof may give."""
    uncapped_s: Any = -np.inf
    """When it was last seen below that."""
    peak_kw: Any = 0.0
    flow_kwh: Any = 0.0
    """This and the next are sums of the step so far."""
    curtailed_kwh: Any = 0.0


@dataclass(frozen=True)
class Measured:
    """Of the devices, over some span. NaN where nothing was measured."""

    power_kw: Floats
    draw_kw: Floats
    level_kwh: Floats
    level_s: Floats


class Estimate:
    def __init__(self, day: Day, start: State, step: int = 0) -> None:
        fleet, self.day, self.step, self.now_s = day.fleet, day, step, float(day.edges_s[step])
        self.devices, self.homes = DeviceState.of(len(fleet.devices)), HomeState.of(len(fleet.homes))
        self.visits: Stores = day.stores.sessions
        self.running: NetworkState | None = start.network
        self.use_kw = self.use_kwh = AssetDispatch(*np.zeros((3, 1)))
        self.net_kwh: Floats = np.zeros(len(day.terms.starts))
        self.homes.peak_kw = Peaks.of(start.peaks, int(day.terms.months[step]), fleet.homes.ids).kw
        under_way = take(self.visits, (self.visits.arrival < step) & (self.visits.departure > step))
        self.devices.session[under_way.device] = under_way.keys
        sessions = replace(start.sessions.of(under_way.keys, under_way.start_kwh), names=under_way.devices.ids)
        traces = Traces.joined(start.of(fleet).residents, sessions)
        self.trace_kwh: Floats = traces.of(fleet.devices.ids, fleet.devices.initial_kwh).points_kwh
        self.devices.level_kwh = self.trace_kwh[:, -1].copy()
        self._begin_step()

    @property
    def end_s(self) -> float:
        return float(self.day.edges_s[self.step + 1])

    def at_homes(self, values: Floats) -> Floats:
        return np.bincount(self.day.fleet.devices.home, values, len(self.day.fleet.homes)).astype(float)

    def present(self, by_s: float) -> Stores:
        """Each car's session that has begun by then and is not over. A new one sets the car's level."""
        visits, devices, (first, second) = self.visits, self.devices, self.day.edges_s[:2]
        come, go = (first + (second - first) * steps for steps in (visits.arrival, visits.departure))
        rows = np.flatnonzero((come <= by_s + 1e-3) & (go > self.now_s + 1e-3))
        rows = rows[np.argsort(-come[rows], kind="stable")]
        rows = rows[np.unique(visits.device[rows], return_index=True)[1]]
        new = rows[visits.keys[rows] != devices.session[visits.device[rows]]]
        cars = visits.device[new]
        level = np.where(devices.told_s[cars] >= come[new] - 1e-3, devices.told_kwh[cars], visits.start_kwh[new])
        devices.session[cars], devices.level_kwh[cars], self.trace_kwh[cars] = visits.keys[new], level, level[:, None]
        return take(cut(visits, self.step), rows)

    def draw_kw(self) -> Floats:
        is_told = (self.now_s - self.devices.told_s <= DRAW_FRESH_S) & ~np.isnan(self.devices.draw_kw)
        return np.where(is_told, self.devices.draw_kw, self._stores.draw_kwh[:, 0, 0] / self.day.terms.step_hours)

    def energy_by_levels_kwh(self) -> Floats:
        """What a device with no draw has taken in the step so far, to judge by its level."""
        rated, hours = self._stores.devices, self.day.terms.step_hours
        energy = self._stores.energy(self.devices.level_kwh - self.trace_kwh[:, -1])
        return np.clip(energy, -rated.discharge_kw * hours, rated.charge_kw * hours)

    def power_kw(self, first_s: Floats | float, last_s: Floats | float) -> Floats:
        """The mean of each setpoint over a span."""
        devices = self.devices
        running = np.minimum(devices.until_s, last_s) - np.maximum(devices.from_s, first_s)
        return devices.power_kw * np.maximum(running, 0) / np.maximum(np.subtract(last_s, first_s), 1e-9)

    def see_homes(self, at_s: float, load_kw: Floats, pv_kw: Floats, own_kw: Floats, *, instant: bool) -> None:
        """`own_kw`, the flow less the devices, stands in for a missing load. An `instant` PV is no mean of a span."""
        homes = self.homes
        allowed = np.minimum(homes.sun_kw, homes.cap_kw)
        held_back = np.where(homes.cap_kw < homes.sun_kw - 1e-6, homes.sun_kw - allowed, 0)
        unsplit = np.where(np.isnan(own_kw), np.nan, np.fmax(-own_kw, allowed * (held_back > 0)))
        pv = np.where(np.isnan(pv_kw), unsplit, pv_kw)
        load = np.where(np.isnan(load_kw), own_kw + pv, load_kw)
        sun = pv
        if instant:
            at_cap = pv >= 0.97 * homes.cap_kw - 0.05
            at_cap &= pv <= 1.03 * homes.cap_kw + 0.05
            homes.uncapped_s = np.where(at_cap, homes.uncapped_s, at_s)
            # Only by asking for a little more does one learn whether a roof at its cap has more to give.
            tried = np.where(at_s - homes.uncapped_s > 120, 1.1 * pv + 0.2, pv)
            sun = np.where(at_cap, np.maximum(homes.sun_kw, tried), pv)
        elif held_back.any():
            sun = np.maximum(
                pv, np.minimum(pv + held_back, np.maximum(self.day.sunniest_kw[:, self.step], homes.sun_kw))
            )
        homes.load_kw = np.where(np.isnan(load), homes.load_kw, load)
        homes.sun_kw = np.where(np.isnan(sun), homes.sun_kw, sun)
        homes.seen_s = np.where(np.isnan(load) & np.isnan(sun), homes.seen_s, at_s)

    def advance(self, until_s: float, measured: Measured, flow_kw: Floats | None = None) -> None:
        """Within the step. `flow_kw` is what the homes' connections read meanwhile, or NaN."""
        devices, homes, stores, hours = self.devices, self.homes, self._stores, (until_s - self.now_s) / 3600
        rated, draw = stores.devices, np.where(np.isnan(measured.draw_kw), self.draw_kw(), measured.draw_kw)

        def power(first_s: Floats | float, last_s: Floats | float) -> Floats:
            return np.where(np.isnan(measured.power_kw), self.power_kw(first_s, last_s), measured.power_kw)

        def carried(level: Floats, first_s: Floats | float, last_s: Floats | float) -> Floats:
            span = np.subtract(last_s, first_s) / 3600
            return level * (1 - rated.loss_per_hour * span) + stores.stored(power(first_s, last_s) * span) - draw * span

        is_told = ~np.isnan(measured.level_kwh)
        told_s = np.where(is_told, measured.level_s, self.now_s)
        base = np.where(is_told, np.minimum(measured.level_kwh, rated.capacity_kwh), devices.level_kwh)
        since = told_s - devices.told_s
        tells_draw = is_told & rated.roles.thermal & (since <= DRAW_FRESH_S)
        missing = np.where(tells_draw, carried(devices.level_kwh, self.now_s, told_s) - base, 0)
        followed = np.maximum(draw + missing * 3600 / np.maximum(since, DRAW_FOLLOWS_S), 0)
        devices.draw_kw = np.where(tells_draw, followed, np.where(is_told, np.nan, devices.draw_kw))
        devices.drawn_kwh += draw * hours + missing
        devices.level_kwh = np.clip(carried(base, told_s, until_s), 0, rated.capacity_kwh)
        devices.told_kwh = np.where(is_told, base, devices.told_kwh)
        devices.told_s = np.where(is_told, told_s, devices.told_s)

        used = power(self.now_s, until_s)
        devices.energy_kwh += used * hours
        devices.ahead_kwh = np.maximum(devices.ahead_kwh + np.nan_to_num(used - devices.even_kw) * hours, 0)
        pv = np.minimum(homes.sun_kw, homes.cap_kw)
        flow = homes.load_kw - pv + self.at_homes(used)
        homes.flow_kwh += hours * (flow if flow_kw is None else np.where(np.isnan(flow_kw), flow, flow_kw))
        homes.curtailed_kwh += hours * (homes.sun_kw - pv)
        self.net_kwh[self.step] += hours * (homes.load_kw - homes.sun_kw).sum()
        self.use_kwh = AssetDispatch(*(kwh + kw * hours for kwh, kw in zip(self.use_kwh, self.use_kw, strict=True)))
        self.now_s = until_s

    def next_step(self, tomorrow: Day | None = None) -> None:
        """At a step's end. After the day's last it needs `tomorrow`."""
        before, hours, network = self.day, self.day.terms.step_hours, self.day.fleet.network
        month, sunniest = before.terms.months[self.step], None
        held_back = self.homes.cap_kw < self.homes.sun_kw - 1e-6
        self.trace_kwh = self._traces_kwh()
        self.homes.peak_kw = np.maximum(self.homes.peak_kw, self.homes.flow_kwh / hours)
        if network:
            self.running = network.after(self.running, self.use_kwh, hours)
        if tomorrow is None:
            sunniest = before.sunniest_kw[:, self.step : self.step + 2] if held_back.any() else None
            self.step += 1
        else:
            self.running = self.running and replace(self.running, served_kwh=np.zeros(0))
            self.step, self.net_kwh = 0, np.zeros(len(tomorrow.terms.starts))
            self.follow(tomorrow)
        if sunniest is not None:
            then, now = sunniest.T
            moved = np.minimum(self.homes.sun_kw * now / np.maximum(then, 1e-9), np.maximum(now, self.homes.sun_kw))
            self.homes.sun_kw = np.where(held_back & (then > 0), moved, self.homes.sun_kw)
        self.homes.peak_kw *= month == self.day.terms.months[self.step]
        self._begin_step()

    def follow(self, day: Day) -> None:
        """Goes on under a new plan or portfolio. A device that is new starts from its initial level."""
        old, new = self.day.fleet, day.fleet
        fresh = replace(DeviceState.of(len(new.devices)), level_kwh=new.devices.initial_kwh)
        self.devices = carried_over(self.devices, old.devices.ids, fresh, new.devices.ids)
        self.homes = carried_over(self.homes, old.homes.ids, HomeState.of(len(new.homes)), new.homes.ids)
        self.trace_kwh = Traces(old.devices.ids, self.trace_kwh).of(new.devices.ids, new.devices.initial_kwh).points_kwh
        if len(day.terms.starts) != len(self.net_kwh):
            self.step, self.net_kwh = int(day.edges_s.searchsorted(self.now_s, "right")) - 1, 0 * day.edges_s[1:]
        self.day, self.visits, self._stores = day, day.stores.sessions, cut(day.devices, self.step)
        self.assume_usual(self.now_s - self.homes.seen_s > FRESH_S)

    def assume_usual(self, homes: Flags) -> None:
        usual, hours = self.day.usual, self.day.terms.step_hours
        self.homes.load_kw = np.where(homes, usual.home_load_kwh[:, 0, self.step] / hours, self.homes.load_kw)
        self.homes.sun_kw = np.where(homes, usual.home_pv_kwh[:, 0, self.step] / hours, self.homes.sun_kw)

    def state(self) -> State:
        """The present levels, for a plan."""
        fleet, cars = self.day.fleet, self.present(self.now_s)
        traces = Traces(fleet.devices.ids, self._traces_kwh())
        peaks = Peaks(int(self.day.terms.months[self.step]), fleet.homes.ids, self.homes.peak_kw)
        sessions = Traces(cars.keys, traces.points_kwh[cars.device])
        return State(take(traces, ~fleet.devices.visits), sessions, self.running, peaks)

    def _traces_kwh(self) -> Floats:
        wears, level = self.day.fleet.devices.wears, self.devices.level_kwh[:, None]
        points = aging.residue(np.hstack([self.trace_kwh, level])[wears])
        traces = level.repeat(points.shape[1], 1)
        traces[wears] = points
        return traces

    def _begin_step(self) -> None:
        devices, homes, self._stores = self.devices, self.homes, cut(self.day.devices, self.step)
        devices.energy_kwh, devices.ahead_kwh, devices.drawn_kwh = np.zeros((3, len(devices.session)))
        homes.flow_kwh, homes.curtailed_kwh = np.zeros((2, len(homes.cap_kw)))
        self.use_kwh = AssetDispatch(*(0 * kw for kw in self.use_kw))
        self.assume_usual(self.now_s - homes.seen_s > FRESH_S)


def carried_over(table: Any, ids: Names, fresh: Any, fresh_ids: Names) -> Any:
    """The fresh table, with the rows that the other has for the same ids."""
    rows = pd.Index(ids).get_indexer(pd.Index(fresh_ids))
    return replace_rows(fresh, rows >= 0, take(table, rows[rows >= 0]))
