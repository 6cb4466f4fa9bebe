"""The pool's flexibility as a chart, for any strategy that stores that table."""

from collections.abc import Iterator
from datetime import date

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from flows.report import charts, markdown, panels
from flows.report.markdown import Artifact, artifact
from storage.workspace import OpenedWorkspace

TABLE = "flexibility"


def flexibility_artifacts(site: OpenedWorkspace, mode: str, day: date, strategies: list[str]) -> Iterator[Artifact]:
    for strategy in strategies:
        offers = site.lake.read(TABLE, day, day, mode, strategy)
        if offers.empty:
            continue
        drawing = charts.png(merit_order, offers, site.settings.site.timezone, site.settings.site.step_minutes)
        yield artifact(
            site,
            f"flexibility {mode} {day} {strategy}",
            f"The flexibility of the batteries under {strategy}, {day}",
            markdown.image(drawing, "Energy on offer in each step, coloured by its cost"),
            "Each bar is a step's merit order around the self-consumption baseline, with the cheapest energy nearest "
            "to zero. The cost is participation, wear and losses. It is negative where undoing the baseline saves "
            f"wear. For the figures: `flexbid export {TABLE} --day {day}`",
        )


def merit_order(offers: pd.DataFrame, timezone: str, step_minutes: int) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes, step = figure.subplots(), pd.Timedelta(minutes=step_minutes)
    starts = pd.date_range(offers["start"].min(), offers["start"].max(), freq=step)
    left, outer = ((offers["start"] - starts[0]) / step).to_numpy(), offers["cumulative_kwh"].to_numpy()
    inner, cost = outer - offers["energy_kwh"].to_numpy(), offers["cost_eur_per_mwh"].to_numpy()
    corners = np.array([(left, inner), (left + 1, inner), (left + 1, outer), (left, outer)]).transpose(2, 0, 1)
    reach = max(np.abs(cost).max(), 1)
    blocks = PolyCollection(
        list(corners), array=cost, cmap="RdYlBu_r", norm=Normalize(-reach, reach), antialiased=False
    )
    axes.add_collection(blocks)
    figure.colorbar(blocks, label="Cost of activation, EUR/MWh", pad=0.01)

    activated = offers.groupby("start")["activated_kwh"].sum().reindex(starts, fill_value=0)
    axes.stairs(
        activated, np.arange(len(starts) + 1), baseline=None, color=panels.INK, linewidth=1.5, label="Activated"
    )
    axes.axhline(0, color=panels.MUTED, linewidth=0.8)
    charts.time_axis(axes, starts, timezone)
    axes.set_title("On offer, kWh a step: charging up, discharging down")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure
