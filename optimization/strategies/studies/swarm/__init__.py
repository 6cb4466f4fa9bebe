"""`swarm`: the two-stage bid found by a competitive swarm or by particle swarm, after Correa-Florez et al. (2018).

A particle is the level of the pool, which is all batteries together, in every scenario and step. docs/swarm.md
describes the method and where it differs from the study.
"""

from optimization.strategies.after_auction import policy
from optimization.strategies.interface import Strategy, always
from optimization.strategies.studies.swarm.strategy import bid, replan

__all__ = ["SWARM"]

SWARM = Strategy(bid, policy, replan, defaults={"scenario_count": 9}, plans_again=always)
