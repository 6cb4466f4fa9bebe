"""Where a live run takes the devices' levels from: measurements if it has them, and else its own books."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.books.ledger import Ledger
from optimization.arrays import Floats, Names
from optimization.conditions import sessions_of
from optimization.fleet import Fleet, State, Traces
from optimization.strategies.networked import with_planned_output
from storage import calendar
from storage.known import Known, known_at
from storage.workspace import Workspace


def latest_levels(known: Known, ids: Names) -> pd.DataFrame:
    """`time` and `level_kwh` of each device's last measurement in the view, NaN if it has none."""
    return known.levels.drop_duplicates("device_id", keep="last").set_index("device_id").reindex(pd.Index(ids))


def with_measured(state: State, fleet: Fleet, known: Known) -> State:
    """The state, with each level replaced by its last measurement in the view. A car's counts if it is plugged in."""

    def moved(traces: Traces, measured: Floats) -> Traces:
        return traces.then(np.where(np.isnan(measured), traces.level_kwh, measured)[:, None])

    residents = latest_levels(known, state.residents.names).level_kwh.to_numpy(float)
    table = known.sessions[known.sessions.device_id.isin(fleet.devices.ids[fleet.devices.visits])].reset_index(
        drop=True
    )
    cars = latest_levels(known, table.device_id.to_numpy(object)).reset_index(drop=True)
    during = ((cars.time >= table.plug_in) & (cars.time <= table.plug_out)).to_numpy(bool)
    sessions = sessions_of(fleet.devices, table[during], pd.Timestamp(0, tz="UTC"), 1)
    others = np.setdiff1d(state.sessions.names.astype(str), sessions.keys.astype(str)).astype(object)
    under_way = state.sessions.of(np.r_[sessions.keys, others], np.r_[sessions.start_kwh, np.zeros(len(others))])
    measured = np.r_[cars.level_kwh.to_numpy(float)[during], np.full(len(others), np.nan)]
    return replace(state, residents=moved(state.residents, residents), sessions=moved(under_way, measured)).of(fleet)


def booked_start(ledger: Ledger, day: date, fleet: Fleet) -> State:
    """The levels at the start of a day, from the last day before it that was settled or planned."""
    earlier = max((other for other in ledger.days("decisions") if other < day), default=None)
    closed, planned = (ledger.closed(earlier), ledger.planned(earlier)) if earlier else (None, None)
    if closed:
        return closed.handover.end.of(fleet)
    if planned and earlier:
        before = ledger.closed(earlier - timedelta(1))
        start = before.handover.end.of(planned.fleet) if before else planned.start
        end = start.projected(planned.fleet, 0, planned.start, planned.plan.level_kwh)
        return replace(end, sessions=State.initial(fleet).sessions).of(fleet)
    return State.initial(fleet)


def expected_start(
    workspace: Workspace, ledger: Ledger, day: date, fleet: Fleet, cutoff: pd.Timestamp
) -> tuple[State, Floats]:
    """The levels expected at the start of a day, and the prices from when its cars were last seen until then."""
    eve, site = day - timedelta(1), workspace.settings.site
    starts, planned = calendar.day_starts(site, eve), ledger.planned(eve)
    prices = (
        known_at(workspace, cutoff, starts[0], calendar.day_start(site, day)).prices.ffill().fillna(0).to_numpy(float)
    )
    recent = known_at(
        workspace, cutoff, min(starts[0], cutoff - pd.Timedelta(days=1)), cutoff + pd.Timedelta(seconds=1)
    )
    if planned is None:
        return with_measured(booked_start(ledger, eve, fleet), fleet, recent), np.zeros(0)

    today = known_at(workspace, cutoff, min(starts[0], cutoff), cutoff + pd.Timedelta(seconds=1))
    seen = with_measured(booked_start(ledger, eve, planned.fleet), planned.fleet, today)
    times = latest_levels(today, planned.fleet.devices.ids).time.fillna(starts[0])
    step = np.maximum(starts.searchsorted(pd.DatetimeIndex(times), "right") - 1, 0)
    stores, cars = np.split(step, [len(planned.fleet.residents)])
    expected = seen.projected(planned.fleet, stores, planned.start, planned.plan.level_kwh)
    expected = with_planned_output(expected, planned.fleet, planned.plan, site.step_minutes / 60)
    return with_newcomers(expected, fleet, planned.fleet, recent), prices[cars.max(initial=0) :]


def with_newcomers(state: State, fleet: Fleet, earlier: Fleet, known: Known) -> State:
    """Devices that were not in the earlier fleet start from their measured level, or else their initial one."""
    if np.array_equal(fleet.devices.ids, earlier.devices.ids):
        return state.of(fleet)
    fresh = with_measured(State.initial(fleet), fleet, known).residents
    return replace(state, residents=state.residents.of(fresh.names, fresh.level_kwh)).of(fleet)
