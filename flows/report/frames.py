"""Tables, the comparison and the charts as objects, for a program or a notebook."""

import io
from datetime import date, timedelta

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from flows.day.parameters import day_range, stored_mode, stored_names
from flows.report import charts
from flows.report.artifacts import day_chart
from flows.report.export import RESULTS, require_table
from flows.report.page import choose_comparison
from flows.report.scores import forecast_quality
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.export import EXPORTS, export_input
from storage.workspace import OpenedWorkspace

CHARTS = ("savings", "parts", "reliability", "day")


def table_rows(
    site: OpenedWorkspace, table: str, first: date | None, last: date | None, strategies: list[str], mode: str | None
) -> pd.DataFrame:
    require_table(site, table)
    if first and last:
        day_range(first, last)
    if table in EXPORTS:
        if (first is None) != (last is None):
            raise InputError(f"For some days of {table}, give both first and last.")
        return export_input(site, table, first, last)
    names = stored_names(site, table, ",".join(strategies))
    if table not in site.lake.tables():
        labels = ["delivery_day", "mode", *["strategy"] * (table != "forecasts")]
        return pd.DataFrame(columns=[*RESULTS[table].split(","), *labels])
    if not names or table == "forecasts":
        return site.lake.read(table, first, last, mode)
    rows = pd.concat(site.lake.read(table, first, last, mode, name) for name in names)
    return rows.sort_values("delivery_day", kind="stable", ignore_index=True)


def comparison_rows(
    site: OpenedWorkspace, first: date | None, last: date | None, strategies: list[str], mode: str | None
) -> pd.DataFrame:
    """Savings are over `rule`, the cheaper of the two that need no control. Whatever cannot be stated is NaN."""
    mode = stored_mode(site, "evaluations", first, last, mode)
    comparison, lead, _ = choose_comparison(site, first, last, strategies, mode)
    rows = {}
    for name, total in comparison.daily_eur.sum().items():
        saving, capture = comparison.saving_over_rule_eur(name, lead), comparison.capture(name)
        rows[name] = {
            "days": len(comparison.days),
            "total_eur": total,
            "rule": comparison.rule(lead),
            "saving_eur": saving.value,
            "saving_low_eur": saving.low,
            "saving_high_eur": saving.high,
            "saving_per_home_eur": saving.value / comparison.homes,
            "capture": capture.value,
            "capture_low": capture.low,
            "capture_high": capture.high,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")


def chart(
    site: OpenedWorkspace, name: str, first: date | None, last: date | None, strategies: list[str], mode: str | None
) -> Figure:
    if name not in CHARTS:
        raise InputError(f'"{name}" is not a chart. Use one of: {", ".join(CHARTS)}.')
    with matplotlib.rc_context(charts.STYLE):
        figure = _draw(site, name, first, first if name == "day" else last, strategies, mode)
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110)
    # By this method a notebook shows a figure that pyplot did not make.
    figure._repr_png_ = picture.getvalue  # type: ignore[attr-defined]
    return figure


def _draw(
    site: OpenedWorkspace, name: str, first: date | None, last: date | None, strategies: list[str], mode: str | None
) -> Figure:
    mode = stored_mode(site, "forecasts" if name == "reliability" else "evaluations", first, last, mode)
    run = RunContext(site.root, "live" if mode == "live" else "backfill")
    if name == "reliability":
        _, shares = forecast_quality(run, first or date.min, last or date.max - timedelta(1))
        if shares.empty:
            raise InputError("No forecast of these days has readings to be scored on. Forecast earlier days first.")
        return charts.reliability(shares)
    comparison, lead, _ = choose_comparison(site, first, last, strategies, mode)
    if name == "day":
        return day_chart(site, run, comparison.days[-1], lead)
    if (rule := comparison.rule(lead)) is None:
        raise InputError(f"Savings need a rule to compare {lead} with. Backfill idle and self-consumption too.")
    if name == "savings":
        return charts.cumulative_savings(comparison, lead, rule)
    return charts.savings_by_part(comparison, rule)
