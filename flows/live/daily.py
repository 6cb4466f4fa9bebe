"""The flows of a live day: `offer` before each reserve gate, `run` before the day-ahead gate, `plan` after the
auction, `trade` at each other auction's gate, and `replan` when a new plan may be due.
"""

import math
from datetime import date, datetime, timedelta
from pathlib import Path

from flows.day.memory import require_memory
from flows.day.portfolio_changes import shrinkage_warnings
from flows.day.reserves import reserve_terms
from flows.day.strategy import resolve_strategy
from flows.live import steps
from flows.live.live_run import SOLVED_BY, Budget, LiveRun, live_flow, open_run
from flows.live.schedule import offer_times, trading_auctions
from flows.live.webhook import reporting_failure
from flows.report import artifacts
from flows.runtime.errors import describe
from flows.runtime.runner import FlowOutcome, Runner
from storage.calendar import local_day
from storage.errors import InputError
from storage.lake.compaction import compact


def run(runner: Runner, workspace: Path, day: date | None, strategy: str | None, now: datetime | None) -> FlowOutcome:
    """Forecast tomorrow, bid for it, and settle the days whose readings have arrived."""
    with live_flow("run", runner, workspace, day, strategy, now) as live:
        runner.info(*require_memory(live.workspace, live.day, live.strategies))
        live.notify(*shrinkage_warnings(live.workspace, "live", live.day))
        operations = live.workspace.settings.operations
        gate = live.markets.main.gate_closure(live.day)
        budget = Budget.until_gate(operations, gate, live.now, margin_seconds=60 * operations.margin_minutes)

        ingested = steps.ingest_inputs(live, budget)
        settlement = steps.start_settlement(live, budget, ingested)
        forecast = steps.make_forecast(live, budget, ingested)
        # Yesterday's settlement gives the levels that today began with, so it comes before the bid.
        live.wait(settlement)
        before_bid = [*forecast, settlement, *ingested.tasks_of(*steps.BID_INPUTS)]
        bids = {name: steps.place_bid(live, name, budget, before_bid) for name in live.strategies}

        for name, bid in bids.items():
            runner.publish(f"Publish the bid of {name}", artifacts.bid, live.context, live.day, name, after=[bid])
        steps.plan_on_published_prices(live, _strategies_on(live, live.today, strategy), budget, list(bids.values()))
        steps.report_settlement(live, settlement)
        stale = steps.check_for_stale_data(live, settlement)
        checked = [*forecast, settlement]
        runner.publish(
            "Publish the checks", artifacts.daily_checks, live.context, live.day, live.warnings, after=checked
        )
        _compact_old_days(live)

    findings = []
    for name, bid in sorted(bids.items(), key=lambda item: not item[1].value.fallback):  # Fallbacks come first.
        findings += steps.summarize_bid(live, name, live.markets.main)
        if bid.value.fallback:
            findings += bid.value.notes
    if any(bid.value.fallback for bid in bids.values()):
        return live.finish("run", *findings, *stale, state="Fallback")
    return live.finish("run", *findings, *stale, state="Stale" if stale else None)


def plan(runner: Runner, workspace: Path, day: date | None, strategy: str | None, now: datetime | None) -> FlowOutcome:
    """Take in the auction's prices, replan today on them where that is due, and plan the day that has cleared."""
    with live_flow("plan", runner, workspace, day, strategy, now) as live:
        budget = Budget.full(live.workspace.settings.operations)
        ingested = steps.ingest_inputs(live, budget, wait_for_prices=now is None)
        after = ingested.tasks_of(*steps.PLAN_INPUTS)

        asked_for_today = live.day == live.today
        steps.replan_today(live, _strategies_on(live, live.today, strategy), budget, after, force=asked_for_today)
        for name in _strategies_on(live, live.day, strategy):
            if not steps.plan_after_auction(live, name, budget, after):
                waiting = f"The auction's prices for {live.day} are not in yet. Plan again later."
                runner.info(waiting)
                return live.finish("plan", waiting, state="AwaitingPrices")
    return live.finish("plan", f"The setpoints for {live.day} are stored.")


def trade(
    runner: Runner, workspace: Path, auction: str, day: date | None, strategy: str | None, now: datetime | None
) -> FlowOutcome:
    """Bid in an auction besides the day-ahead one, for the change of the position that pays."""
    with reporting_failure(runner, workspace, "trade"):
        day = check_trade(runner, workspace, auction, day, strategy, now)
    with live_flow("trade", runner, workspace, day, strategy, now) as live:
        market = live.markets[auction]
        operations = live.workspace.settings.operations
        # These runs start shortly before the gate, so they take half of the time that is left. An infinite margin
        # asks for that, because the margin is capped at that half.
        budget = Budget.until_gate(operations, market.gate_closure(day), live.now, margin_seconds=math.inf)

        ingested = steps.ingest_inputs(live, budget)
        after = ingested.tasks_of(*steps.PLAN_INPUTS, "regressors")
        traders = _traders(live, auction, strategy)
        shortfalls = []
        for name in traders:
            seconds = budget.seconds_until(SOLVED_BY) / len(traders)
            shortfalls.append(steps.place_secondary_bid(live, name, market, seconds, after))

    findings = [text for text in shortfalls if text]
    for name in traders:
        if auction in live.ledger(name).secondary_bids(day):
            findings += steps.summarize_bid(live, name, market)
    return live.finish("trade", *findings, state="Fallback" if any(shortfalls) else None)


def offer(
    runner: Runner, workspace: Path, market: str, day: date | None, strategy: str | None, now: datetime | None
) -> FlowOutcome:
    """Offer tomorrow's reserves in one market. If that fails, nothing is offered."""
    with reporting_failure(runner, workspace, "offer"):
        sellers = check_offer(runner, workspace, market, day, strategy, now)
    with live_flow("offer", runner, workspace, day, strategy, now) as live:
        reserve_market = live.markets.reserve(market)
        gate = reserve_market.gate_closure(live.day)
        # As with `trade`, the run takes half of the time that is left.
        budget = Budget.until_gate(live.workspace.settings.operations, gate, live.now, margin_seconds=math.inf)

        after = steps.ingest_inputs(live, budget).tasks_of(*steps.FORECAST_INPUTS, *steps.BID_INPUTS)
        findings = []
        is_stored = []
        for position, name in enumerate(sellers):
            seconds = budget.seconds_until(SOLVED_BY) / (len(sellers) - position)
            is_stored.append(steps.place_offers(live, name, reserve_market, seconds, after))
            findings += steps.summarize_offers(live, name, reserve_market)
    return live.finish("offer", *findings, state=None if all(is_stored) else "Fallback")


def replan(runner: Runner, workspace: Path, strategy: str | None, now: datetime | None) -> FlowOutcome:
    """Plan the rest of today again, if there is a reason to."""
    with reporting_failure(runner, workspace, "replan"):
        today = open_run(runner, workspace, None, strategy, now).today
    with live_flow("replan", runner, workspace, today, strategy, now) as live:
        budget = Budget.full(live.workspace.settings.operations)
        after = steps.ingest_inputs(live, budget).tasks_of(*steps.PLAN_INPUTS)
        replanned = steps.replan_today(live, _strategies_on(live, live.today, strategy), budget, after)
        if not replanned:
            runner.info("No new plan is due.")
    return live.finish("replan", f"The rest of {today} has a new plan." if replanned else "No new plan was due.")


def check_trade(
    runner: Runner, workspace: Path, auction: str, day: date | None, strategy: str | None, now: datetime | None
) -> date:
    """Check the arguments of `trade`, and return its delivery day: by default the one whose gate is today."""
    live = open_run(runner, workspace, day, strategy, now)
    names = live.markets.secondary_names
    if auction not in names:
        raise InputError(f'"{auction}" is no intraday auction. Use one of: {", ".join(names)}.')
    if not live.markets.main.takes_orders:
        setting = "a [tariff]" if live.workspace.settings.tariff else "trading = false"
        raise InputError(f"flexbid.toml has {setting}, so the site does not trade. `flexbid replan` plans its day.")
    if not _traders(live, auction, strategy):
        raise InputError(
            f"{' and '.join(live.strategies)} does not bid in {auction}. In flexbid.toml, add it to intraday_auctions "
            "of [planning] or of the strategy. That holds from the next day-ahead bid on."
        )
    if day is not None:
        return day
    tomorrow = live.day
    gate_day = local_day(live.workspace.settings.site, live.markets[auction].gate_closure(tomorrow))
    closes_on_delivery_day = gate_day == tomorrow
    return tomorrow - timedelta(1) if closes_on_delivery_day else tomorrow


def check_offer(
    runner: Runner, workspace: Path, market: str, day: date | None, strategy: str | None, now: datetime | None
) -> list[str]:
    """Check the arguments of `offer`, and return the strategies that sell in the market."""
    live = open_run(runner, workspace, day, strategy, now)
    reserve_market = live.markets.reserve(market)
    sellers = [name for name in live.strategies if reserve_market in offer_times(live.workspace, name, live.day)]
    if not sellers:
        raise InputError(
            f"{' and '.join(live.strategies)} sells no {market}. In flexbid.toml, add "
            f"{' or '.join(reserve_market.reserve_products)} to `reserves` of [planning] or of the strategy."
        )
    for name in sellers:  # Settings that rule out reserves are an error in the input, and no reason for a fallback.
        reserve_terms(live.workspace, live.day, resolve_strategy(live.workspace, name).options)
    return sellers


def _compact_old_days(live: LiveRun) -> None:
    try:
        compact(live.workspace.lake.root, live.today)
    except OSError as error:
        live.warn("not_compacted", f"Old days were not compacted. {describe(error)}")


def _strategies_on(live: LiveRun, day: date, asked_for: str | None) -> list[str]:
    """Return the strategies that the command named, or else all that have bid for the day."""
    return live.strategies if asked_for else live.bidders(day)


def _traders(live: LiveRun, auction: str, asked_for: str | None) -> list[str]:
    names = dict.fromkeys([*live.strategies, *_strategies_on(live, live.day, asked_for)])
    return [name for name in names if auction in trading_auctions(live.workspace, name)]
