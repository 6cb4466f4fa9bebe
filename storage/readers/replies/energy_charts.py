"""The replies of Energy-Charts."""

from typing import Any

import numpy as np
import pandas as pd

from storage.readers.replies.markup import RefusalError, ReplyError
from storage.readers.times.steps import HOUR_SECONDS, infer_steps
from storage.readers.units import price_unit


def states_unit(reply: Any) -> bool:
    """Where it does not, the unit is the one that the service documents, EUR/MWh."""
    return str(reply.get("unit") or "").strip().lower() not in ("", "no unit")


def day_ahead_prices(reply: Any) -> pd.DataFrame:
    """The reply gives no step, so that comes from the spacing of its times."""
    try:
        starts, prices = np.array(reply["unix_seconds"] or [], dtype=float), np.array(reply["price"] or [], dtype=float)
    except (KeyError, TypeError, ValueError):
        raise ReplyError("has no lists unix_seconds and price") from None
    if starts.ndim != 1 or starts.shape != prices.shape or not ((starts > 0) & (starts < 2**32)).all():
        raise ReplyError("does not have one price for each time")
    unit = price_unit(str(reply["unit"]) if states_unit(reply) else "EUR/MWh")
    if unit is None:
        raise RefusalError(f"has prices in {str(reply['unit'])[:20]}, not in EUR/MWh")
    steps = infer_steps(starts, np.zeros(len(starts), dtype=int), HOUR_SECONDS) if len(starts) else starts
    table = pd.DataFrame({"start": starts, "end": starts + steps, "price_eur_per_mwh": prices * unit.factor}).dropna()
    return table.assign(
        **{edge: pd.to_datetime(table[edge], unit="s", utc=True).dt.as_unit("us") for edge in ("start", "end")}
    )
