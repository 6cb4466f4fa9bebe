"""The public import path of the `hull` strategy, which is implemented in `studies.hull`."""

from optimization.strategies.studies.hull import HULL

__all__ = ["HULL"]
