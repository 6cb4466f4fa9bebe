"""How a home's use of electricity rises with the cold: the energy signature, a line in heating degrees."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, known_mean, ratio
from forecasting.site import Site

HEATING_LIMIT_C = 15.5
INERTIA = 0.3
"""The weight of the day before in the temperature that a building feels."""
HALF_LIFE_DAYS = 14.0
PRIOR_WEIGHT = 30.0
"""In days times squared kelvins: a week that varies by 2 K says as much about the slope as the prior does."""
SLOPE_PER_RATING = 0.012
"""A typical pump's mean power for each heating degree, as a share of its rating."""


@dataclass(frozen=True)
class Signature:
    """By home: the mean power of a day is `base_kw + slope_kw_per_k × degrees`."""

    base_kw: Floats
    slope_kw_per_k: Floats

    def mean_kw(self, degrees: Floats) -> Floats:
        """[home, ...]"""
        return (self.base_kw + np.multiply.outer(degrees.T, self.slope_kw_per_k)).T

    def heating_share(self, degrees: Floats) -> Floats:
        """[home, step]: the part that the cold explains; none where the temperature is unknown."""
        return ratio(np.multiply.outer(self.slope_kw_per_k, degrees), self.mean_kw(degrees), otherwise=0.0)


def heating_degrees(site: Site, weather: pd.DataFrame, days: Ints) -> Floats:
    """For the numbered days. One with no temperature takes the latest before it, and is NaN only if there is none."""
    temperature = weather.reindex(columns=["temperature_c"]).iloc[:, 0].astype(float)
    by_day = temperature.groupby(site.clock(pd.DatetimeIndex(weather.index)).day)
    means = by_day.mean().where(by_day.count() >= 12 * site.steps_per_hour).dropna()
    today, before = (means.reindex(days - back, method="ffill").to_numpy() for back in (0, 1))
    return np.maximum(HEATING_LIMIT_C - today - INERTIA * np.nan_to_num(before - today), 0)


def fit_signature(daily_kw: Floats, degrees: Floats, power_kw: Floats, heating_share: float) -> Signature:
    """From [home, day] means, the latest last, by least squares that weigh recent days more.

    Where the temperature varied little the slope stays near its prior: that about `heating_share` of the energy went
    into heating, or in mild weather what is typical of a pump of that rating.
    """
    known = np.isfinite(daily_kw + degrees)
    weight = known * 0.5 ** (np.arange(len(degrees))[::-1] / HALF_LIFE_DAYS)
    x, y = np.nan_to_num(degrees), np.nan_to_num(daily_kw)
    mean_x, mean_y = (ratio((weight * each).sum(axis=1), weight.sum(axis=1), otherwise=0.0) for each in (x, y))
    prior = (heating_share * mean_y * mean_x + 4 * SLOPE_PER_RATING * power_kw) / (mean_x**2 + 4)
    apart = x - mean_x[:, None]
    slope = ((weight * apart * y).sum(axis=1) + PRIOR_WEIGHT * prior) / ((weight * apart**2).sum(axis=1) + PRIOR_WEIGHT)
    slope = np.clip(slope, 0, (1 + heating_share) / 2 * ratio(mean_y, mean_x, otherwise=np.inf))
    return Signature(mean_y - slope * mean_x, slope)


def load_signature(daily_kw: Floats, degrees: Floats, power_kw: Floats) -> Signature:
    """Of a home's whole load, with its heat pump in it."""
    return fit_signature(daily_kw, degrees, power_kw, heating_share=0.5)


def heat_pump_part(load_kwh: Floats, share: Floats, most_kwh: Floats) -> Floats:
    """Of [home, ..., step] loads, from [home, step] shares and what each pump can take in a step."""
    between = (slice(None), *[None] * (load_kwh.ndim - 2))
    return np.clip(load_kwh * share[between], 0, most_kwh[between][..., None]).astype(load_kwh.dtype)


def estimate_heat_pumps(
    site: Site, past_kwh: pd.DataFrame, load_kwh: pd.DataFrame, weather: pd.DataFrame, power_kw: pd.Series
) -> pd.DataFrame:
    """The pumps' part of `load_kwh`, for the homes of `power_kw`, by the signature of their earlier load `past_kwh`.

    Frames have a column a home. It is an estimate, and the same that the forecast makes.
    """
    past, now = (site.clock(pd.DatetimeIndex(frame.index)) for frame in (past_kwh, load_kwh))
    before, load = (frame.reindex(columns=power_kw.index).to_numpy(float).T for frame in (past_kwh, load_kwh))
    daily_kw, power = known_mean(past.by_day(before), axis=2) * site.steps_per_hour, power_kw.to_numpy(float)
    signature = load_signature(daily_kw, heating_degrees(site, weather, np.unique(past.day)), power)
    share = signature.heating_share(heating_degrees(site, weather, now.day))
    return pd.DataFrame(heat_pump_part(load, share, power / site.steps_per_hour).T, load_kwh.index, power_kw.index)
