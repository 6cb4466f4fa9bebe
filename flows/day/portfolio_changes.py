"""Warns of a portfolio that has shrunk by accident, as after a failed export from a customer database."""

from datetime import date, timedelta

import pandas as pd

from storage.errors import InputError
from storage.notices import Notice
from storage.portfolio import Portfolio
from storage.snapshots import with_config_snapshot
from storage.workspace import OpenedWorkspace

SUDDEN_DROP_SHARE = 0.1
"""Losing this share of a file's rows from one day to the next is more than customers' usual coming and going."""


def shrinkage_warnings(workspace: OpenedWorkspace, mode: str, day: date) -> list[Notice]:
    """Return a warning for each portfolio file that is blank, or that has lost many rows since the last bid.

    A row is not lost if a new one has taken its place, or if its `leaves_on` had already taken it out by `day`.
    """
    portfolio = workspace.portfolio
    warnings = {
        file: f"portfolio/{file}.csv is empty. Restore it, or delete it if there are no such devices."
        for file in portfolio.blank_files
    }
    earlier = _earlier_portfolio(workspace, mode, day)
    if earlier is not None:
        listed_now = _ids_by_file(portfolio)
        listed_then = _ids_by_file(earlier)
        for file, expected in _ids_by_file(earlier.on(day)).items():
            listed = listed_now.get(file, expected[:0])
            lost = len(expected.difference(listed)) - len(listed.difference(listed_then[file]))
            if lost > 0 and lost >= SUDDEN_DROP_SHARE * len(expected):
                warnings[file] = (
                    f"portfolio/{file}.csv has lost {lost:,} of {len(expected):,} rows since the last bid. If that is "
                    "an accident, restore it and run again. To take out a home or a device, keep its row and set "
                    "leaves_on."
                )
    return [Notice.warning("portfolio_shrank", text) for text in warnings.values()]


def _earlier_portfolio(workspace: OpenedWorkspace, mode: str, day: date) -> Portfolio | None:
    """Return the portfolio of the latest stored bid up to `day`, or failing that of the first one after it.

    A live day's own bid comes last, so that every run for that day repeats the warning.
    """
    days = workspace.lake.days("decisions", mode)
    if not days:
        return None
    latest = day - timedelta(1) if mode == "live" else day
    nearest = max((other for other in days if other <= latest), default=days[0])
    column = "terms" if mode == "live" else "snapshot"
    try:
        snapshots = workspace.lake.read("decisions", nearest, nearest, mode).reindex(columns=[column])[column].dropna()
        return with_config_snapshot(workspace, snapshots.iloc[0]).portfolio if len(snapshots) else None
    except (InputError, OSError):  # A damaged record must not stop a bid for the sake of a warning.
        return None


def _ids_by_file(portfolio: Portfolio) -> dict[str, pd.Index]:
    devices = {kind.file: pd.Index(table.device_id) for kind, table in portfolio.tables.items()}
    return {"homes": pd.Index(portfolio.homes.home_id), **devices}
