"""`flexbid report`: one self-contained HTML page, and beside it a CSV file of each home's savings."""

import base64
import hashlib
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from flows.day.parameters import stored_mode
from flows.report import charts, tables
from flows.report.comparison import (
    BOOTSTRAP_BLOCK_DAYS,
    IDLE,
    MIN_DAYS_FOR_INTERVAL,
    Comparison,
)
from flows.report.contracts import contract_gains, who_would_lose
from flows.report.day_view import HomeSelection, day_details, script_settings, select_homes
from flows.report.formatting import count, interval, number, percent, to_csv
from flows.report.imbalance import ImbalanceCosts
from flows.report.orders import accepted_blocks_table
from flows.report.statement import homes_by_saving, savings_statement, statement_table
from flows.report.subject import ReportSubject, choose_subject
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.plugins import NO_PLUGINS, Plugins
from storage.quality import check
from storage.workspace import open_workspace

MAX_FINDINGS = 100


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
    homes: Sequence[str] = (),
) -> WrittenReport:
    """Write the report, and replace or remove the file that an earlier report of that name had beside it.

    `homes` are those whose single days the page holds, or "all". By default it holds as many as fit.
    """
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
    selection = select_homes(subject, homes, homes_by_saving(statement, subject.main))
    gains = contract_gains(subject)
    if gains:
        statement = gains.added_to(statement)
    page = _render(
        **_page_content(subject, selection),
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

    script = read_template("panels.js") + read_template("day.js")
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


def _page_content(subject: ReportSubject, selection: HomeSelection) -> dict[str, Any]:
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
    days, block_results = day_details(subject, worst_days, selection)
    main_blocks = block_results[main]
    imbalance = ImbalanceCosts.of(subject)
    reserve_strategy = subject.reserves.featured(main)
    components_chart = ""
    if baseline in comparison.strategies:
        components_chart = _chart(charts.savings_by_component, comparison, baseline)

    caveats = [text for text in (tables.synthetic_caveat(workspace), *subject.caveats) if text]
    if mode != "live" and not subject.staleness.strategies and (advice := tables.baseline_advice(comparison, main)):
        caveats.append(advice)
    return {
        "scope": f"{workspace.root.name}, {mode} · {tables.scope(comparison)}",
        "headline": tables.headline(comparison, main),
        "warnings": subject.warnings,
        "caveats": caveats,
        "tiles": [*_saving_tiles(comparison, main), *_reserve_tiles(subject), *_wear_tiles(comparison, main)],
        "main": main,
        "names": comparison.strategies,
        "timezone": timezone,
        "strategies": tables.strategies(comparison, main),
        "differences": tables.differences(comparison, main),
        "cumulative_chart": _chart(charts.cumulative_savings, comparison, main, baseline) if baseline else "",
        "components_chart": components_chart,
        "components": tables.cost_components(comparison.evaluations, comparison.strategies),
        "markets": tables.markets(workspace, comparison.evaluations, mode, main, baseline),
        "blocks": accepted_blocks_table(main_blocks[main_blocks.index.isin(comparison.days)]),
        "reserves": subject.reserves.by_product(),
        "reserve_strategy": reserve_strategy,
        "reserve_batteries": subject.reserves.by_battery(reserve_strategy) if reserve_strategy else None,
        "imbalance": imbalance.by_strategy(),
        "worst_hours": imbalance.worst_hours(),
        "worst": worst,
        "wear": tables.wear(comparison),
        "scores": scores,
        "reliability_chart": "" if reliability.empty else _chart(charts.reliability, reliability),
        "notes": tables.notes(comparison.evaluations, decisions),
        "quality": tables.data_quality(check(workspace, first, last), timezone, MAX_FINDINGS),
        "day_count": len(comparison.days),
        "days": days,
        "links": _links(subject, selection),
        "home_ids": selection.home_ids,
        "homes_note": selection.note,
        "script_settings": script_settings(subject, selection),
    }


def _links(subject: ReportSubject, selection: HomeSelection) -> dict[str, dict[str, dict[str, str]]]:
    """Return, by `homes` and `batteries`, what a click on each id selects in the day view."""
    devices = subject.as_settled.portfolio.only(selection.home_ids).devices
    strategy = subject.reserves.featured(subject.main) or subject.main
    return {
        "homes": {home_id: {"home": home_id} for home_id in selection.home_ids},
        "batteries": {device_id: {"strategy": strategy, "device": device_id} for device_id in devices.index},
    }


def _chart(draw: Callable[..., Figure], *arguments: Any) -> str:
    """Return a chart twice, for wide screens and for phones. The style sheet shows the one that fits."""
    wide = charts.svg(draw, *arguments)
    narrow = charts.svg(partial(draw, narrow=True), *arguments)
    return f'<div class="wide">{wide}</div><div class="narrow">{narrow}</div>'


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
    benchmark = comparison.benchmark(main)
    if not np.isnan(share.value) and benchmark and main != benchmark:
        possible = comparison.per_home(comparison.saving_over_baseline_eur(benchmark, main))
        detail = f"{benchmark} saved {number(possible.value)} EUR per home"
        if share.has_interval:
            detail += f"; 95 % interval of the share: {interval(share, percent)}"
        yield Tile("Share of the possible saving", percent(share.value), detail)


def _reserve_tiles(subject: ReportSubject) -> Iterator[Tile]:
    if subject.main in subject.reserves.steps:
        total = subject.reserves.totals(subject.main).sum()
        detail = "no offer was awarded"
        if total["awarded_kw_h"]:
            detail = f"{percent(total['missing_kw_h'] / total['awarded_kw_h'], 2)} of the award was not held"
        yield Tile("Reserve income per home", f"{number(total['income_eur'] / subject.comparison.homes)} EUR", detail)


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
