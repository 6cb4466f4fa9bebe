"""The worst case of a given schedule, found by sorting and costed by `replay`. No solver is involved.

For a fixed schedule and path, the cost is a sum over steps. So each step takes its more expensive side under each
price move, and the price budget goes to the products whose moves add most.

A *side* is the low or the high end of a step's net load, a *move* is a change of a product's price, and a *path* is a
day of low or of high hot water draws (see `robust.problem`).
"""

from dataclasses import dataclass

import numpy as np

from optimization import aging
from optimization.arrays import Floats, Ints, sum_matrix
from optimization.costs import MarketPrices, market_eur
from optimization.problem import Problem, Schedule
from optimization.replay import home_flows, metered_kwh, replay
from optimization.strategies.studies.robust.charge_start import charge_start_wear_eur
from optimization.strategies.studies.robust.problem import FRACTION, WHOLE, PriceMoves, RobustProblem, RobustSchedule

TIE_BREAK_EUR = 1e-9
"""A good schedule often makes both sides of a step cost the same. The higher net load then counts as the worst."""


@dataclass(frozen=True)
class WorstCase:
    """The corner of the set at which a schedule costs most."""

    cost_eur: float
    path: int
    side: Ints
    """[step]"""
    prices: MarketPrices


def worst_case(problem: RobustProblem, schedule: RobustSchedule) -> WorstCase:
    cases = [_worst_on_path(problem, schedule, path) for path in range(problem.path_count)]
    return max(cases, key=lambda case: case.cost_eur)


def cost_eur(problem: RobustProblem, point: Problem, schedule: RobustSchedule, path: int) -> float:
    """Return the schedule's cost at one point of the set, with battery wear by the problem's aging model."""
    cost = replay(point, schedule.at(point, path)).cost_eur
    if problem.aging == "rainflow":
        return cost
    batteries = point.stores.cycling
    _, level_kwh, _ = batteries.follow(schedule.energy_kwh.cycling)
    by_rainflow = aging.added_wear_eur(batteries.devices, batteries.past_kwh, level_kwh[:, 0])
    by_charge_start = charge_start_wear_eur(batteries, level_kwh[:, 0])
    return cost + float((by_charge_start - by_rainflow).sum())


def breach_kwh(problem: RobustProblem, schedule: RobustSchedule) -> float:
    """Return the most by which the schedule breaks any limit, anywhere in the set."""
    breaches = []
    for path, side in np.ndindex(problem.path_count, problem.side_count):
        point = problem.at(path, side)
        breaches.append(replay(point, schedule.at(point, path)).breach_kwh)
    return max(breaches)


def metered_and_fees(problem: RobustProblem, schedule: RobustSchedule, path: int) -> tuple[Floats, Floats]:
    """Return the metered energy in kWh and the homes' fees in EUR, each [side, step]."""
    metered = np.zeros((problem.side_count, problem.central.shape[1]))
    fees = np.zeros_like(metered)
    for side in range(problem.side_count):
        point = problem.at(path, side)
        point_schedule = schedule.at(point, path)
        metered[side] = metered_kwh(point, point_schedule)[0]
        sites, flow_kwh = home_flows(point, point_schedule, 0)
        fees[side] = (sites.fees_eur(flow_kwh) - sites.relief_eur(flow_kwh)).sum((0, 1))
    return metered, fees


def behind_meter_eur(point: Problem, schedule: Schedule) -> float:
    """Return all of the cost but the market's part, for a problem with one scenario."""
    replayed = replay(point, schedule)
    return replayed.cost_eur - float(market_eur(point.market.prices, schedule.bid_kwh, replayed.metered_kwh).sum())


def _worst_on_path(problem: RobustProblem, schedule: RobustSchedule, path: int) -> WorstCase:
    moves = problem.moves
    product = problem.central.market.product
    metered, fees = metered_and_fees(problem, schedule, path)
    step_eur = market_eur(moves.prices, schedule.bid_kwh, metered[:, None]) + fees[:, None]  # [side, move, step]
    product_eur = sum_matrix(product, len(moves.period)) @ step_eur.max(0).T  # [product, move]
    move = _worst_moves(moves, product_eur)[product]

    steps = np.arange(len(move))
    step_eur[-1] += TIE_BREAK_EUR
    side = step_eur.argmax(0)[move, steps]
    prices = MarketPrices(*(price[move, steps] for price in moves.prices))
    point = problem.at(path, side, prices)
    return WorstCase(cost_eur(problem, point, schedule, path), path, side, prices)


def _worst_moves(moves: PriceMoves, product_eur: Floats) -> Ints:
    """Return each product's move in the most expensive choice within the budget, from [product, move] costs."""
    added_eur = np.maximum(product_eur - product_eur[:, :1], 0)
    by_fraction = added_eur * (moves.budget_use == FRACTION)
    by_whole = added_eur * (moves.budget_use == WHOLE)
    chosen = np.zeros(len(product_eur), int)
    for period in np.unique(moves.period):
        # The whole moves go to the products where they add most.
        products = np.flatnonzero(moves.period == period)
        ranked = products[np.argsort(-by_whole[products].max(1), kind="stable")]
        count = moves.whole_moves[period]
        chosen[ranked[:count]] = by_whole[ranked[:count]].argmax(1)
        if count >= len(ranked):
            continue
        # If one of those takes the fraction instead, its whole move passes to the next in rank.
        whole_eur = by_whole[ranked].max(1)
        given_up_eur = np.maximum(whole_eur - whole_eur[count], 0)
        taker = int((by_fraction[ranked].max(1) - given_up_eur).argmax())
        if taker < count:
            chosen[ranked[count]] = by_whole[ranked[count]].argmax()
        chosen[ranked[taker]] = by_fraction[ranked[taker]].argmax()
    return chosen
