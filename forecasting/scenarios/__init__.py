"""Scenarios: their type, how they are drawn from quantile forecasts, and how they are updated during the day."""
