"""Tables, the comparison and the charts as Python objects, for `flexbid.Workspace`."""

import io
from collections.abc import Callable
from datetime import date, timedelta
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from flows.day.parameters import day_range, stored_mode, stored_names
from flows.report import charts
from flows.report.day_series import series_and_products
from flows.report.export import TABLES_WITHOUT_STRATEGY, empty_table_columns, require_table
from flows.report.subject import choose_subject
from flows.report.tables import forecast_quality
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.export import EXPORTS, export_input
from storage.workspace import OpenedWorkspace

CHARTS = ("savings", "parts", "reliability", "day")


def table_rows(
    workspace: OpenedWorkspace,
    table: str,
    first: date | None,
    last: date | None,
    strategies: list[str],
    mode: str | None,
) -> pd.DataFrame:
    """Return the current rows of a result or an input. No strategies means all."""
    require_table(workspace, table)
    if first and last:
        day_range(first, last)  # Refuses an invalid range.
    if table in EXPORTS:
        if (first is None) != (last is None):
            raise InputError(f"For some days of {table}, give both first and last.")
        return export_input(workspace, table, first, last)

    names = stored_names(workspace, table, ",".join(strategies))
    if table not in workspace.lake.tables():
        return pd.DataFrame(columns=empty_table_columns(table))
    if not names or table in TABLES_WITHOUT_STRATEGY:
        return workspace.lake.read(table, first, last, mode)
    rows = pd.concat(workspace.lake.read(table, first, last, mode, name) for name in names)
    return rows.sort_values("delivery_day", kind="stable", ignore_index=True)


def comparison_rows(
    workspace: OpenedWorkspace, first: date | None, last: date | None, strategies: list[str], mode: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each strategy with its saving over `rule`, the cheaper baseline, and the report's warnings.

    Unknown figures are NaN. So is every saving that would rest on a stale result.
    """
    mode = stored_mode(workspace, "evaluations", first, last, mode)
    subject = choose_subject(workspace, first, last, strategies, mode)
    comparison = subject.comparison
    rows = {}
    for name, total_eur in comparison.daily_eur.sum().items():
        saving = comparison.saving_over_baseline_eur(name, subject.main)
        share = comparison.share_of_possible(name, subject.main)
        capture = comparison.capture(name)
        rows[name] = {
            "days": len(comparison.days),
            "total_eur": total_eur,
            "rule": comparison.cheaper_baseline(subject.main),
            "saving_eur": saving.value,
            "saving_low_eur": saving.low,
            "saving_high_eur": saving.high,
            "saving_per_home_eur": saving.value / comparison.homes,
            "share_of_possible": share.value,
            "share_of_possible_low": share.low,
            "share_of_possible_high": share.high,
            "capture": capture.value,
            "capture_low": capture.low,
            "capture_high": capture.high,
        }
    for name, total_eur in subject.uncompared_eur.items():
        rows.setdefault(name, {"days": len(comparison.days), "total_eur": total_eur})
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")
    frame["stale"] = frame.index.isin(subject.staleness.strategies)
    return frame, subject.warnings


def chart(
    workspace: OpenedWorkspace,
    name: str,
    first: date | None,
    last: date | None,
    strategies: list[str],
    mode: str | None,
) -> Figure:
    """Draw one of `CHARTS`. The chart "day" shows `first`, or else the last settled day."""
    if name not in CHARTS:
        raise InputError(f'"{name}" is not a chart. Use one of: {", ".join(CHARTS)}.')
    if name == "day":
        last = first
    return notebook_figure(_draw, workspace, name, first, last, strategies, mode)


def notebook_figure(draw: Callable[..., Figure], *arguments: Any) -> Figure:
    """Call `draw(*arguments)` in the report's style, and return a figure that a notebook displays."""
    image = io.BytesIO()
    with matplotlib.rc_context(charts.STYLE):
        figure = draw(*arguments)
        figure.savefig(image, format="png", dpi=charts.PNG_DPI)
    # A notebook displays a figure that pyplot did not make only if it has this method.
    figure._repr_png_ = image.getvalue  # type: ignore[attr-defined]
    return figure


def _draw(
    workspace: OpenedWorkspace,
    name: str,
    first: date | None,
    last: date | None,
    strategies: list[str],
    mode: str | None,
) -> Figure:
    mode = stored_mode(workspace, "forecasts" if name == "reliability" else "evaluations", first, last, mode)
    context = RunContext.of(workspace, "live" if mode == "live" else "backfill")
    if name == "reliability":
        _, reliability = forecast_quality(context, first or date.min, last or date.max - timedelta(1))
        if reliability.empty:
            raise InputError("No forecast of these days has readings to be scored on. Forecast earlier days first.")
        return charts.reliability(reliability)

    subject = choose_subject(workspace, first, last, strategies, mode)
    if name == "day":
        day = subject.comparison.days[-1]
        series, _ = series_and_products(subject.as_settled, context, day, subject.main)
        figure = charts.one_day(subject.as_settled, series)
        figure.suptitle(f"{day:%A %Y-%m-%d} under {subject.main}, summed over the portfolio", x=0.01, ha="left")
        return figure

    baseline = subject.comparison.cheaper_baseline(subject.main)
    if baseline is None and subject.staleness.strategies:
        raise InputError(subject.staleness.message)
    if baseline is None or (name == "parts" and baseline not in subject.comparison.strategies):
        raise InputError(
            f"Savings need a baseline to compare {subject.main} with. Backfill idle and self-consumption too."
        )
    if name == "savings":
        return charts.cumulative_savings(subject.comparison, subject.main, baseline)
    return charts.savings_by_component(subject.comparison, baseline)
