"""Paths of the portfolio's load, PV and price from their quantiles: the median, a grid of nine, or a joint draw."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, ratio
from forecasting.homes.samples import HomePaths
from forecasting.quantiles import HIGH, LOW, MEDIAN, interdecile_range, stratum_means
from forecasting.scenarios.copula import PastErrors, draw_scores, match_nearest, ranks, reduce_scenarios

MIN_COPULA_DRAWS = 400
DEVICE_WEIGHT = 0.3
"""The weight of hot water and of charging in the distance between draws, where net load and price each have one."""
TIE_BREAK_WEIGHT = 0.2
"""The weight of the copula's scores in the order of load and PV. It separates scenarios that share a home sample."""
PRICE_DEGREES_OF_FREEDOM = 5
"""The degrees of freedom of the Student's t copula in `draw_prices`."""


@dataclass(frozen=True)
class Marginals:
    """The quantiles [step, level] of each series."""

    load: Floats
    pv: Floats
    net_load: Floats
    price: Floats


@dataclass(frozen=True)
class PortfolioPaths:
    """Equally likely paths [scenario, step]: load and PV in kWh, and the price in EUR/MWh."""

    load: Floats
    pv: Floats
    price: Floats


@dataclass(frozen=True)
class JointDraw:
    """The portfolio's paths, and what selects the matching paths of the homes and devices."""

    paths: PortfolioPaths
    home_samples: Ints
    """[scenario]: which of the homes' samples is used to split its load and PV among the homes."""
    hot_water_ranks: Ints
    """[scenario]: its rank in the energy drawn as hot water."""
    charging_ranks: Ints
    """[scenario]: its rank in the energy that EVs need."""


def median_paths(marginals: Marginals) -> PortfolioPaths:
    """Return one scenario with the median net load and price. Load and PV are their medians, adjusted to match."""
    load, pv = _reconcile(
        marginals,
        load=marginals.load[None, :, MEDIAN],
        pv=marginals.pv[None, :, MEDIAN],
        net_load=marginals.net_load[None, :, MEDIAN],
    )
    return PortfolioPaths(load, pv, price=marginals.price[None, :, MEDIAN])


def grid_paths(marginals: Marginals) -> PortfolioPaths:
    """Pair the 10, 50 and 90 % quantiles of load with those of PV, at the median price (Correa-Florez et al. 2018)."""
    levels = [LOW, MEDIAN, HIGH]
    return PortfolioPaths(
        load=np.repeat(marginals.load[:, levels].T, 3, axis=0),
        pv=np.tile(marginals.pv[:, levels].T, (3, 1)),
        price=np.tile(marginals.price[:, MEDIAN], (9, 1)),
    )


def draw_joint(
    marginals: Marginals, errors: PastErrors, homes: HomePaths, starts: pd.DatetimeIndex, count: int, seed: int
) -> JointDraw:
    """Draw `count` scenarios of all series together.

    Many draws from the copula are reduced to `count`, and each is paired with the homes' sample of the most similar
    net load. Only their order in each step is used: the draws order the prices, and the samples order load and PV. The
    values come from the marginals, so even a few scenarios have each step's mean and spread.
    """
    scores = draw_scores(errors, max(MIN_COPULA_DRAWS, 2 * count), _step_hours(starts), np.random.default_rng(seed))
    net_load_errors = scores.load * interdecile_range(marginals.load) - scores.pv * interdecile_range(marginals.pv)
    net_load_points = _path_coordinates(net_load_errors)
    price_points = _path_coordinates(scores.price * interdecile_range(marginals.price))
    points = [net_load_points, price_points, DEVICE_WEIGHT * scores.hot_water, DEVICE_WEIGHT * scores.charging]
    chosen = reduce_scenarios(np.hstack(points), count)

    sampled_net_load = homes.load.total_kwh - homes.pv.total_kwh
    sample_points = _path_coordinates(sampled_net_load - sampled_net_load.mean(axis=0))
    samples = match_nearest(net_load_points[chosen], sample_points)

    load = _values_by_rank(marginals.load, _sample_scores(homes.load.total_kwh, samples, scores.load[chosen]))
    pv = _values_by_rank(marginals.pv, _sample_scores(homes.pv.total_kwh, samples, scores.pv[chosen]))
    load, pv = _reconcile(marginals, load, pv, net_load=_values_by_rank(marginals.net_load, load - pv))
    price = _prices_by_rank(marginals.price, scores.price[chosen], starts)
    return JointDraw(
        paths=PortfolioPaths(load, pv, price),
        home_samples=samples,
        hot_water_ranks=ranks(scores.hot_water[chosen])[:, 0],
        charging_ranks=ranks(scores.charging[chosen])[:, 0],
    )


def draw_prices(quantiles: Floats, errors: PastErrors, starts: pd.DatetimeIndex, count: int, seed: int) -> Floats:
    """Draw prices alone [path, step], from a Student's t copula: a day that surprises does so in many of its hours.

    Dividing each Gaussian path by the root of one χ² draw gives that copula, since only ranks are used.
    """
    rng = np.random.default_rng(seed)
    gaussian = draw_scores(errors, count, _step_hours(starts), rng).price
    scores = gaussian / np.sqrt(rng.chisquare(PRICE_DEGREES_OF_FREEDOM, (count, 1)))
    return _prices_by_rank(quantiles, scores, starts)


def _step_hours(starts: pd.DatetimeIndex) -> float:
    return (starts[1] - starts[0]) / pd.Timedelta(hours=1)


def _path_coordinates(paths: Floats) -> Floats:
    """Return [path, step + 1]: each path and its sum, scaled so that both parts have a total variance of one."""
    parts = (paths, paths.sum(axis=1, keepdims=True))
    return np.hstack([ratio(part, np.sqrt(part.var(axis=0).sum()), otherwise=0.0) for part in parts])


def _sample_scores(total_kwh: Floats, samples: Ints, copula_scores: Floats) -> Floats:
    """Return [scenario, step]: the standardized total of each scenario's sample, with the copula breaking ties."""
    standardized = ratio(total_kwh - total_kwh.mean(axis=0), total_kwh.std(axis=0), otherwise=0.0)
    return standardized[samples] + TIE_BREAK_WEIGHT * copula_scores


def _values_by_rank(quantiles: Floats, scores: Floats) -> Floats:
    """In each step, give the k-th lowest of n scores the mean of the k-th of n equally likely strata."""
    return np.take_along_axis(stratum_means(quantiles, len(scores)).T, ranks(scores), axis=0)


def _prices_by_rank(quantiles: Floats, scores: Floats, starts: pd.DatetimeIndex) -> Floats:
    """As `_values_by_rank`, with one price per product: the steps within an hour that have identical quantiles."""
    repeats_previous = (quantiles[1:] == quantiles[:-1]).all(axis=1) & (starts.minute[1:] != 0)
    continues_product = np.concatenate([[False], repeats_previous])
    first_step_of_product = np.maximum.accumulate(np.where(continues_product, 0, np.arange(len(starts))))
    return _values_by_rank(quantiles, scores[:, first_step_of_product])


def _reconcile(marginals: Marginals, load: Floats, pv: Floats, net_load: Floats) -> tuple[Floats, Floats]:
    """Move load and PV, each in proportion to its variance, until they differ by `net_load`. PV stays zero at night."""
    load_variance = interdecile_range(marginals.load) ** 2
    pv_variance = interdecile_range(marginals.pv) ** 2
    pv = pv - (net_load - load + pv) * ratio(pv_variance, load_variance + pv_variance, otherwise=0.0)
    # PV must at least cover the export, or the load would be negative.
    pv = np.where(marginals.pv[:, -1] > 0, np.maximum(pv, np.maximum(-net_load, 0)), 0.0)
    return np.maximum(net_load + pv, 0), pv
