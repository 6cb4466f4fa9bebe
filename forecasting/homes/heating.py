"""The energy signature: a home's daily mean power as a line in heating degrees.

It adjusts a heat pump's past days to the forecast temperature, and estimates the demand of a pump with no meter.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, nan_mean, ratio
from forecasting.names import HEAT_PUMP
from forecasting.site import Site

HEATING_LIMIT_C = 15.5
"""The outdoor temperature above which no heating is needed. Heating degrees are the kelvins below it."""
INERTIA = 0.3
"""The weight of the previous day in a building's effective outdoor temperature."""
HALF_LIFE_DAYS = 14.0
PRIOR_WEIGHT = 30.0
"""In days × K²: a week that varies by 2 K says about as much about the slope as the prior does."""
SLOPE_PER_RATING = 0.012
"""A typical pump's mean power per heating degree, as a share of its rated power."""
MILD_DEGREES = 2
"""With fewer heating degrees on average, the prior slope follows the pump's rating more than its energy."""
# The prior share of space heating in a home's whole load, and in a heat pump's own demand.
HEATING_SHARE_OF_LOAD = 0.5
HEATING_SHARE_OF_PUMP = 0.85


@dataclass(frozen=True)
class EnergySignature:
    """By home: a day's mean power is `base_kw + slope_kw_per_k × heating degrees`."""

    base_kw: Floats
    slope_kw_per_k: Floats

    def mean_kw(self, degrees: Floats) -> Floats:
        """Return [home, ...] for heating degrees of any shape."""
        return (self.base_kw + np.multiply.outer(degrees.T, self.slope_kw_per_k)).T

    def heating_share(self, degrees: Floats) -> Floats:
        """Return [home, step]: the share of the power that the cold explains, or 0 if the temperature is unknown."""
        return ratio(np.multiply.outer(self.slope_kw_per_k, degrees), self.mean_kw(degrees), otherwise=0.0)


def heating_degrees(site: Site, weather: pd.DataFrame, days: Ints) -> Floats:
    """Return how many kelvins the effective temperature lies below the heating limit on each numbered day.

    A day with under 12 hours of temperatures takes those of the latest day before it, and is NaN if there is none.
    """
    temperature = weather.reindex(columns=["temperature_c"]).iloc[:, 0].astype(float)
    by_day = temperature.groupby(site.clock(pd.DatetimeIndex(weather.index)).day)
    daily_means = by_day.mean().where(by_day.count() >= 12 * site.steps_per_hour).dropna()
    today = daily_means.reindex(days, method="ffill").to_numpy()
    previous = daily_means.reindex(days - 1, method="ffill").to_numpy()
    return np.maximum(HEATING_LIMIT_C - today - INERTIA * np.nan_to_num(previous - today), 0)


def fit_signature(daily_kw: Floats, degrees: Floats, power_kw: Floats, heating_share: float) -> EnergySignature:
    """Fit each home's line to its daily means [home, day], the latest day last.

    This is least squares with weights w that favour recent days, and a prior on the slope. For degrees x and power y:

        slope = (Σ w (x − mean x) y + PRIOR_WEIGHT × prior) / (Σ w (x − mean x)² + PRIOR_WEIGHT)

    So the slope stays near the prior where the temperature varied little. The prior is that `heating_share` of the
    energy went into heating, or in mild weather what is typical of a pump rated at `power_kw`.
    """
    known = np.isfinite(daily_kw + degrees)
    age_days = np.arange(len(degrees))[::-1]
    weight = known * 0.5 ** (age_days / HALF_LIFE_DAYS)
    degrees = np.nan_to_num(degrees)
    daily_kw = np.nan_to_num(daily_kw)
    mean_degrees = ratio((weight * degrees).sum(axis=1), weight.sum(axis=1), otherwise=0.0)
    mean_kw = ratio((weight * daily_kw).sum(axis=1), weight.sum(axis=1), otherwise=0.0)

    # The prior is a mean of two slopes: heating_share × mean_kw / mean_degrees with the weight mean_degrees², and
    # SLOPE_PER_RATING × power_kw with the weight MILD_DEGREES². Each of the next two lines is a slope times its weight.
    from_energy = heating_share * mean_kw * mean_degrees
    from_rating = MILD_DEGREES**2 * SLOPE_PER_RATING * power_kw
    prior = (from_energy + from_rating) / (mean_degrees**2 + MILD_DEGREES**2)

    deviation = degrees - mean_degrees[:, None]
    covariance = (weight * deviation * daily_kw).sum(axis=1)
    variance = (weight * deviation**2).sum(axis=1)
    slope = (covariance + PRIOR_WEIGHT * prior) / (variance + PRIOR_WEIGHT)
    # The limit keeps the base power positive.
    max_slope = (1 + heating_share) / 2 * ratio(mean_kw, mean_degrees, otherwise=np.inf)
    slope = np.clip(slope, 0, max_slope)
    return EnergySignature(base_kw=mean_kw - slope * mean_degrees, slope_kw_per_k=slope)


def heat_pump_part(load_kwh: Floats, share: Floats, max_kwh: Floats) -> Floats:
    """Return the pumps' part of loads [home, ..., step], from its share [home, step] and its limit per step [home]."""
    insert_axes = (slice(None), *[None] * (load_kwh.ndim - 2))
    return np.clip(load_kwh * share[insert_axes], 0, max_kwh[insert_axes][..., None]).astype(load_kwh.dtype)


def estimate_heat_pumps(
    site: Site, past_kwh: pd.DataFrame, load_kwh: pd.DataFrame, weather: pd.DataFrame, power_kw: pd.Series
) -> pd.DataFrame:
    """Estimate the unmetered pumps' part of `load_kwh`, from the signature of their homes' earlier load `past_kwh`.

    The frames have a column per home, and `power_kw` selects the homes. The forecast makes the same estimate.
    """
    homes = power_kw.index
    rated_kw = power_kw.to_numpy(float)
    past = site.clock(pd.DatetimeIndex(past_kwh.index))
    past_table = past.by_day(past_kwh.reindex(columns=homes).to_numpy(float).T)
    daily_kw = nan_mean(past_table, axis=2) * site.steps_per_hour
    past_degrees = heating_degrees(site, weather, np.unique(past.day))
    signature = fit_signature(daily_kw, past_degrees, rated_kw, HEATING_SHARE_OF_LOAD)

    days = site.clock(pd.DatetimeIndex(load_kwh.index)).day
    share = signature.heating_share(heating_degrees(site, weather, days))
    load = load_kwh.reindex(columns=homes).to_numpy(float).T
    return pd.DataFrame(heat_pump_part(load, share, rated_kw / site.steps_per_hour).T, load_kwh.index, homes)


ESTIMATORS = {HEAT_PUMP: estimate_heat_pumps}
"""For each kind of draw that may have no meter: the function that estimates its part of the homes' load."""
