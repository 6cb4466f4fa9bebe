"""`swarm`: the two-stage bid by a competitive or a particle swarm, after Correa-Florez et al. 2018."""

from optimization.strategies.after_auction import policy
from optimization.strategies.interface import Strategy, always
from optimization.strategies.studies.swarm.strategy import bid, replan

__all__ = ["SWARM"]

SWARM = Strategy(bid, policy, replan, defaults={"scenario_count": 9}, plans_again=always)
