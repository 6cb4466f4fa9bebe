"""`flexbid reconcile`: lists where the balance responsible party's invoices differ from flexbid's settlement."""

from datetime import date
from pathlib import Path

import pandas as pd

from flows.billing.reconciliation import AGREES, DIFFERS, NOT_INVOICED, NOT_SETTLED, reconcile
from flows.day.parameters import day_range
from flows.report.formatting import Table, count, local_time, number, to_csv
from storage.errors import InputError
from storage.ingest import ingest_inbox
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

MAX_INTERVALS_SHOWN = 100
_HEADINGS = {
    "volume_difference_kwh": "Volume, kWh",
    "position_difference_kwh": "Position, kWh",
    "price_difference_eur_per_mwh": "Day-ahead, EUR/MWh",
    "imbalance_price_difference_eur_per_mwh": "Imbalance, EUR/MWh",
    "difference_eur": "EUR",
}
_OPPOSITE_CORRELATION = -0.9


def invoice_differences(
    workspace: OpenedWorkspace, first: date, last: date, mode: str | None, strategy: str | None
) -> tuple[pd.DataFrame, list[Notice]]:
    """Ingest the new invoices in the inbox, and compare them with the live days, or with a backfill if asked."""
    day_range(first, last)  # Refuses an invalid range before anything is ingested.
    if mode == "backfill":
        strategy = strategy or workspace.settings.planning.strategy
    notices = [notice for notice in ingest_inbox(workspace, only="invoices").notices if notice.is_warning]
    rows = reconcile(workspace, first, last, mode or "live", strategy)
    return rows, notices + _sign_warnings(rows)


def check_out_file(out: Path | None) -> None:
    if out is not None and out.is_dir():
        raise InputError(f"--out: {out} is a folder. Name a file, such as {out / 'differences.csv'}.")


def write_differences(rows: pd.DataFrame, out: Path) -> None:
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(to_csv(rows), encoding="utf-8", newline="\n")


def difference_lines(rows: pd.DataFrame, timezone: str) -> list[str]:
    """Describe the result for a terminal: the intervals that differ, and then the totals."""
    compared = rows[rows["status"].isin([AGREES, DIFFERS])]
    differing = rows[rows["status"] == DIFFERS]
    lines = []
    if len(differing):
        largest = differing["difference_eur"].abs().nlargest(MAX_INTERVALS_SHOWN).index.sort_values()
        cells = [
            [local_time(row["start"], timezone), *(number(row[name]) for name in _HEADINGS)]
            for _, row in differing.loc[largest].iterrows()
        ]
        lines += ["The invoice less flexbid's settlement:"]
        lines += Table(["Start", *_HEADINGS.values()], cells).without_empty_columns().lines()
        if len(differing) > len(largest):
            lines.append(f"These are the {len(largest)} largest in EUR. --out FILE writes all.")

    if len(compared):
        totals = compared.sum(numeric_only=True, min_count=1)
        lines.append(f"Differences in {len(differing):,} of {count(len(compared), 'interval')}.")
        if pd.notna(totals["volume_difference_kwh"]):
            lines.append(f"Volume: {totals['volume_difference_kwh']:+z,.2f} kWh.")
        lines.append(
            f"Amount: {totals['difference_eur']:+z,.2f} EUR, of which {totals['by_volume_eur']:+z,.2f} by volume, "
            f"{totals['by_price_eur']:+z,.2f} by price and {totals['unexplained_eur']:+z,.2f} unexplained."
        )
    for status in (NOT_INVOICED, NOT_SETTLED):
        starts = rows.loc[rows["status"] == status, "start"]
        if len(starts):
            first = local_time(starts.iloc[0], timezone)
            lines.append(f"{status.capitalize()}, or only in part: {count(len(starts), 'interval')}, from {first}.")
    return lines


def _sign_warnings(rows: pd.DataFrame) -> list[Notice]:
    """Warn if the invoice's volumes or amounts mirror flexbid's, as they do from the other party's point of view."""
    notices = []
    for own, stated, rule in (
        ("metered_kwh", "allocated_kwh", "Energy is positive when it is taken from the grid"),
        ("settled_eur", "invoiced_eur", "An amount is positive when you pay it"),
    ):
        both = rows[[own, stated]].dropna()
        scale = ((both[own] ** 2).sum() * (both[stated] ** 2).sum()) ** 0.5
        if both[own] @ both[stated] < _OPPOSITE_CORRELATION * scale:
            text = f"The invoice seems to have the opposite sign. {rule}: change the signs, and ingest it again."
            notices.append(Notice.warning("opposite_sign", text))
    return notices
