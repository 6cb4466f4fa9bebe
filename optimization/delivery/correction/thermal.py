"""The offers of thermal stores: each offers to take energy at the cost that this will save later."""

from collections import deque

import numpy as np

from optimization.arrays import Floats
from optimization.delivery.correction.parameters import PolicyParameters
from optimization.delivery.merit_order import Offers
from optimization.levels import next_level_kwh
from optimization.market.terms import Terms
from optimization.stores import Stores

LEVELS = 17
"""Points of the grid, from empty to full, on which the value of heat is computed."""


class ThermalOffers:
    """Computes the value of stored heat for the whole day once, and is then called for each step's offers.

    `rated` holds the thermal stores at their rated power. A call gets the same stores as they are in that step.
    """

    def __init__(self, rated: Stores, terms: Terms, parameters: PolicyParameters) -> None:
        self._rated = rated
        self._terms = terms
        self._parameters = parameters
        self._grid_kwh = rated.devices.capacity_kwh[:, None] * np.linspace(0, 1, LEVELS)
        self._values = self._heat_values()

    def __call__(self, step: int, stores: Stores) -> Offers:
        """Offer blocks for the present draw, then up to the soft minimum, and then from each grid level to the next."""
        gain = stores.gain[:, 0]
        soft_minimum = self._parameters.reserve_kwh[:, step, None]
        block_ends = np.hstack([np.zeros_like(soft_minimum), np.maximum(self._grid_kwh, soft_minimum)])
        energy_to_ends = np.clip((block_ends - stores.idle_level_kwh()[:, None]) / gain, 0, stores.reach()[1][:, None])

        value = self._values[step]
        for_draw = np.full_like(soft_minimum, self._terms.unserved_eur_per_kwh)
        for_soft_minimum = value[:, :1] + stores.reserve_eur_per_kwh_hour[:, None]
        between_levels = (value[:, 1:] + value[:, :-1]) / 2
        return Offers(
            home=stores.devices.home,
            least_kwh=np.zeros(len(stores)),
            block_kwh=np.diff(energy_to_ends, prepend=0),
            eur_per_kwh=np.hstack([for_draw, for_soft_minimum, between_levels]) * gain,
        )

    def _heat_values(self) -> list[Floats]:
        """Return, for each step of the day, the [store, level] value of one more kWh of heat at its end.

        Going backward, a kWh is worth the next step's price of heat, clipped between its later value after heating at
        full power and its later value after not heating.
        """
        rated = self._rated
        parameters = self._parameters
        full_power_kwh = rated.power_kwh()[0][:, 0]
        retention = rated.retention[:, None]
        day_steps = len(self._terms.starts)
        values = deque([parameters.end_worth[rated.device, None] + 0 * self._grid_kwh])
        for step in range(parameters.steps - 1, 0, -1):
            # The look-ahead's values are dropped once they are used.
            later = values[0] if step < day_steps else values.pop()
            gain = parameters.gain[:, step, None]
            unheated = next_level_kwh(self._grid_kwh, retention=retention, draw_kwh=parameters.draw_kwh[:, step, None])
            lowest = self._interpolate(later, unheated + full_power_kwh * gain)
            # Below the soft minimum it must heat, so a stored kWh saves at least this step's price.
            must_heat = unheated < parameters.reserve_kwh[:, step, None]
            highest = np.where(must_heat, np.inf, self._interpolate(later, unheated))
            heat_prices = parameters.prices(rated.devices.home, step) / gain
            total = sum(np.minimum(np.maximum(price, lowest), highest) for price in heat_prices)
            values.appendleft(retention * total / len(heat_prices))
        return list(values)

    def _interpolate(self, values: Floats, level_kwh: Floats) -> Floats:
        """Return the value at levels between the grid's. Above capacity, where no heat fits, it is minus infinity."""
        share = level_kwh / self._grid_kwh[:, -1:]
        place = np.clip(share, 0, 1) * (LEVELS - 1)
        below = np.minimum(place.astype(int), LEVELS - 2)
        rows = np.arange(len(values))[:, None]
        interpolated = values[rows, below] * (below + 1 - place) + values[rows, below + 1] * (place - below)
        return np.where(share > 1, -np.inf, interpolated)
