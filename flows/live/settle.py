"""Settles live days, so that the books are a function of the stored records.

A day is settled on the settings that it was bid on, and again when anything that it depends on has changed (`basis`).
That includes what the day before left it, so a correction runs forward until a day opens as it did before. `backlog`
knows which days need looking at.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from flows.day.actuals import Actuals, MissingInputs, day_view, read_actuals, stock_price
from flows.day.awards import reserve_results
from flows.day.ledger import DECISION_REVISIONS, OWN_RULE_COSTS, OWN_RULE_FLOWS, Ledger, live_ledgers
from flows.day.loading import workspace_for_day
from flows.day.metered import connection_flows, recorded_energy
from flows.day.position import SAME_EUR
from flows.day.records import SettlementBasis
from flows.day.sent import SentBids, position_doubts, standing_bids
from flows.day.settlement import DayOutcome, SettledDay, book_settlement, simulate_and_settle
from flows.day.trading_day import TradingDay
from flows.live.backlog import Backlog
from flows.live.basis import (
    INHERITED,
    MONEY_ONLY,
    OPENING,
    OWN_RULE,
    Opening,
    contents_of,
    count_input_rows,
    damaged_inputs,
    is_same_state,
    opening_of,
    starts_elsewhere,
    time_of_settlement,
)
from flows.live.own_rule import settle_under_own_rule, with_own_rule_costs
from flows.live.plan import cleared_day
from flows.live.recovery import NO_BID_NOTE, is_after_rehearsal, open_day_without_bid
from flows.live.revisions import restore_decisions
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from flows.runtime.version import VERSION
from storage import calendar
from storage.inputs.store import newest
from storage.known.filling import setpoints_stand_in
from storage.lake.lease import WriteRefusedError
from storage.notices import Notice
from storage.serialization import digest
from storage.workspace import OpenedWorkspace

_ONE_DAY = timedelta(1)
_REQUIRED_TABLES = (
    "evaluations",
    "settlements",
    "deliveries",
    "home_costs",
    "home_flows",
    OWN_RULE_COSTS,
    OWN_RULE_FLOWS,
)
_LOST = "lost records"


@dataclass(frozen=True)
class _DayCheck:
    """What came of looking at one strategy's day."""

    outcome: DayOutcome | None = None
    """What to tell the user, if anything."""
    is_waiting: bool = False
    """The day could not be brought up to date, so it stays due."""
    has_changed: bool = False


_WAITING = _DayCheck(is_waiting=True)


def settle_open_days(context: RunContext) -> list[DayOutcome]:
    """Settle every past live day that is not settled yet, or whose inputs have changed. Today is only planned.

    A day that fails holds up no other. A day's driver goes first, since a new shadow starts from its levels.
    """
    workspace = context.open_workspace()
    with workspace.lock("live"):
        live_days = sorted(
            {*workspace.lake.days("decisions", "live"), *workspace.lake.days(DECISION_REVISIONS, "live")}
        )
        if not live_days:
            return []
        today = calendar.local_day(workspace.settings.site, context.now) if context.now else live_days[-1] + _ONE_DAY
        backlog = Backlog.load(workspace.lake)
        backlog.take_in_changes(workspace, live_days[0], today, context.now)
        return list(_SettlementPass(context, workspace, backlog, live_days, today).run())


def settle_live_day(
    context: RunContext, ledger: Ledger, trading_day: TradingDay, opening: Opening, *, keep_deliveries: bool
) -> SettledDay | None:
    """Compute a live day's settlement, or return None while readings or prices are missing. Nothing is stored.

    With `keep_deliveries`, the stored deliveries are only priced.
    """
    actuals = _live_actuals(context, ledger, trading_day, opening)
    if actuals is None:
        return None
    if keep_deliveries:
        actuals = _with_stored_deliveries(ledger, trading_day, actuals)
    elif not np.array_equal(trading_day.commitment.price_eur_per_mwh, actuals.prices.day_ahead):
        actuals = _with_deliveries_as_steered(context, trading_day, opening, actuals)
    return simulate_and_settle(trading_day, opening.state, actuals, parallel_map=context.executor.distribute)


def book_live_day(
    context: RunContext, draft: Ledger, settled: SettledDay, opening: Opening, sent: SentBids
) -> DayOutcome:
    """Replace a live day's settlement, and that under the own rule.

    `draft` is a transaction's ledger, so nobody sees the day half replaced.
    """
    trading_day = settled.trading_day
    workspace = trading_day.workspace
    day = trading_day.day
    contents = contents_of(workspace, draft, day, trading_day.fleet, opening, context.now, context.executor.distribute)
    own_rule = settle_under_own_rule(context, draft, settled, opening)

    draft.withdraw_settlement(day)
    outcome = book_settlement(draft, with_own_rule_costs(settled, own_rule), digest(VERSION, workspace.terms, contents))
    draft.write_own_rule(own_rule.trading_day, own_rule.delivery, own_rule.settlement)
    settled_at = time_of_settlement(context.now)
    draft.store(day, SettlementBasis({}, opening.state, settled_at, contents, sent, own_rule.carry_over))
    return outcome


@dataclass
class _SettlementPass:
    """Works through the due days from the oldest, and makes the next day due wherever one changes."""

    context: RunContext
    workspace: OpenedWorkspace
    backlog: Backlog
    live_days: list[date]
    """The days with a row in `decisions`, or a copy of one, when the pass began."""
    today: date
    visited: set[date] = field(default_factory=set)
    rehearsed: dict[date, bool] = field(default_factory=dict)

    def run(self) -> Iterator[DayOutcome]:
        while due := [day for day in self.backlog.days - self.visited if day <= self.today]:
            day = min(due)
            if self._is_rehearsal_gap(day):
                self.backlog.days.discard(day)
                continue
            day_before = day - _ONE_DAY
            if day_before not in self.visited and self._has_lost_its_end(day_before):
                self.backlog.add([day_before])
                continue

            self.visited.add(day)
            following = self._days_reached_by(day)
            not_yet_due = following - self.backlog.days
            # They are stored as due first, in case the run is killed between this day and the next.
            self.backlog.add(following)
            checks = self._check_day(day)
            yield from (check.outcome for check in checks if check.outcome)
            if not any(check.is_waiting for check in checks):
                self.backlog.days.discard(day)
            if not any(check.has_changed or check.is_waiting for check in checks):
                self.backlog.days -= not_yet_due
        self.backlog.store()

    def _check_day(self, day: date) -> list[_DayCheck]:
        lake = self.workspace.lake
        checks = []
        try:
            if notices := restore_decisions(lake, day):
                checks.append(_DayCheck(DayOutcome(day, "", np.nan, notices=tuple(notices))))
            ledgers = live_ledgers(lake, day, day)
            if (
                not ledgers
                and self._is_over_and_metered(day)
                and open_day_without_bid(self.context, self.workspace, day)
            ):
                ledgers = live_ledgers(lake, day, day)
        except WriteRefusedError:
            raise
        except Exception as error:
            return [*checks, _failed(day, "", error)]

        for _, ledger in ledgers:
            try:
                checks.append(_settle_if_due(self.context, self.workspace, ledger, day, is_over=day < self.today))
            except WriteRefusedError:
                raise
            except Exception as error:
                checks.append(_failed(day, ledger.strategy, error))
        return checks if ledgers else [*checks, _WAITING]

    def _days_reached_by(self, day: date) -> set[date]:
        """Return the next day, and the one after it if that begins within 24 hours, since gaps are filled from then."""
        site = self.workspace.settings.site
        next_day = day + _ONE_DAY
        length = calendar.day_start(site, next_day + _ONE_DAY) - calendar.day_start(site, next_day)
        return {next_day, next_day + _ONE_DAY} if length < pd.Timedelta(hours=24) else {next_day}

    def _has_lost_its_end(self, day: date) -> bool:
        """Tell whether a day lacks a record that the next one opens with, and that settling it would write."""
        lake = self.workspace.lake
        ledgers = [ledger for _, ledger in live_ledgers(lake, day, day)]
        if len(ledgers) < lake.read(DECISION_REVISIONS, day, day, "live", columns=["strategy"]).strategy.nunique():
            return True
        return any(not (ledger.closing_record(day) and ledger.settlement_basis(day)) for ledger in ledgers)

    def _is_over_and_metered(self, day: date) -> bool:
        return day < self.today and self._metered_until is not None and day <= self._metered_until

    @cached_property
    def _metered_until(self) -> date | None:
        end = newest(self.workspace, "meters", self.context.now)
        return None if end is None else calendar.local_day(self.workspace.settings.site, end)

    def _is_rehearsal_gap(self, day: date) -> bool:
        """Tell whether a day with no bid follows a rehearsal, which commits a run on the real clock to nothing."""
        position = bisect_left(self.live_days, day)
        if self.context.is_rehearsal or position == 0 or self.live_days[position : position + 1] == [day]:
            return False
        previous_day = self.live_days[position - 1]
        if previous_day not in self.rehearsed:
            self.rehearsed[previous_day] = is_after_rehearsal(self.workspace, previous_day)
        return self.rehearsed[previous_day]


def _failed(day: date, strategy: str, error: Exception) -> _DayCheck:
    failure = Notice.warning("not_settled", f"Not settled. {describe(error)}")
    return _DayCheck(DayOutcome(day, strategy, np.nan, notices=(failure,)), is_waiting=True)


def _settle_if_due(
    context: RunContext, workspace: OpenedWorkspace, ledger: Ledger, day: date, *, is_over: bool
) -> _DayCheck:
    if ledger.is_frozen(day):
        return _DayCheck()
    workspace = workspace_for_day(workspace, ledger, day)
    previous = ledger.read("evaluations", day)
    basis = ledger.settlement_basis(day)
    is_from_earlier_release = len(previous) > 0 and "own_rule_eur" not in previous.dropna(axis=1)
    if basis is None and is_from_earlier_release:
        # Its result could not be reproduced, or what it rested on is lost. It waits for `flexbid resettle`.
        return _DayCheck()
    if basis and context.now and context.now < pd.Timestamp(basis.as_of):
        return _WAITING
    if not is_over:
        cleared_day(workspace, context, day, ledger.strategy)
        return _WAITING
    if (basis or len(previous)) and (damaged := damaged_inputs(workspace, day, basis)):
        text = f"Its settlement stands, since files of its {damaged} are damaged or missing. Run `flexbid verify`."
        notice = Notice.warning("settlement_held", text)
        return _DayCheck(DayOutcome(day, ledger.strategy, np.nan, notices=(notice,)), is_waiting=True)

    changed = {_LOST}
    if basis and _is_whole(ledger, day, basis) and (record := ledger.plan_record(day, brief=True)):
        opening = opening_of(workspace, ledger, day, record.fleet, context.now)
        contents = contents_of(workspace, ledger, day, record.fleet, opening, context.now, context.executor.distribute)
        if basis.contents:
            changed = {name for name in (*contents, *basis.contents) if contents.get(name) != basis.contents.get(name)}
        else:
            changed = _changed_since_earlier_release(workspace, ledger, day, basis, opening, context.now)
            if not changed:
                return _adopt(ledger, day, replace(basis, contents=contents), opening)
        if basis.own_rule is None:  # An earlier release settled it, and that is not redone only for the own rule.
            changed.discard(OWN_RULE)
        if not changed:
            return _DayCheck()
        del record, opening  # They have a row for every device, and `_settle` reads its own.
    return _settle(context, workspace, ledger, day, changed, previous.total_eur.item() if len(previous) else None)


def _settle(
    context: RunContext,
    workspace: OpenedWorkspace,
    ledger: Ledger,
    day: date,
    changed: set[str],
    previous_eur: float | None,
) -> _DayCheck:
    trading_day = cleared_day(workspace, context, day, ledger.strategy, must_store=True)
    if trading_day is None:
        return _WAITING
    opening = opening_of(workspace, ledger, day, trading_day.fleet, context.now)
    # A price cannot change what the devices did.
    keep_deliveries = changed <= MONEY_ONLY and not starts_elsewhere(ledger, day, opening)
    settled = settle_live_day(context, ledger, trading_day, opening, keep_deliveries=keep_deliveries)
    if settled is None:
        return _WAITING
    with ledger.transaction() as draft:
        outcome = book_live_day(context, draft, settled, opening, standing_bids(ledger, trading_day))
    if previous_eur is None:
        return _DayCheck(outcome, has_changed=True)
    if changed <= INHERITED and abs(outcome.total_eur - previous_eur) < SAME_EUR:
        return _DayCheck(has_changed=True)
    notice = Notice.info("settled_again", f"It was {previous_eur:z.2f} EUR before {_describe_change(changed)}.")
    return _DayCheck(replace(outcome, notices=(notice, *outcome.notices)), has_changed=True)


def _describe_change(changed: set[str]) -> str:
    if _LOST in changed:
        return "a record of it was lost"
    if own_inputs := changed - INHERITED:
        return f"its {' and '.join(sorted(own_inputs))} changed"
    return "an earlier day changed what it opens with"


def _is_whole(ledger: Ledger, day: date, basis: SettlementBasis) -> bool:
    """Tell whether all records of a day's settlement are there. An earlier release wrote fewer tables."""
    tables = _REQUIRED_TABLES if basis.own_rule else ("deliveries",)
    has_tables = all(day in ledger.days(table) for table in tables)
    return has_tables and ledger.is_settled(day) and ledger.closing_record(day) is not None


def _changed_since_earlier_release(
    workspace: OpenedWorkspace,
    ledger: Ledger,
    day: date,
    basis: SettlementBasis,
    opening: Opening,
    as_of: pd.Timestamp | None,
) -> set[str]:
    """Return what new data has changed of a day whose basis counts rows. The upgrade itself is no change."""
    rows = count_input_rows(workspace, ledger, day, as_of)
    changed = {kind for kind in (*rows, *basis.rows) if rows.get(kind, 0) != basis.rows.get(kind, 0)}
    if opening.follows_correction and not is_same_state(opening.state, basis.start):
        changed.add(OPENING)
    return changed


def _adopt(ledger: Ledger, day: date, basis: SettlementBasis, opening: Opening) -> _DayCheck:
    """Keep an earlier release's settlement, and watch its contents from here on."""
    ledger.store(day, basis)
    if is_same_state(opening.state, basis.start) or basis.start.peaks is None:
        return _DayCheck()
    text = (
        "An earlier release settled it from other levels or peaks than the days before it now leave. It keeps its "
        f"total. `flexbid resettle {day} {day}` shows the difference."
    )
    return _DayCheck(DayOutcome(day, ledger.strategy, np.nan, notices=(Notice.warning("stale_opening", text),)))


def _live_actuals(context: RunContext, ledger: Ledger, trading_day: TradingDay, opening: Opening) -> Actuals | None:
    """Read the day's actuals, with what the real devices and the connection meters recorded."""
    workspace = trading_day.workspace
    fleet = trading_day.fleet
    terms = trading_day.terms
    as_of = context.now
    parallel_map = context.executor.distribute
    stock_price_eur_per_mwh = opening.stock_price_eur_per_mwh
    if stock_price_eur_per_mwh is None:
        stock_price_eur_per_mwh = stock_price(workspace, terms, as_of)
    actuals = read_actuals(workspace, fleet, terms, as_of, stock_price_eur_per_mwh, parallel_map)
    if isinstance(actuals, MissingInputs):
        return None

    notices = position_doubts(ledger, trading_day)
    notices += reserve_results(workspace, ledger, trading_day.day, as_of).warnings("its offers count as lost")
    if ledger.was_not_bid(trading_day.day):
        notices.insert(0, Notice.warning("no_bid", NO_BID_NOTE))
    if ledger.is_shadow(trading_day.day):
        notices.append(Notice.info("shadow", "This is a shadow, settled on simulated devices."))
    else:
        recorded_kwh = recorded_energy(workspace, fleet, terms.starts, as_of, parallel_map)
        if not len(fleet.devices):  # Then nothing is left to simulate.
            recorded_kwh = np.zeros((0, len(terms.starts)))
        flow_kwh = connection_flows(workspace, fleet, terms.starts, as_of, parallel_map)
        actuals = replace(actuals, recorded_kwh=recorded_kwh, flow_kwh=flow_kwh)
        actuals = _with_recorded_holdings(trading_day, actuals, as_of)
    if setpoints_stand_in(workspace, terms.starts, as_of, fleet.homes.ids):
        text = "Where no device energy was recorded, the homes' load is their meter less the setpoints."
        notices.append(Notice.info("setpoints_stand_in", text))
    return replace(actuals, notices=(*actuals.notices, *notices))


def _with_recorded_holdings(trading_day: TradingDay, actuals: Actuals, as_of: pd.Timestamp | None) -> Actuals:
    """Settle the reserves on what is on record as held. Only a day with no such record at all is simulated."""
    reserves = trading_day.terms.reserves
    if actuals.reserves is None or reserves is None or not reserves.awarded_kw.any():
        return actuals
    devices = trading_day.fleet.devices
    known = day_view(trading_day.workspace, trading_day.terms, as_of)
    held_kw = known.device_reserves(devices.ids[devices.roles.cycling])
    if held_kw is None:
        text = "There is no record of what the batteries held, so the reserves are settled on simulated holdings."
        return replace(actuals, notices=(*actuals.notices, Notice.warning("holdings_simulated", text)))
    activation = replace(actuals.reserves.activation, recorded_kw=held_kw)
    return replace(actuals, reserves=replace(actuals.reserves, activation=activation))


def _with_deliveries_as_steered(
    context: RunContext, trading_day: TradingDay, opening: Opening, actuals: Actuals
) -> Actuals:
    """Simulate the devices on the prices that they were steered by, for a day whose prices were corrected since."""
    as_steered = replace(actuals.realized, price_eur_per_mwh=trading_day.commitment.price_eur_per_mwh[None])
    delivery = simulate_and_settle(
        trading_day, opening.state, replace(actuals, realized=as_steered), parallel_map=context.executor.distribute
    ).delivery
    return replace(
        actuals, delivered_kwh=delivery.energy_kwh, flow_kwh=delivery.flow_kwh, curtailed_kwh=delivery.curtailed_kwh
    )


def _with_stored_deliveries(ledger: Ledger, trading_day: TradingDay, actuals: Actuals) -> Actuals:
    day = trading_day.day
    starts = trading_day.terms.starts
    devices = pd.Index(trading_day.fleet.devices.ids, name="device_id")
    deliveries, row_count = ledger.read_by_step("deliveries", day, devices, starts, ["energy_kwh"])
    if not row_count:  # There are no devices, or the file is lost.
        return actuals
    actuals = replace(actuals, delivered_kwh=deliveries[0])

    homes = pd.Index(trading_day.fleet.homes.ids, name="home_id")
    columns = ["flow_kwh", "curtailed_kwh"]
    flows, row_count = ledger.read_by_step("home_flows", day, homes, starts, columns)
    if not row_count:  # The first release kept none.
        return actuals
    flow_kwh, curtailed_kwh = flows
    return replace(actuals, flow_kwh=flow_kwh, curtailed_kwh=curtailed_kwh)
