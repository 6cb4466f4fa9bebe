"""Compare strategies on the same days: the saving and its share of the possible, with confidence intervals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd

from storage.portfolio import Portfolio

IDLE = "idle"
SELF_CONSUMPTION = "self-consumption"
HINDSIGHT = "hindsight"
BASELINES = (IDLE, SELF_CONSUMPTION)
"""Neither needs an aggregator, so savings are measured against the cheaper one."""

COST_COMPONENTS = {
    "day_ahead_eur": "Day-ahead",
    "intraday_eur": "Intraday",
    "imbalance_eur": "Imbalance",
    "aging_eur": "Battery wear",
    "ev_aging_eur": "EV wear",
    "unserved_eur": "Unserved",
    "stock_eur": "Stored energy",
    "other_eur": "Charges and tariffs",
    "reserve_eur": "Reserves",
}
"""The columns of `evaluations` that add up to `total_eur`, with their labels."""

BOOTSTRAP_BLOCK_DAYS = 7
"""Weather and prices persist for days, so the bootstrap draws whole weeks."""
MIN_DAYS_FOR_INTERVAL = 28
"""With fewer than four blocks, an interval would claim a precision that it does not have."""
BOOTSTRAP_SAMPLES = 4000
INTERVAL_QUANTILES = (0.025, 0.975)


@dataclass(frozen=True)
class Estimate:
    """A figure and its 95 % confidence interval. Whatever cannot be stated is NaN."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan

    @property
    def has_interval(self) -> bool:
        return not math.isnan(self.low)

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.low * factor, self.high * factor)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The costs of several strategies, on the days that all of them have settled."""

    evaluations: pd.DataFrame
    daily_eur: pd.DataFrame
    """[day, strategy], with the most expensive strategy first."""
    bootstrap_weights: np.ndarray
    """[sample, day]: how often each day occurs in each bootstrap sample. It has no rows if the days are too few."""
    homes: float
    """The mean number of homes on these days."""
    own_rule_from: str = ""
    """The live strategy whose `own_rule_eur` is the column `self-consumption`, if that did not run by itself."""
    benchmarks: Mapping[str, str | None] = field(default_factory=dict)
    """For each strategy that offers reserves, the variant of hindsight that offers them too, or None."""

    @cached_property
    def resampled_eur(self) -> pd.DataFrame:
        """[sample, strategy]: the total cost in each bootstrap sample. All strategies share the samples."""
        return pd.DataFrame(self.bootstrap_weights @ self.daily_eur.to_numpy(float), columns=self.daily_eur.columns)

    @property
    def strategies(self) -> list[str]:
        """The strategies that have results of their own."""
        return [name for name in self.daily_eur if not (self.own_rule_from and name == SELF_CONSUMPTION)]

    @property
    def days(self) -> list[date]:
        return list(self.daily_eur.index)

    @property
    def reconstructed_homes(self) -> pd.Series:
        """For each row of `evaluations`, the number of homes whose load is reconstructed from behind a battery."""
        return self.evaluations.reindex(columns=["reconstructed_homes"])["reconstructed_homes"].fillna(0)

    @property
    def is_backtest(self) -> bool:
        return not self.evaluations.reindex(columns=["mode"])["mode"].eq("live").any()

    def benchmark(self, strategy: str) -> str | None:
        """Return the strategy whose saving is the possible saving of this one, if it is in the comparison."""
        name = self.benchmarks.get(strategy, HINDSIGHT)
        return name if name in self.daily_eur else None

    def per_home(self, portfolio_eur: Estimate) -> Estimate:
        return portfolio_eur.scaled(1 / self.homes)

    def saving_eur(self, strategy: str, against: str = IDLE) -> Estimate:
        if against not in self.daily_eur:
            return Estimate()
        totals = self.daily_eur.sum()
        samples = self.resampled_eur
        return _estimate(totals[against] - totals[strategy], samples[against] - samples[strategy])

    def saving_per_home_eur(self, strategy: str) -> Estimate:
        return self.per_home(self.saving_eur(strategy))

    def baselines(self, strategy: str) -> list[str]:
        """Return the baselines that a strategy is measured against. `idle` has none, and the strategy is excluded."""
        if strategy == IDLE:
            return []
        return [name for name in BASELINES if name in self.daily_eur and name != strategy]

    def cheaper_baseline(self, strategy: str) -> str | None:
        """Return the strategy's baseline with the lower total cost. A tie, to rounding, goes to `idle`."""
        return min(self.baselines(strategy), key=lambda name: round(self.daily_eur[name].sum(), 6), default=None)

    def saving_over_baseline_eur(self, strategy: str, main: str | None = None) -> Estimate:
        """Return the saving over the cheaper baseline of `main`, which by default is the strategy itself.

        Each bootstrap sample uses the baseline that is cheaper in that sample.
        """
        baselines = self.baselines(main or strategy)
        if not baselines:
            return Estimate()
        totals = self.daily_eur.sum()
        samples = self.resampled_eur
        return _estimate(totals[baselines].min() - totals[strategy], samples[baselines].min(axis=1) - samples[strategy])

    def share_of_possible(self, strategy: str, main: str | None = None) -> Estimate:
        """Return the saving as a share of the possible saving, which is hindsight's over the same baseline.

        No share is stated if the possible saving could be chance, or is under 1 % of hindsight's saving over `idle`.
        """
        benchmark = self.benchmark(strategy)
        if benchmark is None:
            return Estimate()
        main = main or strategy
        possible = self.saving_over_baseline_eur(benchmark, main)
        is_negligible = not possible.value > 0 or possible.value < 0.01 * self.saving_eur(benchmark).value
        if is_negligible or possible.low <= 0:
            return Estimate()
        samples = self.resampled_eur
        baseline_eur = samples[self.baselines(main)].min(axis=1)
        sampled_possible_eur = baseline_eur - samples[benchmark]
        sampled_shares = (baseline_eur - samples[strategy]) / sampled_possible_eur
        share = self.saving_over_baseline_eur(strategy, main).value / possible.value
        return _estimate(share, sampled_shares[sampled_possible_eur > 0])

    def capture(self, strategy: str, against: str = IDLE) -> Estimate:
        """Return the saving as a share of hindsight's saving over `idle`.

        Against another strategy, this is the difference of the two captures.
        """
        possible_eur = self.saving_eur(HINDSIGHT).value if HINDSIGHT in self.daily_eur else np.nan
        if not possible_eur > 0:
            return Estimate()
        samples = self.resampled_eur
        sampled_possible_eur = samples[IDLE] - samples[HINDSIGHT]
        sampled_shares = (samples[against] - samples[strategy]) / sampled_possible_eur.where(sampled_possible_eur > 0)
        return _estimate(self.saving_eur(strategy, against).value / possible_eur, sampled_shares)

    def sums(self, columns: Sequence[str]) -> pd.DataFrame:
        """Sum columns of `evaluations` by strategy. A column that the lake lacks is NaN."""
        rows = self.evaluations.reindex(columns=["strategy", *columns])
        return rows.groupby("strategy").sum(min_count=1).reindex(self.strategies)


def compare(evaluations: pd.DataFrame, strategies: Sequence[str], portfolio: Portfolio) -> Comparison | None:
    """Compare the strategies on the settled days that they have in common. Returns None if there is none.

    It does not check for stale results, as `subject_of` does. Live days bring their own baseline, in `own_rule_eur`.
    """
    if evaluations.empty:
        return None
    daily_eur = evaluations.pivot(index="delivery_day", columns="strategy", values="total_eur")
    daily_eur = daily_eur.reindex(columns=list(strategies)).dropna().sort_index()
    if daily_eur.empty:
        return None
    is_compared = evaluations["delivery_day"].isin(daily_eur.index) & evaluations["strategy"].isin(strategies)
    own_rule_from = ""
    if SELF_CONSUMPTION not in strategies:
        for name, rows in real_days_with_own_rule(evaluations[is_compared]).groupby("strategy"):
            if len(rows) == len(daily_eur):
                own_rule_from = str(name)
                daily_eur[SELF_CONSUMPTION] = rows.set_index("delivery_day")["own_rule_eur"]
    by_falling_cost = daily_eur.sum().sort_values(ascending=False, kind="stable").index
    return Comparison(
        evaluations=with_all_components(evaluations[is_compared]),
        daily_eur=daily_eur[by_falling_cost],
        bootstrap_weights=_bootstrap_weights(len(daily_eur)),
        homes=max(1.0, _mean_home_count(portfolio, pd.DatetimeIndex(daily_eur.index))),
        own_rule_from=own_rule_from,
    )


def real_days_with_own_rule(evaluations: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the live days that were also settled under the devices' own rules. Shadows are left out."""
    labels = evaluations.reindex(columns=["own_rule_eur", "shadow"])
    return evaluations[labels["own_rule_eur"].notna() & ~labels["shadow"].isin([True])]


def with_all_components(evaluations: pd.DataFrame) -> pd.DataFrame:
    """Fill in zero for each cost component that was not booked on a day."""
    return evaluations.assign(**evaluations.reindex(columns=list(COST_COMPONENTS)).fillna(0.0))


def _mean_home_count(portfolio: Portfolio, days: pd.DatetimeIndex) -> float:
    # A missing date compares as False, so a home without dates is never absent.
    joins_on = pd.DatetimeIndex(portfolio.homes["joins_on"])
    leaves_on = pd.DatetimeIndex(portfolio.homes["leaves_on"])
    return float(np.mean([(~((joins_on > day) | (leaves_on <= day))).sum() for day in days]))


def _bootstrap_weights(days: int) -> np.ndarray:
    """Draw a circular block bootstrap. The seed is fixed, so that the same results give the same report."""
    if days < MIN_DAYS_FOR_INTERVAL:
        return np.zeros((0, days))
    blocks = math.ceil(days / BOOTSTRAP_BLOCK_DAYS)
    block_starts = np.random.default_rng(0).integers(days, size=(BOOTSTRAP_SAMPLES, blocks))
    block_days = block_starts[:, :, None] + np.arange(BOOTSTRAP_BLOCK_DAYS)
    sampled_days = block_days.reshape(BOOTSTRAP_SAMPLES, -1)[:, :days] % days
    # One bincount serves all samples, because each sample's days are shifted into a range of their own.
    bins = sampled_days + days * np.arange(BOOTSTRAP_SAMPLES)[:, None]
    return np.bincount(bins.ravel(), minlength=BOOTSTRAP_SAMPLES * days).reshape(BOOTSTRAP_SAMPLES, days)


def _estimate(value: float, samples: pd.Series) -> Estimate:
    if samples.empty:
        return Estimate(float(value))
    low, high = np.quantile(samples, INTERVAL_QUANTILES)
    return Estimate(float(value), float(low), float(high))
