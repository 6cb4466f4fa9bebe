"""Intervals around a forecast, narrowed by budgets of uncertainty (Bertsimas and Sim 2004), and their coverage."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Mask, ratio
from forecasting.quantiles import interpolate_levels

TOLERANCE = 1e-6
"""A value this close to an edge is on it, so that zero PV at night lies inside an interval of no width."""
COVERAGE_COLUMNS = ["series", "steps", "steps_in_interval", "steps_in_set", "days", "days_in_set"]


@dataclass(frozen=True)
class BudgetSet:
    """A budgeted uncertainty set. Arrays are [..., step], and its paths are

        centre + z × (high − centre)   where z > 0
        centre + z × (centre − low)    where z < 0

    with |z| ≤ `step_budget` in each step, and Σ |z| ≤ `total_budget` over the steps.
    """

    centre: Floats
    low: Floats
    high: Floats
    step_budget: float = 1.0
    total_budget: float = np.inf

    def at(self, z: Floats | float) -> Floats:
        """Return the path with the normalized deviations `z`."""
        return self.centre + z * np.where(np.asarray(z) > 0, self.high - self.centre, self.centre - self.low)

    @property
    def lowest(self) -> Floats:
        """The lowest value that each step can take on its own."""
        return self.at(-min(self.step_budget, self.total_budget))

    @property
    def highest(self) -> Floats:
        return self.at(min(self.step_budget, self.total_budget))

    def steps_inside(self, actual: Floats) -> Mask:
        """Flag the steps that lie between `lowest` and `highest`. NaN does not."""
        return (actual >= self.lowest - TOLERANCE) & (actual <= self.highest + TOLERANCE)

    def contains(self, actual: Floats) -> Mask:
        """Return [...]: whether the whole path is in the set."""
        width = np.where(actual > self.centre, self.high - self.centre, self.centre - self.low)
        budget_used = ratio(np.abs(actual - self.centre), width, otherwise=0.0).sum(-1)
        return np.asarray(self.steps_inside(actual).all(-1) & (budget_used <= self.total_budget + TOLERANCE))

    def around_midpoint(self) -> Self:
        return replace(self, centre=(self.low + self.high) / 2)


def interval(centre: Floats, low: Floats, high: Floats) -> BudgetSet:
    """Return the interval, widened if necessary to contain its centre, since a mean can lie beyond a quantile."""
    return BudgetSet(centre, np.minimum(low, centre), np.maximum(high, centre))


def outer_levels(probability: float) -> Floats:
    """Return the quantile levels of a central interval, such as 0.1 and 0.9 for a probability of 0.8."""
    return np.array([1 - probability, 1 + probability]) / 2


def quantile_interval(centre: Floats, quantiles: Floats, probability: float) -> BudgetSet:
    """Return the central interval of the quantiles [step, level] that has the given probability."""
    low, high = interpolate_levels(quantiles, outer_levels(probability)).T
    return interval(centre, low, high)


def percentage_box(centre: Floats, deviation: float) -> BudgetSet:
    """Return a box around `centre`. A deviation of 0.2 is ±20 % of each absolute value."""
    half_width = deviation * np.abs(centre)
    return BudgetSet(centre, centre - half_width, centre + half_width)


def coverage_table(rows: pd.DataFrame) -> pd.DataFrame:
    """Return for each series the shares of steps and days whose outcome lay inside the set.

    `rows` are those of the `uncertainty_sets` table, with a column `actual` that is NaN in gaps. The interval is the
    set before any budget narrows it. Only days without a gap count as days.
    """
    counts = []
    for (series, _), day in rows.groupby(["series", "delivery_day"], sort=False):
        actual = day["actual"].to_numpy(float)
        known = np.isfinite(actual)
        unbudgeted = BudgetSet(day["centre"].to_numpy(float), day["low"].to_numpy(float), day["high"].to_numpy(float))
        budgeted = replace(unbudgeted, step_budget=day["step_budget"].iloc[0], total_budget=day["total_budget"].iloc[0])
        counts.append(
            {
                "series": series,
                "steps": known.sum(),
                "steps_in_interval": unbudgeted.steps_inside(actual).sum(),
                "steps_in_set": budgeted.steps_inside(actual).sum(),
                "days": int(known.all()),
                "days_in_set": int(budgeted.contains(actual)),
            }
        )
    table = pd.DataFrame(counts, columns=COVERAGE_COLUMNS).groupby("series", sort=False).sum().astype(float)
    table["steps_in_interval"] /= table["steps"]
    table["steps_in_set"] /= table["steps"]
    table["days_in_set"] /= table["days"]
    return table.astype({"steps": int, "days": int}).reset_index()
