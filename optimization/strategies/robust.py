"""The public import path of the `robust` strategy, which is implemented in `studies.robust`."""

from optimization.strategies.studies.robust import ROBUST

__all__ = ["ROBUST"]
