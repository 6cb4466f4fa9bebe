"""Weather from Open-Meteo.

{"utc_offset_seconds": 0, "hourly_units": {...}, "hourly": {"time": [...], "temperature_2m": [...], ...}}
"""

from typing import Any

import numpy as np
import pandas as pd

from storage.readers.replies.markup import RefusalError, ReplyError, TooLargeError

# Open-Meteo's variables and flexbid's columns. MEANS are over the hour before their time, and the others hold at it.
MEANS = {"shortwave_radiation": "ghi_w_per_m2", "direct_radiation": "direct_w_per_m2"}
STATES = {"temperature_2m": "temperature_c", "cloud_cover": "cloud_cover_pct", "relative_humidity_2m": "humidity_pct"}
WIND = {"wind_speed_100m": "wind_100m_km_per_h"}
_REQUIRED = ["ghi_w_per_m2", "temperature_c"]
_HOUR = pd.Timedelta(hours=1)


def hourly_weather(reply: Any, suffix: str = "", with_wind: bool = False) -> pd.DataFrame:
    """Return hourly means of the variables whose names end in `suffix`.

    An instantaneous variable is averaged over the start and the end of its hour.
    """
    _raise_if_refusal(reply)
    instantaneous = STATES | WIND if with_wind else STATES
    try:
        hourly = reply["hourly"]
        columns = {
            column: np.array(hourly[variable + suffix], dtype=float)
            for variable, column in (MEANS | instantaneous).items()
            if variable + suffix in hourly
        }
        values = pd.DataFrame(columns, index=_utc_times(hourly["time"], reply.get("utc_offset_seconds", 0)))
        if "F" in reply.get("hourly_units", {}).get(f"temperature_2m{suffix}", ""):
            values["temperature_c"] = (values["temperature_c"] - 32) / 1.8
        at_end = values.filter(instantaneous.values())
        at_start = at_end.reindex(values.index - _HOUR).set_axis(values.index)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise ReplyError("has no hourly values that fit their times") from None
    if not set(_REQUIRED) <= set(values):
        raise ReplyError(f"lacks shortwave_radiation{suffix} or temperature_2m{suffix}")
    values[list(at_end)] = ((at_end + at_start.fillna(at_end)) / 2).round(3)
    values = values.dropna(subset=_REQUIRED)
    return pd.DataFrame({"start": values.index - _HOUR, "end": values.index, **values.reset_index(drop=True)})


def _raise_if_refusal(reply: Any) -> None:
    if isinstance(reply, dict) and reply.get("error"):
        reason = str(reply.get("reason"))
        error_type = TooLargeError if "too much data" in reason else RefusalError
        raise error_type(f"is a refusal: {reason}")


def _utc_times(times: list[Any], offset_seconds: int) -> pd.DatetimeIndex:
    """Parse Unix or local times. Local ones have one offset throughout the reply, even across a clock change."""
    if times and not isinstance(times[0], str):
        return pd.to_datetime(times, unit="s", utc=True).as_unit("us")
    return (pd.to_datetime(times, format="ISO8601", utc=True) - pd.Timedelta(seconds=offset_seconds)).as_unit("us")
