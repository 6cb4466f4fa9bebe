"""`robust`: the bid whose worst case within budgets of uncertainty costs least (Correa-Florez et al. 2018)."""

from optimization.strategies.studies.robust.strategy import ROBUST

__all__ = ["ROBUST"]
