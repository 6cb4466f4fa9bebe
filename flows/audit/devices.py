"""Recomputes each device's level from its stored energy, and checks its ratings, its wear and what went unserved."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from flows.audit.findings import TOLERANCE_KWH, Checker, Floats
from flows.audit.rainflow import WearCounter
from flows.audit.records import DayRecords

ACTIVE_KWH = 1e-9
"""A battery that moves less than this in a step is at rest, and has no running loss."""


@dataclass
class OpenSession:
    """A charging session that is under way."""

    arrival_kwh: float
    level_kwh: float
    wear: WearCounter

    @property
    def discharge_wear_eur(self) -> float:
        """The wear so far, less that of going straight from the first level to the present one."""
        return self.wear.total_eur - self.wear.cycle_eur(self.level_kwh - self.arrival_kwh) / 2


@dataclass
class DeviceStates:
    """What the devices carry from one day of a run to the next."""

    level_kwh: dict[str, float] = field(default_factory=dict)
    wear: dict[str, WearCounter] = field(default_factory=dict)
    sessions: dict[tuple[str, pd.Timestamp], OpenSession] = field(default_factory=dict)
    """By device and time of arrival."""

    def opening_levels(self, devices: pd.DataFrame, stored_kwh: Floats) -> Floats:
        """Return the level at each step's start as [step, device]. A device's first day begins at `initial_kwh`."""
        first = [self.level_kwh.get(device_id, initial) for device_id, initial in devices.initial_kwh.items()]
        return np.vstack([first, stored_kwh[:-1]])


@dataclass
class DeviceTotals:
    """The day's sums over all devices that enter its costs."""

    aging_eur: float = 0.0
    ev_aging_eur: float = 0.0
    unserved_kwh: float = 0.0
    stock_used_kwh: float = 0.0
    """The fall in the levels of batteries, tanks and heat pumps, as electricity."""
    knows_ev_aging: bool = True


def level_change_kwh(energy_kwh: Any, charge_efficiency: Any, discharge_efficiency: Any) -> Any:
    """Return what grid-side energy adds to the level of a battery or an EV."""
    return np.where(energy_kwh > 0, energy_kwh * charge_efficiency, energy_kwh / discharge_efficiency)


def check_batteries(
    records: DayRecords, check: Checker, states: DeviceStates, totals: DeviceTotals, reserve_change_kwh: Floats
) -> Floats:
    """Check the home batteries, and return their level at each step's start.

    `reserve_change_kwh` is the change of the level where a battery holds a reserve, and NaN elsewhere.
    """
    batteries = records.batteries
    ids = batteries.index
    energy = records.stored("deliveries", "energy_kwh", ids)
    level = records.stored("deliveries", "level_kwh", ids)
    opening = states.opening_levels(batteries, level)

    holds_reserve = ~np.isnan(reserve_change_kwh)
    change = level_change_kwh(energy, batteries.charge_efficiency.to_numpy(), batteries.discharge_efficiency.to_numpy())
    change = np.where(holds_reserve, reserve_change_kwh, change)
    is_running = holds_reserve | (np.abs(energy) > ACTIVE_KWH)
    change -= is_running * batteries.running_loss_kw.to_numpy() * records.hours
    check.equal("battery level", level, opening + change, ids)
    check.at_most("battery capacity", level, batteries.capacity_kwh.to_numpy(), ids)
    check.at_least("battery minimum", level, np.minimum(batteries.min_kwh.to_numpy(), opening), ids)

    running_hours = _hours_in_service(records, ids)
    check.at_most("battery power", energy, batteries.charge_kw.to_numpy() * running_hours, ids)
    check.at_least("battery power", energy, -batteries.discharge_kw.to_numpy() * running_hours, ids)

    for column, battery in enumerate(batteries.itertuples()):
        wear = states.wear.setdefault(battery.Index, WearCounter.of(battery, opening[0, column]))
        before_eur = wear.total_eur
        wear.extend(level[:, column].tolist())
        totals.aging_eur += wear.total_eur - before_eur
    totals.stock_used_kwh += (opening[0] - level[-1]).sum()
    states.level_kwh.update(zip(ids, level[-1], strict=True))
    return opening


def check_water_heaters(records: DayRecords, check: Checker, states: DeviceStates, totals: DeviceTotals) -> None:
    tanks = records.devices("water_heaters")
    if tanks.empty:
        return
    if np.isfinite(tanks.full_every_days).any():
        check.skip("That a tank was full as often as `full_every_days` asks")
    draw_kwh = records.readings("hot_water_kwh", tanks.home_id)
    _check_heat_stores("tank", records, check, states, totals, tanks, draw_kwh, np.ones((len(records.starts), 1)), 1.0)


def check_heat_pumps(records: DayRecords, check: Checker, states: DeviceStates, totals: DeviceTotals) -> None:
    pumps = records.devices("heat_pumps")
    if pumps.empty:
        return
    temperature = records.inputs.weather.reindex(columns=["temperature_c"]).to_numpy(float)
    cop = np.clip(pumps.cop_at_7c.to_numpy() + pumps.cop_per_k.to_numpy() * (temperature - 7), 1, 7)
    draw_kwh = records.readings("heat_pump_kwh", pumps.home_id) * cop
    _check_heat_stores("heat pump", records, check, states, totals, pumps, draw_kwh, cop, pumps.cop_at_7c.to_numpy())


def _check_heat_stores(
    kind: str,
    records: DayRecords,
    check: Checker,
    states: DeviceStates,
    totals: DeviceTotals,
    stores: pd.DataFrame,
    draw_kwh: Floats,
    cop: Floats,
    nominal_cop: Floats | float,
) -> None:
    """Check `level' = level × (1 − loss_per_hour × hours) + energy × COP − draw + unserved`."""
    ids = stores.index
    energy = records.stored("deliveries", "energy_kwh", ids)
    level = records.stored("deliveries", "level_kwh", ids)
    unserved = records.stored("deliveries", "unserved_kwh", ids)
    opening = states.opening_levels(stores, level)

    is_known = ~np.isnan(draw_kwh) & ~stores.home_id.duplicated(keep=False).to_numpy()
    if not is_known.all():
        check.skip(f"The level of a {kind} whose draw or temperature is not measured, or whose home has several")
    retained = opening * (1 - stores.loss_per_hour.to_numpy() * records.hours)
    check.equal(f"{kind} level", level, retained + energy * cop - draw_kwh + unserved, ids, where=is_known)
    check.at_most(f"{kind} capacity", level, stores.capacity_kwh.to_numpy(), ids)
    check.at_least(f"{kind} capacity", level, 0.0, ids)
    check.at_most(f"{kind} power", energy, stores.power_kw.to_numpy() * _hours_in_service(records, ids), ids)
    check.at_least(f"{kind} power", energy, 0.0, ids)
    check.at_least("unserved heat", unserved, 0.0, ids)
    check.at_most("unserved heat", unserved, 0.0, ids, where=level > TOLERANCE_KWH)

    totals.unserved_kwh += unserved.sum()
    totals.stock_used_kwh += ((opening[0] - level[-1]) / nominal_cop).sum()
    states.level_kwh.update(zip(ids, level[-1], strict=True))


def check_evs(records: DayRecords, check: Checker, states: DeviceStates, totals: DeviceTotals) -> None:
    """Follow each charging session from `arrival_kwh`, and compare the levels and the shortfall at departure."""
    evs = records.devices("evs")
    if evs.empty:
        return
    if (evs.min_charge_kw > 0).any() or (evs.urgent_kwh > 0).any():
        check.skip("That an EV kept to `min_charge_kw` and `urgent_kwh`")
    ids = evs.index
    energy = records.stored("deliveries", "energy_kwh", ids)
    level = records.stored("deliveries", "level_kwh", ids)
    unserved = records.stored("deliveries", "unserved_kwh", ids)

    sessions = records.inputs.sessions
    sessions = sessions[sessions.device_id.isin(ids)]
    shares = np.array([records.overlap(session.plug_in, session.plug_out) for session in sessions.itertuples()])
    session_count = np.zeros(energy.shape, int)
    for device_id, share in zip(sessions.device_id, shares, strict=True):
        session_count[:, ids.get_loc(device_id)] += share > 0
    # A step has one row for each car, so its energy cannot be divided between two sessions.
    is_ambiguous = session_count > 1
    if is_ambiguous.any():
        check.skip("`ev_aging_eur`, and a car's level and shortfall in a step with two of its sessions")
        totals.knows_ev_aging = False

    plugged_share = np.zeros(energy.shape)
    expected_level = np.full(energy.shape, np.nan)
    expected_unserved = np.zeros(energy.shape)
    lowest_level = np.zeros(energy.shape)
    for session, share in zip(sessions.itertuples(), shares, strict=True):
        column = ids.get_loc(session.device_id)
        ev = evs.iloc[column]
        steps = np.flatnonzero(share)
        plugged_share[:, column] += share

        key = (session.device_id, session.plug_in)
        arrival = OpenSession(session.arrival_kwh, session.arrival_kwh, WearCounter.of(ev, session.arrival_kwh))
        state = states.sessions.setdefault(key, arrival)
        changes = level_change_kwh(energy[steps, column], ev.charge_efficiency, ev.discharge_efficiency)
        trace = state.level_kwh + np.cumsum(changes)
        if is_ambiguous[steps[0], column]:
            trace += level[steps[0], column] - trace[0]
        expected_level[steps, column] = trace
        lowest_level[steps, column] = min(ev.min_kwh, session.arrival_kwh)

        before_eur = state.discharge_wear_eur
        state.level_kwh = trace[-1]
        state.wear.extend(trace.tolist())
        totals.ev_aging_eur += state.discharge_wear_eur - before_eur
        if session.plug_out <= records.end:
            expected_unserved[steps[-1], column] += max(session.departure_kwh - state.level_kwh, 0.0)
            del states.sessions[key]

    expected_unserved = np.where(is_ambiguous, unserved, expected_unserved)
    is_plugged = session_count == 1
    check.equal("EV level", level, expected_level, ids, where=is_plugged | ((session_count == 0) & ~np.isnan(level)))
    check.at_most("EV capacity", expected_level, evs.capacity_kwh.to_numpy(), ids, where=is_plugged)
    check.at_least("EV minimum", expected_level, lowest_level, ids, where=is_plugged)
    running_hours = plugged_share * _hours_in_service(records, ids)
    discharge_kw = evs.discharge_kw.to_numpy() * records.option("ev_discharge", True)
    check.at_most("EV power", energy, evs.charge_kw.to_numpy() * running_hours, ids)
    check.at_least("EV power", energy, -discharge_kw * running_hours, ids)
    check.equal("unserved charge", unserved, expected_unserved, ids, where=~is_ambiguous)
    totals.unserved_kwh += expected_unserved.sum()


def _hours_in_service(records: DayRecords, ids: pd.Index) -> Floats:
    return records.hours * (1 - records.restriction("out_of_service", ids, default=0.0))
