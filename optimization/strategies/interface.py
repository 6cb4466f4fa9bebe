"""What a strategy is given, and what it hands back."""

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
from optimization.market.terms import Terms
from optimization.network.assets import Network
from optimization.options import Options
from optimization.problem import Stop
from optimization.sites import Sites

if TYPE_CHECKING:
    from forecasting.sets.hull import PastReadings

GENERATED, SHIFTED = "generated_kwh", "shifted_kwh"
"""The arrays of a plan that hold the network's assets."""


class Outlook(Protocol):
    """The forecasts made at gate closure."""

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios: ...


Narrowing = Callable[[Fleet], Outlook]
"""Gives the outlook of some of the homes."""


@runtime_checkable
class PricePaths(Protocol):
    """An outlook that has many more paths of the price than scenarios."""

    def price_paths(self, count: int, models: Any = None) -> Floats: ...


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
        return self.prices is None

    def applied_to(self, terms: Terms) -> Terms:
        """Return the terms with this auction's price limits."""
        if self.price_limits_eur_per_mwh is None or not terms.trade.takes_bids:
            return terms
        floor, cap = self.price_limits_eur_per_mwh
        return replace(terms, trade=replace(terms.auction, floor_eur_per_mwh=floor, cap_eur_per_mwh=cap))


@dataclass(frozen=True)
class Situation:
    """All that may decide one day's bid."""

    fleet: Fleet
    terms: Terms
    options: Options
    outlook: Outlook
    start: State
    """The devices that stay as they are expected at midnight, and sessions as they were last seen."""
    eve_price_eur_per_mwh: Floats = field(default_factory=lambda: np.zeros(0))
    """The prices of the steps from when the sessions were last seen until midnight."""
    seconds: float | None = None
    """A live run's time limit for one solve."""
    past: Callable[[], "PastReadings"] | None = None
    """Reads the last year as it was known at gate closure."""
    gate: Gate = field(default_factory=Gate)
    room: Allocator = np.empty
    executor: Executor = SERIAL

    @property
    def stop(self) -> Stop:
        return Stop(self.options.gap, self.options.rounds, self.seconds)


@dataclass(frozen=True)
class Plan:
    energy_kwh: Floats
    """[device, step of the day]. Where the scenarios differ, their mean."""
    level_kwh: Floats
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    """What the strategy needs again later. It is stored, so it holds numbers and text only."""

    def assets_kwh(self, network: Network) -> tuple[Floats, Floats]:
        """Generated and shifted energy, [asset, step of the day]. Unplanned, generators rest and loads run evenly."""
        even = network.shiftable.even_kwh
        off = np.zeros((len(network.generators.ids), even.shape[1]))
        return self.arrays.get(GENERATED, off), self.arrays.get(SHIFTED, even)


@dataclass(frozen=True)
class Decision:
    bid: pd.DataFrame
    plan: Plan
    """As expected before the auction."""
    figures: Mapping[str, float | str] = field(default_factory=dict)
    """Any of solver, rounds, expected_cost_eur, lower_bound_eur, gap and vss_eur."""
    notes: tuple[str, ...] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """Further result tables of this strategy, by name."""


def always(fleet: Fleet, options: Options) -> bool:
    return True


@dataclass(frozen=True)
class Strategy:
    """Three functions, one for each time that something is decided."""

    bid: Callable[[Situation], Decision]
    policy: Callable[[Fleet, Terms, Options, Plan], Policy]
    replan: Callable[[Situation, Plan, Commitment], Plan] = lambda situation, plan, commitment: plan
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """Options that define it. They override `[planning]`, and only a variant overrides them."""
    in_shards: bool = False
    """It cuts a large portfolio into shards."""
    sees_truth: bool = False
    """Its outlook is what really happened, so it runs only in a backfill."""
    optimizes: bool = True
    """False for a rule that ignores prices."""
    network_bid: Callable[[Situation], Decision] | None = None
    """Its bid on a network, if it can plan one."""
    network_options: Mapping[str, Any] = field(default_factory=dict)
    """Options that hold in delivery on a network."""
    plans_again: Callable[[Fleet, Options], bool] = lambda fleet, options: False
    """Whether `replan` and `policy` may be given the rest of a day, with a position that has changed."""
    review: Callable[[Fleet, Options, Plan, Sites], Mapping[str, float]] | None = None
    """Further figures for `evaluations`, once the day is over. They decide nothing."""
