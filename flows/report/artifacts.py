"""The Markdown artifacts that flows publish in Prefect's UI. Each is made from the lake, so it shows what was stored.

The charts are imported inside the functions that draw, because a flow without Prefect should not load matplotlib.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import pandas as pd

from flows.day.awards import current_offers, offer_decision
from flows.day.ledger import Ledger
from flows.day.staleness import find_stale
from flows.report import tables
from flows.report.bid_summary import BidSummary
from flows.report.comparison import BASELINES
from flows.report.contracts import contract_gains, who_would_lose
from flows.report.day_series import series_and_products
from flows.report.formatting import (
    local_time,
    markdown_bullets,
    markdown_heading,
    markdown_table,
    markdown_text,
    number,
)
from flows.report.imbalance import ImbalanceCosts
from flows.report.orders import block_group_table, block_sentence, evaluate_curves, product_table
from flows.report.reserve_offers import offers_table, volume_range
from flows.report.statement import savings_statement, statement_table
from flows.report.subject import subject_of
from flows.runtime.context import RunContext
from optimization.market.orders import BLOCKS
from storage.calendar import day_start
from storage.known import known_at
from storage.markets import Market, markets_of
from storage.quality import check
from storage.workspace import OpenedWorkspace

QUALITY_DAYS = 7
RELIABILITY_DAYS = 28
MAX_FINDINGS = 40
MAX_HOMES = 30

SOLVER_TITLE = "Solver, in EUR, with the look-ahead"


@dataclass(frozen=True)
class Artifact:
    key: str
    """Prefect keeps the artifacts with the same key as versions of one."""
    description: str
    markdown: str
    day: date | None = None
    """The delivery day that it is about, by which the run's summary sorts its links."""
    is_main: bool = False
    """Whether it shows the run's main result, such as the bid. The summary links to those first."""


def bid(context: RunContext, day: date, strategy: str, is_cleared: bool = False) -> Iterator[Artifact]:
    """Describe a day's bid, or with `is_cleared` its plan after the auction."""
    workspace = context.open_workspace()
    decisions = workspace.lake.read("decisions", day, day, context.mode, strategy)
    series, products = series_and_products(workspace, context, day, strategy)
    notes = tables.notes(evaluations=decisions.iloc[:0], decisions=decisions)
    if is_cleared:
        name = f"plan {strategy}"
        title = f"The plan of {strategy} for {day:%A %Y-%m-%d}, after the auction"
    else:
        name = f"bid {strategy}"
        title = f"The {markets_of(workspace.settings).main.bid_noun} of {strategy} for {day:%A %Y-%m-%d}"
    yield _artifact(
        workspace,
        name,
        title,
        _bid_facts(workspace, context, day, strategy, markets_of(workspace.settings).main),
        markdown_bullets(note for *_, note in notes.rows),
        _day_chart(workspace, series),
        markdown_table(tables.solver_results(decisions), SOLVER_TITLE),
        *_order_sections(workspace, context.mode, day, strategy, series, products),
        day=day,
        is_main=True,
    )
    if not is_cleared:
        yield from flexibility_artifacts(workspace, context.mode, day, [strategy])


def intraday(context: RunContext, day: date, strategy: str, auction: str) -> Iterator[Artifact]:
    """Describe an intraday bid, at the auction's prices once they are known and until then at the day-ahead ones."""
    workspace = context.open_workspace()
    site = workspace.settings.site
    bids = workspace.lake.read("intraday_bids", day, day, context.mode, strategy)
    if not bids.empty:
        bids = bids[bids["auction"] == auction]
    if bids.empty:
        return
    known = known_at(workspace, context.now, day_start(site, day), day_start(site, day + timedelta(1)))
    if known.intraday[auction].notna().any():
        products = evaluate_curves(bids, known.intraday[auction])
        price_heading = f"{auction.upper()} price, EUR/MWh"
    else:
        products = evaluate_curves(bids, known.prices)
        price_heading = "Day-ahead price, EUR/MWh"
    series, _ = series_and_products(workspace, context, day, strategy)
    volumes = product_table(products, site.timezone, price_heading)
    yield _artifact(
        workspace,
        f"{auction} {strategy}",
        f"The {auction.upper()} bid of {strategy} for {day:%A %Y-%m-%d}",
        _bid_facts(workspace, context, day, strategy, markets_of(workspace.settings)[auction]),
        _day_chart(workspace, series),
        markdown_table(volumes, "Change of the position, in kWh: positive buys"),
        day=day,
        is_main=True,
    )


def reserve_offers(context: RunContext, day: date, strategy: str, market_name: str) -> Iterator[Artifact]:
    """Describe a strategy's offers in a reserve market."""
    workspace = context.open_workspace()
    timezone = workspace.settings.site.timezone
    ledger = Ledger(workspace.lake, context.mode, strategy)
    market = markets_of(workspace.settings).reserve(market_name)
    decision = offer_decision(ledger, day, market)
    if decision is None:
        return
    offers = current_offers(ledger, day, market)
    facts = [
        f"It offers {volume_range(offers)}.",
        f"The gate is at {local_time(market.gate_closure(day), timezone)}.",
        "An accepted offer is paid its own price." if market.pays_as_bid else "Accepted offers get the clearing price.",
        *filter(None, decision.get("notes", "").split("\n")),
    ]
    yield _artifact(
        workspace,
        f"{market_name} offers {strategy}",
        f"The {market_name} offers of {strategy} for {day:%A %Y-%m-%d}",
        markdown_bullets(facts),
        markdown_table(offers_table(offers, timezone), "Offers by block"),
        day=day,
        is_main=True,
    )


def settled_day(context: RunContext, day: date, strategies: list[str], with_chart: bool) -> Iterator[Artifact]:
    """Describe a day's results under all strategies. The chart and the bid are those of the main one."""
    workspace = context.open_workspace()
    main = tables.main_strategy(workspace, strategies)
    evaluations = _read(workspace, "evaluations", context.mode, day, day, strategies)
    decisions = _read(workspace, "decisions", context.mode, day, day, strategies)
    series, products = series_and_products(workspace, context, day, main, with_devices=with_chart)

    if evaluations.empty:
        sections = ["The day is not settled yet."]
    else:
        cost_eur = evaluations.set_index("strategy")["total_eur"]
        staleness = find_stale(workspace, context.mode, list(cost_eur.index), [day])
        usable = [] if main in staleness.strategies else cost_eur.index.difference([main, *staleness.strategies])
        baselines = [name for name in BASELINES if name in usable]
        baseline = min(baselines, key=lambda name: cost_eur[name], default=None)
        markets = tables.markets(workspace, evaluations, context.mode, main, baseline)
        sections = [
            markdown_text(staleness.message),
            _live_saving(evaluations, main),
            markdown_table(tables.cost_components(evaluations, strategies), "Evaluation, in EUR"),
            markdown_table(markets, f"The markets of {main}"),
        ]
    notes = tables.notes(evaluations, decisions)
    sections.append(markdown_bullets(f"{names}: {note}" for *_, names, note in notes.rows))
    if with_chart:
        sections += [markdown_heading(f"The day of {main}"), _day_chart(workspace, series)]
    sections.append(markdown_table(tables.solver_results(decisions), SOLVER_TITLE))
    sections += _order_sections(workspace, context.mode, day, main, series, products)

    yield _artifact(workspace, f"{context.mode} {day}", f"Results of {day:%A %Y-%m-%d}", *sections, day=day)
    if with_chart:
        yield from flexibility_artifacts(workspace, context.mode, day, strategies)
        yield from network_artifacts(workspace, context.mode, day, strategies)


def daily_checks(context: RunContext, day: date, warnings: list[str]) -> Iterator[Artifact]:
    """Describe the recent data quality and forecast reliability, for the run that bids for `day`."""
    workspace = context.open_workspace()
    yield _data_quality(workspace, context, day - timedelta(QUALITY_DAYS), day, warnings)
    # The run is on the day before `day`, so the last complete day is two days before it.
    yield from _forecast_reliability(workspace, context, day - timedelta(RELIABILITY_DAYS + 1), day - timedelta(2))


def backfill_summary(context: RunContext, first: date, last: date, strategies: list[str]) -> Iterator[Artifact]:
    """Describe a backfill: its data quality, its forecast reliability, and the comparison of its strategies."""
    from flows.report import artifact_charts, charts

    workspace = context.open_workspace()
    yield _data_quality(workspace, context, first, last, warnings=[])
    yield from _forecast_reliability(workspace, context, first, last)
    evaluations = _read(workspace, "evaluations", context.mode, first, last, strategies)
    subject = subject_of(workspace, evaluations, strategies, context.mode)
    if subject is None:
        return

    comparison = subject.comparison
    main = subject.main
    baseline = comparison.cheaper_baseline(main)
    statement = savings_statement(workspace, comparison, context.mode, [main])
    gains = contract_gains(subject)
    markets = tables.markets(workspace, comparison.evaluations, context.mode, main, baseline)
    savings_chart = ""
    if baseline:
        savings_chart = artifact_charts.period(
            "Cumulative saving", charts.cumulative_savings, comparison, main, baseline
        )
    yield _artifact(
        workspace,
        "comparison",
        f"Comparison of the strategies, {first} to {last}",
        markdown_text(tables.headline(comparison, main)),
        markdown_bullets(subject.warnings),
        "" if subject.staleness.strategies else markdown_text(tables.baseline_advice(comparison, main)),
        markdown_text(" ".join([f"{tables.scope(comparison)}.", *subject.caveats])),
        markdown_text(who_would_lose(gains, statement, main, full_list="flexbid report")),
        markdown_table(tables.strategies(comparison, main)),
        savings_chart,
        markdown_table(
            statement_table(subject.as_settled, statement, main, MAX_HOMES), f"Each home under {main}, in EUR"
        ),
        markdown_table(gains.table(MAX_HOMES), "The customers and the supplier, in EUR") if gains else "",
        markdown_table(markets, f"The markets of {main}"),
        markdown_table(subject.reserves.by_product(), "Reserves"),
        markdown_table(ImbalanceCosts.of(subject).by_strategy(), "Imbalance, beyond the day-ahead price"),
        markdown_table(tables.differences(comparison, main), f"How far {main} is ahead"),
        markdown_table(tables.cost_components(comparison.evaluations, comparison.strategies), "Cost by part, in EUR"),
        markdown_table(tables.wear(comparison), "Wear and comfort"),
        markdown_table(tables.worst_days(comparison, main), f"The worst days of {main}, in EUR"),
        f"For the whole report: `flexbid report {first} {last}`",
        is_main=True,
    )


def flexibility_artifacts(
    workspace: OpenedWorkspace, mode: str, day: date, strategies: list[str]
) -> Iterator[Artifact]:
    """Describe the pool's flexibility, for each strategy that stores the table `flexibility`."""
    from flows.report import artifact_charts, charts

    site = workspace.settings.site
    for strategy in strategies:
        offers = workspace.lake.read("flexibility", day, day, mode, strategy)
        if offers.empty:
            continue
        description = "Energy on offer in each step, coloured by its cost"
        yield _artifact(
            workspace,
            f"flexibility {mode} {day} {strategy}",
            f"The flexibility of the batteries under {strategy}, {day}",
            artifact_charts.day(description, charts.merit_order, offers, site.timezone, site.step_minutes),
            "Each bar is a step's merit order around the self-consumption baseline, with the cheapest energy nearest "
            "to zero. The cost is participation, wear and losses. It is negative where undoing the baseline saves "
            f"wear. For the figures: `flexbid export flexibility --day {day}`",
            day=day,
        )


def network_artifacts(workspace: OpenedWorkspace, mode: str, day: date, strategies: list[str]) -> Iterator[Artifact]:
    """Describe a settled day of the network under each strategy, if the portfolio has a network."""
    from flows.report import artifact_charts, charts
    from optimization.network.settlement import TABLES

    if not workspace.portfolio.network:
        return
    for strategy in strategies:
        voltages, line_flows, assets = (workspace.lake.read(table, day, day, mode, strategy) for table in TABLES)
        if voltages.empty:
            continue
        description = "Voltages, line loading and the exchange with the grid"
        timezone = workspace.settings.site.timezone
        iterations = workspace.lake.read("hull_iterations", day, day, mode, strategy)
        yield _artifact(
            workspace,
            f"network {mode} {day} {strategy}",
            f"The network under {strategy}, {day}",
            artifact_charts.day(description, charts.network_day, voltages, line_flows, assets, timezone),
            markdown_table(tables.hull_bounds(iterations), "Bounds, in EUR"),
            f"The flow is linearized. For the figures: `flexbid export voltages --day {day}`, and `line_flows`.",
            day=day,
        )


def _data_quality(
    workspace: OpenedWorkspace, context: RunContext, first: date, last: date, warnings: list[str]
) -> Artifact:
    findings = check(workspace, first, last, context.now)
    table = tables.data_quality(findings, workspace.settings.site.timezone, MAX_FINDINGS)
    return _artifact(
        workspace,
        "data quality",
        f"Data quality, {first} to {last}",
        markdown_bullets(warnings),
        markdown_table(table) or "The checks on the stored data found nothing.",
    )


def _forecast_reliability(
    workspace: OpenedWorkspace, context: RunContext, first: date, last: date
) -> Iterator[Artifact]:
    from flows.report import artifact_charts, charts

    scores, reliability = tables.forecast_quality(context, first, last)
    if scores.rows:
        diagrams = "" if reliability.empty else artifact_charts.period("Reliability", charts.reliability, reliability)
        yield _artifact(
            workspace,
            "forecast reliability",
            f"Forecast reliability, {first} to {last}",
            markdown_table(scores),
            diagrams,
            "The 10 to 90 % band should hold 80 % of the outcomes. A reliable forecast follows the diagonal.",
        )


def _bid_facts(workspace: OpenedWorkspace, context: RunContext, day: date, strategy: str, market: Market) -> str:
    """State the bid's gate, its size and any fallback. A fallback is in bold."""
    summary = BidSummary.read(workspace, day, strategy, market)
    first, *others = map(markdown_text, summary.sentences(context.now or pd.Timestamp.now("UTC")))
    return " ".join([f"**{first}**" if summary.fallback else first, *others])


def _live_saving(evaluations: pd.DataFrame, strategy: str) -> str:
    """State a live day's saving. A backfill's days have no `own_rule_eur`, and get no sentence."""
    rows = evaluations[evaluations["strategy"] == strategy].reindex(columns=["own_rule_eur", "total_eur"]).dropna()
    if rows.empty:
        return ""
    saving_eur = (rows["own_rule_eur"] - rows["total_eur"]).sum()
    return f"Saving over the devices' own rules: {number(saving_eur)} EUR for the whole portfolio."


def _day_chart(workspace: OpenedWorkspace, series: pd.DataFrame) -> str:
    from flows.report import artifact_charts, charts

    return artifact_charts.day("Forecast bands, prices, position and levels", charts.one_day, workspace, series)


def _order_sections(
    workspace: OpenedWorkspace, mode: str, day: date, strategy: str, series: pd.DataFrame, products: pd.DataFrame
) -> Iterator[str]:
    """Yield the tables of a day-ahead bid: its curves, and its blocks if it has any."""
    if products.empty:
        return
    has_prices = series["price"].notna().all()
    price_heading = "Auction price, EUR/MWh" if has_prices else "Forecast price, EUR/MWh"
    curves = product_table(products, workspace.settings.site.timezone, price_heading)
    yield markdown_table(curves, f"The bid of {strategy}, in kWh: positive buys")
    if "accepted_block" in products:
        blocks = workspace.lake.read(BLOCKS, day, day, mode, strategy)
        accepted_block = products["accepted_block"].iloc[0]
        label = "taken" if has_prices else "best at the forecast"
        group = block_group_table(blocks, products["price"], accepted_block, label)
        yield markdown_table(group, "Its exclusive group of blocks")
        if has_prices:
            yield block_sentence(accepted_block, offered=len(group.rows))


def _artifact(
    workspace: OpenedWorkspace, name: str, title: str, *sections: str, day: date | None = None, is_main: bool = False
) -> Artifact:
    """Join Markdown sections under a title, leaving out the empty ones."""
    key = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")
    sections = (f"## {markdown_text(title)}", tables.synthetic_caveat(workspace), *sections)
    return Artifact(key, markdown_text(title), "\n\n".join(section for section in sections if section), day, is_main)


def _read(
    workspace: OpenedWorkspace, table: str, mode: str, first: date, last: date, strategies: list[str]
) -> pd.DataFrame:
    return pd.concat([workspace.lake.read(table, first, last, mode, name) for name in strategies], ignore_index=True)
