"""The live plan after the auction."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from flows.books.actuals import auction_prices, view
from flows.books.day import choice_and_terms, workspace_of
from flows.books.ledger import Ledger
from flows.books.levels import expected_start
from flows.books.position import traded_so_far
from flows.books.serialization import digest
from flows.books.settlement import Cleared
from flows.books.triggers import position_digest
from flows.runtime.context import RunContext
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats
from optimization.delivery.step import Commitment
from optimization.market.terms import Terms
from optimization.market.trades import Traded, bound_to_deliver
from optimization.strategies.interface import Narrowing, Situation
from storage.errors import InputError, WorkspaceBusyError
from storage.workspace import OpenedWorkspace, open_workspace


def plan_day(run: RunContext, day: date, strategy: str, seconds: float | None = None) -> bool:
    """Write the setpoints for the cleared position. False while the auction's prices are not in."""
    workspace = open_workspace(run.workspace)
    with workspace.lock("live"):
        return cleared_day(workspace, run, day, strategy, seconds) is not None


def cleared_day(
    workspace: OpenedWorkspace, run: RunContext, day: date, strategy: str, seconds: float | None = None
) -> Cleared | None:
    """The day on its own terms, with the plan for the auction's prices. None while they are not in.

    The plan is made first if there is none. It is stored unless another command holds the lock.
    """
    ledger = Ledger(workspace.lake, run.mode, strategy)
    with suppress(WorkspaceBusyError), workspace.lock("live", 0):
        return _cleared(workspace_of(workspace, ledger, day), run, ledger, day, seconds, store=True)
    return _cleared(workspace_of(workspace, ledger, day), run, ledger, day, seconds, store=False)


def _cleared(
    workspace: OpenedWorkspace, run: RunContext, ledger: Ledger, day: date, seconds: float | None, *, store: bool
) -> Cleared | None:
    planned = ledger.planned(day)
    if planned is None or ledger.read("decisions", day).empty:
        command = f"flexbid run --day {day}"
        raise InputError(f"There is no live bid of {ledger.strategy} for {day}. Make one with `{command}`.")
    (choice, terms), fleet = choice_and_terms(workspace, day, planned), planned.fleet
    now = ledger.reached(day, run.now)
    over, passed = int(terms.starts.searchsorted(now)), min(now, pd.Timestamp.now("UTC"))
    if store and passed > terms.starts[0]:
        ledger.keep(day, replace(ledger.clock(day), reached=passed.isoformat()))
    prices = auction_prices(terms, known := view(workspace, terms, run.now))
    if prices is None:
        return None
    traded = traded_so_far(ledger, day, terms, known, prices)
    latest = Commitment(sum((each.volume_kwh for each in traded[1:]), traded[0].volume_kwh), prices)

    is_latest = (run.now or now) >= pd.Timestamp(planned.planned_at or 0, tz="UTC")
    is_news = is_latest and planned.prices_digest != digest(latest)
    if store and is_latest:
        ledger.write_trades(day, terms, traded)
    replans = is_news and not (planned.prices_digest and over)
    if is_news:
        terms = _bound_from(over, terms, prices, traded[1:])
        premiums = terms.planning_short_eur_per_mwh, terms.planning_long_eur_per_mwh
        planned = replace(planned, short_premium_eur_per_mwh=premiums[0], long_discount_eur_per_mwh=premiums[1])
    if replans:
        start, eve = expected_start(workspace, ledger, day, fleet, run.cutoff(day), ledger.is_shadow(day))
        # Trades may differ within a day-ahead product.
        by_step = terms.since(0) if len(traded) > 1 or traded[0].confirmed else terms
        outlook = StoredOutlook(run, day, planned.outlook)
        situation = Situation(fleet, by_step, choice.options, outlook, start, eve, seconds, room=workspace.lake.room)
        plan = choice.strategy.replan(situation, planned.plan, latest)
        planned = replace(planned, start=planned.start if plan is planned.plan else start, plan=plan, commitment=latest)
        planned = replace(planned, first_position=position_digest(Commitment(traded[0].volume_kwh, prices)))
    if is_news or planned.commitment is None:
        commitment = _from_step(planned.commitment or latest, latest, over)
        planned_at = min(run.now or now, passed).tz_convert("UTC").isoformat()
        planned = replace(planned, commitment=commitment, prices_digest=digest(latest), planned_at=planned_at)
        if store:
            with ledger.transaction() as draft:
                draft.keep(day, planned)
                if replans:
                    draft.write_setpoints(day, fleet, terms, planned.plan, over)
    assert planned.commitment is not None
    held = planned.commitment, planned.plan, planned.start
    return Cleared(day, choice, fleet, terms, *held, workspace, traded, ledger.stages(day))


def _bound_from(step: int, terms: Terms, prices: Floats, intraday: Sequence[Traded]) -> Terms:
    """Steps that have begun keep the premiums that they were steered by."""
    later = np.arange(len(prices)) >= step
    return bound_to_deliver(terms, prices, [replace(each, volume_kwh=each.volume_kwh * later) for each in intraday])


def _from_step(before: Commitment, after: Commitment, step: int) -> Commitment:
    position, price = (
        np.r_[getattr(before, name)[:step], getattr(after, name)[step:]]
        for name in ("position_kwh", "price_eur_per_mwh")
    )
    return replace(after, position_kwh=position, price_eur_per_mwh=price)


@dataclass(frozen=True)
class StoredOutlook:
    """An outlook that is read only if it is used. A bid from history alone has none."""

    run: RunContext
    day: date
    fingerprint: str

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        from flows.inputs.forecast import load_outlook  # The forecasts are slow to import, and `dispatch` needs none.

        return load_outlook(self.run, self.day, self.fingerprint).scenarios(kind, count, models)

    def narrowing(self) -> Narrowing:
        from flows.inputs.forecast import load_outlook
        from optimization.strategies.shards.forecasts import narrowing

        return narrowing(load_outlook(self.run, self.day, self.fingerprint))
