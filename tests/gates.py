"""The day-ahead gate under the default settings, worked out apart from the code under test."""

from datetime import timedelta

import pandas as pd


def gate_closure(day):
    """Return noon Central European time on the day before delivery, in UTC."""
    return pd.Timestamp(f"{day - timedelta(1)} 12:00", tz="Europe/Brussels").tz_convert("UTC")
