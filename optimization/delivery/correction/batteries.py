"""The offers of batteries: each depth segment is offered at what it can earn later.

The price is the mean of two estimates. The first values each depth segment with its own wear, and keeps a battery to
its plan. The second, `PolicyParameters.level_worth`, knows how the value falls as the level rises, given the home's
own bill and the forecast errors to come.

A battery's offer has 2 × SEGMENTS blocks: discharging less, from the deepest segment up, and then charging.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from optimization import aging
from optimization.arrays import Floats, fill_in_order
from optimization.delivery.correction.parameters import PolicyParameters
from optimization.delivery.merit_order import Offers
from optimization.devices import Devices
from optimization.stores import RESERVE_EUR_PER_KWH_HOUR, Stores

SEGMENTS = 10
"""The depth segments of each battery (see `aging.depth_segments`)."""
PLAN_TOLERANCE_PER_HOUR = 0.03
"""Energy below this share of capacity per hour is the solver's noise, and does not count as part of the plan."""
TYPICAL_DEPTH = 0.5
"""The depth of cycle, as a share of the capacity, at which `typical_wear` is taken."""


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
        self._holds_reserves = holds_reserves
        self._rated = rated
        self._batteries = rated.devices
        self._hours = hours
        self._parameters = parameters
        # Both are [battery, segment].
        self._width_kwh, self._wear = aging.depth_segments(self._batteries, SEGMENTS)
        self._values = self._segment_values()
        self._price_shifts = self._shifts_to_plan()

    def __call__(self, step: int, stores: Stores) -> Offers:
        minimum = self._batteries.min_kwh
        past = aging.past_for_planning(self._batteries, stores.past_kwh)
        fill = aging.segment_fills(self._width_kwh, past - minimum[:, None])
        offers = self._segment_offers(step, fill, stores)
        blocks = offers.block_kwh
        prices: Floats = offers.eur_per_kwh + self._price_shifts[step][:, None]
        if self._parameters.level_worth.size:
            prices = self._combined_estimates(step, stores, offers, prices)

        buffer_kwh = self._parameters.spare_kwh[:, step]
        if buffer_kwh.any():
            # Split the blocks at the peak buffer, and raise the price of the energy within it.
            to_buffer = stores.energy(minimum + buffer_kwh - stores.start_kwh)
            within_buffer = fill_in_order(blocks, (to_buffer - offers.least_kwh) * (buffer_kwh > 0))
            blocks = np.hstack([within_buffer, blocks - within_buffer])
            prices = np.hstack([prices + RESERVE_EUR_PER_KWH_HOUR, prices])
        return replace(offers, block_kwh=blocks, eur_per_kwh=prices)

    def _combined_estimates(self, step: int, stores: Stores, offers: Offers, on_plan: Floats) -> Floats:
        """Return the [battery, block] prices from both estimates. `on_plan` is the first, at the planned level."""
        batteries = self._batteries
        blocks = offers.block_kwh
        energy_at_middle = offers.least_kwh[:, None] + blocks.cumsum(1) - blocks / 2
        level_at_middle = stores.start_kwh[:, None] + stores.stored(energy_at_middle)
        values = self._level_values(step, np.column_stack([level_at_middle, self._parameters.level_kwh[:, step]]))
        block_value = values[:, :-1]
        planned_value = values[:, -1:]

        level_per_kwh = np.column_stack([1 / batteries.discharge_efficiency, batteries.charge_efficiency])
        level_per_kwh = level_per_kwh.repeat(SEGMENTS, 1)
        # The first estimate follows the slope of the second as the level leaves the plan.
        by_segment = on_plan + (block_value - planned_value) * level_per_kwh
        if self._holds_reserves:
            return by_segment
        # Each direction bears half of a cycle's wear, taken as the mean of the segment's own and the typical one.
        wear = (self._wear + typical_wear(batteries)[:, None]) / 4
        by_level = (block_value + np.hstack([wear[:, ::-1], -wear])) * level_per_kwh
        return (by_segment + by_level) / 2

    def _level_values(self, step: int, level_kwh: Floats) -> Floats:
        """Interpolate the value of one more kWh at [battery, any] levels."""
        table = self._parameters.level_worth[:, step]
        usable_kwh = np.maximum(self._width_kwh.sum(1), 1e-9)[:, None]
        place = np.clip((level_kwh - self._batteries.min_kwh[:, None]) / usable_kwh, 0, 1) * (table.shape[1] - 1)
        below = np.minimum(place.astype(int), table.shape[1] - 2)
        rows = np.arange(len(table))[:, None]
        return table[rows, below] * (below + 1 - place) + table[rows, below + 1] * (place - below)

    def _segment_values(self) -> list[Floats]:
        """Return, for each step of the day, the [battery, segment] value of a kWh held at its end.

        Going backward from the end of the look-ahead, with price μ, wear w and efficiencies η:

            m ← m + r_d · E[(μ·η_d − w/2 − m)⁺] − r_c · E[(m − μ/η_c − w/2)⁺]

        r is the share of the usable capacity that the available power can move in a step.
        """
        batteries = self._batteries
        parameters = self._parameters
        share_per_kw = self._hours / np.maximum(batteries.capacity_kwh - batteries.min_kwh, 1e-9)
        charge_rate = np.minimum(share_per_kw * batteries.charge_kw, 1)[:, None]
        discharge_rate = np.minimum(share_per_kw * batteries.discharge_kw, 1)[:, None]
        day_steps = parameters.level_kwh.shape[1]
        values = deque([parameters.end_worth[self._rated.device, None] + 0 * self._wear])
        for step in range(parameters.steps - 1, 0, -1):
            # The look-ahead's values are dropped once they are used.
            later = values[0] if step < day_steps else values.pop()
            price = parameters.prices(batteries.home, step)
            sold = np.maximum(price * batteries.discharge_efficiency[:, None] - self._wear / 2 - later, 0).mean(0)
            bought = np.minimum(price / batteries.charge_efficiency[:, None] + self._wear / 2 - later, 0).mean(0)
            discharging = discharge_rate * parameters.discharge_share[:, step, None]
            charging = charge_rate * parameters.charge_share[:, step, None]
            values.appendleft(later + discharging * sold + charging * bought)
        return list(values)

    def _segment_offers(self, step: int, fill_kwh: Floats, stores: Stores) -> Offers:
        """Return the offers of the first estimate, before its shift, for [battery, segment] fills."""
        value = self._values[step]
        charge_efficiency = self._batteries.charge_efficiency[:, None]
        discharge_efficiency = self._batteries.discharge_efficiency[:, None]
        least, most = stores.reach()
        discharge_blocks = fill_in_order(fill_kwh * discharge_efficiency, -least)
        room_kwh = self._width_kwh - fill_kwh
        room_kwh[:, -1] += stores.running_loss_kwh  # Getting full also takes what this step loses.
        charge_blocks = fill_in_order(room_kwh / charge_efficiency, most)
        discharge_prices = (value + self._wear / 2) / discharge_efficiency
        charge_prices = (value - self._wear / 2) * charge_efficiency
        return Offers(
            home=self._batteries.home,
            least_kwh=least,
            block_kwh=np.hstack([discharge_blocks[:, ::-1], charge_blocks]),
            eur_per_kwh=np.hstack([discharge_prices[:, ::-1], charge_prices]),
        )

    def _shifts_to_plan(self) -> list[Floats]:
        """Return, for each step, the least shift of prices that keeps a battery on its plan at the expected price.

        It is needed because the segments' values treat the power limit roughly, and the plan treats it exactly.
        """
        batteries = self._batteries
        parameters = self._parameters
        tolerance_kwh = PLAN_TOLERANCE_PER_HOUR * batteries.capacity_kwh[:, None] * self._hours
        fill = aging.segment_fills(self._width_kwh, parameters.past_kwh - batteries.min_kwh[:, None])
        shifts = []
        for step, planned_level in enumerate(parameters.level_kwh.T):
            level = batteries.min_kwh + fill.sum(1)
            on_plan = replace(
                self._rated.at(level),
                charge_hours=self._hours * parameters.charge_share[:, step, None, None],
                discharge_hours=self._hours * parameters.discharge_share[:, step, None, None],
            )
            offers = self._segment_offers(step, fill, on_plan)
            accepted = fill_in_order(offers.block_kwh, self._rated.energy(planned_level - level) - offers.least_kwh)
            is_accepted = accepted[:, ::-1].cumsum(1)[:, ::-1] > tolerance_kwh
            is_rejected = (offers.block_kwh - accepted).cumsum(1) > tolerance_kwh
            lowest_accepted = np.where(is_accepted, offers.eur_per_kwh, np.inf).min(1)
            highest_rejected = np.where(is_rejected, offers.eur_per_kwh, -np.inf).max(1)
            price = parameters.prices(batteries.home, step).mean(0)[:, 0]
            shifts.append(price - np.clip(price, highest_rejected, lowest_accepted))
            fill = aging.next_fills(self._width_kwh, fill, planned_level - batteries.min_kwh)
        return shifts
