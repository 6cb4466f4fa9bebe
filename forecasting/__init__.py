"""Quantile forecasts of load, PV, prices, hot water and charging, and the scenarios made from them.

`pipeline.make_outlook` turns a `history.History`, which is what was known at gate closure, into an `outlook.Outlook`,
from which strategies draw `scenarios.types.Scenarios`. The package reads no files and knows nothing of the lake.

    models/      quantiles of the portfolio's total load and PV
    price/       quantiles of day-ahead prices, and scenarios of intraday prices
    homes/       sample paths of each home's load, PV and heat pump
    devices/     hot-water draws and charging sessions
    scenarios/   joint scenarios from all of those, and their updates during the day
    sets/        uncertainty sets for the robust strategies

Array shapes are written as [home, step]. A slot is a step's position within its day on the local clock, and a day
number counts days since 1970.
"""
