"""Which of a desk's confirmed fills are current.

Fills add up. A later ingest replaces the fills that it overlaps in the same auction, unless both have a `trade_id` and
the two differ. So a file with ids adds to or corrects single fills, and one without states its products in full.
Confirmed reserve awards follow the same rule, with `product` and `award_id`.
"""

import numpy as np
import pandas as pd

from storage.input_kinds import InputKind
from storage.inputs.instants import instants
from storage.tables import expand_ranges


def current_fills(rows: pd.DataFrame, kind: InputKind) -> pd.DataFrame:
    """Return the fills that nothing replaces. `rows` are in the order in which they supersede each other."""
    (market,) = kind.ids
    (own_id,) = kind.labels
    rows = rows.assign(**{own_id: rows[own_id].fillna("")})
    versions = rows.groupby([market, own_id, "start"])[["available_at", "revision"]]
    rows = rows[(versions.transform("last") == rows[["available_at", "revision"]]).all(axis=1)]
    if rows.revision.nunique() > 1:
        rows = rows[~_is_replaced(rows, market, own_id)]
    return rows.sort_values([market, "start", "end", own_id, *kind.values])


def _is_replaced(rows: pd.DataFrame, market: str, own_id: str) -> np.ndarray:
    """Cut time at every start and end, and compare each fill with the newest ones in each of its pieces."""
    start = instants(rows.start)
    end = instants(rows.end)
    edges = np.union1d(start, end)
    row, piece = expand_ranges(edges.searchsorted(start), edges.searchsorted(end))
    pieces = rows[[market, own_id, "revision"]].iloc[row].reset_index(drop=True).assign(piece=piece)
    has_id = pieces[own_id] != ""
    product = [pieces[market], pieces.piece]

    newest = pieces.revision.groupby(product).transform("max")
    newest_without_id = pieces.revision.mask(has_id, 0).groupby(product).transform("max")
    newest_of_own_id = pieces.revision.groupby([*product, pieces[own_id]]).transform("max")
    rival = np.where(has_id, np.maximum(newest_without_id, newest_of_own_id), newest)
    return np.bincount(row, weights=rival > pieces.revision, minlength=len(rows)) > 0
