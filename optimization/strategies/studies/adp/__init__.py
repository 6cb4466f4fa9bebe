"""`adp`: a pool of batteries by approximate dynamic programming, after Chasparis et al."""

from optimization.strategies.interface import Strategy, always
from optimization.strategies.studies.adp.delivery import policy
from optimization.strategies.studies.adp.strategy import bid, replan

__all__ = ["ADP"]

ADP = Strategy(bid, policy, replan, plans_again=always)
