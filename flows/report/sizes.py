"""Shows a comparison of battery sizes as a table for the terminal and as a chart."""

import math
from typing import TYPE_CHECKING

import pandas as pd

from flows.report.day_series import BLUE, GREEN, MUTED, ORANGE
from flows.report.formatting import Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LONGEST_DRAWN_YEARS = 50
"""A longer payback or life is left out of the chart, since it would flatten the others."""


def sizes_table(sizes: pd.DataFrame) -> Table:
    def years(value: float) -> str:
        return "never" if value == math.inf else number(value, 1)

    rows = [
        [
            number(row.Index, 1),
            number(row.price_eur, 0),
            number(row.battery_value_eur_per_year, 0),
            number(row.saving_eur_per_year, 0),
            number(row.cycles_per_year, 0),
            number(row.life_years, 1),
            years(row.payback_years),
            years(row.own_rule_payback_years),
        ]
        for row in sizes.itertuples()
    ]
    headings = ["Size, kWh", "Price, EUR", "Value, EUR/year", "Saving, EUR/year", "Cycles/year", "Life, years"]
    return Table([*headings, "Payback, years", "On its own rule"], rows, text_columns=())


def sizes_chart(sizes: pd.DataFrame, title: str) -> "Figure":
    """Draw the yearly money, the cycles and the payback against the capacity."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontsize=12)
    money, cycles, payback = figure.subplots(1, 3, sharex=True)

    money.plot(sizes["battery_value_eur_per_year"], "o-", color=BLUE, label="Value: against no battery, after wear")
    money.plot(sizes["saving_eur_per_year"], "o-", color=GREEN, label="Saving: against the devices' own rules")
    money.set_title("EUR per year")
    cycles.plot(sizes["cycles_per_year"], "o-", color=BLUE)
    cycles.set_title("Equivalent full cycles per year")

    years = sizes[["payback_years", "own_rule_payback_years", "life_years"]]
    is_too_long = years > LONGEST_DRAWN_YEARS
    years = years.mask(is_too_long)
    payback.plot(years["payback_years"], "o-", color=BLUE, label="Controlled")
    payback.plot(years["own_rule_payback_years"], "o-", color=ORANGE, label="On its own rule")
    payback.plot(years["life_years"], "s--", color=MUTED, label="Cycle life when controlled")
    omitted = f" (over {LONGEST_DRAWN_YEARS} is not drawn)" if is_too_long.any(axis=None) else ""
    payback.set_title(f"Payback, years{omitted}")

    for axes in (money, cycles, payback):
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.set_xlabel("Capacity per battery, kWh")
        axes.set_xticks(sizes.index, [f"{capacity:.3g}" for capacity in sizes.index])
    for axes in (money, payback):
        axes.legend(loc="upper left", bbox_to_anchor=(0, -0.2), borderaxespad=0)
    return figure
