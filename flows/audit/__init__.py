"""An independent check of a backfill: recomputes its physics and money from the inputs, and compares the results.

The rules are written a second time here, from their definitions in the manual. This package must not import the
simulator, the solvers or the settlement, and `lint-imports` enforces that. It shares only `storage`, which reads the
settings, the portfolio, the inputs and the result tables. docs/audit.md lists what is checked and what is not.
"""
