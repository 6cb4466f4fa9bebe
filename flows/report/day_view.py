"""The data from which the report's script draws one day: the portfolio's sums, and the single homes."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from flows.report.as_settled import settled_spans
from flows.report.comparison import COST_COMPONENTS, Comparison
from flows.report.day_series import (
    DEVICE_PANELS,
    HOME_PANELS,
    Panels,
    common_series,
    day_panels,
    strategy_series,
    with_orders,
)
from flows.report.formatting import HALF_CENT_EUR, count, display_name, number, sentences
from flows.report.home_days import SCALE, StrategyTraits, packed_homes
from flows.report.orders import block_sentence
from flows.report.reasons import REASONS
from flows.report.subject import ReportSubject
from optimization.market.orders import BLOCKS
from storage.calendar import day_start
from storage.errors import InputError
from storage.text import listed
from storage.workspace import OpenedWorkspace

ALL_HOMES = "all"
MAX_DEVICE_STEPS = 200_000_000
"""Reading so many rows takes about a minute. Beyond it, only the worst and the latest days are shown in detail."""
MAX_ROWS_IN_PAGE = 3_000_000
"""The steps of homes and devices that a page holds unless `--homes` asks for more."""
MAX_ROWS_SEARCHED = 20_000_000
"""Picking a few homes out of more rows than this would slow the report down, so it takes `--homes`."""


@dataclass(frozen=True)
class HomeSelection:
    """The homes that the day view shows singly, and the strategies under which it does."""

    home_ids: list[str]
    strategies: list[str]
    is_requested: bool
    note: str
    """Says what was left out, and how to get it."""


def select_homes(subject: ReportSubject, requested: Sequence[str], least_saving_first: Sequence[str]) -> HomeSelection:
    """Return the requested homes, or by default as many homes and strategies as a page of moderate size can hold."""
    comparison = subject.comparison
    portfolio = subject.as_settled.portfolio
    home_ids = pd.Index(portfolio.homes["home_id"])
    if requested:
        unknown = [name for name in requested if name not in home_ids and name != ALL_HOMES]
        if unknown:
            raise InputError(
                f"--homes: these days were settled without {listed(unknown)}. Give ids from portfolio/homes.csv, "
                f'such as "{home_ids[0]}", or "{ALL_HOMES}".'
            )
        chosen = home_ids if ALL_HOMES in requested else requested
        return HomeSelection(list(chosen), comparison.strategies, True, _note(len(chosen), len(home_ids)))

    steps = len(comparison.days) * 24 * 60 // subject.as_settled.settings.site.step_minutes
    rows_by_home = steps * (1 + portfolio.devices["home_id"].value_counts().reindex(home_ids, fill_value=0))
    if rows_by_home.sum() * len(comparison.strategies) <= MAX_ROWS_IN_PAGE:
        return HomeSelection(list(home_ids), comparison.strategies, False, "")

    essential = (subject.main, comparison.cheaper_baseline(subject.main))
    strategies = [name for name in comparison.strategies if name in essential]
    rows_by_home *= len(strategies)
    fitting = []
    if rows_by_home.sum() <= MAX_ROWS_SEARCHED:
        by_priority = [name for name in dict.fromkeys([*least_saving_first, *home_ids]) if name in home_ids]
        fits = (rows_by_home[by_priority].cumsum() <= MAX_ROWS_IN_PAGE).reindex(home_ids)
        fitting = list(home_ids[fits.to_numpy()])
    return HomeSelection(fitting, strategies, False, _note(len(fitting), len(home_ids)))


def _note(shown: int, total: int) -> str:
    if shown == total:
        return ""
    return (
        f"This page holds the days of {shown:,} of {count(total, 'home')}. For others, run `flexbid report` with "
        f"`--homes ID,ID` or `--homes {ALL_HOMES}`."
    )


def script_settings(subject: ReportSubject, selection: HomeSelection) -> dict[str, Any]:
    """Return what the script needs for every day: the panels, the homes with their devices, and the reasons' texts."""

    def described(panels: Panels) -> list[Any]:
        return [(title, list(map(asdict, lines))) for title, lines in panels.items()]

    devices = subject.as_settled.portfolio.only(selection.home_ids).devices
    devices_of: dict[str, list[dict[str, str]]] = {home_id: [] for home_id in selection.home_ids}
    for device_id, home_id, kind in devices[["home_id", "kind"]].itertuples():
        devices_of[home_id].append({"id": device_id, "kind": display_name(kind)})
    return {
        "portfolioPanels": described(day_panels(subject.as_settled)),
        "homePanels": described(HOME_PANELS),
        "devicePanels": described(DEVICE_PANELS),
        "homes": [{"id": home_id, "devices": listing} for home_id, listing in devices_of.items()],
        "homeStrategies": selection.strategies,
        "reasons": [reason.value for reason in REASONS],
        "scale": SCALE,
    }


def day_details(
    subject: ReportSubject, worst_days: Sequence[date], selection: HomeSelection
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Return the script's data by day, and each strategy's block results as `_block_results` gives them."""
    workspace = subject.as_settled
    comparison = subject.comparison
    mode = subject.mode
    site = workspace.settings.site
    first = comparison.days[0]
    last = comparison.days[-1]
    shown_days = comparison.days if selection.is_requested else _days_to_show(workspace, comparison, worst_days)
    common = common_series(workspace, first, last, mode)

    series_of = {}
    block_results = {}
    for name in comparison.strategies:
        spans = _consecutive_spans(shown_days)
        series_of[name] = pd.concat(strategy_series(workspace, start, end, mode, name) for start, end in spans)
        block_results[name] = pd.DataFrame(columns=["offered", "accepted", "volume"])
        if name in workspace.lake.strategies(BLOCKS, mode):
            block_ranges, block_results[name] = _block_results(workspace, common, first, last, mode, name)
            series_of[name] = series_of[name].assign(**block_ranges)

    evaluations = comparison.evaluations.set_index(["delivery_day", "strategy"]).to_dict("index")
    homes_by_day = _homes_by_day(subject, shown_days, selection)
    days = {}
    for day in shown_days:
        # The steps come from the series and not from the settings, because a live day keeps its own step length.
        is_in_day = (common.index >= day_start(site, day)) & (common.index < day_start(site, day + timedelta(1)))
        starts = common.index[is_in_day]
        strategies = [
            {
                "series": _json_columns(series.loc[starts[0] : starts[-1]]),
                "summary": _day_summary(comparison, evaluations[day, name], block_results[name], day, name),
            }
            for name, series in series_of.items()
        ]
        days[str(day)] = {
            "times": list(starts.tz_convert(site.timezone).strftime("%H:%M")),
            "series": _json_columns(common.loc[starts]),
            "strategies": strategies,
            "end": f"{day_start(site, day + timedelta(1)).tz_convert(site.timezone):%H:%M}".replace("00:00", "24:00"),
            "stepHours": (starts[1] - starts[0]) / pd.Timedelta(hours=1),
            "homes": [homes_by_day.get(day, {}).get(home_id) for home_id in selection.home_ids],
        }
    return days, block_results


def _homes_by_day(subject: ReportSubject, days: list[date], selection: HomeSelection) -> dict[date, dict[str, str]]:
    if not selection.home_ids:
        return {}
    strategies = [StrategyTraits.of(subject, name) for name in selection.strategies]
    return {
        day: packed_homes(span.workspace, subject.mode, day, selection.home_ids, strategies)
        for span in settled_spans(subject.workspace, subject.mode, subject.main, days)
        for day in days
        if span.first <= day <= span.last
    }


def _days_to_show(workspace: OpenedWorkspace, comparison: Comparison, worst_days: Sequence[date]) -> list[date]:
    """Return as many days as `MAX_DEVICE_STEPS` allows: first the last, then the worst, then the latest."""
    device_count = len(workspace.portfolio.devices) * len(comparison.strategies)
    device_steps_per_day = device_count * 24 * 60 // workspace.settings.site.step_minutes
    max_days = max(2, MAX_DEVICE_STEPS // max(device_steps_per_day, 1))
    by_priority = list(dict.fromkeys([comparison.days[-1], *worst_days, *reversed(comparison.days)]))
    return sorted(by_priority[:max_days])


def _consecutive_spans(days: Sequence[date]) -> Iterator[tuple[date, date]]:
    """Return the first and the last day of each run of consecutive days."""
    present = set(days)
    firsts = [day for day in days if day - timedelta(1) not in present]
    lasts = [day for day in days if day + timedelta(1) not in present]
    return zip(firsts, lasts, strict=True)


def _block_results(
    workspace: OpenedWorkspace, common: pd.DataFrame, first: date, last: date, mode: str, strategy: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the blocks' range by step, and by day the number `offered`, the one `accepted` and its `volume`."""
    settled = strategy_series(workspace, first, last, mode, strategy, with_devices=False)
    series, products = with_orders(workspace, common.join(settled), first, last, mode, strategy)
    blocks = workspace.lake.read(BLOCKS, first, last, mode, strategy, ["delivery_day", "start", "block"])
    day_of_product = blocks.groupby("start")["delivery_day"].first()
    by_day = products.reindex(columns=["accepted_block", "block"]).groupby(day_of_product)
    results = {
        "offered": blocks.groupby("delivery_day")["block"].nunique(),
        "accepted": by_day["accepted_block"].first(),
        "volume": by_day["block"].sum(),
    }
    return series.filter(like="blocks_"), pd.DataFrame(results)


def _json_columns(series: pd.DataFrame) -> dict[str, list[float | None]]:
    """Return the columns that hold any value, rounded, with None for NaN."""
    columns = zip(series.columns, series.to_numpy(float).round(2).T, strict=True)
    return {
        name: [None if np.isnan(value) else value for value in values.tolist()]
        for name, values in columns
        if not np.isnan(values).all()
    }


def _day_summary(
    comparison: Comparison, evaluation: dict[Any, Any], block_results: pd.DataFrame, day: date, strategy: str
) -> str:
    baseline = comparison.cheaper_baseline(strategy)
    components = [
        f"{label} {number(evaluation[column])}"
        for column, label in COST_COMPONENTS.items()
        if abs(evaluation[column]) >= HALF_CENT_EUR
    ]
    parts = [f"Cost of the portfolio: {number(evaluation['total_eur'])} EUR ({', '.join(components)})"]
    if baseline:
        saving_eur = comparison.daily_eur.at[day, baseline] - evaluation["total_eur"]
        parts.append(f"Saving over {baseline}: {number(saving_eur)} EUR")
    if day in block_results.index:
        parts.append(block_sentence(block_results.at[day, "accepted"], block_results.at[day, "offered"]))
    if isinstance(evaluation["notes"], str):
        parts += evaluation["notes"].splitlines()
    return sentences(parts)
