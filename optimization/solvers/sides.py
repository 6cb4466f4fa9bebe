"""Steps in which export earns more than import costs. Their cost is concave: the lesser of two straight lines."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optimization.arrays import Flags, Floats
from optimization.problem import Problem, Solution
from optimization.replay import idle_cost, replay
from optimization.solvers.tight import power_kwh

ATTEMPTS = 3


def concave_steps(problem: Problem) -> Flags:
    """[scenario, step]. Only under a fixed position, since a free bid would just trade against such prices."""
    market = problem.market
    return (market.long > market.short + 1e-12) & (market.least_kwh == market.most_kwh)


def by_sides(problem: Problem, solve: Callable[[Problem], Solution]) -> Solution:
    """The chord over all that could be metered gives the bound. Then a step is priced by the side that it fell on."""
    market, concave = problem.market, concave_steps(problem)

    def priced(price: Floats) -> Solution:
        short, long = (np.where(concave, price, each) for each in (market.short, market.long))
        return solve(replace(problem, market=replace(market, short=short, long=long)))

    homes = max(int(stores.devices.home.max(initial=0)) for stores in problem.stores) + 1
    take, give = (most.sum(0) for most in power_kwh(problem.stores, homes))
    missing = market.net_load_kwh - np.where(concave, market.least_kwh, 0)
    spill = problem.sites.curtailable_kwh.sum(0) if problem.sites else 0
    low, high = np.minimum(missing - give, 0), np.maximum(missing + take + spill, 1e-9)
    chord = (market.short * high - market.long * low) / (high - low)
    found = relaxed = priced(chord)
    offset = (concave * (market.short - chord) * high).sum(1)
    bound = relaxed.lower_bound_eur + (offset.min() if problem.risk.weight else market.probability @ offset)
    best, tried = None, None
    for _ in range(ATTEMPTS):
        exporting = concave & (replay(problem, found.schedule).metered_kwh < found.schedule.bid_kwh - 1e-6)
        if tried is not None and np.array_equal(exporting, tried):
            break
        found, tried = priced(np.where(exporting, market.long, market.short)), exporting
        found = replace(found, cost_eur=replay(problem, found.schedule).cost_eur)
        best = min(found, best or found, key=lambda solution: solution.cost_eur)
    return replace(best or found, lower_bound_eur=float(bound), idle_eur=idle_cost(problem))
