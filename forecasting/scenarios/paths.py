"""Paths of the portfolio's load, PV and price from their quantiles: the median, a grid of nine, or a joint draw."""

import hashlib
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, canonical_bytes, ratio
from forecasting.homes.samples import HomePaths
from forecasting.quantiles import HIGH, LOW, MEDIAN, interdecile_range, stratum_means
from forecasting.scenarios.copula import (
    CopulaScores,
    PastErrors,
    distances,
    draw_scores,
    match_nearest,
    ranks,
    reduce_scenarios,
)
from forecasting.threads import single_threaded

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


@dataclass(frozen=True, eq=False)
class _JointInputs:
    """All that a joint draw depends on but its size. Inputs with the same content are equal, to be a cache's key."""

    marginals: Marginals
    errors: PastErrors
    sampled_load_kwh: Floats
    """[sample, step]: the sum over the homes, as is `sampled_pv_kwh`."""
    sampled_pv_kwh: Floats
    starts: pd.DatetimeIndex
    seed: int

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _JointInputs) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(f"{self.starts[0]} {self.starts[-1]} {self.seed}".encode())
        arrays = (*vars(self.marginals).values(), *vars(self.errors).values())
        for values in (*arrays, self.sampled_load_kwh, self.sampled_pv_kwh):
            digest.update(f"{values.shape} {values.strides}".encode())  # The rounding of sums depends on the layout.
            digest.update(canonical_bytes(values))
        return digest.digest()


class _Candidates(NamedTuple):
    """The draws from the copula, among which the scenarios are chosen."""

    scores: CopulaScores
    net_load_points: Floats
    """[draw, coordinate]"""
    distance: Floats
    """[draw, draw], in all series."""


def draw_joint(
    marginals: Marginals, errors: PastErrors, homes: HomePaths, starts: pd.DatetimeIndex, count: int, seed: int
) -> JointDraw:
    """Draw `count` scenarios of all series together.

    Many draws from the copula are reduced to `count`, and each is paired with the homes' sample of the most similar
    net load. Only their order in each step is used: the draws order the prices, and the samples order load and PV. The
    values come from the marginals, so even a few scenarios have each step's mean and spread.

    The result is a copy from a cache, because every strategy, bid and plan of a day asks for the same few.
    """
    inputs = _JointInputs(marginals, errors, homes.load.total_kwh, homes.pv.total_kwh, starts, seed)
    return deepcopy(_draw_joint(inputs, count))


@lru_cache(maxsize=4)
def _draw_candidates(inputs: _JointInputs, count: int) -> _Candidates:
    marginals = inputs.marginals
    scores = draw_scores(inputs.errors, count, _step_hours(inputs.starts), np.random.default_rng(inputs.seed))
    net_load_errors = scores.load * interdecile_range(marginals.load) - scores.pv * interdecile_range(marginals.pv)
    net_load_points = _path_coordinates(net_load_errors)
    price_points = _path_coordinates(scores.price * interdecile_range(marginals.price))
    points = np.hstack(
        [net_load_points, price_points, DEVICE_WEIGHT * scores.hot_water, DEVICE_WEIGHT * scores.charging]
    )
    return _Candidates(scores, net_load_points, distances(points, points))


@lru_cache(maxsize=32)
@single_threaded()
def _draw_joint(inputs: _JointInputs, count: int) -> JointDraw:
    marginals = inputs.marginals
    scores, net_load_points, distance = _draw_candidates(inputs, max(MIN_COPULA_DRAWS, 2 * count))
    chosen = reduce_scenarios(distance, count)

    sampled_net_load = inputs.sampled_load_kwh - inputs.sampled_pv_kwh
    sample_points = _path_coordinates(sampled_net_load - sampled_net_load.mean(axis=0))
    samples = match_nearest(net_load_points[chosen], sample_points)

    load = _values_by_rank(marginals.load, _sample_scores(inputs.sampled_load_kwh, samples, scores.load[chosen]))
    pv = _values_by_rank(marginals.pv, _sample_scores(inputs.sampled_pv_kwh, samples, scores.pv[chosen]))
    load, pv = _reconcile(marginals, load, pv, net_load=_values_by_rank(marginals.net_load, load - pv))
    price = _prices_by_rank(marginals.price, scores.price[chosen], inputs.starts)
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
