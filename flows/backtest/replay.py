"""One day of a backfill, from its bid to its settlement."""

from dataclasses import replace
from datetime import date, timedelta
from functools import partial

import numpy as np

from flows.books.actuals import actuals, stock_price, truth
from flows.books.forecast import load_outlook
from flows.books.ledger import VERSION, DayOutcome, Handover, Ledger
from flows.books.past_readings import past_readings
from flows.books.run import Run
from flows.books.serialization import digest
from flows.books.settlement import Cleared, close
from flows.books.strategy import resolve
from flows.books.terms import fleet_on, terms_on
from optimization.delivery.step import Commitment
from optimization.fleet import State
from optimization.market.blocks import BLOCKS, cleared_position_kwh
from optimization.strategies.interface import Situation
from storage.workspace import open_workspace

_TABLES = ("bids", "decisions", "setpoints", "deliveries", "settlements", "home_costs", "evaluations")


def replay_day(run: Run, day: date, strategy: str) -> DayOutcome:
    """It goes on from the day before if that is stored, and is skipped if nothing that it rests on has changed."""
    workspace = open_workspace(run.workspace)
    choice, ledger = resolve(workspace.settings, strategy), Ledger(workspace.lake, run.mode, strategy)
    fleet, terms = fleet_on(workspace, day, choice.options), terms_on(workspace, day, choice.options, run.cutoff(day))
    before, initial = ledger.closed(day - timedelta(1)), State.initial(fleet)
    handover = (
        before.handover if before else Handover(initial, initial, np.zeros(0), stock_price(workspace, terms, None))
    )
    actual = actuals(workspace, fleet, terms, None, handover.stock_price_eur_per_mwh)

    if not choice.strategy.sees_truth:
        outlook = load_outlook(run, day)
        expected, eve = handover.expected.of(fleet), handover.eve_price_eur_per_mwh
        situation = Situation(
            fleet, terms, choice.options, outlook, expected, eve, past=partial(past_readings, run, day, fleet)
        )
        seen, notes = outlook.fingerprint, tuple(outlook.notes)
    elif isinstance(actual, str):
        ledger.reopen(day)
        return DayOutcome(day, strategy, np.nan, notes=(f"There is no hindsight yet: {actual}.",))
    else:
        situation = Situation(fleet, terms, choice.options, truth(workspace, fleet, terms), handover.end.of(fleet))
        seen, notes = digest(situation.outlook), ()

    fingerprint, stored = (
        digest(VERSION, choice.base, choice.options, fleet, terms, seen, handover, actual),
        ledger.closed(day),
    )
    if stored and stored.fingerprint == fingerprint and all(day in ledger.days(table) for table in _TABLES):
        return DayOutcome(day, strategy, stored.total_eur, skipped=True)

    decision = choice.strategy.bid(situation)
    decision = replace(decision, notes=notes + decision.notes)
    ledger.reopen(day)
    ledger.write_decision(day, decision, fingerprint)
    if isinstance(actual, str):
        ledger.write_setpoints(day, fleet, terms, decision.plan)
        return DayOutcome(day, strategy, np.nan, notes=(*decision.notes, f"Settlement is pending: {actual}."))

    price, rejected = actual.prices.day_ahead, choice.options.rejected_block_share
    position = cleared_position_kwh(terms, decision.bid, decision.tables.get(BLOCKS), price, rejected)
    commitment = Commitment(position, price)
    plan = choice.strategy.replan(situation, decision.plan, commitment)
    ledger.write_setpoints(day, fleet, terms, plan)
    cleared = Cleared(day, choice, fleet, terms, commitment, plan, situation.start, workspace)
    outcome = close(ledger, cleared, handover.end.of(fleet), actual, fingerprint, digest(handover))
    return replace(outcome, notes=decision.notes + outcome.notes)


def stale_days(run: Run, after: date, strategy: str) -> list[date]:
    """The stored days that follow `after` without a break, if they began from other levels than it now leaves."""
    ledger = Ledger(open_workspace(run.workspace).lake, run.mode, strategy)
    last, following = ledger.closed(after), ledger.closed(after + timedelta(1))
    if following is None or (last is not None and following.inherited == digest(last.handover)):
        return []
    later = [day for day in ledger.days("evaluations") if day > after]
    return [day for number, day in enumerate(later, 1) if day == after + timedelta(number)]
