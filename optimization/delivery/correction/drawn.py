"""A drawn store offers to take energy at what that will save later."""

from collections import deque

import numpy as np

from optimization.arrays import Floats
from optimization.delivery.correction.guide import Guide
from optimization.delivery.merit_order import Offers
from optimization.market.terms import Terms
from optimization.stores import Stores

LEVELS = 17


class DrawnOffers:
    def __init__(self, rated: Stores, terms: Terms, guide: Guide) -> None:
        self.rated, self.terms, self.guide = rated, terms, guide
        self.levels = rated.devices.capacity_kwh[:, None] * np.linspace(0, 1, LEVELS)
        self.worth = self._level_worth()

    def __call__(self, step: int, now: Stores) -> Offers:
        """First the energy for the present draw, then the reserve, then one level after the other."""
        worth, reserve, gain = self.worth[step], self.guide.reserve_kwh[:, step, None], now.gain[:, 0]
        edges = np.hstack([np.zeros_like(reserve), np.maximum(self.levels, reserve)])
        blocks = np.diff(np.clip((edges - now.rested_kwh()[:, None]) / gain, 0, now.reach()[1][:, None]), prepend=0)
        cold = np.full_like(reserve, self.terms.unserved_eur_per_kwh)
        prices = np.hstack(
            [cold, worth[:, :1] + now.reserve_eur_per_kwh_hour[:, None], (worth[:, 1:] + worth[:, :-1]) / 2]
        )
        return Offers(now.devices.home, np.zeros(len(now)), blocks, prices * gain)

    def _level_worth(self) -> list[Floats]:
        """For each step of the day, [store, level]: the worth of one more kWh at its end."""
        rated, guide, most = self.rated, self.guide, self.rated.power_kwh()[0][:, 0]
        kept = rated.kept[:, None]
        day, worth = len(self.terms.starts), deque([guide.end_worth[rated.device, None] + 0 * self.levels])
        for step in range(guide.steps - 1, 0, -1):
            rested, gain = self.levels * kept - guide.draw_kwh[:, step, None], guide.gain[:, step, None]
            later = worth[0] if step < day else worth.pop()
            low = self._at(later, rested + most * gain)
            # Below the reserve it must charge, so a kWh in hand saves at least this step's price.
            high = np.where(rested < guide.reserve_kwh[:, step, None], np.inf, self._at(later, rested))
            prices = guide.prices(rated.devices.home, step) / gain
            worth.appendleft(kept * sum(np.minimum(np.maximum(price, low), high) for price in prices) / len(prices))
        return list(worth)

    def _at(self, worth: Floats, level_kwh: Floats) -> Floats:
        """The worth between the levels. A level beyond capacity cannot be had at any price."""
        share = level_kwh / self.levels[:, -1:]
        place = np.clip(share, 0, 1) * (LEVELS - 1)
        below, rows = np.minimum(place.astype(int), LEVELS - 2), np.arange(len(worth))[:, None]
        between = worth[rows, below] * (below + 1 - place) + worth[rows, below + 1] * (place - below)
        return np.where(share > 1, -np.inf, between)
