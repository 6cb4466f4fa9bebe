"""The features of load and of PV. Those of a step use only the readings that were known at its gate closure.

Readings enter as shares of a scale, which is the usual load or the recent best PV at that time of day. A `past` table
is [day, slot, age], as `Timeline.past` returns it. The order of the features is part of a fitted model.
"""

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Mask, nan_mean, nan_quantiles, ratio
from forecasting.history import LOOKBACK_DAYS
from forecasting.models.timeline import FeatureRows, Timeline
from forecasting.site import days_off, weekday

LOAD_SCALE_DAYS = 14
PV_SCALE_DAYS = 20
GHI = "ghi_w_per_m2"
TEMPERATURE = "temperature_c"
DAY_OFF_MARGIN = 2
"""The days off are listed for this many days on either side of the timeline."""
TWILIGHT_W_PER_M2 = 20
"""Added to both sides of a ratio of irradiances, so that it stays near one around sunrise and sunset."""
PV_PERSISTENCE_FEATURES = ("latest", "week", "week_best", "month", "ghi_latest", "temperature_change")
"""Next to an irradiance forecast, these do little but identify the day, so a flexible learner overfits on them."""

FeatureColumns = dict[str, np.ndarray]


def load_features(timeline: Timeline) -> FeatureRows:
    """Describe each step by the calendar, the recent load, and the weather compared with that of recent days.

    The scale is the mean of the latest 14 known days at that time of day, and at least 5 % of their overall mean.
    """
    past = timeline.past(timeline.values, LOOKBACK_DAYS)
    profile = _smooth_slots(nan_mean(past[:, :, :LOAD_SCALE_DAYS], axis=2), timeline.site.steps_per_hour // 4)
    level = nan_mean(profile, axis=1)[:, None]
    scale = np.fmax(np.where(np.isfinite(profile), profile, level), 0.05 * level)

    is_off = days_off(
        timeline.site, int(timeline.clock.day[0]) - DAY_OFF_MARGIN, int(timeline.day[-1]) + 1 + 2 * DAY_OFF_MARGIN
    )
    features = _calendar_features(timeline, is_off) | _recent_load_features(timeline, past, scale, level, is_off)
    # Lamps follow the sun only while it is near the horizon.
    daylight = np.clip(timeline.sun["elevation"].to_numpy(), -10, 20)
    features["light"] = daylight
    features["light_change"] = daylight - timeline.past_mean(daylight, LOAD_SCALE_DAYS)
    for name in timeline.weather.columns:
        values = timeline.weather[name].to_numpy(dtype=float)
        anomaly = values - timeline.past_mean(values, LOAD_SCALE_DAYS)
        features[f"weather:{name}:change"] = timeline.smoothed(anomaly, 1)
        if name in (TEMPERATURE, GHI):
            features[f"weather:{name}"] = values
            features[f"weather:{name}:day_change"] = timeline.daily_mean(anomaly)
        if name == TEMPERATURE:
            features |= _heating_features(timeline, values, features["latest_days"])

    step_scale = timeline.to_steps(scale)
    return _as_rows(timeline, features, step_scale, active=step_scale > 0)


def _calendar_features(timeline: Timeline, is_off: Mask) -> FeatureColumns:
    hour = timeline.clock.slot / timeline.site.steps_per_hour
    home_day = timeline.site.home_days(pd.DatetimeIndex(timeline.readings.index))
    day_of_week = weekday(home_day)
    position = home_day - int(timeline.clock.day[0]) + DAY_OFF_MARGIN
    return {
        "hour": hour,
        "hour_sine": np.sin(hour * np.pi / 12),
        "hour_cosine": np.cos(hour * np.pi / 12),
        "weekday": day_of_week,
        "day_off": is_off[position],
        "sunday": is_off[position] & (day_of_week != 5),  # holidays too
        "before_day_off": is_off[position + 1],
        "after_day_off": is_off[position - 1],
    }


def _recent_load_features(
    timeline: Timeline, past: Floats, scale: Floats, level: Floats, is_off: Mask
) -> FeatureColumns:
    """Return statistics of recent days as shares of `scale` [day, slot]. `level` [day, 1] is the daily mean load."""
    steps_per_hour = timeline.site.steps_per_hour

    def share(table: Floats) -> Floats:
        return timeline.to_steps(ratio(table, scale))

    def smoothed_share(table: Floats, hours: int = 0) -> Floats:
        radius = max(hours * steps_per_hour, steps_per_hour // 2)
        return timeline.to_steps(ratio(_smooth_slots(table, radius), _smooth_slots(scale, radius)))

    def daily_share(days: int, slots: slice = slice(None)) -> Floats:
        return timeline.to_steps(nan_mean(ratio(nan_mean(past[:, slots, :days], axis=2), scale[:, slots]), axis=1))

    def median(table: Floats) -> Floats:
        return nan_quantiles(table, np.array([0.5]))[:, :, 0]

    day = timeline.table_days[:, None]
    past_day = timeline.origin[:, None] - np.arange(LOOKBACK_DAYS)  # [day, age]
    is_same_type = is_off[np.maximum(past_day, 0) + DAY_OFF_MARGIN] == is_off[day + DAY_OFF_MARGIN]
    is_same_weekday = (day - past_day) % 7 == 0
    same_type = nan_mean(np.where(is_same_type[:, None], past, np.nan), axis=2)
    same_weekday = nan_mean(np.where(is_same_weekday[:, None], past, np.nan), axis=2)
    month = nan_mean(past, axis=2)
    return {
        "profile": timeline.to_steps(ratio(scale, level)),
        "smooth_profile": share(_smooth_slots(scale, steps_per_hour)),
        "latest": share(past[:, :, 0]),
        "latest_nearby": smoothed_share(past[:, :, 0], hours=2),
        "three_days": smoothed_share(nan_mean(past[:, :, :3], axis=2), hours=1),
        "week": smoothed_share(nan_mean(past[:, :, :7], axis=2)),
        "week_median": share(median(past[:, :, :7])),
        "month": share(month),
        "month_median": share(median(past)),
        "mean_deviation": smoothed_share(nan_mean(np.abs(past - month[:, :, None]), axis=2)),
        "same_type": smoothed_share(same_type),
        "same_type_nearby": smoothed_share(same_type, hours=2),
        "same_weekday": smoothed_share(same_weekday),
        "same_weekday_nearby": smoothed_share(same_weekday, hours=2),
        "latest_day": daily_share(1),
        "latest_evening": daily_share(1, slice(18 * steps_per_hour, None)),
        "latest_days": daily_share(3),
        "latest_week": daily_share(7),
    }


def _heating_features(timeline: Timeline, temperature: Floats, three_day_share: Floats) -> FeatureColumns:
    # A building responds to the mean of the last 24 hours as well as to the present temperature.
    inertia = pd.Series(temperature).rolling(timeline.site.steps_per_day, min_periods=1).mean().to_numpy()
    # Heating degrees below 16 °C, plus 5 so that their ratios stay near one in mild weather.
    degrees = np.maximum(16 - (temperature + inertia) / 2, 0) + 5
    return {
        "temperature_inertia": inertia,
        "temperature_inertia_change": inertia - timeline.past_mean(inertia, LOAD_SCALE_DAYS),
        "temperature_since_latest": timeline.daily_mean(temperature - timeline.past_mean(temperature, 1)),
        "temperature_since_days": timeline.daily_mean(temperature - timeline.past_mean(temperature, 3)),
        "heating": degrees / timeline.past_mean(degrees, LOAD_SCALE_DAYS),
        "heating_since_days": three_day_share * timeline.daily_mean(degrees / timeline.past_mean(degrees, 3)),
    }


def pv_features(timeline: Timeline) -> FeatureRows:
    """Describe each step by the sun's position, the recent PV, the forecast irradiance and the other weather.

    The scale is the best of the latest 20 known days at that time of day, and at least 2 % of their peak.
    """
    past = timeline.past(timeline.values, LOOKBACK_DAYS)
    best = _recent_best(past)
    clear_sky = timeline.sun["clear_sky"].to_numpy()
    usual_clear_sky = timeline.past_mean(clear_sky, PV_SCALE_DAYS)

    def share(table: Floats) -> Floats:
        return timeline.to_steps(ratio(table, best))

    features = {
        "hour": timeline.clock.slot / timeline.site.steps_per_hour,
        "elevation": timeline.sun["elevation"].to_numpy(),
        "azimuth": timeline.sun["azimuth"].to_numpy(),
        "profile": timeline.to_steps(ratio(best, best.max(axis=1, keepdims=True))),
        "sun_change": ratio(clear_sky + TWILIGHT_W_PER_M2, usual_clear_sky + TWILIGHT_W_PER_M2),
        "latest": share(past[:, :, 0]),
        "week": share(nan_mean(past[:, :, :7], axis=2)),
        "week_best": share(np.fmax.reduce(past[:, :, :7], axis=2)),
        "month": share(nan_mean(past, axis=2)),
    }
    for name in timeline.weather.columns:
        values = timeline.weather[name].to_numpy(dtype=float)
        if name.endswith("_w_per_m2") and "thermal" not in name:
            features |= _irradiance_features(timeline, name, values, past, best)
        elif name == TEMPERATURE:
            features[f"weather:{name}"] = values
            features["temperature_change"] = values - timeline.to_steps(timeline.past(values, 1)[:, :, 0])
        else:
            # Weather models often get a cloud right and its timing wrong, so the neighbouring hours count too.
            features[f"weather:{name}"] = values
            features |= {f"weather:{name}:{hours:+}h": timeline.shifted(values, hours) for hours in (-1, 1)}
            features |= {f"weather:{name}:within_{hours}h": timeline.smoothed(values, hours) for hours in (2, 5)}

    scale = timeline.to_steps(best)
    return _as_rows(timeline, features, scale, active=~timeline.sun["night"].to_numpy() & (scale > 0))


def _recent_best(past: Floats) -> Floats:
    best = np.fmax.reduce(past[:, :, :PV_SCALE_DAYS], axis=2)
    return np.fmax(best, 0.02 * np.fmax.reduce(best, axis=1, keepdims=True))


def _irradiance_features(
    timeline: Timeline, name: str, values: Floats, past_pv: Floats, best_pv: Floats
) -> FeatureColumns:
    """Scale an irradiance as PV is scaled, so that their shares are nearly proportional at any tilt and season."""
    past = timeline.past(values, LOOKBACK_DAYS)
    best = timeline.to_steps(_recent_best(past))
    share = ratio(values, best)
    nearby_share = ratio(timeline.smoothed(values, 1), timeline.smoothed(best, 1))
    features: FeatureColumns = {f"weather:{name}:share": share, f"weather:{name}:nearby": nearby_share}
    if name != GHI:
        return features

    # PV per unit of irradiance at that time of day. The added 5 W/m² keep it finite at night.
    both_known = np.isfinite(past) & np.isfinite(past_pv)
    gain = ratio(np.where(both_known, past_pv, 0).sum(axis=2), np.where(both_known, past + 5, 0).sum(axis=2))
    clear_sky = timeline.sun["clear_sky"].to_numpy()

    def clear_sky_index(irradiance: Floats, clear: Floats) -> Floats:
        return (irradiance + TWILIGHT_W_PER_M2) / (clear + TWILIGHT_W_PER_M2)

    return features | {
        "ghi": values,
        "ghi_latest": ratio(timeline.to_steps(past[:, :, 0]), best),
        "expected": (values + 5) * timeline.to_steps(ratio(gain, best_pv)),
        "share_before": ratio(timeline.shifted(values, -1) + values, timeline.shifted(best, -1) + best),
        "share_after": ratio(timeline.shifted(values, 1) + values, timeline.shifted(best, 1) + best),
        "share_wide": ratio(timeline.smoothed(values, 3), timeline.smoothed(best, 3)),
        "share_day": ratio(timeline.daily_mean(values), timeline.daily_mean(best)),
        "clearness": clear_sky_index(values, clear_sky),
        "clearness_nearby": clear_sky_index(timeline.smoothed(values, 2), timeline.smoothed(clear_sky, 2)),
        "clearness_day": ratio(timeline.daily_mean(values), timeline.daily_mean(clear_sky)),
        "variability": ratio(timeline.smoothed(np.abs(share - nearby_share) * best, 2), timeline.smoothed(best, 2)),
    }


def _smooth_slots(table: Floats, radius: int) -> Floats:
    """Average a table [day, slot] over `radius` slots on either side, wrapping around midnight."""
    shifted_slots = np.arange(table.shape[1]) - np.arange(-radius, radius + 1)[:, None]  # [shift, slot]
    return nan_mean(np.take(table, shifted_slots, axis=1, mode="wrap"), axis=1)


def _as_rows(timeline: Timeline, features: FeatureColumns, scale: Floats, active: Mask) -> FeatureRows:
    steps = slice(timeline.first_step, None)
    values = np.array([column[steps] for column in features.values()], dtype=float)
    table = pd.DataFrame(values.T, timeline.readings.index[steps], pd.Index(list(features), dtype=object), copy=False)
    return FeatureRows(table, scale[steps], timeline.values[steps], timeline.clock.day[steps], active[steps])
