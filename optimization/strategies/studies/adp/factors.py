"""The Q-factors: the terms of Chasparis et al., equation 13, and the extended ones.

A Q-factor estimates what an *activation* earns: charging (positive) or discharging the batteries beyond their baseline.
With the activation E, its parts E⁺ and E⁻, the step's price p, and the means f of the later prices and h of the earlier
ones, the study's factor is

    Q(E) = w0 + (w1 E⁺ + w2 E⁻) (f − p)⁺ − (w3 E⁺ + w4 E⁻) (p − h)⁺ − (w5 E⁺ + w6 E⁻) (p − f)⁺

Each step has its own weights, which are never negative. The constant w0 changes no decision, and is left out. Under
this Q the best E is all of a potential or nothing, whatever that costs in wear. So the extended factor adds

    w7 E (n − p) + (w8 − w9) u E + w10 u (½ − state of charge) E − C(E)

where n is the mean price of the next three hours, u is `UNIT_EUR_PER_KWH`, and C is the cost of the merit order.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from optimization.arrays import Floats
from optimization.strategies.studies.adp.kernels.forward import QSlopes

STUDY_TERM_COUNT = 6
TERM_COUNT = 10
# The columns of w7 to w10.
NEAR_TERM, BONUS_TERM, PENALTY_TERM, STATE_OF_CHARGE_TERM = range(STUDY_TERM_COUNT, TERM_COUNT)
CHARGING, DISCHARGING = range(2)

NEAR_HOURS = 3.0
UNIT_EUR_PER_KWH = 0.02
"""Stands in the terms that hold no price, so that all weights are plain numbers of about one size."""
INITIAL_WEIGHTS = (1.0, 1.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0)
"""Before training, a kWh is worth the mean of the later prices."""


def mean_ahead(price: Floats, steps: int | None = None) -> Floats:
    """Return the [path, step] mean of all later prices, or of the next `steps`. The last step gets its own price."""
    count = price.shape[1]
    step = np.arange(count - 1)
    last = np.minimum(step + (steps or count), count - 1)
    cumulative = price.cumsum(1)
    return np.hstack([(cumulative[:, last] - cumulative[:, step]) / (last - step), price[:, -1:]])


def loss_price(price: Floats) -> Floats:
    """Return the [path, step] cost of a kWh lost in conversion: the mean of the later prices, if that is positive."""
    return np.maximum(mean_ahead(price), 0)


def price_terms(price: Floats, step_hours: float) -> Floats:
    """Return what multiplies each weight and the activation, [CHARGING or DISCHARGING, path, step, term].

    The last term, which depends on the pool's state of charge, is left at zero.
    """
    mean_before = np.hstack([price[:, :1], price.cumsum(1)[:, :-1] / np.arange(1, price.shape[1])])
    rise_ahead = mean_ahead(price) - price
    spreads = [np.maximum(rise_ahead, 0), -np.maximum(price - mean_before, 0), np.minimum(rise_ahead, 0)]
    terms = np.zeros((2, *price.shape, TERM_COUNT))
    # Each of the study's spreads has one weight for charging and one for discharging.
    for index, spread in enumerate(spreads):
        terms[CHARGING, ..., 2 * index] = spread
        terms[DISCHARGING, ..., 2 * index + 1] = spread
    near_steps = max(round(NEAR_HOURS / step_hours), 1)
    terms[..., NEAR_TERM] = mean_ahead(price, near_steps) - price
    terms[..., BONUS_TERM] = UNIT_EUR_PER_KWH
    terms[..., PENALTY_TERM] = -UNIT_EUR_PER_KWH
    return terms


@dataclass(frozen=True)
class QFactors:
    """The Q-factors of all steps of a day."""

    weights: Floats
    """[step, term]. The study's factors have six terms, and leave out the cost of activation."""

    @classmethod
    def untrained(cls, steps: int, *, study: bool) -> Self:
        term_count = STUDY_TERM_COUNT if study else TERM_COUNT
        return cls(np.tile(INITIAL_WEIGHTS[:term_count], (steps, 1)))

    def slopes(self, terms: Floats) -> QSlopes:
        """Return the derivatives of Q by the activation, on the paths whose `price_terms` are given."""
        term_count = self.weights.shape[1]
        charge, discharge = np.einsum("dpst,st->dps", terms[..., :term_count], self.weights, order="C")
        if term_count == STUDY_TERM_COUNT:
            return QSlopes(charge, discharge, by_state_of_charge=np.zeros(len(self.weights)), cost_weight=0.0)
        by_state_of_charge = UNIT_EUR_PER_KWH * self.weights[:, STATE_OF_CHARGE_TERM]
        return QSlopes(charge, discharge, by_state_of_charge, cost_weight=1.0)
