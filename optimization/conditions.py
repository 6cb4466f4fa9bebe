"""Build the `Stores` and `Sites` of a fleet under given conditions: forecast scenarios, or what really happened.

A `Fleet` holds ratings that do not change over the day. This module adds what does: load, PV, draws, sessions,
temperature, fees and temporary restrictions.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Flags, Floats, Names, as_series, rows_in, take
from optimization.devices import RATED_AT_C, ByRole, Devices
from optimization.fleet import Fleet, Peaks, State
from optimization.market.rates import HomeRates
from optimization.market.terms import Terms
from optimization.shared_limits import home_inverter_kw
from optimization.sites import Sites
from optimization.stores import Stores

_UNLIMITED_KW = 1e9
"""Stands in for an infinite power that is multiplied by hours, which may be zero."""


def build_sites(fleet: Fleet, terms: Terms, scenarios: Scenarios, peaks: Peaks | None = None) -> Sites:
    """Return the fleet's homes in these scenarios. Fees follow the expected price, known after the auction."""
    homes = fleet.homes
    devices = fleet.devices
    hours = terms.step_hours

    def limit_kwh(name: str, rated_kw: Floats) -> Floats:
        return hours * np.minimum(rated_kw[:, None], _restriction(terms, scenarios, name, homes.ids, default=np.inf))

    def count_batteries(where: Flags | bool) -> np.ndarray:
        return np.bincount(devices.home, devices.roles.cycling & where, len(homes))

    expected_price = scenarios.probability @ scenarios.price_eur_per_mwh
    negative_share = scenarios.probability @ (scenarios.price_eur_per_mwh < 0)
    rates = HomeRates.of(homes, terms, scenarios.starts, expected_price, negative_share)
    peak_eur_per_kw, floor_kw = terms.peak_charges(homes.charges)
    month = int(terms.months[len(terms.starts) // 2])
    peak_so_far_kw = Peaks.of(peaks, month, homes.ids).kw
    pv_only_batteries = count_batteries(~devices.grid_charging)
    return Sites.of(
        load_kwh=_rows_of(homes.ids, scenarios.home_load_kwh, scenarios.home_ids),
        pv_kwh=_rows_of(homes.ids, scenarios.home_pv_kwh, scenarios.home_ids),
        import_limit_kwh=limit_kwh("import_limit_kw", homes.import_limit_kw),
        export_limit_kwh=limit_kwh("export_limit_kw", homes.export_limit_kw),
        devices_limit_kwh=limit_kwh("devices_limit_kw", np.full(len(homes), np.inf)),
        in_peak_hours=terms.in_peak_hours(homes.charges, scenarios.starts),
        curtailable=homes.curtailable,
        exports_only_pv=count_batteries(~devices.grid_export) > 0,
        stores_only_pv=(pv_only_batteries > 0) & (pv_only_batteries == count_batteries(True)),
        peak_eur_per_kwh=peak_eur_per_kw / hours,
        peak_kwh=np.maximum(peak_so_far_kw, floor_kw) * hours,
        **rates.site_columns(),
    )


def build_stores(fleet: Fleet, terms: Terms, start: State, scenarios: Scenarios, *, sun: bool = True) -> ByRole[Stores]:
    """Return the fleet's stores from the levels in `start`, with the sessions that overlap the scenarios' steps.

    With `sun=False`, the batteries' power is not limited by the PV, and the caller applies `limit_by_pv` itself.
    """
    hours = terms.step_hours
    steps = len(scenarios.starts)

    def residents(role: Flags) -> Stores:
        rows = np.flatnonzero(role)
        return Stores.of(take(fleet.devices, rows), hours, device=rows, past_kwh=start.residents.points_kwh[rows])

    batteries = residents(fleet.devices.roles.cycling)
    if sun and _depends_on_pv(batteries.devices):
        home_ids = fleet.homes.ids[batteries.devices.home]
        batteries = limit_by_pv(batteries, _rows_of(home_ids, scenarios.home_pv_kwh, scenarios.home_ids))

    thermal = _with_draws(fleet, scenarios, residents(fleet.devices.roles.thermal))

    sessions = sessions_in(fleet.devices, scenarios, hours)
    sessions = replace(sessions, past_kwh=start.sessions.of(sessions.keys, sessions.start_kwh).points_kwh)
    sessions = sessions.powered_while_plugged(hours, steps)
    return ByRole(*(_with_restrictions(terms, scenarios, stores) for stores in (batteries, thermal, sessions)))


def sessions_in(devices: Devices, scenarios: Scenarios, hours: float) -> Stores:
    """Return the sessions that overlap the scenarios' steps, at their levels on arrival."""
    sessions = build_sessions(devices, scenarios.sessions, scenarios.starts[0], hours)
    has_not_left = sessions.departure > np.maximum(sessions.arrival, 0)
    return take(sessions, has_not_left & (sessions.arrival < len(scenarios.starts)))


def build_sessions(devices: Devices, table: pd.DataFrame, first_start: pd.Timestamp, hours: float) -> Stores:
    """Return a store for each session in the table that belongs to one of these devices, at its level on arrival."""
    device = rows_in(devices.ids, table["device_id"].to_numpy(object))
    is_known = np.append(devices.visits, False)[device]  # An unknown device's row of -1 selects the False.
    if not is_known.all():
        table = table[is_known]
        device = device[is_known]
    cars = take(devices, device)

    def times(column: str) -> np.ndarray:
        """Return a column's times in UTC, without a zone."""
        values = table[column].array
        if not isinstance(values.dtype, pd.DatetimeTZDtype):  # A user's table may hold them as objects.
            values = pd.DatetimeIndex(values, tz="UTC").array
        return values.tz_convert(None).to_numpy()

    step = np.timedelta64(round(3600 * hours), "s")

    def in_steps(moments: np.ndarray) -> Floats:
        return (moments - first_start.to_datetime64()) / step

    plug_in = times("plug_in")
    departure = in_steps(times("plug_out"))
    ready_by = in_steps(times("ready_by")) if "ready_by" in table else departure
    return Stores.of(
        cars,
        hours,
        device=device,
        # A session's key is its plug-in time in Unix seconds and its device's id.
        keys=plug_in.astype("datetime64[s]").astype(np.int64).astype(str).astype(object) + " " + cars.ids,
        scenario=table["scenario"].to_numpy(int) if "scenario" in table else np.zeros(len(table), int),
        arrival=in_steps(plug_in),
        departure=departure,
        deadline=np.where(np.isnan(ready_by), departure, ready_by),
        past_kwh=np.minimum(table["arrival_kwh"].to_numpy(float), cars.capacity_kwh)[:, None],
        target_kwh=np.minimum(table["departure_kwh"].to_numpy(float), cars.capacity_kwh),
    )


def shared_draws(fleet: Fleet, devices: Devices, home_ids: tuple[str, ...], kwh: Floats) -> Floats:
    """Split one meter column's [home, any, step] values among the devices that serve it, by their capacity."""
    weight = devices.capacity_kwh + 1e-12
    share = weight / np.bincount(devices.home, weight)[devices.home]
    return _rows_of(fleet.homes.ids[devices.home], kwh, home_ids) * share[:, None, None].astype(kwh.dtype)


def limit_by_pv(stores: Stores, pv_kwh: Floats) -> Stores:
    """Limit the power of batteries that share an inverter with their home's PV, or may not charge from the grid.

    charge    <= pv + the inverter's limit, or pv alone under the ban
    discharge <= the inverter's limit − pv

    Each of a home's batteries gets the whole of these limits. `shared_limits` holds them for their sum.
    """
    devices = stores.devices
    if not _depends_on_pv(devices):
        return stores
    hours = stores.charge_hours
    pv = np.maximum(pv_kwh, 0)
    inverter_kw = np.minimum(as_series(home_inverter_kw(devices), len(stores)), _UNLIMITED_KW)
    from_grid_kw = np.where(devices.grid_charging[:, None, None], inverter_kw, 0)
    charge_kw = np.maximum(as_series(devices.charge_kw, len(stores)), 1e-12)
    discharge_kw = np.maximum(as_series(devices.discharge_kw, len(stores)), 1e-12)
    return replace(
        stores,
        charge_hours=np.minimum((pv + from_grid_kw * hours) / charge_kw, hours),
        discharge_hours=np.clip((inverter_kw * hours - pv) / discharge_kw, 0, hours),
    )


def _depends_on_pv(devices: Devices) -> bool:
    return not (np.isinf(devices.inverter_kw).all() and devices.grid_charging.all())


def _with_draws(fleet: Fleet, scenarios: Scenarios, stores: Stores) -> Stores:
    """Give thermal stores their gain at the outdoor temperature, and their draw: metered electricity times the gain."""
    devices = stores.devices
    gain = stores.gain
    if devices.gain_per_k.any():
        above_rated_k = np.nan_to_num(scenarios.temperature_c - RATED_AT_C)
        gain = gain + np.outer(devices.gain_per_k, above_rated_k)[:, None]
        gain = np.clip(gain, as_series(devices.min_gain, len(devices)), as_series(devices.max_gain, len(devices)))
    lanes = max((draws.kwh.shape[1] for draws in scenarios.draws.values()), default=1)
    draw_kwh = np.zeros((len(stores), lanes, len(scenarios.starts)))
    for column, draws in scenarios.draws.items():
        rows = devices.draw == column
        draw_kwh[rows] = shared_draws(fleet, take(devices, rows), draws.home_ids, draws.kwh)
    draw_kwh *= gain
    return replace(stores, gain=gain, draw_kwh=draw_kwh)


def _with_restrictions(terms: Terms, scenarios: Scenarios, stores: Stores) -> Stores:
    """Apply the devices' outages and their owners' overrides."""
    out_of_service = _restriction(terms, scenarios, "out_of_service", stores.devices.ids, default=0.0)[:, None]
    held = _restriction(terms, scenarios, "held", stores.devices.ids, default=0.0)[:, None]
    if out_of_service.any():
        stores = stores.stopped(out_of_service > 0)
    return replace(stores, held=held)


def _restriction(terms: Terms, scenarios: Scenarios, name: str, ids: Names, default: float) -> Floats:
    """Return one kind of restriction as [id, step or 1]. Those of the scenarios are newer than the terms'."""
    table = (scenarios.notices or terms.notices).get(name)
    if table is None or not table.columns.astype(object).isin(ids).any():
        return np.full((len(ids), 1), default)
    table = table.astype(float).reindex(index=scenarios.starts, columns=pd.Index(ids), fill_value=default)
    return table.to_numpy(float).T


def _rows_of(wanted: Names, values: Floats, ids: tuple[str, ...]) -> Floats:
    """Select the rows of the wanted homes. A home that joined after the forecast was made gets zeros."""
    if ids == tuple(wanted):
        return values
    rows = rows_in(ids, wanted)
    result = np.zeros((len(rows), *values.shape[1:]), values.dtype)
    result[rows >= 0] = values[rows[rows >= 0]]
    return result
