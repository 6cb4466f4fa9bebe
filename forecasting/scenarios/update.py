"""A day's scenarios as they look later: after some of its readings, or a newer weather forecast. Nothing is refitted.

Every home is treated alone, so a slice of the portfolio gives what the whole would.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Mask, known_mean, ratio
from forecasting.homes.heating import HEATING_LIMIT_C
from forecasting.homes.sunshine import netted
from forecasting.names import HEAT_PUMP, LOAD, PV
from forecasting.scenarios.types import Scenarios


@dataclass(frozen=True)
class Memory:
    """What is kept of a scenario's error: a share of the latest hour's, and of the mean so far, each fading."""

    latest: float
    latest_hours: float
    mean: float
    mean_hours: float


MEMORY = {LOAD: Memory(0.3, 1.5, 0.1, 12.0), PV: Memory(0.7, 2.5, 0.1, 24.0), HEAT_PUMP: Memory(0.1, 1.0, 0.3, 24.0)}
PRIOR_HOURS = 3.0
"""The mean so far counts as if so many more hours had been without error."""
DIFFUSE_W_PER_M2 = 20.0
SPREAD_LEFT = 0.6
"""Of PV that was forecast without weather, once there is some."""


def updated(
    scenarios: Scenarios,
    readings: Mapping[str, pd.DataFrame],
    weather: pd.DataFrame | None = None,
    earlier_weather: pd.DataFrame | None = None,
) -> Scenarios:
    """On the same steps and homes. Steps that were read become their readings, and later ones are corrected.

    `readings` are frames by the meters' column, each with a column a home and NaN where nothing is known yet. `weather`
    is the newest forecast, and `earlier_weather` what the scenarios were made from, best with the fortnight before.
    """
    starts = scenarios.starts
    hours = (starts[1] - starts[0]) / pd.Timedelta(hours=1)
    if weather is not None and earlier_weather is not None:
        scenarios = _in_newer_weather(scenarios, weather, earlier_weather)

    def read(name: str, homes: tuple[str, ...]) -> Floats:
        return readings.get(name, pd.DataFrame()).reindex(index=starts, columns=list(homes)).to_numpy(np.float32).T

    load = _corrected(scenarios.home_load_kwh, read(LOAD, scenarios.home_ids), MEMORY[LOAD], hours)
    pv = _corrected(scenarios.home_pv_kwh, read(PV, scenarios.home_ids), MEMORY[PV], hours, relative=True)
    scenarios = replace(scenarios, home_load_kwh=load, home_pv_kwh=pv)
    for name in scenarios.draws.keys() & readings.keys():
        draws, memory = scenarios.draws[name], MEMORY.get(name, Memory(0.0, 1.0, 0.0, 1.0))
        kwh = _corrected(draws.kwh, read(name, draws.home_ids), memory, hours, relative=True)
        scenarios = scenarios.with_draw(name, kwh)
    return scenarios


def _corrected(paths: Floats, read: Floats, memory: Memory, hours: float, relative: bool = False) -> Floats:
    """Each scenario moves by its own error, so the scenarios also draw together just after the latest reading.

    A `relative` error is a share of the mean path: a cloud counts little at dawn, and nothing at night.
    """
    known, steps = np.isfinite(read), np.arange(paths.shape[2])
    if not known.any():
        return paths
    later = ((steps - np.where(known, steps, -1).max(axis=1, keepdims=True)) * hours).astype(np.float32)
    size = paths.mean(axis=1) if relative else np.ones_like(read)
    typical, end = size.mean(axis=1, keepdims=True), np.flatnonzero(known.any(axis=0))[-1] + 1
    error = np.nan_to_num(read[:, None, :end] - paths[..., :end])
    result = paths.copy()
    for kept, fading, window, prior_hours in (
        (memory.latest, memory.latest_hours, known & (later > -1), 0.3 * relative),
        (memory.mean, memory.mean_hours, known, PRIOR_HOURS),
    ):
        seen = (size * window).sum(axis=1, keepdims=True) + typical * prior_hours / hours
        missed = ratio((error * window[:, None, :end]).sum(axis=2), seen, otherwise=0.0).astype(paths.dtype)
        result += missed[..., None] * (kept * np.exp(-np.maximum(later - 1, 0) / fading) * size * (later > 0))[:, None]
    # No roof and no pump gives much more than it has lately.
    most = np.maximum(paths.max(axis=(1, 2), keepdims=True), 0) if relative else np.inf
    return np.where(known[:, None], np.maximum(read, 0)[:, None], np.clip(result, 0, most)).astype(paths.dtype)


def _in_newer_weather(scenarios: Scenarios, weather: pd.DataFrame, earlier: pd.DataFrame) -> Scenarios:
    """PV follows the change in irradiance, and the heat pumps that in heating degrees."""
    ghi, ghi_before, blind = _irradiance(scenarios.starts, weather, earlier)
    sun = np.nan_to_num((ghi + DIFFUSE_W_PER_M2) / (ghi_before + DIFFUSE_W_PER_M2), nan=1.0).astype(np.float32)
    load, pv = scenarios.home_load_kwh, scenarios.home_pv_kwh
    if (sun != 1).any():
        mean, night = pv.mean(axis=1, keepdims=True), np.broadcast_to(ghi_before, pv.shape[1:])
        # At a connection the roof also covers about the night's load, and that too changes with the sun.
        base = np.nan_to_num(known_mean(np.where(ghi_before < 1, load.mean(axis=1), np.nan), axis=1))[:, None, None]
        hidden = (netted(load, pv, night) & pv.any(axis=(1, 2)))[:, None, None]
        covered = hidden * np.maximum(base - load, 0) * (ghi_before >= 1)
        spread = np.where(blind & np.isfinite(ghi), SPREAD_LEFT, 1.0) * np.minimum(sun, 1)
        roof = np.minimum(mean * sun + (pv - mean) * spread, 1.1 * pv.max(axis=(1, 2), keepdims=True))
        roof = roof + covered * (sun - 1)
        load, pv = (load + np.maximum(-roof, 0)).astype(load.dtype), np.maximum(roof, 0).astype(pv.dtype)
    return _in_newer_temperature(replace(scenarios, home_load_kwh=load, home_pv_kwh=pv), weather)


def _in_newer_temperature(scenarios: Scenarios, weather: pd.DataFrame) -> Scenarios:
    """Where the scenarios had no temperature, the pumps' need was that of the day before."""
    before = pd.Series(scenarios.temperature_c, scenarios.starts)
    newest = weather.reindex(index=scenarios.starts, columns=["temperature_c"]).iloc[:, 0].astype(float).fillna(before)
    scenarios, before = replace(scenarios, temperature_c=newest.to_numpy()), before.fillna(before.shift(freq="24h"))
    if HEAT_PUMP not in scenarios.draws:
        return scenarios
    new, old = (
        np.maximum(HEATING_LIMIT_C - each.rolling("24h", center=True).mean(), 0) + 2
        for each in (newest.fillna(before), before)
    )
    need = scenarios.draws[HEAT_PUMP].kwh
    scaled = need * (new / old).fillna(1).to_numpy(need.dtype)
    return scenarios.with_draw(HEAT_PUMP, np.minimum(scaled, need.max(axis=(1, 2), keepdims=True, initial=0)))


def _irradiance(starts: pd.DatetimeIndex, weather: pd.DataFrame, earlier: pd.DataFrame) -> tuple[Floats, Floats, Mask]:
    """The newest and the earlier forecast, and where there was no earlier one: there it is the fortnight's mean."""
    new, old = (frame.reindex(columns=["ghi_w_per_m2"]).iloc[:, 0].astype(float) for frame in (weather, earlier))
    usual = known_mean(np.stack([old.reindex(starts - pd.Timedelta(days=back)) for back in range(2, 16)]), axis=0)
    before = old.reindex(starts).to_numpy()
    return new.reindex(starts).to_numpy(), np.where(np.isnan(before), usual, before), np.isnan(before)
