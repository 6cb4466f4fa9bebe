"""The stores of a problem as the rows of one table, in the terms of the kernels."""

from dataclasses import dataclass

import numpy as np

from optimization import aging
from optimization.arrays import Floats, Ints
from optimization.devices import ByRole
from optimization.errors import NotCoveredError
from optimization.problem import Problem
from optimization.solvers.fast.kernels.tables import FROM_ANY, FROM_PAST, HARD, LOOPED, PLAIN, STORE_ROWS, Store
from optimization.stores import Stores


@dataclass(frozen=True)
class Rows:
    table: Floats
    """[Store, store], without the compliances."""
    kind: Ints
    home: Ints
    scenario: Ints
    first: Ints
    """The first step in which the store can act."""
    end: Ints
    parts: ByRole[slice]
    series: ByRole[dict[str, Floats]]
    """By the name that a block has for them. One that is left out has its usual value."""
    past_eur: float
    """The wear of the stores' past, which a plan's count of cycles includes and its cost must not."""
    fixed_eur: Floats
    """[scenario]: the part of the cost that no decision changes."""

    @property
    def past_kwh(self) -> Floats:
        """[cycling store, point], above the least level. It has no points when the day repeats."""
        return self.series.cycling.get("past", np.zeros((0, 1, 0)))[:, 0]


def gather(problem: Problem) -> Rows:
    groups, (scenarios, steps) = problem.stores, problem.shape
    table = np.hstack([_table(problem, stores) for stores in groups])
    edges = np.cumsum([0, *map(len, groups)]).tolist()
    stacked = ByRole(LOOPED if problem.repeats else FROM_PAST, PLAIN, FROM_ANY)
    kind = np.concatenate([np.where(s.devices.wears, k, PLAIN) for s, k in zip(groups, stacked, strict=True)])
    there = [np.broadcast_to((s.charge_hours > 0).any(1) | ~s.devices.visits[:, None], (len(s), steps)) for s in groups]
    first = np.concatenate([each.argmax(1) for each in there])
    end = np.concatenate([steps - each[:, ::-1].argmax(1) for each in there])
    series, fixed = [], np.zeros(scenarios)
    for stores in groups:
        own, euros = _series(problem, stores)
        series.append(own)
        fixed += stores.by_scenario(euros - aging.charging_only_wear_eur(stores)[:, None], scenarios)
    worn = 0.0 if problem.repeats else float(aging.wear_eur(groups.cycling.devices, groups.cycling.past_kwh).sum())
    home, scenario = np.concatenate([s.devices.home for s in groups]), np.concatenate([s.scenario for s in groups])
    parts = ByRole(*map(slice, edges[:-1], edges[1:]))
    return Rows(table, kind, home, scenario, first, end, parts, ByRole(*series), worn, fixed)


def _table(problem: Problem, stores: Stores) -> Floats:
    table, devices, hours = np.zeros((STORE_ROWS, len(stores))), stores.devices, problem.step_hours
    target, below, above = problem.end_condition(stores)
    capacity, start = devices.capacity_kwh - devices.min_kwh, stores.start_kwh - devices.min_kwh
    to_charge, from_discharge = 1 / devices.charge_efficiency, devices.discharge_efficiency
    up, down = devices.charge_kw * hours / to_charge, devices.discharge_kw * hours / from_discharge
    exponent, discharging = devices.aging_exponent, down / np.maximum(up + down, 1e-300)
    wear = devices.wears * devices.full_cycle_eur / np.maximum(devices.capacity_kwh**exponent, 1e-300)
    swing = 0.5 * np.minimum(np.minimum(up, down), capacity) + 1e-9
    table[[Store.CAPACITY, Store.START, Store.UP, Store.DOWN, Store.KEPT]] = capacity, start, up, down, stores.retention
    table[[Store.TO_CHARGE, Store.FROM_DISCHARGE]] = to_charge, from_discharge
    table[[Store.WEAR, Store.EXPONENT, Store.TARGET]] = wear, exponent, target - devices.min_kwh
    table[[Store.BELOW, Store.ABOVE]] = np.minimum(below, HARD), np.maximum(above, -HARD)
    table[Store.RESERVE_PRICE] = stores.reserve_eur_per_kwh_hour * hours
    table[Store.CHORD] = to_charge * (1 - discharging) + from_discharge * discharging
    table[Store.REBATE_PRICE] = wear * exponent * swing ** (exponent - 1) / np.maximum(to_charge - from_discharge, 1e-9)
    in_doubt = devices.roles.cycling & (np.ptp(stores.past_kwh, axis=1) < capacity - 2e-9)
    faults = {
        "a device has a parameter that is not finite": ~np.isfinite(table),
        "wear is not convex, since an aging exponent is below 1": (exponent < 1) & (wear > 0),
        "a store starts outside its limits": (start < -1e-9) | (start > capacity + 1e-9),
        "a store loses all that it holds in one step": stores.retention <= 0,
        "a store that wears has a gain that varies": devices.wears & np.ptp(stores.gain, axis=(1, 2)).astype(bool),
        "a battery's past does not reach both its least level and its capacity": in_doubt & (not problem.repeats),
    }
    for reason, found in faults.items():
        if found.any():
            raise NotCoveredError(reason)
    return table


def _series(problem: Problem, stores: Stores) -> tuple[dict[str, Floats], Floats]:
    """The series that are not as rated, and the [store, lane] cost that no plan can avoid.

    Draws and reserves are cut to what a store could meet if it charged all the time. No plan has a higher level than
    that, so this is exact. It spares the multipliers a long climb to the penalties.
    """
    hours, devices = problem.step_hours, stores.devices
    fixed: Floats = np.zeros((len(stores), 1))
    better = stores.gain / devices.charge_efficiency[:, None, None]
    own: dict[str, Floats] = {"rise": stores.charge_hours * better / hours, "dear": 1 / better}
    if stores.discharge_hours is not stores.charge_hours:
        own["fall"] = stores.discharge_hours / hours
    own = {name: values for name, values in own.items() if name == "fall" or (values != 1).any()}
    if devices.roles.cycling.any() and not problem.repeats:
        own["past"] = (stores.past_kwh - devices.min_kwh[:, None])[:, None]
    if devices.roles.thermal.any():
        _, highest, unserved = stores.charge_to(devices.capacity_kwh, problem.shape[1])
        if np.isinf(problem.unserved_eur_per_kwh) and unserved.max() > 1e-9:
            raise NotCoveredError("a store cannot serve its draws")
        reserve = np.minimum(stores.reserve_kwh, highest)
        fixed = stores.reserve_eur_per_kwh_hour[:, None] * hours * (stores.reserve_kwh - reserve).sum(2)
        fixed += np.nan_to_num(problem.unserved_eur_per_kwh, posinf=0) * unserved.sum(2)
        own |= {"draw": np.maximum(stores.draw_kwh - unserved, 0), "reserve": np.maximum(reserve, 0)}
    return own, fixed
