"""The live plan after the auction."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from flows.books.actuals import auction_prices, view
from flows.books.forecast import load_outlook
from flows.books.ledger import Ledger
from flows.books.levels import expected_start
from flows.books.run import Run
from flows.books.serialization import digest
from flows.books.settlement import Cleared
from flows.books.strategy import resolve
from flows.books.terms import terms_on
from forecasting.scenarios.types import Scenarios
from optimization.delivery.step import Commitment
from optimization.market.blocks import BLOCKS, cleared_position_kwh
from optimization.strategies.interface import Situation
from storage.errors import InputError
from storage.workspace import Workspace, open_workspace


def plan_day(run: Run, day: date, strategy: str, seconds: float | None = None) -> bool:
    """Write the setpoints for the cleared position. False while the auction's prices are not in."""
    return cleared_day(open_workspace(run.workspace), run, day, strategy, seconds) is not None


def cleared_day(
    workspace: Workspace, run: Run, day: date, strategy: str, seconds: float | None = None
) -> Cleared | None:
    """The stored plan for the auction's prices, which is made first if there is none. None while they are not in."""
    ledger = Ledger(workspace.lake, run.mode, strategy)
    planned = ledger.planned(day)
    if planned is None or day not in ledger.days("decisions"):
        raise InputError(f"There is no live bid of {strategy} for {day}. Make one with `flexbid run --day {day}`.")
    choice, fleet = resolve(workspace.settings, planned.delivers_as), planned.fleet
    terms = replace(
        terms_on(workspace, day, replace(choice.options, learn_premiums=False), run.cutoff(day)),
        planning_short_eur_per_mwh=planned.short_premium_eur_per_mwh,
        planning_long_eur_per_mwh=planned.long_discount_eur_per_mwh,
    )
    prices = auction_prices(terms, view(workspace, terms, run.now))
    if prices is None:
        return None
    commitment = Commitment(
        cleared_position_kwh(terms, ledger.read("bids", day), ledger.read(BLOCKS, day), prices), prices
    )
    if planned.prices_digest != digest(commitment):
        start, eve = expected_start(workspace, ledger, day, fleet, min(run.now or terms.starts[0], terms.starts[0]))
        situation = Situation(fleet, terms, choice.options, _Deferred(run, day), start, eve, seconds)
        plan = choice.strategy.replan(situation, planned.plan, commitment)
        start = planned.start if plan is planned.plan else start
        planned = replace(planned, start=start, plan=plan, prices_digest=digest(commitment))
        ledger.write_setpoints(day, fleet, terms, plan)
        ledger.keep(day, planned)
    return Cleared(day, choice, fleet, terms, commitment, planned.plan, planned.start, workspace.settings.market)


@dataclass(frozen=True)
class _Deferred:
    """An outlook that is read only if it is used. A bid from history alone has none."""

    run: Run
    day: date

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        return load_outlook(self.run, self.day).scenarios(kind, count, models)
