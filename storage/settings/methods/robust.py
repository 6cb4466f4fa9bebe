"""`[planning.robust]`."""

from typing import Literal

from pydantic import Field

from storage.settings.section import Section

LONGEST_DAY_HOURS = 25


class Robust(Section):
    """The settings of `robust`."""

    price_budget_hours: float | None = Field(None, ge=0, le=LONGEST_DAY_HOURS)
    """For how many hours the price may go to an edge of its interval."""
    net_load_budget: float | None = Field(None, ge=0, le=1)
    """How far towards an edge the net load may go in every step."""
    hot_water_budget: float | None = Field(None, ge=0, le=1)
    """The same for the draws."""
    form: Literal["two-sided", "one-sided"] | None = None
    """Around the median, or as in the study only above the interval's midpoint."""
    interval: float | None = Field(None, gt=0, le=0.98)
    """The probability between the edges."""
    quantiles: Literal["portfolio", "summed"] | None = None
    """Those of the portfolio, or the homes' added up, as if all erred together."""
    price_deviation: float | None = Field(None, ge=0, le=1)
    """A box in place of the quantiles: 0.1 is 10 % of the forecast to either side."""
    load_deviation: float | None = Field(None, ge=0, le=1)
    """The same for the load. If only this or PV has a box, the other is taken as certain."""
    pv_deviation: float | None = Field(None, ge=0, le=1)
    """The same for PV."""
    aging: Literal["rainflow", "charge-start"] | None = None
    """By rainflow, or as in the study by the depth at which a charge starts."""
    keep_schedule: bool | None = None
    """Batteries follow the robust plan with no correction, as in the studies."""
