"""A cycling store offers each of its depth segments at what that segment can earn later.

That is the mean of two estimates. One knows the wear of each segment and keeps to the plan. The other knows how the
worth falls as the level rises, with the home's own bill and the errors to come.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from optimization import aging
from optimization.arrays import Floats, first_of
from optimization.delivery.correction.guide import Guide
from optimization.delivery.merit_order import Offers
from optimization.devices import Devices
from optimization.stores import RESERVE_EUR_PER_KWH_HOUR, Stores

SEGMENTS = 10
SLACK_PER_HOUR = 0.03
"""Energy below this share of capacity is the solver's noise, and does not count as part of the plan."""
USUAL_DEPTH = 0.5


def usual_wear(packs: Devices) -> Floats:
    """EUR for a kWh in and out, where the depth of its cycle is not known."""
    slope = packs.aging_exponent * USUAL_DEPTH ** (packs.aging_exponent - 1)
    return slope * packs.full_cycle_eur / packs.capacity_kwh


class CyclingOffers:
    def __init__(self, rated: Stores, hours: float, guide: Guide) -> None:
        self.rated, self.packs, self.hours, self.guide = rated, rated.devices, hours, guide
        self.width, self.wear = aging.depth_segments(self.packs, SEGMENTS)
        self.worth = self._segment_worth()
        self.shift = self._shifts()

    def __call__(self, step: int, now: Stores) -> Offers:
        past = aging.settled_past(self.packs, now.past_kwh)
        fill = aging.segment_fills(self.width, past - self.packs.min_kwh[:, None])
        offers = self._offers(step, fill, now)
        blocks = offers.block_kwh
        prices: Floats = offers.eur_per_kwh + self.shift[step][:, None]
        if self.guide.level_worth.size:
            prices = self._by_level(step, now, offers, prices)
        if (spare := self.guide.spare_kwh[:, step]).any():
            to_spare = now.energy(self.packs.min_kwh + spare - now.start_kwh)
            kept = first_of(blocks, (to_spare - offers.least_kwh) * (spare > 0))
            blocks, prices = np.hstack([kept, blocks - kept]), np.hstack([prices + RESERVE_EUR_PER_KWH_HOUR, prices])
        return replace(offers, block_kwh=blocks, eur_per_kwh=prices)

    def _by_level(self, step: int, now: Stores, offers: Offers, on_plan: Floats) -> Floats:
        """The mean of both estimates. The prices that hold `on_plan` first follow the level away from it."""
        packs, table, blocks = self.packs, self.guide.level_worth[:, step], offers.block_kwh
        middle_kwh = now.start_kwh[:, None] + now.stored(offers.least_kwh[:, None] + blocks.cumsum(1) - blocks / 2)
        above = np.column_stack([middle_kwh, self.guide.level_kwh[:, step]]) - packs.min_kwh[:, None]
        place = np.clip(above / np.maximum(self.width.sum(1), 1e-9)[:, None], 0, 1) * (table.shape[1] - 1)
        below, rows = np.minimum(place.astype(int), table.shape[1] - 2), np.arange(len(table))[:, None]
        worth = table[rows, below] * (below + 1 - place) + table[rows, below + 1] * (place - below)
        wear = (self.wear + usual_wear(packs)[:, None]) / 4
        stored = np.column_stack([1 / packs.discharge_efficiency, packs.charge_efficiency]).repeat(SEGMENTS, 1)
        following = on_plan + (worth[:, :-1] - worth[:, -1:]) * stored
        return (following + (worth[:, :-1] + np.hstack([wear[:, ::-1], -wear])) * stored) / 2

    def _segment_worth(self) -> list[Floats]:
        """For each step of the day, [store, segment]: what a kWh held at its end will fetch, or will save buying."""
        packs = self.packs
        pace = self.hours / np.maximum(packs.capacity_kwh - packs.min_kwh, 1e-9)
        fills, drains = (np.minimum(pace * power, 1)[:, None] for power in (packs.charge_kw, packs.discharge_kw))
        day, worth = (
            self.guide.level_kwh.shape[1],
            deque([self.guide.end_worth[self.rated.device, None] + 0 * self.wear]),
        )
        for step in range(self.guide.steps - 1, 0, -1):
            price, later = self.guide.prices(packs.home, step), worth[0] if step < day else worth.pop()
            sold = np.maximum(price * packs.discharge_efficiency[:, None] - self.wear / 2 - later, 0).mean(0)
            bought = np.minimum(price / packs.charge_efficiency[:, None] + self.wear / 2 - later, 0).mean(0)
            charging, discharging = self.guide.charge_share[:, step, None], self.guide.discharge_share[:, step, None]
            worth.appendleft(later + drains * discharging * sold + fills * charging * bought)
        return list(worth)

    def _offers(self, step: int, fill: Floats, now: Stores) -> Offers:
        packs, worth = self.packs, self.worth[step]
        into, out_of = packs.charge_efficiency[:, None], packs.discharge_efficiency[:, None]
        least, most = now.reach()
        blocks = np.hstack([first_of(fill * out_of, -least)[:, ::-1], first_of((self.width - fill) / into, most)])
        prices = np.hstack([((worth + self.wear / 2) / out_of)[:, ::-1], (worth - self.wear / 2) * into])
        return Offers(packs.home, least, blocks, prices)

    def _shifts(self) -> list[Floats]:
        """For each step, the least change of prices with which a store on plan keeps to it at the expected price.

        The segments' worth treats the power limit roughly, and the plan treats it exactly.
        """
        packs, floor, shifts = self.packs, self.packs.min_kwh[:, None], []
        fill = aging.segment_fills(self.width, self.guide.past_kwh - floor)
        for step, planned in enumerate(self.guide.level_kwh.T):
            level = packs.min_kwh + fill.sum(1)
            hours = [self.hours * x[:, step, None, None] for x in (self.guide.charge_share, self.guide.discharge_share)]
            offers = self._offers(
                step, fill, replace(self.rated.at(level), charge_hours=hours[0], discharge_hours=hours[1])
            )
            taken = first_of(offers.block_kwh, self.rated.energy(planned - level) - offers.least_kwh)
            slack = SLACK_PER_HOUR * packs.capacity_kwh[:, None] * self.hours
            cheapest_taken = np.where(taken[:, ::-1].cumsum(1)[:, ::-1] > slack, offers.eur_per_kwh, np.inf).min(1)
            dearest_left = np.where((offers.block_kwh - taken).cumsum(1) > slack, offers.eur_per_kwh, -np.inf).max(1)
            price = self.guide.prices(packs.home, step).mean(0)[:, 0]
            shifts.append(price - np.clip(price, dearest_left, cheapest_taken))
            fill = aging.moved_fills(self.width, fill, planned - packs.min_kwh)
        return shifts
