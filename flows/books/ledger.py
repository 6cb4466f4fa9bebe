"""One strategy's results and working state in the lake."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import count, takewhile

import numpy as np
import pandas as pd

from flows.books.format_1 import upgraded
from flows.books.serialization import digest, pack, unpack
from optimization.arrays import Floats, Names
from optimization.delivery.simulator import Delivery
from optimization.delivery.step import Commitment
from optimization.fleet import Fleet, State
from optimization.market.orders import BLOCKS
from optimization.market.terms import Terms
from optimization.market.trades import Traded
from optimization.network import settlement as books
from optimization.settlement import Settlement
from optimization.strategies.interface import Decision, Plan
from optimization.strategies.shards.plans import ROW_KIND_OF
from optimization.strategies.stages import Stage
from storage.known.setpoints import driver as driver
from storage.lake import Lake

INTRADAY_BIDS = "intraday_bids"
_GUIDE = tuple(f"plan.arrays.{name}" for name in ROW_KIND_OF)
_IDS_AT_ONCE = 5000
_NO_FIGURES = {"solver": "", "rounds": 0} | dict.fromkeys(
    ("expected_cost_eur", "lower_bound_eur", "gap", "vss_eur"), np.nan
)


@dataclass(frozen=True)
class DayOutcome:
    """`total_eur` is NaN while the day's settlement is pending."""

    day: date
    strategy: str
    total_eur: float
    skipped: bool = False
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Foreseen:
    """The state at midnight as it could be foreseen at a gate, and the prices from that gate until then."""

    state: State
    eve_price_eur_per_mwh: Floats


@dataclass(frozen=True)
class Handover:
    """What a settled day leaves to the next."""

    end: State
    expected: State
    """`end` as it could be foreseen at gate closure."""
    eve_price_eur_per_mwh: Floats
    stock_price_eur_per_mwh: float
    intraday: Mapping[str, Foreseen] = field(default_factory=dict)
    """By the intraday auctions that close before the next day begins."""


@dataclass(frozen=True)
class Closed:
    """Written last, so a day that has it is whole."""

    handover: Handover
    total_eur: float
    fingerprint: str
    inherited: str
    """A digest of the handover that the day began with."""


@dataclass(frozen=True)
class Planned:
    """A live day between its bid and its settlement. It keeps the fleet and premiums that it was bid with."""

    fleet: Fleet
    start: State
    plan: Plan
    short_premium_eur_per_mwh: Floats | float
    long_discount_eur_per_mwh: Floats | float
    delivers_as: str
    """The strategy itself, or the fallback that made its bid."""
    prices_digest: str = ""
    """Of the auction's prices, once the plan has been made again on them."""
    commitment: Commitment | None = None
    """What the devices were told to deliver, and at which prices. A later correction changes only later steps."""
    planned_at: str = ""
    outlook: str = ""
    """The fingerprint of the forecast behind the bid."""
    strategy: str = ""
    """Whose books it is in. `Ledger.planned` fills it in."""
    first_position: str = ""
    """A digest of the day-ahead result that `plan` was made for."""


@dataclass(frozen=True)
class Settled:
    """What a live day's settlement rests on."""

    rows: Mapping[str, int]
    """By kind of input, how many rows of the day were known."""
    start: State
    as_of: str


@dataclass(frozen=True)
class Clock:
    """How far a live day has got, so that a clock that is set back cannot undo it."""

    is_real: bool = False
    """Its bid was no rehearsal, so the real time counts."""
    reached: str = ""
    """The latest time at which a command found it begun."""


@dataclass(frozen=True)
class Ledger:
    lake: Lake
    mode: str
    strategy: str

    def read(self, table: str, day: date) -> pd.DataFrame:
        return self.lake.read(table, day, day, self.mode, self.strategy)

    def write(self, table: str, day: date, frame: pd.DataFrame | Iterator[pd.DataFrame]) -> None:
        self.lake.write(table, frame, day=day, mode=self.mode, strategy=self.strategy)

    def days(self, table: str) -> list[date]:
        return self.lake.days(table, self.mode, self.strategy)

    def closed(self, day: date) -> Closed | None:
        arrays = self.lake.read_arrays(self._name("closed", day))
        return None if arrays is None else unpack(Closed, upgraded(arrays))

    def planned(self, day: date, *, brief: bool = False) -> Planned | None:
        """A `brief` one lacks the arrays that only delivery needs, which are most of it."""
        arrays = self.lake.read_arrays(self._name("planned", day), ("plan.arrays.",) * brief, _GUIDE)
        return None if arrays is None else replace(unpack(Planned, upgraded(arrays)), strategy=self.strategy)

    def settled(self, day: date) -> Settled | None:
        arrays = self.lake.read_arrays(self._name("settled", day))
        return None if arrays is None else unpack(Settled, arrays)

    def stages(self, day: date) -> tuple[Stage, ...]:
        """A live day's later plans, in the order in which they were made."""
        stored = (self.lake.read_arrays((*self._name("stages", day), number), by_rows=_GUIDE) for number in count())
        return tuple(unpack(Stage, arrays or {}) for arrays in takewhile(bool, stored))

    def keep_stages(self, day: date, later: Sequence[Stage]) -> None:
        """All but the last are stored already."""
        self.lake.write_arrays((*self._name("stages", day), len(later) - 1), pack(later[-1]))

    def clock(self, day: date) -> Clock:
        return unpack(Clock, self.lake.read_arrays(self._name("clock", day)) or {})

    def reached(self, day: date, now: pd.Timestamp | None) -> pd.Timestamp:
        """`now`, or a later time that is known to have passed for this day. No step before it may change."""
        clock, present, settled = self.clock(day), pd.Timestamp.now("UTC"), not self.read("evaluations", day).empty
        times = [now or present, *[present] * clock.is_real, *map(pd.Timestamp, filter(None, [clock.reached]))]
        return max(times + [pd.Timestamp(day, tz="UTC") + pd.Timedelta(days=2)] * settled)

    def is_shadow(self, day: date) -> bool:
        """Whether it bid beside the strategy that drives the devices."""
        return bool(self.read("decisions", day).reindex(columns=["shadow"]).shadow.isin([True]).any())

    @contextmanager
    def transaction(self) -> Iterator["Ledger"]:
        """A ledger whose writes take effect together, or after a kill not at all."""
        with self.lake.transaction() as draft:
            yield replace(self, lake=draft)

    def delete(self, table: str, day: date) -> None:
        self.lake.delete(table, day=day, mode=self.mode, strategy=self.strategy)

    def keep(self, day: date, state: object) -> None:
        self.lake.write_arrays(self._name(type(state).__name__.lower(), day), pack(state))

    def reopen(self, day: date) -> None:
        """Withdraw a day's settlement before anything that it rests on is replaced."""
        self.lake.delete_arrays(self._name("closed", day))
        for table in ("evaluations", "home_costs", "home_flows", "settlements", "deliveries", *books.TABLES):
            self.delete(table, day)

    def write_decision(
        self,
        day: date,
        decision: Decision,
        fingerprint: str,
        fallback: str = "",
        more: Mapping[str, object] | None = None,
    ) -> None:
        if BLOCKS not in decision.tables:
            self.delete(BLOCKS, day)
        for table, frame in {**decision.tables, "bids": decision.bid}.items():
            self.write(table, day, frame)
        labels = {
            "fallback": fallback,
            "notes": "\n".join(decision.notes),
            "version": _version(),
            "fingerprint": fingerprint,
        }
        self.write("decisions", day, pd.DataFrame([_NO_FIGURES | dict(decision.figures) | labels | dict(more or {})]))

    def write_setpoints(self, day: date, fleet: Fleet, terms: Terms, plan: Plan, first_step: int = 0) -> None:
        """The stored rows of the steps before `first_step` stay."""
        columns = {"energy_kwh": plan.energy_kwh, "level_kwh": plan.level_kwh}
        stored = (
            self.lake.read("setpoints", day, day, self.mode, self.strategy, list(columns))
            if first_step
            else pd.DataFrame()
        )
        if first_step and len(stored) == plan.energy_kwh.size:
            over = np.arange(len(terms.starts)) < first_step
            columns = {n: np.where(over, stored[n].to_numpy().reshape(new.shape), new) for n, new in columns.items()}
        self.write("setpoints", day, _by_step("device_id", fleet.devices.ids, terms, columns))

    def write_plans(self, day: date, terms: Terms, later: Sequence[Stage]) -> None:
        if later:
            starts, reasons = terms.starts[[stage.step for stage in later]], [stage.reason for stage in later]
            self.write("plans", day, pd.DataFrame({"start": starts, "reason": reasons}))

    def write_trades(self, day: date, terms: Terms, traded: Sequence[Traded]) -> None:
        """`positions` has rows only where they say more than the day-ahead bid does."""
        if len(traded) < 2 and not any(each.confirmed for each in traded):
            return
        held = np.cumsum([each.volume_kwh for each in traded], axis=0)
        rows = [
            pd.DataFrame({"start": terms.starts, **vars(each), "position_kwh": position})
            for each, position in zip(traded, held, strict=True)
        ]
        table, stored = pd.concat(rows, ignore_index=True), self.read("positions", day)
        if not (len(stored) and digest(stored[table.columns]) == digest(table)):
            self.write("positions", day, table)

    def write_settlement(
        self,
        day: date,
        fleet: Fleet,
        terms: Terms,
        delivery: Delivery,
        settlement: Settlement,
        labels: dict[str, object],
    ) -> None:
        columns = {name: getattr(delivery, name) for name in ("energy_kwh", "level_kwh", "unserved_kwh")}
        self.write("deliveries", day, _by_step("device_id", fleet.devices.ids, terms, columns))
        self.write("settlements", day, settlement.steps)
        for table, frame in (settlement.network.tables if settlement.network else {}).items():
            self.write(table, day, frame)
        flows = {"flow_kwh": delivery.flow_kwh, "curtailed_kwh": delivery.curtailed_kwh}
        self.write("home_flows", day, _by_step("home_id", fleet.homes.ids, terms, flows))
        labels = labels | {"shadow": self.is_shadow(day)} if self.mode == "live" else labels
        self.write("home_costs", day, settlement.homes)
        self.write("evaluations", day, pd.DataFrame([{**settlement.figures, **labels, "version": _version()}]))

    def _name(self, kind: str, day: date) -> tuple[object, ...]:
        return kind, self.mode, self.strategy, day


def _by_step(key: str, ids: Names, terms: Terms, columns: dict[str, Floats]) -> Iterator[pd.DataFrame]:
    """A table in parts, which share the columns' memory."""
    for rows in (slice(first, first + _IDS_AT_ONCE) for first in range(0, max(len(ids), 1), _IDS_AT_ONCE)):
        row, step = np.indices((len(ids[rows]), len(terms.starts)), np.int32).reshape(2, -1)
        keys = {"start": terms.starts[step], key: pd.Categorical.from_codes(row, pd.Index(ids[rows], dtype="str"))}
        yield pd.DataFrame(keys | {name: column[rows].ravel() for name, column in columns.items()}, copy=False)


def _version() -> str:
    from flows.runtime.version import VERSION  # It reads all the source, which `dispatch` has no time for.

    return VERSION
