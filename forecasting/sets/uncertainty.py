"""The settings that size a budgeted uncertainty set.

They are keys of `[planning.robust]`, so this module is loaded with the settings and must stay quick to import.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge, Gt, Le

LONGEST_DAY_HOURS = 25


@dataclass(frozen=True)
class Uncertainty:
    """The uncertainty set that a robust plan guards against. docs/robust.md says where each default comes from."""

    price_budget_hours: Annotated[float, Ge(0), Le(LONGEST_DAY_HOURS)] = 0.0
    """For how many hours the price may go to an edge of its interval."""
    net_load_budget: Annotated[float, Ge(0), Le(1)] = 0.4
    """How far towards an edge the net load may go in every step."""
    hot_water_budget: Annotated[float, Ge(0), Le(1)] = 0.2
    """The same for hot water draws."""
    form: Literal["two-sided", "one-sided"] = "two-sided"
    """Whether the set extends to both sides of the median, or as in the study only above the interval's midpoint."""
    interval: Annotated[float, Gt(0), Le(0.98)] = 0.8
    """The probability that the forecast puts between the set's edges."""
    quantiles: Literal["portfolio", "summed"] = "portfolio"
    """Whether the edges are the portfolio's quantiles, or the sum of the homes' quantiles, as if all errors had the
    same sign."""
    price_deviation: Annotated[float | None, Ge(0), Le(1)] = None
    """If set, the price's edges are this share above and below the forecast, in place of quantiles."""
    load_deviation: Annotated[float | None, Ge(0), Le(1)] = None
    """The same for the load. If only this or PV has a box, the other is taken as certain."""
    pv_deviation: Annotated[float | None, Ge(0), Le(1)] = None
    """The same for PV."""
