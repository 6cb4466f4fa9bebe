"""A settled day of the network as a chart: voltages, line loading, and what its assets did."""

from collections.abc import Iterator
from datetime import date

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flows.report import charts, markdown, panels
from flows.report.markdown import Artifact, artifact
from flows.report.table import Table, number
from optimization.network.settlement import TABLES
from storage.workspace import OpenedWorkspace

MOST_NAMED = 6


def network_artifacts(site: OpenedWorkspace, mode: str, day: date, strategies: list[str]) -> Iterator[Artifact]:
    for strategy in strategies if site.portfolio.network else ():
        voltages, flows, assets = (site.lake.read(table, day, day, mode, strategy) for table in TABLES)
        if voltages.empty:
            continue
        drawing = charts.png(network_day, voltages, flows, assets, site.settings.site.timezone)
        yield artifact(
            site,
            f"network {mode} {day} {strategy}",
            f"The network under {strategy}, {day}",
            markdown.image(drawing, "Voltages, line loading and the exchange with the grid"),
            markdown.table(_bounds(site.lake.read("hull_iterations", day, day, mode, strategy)), "Bounds, in EUR"),
            f"The flow is linearized. For the figures: `flexbid export voltages --day {day}`, and `line_flows`.",
        )


def network_day(voltages: pd.DataFrame, flows: pd.DataFrame, assets: pd.DataFrame, timezone: str) -> Figure:
    figure = Figure(figsize=(9.5, 7.5), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True)
    by_bus = voltages.pivot(index="start", columns="bus_id", values="voltage_pu")
    _lines(top, by_bus.add_prefix("Bus "), (by_bus - 1).abs().max().to_numpy())
    for limit in (voltages["min_voltage_pu"].max(), voltages["max_voltage_pu"].min()):
        top.axhline(limit, color=panels.INK, linestyle="--", linewidth=1)
    top.set_title("Voltage, per unit, with the tightest limits")

    if len(flows):
        by_line = 100 * flows.pivot(index="start", columns="line_id", values="loading")
        _lines(middle, by_line.add_prefix("Line "), by_line.max().to_numpy())
    middle.axhline(100, color=panels.INK, linestyle="--", linewidth=1)
    middle.set_title("Line loading, % of its limit")

    powers = {"From the grid": voltages.groupby("start")["demand_kw"].sum()}
    hours = (by_bus.index[1] - by_bus.index[0]) / pd.Timedelta(hours=1)
    for kind, label in (("generator", "Generators"), ("shiftable_load", "Shiftable loads")):
        if len(rows := assets[assets["kind"] == kind]):
            powers[label] = rows.groupby("start")["energy_kwh"].sum().abs() / hours
    if voltages["shed_kwh"].any():
        powers["Load shed"] = voltages.groupby("start")["shed_kwh"].sum() / hours
    _lines(bottom, pd.DataFrame(powers), np.zeros(len(powers)))
    bottom.set_title("Power, kW")
    charts.time_axis(bottom, by_bus.index, timezone)
    return figure


def _lines(axes: Axes, table: pd.DataFrame, importance: np.ndarray) -> None:
    """The most important columns get a colour and a name, and the others are grey."""
    named = sorted(np.argsort(-importance, kind="stable")[:MOST_NAMED])
    for column in np.setdiff1d(np.arange(table.shape[1]), named):
        axes.stairs(table.iloc[:, column], baseline=None, color=panels.MUTED, alpha=0.35)
    for column, colour in zip(named, panels.PALETTE, strict=False):
        axes.stairs(table.iloc[:, column], baseline=None, color=colour, linewidth=1.5, label=table.columns[column])
    axes.legend(loc="upper left", bbox_to_anchor=(1.005, 1))


def _bounds(iterations: pd.DataFrame) -> Table:
    rows = [
        [str(row.iteration), str(row.pairs), number(row.lower_bound_eur), number(row.upper_bound_eur)]
        for row in iterations.itertuples()
    ]
    return Table(["Iteration", "Pairs of days", "Lower bound", "Upper bound"], rows)
