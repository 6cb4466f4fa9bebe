"""The marginal value of a battery's stored energy at each level and step, by stochastic dynamic programming.

A plan knows each scenario in advance, which overstates how well it can time the battery. Here the scenario is drawn
anew in every step, so nothing is foreseen. Going backward from the end of the horizon:

    value[t, level] = the mean over the scenarios of the marginal value under the best move in step t + 1

The cost of a step is piecewise linear in the battery's energy, with kinks where the battery is idle, where its home's
flow is zero, and where the portfolio meets its position.
"""

from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np

from optimization.arrays import Floats, take
from optimization.deferred import ArrayType, Matrix, Vector, deferred_kernel
from optimization.delivery.correction.batteries import typical_wear
from optimization.problem import Problem, Schedule, Solution
from optimization.replay import home_flows, metered_kwh
from optimization.sharing import NO_COMMUNITY
from optimization.stores import Stores
from optimization.strategies.headroom import Headroom, battery_headroom

LEVELS = 13
"""The number of evenly spaced levels, from a battery's minimum to its capacity."""

# The columns of the kernel's array by battery, step and scenario. The first four are energies on the grid side.
_LEAST, _ZERO_FLOW, _ZERO_IMBALANCE, _MOST, _IMPORT_FEE, _EXPORT_FEE = range(6)
# The columns of its array by battery.
_USABLE_KWH, _CHARGE_EFFICIENCY, _DISCHARGE_EFFICIENCY, _HALF_WEAR, _END_VALUE = range(5)


class _Kink(NamedTuple):
    """Where the price of energy jumps beyond the home's own meter."""

    energy_kwh: Floats
    """[scenario, step, battery]: the battery's energy at which it does."""
    price_below: Floats
    """[scenario, step]"""
    price_above: Floats


def marginal_values(problem: Problem, schedule: Schedule, peak_kwh: Floats, steps: int) -> Floats:
    """Return the value in EUR of one more kWh at the end of each of the first `steps`: [battery, step, level].

    The other devices keep to `schedule`, and charging may not raise a home's flow above its `peak_kwh`.
    """
    batteries = problem.stores.cycling
    if not len(batteries):
        return np.empty((0, steps, LEVELS), np.float32)
    market = problem.market
    planned = np.moveaxis(schedule.energy_kwh.cycling, 0, -1)
    usable_kwh = _usable_kwh(batteries)
    # The batteries share the portfolio's imbalance by their size.
    imbalance = metered_kwh(problem, schedule) - schedule.bid_kwh
    kink = _Kink(planned - imbalance[..., None] * usable_kwh / usable_kwh.sum(), market.long, market.short)
    ceiling_kwh = _ceiling_kwh(problem, peak_kwh)
    return _values(batteries, battery_headroom(problem, schedule), kink, market.probability, ceiling_kwh, steps)


def marginal_values_in_communities(problem: Problem, solution: Solution, peak_kwh: Floats, steps: int) -> Floats:
    """Return `marginal_values` for a problem with communities.

    A member's cost has one more kink, where its community's flow is zero. In each step the larger of that and the
    portfolio's kink is kept, and the other is replaced by its shadow price.
    """
    sites = problem.sites
    meters = sites.community_meters() if sites else None
    assert sites is not None and meters is not None and solution.community_markup is not None
    batteries = problem.stores.cycling
    market = problem.market
    schedule = solution.schedule
    values = np.empty((len(batteries), steps, LEVELS), np.float32)
    if not len(batteries):
        return values

    headroom = battery_headroom(replace(problem, sites=sites.discounted()), schedule)
    planned = np.moveaxis(schedule.energy_kwh.cycling, 0, -1)
    usable_kwh = _usable_kwh(batteries)
    imbalance = metered_kwh(problem, schedule) - schedule.bid_kwh
    at_position = planned - imbalance[..., None] * usable_kwh / usable_kwh.sum()
    home_flow_kwh = (home_flows(problem, schedule, scenario)[1][:, 0] for scenario in range(problem.shape[0]))
    community_kwh = np.stack([meters.flow_kwh(flow) for flow in home_flow_kwh], axis=1)

    meter_of_battery = meters.by_home(len(sites))[batteries.devices.home]
    for meter in np.unique(meter_of_battery):
        rows = meter_of_battery == meter
        kink = _Kink(at_position[..., rows], market.long, market.short)
        if meter != NO_COMMUNITY:
            fee = meters.fee_eur_per_kwh[meter]
            markup = solution.community_markup[meter]
            share = usable_kwh[rows] / usable_kwh[rows].sum()
            at_zero_flow = planned[..., rows] - community_kwh[meter][..., None] * share
            is_larger = fee > market.short - market.long
            kink = _Kink(
                energy_kwh=np.where(is_larger[..., None], at_zero_flow, kink.energy_kwh),
                price_below=np.where(is_larger, solution.shadow_price, market.long + markup),
                price_above=np.where(is_larger, solution.shadow_price + fee, market.short + markup),
            )
        own_headroom = Headroom(*(array[..., rows] for array in vars(headroom).values()))
        ceiling_kwh = _ceiling_kwh(problem, peak_kwh)[:, rows]
        values[rows] = _values(take(batteries, rows), own_headroom, kink, market.probability, ceiling_kwh, steps)
    return values


def _ceiling_kwh(problem: Problem, peak_kwh: Floats) -> Floats:
    """Return the [step or 1, battery] flow of each battery's home that keeps its [home] peak."""
    home = problem.stores.cycling.devices.home
    return peak_kwh[None, home] if problem.sites is None else problem.sites.peak_ceiling_kwh(peak_kwh)[home, 0].T


def _usable_kwh(batteries: Stores) -> Floats:
    return np.maximum(batteries.devices.capacity_kwh - batteries.devices.min_kwh, 1e-9)


def _values(
    batteries: Stores, headroom: Headroom, kink: _Kink, probability: Floats, ceiling_kwh: Floats, steps: int
) -> Floats:
    devices = batteries.devices
    values = np.empty((len(batteries), steps, LEVELS), np.float32)
    step_columns = [
        headroom.least_kwh,
        -headroom.demand_kwh,
        kink.energy_kwh,
        np.clip(ceiling_kwh - headroom.demand_kwh, 0, headroom.most_kwh),
        headroom.import_fee_eur_per_kwh,
        headroom.export_fee_eur_per_kwh,
    ]
    battery_columns = [
        _usable_kwh(batteries),
        devices.charge_efficiency,
        devices.discharge_efficiency,
        typical_wear(devices) / 2,
        batteries.end_value_eur_per_kwh,
    ]
    # It is a plan's largest array. Left to itself, `np.stack` would choose a layout that the kernel must copy.
    by_step = np.empty((*step_columns[0].T.shape, len(step_columns)))
    np.stack([column.T for column in step_columns], axis=-1, out=by_step)
    _backward_pass(
        by_step,
        np.column_stack(battery_columns),
        probability,
        kink.price_above,
        kink.price_below,
        values,
    )
    return values


@deferred_kernel
def _backward_pass(
    by_step: Annotated[Floats, ArrayType("float64", 4, is_contiguous=True)],
    by_battery: Matrix,
    probability: Vector,
    short: Matrix,
    long: Matrix,
    values: Annotated[Floats, ArrayType("float32", 3, is_written=True)],
) -> None:
    """Fill `values`.

    If the best move ends inside a linear piece of the step's cost, one more kWh is worth that piece's price. If it ends
    at a kink, it is worth the next step's value at the level reached. Prices rise from piece to piece, and values fall
    with the level, so both cases are

        max over the pieces of min(the piece's price, later[level + the move to the piece's start])

    A fifth piece with an infinite price stands for the limit of charging.
    """
    later = np.empty(LEVELS)
    now = np.empty(LEVELS)
    best = np.empty(LEVELS)
    piece_start = np.empty(5)
    for battery in range(len(by_step)):
        usable_kwh = by_battery[battery, _USABLE_KWH]
        charge_efficiency = by_battery[battery, _CHARGE_EFFICIENCY]
        discharge_efficiency = by_battery[battery, _DISCHARGE_EFFICIENCY]
        half_wear = by_battery[battery, _HALF_WEAR]
        for level in range(LEVELS):
            later[level] = by_battery[battery, _END_VALUE]

        for step in range(by_step.shape[1] - 1, -1, -1):
            for level in range(LEVELS):
                if step < values.shape[1]:
                    values[battery, step, level] = later[level]
                now[level] = 0.0

            for scenario in range(len(probability)):
                row = by_step[battery, step, scenario]
                zero_flow = min(max(row[_ZERO_FLOW], row[_LEAST]), row[_MOST])
                zero_imbalance = min(max(row[_ZERO_IMBALANCE], row[_LEAST]), row[_MOST])
                # The three kinks in ascending order, between the two limits.
                piece_start[0] = row[_LEAST]
                piece_start[1] = min(zero_flow, zero_imbalance, 0.0)
                piece_start[2] = max(min(zero_flow, zero_imbalance), min(max(zero_flow, zero_imbalance), 0.0))
                piece_start[3] = max(zero_flow, zero_imbalance, 0.0)
                piece_start[4] = row[_MOST]
                for level in range(LEVELS):
                    best[level] = -np.inf

                for piece in range(5):
                    energy = piece_start[piece]
                    price = np.inf  # Per kWh of the level.
                    if piece < 4:
                        if piece_start[piece + 1] <= energy:
                            continue
                        price = short[scenario, step] if energy >= zero_imbalance else long[scenario, step]
                        price += row[_IMPORT_FEE] if energy >= row[_ZERO_FLOW] else -row[_EXPORT_FEE]
                        if energy >= 0:
                            price = price / charge_efficiency + half_wear
                        else:
                            price = price * discharge_efficiency - half_wear
                    stored = energy * charge_efficiency if energy > 0 else energy / discharge_efficiency
                    move = stored / usable_kwh * (LEVELS - 1)
                    whole_levels = int(np.floor(move))
                    # Only the levels from which this move does not overfill the battery.
                    for level in range(min(LEVELS, int(np.floor(LEVELS - move + 1e-9)))):
                        below = level + whole_levels
                        reached = np.inf  # The battery cannot go below empty.
                        if below >= 0:
                            slope = later[min(below + 1, LEVELS - 1)] - later[below]
                            reached = later[below] + (move - whole_levels) * slope
                        best[level] = max(best[level], min(price, reached))

                for level in range(LEVELS):
                    now[level] += probability[scenario] * (best[level] if np.isfinite(best[level]) else later[level])
            later, now = now, later
