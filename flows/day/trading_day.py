"""One strategy's delivery day: its phase, and the events that move it on.

    OPEN ── BidPlaced ──▶ BID ── ResultsKnown ──▶ CLEARED ── DaySettled ──▶ SETTLED

The phase follows the main market, which is the day-ahead auction or the tariff. Bids and results of other auctions,
earlier or later, change the position and not the phase. `PlanMade` gives a cleared day a new plan.
`ReservesOffered` and `ReservesAwarded` come before the main market's bid, and change what the batteries must hold.

A backfill applies the events one after the other in memory. A live command rebuilds the day from the ledger, applies
the events that are due, and stores what they changed. Either way the day is immutable, and `apply` returns a new one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from enum import IntEnum
from functools import cached_property
from typing import Protocol, Self

import numpy as np
import pandas as pd

from flows.day.imbalance_signal import last_published_spread, with_expected_spread
from flows.day.records import ExpectedState
from flows.day.reserves import offered_markets
from flows.day.strategy import StrategyChoice
from flows.day.terms import fleet_on, terms_on
from optimization.arrays import Floats
from optimization.delivery.step import Commitment, Policy
from optimization.fleet import Fleet, State
from optimization.market.reserves import no_offers
from optimization.market.terms import Terms
from optimization.market.trades import Traded, bound_to_deliver
from optimization.strategies.interface import Plan
from optimization.strategies.networked import with_planned_output
from optimization.strategies.shards.plans import day_policy
from optimization.strategies.stages import Stage, in_force
from storage.markets import DAY_AHEAD, Market, Markets, markets_of
from storage.serialization import digest
from storage.workspace import OpenedWorkspace


class Phase(IntEnum):
    OPEN = 0
    """There is no bid in the main market yet."""
    BID = 1
    """The bid is made, with a provisional plan. The main market's prices are not in."""
    CLEARED = 2
    """The prices and the position are known, so the day can be planned on them and delivered."""
    SETTLED = 3


class PhaseError(RuntimeError):
    """An event or a question does not fit the day's phase. This is a bug in the caller."""


class Event(Protocol):
    def applied_to(self, day: "TradingDay") -> "TradingDay": ...


@dataclass(frozen=True)
class TradingDay:
    """Everything that is known of one strategy's delivery day at one moment."""

    day: date
    workspace: OpenedWorkspace
    """With the settings and the portfolio that the day is bid on, which may differ from today's."""
    choice: StrategyChoice
    fleet: Fleet
    terms: Terms
    phase: Phase = Phase.OPEN
    curves: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """The bid in each auction so far."""
    blocks: pd.DataFrame | None = None
    """The block orders that go with the day-ahead bid."""
    trades: tuple[Traded, ...] = ()
    """The auctions' results so far, in the order of their gates. A tariff has an empty day-ahead trade."""
    stages: tuple[Stage, ...] = ()
    """The day's plans in the order in which they were made. Each holds from its step until the next one's."""
    cleared_commitment: Commitment | None = None
    """None until the day has cleared. Read it through `commitment`."""
    first_position: str = ""
    """A digest of the day-ahead result that the first plan was made for."""
    offers: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """The offers in each reserve market so far."""
    awards: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """The awards of each reserve market that has cleared. `terms.reserves` holds their sum by step."""

    @classmethod
    def open(cls, workspace: OpenedWorkspace, day: date, choice: StrategyChoice, as_of: pd.Timestamp) -> Self:
        """Return a day with no bid yet, on the terms that are known at `as_of`."""
        fleet = fleet_on(workspace, day, choice.options)
        terms = terms_on(workspace, day, choice.options, as_of)
        return cls(day, workspace, choice, fleet, terms)

    def apply(self, *events: Event) -> "TradingDay":
        """Return the day after these events."""
        day: TradingDay = self
        for event in events:
            day = event.applied_to(day)
        return day

    def require(self, *phases: Phase) -> None:
        if self.phase not in phases:
            expected = " or ".join(phase.name for phase in phases)
            raise PhaseError(f"{self.day} is {self.phase.name}, and would have to be {expected}.")

    # Markets

    @cached_property
    def markets(self) -> Markets:
        return markets_of(self.workspace.settings, self.workspace.portfolio.homes)

    @property
    def secondary_auctions(self) -> list[Market]:
        """The auctions that the strategy bids in besides the day-ahead one, in the order of their gates."""
        if not (self.markets.main.takes_orders and self.can_replan):
            return []
        return [auction for auction in self.markets.secondary if auction.name in self.choice.options.intraday_auctions]

    @property
    def reserve_markets(self) -> list[Market]:
        """The reserve markets that the strategy offers in, in the order of their gates."""
        return offered_markets(self.workspace, self.choice.options)

    def trade_in(self, auction: str) -> Traded | None:
        return next((trade for trade in self.trades if trade.auction == auction), None)

    @property
    def day_ahead_trade(self) -> Traded:
        trade = self.trade_in(DAY_AHEAD)
        if trade is None:
            raise PhaseError(f"{self.day} has no day-ahead result yet.")
        return trade

    @property
    def secondary_trades(self) -> list[Traded]:
        return [trade for trade in self.trades if trade.auction != DAY_AHEAD]

    @property
    def commitment(self) -> Commitment:
        """The position from all auctions that the devices are steered to deliver, and the day-ahead prices."""
        if self.cleared_commitment is None:
            raise PhaseError(f"{self.day} has not cleared yet.")
        return self.cleared_commitment

    # Plans

    @property
    def can_replan(self) -> bool:
        """Whether the strategy can plan the rest of a day, for a position that has changed."""
        return self.choice.strategy.plans_again(self.fleet, self.choice.options)

    @property
    def plan(self) -> Plan:
        """The first plan, which is made before the day begins."""
        return self.stages[0].plan

    @property
    def planned_start(self) -> State:
        """The state at midnight that the first plan assumed."""
        return self.stages[0].start

    @property
    def later(self) -> tuple[Stage, ...]:
        """The plans that were made during the day."""
        return self.stages[1:]

    @cached_property
    def policy(self) -> Policy:
        """The function that steers the devices in each step, by the plan that holds in it."""
        return day_policy(self.choice.strategy, self.fleet, self.terms, self.choice.options, self.stages)

    def delivery_terms(self, as_of: pd.Timestamp | None = None) -> Terms:
        """Return the terms that delivery corrects imbalance by, from the prices that are published by `as_of`.

        Each step's premiums rest on what is known when it begins, so no bid or plan may be given these terms.
        """
        weight = self.choice.options.imbalance_price_weight
        if not (weight and self.terms.trade.takes_bids):
            return self.terms
        spread = last_published_spread(self.workspace, self.terms.starts, as_of)
        return with_expected_spread(self.terms, weight * np.nan_to_num(spread))

    def expected_end(self, step: int, state: State) -> ExpectedState:
        """Project the state at the start of a step to the day's end, along the plan that holds in that step."""
        stage = self.stages[in_force(self.stages, step)]
        expected = stage.projected(self.fleet, state, step)
        expected = with_planned_output(expected, self.fleet, self.plan, self.terms.step_hours)
        return ExpectedState(expected, self.commitment.price_eur_per_mwh[step:])

    # Time

    @property
    def start(self) -> pd.Timestamp:
        return self.terms.starts[0]

    @property
    def end(self) -> pd.Timestamp:
        return self.terms.starts[-1] + pd.Timedelta(hours=self.terms.step_hours)

    def step_at(self, time: pd.Timestamp) -> int:
        """Return the step in which a time lies. Times outside the day give its first or its last step."""
        return max(int(self.terms.starts.searchsorted(time, "right")) - 1, 0)


@dataclass(frozen=True)
class BidPlaced:
    """A bid was made at an auction's gate. It replaces any earlier bid in that auction."""

    auction: str
    curves: pd.DataFrame
    blocks: pd.DataFrame | None = None
    provisional_plan: Stage | None = None
    """The plan behind a day-ahead bid, which holds until the auction's prices are in."""

    def applied_to(self, day: TradingDay) -> TradingDay:
        curves = {**day.curves, self.auction: self.curves}
        if self.provisional_plan is None:
            return replace(day, curves=curves)
        day.require(Phase.OPEN, Phase.BID)
        return replace(day, phase=Phase.BID, curves=curves, blocks=self.blocks, stages=(self.provisional_plan,))


@dataclass(frozen=True)
class ResultsKnown:
    """An auction has cleared, or the desk has confirmed or corrected a trade."""

    trades: tuple[Traded, ...]
    """All of the day's trades so far."""
    price_eur_per_mwh: Floats | None = None
    """The day-ahead prices. None while only auctions before the day-ahead one have cleared."""
    first_open_step: int = 0
    """Earlier steps have begun, so they keep the commitment and the premiums that they were steered by."""

    def applied_to(self, day: TradingDay) -> TradingDay:
        day = replace(day, trades=self.trades)
        if self.price_eur_per_mwh is None:
            day.require(Phase.OPEN, Phase.BID)
            return day
        day.require(Phase.BID, Phase.CLEARED, Phase.SETTLED)

        is_open = np.arange(len(day.terms.starts)) >= self.first_open_step
        commitment = Commitment(total_position_kwh(self.trades), self.price_eur_per_mwh)
        if day.cleared_commitment is not None:
            commitment = Commitment(
                np.where(is_open, commitment.position_kwh, day.commitment.position_kwh),
                np.where(is_open, commitment.price_eur_per_mwh, day.commitment.price_eur_per_mwh),
            )
        open_trades = [replace(trade, volume_kwh=trade.volume_kwh * is_open) for trade in day.secondary_trades]
        terms = bound_to_deliver(day.terms, self.price_eur_per_mwh, open_trades)
        return replace(day, phase=max(day.phase, Phase.CLEARED), terms=terms, cleared_commitment=commitment)


@dataclass(frozen=True)
class ReservesOffered:
    """Offers were made at a reserve market's gate. They replace any earlier ones in that market."""

    market: str
    offers: pd.DataFrame

    def applied_to(self, day: TradingDay) -> TradingDay:
        return replace(day, offers={**day.offers, self.market: self.offers})


@dataclass(frozen=True)
class ReservesAwarded:
    """A reserve market has cleared, or the provider has confirmed its awards. They replace its earlier ones."""

    market: str
    awards: pd.DataFrame

    def applied_to(self, day: TradingDay) -> TradingDay:
        if day.terms.reserves is None:
            raise PhaseError(f"{day.day} has no reserves in its terms, and so cannot be awarded any.")
        awards = {**day.awards, self.market: self.awards}
        reserves = day.terms.reserves.with_awards(joined_offers(awards), day.terms.starts)
        return replace(day, awards=awards, terms=replace(day.terms, reserves=reserves))


@dataclass(frozen=True)
class PlanMade:
    """The day was planned on its position and prices: before it begins, or again from a later step."""

    stage: Stage
    is_first: bool = False
    """It takes the place of the provisional plan. A later plan is added to those before it."""

    def applied_to(self, day: TradingDay) -> TradingDay:
        day.require(Phase.CLEARED, Phase.SETTLED)
        if not self.is_first:
            return replace(day, stages=(*day.stages, self.stage))
        day_ahead_result = Commitment(day.day_ahead_trade.volume_kwh, day.commitment.price_eur_per_mwh)
        return replace(
            day, stages=(self.stage, *day.later), first_position=position_digest(day_ahead_result, day.terms)
        )


@dataclass(frozen=True)
class DaySettled:
    """The day's readings and prices are in, and its costs are booked. Later inputs may settle it again."""

    def applied_to(self, day: TradingDay) -> TradingDay:
        day.require(Phase.CLEARED, Phase.SETTLED)
        return replace(day, phase=Phase.SETTLED)


def joined_offers(by_market: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the offers, or the awards, of several reserve markets as one table."""
    tables = [table for table in by_market.values() if len(table)]
    return pd.concat(tables, ignore_index=True) if tables else no_offers()


def total_position_kwh(trades: Sequence[Traded]) -> Floats:
    """Return the volume that one or more auctions have bought together, by step."""
    position = trades[0].volume_kwh
    for trade in trades[1:]:
        position = position + trade.volume_kwh
    return position


def awarded_volumes(terms: Terms) -> list[Floats]:
    """Return the awarded reserves as further values for a digest. There are none on a day with no award."""
    return [terms.reserves.awarded_kw] if terms.reserves and terms.reserves.awarded_kw.any() else []


def position_digest(commitment: Commitment, terms: Terms) -> str:
    """Return a digest of what a plan is made for: the position, the prices and the awarded reserves."""
    # Adding zero turns -0.0 into 0.0, whose bytes differ.
    return digest(commitment.position_kwh + 0.0, commitment.price_eur_per_mwh, *awarded_volumes(terms))
