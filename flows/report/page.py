"""`flexbid report`: one self-contained HTML page, and beside it a CSV file of each home's savings."""

import base64
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import date, timedelta
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined

from flows.day.parameters import stored_mode
from flows.report import charts, tables
from flows.report.comparison import (
    BOOTSTRAP_BLOCK_DAYS,
    COST_COMPONENTS,
    HINDSIGHT,
    IDLE,
    MIN_DAYS_FOR_INTERVAL,
    Comparison,
)
from flows.report.contracts import contract_gains, who_would_lose
from flows.report.day_series import common_series, day_panels, strategy_series, with_orders
from flows.report.formatting import HALF_CENT_EUR, count, interval, number, percent, sentences, to_csv
from flows.report.orders import accepted_blocks_table, block_sentence
from flows.report.statement import savings_statement, statement_table
from flows.report.subject import ReportSubject, choose_subject
from flows.runtime.context import RunContext
from optimization.market.orders import BLOCKS
from storage.calendar import day_start
from storage.errors import InputError
from storage.plugins import NO_PLUGINS, Plugins
from storage.quality import check
from storage.workspace import OpenedWorkspace, open_workspace

MAX_FINDINGS = 100
MAX_DEVICE_STEPS = 200_000_000
"""Reading so many rows takes about a minute. Beyond it, only the worst and the latest days are shown in detail."""


class Tile(NamedTuple):
    """A key figure at the top of the page."""

    label: str
    figure: str
    detail: str


class WrittenReport(NamedTuple):
    page: Path
    statement: Path | None
    """The file of each home's savings, if there is a baseline to measure them by."""
    warnings: list[str]


def write_report(
    root: Path,
    first: date | None = None,
    last: date | None = None,
    strategies: list[str] | None = None,
    mode: str | None = None,
    out: Path | None = None,
    note: str = "",
    plugins: Plugins = NO_PLUGINS,
) -> WrittenReport:
    """Write the report, and replace or remove the file that an earlier report of that name had beside it."""
    workspace = open_workspace(root, plugins)
    out = out or workspace.root / "report.html"
    if out.is_dir():
        raise InputError(f"--out: {out} is a folder. Name a file, such as {out / 'report.html'}.")
    mode = stored_mode(workspace, "evaluations", first, last, mode)
    subject = choose_subject(workspace, first, last, strategies, mode)
    statement = savings_statement(workspace, subject.comparison, mode)
    statement_path = out.with_name(f"{out.stem}-homes.csv")
    if statement_path.is_dir():
        raise InputError(f"{statement_path} is a folder, but the report needs that name. Move it, or give --out.")
    gains = contract_gains(subject)
    if gains:
        statement = gains.added_to(statement)
    page = _render(
        **_page_content(subject),
        note=note,
        statement=statement_table(subject.as_settled, statement, subject.main),
        losing=who_would_lose(gains, statement, subject.main, full_list=statement_path.name),
        contracts=gains,
        statement_file=statement_path.name,
    )
    out.parent.mkdir(parents=True, exist_ok=True)
    # The earlier report's file goes first, so that it never lies beside this one, even if writing fails.
    statement_path.unlink(missing_ok=True)
    out.write_text(page, encoding="utf-8", newline="\n")
    if statement.empty:
        return WrittenReport(out, None, subject.warnings)
    # The byte order mark makes Excel read the file as UTF-8.
    statement_path.write_text(to_csv(statement), encoding="utf-8-sig", newline="\n")
    return WrittenReport(out, statement_path, subject.warnings)


def _render(**content: Any) -> str:
    def read_template(name: str) -> str:
        return (files(__package__) / "templates" / name).read_text(encoding="utf-8")

    script = read_template("day.js")
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(read_template("report.html")).render(
        **content,
        style=read_template("report.css"),
        script=script,
        # The page's content security policy allows only the script with this hash.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        bootstrap_block_days=BOOTSTRAP_BLOCK_DAYS,
        min_days_for_interval=MIN_DAYS_FOR_INTERVAL,
        version=version("flexbid"),
    )


def _page_content(subject: ReportSubject) -> dict[str, Any]:
    """Return the variables of report.html, apart from the homes' statement."""
    workspace = subject.as_settled
    mode = subject.mode
    comparison = subject.comparison
    main = subject.main
    baseline = comparison.cheaper_baseline(main)
    first = comparison.days[0]
    last = comparison.days[-1]
    timezone = workspace.settings.site.timezone

    decisions = workspace.lake.read("decisions", first, last, mode)
    if len(decisions):
        decisions = decisions[decisions["strategy"].isin(comparison.strategies)]
    context = RunContext.of(workspace, "live" if mode == "live" else "backfill")
    scores, reliability = tables.forecast_quality(context, first, last, workspace)
    worst = tables.worst_days(comparison, main)
    worst_days = [date.fromisoformat(row[0]) for row in worst.rows]
    days, block_results = _day_details(workspace, comparison, mode, worst_days)
    main_blocks = block_results[main]
    components_chart = ""
    if baseline in comparison.strategies:
        components_chart = charts.svg(charts.savings_by_component, comparison, baseline)

    caveats = [text for text in (tables.synthetic_caveat(workspace), *subject.caveats) if text]
    if mode != "live" and not subject.staleness.strategies and (advice := tables.baseline_advice(comparison, main)):
        caveats.append(advice)
    return {
        "scope": f"{workspace.root.name}, {mode} · {tables.scope(comparison)}",
        "headline": tables.headline(comparison, main),
        "warnings": subject.warnings,
        "caveats": caveats,
        "tiles": [*_saving_tiles(comparison, main), *_wear_tiles(comparison, main)],
        "main": main,
        "names": comparison.strategies,
        "timezone": timezone,
        "strategies": tables.strategies(comparison, main),
        "differences": tables.differences(comparison, main),
        "cumulative_chart": charts.svg(charts.cumulative_savings, comparison, main, baseline) if baseline else "",
        "components_chart": components_chart,
        "components": tables.cost_components(comparison.evaluations, comparison.strategies),
        "markets": tables.markets(workspace, comparison.evaluations, mode, main, baseline),
        "blocks": accepted_blocks_table(main_blocks[main_blocks.index.isin(comparison.days)]),
        "worst": worst,
        "wear": tables.wear(comparison),
        "scores": scores,
        "reliability_chart": "" if reliability.empty else charts.svg(charts.reliability, reliability),
        "notes": tables.notes(comparison.evaluations, decisions),
        "quality": tables.data_quality(check(workspace, first, last), timezone, MAX_FINDINGS),
        "day_count": len(comparison.days),
        "days": days,
        "panels": [(title, list(map(asdict, lines))) for title, lines in day_panels(workspace).items()],
    }


def _saving_tiles(comparison: Comparison, main: str) -> Iterator[Tile]:
    baseline = comparison.cheaper_baseline(main)
    if baseline is None:
        cost_eur = comparison.daily_eur[main].sum()
        yield Tile("Cost of the portfolio", f"{number(cost_eur)} EUR", f"in {count(len(comparison.days), 'day')}")
    else:
        saving = comparison.per_home(comparison.saving_over_baseline_eur(main))
        detail = f"over {baseline}"
        if saving.has_interval:
            detail += f"; 95 % interval: {interval(saving)}"
        yield Tile("Saving per home", f"{number(saving.value)} EUR", detail)

    share = comparison.share_of_possible(main)
    if not np.isnan(share.value) and main != HINDSIGHT:
        possible = comparison.per_home(comparison.saving_over_baseline_eur(HINDSIGHT, main))
        detail = f"hindsight saved {number(possible.value)} EUR per home"
        if share.has_interval:
            detail += f"; 95 % interval of the share: {interval(share, percent)}"
        yield Tile("Share of the possible saving", percent(share.value), detail)


def _wear_tiles(comparison: Comparison, main: str) -> Iterator[Tile]:
    by_strategy = tables.wear_and_comfort(comparison)
    wear = by_strategy.loc[main]
    if wear.life_years > 0:
        detail = f"a cycle life of {number(wear.life_years, 0)} years"
        yield Tile("Battery cycles per year", number(wear.cycles_per_year, 0), detail)
    if not np.isnan(wear.unserved_share):
        detail = "of demand"
        if IDLE in by_strategy.index:
            detail = f"{percent(by_strategy.at[IDLE, 'unserved_share'], 2)} under idle"
        yield Tile("Unserved energy", percent(wear.unserved_share, 2), detail)


# The data from which day.js draws one day in detail


def _day_details(
    workspace: OpenedWorkspace, comparison: Comparison, mode: str, worst_days: Sequence[date]
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Return the data of day.js by day, and each strategy's block results as `_block_results` gives them."""
    site = workspace.settings.site
    first = comparison.days[0]
    last = comparison.days[-1]
    shown_days = _days_to_show(workspace, comparison, worst_days)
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
        }
    return days, block_results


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
    parts = [f"Cost: {number(evaluation['total_eur'])} EUR ({', '.join(components)})"]
    if baseline:
        saving_eur = comparison.daily_eur.at[day, baseline] - evaluation["total_eur"]
        parts.append(f"Saving over {baseline}: {number(saving_eur)} EUR")
    if day in block_results.index:
        parts.append(block_sentence(block_results.at[day, "accepted"], block_results.at[day, "offered"]))
    if isinstance(evaluation["notes"], str):
        parts += evaluation["notes"].splitlines()
    return sentences(parts)
