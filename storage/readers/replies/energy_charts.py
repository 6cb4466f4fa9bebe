"""Day-ahead prices from Energy-Charts.

{"unix_seconds": [1759183200, ...], "price": [92.5, ...], "unit": "EUR / MWh"}
"""

from typing import Any

import numpy as np
import pandas as pd

from storage.readers.replies.markup import RefusalError, ReplyError, with_utc_intervals
from storage.readers.times.parsing import HOUR_SECONDS
from storage.readers.times.steps import infer_steps
from storage.readers.units import price_unit


def states_unit(reply: Any) -> bool:
    """Return whether the reply names its unit. If not, it is EUR/MWh, as the service documents."""
    return str(reply.get("unit") or "").strip().lower() not in ("", "no unit")


def day_ahead_prices(reply: Any) -> pd.DataFrame:
    """Return the prices with their intervals, whose lengths follow from the spacing of the times."""
    try:
        starts = np.array(reply["unix_seconds"] or [], dtype=float)
        prices = np.array(reply["price"] or [], dtype=float)
    except (KeyError, TypeError, ValueError):
        raise ReplyError("has no lists unix_seconds and price") from None
    if starts.ndim != 1 or starts.shape != prices.shape or not ((starts > 0) & (starts < 2**32)).all():
        raise ReplyError("does not have one price for each time")
    unit = price_unit(str(reply["unit"]) if states_unit(reply) else "EUR/MWh")
    if unit is None:
        raise RefusalError(f"has prices in {str(reply['unit'])[:20]}, not in EUR/MWh")
    one_series = np.zeros(len(starts), dtype=int)
    steps = infer_steps(starts, one_series, max_step_seconds=HOUR_SECONDS) if len(starts) else starts
    table = pd.DataFrame({"start": starts, "end": starts + steps, "price_eur_per_mwh": prices * unit.factor})
    return with_utc_intervals(table.dropna())
