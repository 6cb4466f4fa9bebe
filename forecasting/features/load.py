"""Features of load: the calendar, recent days as shares of the usual, and the weather against that of those days."""

from datetime import timedelta

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Mask, known_mean, known_quantiles, ratio
from forecasting.features.rows import MEMORY_DAYS, Rows, Timeline
from forecasting.price.days import public_holidays
from forecasting.site import EPOCH, Site, weekday

SCALE_DAYS = 14


def days_off(site: Site, first: int, count: int) -> Mask:
    """Weekends and public holidays, for `count` days from the day numbered `first`."""
    holidays = public_holidays(site.zone, EPOCH + timedelta(days=first), count)
    return holidays | (weekday(first + np.arange(count)) >= 5)


def load_rows(line: Timeline) -> Rows:
    """The scale is the mean of the latest 14 known days at that time of day."""
    per_hour = line.site.steps_per_hour
    past = line.past(line.values, MEMORY_DAYS)
    usual = line.across_slots(known_mean(past[:, :, :SCALE_DAYS], axis=2), per_hour // 4)
    level = known_mean(usual, axis=1)[:, None]
    scale = np.fmax(np.where(np.isfinite(usual), usual, level), 0.05 * level)

    def share(table: Floats, hours: int = 0) -> Floats:
        reach = max(hours * per_hour, per_hour // 2)
        return line.steps(ratio(line.across_slots(table, reach), line.across_slots(scale, reach)))

    def daily_share(days: int, slots: slice = slice(None)) -> Floats:
        return line.steps(known_mean(ratio(known_mean(past[:, slots, :days], axis=2), scale[:, slots]), axis=1))

    first, days = int(line.clock.day[0]), len(past)
    off, date = days_off(line.site, first - 2, days + 4), line.site.home_days(pd.DatetimeIndex(line.readings.index))
    earlier = line.origin[:, None] - np.arange(MEMORY_DAYS)
    same_kind = off[np.maximum(earlier, 0) + 2] == off[2:-2, None]
    same_weekday = (np.arange(days)[:, None] - earlier) % 7 == 0
    alike = known_mean(np.where(same_kind[:, None], past, np.nan), axis=2)
    weekly = known_mean(np.where(same_weekday[:, None], past, np.nan), axis=2)
    month, week = known_mean(past, axis=2), known_mean(past[:, :, :7], axis=2)
    hour, day_of_week = line.clock.slot / per_hour, weekday(date)
    light = np.clip(line.sun["elevation"].to_numpy(), -10, 20)
    features = {
        "hour": hour,
        "hour_sine": np.sin(hour * np.pi / 12),
        "hour_cosine": np.cos(hour * np.pi / 12),
        "weekday": day_of_week,
        "day_off": off[date - first + 2],
        "sunday": off[date - first + 2] & (day_of_week != 5),
        "before_day_off": off[date - first + 3],
        "after_day_off": off[date - first + 1],
        "profile": line.steps(ratio(scale, level)),
        "smooth_profile": line.steps(ratio(line.across_slots(scale, per_hour), scale)),
        "latest": line.steps(ratio(past[:, :, 0], scale)),
        "latest_nearby": share(past[:, :, 0], hours=2),
        "three_days": share(known_mean(past[:, :, :3], axis=2), hours=1),
        "week": share(week),
        "week_median": line.steps(ratio(known_quantiles(past[:, :, :7], np.array([0.5]))[:, :, 0], scale)),
        "month": line.steps(ratio(month, scale)),
        "month_median": line.steps(ratio(known_quantiles(past, np.array([0.5]))[:, :, 0], scale)),
        "scatter": share(known_mean(np.abs(past - month[:, :, None]), axis=2)),
        "alike": share(alike),
        "alike_nearby": share(alike, hours=2),
        "weekly": share(weekly),
        "weekly_nearby": share(weekly, hours=2),
        "latest_day": daily_share(1),
        "latest_evening": daily_share(1, slice(18 * per_hour, None)),
        "latest_days": daily_share(3),
        "latest_week": daily_share(7),
        "light": light,
        "light_change": light - _usual(line, light, SCALE_DAYS),
    }
    for name in line.weather.columns:
        values = line.weather[name].to_numpy(dtype=float)
        change = values - _usual(line, values, SCALE_DAYS)
        features[f"weather:{name}:change"] = line.smoothed(change, 1)
        if name in ("temperature_c", "ghi_w_per_m2"):
            features[f"weather:{name}"] = values
            features[f"weather:{name}:day_change"] = line.daily_mean(change)
        if name == "temperature_c":
            inertia = pd.Series(values).rolling(24 * per_hour, min_periods=1).mean().to_numpy()
            features["temperature_inertia"] = inertia
            features["temperature_inertia_change"] = inertia - _usual(line, inertia, SCALE_DAYS)
            features["temperature_since_latest"] = line.daily_mean(values - _usual(line, values, 1))
            features["temperature_since_days"] = line.daily_mean(values - _usual(line, values, 3))
            cold = np.maximum(16 - (values + inertia) / 2, 0) + 5
            features["heating"] = cold / _usual(line, cold, SCALE_DAYS)
            features["heating_since_days"] = features["latest_days"] * line.daily_mean(cold / _usual(line, cold, 3))
    steps = line.steps(scale)
    return Rows(pd.DataFrame(features, index=line.readings.index), steps, line.values, line.clock.day, steps > 0)


def _usual(line: Timeline, values: Floats, days: int) -> Floats:
    return line.steps(known_mean(line.past(values, days), axis=2))
