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

from flows.report.comparison import CEILING, PARTS, Comparison
from flows.report.panels import BLUE, INK, MUTED, PALETTE, RULE, Panels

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


def cumulative_savings(comparison: Comparison, lead: str, rule: str) -> Figure:
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    axes = figure.subplots()
    others = sorted(set(comparison.strategies) - {rule, CEILING, lead})
    colours = dict(zip(others, itertools.cycle(PALETTE[1:]))) | {lead: BLUE, CEILING: INK}
    daily = comparison.daily_eur
    times = pd.DatetimeIndex([daily.index[0], *(pd.DatetimeIndex(daily.index) + pd.Timedelta(days=1))])
    for name in daily.columns.drop(rule)[::-1]:
        saved = np.append(0, (daily[rule] - daily[name]).cumsum() / comparison.homes)
        line = "--" if name == CEILING else "-"
        axes.plot(times, saved, line, color=colours[name], linewidth=1.5 + (name == lead), label=name)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    locator = AutoDateLocator(minticks=min(4, len(daily)), maxticks=10)
    axes.xaxis.set(major_locator=locator, major_formatter=DateFormatter("%d %b" if len(daily) < 300 else "%b %Y"))
    axes.set(ylabel=f"EUR a home, saved over\n{rule}", xlim=(times[0], times[-1]))
    _legend(axes)
    return figure


def savings_by_part(comparison: Comparison, rule: str) -> Figure:
    sums = comparison.sums(list(PARTS)).fillna(0)
    saved = (sums.loc[rule] - sums.drop(rule)) / comparison.homes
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
    axes.set(xlabel=f"EUR a home: dearer than {rule} to the left, cheaper to the right", ylim=(len(saved) - 0.5, -0.5))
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


def one_day(series: pd.DataFrame, panels: Panels, timezone: str) -> Figure:
    """`series` joins a day's common series and one strategy's. A panel with nothing to show is left out."""
    present = series.columns[series.notna().any()]
    shown = {title: kept for title, lines in panels.items() if (kept := [n for n in lines if n.key in present])}
    shown = shown or {"Nothing is stored for this day": []}
    figure, edges = Figure(figsize=(8.2, 0.3 + 1.8 * len(shown)), layout="constrained"), np.arange(len(series) + 1)
    for axes, title in zip(figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0], shown, strict=True):
        axes.use_sticky_edges = False
        for line in shown[title]:
            look: Any = {"color": line.colour, "label": line.label, "linestyle": "--" if line.dashed else "-"}
            if line.lower:
                axes.stairs(series[line.key], edges, baseline=series[line.lower], fill=True, alpha=0.16, **look)
            elif line.level:
                axes.plot(edges[1:], series[line.key], **look)
                axes.update_datalim([(0, 0)])
            else:
                axes.stairs(series[line.key], edges, baseline=None, linewidth=1.5, **look)
        axes.set_title(title)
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
