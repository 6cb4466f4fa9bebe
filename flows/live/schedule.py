"""When `flexbid serve` offers reserves, bids in the other auctions, and asks whether a new plan is due."""

from datetime import date, time
from typing import NamedTuple

import pandas as pd

from flows.day.reserves import offered_markets
from flows.day.strategy import resolve_strategy
from flows.day.triggers import DAY_START, FREQUENT_REASONS, replanning_reasons
from storage.markets import ORDINARY_DAY, Market, markets_of
from storage.settings.market import AUCTION_TIMEZONE
from storage.workspace import OpenedWorkspace

# Time for an auction's results to be ingested before the day is planned on them.
AFTER_RESULTS = pd.Timedelta(minutes=5)


class Cron(NamedTuple):
    expression: str
    timezone: str


def trading_auctions(workspace: OpenedWorkspace, strategy: str) -> list[str]:
    """Return the auctions besides the day-ahead one that a strategy is set to bid in, in the order of their gates."""
    choice = resolve_strategy(workspace, strategy)
    markets = markets_of(workspace.settings)
    if not (markets.main.takes_orders and choice.strategy.optimizes):
        return []
    return [name for name in markets.secondary_names if name in choice.options.intraday_auctions]


def trade_crons(workspace: OpenedWorkspace) -> dict[str, Cron]:
    """Return when to bid in each auction of the configured strategy."""
    settings = workspace.settings
    markets = markets_of(settings)
    lead = pd.Timedelta(minutes=settings.operations.intraday_lead_minutes)
    names = trading_auctions(workspace, settings.planning.strategy)
    return {name: _daily_at(markets[name].gate_closure(ORDINARY_DAY) - lead) for name in names}


def offer_times(workspace: OpenedWorkspace, strategy: str, day: date) -> dict[Market, pd.Timestamp]:
    """Return when to offer for a day in each of a strategy's reserve markets.

    A run waits for the results of the market before it, as long as that leaves it some minutes.
    """
    lead = pd.Timedelta(minutes=workspace.settings.operations.intraday_lead_minutes)
    times: dict[Market, pd.Timestamp] = {}
    for market in offered_markets(workspace, resolve_strategy(workspace, strategy).options):
        gate = market.gate_closure(day)
        after_results = [min(earlier.results_at(day) + AFTER_RESULTS, gate - AFTER_RESULTS) for earlier in times]
        times[market] = max([gate - lead, *after_results])
    return times


def offer_crons(workspace: OpenedWorkspace) -> dict[str, Cron]:
    """Return when to offer in each reserve market of the configured strategy."""
    times = offer_times(workspace, workspace.settings.planning.strategy, ORDINARY_DAY)
    return {market.name: _daily_at(moment) for market, moment in times.items()}


def replan_crons(workspace: OpenedWorkspace) -> list[Cron]:
    """Return when to ask whether a new plan is due. New prices need no time of their own, since `plan` asks too."""
    settings = workspace.settings
    site = settings.site
    options = resolve_strategy(workspace, settings.planning.strategy).options
    reasons = replanning_reasons(options, settings)
    markets = markets_of(settings)
    auctions = [markets[name] for name in trading_auctions(workspace, settings.planning.strategy)]

    set_times = map(time.fromisoformat, options.replan_at)
    crons = [Cron(f"{at.minute} {at.hour} * * *", site.timezone) for at in set_times]
    if any(reason in FREQUENT_REASONS for reason in reasons):
        crons.append(Cron("0 * * * *", site.day_timezone))
    elif auctions or DAY_START in reasons:
        crons.append(Cron("0 0 * * *", site.day_timezone))
    # Results that come before midnight are covered by the plan at midnight.
    for auction in auctions:
        if auction.gate.days_before == 0:
            crons.append(_daily_at(auction.results_at(ORDINARY_DAY) + AFTER_RESULTS))
    return list(dict.fromkeys(crons))


def _daily_at(moment: pd.Timestamp) -> Cron:
    local = moment.tz_convert(AUCTION_TIMEZONE)
    return Cron(f"{local.minute} {local.hour} * * *", AUCTION_TIMEZONE)
