"""Forecast each home's load, PV and heat pump by replaying its own recent days, adjusted to the forecast weather.

Only a solar gain and an energy signature are fitted per home. A home needs no other's readings unless it is new, so
homes are processed in independent blocks, which may run on other machines.

Tables are [home, past day, slot], and paths are [home, sample, step].
"""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, Mask, nan_mean, nan_quantiles, ratio
from forecasting.history import History
from forecasting.homes.analogs import SAMPLES, Analogs, complete_days
from forecasting.homes.heating import (
    HEATING_SHARE_OF_LOAD,
    HEATING_SHARE_OF_PUMP,
    EnergySignature,
    fit_signature,
    heating_degrees,
)
from forecasting.homes.samples import HomePaths, HomeSamples
from forecasting.homes.sunshine import DARK_W_PER_M2, PV_HEADROOM, is_netted, solar_gain
from forecasting.meters import PortfolioTotal
from forecasting.names import LOAD, PV
from forecasting.readings import ReadingCounts, block_slices, in_blocks, select_homes

MIN_OWN_DAYS = 7
"""A home with fewer days of readings borrows days from another, scaled to its size."""
MAX_LENDERS = 64
GAIN_HALF_LIFE_DAYS = 10.0
"""The age at which a day counts half in fitting a home's solar gain, its PV per unit of irradiance."""
MAX_HEATING_FACTOR = 1.5
"""A replayed day is scaled up by at most this factor for colder weather.

A much milder day does not show when a pump will run, so any demand beyond that is spread evenly.
"""
BASE_LOAD_LEVEL = 0.2
"""The quantile of a home's load that is taken to remain while nobody is there."""


@dataclass(frozen=True)
class _BlockInputs:
    """All that the forecast of one block needs to know of its homes."""

    load: Floats
    """The table of the load without absences."""
    pv: Floats
    heat_pump: Floats
    """The table of the metered pumps."""
    pump_kw: Floats
    """[home]: the rated power of its heat pump, or NaN."""
    has_metered_pump: Mask
    may_be_netted: Mask
    """[home]: it may have both a household and PV, so that its meter could hide one behind the other."""
    is_away: Mask
    """[home, step of the forecast]"""

    @property
    def has_unmetered_pump(self) -> Mask:
        return np.isfinite(self.pump_kw) & ~self.has_metered_pump


@dataclass(frozen=True)
class _Block:
    """The forecast of one block of homes."""

    load: HomeSamples
    pv: HomeSamples
    heat_pump: HomeSamples
    estimated_share: Floats
    """For the homes with an unmetered heat pump: the share of their load that is taken to be heating."""
    absence_change_kwh: Floats
    """[load or PV, step]: by how much absences changed the block's mean total."""


def forecast_homes(
    history: History,
    starts: pd.DatetimeIndex,
    load_total: PortfolioTotal,
    pv_total: PortfolioTotal,
    *,
    parallel_map: Callable[..., Iterable[Any]] = map,
) -> tuple[HomePaths, dict[str, Floats]]:
    """Return the homes' paths, and for load and PV the factor [step] by which absences change the portfolio's total."""
    home_ids = history.home_ids
    analogs = Analogs.of(history, starts)
    power_kw = history.heat_pump_kw.reindex(home_ids).to_numpy(float)
    has_pump = np.isfinite(power_kw)
    is_metered = _has_metered_pump(history, has_pump)
    is_estimated = has_pump & ~is_metered
    pump_row = is_metered.cumsum() - 1
    estimate_row = is_estimated.cumsum() - 1
    degrees = _HeatingDegrees.of(history, analogs, is_needed=bool(has_pump.any()))
    loans = _assign_lenders(history, load_total)

    may_be_netted = history.pv_kwp.to_numpy(float) != 0
    if history.sites_without_load:  # Their load is zero in the sun too, but not because PV hides it.
        may_be_netted &= ~home_ids.isin(history.sites_without_load)

    def inputs_of(rows: Ints) -> _BlockInputs:
        away = history.away.reindex(index=starts, columns=home_ids[rows], fill_value=False)
        return _BlockInputs(
            load=_load_table(history, analogs, rows, loans),
            pv=_pv_table(history, analogs, rows, pv_total),
            heat_pump=analogs.table(history.heat_pump_kwh, home_ids[rows[is_metered[rows]]]),
            pump_kw=power_kw[rows],
            has_metered_pump=is_metered[rows],
            may_be_netted=may_be_netted[rows],
            is_away=away.to_numpy(bool).T,
        )

    # `room` allocates like `np.empty`, but on disk if the array is large. Each block's codes go there as they come.
    load_codes = history.room((len(home_ids), SAMPLES, len(starts)), np.uint8)
    pv_codes = history.room((len(home_ids), SAMPLES, len(starts)), np.uint8)
    pump_codes = history.room((int(is_metered.sum()), SAMPLES, len(starts)), np.uint8)
    estimated_share = history.room((int(is_estimated.sum()), len(starts)), np.float32)

    all_rows = np.arange(len(home_ids))
    rows_by_block = [all_rows[block] for block in block_slices(len(home_ids))]
    run_each = parallel_map if len(rows_by_block) > 1 else map
    forecasts = run_each(partial(_forecast_block, analogs, degrees), map(inputs_of, rows_by_block))
    blocks = []
    for rows, block in zip(rows_by_block, forecasts, strict=True):
        estimated_share[estimate_row[rows[is_estimated[rows]]]] = block.estimated_share
        without_rows = replace(
            block,
            load=block.load.move_codes_to(load_codes, rows),
            pv=block.pv.move_codes_to(pv_codes, rows),
            heat_pump=block.heat_pump.move_codes_to(pump_codes, pump_row[rows[is_metered[rows]]]),
            estimated_share=np.zeros(0),
        )
        blocks.append(without_rows)

    paths = HomePaths(
        load=HomeSamples.concatenate([block.load for block in blocks], load_codes),
        pv=HomeSamples.concatenate([block.pv for block in blocks], pv_codes),
        heat_pump=HomeSamples.concatenate([block.heat_pump for block in blocks], pump_codes),
        metered_rows=np.flatnonzero(is_metered),
        estimated_rows=np.flatnonzero(is_estimated),
        estimated_share=estimated_share,
        estimated_most_kwh=power_kw[is_estimated] / history.site.steps_per_hour,
    )
    mean_kwh = np.stack([paths.load.total_kwh.mean(axis=0), paths.pv.total_kwh.mean(axis=0)])
    without_absences_kwh = mean_kwh - sum(block.absence_change_kwh for block in blocks)
    load_factor, pv_factor = ratio(mean_kwh, without_absences_kwh, otherwise=1.0)
    return paths, {LOAD: load_factor, PV: pv_factor}


@dataclass(frozen=True)
class _HeatingDegrees:
    by_day: Floats
    """The past days, then the delivery day and the day after it."""
    past: Floats
    """[past day]"""
    by_step: Floats
    """[step of the forecast]"""

    @classmethod
    def of(cls, history: History, analogs: Analogs, is_needed: bool) -> "_HeatingDegrees":
        days = np.r_[np.unique(analogs.past.day), analogs.horizon.day[0] + np.arange(2)]
        by_day = heating_degrees(history.site, history.weather, days) if is_needed else np.full(len(days), np.nan)
        return cls(by_day, past=by_day[:-2], by_step=by_day[-2:][analogs.horizon.days_ahead])


def _forecast_block(analogs: Analogs, degrees: _HeatingDegrees, homes: _BlockInputs) -> _Block:
    estimated = homes.has_unmetered_pump
    daily_kw = _daily_kw(analogs, homes.load[estimated])
    signature = fit_signature(daily_kw, degrees.past, homes.pump_kw[estimated], HEATING_SHARE_OF_LOAD)
    load_paths, pv_paths, change = _load_and_pv_paths(analogs, homes, signature, degrees)
    pump_paths = _heat_pump_paths(analogs, homes.heat_pump, homes.pump_kw[homes.has_metered_pump], degrees)
    return _Block(
        load=HomeSamples.encode(load_paths),
        pv=HomeSamples.encode(pv_paths),
        heat_pump=HomeSamples.encode(pump_paths),
        estimated_share=signature.heating_share(degrees.by_step),
        absence_change_kwh=change,
    )


def _has_metered_pump(history: History, has_pump: Mask) -> Mask:
    counts = [select_homes(history.heat_pump_kwh, block).count() for block in in_blocks(history.home_ids[has_pump])]
    is_metered = np.zeros(len(has_pump), bool)
    is_metered[has_pump] = np.concatenate(counts) > 0
    return is_metered


def _assign_lenders(history: History, load_total: PortfolioTotal) -> pd.DataFrame:
    """Return, by the row of each home with too few readings, the `lender` it borrows from and its relative `size`."""
    home_ids = history.home_ids
    size = np.concatenate([load_total.share[block].mean(axis=1) for block in block_slices(len(home_ids))])
    steps_per_day = history.site.steps_per_day
    counts = history.load_counts if history.away.empty else ReadingCounts.of(history.occupied_load_kwh, steps_per_day)
    days = counts.by_home.reindex(home_ids, fill_value=0).to_numpy() / steps_per_day
    has_enough = days >= min(MIN_OWN_DAYS, days.max()) - 0.5
    lenders = np.flatnonzero(has_enough & (size > 0))[:MAX_LENDERS]
    borrowers = np.flatnonzero(~has_enough) if len(lenders) else np.zeros(0, dtype=int)
    # A hash of its id picks a home's lender, so the choice does not depend on the other borrowers.
    lender = lenders[[zlib.crc32(home_id.encode()) % len(lenders) for home_id in home_ids[borrowers]]]
    return pd.DataFrame({"lender": home_ids[lender], "size": size[borrowers] / size[lender]}, index=borrowers)


def _load_table(history: History, analogs: Analogs, rows: Ints, loans: pd.DataFrame) -> Floats:
    """Return the load without absences.

    A borrower's missing days are filled from its lender: the latest week, or four weeks if it has no day of its own.
    """
    load = analogs.table(history.occupied_load_kwh, history.home_ids[rows])
    is_borrower = np.isin(rows, loans.index)
    if is_borrower.any():
        loans = loans.loc[rows[is_borrower]]
        lender_position, lenders = pd.factorize(loans["lender"])
        size = loans["size"].to_numpy()[:, None, None]
        lent = analogs.table(history.occupied_load_kwh, lenders)[lender_position] * size
        is_own_day = np.isfinite(load[is_borrower]).mean(axis=2) > 0.5
        is_offered = complete_days(lent) & ~is_own_day
        max_days = np.where(is_own_day.any(axis=1, keepdims=True), MIN_OWN_DAYS, 4 * MIN_OWN_DAYS)
        rank_from_latest = is_offered[:, ::-1].cumsum(axis=1)[:, ::-1]
        is_borrowed = is_offered & (rank_from_latest <= max_days)
        load[is_borrower] = np.where(is_borrowed[..., None], lent, load[is_borrower])
    return load


def _pv_table(history: History, analogs: Analogs, rows: Ints, pv_total: PortfolioTotal) -> Floats:
    """Return the PV. A gap takes the home's usual share of the portfolio's total."""
    pv = analogs.table(history.pv_kwh, history.home_ids[rows])
    has_gaps = np.isnan(pv.sum(axis=(1, 2)))
    if has_gaps.any():
        usual = pv_total.share[rows[has_gaps]][:, None] * analogs.past.by_day(pv_total.kwh.to_numpy(float))
        pv[has_gaps] = np.where(np.isnan(pv[has_gaps]), usual, pv[has_gaps])
    return pv


def _load_and_pv_paths(
    analogs: Analogs,
    homes: _BlockInputs,
    signature: EnergySignature,
    degrees: _HeatingDegrees,
) -> tuple[Floats, Floats, Floats]:
    """Return the paths of load and of PV, and [load or PV, step]: by how much absences changed their mean totals.

    The readings are first split into consumption and generation. In a netted home, which reads only import and export,
    generation is what the irradiance explains. Both are adjusted to the forecast, and turned back into readings.
    """
    load = homes.load
    pv = homes.pv
    has_unmetered_pump = homes.has_unmetered_pump
    is_away = homes.is_away
    slot = analogs.horizon.slot
    has_ghi = np.isfinite(analogs.past_ghi)
    ghi = np.where(has_ghi, analogs.past_ghi, np.nan_to_num(nan_mean(analogs.past_ghi, axis=0))).astype(np.float32)

    known = np.isfinite(load + pv)
    known_load = np.where(known, load, 0)
    known_pv = np.where(known, pv, 0)
    netted = is_netted(known_load, known_pv, ghi) & homes.may_be_netted
    weight = (known & has_ghi) * analogs.recency(GAIN_HALF_LIFE_DAYS).astype(np.float32)[:, None]
    gain = solar_gain(known_load, known_pv, ghi, weight, netted, analogs.site.steps_per_hour)
    explained_pv = gain[:, None] * ghi

    days = analogs.days_by_home(load)
    consumption_table = np.where(netted[:, None, None], load - pv + explained_pv, load)
    consumption = analogs.replay(consumption_table, days)
    if has_unmetered_pump.any():
        consumption[has_unmetered_pump] = _adjust_to_temperature(
            analogs, consumption[has_unmetered_pump], days[has_unmetered_pump], signature.mean_kw(degrees.by_day)
        )

    explained_then = analogs.replay(explained_pv, days)
    forecast_pv = (gain[:, slot] * analogs.horizon_ghi)[:, None]
    explained_now = np.where(np.isfinite(analogs.horizon_ghi), forecast_pv, explained_then)
    shifted_pv = analogs.replay(pv, days) + explained_now - explained_then
    generation = np.where(netted[:, None, None], explained_now, shifted_pv)

    max_pv = PV_HEADROOM * known_pv.max(axis=(1, 2), keepdims=True)
    # A grid meter can both import and export within one step. That part is replayed as it was.
    both_ways = analogs.replay(np.minimum(load, pv)[netted], days[netted])

    def as_metered(consumption: Floats) -> tuple[Floats, Floats]:
        metered_load = np.maximum(consumption, 0)
        metered_pv = np.clip(generation, 0, max_pv)
        net_load = (consumption - generation)[netted]
        metered_load[netted] = np.maximum(net_load, 0) + both_ways
        metered_pv[netted] = np.clip(-net_load, 0, max_pv[netted]) + both_ways
        return np.maximum(metered_load, 0), np.maximum(metered_pv, 0)

    occupied_load, occupied_pv = as_metered(consumption)
    if not is_away.any():
        return occupied_load, occupied_pv, np.zeros((2, len(slot)))

    # An empty home keeps its base load, and an unmetered heat pump keeps heating.
    base = _base_load(consumption_table, ghi)[:, slot]
    base[has_unmetered_pump] *= 1 - signature.heating_share(nan_mean(degrees.past, axis=0)[None])
    heating = np.zeros_like(base)
    heating_share = signature.heating_share(degrees.by_step)
    heating[has_unmetered_pump] = consumption[has_unmetered_pump].mean(axis=1) * heating_share
    load_paths, pv_paths = as_metered(np.where(is_away[:, None], (base + heating)[:, None], consumption))
    load_change = (load_paths - occupied_load).mean(axis=1).sum(axis=0)
    pv_change = (pv_paths - occupied_pv).mean(axis=1).sum(axis=0)
    return load_paths, pv_paths, np.stack([load_change, pv_change])


def _base_load(consumption: Floats, ghi: Floats) -> Floats:
    """Return [home, slot]: the load of an empty home, a low quantile of the dark steps, or of the slot if less."""
    level = np.array([BASE_LOAD_LEVEL])
    is_dark = ghi < DARK_W_PER_M2
    at_night = consumption[:, is_dark] if is_dark.any() else consumption.reshape(len(consumption), -1)
    by_slot = nan_quantiles(consumption.transpose(0, 2, 1), level)[..., 0]
    return np.nan_to_num(np.fmin(nan_quantiles(at_night, level), by_slot)).astype(np.float32)


def _daily_kw(analogs: Analogs, table: Floats) -> Floats:
    """Return [home, past day]: the mean power, or NaN on an incomplete day."""
    return np.where(complete_days(table), nan_mean(table, axis=2), np.nan) * analogs.site.steps_per_hour


def _adjust_to_temperature(analogs: Analogs, paths: Floats, days: Ints, expected_kw: Floats) -> Floats:
    """Scale replayed paths from the demand expected on their past days to that expected on the forecast's days.

    `expected_kw` is [home, day]: the past days, then the delivery day and the day after it.
    """
    expected_kw = expected_kw.astype(np.float32)
    then_kw = expected_kw[np.arange(len(days))[:, None, None], days]
    now_kw = expected_kw[:, None, -2:]
    factor = np.minimum(np.nan_to_num(ratio(now_kw, then_kw), nan=1.0), MAX_HEATING_FACTOR).astype(np.float32)
    remainder_kwh = np.nan_to_num(now_kw - factor * then_kw) / analogs.site.steps_per_hour
    days_ahead = analogs.horizon.days_ahead
    return paths * factor[..., days_ahead] + remainder_kwh[..., days_ahead]


def _heat_pump_paths(analogs: Analogs, table: Floats, power_kw: Floats, degrees: _HeatingDegrees) -> Floats:
    """Return the paths of metered heat pumps, limited to their rated power."""
    days = analogs.days_by_home(table)
    signature = fit_signature(_daily_kw(analogs, table), degrees.past, power_kw, HEATING_SHARE_OF_PUMP)
    paths = _adjust_to_temperature(analogs, analogs.replay(table, days), days, signature.mean_kw(degrees.by_day))
    return np.clip(paths, 0, power_kw[:, None, None] / analogs.site.steps_per_hour)
