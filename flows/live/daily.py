"""A live day's flows: the bid before gate closure, and the plan after the auction."""

import math
import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from pathlib import Path

from flows.books import ingest
from flows.books.ledger import driver
from flows.books.position import DIFFERS
from flows.day.memory import require_memory
from flows.inputs.forecast import forecast_inputs, forecast_part, store_outlook
from flows.live.bid import FELL_BACK, bid_day
from flows.live.budget import FORECAST_BY, INGESTED_BY, SETTLED_BY, SOLVED_BY, Budget, budget_for
from flows.live.day import LiveDay, live_flow
from flows.live.plan import cleared_day, plan_day
from flows.live.replan import plan_again
from flows.live.revisions import unsent_revision, why_it_stands
from flows.live.settle import DELIVERED_ON, SETTLED_ON, doubts, settle_open_days
from flows.live.upgrade import days_without_terms, upgrade_books
from flows.report import artifacts
from flows.report.table import sentences
from flows.runtime.graph import Task
from flows.runtime.runner import Outcome, Runner
from storage.calendar import gate_closure, local_day, results_at

FORECASTS = {"load": "load", "pv": "PV", "price": "price", "devices": "devices"}
FORECAST_ON = ("meters", "weather", "prices", "sessions", "regressors", "forecasts")
BID_ON = ("imbalance", "levels")
PLANNED_ON = (*DELIVERED_ON, "prices", "weather", "intraday", "trades")


def run(runner: Runner, workspace: Path, day: date | None, strategy: str | None, now: datetime | None) -> Outcome:
    with live_flow("run", runner, workspace, day, strategy, now) as live:
        runner.info(*require_memory(live.site, live.day, live.strategies))
        budget = budget_for(live.site.settings.operations, live.day, live.now, live.site.settings.market)
        ingested = ingest_tasks(live, budget)

        # Yesterday's settlement gives the levels that today began with, so it comes before the bid.
        after, until = ingested(SETTLED_ON), budget.at(SETTLED_BY)
        settled = live.graph.add("Settle earlier days", settle_open_days, live.view, after=after, until=until)
        stands = all(why_it_stands(live.site, live.view, live.ledger(name), live.day) for name in live.strategies)
        scenarios = [] if stands else [_forecast(live, ingested(FORECAST_ON), budget.at(FORECAST_BY))]
        live.wait(settled)
        bids = {name: _bid(live, name, budget, [*scenarios, settled, *ingested(BID_ON)]) for name in live.strategies}

        for name, bid in bids.items():
            runner.publish(f"Publish the bid of {name}", artifacts.bid, live.view, live.day, name, after=[bid])
        _use_published_prices(live, strategy, budget, list(bids.values()))
        _publish_settled(live, settled)
        checked = [*scenarios, settled]
        runner.publish("Publish the checks", artifacts.daily_checks, live.view, live.day, live.warnings, after=checked)
    fallbacks = [
        sentences([f"The {live.product} of {name} fell back on {bid.value.fallback}.", *bid.value.notes])
        for name, bid in bids.items()
        if bid.value.fallback
    ]
    stored = f"The {live.product} for {live.day} is stored."
    return live.outcome("run", stored, *fallbacks, state="Fallback" if fallbacks else None)


def plan(runner: Runner, workspace: Path, day: date | None, strategy: str | None, now: datetime | None) -> Outcome:
    with live_flow("plan", runner, workspace, day, strategy, now) as live:
        budget = Budget(60 * live.site.settings.operations.budget_minutes)
        after = ingest_tasks(live, budget, wait_for_prices=now is None)(PLANNED_ON)
        plan_today(live, strategy, budget, after, force=live.day == local_day(live.site.settings.site, live.now))
        for name in live.strategies if strategy else live.bidders:
            call = (live.view, live.day, name)
            made = runner.run_task(f"Plan {live.day} {name}", plan_day, *call, budget.left(1), after=after)
            if not made.value:
                runner.info(waiting := f"The auction's prices for {live.day} are not in yet. Plan again later.")
                return live.outcome("plan", waiting, state="AwaitingPrices")
            runner.info(f"The setpoints of {name} for {live.day} follow the cleared position and the true prices.")
            if cleared := cleared_day(live.site, *call):
                live.warn(*doubts(live.ledger(name), cleared))
            runner.publish(f"Publish the plan of {name}", artifacts.bid, *call, True, after=[made])
    return live.outcome("plan", f"The setpoints for {live.day} are stored.")


def _use_published_prices(live: LiveDay, strategy: str | None, budget: Budget, after: list[Task]) -> None:
    """A site on a tariff has no gate to wait for."""
    tariff, later = live.site.settings.tariff, Budget(budget.seconds)
    if tariff and tariff.dynamic and live.now >= results_at(live.site.settings, live.day):
        plan_today(live, strategy, later, after)
        for name in live.strategies:
            call = (plan_day, live.view, live.day, name, later.left(0.75))
            live.wait(live.graph.add(f"Plan {live.day} {name}", *call, after=after, until=later.at(1)))


def plan_today(live: LiveDay, strategy: str | None, budget: Budget, after: list[Task], force: bool = False) -> bool:
    """Whether the day under way got a new plan. If making one fails, that is a warning, and the last plan stands."""
    today = replace(live, day=local_day(live.site.settings.site, live.now))
    tasks = {}
    for name in today.strategies if strategy else today.bidders:
        if len(today.ledger(name).read("decisions", today.day)):
            call = (plan_again, live.view, name, force, budget.left(0.25))
            tasks[name] = live.graph.add(
                f"Plan the rest of {today.day} {name}", *call, after=after, until=budget.at(0.5)
            )
            live.wait(tasks[name])
    for name, task in tasks.items():
        if task.value:
            live.runner.info(f"Planned the rest of {today.day} again for {name}. The reason: {task.value}.")
            live.runner.publish(
                f"Publish the new plan of {name}", artifacts.bid, live.view, today.day, name, True, after=[task]
            )
    return any(task.value for task in tasks.values())


def ingest_tasks(live: LiveDay, budget: Budget, wait_for_prices: bool = False) -> Callable[[Sequence[str]], list[Task]]:
    """Returns a function that finds the tasks which took in some kinds of input."""

    def taking(kinds: Sequence[str]) -> list[Task]:
        return [task for task, taken in tasks.items() if set(taken) & set(kinds)]

    add, root, until = live.graph.add, live.site.root, budget.at(INGESTED_BY / 2)
    upgraded = (
        [add("Upgrade the books", upgrade_books, live.view, until=budget.at(INGESTED_BY / 4))]
        if days_without_terms(live.site)
        else []
    )
    live.wait(*upgraded)
    tasks: dict[Task, Sequence[str]] = {
        add(f"Ingest {kind}", ingest.take_inbox, live.runner, root, True, kind, after=upgraded, until=until): [kind]
        for kind in ingest.inbox_kinds(root)
    }
    if kinds := ingest.fetched_kinds(root):
        call = (ingest.fetch, live.runner, root, live.day, live.day, live.now, wait_for_prices)
        tasks[add("Fetch from the services", *call, after=taking(kinds), until=budget.at(INGESTED_BY))] = kinds
    live.wait(*tasks)
    live.warn(*(warning for task in (*upgraded, *tasks) for warning in task.value or ()))
    return taking


def _forecast(live: LiveDay, after: list[Task], until: float) -> Task:
    """What the forecast had to do without is a warning on the first day, and not on each day that it lasts."""
    add, eve = live.graph.add, live.day - timedelta(1)
    known = add("Known at the gate", forecast_inputs, live.view, live.day, after=after, until=until)
    parts = [add(f"Forecast {label}", forecast_part, known, name, until=until) for name, label in FORECASTS.items()]
    scenarios = add("Join scenarios and sets", store_outlook, known, *parts, until=until)
    live.wait(known, *parts, scenarios)
    for task in (known, *parts):
        task.value = None  # Weeks of every home's readings, whose memory the bid needs.
    told = "\n".join(live.site.lake.read("decisions", eve, eve, "live", columns=["notes"])["notes"])
    if scenarios.value:
        live.warn(*(f"Forecast: {note}." for note in scenarios.value.notes if note not in told))
    return scenarios


def _bid(live: LiveDay, strategy: str, budget: Budget, after: list[Task]) -> Task:
    runner, day = live.runner, live.day
    seconds = budget.left(SOLVED_BY) / (len(live.strategies) - live.strategies.index(strategy))
    task = runner.run_task(f"Bid {day} {strategy}", bid_day, live.view, day, strategy, seconds, after=after)
    ledger = live.ledger(strategy)
    if task.value.kept:
        stands = f"{task.value.kept}, so the stored {live.product} of {strategy} stands."
        (live.warn if task.value.kept.startswith(FELL_BACK) else runner.info)(sentences([stands, *task.value.notes]))
    else:
        table = "setpoints" if live.site.settings.tariff else "desk"
        command = f"flexbid export {table} --day {day} --strategy {shlex.quote(strategy)}"
        runner.info(f"Made the {live.product} of {strategy} for {day}. `{command}` prints it.")
        if ledger.is_shadow(day):
            runner.info(f"{strategy} is a shadow: the devices follow {driver(live.site, day)}.")
        if task.value.revision and (unsent := unsent_revision(ledger, day)):
            live.warn(f"{unsent} Export it again before the gate closes.")
        runner.info(*(note for note in task.value.notes if f"Forecast: {note}." not in live.warnings))
        if live.now > gate_closure(day, live.site.settings.market) and not live.site.settings.tariff:
            live.warn(f"The gate for {day} had closed before the bid of {strategy} was ready.")
    if task.value.fallback:
        runner.warn(f"The {live.product} of {strategy} fell back on {task.value.fallback}.")
    return task


def _publish_settled(live: LiveDay, settled: Task) -> None:
    for each in settled.value or ():
        if math.isnan(each.total_eur):
            live.warn(*(f"{each.day}, {each.strategy}: {note}" for note in each.notes))
        else:
            live.runner.info(f"Settled {each.day} for {each.strategy}: {each.total_eur:z.2f} EUR.")
            live.runner.info(*(note for note in each.notes if not note.startswith(DIFFERS)))
            live.warn(*(f"{each.day}: {note}" for note in each.notes if note.startswith(DIFFERS)))
            call = (artifacts.settled_day, live.view, each.day, [each.strategy], True)
            live.runner.publish(f"Publish the evaluation of {each.day} {each.strategy}", *call, after=[settled])
