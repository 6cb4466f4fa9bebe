"""The chart of `flexbid tune`."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from flows.report.panels import BLUE, INK, MUTED, ORANGE


def pareto_chart(table: pd.DataFrame, chosen: Any, title: str) -> Figure:
    """`table` has a row for each triple and one for the deterministic plan. `chosen` is in its index."""
    figure = Figure(figsize=(8.6, 4.8), layout="constrained")
    axes, front, pick = figure.subplots(), table[table["on_front"]].sort_values("mean_eur"), table.loc[[chosen]]
    triple = " / ".join(f"{pick[name].iloc[0]:g}" for name in table.filter(like="budget"))

    def points(rows: pd.DataFrame, label: str, form: str, **style: Any) -> None:
        axes.plot(rows["mean_eur"], rows["deviation_eur"], form, label=label, **style)

    points(table[~table["deterministic"]], "A triple of budgets", "o", color=MUTED, alpha=0.35, markersize=4)
    points(front, "The Pareto front", "o-", color=BLUE, markersize=4.5, linewidth=1.2)
    points(table[table["deterministic"]], "Deterministic", "s", color=INK, markersize=7)
    points(pick, f"Chosen: {triple}", "*", color=ORANGE, markersize=15, markeredgecolor="white")
    axes.set(title=f"Budgets for price / net load / hot water, {title}")
    axes.set(xlabel="Mean cost, EUR a day", ylabel="Standard deviation of the cost, EUR a day")
    axes.legend(loc="upper left", bbox_to_anchor=(1.005, 1))
    return figure
