"""Trains the Q-factors: forward simulation of the sample paths, then least squares from the last step back.

A *sweep* takes the states that the policy reaches on each path. In each step it tries them with more and with less
activation, follows the policy to the end, and fits the difference in Q to the difference in utility.
*Activation* is charging or discharging the batteries beyond their baseline, and a *Q-factor* estimates what it earns.
"""

import time
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from optimization.arrays import Floats
from optimization.options import AdpOptions
from optimization.strategies.studies.adp.factors import (
    CHARGING,
    DISCHARGING,
    STATE_OF_CHARGE_TERM,
    UNIT_EUR_PER_KWH,
    QFactors,
    price_terms,
)
from optimization.strategies.studies.adp.kernels.forward import (
    CHARGED,
    DISCHARGED,
    STATE_OF_CHARGE,
    TARGET,
    BatteryPool,
    SamplePaths,
)
from optimization.strategies.studies.adp.pool import perturbed_trials, roll_out, select_batteries

MAX_BATTERIES = 32
"""The weights are per kWh, so a larger pool is trained on a sample of this size."""
RIDGE = 0.01
"""How strongly a fit is drawn towards the previous weights, which settles those that the trials leave open."""


@dataclass(frozen=True)
class TrainingResult:
    factors: QFactors
    sweeps: int
    """The number that were completed."""


def train(
    pool: BatteryPool,
    paths: SamplePaths,
    probability: Floats,
    step_hours: float,
    settings: AdpOptions,
    seconds: float | None = None,
    initial: QFactors | None = None,
) -> TrainingResult:
    """Return the factors that earn most on these paths, among the `initial` ones and those after each sweep."""
    deadline = time.monotonic() + (np.inf if seconds is None else seconds)
    rng = np.random.default_rng(settings.seed)
    steps = paths.price.shape[1]
    terms = price_terms(paths.price, step_hours)
    sample = np.sort(rng.permutation(len(pool.usable_kwh))[:MAX_BATTERIES])
    pool, paths = select_batteries(pool, paths, sample)
    # Trials perturb the slopes by about as much as prices vary, and by less in each further sweep.
    price_deviation = max(float(np.std((paths.short, paths.long))), UNIT_EUR_PER_KWH / 4)
    # Each path has trials in proportion to its probability.
    path = np.searchsorted(probability.cumsum(), (np.arange(settings.trials) + 0.5) / settings.trials)

    factors = initial or QFactors.untrained(steps, study=settings.factors == "study")
    rollouts = roll_out(pool, paths, factors.slopes(terms), path, keep_states=True)
    best = factors
    best_utility_eur = rollouts.utility_eur.mean()
    for sweep in range(settings.sweeps):
        factors = QFactors(factors.weights.copy())
        for step in reversed(range(steps)):
            if time.monotonic() > deadline:
                return TrainingResult(best, sweep)
            slopes = factors.slopes(terms)
            upward, downward = rng.exponential(price_deviation / (1 + sweep), (2, len(path)))
            state = rollouts.fills_kwh[step]
            more = perturbed_trials(pool, paths, slopes, step, path, state, upward)
            less = perturbed_trials(pool, paths, slopes, step, path, state, -downward)
            factors.weights[step] = _fit_weights(terms[:, path, step], more, less, factors.weights[step])
        rollouts = roll_out(pool, paths, factors.slopes(terms), path, keep_states=True)
        if rollouts.utility_eur.mean() > best_utility_eur:
            best = factors
            best_utility_eur = rollouts.utility_eur.mean()
    return TrainingResult(best, settings.sweeps)


def _fit_weights(terms: Floats, more: Floats, less: Floats, previous: Floats) -> Floats:
    """Fit one step's weights to pairs of trials that share their state and their path.

        minimize over w ≥ 0:  ‖Δfeatures × w − Δtarget‖² + RIDGE × ‖u × Δenergy‖² × ‖w − previous‖²

    Here u is `UNIT_EUR_PER_KWH`, and Δ is the trial with `more` activation minus that with `less`. Within a pair the
    path's own noise cancels, and so does the constant of the Q-factor.
    """
    change = more - less
    energy = change[:, CHARGED] + change[:, DISCHARGED]
    features = terms[CHARGING] * change[:, CHARGED, None] + terms[DISCHARGING] * change[:, DISCHARGED, None]
    features[:, STATE_OF_CHARGE_TERM] = UNIT_EUR_PER_KWH * (0.5 - more[:, STATE_OF_CHARGE]) * energy
    scale = np.sqrt(RIDGE) * UNIT_EUR_PER_KWH * np.linalg.norm(energy)
    if scale < 1e-9:
        return previous  # The perturbations changed nothing.
    matrix = np.vstack([features[:, : len(previous)] / scale, np.eye(len(previous))])
    weights, _ = nnls(matrix, np.r_[change[:, TARGET] / scale, previous], maxiter=1000)
    return weights
