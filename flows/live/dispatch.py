"""The corrected setpoints for the present step, from the same policy and merit order as the simulator."""

from dataclasses import replace

import numpy as np
import pandas as pd

from flows.books.actuals import measurements, view, with_recorded_energy
from flows.books.ledger import Ledger
from flows.books.levels import with_measured
from flows.books.network import dispatch_rows
from flows.books.run import Run
from flows.live.plan import cleared_day
from flows.live.settle import opening_state
from optimization.arrays import summing, take
from optimization.delivery.simulator import Moment, act, deliver
from optimization.network.assets import Use
from storage import calendar
from storage.errors import InputError
from storage.known import known_at, readings
from storage.workspace import open_workspace

FRESH = pd.Timedelta(hours=1)
"""A reading this recent stands in for the present one."""


def dispatch(run: Run, strategy: str) -> pd.DataFrame:
    """A row for each device, and one for each home whose PV is to be curtailed.

    Levels that were not measured lately come from simulating the day so far.
    """
    workspace, now = open_workspace(run.workspace), run.now or pd.Timestamp.now("UTC")
    day = calendar.local_day(workspace.settings.site, now)
    cleared = cleared_day(workspace, run, day, strategy)
    if cleared is None:
        raise InputError(
            f"The auction's prices for {day} are not in. Put them in inbox/prices/ and run `flexbid ingest`."
        )
    fleet, terms, options = cleared.fleet, cleared.terms, cleared.choice.options
    step, hours = int(terms.starts.searchsorted(now, "right")) - 1, terms.step_hours
    start, end = terms.starts[step], terms.starts[step] + pd.Timedelta(hours=hours)

    # Whatever is in the lake has arrived, though by default a reading counts as known only the next morning.
    today, recent = view(workspace, terms, None), known_at(workspace, None, start - FRESH, end, fleet.homes.ids)
    measured = measurements(fleet, terms, readings(workspace, terms.starts, None, fleet.homes.ids), today)
    begun = measured.sessions.come <= (now - terms.starts[0]) / pd.Timedelta(hours=hours)
    measured = replace(with_recorded_energy(measured, fleet, today), sessions=take(measured.sessions, begun))
    policy = cleared.choice.strategy.policy(fleet, terms, options, cleared.plan)
    opening = opening_state(workspace, run, Ledger(workspace.lake, run.mode, strategy), day, fleet, terms)
    state = deliver(fleet, terms, cleared.commitment, opening, measured, policy, watch=step).midway
    lately = known_at(workspace, now, start - pd.Timedelta(hours=hours) / 2, now + pd.Timedelta(seconds=1))
    state = with_measured(state, fleet, lately)

    def present(frame: pd.DataFrame, otherwise: np.ndarray) -> np.ndarray:
        last = frame.ffill().iloc[-1].reindex(pd.Index(fleet.homes.ids)).to_numpy(float)
        return np.where(np.isnan(last), otherwise[:, step], last)

    load, pv = present(recent.load_kwh, measured.load_kwh), present(recent.pv_kwh, measured.pv_kwh)
    drawn = recent.hot_water_kwh.iloc[-1].reindex(pd.Index(fleet.homes.ids)).fillna(0).to_numpy(float)
    sessions = take(measured.sessions, measured.sessions.go > step)
    moment = Moment(
        step,
        load,
        pv,
        drawn[fleet.tanks.home] * fleet.draw_share,
        state.batteries,
        state.tanks.level_kwh,
        sessions,
        state.sessions.of(sessions.keys, sessions.arrival_kwh).level_kwh,
        (measured.load_kwh - measured.pv_kwh).sum(0)[:step],
        state.network,
    )
    batteries, tanks, cars, curtailed, *assets = act(fleet, terms, cleared.commitment, moment, policy(moment))

    roofs = np.flatnonzero(curtailed > 1e-9)
    energy = np.r_[batteries, tanks, summing(sessions.ev, len(fleet.evs)) @ cars, curtailed[roofs]].round(9) + 0.0
    counts = len(fleet.batteries), len(fleet.tanks), len(fleet.evs), len(roofs)
    rows = pd.DataFrame(
        {
            "start": start,
            "end": end,
            "home_id": fleet.homes.ids[np.r_[fleet.batteries.home, fleet.tanks.home, fleet.evs.home, roofs]],
            "device_id": np.r_[fleet.device_ids, [""] * len(roofs)],
            "kind": np.repeat(["battery", "water_heater", "ev", "curtailment"], counts),
            "energy_kwh": energy,
            "power_kw": energy / hours,
        }
    )
    if fleet.network is None:
        return rows
    rows["bus_id"] = fleet.network.grid.buses.ids[
        fleet.network.home_bus[pd.Index(fleet.homes.ids).get_indexer(rows.home_id)]
    ]
    own = dispatch_rows(fleet.network, Use(*assets))
    return pd.concat([rows, own.assign(start=start, end=end, power_kw=own.energy_kwh / hours)], ignore_index=True)
