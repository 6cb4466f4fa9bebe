"""What the flows publish in Prefect's UI. Each is made from the lake, so it shows what was stored."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import TYPE_CHECKING

import pandas as pd

from flows.report import markdown, tables
from flows.report.comparison import RULES, compare
from flows.report.markdown import Artifact, artifact
from flows.report.markets import markets
from flows.report.orders import bid_products, block_sentence, group_table, product_table
from flows.report.panels import day_panels
from flows.report.scores import forecast_quality
from flows.report.series import common_series, strategy_series, with_orders
from flows.report.statement import losing_homes, savings_statement, statement_table
from flows.runtime.context import RunContext
from optimization.market.orders import BLOCKS
from storage.calendar import day_start
from storage.known import known_at
from storage.quality import check
from storage.workspace import OpenedWorkspace, open_workspace

if TYPE_CHECKING:  # What draws is imported where it is used, since a flow without Prefect draws nothing.
    from matplotlib.figure import Figure

QUALITY_DAYS, RELIABILITY_DAYS, MOST_FINDINGS, MOST_HOMES = 7, 28, 40, 30


def bid(run: RunContext, day: date, strategy: str, is_cleared: bool = False) -> Iterator[Artifact]:
    """Before the auction, or the plan after it."""
    from flows.report.flexibility import flexibility_artifacts

    site = open_workspace(run.workspace)
    decided = site.lake.read("decisions", day, day, run.mode, strategy)
    series, products = _day_series(site, run, day, strategy)
    what = "plan" if is_cleared else "schedule" if site.settings.tariff else "bid"
    yield artifact(
        site,
        f"{'plan' if is_cleared else 'bid'} {strategy}",
        f"The {what} of {strategy} for {day:%A %Y-%m-%d}{', after the auction' * is_cleared}",
        markdown.bullets([row[-1] for row in tables.flags(decided.iloc[:0], decided).rows]),
        _chart(site, series),
        markdown.table(tables.decisions(decided), "Solver, in EUR, with the look-ahead"),
        *_orders(site, run, day, strategy, series, products),
    )
    if not is_cleared:
        yield from flexibility_artifacts(site, run.mode, day, [strategy])


def intraday(run: RunContext, day: date, strategy: str, auction: str) -> Iterator[Artifact]:
    """The bid for one intraday auction, at its prices once they are known and until then at the day-ahead ones."""
    site = open_workspace(run.workspace)
    bids = site.lake.read("intraday_bids", day, day, run.mode, strategy)
    if bids.empty or (bids := bids[bids["auction"] == auction]).empty:
        return
    known = known_at(site, run.now, *(day_start(site.settings.site, day + timedelta(n)) for n in (0, 1)))
    is_over = known.intraday[auction].notna().any()
    products = bid_products(bids, known.intraday[auction] if is_over else known.prices)
    heading = f"{auction.upper() if is_over else 'Day-ahead'} price, EUR/MWh"
    yield artifact(
        site,
        f"{auction} {strategy}",
        f"The {auction.upper()} bid of {strategy} for {day:%A %Y-%m-%d}",
        _chart(site, _day_series(site, run, day, strategy)[0]),
        markdown.table(
            product_table(products, site.settings.site.timezone, heading),
            "Change of the position, in kWh: positive buys",
        ),
    )


def settled_day(run: RunContext, day: date, strategies: list[str], with_chart: bool) -> Iterator[Artifact]:
    """One artifact for all the strategies. The chart and the bid are those of the main one."""
    from flows.report.flexibility import flexibility_artifacts
    from flows.report.network import network_artifacts

    site = open_workspace(run.workspace)
    lead = tables.lead_strategy(site, strategies)
    evaluations, decided = (_rows(site, table, run, day, day, strategies) for table in ("evaluations", "decisions"))
    series, products = _day_series(site, run, day, lead, with_devices=with_chart)
    costs = evaluations.set_index("strategy")["total_eur"] if len(evaluations) else pd.Series()
    rule = min((name for name in RULES if name in costs and name != lead), key=costs.__getitem__, default=None)
    yield artifact(
        site,
        f"{run.mode} {day}",
        f"{day:%A %Y-%m-%d}",
        "The day is not settled yet."
        if evaluations.empty
        else markdown.table(tables.parts(evaluations, strategies), "Evaluation, in EUR"),
        markdown.table(markets(site, evaluations, run.mode, lead, rule), f"The markets of {lead}"),
        markdown.bullets([f"{row[3]}: {row[4]}" for row in tables.flags(evaluations, decided).rows]),
        markdown.heading(f"The day of {lead}") + "\n\n" + _chart(site, series) if with_chart else "",
        markdown.table(tables.decisions(decided), "Solver, in EUR, with the look-ahead"),
        *_orders(site, run, day, lead, series, products),
    )
    if with_chart:
        yield from flexibility_artifacts(site, run.mode, day, strategies)
        yield from network_artifacts(site, run.mode, day, strategies)


def daily_checks(run: RunContext, day: date, warnings: list[str]) -> Iterator[Artifact]:
    site = open_workspace(run.workspace)
    yield _data_quality(site, run, day - timedelta(QUALITY_DAYS), day, warnings)
    yield from _forecast_reliability(site, run, day - timedelta(RELIABILITY_DAYS + 1), day - timedelta(2))


def backfill_summary(run: RunContext, first: date, last: date, strategies: list[str]) -> Iterator[Artifact]:
    from flows.report import charts

    site = open_workspace(run.workspace)
    yield _data_quality(site, run, first, last, [])
    yield from _forecast_reliability(site, run, first, last)
    comparison = compare(_rows(site, "evaluations", run, first, last, strategies), strategies, site.portfolio)
    if comparison is None:
        return
    lead = tables.lead_strategy(site, strategies)
    caveats = [note for note in tables.caveats(site, comparison) if note != tables.synthetic_caveat(site)]
    rule, homes = comparison.rule(lead), savings_statement(site, comparison, run.mode, [lead])
    yield artifact(
        site,
        "comparison",
        tables.headline(comparison, lead),
        markdown.text(" ".join([f"{tables.scope(comparison)}.", *caveats])),
        markdown.text(losing_homes(homes, lead).replace("`", "")),
        markdown.table(tables.strategies(comparison, lead)),
        markdown.image(charts.png(charts.cumulative_savings, comparison, lead, rule), "Cumulative savings")
        if rule
        else "",
        markdown.table(statement_table(site, homes, lead, MOST_HOMES), f"Each home under {lead}, in EUR"),
        markdown.table(markets(site, comparison.evaluations, run.mode, lead, rule), f"The markets of {lead}"),
        markdown.table(tables.differences(comparison, lead), f"How far {lead} is ahead"),
        markdown.table(tables.parts(comparison.evaluations, comparison.strategies), "Cost by part, in EUR"),
        markdown.table(tables.wear(comparison), "Wear and comfort"),
        markdown.table(tables.worst_days(comparison, lead), f"The worst days of {lead}, in EUR"),
        f"For the whole report: `flexbid report {first} {last}`",
    )


def _data_quality(site: OpenedWorkspace, run: RunContext, first: date, last: date, warnings: list[str]) -> Artifact:
    findings = tables.quality(check(site, first, last, run.now), site.settings.site.timezone, MOST_FINDINGS)
    return artifact(
        site,
        "data quality",
        f"Data quality, {first} to {last}",
        markdown.bullets(warnings),
        markdown.table(findings) or "The checks on the stored data found nothing.",
    )


def _forecast_reliability(site: OpenedWorkspace, run: RunContext, first: date, last: date) -> Iterator[Artifact]:
    from flows.report import charts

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


def _rows(
    site: OpenedWorkspace, table: str, run: RunContext, first: date, last: date, strategies: list[str]
) -> pd.DataFrame:
    return pd.concat([site.lake.read(table, first, last, run.mode, name) for name in strategies], ignore_index=True)


def _day_series(
    site: OpenedWorkspace, run: RunContext, day: date, strategy: str, with_devices: bool = True
) -> tuple[pd.DataFrame, pd.DataFrame]:
    own = strategy_series(site, day, day, run.mode, strategy, with_devices)
    return with_orders(site, common_series(site, day, day, run.mode, run.now).join(own), day, day, run.mode, strategy)


def day_chart(site: OpenedWorkspace, run: RunContext, day: date, strategy: str) -> "Figure":
    return _figure(site, _day_series(site, run, day, strategy)[0])


def _figure(site: OpenedWorkspace, series: pd.DataFrame) -> "Figure":
    from flows.report import charts

    is_cleared = series[["price", "metered"]].notna().any(axis=None)
    panels = day_panels(site.portfolio, "Day-ahead position" if is_cleared else "Bid at the median price")
    return charts.one_day(series, panels, site.settings.site.timezone)


def _chart(site: OpenedWorkspace, series: pd.DataFrame) -> str:
    from flows.report import charts

    return markdown.image(charts.png(_figure, site, series), "Forecast bands, prices, position and levels")


def _orders(
    site: OpenedWorkspace, run: RunContext, day: date, strategy: str, series: pd.DataFrame, products: pd.DataFrame
) -> Iterator[str]:
    if products.empty:
        return
    is_cleared, timezone = series["price"].notna().all(), site.settings.site.timezone
    curves = product_table(products, timezone, f"{'Auction' if is_cleared else 'Forecast'} price, EUR/MWh")
    yield markdown.table(curves, f"The bid of {strategy}, in kWh: positive buys")
    if "taken" in products:
        blocks, taken = site.lake.read(BLOCKS, day, day, run.mode, strategy), products["taken"].iloc[0]
        group = group_table(blocks, products["price"], taken, "taken" if is_cleared else "best at the forecast")
        yield markdown.table(group, "Its exclusive group of blocks")
        yield block_sentence(taken, len(group.rows)) * bool(is_cleared)
