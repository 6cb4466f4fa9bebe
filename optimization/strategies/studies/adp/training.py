"""Training: forward simulation of the sample paths, then least squares from the last step back to the first."""

import time
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import nnls

from optimization.arrays import Floats
from optimization.strategies.studies.adp.factors import UNIT_EUR_PER_KWH, Factors, price_terms
from optimization.strategies.studies.adp.kernels.forward import CHARGED, DISCHARGED, FILL, WORTH, Paths, Pool
from optimization.strategies.studies.adp.pool import branch, part_of, run

MOST_BATTERIES = 32
"""The weights are per kWh, so a larger pool is trained on a sample of this size."""
INERTIA = 0.01
"""How strongly a fit is drawn toward the weights before it, which settles those that the trials leave open."""


@dataclass(frozen=True)
class Method:
    """`[planning.adp]`. docs/settings.md explains each setting."""

    factors: Literal["extended", "study"] = "extended"
    sweeps: int = 2
    trials: int = 40
    retrain: bool = True
    seed: int = 0


@dataclass(frozen=True)
class Trained:
    factors: Factors
    sweeps: int
    """Those that were completed."""


def train(
    pool: Pool,
    paths: Paths,
    probability: Floats,
    step_hours: float,
    method: Method,
    seconds: float | None = None,
    first: Factors | None = None,
) -> Trained:
    """The best factors on these paths among the `first` ones and those after each sweep."""
    deadline, random = time.monotonic() + (np.inf if seconds is None else seconds), np.random.default_rng(method.seed)
    steps, terms = paths.price.shape[1], price_terms(paths.price, step_hours)
    best = factors = first or Factors.untrained(steps, study=method.factors == "study")
    pool, paths = part_of(pool, paths, np.sort(random.permutation(len(pool.usable_kwh))[:MOST_BATTERIES]))
    reach = max(float(np.std((paths.short, paths.long))), UNIT_EUR_PER_KWH / 4)
    # Each path has trials in proportion to its probability.
    path = np.searchsorted(probability.cumsum(), (np.arange(method.trials) + 0.5) / method.trials)
    outcome = run(pool, paths, factors.slopes(terms), path, keep_states=True)
    most = outcome.utility_eur.mean()

    for sweep in range(method.sweeps):
        factors = Factors(factors.weights.copy())
        for step in reversed(range(steps)):
            if time.monotonic() > deadline:
                return Trained(best, sweep)
            slopes, nudges = factors.slopes(terms), random.exponential(reach / (1 + sweep), (2, len(path)))
            state = outcome.fills_kwh[step]
            more, less = (branch(pool, paths, slopes, step, path, state, n) for n in (nudges[0], -nudges[1]))
            factors.weights[step] = _fit(terms[:, path, step], more, less, factors.weights[step])
        outcome = run(pool, paths, factors.slopes(terms), path, keep_states=True)
        if outcome.utility_eur.mean() > most:
            best, most = factors, outcome.utility_eur.mean()
    return Trained(best, method.sweeps)


def _fit(terms: Floats, more: Floats, less: Floats, before: Floats) -> Floats:
    """One step's weights, from pairs of trials that share their state and their path.

    Within a pair the luck of the path cancels, and so does the constant of the Q-factor.
    """
    change = more - less
    rows = terms[0] * change[:, CHARGED, None] + terms[1] * change[:, DISCHARGED, None]
    energy = change[:, CHARGED] + change[:, DISCHARGED]
    rows[:, -1] = UNIT_EUR_PER_KWH * (0.5 - more[:, FILL]) * energy
    pull = np.sqrt(INERTIA) * UNIT_EUR_PER_KWH * np.linalg.norm(energy)
    if pull < 1e-9:
        return before
    system = np.vstack([rows[:, : len(before)] / pull, np.eye(len(before))])
    return nnls(system, np.r_[change[:, WORTH] / pull, before], maxiter=1000)[0]
