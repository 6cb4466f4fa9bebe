"""Flags what is missing or suspect in the stored inputs. It changes none of them."""

from collections.abc import Iterator
from datetime import date, timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.calendar import day_start, gate_closure, local_day
from storage.input_kinds import KINDS
from storage.inputs.availability import available_at
from storage.inputs.instants import MINUTE, UNSTATED, instant, instants
from storage.inputs.store import InputStore, newest
from storage.known import Known, known_at
from storage.known.grid import Window
from storage.known.meters import MeterReader
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace

COLUMNS = ("kind", "id", "flag", "first", "end", "steps", "detail")
_STUCK_BELOW_KW = 0.02
_SUNNY_KWH_PER_KWP = 0.5


def check(workspace: OpenedWorkspace, first_day: date, last_day: date, now: pd.Timestamp | None = None) -> pd.DataFrame:
    """A row for each run of flagged steps in the given delivery days. `id` is empty where a whole feed is meant.

    With `now`, only rows that were available by then are seen, and only steps that were due by then are missed.
    """
    site = workspace.settings.site
    known = known_at(workspace, now, day_start(site, first_day), day_start(site, last_day + timedelta(1)))
    found = [_runs(workspace, known.starts, np.zeros((len(known.starts), 0), bool), pd.Index([]), "", "", "")]
    if len(known.starts):
        found += [*_feeds(workspace, known, now), *_homes(workspace, known, now)]
    return pd.concat(found).sort_values(["first", "kind", "flag", "id"], ignore_index=True)


def _runs(
    workspace: OpenedWorkspace,
    starts: pd.DatetimeIndex,
    flagged: NDArray,
    ids: pd.Index,
    kind: str,
    flag: str,
    detail: str,
) -> pd.DataFrame:
    """The runs of True in an array of steps by ids."""
    edges = np.diff(flagged.T.astype(np.int8), prepend=np.int8(0), append=np.int8(0))
    (which, first), (_, end) = np.nonzero(edges == 1), np.nonzero(edges == -1)
    step = pd.Timedelta(minutes=workspace.settings.site.step_minutes)
    columns = (kind, ids[which].astype("str"), flag, starts[first], starts[end - 1] + step, end - first, detail)
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def _due(workspace: OpenedWorkspace, kind: str, starts: pd.DatetimeIndex, now: pd.Timestamp | None) -> NDArray:
    """Which steps should have arrived. A weather forecast is needed on the day of its gate closure."""
    site, start = workspace.settings.site, instants(starts)
    if now is not None and kind == "weather":
        today = local_day(site, now)
        morning = gate_closure(today + timedelta(1), workspace.settings.market) - pd.Timedelta(hours=3)
        return start < instant(day_start(site, today + timedelta(2 if now >= morning else 1)))
    end, unstated = start + site.step_minutes * MINUTE, np.full(len(start), UNSTATED)
    return available_at(workspace.settings, KINDS[kind], start, end, unstated) <= instant(now)


def _feeds(workspace: OpenedWorkspace, known: Known, now: pd.Timestamp | None) -> Iterator[pd.DataFrame]:
    """Steps that a whole feed lacks. Past its newest row it is stale. A feed that was never used is not missed."""
    present = {
        "meters": known.load_kwh.notna().any(axis=1),
        "prices": known.prices.notna(),
        "imbalance": known.imbalance.notna().all(axis=1),
        "weather": known.weather.reindex(columns=KINDS["weather"].values).notna().all(axis=1),
    }
    needed = ("meters", "prices") if workspace.settings.tariff is None else ("meters",)
    for kind, given in present.items():
        if kind not in needed and not InputStore(workspace, KINDS[kind]).partitions():
            continue
        missing, reach = ~given.to_numpy() & _due(workspace, kind, known.starts, now), newest(workspace, kind, now)
        beyond = np.ones(len(missing), bool) if reach is None else known.starts >= reach
        since = "nothing has arrived" if reach is None else f"the newest row ends at {reach:%Y-%m-%d %H:%M} UTC"
        for flag, steps, detail in (("gap", missing & ~beyond, "no values"), ("stale", missing & beyond, since)):
            yield _runs(workspace, known.starts, steps[:, None], pd.Index([""]), kind, flag, detail)


def _homes(workspace: OpenedWorkspace, known: Known, now: pd.Timestamp | None) -> Iterator[pd.DataFrame]:
    site, portfolio = workspace.settings.site, workspace.portfolio
    homes, hours, ids = portfolio.homes, site.step_minutes / 60, known.load_kwh.columns
    load, pv, hot_water = (frame.to_numpy() for frame in (known.load_kwh, known.pv_kwh, known.hot_water_kwh))
    midnights = known.starts.tz_convert(site.day_timezone).tz_localize(None).normalize().to_numpy()[:, None]
    member = ~((homes.joins_on.to_numpy() > midnights) | (homes.leaves_on.to_numpy() <= midnights))
    expected = member & (~np.isnan(load).all(axis=1) & _due(workspace, "meters", known.starts, now))[:, None]
    _, day_firsts, day_of = np.unique(midnights[:, 0], return_index=True, return_inverse=True)

    def daily(reduction: np.ufunc, values: NDArray) -> NDArray:
        return reduction.reduceat(values, day_firsts, axis=0)

    # A few readings do not make a day.
    judged = daily(np.add, (~np.isnan(load)).astype(np.int16)) * hours >= 12
    highest, lowest, made = daily(np.fmax, load), daily(np.fmin, load), daily(np.add, pv)
    near_zero, kwp = judged & (highest < _STUCK_BELOW_KW * hours), homes.pv_kwp.to_numpy()
    sunny = np.nansum(made, axis=1) > _SUNNY_KWH_PER_KWP * (~np.isnan(made) @ kwp)
    (at_connection, estimated), net = _how_metered(workspace, known, now), load - pv
    has_tank, has_device = (
        isin_ids(ids, portfolio.homes_drawing("hot_water_kwh")),
        isin_ids(ids, portfolio.devices.home_id),
    )
    recorded = isin_ids(ids, portfolio.devices.home_id[known.device_energy.columns])
    limits = homes.import_limit_kw.to_numpy() * hours, -homes.export_limit_kw.to_numpy() * hours
    flags = (
        ("gap", "load_kwh is missing", expected & np.isnan(load)),
        ("gap", "pv_kwh is missing", expected & np.isnan(pv) & ~np.isnan(load)),
        ("gap", "hot_water_kwh is missing", expected & np.isnan(hot_water) & has_tank & ~np.isnan(load)),
        ("stuck", "load is near zero all day", near_zero[day_of]),
        ("stuck", "load is the same all day", (judged & ~near_zero & (highest == lowest))[day_of]),
        ("no_pv", "no PV on a sunny day", ((made == 0) & (kwp > 0) & sunny[:, None])[day_of] & ~at_connection),
        ("estimated", "the sender marks the reading as not measured", estimated),
        ("over_limit", "the reading passes the connection's limit", (net > limits[0]) | (net < limits[1])),
        ("unrecorded", "no device_energy is taken out of import and export", at_connection & has_device & ~recorded),
    )
    for flag, detail, flagged in flags:
        yield _runs(workspace, known.starts, flagged & member, ids, "meters", flag, detail)


def _how_metered(workspace: OpenedWorkspace, known: Known, now: pd.Timestamp | None) -> NDArray:
    """Two masks by step and home: metered at the connection, and estimated."""
    site = workspace.settings.site
    window = Window.of(site, now, known.starts[0], known.starts[-1] + pd.Timedelta(minutes=site.step_minutes))
    meters, metered = MeterReader(workspace, workspace.portfolio, window), np.zeros((2, *known.load_kwh.shape), bool)
    for partition in meters.partitions:
        here, there = window.overlap(partition)
        metered[0, here] = ~np.isnan(meters.registers(partition)["import_kwh"][there])
        metered[1, here] = meters.estimated(partition)[there]
    return metered
