"""An outlook whose median is a given day, with quantiles at given distances from it."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pandas as pd

from forecasting.quantiles import LEVELS
from forecasting.scenarios.paths import Marginals
from optimization.fleet import State
from optimization.strategies.interface import Options, Situation
from optimization.strategies.studies.robust.problem import build_robust_problem, uncertainty_sets
from tests.optimization.days import Day, random_days

NO_BUDGETS = {"price_budget_hours": 0, "net_load_budget": 0, "hot_water_budget": 0}


def quantiles(median, below, above):
    """The 10 and 90 % quantiles lie `below` and `above` the median."""
    z = (LEVELS - 0.5) / 0.4
    return median[:, None] + z * np.where(z < 0, np.reshape(below, (-1, 1)), np.reshape(above, (-1, 1)))


@dataclass(frozen=True)
class Forecast:
    """Distances below and above the median: for prices in EUR/MWh, and for the rest as shares of it."""

    day: Day
    price: tuple = (20, 40)
    load: tuple = (0.2, 0.4)
    pv: tuple = (0.3, 0.2)
    hot_water: tuple = (0.5, 1.0)

    @property
    def site(self):
        return SimpleNamespace(steps_per_hour=round(1 / self.day.terms.step_hours))

    def scenarios(self, kind, count=None, models=None):
        return self.day.scenarios(kind)

    def marginals(self, models=None):
        load, pv = self._around(self.day.load, self.load), self._around(self.day.pv, self.pv)
        return Marginals(load, pv, load - pv[:, ::-1], quantiles(self.day.price, *self.price))

    def quantiles(self, series):
        return pd.DataFrame(self._around(self.day.draw, self.hot_water))

    def _around(self, energy, shares):
        return quantiles(energy.sum(0), *(share * energy.sum(0) for share in shares))

    def situation(self, **method):
        day, options = self.day, Options(solver="general", method=NO_BUDGETS | method)
        return Situation(day.fleet, day.terms, options, self, State.initial(day.fleet))

    def problem(self, **method):
        situation = self.situation(**method)
        return build_robust_problem(situation, uncertainty_sets(situation))


def random_forecast(seed, steps=12, **terms):
    """Tight limits, every device, and prices on both sides of zero."""
    day, rng = random_days(seed, 1)[0], np.random.default_rng(seed)
    cut = {name: getattr(day, name)[..., :steps] for name in ("price", "load", "pv", "draw")}
    day = replace(day, **cut, terms=replace(day.terms, starts=day.terms.starts[:steps], **terms))
    return Forecast(day, price=tuple(day.terms.by_product(rng.uniform(5, 80, (2, steps)))))
