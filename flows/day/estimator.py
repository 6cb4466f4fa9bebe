"""The state of the devices at a given time: measured where measurements exist, and simulated where they do not.

Every live flow gets its state here:

    StateEstimator.opening_state     at a day's start          settlement, and each of the others
    StateEstimator.expected_start    at a coming day's start   bids and the plan after the auction
    StateEstimator.present_state     at the present step       replanning and intraday trades
    track_until                      at this second            `flexbid dispatch` and the controller

Between measurements, levels move by the one level update (optimization/levels.py). The energy for it is the measured
one, or else what the day's policy gives. Plans get that energy from the delivery simulator, as a backtest does, so that
both make the same plan from the same data. Real-time control gets it from the setpoints that it gave, which were chosen
before each step's readings were known.

A shadow strategy does not drive the real devices, so measurements do not apply to it.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from flows.day.actuals import day_view, realized_scenario
from flows.day.ledger import Ledger
from flows.day.loading import load_cleared_day, workspace_for_day
from flows.day.metered import read_metered, recorded_energy
from flows.day.realtime.day import RealTimeDay, load_realtime_day, under_plan
from flows.day.realtime.level_checks import CONTEXT, doubted_levels
from flows.day.realtime.replay import observe_hour_before_midnight, replay_until
from flows.day.realtime.tracker import DeviceMeasurements, StateTracker
from flows.day.records import PlanRecord
from flows.day.trading_day import TradingDay
from flows.runtime.errors import describe
from optimization.arrays import Floats, Ints, Names, replace_rows, take
from optimization.conditions import build_sessions
from optimization.delivery.simulator import deliver
from optimization.fleet import Fleet, LastFull, State, Traces
from optimization.full_heating import is_full, last_full_s
from optimization.strategies.networked import with_planned_output
from optimization.strategies.stages import Stage, in_force
from storage import calendar
from storage.errors import DamagedFileError
from storage.known import Known, as_measured, known_at
from storage.known.setpoints import driver
from storage.notices import Notice
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace

SECOND = pd.Timedelta(seconds=1)
"""Added to the end of a view, so that it includes a measurement at exactly that time."""
FULL_LEVELS_SPAN = pd.Timedelta(days=2)
"""How far back measured levels are searched for a full tank. Earlier ones are in the state of a settled day."""
MOST_DAYS_REPLAYED = 7
"""A session that began on a day which is not settled is followed back for at most this many days."""


@dataclass(frozen=True)
class StateEstimator:
    """Estimates the state for one strategy's ledger, from what the lake knows at `as_of`."""

    workspace: OpenedWorkspace
    ledger: Ledger
    as_of: pd.Timestamp | None
    """None stands for all that the lake holds, and is allowed only for `opening_state`."""
    parallel_map: Callable[..., Iterable[Any]] = map
    """For the batches of readings and the simulator's shards."""

    def opening_state(self, day: date, fleet: Fleet) -> State:
        """Return the state at a day's start: as measured in the half step before it, or else as the ledger has it.

        The estimator's workspace must be the one that the day was bid on.
        """
        ledger, previous_day = previous_ledger(self.workspace, self.ledger, day, self.ledger.is_shadow(day))
        # After a gap in the live days, the start that the day was planned from is newer than the last booked end.
        record = None if previous_day == day - timedelta(1) else self.ledger.plan_record(day, brief=True)
        state = record.start.of(fleet) if record else _booked_end(ledger, previous_day, fleet)
        if previous_day and ledger.is_shadow(previous_day):
            return state
        midnight = calendar.day_start(self.workspace.settings.site, day)
        return self._with_levels_around(self._with_measured_full(state, fleet, midnight), fleet, midnight)

    def expected_start(self, day: date, fleet: Fleet, is_shadow: bool = False) -> tuple[State, Floats]:
        """Return the state that is expected at the start of a coming day, and the prices until then.

        The latest state of the day before is projected along that day's plan. EVs stay as they were last seen, and the
        prices run from that step to midnight, so that a strategy can judge how much they will charge meanwhile.
        """
        site = self.workspace.settings.site
        day_before = day - timedelta(1)
        ledger, previous_day = previous_ledger(self.workspace, self.ledger, day, is_shadow)
        recent = self._known_since(min(calendar.day_start(site, day_before), self._now - pd.Timedelta(days=1)))
        record = ledger.plan_record(day_before) if previous_day == day_before else None
        if record is not None:
            with suppress(DamagedFileError):  # The settings of the day before are lost, and must not cost this bid.
                return self._projected_from_day_before(ledger, day, fleet, record, recent)
        state = _booked_end(ledger, previous_day, fleet)
        if not (previous_day and ledger.is_shadow(previous_day)):
            state = _with_measured(state, fleet, recent)
        return state, np.zeros(0)

    def _projected_from_day_before(
        self, ledger: Ledger, day: date, fleet: Fleet, record: PlanRecord, recent: Known
    ) -> tuple[State, Floats]:
        """Return `expected_start`, given the ledger and the plan of the day before."""
        site = self.workspace.settings.site
        day_before = day - timedelta(1)
        earlier = replace(self, workspace=workspace_for_day(self.workspace, ledger, day_before), ledger=ledger)
        earlier_site = earlier.workspace.settings.site
        starts = calendar.day_starts(earlier_site, day_before)
        latest, known_step = earlier._latest_state(day_before, record)
        # The fleet lists its `residents`, the stationary devices, before its EVs.
        stationary_step, ev_step = np.split(known_step, [len(record.fleet.residents)])
        stages = (Stage(0, record.start, record.plan), *ledger.later_stages(day_before))
        stage = stages[in_force(stages, int(_steps_at(starts, [self._now])[0]))]
        expected = stage.projected(record.fleet, latest, stationary_step)
        expected = with_planned_output(expected, record.fleet, record.plan, earlier_site.step_minutes / 60)

        until_midnight = known_at(
            self.workspace, self._now, starts[ev_step.max(initial=0)], calendar.day_start(site, day)
        )
        prices = until_midnight.prices.ffill().fillna(0).to_numpy(float)
        return _with_new_devices(expected, fleet, record.fleet, recent), prices

    def present_state(self, trading_day: TradingDay) -> State:
        """Return the state from which the rest of a day under way is planned.

        It is simulated up to the present step's start, on readings that count as soon as they are measured. Each level
        that was measured today takes the simulated one's place, carried forward or back to that start.
        """
        estimator = replace(self, workspace=as_measured(trading_day.workspace))
        step = trading_day.step_at(self._now)
        state = estimator._simulate(trading_day, estimator.opening_state(trading_day.day, trading_day.fleet), step)
        if self.ledger.is_shadow(trading_day.day):
            return state
        state = estimator._with_levels_around(state, trading_day.fleet, trading_day.terms.starts[step], self._now)
        return self._with_tracked_levels(state, trading_day)

    @property
    def _now(self) -> pd.Timestamp:
        assert self.as_of is not None
        return self.as_of

    def _known_since(self, first: pd.Timestamp) -> Known:
        return known_at(self.workspace, self._now, first, self._now + SECOND)

    def _simulate(self, trading_day: TradingDay, opening: State, until_step: int) -> State:
        """Return the simulated state at a step's start. The devices' measured energy replaces the policy's."""
        fleet = trading_day.fleet
        terms = trading_day.terms
        known = day_view(self.workspace, terms, self._now)
        metered = read_metered(self.workspace, fleet, terms.starts, self._now, self.parallel_map)
        recorded_kwh = None
        if not self.ledger.is_shadow(trading_day.day):
            recorded_kwh = recorded_energy(self.workspace, fleet, terms.starts, self._now, self.parallel_map)
        delivery = deliver(
            fleet,
            trading_day.delivery_terms(self._now),
            trading_day.commitment,
            opening,
            realized_scenario(fleet, terms, metered.kwh, known),
            trading_day.policy,
            watch=until_step,
            recorded_kwh=recorded_kwh,
            parallel_map=self.parallel_map,
            allocate=self.workspace.lake.room,
        )
        return delivery.watched[until_step]

    def _with_levels_around(
        self, state: State, fleet: Fleet, edge: pd.Timestamp, until: pd.Timestamp | None = None
    ) -> State:
        """Apply the levels that were measured from half a step before a step's `edge`, up to it or up to `until`."""
        half_step = pd.Timedelta(minutes=self.workspace.settings.site.step_minutes / 2)
        known = known_at(self.workspace, self.as_of, edge - half_step - CONTEXT, (until or edge) + SECOND)
        return _with_measured(state, fleet, known, since=edge - half_step)

    def _with_measured_full(self, state: State, fleet: Fleet, until: pd.Timestamp) -> State:
        """Note when the tanks that must be heated through were last measured full, if that is newer than the state."""
        tanks = take(fleet.devices, np.isfinite(fleet.devices.full_every_days))
        if not len(tanks):
            return state
        known = known_at(self.workspace, self.as_of, until - FULL_LEVELS_SPAN, until + SECOND)
        levels = _believed_levels(known, fleet)
        row = pd.Index(tanks.ids).get_indexer(levels.device_id)
        is_seen_full = (row >= 0) & is_full(take(tanks, row), levels.level_kwh.to_numpy(float))
        time_s = last_full_s(tanks, state.last_full, until.timestamp())
        np.maximum.at(time_s, row[is_seen_full], pd.DatetimeIndex(levels.time[is_seen_full]).as_unit("s").asi8)
        return replace(state, last_full=LastFull.of(tanks, time_s))

    def _with_tracked_levels(self, state: State, trading_day: TradingDay) -> State:
        """Replace the level of each device that has a measurement by that measurement, carried to the step's start."""
        workspace = trading_day.workspace
        if known_at(workspace, self._now, trading_day.terms.starts[0], self._now + SECOND).levels.empty:
            return state
        day = under_plan(workspace, trading_day, self._now)
        tracker = track_until(workspace, day, self._now, self.ledger.strategy)
        tracked = tracker.state()
        is_measured = np.isfinite(tracker.devices.measured_s)
        stationary = _preferring(tracked.residents, tracker.day.fleet.devices.ids[is_measured], state.residents)
        sessions = _preferring(tracked.sessions, tracker.devices.session[is_measured], state.sessions)
        return replace(state, residents=stationary, sessions=sessions).of(trading_day.fleet)

    def _latest_state(self, day: date, record: PlanRecord) -> tuple[State, Ints]:
        """Return the latest known state of a day under way, and for each device the step at which it holds.

        A level is the last one measured. Failing that, it is simulated as far as the meter readings reach.
        """
        fleet = record.fleet
        starts = calendar.day_starts(self.workspace.settings.site, day)
        today = self._known_since(min(starts[0], self._now))
        opening = self.opening_state(day, fleet)
        state = opening
        simulated_steps = 0
        metered_steps = np.flatnonzero(today.totals.load_homes.reindex(starts, fill_value=0).to_numpy() > 0)
        trading_day = load_cleared_day(self.workspace, self.ledger, day, self._now) if len(metered_steps) else None
        if trading_day:
            simulated_steps = min(int(metered_steps[-1]) + 1, int(_steps_at(starts, [self._now])[0]))
            state = self._simulate(trading_day, opening, simulated_steps)
        if self.ledger.is_shadow(day):
            return state, np.full(len(fleet.devices), simulated_steps)

        # A measured device's cycles run from its opening level through its measurements alone.
        measured_at = _last_levels(_believed_levels(today, fleet), fleet.devices.ids).time
        is_measured = measured_at.notna().to_numpy()[: len(fleet.residents)]
        stationary = Traces.joined(take(opening.residents, is_measured), take(state.residents, ~is_measured))
        state = _with_measured(replace(state, residents=stationary).of(fleet), fleet, today)
        return state, _steps_at(starts, measured_at.fillna(starts[simulated_steps]))


def track_until(workspace: OpenedWorkspace, day: RealTimeDay, now: pd.Timestamp, strategy: str | None) -> StateTracker:
    """Return a tracker that holds the state at `now`, and that real-time control can go on with.

    A `strategy` of None stands for the one that drives the devices. If the lake cannot be read, the levels are the
    initial ones, and the tracker's day has a notice.
    """
    try:
        tracker = _tracker_at_midnight(workspace, day, now, strategy)
        _carry_over_day_before(tracker, workspace, now, strategy)
        replay_until(tracker, now)
    except Exception as error:
        text = f"The day so far cannot be read, so the levels are a guess. {describe(error)}"
        day = day.with_notice(Notice.warning("levels_guessed", text))
        tracker = StateTracker(day, State.initial(day.fleet), day.step_at(now.timestamp()))
        tracker.advance(now.timestamp(), DeviceMeasurements.nothing(len(day.fleet.devices)))
    return tracker


def previous_ledger(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, is_shadow: bool
) -> tuple[Ledger, date | None]:
    """Return the ledger that a day goes on from, and the last live day before it.

    A shadow goes on from its own. Any other strategy takes over the real devices, from whichever one drove them.
    """
    previous_day = max((other for other in ledger.lake.days("decisions", "live") if other < day), default=None)
    if previous_day is None or (is_shadow and previous_day in ledger.days("decisions")):
        return ledger, previous_day
    return replace(ledger, strategy=driver(workspace, previous_day)), previous_day


def _live_ledger(workspace: OpenedWorkspace, day: date, strategy: str | None) -> Ledger:
    return Ledger(workspace.lake, "live", strategy or driver(workspace, day))


def _tracker_at_midnight(
    workspace: OpenedWorkspace, day: RealTimeDay, now: pd.Timestamp, strategy: str | None
) -> StateTracker:
    estimator = StateEstimator(day.workspace, _live_ledger(workspace, day.date, strategy), now)
    tracker = StateTracker(day, estimator.opening_state(day.date, day.fleet))
    observe_hour_before_midnight(tracker)
    return tracker


def _carry_over_day_before(
    tracker: StateTracker, workspace: OpenedWorkspace, now: pd.Timestamp, strategy: str | None, days_back: int = 1
) -> None:
    """Improve a tracker at midnight by a replay of the day before.

    That applies to the devices whose level was measured on that day. While it is not settled, it also applies to EVs
    that stay overnight and to devices with recorded energy, and to all devices if it has a bid. The replay is skipped
    if each of them has been measured since, or is an EV that is away. Only EVs are followed further back than one day.
    """
    day = tracker.day
    day_before = day.date - timedelta(1)
    midnight = day.terms.starts[0]
    ids = day.fleet.devices.ids
    ledger = _live_ledger(workspace, day_before, strategy)
    known = known_at(
        day.workspace, now, midnight - pd.Timedelta(days=1), min(now, midnight + pd.Timedelta(days=1)) + SECOND
    )
    levels = _believed_levels(known, day.fleet)
    is_open = ledger.closing_record(day_before) is None
    stays_overnight = tracker.devices.session != ""
    is_unsettled = is_open and days_back == 1 and ledger.has_bid(day_before)
    is_carried = stays_overnight & is_open
    if days_back == 1:
        is_carried |= isin_ids(ids, levels.device_id[levels.time <= midnight]) | is_unsettled
        if is_open and not is_unsettled:
            recorded_kwh = known.device_energy[known.device_energy.index < midnight]
            is_carried |= isin_ids(ids, recorded_kwh.columns[recorded_kwh.notna().any()])
    is_measured_since = isin_ids(ids, levels.device_id[levels.time > midnight])
    is_connected = ~day.fleet.devices.visits | stays_overnight
    if not (is_carried & ~is_measured_since & is_connected).any() or workspace.portfolio.on(day_before).homes.empty:
        return

    earlier = _tracker_at_midnight(workspace, load_realtime_day(workspace, day_before, now, strategy), now, strategy)
    if days_back < MOST_DAYS_REPLAYED and (earlier.devices.session != "").any():
        _carry_over_day_before(earlier, workspace, now, strategy, days_back + 1)
    replay_until(earlier, midnight)
    earlier.next_step(day)
    tracker.devices = replace_rows(tracker.devices, is_carried, take(earlier.devices, is_carried))
    tracker.trace_kwh = np.where(is_carried[:, None], earlier.trace_kwh, tracker.trace_kwh[:, -1:])
    if is_unsettled:
        tracker.network_state = earlier.network_state
        tracker.homes.peak_kw = earlier.homes.peak_kw


def _booked_end(ledger: Ledger, day: date | None, fleet: Fleet) -> State:
    """Return the state that a day left: as settled, or else as planned, or else the devices' initial one."""
    if day is None:
        return State.initial(fleet)
    closing = ledger.closing_record(day)
    if closing:
        return closing.carry_over.end.of(fleet)
    record = ledger.plan_record(day, brief=True)
    if record is None:
        return State.initial(fleet)
    closing_before = ledger.closing_record(day - timedelta(1))
    start = closing_before.carry_over.end.of(record.fleet) if closing_before else record.start
    stages = (Stage(0, record.start, record.plan), *ledger.later_stages(day))
    end = stages[-1].projected(record.fleet, start, 0)
    return replace(end, sessions=State.initial(fleet).sessions).of(fleet)


def _believed_levels(known: Known, fleet: Fleet) -> pd.DataFrame:
    return known.levels[~doubted_levels(known, fleet.devices)]


def _last_levels(levels: pd.DataFrame, ids: Names) -> pd.DataFrame:
    """Return `time` and `level_kwh` of each device's last measurement, or NaN."""
    return levels.drop_duplicates("device_id", keep="last").set_index("device_id").reindex(pd.Index(ids))


def _with_measured(state: State, fleet: Fleet, known: Known, since: pd.Timestamp | None = None) -> State:
    """Continue the state through the believable levels of a view, or those of them that were measured `since`.

    A stationary device passes through each step's last measurement, so that its cycles are counted. An EV takes its
    last measurement, if that was made during a session.
    """
    levels = _believed_levels(known, fleet)
    if since is not None:
        levels = levels[levels.time >= since]
    step_end = levels.time.dt.ceil(known.starts.freq)
    by_step = levels.groupby(["device_id", step_end]).level_kwh.last().unstack()
    stationary_kwh = by_step.reindex(pd.Index(state.residents.names)).ffill(axis=1).to_numpy(float)

    table = known.sessions[isin_ids(known.sessions.device_id, fleet.devices.ids[fleet.devices.visits])]
    table = table.reset_index(drop=True)
    last = _last_levels(levels, table.device_id.to_numpy(object)).reset_index(drop=True)
    is_measured = ((last.time >= table.plug_in) & (last.time <= table.plug_out)).to_numpy(bool)
    # Only the sessions' keys and arrival levels are used, so any origin and length of step will do.
    measured = build_sessions(fleet.devices, table[is_measured], pd.Timestamp(0, tz="UTC"), 1)
    others = np.setdiff1d(state.sessions.names.astype(str), measured.keys.astype(str)).astype(object)
    sessions = state.sessions.of(np.r_[measured.keys, others], np.r_[measured.start_kwh, np.zeros(len(others))])
    session_kwh = np.r_[last.level_kwh.to_numpy(float)[is_measured], _unlisted_session_kwh(others, known, levels)][
        :, None
    ]

    stationary = _continued(state.residents, stationary_kwh)
    return replace(state, residents=stationary, sessions=_continued(sessions, session_kwh)).of(fleet)


def _unlisted_session_kwh(keys: Names, known: Known, levels: pd.DataFrame) -> Floats:
    """Return the last measured level in each of these sessions whose EV has no session in the view, or NaN."""
    level_kwh = np.full(len(keys), np.nan)
    unlisted = levels[~isin_ids(levels.device_id, known.sessions.device_id)]
    last = unlisted.drop_duplicates("device_id", keep="last").set_index("device_id")
    for row, key in enumerate(keys):
        plug_in_s, device_id = key.split(" ", 1)
        if device_id in last.index and last.time[device_id].timestamp() >= int(plug_in_s):
            level_kwh[row] = last.level_kwh[device_id]
    return level_kwh


def _continued(traces: Traces, level_kwh: Floats) -> Traces:
    """Continue traces through [store, any] levels. NaN stands for the trace's present level."""
    return traces.then(np.where(np.isnan(level_kwh), traces.level_kwh[:, None], level_kwh))


def _preferring(preferred: Traces, names: Names, others: Traces) -> Traces:
    """Return the `preferred` traces of these names, and the `others` for all other stores."""
    chosen = take(preferred, isin_ids(preferred.names, names))
    return Traces.joined(chosen, take(others, ~isin_ids(others.names, chosen.names)))


def _with_new_devices(state: State, fleet: Fleet, earlier: Fleet, known: Known) -> State:
    """Add the devices that were not in the earlier fleet, at their measured level or else their initial one."""
    if np.array_equal(fleet.devices.ids, earlier.devices.ids):
        return state.of(fleet)
    new = _with_measured(State.initial(fleet), fleet, known).residents
    return replace(state, residents=state.residents.of(new.names, new.level_kwh)).of(fleet)


def _steps_at(starts: pd.DatetimeIndex, times: object) -> Ints:
    """Return the step that holds each time, or the nearest one."""
    return np.maximum(starts.searchsorted(pd.DatetimeIndex(times), "right") - 1, 0)
