"""The days that the page shows step by step, as data for its script."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from flows.report.comparison import PARTS, Comparison
from flows.report.orders import NO_BLOCK, block_sentence
from flows.report.series import common_series, strategy_series, with_orders
from flows.report.table import Table, number, sentences
from optimization.market.orders import BLOCKS
from storage.calendar import day_start
from storage.workspace import OpenedWorkspace

MOST_DEVICE_STEPS = 200_000_000
"""About a minute of reading. Beyond it, only the worst days and the latest are shown."""


def days_in_detail(
    site: OpenedWorkspace, comparison: Comparison, lead: str, mode: str, worst: Sequence[date]
) -> tuple[dict[str, Any], pd.DataFrame]:
    """What day.js draws, by day. And by day, how many blocks `lead` `offered`, which was `taken`, and its `volume`."""
    first, last, timezone = comparison.days[0], comparison.days[-1], site.settings.site.timezone
    steps_a_day = len(site.portfolio.devices) * len(comparison.strategies) * 1440 // site.settings.site.step_minutes
    wanted = list(dict.fromkeys([last, *worst, *comparison.days[::-1]]))
    shown = sorted(wanted[: max(2, MOST_DEVICE_STEPS // max(steps_a_day, 1))])
    common, own, taken = common_series(site, first, last, mode), {}, {}
    for name in comparison.strategies:
        own[name] = pd.concat(strategy_series(site, *span, mode, name) for span in _spans(shown))
        taken[name] = pd.DataFrame(columns=["offered", "taken", "volume"])
        if name in site.lake.strategies(BLOCKS, mode):
            ranges, taken[name] = _blocks(site, common, first, last, mode, name)
            own[name] = own[name].assign(**ranges)
    evaluations = comparison.evaluations.set_index(["delivery_day", "strategy"]).to_dict("index")
    days = {}
    for day in shown:
        begins, ends = (day_start(site.settings.site, each) for each in (day, day + timedelta(1)))
        starts = common.index[(common.index >= begins) & (common.index < ends)]  # A live day keeps its own step.
        strategies = [
            {
                "series": _lists(series.loc[starts[0] : starts[-1]]),
                "summary": _summary(evaluations, taken[name], day, name, comparison.rule(name)),
            }
            for name, series in own.items()
        ]
        times = list(starts.tz_convert(timezone).strftime("%H:%M"))
        days[str(day)] = {"times": times, "series": _lists(common.loc[starts]), "strategies": strategies}
    return days, taken[lead][taken[lead].index.isin(comparison.days)]


def block_table(taken: pd.DataFrame) -> Table:
    rows = [
        [str(day), number(offered, 0), "none" if block == NO_BLOCK else number(block, 0), number(volume, 1)]
        for day, offered, block, volume in taken.itertuples()
    ]
    return Table(["Day", "Blocks in the group", "Taken", "Its volume, kWh"], rows)


def _spans(days: Sequence[date]) -> Iterator[tuple[date, date]]:
    """The first and last of each run of consecutive days."""
    present = set(days)
    firsts, lasts = ([day for day in days if day + timedelta(way) not in present] for way in (-1, 1))
    return zip(firsts, lasts, strict=True)


def _blocks(
    site: OpenedWorkspace, common: pd.DataFrame, first: date, last: date, mode: str, strategy: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    settled = strategy_series(site, first, last, mode, strategy, with_devices=False)
    series, products = with_orders(site, common.join(settled), first, last, mode, strategy)
    blocks = site.lake.read(BLOCKS, first, last, mode, strategy, ["delivery_day", "start", "block"])
    by_day = products.reindex(columns=["taken", "block"]).groupby(blocks.groupby("start")["delivery_day"].first())
    offered = blocks.groupby("delivery_day")["block"].nunique()
    taken = pd.DataFrame({"offered": offered, "taken": by_day["taken"].first(), "volume": by_day["block"].sum()})
    return series.filter(like="blocks_"), taken


def _lists(series: pd.DataFrame) -> dict[str, list[float | None]]:
    columns = zip(series.columns, series.to_numpy(float).round(2).T, strict=True)
    return {
        name: [None if np.isnan(value) else value for value in values.tolist()]
        for name, values in columns
        if not np.isnan(values).all()
    }


def _summary(
    evaluations: dict[Any, dict[str, Any]], taken: pd.DataFrame, day: date, name: str, rule: str | None
) -> str:
    row = evaluations[day, name]
    parts = ", ".join(f"{label} {number(row[part])}" for part, label in PARTS.items() if abs(row[part]) >= 0.005)
    lines = [f"Cost: {number(row['total_eur'])} EUR ({parts})"]
    if rule:
        lines.append(f"Saving over {rule}: {number(evaluations[day, rule]['total_eur'] - row['total_eur'])} EUR")
    if day in taken.index:
        lines.append(block_sentence(taken.at[day, "taken"], taken.at[day, "offered"]))
    return sentences(lines + (row["notes"].splitlines() if isinstance(row["notes"], str) else []))
