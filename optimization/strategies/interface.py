"""The interface of a strategy: the `Situation` that it is given, and the `Decision` and `Plan` that it returns.

Users write strategies against these classes, so their attributes are part of the public API.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from forecasting.arrays import Allocator
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats
from optimization.delivery.step import Commitment, Policy
from optimization.executor import SERIAL, Executor
from optimization.fleet import Fleet, State
from optimization.market.orders import quantity_bid
from optimization.market.terms import Terms
from optimization.network.assets import Network
from optimization.options import Options
from optimization.problem import Stop
from optimization.sites import Sites

if TYPE_CHECKING:
    from forecasting.sets.hull import PastReadings

# The keys of `Plan.arrays` under which a plan holds the energies of the network's assets.
GENERATED = "generated_kwh"
SHIFTED = "shifted_kwh"


class ScenarioSource(Protocol):
    """What a strategy needs of the forecasts that were made at its gate."""

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        """Return scenarios of a kind, such as "joint" or "median". `models` chooses the forecaster of each series."""


Narrowing = Callable[[Fleet], ScenarioSource]
"""A function that restricts the forecasts to the homes of a smaller fleet."""


@runtime_checkable
class PricePaths(Protocol):
    """Forecasts that can draw many more paths of the price than they have scenarios."""

    def price_paths(self, count: int, models: Any = None) -> Floats:
        """Return equally likely [path, step] prices in EUR/MWh."""


@dataclass(frozen=True)
class Gate:
    """The auction that a bid is for. The defaults describe the day-ahead auction with nothing traded before it.

    Steps are those of the situation's `terms`.
    """

    position_kwh: Floats | float = 0.0
    """[step]: what is already held from earlier auctions. The bid is for the change from this position."""
    prices: Callable[[int], Floats] | None = None
    """Given a count, returns that many [scenario, traded step] scenarios of the auction's own prices in EUR/MWh.
    None if the auction clears at the outlook's day-ahead prices."""
    fee_eur_per_mwh: float = 0.0
    """The cost of trading, on both purchases and sales."""
    steps: slice = field(default_factory=lambda: slice(None))
    """The steps that the auction trades, in whole products."""
    price_limits_eur_per_mwh: tuple[float, float] | None = None
    """The auction's floor and cap. None if they are the day-ahead auction's."""
    before_day_ahead: bool = False
    """Whether the day-ahead auction is still to come. If so, the plan leaves the steps that this auction does not
    trade open for it. Otherwise they keep their position."""

    @property
    def is_day_ahead(self) -> bool:
        return self.prices is None and not self.before_day_ahead

    def applied_to(self, terms: Terms) -> Terms:
        """Return the terms with this auction's price limits."""
        if self.price_limits_eur_per_mwh is None or not terms.trade.takes_bids:
            return terms
        floor, cap = self.price_limits_eur_per_mwh
        return replace(terms, trade=replace(terms.auction, floor_eur_per_mwh=floor, cap_eur_per_mwh=cap))

    def traded_part(self, terms: Terms, curves: pd.DataFrame) -> pd.DataFrame:
        """Return the curves of the products that this auction trades."""
        return curves[curves.start.isin(terms.starts[self.steps])].reset_index(drop=True)

    def quantity_bid(self, terms: Terms, fleet: Fleet, position_kwh: Floats) -> pd.DataFrame:
        """Return the price-independent bid in this auction that leads to this total position."""
        return self.traded_part(terms, quantity_bid(self.applied_to(terms), fleet, position_kwh, self.position_kwh))


@dataclass(frozen=True)
class Situation:
    """Everything that a strategy may use for one bid or plan. It holds nothing that was unknown at the gate."""

    fleet: Fleet
    terms: Terms
    options: Options
    outlook: ScenarioSource
    """The forecasts."""
    start: State
    """The resident devices as they are expected when the first step begins, and the sessions as they were last seen."""
    eve_price_eur_per_mwh: Floats = field(default_factory=lambda: np.zeros(0))
    """The prices of the previous day's steps from when the sessions were last seen until midnight."""
    seconds: float | None = None
    """A live run's time limit for one solve."""
    past: Callable[[], "PastReadings"] | None = None
    """Loads the last year's readings, as they were known at gate closure."""
    gate: Gate = field(default_factory=Gate)
    room: Allocator = np.empty
    """Allocates the large arrays of a plan, which may live on disk."""
    executor: Executor = SERIAL
    """Runs the shards of a large portfolio."""

    @property
    def stop(self) -> Stop:
        """The solver's stopping criteria."""
        return Stop(self.options.gap, self.options.rounds, self.seconds)


@dataclass(frozen=True)
class Plan:
    """What each device is expected to do in the delivery day. The fields are the names of arrays in the lake."""

    energy_kwh: Floats
    """[device, step of the day], on the grid side. Where the scenarios differ, it is their mean."""
    level_kwh: Floats
    """[device, step of the day], at the end of each step."""
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Whatever the strategy needs again later. It is stored, so it may hold only numbers and text."""

    def in_memory(self) -> "Plan":
        """Return the plan with its energies and levels as plain arrays. Those of a very large one are on disk."""
        return replace(self, energy_kwh=self.energy_kwh[:], level_kwh=self.level_kwh[:])

    def assets_kwh(self, network: Network) -> tuple[Floats, Floats]:
        """Return the generated and the shifted energy, [asset, step of the day].

        If the plan has none, generators are off and shiftable loads run evenly.
        """
        even = network.shiftable.even_kwh
        off = np.zeros((len(network.generators.ids), even.shape[1]))
        return self.arrays.get(GENERATED, off), self.arrays.get(SHIFTED, even)


@dataclass(frozen=True)
class Decision:
    """A strategy's answer at a gate."""

    bid: pd.DataFrame
    """The curves, with the columns `start`, `end`, `price_eur_per_mwh` and `volume_kwh`."""
    plan: Plan
    """The plan as it is expected before the auction's result."""
    figures: Mapping[str, float | str] = field(default_factory=dict)
    """Any of solver, rounds, expected_cost_eur, lower_bound_eur, gap and vss_eur."""
    notes: tuple[str, ...] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """Further result tables of this strategy, by name."""


def always(fleet: Fleet, options: Options) -> bool:
    """Return True: the `plans_again` of a strategy that can replan during the day with any fleet and options."""
    return True


@dataclass(frozen=True)
class Strategy:
    """A strategy is three functions, one for each time at which something is decided, and some facts about them."""

    bid: Callable[[Situation], Decision]
    """Called at gate closure."""
    policy: Callable[[Fleet, Terms, Options, Plan], Policy]
    """Returns the function that controls the devices in each step of delivery."""
    replan: Callable[[Situation, Plan, Commitment], Plan] = lambda situation, plan, commitment: plan
    """Called once the position and the prices are known. By default it keeps the bid's plan."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """The options that define the strategy. They override `[planning]`, and only a variant overrides them."""
    in_shards: bool = False
    """Whether it splits a large portfolio into shards."""
    sees_truth: bool = False
    """Whether its outlook is what really happened. Then it can run only in a backtest."""
    optimizes: bool = True
    """False for a rule that ignores prices."""
    network_bid: Callable[[Situation], Decision] | None = None
    """Replaces `bid` on a network, if the strategy can plan one."""
    network_options: Mapping[str, Any] = field(default_factory=dict)
    """Options that apply during delivery on a network."""
    plans_again: Callable[[Fleet, Options], bool] = lambda fleet, options: False
    """Whether `replan` and `policy` can be given the rest of a day, with a position that has changed."""
    review: Callable[[Fleet, Options, Plan, Sites], Mapping[str, float]] | None = None
    """Computes further figures for the table `evaluations` once the day is over. They decide nothing."""
    sells_reserves: bool = False
    """Whether its bids and plans respect awards of reserves, so that it may offer them."""
