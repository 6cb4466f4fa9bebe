"""Instants: times as whole microseconds since 1970 UTC, the form in which rows are compared and put on a grid."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Instants = NDArray[np.int64]

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

UNSTATED = int(np.iinfo(np.int64).min)
"""A missing time. It is the integer behind NaT, and sorts before every real time."""
FOREVER = int(np.iinfo(np.int64).max)
UTC_TIME = "datetime64[us, UTC]"


def instant(moment: pd.Timestamp | None) -> int:
    """Convert a timestamp to an instant. None becomes FOREVER."""
    return FOREVER if moment is None else moment.tz_convert("UTC").value // 1000


def instants(times: pd.Series | pd.DatetimeIndex) -> Instants:
    """Convert timestamps to instants. A missing time becomes UNSTATED."""
    if isinstance(times.dtype, pd.DatetimeTZDtype):  # The usual case, in a tenth of the time.
        return times.to_numpy("datetime64[us]").view(np.int64)
    return pd.DatetimeIndex(times).as_unit("us").asi8


def timestamps(values: Any) -> pd.DatetimeIndex:
    """Convert instants to UTC timestamps."""
    return pd.DatetimeIndex(np.asarray(values, np.int64).view("datetime64[us]"), tz="UTC")
