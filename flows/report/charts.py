"""Draw the charts with matplotlib, as PNG for Prefect's artifacts and as SVG for the page.

Figures are made without pyplot, so no window opens and no global figure is shared. matplotlib is slow to import, and
a flow without Prefect draws nothing, so flows import this module only where they draw.
"""

import io
import itertools
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.dates import AutoDateLocator, DateFormatter
from matplotlib.figure import Figure

from flows.report.comparison import COST_COMPONENTS, HINDSIGHT, Comparison
from flows.report.day_series import BLUE, GRID_COLOUR, INK, MUTED, ORANGE, PALETTE, ChartLine, day_panels
from flows.report.formatting import HALF_CENT_EUR
from storage.workspace import OpenedWorkspace

PNG_DPI = 110
MAX_LABELLED_LINES = 6
NARROW_INCHES = 3.7
"""At this width, text has about its nominal size on a phone of 390 pixels."""

STYLE: Any = {
    "font.size": 10,
    "text.parse_math": False,  # A user's name may hold a dollar sign.
    "svg.fonttype": "none",
    "svg.hashsalt": "flexbid",  # Fixed element ids, so that the same results give the same page.
    "text.color": INK,
    "axes.edgecolor": GRID_COLOUR,
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": GRID_COLOUR,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.08,
    "legend.frameon": False,
    "legend.fontsize": 9.5,
}


def png(draw: Callable[..., Figure], *arguments: Any, dpi: int = PNG_DPI) -> bytes:
    """Call `draw(*arguments)` in the report's style, and return the figure as PNG."""

    def laid_out() -> Figure:
        # `savefig` would draw the whole figure twice, the first time only for its layout.
        figure = draw(*arguments)
        figure.set_dpi(dpi)
        if engine := figure.get_layout_engine():
            FigureCanvasAgg(figure)
            engine.execute(figure)
            figure.set_layout_engine(None)
        return figure

    return _render(laid_out, (), format="png", dpi=dpi)


def svg(draw: Callable[..., Figure], *arguments: Any) -> str:
    """Call `draw(*arguments)` in the report's style, and return an <svg> element to embed in HTML."""
    no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    document = _render(draw, arguments, format="svg", metadata=no_metadata)
    return document[document.index(b"<svg") :].decode()


def _render(draw: Callable[..., Figure], arguments: Sequence[Any], **options: Any) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context(STYLE):
        draw(*arguments).savefig(buffer, **options)
    return buffer.getvalue()


# A period


def cumulative_savings(comparison: Comparison, main: str, baseline: str, narrow: bool = False) -> Figure:
    """Draw each strategy's saving as it adds up over the days. `narrow` lays a chart out for a phone."""
    figure = Figure(figsize=(NARROW_INCHES if narrow else 10, 3.7), layout="constrained")
    axes = figure.subplots()
    others = sorted(set(comparison.strategies) - {baseline, HINDSIGHT, main})
    colours = dict(zip(others, itertools.cycle(PALETTE[1:]))) | {main: BLUE, HINDSIGHT: INK}
    daily_eur = comparison.daily_eur
    day_ends = pd.DatetimeIndex(daily_eur.index) + pd.Timedelta(days=1)
    times = pd.DatetimeIndex([daily_eur.index[0], *day_ends])
    for name in daily_eur.columns.drop(baseline)[::-1]:
        saved_eur = np.append(0, (daily_eur[baseline] - daily_eur[name]).cumsum() / comparison.homes)
        line_style = "--" if name == HINDSIGHT else "-"
        axes.plot(times, saved_eur, line_style, color=colours[name], linewidth=2.5 if name == main else 1.5, label=name)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.xaxis.set(
        major_locator=AutoDateLocator(minticks=min(2 if narrow else 4, len(daily_eur)), maxticks=5 if narrow else 10),
        major_formatter=DateFormatter("%d %b" if len(daily_eur) < 300 else "%b %Y"),
    )
    axes.set(ylabel="EUR per home", xlim=(times[0], times[-1]))
    _title_and_legend(figure, f"Cumulative saving over {baseline}", narrow)
    return figure


def savings_by_component(comparison: Comparison, baseline: str, narrow: bool = False) -> Figure:
    """Draw a bar for each strategy, with savings stacked to the right and extra costs to the left."""
    sums = comparison.sums(list(COST_COMPONENTS)).fillna(0)
    saved_eur = (sums.loc[baseline] - sums.drop(baseline)) / comparison.homes
    bar_count = len(saved_eur)
    size = (NARROW_INCHES, 2.2 + 0.45 * bar_count) if narrow else (10, max(2.7, 1.3 + 0.45 * bar_count))
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    bars = np.arange(bar_count)
    right_edge = np.zeros(bar_count)
    left_edge = np.zeros(bar_count)
    for (component, label), colour in zip(COST_COMPONENTS.items(), PALETTE, strict=False):
        amount = saved_eur[component].to_numpy()
        if np.abs(amount).max() > HALF_CENT_EUR:
            start = np.where(amount > 0, right_edge, left_edge)
            axes.barh(bars, amount, height=0.6, left=start, color=colour, label=label)
            right_edge += np.maximum(amount, 0)
            left_edge += np.minimum(amount, 0)
    axes.scatter(saved_eur.sum(axis=1), bars, s=46, c=INK, marker="D", edgecolors="white", zorder=3, label="Net saving")
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.use_sticky_edges = False
    axes.set_yticks(bars, [textwrap.fill(name, 14 if narrow else 30) for name in saved_eur.index], color=INK)
    axes.set_xlabel("EUR per home" if narrow else "EUR per home: extra costs to the left, savings to the right")
    axes.set_ylim(bar_count - 0.5, -0.5)
    axes.grid(axis="y", visible=False)
    _title_and_legend(figure, f"Saving over {baseline}, by cost component", narrow)
    return figure


def reliability(shares: pd.DataFrame, narrow: bool = False) -> Figure:
    """Draw reliability diagrams. `shares` is [quantile, series]: how often the outcome fell below the quantile."""
    columns = min(2, shares.shape[1]) if narrow else shares.shape[1]
    rows = math.ceil(shares.shape[1] / columns)
    figure = Figure(figsize=(NARROW_INCHES, 0.3 + 1.9 * rows) if narrow else (10, 2.7), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False, gridspec_kw={"wspace": 0.08})
    for axes in panels.flat[shares.shape[1] :]:
        axes.remove()
    for axes, name in zip(panels.flat, shares, strict=False):
        observed = shares[name].dropna()
        axes.plot([0, 100], [0, 100], "--", color=MUTED, linewidth=0.9)
        axes.plot(100 * observed.index, 100 * observed, "o-", color=BLUE, markersize=3.5)
        axes.set(title=name, xlabel="Quantile, %", xlim=(0, 100), ylim=(0, 100))
        axes.set(xticks=[10, 50, 90], yticks=[10, 50, 90])
    for axes in panels[:, 0]:
        axes.set_ylabel("Outcomes below it, %")
    figure.suptitle("Reliability of the default forecasts", x=0.01, ha="left", fontsize=11)
    return figure


def _title_and_legend(figure: Figure, title: str, narrow: bool) -> None:
    """Title a chart with one pair of axes. Its legend goes to the right, or on a narrow one below."""
    figure.suptitle(textwrap.fill(title, 40 if narrow else 120), x=0.01, ha="left", fontsize=11)
    if narrow:
        figure.legend(loc="outside lower left", ncols=2, columnspacing=1, handlelength=1.5, fontsize=9)
    else:
        _legend_at_right(figure.axes[0])


def pareto_chart(trials: pd.DataFrame, chosen: Any, title: str) -> Figure:
    """Draw the mean cost against its standard deviation, for `flexbid tune`.

    `trials` has a row for each triple of uncertainty budgets (price, net load, hot water), and one for the
    deterministic plan. `chosen` is in its index.
    """
    figure = Figure(figsize=(8.6, 4.8), layout="constrained")
    axes = figure.subplots()
    front = trials[trials["on_front"]].sort_values("mean_eur")
    choice = trials.loc[[chosen]]
    budgets = " / ".join(f"{choice[name].iloc[0]:g}" for name in trials.filter(like="budget"))

    def plot(rows: pd.DataFrame, label: str, markers: str, **style: Any) -> None:
        axes.plot(rows["mean_eur"], rows["deviation_eur"], markers, label=label, **style)

    plot(trials[~trials["deterministic"]], "A triple of budgets", "o", color=MUTED, alpha=0.35, markersize=4)
    plot(front, "The Pareto front", "o-", color=BLUE, markersize=4.5, linewidth=1.2)
    plot(trials[trials["deterministic"]], "Deterministic", "s", color=INK, markersize=7)
    plot(choice, f"Chosen: {budgets}", "*", color=ORANGE, markersize=15, markeredgecolor="white")
    axes.set(title=f"Budgets for price / net load / hot water, {title}")
    axes.set(xlabel="Mean cost, EUR per day", ylabel="Standard deviation of the cost, EUR per day")
    _legend_at_right(axes)
    return figure


# One day


def one_day(workspace: OpenedWorkspace, series: pd.DataFrame) -> Figure:
    """Draw a day's common series and one strategy's. A panel with nothing to show is left out."""
    has_results = series[["price", "metered"]].notna().any(axis=None)
    position_label = "Day-ahead position" if has_results else "Bid at the median price"
    present = series.columns[series.notna().any()]
    panels = {}
    for title, lines in day_panels(workspace, position_label).items():
        if shown := [line for line in lines if line.key in present]:
            panels[title] = shown
    if not panels:
        panels = {"Nothing is stored for this day": []}

    figure = Figure(figsize=(8.2, 0.3 + 1.8 * len(panels)), layout="constrained")
    all_axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (title, lines) in zip(all_axes, panels.items(), strict=True):
        axes.use_sticky_edges = False
        for line in lines:
            _draw_line(axes, series, line)
        axes.set_title(title)
        _legend_at_right(axes)
    _label_steps(all_axes[-1], series.index, workspace.settings.site.timezone)
    return figure


def _draw_line(axes: Axes, series: pd.DataFrame, line: ChartLine) -> None:
    edges = np.arange(len(series) + 1)
    style: Any = {"color": line.colour, "label": line.label, "linestyle": "--" if line.dashed else "-"}
    if line.lower:
        axes.stairs(series[line.key], edges, baseline=series[line.lower], fill=True, alpha=0.16, **style)
    elif line.level:
        axes.plot(edges[1:], series[line.key], **style)
        axes.update_datalim([(0, 0)])  # Keep an empty store in view.
    else:
        axes.stairs(series[line.key], edges, baseline=None, linewidth=1.5, **style)


def merit_order(offers: pd.DataFrame, timezone: str, step_minutes: int) -> Figure:
    """Draw the table `flexibility`: in each step a stack of offers, coloured by their cost, and what was activated."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    step = pd.Timedelta(minutes=step_minutes)
    starts = pd.date_range(offers["start"].min(), offers["start"].max(), freq=step)

    # Each offer is a rectangle, one step wide, between its inner and its outer distance from zero.
    left = ((offers["start"] - starts[0]) / step).to_numpy()
    outer_kwh = offers["cumulative_kwh"].to_numpy()
    inner_kwh = outer_kwh - offers["energy_kwh"].to_numpy()
    corners = np.array([(left, inner_kwh), (left + 1, inner_kwh), (left + 1, outer_kwh), (left, outer_kwh)])
    cost = offers["cost_eur_per_mwh"].to_numpy()
    colour_range = max(np.abs(cost).max(), 1)
    rectangles = PolyCollection(
        list(corners.transpose(2, 0, 1)),  # [offer, corner, xy]
        array=cost,
        cmap="RdYlBu_r",
        norm=Normalize(-colour_range, colour_range),
        antialiased=False,
    )
    axes.add_collection(rectangles)
    figure.colorbar(rectangles, label="Cost of activation, EUR/MWh", pad=0.01)

    activated_kwh = offers.groupby("start")["activated_kwh"].sum().reindex(starts, fill_value=0)
    axes.stairs(activated_kwh, np.arange(len(starts) + 1), baseline=None, color=INK, linewidth=1.5, label="Activated")
    axes.axhline(0, color=MUTED, linewidth=0.8)
    _label_steps(axes, starts, timezone)
    axes.set_title("On offer, kWh per step: charging up, discharging down")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def network_day(voltages: pd.DataFrame, line_flows: pd.DataFrame, assets: pd.DataFrame, timezone: str) -> Figure:
    """Draw a settled day of the network: voltages, line loading, and the power of the grid and of the assets."""
    figure = Figure(figsize=(9.5, 7.5), layout="constrained")
    voltage_axes, loading_axes, power_axes = figure.subplots(3, sharex=True)

    by_bus = voltages.pivot(index="start", columns="bus_id", values="voltage_pu")
    _draw_columns(voltage_axes, by_bus.add_prefix("Bus "), importance=(by_bus - 1).abs().max().to_numpy())
    for limit in (voltages["min_voltage_pu"].max(), voltages["max_voltage_pu"].min()):
        voltage_axes.axhline(limit, color=INK, linestyle="--", linewidth=1)
    voltage_axes.set_title("Voltage, per unit, with the tightest limits")

    if len(line_flows):
        by_line = 100 * line_flows.pivot(index="start", columns="line_id", values="loading")
        _draw_columns(loading_axes, by_line.add_prefix("Line "), importance=by_line.max().to_numpy())
    loading_axes.axhline(100, color=INK, linestyle="--", linewidth=1)
    loading_axes.set_title("Line loading, % of its limit")

    step_hours = (by_bus.index[1] - by_bus.index[0]) / pd.Timedelta(hours=1)
    power_kw = {"From the grid": voltages.groupby("start")["demand_kw"].sum()}
    for kind, label in (("generator", "Generators"), ("shiftable_load", "Shiftable loads")):
        rows = assets[assets["kind"] == kind]
        if len(rows):
            power_kw[label] = rows.groupby("start")["energy_kwh"].sum().abs() / step_hours
    if voltages["shed_kwh"].any():
        power_kw["Load shed"] = voltages.groupby("start")["shed_kwh"].sum() / step_hours
    _draw_columns(power_axes, pd.DataFrame(power_kw), importance=np.zeros(len(power_kw)))
    power_axes.set_title("Power, kW")
    _label_steps(power_axes, by_bus.index, timezone)
    return figure


def _draw_columns(axes: Axes, table: pd.DataFrame, importance: np.ndarray) -> None:
    """Draw a line for each column. The most important ones get a colour and a label, and the others are grey."""
    labelled = sorted(np.argsort(-importance, kind="stable")[:MAX_LABELLED_LINES])
    for column in np.setdiff1d(np.arange(table.shape[1]), labelled):
        axes.stairs(table.iloc[:, column], baseline=None, color=MUTED, alpha=0.35)
    for column, colour in zip(labelled, PALETTE, strict=False):
        axes.stairs(table.iloc[:, column], baseline=None, color=colour, linewidth=1.5, label=table.columns[column])
    _legend_at_right(axes)


def _label_steps(axes: Axes, starts: pd.Index, timezone: str) -> None:
    """Label an x-axis that counts steps with every third hour of local time."""
    local = pd.DatetimeIndex(starts).tz_convert(timezone)
    ticks = np.flatnonzero((local.minute == 0) & (local.hour % 3 == 0))
    axes.set_xticks(ticks, local[ticks].strftime("%H:%M"))
    axes.set(xlim=(0, len(starts)), xlabel=f"Time in {timezone}")


def _legend_at_right(axes: Axes) -> None:
    handles, _ = axes.get_legend_handles_labels()
    if handles:
        axes.legend(loc="upper left", bbox_to_anchor=(1.005, 1))
