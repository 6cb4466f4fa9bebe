"""Which of a desk's confirmed fills are current.

Fills add up. A later ingest replaces the fills that it overlaps in the same auction, unless both have a `trade_id` and
the two differ. So a file with ids adds to or corrects single fills, and one without states its products in full.
"""

import numpy as np
import pandas as pd

from storage.inputs.instants import instants
from storage.tables import expand_ranges


def current_fills(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the fills that nothing replaces. `rows` are in the order in which they supersede each other."""
    rows = rows.assign(trade_id=rows.trade_id.fillna(""))
    versions = rows.groupby(["auction", "trade_id", "start"])[["available_at", "revision"]]
    rows = rows[(versions.transform("last") == rows[["available_at", "revision"]]).all(axis=1)]
    if rows.revision.nunique() > 1:
        rows = rows[~_is_replaced(rows)]
    return rows.sort_values(["auction", "start", "end", "trade_id", "volume_kwh", "price_eur_per_mwh"])


def _is_replaced(rows: pd.DataFrame) -> np.ndarray:
    """Cut time at every start and end, and compare each fill with the newest ones in each of its pieces."""
    start = instants(rows.start)
    end = instants(rows.end)
    edges = np.union1d(start, end)
    row, piece = expand_ranges(edges.searchsorted(start), edges.searchsorted(end))
    pieces = rows[["auction", "trade_id", "revision"]].iloc[row].reset_index(drop=True).assign(piece=piece)
    has_id = pieces.trade_id != ""
    product = [pieces.auction, pieces.piece]

    newest = pieces.revision.groupby(product).transform("max")
    newest_without_id = pieces.revision.mask(has_id, 0).groupby(product).transform("max")
    newest_of_own_id = pieces.revision.groupby([*product, pieces.trade_id]).transform("max")
    rival = np.where(has_id, np.maximum(newest_without_id, newest_of_own_id), newest)
    return np.bincount(row, weights=rival > pieces.revision, minlength=len(rows)) > 0
