"""The offers of thermal stores: each offers to take energy at the cost that this will save later."""

import numpy as np

from optimization.arrays import Floats
from optimization.deferred import IntVector, Matrix, Vector, deferred_kernel, deferred_subroutine
from optimization.delivery.correction.parameters import PolicyParameters
from optimization.delivery.merit_order import Offers
from optimization.market.terms import Terms
from optimization.one_store import clip, interpolate
from optimization.stores import Stores

LEVELS = 17
"""Points of the grid, from empty to full, on which the value of heat is computed."""


class ThermalOffers:
    """Computes the value of stored heat for the whole day once, and is then called for each step's offers.

    `rated` holds the thermal stores at their rated power. A call gets the same stores as they are in that step.
    """

    def __init__(self, rated: Stores, terms: Terms, parameters: PolicyParameters) -> None:
        self._terms = terms
        self._parameters = parameters
        self._grid_kwh = rated.devices.capacity_kwh[:, None] * np.linspace(0, 1, LEVELS)
        max_charge, _ = rated.power_kwh()
        self._values = _heat_values(
            self._grid_kwh,
            rated.retention,
            max_charge[:, 0, 0],
            parameters.end_worth[rated.device],
            parameters.gain,
            parameters.draw_kwh,
            parameters.reserve_kwh,
            parameters.shadow_price,
            parameters.fee,
            rated.devices.home,
            len(terms.starts),
        )

    def __call__(self, step: int, stores: Stores) -> Offers:
        blocks, prices = _heat_offers(
            self._grid_kwh,
            self._values[:, step],
            stores.idle_level_kwh(),
            stores.gain[:, 0, 0],
            stores.reach()[1],
            self._parameters.reserve_kwh[:, step],
            stores.reserve_eur_per_kwh_hour,
            self._terms.unserved_eur_per_kwh,
        )
        return Offers(stores.devices.home, np.zeros(len(stores)), blocks, prices)


@deferred_kernel
def _heat_offers(
    grid_kwh: Matrix,
    value: Matrix,
    idle_level_kwh: Vector,
    gain: Vector,
    most_kwh: Vector,
    soft_minimum_kwh: Vector,
    soft_minimum_price: Vector,
    unserved_price: float,
) -> tuple[Floats, Floats]:
    """Return the sizes and prices of blocks for the present draw, up to the soft minimum, and up to each grid level."""
    blocks = np.empty((len(grid_kwh), LEVELS + 1))
    prices = np.empty((len(grid_kwh), LEVELS + 1))
    for row in range(len(grid_kwh)):
        energy_so_far = clip(-idle_level_kwh[row] / gain[row], 0.0, most_kwh[row])
        blocks[row, 0] = energy_so_far
        prices[row, 0] = unserved_price * gain[row]
        for level in range(LEVELS):
            block_end = max(grid_kwh[row, level], soft_minimum_kwh[row])
            energy = clip((block_end - idle_level_kwh[row]) / gain[row], 0.0, most_kwh[row])
            blocks[row, level + 1] = energy - energy_so_far
            energy_so_far = energy
            if level == 0:
                heat_price = value[row, 0] + soft_minimum_price[row]
            else:
                heat_price = (value[row, level] + value[row, level - 1]) / 2
            prices[row, level + 1] = heat_price * gain[row]
    return blocks, prices


@deferred_kernel
def _heat_values(
    grid_kwh: Matrix,
    retention: Vector,
    max_charge_kwh: Vector,
    end_value: Vector,
    gain: Matrix,
    draw_kwh: Matrix,
    soft_minimum_kwh: Matrix,
    shadow_price: Matrix,
    fee: Matrix,
    home: IntVector,
    day_steps: int,
) -> Floats:
    """Return the [store, step of the day, level] value of one more kWh of heat at the step's end.

    Going backward, a kWh is worth the next step's price of heat, clipped between its later value after heating at
    full power and its later value after not heating.
    """
    outcomes, steps = shadow_price.shape
    values = np.empty((len(grid_kwh), day_steps, LEVELS))
    later = np.empty(LEVELS)
    now = np.empty(LEVELS)
    heat_price = np.empty(outcomes)
    for row in range(len(grid_kwh)):
        capacity = grid_kwh[row, LEVELS - 1]
        for level in range(LEVELS):
            later[level] = end_value[row]
        for step in range(steps - 1, -1, -1):
            for outcome in range(outcomes):
                heat_price[outcome] = (shadow_price[outcome, step] + fee[home[row], step]) / gain[row, step]
            for level in range(LEVELS):
                if step < day_steps:
                    values[row, step, level] = later[level]
                unheated = grid_kwh[row, level] * retention[row] - draw_kwh[row, step]
                lowest = _value_at((unheated + max_charge_kwh[row] * gain[row, step]) / capacity, later)
                # Below the soft minimum it must heat, so a stored kWh saves at least this step's price.
                must_heat = unheated < soft_minimum_kwh[row, step]
                highest = np.inf if must_heat else _value_at(unheated / capacity, later)
                total = 0.0
                for outcome in range(outcomes):
                    total += clip(heat_price[outcome], lowest, highest)
                now[level] = retention[row] * total / outcomes
            later, now = now, later
    return values


@deferred_subroutine
def _value_at(share: float, values: Floats) -> float:
    """Return the value at a share of the capacity. Above capacity, where no heat fits, it is minus infinity."""
    return -np.inf if share > 1 else interpolate(values, share)
