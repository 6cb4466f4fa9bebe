"""`adp`: a pool of batteries by approximate dynamic programming, after Chasparis et al."""

from optimization.strategies.adp.delivery import policy
from optimization.strategies.adp.strategy import bid, replan
from optimization.strategies.interface import Strategy, always

__all__ = ["ADP"]

ADP = Strategy(bid, policy, replan, plans_again=always)
