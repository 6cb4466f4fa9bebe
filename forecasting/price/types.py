"""The input and the result of a price forecast."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]


class NoPricesError(ValueError):
    """Too few prices are known to forecast from."""


@dataclass(frozen=True)
class PriceHistory:
    """What was known at gate closure, indexed by the start of each step in UTC, with NaN for gaps."""

    prices: pd.Series
    """Day-ahead prices in EUR/MWh."""
    timezone: str
    zone: str | None = None
    """A bidding zone or a country, which gives the holidays."""
    regressors: pd.DataFrame | None = None
    """Any numeric columns that are known ahead of the auction, such as wind forecasts or another exchange's price."""
    weather: pd.DataFrame | None = None
    quarter_hour_products_from: date | None = None
    """Earlier days have one price per hour. Without it, products are taken to be those of the last known week."""
    intraday: pd.DataFrame | None = None
    """A column of prices for each intraday auction. Only the forecast of those auctions uses it."""


@dataclass(frozen=True)
class PriceForecast:
    """Prices in EUR/MWh, not clipped to the market's limits."""

    quantiles: pd.DataFrame
    """Steps × levels."""
    point: pd.Series
    errors: pd.DataFrame
    """Past delivery days × steps: the actual price less the out-of-sample forecast.

    They are matched by the local clock and rescaled to today's volatility, so `point` plus any row is a scenario.
    """
    note: str = ""
    """Names any fallback that was used."""
