"""The portfolio's best response to given prices, and the choice of the few price paths that get a block.

A block must be one fixed schedule, so responses are planned on a single mean scenario (`mean_problem`). Several price
paths are solved at once, as the scenarios of one problem.
"""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from optimization.arrays import Floats, Ints, Table, take
from optimization.devices import ByRole
from optimization.problem import MarketScenarios, Problem, Risk, Schedule, Stop
from optimization.replay import replay, with_forced_curtailment
from optimization.solvers.choice import SolverName, solve
from optimization.stores import Stores

MIN_SESSIONS = 48
"""If one scenario has fewer sessions than this, the mean problem takes those of several, each scaled down."""
SMALL_PROBLEM_CELLS = 2_000_000
"""Stores × steps × paths up to which memory is no concern. Beyond it, no more paths are solved at once than the bid
has scenarios, so that blocks need no more memory than the bid."""
K_MEANS_ROUNDS = 15
_SIZE_COLUMNS = ("capacity_kwh", "min_kwh", "charge_kw", "discharge_kw", "min_charge_kw", "full_cycle_eur")


class Responses(NamedTuple):
    """Some schedules of the whole portfolio, as the market sees them."""

    flow_kwh: Floats
    """[response, step of the day], with only the curtailment that a limit forces."""
    cost_eur: Floats
    """[response]: every cost but the day's energy: aging, the homes' charges, unserved energy, and the look-ahead."""

    def costs_eur(self, price_eur_per_mwh: Floats) -> Floats:
        """Return the total cost of each response at each of these [path, step] prices, as [path, response]."""
        return price_eur_per_mwh @ self.flow_kwh.T / 1000 + self.cost_eur

    def rows(self, rows: Any) -> "Responses":
        return Responses(self.flow_kwh[rows], self.cost_eur[rows])


def typical_prices(paths: Floats, count: int, respond: Callable[[Floats], Responses]) -> Floats:
    """Return at most `count` price paths such that the best of their responses is expected to cost least.

    Cost is linear in the prices, so the best schedule for a group of [path, step] prices is the one for their mean. The
    paths are first grouped by their shape, and then by the schedule that each would take: one step of Lloyd's method.
    """
    drafts = respond(_group_means(paths, _cluster_by_shape(paths, count)))
    return _group_means(paths, drafts.costs_eur(paths).argmin(1))


def _cluster_by_shape(paths: Floats, count: int) -> Ints:
    """Return each path's k-means cluster. Its own mean is subtracted first, since storage earns only on differences."""
    shapes = paths - paths.mean(1, keepdims=True)
    centres = shapes[:count]
    for _ in range(K_MEANS_ROUNDS):
        # The squared distance, without the term that is the same for all centres.
        cluster = ((centres**2).sum(1) - 2 * shapes @ centres.T).argmin(1)
        centres = _group_means(shapes, cluster)
    return cluster


def _group_means(values: Floats, group: Ints) -> Floats:
    is_member = (np.unique(group)[:, None] == group).astype(float)
    return is_member @ values / is_member.sum(1, keepdims=True)


def mean_problem(problem: Problem) -> Problem:
    """Return a problem of one scenario that responds to prices as this one's scenarios do on average.

    Its short and long prices equal its price, so any volume can be traded.
    """
    market = problem.market
    probability = market.probability
    _, steps = problem.shape
    price = (probability @ market.price)[None]
    mean_market = MarketScenarios(
        probability=np.ones(1),
        net_load_kwh=(probability @ market.net_load_kwh)[None],
        price=price,
        short=price,
        long=price,
        product=market.product,
        price_class=np.zeros((1, steps), int),
        least_kwh=np.zeros(steps),
        most_kwh=np.zeros(steps),
    )
    stores = ByRole(
        cycling=_mean_over_scenarios(problem.stores.cycling, probability),
        thermal=_mean_over_scenarios(problem.stores.thermal, probability),
        sessions=_pooled_sessions(problem.stores.sessions, len(probability)),
    )
    sites = _mean_over_scenarios(problem.sites, probability)
    reserves = problem.reserves and problem.reserves.in_scenarios(mean_market.probability)
    return replace(problem, market=mean_market, stores=stores, sites=sites, risk=Risk(), reserves=reserves)


def _mean_over_scenarios(table: Table, probability: Floats) -> Table:
    columns = {field.name: getattr(table, field.name) for field in fields(table)}  # type: ignore[arg-type]
    for name, column in columns.items():
        if getattr(column, "ndim", 0) == 3 and column.shape[1] > 1:
            columns[name] = (probability.astype(column.dtype) @ column)[:, None]
    return type(table)(**columns)


def _pooled_sessions(sessions: Stores, scenarios: int) -> Stores:
    """Sessions cannot be averaged, so put those of the first n scenarios into one, each at 1/n of its size."""
    count = int(np.clip(round(MIN_SESSIONS * scenarios / max(len(sessions), 1)), 1, scenarios))
    sessions = take(sessions, sessions.scenario < count)
    sessions = sessions.with_devices(**{name: getattr(sessions.devices, name) / count for name in _SIZE_COLUMNS})
    return replace(
        sessions,
        past_kwh=sessions.past_kwh / count,
        target_kwh=sessions.target_kwh / count,
        scenario=0 * sessions.scenario,
    )


def best_responses(mean: Problem, price_eur_per_mwh: Floats, at_once: int, solver: SolverName, stop: Stop) -> Responses:
    """Return the best schedule of a `mean_problem` for each of these [path, step of the day] prices.

    `at_once` is the number of paths that may be solved together however large the problem is. After midnight all
    paths have the same prices, so that their costs can be compared.
    """
    cells_per_path = max(sum(map(len, mean.stores)) * mean.shape[1], 1)
    at_once = max(at_once, SMALL_PROBLEM_CELLS // cells_per_path)
    batches = np.array_split(price_eur_per_mwh / 1000, math.ceil(len(price_eur_per_mwh) / at_once))
    results = [_solve_batch(mean, prices, solver, stop) for prices in batches]
    return Responses(
        flow_kwh=np.concatenate([result.flow_kwh for result in results]),
        cost_eur=np.concatenate([result.cost_eur for result in results]),
    )


def without_chosen_curtailment(problem: Problem, schedule: Schedule) -> Schedule:
    """Return the schedule with only the curtailment that an export limit forces."""
    uncurtailed = replace(schedule, curtailed_kwh=np.broadcast_to(0.0, schedule.curtailed_kwh.shape))
    return with_forced_curtailment(problem, uncurtailed)


def _solve_batch(mean: Problem, price_eur_per_kwh: Floats, solver: SolverName, stop: Stop) -> Responses:
    paths, day_steps = price_eur_per_kwh.shape
    at_mean_price = _repeated(mean, paths)
    price = np.hstack([price_eur_per_kwh, at_mean_price.market.price[:, day_steps:]])
    market = replace(at_mean_price.market, price=price, short=price, long=price)
    schedule = solve(replace(at_mean_price, market=market), solver, stop).schedule

    # Evaluate all schedules at the mean price, and take the day's energy out of that cost again.
    result = replay(at_mean_price, without_chosen_curtailment(at_mean_price, schedule))
    flow_kwh = result.metered_kwh[:, :day_steps]
    return Responses(flow_kwh, result.scenario_eur - flow_kwh @ mean.market.price[0, :day_steps])


def _repeated(mean: Problem, count: int) -> Problem:
    """Return a problem with `count` equally likely copies of this one's single scenario."""
    names = ("net_load_kwh", "price", "short", "long", "price_class")
    repeated: dict[str, Any] = {name: getattr(mean.market, name).repeat(count, 0) for name in names}
    market = replace(mean.market, probability=np.full(count, 1 / count), **repeated)

    assert mean.sites is not None
    shape = (len(mean.sites), count, mean.sites.load_kwh.shape[2])
    load_kwh = np.broadcast_to(mean.sites.load_kwh, shape)
    sites = replace(mean.sites, load_kwh=load_kwh, pv_kwh=np.broadcast_to(mean.sites.pv_kwh, shape))

    original = mean.stores.sessions
    scenario, row = np.indices((count, len(original))).reshape(2, -1)
    sessions = replace(take(original, row), scenario=scenario)
    if np.array_equal(original.charge_hours, original.discharge_hours):
        sessions = replace(sessions, discharge_hours=sessions.charge_hours)  # Sharing one array saves the solver work.
    reserves = mean.reserves and mean.reserves.in_scenarios(market.probability)
    return replace(mean.with_stores(sessions=sessions), market=market, sites=sites, reserves=reserves)
