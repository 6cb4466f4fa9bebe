"""Strategies side by side on the same days: savings, capture, and how sure they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd

from storage.portfolio import Portfolio

BASELINE, CEILING = "idle", "hindsight"
RULES = (BASELINE, "self-consumption")
"""What homes can have for nothing. A saving is measured against the cheaper of them."""
PARTS = {
    "day_ahead_eur": "Day-ahead",
    "intraday_eur": "Intraday",
    "imbalance_eur": "Imbalance",
    "aging_eur": "Battery wear",
    "ev_aging_eur": "EV wear",
    "unserved_eur": "Unserved",
    "stock_eur": "Stored energy",
    "other_eur": "Charges and tariffs",
}
# Weather and prices run in spells, so days are drawn a week at a time. With under four such blocks an interval
# would claim a precision that it does not have.
BLOCK_DAYS, FEWEST_DAYS, DRAWS = 7, 28, 4000


@dataclass(frozen=True)
class Estimate:
    """A figure and its 95 % interval. Whatever cannot be stated is NaN."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.low * factor, self.high * factor)


@dataclass(frozen=True, eq=False)
class Comparison:
    """`evaluations` holds only the days that every strategy has. `homes` is the mean count on those days."""

    evaluations: pd.DataFrame
    daily_eur: pd.DataFrame  # days × strategies, the dearest first
    day_counts: np.ndarray  # draws × days: how often each day is in each redrawn period
    homes: float

    @cached_property
    def resampled_eur(self) -> pd.DataFrame:
        """Draws × strategies: the total over the same redrawn days for all."""
        return pd.DataFrame(self.day_counts @ self.daily_eur.to_numpy(float), columns=self.daily_eur.columns)

    @property
    def strategies(self) -> list[str]:
        return list(self.daily_eur.columns)

    @property
    def days(self) -> list[date]:
        return list(self.daily_eur.index)

    def saving_eur(self, strategy: str, against: str = BASELINE) -> Estimate:
        if against not in self.daily_eur:
            return Estimate()
        totals, draws = self.daily_eur.sum(), self.resampled_eur
        return _estimate(totals[against] - totals[strategy], draws[against] - draws[strategy])

    def saving_per_home_eur(self, strategy: str) -> Estimate:
        return self.saving_eur(strategy).scaled(1 / self.homes)

    def rules(self, strategy: str) -> list[str]:
        """Those that a strategy is measured against. `idle` has none, and a rule is not its own."""
        return [name for name in RULES if name in self.daily_eur and strategy not in (name, BASELINE)]

    def rule(self, strategy: str) -> str | None:
        """The cheaper of them over the period."""
        return min(self.rules(strategy), key=lambda name: round(self.daily_eur[name].sum(), 6), default=None)

    def saving_over_rule_eur(self, strategy: str, lead: str | None = None) -> Estimate:
        """Against the rules of `lead`, or else its own. In each draw of the days, the cheaper in that draw counts."""
        totals, draws, rules = self.daily_eur.sum(), self.resampled_eur, self.rules(lead or strategy)
        if not rules:
            return Estimate()
        return _estimate(totals[rules].min() - totals[strategy], draws[rules].min(axis=1) - draws[strategy])

    def share_beyond_rule(self, strategy: str, lead: str | None = None) -> float:
        """How far it goes from the cheaper rule to hindsight. NaN if that is next to nothing, or could be chance."""
        possible = self.saving_over_rule_eur(CEILING, lead or strategy) if CEILING in self.daily_eur else Estimate()
        if not possible.value > 0 or possible.low <= 0 or possible.value < 0.01 * self.saving_eur(CEILING).value:
            return np.nan
        return self.saving_over_rule_eur(strategy, lead).value / possible.value

    def capture(self, strategy: str, against: str = BASELINE) -> Estimate:
        """The saving as a share of hindsight's. Against another strategy, it is the difference of their captures."""
        possible = self.saving_eur(CEILING).value if CEILING in self.daily_eur else np.nan
        if not possible > 0:
            return Estimate()
        draws = self.resampled_eur
        drawn_possible = draws[BASELINE] - draws[CEILING]
        shares = (draws[against] - draws[strategy]) / drawn_possible.where(drawn_possible > 0)
        return _estimate(self.saving_eur(strategy, against).value / possible, shares)

    def sums(self, columns: Sequence[str]) -> pd.DataFrame:
        """By strategy. A column that the lake lacks is NaN."""
        rows = self.evaluations.reindex(columns=["strategy", *columns])
        return rows.groupby("strategy").sum(min_count=1).reindex(self.strategies)


def compare(evaluations: pd.DataFrame, strategies: Sequence[str], portfolio: Portfolio) -> Comparison | None:
    """None if the strategies have no settled day in common."""
    if evaluations.empty:
        return None
    daily = evaluations.pivot(index="delivery_day", columns="strategy", values="total_eur")
    daily = daily.reindex(columns=list(strategies)).dropna().sort_index()
    if daily.empty:
        return None
    daily = daily[daily.sum().sort_values(ascending=False, kind="stable").index]
    kept = evaluations[evaluations["delivery_day"].isin(daily.index) & evaluations["strategy"].isin(strategies)]
    midnights = pd.DatetimeIndex(daily.index)
    joins, leaves = (pd.DatetimeIndex(portfolio.homes[name]) for name in ("joins_on", "leaves_on"))
    homes = np.mean([(~((joins > midnight) | (leaves <= midnight))).sum() for midnight in midnights])
    return Comparison(with_every_part(kept), daily, _day_counts(len(daily)), max(1.0, float(homes)))


def with_every_part(evaluations: pd.DataFrame) -> pd.DataFrame:
    """A part that was not booked on a day cost nothing."""
    return evaluations.assign(**evaluations.reindex(columns=list(PARTS)).fillna(0.0))


def _day_counts(days: int) -> np.ndarray:
    """A circular block bootstrap. The seed is fixed, so that the same results give the same report."""
    if days < FEWEST_DAYS:
        return np.zeros((0, days))
    firsts = np.random.default_rng(0).integers(days, size=(DRAWS, -(-days // BLOCK_DAYS)))
    drawn = (firsts[:, :, None] + np.arange(BLOCK_DAYS)).reshape(DRAWS, -1)[:, :days] % days
    return np.bincount((drawn + days * np.arange(DRAWS)[:, None]).ravel(), minlength=DRAWS * days).reshape(DRAWS, days)


def _estimate(value: float, draws: pd.Series) -> Estimate:
    if draws.empty:
        return Estimate(float(value))
    low, high = np.quantile(draws, [0.025, 0.975])
    return Estimate(float(value), float(low), float(high))
