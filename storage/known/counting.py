"""Tells when a span has a new input. Stored rows are never changed or repeated, so a count is enough.

Unlike a digest of a view, it is the same under any later release, and whatever joins the portfolio later.
"""

import pandas as pd

from storage.inputs.instants import DAY, instant
from storage.inputs.kinds import KINDS, LONGEST_ROW_DAYS
from storage.inputs.store import Store
from storage.portfolio import Portfolio
from storage.workspace import Workspace


def count_rows(
    workspace: Workspace,
    kind: str,
    as_of: pd.Timestamp | None,
    first: pd.Timestamp,
    end: pd.Timestamp,
    portfolio: Portfolio,
) -> int:
    """The revisions known by `as_of` that touch [first, end), for the portfolio's homes and devices."""
    store, low, high, count = Store(workspace, KINDS[kind]), instant(first), instant(end), 0
    ids = {"home_id": pd.Index(portfolio.homes.home_id), "device_id": portfolio.devices.index}
    own = ids.get("".join(store.kind.ids))
    # An event with an end is filed only where it begins.
    reach = LONGEST_ROW_DAYS * DAY if store.kind.end and not store.kind.is_series else 0
    for partition in store.partitions(low - reach, high):
        for rows in (piece.known_by(instant(as_of)) for piece in store.pieces(partition)):
            touching = (rows.start < high) & (rows.end > low)
            count += int(
                (touching if own is None else touching & (own.get_indexer(rows.ids) >= 0)[rows.id_codes]).sum()
            )
    return count
