"""The Q-factors: the terms of Chasparis et al., equation 13, and those that we add. docs/adp.md has the equations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from optimization.arrays import Floats
from optimization.strategies.studies.adp.kernels.forward import Slopes

STUDY_TERMS, TERMS = 6, 10
SOON_HOURS = 3.0
UNIT_EUR_PER_KWH = 0.02
"""Stands in the terms that hold no price, so that all weights are plain numbers of about one size."""
FIRST_WEIGHTS = (1.0, 1.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0)
"""Before training, a kWh is worth the mean of the later prices."""


def mean_ahead(price: Floats, steps: int | None = None) -> Floats:
    """[path, step]: the mean of the later prices, or of the next few. The last step has its own."""
    count = price.shape[1]
    step, sums = np.arange(count - 1), price.cumsum(1)
    last = np.minimum(step + (steps or count), count - 1)
    return np.hstack([(sums[:, last] - sums[:, step]) / (last - step), price[:, -1:]])


def loss_price(price: Floats) -> Floats:
    return np.maximum(mean_ahead(price), 0)


def price_terms(price: Floats, step_hours: float) -> Floats:
    """[direction, path, step, term]: what multiplies the charging and the discharging activation.

    The last term, which depends on the pool's fill, is left at zero.
    """
    earlier = np.hstack([price[:, :1], price.cumsum(1)[:, :-1] / np.arange(1, price.shape[1])])
    rise, soon = mean_ahead(price) - price, mean_ahead(price, max(round(SOON_HOURS / step_hours), 1)) - price
    terms = np.zeros((2, *price.shape, TERMS))
    for pair, spread in enumerate((np.maximum(rise, 0), -np.maximum(price - earlier, 0), np.minimum(rise, 0))):
        terms[0, ..., 2 * pair] = terms[1, ..., 2 * pair + 1] = spread
    terms[..., 6], terms[..., 7], terms[..., 8] = soon, UNIT_EUR_PER_KWH, -UNIT_EUR_PER_KWH
    return terms


@dataclass(frozen=True)
class Factors:
    weights: Floats
    """[step, term], never negative. The study's factors have six terms, and leave out the cost of activation."""

    @classmethod
    def untrained(cls, steps: int, *, study: bool) -> Self:
        return cls(np.tile(FIRST_WEIGHTS[: STUDY_TERMS if study else TERMS], (steps, 1)))

    @property
    def cost_weight(self) -> float:
        return float(self.weights.shape[1] > STUDY_TERMS)

    def slopes(self, terms: Floats) -> Slopes:
        charge, discharge = np.einsum("dpst,st->dps", terms[..., : self.weights.shape[1]], self.weights, order="C")
        return Slopes(charge, discharge, self.cost_weight * UNIT_EUR_PER_KWH * self.weights[:, -1], self.cost_weight)
