"""When `flexbid serve` bids in the intraday auctions, and when it asks whether a new plan is due."""

from datetime import date, time

import pandas as pd

from flows.books.triggers import DAY_START, FREQUENT, reasons
from flows.day.strategy import resolve
from storage.calendar import AUCTION_TIMEZONE, INTRADAY_AUCTIONS, gate_closure, results_at
from storage.settings import Settings

Cron = tuple[str, str]
"""Its five fields, and its time zone."""
AFTER_RESULTS = pd.Timedelta(minutes=5)
_ANY_DAY = date(2026, 1, 15)


def trading_auctions(settings: Settings, strategy: str) -> list[str]:
    choice = resolve(settings, strategy)
    wanted = choice.options.intraday_auctions if choice.strategy.optimizes and not settings.tariff else ()
    return [name for name in INTRADAY_AUCTIONS if name in wanted]


def trade_crons(settings: Settings) -> dict[str, Cron]:
    lead = pd.Timedelta(minutes=settings.operations.intraday_lead_minutes)
    names = trading_auctions(settings, settings.planning.strategy)
    return {name: _daily(gate_closure(_ANY_DAY, settings.market, name) - lead) for name in names}


def replan_crons(settings: Settings) -> list[Cron]:
    """New prices need none of their own, since `plan` asks too."""
    site, options = settings.site, resolve(settings, settings.planning.strategy).options
    wanted, auctions = reasons(options, settings), trading_auctions(settings, settings.planning.strategy)
    crons = [(f"{at.minute} {at.hour} * * *", site.timezone) for at in map(time.fromisoformat, options.replan_at)]
    if any(reason in FREQUENT for reason in wanted):
        crons.append(("0 * * * *", site.day_timezone))
    elif auctions or DAY_START in wanted:
        crons.append(("0 0 * * *", site.day_timezone))
    if "ida3" in auctions:
        crons.append(_daily(results_at(settings, _ANY_DAY, "ida3") + AFTER_RESULTS))
    return list(dict.fromkeys(crons))


def _daily(moment: pd.Timestamp) -> Cron:
    local = moment.tz_convert(AUCTION_TIMEZONE)
    return f"{local.minute} {local.hour} * * *", AUCTION_TIMEZONE
