"""The options of the strategies: the one definition of each key of `[planning]` and `[strategies.NAME]`.

A field gives the key's name, type, bounds and default, and the string below it is its text in docs/settings.md.
`storage.settings` builds its tables from these classes, and checks the bounds when it reads flexbid.toml. The classes
themselves check nothing. Every command loads this module, so it imports no numerical library.

*The study* is the paper that a strategy reproduces. Each package in `strategies.studies` names its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from annotated_types import Ge, Gt, Le, Lt

from forecasting.sets.uncertainty import Uncertainty

Share = Annotated[float, Ge(0), Le(1)]
ReplanEvent = Literal["day_start", "prices", "notice", "weather", "arrival", "level"]


@dataclass(frozen=True)
class Options:
    """How a strategy plans and delivers."""

    solver: Literal["fast", "general"] = "fast"
    """The fast path, or cvxpy on HiGHS."""
    gap: Annotated[float, Ge(0), Lt(1)] = 0.01
    """The solver stops at this proven share of the value of flexibility."""
    rounds: Annotated[int, Ge(1)] = 2000
    """The most iterations of the fast path."""
    shard_gb: Annotated[float, Gt(0)] = 1.0
    """The memory for solving one shard of the homes. A larger portfolio is cut into more shards."""
    scenarios: Literal["joint", "grid", "median"] = "joint"
    """Joint paths, the nine of `paper`, or one."""
    scenario_count: Annotated[int | None, Ge(1), Le(500)] = None
    """How many joint scenarios, if not those of `[forecast]`."""
    models: dict[str, str] | None = None
    """The forecasts behind the bid, if not the defaults, as in `{ pv_kwh = "network" }`."""
    curve_steps: Annotated[int, Ge(0), Le(90)] = 2
    """Price classes in a bid curve, besides the step at zero. 0 bids a plain quantity."""
    block_orders: Annotated[int, Ge(0), Le(24)] = 0
    """Adds an exclusive group of up to this many blocks to the curves."""
    rejected_block_share: Share = 0.0
    """The share of days on which a backfill assumes that the group is rejected."""
    intraday_auctions: tuple[str, ...] = ()
    """The auctions to bid in besides day-ahead: "ida1", "ida2", "ida3", or the name of an `[auctions.NAME]`."""
    replan_on: tuple[ReplanEvent, ...] | None = None
    """The events on which a day is planned again."""
    replan_at: tuple[str, ...] = ()
    """Times of day at which it is planned again, such as `["06:00"]`."""
    replan_level_share: Annotated[float, Gt(0), Le(1)] = 0.2
    """How far off its plan a level must be to trigger a new plan, as a share of capacity."""
    risk_weight: Share = 0.0
    """The weight of CVaR against the expected cost."""
    risk_level: Annotated[float, Ge(0), Lt(1)] = 0.9
    """CVaR is the mean of the outcomes beyond this quantile."""
    learn_premiums: bool = True
    """Takes the planning premiums from past imbalance prices."""
    imbalance_margin_eur_per_mwh: Annotated[float, Ge(0), Le(1000)] = 10.0
    """Added to the learned premiums. More gives less imbalance and a steadier result."""
    reserve_quantile: Share = 1.0
    """The share of past days that a tank's soft minimum would have served. 0 keeps none."""
    peak_reserve: Annotated[float, Ge(0), Le(0.9)] = 0.2
    """The share of a battery that plans leave as a buffer against its home's peak."""
    aging_in_plan: bool = True
    """If false, plans and delivery ignore wear. It is settled all the same."""
    correction: bool = True
    """If false, devices do not react to errors in the net load."""
    late_measurements: bool = False
    """Delivery learns the portfolio's net load a step late."""
    report_vss: bool = False
    """Computes the value of the stochastic solution, with two more solves."""
    battery_scale: Annotated[float, Ge(0), Le(100)] = 1.0
    """Multiplies each battery's size, power and price. 0 removes them."""
    flexible_tanks: bool = True
    """If false, tanks follow their own rule."""
    ev_discharge: bool = True
    """If false, EVs only charge."""
    curtailment: bool = True
    """If false, PV is not curtailed because of its price."""
    method: Mapping[str, Any] = field(default_factory=dict)
    """The stated keys of the strategy's own table, such as `[planning.swarm]`. This field is not a key itself."""


@dataclass(frozen=True)
class RobustOptions(Uncertainty):
    """The settings of `robust`."""

    aging: Literal["rainflow", "charge-start"] = "rainflow"
    """By rainflow, or as in the study by the depth at which a charge starts."""
    keep_schedule: bool = False
    """Batteries follow the robust plan with no correction, as in the studies."""


@dataclass(frozen=True)
class HullOptions:
    """The settings of `hull`."""

    uncertainty: Literal["hull", "budget", "none"] = "hull"
    """The hull of past days, the study's rival box around the forecast, or the forecast alone."""
    copies: Annotated[int, Ge(0), Le(30)] = 9
    """Jittered copies of each past day, as in the study."""
    jitter: Share = 0.05
    """The most by which a copy's values move. Assumed."""
    deviation: Share = 0.15
    """The box's half-width, as in the study."""
    load_factor: Share = 0.0
    """The share of the load's own load factor that the exchange must keep. The study's is 0.8."""
    segments: Annotated[int, Ge(2), Le(48)] = 8
    """Pieces of the wear curve. More narrow the gap."""
    iterations: Annotated[int, Ge(1)] = 30
    """The most that are run."""
    keep_schedule: bool | None = None
    """Batteries follow the robust plan with no correction. By default only on a network."""


@dataclass(frozen=True)
class AdpOptions:
    """The settings of `adp`."""

    factors: Literal["extended", "study"] = "extended"
    """The study's six terms, with or without those that price wear."""
    sweeps: Annotated[int, Ge(1), Le(100)] = 2
    """Training passes over the day."""
    trials: Annotated[int, Ge(10), Le(2000)] = 40
    """Pairs of trials for each step and sweep."""
    retrain: bool = True
    """Trains further after the auction."""
    seed: Annotated[int, Ge(0)] = 0
    """The same input and seed give the same result."""


@dataclass(frozen=True)
class SwarmOptions:
    """The settings of `swarm`."""

    optimizer: Literal["competitive", "particle"] = "competitive"
    """The kind of swarm."""
    search: Literal["guided", "study"] = "guided"
    """Many short searches from the best schedule so far, or one from random levels."""
    particles: Annotated[int, Ge(4), Le(500)] = 30
    """As in the study."""
    evaluations: Annotated[int, Ge(500)] = 10_000
    """The budget of one search."""
    stages: Annotated[int, Ge(1), Le(1000)] = 4
    """Each has an equal part of the budget, and ends with the thermal subproblem."""
    disaggregation_rounds: Annotated[int, Ge(0), Le(200)] = 0
    """Further rounds of the disaggregation in every evaluation."""
    seed: Annotated[int, Ge(0)] = 0
    """The same input and seed give the same result."""
