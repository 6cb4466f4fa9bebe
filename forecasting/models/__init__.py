"""Models of the portfolio's load and PV.

A model is a pair of functions. `fit(rows, steps_per_hour)` returns plain arrays, and `predict(arrays, rows)` returns
the quantiles [row, level] of `actual / scale`. `series` lists the models, and runs them for one delivery day.
"""
