"""The corrected setpoints for the present step, from the same policy and merit order as the simulator."""

from dataclasses import replace

import numpy as np
import pandas as pd

from flows.books.actuals import happened, recorded_energy, view
from flows.books.day import day_at
from flows.books.ledger import Ledger
from flows.books.levels import opening_state, with_measured
from flows.books.network import dispatch_rows
from flows.books.run import Run
from flows.live.plan import cleared_day
from optimization.arrays import cut, take
from optimization.conditions import sites_of, stores_of
from optimization.delivery.merit_order import Balance
from optimization.delivery.simulator import deliver
from optimization.delivery.step import Moment, act
from optimization.devices import ByRole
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
    day = day_at(workspace, Ledger(workspace.lake, run.mode, strategy), now)
    cleared = cleared_day(workspace, run, day, strategy)
    if cleared is None:
        raise InputError(
            f"The auction's prices for {day} are not in. Put them in inbox/prices/ and run `flexbid ingest`."
        )
    workspace, fleet, terms = cleared.workspace, cleared.fleet, cleared.terms
    step, hours = int(terms.starts.searchsorted(now, "right")) - 1, terms.step_hours
    start, end = terms.starts[step], terms.starts[step] + pd.Timedelta(hours=hours)

    # Whatever is in the lake has arrived, though by default a reading counts as known only the next morning.
    today, recent = view(workspace, terms, None), known_at(workspace, None, start - FRESH, end, fleet.homes.ids)
    measured = happened(fleet, terms, readings(workspace, terms.starts, None, fleet.homes.ids), today)
    measured = replace(measured, sessions=measured.sessions[measured.sessions.plug_in <= now])
    policy = cleared.policy
    opening = opening_state(workspace, run.now, Ledger(workspace.lake, run.mode, strategy), day, fleet)
    state = deliver(
        fleet, terms, cleared.commitment, opening, measured, policy, step, recorded_energy(fleet, today)
    ).midway
    lately = known_at(workspace, now, start - pd.Timedelta(hours=hours) / 2, now + pd.Timedelta(seconds=1))
    state = with_measured(state, fleet, lately)

    def present(frame: pd.DataFrame, otherwise: np.ndarray) -> np.ndarray:
        last = frame.ffill().iloc[-1].reindex(pd.Index(fleet.homes.ids)).to_numpy(float)
        return np.where(np.isnan(last), otherwise[:, 0, step], last)[:, None, None]

    sites = sites_of(fleet, terms, measured)
    earlier = sites.net_kwh.sum(0)[0, :step]
    sites = replace(
        cut(sites, step), load_kwh=present(recent.load_kwh, sites.load_kwh), pv_kwh=present(recent.pv_kwh, sites.pv_kwh)
    )
    for name, draws in measured.draws.items():
        drawn = getattr(recent, name).iloc[-1].reindex(draws.home_ids).fillna(0).to_numpy(float)
        measured = measured.with_draw(name, drawn[:, None, None] + 0 * draws.kwh)
    stores = ByRole(*(take(cut(each, step), each.go > step) for each in stores_of(fleet, terms, state, measured)))
    moment = Moment(step, sites, stores, earlier, state.network)
    short, long = terms.planning_prices(terms.starts, cleared.commitment.price_eur_per_mwh)
    action = act(
        fleet, hours, Balance(cleared.commitment.position_kwh[step], short[step], long[step]), moment, policy(moment)
    )

    devices, roofs = fleet.devices, np.flatnonzero(action.curtailed_kwh > 1e-9)
    used = np.bincount(
        np.concatenate([each.device for each in stores]), np.concatenate(action.energy_kwh), len(devices)
    )
    energy = np.r_[used, action.curtailed_kwh[roofs]].round(9) + 0.0
    rows = pd.DataFrame(
        {
            "start": start,
            "end": end,
            "home_id": fleet.homes.ids[np.r_[devices.home, roofs]],
            "device_id": np.r_[devices.ids, [""] * len(roofs)],
            "kind": np.r_[devices.kind, ["curtailment"] * len(roofs)],
            "energy_kwh": energy,
            "power_kw": energy / hours,
        }
    )
    if fleet.network is None or action.network is None:
        return rows
    rows["bus_id"] = fleet.network.grid.buses.ids[
        fleet.network.home_bus[pd.Index(fleet.homes.ids).get_indexer(rows.home_id)]
    ]
    own = dispatch_rows(fleet.network, action.network)
    return pd.concat([rows, own.assign(start=start, end=end, power_kw=own.energy_kwh / hours)], ignore_index=True)
