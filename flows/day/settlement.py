"""Ends a day, live or in a backfill: simulates what was not measured, settles it, and carries its state over."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import numpy as np

from flows.day.actuals import Actuals
from flows.day.ledger import Ledger
from flows.day.records import CarryOver, ClosingRecord
from flows.day.reserves import activation_notices, lacks_calls, lacks_frequency
from flows.day.trading_day import DaySettled, TradingDay, total_position_kwh
from optimization.arrays import Floats, row_blocks
from optimization.delivery.simulator import Delivery, deliver
from optimization.delivery.step import Commitment, Policy
from optimization.fleet import State
from optimization.market.terms import Terms
from optimization.settlement import Settlement, settle
from storage.markets import DAY_AHEAD
from storage.notices import Notice, texts

NOTABLE_SHORTFALL_SHARE = 0.001
"""A day gets a warning if more than this share of its awarded reserves was not held."""

BeforeStep = Callable[[TradingDay, int, Callable[[], State]], TradingDay]
"""Applies the events that are due when a step begins. It gets the day, the step, and a function for the state."""


@dataclass(frozen=True)
class SettledDay:
    """A day with its deliveries and its costs, before they are stored."""

    trading_day: TradingDay
    """With every trade and plan that was made during it."""
    actuals: Actuals
    delivery: Delivery
    settlement: Settlement
    carry_over: CarryOver

    @property
    def total_eur(self) -> float:
        return self.settlement.figures["total_eur"]


@dataclass(frozen=True)
class DayOutcome:
    """What a flow reports of one strategy's day."""

    day: date
    strategy: str
    total_eur: float
    """NaN while the day's settlement is pending."""
    skipped: bool = False
    """The stored result was made from the same inputs, so it was left as it is."""
    notices: tuple[Notice, ...] = ()

    @property
    def notes(self) -> list[str]:
        return texts(self.notices)


def simulate_and_settle(
    trading_day: TradingDay,
    start: State,
    actuals: Actuals,
    before_step: BeforeStep | None = None,
    parallel_map: Callable[..., Iterable[Any]] = map,
) -> SettledDay:
    """Deliver a cleared day from the state `start`, and compute its costs.

    A live day has all its trades and plans already. A backfill makes them on the way, through `before_step`.
    """
    # The policy is large, and is cached on the day. On a copy it is freed when this function returns.
    trading_day = replace(trading_day)

    def steer(step: int, get_state: Callable[[], State]) -> tuple[Terms, Commitment, Policy] | None:
        """Apply the step's events, and return what to deliver by from here on, or None if that is unchanged."""
        nonlocal trading_day
        previous = trading_day
        if before_step:
            trading_day = before_step(trading_day, step, get_state)
        # A bid changes nothing in delivery until its result is known.
        if trading_day.trades is previous.trades and trading_day.stages is previous.stages:
            return None
        return trading_day.delivery_terms(), trading_day.commitment, trading_day.policy

    gate_steps = _steps_of_next_gates(trading_day)
    delivery = deliver(
        trading_day.fleet,
        trading_day.delivery_terms(),
        trading_day.commitment,
        start,
        actuals.realized,
        trading_day.policy,
        watch=gate_steps.values(),
        recorded_kwh=actuals.recorded_kwh if actuals.delivered_kwh is None else actuals.delivered_kwh,
        steer=steer,
        metered_kwh=actuals.flow_kwh,
        parallel_map=parallel_map,
        allocate=trading_day.workspace.lake.room,
        activation=actuals.reserves.activation if actuals.reserves else None,
    )
    if actuals.curtailed_kwh is not None:
        delivery = replace(delivery, curtailed_kwh=actuals.curtailed_kwh)

    # Settle the traded position. It differs from the commitment if a trade was corrected after its step had begun.
    trades = trading_day.trades
    position_kwh = total_position_kwh(trades) if trades else trading_day.commitment.position_kwh
    settlement = settle(
        trading_day.fleet,
        trading_day.terms,
        start,
        delivery,
        position_kwh,
        actuals.prices,
        trades,
        parallel_map=parallel_map,
        allocate=trading_day.workspace.lake.room,
    )

    expected = {name: trading_day.expected_end(step, delivery.watched[step]) for name, step in gate_steps.items()}
    at_day_ahead_gate = expected.pop(DAY_AHEAD)
    carry_over = CarryOver(
        end=delivery.end,
        expected=at_day_ahead_gate.state,
        eve_price_eur_per_mwh=at_day_ahead_gate.eve_price_eur_per_mwh,
        stock_price_eur_per_mwh=actuals.prices.stock,
        expected_by_auction=expected,
    )
    return SettledDay(trading_day.apply(DaySettled()), actuals, delivery, settlement, carry_over)


def book_settlement(ledger: Ledger, settled: SettledDay, fingerprint: str, inherited: str = "") -> DayOutcome:
    """Write a settled day's tables, and last its closing record.

    `fingerprint` is a digest of the day's inputs, and `inherited` one of the carry-over that it began with.
    """
    trading_day = settled.trading_day
    actuals = settled.actuals
    notices = _settlement_notices(settled)
    labels: dict[str, object] = {
        "estimated": settled.settlement.prices_estimated or actuals.filled_readings > 0,
        "filled_readings": actuals.filled_readings,
        "simulated": _has_gaps(actuals.recorded_kwh),
        "notes": "\n".join(texts(notices)),
        "fingerprint": fingerprint,
    }
    if actuals.reconstructed_homes:
        labels |= {"estimated": True, "reconstructed_homes": actuals.reconstructed_homes}
    if actuals.reserves:
        labels["calls_not_simulated"] = lacks_calls(trading_day.terms, actuals.reserves)
        if lacks_frequency(trading_day.terms, actuals.reserves):
            labels["estimated"] = True
    choice = trading_day.choice
    if choice.strategy.review:
        labels |= choice.strategy.review(trading_day.fleet, choice.options, trading_day.plan, settled.delivery.sites)
    ledger.write_settlement(trading_day, settled.delivery, settled.settlement, labels)
    ledger.store(trading_day.day, ClosingRecord(settled.carry_over, settled.total_eur, fingerprint, inherited))
    return DayOutcome(trading_day.day, ledger.strategy, settled.total_eur, notices=tuple(notices))


def _has_gaps(recorded_kwh: Floats | None) -> bool:
    if recorded_kwh is None:
        return True
    return any(np.isnan(recorded_kwh[rows]).any() for rows in row_blocks(len(recorded_kwh)))


def _steps_of_next_gates(trading_day: TradingDay) -> dict[str, int]:
    """Return the step of this day in which each of the next day's gates lies.

    The next day's bids may see this day's state only up to their gates, so the state at these steps is kept.
    """
    next_day = trading_day.day + timedelta(1)
    steps = {}
    auctions = [trading_day.markets[name] for name in (DAY_AHEAD, *trading_day.choice.options.intraday_auctions)]
    for market in (*auctions, *trading_day.reserve_markets):
        gate = market.gate_closure(next_day)
        if gate < trading_day.end or market.name == DAY_AHEAD:
            steps[market.name] = trading_day.step_at(gate)
    return steps


def _settlement_notices(settled: SettledDay) -> list[Notice]:
    notices = [Notice.info("shortfall", note) for note in settled.delivery.notes]
    notices += settled.actuals.notices
    if settled.actuals.reserves:
        notices += activation_notices(settled.trading_day.terms, settled.actuals.reserves)
    missing_kw_h = settled.settlement.figures.get("reserve_missing_kw_h", 0.0)
    if missing_kw_h > NOTABLE_SHORTFALL_SHARE * settled.settlement.figures.get("reserve_awarded_kw_h", 0.0):
        share = missing_kw_h / settled.settlement.figures["reserve_awarded_kw_h"]
        notices.append(Notice.warning("reserves_not_held", f"{share:.1%} of the awarded reserves was not held."))
    if settled.settlement.network:
        notices += [Notice.info("network", note) for note in settled.settlement.network.notes]
    if settled.actuals.filled_readings:
        text = f"Missing readings ({settled.actuals.filled_readings}) were filled from 24 hours earlier."
        notices.append(Notice.info("filled_readings", text))
    if settled.settlement.prices_estimated:
        notices.append(Notice.info("estimated_imbalance", "Imbalance prices are estimated from the day-ahead price."))
    return notices
