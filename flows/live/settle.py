"""Settles live days, each on the settings that it was bid on, and again when it gets a new input."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from flows.day.actuals import Actuals, MissingInputs, day_view, read_actuals, recorded_energy, stock_price
from flows.day.estimator import StateEstimator, previous_ledger
from flows.day.ledger import Ledger, live_ledgers
from flows.day.loading import workspace_for_day
from flows.day.records import SettlementBasis
from flows.day.settlement import DayOutcome, SettledDay, book_settlement, simulate_and_settle
from flows.day.trading_day import TradingDay
from flows.live.plan import cleared_day
from flows.live.revisions import unsent_revision
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from flows.runtime.version import VERSION
from optimization.arrays import Floats, Names
from optimization.fleet import State
from storage import calendar
from storage.known.filling import connection_kwh, setpoints_stand_in
from storage.known.view import count_rows
from storage.lake.lease import WriteRefusedError
from storage.notices import Notice
from storage.serialization import digest
from storage.workspace import OpenedWorkspace

# The kinds of input that settlement reads: those that change only the money, and those that change the deliveries.
PRICE_INPUTS = ("prices", "imbalance", "intraday", "trades")
DELIVERY_INPUTS = ("meters", "sessions", "levels", "device_energy", "limits", "outages")
SETTLEMENT_INPUTS = (*DELIVERY_INPUTS, *PRICE_INPUTS)
# A shadow strategy only bids beside the driver, which controls the devices. It has neither real devices nor a desk.
_DRIVER_ONLY_INPUTS = ("levels", "trades")


def settle_open_days(context: RunContext) -> list[DayOutcome]:
    """Settle every past live day that is not settled yet, or that has a new input. A day under way is only planned.

    A day that fails holds up no other. A day's driver goes first, since a new shadow starts from its levels.
    """
    workspace = context.open_workspace()
    outcomes = []
    with workspace.lock("live"):
        for day, ledger in live_ledgers(workspace.lake):
            try:
                outcome = _settle_if_due(context, workspace_for_day(workspace, ledger, day), ledger, day)
            except WriteRefusedError:
                raise
            except Exception as error:
                failure = Notice.warning("not_settled", f"Not settled. {describe(error)}")
                outcome = DayOutcome(day, ledger.strategy, np.nan, notices=(failure,))
            if outcome:
                outcomes.append(outcome)
    return outcomes


def settle_live_day(
    context: RunContext, ledger: Ledger, trading_day: TradingDay, *, keep_deliveries: bool
) -> tuple[State, SettledDay] | None:
    """Compute a live day's settlement, and return it with the state that the day began with. Nothing is stored.

    Return None while readings or prices are missing. With `keep_deliveries`, the stored deliveries are only priced.
    """
    actuals = _live_actuals(ledger, trading_day, context.now)
    if actuals is None:
        return None
    start = StateEstimator(trading_day.workspace, ledger, context.now).opening_state(trading_day.day, trading_day.fleet)
    if keep_deliveries:
        actuals = _with_stored_deliveries(ledger, trading_day, actuals)
        basis = ledger.settlement_basis(trading_day.day)
        if basis:
            start = replace(basis.start.of(trading_day.fleet), peaks=start.peaks)
    return start, simulate_and_settle(trading_day, start, actuals, parallel_map=context.executor.map)


def book_live_day(draft: Ledger, settled: SettledDay, start: State, as_of: pd.Timestamp | None) -> DayOutcome:
    """Replace a live day's settlement. `draft` is a transaction's ledger, so nobody sees the day half replaced."""
    workspace = settled.trading_day.workspace
    day = settled.trading_day.day
    basis = settlement_basis(workspace, draft, day, start, as_of)
    draft.withdraw_settlement(day)
    outcome = book_settlement(draft, settled, digest(VERSION, workspace.terms, basis.rows, start))
    draft.store(day, basis)
    return outcome


def settlement_basis(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, start: State, as_of: pd.Timestamp | None
) -> SettlementBasis:
    """Return what a settlement rests on, so that a later run can tell whether new inputs have come."""
    real_time = pd.Timestamp.now("UTC")
    settled_at = min(as_of or real_time, real_time)
    return SettlementBasis(_count_input_rows(workspace, ledger, day, as_of), start, settled_at.isoformat())


def position_doubts(ledger: Ledger, trading_day: TradingDay) -> list[Notice]:
    """Say where the desk may hold, or does hold, another position than the stored bid gives."""
    doubts = []
    if not trading_day.day_ahead_trade.confirmed:
        unsent = unsent_revision(ledger, trading_day.day)
        if unsent:
            doubts.append(Notice.info("unsent_revision", unsent))
    for trade in trading_day.trades:
        if trade.difference:
            doubts.append(Notice.warning("confirmation_differs", trade.difference))
    return doubts


def _settle_if_due(context: RunContext, workspace: OpenedWorkspace, ledger: Ledger, day: date) -> DayOutcome | None:
    today = date.max if context.now is None else calendar.local_day(workspace.settings.site, context.now)
    if day > today:
        return None
    previous = ledger.closing_record(day)
    changed = _changed_inputs(workspace, ledger, day, context.now) if previous else set(DELIVERY_INPUTS)
    if not changed:
        return None
    trading_day = cleared_day(workspace, context, day, ledger.strategy)
    if trading_day is None or day == today:
        return None

    # A price cannot change what the devices did.
    result = settle_live_day(context, ledger, trading_day, keep_deliveries=changed <= set(PRICE_INPUTS))
    if result is None:
        return None
    start, settled = result
    with ledger.transaction() as draft:
        outcome = book_live_day(draft, settled, start, context.now)
    if previous is None:
        return outcome
    text = f"It was {previous.total_eur:z.2f} EUR before new rows of {' and '.join(sorted(changed))} came."
    return replace(outcome, notices=(Notice.info("settled_again", text), *outcome.notices))


def _changed_inputs(workspace: OpenedWorkspace, ledger: Ledger, day: date, as_of: pd.Timestamp | None) -> set[str]:
    """Return the kinds of input that have changed since a day was settled."""
    basis = ledger.settlement_basis(day)
    if basis is None:
        # An earlier release settled it, and its result could not be reproduced. It waits for `flexbid resettle`.
        return set()
    if as_of and as_of < pd.Timestamp(basis.as_of):
        return set()
    rows = _count_input_rows(workspace, ledger, day, as_of)
    return {kind for kind in (*rows, *basis.rows) if rows.get(kind, 0) != basis.rows.get(kind, 0)}


def _count_input_rows(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, as_of: pd.Timestamp | None
) -> dict[str, int]:
    """Count the day's known rows of each kind of input. Kinds with none are left out."""
    site = workspace.settings.site
    portfolio = workspace.portfolio.on(day)
    step = pd.Timedelta(minutes=site.step_minutes)
    starts = calendar.day_starts(site, day)

    kinds = list(SETTLEMENT_INPUTS)
    if ledger.is_shadow(day):
        kinds = [kind for kind in kinds if kind not in _DRIVER_ONLY_INPUTS]
    if portfolio.follows_weather:
        kinds.append("weather")

    counts = {}
    for kind in kinds:
        # A level that was measured in the last half step before midnight gives the day's opening state.
        first = starts[0] - step / 2 if kind == "levels" else starts[0]
        count = count_rows(workspace, kind, as_of, first, starts[-1] + step, portfolio)
        if count:
            counts[kind] = count
    return counts


def _live_actuals(ledger: Ledger, trading_day: TradingDay, as_of: pd.Timestamp | None) -> Actuals | None:
    """Read the day's actuals, with what the real devices and the connection meters recorded."""
    workspace = trading_day.workspace
    fleet = trading_day.fleet
    terms = trading_day.terms
    actuals = read_actuals(workspace, fleet, terms, as_of, _stock_price_of_run(ledger, trading_day, as_of))
    if isinstance(actuals, MissingInputs):
        return None

    notices = position_doubts(ledger, trading_day)
    if ledger.is_shadow(trading_day.day):
        notices.append(Notice.info("shadow", "This is a shadow, settled on simulated devices."))
    else:
        metered = connection_kwh(workspace, terms.starts, as_of, fleet.homes.ids)
        actuals = replace(
            actuals,
            recorded_kwh=recorded_energy(fleet, day_view(workspace, terms, as_of)),
            flow_kwh=metered.reindex(columns=pd.Index(fleet.homes.ids)).to_numpy(float).T,
        )
    if setpoints_stand_in(workspace, terms.starts, as_of, fleet.homes.ids):
        text = "Where no device energy was recorded, the homes' load is their meter less the setpoints."
        notices.append(Notice.info("setpoints_stand_in", text))
    return replace(actuals, notices=(*actuals.notices, *notices))


def _stock_price_of_run(ledger: Ledger, trading_day: TradingDay, as_of: pd.Timestamp | None) -> float:
    """Return the price in EUR/MWh at which stored energy is valued.

    Consecutive days keep one price: that of this day's or the previous live day's settlement, or else a new one.
    """
    day = trading_day.day
    record = ledger.closing_record(day)
    if record is None:
        earlier_ledger, previous_day = previous_ledger(trading_day.workspace, ledger, day, ledger.is_shadow(day))
        record = earlier_ledger.closing_record(previous_day) if previous_day else None
    if record is None:
        return stock_price(trading_day.workspace, trading_day.terms, as_of)
    return record.carry_over.stock_price_eur_per_mwh


def _with_stored_deliveries(ledger: Ledger, trading_day: TradingDay, actuals: Actuals) -> Actuals:
    fleet = trading_day.fleet

    def by_step(rows: pd.DataFrame, id_column: str, ids: Names, column: str) -> Floats:
        table = rows.pivot(index=id_column, columns="start", values=column)
        return table.reindex(index=pd.Index(ids), columns=trading_day.terms.starts).to_numpy(float)

    deliveries = ledger.read("deliveries", trading_day.day)
    actuals = replace(actuals, delivered_kwh=by_step(deliveries, "device_id", fleet.devices.ids, "energy_kwh"))
    flows = ledger.read("home_flows", trading_day.day)
    if flows.empty:  # The first release kept none.
        return actuals
    return replace(
        actuals,
        flow_kwh=by_step(flows, "home_id", fleet.homes.ids, "flow_kwh"),
        curtailed_kwh=by_step(flows, "home_id", fleet.homes.ids, "curtailed_kwh"),
    )
