"""`[planning]`, and the variants of it in `[strategies.NAME]`. A key left out keeps the strategy's own default."""

import re
from typing import Literal

from pydantic import Field, field_validator

from storage.settings.methods.adp import Adp
from storage.settings.methods.hull import Hull
from storage.settings.methods.robust import Robust
from storage.settings.methods.swarm import Swarm
from storage.settings.section import Section


class Choices(Section):
    """How a strategy plans and delivers."""

    solver: Literal["fast", "general"] | None = None
    """The fast path, or cvxpy on HiGHS."""
    gap: float | None = Field(None, ge=0, lt=1)
    """The solver stops at this proven share of the value of flexibility."""
    rounds: int | None = Field(None, ge=1)
    """The fast path stops after so many."""
    shard_gb: float | None = Field(None, gt=0)
    """The memory for solving one shard of the homes. A larger portfolio is cut into more of them."""
    scenarios: Literal["joint", "grid", "median"] | None = None
    """Joint paths, the nine of `paper`, or one."""
    scenario_count: int | None = Field(None, ge=1, le=500)
    """How many joint scenarios, if not those of `[forecast]`."""
    models: dict[str, str] | None = None
    """The forecasts behind the bid, if not the defaults, as in `{ pv_kwh = "network" }`."""
    curve_steps: int | None = Field(None, ge=0, le=90)
    """Price classes in a bid curve, besides the step at zero. 0 bids a plain quantity."""
    block_orders: int | None = Field(None, ge=0, le=24)
    """Adds an exclusive group of up to so many blocks to the curves."""
    rejected_block_share: float | None = Field(None, ge=0, le=1)
    """The share of days on which a backfill takes the group to be rejected."""
    intraday_auctions: tuple[str, ...] | None = None
    """The auctions to bid in besides day-ahead: "ida1", "ida2", "ida3", or the name of an `[auctions.NAME]`."""
    replan_on: tuple[Literal["day_start", "prices", "notice", "weather", "arrival", "level"], ...] | None = None
    """The news on which a day is planned again."""
    replan_at: tuple[str, ...] | None = None
    """Times of day at which it is planned again, such as `["06:00"]`."""
    replan_level_share: float | None = Field(None, gt=0, le=1)
    """How far off its plan a level must be to count as news, as a share of capacity."""
    risk_weight: float | None = Field(None, ge=0, le=1)
    """The weight of CVaR against the expected cost."""
    risk_level: float | None = Field(None, ge=0, lt=1)
    """CVaR is the mean of the outcomes beyond this quantile."""
    learn_premiums: bool | None = None
    """Takes the planning premiums from past imbalance prices."""
    imbalance_margin_eur_per_mwh: float | None = Field(None, ge=0, le=1000)
    """Added to the learned premiums. More gives less imbalance and a steadier result."""
    reserve_quantile: float | None = Field(None, ge=0, le=1)
    """The share of past days that a tank's reserve would have served. 0 keeps none."""
    peak_reserve: float | None = Field(None, ge=0, le=0.9)
    """The share of a battery that plans leave for holding its home's peak."""
    aging_in_plan: bool | None = None
    """If false, plans and delivery ignore wear. It is settled all the same."""
    correction: bool | None = None
    """If false, devices do not react to errors in the net load."""
    late_measurements: bool | None = None
    """Delivery learns the portfolio's net load a step late."""
    report_vss: bool | None = None
    """Computes the value of the stochastic solution, with two more solves."""
    battery_scale: float | None = Field(None, ge=0, le=100)
    """Multiplies each battery's size, power and price. 0 removes them."""
    flexible_tanks: bool | None = None
    """If false, tanks follow their own rule."""
    ev_discharge: bool | None = None
    """If false, EVs only charge."""
    curtailment: bool | None = None
    """If false, no PV is held back for its price."""
    robust: Robust | None = None
    hull: Hull | None = None
    adp: Adp | None = None
    swarm: Swarm | None = None

    @field_validator("replan_at")
    @classmethod
    def _are_times_of_day(cls, times: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if not all(re.fullmatch(r"([01][0-9]|2[0-3]):[0-5][0-9]", each) for each in times or ()):
            raise ValueError('give times of day in quotes, such as ["06:00", "16:00"]')
        return times


class Planning(Choices):
    """What holds for every strategy, and which one the daily run uses."""

    strategy: str = "stochastic"
    """The strategy of a command that names none."""


class Variant(Choices):
    """A strategy under a name of its own, with any keys of `[planning]`.

    `[planning]` applies first, then what defines the base, then these keys. The strategies that savings are measured
    against cannot be redefined.
    """

    base: str | None = None
    """A built-in strategy, by default `stochastic`, or your own as "module:NAME"."""
