"""When a day under way is planned again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import time
from typing import Any, Self

import numpy as np
import pandas as pd

from flows.books.news import LOOK_AHEAD
from flows.books.serialization import digest
from flows.books.settlement import Cleared
from flows.day.strategy import StrategyChoice
from optimization.delivery.step import Commitment
from optimization.fleet import Fleet, State
from optimization.market.terms import Terms
from optimization.strategies.interface import Options
from optimization.strategies.stages import Stage
from storage.calendar import clock_time, gate_closure, local_day
from storage.inputs.instants import Instants, instant, instants
from storage.inputs.store import stored_rows
from storage.settings import Settings
from storage.workspace import OpenedWorkspace

DAY_START, PRICES, POSITION, LEVEL = "day_start", "prices", "position", "level"
FREQUENT = ("arrival", "weather", LEVEL)
REST_HOURS = 1.0
"""For so long after a plan, the frequent reasons wait. In a large portfolio a car arrives in every step."""


def reasons(options: Options, settings: Settings) -> tuple[str, ...]:
    """docs/results.md has the measurements behind the defaults."""
    if options.replan_on is not None:
        return tuple(options.replan_on)
    if settings.tariff:
        return "notice", PRICES
    pays_off = settings.charges or settings.market.import_fee_eur_per_kwh or options.intraday_auctions
    return ("notice", PRICES, DAY_START) if pays_off else ("notice",)


def position_digest(commitment: Commitment) -> str:
    return digest(commitment.position_kwh + 0.0, commitment.price_eur_per_mwh)


@dataclass(frozen=True)
class Triggers:
    times: Mapping[str, Instants]
    """By reason, in order: when each piece of news became known. A plan is due if their count so far has changed."""
    level_share: float = np.inf
    first_position: str = ""
    """A digest of the day-ahead result that the day's first plan was made for, if that is known."""

    @classmethod
    def of(
        cls, workspace: OpenedWorkspace, choice: StrategyChoice, fleet: Fleet, terms: Terms, first_position: str = ""
    ) -> Self:
        """With no times for a strategy that plans only once."""
        options, site, tariff = choice.options, workspace.settings.site, workspace.settings.tariff
        if not choice.strategy.plans_again(fleet, options):
            return cls({})
        first, end = terms.starts[0], terms.starts[-1] + pd.Timedelta(hours=terms.step_hours)
        days, wanted = set(terms.starts.tz_convert(site.timezone).date), reasons(options, workspace.settings)
        stated = [clock_time(day, time.fromisoformat(at), site.timezone) for at in options.replan_at for day in days]

        def rows(kind: str, since: pd.Timestamp | None) -> pd.DataFrame:
            return stored_rows(workspace, kind, since, end + LOOK_AHEAD)

        def notices() -> list[pd.Timestamp]:
            """Those that the bid's terms lack. Nobody knows when a fault will be mended, so its end is news too."""
            limits, outages = (each[each.end > first] for each in (rows("limits", None), rows("outages", None)))
            mended = outages.end[(outages.available_at == outages.start) & (outages.state == "out_of_service")]
            gate = gate_closure(local_day(site, first), workspace.settings.market)
            return [each for each in (*limits.available_at, *outages.available_at, *mended) if each > gate]

        news: dict[str, Callable[[], Any]] = {
            DAY_START: lambda: [first],
            "time": lambda: [each for each in stated if each >= first],
            "notice": notices,
            PRICES: lambda: rows("prices", end).available_at if tariff is None or tariff.dynamic else [],
            "arrival": lambda: rows("sessions", first).available_at,
            "weather": lambda: rows("weather", first).available_at,
        }
        times = {name: pd.DatetimeIndex(news[name](), tz="UTC") for name in news if name in (*wanted, "time")}
        level_share = options.replan_level_share if LEVEL in wanted else np.inf
        return cls({name: np.sort(instants(each)) for name, each in times.items()}, level_share, first_position)

    def basis(self, cleared: Cleared, now: pd.Timestamp) -> dict[str, np.ndarray]:
        """What a plan that is made now rests on."""
        counts = {reason: np.array(each.searchsorted(instant(now), "right")) for reason, each in self.times.items()}
        return {POSITION: np.array(position_digest(cleared.commitment)), **counts}

    def due(self, cleared: Cleared, step: int, now: pd.Timestamp, state: Callable[[], State]) -> str:
        """Why the day should be planned again from this step, or "". `state` gives that at the step's start."""
        if not self.times:
            return ""
        last = cleared.stages[-1]
        then = {POSITION: self.first_position or position_digest(cleared.commitment), **last.basis}
        found = [reason for reason, value in self.basis(cleared, now).items() if value != then.get(reason, 0)]
        if np.isfinite(self.level_share) and _distance(cleared, last, step, state()) > self.level_share:
            found.append(LEVEL)
        rested = not cleared.later or (step - last.step) * cleared.terms.step_hours >= REST_HOURS
        return next((reason for reason in found if rested or reason not in FREQUENT), "")

    def last_time(self, terms: Terms) -> pd.Timestamp | None:
        """No plan that these call for in a replayed day is made later. None if they call for none."""
        starts = terms.starts
        if np.isfinite(self.level_share):
            return starts[-1]
        known = [each for times in self.times.values() for each in times[times <= instant(starts[-1])][-1:]]
        return starts[instants(starts).searchsorted(max(known))] if known else None


def _distance(cleared: Cleared, stage: Stage, step: int, state: State) -> float:
    """Of the levels from the plan's, as a share of all capacity."""
    level, done = state.residents.level_kwh, step - stage.step
    planned = stage.plan.level_kwh[: len(level), done - 1] if done > 0 else stage.start.residents.level_kwh
    return float(np.abs(level - planned).sum() / max(cleared.fleet.devices.capacity_kwh[: len(level)].sum(), 1e-9))
