"""The estimate of the present, from what the lake knows by then.

The day so far is steered again step by step, each on the readings that had come when it began. So a device that
reports nothing is taken to have followed the setpoints that `dispatch` gave.
"""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.books.levels import opening_state
from flows.day.ledger import Ledger
from flows.day.loading import delivery_day_at, load_cleared_day
from flows.day.trading_day import TradingDay
from flows.live.plan import cleared_day
from flows.live.steering.day import Day, steered_day
from flows.live.steering.estimate import Estimate, Measured
from flows.live.steering.setpoints import safe_setpoints
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from flows.runtime.executor import call_with_timeout
from optimization.arrays import replace_rows, take
from optimization.fleet import State, Traces
from storage.inputs.instants import instants
from storage.known import known_at
from storage.known.recent import RecentReadings, recent_readings
from storage.known.setpoints import driver
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace

SOLVING_SECONDS, PLANNING_SECONDS = 20, 120
"""For a plan that is missing: the solver's limit, and the whole wait, which may include compiling."""
SECOND = pd.Timedelta(seconds=1)


def day_under_way(workspace: OpenedWorkspace, now: pd.Timestamp, strategy: str | None) -> date:
    return delivery_day_at(
        workspace, Ledger(workspace.lake, "live", strategy or workspace.settings.planning.strategy), now
    )


def load_day(
    workspace: OpenedWorkspace,
    day: date,
    now: pd.Timestamp,
    strategy: str | None,
    *,
    solve: bool,
    earlier: Day | None = None,
) -> Day:
    """With `solve`, a plan that is missing is made. No `strategy` stands for the one that drives the devices."""
    name = strategy or workspace.settings.planning.strategy
    notes: tuple[str, ...] = ()
    try:
        drives = driver(workspace, day)
        name = strategy or drives
        cleared = _plan(workspace, day, now, name, solve)
        if name != drives and not isinstance(cleared, str):
            notes = (f"{name} only bid as a shadow. The position for {day} is that of {drives}.",)
    except Exception as error:
        cleared = f"There is no plan for {day}. {describe(error).rstrip('.')}."
    steered = steered_day(workspace, day, now, name, cleared, earlier)
    return replace(steered, warnings=steered.warnings + notes)


def _plan(workspace: OpenedWorkspace, day: date, now: pd.Timestamp, strategy: str, solve: bool) -> TradingDay | str:
    ledger = Ledger(workspace.lake, "live", strategy)
    if ledger.read("decisions", day).empty:
        return f"There is no live bid of {strategy} for {day}."
    if solve:
        call = workspace, RunContext(workspace.root, "live", now), day, strategy, SOLVING_SECONDS
        return call_with_timeout(PLANNING_SECONDS, cleared_day, *call) or f"The prices for {day} are not all in."
    cleared = load_cleared_day(workspace, ledger, day)
    return cleared or f"The plan for {day} is not made yet; it needs all of the day's prices."


def estimate_at(workspace: OpenedWorkspace, today: Day, now: pd.Timestamp, strategy: str | None) -> Estimate:
    """If the lake's state cannot be read, the levels are the initial ones, and the day says so."""
    try:
        estimate = _opening(workspace, today, now, strategy, after_eve=True)
        _replay(estimate, now)
    except Exception as error:
        warning = f"The day so far cannot be read, so the levels are a guess. {describe(error)}"
        step = int(today.edges_s.searchsorted(now.timestamp(), "right")) - 1
        estimate = Estimate(replace(today, warnings=(*today.warnings, warning)), State.initial(today.fleet), step)
        estimate.advance(now.timestamp(), Measured(*np.full((4, len(today.fleet.devices)), np.nan)))
    return estimate


def with_carried_levels(state: State, cleared: TradingDay, strategy: str, now: pd.Timestamp) -> State:
    """For a new plan: each level that was measured today, carried forward from its time."""
    workspace = cleared.workspace
    if known_at(workspace, now, cleared.terms.starts[0], now + SECOND).levels.empty:
        return state
    estimate = estimate_at(workspace, steered_day(workspace, cleared.day, now, strategy, cleared), now, strategy)
    own, is_told = estimate.state(), np.isfinite(estimate.devices.told_s)
    told = estimate.day.fleet.devices.ids[is_told], estimate.devices.session[is_told]

    def merged(traces: Traces, measured: Traces, names: np.ndarray) -> Traces:
        measured = take(measured, isin_ids(measured.names, names))
        return Traces.joined(measured, take(traces, ~isin_ids(traces.names, measured.names)))

    residents, sessions = map(merged, (state.residents, state.sessions), (own.residents, own.sessions), told)
    return replace(state, residents=residents, sessions=sessions).of(cleared.fleet)


def _opening(
    workspace: OpenedWorkspace, day: Day, now: pd.Timestamp, strategy: str | None, after_eve: bool
) -> Estimate:
    """The books' levels at midnight. The eve is steered again where it is not settled, or measured later than them."""
    ledger, eve = Ledger(workspace.lake, "live", strategy or driver(workspace, day.date)), day.date - timedelta(1)
    midnight, ids = day.terms.starts[0], day.fleet.devices.ids
    estimate = Estimate(day, opening_state(day.workspace, now, ledger, day.date, day.fleet))
    before = recent_readings(day.workspace, midnight, midnight - pd.Timedelta(hours=1), pd.Index(ids), fine=False)
    for slot in range(len(before.devices)):
        _see(estimate, before, slot, np.nan_to_num(before.devices[slot]))
    if not after_eve:
        return estimate
    books = replace(ledger, strategy=strategy or driver(workspace, eve))
    levels = known_at(day.workspace, now, midnight - pd.Timedelta(days=1), now + SECOND).levels
    is_open = not books.read("decisions", eve).empty and books.closing_record(eve) is None
    carried = isin_ids(ids, levels.device_id[levels.time <= midnight]) | is_open
    needed = carried & ~isin_ids(ids, levels.device_id[levels.time > midnight])
    needed &= ~day.fleet.devices.visits | (estimate.devices.session != "")
    if not needed.any() or workspace.portfolio.on(eve).homes.empty:
        return estimate
    earlier = _opening(workspace, load_day(workspace, eve, now, strategy, solve=False), now, strategy, after_eve=False)
    _replay(earlier, midnight)
    earlier.next_step(day)
    estimate.devices = replace_rows(estimate.devices, carried, take(earlier.devices, carried))
    estimate.trace_kwh = np.where(carried[:, None], earlier.trace_kwh, estimate.trace_kwh[:, -1:])
    if is_open:
        estimate.running, estimate.homes.peak_kw = earlier.running, earlier.homes.peak_kw
    return estimate


def _replay(estimate: Estimate, now: pd.Timestamp) -> None:
    """Readings count by the step, but in the last two steps by their own intervals."""
    day, now_s = estimate.day, now.timestamp()
    ids, starts = pd.Index(day.fleet.devices.ids), day.terms.starts
    last = min(int(day.edges_s.searchsorted(now_s, "right")), len(starts)) - 1
    fine_from = max(last - 1, 0)
    coarse = recent_readings(day.workspace, now, starts[0], ids, fine=False)
    fine = recent_readings(day.workspace, now, starts[fine_from], ids, fine=True)
    levels = known_at(day.workspace, now, starts[0], now + SECOND).levels
    device, told_s = ids.get_indexer(levels.device_id), instants(levels.time) / 1e6
    device, told_s, told_kwh = (each[device >= 0] for each in (device, told_s, levels.level_kwh.to_numpy()))
    # A setpoint of the past matters only until its device has measured its level, and for a roof that it held back.
    known_until = np.where(day.fleet.devices.visits, np.inf, -np.inf)
    known_until[estimate.visits.device[estimate.visits.departure > last]] = -np.inf
    np.maximum.at(known_until, device, told_s)
    needed_from = -np.inf if day.fleet.network or "import_kwh" in coarse.homes else known_until.min(initial=np.inf)
    taken = 0

    def advance(until_s: float, read: RecentReadings | None = None, slot: int = 0) -> None:
        nonlocal taken
        level, at, unread = np.full((3, len(ids)), np.nan)
        rows = slice(taken, taken := int(told_s.searchsorted(until_s, "right")))
        level[device[rows]], at[device[rows]] = told_kwh[rows], told_s[rows]
        if read is None:
            return estimate.advance(until_s, Measured(unread, unread, level, at))
        power = read.devices[slot]
        _see(estimate, read, slot, np.where(np.isnan(power), estimate.power_kw(estimate.now_s, until_s), power))
        draw = day.draws_kw(estimate.step, {name: kw[slot] for name, kw in read.homes.items()})
        return estimate.advance(until_s, Measured(power, draw, level, at))

    advance(estimate.now_s)
    for step in range(last + 1):
        if step:
            estimate.next_step()
        until_s, read = min(estimate.end_s, now_s), fine if step >= fine_from else coarse
        is_sunny = (day.fleet.homes.curtailable & (estimate.homes.sun_kw > 0)).any()
        if step >= fine_from or estimate.end_s > needed_from or is_sunny:
            safe_setpoints(estimate, arriving_by_s=min(estimate.end_s - 1, now_s)).apply(estimate)
        else:
            estimate.present(estimate.end_s - 1)
            estimate.homes.cap_kw = np.full(len(day.fleet.homes), np.inf)
        ends = read.edges[1:] / 1e6
        for slot in np.flatnonzero((ends > estimate.now_s) & (ends <= until_s)).tolist():
            advance(float(ends[slot]), read, slot)
        advance(until_s)


def _see(estimate: Estimate, read: RecentReadings, slot: int, devices_kw: np.ndarray) -> None:
    """A meter at the connection has seen the devices, so their power is taken off it."""
    if not read.homes:
        return
    day, unread = estimate.day, np.full(len(estimate.day.fleet.homes), np.nan)
    load, pv, taken, given = (
        read.homes[name][slot] if name in read.homes else unread
        for name in ("load_kwh", "pv_kwh", "import_kwh", "export_kwh")
    )
    load = np.maximum(load - day.read[1][:, estimate.step] / day.terms.step_hours, 0)
    own = taken - given - estimate.at_homes(devices_kw)
    estimate.see_homes(read.edges[slot + 1] / 1e6, load, pv, own, instant=False)
