"""The stores and sites that a fleet makes under some scenarios, or under what really happened."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats, Names, series, take
from optimization.devices import ByRole, Devices
from optimization.fleet import Fleet, State
from optimization.market.terms import Terms
from optimization.sites import Sites
from optimization.stores import Stores


def sites_of(fleet: Fleet, terms: Terms, scenarios: Scenarios) -> Sites:
    homes, hours = fleet.homes, terms.step_hours
    load, pv = (_rows(kwh, scenarios.home_ids, homes.ids) for kwh in (scenarios.home_load_kwh, scenarios.home_pv_kwh))
    rules = homes.import_limit_kw * hours, homes.export_limit_kw * hours, terms.fee_eur_per_kwh, 0.0
    return Sites(homes.curtailable, load, pv, *(series(values, len(homes)) for values in rules))


def stores_of(fleet: Fleet, terms: Terms, start: State, scenarios: Scenarios) -> ByRole[Stores]:
    """From the levels in `start`, with the sessions that overlap the scenarios' steps."""
    hours, steps = terms.step_hours, len(scenarios.starts)
    cycling, drawn = (
        Stores.of(take(fleet.devices, rows), hours, device=rows, past_kwh=start.residents.points_kwh[rows])
        for rows in map(np.flatnonzero, fleet.devices.roles[:2])
    )
    draw = np.zeros((len(drawn), max((each.kwh.shape[1] for each in scenarios.draws.values()), default=1), steps))
    for name, each in scenarios.draws.items():
        rows = drawn.devices.draw == name
        draw[rows] = shared_draws(fleet, take(drawn.devices, rows), each.home_ids, each.kwh)
    drawn = replace(drawn, draw_kwh=draw * drawn.gain)
    visiting = sessions_of(fleet.devices, scenarios.sessions, scenarios.starts[0], hours)
    visiting = take(visiting, (visiting.go > np.maximum(visiting.come, 0)) & (visiting.come < steps))
    there = hours * visiting.plugged(0, steps)[:, None]
    past = start.sessions.of(visiting.keys, visiting.start_kwh).points_kwh
    return ByRole(cycling, drawn, replace(visiting, past_kwh=past, charge_hours=there, discharge_hours=there))


def sessions_of(devices: Devices, table: pd.DataFrame, first_start: pd.Timestamp, hours: float) -> Stores:
    """The table's sessions of these devices, at their level on arrival."""
    table = table[table.device_id.isin(devices.ids[devices.visits])]
    device = pd.Index(devices.ids).get_indexer(pd.Index(table.device_id))
    cars, step = take(devices, device), pd.Timedelta(hours=hours)
    plug_in, plug_out = (pd.DatetimeIndex(table[name], tz="UTC") for name in ("plug_in", "plug_out"))
    come, go = (((time - first_start) / step).to_numpy(float) for time in (plug_in, plug_out))
    arrival, target = (
        np.minimum(table[name].to_numpy(float), cars.capacity_kwh) for name in ("arrival_kwh", "departure_kwh")
    )
    keys = plug_in.as_unit("s").asi8.astype(str).astype(object) + " " + cars.ids
    scenario = table.scenario.to_numpy(int) if "scenario" in table else np.zeros(len(table), int)
    return Stores.of(cars, hours, device=device, keys=keys, scenario=scenario, come=come, go=go, target_kwh=target).at(
        arrival
    )


def shared_draws(fleet: Fleet, devices: Devices, home_ids: tuple[str, ...], kwh: Floats) -> Floats:
    """The [home, any, step] values of one meter column, shared by capacity among the devices that serve it."""
    share = devices.capacity_kwh / np.bincount(devices.home, devices.capacity_kwh)[devices.home]
    return _rows(kwh, home_ids, fleet.homes.ids[devices.home]) * share[:, None, None].astype(kwh.dtype)


def _rows(values: Floats, ids: tuple[str, ...], wanted: Names) -> Floats:
    """The rows of these homes, and zeros for one that joined after the forecast was made."""
    if ids == tuple(wanted):
        return values
    rows = pd.Index(ids).get_indexer(pd.Index(wanted))
    result = np.zeros((len(rows), *values.shape[1:]), values.dtype)
    result[rows >= 0] = values[rows[rows >= 0]]
    return result
