"""Each home's load, PV and heat pump: its own latest days, moved to the coming day's weather.

Nothing is fitted but a line or two for each home, and a home needs no other's readings unless it is new.
"""

import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, Mask, known_mean, known_quantiles, ratio
from forecasting.history import History
from forecasting.homes.analogs import SAMPLES, Analogs, whole_days
from forecasting.homes.blocks import Counts, in_blocks, of_homes, slices
from forecasting.homes.heating import Signature, fit_signature, heating_degrees, load_signature
from forecasting.homes.samples import Samples
from forecasting.homes.sunshine import DARK_W_PER_M2, netted, solar_gain
from forecasting.homes.totals import Total
from forecasting.names import LOAD, PV

THREADS = 2
MIN_OWN_DAYS = 7
"""A home with fewer borrows the rest from another, scaled to its size."""
LENDERS = 64
GAIN_HALF_LIFE_DAYS = 10.0
MOST_SCALING = 1.5
"""A day that was much milder does not show when a pump will run: the rest is spread evenly."""
BASE_LOAD_LEVEL = 0.2


@dataclass(frozen=True)
class HomePaths:
    load: Samples
    """As metered, so with any heat pump that has no meter of its own."""
    pv: Samples
    heat_pump: Samples
    """Of the pumps that have a meter."""
    metered_rows: Ints
    """The homes of those, in rising order, as are the `estimated_rows` of the others."""
    estimated_rows: Ints
    estimated_share: Floats
    """[estimated pump, step]: its part of the home's load."""
    estimated_most_kwh: Floats

    def only(self, homes: Mask) -> "HomePaths":
        row, metered, estimated = homes.cumsum() - 1, homes[self.metered_rows], homes[self.estimated_rows]
        return HomePaths(
            self.load.only(homes),
            self.pv.only(homes),
            self.heat_pump.only(metered),
            row[self.metered_rows[metered]],
            row[self.estimated_rows[estimated]],
            self.estimated_share[estimated],
            self.estimated_most_kwh[estimated],
        )


def forecast_homes(
    history: History, starts: pd.DatetimeIndex, totals: dict[str, Total]
) -> tuple[HomePaths, dict[str, Floats]]:
    """The paths, and for load and PV the factor by which absences change the portfolio's total in each step."""
    analogs, homes, site = Analogs(history, starts), history.pv_kwp.index, history.site
    power = history.heat_pump_kw.reindex(homes).to_numpy(float)
    metered, has_pump = np.zeros(len(homes), bool), np.isfinite(power)
    counts = (of_homes(history.heat_pump_kwh, some).count() for some in in_blocks(homes[has_pump]))
    metered[has_pump] = np.concatenate(list(counts)) > 0
    estimated, pump_row = has_pump & ~metered, metered.cumsum() - 1
    sizes = len(homes), len(homes), int(metered.sum())
    codes = [history.room((count, SAMPLES, len(starts)), np.uint8) for count in sizes]
    days = np.r_[np.unique(analogs.past.day), analogs.coming.day[0] + np.arange(2)]
    degrees = heating_degrees(site, history.weather, days) if np.isfinite(power).any() else np.full(len(days), np.nan)
    loans = _loans(history, totals[LOAD])

    def of_some(rows: Ints) -> tuple[list[Samples], Floats, Floats]:
        load, pv = _tables(analogs, rows, loans, totals[PV])
        pumped = estimated[rows]
        signature = load_signature(_daily_kw(analogs, load[pumped]), degrees[:-2], power[rows][pumped])
        paths, absent = _load_and_pv(analogs, rows, load, pv, pumped, signature, degrees)
        pumps = rows[metered[rows]]
        samples = [Samples.of(each) for each in (*paths, _heat_pumps(analogs, homes[pumps], power[pumps], degrees))]
        samples = list(map(Samples.stored, samples, codes, (rows, rows, pump_row[pumps])))
        return samples, signature.heating_share(degrees[-2:][analogs.ahead]), absent

    # The first go alone, since they build the lookups that the others share.
    first, *others = (np.arange(len(homes))[some] for some in slices(len(homes)))
    with ThreadPoolExecutor(THREADS) as pool:
        parts, shares, changes = zip(of_some(first), *pool.map(of_some, others), strict=True)
    loads, roofs, heat_pumps = map(Samples.joined, zip(*parts, strict=True), codes)
    share, most = np.concatenate(shares).astype(np.float32), power[estimated] / site.steps_per_hour
    made = HomePaths(loads, roofs, heat_pumps, np.flatnonzero(metered), np.flatnonzero(estimated), share, most)
    means = np.stack([each.total_kwh.mean(axis=0) for each in (loads, roofs)])
    return made, dict(zip((LOAD, PV), ratio(means, means - sum(changes), otherwise=1.0), strict=True))


def _loans(history: History, load: Total) -> pd.DataFrame:
    """By the row of each home with few readings: its `lender`, and its `size` against that."""
    homes, size = history.pv_kwp.index, load.share.mean(axis=1)
    steps = 24 * history.site.steps_per_hour
    counts = history.counts if history.away.empty else Counts.of(history.at_home_kwh, steps)
    days = counts.by_home.reindex(homes, fill_value=0).to_numpy() / steps
    enough = days >= min(MIN_OWN_DAYS, days.max()) - 0.5
    lenders, borrowers = np.flatnonzero(enough & (size > 0))[:LENDERS], np.flatnonzero(~enough)
    borrowers = borrowers if len(lenders) else borrowers[:0]
    lender = lenders[[zlib.crc32(home.encode()) % len(lenders) for home in homes[borrowers]]]
    return pd.DataFrame({"lender": homes[lender], "size": size[borrowers] / size[lender]}, index=borrowers)


def _tables(analogs: Analogs, rows: Ints, loans: pd.DataFrame, roofs: Total) -> tuple[Floats, Floats]:
    """Load and PV by home, past day and slot. PV that was not read is the home's share of the others'."""
    history, homes = analogs.history, analogs.history.pv_kwp.index[rows]
    load, pv = analogs.table(history.at_home_kwh, homes), analogs.table(history.pv_kwh, homes)
    if (new := np.isin(rows, loans.index)).any():
        ours = loans.loc[rows[new]]
        lender, lenders = pd.factorize(ours["lender"])
        lent = analogs.table(history.at_home_kwh, lenders)[lender] * ours["size"].to_numpy()[:, None, None]
        own = np.isfinite(load[new]).mean(axis=2) > 0.5
        offered = whole_days(lent) & ~own
        wanted = offered[:, ::-1].cumsum(axis=1)[:, ::-1] <= MIN_OWN_DAYS * (1 + 3 * ~own.any(axis=1, keepdims=True))
        load[new] = np.where((offered & wanted)[..., None], lent, load[new])
    if (gappy := np.isnan(pv.sum(axis=(1, 2)))).any():
        usual = roofs.share[rows[gappy], None] * analogs.past.by_day(roofs.kwh.to_numpy(float))
        pv[gappy] = np.where(np.isnan(pv[gappy]), usual, pv[gappy])
    return load, pv


def _load_and_pv(
    analogs: Analogs, rows: Ints, load: Floats, pv: Floats, pumped: Mask, signature: Signature, degrees: Floats
) -> tuple[tuple[Floats, Floats], Floats]:
    """[home, sample, step] of each, and [2, step]: how much absences changed their mean totals."""
    history, slot = analogs.history, analogs.coming.slot
    past_ghi, ghi = analogs.ghi
    sun = np.where(np.isfinite(past_ghi), past_ghi, np.nan_to_num(known_mean(past_ghi, axis=0))).astype(np.float32)
    known = np.isfinite(load + pv)
    load_or_0, pv_or_0 = np.where(known, load, 0), np.where(known, pv, 0)
    hidden = netted(load_or_0, pv_or_0, sun) & (history.pv_kwp.to_numpy(float)[rows] != 0)
    weight = (known & np.isfinite(past_ghi)) * analogs.recency(GAIN_HALF_LIFE_DAYS).astype(np.float32)[:, None]
    gain = solar_gain(load_or_0, pv_or_0, sun, weight, hidden, history.site.steps_per_hour)

    days, expected = analogs.own_days(whole_days(load)), gain[:, None] * sun
    # What a connection shows is taken apart into what the sun explains and the rest, and put together again below.
    use = np.where(hidden[:, None, None], load - pv + expected, load)
    both_ways = analogs.replayed(np.minimum(load, pv)[hidden], days[hidden])
    paths = analogs.replayed(use, days)
    if pumped.any():
        paths[pumped] = _in_other_cold(analogs, paths[pumped], days[pumped], signature.mean_kw(degrees))
    then = analogs.replayed(expected, days)
    now = np.where(np.isfinite(ghi), (gain[:, slot] * ghi)[:, None], then)
    roof = np.where(hidden[:, None, None], now, analogs.replayed(pv, days) + now - then)
    most = 1.1 * pv_or_0.max(axis=(1, 2), keepdims=True)

    def metered(use: Floats) -> tuple[Floats, Floats]:
        taken, given, net = np.maximum(use, 0), np.clip(roof, 0, most), (use - roof)[hidden]
        taken[hidden], given[hidden] = np.maximum(net, 0) + both_ways, np.clip(-net, 0, most[hidden]) + both_ways
        return np.maximum(taken, 0), np.maximum(given, 0)

    away = history.away.reindex(index=analogs.starts, columns=history.pv_kwp.index[rows], fill_value=False)
    made, change = metered(paths), np.zeros((2, len(slot)))
    if (gone := away.to_numpy(bool).T).any():
        base = _base_load(use, sun)[:, slot]
        heating = np.zeros_like(base)
        heating[pumped] = paths[pumped].mean(axis=1) * signature.heating_share(degrees[-2:][analogs.ahead])
        base[pumped] *= 1 - signature.heating_share(known_mean(degrees[:-2], axis=0)[None])
        at_home, made = made, metered(np.where(gone[:, None], (base + heating)[:, None], paths))
        change = np.stack([(new - old).mean(axis=1).sum(axis=0) for new, old in zip(made, at_home, strict=True)])
    return made, change


def _base_load(use: Floats, ghi: Floats) -> Floats:
    """[home, slot]: what runs with nobody there. A low quantile of the dark steps, or of the slot if less."""
    level, dark = np.array([BASE_LOAD_LEVEL]), ghi < DARK_W_PER_M2
    overall = known_quantiles(use[:, dark] if dark.any() else use.reshape(len(use), -1), level)
    return np.nan_to_num(np.fmin(overall, known_quantiles(use.transpose(0, 2, 1), level)[..., 0])).astype(np.float32)


def _daily_kw(analogs: Analogs, table: Floats) -> Floats:
    return np.where(whole_days(table), known_mean(table, axis=2), np.nan) * analogs.history.site.steps_per_hour


def _in_other_cold(analogs: Analogs, paths: Floats, days: Ints, expected_kw: Floats) -> Floats:
    """`expected_kw` is [home, day]: the past days, then the two coming ones."""
    expected_kw = expected_kw.astype(np.float32)
    then, now = expected_kw[np.arange(len(days))[:, None, None], days], expected_kw[:, None, -2:]
    factor = np.minimum(np.nan_to_num(ratio(now, then), nan=1.0), MOST_SCALING).astype(np.float32)
    rest_kwh = np.nan_to_num(now - factor * then) / analogs.history.site.steps_per_hour
    return paths * factor[..., analogs.ahead] + rest_kwh[..., analogs.ahead]


def _heat_pumps(analogs: Analogs, homes: pd.Index, power_kw: Floats, degrees: Floats) -> Floats:
    table = analogs.table(analogs.history.heat_pump_kwh, homes)
    daily, days = _daily_kw(analogs, table), analogs.own_days(whole_days(table))
    expected = fit_signature(daily, degrees[:-2], power_kw, heating_share=0.85).mean_kw(degrees)
    paths = _in_other_cold(analogs, analogs.replayed(table, days), days, expected)
    return np.clip(paths, 0, power_kw[:, None, None] / analogs.history.site.steps_per_hour)
