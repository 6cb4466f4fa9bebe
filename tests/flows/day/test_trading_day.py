"""The phases of a day, and what each event does to its position."""

import numpy as np
import pandas as pd
import pytest

from flows.day.strategy import resolve_strategy
from flows.day.trading_day import BidPlaced, DaySettled, Phase, PhaseError, PlanMade, ResultsKnown, TradingDay
from optimization.fleet import State
from optimization.market.trades import Traded
from optimization.strategies.interface import Plan
from optimization.strategies.stages import Stage
from storage.workspace import open_workspace
from tests.flows.workspaces import DAY, at, make

PRICES = np.full(24, 100.0)


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    workspace = open_workspace(make(tmp_path_factory.mktemp("day"), history=1, later=1))
    return TradingDay.open(workspace, DAY, resolve_strategy(workspace, "stochastic"), at(DAY, "00:00"))


def stage(day, step=0):
    nothing = np.zeros((len(day.fleet.devices), 24 - step))
    return Stage(step, State.initial(day.fleet), Plan(nothing, nothing))


def bid(day):
    return BidPlaced("day-ahead", pd.DataFrame(), provisional_plan=stage(day))


def trade(auction, kwh, price=100.0):
    return Traded.at(auction, np.full(24, kwh), np.full(24, price))


def test_the_main_market_moves_the_phase_and_other_auctions_do_not(opened):
    early = trade("early", 2.0)
    events_and_phases = [
        (BidPlaced("early", pd.DataFrame()), Phase.OPEN),
        (ResultsKnown((early,)), Phase.OPEN),
        (bid(opened), Phase.BID),
        (ResultsKnown((early, trade("day-ahead", 1.0)), PRICES), Phase.CLEARED),
        (PlanMade(stage(opened), is_first=True), Phase.CLEARED),
        (BidPlaced("ida3", pd.DataFrame()), Phase.CLEARED),
        (PlanMade(stage(opened, 12)), Phase.CLEARED),
        (DaySettled(), Phase.SETTLED),
    ]
    day = opened
    for event, phase in events_and_phases:
        day = day.apply(event)
        assert day.phase is phase
    assert day.commitment.position_kwh.tolist() == [3.0] * 24
    assert [each.step for each in day.stages] == [0, 12]


def test_an_event_out_of_turn_is_refused(opened):
    results = ResultsKnown((trade("day-ahead", 1.0),), PRICES)
    for events in (
        [results],
        [DaySettled()],
        [bid(opened), PlanMade(stage(opened))],
        [bid(opened), results, bid(opened)],
    ):
        with pytest.raises(PhaseError):
            opened.apply(*events)


def test_a_late_result_changes_only_the_steps_that_have_not_begun(opened):
    day_ahead = trade("day-ahead", 1.0)
    cleared = opened.apply(bid(opened), ResultsKnown((day_ahead,), PRICES))
    sold_dearly = trade("ida1", -4.0, price=400.0)
    day = cleared.apply(ResultsKnown((day_ahead, sold_dearly), PRICES, first_open_step=6))

    assert day.commitment.position_kwh.tolist() == [1.0] * 6 + [-3.0] * 18
    # Energy that was sold 300 EUR/MWh above the day-ahead price must not look cheaper to leave undelivered.
    premiums = day.terms.planning_short_eur_per_mwh
    assert (premiums[:6] == cleared.terms.planning_short_eur_per_mwh[:6]).all()
    assert (premiums[6:] >= 300).all()
