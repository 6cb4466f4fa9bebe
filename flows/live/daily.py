"""A live day: the bid before gate closure, the plan after the auction, and corrections in delivery."""

import math
import shlex
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from flows.books import ingest
from flows.books.forecast import forecast_day
from flows.books.ledger import DayOutcome
from flows.books.parameters import clock, strategy_names
from flows.books.run import Run
from flows.books.strategy import resolve
from flows.live.bid import bid_day
from flows.live.budget import FORECAST_BY, INGESTED_BY, SETTLED_BY, SOLVED_BY, Budget, budget_for
from flows.live.dispatch import dispatch
from flows.live.plan import plan_day
from flows.live.settle import settle_open_days
from flows.live.webhook import notify, reporting_failure
from flows.report import artifacts
from flows.report.table import sentences
from flows.runtime.deadline import within
from flows.runtime.faults import describe
from flows.runtime.runner import Engine, Outcome
from storage.calendar import check_step, gate_closure, local_day
from storage.errors import InputError
from storage.workspace import Workspace, open_workspace


@dataclass(frozen=True)
class LiveDay:
    """`rehearsed` is the time that a rehearsal's clock stands at. `warnings` gathers what went wrong on the way."""

    site: Workspace
    day: date
    strategies: list[str]
    rehearsed: pd.Timestamp | None
    warnings: list[str] = field(default_factory=list)

    @property
    def now(self) -> pd.Timestamp:
        return self.rehearsed or pd.Timestamp.now("UTC")

    @property
    def product(self) -> str:
        """A site on a tariff does not trade."""
        return "schedule" if self.site.settings.tariff else "bid"

    @property
    def view(self) -> Run:
        """What a step may see at this moment."""
        return Run(self.site.root, "live", self.now)


def run(
    engine: Engine,
    workspace: Path,
    day: date | None,
    strategy: str | None,
    now: datetime | None,
    due: pd.Timestamp | None = None,
) -> Outcome:
    with reporting_failure(engine, workspace, "run"):
        live = open_day(workspace, day, strategy, now, due)
        with live.site.lock("live"):
            budget = budget_for(live.site.settings.operations, live.day, live.now)
            _take_in(engine, live, budget)
            _forecast(engine, live, budget)
            settled = _settle(engine, live, budget)
            fallbacks = [label for name in live.strategies if (label := _bid(engine, live, name, budget))]
            for name in live.strategies:
                engine.publish(f"Publish the bid of {name}", artifacts.bid, live.view, live.day, name)
            _tell_settled(engine, live, settled)
            engine.publish("Publish the checks", artifacts.daily_checks, live.view, live.day, live.warnings)
    state = "Fallback" if fallbacks else "Warnings" if live.warnings else "Completed"
    return _close(engine, live, "run", state, [f"The {live.product} for {live.day} is stored.", *fallbacks])


def plan(
    engine: Engine,
    workspace: Path,
    day: date | None,
    strategy: str | None,
    now: datetime | None,
    due: pd.Timestamp | None = None,
) -> Outcome:
    with reporting_failure(engine, workspace, "plan"):
        live = open_day(workspace, day, strategy, now, due)
        with live.site.lock("live"):
            budget = Budget(60 * live.site.settings.operations.budget_minutes)
            _take_in(engine, live, budget)
            for name in live.strategies:
                if not engine.do(f"Plan {live.day} {name}", plan_day, live.view, live.day, name, budget.left(1)):
                    engine.say(waiting := f"The auction's prices for {live.day} are not in yet. Plan again later.")
                    return _close(engine, live, "plan", "AwaitingPrices", [waiting])
                engine.say(f"The setpoints of {name} for {live.day} follow the cleared position and the true prices.")
                engine.publish(f"Publish the plan of {name}", artifacts.plan, live.view, live.day, name)
    state = "Warnings" if live.warnings else "Completed"
    return _close(engine, live, "plan", state, [f"The setpoints for {live.day} are stored."])


def correct(engine: Engine, workspace: Path, strategy: str | None, now: datetime | None) -> pd.DataFrame:
    """The present step's setpoints. It takes no lock on the live results, so that it never waits for a bid."""
    live = open_day(workspace, None, strategy, now)
    if len(live.strategies) > 1:
        raise InputError("The devices can follow only one strategy. Give one name to --strategy.")
    for warning in ingest.take_inbox(engine, live.site.root, set_aside=True):
        engine.warn(warning)
    return dispatch(live.view, live.strategies[0])


def open_day(
    workspace: Path, day: date | None, strategy: str | None, now: datetime | None, due: pd.Timestamp | None = None
) -> LiveDay:
    """With no `day`, it is the one after `now`, or else after the time at which the run was `due`."""
    site = open_workspace(workspace)
    moment = clock(site, now)
    day = day or local_day(site.settings.site, moment if now or due is None else due) + timedelta(1)
    check_step(site.settings, day)
    strategies = strategy_names(site, strategy)
    for name in strategies:
        if resolve(site.settings, name).strategy.sees_truth:
            raise InputError(f"{name} knows what happened, so it cannot run live. Use it in `flexbid backfill`.")
    return LiveDay(site, day, strategies, moment if now else None)


def _take_in(engine: Engine, live: LiveDay, budget: Budget) -> None:
    root = live.site.root
    found = _attempt(
        engine, live, "Ingest the inbox", budget.left(INGESTED_BY / 2), ingest.take_inbox, engine, root, True
    )
    _warn(engine, live, *found or ())
    if ingest.uses_services(root):
        call = (ingest.fetch, engine, root, live.day, live.day, live.now)
        _warn(engine, live, *_attempt(engine, live, "Fetch prices and weather", budget.left(INGESTED_BY), *call) or ())


def _forecast(engine: Engine, live: LiveDay, budget: Budget) -> None:
    """What the forecast had to do without is a warning on the first day, and not on each day that it lasts."""
    made = _attempt(engine, live, f"Forecast {live.day}", budget.left(FORECAST_BY), forecast_day, live.view, live.day)
    eve = live.day - timedelta(1)
    told = "\n".join(live.site.lake.read("decisions", eve, eve, "live", columns=["notes"])["notes"])
    _warn(engine, live, *(f"Forecast: {note}." for note in (made.notes if made else ()) if note not in told))


def _settle(engine: Engine, live: LiveDay, budget: Budget) -> list[DayOutcome]:
    """Yesterday's settlement gives the levels that today began with, so it comes before the bid."""
    return _attempt(engine, live, "Settle earlier days", budget.left(SETTLED_BY), settle_open_days, live.view) or []


def _attempt(
    engine: Engine, live: LiveDay, name: str, seconds: float, function: Callable[..., Any], *arguments: Any
) -> Any:
    """A step that a bid can do without. If it fails or hangs, that is a warning, and the result is None."""
    try:
        return engine.do(name, within, seconds, function, *arguments)
    except Exception as error:
        _warn(engine, live, f"{name} failed. {describe(error)}")
        return None


def _bid(engine: Engine, live: LiveDay, strategy: str, budget: Budget) -> str:
    """Returns a sentence on the fallback, if the bid took one."""
    seconds = budget.left(SOLVED_BY) / (len(live.strategies) - live.strategies.index(strategy))
    bid = engine.do(f"Bid {live.day} {strategy}", bid_day, live.view, live.day, strategy, seconds)
    if bid.kept:
        engine.say(f"The gate for {live.day} has closed, so the stored {live.product} of {strategy} stands.")
    else:
        table = "setpoints" if live.site.settings.tariff else "desk"
        command = f"flexbid export {table} --day {live.day} --strategy {shlex.quote(strategy)}"
        engine.say(f"Made the {live.product} of {strategy} for {live.day}. `{command}` prints it.")
        engine.say(*(note for note in bid.notes if f"Forecast: {note}." not in live.warnings))
        if live.now > gate_closure(live.day) and not live.site.settings.tariff:
            _warn(engine, live, f"The gate for {live.day} had closed before the bid of {strategy} was ready.")
    if bid.fallback:
        engine.warn(fallback := f"The {live.product} of {strategy} fell back on {bid.fallback}.")
        return sentences([fallback, *bid.notes])
    return ""


def _tell_settled(engine: Engine, live: LiveDay, settled: list[DayOutcome]) -> None:
    for outcome in settled:
        if math.isnan(outcome.total_eur):
            _warn(engine, live, *(f"{outcome.day}, {outcome.strategy}: {note}" for note in outcome.notes))
        else:
            engine.say(f"Settled {outcome.day} for {outcome.strategy}: {outcome.total_eur:z.2f} EUR.", *outcome.notes)
            name = f"Publish the evaluation of {outcome.day} {outcome.strategy}"
            engine.publish(name, artifacts.settled_day, live.view, outcome.day, [outcome.strategy], True)


def _warn(engine: Engine, live: LiveDay, *warnings: str) -> None:
    for warning in warnings:
        live.warnings.append(warning)
        engine.warn(warning)


def _close(engine: Engine, live: LiveDay, flow: str, state: Any, findings: list[str]) -> Outcome:
    outcome = Outcome(state, sentences([*findings, *live.warnings]))
    if state != "Completed":
        notify(engine, live.site.root, flow, state, outcome.message)
    return outcome
