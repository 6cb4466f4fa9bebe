"""Paths of load, PV and price from their quantiles: joint, the study's nine, or the median."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, ratio
from forecasting.homes.forecast import HomePaths
from forecasting.quantiles import HIGH, LOW, MEDIAN, strata
from forecasting.scenarios import copula

COPULA_WEIGHT = 0.2
PRICE_FREEDOM = 5


@dataclass(frozen=True)
class Marginals:
    """Quantiles [step, level]."""

    load: Floats
    pv: Floats
    net_load: Floats
    price: Floats


Paths = tuple[Floats, Floats, Floats]
"""Load, PV and price, each [scenario, step], equally likely."""


def median(marginals: Marginals) -> Paths:
    load, pv, net_load = (each[None, :, MEDIAN] for each in (marginals.load, marginals.pv, marginals.net_load))
    return *_reconciled(marginals, load, pv, net_load), marginals.price[None, :, MEDIAN]


def grid(marginals: Marginals) -> Paths:
    """Every pair of the 10, 50 and 90 % quantiles of load and PV, at the median price (Correa-Florez et al. 2018)."""
    load, pv = (each[:, [LOW, MEDIAN, HIGH]].T for each in (marginals.load, marginals.pv))
    return np.repeat(load, 3, axis=0), np.tile(pv, (3, 1)), np.tile(marginals.price[:, MEDIAN], (9, 1))


def joint(
    marginals: Marginals, errors: copula.Errors, homes: HomePaths, starts: pd.DatetimeIndex, count: int, seed: int
) -> tuple[Paths, Ints, Ints, Ints]:
    """The paths, and for each scenario its sample of the homes and its ranks in hot water and in charging.

    The copula orders the prices, and pairs them with the samples, which order load and PV. The values in a step are the
    means of equally likely slices of that step's distribution, so even a few scenarios have its mean and spread.
    """
    step_hours = (starts[1] - starts[0]) / pd.Timedelta(hours=1)
    draws = copula.draw(errors, max(copula.DRAWS, 2 * count), step_hours, np.random.default_rng(seed))
    net_load = _with_sum(draws[0] * _spread(marginals.load) - draws[1] * _spread(marginals.pv))
    prices = draws[2] * _spread(marginals.price)
    chosen = copula.reduce(np.hstack([*net_load, *_with_sum(prices), 0.3 * draws[3], 0.3 * draws[4]]), count)
    load_score, pv_score, price_score, hot_water, charging = (each[chosen] for each in draws)

    sampled = homes.load.total_kwh - homes.pv.total_kwh
    samples = copula.paired(np.hstack(net_load)[chosen], np.hstack(_with_sum(sampled - sampled.mean(axis=0))))
    load = _matched(marginals.load, _ordered(homes.load.total_kwh, samples, load_score))
    pv = _matched(marginals.pv, _ordered(homes.pv.total_kwh, samples, pv_score))
    load, pv = _reconciled(marginals, load, pv, _matched(marginals.net_load, load - pv))
    price = _matched(marginals.price, price_score[:, _product_starts(marginals.price, starts)])
    return (load, pv, price), samples, copula.ranks(hot_water)[:, 0], copula.ranks(charging)[:, 0]


def prices(quantiles: Floats, errors: copula.Errors, starts: pd.DatetimeIndex, count: int, seed: int) -> Floats:
    """Paths of the price alone. Their copula is Student's, since a day that surprises does so in many of its hours."""
    step_hours, random = (starts[1] - starts[0]) / pd.Timedelta(hours=1), np.random.default_rng(seed)
    scores = copula.draw(errors, count, step_hours, random)[2] / np.sqrt(random.chisquare(PRICE_FREEDOM, (count, 1)))
    return _matched(quantiles, scores[:, _product_starts(quantiles, starts)])


def _ordered(totals: Floats, samples: Ints, drawn: Floats) -> Floats:
    """The samples' totals as scores. The copula's own settle ties, as between two scenarios of one sample."""
    return ratio(totals - totals.mean(axis=0), totals.std(axis=0), otherwise=0.0)[samples] + COPULA_WEIGHT * drawn


def _matched(quantiles: Floats, scores: Floats) -> Floats:
    return np.take_along_axis(strata(quantiles, len(scores)).T, copula.ranks(scores), axis=0)


def _spread(quantiles: Floats) -> Floats:
    return quantiles[:, HIGH] - quantiles[:, LOW]


def _with_sum(paths: Floats) -> list[Floats]:
    """A series' paths and their sums, each with a total variance of one."""
    parts = (paths, paths.sum(axis=1, keepdims=True))
    return [ratio(part, np.sqrt(part.var(axis=0).sum()), otherwise=0.0) for part in parts]


def _reconciled(marginals: Marginals, load: Floats, pv: Floats, net_load: Floats) -> tuple[Floats, Floats]:
    """Move load and PV, each in proportion to its variance, until they differ by the net load. Night stays dark."""
    load_variance, pv_variance = _spread(marginals.load) ** 2, _spread(marginals.pv) ** 2
    pv = pv - (net_load - load + pv) * ratio(pv_variance, load_variance + pv_variance, otherwise=0.0)
    pv = np.where(marginals.pv[:, -1] > 0, np.maximum(pv, np.maximum(-net_load, 0)), 0.0)
    return np.maximum(net_load + pv, 0), pv


def _product_starts(price: Floats, starts: pd.DatetimeIndex) -> Ints:
    """For each step, the first step of its product: steps of one hour with one forecast share one price."""
    same = np.concatenate([[False], (price[1:] == price[:-1]).all(axis=1) & (starts.minute[1:] != 0)])
    return np.maximum.accumulate(np.where(same, 0, np.arange(len(starts))))
