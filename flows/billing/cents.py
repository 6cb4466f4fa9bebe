"""Rounds amounts to whole cents, so that the parts add up to their total."""

import numpy as np
from numpy.typing import ArrayLike

from optimization.arrays import Ints

_DIGITS = 6
"""Digits of a cent beyond these are floating-point noise, which must not decide who gets a cent."""


def to_cents(amount_eur: ArrayLike) -> Ints:
    """Round each amount to the nearest cent, and half a cent away from zero."""
    cents = np.round(100 * np.asarray(amount_eur, float), _DIGITS)
    return np.trunc(cents + np.copysign(0.5, cents)).astype(np.int64)


def apportion(amounts_eur: ArrayLike, total_cents: ArrayLike | None = None) -> Ints:
    """Round amounts to cents that add up, along the last axis, to `total_cents`, or else to their rounded sum.

    This is the method of largest remainders. If the total is within a cent of the sum, each amount is rounded up or
    down, and one that is whole cents already stays as it is.
    """
    amounts = np.asarray(amounts_eur, float)
    count = amounts.shape[-1]
    if not count:
        return amounts.astype(np.int64)
    total = to_cents(amounts.sum(-1)) if total_cents is None else np.asarray(total_cents)
    exact = np.round(100 * amounts, _DIGITS)
    rounded_down = np.floor(exact)
    for_each, left_over = np.divmod(total - rounded_down.sum(-1).astype(np.int64), count)
    rank = np.argsort(np.argsort(rounded_down - exact, kind="stable"), kind="stable")
    return rounded_down.astype(np.int64) + for_each[..., None] + (rank < left_over[..., None])
