"""The public import path of the `adp` strategy, which is implemented in `studies.adp`."""

from optimization.strategies.studies.adp import ADP

__all__ = ["ADP"]
