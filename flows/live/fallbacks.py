"""Makes sure that a live gate gets a bid: simpler strategies take over from one that fails or runs out of time."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flows.day.decisions import DecisionPoint
from flows.day.strategy import StrategyChoice
from flows.day.trading_day import TradingDay, total_position_kwh
from flows.runtime.errors import describe
from flows.runtime.executor import call_with_timeout
from optimization.fleet import State
from optimization.market.orders import quantity_bid
from optimization.strategies.interface import Decision, Plan
from storage.errors import InputError
from storage.known import Known, known_at
from storage.markets import Market
from storage.notices import Notice

OVERRUN = 1.5
"""A strategy that has not answered by this multiple of its time limit is given up."""
HISTORY_DAYS = (7, 60, 400)
"""How far back a bid from history looks: the first of these spans that has readings."""


@dataclass(frozen=True)
class FallbackResult:
    """The first bid that a chain of strategies produced, and the failures before it."""

    decision: Decision | None
    made_by: str
    failures: tuple[Notice, ...]


def deadline_in(seconds: float | None) -> float | None:
    """Return the time on the monotonic clock that is so many seconds away."""
    return None if seconds is None else time.monotonic() + seconds


def bid_with_fallbacks(
    get_point: Callable[[], DecisionPoint], market: Market, chain: Mapping[str, StrategyChoice], deadline: float | None
) -> FallbackResult:
    """Try the strategies of `chain` in order, until one bids in time.

    Each gets half of the time until `deadline`, so that the next has time too. `get_point` may fail as well.
    """
    failures = []
    for name, choice in chain.items():
        seconds = None if deadline is None else max(deadline - time.monotonic(), 0) / 2
        timeout = None if seconds is None else OVERRUN * seconds
        try:
            point = get_point().with_strategy(choice, seconds)
            decision = call_with_timeout(timeout, point.bid, market)
        except Exception as error:
            failures.append(Notice.info("strategy_failed", f"{name} made no bid. {describe(error)}"))
        else:
            return FallbackResult(decision, name, tuple(failures))
    return FallbackResult(None, "", tuple(failures))


def bid_from_history(trading_day: TradingDay, start: State, cutoff: pd.Timestamp) -> Decision:
    """Bid the recent median net load at each time of day, plus the mean hot water and charging.

    This is the last fallback. It needs no forecast and no solver, and the devices run uncontrolled.
    """
    fleet = trading_day.fleet
    terms = trading_day.terms
    timezone = trading_day.workspace.settings.site.timezone
    days, known = _recent_readings(trading_day, cutoff)
    totals = known.totals[known.totals.load_homes > 0]

    def typical_day(energy_kwh: pd.Series, statistic: str) -> np.ndarray:
        by_time = energy_kwh.groupby(energy_kwh.index.tz_convert(timezone).time).agg(statistic)
        by_step = by_time.reindex(terms.starts.tz_convert(timezone).time)
        return by_step.fillna(by_time.mean()).fillna(0).to_numpy(float)

    # The homes with readings stand for all homes.
    net_load_kwh = (totals.load_kwh - totals.pv_kwh.fillna(0)) * len(fleet.homes) / totals.load_homes
    charged_kwh = (known.sessions.departure_kwh - known.sessions.arrival_kwh).clip(lower=0).sum()
    volume_kwh = typical_day(net_load_kwh, "median") + typical_day(totals.hot_water_kwh, "mean")
    volume_kwh += charged_kwh / len(known.totals)  # Spread evenly over all steps of the history.
    if fleet.network:
        volume_kwh += fleet.network.shiftable.even_kwh.sum(0)
    if trading_day.trades:
        volume_kwh -= terms.by_product(total_position_kwh(trading_day.trades))

    note = f"The bid is the typical day of the last {days} days, and the devices run uncontrolled."
    return Decision(quantity_bid(terms, fleet, volume_kwh), resting_plan(trading_day, start), notes=(note,))


def resting_plan(trading_day: TradingDay, start: State) -> Plan:
    """Return a placeholder for a day that runs uncontrolled: stationary devices keep their level, and EVs have none."""
    level_kwh = np.r_[start.residents.level_kwh, np.full(trading_day.fleet.devices.visits.sum(), np.nan)]
    resting_levels = level_kwh[:, None].repeat(len(trading_day.terms.starts), 1)
    return Plan(np.zeros_like(resting_levels), resting_levels)


def _recent_readings(trading_day: TradingDay, cutoff: pd.Timestamp) -> tuple[int, Known]:
    for days in HISTORY_DAYS:
        since = cutoff - pd.Timedelta(days=days)
        known = known_at(trading_day.workspace, cutoff, since, cutoff, trading_day.fleet.homes.ids)
        if (known.totals.load_homes > 0).any():
            return days, known
    raise InputError(f"No meter readings were known at {cutoff:%Y-%m-%d %H:%M} UTC. Put some in inbox/meters/.")
