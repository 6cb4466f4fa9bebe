"""`hull`: the plan whose worst case over mixtures of past days is cheapest (de Lara Filho et al.)."""

from optimization.strategies.studies.hull.strategy import HULL

__all__ = ["HULL"]
