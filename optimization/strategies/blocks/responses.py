"""What the whole portfolio would do at given prices, and what that costs it beside the energy."""

from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from optimization.arrays import Floats, take
from optimization.devices import ByRole
from optimization.problem import MarketScenarios, Problem, Risk, Schedule, Stop
from optimization.replay import replay, with_forced_curtailment
from optimization.solvers.choice import SolverName, solve
from optimization.stores import Stores

SESSIONS = 48
"""A portfolio with fewer sessions than this has those of several scenarios, each scaled down."""
FEW_STORE_STEPS = 2_000_000
"""Beyond it, no more prices are solved side by side than the bid has scenarios, so that memory does not grow."""
SIZES = ("capacity_kwh", "min_kwh", "charge_kw", "discharge_kw", "min_charge_kw", "full_cycle_eur")

Table = TypeVar("Table")


class Responses(NamedTuple):
    flow_kwh: Floats
    """[response, step of the day]: the portfolio's, with no curtailment but what a limit forces."""
    cost_eur: Floats
    """Wear, the homes' bills, unserved energy, and all that follows after midnight."""

    def costs_eur(self, price_eur_per_mwh: Floats) -> Floats:
        """[path of prices, response]: the whole cost."""
        return price_eur_per_mwh @ self.flow_kwh.T / 1000 + self.cost_eur

    def rows(self, rows: Any) -> "Responses":
        return Responses(self.flow_kwh[rows], self.cost_eur[rows])

    @classmethod
    def joined(cls, *parts: "Responses") -> "Responses":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def mean_day(problem: Problem) -> Problem:
    """One scenario that responds to prices as the problem's scenarios do on average. Any volume can be traded."""
    market, (cycling, drawn, visiting) = problem.market, problem.stores
    weight, steps = market.probability, problem.shape[1]
    kept = int(np.clip(round(SESSIONS * len(weight) / max(len(visiting), 1)), 1, len(weight)))
    visiting = take(visiting, visiting.scenario < kept)
    visiting = visiting.with_devices(**{name: getattr(visiting.devices, name) / kept for name in SIZES})
    visiting = replace(visiting, past_kwh=visiting.past_kwh / kept, target_kwh=visiting.target_kwh / kept)
    price, none = (weight @ market.price)[None], np.zeros(steps)
    net, classes = (weight @ market.net_load_kwh)[None], np.zeros((1, steps), int)
    return replace(
        problem,
        market=MarketScenarios(np.ones(1), net, price, price, price, market.product, classes, none, none),
        stores=ByRole(_mean(cycling, weight), _mean(drawn, weight), replace(visiting, scenario=0 * visiting.scenario)),
        sites=_mean(problem.sites, weight),
        risk=Risk(),
    )


def respond(day: Problem, price_eur_per_mwh: Floats, at_once: int, solver: SolverName, stop: Stop) -> Responses:
    """The best schedule of a `mean_day` for each of the [path, step of the day] prices, as scenarios of one problem.

    After midnight all have the same prices, so that their costs can be compared.
    """
    at_once = max(at_once, FEW_STORE_STEPS // max(sum(map(len, day.stores)) * day.shape[1], 1))
    batches = np.array_split(price_eur_per_mwh / 1000, -(-len(price_eur_per_mwh) // at_once))
    return Responses.joined(*(_respond(day, prices, solver, stop) for prices in batches))


def running(problem: Problem, schedule: Schedule) -> Schedule:
    """With no curtailment but what a limit forces."""
    return with_forced_curtailment(
        problem, replace(schedule, curtailed_kwh=np.broadcast_to(0.0, schedule.curtailed_kwh.shape))
    )


def _respond(day: Problem, prices: Floats, solver: SolverName, stop: Stop) -> Responses:
    count, steps = prices.shape
    common = _repeated(day, count)
    price = np.hstack([prices, common.market.price[:, steps:]])
    market = replace(common.market, price=price, short=price, long=price)
    schedule = solve(replace(common, market=market), solver, stop).schedule
    replayed = replay(common, running(common, schedule))
    flow = replayed.metered_kwh[:, :steps]
    return Responses(flow, replayed.scenario_eur - flow @ day.market.price[0, :steps])


def _mean(table: Table, weight: Floats) -> Table:
    columns = {field.name: getattr(table, field.name) for field in fields(table)}  # type: ignore[arg-type]
    varying = {name: c for name, c in columns.items() if getattr(c, "ndim", 0) == 3 and c.shape[1] > 1}
    return type(table)(**columns | {name: (weight.astype(c.dtype) @ c)[:, None] for name, c in varying.items()})


def _repeated(day: Problem, count: int) -> Problem:
    market, sites, visiting = day.market, day.sites, day.stores.sessions
    assert sites is not None
    names = ("net_load_kwh", "price", "short", "long", "price_class")
    repeats: dict[str, Any] = {name: getattr(market, name).repeat(count, 0) for name in names}
    load, pv = (np.broadcast_to(kwh, (len(kwh), count, kwh.shape[2])) for kwh in (sites.load_kwh, sites.pv_kwh))
    scenario, row = np.indices((count, len(visiting))).reshape(2, -1)
    return replace(
        day.with_stores(sessions=_timed_alike(replace(take(visiting, row), scenario=scenario), visiting)),
        market=replace(market, probability=np.full(count, 1 / count), **repeats),
        sites=replace(sites, load_kwh=load, pv_kwh=pv),
    )


def _timed_alike(copy: Stores, stores: Stores) -> Stores:
    """One array for both ways where they agree, which saves the solver a series."""
    alike = np.array_equal(stores.charge_hours, stores.discharge_hours)
    return replace(copy, discharge_hours=copy.charge_hours) if alike else copy
