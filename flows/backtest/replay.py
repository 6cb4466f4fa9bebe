"""Replays one day of a backfill, from its first gate to its settlement.

The day goes through the same events as a live one. The difference is the clock: here each event happens at its own
time, and the simulator stands in for the devices.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.day.actuals import Actuals, MissingInputs, day_view, perfect_forecast, read_actuals, stock_price
from flows.day.decisions import DecisionPoint, bid_placed, intraday_price_history
from flows.day.forecasts import LOOK_AHEAD, GateForecast
from flows.day.imbalance_signal import late_price_notices
from flows.day.ledger import INTRADAY_BIDS, RESERVE_BIDS, RESERVE_DECISIONS, Ledger
from flows.day.position import clear_day_ahead, clear_secondary, in_gate_order
from flows.day.provenance import Provenance, own_forecast_series
from flows.day.records import CarryOver, ExpectedState
from flows.day.reserves import price_history, simulated_awards, with_random_failures
from flows.day.settlement import DayOutcome, SettledDay, book_settlement, simulate_and_settle
from flows.day.strategy import REFERENCE_STRATEGIES, resolve_strategy
from flows.day.terms import terms_on
from flows.day.trading_day import PlanMade, ReservesAwarded, ReservesOffered, ResultsKnown, TradingDay
from flows.day.triggers import Triggers
from flows.inputs.forecast import forecast_as_of, load_outlook
from flows.runtime.context import RunContext
from flows.runtime.version import VERSION
from optimization.fleet import State
from optimization.market.trades import Traded
from optimization.strategies.interface import Decision
from optimization.strategies.reserve_offers import ReserveDecision
from storage.inputs.store import stored_rows
from storage.markets import Market
from storage.notices import Notice
from storage.serialization import digest
from storage.snapshots import store_config_snapshot

# A stored day is skipped only if none of these tables has lost its rows.
_REQUIRED_TABLES = ("bids", "decisions", "setpoints", "deliveries", "settlements", "home_costs", "evaluations")


def replay_day(context: RunContext, day: date, strategy: str) -> DayOutcome:
    """Bid, deliver and settle one day, and store it.

    The day continues from the day before if that is stored. It is skipped if nothing that it rests on has changed.
    """
    workspace = context.open_workspace()
    ledger = Ledger(workspace.lake, context.mode, strategy)
    trading_day = TradingDay.open(workspace, day, resolve_strategy(workspace, strategy), context.cutoff(day))
    carry_over = _carry_over_into(trading_day, ledger)
    actuals = read_actuals(workspace, trading_day.fleet, trading_day.terms, None, carry_over.stock_price_eur_per_mwh)
    if trading_day.choice.strategy.sees_truth and isinstance(actuals, MissingInputs):
        ledger.withdraw_settlement(day)
        notice = Notice.info("pending", f"There is no hindsight yet: {actuals.reason}.")
        return DayOutcome(day, strategy, np.nan, notices=(notice,))

    replay = DayReplay.prepare(context, trading_day, carry_over)
    run_began = _first_day_of_run(ledger, day)
    provenance = replay.provenance(trading_day, actuals, run_began)
    fingerprint = replay.fingerprint(trading_day, actuals, provenance)
    stored = ledger.closing_record(day)
    # No fingerprint can tell whether a user's own code has changed.
    is_unchanged = stored is not None and stored.fingerprint == fingerprint and not trading_day.choice.is_own
    if stored and is_unchanged and all(day in ledger.days(table) for table in _REQUIRED_TABLES):
        return DayOutcome(day, strategy, stored.total_eur, skipped=True)

    trading_day, decision = replay.bid_until_day_ahead(trading_day)
    notices = _forecaster_changes(ledger, day, replay.own_forecasts) if stored else []
    labels = {
        "provenance": provenance.to_json(),
        "snapshot": store_config_snapshot(workspace),
        "own_forecasts": replay.own_forecasts,
    }
    ledger.withdraw_settlement(day)
    ledger.write_decision(day, decision, fingerprint, labels=labels)
    for table in (INTRADAY_BIDS, RESERVE_BIDS, RESERVE_DECISIONS, "positions", "plans"):
        ledger.delete(table, day)
    if replay.offers:
        ledger.write_offers(trading_day, replay.offers)
    notices += [Notice.info("offer_note", note) for offer in replay.offers.values() for note in offer.notes]
    notices += [Notice.info("bid_note", note) for note in decision.notes]
    if isinstance(actuals, MissingInputs):
        ledger.write_secondary_bids(trading_day)
        ledger.write_setpoints(trading_day)
        notices.append(Notice.info("pending", f"Settlement is pending: {actuals.reason}."))
        return DayOutcome(day, strategy, np.nan, notices=tuple(notices))

    settled = replay.deliver(trading_day, actuals)
    ledger.write_secondary_bids(settled.trading_day)
    ledger.write_trades(settled.trading_day)
    ledger.write_plans(settled.trading_day)
    ledger.write_setpoints(settled.trading_day)
    outcome = book_settlement(ledger, settled, fingerprint, inherited=digest(carry_over))
    return replace(outcome, notices=(*notices, *replay.notices, *outcome.notices))


def stale_days(context: RunContext, after: date, strategy: str) -> list[date]:
    """Return the stored days that follow `after` without a break, if they began from another state than it leaves."""
    ledger = Ledger(context.open_workspace().lake, context.mode, strategy)
    last = ledger.closing_record(after)
    following = ledger.closing_record(after + timedelta(1))
    if following is None or (last is not None and following.inherited == digest(last.carry_over)):
        return []
    later = [day for day in ledger.days("evaluations") if day > after]
    # The n-th later day lies n days after `after` only until the first gap.
    return [day for number, day in enumerate(later, 1) if day == after + timedelta(number)]


@dataclass
class DayReplay:
    """Applies a day's events in the order of their times, showing each decision only what was known by then."""

    context: RunContext
    carry_over: CarryOver
    triggers: Triggers
    forecast: GateForecast
    """The forecast at the day-ahead gate. Later decisions update it."""
    forecast_fingerprints: list[str]
    forecast_notes: tuple[str, ...] = ()
    own_forecasts: str = ""
    """The series that the user forecast, separated by commas."""
    early_forecasts: dict[str, GateForecast] = field(default_factory=dict)
    """The forecast for each auction and reserve market that closes before the day-ahead auction."""
    offers: dict[str, ReserveDecision] = field(default_factory=dict)
    """The decision in each reserve market so far."""
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def prepare(cls, context: RunContext, trading_day: TradingDay, carry_over: CarryOver) -> "DayReplay":
        """Gather the forecasts that the day's decisions are made on."""
        cutoff = context.cutoff(trading_day.day)
        triggers = Triggers.of(trading_day)
        if trading_day.choice.strategy.sees_truth:
            truth = perfect_forecast(trading_day.workspace, trading_day.fleet, trading_day.terms)
            replay = cls(context, carry_over, triggers, GateForecast(truth, cutoff), [digest(truth)])
            replay.early_forecasts = {market.name: replay.forecast for market in trading_day.reserve_markets}
            return replay

        stored = load_outlook(context, trading_day.day)
        replay = cls(
            context, carry_over, triggers, GateForecast(stored, cutoff), [stored.fingerprint], tuple(stored.notes)
        )
        replay.own_forecasts = own_forecast_series(stored)
        early = None
        for market in _markets_before_day_ahead(trading_day):
            gate = market.gate_closure(trading_day.day)
            early = forecast_as_of(context, trading_day.day, gate, reusable=[stored, *([early] if early else [])])
            replay.early_forecasts[market.name] = GateForecast(early, gate)
            replay.forecast_fingerprints.append(early.fingerprint)
        return replay

    def provenance(self, trading_day: TradingDay, actuals: Actuals | MissingInputs, run_began: date) -> Provenance:
        """Return what the day's result must share with those of its rivals."""
        return Provenance.of(
            trading_day.workspace,
            trading_day.day,
            trading_day.terms,
            actuals,
            forecast_fingerprint="" if trading_day.choice.strategy.sees_truth else self.forecast_fingerprints[0],
            trades_intraday=bool(trading_day.secondary_auctions),
            run_began=run_began,
            sells_reserves=bool(trading_day.reserve_markets),
        )

    def fingerprint(self, trading_day: TradingDay, actuals: Actuals | MissingInputs, provenance: Provenance) -> str:
        """Return a digest of the code, the settings and every input that the day's result depends on."""
        choice = trading_day.choice
        # The provenance has a digest of what happened, which is slow to make.
        other_actuals = {name: value for name, value in vars(actuals).items() if name != "realized"}
        return digest(
            VERSION,
            provenance,
            choice.base,
            choice.options,
            trading_day.fleet,
            trading_day.terms,
            trading_day.secondary_auctions,
            self.forecast_fingerprints,
            self.carry_over,
            other_actuals,
            _digest_of_later_inputs(trading_day, self.triggers),
            trading_day.delivery_terms(),
            _digest_of_reserve_history(trading_day),
        )

    def bid_until_day_ahead(self, trading_day: TradingDay) -> tuple[TradingDay, Decision]:
        """Bid in each market before the day-ahead one, and then in that. Return the day and its day-ahead decision."""
        for market in _markets_before_day_ahead(trading_day):
            gate = market.gate_closure(trading_day.day)
            trading_day = self._with_results(trading_day, gate)
            terms_then = terms_on(trading_day.workspace, trading_day.day, trading_day.choice.options, gate)
            day_then = replace(trading_day, terms=replace(terms_then, reserves=trading_day.terms.reserves))
            start = self._expected_start(trading_day, market)
            point = DecisionPoint(self.context, day_then, self.early_forecasts[market.name], gate, start)
            if market.reserve_products:
                self.offers[market.name] = point.offer(market)
                trading_day = trading_day.apply(ReservesOffered(market.name, self.offers[market.name].offers))
            else:
                trading_day = trading_day.apply(bid_placed(market, point.bid(market), start))

        trading_day = self._with_results(trading_day, self.forecast.as_of)
        point = self._day_ahead_point(trading_day)
        decision = point.bid(trading_day.markets.main)
        decision = replace(decision, notes=(*self.forecast_notes, *decision.notes))
        return trading_day.apply(bid_placed(trading_day.markets.main, decision, point.start)), decision

    def deliver(self, trading_day: TradingDay, actuals: Actuals) -> SettledDay:
        """Clear the day-ahead bid, bid in the later auctions, plan, deliver and settle."""
        choice = trading_day.choice
        if (
            choice.options.intraday_auctions
            and choice.base not in REFERENCE_STRATEGIES
            and not trading_day.secondary_auctions
        ):
            text = f"{choice.name} bids in no intraday auction: it keeps to one plan, or is on a tariff."
            self.notices.append(Notice.info("no_intraday_bids", text))

        if choice.options.imbalance_price_weight:
            self.notices += late_price_notices(trading_day.workspace, trading_day.terms.starts)

        prices = actuals.prices.day_ahead
        day_ahead = clear_day_ahead(trading_day, prices, choice.options.rejected_block_share)
        trading_day = trading_day.apply(ResultsKnown(_trades_with(trading_day, day_ahead), prices))
        trading_day = self._bid_before_midnight(trading_day)
        trading_day = self._make_first_plan(trading_day)

        if trading_day.reserve_markets and choice.options.reserve_failure_share:
            share = choice.options.reserve_failure_share
            realized = with_random_failures(actuals.realized, trading_day.fleet, trading_day.day, share)
            actuals = replace(actuals, realized=realized)
        start = self.carry_over.end.of(trading_day.fleet)
        return simulate_and_settle(trading_day, start, actuals, self._before_step, self.context.executor.map)

    def _bid_before_midnight(self, trading_day: TradingDay) -> TradingDay:
        for auction in _auctions_without_bid(trading_day):
            gate = auction.gate_closure(trading_day.day)
            if gate < trading_day.start:
                trading_day = self._with_results(trading_day, gate)
                trading_day = self._bid(trading_day, auction, self._expected_start(trading_day, auction))
        return self._with_results(trading_day, trading_day.start)

    def _make_first_plan(self, trading_day: TradingDay) -> TradingDay:
        point = self._day_ahead_point(trading_day)
        unchanged = trading_day.apply(PlanMade(trading_day.stages[0], is_first=True))
        if self.triggers.due(unchanged, 0, trading_day.start, lambda: point.start.state):
            # A new plan is due at midnight, and would replace this one before it had steered anything.
            return unchanged
        return trading_day.apply(point.first_plan(trading_day.commitment))

    def _before_step(self, trading_day: TradingDay, step: int, get_state: Callable[[], State]) -> TradingDay:
        """Take in new results, plan again if that is due, and bid in any auction whose gate lies in this step."""
        now = trading_day.terms.starts[step]
        trading_day = self._with_results(trading_day, now)
        reason = self.triggers.due(trading_day, step, now, get_state)
        if reason:
            point = DecisionPoint(self.context, trading_day, self.forecast, now, ExpectedState(get_state()))
            trading_day = trading_day.apply(point.replan(reason, self.triggers.basis(trading_day, now)))
        for auction in _auctions_without_bid(trading_day):
            if trading_day.step_at(auction.gate_closure(trading_day.day)) == step:
                trading_day = self._bid(trading_day, auction, ExpectedState(get_state()))
        return trading_day

    def _bid(self, trading_day: TradingDay, auction: Market, start: ExpectedState) -> TradingDay:
        gate = auction.gate_closure(trading_day.day)
        point = DecisionPoint(self.context, trading_day, self.forecast, gate, start)
        return trading_day.apply(bid_placed(auction, point.bid(auction), start))

    def _with_results(self, trading_day: TradingDay, now: pd.Timestamp) -> TradingDay:
        """Clear the offers of reserves and the bids in secondary auctions whose results are known by `now`."""
        for name in trading_day.offers.keys() - trading_day.awards.keys():
            market = next(market for market in trading_day.reserve_markets if market.name == name)
            if market.results_at(trading_day.day) <= now:
                known = day_view(trading_day.workspace, trading_day.terms, None)
                awards = simulated_awards(known, market, trading_day.offers[name])
                trading_day = trading_day.apply(ReservesAwarded(name, awards))
        for auction in trading_day.markets.secondary:
            is_waiting = auction.name in trading_day.curves and trading_day.trade_in(auction.name) is None
            if not is_waiting or auction.results_at(trading_day.day) > now:
                continue
            trade = clear_secondary(trading_day, auction.name, day_view(trading_day.workspace, trading_day.terms, None))
            if np.isnan(trade.price_eur_per_mwh).all():
                text = f"There are no prices of {auction.name}, so nothing traded."
                self.notices.append(Notice.info("no_auction_prices", text))
            commitment = trading_day.cleared_commitment
            prices = commitment.price_eur_per_mwh if commitment else None
            trading_day = trading_day.apply(ResultsKnown(_trades_with(trading_day, trade), prices))
        return trading_day

    def _day_ahead_point(self, trading_day: TradingDay) -> DecisionPoint:
        start = self._expected_start(trading_day, trading_day.markets.main)
        return DecisionPoint(self.context, trading_day, self.forecast, self.forecast.as_of, start)

    def _expected_start(self, trading_day: TradingDay, market: Market) -> ExpectedState:
        """Return the state at midnight as it was expected at a market's gate on the day before."""
        carry_over = self.carry_over
        if (market.is_main or market.reserve_products) and trading_day.choice.strategy.sees_truth:
            expected = ExpectedState(carry_over.end)
        elif market.name in carry_over.expected_by_auction:
            expected = carry_over.expected_by_auction[market.name]
        elif market.closes_before(trading_day.markets.main):
            # The day before kept no state for this gate, and that of the day-ahead gate lies in its future.
            expected = ExpectedState(State.initial(trading_day.fleet))
        else:
            expected = ExpectedState(carry_over.expected, carry_over.eve_price_eur_per_mwh)
        return replace(expected, state=expected.state.of(trading_day.fleet))


def _first_day_of_run(ledger: Ledger, day: date) -> date:
    """Return the first of the settled days that lead up to `day` without a break."""
    settled = set(ledger.days("evaluations"))
    while day - timedelta(1) in settled:
        day -= timedelta(1)
    return day


def _forecaster_changes(ledger: Ledger, day: date, own_forecasts: str) -> list[Notice]:
    """Warn if a result on the user's own forecasts is about to replace one on the built-in ones, or the reverse."""
    decision = ledger.decision(day)
    earlier = "" if decision is None else decision.get("own_forecasts", "")
    if earlier == own_forecasts:
        return []

    def source(series: str) -> str:
        return f"your own forecast of {series.replace(',', ' and ')}" if series else "the built-in forecasts"

    text = (
        f"Results of {ledger.strategy} that were made with {source(earlier)} are replaced by ones made with "
        f"{source(own_forecasts)}. To keep both, backfill one of them in a copy of the workspace."
    )
    return [Notice.warning("other_forecaster", text)]


def _carry_over_into(trading_day: TradingDay, ledger: Ledger) -> CarryOver:
    previous = ledger.closing_record(trading_day.day - timedelta(1))
    if previous:
        return previous.carry_over
    return CarryOver.initial(trading_day.fleet, stock_price(trading_day.workspace, trading_day.terms, None))


def _markets_before_day_ahead(trading_day: TradingDay) -> list[Market]:
    """Return the reserve markets and the auctions that the strategy bids in before the day-ahead one, by gate."""
    markets = [*trading_day.reserve_markets, *trading_day.secondary_auctions]
    early = [market for market in markets if market.closes_before(trading_day.markets.main)]
    return sorted(early, key=lambda market: market.gate_closure(trading_day.day))


def _digest_of_reserve_history(trading_day: TradingDay) -> str:
    if not trading_day.reserve_markets:
        return ""
    gates = [market.gate_closure(trading_day.day) for market in trading_day.reserve_markets]
    return digest(*(price_history(trading_day.workspace, trading_day.day, gate).reserve_prices() for gate in gates))


def _auctions_without_bid(trading_day: TradingDay) -> list[Market]:
    return [auction for auction in trading_day.secondary_auctions if auction.name not in trading_day.curves]


def _trades_with(trading_day: TradingDay, trade: Traded) -> tuple[Traded, ...]:
    return in_gate_order(trading_day, [*trading_day.trades, trade])


def _digest_of_later_inputs(trading_day: TradingDay, triggers: Triggers) -> str:
    """Return a digest of what the day's later plans and bids may see, beyond its forecast and its actuals."""
    workspace = trading_day.workspace
    starts = trading_day.terms.starts
    trades_intraday = bool(trading_day.secondary_auctions)
    last_decision = starts[-1] if trades_intraday else triggers.last_plan_time(starts)
    if last_decision is None:  # Nothing is decided after the day-ahead gate.
        return ""

    start = trading_day.start
    # The time from which rows of each kind of input matter. None stands for all rows.
    since_by_kind = {"weather": start, "prices": start, "sessions": start - LOOK_AHEAD, "limits": None, "outages": None}
    price_history = ""
    if trades_intraday:
        since_by_kind |= {"intraday": start, "regressors": start}
        price_history = intraday_price_history(workspace, trading_day.day, None).fingerprint(["intraday", "regressors"])
    tables = []
    for kind, since in since_by_kind.items():
        rows = stored_rows(workspace, kind, since, trading_day.end + LOOK_AHEAD)
        known = rows if rows.empty else rows[rows.available_at <= last_decision]
        tables.append(None if known.empty else known.drop(columns=["source", "revision"]))
    return digest(*tables, price_history)
