"""`flexbid statements`: statements.csv for the billing system, and a page for each household.

A page is made from its home's row alone, so it cannot show anything of another home.
"""

import csv
import json
import re
from collections.abc import Mapping
from datetime import date
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, StrictUndefined, Template

from flows.billing.closing import UNROUNDED_DUE
from flows.billing.months import Month
from flows.billing.statements import AMOUNTS, Statements, month_statements
from flows.report.formatting import MINUS, count, number, to_csv
from storage.errors import InputError
from storage.lake.layout import path_part
from storage.workspace import OpenedWorkspace

CSV_FILE = "statements.csv"
_PAGE_NAME = re.compile(r"[a-z0-9_+-]+\.html")
_SMALLEST_SCALE_KWH = 0.05
"""A battery that hardly moved gets low bars, and not its noise at full height."""


class Bar(NamedTuple):
    """One hour in the chart of a battery's average day. Its heights are percentages of the chart's half."""

    charging: int
    discharging: int


def write_statements(
    workspace: OpenedWorkspace,
    month: Month,
    mode: str | None = None,
    strategy: str | None = None,
    out: Path | None = None,
    close: bool = False,
) -> tuple[Statements, Path]:
    """Write a month's files, and return its statements and their folder."""
    if out is not None:
        existing = next(path for path in (out, *out.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise InputError(f"--out: {existing} is a file. Name a folder.")
    statements = month_statements(workspace, month, mode, strategy, close)
    folder = out or workspace.root / "statements" / (str(month) if statements.mode == "live" else f"{month}-backfill")
    folder.mkdir(parents=True, exist_ok=True)

    table = billing_table(statements)
    for name in _listed_pages(folder / CSV_FILE) - set(table["page"]):
        (folder / name).unlink(missing_ok=True)  # Another month's page must not be sent with these.
    template = _template()
    for row, name in zip(statements.rows.to_dict("records"), table["page"], strict=True):
        (folder / name).write_text(_render(template, statements, row), encoding="utf-8", newline="\n")
    in_cents = table.assign(**{name: table[name].map("{:.2f}".format) for name in AMOUNTS})
    (folder / CSV_FILE).write_text(to_csv(in_cents), encoding="utf-8", newline="\n")
    return statements, folder


def billing_table(statements: Statements) -> pd.DataFrame:
    """Return the rows of statements.csv."""
    rows = statements.rows.drop(columns=[UNROUNDED_DUE, "battery_profile", "battery_incomes"])
    pages = [f"{path_part(home_id)}.html" for home_id in rows["home_id"]]
    return rows.assign(month=str(statements.month), mode=statements.mode, closed=statements.is_closed, page=pages)


def summary_lines(statements: Statements, folder: Path) -> list[str]:
    """Describe the month's totals for a terminal."""
    totals = statements.rows[list(AMOUNTS)].sum()
    state = "closed" if statements.is_closed else "open"
    lines = [
        f"{statements.month} ({statements.mode}, {state}): {count(len(statements.rows), 'statement')} in {folder}",
        f"Bills {totals['bill_eur']:z,.2f} EUR, payouts {totals['payout_eur']:z,.2f}, "
        f"corrections {totals['correction_eur']:z,.2f}, due {totals['due_eur']:z,.2f}.",
        f"Saving over the own rule {totals['saving_eur']:z,.2f} EUR: the customers gain {totals['gain_eur']:z,.2f} and "
        f"the supplier {totals['supplier_gain_eur']:z,.2f}. The supplier's margin is {totals['margin_eur']:z,.2f}.",
    ]
    if statements.rows["reserve_income_eur"].any():
        lines.append(f"The saving includes {totals['reserve_income_eur']:z,.2f} EUR of income from reserves.")
    if (statements.rows["community"] != "").any():
        lines.append(f"Members save {totals['community_saving_eur']:z,.2f} EUR against having no community.")
    return lines


def _listed_pages(path: Path) -> set[str]:
    """Return the pages that an earlier statements.csv lists."""
    if not path.is_file():
        return set()
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        names = {row.get("page") or "" for row in csv.DictReader(file)}
    return {name for name in names if _PAGE_NAME.fullmatch(name)}


@cache
def _template() -> Template:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"eur": _euros, "kwh": _kilowatt_hours, "days": partial(count, noun="day")}
    return environment.from_string((files(__package__) / "templates" / "customer.html").read_text(encoding="utf-8"))


def _render(template: Template, statements: Statements, row: Mapping[Any, Any]) -> str:
    profile_kwh = json.loads(row["battery_profile"] or "[]")
    scale_kwh = max([_SMALLEST_SCALE_KWH, *map(abs, profile_kwh)])
    bars = [Bar(round(100 * max(kwh, 0) / scale_kwh), round(100 * max(-kwh, 0) / scale_kwh)) for kwh in profile_kwh]
    return template.render(
        home={name: None if pd.isna(value) else value for name, value in row.items()},
        month=statements.month.name,
        period=_period(statements.month, row) if row["days"] else "",
        is_backtest=statements.mode == "backfill",
        is_closed=statements.is_closed,
        corrected_months=[Month.parse(text).name for text in row["corrected_months"].split()],
        battery_incomes=json.loads(row["battery_incomes"] or "[]"),
        bars=bars,
        scale_kwh=scale_kwh,
    )


def _period(month: Month, row: Mapping[Any, Any]) -> str:
    """Return the days that a home's statement covers, such as "1 to 31 March 2026"."""
    ends = dict.fromkeys(str(date.fromisoformat(row[name]).day) for name in ("first_day", "last_day"))
    return f"{' to '.join(ends)} {month.name}"


def _euros(amount_eur: float) -> str:
    return f"{MINUS if amount_eur < 0 else ''}€{abs(amount_eur):,.2f}"


def _kilowatt_hours(energy_kwh: float) -> str:
    return f"{number(energy_kwh, 1)}\N{NO-BREAK SPACE}kWh"
