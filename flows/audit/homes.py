"""Recomputes the flow at each home's meter, and checks the connection limits and the rules of its hardware."""

from collections.abc import Sequence

import numpy as np

from flows.audit.findings import Checker, Floats
from flows.audit.records import DayRecords


def check_homes(records: DayRecords, check: Checker, full_response_kwh: Sequence[Floats] = ()) -> Floats:
    """Check `flow = load − PV + curtailed + devices` and the limits. Return the recomputed flow as [step, home].

    The limits must also hold with the batteries at each of the [step, battery] energies in `full_response_kwh`.
    """
    homes = records.homes
    ids = homes.index
    devices = records.portfolio.devices
    devices = devices[(devices.kind != "battery") | devices.index.isin(records.batteries.index)]
    rows = len(records.table("deliveries"))
    expected_rows = len(devices) * len(records.starts)
    check.require("complete tables", rows == expected_rows, f"`deliveries` has {rows} rows, not {expected_rows}")

    devices_kwh = records.sum_by_home(records.stored("deliveries", "energy_kwh", devices.index), devices)
    stored_flow = records.stored("home_flows", "flow_kwh", ids)
    curtailed = records.stored("home_flows", "curtailed_kwh", ids)
    load, available_pv = _load_and_pv(records)
    pv = available_pv - curtailed
    flow = load - pv + devices_kwh

    is_known = ~np.isnan(load + available_pv)
    if not is_known.all():
        check.skip("The flow of a home that has no earlier reading to fill a gap, or an unmetered heat pump")
    check.equal("home flow", stored_flow, flow, ids, where=is_known)
    may_curtail = homes.pv_curtailable.to_numpy(bool) & records.option("curtailment", True)
    check.at_least("curtailment", curtailed, 0.0, ids)
    check.at_most("curtailment", curtailed, np.maximum(available_pv, 0) * may_curtail, ids, where=is_known)

    battery_kwh = records.stored("deliveries", "energy_kwh", records.batteries.index)
    for case_kwh in (battery_kwh, *full_response_kwh):
        case_flow = flow + records.sum_by_home(case_kwh - battery_kwh, records.batteries)
        _check_limits(records, check, case_flow, load - pv, is_known)
        _check_battery_rules(records, check, case_kwh, case_flow, pv, available_pv, is_known)
    return np.where(is_known, flow, stored_flow)


def _check_limits(records: DayRecords, check: Checker, flow: Floats, net_load: Floats, is_known: np.ndarray) -> None:
    """Check the connection limits. Load or PV alone may pass one, but the devices must not make that worse."""
    homes = records.homes
    ids = homes.index
    import_kw = np.minimum(homes.import_limit_kw.to_numpy(), records.restriction("import_limit_kw", ids, np.inf))
    export_kw = np.minimum(homes.export_limit_kw.to_numpy(), records.restriction("export_limit_kw", ids, np.inf))
    check.at_most("import limit", flow, np.maximum(import_kw * records.hours, net_load), ids, where=is_known)
    check.at_least("export limit", flow, np.minimum(-export_kw * records.hours, net_load), ids, where=is_known)
    cap_kwh = records.restriction("devices_limit_kw", ids, np.inf) * records.hours
    allowed_kwh = cap_kwh + np.maximum(-net_load, 0)
    check.at_most("cap on the devices", flow - net_load, allowed_kwh, ids, where=is_known & np.isfinite(cap_kwh))


def _load_and_pv(records: DayRecords) -> tuple[Floats, Floats]:
    """Return each home's load and available PV. Both are NaN where the inputs do not determine them."""
    homes = records.homes
    load = records.readings("load_kwh", homes.index)
    pv = records.readings("pv_kwh", homes.index)

    has_no_household = ~homes.has_load.to_numpy(bool)
    measured_load = records.inputs.load_kwh.reindex(columns=homes.index).to_numpy(float)
    load = np.where(has_no_household, np.nan_to_num(measured_load), load)
    pv = np.where(homes.pv_kwp.to_numpy() == 0, np.nan_to_num(pv), pv)

    # The simulator estimates what an unmetered heat pump uses, and takes that out of the load.
    pump_homes = records.devices("heat_pumps").home_id.drop_duplicates()
    if len(pump_homes):
        columns = homes.index.get_indexer(pump_homes)
        is_unmetered = np.isnan(records.readings("heat_pump_kwh", pump_homes))
        load[:, columns] = np.where(is_unmetered, np.nan, load[:, columns])
    return load, pv


def _check_battery_rules(
    records: DayRecords,
    check: Checker,
    energy: Floats,
    flow: Floats,
    pv: Floats,
    available_pv: Floats,
    is_known: np.ndarray,
) -> None:
    """Check the bans and the shared inverter. Each holds for the sum of a home's batteries that have it."""
    ids = records.homes.index
    batteries = records.batteries

    def sum_over(selected: np.ndarray, values: Floats | float) -> Floats:
        return records.sum_by_home(np.broadcast_to(np.where(selected, values, 0.0), energy.shape), batteries)

    pv_only = ~batteries.grid_charging.to_numpy(bool)
    applies = is_known & (sum_over(pv_only, 1.0) > 0)
    check.at_most("ban on grid charging", sum_over(pv_only, energy), np.maximum(pv, 0), ids, where=applies)

    applies = is_known & (sum_over(~batteries.grid_export.to_numpy(bool), 1.0) > 0)
    check.at_most("ban on battery export", -flow, np.maximum(pv, 0), ids, where=applies)

    inverter_kw = batteries.inverter_kw.to_numpy()
    shares_inverter = np.isfinite(inverter_kw)
    applies = is_known & (sum_over(shares_inverter, 1.0) > 0)
    limit = np.maximum(sum_over(shares_inverter, inverter_kw) * records.hours, available_pv)
    check.at_most("shared inverter", np.abs(pv - sum_over(shares_inverter, energy)), limit, ids, where=applies)
