"""The flows between a day's auction and its end: a bid at each intraday gate, and a new plan when one is due."""

import shlex
from datetime import date, datetime, timedelta
from pathlib import Path

from flows.live.budget import SOLVED_BY, Budget
from flows.live.daily import PLANNED_ON, ingest_tasks, plan_today
from flows.live.day import LiveDay, live_flow, open_day
from flows.live.schedule import trading_auctions
from flows.live.trade import bid_in_auction
from flows.report import artifacts
from flows.report.table import sentences
from flows.runtime.graph import Task
from flows.runtime.runner import Outcome, Runner
from storage.calendar import INTRADAY_AUCTIONS, gate_closure, local_day
from storage.errors import InputError


def trade(
    runner: Runner, workspace: Path, auction: str, day: date | None, strategy: str | None, now: datetime | None
) -> Outcome:
    day = check_trade(runner, workspace, auction, day, strategy, now)
    with live_flow("trade", runner, workspace, day, strategy, now) as live:
        settings, names = live.site.settings, _traders(live, auction, strategy)
        left = (gate_closure(day, settings.market, auction) - live.now).total_seconds()
        longest = 60 * settings.operations.budget_minutes
        budget = Budget(min(longest, left / 2) if left > 0 else longest)
        after = ingest_tasks(live, budget)((*PLANNED_ON, "regressors"))
        found = [_bid(live, name, auction, budget.left(SOLVED_BY) / len(names), after) for name in names]
    fallbacks = [finding for finding in found if finding]
    if fallbacks:
        return live.outcome("trade", *fallbacks, state="Fallback")
    return live.outcome("trade", f"The bid for {auction} of {day} is stored.")


def replan(runner: Runner, workspace: Path, strategy: str | None, now: datetime | None) -> Outcome:
    first = open_day(runner, workspace, None, strategy, now)
    with live_flow("replan", runner, workspace, local_day(first.site.settings.site, first.now), strategy, now) as live:
        budget = Budget(60 * live.site.settings.operations.budget_minutes)
        made = plan_today(live, strategy, budget, ingest_tasks(live, budget)(PLANNED_ON))
        if not made:
            runner.info("No new plan is due.")
    return live.outcome("replan", f"The rest of {live.day} has a new plan." if made else "No new plan was due.")


def check_trade(
    runner: Runner, workspace: Path, auction: str, day: date | None, strategy: str | None, now: datetime | None
) -> date:
    """Returns the delivery day: by default the one whose gate is today."""
    if auction not in INTRADAY_AUCTIONS:
        raise InputError(f'"{auction}" is no intraday auction. Use one of: {", ".join(INTRADAY_AUCTIONS)}.')
    live = open_day(runner, workspace, day, strategy, now)
    settings = live.site.settings
    if settings.tariff:
        raise InputError("flexbid.toml has a [tariff], so the site does not trade. `flexbid replan` plans its day.")
    if not _traders(live, auction, strategy):
        raise InputError(
            f"{' and '.join(live.strategies)} does not bid in {auction}. In flexbid.toml, add it to intraday_auctions "
            "of [planning] or of the strategy. That holds from the next day-ahead bid on."
        )
    is_on_the_day = local_day(settings.site, gate_closure(live.day, settings.market, auction)) == live.day
    return day or live.day - timedelta(is_on_the_day)


def _traders(live: LiveDay, auction: str, strategy: str | None) -> list[str]:
    names, settings = dict.fromkeys([*live.strategies, *([] if strategy else live.bidders)]), live.site.settings
    return [name for name in names if auction in trading_auctions(settings, name)]


def _bid(live: LiveDay, strategy: str, auction: str, seconds: float, after: list[Task]) -> str:
    """Returns what fell short, if anything did."""
    call, runner = (live.view, live.day, strategy, auction), live.runner
    task = runner.run_task(f"Bid {auction} {live.day} {strategy}", bid_in_auction, *call, seconds, after=after)
    outcome = task.value
    if not outcome.is_stored:
        runner.warn(
            missed := sentences([f"{strategy} has no bid in {auction}, so its position stays.", *outcome.notes])
        )
        return missed
    if outcome.kept:
        runner.info(sentences([*outcome.notes, f"The stored bid of {strategy} stands."]))
    else:
        command = f"flexbid export desk --auction {auction} --day {live.day} --strategy {shlex.quote(strategy)}"
        runner.info(f"Made the bid of {strategy} in {auction} for {live.day}. `{command}` prints it.")
        live.warn(*outcome.notes)
    runner.publish(f"Publish the {auction} bid of {strategy}", artifacts.intraday, *call, after=[task])
    return f"The bid of {strategy} in {auction} fell back on {outcome.fallback}." * bool(outcome.fallback)
