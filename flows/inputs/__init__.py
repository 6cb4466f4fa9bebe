"""The inputs of a trading day: ingesting data, forecasting from it, and scoring the forecasts."""
