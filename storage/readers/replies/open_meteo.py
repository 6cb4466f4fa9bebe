"""The replies of Open-Meteo."""

from typing import Any

import numpy as np
import pandas as pd

from storage.readers.replies.markup import RefusalError, ReplyError, TooLargeError

# Radiation is the mean of the hour before its time. The rest is the state at its time.
MEANS = {"shortwave_radiation": "ghi_w_per_m2", "direct_radiation": "direct_w_per_m2"}
STATES = {"temperature_2m": "temperature_c", "cloud_cover": "cloud_cover_pct", "relative_humidity_2m": "humidity_pct"}
WIND = {"wind_speed_100m": "wind_100m_km_per_h"}
_HOUR = pd.Timedelta(hours=1)


def hourly_weather(reply: Any, suffix: str = "", with_wind: bool = False) -> pd.DataFrame:
    """Hourly means, from the variables whose names end in `suffix`. A state is averaged over the hour's two ends."""
    if isinstance(reply, dict) and reply.get("error"):
        reason = str(reply.get("reason"))
        raise (TooLargeError if "too much data" in reason else RefusalError)(f"is a refusal: {reason}")
    instant = STATES | WIND if with_wind else STATES
    try:
        hourly = reply["hourly"]
        found = {
            own: np.array(hourly[name + suffix], dtype=float)
            for name, own in (MEANS | instant).items()
            if name + suffix in hourly
        }
        values = pd.DataFrame(found, _times(hourly["time"], reply.get("utc_offset_seconds", 0)))
        states = values.filter(instant.values())
        before = states.reindex(values.index - _HOUR).set_axis(values.index)
        if "F" in reply.get("hourly_units", {}).get(f"temperature_2m{suffix}", ""):
            states, before = (
                each.assign(temperature_c=(each["temperature_c"] - 32) / 1.8) for each in (states, before)
            )
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise ReplyError("has no hourly values that fit their times") from None
    if not {"ghi_w_per_m2", "temperature_c"} <= set(values):
        raise ReplyError(f"lacks shortwave_radiation{suffix} or temperature_2m{suffix}")
    values[list(states)] = ((states + before.fillna(states)) / 2).round(3)
    values = values.dropna(subset=["ghi_w_per_m2", "temperature_c"])
    return pd.DataFrame({"start": values.index - _HOUR, "end": values.index, **values.reset_index(drop=True)})


def _times(times: list[Any], offset_seconds: int) -> pd.DatetimeIndex:
    """A reply in a named zone has one offset throughout, even across a clock change."""
    if times and not isinstance(times[0], str):
        return pd.to_datetime(times, unit="s", utc=True).as_unit("us")
    return (pd.to_datetime(times, format="ISO8601", utc=True) - pd.Timedelta(seconds=offset_seconds)).as_unit("us")
