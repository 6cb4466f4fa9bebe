"""Where a live run takes the devices' levels from: measurements if it has them, and else its own books."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.day.actuals import day_view, estimate_unmetered_draws, realized_scenario, recorded_energy
from flows.day.ledger import Ledger
from flows.day.loading import load_cleared_day, workspace_for_day
from flows.day.records import PlanRecord
from flows.day.trading_day import TradingDay
from optimization.arrays import Floats, Names, take
from optimization.conditions import build_sessions
from optimization.delivery.simulator import deliver
from optimization.fleet import Fleet, State, Traces
from optimization.strategies.networked import with_planned_output
from optimization.strategies.stages import Stage, in_force
from storage import calendar
from storage.known import Known, as_measured, known_at, readings
from storage.known.setpoints import driver
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace

SECOND = pd.Timedelta(seconds=1)


def latest_levels(known: Known, ids: Names) -> pd.DataFrame:
    """`time` and `level_kwh` of each device's last measurement in the view, NaN if it has none."""
    return known.levels.drop_duplicates("device_id", keep="last").set_index("device_id").reindex(pd.Index(ids))


def with_measured(state: State, fleet: Fleet, known: Known) -> State:
    """The state, led through each step's last measurement in the view. A car's counts if it is plugged in."""

    def moved(traces: Traces, measured: Floats) -> Traces:
        return traces.then(np.where(np.isnan(measured), traces.level_kwh[:, None], measured))

    by_step = known.levels.groupby(["device_id", known.levels.time.dt.ceil(known.starts.freq)]).level_kwh.last()
    residents = by_step.unstack().reindex(pd.Index(state.residents.names)).ffill(axis=1).to_numpy(float)
    visitors = fleet.devices.ids[fleet.devices.visits]
    table = known.sessions[isin_ids(known.sessions.device_id, visitors)].reset_index(drop=True)
    cars = latest_levels(known, table.device_id.to_numpy(object)).reset_index(drop=True)
    during = ((cars.time >= table.plug_in) & (cars.time <= table.plug_out)).to_numpy(bool)
    sessions = build_sessions(fleet.devices, table[during], pd.Timestamp(0, tz="UTC"), 1)
    others = np.setdiff1d(state.sessions.names.astype(str), sessions.keys.astype(str)).astype(object)
    under_way = state.sessions.of(np.r_[sessions.keys, others], np.r_[sessions.start_kwh, np.zeros(len(others))])
    measured = np.r_[cars.level_kwh.to_numpy(float)[during], np.full(len(others), np.nan)][:, None]
    return replace(state, residents=moved(state.residents, residents), sessions=moved(under_way, measured)).of(fleet)


def books_before(workspace: OpenedWorkspace, ledger: Ledger, day: date, is_shadow: bool) -> tuple[Ledger, date | None]:
    """The last live day before `day`, and whose books of it the day goes on from.

    A shadow goes on from its own. Any other strategy takes over the real devices, from whichever drove them.
    """
    earlier = max((other for other in ledger.lake.days("decisions", "live") if other < day), default=None)
    if earlier is None or (is_shadow and earlier in ledger.days("decisions")):
        return ledger, earlier
    return replace(ledger, strategy=driver(workspace, earlier)), earlier


def opening_state(
    workspace: OpenedWorkspace, as_of: pd.Timestamp | None, ledger: Ledger, day: date, fleet: Fleet
) -> State:
    """The levels at a day's start: measured in the last half step, or else as booked. `workspace` is the day's own."""
    books, earlier = books_before(workspace, ledger, day, ledger.is_shadow(day))
    planned = None if earlier == day - timedelta(1) else ledger.plan_record(day, brief=True)
    state = planned.start.of(fleet) if planned else _booked_end(books, earlier, fleet)
    if earlier and books.is_shadow(earlier):
        return state
    site = workspace.settings.site
    midnight, half_step = calendar.day_start(site, day), pd.Timedelta(minutes=site.step_minutes / 2)
    return with_measured(state, fleet, known_at(workspace, as_of, midnight - half_step, midnight + SECOND))


def expected_start(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, fleet: Fleet, cutoff: pd.Timestamp, is_shadow: bool = False
) -> tuple[State, Floats]:
    """The levels expected at the start of a day, and the prices from when its cars were last seen until then."""
    eve, site = day - timedelta(1), workspace.settings.site
    books, earlier = books_before(workspace, ledger, day, is_shadow)
    since = min(calendar.day_start(site, eve), cutoff - pd.Timedelta(days=1))
    recent = known_at(workspace, cutoff, since, cutoff + SECOND)
    if earlier != eve or (planned := books.plan_record(eve)) is None:
        booked = _booked_end(books, earlier, fleet)
        return booked if earlier and books.is_shadow(earlier) else with_measured(booked, fleet, recent), np.zeros(0)

    then = workspace_for_day(workspace, books, eve)
    seen, step = _last_seen(then, books, eve, planned, cutoff)
    stores, cars = np.split(step, [len(planned.fleet.residents)])
    stages = (Stage(0, planned.start, planned.plan), *books.later_stages(eve))
    at_cutoff = int(_step_of(calendar.day_starts(then.settings.site, eve), [cutoff])[0])
    expected = stages[in_force(stages, at_cutoff)].projected(planned.fleet, seen, stores)
    expected = with_planned_output(expected, planned.fleet, planned.plan, then.settings.site.step_minutes / 60)
    cars_seen = calendar.day_starts(then.settings.site, eve)[cars.max(initial=0)]
    prices = known_at(workspace, cutoff, cars_seen, calendar.day_start(site, day)).prices.ffill().fillna(0)
    return _with_newcomers(expected, fleet, planned.fleet, recent), prices.to_numpy(float)


def present_state(ledger: Ledger, cleared: TradingDay, now: pd.Timestamp) -> State:
    """The state when the present step began: the day so far on the readings as measured, and any fresh levels."""
    workspace, fleet, terms, step = as_measured(cleared.workspace), cleared.fleet, cleared.terms, cleared.step_at(now)
    known, is_shadow = day_view(workspace, terms, now), ledger.is_shadow(cleared.day)
    read, _ = estimate_unmetered_draws(workspace, readings(workspace, terms.starts, now, fleet.homes.ids), now)
    course = (
        cleared.commitment,
        opening_state(workspace, now, ledger, cleared.day, fleet),
        realized_scenario(fleet, terms, read, known),
    )
    state = deliver(
        fleet, terms, *course, cleared.policy, step, None if is_shadow else recorded_energy(fleet, known)
    ).midway
    lately = known_at(workspace, now, terms.starts[step] - pd.Timedelta(hours=terms.step_hours / 2), now + SECOND)
    return state if is_shadow else with_measured(state, fleet, lately)


def _last_seen(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, planned: PlanRecord, cutoff: pd.Timestamp
) -> tuple[State, np.ndarray]:
    """The state of a day under way, and the step at which it holds for each device.

    A level is the last one measured. Failing that it is simulated for as long as the meters are known.
    """
    fleet, starts = planned.fleet, calendar.day_starts(workspace.settings.site, day)
    state = opening = opening_state(workspace, cutoff, ledger, day, fleet)
    today, simulated = known_at(workspace, cutoff, min(starts[0], cutoff), cutoff + SECOND), 0
    is_read = today.totals.load_homes.reindex(starts, fill_value=0).to_numpy() > 0
    if is_read.any() and (cleared := load_cleared_day(workspace, ledger, day)):
        simulated = min(int(np.flatnonzero(is_read)[-1]) + 1, int(_step_of(starts, [cutoff])[0]))
        terms, known = cleared.terms, day_view(workspace, cleared.terms, cutoff)
        read, _ = estimate_unmetered_draws(workspace, readings(workspace, starts, cutoff, fleet.homes.ids), cutoff)
        so_far = realized_scenario(fleet, terms, read, known)
        recorded = None if ledger.is_shadow(day) else recorded_energy(fleet, known)
        state = deliver(fleet, terms, cleared.commitment, opening, so_far, cleared.policy, simulated, recorded).midway
    if ledger.is_shadow(day):
        return state, np.full(len(fleet.devices), simulated)
    times = latest_levels(today, fleet.devices.ids).time
    is_measured = times.notna().to_numpy()[: len(fleet.residents)]
    residents = Traces.joined(take(opening.residents, is_measured), take(state.residents, ~is_measured))
    state = with_measured(replace(state, residents=residents).of(fleet), fleet, today)
    return state, _step_of(starts, times.fillna(starts[simulated]))


def _step_of(starts: pd.DatetimeIndex, times: object) -> np.ndarray:
    return np.maximum(starts.searchsorted(pd.DatetimeIndex(times), "right") - 1, 0)


def _booked_end(ledger: Ledger, day: date | None, fleet: Fleet) -> State:
    """The levels that a day left: as settled, or else as planned."""
    if day and (closed := ledger.closing_record(day)):
        return closed.carry_over.end.of(fleet)
    if day and (planned := ledger.plan_record(day, brief=True)):
        before = ledger.closing_record(day - timedelta(1))
        start = before.carry_over.end.of(planned.fleet) if before else planned.start
        end = (Stage(0, planned.start, planned.plan), *ledger.later_stages(day))[-1].projected(planned.fleet, start, 0)
        return replace(end, sessions=State.initial(fleet).sessions).of(fleet)
    return State.initial(fleet)


def _with_newcomers(state: State, fleet: Fleet, earlier: Fleet, known: Known) -> State:
    """Devices that were not in the earlier fleet start from their measured level, or else their initial one."""
    if np.array_equal(fleet.devices.ids, earlier.devices.ids):
        return state.of(fleet)
    fresh = with_measured(State.initial(fleet), fleet, known).residents
    return replace(state, residents=state.residents.of(fresh.names, fresh.level_kwh)).of(fleet)
