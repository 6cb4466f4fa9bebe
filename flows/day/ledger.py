"""Reads and writes one strategy's result tables and working state in the lake."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from flows.day.records import ClockRecord, ClosingRecord, PlanRecord, Record, SettlementBasis
from flows.day.trading_day import Phase, TradingDay, joined_offers
from flows.migrations.format_1 import upgrade_day_arrays
from optimization.arrays import Floats, Names, row_blocks
from optimization.delivery.simulator import Delivery
from optimization.market.orders import BLOCKS
from optimization.market.reserves import PRODUCTS
from optimization.network import settlement as books
from optimization.settlement import Settlement
from optimization.strategies.interface import Decision
from optimization.strategies.reserve_offers import ReserveDecision
from optimization.strategies.shards.plans import ROW_KIND_OF
from optimization.strategies.stages import Stage, combined_plan
from storage.lake import Lake
from storage.lake.damage import noticing
from storage.lake.results import Rows
from storage.markets import DAY_AHEAD
from storage.serialization import digest, pack, unpack

INTRADAY_BIDS = "intraday_bids"
INTRADAY_REVISIONS = "intraday_bid_revisions"
REVISION_TABLES = {"bids": "bid_revisions", BLOCKS: "block_revisions"}
DECISION_REVISIONS = "decision_revisions"
EXPORTS = "bid_exports"
OWN_RULE_FLOWS = "own_rule_flows"
OWN_RULE_COSTS = "own_rule_costs"
OWN_RULE_SHARING = "own_rule_sharing"
RESERVE_BIDS = "reserve_bids"
RESERVE_DECISIONS = "reserve_decisions"
RESERVE_HOLDINGS = "reserve_holdings"
RESERVE_SETTLEMENTS = "reserve_settlements"
SETTLEMENT_TABLES = (
    "evaluations",
    "home_costs",
    "home_flows",
    "settlements",
    "deliveries",
    "sharing",
    RESERVE_HOLDINGS,
    RESERVE_SETTLEMENTS,
    *books.TABLES,
)

_STAGES_FOLDER = "stages"
_FROZEN_FOLDER = "frozen"
_POLICY_PREFIX = "plan.arrays."
# These have a row for each device or home. If they are large they stay on disk, and a shard reads only its own rows.
_ROW_WISE_ARRAYS = ("plan.energy_kwh", "plan.level_kwh", *(f"{_POLICY_PREFIX}{name}" for name in ROW_KIND_OF))
# A table with a row for each device and step is written in parts of this many devices, to bound the memory.
_IDS_AT_ONCE = 5000
_IDS_READ_AT_ONCE = 4 * _IDS_AT_ONCE
_FIGURES_WITHOUT_A_SOLVER = {
    "solver": "",
    "rounds": 0,
    "expected_cost_eur": np.nan,
    "lower_bound_eur": np.nan,
    "gap": np.nan,
    "vss_eur": np.nan,
}


@dataclass(frozen=True)
class Ledger:
    """One strategy's days in one mode, `live` or `backfill`."""

    lake: Lake
    mode: str
    strategy: str

    @contextmanager
    def transaction(self) -> Iterator["Ledger"]:
        """Yield a ledger whose writes take effect together, or not at all if the process is killed."""
        with self.lake.transaction() as draft:
            yield replace(self, lake=draft)

    # Tables

    def read(self, table: str, day: date) -> pd.DataFrame:
        return self.lake.read(table, day, day, self.mode, self.strategy)

    def read_by_step(
        self, table: str, day: date, ids: pd.Index, starts: pd.DatetimeIndex, columns: Sequence[str]
    ) -> tuple[list[Floats], int]:
        """Return some columns of a table by id and step, each as [id, step], and how many rows they come from.

        `ids` is named after its column. A value without a row is NaN. Large arrays are on disk. A file that
        is damaged in any part gives no rows and no arrays.
        """
        arrays = [self.lake.room((len(ids), len(starts)), float) for _ in columns]
        id_column = str(ids.name)
        wanted = [id_column, "start", *columns]
        row_count = 0
        for first in range(0, len(ids), _IDS_READ_AT_ONCE):
            part = slice(first, first + _IDS_READ_AT_ONCE)
            with noticing() as damaged:
                rows = self.lake.read_of(table, day, self.mode, self.strategy, wanted, ids[part])
            if damaged:
                return [], 0
            id_codes, found_ids = pd.factorize(rows[id_column])
            start_codes, found_starts = pd.factorize(rows["start"])
            row = ids[part].get_indexer(found_ids.astype(str))[id_codes]
            step = starts.get_indexer(found_starts)[start_codes]
            for array, column in zip(arrays, columns, strict=True):
                values = np.full((len(ids[part]), len(starts) + 1), np.nan)  # The last step takes any other time.
                values[row, step] = rows[column].to_numpy(float)
                array[part] = values[:, :-1]
            row_count += len(rows)
        return arrays, row_count

    def write(self, table: str, day: date, frame: Rows | Iterator[Rows]) -> None:
        self.lake.write(table, frame, day=day, mode=self.mode, strategy=self.strategy)

    def delete(self, table: str, day: date) -> None:
        self.lake.delete(table, day=day, mode=self.mode, strategy=self.strategy)

    def days(self, table: str) -> list[date]:
        return self.lake.days(table, self.mode, self.strategy)

    # What the ledger says of a day

    def phase(self, day: date) -> Phase:
        """Return how far a day has got, according to what is stored."""
        if not self.has_bid(day):
            return Phase.OPEN
        if self.is_settled(day):
            return Phase.SETTLED
        record = self.plan_record(day, brief=True)
        return Phase.CLEARED if record and record.results_digest else Phase.BID

    def has_bid(self, day: date) -> bool:
        """Tell whether the day is past the OPEN phase. This is cheaper than `phase`."""
        return self.decision(day) is not None

    def was_not_bid(self, day: date) -> bool:
        """Tell whether the day passed with no bid, and was opened only to be settled."""
        decision = self.decision(day)
        return decision is not None and bool(decision.get("no_bid", False))

    def is_settled(self, day: date) -> bool:
        return not self.read("evaluations", day).empty

    def decision(self, day: date) -> pd.Series | None:
        """Return the day's row of `decisions` without its empty cells, or None if the day has no bid."""
        rows = self.read("decisions", day)
        return None if rows.empty else rows.iloc[0].dropna()

    def is_shadow(self, day: date) -> bool:
        """Tell whether the strategy bid beside the one that drives the devices."""
        decision = self.decision(day)
        return decision is not None and bool(decision.get("shadow", False))

    def orders(self, table: str, day: date) -> pd.DataFrame:
        """Return the day-ahead bid's `bids` or `blocks`. If that file is lost, they come from the revisions."""
        rows = self.read(table, day)
        if len(rows):
            return rows
        revisions = self.read(REVISION_TABLES[table], day)
        if revisions.empty:
            return rows
        decision = self.decision(day)
        current = revisions.revision.max() if decision is None else decision.get("revision", 1)
        return revisions[revisions.revision == current]

    def secondary_bids(self, day: date) -> dict[str, pd.DataFrame]:
        """Return the current bid in each auction besides the day-ahead one."""
        rows = self.read(INTRADAY_BIDS, day)
        if rows.empty:
            rows = self.read(INTRADAY_REVISIONS, day)  # In case that file is lost.
            if rows.empty:
                return {}
            rows = rows[rows.revision == rows.groupby("auction").revision.transform("max")]
        return {str(auction): bid for auction, bid in rows.groupby("auction")}

    def time_reached(self, day: date, now: pd.Timestamp | None) -> pd.Timestamp:
        """Return `now`, or a later time that is known to have passed for this day. No step before it may change."""
        real_time = pd.Timestamp.now("UTC")
        clock = self.clock_record(day)
        times = [now or real_time]
        if clock.is_real:
            times.append(real_time)
        if clock.reached:
            times.append(pd.Timestamp(clock.reached))
        if self.is_settled(day):
            # Two days after its UTC midnight, a day is over in every time zone.
            times.append(pd.Timestamp(day, tz="UTC") + pd.Timedelta(days=2))
        return max(times)

    # Records

    def store(self, day: date, record: Record) -> None:
        self.lake.write_arrays(self._path(record.FOLDER, day), pack(record))

    def plan_record(self, day: date, *, brief: bool = False) -> PlanRecord | None:
        """Read a live day's first plan. A `brief` one lacks the arrays that only delivery needs: most of its size."""
        skipped = (_POLICY_PREFIX,) if brief else ()
        arrays = self.lake.read_arrays(self._path(PlanRecord.FOLDER, day), skipped, _ROW_WISE_ARRAYS)
        if arrays is None:
            return None
        return replace(unpack(PlanRecord, upgrade_day_arrays(arrays)), strategy=self.strategy)

    def clock_record(self, day: date) -> ClockRecord:
        arrays = self.lake.read_arrays(self._path(ClockRecord.FOLDER, day))
        return ClockRecord() if arrays is None else unpack(ClockRecord, arrays)

    def settlement_basis(self, day: date) -> SettlementBasis | None:
        arrays = self.lake.read_arrays(self._path(SettlementBasis.FOLDER, day))
        if arrays is None:
            return None
        basis = unpack(SettlementBasis, arrays)
        return replace(basis, contents={name: str(value) for name, value in basis.contents.items()})

    def freeze(self, day: date) -> None:
        """Keep a day's settlement for good, because some of the readings behind it are about to be erased."""
        self.lake.write_arrays(self._path(_FROZEN_FOLDER, day), {"frozen": np.array(True)})

    def is_frozen(self, day: date) -> bool:
        return self.lake.read_arrays(self._path(_FROZEN_FOLDER, day)) is not None

    def closing_record(self, day: date) -> ClosingRecord | None:
        arrays = self.lake.read_arrays(self._path(ClosingRecord.FOLDER, day))
        return None if arrays is None else unpack(ClosingRecord, upgrade_day_arrays(arrays))

    def later_stages(self, day: date) -> tuple[Stage, ...]:
        """Read the plans that were made during a live day, in the order in which they were made."""
        stages: list[Stage] = []
        folder = self._path(_STAGES_FOLDER, day)
        while arrays := self.lake.read_arrays((*folder, len(stages)), by_rows=_ROW_WISE_ARRAYS):
            stages.append(unpack(Stage, arrays))
        return tuple(stages)

    def store_latest_stage(self, trading_day: TradingDay) -> None:
        number = len(trading_day.later) - 1
        path = (*self._path(_STAGES_FOLDER, trading_day.day), number)
        self.lake.write_arrays(path, pack(trading_day.later[number]))

    # A trading day's results

    def write_decision(
        self,
        day: date,
        decision: Decision,
        fingerprint: str,
        fallback: str = "",
        labels: Mapping[str, object] | None = None,
    ) -> None:
        """Write the day-ahead bid, the strategy's own tables, and the row of `decisions` that describes them."""
        if BLOCKS not in decision.tables:
            self.delete(BLOCKS, day)
        for table, frame in decision.tables.items():
            self.write(table, day, frame)
        self.write("bids", day, decision.bid)
        self.write("decisions", day, _one_row(_decision_fields(decision, fingerprint, fallback, labels)))

    def write_secondary_bids(self, trading_day: TradingDay) -> None:
        columns = ["start", "end", "price_eur_per_mwh", "volume_kwh"]
        bids = [
            curves[columns].assign(auction=auction)
            for auction, curves in trading_day.curves.items()
            if auction != DAY_AHEAD
        ]
        if bids:
            self.write(INTRADAY_BIDS, trading_day.day, pd.concat(bids))

    def write_offers(self, trading_day: TradingDay, decisions: Mapping[str, ReserveDecision]) -> None:
        """Write the offers of all reserve markets, and a row of `reserve_decisions` for each of these markets."""
        self.write(RESERVE_BIDS, trading_day.day, joined_offers(trading_day.offers))
        rows = [
            {"market": market, **_FIGURES_WITHOUT_A_SOLVER, **decision.figures, "notes": "\n".join(decision.notes)}
            for market, decision in decisions.items()
        ]
        self.write(RESERVE_DECISIONS, trading_day.day, pd.DataFrame(rows).drop(columns="vss_eur"))

    def write_trades(self, trading_day: TradingDay, *, is_current_bid: bool = True) -> None:
        """Write `positions`, unless the only trade follows from the table `bids` and the prices."""
        trades = trading_day.trades
        if is_current_bid and len(trades) < 2 and not any(trade.confirmed for trade in trades):
            return
        positions = np.cumsum([trade.volume_kwh for trade in trades], axis=0)
        parts = [
            pd.DataFrame({"start": trading_day.terms.starts, **vars(trade), "position_kwh": position})
            for trade, position in zip(trades, positions, strict=True)
        ]
        table = pd.concat(parts, ignore_index=True)
        stored = self.read("positions", trading_day.day)
        if stored.empty or digest(stored[table.columns]) != digest(table):
            self.write("positions", trading_day.day, table)

    def write_plans(self, trading_day: TradingDay) -> None:
        """Write when and why the day was planned again."""
        if not trading_day.later:
            return
        starts = trading_day.terms.starts[[stage.step for stage in trading_day.later]]
        reasons = [stage.reason for stage in trading_day.later]
        self.write("plans", trading_day.day, pd.DataFrame({"start": starts, "reason": reasons}))

    def write_setpoints(self, trading_day: TradingDay, first_step: int = 0) -> None:
        """Write each step's setpoints from the plan that holds in it. The stored rows before `first_step` stay."""
        day = trading_day.day
        starts = trading_day.terms.starts
        ids = trading_day.fleet.devices.ids
        plan = combined_plan(trading_day.stages, self.lake.room) if trading_day.later else trading_day.plan
        columns = {"energy_kwh": plan.energy_kwh, "level_kwh": plan.level_kwh}
        if first_step:
            devices = pd.Index(ids, name="device_id")
            stored, row_count = self.read_by_step("setpoints", day, devices, starts, list(columns))
            if row_count == len(ids) * len(starts):
                is_over = np.arange(len(starts)) < first_step
                for kept, planned in zip(stored, columns.values(), strict=True):
                    for rows in row_blocks(len(ids)):
                        kept[rows] = np.where(is_over, kept[rows], planned[rows])
                columns = dict(zip(columns, stored, strict=True))
        self.write("setpoints", day, _long_table("device_id", ids, starts, columns))

    def write_settlement(
        self, trading_day: TradingDay, delivery: Delivery, settlement: Settlement, labels: Mapping[str, object]
    ) -> None:
        """Write the tables of a settled day. `labels` are further columns of its row in `evaluations`."""
        day = trading_day.day
        fleet = trading_day.fleet
        starts = trading_day.terms.starts

        by_device = {
            "energy_kwh": delivery.energy_kwh,
            "level_kwh": delivery.level_kwh,
            "unserved_kwh": delivery.unserved_kwh,
        }
        self.write("deliveries", day, _long_table("device_id", fleet.devices.ids, starts, by_device))
        self.write("settlements", day, settlement.steps)
        if settlement.network:
            for table, frame in settlement.network.tables.items():
                self.write(table, day, frame)
        by_home = {"flow_kwh": delivery.flow_kwh, "curtailed_kwh": delivery.curtailed_kwh}
        if delivery.reserves:
            by_home["counterflow_kwh"] = delivery.reserves.counterflow_kwh
            self._write_reserves(trading_day, settlement)
        self.write("home_flows", day, _long_table("home_id", fleet.homes.ids, starts, by_home))
        self.write("home_costs", day, settlement.homes)
        self._write_sharing("sharing", trading_day, settlement)

        evaluation: dict[str, object] = {**settlement.figures, **labels}
        if self.mode == "live":
            evaluation["shadow"] = self.is_shadow(day)
        evaluation["version"] = _code_version()
        self.write("evaluations", day, _one_row(evaluation))

    def write_own_rule(self, trading_day: TradingDay, delivery: Delivery, settlement: Settlement) -> None:
        """Write each home's flows and costs in the simulation of a live day under the devices' own rules."""
        day = trading_day.day
        by_home = {"flow_kwh": delivery.flow_kwh, "curtailed_kwh": delivery.curtailed_kwh}
        flows = _long_table("home_id", trading_day.fleet.homes.ids, trading_day.terms.starts, by_home)
        self.write(OWN_RULE_FLOWS, day, flows)
        self.write(OWN_RULE_COSTS, day, settlement.homes)
        self._write_sharing(OWN_RULE_SHARING, trading_day, settlement)

    def withdraw_settlement(self, day: date) -> None:
        """Delete a day's settlement. Call it before replacing anything that the settlement rests on."""
        self.lake.delete_arrays(self._path(ClosingRecord.FOLDER, day))
        for table in SETTLEMENT_TABLES:
            self.delete(table, day)

    def _write_reserves(self, trading_day: TradingDay, settlement: Settlement) -> None:
        reserves = settlement.reserves
        assert reserves is not None
        devices = trading_day.fleet.devices
        battery_ids = devices.ids[devices.roles.cycling]

        def holdings() -> Iterator[Rows]:
            for product in reserves.steps["product"].unique():
                row = PRODUCTS.index(product)
                columns = {"held_kw": reserves.held_kw[row], "reserve_eur": reserves.battery_eur[row]}
                for part in _long_table("device_id", battery_ids, trading_day.terms.starts, columns):
                    yield part | {"product": pa.repeat(product, len(part["start"]))}

        self.write(RESERVE_HOLDINGS, trading_day.day, holdings())
        self.write(RESERVE_SETTLEMENTS, trading_day.day, reserves.steps)

    def _write_sharing(self, table: str, trading_day: TradingDay, settlement: Settlement) -> None:
        shared = settlement.sharing
        if not shared:
            self.delete(table, trading_day.day)
            return
        by_member = {"received_kwh": shared.received_kwh, "given_kwh": shared.given_kwh}
        member_ids = trading_day.fleet.homes.ids[shared.members.home]
        self.write(table, trading_day.day, _long_table("home_id", member_ids, trading_day.terms.starts, by_member))

    def _path(self, folder: str, day: date) -> tuple[Any, ...]:
        return folder, self.mode, self.strategy, day


def decision_row(
    decision: Decision, fingerprint: str, fallback: str = "", labels: Mapping[str, object] | None = None
) -> pd.DataFrame:
    """Return the row of `decisions` that describes a bid. `labels` are further columns."""
    return pd.DataFrame([_decision_fields(decision, fingerprint, fallback, labels)])


def _decision_fields(
    decision: Decision, fingerprint: str, fallback: str, labels: Mapping[str, object] | None
) -> dict[str, object]:
    return {
        **_FIGURES_WITHOUT_A_SOLVER,
        **decision.figures,
        "fallback": fallback,
        "notes": "\n".join(decision.notes),
        "version": _code_version(),
        "fingerprint": fingerprint,
        **(labels or {}),
    }


def _one_row(fields: Mapping[str, object]) -> Rows:
    return {name: [value] for name, value in fields.items()}


def live_ledgers(lake: Lake, first: date | None = None, last: date | None = None) -> list[tuple[date, Ledger]]:
    """List the live days that have a bid, in order, with each day's driver before its shadows."""
    columns = ["delivery_day", "shadow", "strategy"]
    rows = lake.read("decisions", first, last, "live").reindex(columns=columns)
    rows["shadow"] = rows.shadow.isin([True])
    rows = rows.sort_values(columns)
    return [(row.delivery_day, Ledger(lake, "live", row.strategy)) for row in rows.itertuples()]


def _long_table(
    id_column: str, ids: Names, starts: pd.DatetimeIndex, columns: Mapping[str, Floats]
) -> Iterator[dict[str, Any]]:
    """Yield [id, step] arrays as a table with a row for each id and step, in parts. The arrays may be on disk."""
    for first in range(0, max(len(ids), 1), _IDS_AT_ONCE):
        rows = slice(first, first + _IDS_AT_ONCE)
        id_numbers, steps = np.indices((len(ids[rows]), len(starts)), np.int32).reshape(2, -1)
        part = {"start": pa.array(starts).take(steps), id_column: pa.array(ids[rows], pa.string()).take(id_numbers)}
        for name, values in columns.items():
            part[name] = values[rows].ravel()
        yield part


def _code_version() -> str:
    # Imported here because it reads all the source, which `dispatch` has no time for.
    from flows.runtime.version import VERSION

    return VERSION
