"""Scoring rules and reliability of forecasts. Steps with no outcome are left out, never taken as zero."""

import numpy as np
import pandas as pd

from forecasting.arrays import Floats
from forecasting.names import NAIVE
from forecasting.quantiles import DECILES

SCORE_COLUMNS = ["series", "model", "is_default", "steps", "pinball", "mae", "coverage", "skill"]
RELIABILITY_COLUMNS = ["series", "model", "is_default", "quantile", "observed", "steps"]


def pinball(quantiles: Floats, actual: Floats, levels: Floats) -> Floats:
    """Return [step]: the pinball loss max(τ e, (τ − 1) e) of the error e, averaged over the levels τ."""
    error = actual[:, None] - quantiles
    return np.maximum(levels * error, (levels - 1) * error).mean(axis=1)


def covered(low: Floats, high: Floats, actual: Floats) -> Floats:
    """Return 1 where the outcome is inside the interval, edges included, and 0 elsewhere."""
    return ((low <= actual) & (actual <= high)).astype(float)


def energy_score(scenarios: Floats, actual: Floats) -> float:
    """Return the energy score of equally likely paths [scenario, step] (Gneiting and Raftery 2007).

    It is E‖X − y‖ − E‖X − X'‖ / 2, for two scenarios X and X' and the outcome y. Lower is better.
    """
    to_outcome = np.linalg.norm(scenarios - actual, axis=1)
    between_scenarios = np.linalg.norm(scenarios[:, None] - scenarios, axis=2)
    return float(to_outcome.mean() - between_scenarios.mean() / 2)


def variogram_score(scenarios: Floats, actual: Floats) -> float:
    """Return the variogram score of order one half (Scheuerer and Hamill 2015).

    It is the mean of (√|yᵢ − yⱼ| − E √|Xᵢ − Xⱼ|)² over pairs of steps, for a scenario X and the outcome y. Lower is
    better.
    """
    expected = np.sqrt(np.abs(scenarios[:, :, None] - scenarios[:, None, :])).mean(axis=0)
    observed = np.sqrt(np.abs(actual[:, None] - actual))
    return float(((observed - expected) ** 2).mean())


def score_table(rows: pd.DataFrame) -> pd.DataFrame:
    """Score each series and model, from rows of the `forecasts` table with two more columns.

    `actual` is the outcome. `uncertain` is false where the outcome is known beforehand, as PV is at night. Those steps
    would inflate the coverage, and are left out of it. Skill is the share of the naive model's loss that is saved on
    the same steps.
    """
    rows = rows[rows["actual"].notna() & rows["quantile"].isin(DECILES)]
    if rows.empty:
        return pd.DataFrame(columns=SCORE_COLUMNS)
    steps = _step_scores(rows)
    naive = steps.loc[steps["model"] == steps["series"].map(NAIVE), ["series", "start", "pinball"]]
    steps = steps.merge(naive.rename(columns={"pinball": "naive_pinball"}), on=["series", "start"], how="left")
    table = steps.groupby(["series", "model"], as_index=False).agg(
        is_default=("is_default", "any"),
        steps=("start", "size"),
        pinball=("pinball", "mean"),
        mae=("mae", "mean"),
        coverage=("coverage", "mean"),
        naive_pinball=("naive_pinball", "mean"),
    )
    table["skill"] = 1 - table["pinball"] / table["naive_pinball"].where(table["naive_pinball"] > 0)
    return table.sort_values(["series", "pinball"], ignore_index=True)[SCORE_COLUMNS]


def _step_scores(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each series, model and step, with its `pinball`, `mae` and `coverage`."""
    keys = ["series", "model", "start"]
    deciles = rows.pivot(index=keys, columns="quantile", values="value")
    steps = rows.groupby(keys)[["actual", "uncertain", "is_default"]].first().reindex(deciles.index)
    values = deciles.to_numpy()
    actual = steps["actual"].to_numpy()
    return steps.assign(
        pinball=pinball(values, actual, DECILES),
        mae=np.abs(actual - deciles[0.5]),
        coverage=np.where(steps["uncertain"], covered(values[:, 0], values[:, -1], actual), np.nan),
    ).reset_index()


def reliability_table(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the share of outcomes below each quantile. A tie counts as a half. `rows` are as for `score_table`."""
    rows = rows[rows["actual"].notna() & rows["uncertain"]]
    rows = rows.assign(observed=(np.sign(rows["value"] - rows["actual"]) + 1) / 2)
    table = rows.groupby(["series", "model", "quantile"], as_index=False).agg(
        is_default=("is_default", "any"), observed=("observed", "mean"), steps=("observed", "size")
    )
    return table[RELIABILITY_COLUMNS]
