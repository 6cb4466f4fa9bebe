"""The end of a day, live or replayed: deliver, settle, and hand over to the next."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from flows.books.actuals import Actuals
from flows.books.ledger import Closed, DayOutcome, Handover, Ledger
from flows.books.strategy import Choice
from optimization.delivery.simulator import Delivery, deliver
from optimization.delivery.step import Commitment
from optimization.fleet import Fleet, State
from optimization.market.terms import Terms
from optimization.settlement import Settlement, settle
from optimization.strategies.interface import Plan
from optimization.strategies.networked import with_planned_output
from storage.calendar import COUPLED, gate_closure
from storage.settings.market import Market


@dataclass(frozen=True)
class Cleared:
    """A day as it stands after the auction."""

    day: date
    choice: Choice
    fleet: Fleet
    terms: Terms
    commitment: Commitment
    plan: Plan
    planned_start: State
    market: Market = COUPLED


def live_through(cleared: Cleared, start: State, actual: Actuals) -> tuple[Delivery, Settlement, Handover]:
    fleet, terms, commitment, choice = cleared.fleet, cleared.terms, cleared.commitment, cleared.choice
    next_gate = gate_closure(cleared.day + timedelta(1), cleared.market)
    gate = max(int(terms.starts.searchsorted(next_gate, "right")) - 1, 0)
    policy = choice.strategy.policy(fleet, terms, choice.options, cleared.plan)
    delivery = deliver(fleet, terms, commitment, start, actual.happened, policy, gate, actual.recorded_kwh)
    settlement = settle(fleet, terms, start, delivery, commitment.position_kwh, actual.prices)
    expected = delivery.midway.projected(fleet, gate, cleared.planned_start, cleared.plan.level_kwh)
    expected = with_planned_output(expected, fleet, cleared.plan, terms.step_hours)
    eve = commitment.price_eur_per_mwh[gate:]
    return delivery, settlement, Handover(delivery.end, expected, eve, actual.prices.stock)


def close(
    ledger: Ledger, cleared: Cleared, start: State, actual: Actuals, fingerprint: str, inherited: str
) -> DayOutcome:
    delivery, settlement, handover = live_through(cleared, start, actual)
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
