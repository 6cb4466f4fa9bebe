"""Decides when a day under way is planned again.

Each plan stores its basis: the position, and how many pieces of each kind of news were known when it was made. A new
plan is due when the present basis differs from the last plan's, or when the levels have drifted from that plan.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import time
from typing import Any, Self

import numpy as np
import pandas as pd

from flows.day.forecasts import LOOK_AHEAD
from flows.day.trading_day import TradingDay, position_digest
from optimization.fleet import State
from optimization.strategies.interface import Options
from storage.calendar import clock_time
from storage.inputs.instants import Instants, instant, instants
from storage.inputs.store import stored_rows
from storage.markets import markets_of
from storage.settings import Settings

# The reasons for a new plan. They appear in the setting `replan_on` and in the table `plans`.
DAY_START = "day_start"
SET_TIME = "time"
RESTRICTION = "notice"
PRICES = "prices"
ARRIVAL = "arrival"
WEATHER = "weather"
LEVEL = "level"
POSITION = "position"

FREQUENT_REASONS = (ARRIVAL, WEATHER, LEVEL)
COOLDOWN_HOURS = 1.0
"""The frequent reasons wait this long after a plan. In a large portfolio, a car arrives in every step."""


def replanning_reasons(options: Options, settings: Settings) -> tuple[str, ...]:
    """Return the strategy's `replan_on`, or its default. docs/intraday.md gives the reason for the default."""
    if options.replan_on is not None:
        return tuple(options.replan_on)
    if not markets_of(settings).main.takes_orders:
        return RESTRICTION, PRICES
    if settings.charges or settings.market.import_fee_eur_per_kwh or options.intraday_auctions:
        return RESTRICTION, PRICES, DAY_START
    return (RESTRICTION,)


@dataclass(frozen=True)
class Triggers:
    """The news that calls for a new plan on one day."""

    times: Mapping[str, Instants]
    """By reason, the sorted times at which each piece of news became known. Empty if the strategy plans only once."""
    level_share: float = np.inf
    """The drift of the levels from the plan, as a share of all capacity, above which a new plan is due."""

    @classmethod
    def of(cls, trading_day: TradingDay) -> Self:
        if not trading_day.can_replan:
            return cls({})
        options = trading_day.choice.options
        wanted = {SET_TIME, *replanning_reasons(options, trading_day.workspace.settings)}
        times = {}
        for reason, find_times in _NEWS.items():
            if reason in wanted:
                times[reason] = np.sort(instants(pd.DatetimeIndex(find_times(trading_day), tz="UTC")))
        return cls(times, options.replan_level_share if LEVEL in wanted else np.inf)

    def basis(self, trading_day: TradingDay, now: pd.Timestamp) -> dict[str, np.ndarray]:
        """Return the basis of a plan that is made now."""
        basis = {POSITION: np.array(position_digest(trading_day.commitment, trading_day.terms))}
        for reason, times in self.times.items():
            basis[reason] = np.array(times.searchsorted(instant(now), "right"))
        return basis

    def due(self, trading_day: TradingDay, step: int, now: pd.Timestamp, get_state: Callable[[], State]) -> str:
        """Return the reason to plan again from this step, or "" if there is none.

        `get_state` returns the state at the step's start. It is called only if the levels are a reason.
        """
        if not self.times:
            return ""
        last_plan = trading_day.stages[-1]
        first_position = trading_day.first_position or position_digest(trading_day.commitment, trading_day.terms)
        last_basis = {POSITION: first_position, **last_plan.basis}
        reasons = [name for name, value in self.basis(trading_day, now).items() if value != last_basis.get(name, 0)]
        if np.isfinite(self.level_share) and _level_drift(trading_day, step, get_state()) > self.level_share:
            reasons.append(LEVEL)

        hours_since_plan = (step - last_plan.step) * trading_day.terms.step_hours
        if trading_day.later and hours_since_plan < COOLDOWN_HOURS:
            reasons = [reason for reason in reasons if reason not in FREQUENT_REASONS]
        return reasons[0] if reasons else ""

    def last_plan_time(self, starts: pd.DatetimeIndex) -> pd.Timestamp | None:
        """Return the latest step at which a backfill could make a plan for these triggers, or None if it makes none."""
        if np.isfinite(self.level_share):
            return starts[-1]
        in_time = [times[times <= instant(starts[-1])] for times in self.times.values()]
        latest = [times[-1] for times in in_time if len(times)]
        if not latest:
            return None
        return starts[instants(starts).searchsorted(max(latest))]


def _level_drift(trading_day: TradingDay, step: int, state: State) -> float:
    """Return the distance of the levels from those of the latest plan, as a share of all capacity."""
    stage = trading_day.stages[-1]
    # Residents are the devices that are always connected, so not EVs. They come first in the fleet.
    level_kwh = state.residents.level_kwh
    steps_done = step - stage.step
    if steps_done > 0:
        planned_kwh = stage.plan.level_kwh[: len(level_kwh), steps_done - 1]
    else:
        planned_kwh = stage.start.residents.level_kwh
    capacity_kwh = trading_day.fleet.devices.capacity_kwh[: len(level_kwh)].sum()
    return float(np.abs(level_kwh - planned_kwh).sum() / max(capacity_kwh, 1e-9))


def _rows(trading_day: TradingDay, kind: str, since: pd.Timestamp | None) -> pd.DataFrame:
    return stored_rows(trading_day.workspace, kind, since, trading_day.end + LOOK_AHEAD)


def _set_times(trading_day: TradingDay) -> list[pd.Timestamp]:
    """Return the times of `replan_at`. They are on the site's clock, on which a delivery day may touch two dates."""
    timezone = trading_day.workspace.settings.site.timezone
    dates = set(trading_day.terms.starts.tz_convert(timezone).date)
    clock_times = [time.fromisoformat(text) for text in trading_day.choice.options.replan_at]
    times = [clock_time(day, at, timezone) for at in clock_times for day in dates]
    return [moment for moment in times if moment >= trading_day.start]


def _restriction_times(trading_day: TradingDay) -> list[pd.Timestamp]:
    """Return when temporary limits and outages became known that the bid had not seen."""
    limits = _rows(trading_day, "limits", None)
    outages = _rows(trading_day, "outages", None)
    if limits.empty and outages.empty:
        return []
    limits = limits[limits.end > trading_day.start]
    outages = outages[outages.end > trading_day.start]
    # Nobody knows when an unannounced failure will be repaired, so its end is news too.
    is_failure = (outages.available_at == outages.start) & (outages.state == "out_of_service")
    gate = trading_day.markets.main.gate_closure(trading_day.day)
    times = (*limits.available_at, *outages.available_at, *outages.end[is_failure])
    return [moment for moment in times if moment > gate]


def _next_day_price_times(trading_day: TradingDay) -> Any:
    if not trading_day.markets.main.needs_prices:
        return []
    return _rows(trading_day, "prices", trading_day.end).available_at


# For each reason, a function that returns when its news became known. The first reason that applies is reported.
_NEWS: dict[str, Callable[[TradingDay], Any]] = {
    DAY_START: lambda trading_day: [trading_day.start],
    SET_TIME: _set_times,
    RESTRICTION: _restriction_times,
    PRICES: _next_day_price_times,
    ARRIVAL: lambda trading_day: _rows(trading_day, "sessions", trading_day.start).available_at,
    WEATHER: lambda trading_day: _rows(trading_day, "weather", trading_day.start).available_at,
}
