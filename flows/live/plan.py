"""The live plan after the auction."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from flows.books.actuals import auction_prices, view
from flows.books.day import choice_and_terms, workspace_of
from flows.books.forecast import load_outlook
from flows.books.ledger import Ledger
from flows.books.levels import expected_start
from flows.books.run import Run
from flows.books.serialization import digest
from flows.books.settlement import Cleared
from forecasting.scenarios.types import Scenarios
from optimization.delivery.step import Commitment
from optimization.market.blocks import BLOCKS, cleared_position_kwh
from optimization.market.trades import Traded
from optimization.strategies.interface import Situation
from storage.calendar import DAY_AHEAD
from storage.errors import InputError, WorkspaceBusyError
from storage.workspace import Workspace, open_workspace


def plan_day(run: Run, day: date, strategy: str, seconds: float | None = None) -> bool:
    """Write the setpoints for the cleared position. False while the auction's prices are not in."""
    workspace = open_workspace(run.workspace)
    with workspace.lock("live"):
        return cleared_day(workspace, run, day, strategy, seconds) is not None


def cleared_day(
    workspace: Workspace, run: Run, day: date, strategy: str, seconds: float | None = None
) -> Cleared | None:
    """The day on its own terms, with the plan for the auction's prices. None while they are not in.

    The plan is made first if there is none. It is stored unless another command holds the lock.
    """
    ledger = Ledger(workspace.lake, run.mode, strategy)
    with suppress(WorkspaceBusyError), workspace.lock("live", 0):
        return _cleared(workspace_of(workspace, ledger, day), run, ledger, day, seconds, store=True)
    return _cleared(workspace_of(workspace, ledger, day), run, ledger, day, seconds, store=False)


def _cleared(
    workspace: Workspace, run: Run, ledger: Ledger, day: date, seconds: float | None, *, store: bool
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
    prices = auction_prices(terms, view(workspace, terms, run.now))
    if prices is None:
        return None
    latest = Commitment(cleared_position_kwh(terms, ledger.read("bids", day), ledger.read(BLOCKS, day), prices), prices)

    is_news = planned.prices_digest != digest(latest) and (run.now or now) >= pd.Timestamp(
        planned.planned_at or 0, tz="UTC"
    )
    replans = is_news and not (planned.prices_digest and over)
    if replans:
        start, eve = expected_start(workspace, ledger, day, fleet, run.cutoff(day), ledger.is_shadow(day))
        situation = Situation(fleet, terms, choice.options, _Deferred(run, day, planned.outlook), start, eve, seconds)
        plan = choice.strategy.replan(situation, planned.plan, latest)
        planned = replace(planned, start=planned.start if plan is planned.plan else start, plan=plan, commitment=latest)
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
    return Cleared(day, choice, fleet, terms, *held, workspace, (Traded.at(DAY_AHEAD, latest.position_kwh, prices),))


def _from_step(before: Commitment, after: Commitment, step: int) -> Commitment:
    position, price = (
        np.r_[getattr(before, name)[:step], getattr(after, name)[step:]]
        for name in ("position_kwh", "price_eur_per_mwh")
    )
    return replace(after, position_kwh=position, price_eur_per_mwh=price)


@dataclass(frozen=True)
class _Deferred:
    """An outlook that is read only if it is used. A bid from history alone has none."""

    run: Run
    day: date
    fingerprint: str

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        return load_outlook(self.run, self.day, self.fingerprint).scenarios(kind, count, models)
