"""Compiles the fast path ahead of its first use."""

import numpy as np

from optimization.arrays import take
from optimization.devices import ByRole, Devices
from optimization.problem import MarketScenarios, Problem, Stop
from optimization.solvers.fast.search import solve
from optimization.solvers.fast.splitting import Splitting
from optimization.stores import Stores


def warm_up() -> None:
    """Compile and cache every kernel, or load it from the cache. All problems use the same ones, so a tiny one does."""
    one, zero, price = np.ones(1), np.zeros(1, int), np.full((1, 1), 0.1)
    battery = Stores.of(Devices.of(["battery"], capacity_kwh=1, charge_kw=1, discharge_kw=1), 1)
    market, none = (
        MarketScenarios(one, price, price, price, price, zero, zero[None], -one, one),
        take(battery, slice(0)),
    )
    problem = Problem(1.0, market, ByRole(battery, none, none), repeats=True)
    solve(problem, Stop(rounds=1))
    Splitting(problem).refine()
