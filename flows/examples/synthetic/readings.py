"""What synthetic homes do: their meter readings and their EVs' charging sessions."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from flows.examples.synthetic.series import Floats, SyntheticGrid, TrueWeather, ar1_noise, daily_peak

ROWS_PER_BATCH = 2_000_000
PV_PERFORMANCE_RATIO = 0.95
MAX_LOAD_KW = 6
MAX_HOT_WATER_DRAW_KWH = 3.5

DemandModel = Callable[[np.random.Generator, Floats, Floats], Floats]
"""Returns kW as [step, home], from the hour of day and the outdoor temperature, both [step, 1]."""


@dataclass(frozen=True)
class HouseholdHabits:
    """What makes homes differ from each other. Every array is [home]."""

    base_load_kw: Floats
    wake_hour: Floats
    dinner_hour: Floats
    daytime_presence: Floats
    roof_orientation: Floats
    """From −1 for east to 1 for west."""
    hot_water_draws_per_day: Floats


@dataclass(frozen=True)
class Occupancy:
    """How active the residents are in each part of the day. Every array is [step, home]."""

    morning: Floats
    daytime: Floats
    evening: Floats


def meter_batches(
    rng: np.random.Generator,
    grid: SyntheticGrid,
    weather: TrueWeather,
    portfolio: dict[str, pd.DataFrame],
    extra_columns: Mapping[str, DemandModel],
) -> Iterator[pd.DataFrame]:
    """Yield the homes' readings in batches of whole days, so that any portfolio fits in memory."""
    homes = portfolio["homes"]
    home_count = len(homes)
    has_tank = homes["home_id"].isin(portfolio["water_heaters"]["home_id"]).to_numpy()
    habits = _draw_habits(rng, home_count)
    # The extra columns have a generator of their own, so that adding one leaves the others unchanged.
    extra_rng = rng.spawn(1)[0]
    # Noise in the load that all homes share, so that it does not average out over the portfolio.
    common_factor = np.exp(0.06 * ar1_noise(rng, len(grid), 12 / grid.step_hours))

    days_per_batch = max(1, int(ROWS_PER_BATCH * grid.step_hours / 24 / home_count))
    batch_of_step = grid.day // days_per_batch
    for batch in np.unique(batch_of_step):
        steps = np.flatnonzero(batch_of_step == batch)
        occupancy = _occupancy(grid, steps, habits)
        load_kw = _load_kw(rng, grid, steps, weather, habits, occupancy, common_factor)
        pv_kw = _pv_kw(rng, grid, steps, weather, habits, homes["pv_kwp"].to_numpy())
        hot_water_kwh = _hot_water_kwh(rng, grid, habits, occupancy)
        hot_water_kwh[:, ~has_tank] = np.nan

        readings = {
            "start": grid.starts[steps].repeat(home_count),
            "home_id": pd.Categorical.from_codes(np.tile(np.arange(home_count), len(steps)), homes["home_id"]),
            "load_kwh": (load_kw * grid.step_hours).round(3).ravel(),
            "pv_kwh": (pv_kw * grid.step_hours).round(3).ravel(),
            "hot_water_kwh": hot_water_kwh.round(3).ravel(),
        }
        for column, demand_model in extra_columns.items():
            demand_kw = demand_model(extra_rng, grid.hour[steps, None], weather.temperature_c[steps, None])
            readings[column] = (demand_kw * grid.step_hours).round(3).ravel()
        yield pd.DataFrame(readings)


def _draw_habits(rng: np.random.Generator, home_count: int) -> HouseholdHabits:
    return HouseholdHabits(
        base_load_kw=rng.lognormal(np.log(0.19), 0.3, home_count),
        wake_hour=rng.normal(7.2, 0.7, home_count),
        dinner_hour=rng.normal(19, 0.9, home_count),
        daytime_presence=rng.uniform(0.2, 1.2, home_count),
        roof_orientation=rng.uniform(-1, 1, home_count),
        hot_water_draws_per_day=rng.uniform(3.5, 7, home_count),
    )


def _occupancy(grid: SyntheticGrid, steps: np.ndarray, habits: HouseholdHabits) -> Occupancy:
    """Return the residents' activity. At the weekend they get up 1.5 hours later, and are at home more."""
    hour = grid.hour[steps, None]
    weekend = grid.weekend[steps, None]
    return Occupancy(
        morning=daily_peak(hour - 1.5 * weekend, habits.wake_hour, 1.0),
        daytime=daily_peak(hour, 13, 3.2) * (habits.daytime_presence + 0.6 * weekend),
        evening=daily_peak(hour, habits.dinner_hour, 2.0),
    )


def _load_kw(
    rng: np.random.Generator,
    grid: SyntheticGrid,
    steps: np.ndarray,
    weather: TrueWeather,
    habits: HouseholdHabits,
    occupancy: Occupancy,
    common_factor: Floats,
) -> Floats:
    evening_weight = 2.4 + 0.6 * grid.winter[steps, None]
    activity = 0.7 + 1.2 * occupancy.morning + occupancy.daytime + evening_weight * occupancy.evening
    cold_factor = 1 + 0.015 * np.maximum(14 - weather.temperature_c[steps, None], 0)
    noise = np.exp(0.42 * ar1_noise(rng, activity.shape, 0.9 / grid.step_hours))
    return np.minimum(habits.base_load_kw * activity * cold_factor * common_factor[steps, None] * noise, MAX_LOAD_KW)


def _pv_kw(
    rng: np.random.Generator,
    grid: SyntheticGrid,
    steps: np.ndarray,
    weather: TrueWeather,
    habits: HouseholdHabits,
    pv_kwp: Floats,
) -> Floats:
    orientation_gain = 1 + 0.3 * habits.roof_orientation * np.clip((grid.hour[steps, None] - 13) / 5, -1, 1)
    local_clouds = np.exp(0.07 * rng.standard_normal(orientation_gain.shape))
    # A tilted panel gains more over a horizontal one when the sun is low.
    tilt_gain = 1.12 + 0.2 * grid.winter[steps, None]
    irradiance_kw_per_m2 = weather.ghi_w_per_m2[steps, None] / 1000 * tilt_gain
    return pv_kwp * np.minimum(PV_PERFORMANCE_RATIO * irradiance_kw_per_m2 * orientation_gain * local_clouds, 0.95)


def _hot_water_kwh(
    rng: np.random.Generator, grid: SyntheticGrid, habits: HouseholdHabits, occupancy: Occupancy
) -> Floats:
    hourly_share = 0.003 + 0.15 * occupancy.morning + 0.02 * occupancy.daytime + 0.085 * occupancy.evening
    draws_per_hour = habits.hot_water_draws_per_day * hourly_share
    has_draw = rng.random(draws_per_hour.shape) < draws_per_hour * grid.step_hours
    energy_kwh = np.zeros(has_draw.shape)
    energy_kwh[has_draw] = np.minimum(rng.gamma(1.6, 0.65, has_draw.sum()), MAX_HOT_WATER_DRAW_KWH)
    return energy_kwh


def make_sessions(
    rng: np.random.Generator, evs: pd.DataFrame, first_day: date, days: int, timezone: str
) -> pd.DataFrame:
    """Return the sessions of commuters, who plug in on some evenings and leave the next morning.

    Each EV has at most one session a night, and every target can be reached.
    """
    shape = (days, len(evs))
    midnights = pd.date_range(first_day, periods=days, freq="D")
    precedes_weekend_day = np.isin(midnights.day_of_week, (4, 5))[:, None]

    # Hours count from the midnight before the arrival.
    usual_arrival_hour = rng.normal(18, 0.9, len(evs))
    arrival_hour = np.clip(usual_arrival_hour + rng.normal(0, 1.1, shape), 14, 23.5)
    usual_departure_hour = rng.normal(7.6, 0.5, len(evs)) + 2.2 * precedes_weekend_day
    departure_hour = 24 + np.clip(usual_departure_hour + rng.normal(0, 0.5, shape), 5, 13)

    capacity_kwh = evs["capacity_kwh"].to_numpy()
    target_kwh = np.broadcast_to((0.85 * capacity_kwh).round(), shape)
    reachable_kwh = 0.7 * (departure_hour - arrival_hour) * evs["charge_kw"].to_numpy()
    driven_kwh = 2 + rng.gamma(3, 3.4, shape)
    needed_kwh = np.minimum(np.minimum(driven_kwh, reachable_kwh), 0.6 * capacity_kwh)
    plugs_in = rng.random(shape) < rng.uniform(0.55, 0.9, len(evs))
    day, ev = np.nonzero(plugs_in)

    def to_utc(hours: np.ndarray) -> pd.DatetimeIndex:
        local = midnights[day] + pd.to_timedelta((60 * hours[day, ev]).round(), unit="min")
        return local.tz_localize(timezone).tz_convert("UTC")

    sessions = {
        "device_id": evs["device_id"].to_numpy()[ev],
        "plug_in": to_utc(arrival_hour),
        "plug_out": to_utc(departure_hour),
        "arrival_kwh": (target_kwh - needed_kwh)[day, ev].round(2),
        "departure_kwh": target_kwh[day, ev],
    }
    return pd.DataFrame(sessions)
