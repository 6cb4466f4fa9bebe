"""Settlement of a network's delivered day: its voltages and line flows, and the cost of fuel and of shedding."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from optimization.arrays import Floats, Ints, Names
from optimization.network.assets import AssetDispatch, Network, NetworkState

REPORTING_THRESHOLD = 1e-3
"""Excesses in kW, and shortfalls in kWh, up to this are numerical noise."""
MAX_NOTES_PER_KIND = 5
TABLES = ("voltages", "line_flows", "network_assets")


@dataclass(frozen=True)
class NetworkSettlement:
    figures: dict[str, float]
    tables: dict[str, pd.DataFrame]
    """By the names in `TABLES`."""
    notes: list[str]

    @property
    def cost_eur(self) -> float:
        return self.figures["fuel_eur"] + self.figures["shedding_eur"]


def settle_network(
    network: Network,
    starts: pd.DatetimeIndex,
    hours: float,
    start: NetworkState | None,
    home_kwh: Floats,
    dispatch: AssetDispatch,
) -> NetworkSettlement:
    """Compute the power flow and the costs of a day, from the homes' [home, step] flows and the assets' dispatch."""
    grid = network.grid
    buses = grid.buses
    lines = grid.lines
    loads = network.shiftable

    demand_kw = network.demand_kwh(home_kwh, dispatch) / hours
    flow = grid.flow(demand_kw)
    import_kw = demand_kw.sum(0)
    loading = np.maximum(abs(flow.line_kw) / lines.limit_kw[:, None], abs(flow.line_kvar) / lines.limit_kvar[:, None])
    excess_kw = grid.limits.effect @ demand_kw - grid.limits.headroom_kw[:, None]
    unserved_kwh = np.maximum(loads.energy_kwh - dispatch.shifted_kwh.sum(1), 0).round(6)
    shed_kwh = dispatch.shed_kwh.sum(1)
    fuel_eur = network.generators.cost_eur(network.output_kw(start), dispatch.generated_kwh / hours, hours)

    figures = {
        "fuel_eur": fuel_eur.sum(),
        "shedding_eur": unserved_kwh @ loads.shedding_eur_per_kwh + shed_kwh @ buses.shedding_eur_per_kwh,
        "generated_kwh": dispatch.generated_kwh.sum(),
        "shed_kwh": unserved_kwh.sum() + shed_kwh.sum(),
        "lowest_voltage_pu": flow.voltage_pu.min(),
        "highest_voltage_pu": flow.voltage_pu.max(),
        "highest_loading": loading.max(initial=0),
        "steps_over_limit": (excess_kw > REPORTING_THRESHOLD).any(0).sum(),
        "load_factor": import_kw.mean() / import_kw.max() if import_kw.max() > 0 else np.nan,
    }
    voltages = _long_table(
        starts,
        "bus_id",
        buses.ids,
        voltage_pu=flow.voltage_pu,
        min_voltage_pu=buses.min_voltage_pu[:, None],
        max_voltage_pu=buses.max_voltage_pu[:, None],
        demand_kw=demand_kw,
        shed_kwh=dispatch.shed_kwh,
    )
    line_flows = _long_table(
        starts, "line_id", lines.ids, power_kw=flow.line_kw, reactive_kvar=flow.line_kvar, loading=loading
    )
    assets = asset_table(network, starts, dispatch.generated_kwh, dispatch.shifted_kwh)

    notes = [
        f"{loads.ids[load]} was left {unserved_kwh[load]:.2f} kWh short of {loads.energy_kwh[load]:g} kWh."
        for load in _largest(unserved_kwh)
    ]
    notes += [
        f"{shed_kwh[bus]:.2f} kWh of load was shed at bus {buses.ids[bus]}, most of it at "
        f"{starts[dispatch.shed_kwh[bus].argmax()]:%Y-%m-%d %H:%M} UTC, to keep the network's limits."
        for bus in _largest(shed_kwh)
    ]
    notes += [f"The network passed {text}." for text in describe_violations(grid.limits.names, starts, excess_kw)]
    return NetworkSettlement(
        figures={name: float(value) for name, value in figures.items()},
        tables=dict(zip(TABLES, (voltages, line_flows, assets), strict=True)),
        notes=notes,
    )


def asset_table(network: Network, starts: pd.DatetimeIndex, generated_kwh: Floats, shifted_kwh: Floats) -> pd.DataFrame:
    """Return a row for each generator or shiftable load and step. A generator's energy is negative."""
    generators = network.generators
    loads = network.shiftable
    energy_kwh = np.r_[0 - generated_kwh, shifted_kwh]  # Unlike negation, subtraction gives no -0.0.
    table = _long_table(starts, "device_id", np.r_[generators.ids, loads.ids], energy_kwh=energy_kwh)
    kinds = np.repeat(["generator", "shiftable_load"], [generated_kwh.size, shifted_kwh.size])
    bus_ids = network.grid.buses.ids[np.r_[generators.bus, loads.bus].repeat(len(starts))]
    return table.assign(kind=pd.array(kinds, "str"), bus_id=pd.array(bus_ids, "str"))


def describe_violations(names: Names, starts: pd.DatetimeIndex, excess_kw: Floats) -> list[str]:
    """Describe the worst of the [limit, step] excesses: which limit, when, and by how much."""
    return [
        f"{names[limit]} at {starts[excess_kw[limit].argmax()]:%Y-%m-%d %H:%M} UTC, by {excess_kw[limit].max():.2f} kW"
        for limit in _largest(excess_kw.max(1))
    ]


def _long_table(starts: pd.DatetimeIndex, id_column: str, ids: Names, **columns: np.ndarray) -> pd.DataFrame:
    """Return a row for each id and step, from [id, step] or [id, 1] columns."""
    shape = (len(ids), len(starts))
    row, step = np.indices(shape).reshape(2, -1)
    values = {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}
    return pd.DataFrame({"start": starts[step], id_column: pd.array(ids[row], "str")} | values)


def _largest(amounts: Floats) -> Ints:
    """Return the indices of the few largest amounts that are worth reporting, largest first."""
    count = min(int((amounts > REPORTING_THRESHOLD).sum()), MAX_NOTES_PER_KIND)
    return np.argsort(-amounts, kind="stable")[:count]
