"""The offers of batteries: each depth segment is offered at what it can earn later.

The price is the mean of two estimates. The first values each depth segment with its own wear, and keeps a battery to
its plan. The second, `PolicyParameters.level_worth`, knows how the value falls as the level rises, given the home's
own bill and the forecast errors to come.

A battery's offer has 2 × SEGMENTS blocks: discharging less, from the deepest segment up, and then charging.
"""

import numpy as np

from optimization import aging, one_store
from optimization.arrays import Floats, fill_in_order
from optimization.deferred import Cube, IntVector, Matrix, Vector, deferred_kernel, deferred_subroutine
from optimization.delivery.correction.parameters import PolicyParameters
from optimization.delivery.merit_order import Offers
from optimization.devices import Devices
from optimization.one_store import clip
from optimization.stores import RESERVE_EUR_PER_KWH_HOUR, Stores

SEGMENTS = 10
"""The depth segments of each battery (see `aging.depth_segments`)."""
PLAN_TOLERANCE_PER_HOUR = 0.03
"""Energy below this share of capacity per hour is the solver's noise, and does not count as part of the plan."""
TYPICAL_DEPTH = 0.5
"""The depth of cycle, as a share of the capacity, at which `typical_wear` is taken."""

# The columns of the kernels' table of ratings. The powers are kWh per step.
_RATINGS = 8
(
    _MINIMUM,
    _CAPACITY,
    _MAX_CHARGE,
    _MAX_DISCHARGE,
    _CHARGE_EFFICIENCY,
    _DISCHARGE_EFFICIENCY,
    _RUNNING_LOSS,
    _TYPICAL_WEAR,
) = range(_RATINGS)


def typical_wear(batteries: Devices) -> Floats:
    """Return the marginal wear in EUR of a kWh in and out, at a typical depth of cycle."""
    slope = batteries.aging_exponent * TYPICAL_DEPTH ** (batteries.aging_exponent - 1)
    return slope * batteries.full_cycle_eur / batteries.capacity_kwh


class BatteryOffers:
    """Computes the segments' values for the whole day once, and is then called for each step's offers.

    Batteries that hold reserves take only the slope of the second estimate, since it cannot know that the holdings move
    between them. On the tuning months that saved 0.4 % more than the mean of both.
    """

    def __init__(self, rated: Stores, hours: float, parameters: PolicyParameters, *, holds_reserves: bool) -> None:
        batteries = rated.devices
        self._holds_reserves = holds_reserves
        self._batteries = batteries
        self._parameters = parameters
        # Both are [battery, segment].
        self._width_kwh, self._wear = aging.depth_segments(batteries, SEGMENTS)
        self._ratings = np.empty((len(batteries), _RATINGS))
        self._ratings[:, _MINIMUM] = batteries.min_kwh
        self._ratings[:, _CAPACITY] = batteries.capacity_kwh
        self._ratings[:, _MAX_CHARGE] = batteries.charge_kw * hours
        self._ratings[:, _MAX_DISCHARGE] = batteries.discharge_kw * hours
        self._ratings[:, _CHARGE_EFFICIENCY] = batteries.charge_efficiency
        self._ratings[:, _DISCHARGE_EFFICIENCY] = batteries.discharge_efficiency
        self._ratings[:, _RUNNING_LOSS] = rated.running_loss_kwh
        self._ratings[:, _TYPICAL_WEAR] = typical_wear(batteries)
        self._values = _segment_values(
            self._ratings,
            self._wear,
            parameters.end_worth[rated.device],
            parameters.shadow_price,
            parameters.fee,
            batteries.home,
            parameters.charge_share,
            parameters.discharge_share,
            parameters.level_kwh.shape[1],
        )
        self._price_shifts = _shifts_to_plan(
            self._ratings,
            self._width_kwh,
            self._wear,
            self._values,
            self._fills(parameters.past_kwh),
            parameters.level_kwh,
            parameters.shadow_price.mean(0) + parameters.fee[batteries.home],
            parameters.charge_share,
            parameters.discharge_share,
            PLAN_TOLERANCE_PER_HOUR * hours,
        )

    def __call__(self, step: int, stores: Stores) -> Offers:
        parameters = self._parameters
        least, most = stores.reach()
        blocks, prices = _segment_offers(
            self._ratings,
            self._width_kwh,
            self._wear,
            self._values[:, step],
            self._fills(aging.past_for_planning(self._batteries, stores.past_kwh)),
            least,
            most,
            stores.running_loss_kwh,
        )
        prices += self._price_shifts[:, step, None]
        if parameters.level_worth.size:
            prices = _combined_estimates(
                self._ratings,
                self._wear,
                parameters.level_worth[:, step].astype(float),
                parameters.level_kwh[:, step],
                stores.start_kwh,
                least,
                blocks,
                prices,
                self._holds_reserves,
            )

        buffer_kwh = parameters.spare_kwh[:, step]
        if buffer_kwh.any():
            # Split the blocks at the peak buffer, and raise the price of the energy within it.
            to_buffer = stores.energy(self._batteries.min_kwh + buffer_kwh - stores.start_kwh)
            within_buffer = fill_in_order(blocks, (to_buffer - least) * (buffer_kwh > 0))
            blocks = np.concatenate([within_buffer, blocks - within_buffer], axis=1)
            prices = np.concatenate([prices + RESERVE_EUR_PER_KWH_HOUR, prices], axis=1)
        return Offers(self._batteries.home, least, blocks, prices)

    def _fills(self, past_kwh: Floats) -> Floats:
        return aging.segment_fills(self._width_kwh, past_kwh - self._batteries.min_kwh[:, None])


# The first estimate


@deferred_kernel
def _segment_values(
    ratings: Matrix,
    wear: Matrix,
    end_value: Vector,
    shadow_price: Matrix,
    fee: Matrix,
    home: IntVector,
    charge_share: Matrix,
    discharge_share: Matrix,
    day_steps: int,
) -> Floats:
    """Return the [battery, step of the day, segment] value of a kWh held at the step's end.

    Going backward from the end of the look-ahead, with price μ, wear w and efficiencies η:

        m ← m + r_d · E[(μ·η_d − w/2 − m)⁺] − r_c · E[(m − μ/η_c − w/2)⁺]

    r is the share of the usable capacity that the available power can move in a step.
    """
    outcomes, steps = shadow_price.shape
    values = np.empty((len(ratings), day_steps, SEGMENTS))
    for battery in range(len(ratings)):
        rating = ratings[battery]
        usable_kwh = max(rating[_CAPACITY] - rating[_MINIMUM], 1e-9)
        charge_rate = min(rating[_MAX_CHARGE] / usable_kwh, 1.0)
        discharge_rate = min(rating[_MAX_DISCHARGE] / usable_kwh, 1.0)
        for segment in range(SEGMENTS):
            half_wear = wear[battery, segment] / 2
            value = end_value[battery]
            for step in range(steps - 1, -1, -1):
                if step < day_steps:
                    values[battery, step, segment] = value
                sold = 0.0
                bought = 0.0
                for outcome in range(outcomes):
                    price = shadow_price[outcome, step] + fee[home[battery], step]
                    sold += max(price * rating[_DISCHARGE_EFFICIENCY] - half_wear - value, 0.0)
                    bought += min(price / rating[_CHARGE_EFFICIENCY] + half_wear - value, 0.0)
                value += discharge_rate * discharge_share[battery, step] * (sold / outcomes)
                value += charge_rate * charge_share[battery, step] * (bought / outcomes)
    return values


@deferred_kernel
def _segment_offers(
    ratings: Matrix,
    width_kwh: Matrix,
    wear: Matrix,
    value: Matrix,
    fill_kwh: Matrix,
    least_kwh: Vector,
    most_kwh: Vector,
    running_loss_kwh: Vector,
) -> tuple[Floats, Floats]:
    """Return the [battery, block] sizes and prices of the first estimate, before its shift."""
    blocks = np.empty((len(ratings), 2 * SEGMENTS))
    prices = np.empty((len(ratings), 2 * SEGMENTS))
    for row in range(len(ratings)):
        reach_kwh = (least_kwh[row], most_kwh[row])
        _set_blocks(blocks[row], ratings[row], width_kwh[row], fill_kwh[row], reach_kwh, running_loss_kwh[row])
        _set_prices(prices[row], ratings[row], wear[row], value[row])
    return blocks, prices


@deferred_subroutine
def _set_blocks(
    blocks: Floats,
    rating: Floats,
    width_kwh: Floats,
    fill_kwh: Floats,
    reach_kwh: tuple[float, float],
    running_loss_kwh: float,
) -> None:
    """Spread one battery's least and most energy over its segments, the shallowest first."""
    to_discharge = -reach_kwh[0]
    to_charge = reach_kwh[1]
    for segment in range(SEGMENTS):
        held = fill_kwh[segment] * rating[_DISCHARGE_EFFICIENCY]
        blocks[SEGMENTS - 1 - segment] = clip(to_discharge, 0.0, held)
        to_discharge -= held

        room_kwh = width_kwh[segment] - fill_kwh[segment]
        if segment == SEGMENTS - 1:
            room_kwh += running_loss_kwh  # Getting full also takes what this step loses.
        fitting = room_kwh / rating[_CHARGE_EFFICIENCY]
        blocks[SEGMENTS + segment] = clip(to_charge, 0.0, fitting)
        to_charge -= fitting


@deferred_subroutine
def _set_prices(prices: Floats, rating: Floats, wear: Floats, value: Floats) -> None:
    """Price one battery's blocks. Each direction bears half of a segment's wear."""
    for segment in range(SEGMENTS):
        prices[SEGMENTS - 1 - segment] = (value[segment] + wear[segment] / 2) / rating[_DISCHARGE_EFFICIENCY]
        prices[SEGMENTS + segment] = (value[segment] - wear[segment] / 2) * rating[_CHARGE_EFFICIENCY]


@deferred_kernel
def _shifts_to_plan(
    ratings: Matrix,
    width_kwh: Matrix,
    wear: Matrix,
    values: Cube,
    first_fill_kwh: Matrix,
    planned_level_kwh: Matrix,
    expected_price: Matrix,
    charge_share: Matrix,
    discharge_share: Matrix,
    tolerance_share: float,
) -> Floats:
    """Return the least [battery, step] shift of prices that keeps a battery on its plan at the expected price.

    It is needed because the segments' values treat the power limit roughly, and the plan treats it exactly.
    """
    shifts = np.empty(planned_level_kwh.shape)
    fill = np.empty(SEGMENTS)
    blocks = np.empty(2 * SEGMENTS)
    prices = np.empty(2 * SEGMENTS)
    for row in range(len(ratings)):
        rating = ratings[row]
        loss = rating[_RUNNING_LOSS]
        gain = rating[_CHARGE_EFFICIENCY]
        discharge_efficiency = rating[_DISCHARGE_EFFICIENCY]
        for segment in range(SEGMENTS):
            fill[segment] = first_fill_kwh[row, segment]

        for step in range(planned_level_kwh.shape[1]):
            level = rating[_MINIMUM]
            for segment in range(SEGMENTS):
                level += fill[segment]
            max_discharge = rating[_MAX_DISCHARGE] * discharge_share[row, step]
            max_charge = rating[_MAX_CHARGE] * charge_share[row, step]
            least = one_store.least_energy_kwh(rating[_MINIMUM] - level, loss, discharge_efficiency, max_discharge)
            most = one_store.most_energy_kwh(rating[_CAPACITY] - level, loss, gain, max_charge)
            _set_blocks(blocks, rating, width_kwh[row], fill, (least, most), loss)
            _set_prices(prices, rating, wear[row], values[row, step])

            planned_kwh = one_store.energy_kwh(planned_level_kwh[row, step] - level, gain, discharge_efficiency)
            low, high = _prices_that_accept(planned_kwh - least, blocks, prices, tolerance_share * rating[_CAPACITY])
            shifts[row, step] = expected_price[row, step] - clip(expected_price[row, step], low, high)
            one_store.move_segments(width_kwh[row], fill, planned_level_kwh[row, step] - rating[_MINIMUM])
    return shifts


@deferred_subroutine
def _prices_that_accept(kwh: float, blocks: Floats, prices: Floats, tolerance_kwh: float) -> tuple[float, float]:
    """Return the lowest and the highest price at which the first `kwh` of the blocks are accepted, and no more."""
    offered = 0.0
    for block in range(len(blocks)):
        offered += blocks[block]
    accepted = clip(kwh, 0.0, offered)

    highest_rejected = -np.inf
    lowest_accepted = np.inf
    preceding = 0.0
    for block in range(len(blocks)):
        if accepted - preceding > tolerance_kwh:
            lowest_accepted = min(lowest_accepted, prices[block])
        preceding += blocks[block]
        if preceding - accepted > tolerance_kwh:
            highest_rejected = max(highest_rejected, prices[block])
    return highest_rejected, lowest_accepted


# The second estimate


@deferred_kernel
def _combined_estimates(
    ratings: Matrix,
    wear: Matrix,
    level_worth: Matrix,
    planned_level_kwh: Vector,
    level_kwh: Vector,
    least_kwh: Vector,
    blocks: Matrix,
    on_plan: Matrix,
    holds_reserves: bool,
) -> Floats:
    """Return the [battery, block] prices from both estimates. `on_plan` is the first, at the planned level."""
    prices = np.empty(blocks.shape)
    for row in range(len(ratings)):
        rating = ratings[row]
        gain = rating[_CHARGE_EFFICIENCY]
        discharge_efficiency = rating[_DISCHARGE_EFFICIENCY]
        planned_value = _value_at(planned_level_kwh[row], rating, level_worth[row])
        energy = least_kwh[row]
        for block in range(2 * SEGMENTS):
            at_middle = one_store.stored_kwh(energy + blocks[row, block] / 2, gain, discharge_efficiency)
            block_value = _value_at(level_kwh[row] + at_middle, rating, level_worth[row])
            energy += blocks[row, block]

            # Each direction bears half of a cycle's wear, taken as the mean of the segment's own and the typical one.
            if block < SEGMENTS:
                level_per_kwh = 1 / discharge_efficiency
                wear_term = (wear[row, SEGMENTS - 1 - block] + rating[_TYPICAL_WEAR]) / 4
            else:
                level_per_kwh = gain
                wear_term = -(wear[row, block - SEGMENTS] + rating[_TYPICAL_WEAR]) / 4
            # The first estimate follows the slope of the second as the level leaves the plan.
            by_segment = on_plan[row, block] + (block_value - planned_value) * level_per_kwh
            by_level = (block_value + wear_term) * level_per_kwh
            prices[row, block] = by_segment if holds_reserves else (by_segment + by_level) / 2
    return prices


@deferred_subroutine
def _value_at(level_kwh: float, rating: Floats, level_worth: Floats) -> float:
    """Interpolate the value of one more kWh in one battery at a level."""
    usable_kwh = max(rating[_CAPACITY] - rating[_MINIMUM], 1e-9)
    return one_store.interpolate(level_worth, (level_kwh - rating[_MINIMUM]) / usable_kwh)
