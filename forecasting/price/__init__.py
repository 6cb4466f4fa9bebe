"""Probabilistic forecasts of day-ahead and intraday prices."""

from forecasting.price.forecast import PRICE_MODELS, forecast_prices
from forecasting.price.intraday import INTRADAY_DAYS, IntradayForecast, forecast_intraday
from forecasting.price.types import NoPricesError, PriceForecast, PriceHistory

__all__ = [
    "INTRADAY_DAYS",
    "PRICE_MODELS",
    "IntradayForecast",
    "NoPricesError",
    "PriceForecast",
    "PriceHistory",
    "forecast_intraday",
    "forecast_prices",
]
