"""The public import path of the `swarm` strategy, which is implemented in `studies.swarm`."""

from optimization.strategies.studies.swarm import SWARM

__all__ = ["SWARM"]
