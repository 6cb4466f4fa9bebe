"""Update a day's scenarios after their gate, with new readings, newer weather and EVs that have arrived.

Nothing is refitted. Each home is treated on its own, so a slice of the portfolio gives what the whole would.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, Mask, nan_mean, ratio
from forecasting.homes.heating import HEATING_LIMIT_C
from forecasting.homes.sunshine import PV_HEADROOM, is_netted
from forecasting.names import HEAT_PUMP, LOAD, PV
from forecasting.scenarios.types import Draws, Scenarios


@dataclass(frozen=True)
class ErrorPersistence:
    """How much of a scenario's error against the readings is expected to last, and for how many hours."""

    latest_share: float
    """The share of the latest hour's error that is carried forward."""
    latest_decay_hours: float
    mean_share: float
    """The share of the mean error so far that is carried forward."""
    mean_decay_hours: float


GHI = "ghi_w_per_m2"
PERSISTENCE = {
    LOAD: ErrorPersistence(latest_share=0.3, latest_decay_hours=1.5, mean_share=0.1, mean_decay_hours=12.0),
    PV: ErrorPersistence(latest_share=0.7, latest_decay_hours=2.5, mean_share=0.1, mean_decay_hours=24.0),
    HEAT_PUMP: ErrorPersistence(latest_share=0.1, latest_decay_hours=1.0, mean_share=0.3, mean_decay_hours=24.0),
}
NO_PERSISTENCE = ErrorPersistence(latest_share=0.0, latest_decay_hours=1.0, mean_share=0.0, mean_decay_hours=1.0)
MEAN_PRIOR_HOURS = 3.0
"""The mean error is shrunk as if this many more hours had been without error."""
LATEST_PRIOR_HOURS = 0.3
"""The same for the latest hour's error where it is relative, since that is unreliable for small values."""
DIFFUSE_W_PER_M2 = 20.0
"""Added to both irradiance forecasts, so that their ratio stays near one at dawn and dusk."""
REMAINING_SPREAD = 0.6
"""If PV was forecast without weather, this share of its spread is kept once a weather forecast arrives."""


def update_scenarios(
    scenarios: Scenarios,
    readings: Mapping[str, pd.DataFrame],
    weather: pd.DataFrame | None = None,
    earlier_weather: pd.DataFrame | None = None,
) -> Scenarios:
    """Replace the steps that were read by their readings, and correct the later ones. Steps and homes stay the same.

    `readings` has a frame for each series, with a column per home and NaN where nothing is known yet. `weather` is the
    newest forecast. `earlier_weather` is the one the scenarios were made from, ideally with the two weeks before.
    """
    starts = scenarios.starts
    step_hours = (starts[1] - starts[0]) / pd.Timedelta(hours=1)
    if weather is not None and earlier_weather is not None:
        scenarios = _update_irradiance(scenarios, weather, earlier_weather)
        scenarios = _update_temperature(scenarios, weather)

    def correct(series: str, paths: Floats, home_ids: tuple[str, ...], relative: bool) -> Floats:
        if series not in readings:
            return paths
        frame = readings[series].reindex(index=starts, columns=list(home_ids))
        persistence = PERSISTENCE.get(series, NO_PERSISTENCE)
        return _correct_by_readings(paths, frame.to_numpy(np.float32).T, persistence, step_hours, relative)

    scenarios = replace(
        scenarios,
        home_load_kwh=correct(LOAD, scenarios.home_load_kwh, scenarios.home_ids, relative=False),
        home_pv_kwh=correct(PV, scenarios.home_pv_kwh, scenarios.home_ids, relative=True),
    )
    for series in scenarios.draws.keys() & readings.keys():
        draws = scenarios.draws[series]
        scenarios = scenarios.with_draw(series, correct(series, draws.kwh, draws.home_ids, relative=True))
    return scenarios


def with_known_sessions(scenarios: Scenarios, known: pd.DataFrame, now: pd.Timestamp) -> Scenarios:
    """Put the known charging sessions into every scenario.

    A forecast session is kept if it begins after `now`, and not before its EV's last known departure.
    """
    expected = scenarios.sessions[scenarios.sessions.plug_in > now]
    if known.empty:
        return replace(scenarios, sessions=expected)
    last_departure = known.groupby("device_id").plug_out.max().reindex(expected.device_id).set_axis(expected.index)
    expected = expected[~(expected.plug_in < last_departure)]  # An EV with no known session has NaT, and stays.
    count = len(scenarios.probability)
    certain = known.iloc[np.tile(np.arange(len(known)), count)].assign(scenario=np.arange(count).repeat(len(known)))
    tables = [certain[expected.columns]]
    if len(expected):
        tables.append(expected)
    return replace(scenarios, sessions=pd.concat(tables, ignore_index=True))


def from_step(scenarios: Scenarios, step: int) -> Scenarios:
    """Drop the steps before `step`. The draws' past days are rotated to begin at the same time of day."""
    return replace(
        scenarios,
        starts=scenarios.starts[step:],
        price_eur_per_mwh=scenarios.price_eur_per_mwh[:, step:],
        home_load_kwh=scenarios.home_load_kwh[..., step:],
        home_pv_kwh=scenarios.home_pv_kwh[..., step:],
        draws={
            name: Draws(draws.home_ids, draws.kwh[..., step:], np.roll(draws.past_kwh, -step, axis=2))
            for name, draws in scenarios.draws.items()
        },
        temperature_c=scenarios.temperature_c[step:],
    )


def _correct_by_readings(
    paths: Floats, readings: Floats, persistence: ErrorPersistence, step_hours: float, relative: bool
) -> Floats:
    """Correct paths [home, scenario, step] by readings [home, step].

    For both the latest hour's error and the mean error, a step h hours after a home's last reading gains

        share × error × exp(−max(h − 1, 0) / decay hours)

    Each scenario moves by its own error, so the scenarios also draw together just after the last reading. A `relative`
    error is a share of the mean path, so that a cloud counts little at dawn and nothing at night.
    """
    known = np.isfinite(readings)
    if not known.any():
        return paths
    steps = np.arange(paths.shape[2])
    last_known = np.where(known, steps, -1).max(axis=1, keepdims=True)
    hours_after = ((steps - last_known) * step_hours).astype(np.float32)
    scale = paths.mean(axis=1) if relative else np.ones_like(readings)
    mean_scale = scale.mean(axis=1, keepdims=True)
    end = np.flatnonzero(known.any(axis=0))[-1] + 1
    errors = np.nan_to_num(readings[:, None, :end] - paths[..., :end])

    def correction(window: Mask, share: float, decay_hours: float, prior_hours: float) -> Floats:
        exposure = (scale * window).sum(axis=1, keepdims=True) + mean_scale * prior_hours / step_hours
        error = ratio((errors * window[:, None, :end]).sum(axis=2), exposure, otherwise=0.0).astype(paths.dtype)
        profile = share * np.exp(-np.maximum(hours_after - 1, 0) / decay_hours) * scale * (hours_after > 0)
        return error[..., None] * profile[:, None]

    latest_hour = known & (hours_after > -1)
    latest_prior_hours = LATEST_PRIOR_HOURS if relative else 0.0
    corrected = paths.copy()
    corrected += correction(latest_hour, persistence.latest_share, persistence.latest_decay_hours, latest_prior_hours)
    corrected += correction(known, persistence.mean_share, persistence.mean_decay_hours, MEAN_PRIOR_HOURS)
    # PV and heat pumps have a rated power, for which the maximum of their paths stands in.
    ceiling = np.maximum(paths.max(axis=(1, 2), keepdims=True), 0) if relative else np.inf
    corrected = np.clip(corrected, 0, ceiling)
    return np.where(known[:, None], np.maximum(readings, 0)[:, None], corrected).astype(paths.dtype)


def _update_irradiance(scenarios: Scenarios, weather: pd.DataFrame, earlier_weather: pd.DataFrame) -> Scenarios:
    """Scale PV by the ratio of the newest to the earlier irradiance forecast."""
    new_ghi = _field_at(weather, GHI, _nanoseconds(scenarios.starts))
    old_ghi, had_no_forecast = _earlier_ghi(scenarios.starts, earlier_weather)
    factor = np.nan_to_num((new_ghi + DIFFUSE_W_PER_M2) / (old_ghi + DIFFUSE_W_PER_M2), nan=1.0).astype(np.float32)
    if (factor == 1).all():
        return scenarios

    load = scenarios.home_load_kwh
    pv = scenarios.home_pv_kwh
    mean_pv = pv.mean(axis=1, keepdims=True)
    spread_factor = np.where(had_no_forecast & np.isfinite(new_ghi), REMAINING_SPREAD, 1.0) * np.minimum(factor, 1)
    max_pv = PV_HEADROOM * pv.max(axis=(1, 2), keepdims=True)
    new_pv = np.minimum(mean_pv * factor + (pv - mean_pv) * spread_factor, max_pv)

    # Behind a grid meter, PV also covers a load about as large as the night's. That part follows the sun too.
    night_load = np.nan_to_num(nan_mean(np.where(old_ghi < 1, load.mean(axis=1), np.nan), axis=1))[:, None, None]
    netted = is_netted(load, pv, np.broadcast_to(old_ghi, pv.shape[1:])) & pv.any(axis=(1, 2))
    self_consumed = netted[:, None, None] * np.maximum(night_load - load, 0) * (old_ghi >= 1)
    new_pv = new_pv + self_consumed * (factor - 1)
    # Negative PV is load that the sun no longer covers.
    return replace(
        scenarios,
        home_load_kwh=(load + np.maximum(-new_pv, 0)).astype(load.dtype),
        home_pv_kwh=np.maximum(new_pv, 0).astype(pv.dtype),
    )


def _nanoseconds(times: pd.Index) -> Ints:
    return pd.DatetimeIndex(times).to_numpy("datetime64[ns]").view(np.int64)


def _field_at(weather: pd.DataFrame, name: str, times_ns: Ints) -> Floats:
    """Return a weather field at an array of times, with NaN where it has no value."""
    if name not in weather.columns or not len(weather):
        return np.full(times_ns.shape, np.nan)
    rows = pd.Index(_nanoseconds(weather.index)).get_indexer(times_ns.ravel()).reshape(times_ns.shape)
    return np.where(rows >= 0, weather[name].to_numpy(float)[rows], np.nan)


def _earlier_ghi(starts: pd.DatetimeIndex, earlier_weather: pd.DataFrame) -> tuple[Floats, Mask]:
    """Return the irradiance behind the scenarios, and where none was forecast. There it is the mean of two weeks."""
    # The delivery day, and the 14 days that were complete at gate closure, the latest of which is two days before it.
    ages_ns = np.r_[0, 2:16] * pd.Timedelta(days=1).value
    ghi = _field_at(earlier_weather, GHI, _nanoseconds(starts) - ages_ns[:, None])
    forecast = ghi[0]
    recent_days = ghi[1:]
    is_missing = np.isnan(forecast)
    return np.where(is_missing, nan_mean(recent_days, axis=0), forecast), is_missing


def _update_temperature(scenarios: Scenarios, weather: pd.DataFrame) -> Scenarios:
    """Take over the newest temperature, and scale the heat pumps' demand by the change in heating degrees."""
    newest = _field_at(weather, "temperature_c", _nanoseconds(scenarios.starts))
    if ((newest == scenarios.temperature_c) | np.isnan(newest)).all():
        return scenarios
    old = pd.Series(scenarios.temperature_c, scenarios.starts)
    new = pd.Series(newest, scenarios.starts).fillna(old)
    scenarios = replace(scenarios, temperature_c=new.to_numpy())
    if HEAT_PUMP not in scenarios.draws:
        return scenarios

    def degrees(temperature: pd.Series) -> pd.Series:
        """Heating degrees of the surrounding 24 hours, plus 2 so that their ratio stays near one in mild weather."""
        return np.maximum(HEATING_LIMIT_C - temperature.rolling("24h", center=True).mean(), 0) + 2

    # Where the scenarios had no temperature, the pumps' demand was forecast with that of the day before.
    old = old.fillna(old.shift(freq="24h"))
    factor = (degrees(new.fillna(old)) / degrees(old)).fillna(1)
    demand = scenarios.draws[HEAT_PUMP].kwh
    ceiling = demand.max(axis=(1, 2), keepdims=True, initial=0)
    return scenarios.with_draw(HEAT_PUMP, np.minimum(demand * factor.to_numpy(demand.dtype), ceiling))
