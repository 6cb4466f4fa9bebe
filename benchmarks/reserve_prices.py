"""Scores the forecast of reserve capacity prices against yesterday's price of the same block.

    python benchmarks/reserve_prices.py PRICES.csv [--first 2024-04-01] [--last 2024-06-29]

The file is what `flexbid export reserve_prices` prints. For the pinball loss, yesterday's price gets the quantiles of
its own relative errors in the 42 days before.
"""

import argparse
import time
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from forecasting.quantiles import DECILES
from forecasting.reserves import ERROR_DAYS, SAMPLES, forecast_capacity_prices
from forecasting.scores import covered, pinball
from storage.markets import reserve_blocks

SAMPLE_LEVELS = (np.arange(SAMPLES) + 0.5) / SAMPLES


def score(prices: pd.DataFrame, product: str, column: str, days: list[date]) -> dict[str, float]:
    """Return the mean scores of one series, over the days that have all of their own and of yesterday's prices."""
    series = prices[prices["product"] == product].set_index("start")[column]
    all_days = pd.date_range(days[0] - pd.Timedelta(days=ERROR_DAYS + 1), days[-1]).date
    by_day = np.array([series.reindex([start for start, _ in reserve_blocks(day)]) for day in all_days])
    changes = np.diff(np.log1p(by_day), axis=0)
    scores = []
    for position, day in enumerate(days, start=ERROR_DAYS + 1):
        actual = by_day[position]
        yesterday = by_day[position - 1]
        if np.isnan(actual + yesterday).any():
            continue
        blocks = reserve_blocks(day)
        history = prices[prices.start < blocks[0][0]]
        began = time.process_time()
        samples = forecast_capacity_prices(history, product, blocks, column)
        milliseconds = 1000 * (time.process_time() - began)
        deciles = np.array([np.interp(DECILES, SAMPLE_LEVELS, block) for block in samples])
        spread = np.nanquantile(changes[position - 1 - ERROR_DAYS : position - 1], DECILES)
        naive_deciles = np.expm1(np.log1p(yesterday)[:, None] + spread)
        scores.append(
            {
                "mae": np.abs(np.median(samples, axis=1) - actual).mean(),
                "mae_yesterday": np.abs(yesterday - actual).mean(),
                "pinball": pinball(deciles, actual, DECILES).mean(),
                "pinball_yesterday": pinball(naive_deciles, actual, DECILES).mean(),
                "in_80_pct": covered(deciles[:, 0], deciles[:, -1], actual).mean(),
                "cpu_ms": milliseconds,
            }
        )
    return {"days": len(scores), **pd.DataFrame(scores).mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("prices", type=Path)
    parser.add_argument("--first", type=date.fromisoformat, default=date(2024, 4, 1))
    parser.add_argument("--last", type=date.fromisoformat, default=date(2024, 6, 29))
    args = parser.parse_args()
    prices = pd.read_csv(args.prices)
    prices["start"] = pd.to_datetime(prices.start, utc=True)
    days = list(pd.date_range(args.first, args.last).date)
    results = {}
    for column in prices.columns.intersection(["price_eur_per_mw_h", "mean_price_eur_per_mw_h"]):
        for product in prices["product"][prices[column].notna()].unique():
            results[product, column] = score(prices, product, column, days)
    print(pd.DataFrame(results).T.round(2).to_string())


if __name__ == "__main__":
    main()
