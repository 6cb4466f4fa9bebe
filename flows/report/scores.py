"""How good the stored forecasts were, for people to read."""

from datetime import date

import pandas as pd

from flows.day.scores import forecasts_with_outcomes
from flows.report.table import Table, number, percent
from flows.runtime.context import RunContext
from forecasting.scores import reliability_table, score_table
from storage.device_kinds import DRAWS

# Each series' name and unit, in the order shown.
SERIES = {
    "net_load_kwh": ("Net load", "kWh"),
    "load_kwh": ("Load", "kWh"),
    "pv_kwh": ("PV", "kWh"),
    "price_eur_per_mwh": ("Price", "EUR/MWh"),
    **{name: (draw.title, "kWh") for name, draw in DRAWS.items()},
}


def forecast_quality(run: RunContext, first: date, last: date) -> tuple[Table, pd.DataFrame]:
    """Every model's scores, and for the default models the share of outcomes below each quantile."""
    outcomes = forecasts_with_outcomes(run, first, last)
    scores = score_table(outcomes)
    rows = [
        [
            f"{label}, {unit}",
            f"{row.model} (default)" if row.is_default else row.model,
            number(row.pinball, 3),
            number(row.mae, 3),
            percent(row.coverage),
            percent(row.skill),
            number(row.steps, 0),
        ]
        for series, (label, unit) in SERIES.items()
        for row in scores[scores["series"] == series].itertuples()
    ]
    headings = ["Series", "Model", "Pinball loss", "MAE", "In the 10-90 % band", "Better than naive", "Steps"]
    if not rows:
        return Table(headings, rows), pd.DataFrame()
    defaults = outcomes[outcomes["is_default"]].assign(model="default")
    shares = reliability_table(defaults).pivot(index="quantile", columns="series", values="observed")
    labels = {series: label for series, (label, _) in SERIES.items() if series in shares}
    return Table(headings, rows, words=(0, 1)), shares[list(labels)].rename(columns=labels)
