"""The worst case of a given schedule, found by sorting and costed by `replay`. No solver is involved."""

from dataclasses import dataclass

import numpy as np

from optimization import aging
from optimization.arrays import Floats, Ints, sum_matrix
from optimization.costs import MarketPrices, market_eur
from optimization.problem import Problem, Schedule
from optimization.replay import home_flows, metered_kwh, replay
from optimization.strategies.studies.robust.charge_start import charge_start_wear_eur
from optimization.strategies.studies.robust.problem import FRACTION, WHOLE, PriceMoves, RobustProblem, RobustSchedule

TIE_EUR = 1e-9
"""A good schedule often makes both sides of a step cost the same. The higher net load is then called the worst."""


@dataclass(frozen=True)
class WorstCase:
    cost_eur: float
    path: int
    side: Ints
    """[step]"""
    prices: MarketPrices


def worst_case(problem: RobustProblem, schedule: RobustSchedule) -> WorstCase:
    cases = [_worst_of_path(problem, schedule, path) for path in range(problem.draw_kwh.shape[1])]
    return max(cases, key=lambda case: case.cost_eur)


def cost_eur(problem: RobustProblem, point: Problem, schedule: RobustSchedule, path: int) -> float:
    """The schedule's cost at one point, with the batteries' wear counted as the problem counts it."""
    cost = replay(point, schedule.at(point, path)).cost_eur
    if problem.aging == "rainflow":
        return cost
    task = point.stores.cycling
    level = task.follow(schedule.energy_kwh.cycling)[1][:, 0]
    by_rainflow = aging.added_wear_eur(task.devices, task.past_kwh, level)
    return cost + float((charge_start_wear_eur(task, level) - by_rainflow).sum())


def breach_kwh(problem: RobustProblem, schedule: RobustSchedule) -> float:
    """How far the schedule breaks any limit, anywhere in the set."""
    corners = np.ndindex(problem.draw_kwh.shape[1], problem.side_count)
    points = ((problem.at(path, side), path) for path, side in corners)
    return max(replay(point, schedule.at(point, path)).breach_kwh for point, path in points)


def flows(problem: RobustProblem, schedule: RobustSchedule, path: int) -> tuple[Floats, Floats]:
    """The metered energy and the fees in euros, each [side, step]."""
    metered, fees = np.zeros((2, problem.side_count, problem.central.shape[1]))
    for side in range(len(metered)):
        point = problem.at(path, side)
        acting = schedule.at(point, path)
        metered[side] = metered_kwh(point, acting)[0]
        sites, flow = home_flows(point, acting, 0)
        fees[side] = (sites.fees_eur(flow) - sites.relief_eur(flow)).sum((0, 1))
    return metered, fees


def behind_meter_eur(point: Problem, schedule: Schedule) -> float:
    """All but the market's part of the cost, in a problem of one scenario."""
    played = replay(point, schedule)
    return played.cost_eur - float(market_eur(point.market.prices, schedule.bid_kwh, played.metered_kwh).sum())


def _worst_of_path(problem: RobustProblem, schedule: RobustSchedule, path: int) -> WorstCase:
    moves, product = problem.moves, problem.central.market.product
    metered, fees = flows(problem, schedule, path)
    paid = market_eur(moves.prices, schedule.bid_kwh, metered[:, None]) + fees[:, None]
    move = _dearest_moves(moves, sum_matrix(product, len(moves.period)) @ paid.max(0).T)[product]
    steps = np.arange(len(move))
    paid[-1] += TIE_EUR
    side = paid.argmax(0)[move, steps]
    prices = MarketPrices(*(price[move, steps] for price in moves.prices))
    return WorstCase(cost_eur(problem, problem.at(path, side, prices), schedule, path), path, side, prices)


def _dearest_moves(moves: PriceMoves, product_eur: Floats) -> Ints:
    """[product]: the moves within the budget that cost most, from each product's cost under each move."""
    chosen, gain = np.zeros(len(product_eur), int), product_eur - product_eur[:, :1]
    by_fraction, by_whole = (np.maximum(gain, 0) * (moves.spends == spent) for spent in (FRACTION, WHOLE))
    for period in np.unique(moves.period):
        rows = np.flatnonzero(moves.period == period)
        rows = rows[np.argsort(-by_whole[rows].max(1), kind="stable")]
        count, gains = moves.whole[period], np.r_[by_whole[rows].max(1), 0]
        chosen[rows[:count]] = by_whole[rows[:count]].argmax(1)
        if count < len(rows):
            # A product that takes the fraction gives up its place among the whole moves to the next in line.
            net = by_fraction[rows].max(1) - np.maximum(gains[:-1] - gains[count], 0)
            taker = int(net.argmax())
            if taker < count:
                chosen[rows[count]] = by_whole[rows[count]].argmax()
            chosen[rows[taker]] = by_fraction[rows[taker]].argmax()
    return chosen
