"""How good quantile forecasts were. Steps with no outcome are left out, never taken as zero."""

import numpy as np
import pandas as pd

from forecasting.arrays import Floats
from forecasting.names import NAIVE
from forecasting.quantiles import DECILES

SCORE_COLUMNS = ["series", "model", "is_default", "steps", "pinball", "mae", "coverage", "skill"]
RELIABILITY_COLUMNS = ["series", "model", "is_default", "quantile", "observed", "steps"]


def pinball(quantiles: Floats, actual: Floats, levels: Floats) -> Floats:
    """Each step's mean loss over the levels."""
    error = actual[:, None] - quantiles
    return np.maximum(levels * error, (levels - 1) * error).mean(axis=1)


def covered(low: Floats, high: Floats, actual: Floats) -> Floats:
    return ((low <= actual) & (actual <= high)).astype(float)


def energy_score(scenarios: Floats, actual: Floats) -> float:
    """Of equally likely paths [scenario, step] (Gneiting and Raftery 2007). Lower is better."""
    apart = np.linalg.norm(scenarios[:, None] - scenarios, axis=2)
    return float(np.linalg.norm(scenarios - actual, axis=1).mean() - apart.mean() / 2)


def variogram_score(scenarios: Floats, actual: Floats) -> float:
    """Of order one half, as a mean over pairs of steps (Scheuerer and Hamill 2015). Lower is better."""
    expected = np.sqrt(np.abs(scenarios[:, :, None] - scenarios[:, None, :])).mean(axis=0)
    return float(((np.sqrt(np.abs(actual[:, None] - actual)) - expected) ** 2).mean())


def score_table(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each series and model, from rows of the `forecasts` table with two more columns.

    `actual` is the outcome. `uncertain` is false where it is known beforehand, as PV is at night; those steps would
    flatter coverage and are left out of it. Skill is the share of the naive model's loss saved on the same steps.
    """
    rows = rows[rows["actual"].notna() & rows["quantile"].isin(DECILES)]
    if rows.empty:
        return pd.DataFrame(columns=SCORE_COLUMNS)
    keys = ["series", "model", "start"]
    deciles = rows.pivot(index=keys, columns="quantile", values="value")
    steps = rows.groupby(keys)[["actual", "uncertain", "is_default"]].first().reindex(deciles.index)
    values, actual = deciles.to_numpy(), steps["actual"].to_numpy()
    steps = steps.assign(
        pinball=pinball(values, actual, DECILES),
        mae=np.abs(actual - deciles[0.5]),
        coverage=np.where(steps["uncertain"], covered(values[:, 0], values[:, -1], actual), np.nan),
    ).reset_index()
    naive = steps.loc[steps["model"] == steps["series"].map(NAIVE), ["series", "start", "pinball"]]
    steps = steps.merge(naive.rename(columns={"pinball": "naive"}), on=["series", "start"], how="left")
    table = steps.groupby(["series", "model"], as_index=False).agg(
        is_default=("is_default", "any"),
        steps=("start", "size"),
        **{name: (name, "mean") for name in ("pinball", "mae", "coverage", "naive")},
    )
    table["skill"] = 1 - table["pinball"] / table["naive"].where(table["naive"] > 0)
    return table.sort_values(["series", "pinball"], ignore_index=True)[SCORE_COLUMNS]


def reliability_table(rows: pd.DataFrame) -> pd.DataFrame:
    """For each quantile, the share of outcomes below it. A tie counts as a half. `rows` are as for `score_table`."""
    rows = rows[rows["actual"].notna() & rows["uncertain"]]
    rows = rows.assign(observed=(np.sign(rows["value"] - rows["actual"]) + 1) / 2)
    table = rows.groupby(["series", "model", "quantile"], as_index=False).agg(
        is_default=("is_default", "any"), observed=("observed", "mean"), steps=("observed", "size")
    )
    return table[RELIABILITY_COLUMNS]
