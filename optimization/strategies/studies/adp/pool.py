"""The pool and its sample paths, from a scheduling problem, and one run through them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optimization import aging
from optimization.arrays import Floats, Ints
from optimization.devices import Devices
from optimization.problem import Problem, Schedule
from optimization.replay import metered_kwh
from optimization.strategies.headroom import battery_headroom, kernel_array, with_idle_batteries
from optimization.strategies.studies.adp.factors import loss_price
from optimization.strategies.studies.adp.kernels.forward import Paths, Pool, Slopes, simulate

SEGMENTS = 8


def pool_of(batteries: Devices, past_kwh: Floats) -> Pool:
    """The pool at the end of its batteries' traces, [battery, point]."""
    width, wear = aging.depth_segments(batteries, SEGMENTS)
    fill = aging.segment_fills(width, aging.past_for_planning(batteries, past_kwh) - batteries.min_kwh[:, None])
    efficiencies = batteries.charge_efficiency, batteries.discharge_efficiency
    columns = width, wear / 2, fill, width.sum(1), *efficiencies, batteries.participation_eur_per_kwh
    return Pool(*(np.array(column, float, order="C") for column in columns))


def paths_of(problem: Problem, others: Schedule, *, tariff: bool = False) -> Paths:
    """A path for each scenario. Where the bid is still free it can follow the pool, so there is no imbalance."""
    market, room = problem.market, battery_headroom(problem, others)
    price = (market.short + market.long) / 2 if tariff else market.price
    fixed = market.least_kwh == market.most_kwh
    open_kwh = np.where(fixed, market.least_kwh - metered_kwh(problem, with_idle_batteries(problem, others)), 0)
    prices = price, np.where(fixed, market.short, price), np.where(fixed, market.long, price)
    arrays = room.demand_kwh, room.least_kwh, room.most_kwh, *prices, open_kwh, loss_price(price)
    count = max(len(problem.stores.cycling), 1)
    fee, worth = room.import_fee_eur_per_kwh.sum(2) / count, problem.stores.cycling.end_value_eur_per_kwh.sum() / count
    return Paths._make([*map(kernel_array, (*arrays, fee)), float(worth)])


def at_expected_prices(paths: Paths, probability: Floats) -> Paths:
    """The paths as they look before the auction: each has the mean prices."""
    names = "price", "short", "long", "loss_price"
    means: dict[str, Any] = {n: np.tile(probability @ getattr(paths, n), (len(probability), 1)) for n in names}
    return paths._replace(**means)


def part_of(pool: Pool, paths: Paths, batteries: Ints) -> tuple[Pool, Paths]:
    """Some of the batteries, with their share of the imbalance."""
    share = pool.usable_kwh[batteries].sum() / max(pool.usable_kwh.sum(), 1e-12)
    own: dict[str, Any] = {
        n: kernel_array(getattr(paths, n)[..., batteries]) for n in ("demand_kwh", "least_kwh", "most_kwh")
    }
    return Pool(*(column[batteries] for column in pool)), paths._replace(open_kwh=share * paths.open_kwh, **own)


@dataclass(frozen=True)
class Outcome:
    utility_eur: Floats
    """[trial]: what the batteries earn, less wear, participation, imbalance and fees, plus the rise in their stock."""
    trials: Floats
    energy_kwh: Floats
    """[trial, step, battery]"""
    fills_kwh: Floats
    """[step, trial, battery, segment]"""


def run(pool: Pool, paths: Paths, slopes: Slopes, path: Ints | None = None, *, keep_states: bool = False) -> Outcome:
    """The policy on whole paths: the given ones, or else all."""
    path = np.arange(len(paths.price)) if path is None else path
    count, steps, shape = len(path), paths.price.shape[1], pool.fill_kwh.shape
    kept = np.empty((count, steps, shape[0])), np.empty((steps * keep_states, count, *shape))
    return _run(pool, paths, slopes, 0, path, np.tile(pool.fill_kwh, (count, 1, 1)), np.zeros(count), *kept)


def branch(pool: Pool, paths: Paths, slopes: Slopes, step: int, path: Ints, start_kwh: Floats, nudge: Floats) -> Floats:
    """The trials' figures, where each departs from the policy in one step and follows it from then on."""
    return _run(pool, paths, slopes, step, path, start_kwh, nudge, np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))).trials


def _run(
    pool: Pool, paths: Paths, slopes: Slopes, first: int, path: Ints, start: Floats, nudge: Floats, *kept: Floats
) -> Outcome:
    outcome = Outcome(np.empty(len(path)), np.empty((len(path), 4)), *kept)
    scratch = np.empty_like(pool.fill_kwh), np.empty((7, len(pool.fill_kwh)))
    simulate(pool, paths, slopes, first, path, start, nudge, *scratch, outcome.utility_eur, outcome.trials, *kept)
    return outcome


def with_policy(others: Schedule, outcome: Outcome) -> Schedule:
    return others.with_energy(cycling=outcome.energy_kwh.transpose(2, 0, 1))
