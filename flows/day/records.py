"""The working state that a day keeps in the lake, beside its result tables.

Each record names its own folder under `lake/_arrays`. Its fields become array keys: see `storage.serialization`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from optimization.arrays import Floats
from optimization.delivery.step import Commitment
from optimization.fleet import Fleet, State
from optimization.strategies.interface import Plan
from storage.serialization import stored_as


@dataclass(frozen=True)
class ExpectedState:
    """The state of the devices when a plan begins, as it is expected at the time of planning."""

    state: State
    eve_price_eur_per_mwh: Floats = field(default_factory=lambda: np.zeros(0))
    """The previous day's prices, from the time of planning until the plan begins. Plugged-in EVs charge at them."""


@dataclass(frozen=True)
class CarryOver:
    """What a settled day leaves to the next."""

    end: State
    expected: State
    """`end` as it was expected at the next day's day-ahead gate."""
    eve_price_eur_per_mwh: Floats
    """The prices from that gate until midnight."""
    stock_price_eur_per_mwh: float
    """The price at which the whole run values the energy left in batteries, tanks and other storage."""
    expected_by_auction: Mapping[str, ExpectedState] = field(default_factory=dict, metadata=stored_as("intraday"))
    """The same expectation at the gates of the next day's other auctions, where those close before midnight."""

    @classmethod
    def initial(cls, fleet: Fleet, stock_price_eur_per_mwh: float) -> Self:
        """Return what the first day of a run begins with."""
        state = State.initial(fleet)
        return cls(state, state, np.zeros(0), stock_price_eur_per_mwh)


@dataclass(frozen=True)
class PlanRecord:
    """A live day's first plan, with the fleet and the imbalance premiums that the day was bid with."""

    FOLDER: ClassVar[str] = "planned"

    fleet: Fleet
    start: State
    plan: Plan
    short_premium_eur_per_mwh: Floats | float
    long_discount_eur_per_mwh: Floats | float
    delivers_as: str
    """The strategy that controls the devices: the one that was asked to bid, or the fallback that made its bid."""
    results_digest: str = field(default="", metadata=stored_as("prices_digest"))
    """A digest of the position and the prices that were last taken into account. Empty before the auction."""
    commitment: Commitment | None = None
    """What the devices were told to deliver, and at which prices. A later correction changes only later steps."""
    planned_at: str = ""
    """When `commitment` last changed, in ISO format."""
    forecast_fingerprint: str = field(default="", metadata=stored_as("outlook"))
    """Identifies the stored forecast behind the bid."""
    strategy: str = ""
    """The strategy whose ledger holds the record. It is filled in on reading."""
    first_position: str = ""
    """A digest of the day-ahead result that `plan` was made for."""


@dataclass(frozen=True)
class ClockRecord:
    """How far a live day has got, so that setting the clock back with `--now` cannot undo it."""

    FOLDER: ClassVar[str] = "clock"

    is_real: bool = False
    """The day's bid was not a rehearsal with `--now`, so the day has got at least as far as the real time."""
    reached: str = ""
    """The latest time at which a command found the day under way, in ISO format."""


@dataclass(frozen=True)
class SentBid:
    """The revision of a bid that reached an auction."""

    strategy: str
    revision: int
    """0 if no bid did."""


@dataclass(frozen=True)
class SettlementBasis:
    """What a live day was last settled on, to tell when it must be settled again."""

    FOLDER: ClassVar[str] = "settled"

    rows: Mapping[str, int]
    """By kind of input, how many rows of the day were known. Earlier releases stored this in place of `contents`."""
    start: State
    as_of: str
    contents: Mapping[str, str] = field(default_factory=dict)
    """A digest of each thing that the result depends on: see `flows.live.basis`."""
    sent: Mapping[str, SentBid] = field(default_factory=dict)
    """By auction, the bid that was cleared. Where none is named, it was the current one."""
    own_rule: CarryOver | None = None
    """What the simulation under the devices' own rules leaves to the next day. Earlier releases made none."""


@dataclass(frozen=True)
class ClosingRecord:
    """The end of a settled day. It is written last, so a day that has one is complete."""

    FOLDER: ClassVar[str] = "closed"

    carry_over: CarryOver = field(metadata=stored_as("handover"))
    total_eur: float
    fingerprint: str
    """A digest of the code, the settings and the inputs behind the result."""
    inherited: str
    """A digest of the carry-over that the day began with."""


Record = PlanRecord | ClockRecord | SettlementBasis | ClosingRecord
