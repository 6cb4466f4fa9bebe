"""The live bid, and the chain of fallbacks that makes sure there is one."""

from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
import pandas as pd

from flows.books.ledger import Foreseen, Ledger, Planned
from flows.books.levels import expected_start
from flows.books.news import Forecast
from flows.books.terms import fleet_on, terms_on
from flows.books.trade import Trade, Unbid
from flows.day.strategy import StrategyChoice, resolve
from flows.inputs.forecast import load_outlook
from flows.inputs.readings import past_readings
from flows.live.fallbacks import deadline_in, first_answer
from flows.live.revisions import store_revision, why_it_stands, would_be_shadow
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from optimization.fleet import Fleet, State
from optimization.market.orders import quantity_bid
from optimization.market.terms import Terms
from optimization.strategies.interface import Decision, Plan
from storage.calendar import DAY_AHEAD, gate_closure
from storage.errors import InputError
from storage.known import known_at
from storage.snapshots import save_config_snapshot
from storage.workspace import OpenedWorkspace, open_workspace

FALLBACKS = ("deterministic", "idle")
FROM_HISTORY = "history"
FELL_BACK = "This run could only have fallen back on"
HISTORY_DAYS = (7, 60, 400)
"""How far back a bid from history looks: the first span that has readings."""


@dataclass(frozen=True)
class BidOutcome:
    fallback: str = ""
    notes: tuple[str, ...] = ()
    kept: str = ""
    """Why the stored bid stands, if it does."""
    revision: int = 0
    """The number of the revision that was stored, if one was."""


def bid_day(run: RunContext, day: date, strategy: str, seconds: float | None = None) -> BidOutcome:
    """If the strategy fails or runs out of `seconds`, `deterministic` bids, then `idle`, then history alone."""
    workspace = open_workspace(run.workspace)
    if resolve(workspace.settings, strategy).strategy.sees_truth:
        raise InputError(f"{strategy} knows what happened, so it cannot bid live. Run it with `flexbid backfill`.")
    ledger = Ledger(workspace.lake, run.mode, strategy)
    with workspace.lock("live"):
        if reason := why_it_stands(workspace, run, ledger, day):
            return BidOutcome(ledger.read("decisions", day).fallback.iloc[0], kept=reason)
        return _bid(save_config_snapshot(workspace), run, ledger, day, seconds)


def _bid(workspace: OpenedWorkspace, run: RunContext, ledger: Ledger, day: date, seconds: float | None) -> BidOutcome:
    deadline, strategy = deadline_in(seconds), ledger.strategy
    choice, cutoff = resolve(workspace.settings, strategy), run.cutoff(day)
    fleet, terms = fleet_on(workspace, day, choice.options), terms_on(workspace, day, choice.options, cutoff)
    start, eve = expected_start(workspace, ledger, day, fleet, cutoff, would_be_shadow(workspace, ledger, day))
    late = run.now is not None and run.now > gate_closure(day, workspace.settings.market)
    notes, seen = ["This bid was made after gate closure, from what was known at gate closure."] * late, ""
    decision, made_by = None, FROM_HISTORY
    try:
        outlook = load_outlook(run, day)
        if not outlook.starts[: len(terms.starts)].equals(terms.starts):
            raise InputError("The stored one has other steps.")
    except Exception as error:
        notes.append(f"There is no forecast. {describe(error)}")
    else:
        notes, seen = notes + list(outlook.notes), outlook.fingerprint
        unbid = Unbid(day, choice, fleet, terms, workspace, partial(past_readings, run, day, fleet))
        trade = partial(Trade, Forecast(outlook, cutoff), unbid, cutoff, Foreseen(start, eve))
        answer = first_answer(trade, DAY_AHEAD, {link.name: link for link in _chain(workspace, choice)}, deadline)
        decision, made_by, notes = answer.decision, answer.made_by or FROM_HISTORY, [*notes, *answer.failures]
    decision = decision or _from_history(workspace, fleet, terms, start, cutoff)
    decision, fallback = replace(decision, notes=(*notes, *decision.notes)), "" if made_by == strategy else made_by

    stored = ledger.read("decisions", day)
    if len(stored) and _rank(fallback) > _rank(stored.fallback.iloc[0]):
        return BidOutcome(stored.fallback.iloc[0], decision.notes, f"{FELL_BACK} {fallback}")
    premiums = terms.planning_short_eur_per_mwh, terms.planning_long_eur_per_mwh
    delivers_as = "idle" if made_by == FROM_HISTORY else made_by
    planned = Planned(fleet, start, decision.plan, *premiums, delivers_as, outlook=seen)
    revision = store_revision(workspace, run, ledger, day, terms, decision, planned, fallback)
    return BidOutcome(fallback, decision.notes, revision=revision)


def _rank(fallback: str) -> int:
    return ("", *FALLBACKS, FROM_HISTORY).index(fallback)


def _chain(workspace: OpenedWorkspace, choice: StrategyChoice) -> list[StrategyChoice]:
    names = FALLBACKS if choice.strategy.optimizes else [name for name in FALLBACKS[1:] if name != choice.name]
    others = [resolve(workspace.settings, name) for name in names]
    return [choice, *(replace(link, options=replace(link.options, solver="fast")) for link in others)]


def _from_history(
    workspace: OpenedWorkspace, fleet: Fleet, terms: Terms, start: State, cutoff: pd.Timestamp
) -> Decision:
    """The recent median net load at each time of day, plus the mean hot water and charging."""
    zone, homes = workspace.settings.site.timezone, fleet.homes
    for days in HISTORY_DAYS:
        known = known_at(workspace, cutoff, cutoff - pd.Timedelta(days=days), cutoff, homes.ids)
        totals = known.totals[known.totals.load_homes > 0]
        if len(totals):
            break
    else:
        raise InputError(f"No meter readings were known at {cutoff:%Y-%m-%d %H:%M} UTC. Put some in inbox/meters/.")

    def typical(energy: pd.Series, statistic: str) -> np.ndarray:
        by_time = energy.groupby(energy.index.tz_convert(zone).time).agg(statistic)
        return by_time.reindex(terms.starts.tz_convert(zone).time).fillna(by_time.mean()).fillna(0).to_numpy(float)

    net = (totals.load_kwh - totals.pv_kwh.fillna(0)) * len(homes) / totals.load_homes
    charged = (known.sessions.departure_kwh - known.sessions.arrival_kwh).clip(lower=0).sum()
    volume = typical(net, "median") + typical(totals.hot_water_kwh, "mean") + charged / len(known.totals)
    if fleet.network:
        volume += fleet.network.shiftable.even_kwh.sum(0)
    level = np.r_[start.residents.level_kwh, np.full(fleet.devices.visits.sum(), np.nan)]
    levels = level[:, None].repeat(len(terms.starts), 1)
    note = f"The bid is the typical day of the last {days} days, and the devices run uncontrolled."
    return Decision(quantity_bid(terms, fleet, volume), Plan(np.zeros_like(levels), levels), notes=(note,))
