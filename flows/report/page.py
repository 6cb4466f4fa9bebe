"""`flexbid report`: one HTML page that needs no network, and each home's savings beside it."""

import base64
import hashlib
from dataclasses import asdict
from datetime import date
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined

from flows.day.parameters import stored_mode
from flows.report import charts, tables
from flows.report.comparison import BASELINE, BLOCK_DAYS, CEILING, FEWEST_DAYS, Comparison, Estimate, compare
from flows.report.days import block_table, days_in_detail
from flows.report.markets import markets
from flows.report.panels import day_panels
from flows.report.scores import forecast_quality
from flows.report.spreadsheet import to_csv
from flows.report.statement import losing_homes, savings_statement, statement_table
from flows.report.table import count, interval, number, percent
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.quality import check
from storage.workspace import OpenedWorkspace, open_workspace

MOST_FINDINGS = 100


def write_report(
    workspace: Path,
    first: date | None = None,
    last: date | None = None,
    strategies: list[str] | None = None,
    mode: str | None = None,
    out: Path | None = None,
    note: str = "",
) -> tuple[Path, Path | None]:
    """Returns the page, and the homes' statement if there is a baseline to measure savings against."""
    site = open_workspace(workspace)
    out = out or site.root / "report.html"
    if out.is_dir():
        raise InputError(f"--out: {out} is a folder. Name a file, such as {out / 'report.html'}.")
    mode = stored_mode(site, "evaluations", first, last, mode)
    comparison, lead, left_out = choose_comparison(site, first, last, strategies, mode)
    statement = savings_statement(site, comparison, mode)
    statement_path = None if statement.empty else out.with_name(f"{out.stem}-homes.csv")
    page = _render(
        **_content(site, comparison, lead, mode, left_out),
        note=note,
        statement=statement_table(site, statement, lead),
        losing=losing_homes(statement, lead).replace("`flexbid report`", statement_path.name if statement_path else ""),
        statement_file=statement_path and statement_path.name,
    )
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(page, encoding="utf-8", newline="\n")
    if statement_path:
        statement_path.write_text(to_csv(statement), encoding="utf-8-sig", newline="\n")
    return out, statement_path


def choose_comparison(
    site: OpenedWorkspace, first: date | None, last: date | None, wanted: list[str] | None, mode: str
) -> tuple[Comparison, str, list[str]]:
    """Unless strategies are named, those that lack some of the main one's days are left out, and not its days."""
    evaluations = site.lake.read("evaluations", first, last, mode)
    period = (f" from {first}" if first else "") + (f" to {last}" if last else "")
    if evaluations.empty:
        raise InputError(f"{site.root} has no settled day{period} to report. Run `flexbid backfill FIRST LAST` first.")
    days = evaluations.groupby("strategy")["delivery_day"].agg(set).to_dict()
    if absent := [name for name in wanted or () if name not in days]:
        raise InputError(f'--strategy: "{absent[0]}" has no settled day{period}. Those that have: {", ".join(days)}.')
    lead = tables.lead_strategy(site, wanted or list(days))
    names = wanted or [name for name in days if days[name] >= days[lead]]
    comparison = compare(evaluations, names, site.portfolio)
    if comparison is None:
        raise InputError(f"{', '.join(names)} have no settled day in common{period}. Backfill them over the same days.")
    return comparison, lead, [] if wanted else [name for name in days if name not in names]


def _content(
    site: OpenedWorkspace, comparison: Comparison, lead: str, mode: str, left_out: list[str]
) -> dict[str, Any]:
    first, last, names = comparison.days[0], comparison.days[-1], comparison.strategies
    timezone = site.settings.site.timezone
    decided = site.lake.read("decisions", first, last, mode)
    decided = decided[decided["strategy"].isin(names)] if len(decided) else decided
    scores, shares = forecast_quality(RunContext(site.root, "live" if mode == "live" else "backfill"), first, last)
    rule, worst = comparison.rule(lead), tables.worst_days(comparison, lead)
    days, taken = days_in_detail(site, comparison, lead, mode, [date.fromisoformat(row[0]) for row in worst.rows])
    caveats = tables.caveats(site, comparison)
    if left_out:
        caveats.append(f"Left out, for lack of some of these days: {', '.join(left_out)}.")
    if BASELINE not in names:
        caveats.append("Capture needs a backfill of idle and hindsight over the same days.")
    return {
        "scope": f"{site.root.name}, {mode} · {tables.scope(comparison)}",
        "headline": tables.headline(comparison, lead),
        "caveats": caveats,
        "tiles": _tiles(comparison, lead),
        "lead": lead,
        "names": names,
        "timezone": timezone,
        "strategies": tables.strategies(comparison, lead),
        "differences": tables.differences(comparison, lead),
        "cumulative_chart": rule and charts.svg(charts.cumulative_savings, comparison, lead, rule),
        "parts_chart": rule and charts.svg(charts.savings_by_part, comparison, rule),
        "parts": tables.parts(comparison.evaluations, names),
        "markets": markets(site, comparison.evaluations, mode, lead, rule),
        "blocks": block_table(taken),
        "worst": worst,
        "wear": tables.wear(comparison),
        "scores": scores,
        "reliability_chart": not shares.empty and charts.svg(charts.reliability, shares),
        "flags": tables.flags(comparison.evaluations, decided),
        "quality": tables.quality(check(site, first, last), timezone, MOST_FINDINGS),
        "day_count": len(comparison.days),
        "days": days,
        "panels": [(title, list(map(asdict, lines))) for title, lines in day_panels(site.portfolio).items()],
    }


def _tiles(comparison: Comparison, lead: str) -> list[tuple[str, str, str]]:
    def sureness(estimate: Estimate, write: Any, otherwise: str) -> str:
        return otherwise if np.isnan(estimate.low) else f"95 % interval: {interval(estimate, write)}"

    days, cost = count(len(comparison.days), "day"), comparison.daily_eur[lead].sum()
    saving, capture = comparison.saving_over_rule_eur(lead).scaled(1 / comparison.homes), comparison.capture(lead)
    rule, beyond = comparison.rule(lead), comparison.share_beyond_rule(lead)
    wear = tables.wear_and_comfort(comparison)
    own = wear.loc[lead]
    if rule is None:
        tiles = [("Cost of the portfolio", f"{number(cost)} EUR", f"in {days}")]
    else:
        detail = f"over {rule}" + f"; 95 % interval: {interval(saving)}" * (not np.isnan(saving.low))
        tiles = [("Saving a home", f"{number(saving.value)} EUR", detail)]
    if not np.isnan(beyond) and rule != BASELINE and lead != CEILING:
        tiles.append(("Of hindsight's saving", percent(beyond), f"over {rule}"))
    if not np.isnan(capture.value) and lead not in (BASELINE, CEILING):
        tiles.append(("Capture", percent(capture.value), sureness(capture, percent, "of hindsight's saving over idle")))
    if own.life_years > 0:
        life = f"a cycle life of {number(own.life_years, 0)} years"
        tiles.append(("Battery cycles a year", number(own.cycles_a_year, 0), life))
    if not np.isnan(own.unserved_share):
        idle = (
            f"{percent(wear.at[BASELINE, 'unserved_share'], 2)} under idle" if BASELINE in wear.index else "of demand"
        )
        tiles.append(("Unserved energy", percent(own.unserved_share, 2), idle))
    return tiles


def _render(**content: Any) -> str:
    style, script, template = (
        (files(__package__) / "templates" / name).read_text(encoding="utf-8")
        for name in ("report.css", "day.js", "report.html")
    )
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(template).render(
        **content,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        block_days=BLOCK_DAYS,
        fewest_days=FEWEST_DAYS,
        version=version("flexbid"),
    )
