"""The charts, as PNG for artifacts and as SVG for the page. No window and no global figure is involved."""

import io
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, DateFormatter
from matplotlib.figure import Figure

from flows.report.comparison import BASELINE, CEILING, PARTS, Comparison

INK, MUTED, RULE = "#1c2733", "#5d6b79", "#e3e8ed"
# Okabe and Ito's colours, which stay apart for the colour-blind.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5c00", "#6a3d9a", "#b2182b", "#4d9221")
BLUE, ORANGE, GREEN, PINK, RED = PALETTE[:5]
STYLE: Any = {
    "font.size": 10,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "flexbid",
    "text.color": INK,
    "axes.edgecolor": RULE,
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": RULE,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.08,
    "legend.frameon": False,
    "legend.fontsize": 9.5,
}


def png(draw: Callable[..., Figure], *arguments: Any) -> bytes:
    return _render(draw, arguments, format="png", dpi=110)


def svg(draw: Callable[..., Figure], *arguments: Any) -> str:
    drawing = _render(draw, arguments, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return drawing[drawing.index(b"<svg") :].decode()


def cumulative_savings(comparison: Comparison, lead: str) -> Figure:
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    axes = figure.subplots()
    others = sorted(set(comparison.strategies) - {BASELINE, CEILING, lead})
    colours = dict(zip(others, itertools.cycle(PALETTE[1:]))) | {lead: BLUE, CEILING: INK}
    daily = comparison.daily_eur
    times = pd.DatetimeIndex([daily.index[0], *(pd.DatetimeIndex(daily.index) + pd.Timedelta(days=1))])
    for name in daily.columns.drop(BASELINE)[::-1]:
        saved = np.append(0, (daily[BASELINE] - daily[name]).cumsum() / comparison.homes)
        line = "--" if name == CEILING else "-"
        axes.plot(times, saved, line, color=colours[name], linewidth=1.5 + (name == lead), label=name)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    locator = AutoDateLocator(minticks=min(4, len(daily)), maxticks=10)
    axes.xaxis.set(major_locator=locator, major_formatter=DateFormatter("%d %b" if len(daily) < 300 else "%b %Y"))
    axes.set(ylabel="EUR a home, saved against idle", xlim=(times[0], times[-1]))
    _legend(axes)
    return figure


def savings_by_part(comparison: Comparison) -> Figure:
    sums = comparison.sums(list(PARTS)).fillna(0)
    saved = (sums.loc[BASELINE] - sums.drop(BASELINE)) / comparison.homes
    figure = Figure(figsize=(10, max(2.3, 1.0 + 0.45 * len(saved))), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(saved))
    gains, losses = np.zeros(len(saved)), np.zeros(len(saved))
    for (part, label), colour in zip(PARTS.items(), PALETTE, strict=False):
        amount = saved[part].to_numpy()
        if np.abs(amount).max() > 0.005:
            axes.barh(rows, amount, 0.6, left=np.where(amount > 0, gains, losses), color=colour, label=label)
            gains, losses = gains + np.maximum(amount, 0), losses + np.minimum(amount, 0)
    axes.scatter(saved.sum(axis=1), rows, 46, INK, marker="D", edgecolors="white", zorder=3, label="Net saving")
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.use_sticky_edges = False
    axes.set_yticks(rows, saved.index, color=INK)
    axes.set(xlabel="EUR a home: dearer than idle to the left, cheaper to the right", ylim=(len(saved) - 0.5, -0.5))
    axes.grid(axis="y", visible=False)
    _legend(axes)
    return figure


def reliability(shares: pd.DataFrame) -> Figure:
    """`shares` has a column for each series: how often the outcome lay below the quantile of each row."""
    figure = Figure(figsize=(10, 2.4), layout="constrained")
    panels = figure.subplots(1, shares.shape[1], sharey=True, squeeze=False, gridspec_kw={"wspace": 0.08})[0]
    for axes, name in zip(panels, shares, strict=True):
        observed = shares[name].dropna()
        axes.plot([0, 100], [0, 100], "--", color=MUTED, linewidth=0.9)
        axes.plot(100 * observed.index, 100 * observed, "o-", color=BLUE, markersize=3.5)
        axes.set(title=name, xlabel="Quantile, %", xlim=(0, 100), ylim=(0, 100))
        axes.set(xticks=[10, 50, 90], yticks=[10, 50, 90])
    panels[0].set_ylabel("Outcomes below it, %")
    return figure


def one_day(series: pd.DataFrame, timezone: str) -> Figure:
    """`series` joins a day's common series and one strategy's. A panel with nothing to show is left out."""

    def has(*columns: str) -> bool:
        return bool(series[list(columns)].notna().any(axis=None))

    titles = {
        "net_load": "Load less PV, kWh a step" if has("net_load", "net_load_median") else "",
        "price": "Day-ahead price, EUR/MWh" if has("price", "price_median") else "",
        "grid": "Taken from the grid, kWh a step" if has("position", "metered") else "",
        "levels": "Stored energy, kWh" if has("battery_planned", "tank_planned", "battery", "tank") else "",
    }
    shown = {key: title for key, title in titles.items() if title} or {"grid": "Nothing is stored for this day"}
    figure = Figure(figsize=(8.2, 0.3 + 1.8 * len(shown)), layout="constrained")
    panels = dict(zip(shown, figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0], strict=True))
    edges = np.arange(len(series) + 1)

    def stairs(axes: Axes, column: str, label: str, colour: str) -> None:
        if has(column):
            axes.stairs(series[column], edges, baseline=None, color=colour, linewidth=1.5, label=label)

    for key, axes in panels.items():
        if key in ("net_load", "price"):
            if has(f"{key}_median"):
                low, high = series[f"{key}_low"], series[f"{key}_high"]
                axes.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.16, label="Forecast, 10 to 90 %")
            stairs(axes, f"{key}_median", "Median", BLUE)
            stairs(axes, key, "Actual", INK)
            axes.use_sticky_edges = False
        elif key == "grid":
            if has("ev") and series["ev"].any():
                axes.stairs(series["ev"], edges, fill=True, color=PINK, alpha=0.35, label="Of it, EVs")
            stairs(axes, "position", "Position" if has("price", "metered") else "Bid at the median price", ORANGE)
            stairs(axes, "metered", "Metered", INK)
        else:
            for kind, label, colour in (("battery", "Batteries", GREEN), ("tank", "Tanks", RED)):
                for column, line, word in ((f"{kind}_planned", "--", "planned"), (kind, "-", "actual")):
                    if has(column):
                        axes.plot(edges[1:], series[column], line, color=colour, label=f"{label}, {word}")
            axes.set_ylim(bottom=0)
        axes.set_title(shown[key])
        _legend(axes)
    time_axis(axes, series.index, timezone)
    return figure


def time_axis(axes: Axes, starts: pd.Index, timezone: str) -> None:
    """For a chart that counts the steps of a day."""
    local = pd.DatetimeIndex(starts).tz_convert(timezone)
    marks = np.flatnonzero((local.minute == 0) & (local.hour % 3 == 0))
    axes.set_xticks(marks, local[marks].strftime("%H:%M"))
    axes.set(xlim=(0, len(starts)), xlabel=f"Time in {timezone}")


def _legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.005, 1))


def _render(draw: Callable[..., Figure], arguments: Sequence[Any], **options: Any) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context(STYLE):
        draw(*arguments).savefig(buffer, **options)
    return buffer.getvalue()
