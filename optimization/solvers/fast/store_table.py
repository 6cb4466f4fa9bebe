"""All stores of a problem as one table of kernel parameters, and the depth segments that model their wear.

A cycle of depth d, as a share of the capacity, costs in proportion to d ^ exponent. A stack of segments with linear
costs stands for a piecewise linear version of that curve. The iterations use its secants. The bound uses its tangents,
which lie nowhere above it.
"""

from dataclasses import dataclass

import numpy as np

from optimization import aging
from optimization.arrays import Floats, Ints
from optimization.devices import ByRole
from optimization.errors import NotCoveredError
from optimization.problem import Problem
from optimization.solvers.fast.kernels.tables import (
    CHARGE_ONLY,
    HARD_PRICE,
    STACK_CYCLIC,
    STACK_FREE_START,
    STACK_FROM_PAST,
    STORE_ROWS,
    StoreRow,
)
from optimization.stores import Stores

SECANT_SPACING = 1.65
"""The exponent by which the knots of the secants crowd towards shallow depths, where the wear curve bends most."""
TANGENT_SPACING = 1.4
"""The same, for the points at which the tangents touch the curve."""


@dataclass(frozen=True)
class StoreTable:
    """The stores of all roles, one after another. Arrays are [store] unless stated."""

    parameters: Floats
    """[StoreRow, store], without the rows that depend on the penalties."""
    kind: Ints
    """The kind of block that it belongs in."""
    home: Ints
    scenario: Ints
    first_step: Ints
    """The first step in which the store can act."""
    end_step: Ints
    slices: ByRole[slice]
    """Where each role's stores are."""
    series: ByRole[dict[str, Floats]]
    """[store, scenario, step] arrays by their field in a block. One that is left out has its default value."""
    past_wear_eur: float
    """The wear of the stores' past, which a plan's count of cycles includes and its cost must not."""
    fixed_eur: Floats
    """[scenario]: the part of the cost that no decision changes."""

    @property
    def past_kwh(self) -> Floats:
        """[cycling store, point], above the minimum level. It has no points when the day repeats."""
        return self.series.cycling.get("past", np.zeros((0, 1, 0)))[:, 0]

    @property
    def resident_count(self) -> int:
        """The number of stores that are not sessions. They come first."""
        return int(self.slices.sessions.start)


def build_store_table(problem: Problem) -> StoreTable:
    """Collect the problem's stores. Raises `NotCoveredError` for one that the kernels cannot model."""
    scenarios, steps = problem.shape
    parameters = np.hstack([_parameters(problem, stores) for stores in problem.stores])
    kind_with_wear = ByRole(STACK_CYCLIC if problem.repeats else STACK_FROM_PAST, CHARGE_ONLY, STACK_FREE_START)
    kinds = []
    first_steps = []
    end_steps = []
    series = []
    fixed_eur = np.zeros(scenarios)
    for stores, kind in zip(problem.stores, kind_with_wear, strict=True):
        kinds.append(np.where(stores.devices.wears, kind, CHARGE_ONLY))
        can_act = (stores.charge_hours > 0).any(1) | ~stores.devices.visits[:, None]
        can_act = np.broadcast_to(can_act, (len(stores), steps))
        first_steps.append(can_act.argmax(1))
        end_steps.append(steps - can_act[:, ::-1].argmax(1))
        role_series, unavoidable_eur = _series(problem, stores)
        series.append(role_series)
        fixed_eur += stores.by_scenario(unavoidable_eur - aging.charging_only_wear_eur(stores)[:, None], scenarios)

    batteries = problem.stores.cycling
    past_wear_eur = 0.0 if problem.repeats else float(aging.wear_eur(batteries.devices, batteries.past_kwh).sum())
    edges = np.cumsum([0, *map(len, problem.stores)]).tolist()
    return StoreTable(
        parameters=parameters,
        kind=np.concatenate(kinds),
        home=np.concatenate([stores.devices.home for stores in problem.stores]),
        scenario=np.concatenate([stores.scenario for stores in problem.stores]),
        first_step=np.concatenate(first_steps),
        end_step=np.concatenate(end_steps),
        slices=ByRole(*map(slice, edges[:-1], edges[1:])),
        series=ByRole(*series),
        past_wear_eur=past_wear_eur,
        fixed_eur=fixed_eur,
    )


def _parameters(problem: Problem, stores: Stores) -> Floats:
    """Return the [StoreRow, store] parameters of one role's stores."""
    devices = stores.devices
    hours = problem.step_hours
    target, shortfall_price, surplus_price = problem.end_condition(stores)
    capacity = devices.capacity_kwh - devices.min_kwh
    charge_factor = 1 / devices.charge_efficiency
    discharge_factor = devices.discharge_efficiency
    max_rise = devices.charge_kw * hours / charge_factor
    max_fall = devices.discharge_kw * hours / discharge_factor
    discharge_share = max_fall / np.maximum(max_rise + max_fall, 1e-300)
    exponent = devices.aging_exponent
    wear = devices.wears * devices.full_cycle_eur / np.maximum(devices.capacity_kwh**exponent, 1e-300)
    # The marginal wear of a cycle that fits into one step, against the energy that such a cycle loses.
    step_cycle_kwh = 0.5 * np.minimum(np.minimum(max_rise, max_fall), capacity) + 1e-9
    marginal_wear = wear * exponent * step_cycle_kwh ** (exponent - 1)
    round_trip_loss = np.maximum(charge_factor - discharge_factor, 1e-9)

    table = np.zeros((STORE_ROWS, len(stores)))
    table[StoreRow.CAPACITY] = capacity
    table[StoreRow.START_LEVEL] = stores.start_kwh - devices.min_kwh
    table[StoreRow.MAX_RISE] = max_rise
    table[StoreRow.MAX_FALL] = max_fall
    table[StoreRow.CHARGE_FACTOR] = charge_factor
    table[StoreRow.DISCHARGE_FACTOR] = discharge_factor
    table[StoreRow.CHORD_FACTOR] = charge_factor * (1 - discharge_share) + discharge_factor * discharge_share
    table[StoreRow.RETENTION] = stores.retention
    table[StoreRow.TARGET] = target - devices.min_kwh
    table[StoreRow.SHORTFALL_PRICE] = np.minimum(shortfall_price, HARD_PRICE)
    table[StoreRow.SURPLUS_PRICE] = np.maximum(surplus_price, -HARD_PRICE)
    table[StoreRow.WEAR] = wear
    table[StoreRow.EXPONENT] = exponent
    table[StoreRow.MAX_REBATE] = marginal_wear / round_trip_loss
    table[StoreRow.RESERVE_PRICE] = stores.reserve_eur_per_kwh_hour * hours
    _check_covered(problem, stores, table)
    return table


def _check_covered(problem: Problem, stores: Stores, table: Floats) -> None:
    devices = stores.devices
    capacity = table[StoreRow.CAPACITY]
    start = table[StoreRow.START_LEVEL]
    if not np.isfinite(table).all():
        raise NotCoveredError("a device has a parameter that is not finite")
    if ((table[StoreRow.EXPONENT] < 1) & (table[StoreRow.WEAR] > 0)).any():
        raise NotCoveredError("wear is not convex, since an aging exponent is below 1")
    if ((start < -1e-9) | (start > capacity + 1e-9)).any():
        raise NotCoveredError("a store starts outside its limits")
    if (table[StoreRow.RETENTION] <= 0).any():
        raise NotCoveredError("a store loses all that it holds in one step")
    if (devices.wears & np.ptp(stores.gain, axis=(1, 2)).astype(bool)).any():
        raise NotCoveredError("a store that wears has a gain that varies")
    # Without a full swing in the past, it is not known which segments are full.
    partial_past = devices.roles.cycling & (np.ptp(stores.past_kwh, axis=1) < capacity - 2e-9)
    if not problem.repeats and partial_past.any():
        raise NotCoveredError("a battery's past does not reach both its least level and its capacity")


def _series(problem: Problem, stores: Stores) -> tuple[dict[str, Floats], Floats]:
    """Return the series that differ from their defaults, and the [store, scenario] cost that no plan can avoid.

    Draws and soft minimums are cut to what a store could meet if it charged all the time. No plan has a higher level
    than that, so this is exact. It spares the multipliers a long climb to the prices of those shortfalls.
    """
    devices = stores.devices
    hours = problem.step_hours
    relative_gain = stores.gain / devices.charge_efficiency[:, None, None]
    scales = {"rise_scale": stores.charge_hours * relative_gain / hours, "charge_scale": 1 / relative_gain}
    series: dict[str, Floats] = {name: values for name, values in scales.items() if (values != 1).any()}
    if stores.discharge_hours is not stores.charge_hours:
        series["fall_scale"] = stores.discharge_hours / hours
    if devices.roles.cycling.any() and not problem.repeats:
        series["past"] = (stores.past_kwh - devices.min_kwh[:, None])[:, None]
    if not devices.roles.thermal.any():
        return series, np.zeros((len(stores), 1))

    _, highest_level, unserved = stores.charge_to(devices.capacity_kwh, problem.shape[1])
    if np.isinf(problem.unserved_eur_per_kwh) and unserved.max() > 1e-9:
        raise NotCoveredError("a store cannot serve its draws")
    reserve = np.minimum(stores.reserve_kwh, highest_level)
    series["draw"] = np.maximum(stores.draw_kwh - unserved, 0)
    series["reserve"] = np.maximum(reserve, 0)
    unavoidable_eur = stores.reserve_eur_per_kwh_hour[:, None] * hours * (stores.reserve_kwh - reserve).sum(2)
    unavoidable_eur += np.nan_to_num(problem.unserved_eur_per_kwh, posinf=0) * unserved.sum(2)
    return series, unavoidable_eur


def useful_depth(stores: StoreTable, price_range: float) -> Floats:
    """Return the share of each store's capacity beyond which a cycle is seldom worth its wear, or is out of reach."""
    table = stores.parameters
    capacity = np.maximum(table[StoreRow.CAPACITY], 1e-9)
    exponent = table[StoreRow.EXPONENT]
    # The marginal wear at depth d is  deepest_wear × d ^ (exponent − 1). Find where it is 70 % of the price range.
    deepest_wear = np.maximum(table[StoreRow.WEAR] * exponent * capacity ** (exponent - 1), 1e-12)
    profitable = np.minimum(0.7 * price_range / deepest_wear, 1) ** (1 / np.maximum(exponent - 1, 1e-3))
    needed = (table[StoreRow.TARGET] - table[StoreRow.START_LEVEL]) / capacity
    max_flow = np.maximum(table[StoreRow.MAX_RISE], table[StoreRow.MAX_FALL])
    reachable = max_flow * (stores.end_step - stores.first_step) / capacity
    # Cover the charge up to the target with a margin. The depth only places the knots, and does not limit a cycle.
    return np.clip(np.minimum(np.maximum(profitable, 1.25 * needed), reachable), 0.02, 1)


def secant_segments(stores: StoreTable, depth: Floats, count: int) -> Floats:
    """Return [segment, SegmentRow, store] segments that join points on the wear curve, mostly up to `depth`."""
    exponent = stores.parameters[StoreRow.EXPONENT]
    knots = _knots(depth, count, SECANT_SPACING)
    slopes = np.diff(knots**exponent, axis=0) / np.diff(knots, axis=0)
    return _segments(stores, knots, slopes)


def tangent_segments(stores: StoreTable, depth: Floats, count: int) -> Floats:
    """Return [segment, SegmentRow, store] segments that touch the wear curve from below, mostly up to `depth`."""
    exponent = stores.parameters[StoreRow.EXPONENT]
    touching = _knots(depth, count - 1, TANGENT_SPACING)
    slopes = exponent * touching ** (exponent - 1)
    # The tangent at x is  slope × d − offset,  with  offset = (1 − 1 / exponent) × slope × x.
    offsets = (1 - 1 / exponent) * slopes * touching
    crossings = np.diff(offsets, axis=0) / np.maximum(np.diff(slopes, axis=0), 1e-300)
    knots = np.vstack([touching[:1], np.clip(crossings, touching[:-1], touching[1:]), touching[-1:]])
    return _segments(stores, knots, slopes)


def _knots(depth: Floats, count: int, spacing: float) -> Floats:
    """Return [count + 1, store] depths from 0 to 1. They crowd near zero, and few lie beyond `depth`."""
    even = np.arange(count + 1)[:, None] / count
    # The second factor stays near `depth` for most knots. Its high power takes only the last few up to 1.
    return even**spacing * (depth + (1 - depth) * even**11)


def _segments(stores: StoreTable, knots: Floats, slopes: Floats) -> Floats:
    """Return the segments between `knots`, on which d ^ exponent has these `slopes`."""
    table = stores.parameters
    capacity = np.maximum(table[StoreRow.CAPACITY], 1e-9)
    shares = np.diff(knots, axis=0)
    # Half of a cycle's wear is paid on the way in, and half on the way out.
    wear = 0.5 * table[StoreRow.WEAR] * capacity ** (table[StoreRow.EXPONENT] - 1) * slopes

    # What the segments up to each knot hold at the start. Without a past, all are equally full.
    stored = knots * table[StoreRow.START_LEVEL] / capacity
    if stores.past_kwh.size:
        # Shallow segments move first, so those up to any knot together act as one small store that clips the past.
        batteries = stores.slices.cycling
        level = np.zeros_like(stored[:, batteries])
        for change in np.diff(stores.past_kwh, prepend=0).T / capacity[batteries]:
            level = np.minimum(np.maximum(level + change, 0), knots[:, batteries])
        stored[:, batteries] = level
    fills = np.clip(np.diff(stored, axis=0) / np.maximum(shares, 1e-300), 0, 1)
    return np.stack([shares, wear, fills], axis=1)
