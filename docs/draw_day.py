"""Draw docs/day.png from the demo's results.

flexbid demo flexbid-demo --no-prefect
python docs/draw_day.py flexbid-demo
"""

import sys
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

import flexbid
from flows.report.charts import STYLE
from flows.report.day_series import BLUE, INK, MUTED

DAY = "2025-05-08"
LINES = {"self-consumption": ("Devices' own rules", MUTED, 1.3), "stochastic": ("flexbid", BLUE, 2.2)}


def draw(root: Path) -> Figure:
    """Draw the price, the portfolio's import and its batteries' level. The demo's steps are hours, so kWh are kW."""
    site = flexbid.Workspace(root)
    batteries = pd.read_csv(root / "portfolio/batteries.csv")["device_id"]
    homes = len(pd.read_csv(root / "portfolio/homes.csv"))
    figure = Figure(figsize=(8, 5), layout="constrained")
    price_axes, grid_axes, level_axes = figure.subplots(3, sharex=True, height_ratios=[2, 3, 2.4])
    for strategy, (label, colour, width) in LINES.items():
        steps = site.table("settlements", day=DAY, strategy=strategy).sort_values("start")
        deliveries = site.table("deliveries", day=DAY, strategy=strategy)
        level_kwh = deliveries[deliveries["device_id"].isin(batteries)].groupby("start")["level_kwh"].sum()
        grid_axes.stairs(steps["metered_kwh"], baseline=None, color=colour, linewidth=width, label=label)
        level_axes.plot(range(1, 25), level_kwh, color=colour, linewidth=width)
    price_axes.stairs(steps["price_eur_per_mwh"], baseline=None, color=INK, linewidth=1.5)

    price_axes.set_title(f"Day-ahead price, EUR/MWh (synthetic demo, {DAY})")
    grid_axes.set_title(f"Grid import of all {homes} homes, kW (negative is export)")
    grid_axes.axhline(0, color=MUTED, linewidth=0.6)
    grid_axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    level_axes.set_title(f"Energy in their {len(batteries)} batteries, kWh")
    level_axes.set_xticks(range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)])
    level_axes.set(xlim=(0, 24), ylim=(0, None))
    for axes in (price_axes, grid_axes):
        axes.use_sticky_edges = False
        axes.margins(y=0.1)
    return figure


if __name__ == "__main__":
    with matplotlib.rc_context(STYLE):
        draw(Path(sys.argv[1])).savefig(Path(__file__).with_name("day.png"), dpi=110)
