"""What one more kWh in a battery is worth at each level, by stochastic dynamic programming.

In a step its cost bends at three energies: at rest, where its home's flow is zero, and where the portfolio meets its
position. A plan knows each scenario in advance. Here the scenario is drawn anew in every step, so nothing is foreseen.
"""

import numpy as np

from optimization.arrays import Floats
from optimization.deferred import deferred_kernel
from optimization.delivery.correction.batteries import typical_wear
from optimization.problem import Problem, Schedule
from optimization.replay import metered_kwh
from optimization.strategies.headroom import headroom, plain

LEVELS = 13


def level_worth(problem: Problem, schedule: Schedule, peak_kwh: Floats, steps: int) -> Floats:
    """[cycling store, step, level]: EUR/kWh at the end of the first `steps`, from its least level to its capacity."""
    stores, market, room = problem.stores.cycling, problem.market, headroom(problem, schedule)
    packs, worth = stores.devices, np.empty((len(stores), steps, LEVELS), np.float32)
    if not len(stores):
        return worth
    span = np.maximum(packs.capacity_kwh - packs.min_kwh, 1e-9)
    imbalance = metered_kwh(problem, schedule) - schedule.bid_kwh
    balancing = np.moveaxis(schedule.energy_kwh.cycling, 0, -1) - imbalance[..., None] * span / span.sum()
    most = np.clip(peak_kwh[packs.home] - room.demand_kwh, 0, room.most_kwh)
    bends = room.least_kwh, -room.demand_kwh, balancing, most, room.import_fee_eur_per_kwh, room.export_fee_eur_per_kwh
    about = (
        span,
        packs.charge_efficiency,
        packs.discharge_efficiency,
        typical_wear(packs) / 2,
        stores.end_value_eur_per_kwh,
    )
    by_store = plain(np.stack([each.T for each in bends], axis=-1))
    weight, short, long = map(plain, (market.probability, market.short, market.long))
    _backwards(by_store, plain(np.column_stack(about)), weight, short, long, worth)
    return worth


@deferred_kernel
def _backwards(bends: Floats, about: Floats, probability: Floats, short: Floats, long: Floats, worth: Floats) -> None:
    """A level is worth the price of the piece on which the best move ends, or at a bend what the level reached is."""
    later, now, best, edges = np.empty(LEVELS), np.empty(LEVELS), np.empty(LEVELS), np.empty(5)
    for store in range(len(bends)):
        span, into, out_of, wear = about[store, 0], about[store, 1], about[store, 2], about[store, 3]
        for level in range(LEVELS):
            later[level] = about[store, 4]
        for step in range(bends.shape[1] - 1, -1, -1):
            for level in range(LEVELS):
                if step < worth.shape[1]:
                    worth[store, step, level] = later[level]
                now[level] = 0.0
            for scenario in range(len(probability)):
                own = bends[store, step, scenario]
                covering, balancing = min(max(own[1], own[0]), own[3]), min(max(own[2], own[0]), own[3])
                low, high = min(covering, balancing, 0.0), max(covering, balancing, 0.0)
                middle = max(min(covering, balancing), min(max(covering, balancing), 0.0))
                edges[0], edges[1], edges[2], edges[3], edges[4] = own[0], low, middle, high, own[3]
                for level in range(LEVELS):
                    best[level] = -np.inf
                for piece in range(5):
                    energy, price = edges[piece], np.inf
                    if piece < 4:
                        if edges[piece + 1] <= energy:
                            continue
                        price = short[scenario, step] if energy >= balancing else long[scenario, step]
                        price += own[4] if energy >= own[1] else -own[5]
                        price = price / into + wear if energy >= 0 else price * out_of - wear
                    moved = (energy * into if energy > 0 else energy / out_of) / span * (LEVELS - 1)
                    whole = int(np.floor(moved))
                    for level in range(min(LEVELS, int(np.floor(LEVELS - moved + 1e-9)))):
                        reached, below = np.inf, level + whole
                        if below >= 0:
                            reached = later[below] + (moved - whole) * (
                                later[min(below + 1, LEVELS - 1)] - later[below]
                            )
                        best[level] = max(best[level], min(price, reached))
                for level in range(LEVELS):
                    now[level] += probability[scenario] * (best[level] if np.isfinite(best[level]) else later[level])
            later, now = now, later
