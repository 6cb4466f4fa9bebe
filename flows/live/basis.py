"""What a live day's settlement depends on: its own inputs, and what the days before it left.

Each is reduced to a digest of its values. A day is settled again when a digest differs from the stored one, so neither
the order in which rows arrived nor a new release of the code has any effect.
"""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial

import numpy as np
import pandas as pd

from flows.day.actuals import STOCK_PRICE_HISTORY
from flows.day.awards import reserve_results
from flows.day.estimator import StateEstimator, previous_ledger
from flows.day.ledger import Ledger
from flows.day.metered import estimate_unmetered_draws
from flows.day.records import CarryOver, SettlementBasis
from forecasting.arrays import ParallelMap
from optimization.arrays import Floats
from optimization.fleet import Fleet, State
from storage import calendar
from storage.device_kinds import IN_LOAD
from storage.input_kinds import KINDS
from storage.inputs.changes import damaged_kinds
from storage.inputs.store import InputStore
from storage.known import Readings, known_at
from storage.known.batches import ArraysByHome, Batches
from storage.known.digests import content_digests
from storage.known.filling import readings_in_batches
from storage.known.meters import QUANTITIES
from storage.known.view import count_rows
from storage.serialization import digest, pack
from storage.workspace import OpenedWorkspace

# The kinds of input that settlement reads: those that change only the money, and those that change the deliveries.
PRICE_INPUTS = ("prices", "imbalance", "intraday", "trades")
DELIVERY_INPUTS = ("meters", "sessions", "levels", "device_energy", "limits", "outages")
RESERVE_INPUTS = ("reserve_prices", "reserve_awards", "reserve_calls", "frequency", "device_reserves")
"""These count only on a day with offers or awards."""
SETTLEMENT_INPUTS = (*DELIVERY_INPUTS, *PRICE_INPUTS, *RESERVE_INPUTS)
# A shadow strategy only bids beside the driver, which controls the devices. It has neither real devices nor a desk.
_DRIVER_ONLY_INPUTS = ("levels", "trades", "reserve_awards", "device_reserves")

# The digests besides those of the inputs.
OPENING = "opening state"
OWN_RULE = "opening state under the own rule"
STOCK_PRICE = "stock price"
ESTIMATES = "estimated readings"
INHERITED = {OPENING, OWN_RULE, STOCK_PRICE}
MONEY_ONLY = {*PRICE_INPUTS, OWN_RULE, STOCK_PRICE}
"""A change of these leaves the real devices' deliveries as they are."""

# A level or a price that differs only beyond this many decimals is the same, so that rounding is not carried forward.
_DECIMALS = 8


@dataclass(frozen=True)
class Opening:
    """What a live day takes over from the days before it."""

    state: State
    stock_price_eur_per_mwh: float | None
    """That of the last settled day. None if there is none, and the day begins a run."""
    own_rule: CarryOver | None
    """Where the simulation under the own rule had got to. None if it begins with this day."""
    follows_correction: bool = False
    """Whether the day before had a bid, and was last settled by a release that carries corrections forward."""


def opening_of(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, fleet: Fleet, as_of: pd.Timestamp | None
) -> Opening:
    """Return a day's opening. `workspace` is the one that it was bid on."""
    state = StateEstimator(workspace, ledger, as_of).opening_state(day, fleet)
    earlier_ledger = ledger
    earlier_day: date | None = day
    closing = None
    while closing is None:
        assert earlier_day is not None
        is_shadow = earlier_ledger.is_shadow(earlier_day)
        earlier_ledger, earlier_day = previous_ledger(workspace, earlier_ledger, earlier_day, is_shadow)
        if earlier_day is None:
            return Opening(replace(state, peaks=None), None, None)
        closing = earlier_ledger.closing_record(earlier_day)

    assert earlier_day is not None
    basis = earlier_ledger.settlement_basis(earlier_day)
    own_rule = basis.own_rule if basis else None
    is_day_before = earlier_day == day - timedelta(1)
    return Opening(
        # Only a settled day has paid for a peak, so any day in between that is still open counts for none.
        state=replace(state, peaks=closing.carry_over.end.peaks),
        stock_price_eur_per_mwh=closing.carry_over.stock_price_eur_per_mwh,
        own_rule=own_rule,
        follows_correction=is_day_before and own_rule is not None and not earlier_ledger.was_not_bid(earlier_day),
    )


def contents_of(
    workspace: OpenedWorkspace,
    ledger: Ledger,
    day: date,
    fleet: Fleet,
    opening: Opening,
    as_of: pd.Timestamp | None,
    parallel_map: ParallelMap = map,
) -> dict[str, str]:
    """Return a digest of each thing that a day's settlement depends on. Kinds of input with no rows are left out."""
    first, end = day_span(workspace, day)
    # The levels are in the opening.
    kinds = [kind for kind in _kinds_read(workspace, ledger, day, as_of) if kind != "levels"]
    contents = content_digests(workspace, as_of, first, end, kinds, fleet.homes.ids, parallel_map)
    contents[OPENING] = _state_digest(opening.state)
    if opening.own_rule:
        contents[OWN_RULE] = digest(_state_digest(opening.own_rule.end), _state_digest(opening.own_rule.expected))

    stock_prices = np.array([opening.stock_price_eur_per_mwh], float)
    if opening.stock_price_eur_per_mwh is None:
        stock_prices = known_at(workspace, as_of, first - STOCK_PRICE_HISTORY, first).prices.to_numpy()
    contents[STOCK_PRICE] = digest(_rounded(stock_prices))

    # These estimates come from earlier days: a whole day's readings, and a draw that has no meter.
    has_no_readings = "meters" not in contents
    if has_no_readings or any(len(workspace.portfolio.homes_drawing(column)) for column in IN_LOAD):
        starts = calendar.day_starts(workspace.settings.site, day)
        batches = Batches.of(workspace, fleet.homes.ids)
        if estimates := _digest_of_estimates(batches, starts, as_of, parallel_map, has_no_readings=has_no_readings):
            contents[ESTIMATES] = estimates
    return contents


def starts_elsewhere(ledger: Ledger, day: date, opening: Opening) -> bool:
    """Tell whether an earlier release settled a day from other levels than it opens with."""
    basis = ledger.settlement_basis(day)
    if basis is None or basis.own_rule is not None:
        return False
    return not is_same_state(replace(basis.start, peaks=None), replace(opening.state, peaks=None))


def is_same_state(one: State, other: State) -> bool:
    return _state_digest(one) == _state_digest(other)


def deleted_inputs(workspace: OpenedWorkspace, basis: SettlementBasis | None) -> set[str]:
    """Return the kinds of input that a day was settled on, and of which the lake has no file and no index left."""
    used = KINDS.keys() & {*basis.contents, *basis.rows} if basis else set()
    return {name for name in used if not InputStore(workspace, KINDS[name]).index().files}


def damaged_inputs(workspace: OpenedWorkspace, day: date, basis: SettlementBasis | None) -> str:
    """Name the kinds of input of which the day has a damaged or missing file, or return ""."""
    damaged = damaged_kinds(workspace, *day_span(workspace, day), SETTLEMENT_INPUTS)
    return " and ".join(sorted(damaged | deleted_inputs(workspace, basis)))


def count_input_rows(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, as_of: pd.Timestamp | None
) -> dict[str, int]:
    """Count the day's known rows of each kind of input, as earlier releases did. Kinds with none are left out."""
    first, end = day_span(workspace, day)
    portfolio = workspace.portfolio.on(day)
    half_step = pd.Timedelta(minutes=workspace.settings.site.step_minutes / 2)
    counts = {}
    for kind in _kinds_read(workspace, ledger, day, as_of):
        # A level that was measured in the last half step before midnight gives the day's opening state.
        since = first - half_step if kind == "levels" else first
        if count := count_rows(workspace, kind, as_of, since, end, portfolio):
            counts[kind] = count
    return counts


def time_of_settlement(as_of: pd.Timestamp | None) -> str:
    """Return `as_of` in ISO format. `--now` may name a time in the future, and that has not really passed."""
    real_time = pd.Timestamp.now("UTC")
    return min(as_of or real_time, real_time).isoformat()


def day_span(workspace: OpenedWorkspace, day: date) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the start and the end of a delivery day."""
    site = workspace.settings.site
    return calendar.day_start(site, day), calendar.day_start(site, day + timedelta(1))


def _digest_of_estimates(
    batches: Batches,
    starts: pd.DatetimeIndex,
    as_of: pd.Timestamp | None,
    parallel_map: ParallelMap,
    *,
    has_no_readings: bool,
) -> str:
    """Return a digest of the readings as settlement takes them, or "" if the day has some and no draw is estimated."""
    arrays = ArraysByHome(batches, order=np.arange(len(batches.portfolio.homes)))
    is_estimated = has_no_readings
    in_batches = readings_in_batches(partial(_rounded_readings, as_of), batches, starts, as_of, parallel_map)
    for homes, (of_batch, has_estimated_draws) in in_batches:
        arrays.add(homes, of_batch)
        is_estimated |= has_estimated_draws
    if not is_estimated:
        return ""
    return digest(*(arrays.in_blocks(name, otherwise=0.0) for name in QUANTITIES))


def _rounded_readings(
    as_of: pd.Timestamp | None, batch: OpenedWorkspace, metered: Readings
) -> tuple[dict[str, Floats], bool]:
    """Return each quantity as [step, home], and whether any draw was estimated."""
    metered, estimated_homes = estimate_unmetered_draws(batch, metered, as_of)
    return {name: _rounded(getattr(metered, name).to_numpy(float)) for name in QUANTITIES}, bool(estimated_homes)


def _kinds_read(workspace: OpenedWorkspace, ledger: Ledger, day: date, as_of: pd.Timestamp | None) -> list[str]:
    kinds = [*DELIVERY_INPUTS, *PRICE_INPUTS]
    if reserve_results(workspace, ledger, day, as_of):
        kinds += RESERVE_INPUTS
    if ledger.is_shadow(day):
        kinds = [kind for kind in kinds if kind not in _DRIVER_ONLY_INPUTS]
    if workspace.portfolio.on(day).follows_weather:
        kinds.append("weather")
    return kinds


def _state_digest(state: State) -> str:
    """Return a digest of a state's numbers. The ids are left out, so that making a home anonymous changes nothing."""
    numbers = {key: array for key, array in pack(state).items() if array.dtype.kind in "fi" and array.size}
    return digest({key: _rounded(array) for key, array in numbers.items()})


def _rounded(values: Floats) -> Floats:
    return np.atleast_1d(np.round(values, _DECIMALS) + 0.0)  # Adding zero turns -0.0 into 0.0, whose bytes differ.
