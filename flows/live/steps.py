"""The steps that the live flows are made of. Each adds its tasks to the run's graph and reports what came of them.

`budget.deadline` and `budget.seconds_until` take a share of the run's time budget, from 0 to 1.
"""

import errno
import math
import os
import shlex
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import NoReturn

import pandas as pd

from flows.day.awards import current_offers, offer_decision, reserve_results
from flows.day.sent import position_doubts, unsent_revision
from flows.inputs import ingest
from flows.inputs.forecast import forecast_inputs, forecast_part, store_outlook
from flows.live.basis import DELIVERY_INPUTS, SETTLEMENT_INPUTS
from flows.live.bid import bid_day
from flows.live.gates import why_bid_stands
from flows.live.live_run import FORECAST_BY, INGESTED_BY, SETTLED_BY, SOLVED_BY, Budget, LiveRun
from flows.live.offers import offer_in_market
from flows.live.plan import cleared_day, plan_again, plan_day
from flows.live.secondary_bid import bid_in_auction
from flows.live.settle import settle_open_days
from flows.live.status import stale_data
from flows.live.upgrade import needs_upgrade, upgrade_live_days
from flows.report import artifacts
from flows.report.bid_summary import BidSummary
from flows.report.desk import orders_csv
from flows.report.formatting import local_time, sentences
from flows.report.reserve_offers import volume_range
from flows.runtime.graph import Task
from optimization.market.orders import BLOCKS
from optimization.strategies.interface import Decision
from storage.known.setpoints import driver
from storage.markets import Market
from storage.notices import Notice, texts

# The kinds of input that each step reads. In the graph, it follows the tasks that ingest them.
FORECAST_INPUTS = ("meters", "weather", "prices", "sessions", "regressors", "forecasts")
AWARD_INPUTS = ("reserve_prices", "reserve_awards")
BID_INPUTS = ("imbalance", "levels", *AWARD_INPUTS)
PLAN_INPUTS = (*DELIVERY_INPUTS, "prices", "weather", "intraday", "trades", *AWARD_INPUTS)

STALE_CHECK_SECONDS = 60

_FORECAST_TITLES = {"load": "load", "pv": "PV", "price": "price", "devices": "devices"}


@dataclass(frozen=True)
class Ingested:
    """A run's ingest tasks, each with the kinds of input that it took in."""

    kinds_by_task: dict[Task, Sequence[str]]

    def tasks_of(self, *kinds: str) -> list[Task]:
        return [task for task, taken in self.kinds_by_task.items() if set(taken) & set(kinds)]


def ingest_inputs(live: LiveRun, budget: Budget, *, wait_for_prices: bool = False) -> Ingested:
    """Take in the inbox, and fetch from the configured services. What fails or takes too long is a warning."""
    # The upgrade must end within a quarter of the ingest's time and the inbox within half. The rest is for fetching.
    upgrade = []
    if needs_upgrade(live.workspace):
        until = budget.deadline(INGESTED_BY / 4)
        upgrade.append(live.graph.add("Upgrade the books", upgrade_live_days, live.context, until=until))
        live.wait(*upgrade)

    ingested = Ingested({})
    for kind in ingest.inbox_kinds(live.workspace.root):
        task = live.graph.add(
            f"Ingest {kind}",
            ingest.ingest_from_inbox,
            live.runner,
            live.context,
            True,  # set_aside
            kind,
            after=upgrade,
            until=budget.deadline(INGESTED_BY / 2),
        )
        ingested.kinds_by_task[task] = [kind]
    fetched_kinds = ingest.fetched_kinds(live.workspace.settings)
    if fetched_kinds:
        task = live.graph.add(
            "Fetch from the services",
            ingest.fetch_from_services,
            live.runner,
            live.context,
            live.day,
            live.day,
            live.now,
            wait_for_prices,
            after=ingested.tasks_of(*fetched_kinds),
            until=budget.deadline(INGESTED_BY),
        )
        ingested.kinds_by_task[task] = fetched_kinds

    live.wait(*ingested.kinds_by_task)
    for task in (*upgrade, *ingested.kinds_by_task):
        for failure in task.value or ():
            live.warn("input_failed", failure)
    return ingested


def start_settlement(live: LiveRun, budget: Budget, ingested: Ingested) -> Task:
    """Add the task that settles the earlier days. It runs beside the forecasts."""
    return live.graph.add(
        "Settle earlier days",
        settle_open_days,
        live.context,
        after=ingested.tasks_of(*SETTLEMENT_INPUTS),
        until=budget.deadline(SETTLED_BY),
    )


def report_settlement(live: LiveRun, settlement: Task) -> None:
    """Say what each settled day cost, and publish its evaluation."""
    for outcome in settlement.value or ():
        day = outcome.day
        if math.isnan(outcome.total_eur):
            for notice in outcome.notices:
                subject = f"{day}, {outcome.strategy}" if outcome.strategy else str(day)
                live.warn(notice.code, f"{subject}: {notice.text}")
            continue
        live.runner.info(f"Settled {day} for {outcome.strategy}: {outcome.total_eur:z.2f} EUR.")
        live.notify(*(notice for notice in outcome.notices if not notice.is_warning))
        for notice in outcome.notices:
            if notice.is_warning:
                live.warn(notice.code, f"{day}: {notice.text}")
        live.runner.publish(
            f"Publish the evaluation of {day} {outcome.strategy}",
            artifacts.settled_day,
            live.context,
            day,
            [outcome.strategy],
            True,  # with_chart
            after=[settlement],
        )


def check_for_stale_data(live: LiveRun, settlement: Task) -> list[str]:
    """Warn of inputs that are out of date and of days whose settlement is overdue, and return those warnings."""
    until = time.monotonic() + STALE_CHECK_SECONDS
    arguments = (live.workspace, live.strategies[0], live.now)
    task = live.graph.add("Check for stale data", stale_data, *arguments, after=[settlement], until=until)
    live.wait(task)
    warnings = [f"Stale {check.subject}: {check.finding.removeprefix('stale: ')}." for check in task.value or ()]
    for warning in warnings:
        live.warn("stale_data", warning)
    return warnings


def make_forecast(live: LiveRun, budget: Budget, ingested: Ingested) -> list[Task]:
    """Forecast the day, and return the last task of that. Return none if every bid stands, and so needs no forecast."""
    if all(why_bid_stands(live.context, live.workspace, live.ledger(name), live.day) for name in live.strategies):
        return []
    add = live.graph.add
    until = budget.deadline(FORECAST_BY)
    after = ingested.tasks_of(*FORECAST_INPUTS)
    inputs = add("Known at the gate", forecast_inputs, live.context, live.day, after=after, until=until)
    parts = [
        add(f"Forecast {title}", forecast_part, inputs, name, until=until) for name, title in _FORECAST_TITLES.items()
    ]
    forecast = add("Join scenarios and sets", store_outlook, inputs, *parts, until=until)
    live.wait(inputs, *parts, forecast)
    for task in (inputs, *parts):
        task.value = None  # These hold weeks of every home's readings, and the bid needs the memory.

    if forecast.value:
        _report_forecast_notes(live, forecast.value.notes)
    return [forecast]


def _report_forecast_notes(live: LiveRun, notes: Sequence[str]) -> None:
    """Warn of what the forecast had to do without on the first day that it is missing, and only mention it later."""
    previous_day = live.day - timedelta(1)
    decisions = live.workspace.lake.read("decisions", previous_day, previous_day, "live", columns=["notes"])
    reported_before = "\n".join(decisions["notes"])
    for note in notes:
        if note in reported_before:
            live.runner.info(note)
        else:
            live.warn("forecast_degraded", f"Forecast: {note}.")


def place_bid(live: LiveRun, strategy: str, budget: Budget, after: list[Task]) -> Task:
    """Make and store one strategy's day-ahead bid. The strategies still to bid share the time that is left."""
    strategies_left = len(live.strategies) - live.strategies.index(strategy)
    seconds = budget.seconds_until(SOLVED_BY) / strategies_left
    task = live.runner.run_task(
        f"Bid {live.day} {strategy}", bid_day, live.context, live.day, strategy, seconds, after=after
    )
    outcome = task.value
    noun = live.markets.main.bid_noun
    if outcome.unstored:
        _hand_over_unstored(live, strategy, outcome.unstored, outcome.notices)
    if outcome.kept and live.ledger(strategy).was_not_bid(live.day):
        live.warn("gate_missed", f"{live.day} is over, and is settled with no {noun}.")
    elif outcome.kept:
        stands = f"{outcome.kept.text}, so the stored {noun} of {strategy} stands."
        live.notify(Notice(outcome.kept.code, sentences([stands, *outcome.notes]), outcome.kept.severity))
    else:
        _report_new_bid(live, strategy, outcome.revision, outcome.notices)
    if outcome.fallback:
        # The flow's final message names the fallback, so it is not added to the run's warnings as well.
        live.runner.notify(Notice.warning("fallback", f"The {noun} of {strategy} fell back on {outcome.fallback}."))
    return task


def summarize_bid(live: LiveRun, strategy: str, market: Market) -> list[str]:
    """Show a stored bid's gate, fallback and size, and return those sentences for the run's message."""
    if market.is_main and live.ledger(strategy).was_not_bid(live.day):
        return []
    facts = BidSummary.read(live.workspace, live.day, strategy, market).sentences(live.now)
    live.runner.info(" ".join(facts))
    return facts


def _hand_over_unstored(live: LiveRun, strategy: str, decision: Decision, notices: Sequence[Notice]) -> NoReturn:
    """Print a bid that a full disk kept out of the lake, so that the desk still gets it, and fail the run."""
    live.notify(*notices)
    if live.markets.main.takes_orders:
        live.runner.info(
            f"The bid of {strategy} for {live.day} could not be stored. Make room and run again before the gate, or "
            "send these orders and put the desk's confirmations in inbox/trades/.",
            orders_csv(decision.bid, decision.tables.get(BLOCKS, pd.DataFrame())),
        )
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(live.workspace.lake.root))


def _report_new_bid(live: LiveRun, strategy: str, revision: int, notices: Sequence[Notice]) -> None:
    day = live.day
    market = live.markets.main
    ledger = live.ledger(strategy)
    table = "desk" if market.takes_orders else "setpoints"
    command = f"flexbid export {table} --day {day} --strategy {shlex.quote(strategy)}"
    live.runner.info(f"Made the {market.bid_noun} of {strategy} for {day}. `{command}` prints it.")
    if ledger.is_shadow(day):
        live.runner.info(f"{strategy} is a shadow: the devices follow {driver(live.workspace, day)}.")
    unsent = unsent_revision(ledger, day, market) if revision and live.now <= market.gate_closure(day) else ""
    if unsent:
        live.warn("unsent_revision", f"{unsent} Export it before the gate closes.")
    live.notify(*(notice for notice in notices if notice.code != "forecast_note"))  # The forecast step showed those.
    if market.takes_orders and live.now > market.gate_closure(day):
        live.warn("gate_missed", f"The gate for {day} had closed before the bid of {strategy} was ready.")


def place_secondary_bid(live: LiveRun, strategy: str, auction: Market, seconds: float, after: list[Task]) -> str:
    """Make and store one strategy's bid in an auction besides day-ahead. Return a message if it failed or fell back."""
    runner = live.runner
    day = live.day
    name = auction.name
    task = runner.run_task(
        f"Bid {name} {day} {strategy}", bid_in_auction, live.context, day, strategy, name, seconds, after=after
    )
    outcome = task.value
    if not outcome.is_stored:
        missed = sentences([f"{strategy} has no bid in {name}, so its position stays.", *outcome.notes])
        runner.notify(Notice.warning("no_bid", missed))
        return missed

    if outcome.kept:
        runner.info(sentences([*texts(outcome.notices), f"The stored bid of {strategy} stands."]))
    else:
        command = f"flexbid export desk --auction {name} --day {day} --strategy {shlex.quote(strategy)}"
        runner.info(f"Made the bid of {strategy} in {name} for {day}. `{command}` prints it.")
        for notice in outcome.notices:
            live.warn(notice.code, notice.text)
    runner.publish(
        f"Publish the {name} bid of {strategy}", artifacts.intraday, live.context, day, strategy, name, after=[task]
    )
    return f"The bid of {strategy} in {name} fell back on {outcome.fallback}." if outcome.fallback else ""


def place_offers(live: LiveRun, strategy: str, market: Market, seconds: float, after: list[Task]) -> bool:
    """Make and store one strategy's offers in a reserve market. Return whether the day has a decision in it."""
    day = live.day
    name = market.name
    task = live.runner.run_task(
        f"Offer {name} {day} {strategy}", offer_in_market, live.context, day, strategy, name, seconds, after=after
    )
    outcome = task.value
    live.notify(*outcome.notices)
    if outcome.is_new:
        command = f"flexbid export desk --auction {name} --day {day} --strategy {shlex.quote(strategy)}"
        live.runner.info(f"Made the {name} offers of {strategy} for {day}. `{command}` prints them.")
    if outcome.is_stored:
        title = f"Publish the {name} offers of {strategy}"
        live.runner.publish(title, artifacts.reserve_offers, live.context, day, strategy, name, after=[task])
    return bool(outcome.is_stored)


def summarize_offers(live: LiveRun, strategy: str, market: Market) -> list[str]:
    """Show what is offered in a reserve market and when its gate closes, and return that for the run's message."""
    ledger = live.ledger(strategy)
    gate = market.gate_closure(live.day)
    if offer_decision(ledger, live.day, market) is None:
        offered = f"{strategy} has no {market.name} offers for {live.day}, which costs only that day's pay."
    else:
        offered = f"For {live.day}, {strategy} offers {volume_range(current_offers(ledger, live.day, market))}."
    gate_time = local_time(gate, live.workspace.settings.site.timezone)
    facts = [offered, f"The gate {'closed' if live.now > gate else 'closes'} at {gate_time}."]
    live.runner.info(" ".join(facts))
    return facts


def plan_after_auction(live: LiveRun, strategy: str, budget: Budget, after: list[Task]) -> bool:
    """Plan one strategy's day on the auction's result. Return False while the prices are not in."""
    day = live.day
    task = live.runner.run_task(
        f"Plan {day} {strategy}", plan_day, live.context, day, strategy, budget.seconds_until(1), after=after
    )
    if not task.value:
        return False
    live.runner.info(f"The setpoints of {strategy} for {day} follow the cleared position and the true prices.")
    trading_day = cleared_day(live.workspace, live.context, day, strategy)
    if trading_day:
        for doubt in position_doubts(live.ledger(strategy), trading_day):
            live.warn(doubt.code, doubt.text)
        results = reserve_results(trading_day.workspace, live.ledger(strategy), day, live.now)
        live.notify(*results.warnings("nothing is held for its offers"))
    live.runner.publish(
        f"Publish the plan of {strategy}", artifacts.bid, live.context, day, strategy, True, after=[task]
    )
    return True


def plan_on_published_prices(live: LiveRun, strategies_today: list[str], budget: Budget, after: list[Task]) -> None:
    """On a dynamic tariff, replan today and plan tomorrow as soon as prices are published."""
    market = live.markets.main
    if market.takes_orders or not market.needs_prices or live.now < market.results_at(live.day):
        return
    budget = Budget(budget.seconds)  # No gate presses, so these plans get a whole budget of their own.
    replan_today(live, strategies_today, budget, after)
    # The solver's limit is shorter than the task's deadline, which leaves time to load and store the day.
    for name in live.strategies:
        task = live.graph.add(
            f"Plan {live.day} {name}",
            plan_day,
            live.context,
            live.day,
            name,
            budget.seconds_until(0.75),
            after=after,
            until=budget.deadline(1),
        )
        live.wait(task)


def replan_today(live: LiveRun, strategies: list[str], budget: Budget, after: list[Task], force: bool = False) -> bool:
    """Plan the rest of the day under way again where that is due, and return whether any strategy got a new plan.

    A plan that fails is a warning, and the last plan stands.
    """
    today = live.today
    # The solver may use a quarter of the budget. The task, which also loads and stores the day, is given up at half.
    tasks = {}
    for name in strategies:
        if live.ledger(name).has_bid(today):
            tasks[name] = live.graph.add(
                f"Plan the rest of {today} {name}",
                plan_again,
                live.context,
                name,
                force,
                budget.seconds_until(0.25),
                after=after,
                until=budget.deadline(0.5),
            )
            live.wait(tasks[name])

    replanned = {name: task for name, task in tasks.items() if task.value}
    for name, task in replanned.items():
        live.runner.info(f"Planned the rest of {today} again for {name}. The reason: {task.value}.")
        live.runner.publish(
            f"Publish the new plan of {name}", artifacts.bid, live.context, today, name, True, after=[task]
        )
    return bool(replanned)
