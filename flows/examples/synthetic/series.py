"""The synthetic series that all homes share: the time grid, the weather and its forecasts, and market prices."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

Floats = NDArray[np.float64]

FORECAST_SKILL_BY_LEAD_DAYS = {2: 0.82, 1: 0.92}
"""The correlation of a weather forecast with the true clouds and wind."""
FORECAST_ISSUE_HOUR = 8


@dataclass(frozen=True)
class SyntheticGrid:
    """Consecutive steps, with the calendar features that the series depend on. Every array is [step]."""

    starts: pd.DatetimeIndex
    step_minutes: int
    timezone: str
    hour: Floats
    """The local time of day at the middle of the step."""
    day: NDArray[np.int64]
    """The local day, counted from 0."""
    weekend: NDArray[np.bool_]
    winter: Floats
    """A cosine over the year: 1 in mid-January and −1 in mid-July."""

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @property
    def steps_per_hour(self) -> float:
        return 1 / self.step_hours

    @property
    def ends(self) -> pd.DatetimeIndex:
        return self.starts + pd.Timedelta(minutes=self.step_minutes)

    def __len__(self) -> int:
        return len(self.starts)


@dataclass(frozen=True)
class TrueWeather:
    """The weather that occurs, by step. `clouds` and `wind` are standard normal anomalies."""

    clear_sky_w_per_m2: Floats
    clouds: Floats
    wind: Floats
    ghi_w_per_m2: Floats
    temperature_c: Floats

    def first_steps(self, count: int) -> "TrueWeather":
        return TrueWeather(**{name: series[:count] for name, series in vars(self).items()})


def make_grid(first_day: date, days: int, step_minutes: int, timezone: str) -> SyntheticGrid:
    start = pd.Timestamp(first_day, tz=timezone)
    end = pd.Timestamp(first_day + timedelta(days), tz=timezone)
    local = pd.date_range(start, end, freq=f"{step_minutes}min", inclusive="left")
    return SyntheticGrid(
        starts=local.tz_convert("UTC"),
        step_minutes=step_minutes,
        timezone=timezone,
        hour=np.asarray(local.hour + (local.minute + step_minutes / 2) / 60),
        day=np.asarray((local.tz_localize(None).normalize() - pd.Timestamp(first_day)).days),
        weekend=np.asarray(local.day_of_week >= 5),
        winter=np.cos(2 * np.pi * (np.asarray(local.day_of_year) - 15) / 365.25),
    )


def ar1_noise(rng: np.random.Generator, shape: int | tuple[int, ...], memory_steps: float) -> Floats:
    """Draw standard normal AR(1) noise along the first axis, whose correlation falls to 1/e over `memory_steps`."""
    # x[t] = phi x[t-1] + sqrt(1 - phi²) e[t], which keeps the variance at 1.
    phi = np.exp(-1 / memory_steps)
    shocks = rng.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - phi**2)
    # scipy.signal.lfilter does the same, but takes longer to import than the demo takes to generate.
    for step in range(1, len(shocks)):
        shocks[step] += phi * shocks[step - 1]
    return shocks


def daily_peak(hour: Floats, peak_hour: float | Floats, width_hours: float) -> Floats:
    """Return a Gaussian bell of height 1 around a time of day. It wraps at midnight."""
    distance = (hour - peak_hour + 12) % 24 - 12
    return np.exp(-0.5 * (distance / width_hours) ** 2)


def make_weather(rng: np.random.Generator, grid: SyntheticGrid, latitude: float, longitude: float) -> TrueWeather:
    steps = len(grid)
    clear_sky = _clear_sky_w_per_m2(grid, latitude, longitude)
    fronts = ar1_noise(rng, steps, 30 * grid.steps_per_hour)
    passing_clouds = ar1_noise(rng, steps, 2.5 * grid.steps_per_hour)
    clouds = 0.88 * fronts + 0.47 * passing_clouds  # These weights keep the variance at about 1.

    daily_swing_c = (3.6 - 1.4 * grid.winter) * np.cos(2 * np.pi * (grid.hour - 15) / 24) * (1 - 0.2 * clouds)
    warm_spells = ar1_noise(rng, steps, 120 * grid.steps_per_hour)
    return TrueWeather(
        clear_sky_w_per_m2=clear_sky,
        clouds=clouds,
        wind=ar1_noise(rng, steps, 40 * grid.steps_per_hour),
        ghi_w_per_m2=clear_sky * _clearness(clouds, grid),
        temperature_c=10.8 - 7.2 * grid.winter + daily_swing_c + 2.8 * warm_spells,
    )


def weather_forecasts(rng: np.random.Generator, grid: SyntheticGrid, weather: TrueWeather) -> pd.DataFrame:
    """Return two forecasts of each step, issued on the mornings one and two days before it."""
    steps = len(grid)
    midnights = grid.starts.tz_convert(grid.timezone).tz_localize(None).normalize()
    forecasts = []
    for lead_days, skill in FORECAST_SKILL_BY_LEAD_DAYS.items():
        # The inner sum has correlation `skill` with the truth. The outer factor makes it the conditional mean.
        error_scale = np.sqrt(1 - skill**2)
        clouds = skill * (skill * weather.clouds + error_scale * ar1_noise(rng, steps, 6 * grid.steps_per_hour))
        wind = skill * (skill * weather.wind + error_scale * ar1_noise(rng, steps, 12 * grid.steps_per_hour))
        temperature_error_c = 2.5 * error_scale * ar1_noise(rng, steps, 12 * grid.steps_per_hour)
        issued = midnights + pd.Timedelta(days=-lead_days, hours=FORECAST_ISSUE_HOUR)
        columns = {
            "start": grid.starts,
            "end": grid.ends,
            "ghi_w_per_m2": (weather.clear_sky_w_per_m2 * _clearness(clouds, grid)).round(1),
            "temperature_c": (weather.temperature_c + temperature_error_c).round(1),
            "wind_m_per_s": (5.5 * np.exp(0.42 * wind)).round(1),
            "available_at": issued.tz_localize(grid.timezone).tz_convert("UTC"),
        }
        forecasts.append(pd.DataFrame(columns))
    return pd.concat(forecasts, ignore_index=True)


def _clearness(clouds: Floats, grid: SyntheticGrid) -> Floats:
    """Return irradiance as a share of the clear sky's, from 0.14 to 1."""
    return 0.14 + 0.86 * expit(0.3 - 0.6 * grid.winter - 1.7 * clouds)


def _clear_sky_w_per_m2(grid: SyntheticGrid, latitude: float, longitude: float) -> Floats:
    """Return Haurwitz's clear-sky irradiance. The sun's position ignores the equation of time."""
    middle = grid.starts + pd.Timedelta(minutes=grid.step_minutes / 2)
    declination = np.radians(23.45) * np.sin(2 * np.pi * (284 + np.asarray(middle.day_of_year)) / 365)
    hour_angle = np.radians(15 * (np.asarray(middle.hour + middle.minute / 60) - 12) + longitude)
    phi = np.radians(latitude)
    cos_zenith = np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.cos(hour_angle)
    return np.where(cos_zenith > 0.01, 1098 * cos_zenith * np.exp(-0.057 / np.maximum(cos_zenith, 0.01)), 0.0)


def make_prices(
    rng: np.random.Generator, grid: SyntheticGrid, weather: TrueWeather, product_minutes: np.ndarray
) -> pd.DataFrame:
    """Return day-ahead prices that follow demand, sun and wind, with a row for each step.

    `product_minutes` is [step]: the length of the product that the step belongs to. A product has one price.
    """
    steps = len(grid)
    demand = (
        0.45 * daily_peak(grid.hour, 8, 1.8)
        + 0.3 * daily_peak(grid.hour, 13, 4)
        + 0.75 * daily_peak(grid.hour, 19.5, 2.0)
    )
    demand = np.where(grid.weekend, 0.75 * demand - 0.15, demand) + 0.08 * grid.winter
    demand_noise = ar1_noise(rng, steps, 3 * grid.steps_per_hour)
    residual_load = demand - weather.ghi_w_per_m2 / 620 - 0.17 * weather.wind + 0.05 * demand_noise
    fuel_price_factor = np.exp(0.12 * ar1_noise(rng, steps, 24 * 20 * grid.steps_per_hour))

    # The merit order is linear, steeper in scarcity, and flatter below zero.
    price = fuel_price_factor * (78 + 88 * residual_load + 150 * np.maximum(residual_load - 0.45, 0) ** 2)
    price = np.where(price < 0, 0.55 * price, price) + 2.5 * rng.standard_normal(steps)

    minute = np.asarray((grid.starts - grid.starts[0]) // pd.Timedelta(minutes=1))
    product_start_minute = minute - minute % product_minutes
    product_price = pd.Series(price).groupby(product_start_minute).transform("mean")
    return pd.DataFrame({"start": grid.starts, "end": grid.ends, "price_eur_per_mwh": product_price.round(2)})


def make_imbalance(rng: np.random.Generator, grid: SyntheticGrid, prices: pd.DataFrame) -> pd.DataFrame:
    """Return dual imbalance prices: deviating in the system's direction is expensive, and against it cheap."""
    system_shortage = ar1_noise(rng, len(grid), 1.5 / grid.step_hours)
    spread = 45 * np.abs(system_shortage) * rng.lognormal(0, 0.6, len(grid))
    price = prices["price_eur_per_mwh"].to_numpy()
    return prices[["start", "end"]].assign(
        short_price_eur_per_mwh=(price + 5 + np.where(system_shortage > 0, spread, 0)).round(2),
        long_price_eur_per_mwh=(price - 5 - np.where(system_shortage < 0, 0.8 * spread, 0)).round(2),
    )
