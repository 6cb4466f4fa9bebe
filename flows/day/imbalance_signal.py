"""Lets the last published imbalance price decide how hard delivery corrects.

The grid's imbalance persists for a while. After a high price a shortage is likely to be expensive, and after a low
price a surplus is. Only the premium of that side rises and neither ever falls, so a step ends at most as far from its
position as it would without the signal.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from optimization.arrays import Floats
from optimization.market.terms import Terms
from storage.inputs.instants import instant, instants
from storage.inputs.store import stored_rows
from storage.known import known_at
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

MAX_AGE = pd.Timedelta(minutes=30)
"""A price whose interval ended longer before a step is ignored. Little of its spread persists by then."""
_LOOK_BACK = pd.Timedelta(hours=2)
"""Reaches the start of any row that is recent enough for the day's first step."""


def last_published_spread(workspace: OpenedWorkspace, starts: pd.DatetimeIndex, as_of: pd.Timestamp | None) -> Floats:
    """Return, for each step, how far the last imbalance price lay above the day-ahead price of its time, in EUR/MWh.

    That is the middle of the short and the long price of the latest interval that was over and published when the step
    began, and by `as_of`. The result is NaN where no price is recent enough.
    """
    first = starts[0] - _LOOK_BACK
    rows = stored_rows(workspace, "imbalance", first, starts[-1])
    day_ahead = known_at(workspace, as_of, first, starts[-1]).prices
    middle = (rows["short_price_eur_per_mwh"] + rows["long_price_eur_per_mwh"]) / 2
    spread = middle.to_numpy(float) - day_ahead.reindex(rows["start"], method="ffill").to_numpy(float)
    end = instants(rows["end"])
    known_from = np.maximum(instants(rows["available_at"]), end)

    result = np.full(len(starts), np.nan)
    for step, start in enumerate(starts):
        is_known = known_from <= min(instant(start), instant(as_of))
        usable = np.flatnonzero(is_known & (end >= instant(start - MAX_AGE)) & ~np.isnan(spread))
        if len(usable):
            # The rows are in the order in which they supersede each other, so the last of an interval counts.
            latest = usable[end[usable] == end[usable].max()][-1]
            result[step] = spread[latest]
    return result


def with_expected_spread(terms: Terms, spread_eur_per_mwh: Floats) -> Terms:
    """Add a positive spread to each step's premium for being short, and a negative one to its discount for surplus."""
    return replace(
        terms,
        planning_short_eur_per_mwh=terms.planning_short_eur_per_mwh + np.maximum(spread_eur_per_mwh, 0),
        planning_long_eur_per_mwh=terms.planning_long_eur_per_mwh + np.maximum(-spread_eur_per_mwh, 0),
    )


def late_price_notices(workspace: OpenedWorkspace, starts: pd.DatetimeIndex) -> list[Notice]:
    """Warn if no imbalance price came in time for any of these steps."""
    if not np.isnan(last_published_spread(workspace, starts, None)).all():
        return []
    text = (
        "On some days no imbalance price was known in time, so imbalance_price_weight had no effect. State the delay "
        "in the files' available_at, or as imbalance_minutes_after in [availability]."
    )
    return [Notice.warning("late_imbalance_prices", text)]
