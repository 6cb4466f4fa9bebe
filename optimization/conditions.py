"""The stores and sites that a fleet makes under some scenarios, or under what really happened."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats, Names, series, take
from optimization.devices import RATED_AT_C, ByRole, Devices
from optimization.fleet import Fleet, State
from optimization.market.peaks import Peaks
from optimization.market.terms import Terms
from optimization.sites import Sites
from optimization.stores import Stores


def sites_of(fleet: Fleet, terms: Terms, scenarios: Scenarios, peaks: Peaks | None = None) -> Sites:
    """VAT is on the expected price, which after the auction is the true one."""
    homes, devices, hours = fleet.homes, fleet.devices, terms.step_hours
    load, pv = (_rows(kwh, scenarios.home_ids, homes.ids) for kwh in (scenarios.home_load_kwh, scenarios.home_pv_kwh))
    on_import, on_export = terms.fees(
        homes.charges, scenarios.starts, scenarios.probability @ scenarios.price_eur_per_mwh
    )
    peak_price, floor_kw = terms.peak_charges(homes.charges)
    so_far = Peaks.of(peaks, int(terms.months[len(terms.starts) // 2]), homes.ids)
    cycling, banned, confined = (
        np.bincount(devices.home, devices.roles.cycling & flag, len(homes))
        for flag in (True, ~devices.grid_charging, ~devices.grid_export)
    )
    limits = {
        f"{name}h": hours
        * np.minimum(getattr(homes, name)[:, None], _notices(terms, scenarios, name, homes.ids, np.inf))
        for name in ("import_limit_kw", "export_limit_kw")
    }
    return Sites.of(
        load,
        pv,
        **limits,
        import_fee_eur_per_kwh=on_import,
        export_fee_eur_per_kwh=on_export,
        curtailable=homes.curtailable,
        exports_only_pv=confined > 0,
        stores_only_pv=(banned > 0) & (banned == cycling),
        peak_eur_per_kwh=peak_price / hours,
        peak_kwh=np.maximum(so_far.kw, floor_kw) * hours,
    )


def stores_of(fleet: Fleet, terms: Terms, start: State, scenarios: Scenarios, *, sun: bool = True) -> ByRole[Stores]:
    """From the levels in `start`, with the sessions that overlap the scenarios' steps.

    Without `sun`, the caller applies `under_the_sun`.
    """
    hours, steps = terms.step_hours, len(scenarios.starts)
    cycling, drawn = (
        Stores.of(take(fleet.devices, rows), hours, device=rows, past_kwh=start.residents.points_kwh[rows])
        for rows in map(np.flatnonzero, fleet.devices.roles[:2])
    )
    visiting = sessions_of(fleet.devices, scenarios.sessions, scenarios.starts[0], hours)
    visiting = take(visiting, (visiting.go > np.maximum(visiting.come, 0)) & (visiting.come < steps))
    visiting = replace(visiting, past_kwh=start.sessions.of(visiting.keys, visiting.start_kwh).points_kwh)
    if sun and _needs_sun(cycling.devices):
        homes = fleet.homes.ids[cycling.devices.home]
        cycling = under_the_sun(cycling, _rows(scenarios.home_pv_kwh, scenarios.home_ids, homes))
    groups = (
        cycling,
        _with_draws(fleet, scenarios, drawn),
        visiting.timed(hours, steps),
    )
    return ByRole(*(_with_outages(terms, scenarios, stores) for stores in groups))


def sessions_of(devices: Devices, table: pd.DataFrame, first_start: pd.Timestamp, hours: float) -> Stores:
    """The table's sessions of these devices, at their level on arrival."""
    device = pd.Index(devices.ids, dtype=object).get_indexer(pd.Index(table.device_id, dtype=object))
    if not (ours := np.append(devices.visits, False)[device]).all():
        table, device = table[ours], device[ours]
    cars, step = take(devices, device), pd.Timedelta(hours=hours)
    times = [
        pd.DatetimeIndex(table.get(name, table.plug_out), tz="UTC") for name in ("plug_in", "plug_out", "ready_by")
    ]
    come, go, due = (
        (time.tz_convert(None).to_numpy() - first_start.to_datetime64()) / step.to_timedelta64() for time in times
    )
    levels = np.minimum([table[name].to_numpy(float) for name in ("arrival_kwh", "departure_kwh")], cars.capacity_kwh)
    keys = times[0].as_unit("s").asi8.astype(str).astype(object) + " " + cars.ids
    scenario = table.scenario.to_numpy(int) if "scenario" in table else np.zeros(len(table), int)
    stay = {"come": come, "go": go, "due": np.where(np.isnan(due), go, due)}
    return Stores.of(cars, hours, device=device, keys=keys, scenario=scenario, target_kwh=levels[1], **stay).at(
        levels[0]
    )


def shared_draws(fleet: Fleet, devices: Devices, home_ids: tuple[str, ...], kwh: Floats) -> Floats:
    """The [home, any, step] values of one meter column, shared by capacity among the devices that serve it."""
    weight = devices.capacity_kwh + 1e-12
    share = weight / np.bincount(devices.home, weight)[devices.home]
    return _rows(kwh, home_ids, fleet.homes.ids[devices.home]) * share[:, None, None].astype(kwh.dtype)


def _with_draws(fleet: Fleet, scenarios: Scenarios, stores: Stores) -> Stores:
    """A meter column is electricity, so the draw is that times the gain."""
    devices, gain = stores.devices, stores.gain
    if devices.gain_per_k.any():
        warmer = np.nan_to_num(scenarios.temperature_c - RATED_AT_C)
        gain = np.clip(
            gain + np.outer(devices.gain_per_k, warmer)[:, None],
            *(series(g, len(devices)) for g in (devices.min_gain, devices.max_gain)),
        )
    lanes = max((each.kwh.shape[1] for each in scenarios.draws.values()), default=1)
    draw = np.zeros((len(stores), lanes, len(scenarios.starts)))
    for name, each in scenarios.draws.items():
        rows = devices.draw == name
        draw[rows] = shared_draws(fleet, take(devices, rows), each.home_ids, each.kwh)
    return replace(stores, gain=gain, draw_kwh=np.multiply(draw, gain, out=draw))


def _needs_sun(devices: Devices) -> bool:
    return not (np.isinf(devices.inverter_kw).all() and devices.grid_charging.all())


def under_the_sun(stores: Stores, pv_kwh: Floats) -> Stores:
    """A shared inverter, and a ban on charging from the grid, make the power depend on the roof's."""
    devices, hours = stores.devices, stores.charge_hours
    if not _needs_sun(devices):
        return stores
    pv = np.maximum(pv_kwh, 0)
    inverter, from_grid, charge_kw, discharge_kw = (
        series(column, len(stores))
        for column in (
            devices.inverter_kw,
            np.where(devices.grid_charging, devices.inverter_kw, 0),
            devices.charge_kw,
            devices.discharge_kw,
        )
    )
    inverter, from_grid = np.minimum(inverter, 1e9), np.minimum(from_grid, 1e9)  # The hours may be zero.
    charging = np.minimum((pv + from_grid * hours) / np.maximum(charge_kw, 1e-12), hours)
    discharging = np.clip((inverter * hours - pv) / np.maximum(discharge_kw, 1e-12), 0, hours)
    return replace(stores, charge_hours=charging, discharge_hours=discharging)


def _with_outages(terms: Terms, scenarios: Scenarios, stores: Stores) -> Stores:
    out, held = (
        _notices(terms, scenarios, name, stores.devices.ids, 0.0)[:, None] for name in ("out_of_service", "held")
    )
    return replace(stores.stopped(out > 0) if out.any() else stores, held=held)


def _notices(terms: Terms, scenarios: Scenarios, name: str, ids: Names, usual: float) -> Floats:
    """[id, step or 1]. Scenarios that bring notices of their own are newer than the terms."""
    table = (scenarios.notices or terms.notices).get(name)
    if table is None or not table.columns.astype(object).isin(ids).any():
        return np.full((len(ids), 1), usual)
    table = table.astype(float).reindex(index=scenarios.starts, columns=pd.Index(ids), fill_value=usual)
    return table.to_numpy(float).T


def _rows(values: Floats, ids: tuple[str, ...], wanted: Names) -> Floats:
    """The rows of these homes, and zeros for one that joined after the forecast was made."""
    if ids == tuple(wanted):
        return values
    rows = pd.Index(ids).get_indexer(pd.Index(wanted))
    result = np.zeros((len(rows), *values.shape[1:]), values.dtype)
    result[rows >= 0] = values[rows[rows >= 0]]
    return result
