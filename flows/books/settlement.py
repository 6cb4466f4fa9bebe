"""The end of a day, live or replayed: deliver, settle, and hand over to the next."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from flows.books.actuals import Actuals
from flows.books.ledger import Closed, DayOutcome, Foreseen, Handover, Ledger
from flows.day.strategy import StrategyChoice
from optimization.delivery.simulator import Delivery, deliver
from optimization.delivery.step import Commitment, Policy
from optimization.fleet import Fleet, State
from optimization.market.terms import Terms
from optimization.market.trades import Traded, bound_to_deliver
from optimization.settlement import Settlement, settle
from optimization.strategies.interface import Plan
from optimization.strategies.networked import with_planned_output
from optimization.strategies.shards.plans import day_policy
from optimization.strategies.stages import Stage, in_force
from storage.calendar import DAY_AHEAD, gate_closure
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True)
class Cleared:
    """A day as it stands after the day-ahead auction, and after any later trades and plans."""

    day: date
    choice: StrategyChoice
    fleet: Fleet
    terms: Terms
    commitment: Commitment
    """With the whole position."""
    plan: Plan
    """The first, which is made before the day begins."""
    planned_start: State
    workspace: OpenedWorkspace
    """With the settings and the portfolio that the day was bid on."""
    traded: tuple[Traded, ...] = ()
    """The day-ahead auction first."""
    later: tuple[Stage, ...] = ()

    @property
    def stages(self) -> tuple[Stage, ...]:
        return Stage(0, self.planned_start, self.plan), *self.later

    @cached_property
    def policy(self) -> Policy:
        return day_policy(self.choice.strategy, self.fleet, self.terms, self.choice.options, self.stages)

    def after(self, *intraday: Traded) -> Self:
        price = self.commitment.price_eur_per_mwh
        commitment = Commitment(self.commitment.position_kwh + sum(each.volume_kwh for each in intraday), price)
        terms = bound_to_deliver(self.terms, price, intraday)
        return replace(self, terms=terms, commitment=commitment, traded=(*self.traded, *intraday))

    def step_at(self, time: pd.Timestamp) -> int:
        """The step in which a time lies, or the nearest."""
        return max(int(self.terms.starts.searchsorted(time, "right")) - 1, 0)

    def foreseen(self, step: int, state: State) -> Foreseen:
        """From the state when a step begins, by the plan that holds then."""
        expected = self.stages[in_force(self.stages, step)].projected(self.fleet, state, step)
        expected = with_planned_output(expected, self.fleet, self.plan, self.terms.step_hours)
        return Foreseen(expected, self.commitment.price_eur_per_mwh[step:])


Steering = Callable[[Cleared, int, Callable[[], State]], Cleared]
"""Given the day and the state when a step begins, the day with any new trade and plan."""


def live_through(
    cleared: Cleared, start: State, actual: Actuals, steering: Steering | None = None
) -> tuple[Delivery, Settlement, Handover]:
    cleared = replace(cleared)  # Its policy is large, and goes with this copy.
    fleet, tomorrow = cleared.fleet, cleared.day + timedelta(1)
    auctions = (DAY_AHEAD, *cleared.choice.options.intraday_auctions)
    gates = {name: gate_closure(tomorrow, cleared.workspace.settings.market, name) for name in auctions}
    end = cleared.terms.starts[-1] + pd.Timedelta(hours=cleared.terms.step_hours)
    steps = {name: cleared.step_at(gate) for name, gate in gates.items() if gate < end or name == DAY_AHEAD}

    def steer(step: int, state: Callable[[], State]) -> tuple[Terms, Commitment, Policy] | None:
        nonlocal cleared
        before, cleared = cleared, steering(cleared, step, state) if steering else cleared
        return None if cleared is before else (cleared.terms, cleared.commitment, cleared.policy)

    course = cleared.terms, cleared.commitment, start, actual.happened, cleared.policy
    given = actual.recorded_kwh if actual.delivered_kwh is None else actual.delivered_kwh
    delivery = deliver(fleet, *course, steps.values(), given, steer, actual.flow_kwh)
    foreseen = {name: cleared.foreseen(step, delivery.watched[step]) for name, step in steps.items()}
    if actual.curtailed_kwh is not None:
        delivery = replace(delivery, curtailed_kwh=actual.curtailed_kwh)
    # A correction that came too late for the commitment still counts for the money.
    volumes = [each.volume_kwh for each in cleared.traded] or [cleared.commitment.position_kwh]
    position, first = np.sum(volumes, axis=0), foreseen.pop(DAY_AHEAD)
    settlement = settle(fleet, cleared.terms, start, delivery, position, actual.prices, cleared.traded)
    handover = Handover(delivery.end, first.state, first.eve_price_eur_per_mwh, actual.prices.stock, foreseen)
    return delivery, settlement, handover


def close(
    ledger: Ledger,
    cleared: Cleared,
    start: State,
    actual: Actuals,
    fingerprint: str,
    inherited: str,
    steering: Steering | None = None,
) -> DayOutcome:
    delivery, settlement, handover = live_through(cleared, start, actual, steering)
    notes, recorded = [*delivery.notes, *actual.estimates], actual.recorded_kwh
    notes += settlement.network.notes if settlement.network else []
    if actual.filled_readings:
        notes.append(f"Missing readings ({actual.filled_readings}) were filled from 24 hours earlier.")
    if settlement.prices_estimated:
        notes.append("Imbalance prices are estimated from the day-ahead price.")
    labels = {
        "estimated": settlement.prices_estimated or actual.filled_readings > 0,
        "filled_readings": actual.filled_readings,
        "simulated": recorded is None or bool(np.isnan(recorded).any()),
        "notes": "\n".join(notes),
        "fingerprint": fingerprint,
    }
    if review := cleared.choice.strategy.review:
        labels |= review(cleared.fleet, cleared.choice.options, cleared.plan, delivery.sites)
    total = settlement.figures["total_eur"]
    ledger.write_settlement(cleared.day, cleared.fleet, cleared.terms, delivery, settlement, labels)
    ledger.keep(cleared.day, Closed(handover, total, fingerprint, inherited))
    return DayOutcome(cleared.day, ledger.strategy, total, notes=tuple(notes))
