"""Synthetic meter readings: each home's habits, with chance on top."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flows.examples.synthetic.clock import Clock, Floats, bump, drift
from flows.examples.synthetic.weather import Weather

ROWS_PER_BATCH = 2_000_000
PERFORMANCE_RATIO = 0.95
LARGEST_DRAW_KWH = 3.5
DrawKw = Callable[[np.random.Generator, Floats, Floats], Floats]
"""[step, home], from the [step, 1] hour and temperature."""


@dataclass(frozen=True)
class Habits:
    """An entry for each home."""

    base_kw: Floats
    wakes_at: Floats
    dines_at: Floats
    home_by_day: Floats
    roof_to_west: Floats
    draws_per_day: Floats


def meter_batches(
    rng: np.random.Generator,
    clock: Clock,
    weather: Weather,
    portfolio: dict[str, pd.DataFrame],
    further_draws: Mapping[str, DrawKw],
) -> Iterator[pd.DataFrame]:
    """The readings of the clock's steps, some whole days at a time, so that any portfolio fits in memory."""
    homes = portfolio["homes"]
    count = len(homes)
    has_tank = homes["home_id"].isin(portfolio["water_heaters"]["home_id"]).to_numpy()
    habits = Habits(
        base_kw=rng.lognormal(np.log(0.19), 0.3, count),
        wakes_at=rng.normal(7.2, 0.7, count),
        dines_at=rng.normal(19, 0.9, count),
        home_by_day=rng.uniform(0.2, 1.2, count),
        roof_to_west=rng.uniform(-1, 1, count),
        draws_per_day=rng.uniform(3.5, 7, count),
    )
    further_rng = rng.spawn(1)[0]
    shared_load = np.exp(0.06 * drift(rng, len(clock), 12 / clock.hours))
    batch = clock.day // max(1, int(ROWS_PER_BATCH * clock.hours / 24 / count))
    for number in np.unique(batch):
        steps = np.flatnonzero(batch == number)
        hour, weekend = clock.hour[steps, None], clock.weekend[steps, None]
        morning = bump(hour - 1.5 * weekend, habits.wakes_at, 1.0)
        evening = bump(hour, habits.dines_at, 2.0)
        daytime = bump(hour, 13, 3.2) * (habits.home_by_day + 0.6 * weekend)

        activity = 0.7 + 1.2 * morning + daytime + (2.4 + 0.6 * clock.winter[steps, None]) * evening
        cold = 1 + 0.015 * np.maximum(14 - weather.temperature_c[steps, None], 0)
        chance = np.exp(0.42 * drift(rng, activity.shape, 0.9 / clock.hours))
        load_kw = np.minimum(habits.base_kw * activity * cold * shared_load[steps, None] * chance, 6)

        facing = 1 + 0.3 * habits.roof_to_west * np.clip((hour - 13) / 5, -1, 1)
        local_cloud = np.exp(0.07 * rng.standard_normal(activity.shape))
        sun = weather.ghi_w_per_m2[steps, None] / 1000 * (1.12 + 0.2 * clock.winter[steps, None])
        pv_kw = homes["pv_kwp"].to_numpy() * np.minimum(PERFORMANCE_RATIO * sun * facing * local_cloud, 0.95)

        draws_per_hour = habits.draws_per_day * (0.003 + 0.15 * morning + 0.02 * daytime + 0.085 * evening)
        draws = rng.random(activity.shape) < draws_per_hour * clock.hours
        hot_water_kwh = np.zeros(activity.shape)
        hot_water_kwh[draws] = np.minimum(rng.gamma(1.6, 0.65, draws.sum()), LARGEST_DRAW_KWH)
        hot_water_kwh[:, ~has_tank] = np.nan

        readings = {
            "start": clock.starts[steps].repeat(count),
            "home_id": pd.Categorical.from_codes(np.tile(np.arange(count), len(steps)), homes["home_id"]),
            "load_kwh": (load_kw * clock.hours).round(3).ravel(),
            "pv_kwh": (pv_kw * clock.hours).round(3).ravel(),
            "hot_water_kwh": hot_water_kwh.round(3).ravel(),
        }
        for column, draw_kw in further_draws.items():
            readings[column] = (
                (draw_kw(further_rng, hour, weather.temperature_c[steps, None]) * clock.hours).round(3).ravel()
            )
        yield pd.DataFrame(readings)
