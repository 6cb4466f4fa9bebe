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
    """Which [solver](solver.md) to use: flexbid's own fast one, or the general model in cvxpy with HiGHS."""
    gap: Annotated[float, Ge(0), Lt(1)] = 0.01
    """The optimality gap at which the solver stops, as a share of the value of flexibility."""
    rounds: Annotated[int, Ge(1)] = 2000
    """The maximum number of iterations of the fast solver."""
    shard_gb: Annotated[float, Gt(0)] = 1.0
    """The memory, in GB, for solving one shard of the homes. A larger portfolio is split into more shards."""
    scenarios: Literal["joint", "grid", "median"] = "joint"
    """The kind of [scenarios](forecasting.md#scenarios): joint paths, the grid of nine that `paper` uses, or only the
    median."""
    scenario_count: Annotated[int | None, Ge(1), Le(500)] = None
    """The number of joint scenarios, if it differs from `scenarios` in `[forecast]`."""
    models: dict[str, str] | None = None
    """The forecast models that the bid uses in place of the defaults, as in `{ pv_kwh = "network" }`."""
    curve_steps: Annotated[int, Ge(0), Le(90)] = 2
    """The number of price classes in a bid curve, besides the split at a price of zero. 0 bids a plain quantity. With
    20 scenarios, both 1 and 3 did worse than 2 on the tuning months."""
    block_orders: Annotated[int, Ge(0), Le(24)] = 0
    """Adds an exclusive group of up to this many [block orders](blocks.md) to the curves."""
    rejected_block_share: Share = 0.0
    """The share of days on which a backfill assumes that the group is rejected."""
    intraday_auctions: tuple[str, ...] = ()
    """The auctions to bid in besides day-ahead: "ida1", "ida2", "ida3", or the name of an `[auctions.NAME]`."""
    reserves: tuple[Literal["fcr", "afrr_up", "afrr_down"], ...] = ()
    """The reserve products to offer. `stochastic`, `deterministic` and `hindsight` can sell them."""
    reserve_spare: Annotated[float, Ge(0), Le(0.9)] = 0.1
    """The share of what the batteries could hold that is not offered. It covers failures, and restores their levels.
    The default lets the others stand in for a tenth of the batteries."""
    reserve_failure_share: Share = 0.0
    """The share of the batteries that a backfill with reserves takes out of service each day, at random."""
    replan_on: tuple[ReplanEvent, ...] | None = None
    """The events that trigger a new plan. [The default](intraday.md#when-a-day-is-planned-again) depends on the
    site."""
    replan_at: tuple[str, ...] = ()
    """Times of day at which a new plan is made, such as `["06:00"]`."""
    replan_level_share: Annotated[float, Gt(0), Le(1)] = 0.2
    """For the event `level`: how far the levels must be off plan, as a share of the total capacity."""
    risk_weight: Share = 0.0
    """The weight of the conditional value at risk (CVaR) in the objective. 0 minimizes the expected cost alone."""
    risk_level: Annotated[float, Ge(0), Lt(1)] = 0.9
    """CVaR is the mean cost of the scenarios beyond this quantile."""
    learn_premiums: bool = True
    """Takes the planning premiums from past imbalance prices."""
    imbalance_margin_eur_per_mwh: Annotated[float, Ge(0), Le(1000)] = 10.0
    """Added to both learned premiums. More gives less imbalance and a steadier result."""
    short_margin_eur_per_mwh: Annotated[float, Ge(0), Le(1000)] = 20.0
    """Added besides to the learned premium for being short, because imbalance prices spike further up than down. More
    makes a plan less willing to leave a sale undelivered. On the tuning months, 20 cost about the same as 0 and made
    the worst hours 13 % cheaper. It has no effect without published imbalance prices."""
    imbalance_price_weight: Share = 0.0
    """In NL and BE, delivery corrects harder by this share of the last published imbalance price's distance from the
    day-ahead price. On the tuning months, 0.3 of that distance persisted. 0 ignores the price."""
    reserve_quantile: Share = 1.0
    """The share of recent days whose draws a tank's soft minimum must be able to serve. 0 keeps no minimum. On the
    tuning months, 0.98 cost the same as 1 and left 2.6 times as much hot water unserved."""
    peak_reserve: Annotated[float, Ge(0), Le(0.9)] = 0.2
    """The share of a battery that plans leave unused, as a buffer against its home's peak charge."""
    aging_in_plan: bool = True
    """If false, plans and delivery ignore battery wear. Settlement still counts it."""
    correction: bool = True
    """If false, devices follow the plan and do not react to errors in the net load."""
    late_measurements: bool = False
    """If true, delivery learns the portfolio's net load one step late. Use it to backtest slow meters."""
    report_vss: bool = False
    """Computes the value of the stochastic solution, with two more solves."""
    battery_scale: Annotated[float, Ge(0), Le(100)] = 1.0
    """Multiplies each battery's capacity, power and price. 0 removes the batteries."""
    flexible_tanks: bool = True
    """If false, tanks follow their own rule."""
    ev_discharge: bool = True
    """If false, EVs only charge."""
    curtailment: bool = True
    """If false, PV is not curtailed at negative prices."""
    method: Mapping[str, Any] = field(default_factory=dict)
    """The stated keys of the strategy's own table, such as `[planning.swarm]`. This field is not a key itself."""


@dataclass(frozen=True)
class RobustOptions(Uncertainty):
    """The settings of `robust`."""

    aging: Literal["rainflow", "charge-start"] = "rainflow"
    """How the bid models wear: by rainflow counting, or as in the study by the depth at which a charge starts."""
    keep_schedule: bool = False
    """If true, batteries follow the robust plan without real-time correction, as in the studies."""


@dataclass(frozen=True)
class HullOptions:
    """The settings of `hull`."""

    uncertainty: Literal["hull", "budget", "none"] = "hull"
    """The uncertainty set: the convex hull of past days, a box around the forecast, or the forecast alone."""
    copies: Annotated[int, Ge(0), Le(30)] = 9
    """The number of jittered copies of each past day, as in the study."""
    jitter: Share = 0.05
    """The largest relative change of a value in a copy. The default is an assumption."""
    deviation: Share = 0.15
    """The relative half-width of the box, as in the study."""
    load_factor: Share = 0.0
    """The minimum load factor of the exchange with the grid, as a share of the load's own. The study uses 0.8."""
    segments: Annotated[int, Ge(2), Le(48)] = 8
    """The number of linear pieces of the wear curve. More pieces narrow the gap."""
    iterations: Annotated[int, Ge(1)] = 30
    """The maximum number of iterations."""
    keep_schedule: bool | None = None
    """If true, batteries follow the robust plan without real-time correction. By default that holds only on a
    network."""


@dataclass(frozen=True)
class AdpOptions:
    """The settings of `adp`."""

    factors: Literal["extended", "study"] = "extended"
    """The terms of the Q-factor: the study's six alone, or extended by those that price wear."""
    sweeps: Annotated[int, Ge(1), Le(100)] = 2
    """The number of training passes over the day."""
    trials: Annotated[int, Ge(10), Le(2000)] = 40
    """The number of pairs of trials in each step and sweep."""
    retrain: bool = True
    """If true, training continues after the auction."""
    seed: Annotated[int, Ge(0)] = 0
    """The random seed. The same input and seed give the same result."""


@dataclass(frozen=True)
class SwarmOptions:
    """The settings of `swarm`."""

    optimizer: Literal["competitive", "particle"] = "competitive"
    """The kind of swarm."""
    search: Literal["guided", "study"] = "guided"
    """`guided` makes many short searches from the best schedule so far. `study` makes one from random levels."""
    particles: Annotated[int, Ge(4), Le(500)] = 30
    """The size of the swarm, as in the study."""
    evaluations: Annotated[int, Ge(500)] = 10_000
    """The number of fitness evaluations in one search."""
    stages: Annotated[int, Ge(1), Le(1000)] = 4
    """The number of stages. Each gets an equal part of the evaluations, and ends with the thermal subproblem."""
    disaggregation_rounds: Annotated[int, Ge(0), Le(200)] = 0
    """Extra iterations of the disaggregation in every evaluation."""
    seed: Annotated[int, Ge(0)] = 0
    """The random seed. The same input and seed give the same result."""
