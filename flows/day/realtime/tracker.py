"""Tracks what the homes and devices are doing: as measured, and between measurements as their setpoints imply.

Times are seconds since 1970. Every array has a row for each device or each home of the day's fleet.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from flows.day.realtime.day import RealTimeDay
from flows.day.realtime.level_checks import LevelHistory, is_doubtful
from optimization import aging
from optimization.arrays import Flags, Floats, Names, cut, replace_rows, take
from optimization.fleet import LastFull, Peaks, State, Traces
from optimization.full_heating import is_full, last_full_s
from optimization.levels import next_level_kwh
from optimization.network.assets import AssetDispatch, NetworkState
from optimization.stores import Stores

HOME_STALE_S = 3600
"""A home's last reading holds for this long. After that its typical load and PV take its place."""
DRAW_STALE_S = 1200
"""Levels that are measured at least this often reveal a thermal store's draw."""
DRAW_TIME_CONSTANT_S = 600
"""How fast the estimated draw follows what the levels reveal."""
PV_PROBE_AFTER_S = 120
"""After this long at its limit, PV is taken to have a little more to give."""
TIME_TOLERANCE_S = 1e-3
RESTING_KW = 1e-6
"""A battery with no more power than this has no running loss."""


def column(initial: float | bool | str, width: int | None = None) -> Any:
    """Declare a column of a `ColumnTable`, with the value of a new row. With a `width`, each row has several values."""
    return field(metadata={"initial": initial, "shape": () if width is None else (width,)})


@dataclass
class ColumnTable:
    """A mutable table with one array for each field, and a row for each device or each home."""

    @classmethod
    def blank(cls, rows: int) -> Self:
        columns = {}
        for each in fields(cls):
            initial = each.metadata["initial"]
            columns[each.name] = np.full(
                (rows, *each.metadata["shape"]), initial, object if isinstance(initial, str) else None
            )
        return cls(**columns)

    def reindexed(self, ids: Names, new_ids: Names, defaults: Self | None = None) -> Self:
        """Return the table with a row for each of `new_ids`. Ids that are not among `ids` get the `defaults`' rows."""
        rows = pd.Index(ids).get_indexer(pd.Index(new_ids))
        return replace_rows(defaults or self.blank(len(new_ids)), rows >= 0, take(self, rows[rows >= 0]))


@dataclass
class DeviceEstimates(ColumnTable):
    session: Names = column("")
    """The key of an EV's present or last session."""
    level_kwh: Floats = column(0.0)
    measured_kwh: Floats = column(np.nan)
    """The level last measured, at `measured_s`."""
    measured_s: Floats = column(-np.inf)
    doubted_since_s: Floats = column(np.inf)
    """Since when it has reported levels that it cannot have reached."""
    last_full_s: Floats = column(np.inf)
    """When it was last full, or else when it was first known. A tank's next full heating counts from then."""
    setpoint_kw: Floats = column(0.0)
    """It holds from `from_s` until `until_s`."""
    from_s: Floats = column(-np.inf)
    until_s: Floats = column(np.inf)
    later_kw: Floats = column(0.0)
    """For an EV that takes turns with others: its mean setpoint from `until_s` until `later_until_s`."""
    later_until_s: Floats = column(0.0)
    takes_turns: Flags = column(False)
    even_kw: Floats = column(np.nan)
    """For a device that takes its energy in a burst: the power that would spread it evenly over the step."""
    draw_kw: Floats = column(np.nan)
    """The draw that its measured levels reveal."""
    energy_kwh: Floats = column(0.0)
    """Taken in the step so far."""
    added_kwh: Floats = column(0.0)
    """What that energy, the losses and the draw have added to the level. Corrections by measurements are left out."""
    ahead_kwh: Floats = column(0.0)
    """By how much its burst is ahead of `even_kw`. It is negative while an EV waits for its turn."""
    drawn_kwh: Floats = column(0.0)
    """Heat drawn in the step so far."""
    fcr_kw: Floats = column(0.0)
    """The FCR that it holds."""
    response_kwh: Floats = column(0.0)
    """The part of `energy_kwh` that is its response to the frequency."""


@dataclass
class HomeEstimates(ColumnTable):
    load_kw: Floats = column(0.0)
    available_pv_kw: Floats = column(0.0)
    """What its PV would produce without curtailment."""
    last_seen_s: Floats = column(-np.inf)
    pv_limit_kw: Floats = column(np.inf)
    off_limit_s: Floats = column(-np.inf)
    """When its PV was last seen away from that limit."""
    peak_kw: Floats = column(0.0)
    """The month's highest mean import of a step."""
    flow_kwh: Floats = column(0.0)
    """Net import in the step so far."""
    curtailed_kwh: Floats = column(0.0)
    """In the step so far."""


@dataclass(frozen=True)
class DeviceMeasurements:
    """What was measured over an interval, each [device], and NaN where nothing was."""

    power_kw: Floats
    draw_kw: Floats
    level_kwh: Floats
    level_s: Floats
    """When that level was measured."""

    @classmethod
    def nothing(cls, devices: int) -> Self:
        return cls(*np.full((4, devices), np.nan))


class StateTracker:
    """The state at `now_s`, which `advance` moves within a step and `next_step` across its end."""

    def __init__(self, day: RealTimeDay, start: State, step: int = 0) -> None:
        fleet = day.fleet
        self.day = day
        self.step = step
        self.now_s = float(day.edges_s[step])
        self.devices = DeviceEstimates.blank(len(fleet.devices))
        self.homes = HomeEstimates.blank(len(fleet.homes))
        self.homes.peak_kw = Peaks.of(start.peaks, int(day.terms.months[step]), fleet.homes.ids).kw
        self.sessions: Stores = day.stores.sessions
        self.net_load_kwh: Floats = np.zeros(len(day.terms.starts))
        """[step]: the portfolio's load less available PV."""

        self.network_state: NetworkState | None = start.network
        self.asset_kw = AssetDispatch(*np.zeros((3, 1)))
        """The setpoints of a network's own assets."""
        self.asset_kwh = self.asset_kw
        """Their energy in the step so far."""

        under_way = take(self.sessions, (self.sessions.arrival < step) & (self.sessions.departure > step))
        self.devices.session[under_way.device] = under_way.keys
        ev_traces = replace(start.sessions.of(under_way.keys, under_way.start_kwh), names=under_way.devices.ids)
        traces = Traces.joined(start.of(fleet).residents, ev_traces)
        self.trace_kwh: Floats = traces.of(fleet.devices.ids, fleet.devices.initial_kwh).points_kwh
        """[device, point]: the open rainflow turning points, which end at the level at the step's start."""
        self.devices.level_kwh = self.trace_kwh[:, -1].copy()
        self.devices.last_full_s = last_full_s(fleet.devices, start.last_full, self.now_s)
        self._begin_step()

    @property
    def end_s(self) -> float:
        """The end of the present step."""
        return float(self.day.edges_s[self.step + 1])

    def sum_by_home(self, values: Floats | Flags) -> Floats:
        """Add up [device] values. Flags are counted."""
        return np.bincount(self.day.fleet.devices.home, values, len(self.day.fleet.homes)).astype(float)

    def connect_sessions(self, by_s: float) -> Stores:
        """Return each EV's latest session that has begun by `by_s` and is not over.

        A session that is new sets its EV's level: as measured since the arrival, or else as stated for the arrival.
        """
        sessions = self.sessions
        devices = self.devices
        arrival_s = self.day.seconds_at(sessions.arrival)
        departure_s = self.day.seconds_at(sessions.departure)
        rows = np.flatnonzero((arrival_s <= by_s + TIME_TOLERANCE_S) & (departure_s > self.now_s + TIME_TOLERANCE_S))
        latest_first = rows[np.argsort(-arrival_s[rows], kind="stable")]
        # `np.unique` gives each EV's first occurrence, which in this order is its latest session.
        rows = latest_first[np.unique(sessions.device[latest_first], return_index=True)[1]]
        # At a home's limit, equal offers are served in the order of their rows, which in a backfill is that of arrival.
        rows = rows[np.argsort(arrival_s[rows], kind="stable")]

        new = rows[sessions.keys[rows] != devices.session[sessions.device[rows]]]
        evs = sessions.device[new]
        is_measured = devices.measured_s[evs] >= arrival_s[new] - TIME_TOLERANCE_S
        level = np.where(is_measured, devices.measured_kwh[evs], sessions.start_kwh[new])
        devices.session[evs] = sessions.keys[new]
        devices.level_kwh[evs] = level
        devices.added_kwh[evs] = 0
        self.trace_kwh[evs] = level[:, None]
        return take(cut(sessions, self.step), rows)

    def draw_kw(self) -> Floats:
        """Return the [device] draw: as recent levels reveal it, or else the typical one."""
        is_revealed = (self.now_s - self.devices.measured_s <= DRAW_STALE_S) & ~np.isnan(self.devices.draw_kw)
        return np.where(is_revealed, self.devices.draw_kw, self._stores.draw_kwh[:, 0, 0] / self.day.terms.step_hours)

    def energy_by_levels_kwh(self) -> Floats:
        """Return the energy in the step so far that the change of level implies. It holds for devices with no draw."""
        rated = self._stores.devices
        hours = self.day.terms.step_hours
        energy = self._stores.energy_with_running_loss(self.devices.level_kwh - self.trace_kwh[:, -1])
        return np.clip(energy, -rated.discharge_kw * hours, rated.charge_kw * hours)

    def mean_setpoint_kw(self, first_s: Floats | float, last_s: Floats | float) -> Floats:
        devices = self.devices
        active_s = np.minimum(devices.until_s, last_s) - np.maximum(devices.from_s, first_s)
        later_s = np.minimum(devices.later_until_s, last_s) - np.maximum(devices.until_s, first_s)
        kws = devices.setpoint_kw * np.maximum(active_s, 0) + devices.later_kw * np.maximum(later_s, 0)
        return kws / np.maximum(np.subtract(last_s, first_s), 1e-9)

    def believed_levels(self, level_kwh: Floats, level_s: Floats) -> Floats:
        """Return these [device] levels, with NaN for each that is doubtful, and note which those are."""
        devices = self.devices
        sessions = self.sessions
        began_s = self.day.seconds_at(sessions.arrival)
        measured_s = level_s[sessions.device]
        holds_level = (began_s <= measured_s + TIME_TOLERANCE_S) & (
            measured_s <= self.day.seconds_at(sessions.departure)
        )
        arrival_s = np.full(len(level_kwh), np.inf)
        arrival_kwh = np.full(len(level_kwh), np.nan)
        arrival_s[sessions.device[holds_level]] = began_s[holds_level] - TIME_TOLERANCE_S
        arrival_kwh[sessions.device[holds_level]] = sessions.start_kwh[holds_level]

        history = LevelHistory(
            devices.measured_kwh, devices.measured_s, devices.doubted_since_s, arrival_s, arrival_kwh
        )
        is_doubted = is_doubtful(self.day.fleet.devices, history, level_kwh, level_s)
        since_s = np.where(is_doubted, np.minimum(devices.doubted_since_s, level_s), np.inf)
        devices.doubted_since_s = np.where(np.isnan(level_kwh), devices.doubted_since_s, since_s)
        return np.where(is_doubted, np.nan, level_kwh)

    def observe_homes(self, at_s: float, load_kw: Floats, pv_kw: Floats, net_kw: Floats, *, instant: bool) -> None:
        """Update the homes' load and available PV from [home] readings, which are NaN where there is none.

        `net_kw` is the flow at the connection less the devices' power, and stands in for a missing load or PV.
        `instant` says that the readings are momentary values, and not means of an interval.
        """
        homes = self.homes
        allowed = np.minimum(homes.available_pv_kw, homes.pv_limit_kw)
        curtailed = np.where(self._is_curtailed(), homes.available_pv_kw - allowed, 0)
        # Without a PV reading, PV is at least the export, and curtailed PV is taken to run at its limit.
        implied_pv = np.where(np.isnan(net_kw), np.nan, np.fmax(-net_kw, allowed * (curtailed > 0)))
        pv = np.where(np.isnan(pv_kw), implied_pv, pv_kw)
        load = np.where(np.isnan(load_kw), net_kw + pv, load_kw)

        available = pv
        if instant:
            # An inverter holds its limit only roughly, so PV within 3 % and 50 W of the limit counts as at it.
            is_at_limit = (pv >= 0.97 * homes.pv_limit_kw - 0.05) & (pv <= 1.03 * homes.pv_limit_kw + 0.05)
            homes.off_limit_s = np.where(is_at_limit, homes.off_limit_s, at_s)
            # A meter cannot show how much more PV at its limit could give, so probe by assuming 10 % and 0.2 kW more.
            probe = np.where(at_s - homes.off_limit_s > PV_PROBE_AFTER_S, 1.1 * pv + 0.2, pv)
            available = np.where(is_at_limit, np.maximum(homes.available_pv_kw, probe), pv)
        elif curtailed.any():
            # Add back what was curtailed, up to the clear-sky output or the earlier estimate, whichever is higher.
            plausible = np.maximum(self.day.clear_sky_pv_kw[:, self.step], homes.available_pv_kw)
            available = np.maximum(pv, np.minimum(pv + curtailed, plausible))
        homes.load_kw = np.where(np.isnan(load), homes.load_kw, load)
        homes.available_pv_kw = np.where(np.isnan(available), homes.available_pv_kw, available)
        homes.last_seen_s = np.where(np.isnan(load) & np.isnan(available), homes.last_seen_s, at_s)

    def advance(self, until_s: float, measured: DeviceMeasurements, flow_kw: Floats | None = None) -> None:
        """Move on to a time within the step. `flow_kw` is the [home] mean flow that was metered meanwhile, or NaN."""
        devices = self.devices
        homes = self.homes
        hours = (until_s - self.now_s) / 3600
        self._advance_levels(until_s, measured)

        power = self._power_kw(measured, self.now_s, until_s)
        devices.energy_kwh += power * hours
        if devices.fcr_kw.any():  # Without the frequency, the response is what a battery does beyond its setpoint.
            beyond_kw = power - self.mean_setpoint_kw(self.now_s, until_s)
            devices.response_kwh += np.clip(beyond_kw, -devices.fcr_kw, devices.fcr_kw) * hours
        ahead_kwh = devices.ahead_kwh + np.nan_to_num(power - devices.even_kw) * hours
        devices.ahead_kwh = np.where(devices.takes_turns, ahead_kwh, np.maximum(ahead_kwh, 0))
        pv = np.minimum(homes.available_pv_kw, homes.pv_limit_kw)
        flow = homes.load_kw - pv + self.sum_by_home(power)
        if flow_kw is not None:
            flow = np.where(np.isnan(flow_kw), flow, flow_kw)
        homes.flow_kwh += hours * flow
        homes.curtailed_kwh += hours * (homes.available_pv_kw - pv)
        self.net_load_kwh[self.step] += hours * (homes.load_kw - homes.available_pv_kw).sum()
        self.asset_kwh = AssetDispatch(
            *(kwh + kw * hours for kwh, kw in zip(self.asset_kwh, self.asset_kw, strict=True))
        )
        self.now_s = until_s

    def next_step(self, tomorrow: RealTimeDay | None = None) -> None:
        """Begin the next step, once `now_s` has reached the end of this one. After the last, it needs `tomorrow`."""
        hours = self.day.terms.step_hours
        month = self.day.terms.months[self.step]
        self.trace_kwh = self._traces_through(self.devices.level_kwh)
        in_peak_hours = cut(self.day.sites, self.step).in_peak_hours[:, 0, 0]
        self.homes.peak_kw = np.maximum(self.homes.peak_kw, self.homes.flow_kwh * in_peak_hours / hours)
        if self.day.fleet.network:
            self.network_state = self.day.fleet.network.after(self.network_state, self.asset_kwh, hours)
        if tomorrow is None:
            self._follow_clear_sky()
            self.step += 1
        else:
            if self.network_state:
                self.network_state = replace(self.network_state, served_kwh=np.zeros(0))
            self.step = 0
            self.net_load_kwh = np.zeros(len(tomorrow.terms.starts))
            self.switch_to(tomorrow)
        if self.day.terms.months[self.step] != month:
            self.homes.peak_kw = np.zeros_like(self.homes.peak_kw)
        self._begin_step()

    def switch_to(self, day: RealTimeDay) -> None:
        """Go on under a new plan or portfolio. A new device starts from its initial level."""
        old = self.day.fleet
        new = day.fleet
        new_devices = replace(DeviceEstimates.blank(len(new.devices)), level_kwh=new.devices.initial_kwh)
        self.devices = self.devices.reindexed(old.devices.ids, new.devices.ids, new_devices)
        self.devices.last_full_s = np.minimum(self.devices.last_full_s, self.now_s)
        self.homes = self.homes.reindexed(old.homes.ids, new.homes.ids)
        self.trace_kwh = Traces(old.devices.ids, self.trace_kwh).of(new.devices.ids, new.devices.initial_kwh).points_kwh
        if len(day.terms.starts) != len(self.net_load_kwh):  # The length of a step has changed.
            self.step = day.step_at(self.now_s)
            self.net_load_kwh = np.zeros(len(day.terms.starts))
        self.day = day
        self.sessions = day.stores.sessions
        self._stores = cut(day.device_stores, self.step)
        self._assume_typical_where_stale()

    def state(self) -> State:
        """Return the levels and peaks that a plan from the present step starts from.

        Such a plan covers the whole step. So each level is the present one, less what the step has added so far.
        """
        fleet = self.day.fleet
        connected = self.connect_sessions(self.now_s)
        level_kwh = np.clip(self.devices.level_kwh - self.devices.added_kwh, 0, fleet.devices.capacity_kwh)
        traces = Traces(fleet.devices.ids, self._traces_through(level_kwh))
        sessions = Traces(connected.keys, traces.points_kwh[connected.device])
        peaks = Peaks(int(self.day.terms.months[self.step]), fleet.homes.ids, self.homes.peak_kw)
        last_full = LastFull.of(fleet.devices, self.devices.last_full_s)
        return State(take(traces, ~fleet.devices.visits), sessions, self.network_state, peaks, last_full)

    def stale_homes(self) -> Flags:
        """Return which homes have no recent reading."""
        return self.now_s - self.homes.last_seen_s > HOME_STALE_S

    def _power_kw(self, measured: DeviceMeasurements, first_s: Floats | float, last_s: Floats | float) -> Floats:
        return np.where(np.isnan(measured.power_kw), self.mean_setpoint_kw(first_s, last_s), measured.power_kw)

    def _advance_levels(self, until_s: float, measured: DeviceMeasurements) -> None:
        """Carry each level forward to `until_s`, from its measurement if there is one, and update the draws."""
        devices = self.devices
        rated = self._stores.devices
        draw_kw = np.where(np.isnan(measured.draw_kw), self.draw_kw(), measured.draw_kw)

        def carried(level_kwh: Floats, first_s: Floats | float, last_s: Floats | float) -> Floats:
            hours = np.subtract(last_s, first_s) / 3600
            power_kw = self._power_kw(measured, first_s, last_s)
            stored = self._stores.stored(power_kw * hours)
            running_loss = rated.running_loss_kw * hours * (np.abs(power_kw) + devices.fcr_kw > RESTING_KW)
            retention = 1 - rated.loss_per_hour * hours
            return next_level_kwh(
                level_kwh,
                retention=retention,
                draw_kwh=draw_kw * hours,
                stored_kwh=stored,
                running_loss_kwh=running_loss,
            )

        is_measured = ~np.isnan(measured.level_kwh)
        known_s = np.where(is_measured, measured.level_s, self.now_s)
        known_kwh = np.where(is_measured, np.minimum(measured.level_kwh, rated.capacity_kwh), devices.level_kwh)

        # Heat that a thermal store lacks against its prediction was drawn, and corrects the estimated draw.
        since_last_s = known_s - devices.measured_s
        reveals_draw = is_measured & rated.roles.thermal & (since_last_s <= DRAW_STALE_S)
        missing_kwh = np.where(reveals_draw, carried(devices.level_kwh, self.now_s, known_s) - known_kwh, 0)
        corrected_kw = np.maximum(draw_kw + missing_kwh * 3600 / np.maximum(since_last_s, DRAW_TIME_CONSTANT_S), 0)
        devices.draw_kw = np.where(reveals_draw, corrected_kw, np.where(is_measured, np.nan, devices.draw_kw))
        devices.drawn_kwh += draw_kw * ((until_s - self.now_s) / 3600) + missing_kwh

        unmeasured_kwh = np.clip(carried(devices.level_kwh, self.now_s, until_s), 0, rated.capacity_kwh)
        devices.added_kwh += unmeasured_kwh - devices.level_kwh
        devices.level_kwh = np.clip(carried(known_kwh, known_s, until_s), 0, rated.capacity_kwh)
        last_full_at_s = np.where(is_measured & is_full(rated, known_kwh), known_s, devices.last_full_s)
        devices.last_full_s = np.where(is_full(rated, devices.level_kwh), until_s, last_full_at_s)
        devices.measured_kwh = np.where(is_measured, known_kwh, devices.measured_kwh)
        devices.measured_s = np.where(is_measured, known_s, devices.measured_s)

    def _is_curtailed(self) -> Flags:
        return self.homes.pv_limit_kw < self.homes.available_pv_kw - 1e-6

    def _follow_clear_sky(self) -> None:
        """Scale the available PV of curtailed homes, which no meter shows, as a clear sky changes to the next step."""
        is_curtailed = self._is_curtailed()
        if not is_curtailed.any():
            return
        available = self.homes.available_pv_kw
        this_step, next_step = self.day.clear_sky_pv_kw[:, self.step : self.step + 2].T
        scaled = np.minimum(available * next_step / np.maximum(this_step, 1e-9), np.maximum(next_step, available))
        self.homes.available_pv_kw = np.where(is_curtailed & (this_step > 0), scaled, available)

    def _traces_through(self, level_kwh: Floats) -> Floats:
        """Return `trace_kwh` continued to these levels. A device that does not wear keeps only its level."""
        wears = self.day.fleet.devices.wears
        level = level_kwh[:, None]
        turning_points = aging.residue(np.hstack([self.trace_kwh, level])[wears])
        traces = level.repeat(turning_points.shape[1], 1)
        traces[wears] = turning_points
        return traces

    def _assume_typical_where_stale(self) -> None:
        homes = self.homes
        typical = self.day.typical
        hours = self.day.terms.step_hours
        is_stale = self.stale_homes()
        homes.load_kw = np.where(is_stale, typical.home_load_kwh[:, 0, self.step] / hours, homes.load_kw)
        homes.available_pv_kw = np.where(is_stale, typical.home_pv_kwh[:, 0, self.step] / hours, homes.available_pv_kw)

    def _begin_step(self) -> None:
        devices = self.devices
        homes = self.homes
        self._stores = cut(self.day.device_stores, self.step)
        devices.energy_kwh, devices.added_kwh, devices.ahead_kwh, devices.drawn_kwh = np.zeros(
            (4, len(devices.session))
        )
        devices.response_kwh = np.zeros(len(devices.session))
        homes.flow_kwh, homes.curtailed_kwh = np.zeros((2, len(homes.load_kw)))
        self.asset_kwh = AssetDispatch(*(0 * kw for kw in self.asset_kw))
        self._assume_typical_where_stale()
