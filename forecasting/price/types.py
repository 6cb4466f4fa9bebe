"""What goes into a price forecast and what comes out."""

from dataclasses import dataclass
from datetime import date
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]


class NoPricesError(ValueError):
    """Too few prices are known to forecast from."""


class FitStore(Protocol):
    """Keeps fitted models between days; a dict will do. A key holds a hash of the training data, so none goes stale."""

    def get(self, key: str, /) -> dict[str, np.ndarray] | None: ...

    def __setitem__(self, key: str, arrays: dict[str, np.ndarray], /) -> None: ...


@dataclass(frozen=True)
class PriceHistory:
    """What was known at gate closure, indexed by the start of each step in UTC, with NaN for gaps.

    `zone` is a bidding zone or a country, and gives the holidays. Days before `quarter_hour_products_from` have one
    price an hour; without that date, the products are taken to be those of the last known week.
    """

    prices: pd.Series
    timezone: str
    zone: str | None = None
    regressors: pd.DataFrame | None = None
    weather: pd.DataFrame | None = None
    quarter_hour_products_from: date | None = None
    intraday: pd.DataFrame | None = None
    """A column of prices for each intraday auction. Only the forecast of those uses it."""


@dataclass(frozen=True)
class PriceForecast:
    """Prices in EUR/MWh, not clipped to the market's limits.

    `quantiles` is steps × levels. `errors` is past delivery days × steps: actual less forecast, out of sample, matched
    by the local clock and rescaled to today's volatility, so that `point` plus a row is a scenario. `note` names any
    fallback.
    """

    quantiles: pd.DataFrame
    point: pd.Series
    errors: pd.DataFrame
    note: str = ""
