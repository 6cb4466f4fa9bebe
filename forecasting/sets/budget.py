"""Intervals around a forecast, narrowed by budgets of uncertainty (Bertsimas and Sim 2004)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from forecasting.arrays import Floats, Mask, ratio
from forecasting.quantiles import at_levels

TOLERANCE = 1e-6
"""A reading this close to an edge is on it, so that no PV at night lies inside an interval of no width."""


@dataclass(frozen=True)
class BudgetSet:
    """The paths `centre + z × (high − centre)` for z > 0 and `centre + z × (centre − low)` for z < 0.

    Arrays are [..., step]. In each step `|z| <= step_budget`, and over the steps `sum |z| <= total_budget`.
    """

    centre: Floats
    low: Floats
    high: Floats
    step_budget: float = 1.0
    total_budget: float = np.inf

    def at(self, share: Floats | float) -> Floats:
        """The path whose z is `share`."""
        return self.centre + share * np.where(np.asarray(share) > 0, self.high - self.centre, self.centre - self.low)

    @property
    def lowest(self) -> Floats:
        """The least that each step can be on its own."""
        return self.at(-min(self.step_budget, self.total_budget))

    @property
    def highest(self) -> Floats:
        return self.at(min(self.step_budget, self.total_budget))

    def steps_inside(self, actual: Floats) -> Mask:
        """False where the outcome is NaN."""
        return (actual >= self.lowest - TOLERANCE) & (actual <= self.highest + TOLERANCE)

    def contains(self, actual: Floats) -> Mask:
        """[...]: whether the whole path is in the set."""
        width = np.where(actual > self.centre, self.high - self.centre, self.centre - self.low)
        spent = ratio(np.abs(actual - self.centre), width, otherwise=0.0).sum(-1)
        return np.asarray(self.steps_inside(actual).all(-1) & (spent <= self.total_budget + TOLERANCE))

    def around_midpoint(self) -> Self:
        return replace(self, centre=(self.low + self.high) / 2)


def interval(centre: Floats, low: Floats, high: Floats) -> BudgetSet:
    """Widened where need be to hold its centre, as a mean may lie beyond a quantile."""
    return BudgetSet(centre, np.minimum(low, centre), np.maximum(high, centre))


def outer_levels(probability: float) -> Floats:
    """The levels of the central interval: 0.1 and 0.9 for a probability of 0.8."""
    return np.array([1 - probability, 1 + probability]) / 2


def quantile_interval(centre: Floats, quantiles: Floats, probability: float) -> BudgetSet:
    """From [step, level] quantiles."""
    low, high = at_levels(quantiles, outer_levels(probability)).T
    return interval(centre, low, high)


def percentage_box(centre: Floats, deviation: float) -> BudgetSet:
    """A deviation of 0.2 is ±20 % of the size of each value."""
    return BudgetSet(centre, centre - deviation * np.abs(centre), centre + deviation * np.abs(centre))
