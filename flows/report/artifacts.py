"""What the flows publish in Prefect's UI. Each is made from the lake, so it shows what was stored."""

from collections.abc import Iterator
from datetime import date, timedelta

import pandas as pd

from flows.books.run import Run
from flows.report import charts, markdown, tables
from flows.report.comparison import BASELINE, compare
from flows.report.flexibility import flexibility_artifacts
from flows.report.markdown import Artifact, artifact
from flows.report.network import network_artifacts
from flows.report.scores import forecast_quality
from flows.report.series import bid_products, common_series, strategy_series
from flows.report.table import Table, number
from storage.quality import check
from storage.workspace import Workspace, open_workspace

QUALITY_DAYS, RELIABILITY_DAYS, MOST_FINDINGS = 7, 28, 40


def bid(run: Run, day: date, strategy: str, is_cleared: bool = False) -> Iterator[Artifact]:
    """Before the auction, or the plan after it."""
    site = open_workspace(run.workspace)
    series, decided = _day_series(site, run, day, strategy), site.lake.read("decisions", day, day, run.mode, strategy)
    what = "plan" if is_cleared else "schedule" if site.settings.tariff else "bid"
    yield artifact(
        site,
        f"{'plan' if is_cleared else 'bid'} {strategy}",
        f"The {what} of {strategy} for {day:%A %Y-%m-%d}{', after the auction' * is_cleared}",
        markdown.bullets([row[-1] for row in tables.flags(decided.iloc[:0], decided).rows]),
        _chart(site, series),
        markdown.table(tables.decisions(decided), "Solver, in EUR, with the look-ahead"),
        markdown.table(_bid_table(site, run, day, strategy, series), "Bid, in kWh: positive buys"),
    )
    if not is_cleared:
        yield from flexibility_artifacts(site, run.mode, day, [strategy])


def settled_day(run: Run, day: date, strategies: list[str], with_chart: bool) -> Iterator[Artifact]:
    """One artifact for all the strategies. The chart and the bid are those of the main one."""
    site = open_workspace(run.workspace)
    lead = tables.lead_strategy(site, strategies)
    evaluations, decided = (_rows(site, table, run, day, day, strategies) for table in ("evaluations", "decisions"))
    series = _day_series(site, run, day, lead) if with_chart else common_series(site, day, day, run.mode, run.now)
    yield artifact(
        site,
        f"{run.mode} {day}",
        f"{day:%A %Y-%m-%d}",
        "The day is not settled yet."
        if evaluations.empty
        else markdown.table(tables.parts(evaluations, strategies), "Evaluation, in EUR"),
        markdown.bullets([f"{row[3]}: {row[4]}" for row in tables.flags(evaluations, decided).rows]),
        markdown.heading(f"The day of {lead}") + "\n\n" + _chart(site, series) if with_chart else "",
        markdown.table(tables.decisions(decided), "Solver, in EUR, with the look-ahead"),
        markdown.table(_bid_table(site, run, day, lead, series), f"The bid of {lead}, in kWh: positive buys"),
    )
    if with_chart:
        yield from flexibility_artifacts(site, run.mode, day, strategies)
        yield from network_artifacts(site, run.mode, day, strategies)


def daily_checks(run: Run, day: date, warnings: list[str]) -> Iterator[Artifact]:
    site = open_workspace(run.workspace)
    yield _data_quality(site, run, day - timedelta(QUALITY_DAYS), day, warnings)
    yield from _forecast_reliability(site, run, day - timedelta(RELIABILITY_DAYS + 1), day - timedelta(2))


def backfill_summary(run: Run, first: date, last: date, strategies: list[str]) -> Iterator[Artifact]:
    site = open_workspace(run.workspace)
    yield _data_quality(site, run, first, last, [])
    yield from _forecast_reliability(site, run, first, last)
    comparison = compare(_rows(site, "evaluations", run, first, last, strategies), strategies, site.portfolio)
    if comparison is None:
        return
    lead = tables.lead_strategy(site, strategies)
    caveats = [note for note in tables.caveats(site, comparison) if note != tables.synthetic_caveat(site)]
    has_savings = BASELINE in strategies and len(strategies) > 1
    yield artifact(
        site,
        "comparison",
        tables.headline(comparison, lead),
        markdown.text(" ".join([f"{tables.scope(comparison)}.", *caveats])),
        markdown.table(tables.strategies(comparison)),
        markdown.image(charts.png(charts.cumulative_savings, comparison, lead), "Cumulative savings")
        if has_savings
        else "",
        markdown.table(tables.differences(comparison, lead), f"How far {lead} is ahead"),
        markdown.table(tables.parts(comparison.evaluations, comparison.strategies), "Cost by part, in EUR"),
        markdown.table(tables.wear(comparison), "Wear and comfort"),
        markdown.table(tables.worst_days(comparison, lead), f"The worst days of {lead}, in EUR"),
        f"For the whole report: `flexbid report {first} {last}`",
    )


def _data_quality(site: Workspace, run: Run, first: date, last: date, warnings: list[str]) -> Artifact:
    findings = tables.quality(check(site, first, last, run.now), site.settings.site.timezone, MOST_FINDINGS)
    return artifact(
        site,
        "data quality",
        f"Data quality, {first} to {last}",
        markdown.bullets(warnings),
        markdown.table(findings) or "The checks on the stored data found nothing.",
    )


def _forecast_reliability(site: Workspace, run: Run, first: date, last: date) -> Iterator[Artifact]:
    scores, shares = forecast_quality(run, first, last)
    if scores.rows:
        yield artifact(
            site,
            "forecast reliability",
            f"Forecast reliability, {first} to {last}",
            markdown.table(scores),
            "" if shares.empty else markdown.image(charts.png(charts.reliability, shares), "Reliability"),
            "The 10 to 90 % band should hold 80 % of the outcomes. A reliable forecast follows the diagonal.",
        )


def _rows(site: Workspace, table: str, run: Run, first: date, last: date, strategies: list[str]) -> pd.DataFrame:
    return pd.concat([site.lake.read(table, first, last, run.mode, name) for name in strategies], ignore_index=True)


def _day_series(site: Workspace, run: Run, day: date, strategy: str) -> pd.DataFrame:
    """Before settlement, the position is the bid at the auction's price, or else at the forecast's median."""
    series = common_series(site, day, day, run.mode, run.now).join(strategy_series(site, day, day, run.mode, strategy))
    bids = site.lake.read("bids", day, day, run.mode, strategy)
    if series["position"].isna().all() and not bids.empty:
        volumes = bid_products(bids, series["price"].fillna(series["price_median"])).set_index("start")["volume"]
        series["position"] = volumes.reindex(series.index, method="ffill") * len(volumes) / len(series)
    return series


def _chart(site: Workspace, series: pd.DataFrame) -> str:
    drawing = charts.png(charts.one_day, series, site.settings.site.timezone)
    return markdown.image(drawing, "Forecast bands, prices, position and levels")


def _bid_table(site: Workspace, run: Run, day: date, strategy: str, series: pd.DataFrame) -> Table:
    bids = site.lake.read("bids", day, day, run.mode, strategy)
    if bids.empty:
        return Table([], [])
    cleared = series["price"].notna().all()
    products = bid_products(bids, series["price" if cleared else "price_median"])
    headings = ["Product", f"{'Auction' if cleared else 'Forecast'} price, EUR/MWh", "Volume at that price"]
    headings += ["At the floor", "At the cap", "Points"]
    timezone = site.settings.site.timezone
    rows = [
        [
            f"{product.start.tz_convert(timezone):%H:%M %Z}",
            *map(number, (product.price, product.volume, product.at_floor, product.at_cap)),
            str(product.points),
        ]
        for product in products.itertuples()
    ]
    columns = 3 if products["at_floor"].equals(products["at_cap"]) else len(headings)
    return Table(headings[:columns], [row[:columns] for row in rows])
