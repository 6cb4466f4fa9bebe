"""Synthetic weather, and forecasts of it whose errors grow with the lead."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from flows.examples.synthetic.clock import Clock, Floats, drift

# Days ahead, and the forecast's correlation with the true clouds and wind.
LEADS = {2: 0.82, 1: 0.92}
ISSUE_HOUR = 8


@dataclass(frozen=True)
class Weather:
    """What really happened. `clouds` and `wind` are standard normal anomalies."""

    clear_sky_w_per_m2: Floats
    clouds: Floats
    wind: Floats
    ghi_w_per_m2: Floats
    temperature_c: Floats


def make_weather(rng: np.random.Generator, clock: Clock, latitude: float, longitude: float) -> Weather:
    steps, per_hour = len(clock), 1 / clock.hours
    clear_sky = _clear_sky_w_per_m2(clock, latitude, longitude)
    clouds = 0.88 * drift(rng, steps, 30 * per_hour) + 0.47 * drift(rng, steps, 2.5 * per_hour)
    daily_swing = (3.6 - 1.4 * clock.winter) * np.cos(2 * np.pi * (clock.hour - 15) / 24) * (1 - 0.2 * clouds)
    temperature = 10.8 - 7.2 * clock.winter + daily_swing + 2.8 * drift(rng, steps, 120 * per_hour)
    wind = drift(rng, steps, 40 * per_hour)
    return Weather(clear_sky, clouds, wind, clear_sky * _clearness(clouds, clock), temperature)


def weather_forecasts(rng: np.random.Generator, clock: Clock, weather: Weather) -> pd.DataFrame:
    """Two versions of each step, issued on the mornings one and two days before it."""
    steps, per_hour = len(clock), 1 / clock.hours
    midnights = clock.starts.tz_convert(clock.timezone).tz_localize(None).normalize()
    versions = []
    for lead_days, skill in LEADS.items():
        miss = np.sqrt(1 - skill**2)
        clouds = skill * (skill * weather.clouds + miss * drift(rng, steps, 6 * per_hour))
        wind = skill * (skill * weather.wind + miss * drift(rng, steps, 12 * per_hour))
        issued = midnights + pd.Timedelta(days=-lead_days, hours=ISSUE_HOUR)
        version = {
            "start": clock.starts,
            "end": clock.ends,
            "ghi_w_per_m2": (weather.clear_sky_w_per_m2 * _clearness(clouds, clock)).round(1),
            "temperature_c": (weather.temperature_c + 2.5 * miss * drift(rng, steps, 12 * per_hour)).round(1),
            "wind_m_per_s": (5.5 * np.exp(0.42 * wind)).round(1),
            "available_at": issued.tz_localize(clock.timezone).tz_convert("UTC"),
        }
        versions.append(pd.DataFrame(version))
    return pd.concat(versions, ignore_index=True)


def _clearness(clouds: Floats, clock: Clock) -> Floats:
    return 0.14 + 0.86 * expit(0.3 - 0.6 * clock.winter - 1.7 * clouds)


def _clear_sky_w_per_m2(clock: Clock, latitude: float, longitude: float) -> Floats:
    """Haurwitz's clear sky, on a sun that ignores the equation of time."""
    middle = clock.starts + pd.Timedelta(minutes=clock.step_minutes / 2)
    declination = np.radians(23.45) * np.sin(2 * np.pi * (284 + np.asarray(middle.day_of_year)) / 365)
    hour_angle = np.radians(15 * (np.asarray(middle.hour + middle.minute / 60) - 12) + longitude)
    north = np.radians(latitude)
    height = np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(hour_angle)
    return np.where(height > 0.01, 1098 * height * np.exp(-0.057 / np.maximum(height, 0.01)), 0.0)
