"""Data quality checks, which flag what is missing or suspect in the stored inputs and change nothing."""

from collections.abc import Generator, Iterator
from datetime import date, timedelta
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.calendar import day_start, local_day
from storage.input_kinds import KINDS
from storage.inputs.availability import available_at
from storage.inputs.instants import MINUTE, UNSTATED, instant, instants
from storage.inputs.store import InputStore, newest
from storage.known import Known, known_at
from storage.markets import markets_of
from storage.tables import isin_ids
from storage.workspace import OpenedWorkspace

COLUMNS = ("kind", "id", "flag", "first", "end", "steps", "detail")

# A day's load is judged only if it has readings for at least this many hours.
_MIN_HOURS_TO_JUDGE = 12
_STUCK_BELOW_KW = 0.02
# A day counts as sunny if the portfolio's PV yields more than this.
_SUNNY_KWH_PER_KWP = 0.5
# Tomorrow's weather forecast is due this long before gate closure.
_WEATHER_DUE_BEFORE_GATE = pd.Timedelta(hours=3)


class _Flagged(NamedTuple):
    kind: str
    flag: str
    detail: str
    mask: NDArray
    """[step, id]"""
    ids: pd.Index


class _SunshineCheck(NamedTuple):
    """A batch's part in the search for PV that yields nothing. Whether a day was sunny depends on all homes."""

    produced_kwh: NDArray
    """[step]: the yield of that step's day."""
    reporting_kwp: NDArray
    """[step]: the kWp of the homes without a gap that day."""
    if_sunny: _Flagged
    """Only the homes that are flagged at all."""


def check(workspace: OpenedWorkspace, first_day: date, last_day: date, now: pd.Timestamp | None = None) -> pd.DataFrame:
    """Return a row for each run of flagged steps in the given delivery days. `id` is empty where a whole feed is meant.

    With `now`, only rows that were available by then are seen, and only steps that were due by then can be missing.
    """
    site = workspace.settings.site
    known = known_at(workspace, now, day_start(site, first_day), day_start(site, last_day + timedelta(1)))
    step = pd.Timedelta(minutes=site.step_minutes)
    nothing = _Flagged("", "", "", np.zeros((len(known.starts), 0), bool), pd.Index([]))
    runs = [_to_runs(nothing, known.starts, step)]  # Gives the result its columns even if nothing is flagged.
    if len(known.starts):
        for flagged in chain(_check_feeds(workspace, known, now), _check_all_homes(workspace, known, now)):
            runs.append(_to_runs(flagged, known.starts, step))
    return pd.concat(runs).sort_values(["first", "kind", "flag", "id"], ignore_index=True)


def _to_runs(flagged: _Flagged, starts: pd.DatetimeIndex, step: pd.Timedelta) -> pd.DataFrame:
    """Return a row for each run of consecutive flagged steps of one id."""
    edges = np.diff(flagged.mask.T.astype(np.int8), prepend=np.int8(0), append=np.int8(0))
    id_position, first = np.nonzero(edges == 1)
    _, end = np.nonzero(edges == -1)
    return pd.DataFrame(
        {
            "kind": flagged.kind,
            "id": flagged.ids[id_position].astype("str"),
            "flag": flagged.flag,
            "first": starts[first],
            "end": starts[end - 1] + step,
            "steps": end - first,
            "detail": flagged.detail,
        }
    )


def _is_due(workspace: OpenedWorkspace, kind: str, starts: pd.DatetimeIndex, now: pd.Timestamp | None) -> NDArray:
    """Return which steps of an input should have arrived by `now`."""
    settings = workspace.settings
    start = instants(starts)
    if now is not None and kind == "weather":
        tomorrow = local_day(settings.site, now) + timedelta(1)
        tomorrow_is_due = now >= markets_of(settings).day_ahead.gate_closure(tomorrow) - _WEATHER_DUE_BEFORE_GATE
        first_day_not_due = tomorrow + timedelta(1) if tomorrow_is_due else tomorrow
        return start < instant(day_start(settings.site, first_day_not_due))
    end = start + settings.site.step_minutes * MINUTE
    return available_at(settings, KINDS[kind], start, end, stated=np.full(len(start), UNSTATED)) <= instant(now)


def _check_feeds(workspace: OpenedWorkspace, known: Known, now: pd.Timestamp | None) -> Iterator[_Flagged]:
    """Flag the steps that a whole feed lacks: as a gap before its newest row, and as stale after it."""
    has_value = {
        "meters": known.totals.load_homes > 0,
        "prices": known.prices.notna(),
        "imbalance": known.imbalance.notna().all(axis=1),
        "weather": known.weather.reindex(columns=KINDS["weather"].values).notna().all(axis=1),
    }
    required = ("meters", "prices") if markets_of(workspace.settings).main.takes_orders else ("meters",)
    whole_feed = pd.Index([""])
    for kind, is_present in has_value.items():
        if kind not in required and not InputStore(workspace, KINDS[kind]).partitions():
            continue  # An optional feed that was never used is not missed.
        is_missing = ~is_present.to_numpy() & _is_due(workspace, kind, known.starts, now)
        newest_end = newest(workspace, kind, now)
        if newest_end is None:
            after_newest = np.ones(len(is_missing), bool)
            detail = "nothing has arrived"
        else:
            after_newest = known.starts >= newest_end
            detail = f"the newest row ends at {newest_end:%Y-%m-%d %H:%M} UTC"
        yield _Flagged(kind, "gap", "no values", (is_missing & ~after_newest)[:, None], whole_feed)
        yield _Flagged(kind, "stale", detail, (is_missing & after_newest)[:, None], whole_feed)


def _check_all_homes(workspace: OpenedWorkspace, known: Known, now: pd.Timestamp | None) -> Iterator[_Flagged]:
    """Flag each home's missing and suspect readings, one batch of homes at a time."""
    # A step that every home lacks is flagged once, for the whole feed.
    is_expected = (known.totals.load_homes.to_numpy() > 0) & _is_due(workspace, "meters", known.starts, now)
    sunshine = []
    for batch in known._in_batches():
        sunshine.append((yield from _check_homes(batch, is_expected[:, None])))
    produced_kwh = sum(batch.produced_kwh for batch in sunshine)
    reporting_kwp = sum(batch.reporting_kwp for batch in sunshine)
    is_sunny = np.greater(produced_kwh, _SUNNY_KWH_PER_KWP * reporting_kwp)
    for _, _, flagged in sunshine:
        yield flagged._replace(mask=flagged.mask & is_sunny[:, None])


def _check_homes(known: Known, is_expected: NDArray) -> Generator[_Flagged, None, _SunshineCheck]:
    """Flag a batch's readings, on the days on which each home takes part. Masks are [step, home]."""
    site = known._workspace.settings.site
    portfolio = known._portfolio
    homes = portfolio.homes
    ids = known.load_kwh.columns
    step_hours = site.step_minutes / 60
    load = known.load_kwh.to_numpy()
    pv = known.pv_kwh.to_numpy()
    has_load = ~np.isnan(load)
    at_connection, estimated = _metering_masks(known)
    days = known.starts.tz_convert(site.day_timezone).tz_localize(None).normalize().to_numpy()
    takes_part = ~((homes.joins_on.to_numpy() > days[:, None]) | (homes.leaves_on.to_numpy() <= days[:, None]))

    def flagged(flag: str, detail: str, mask: NDArray) -> _Flagged:
        return _Flagged("meters", flag, detail, mask & takes_part, ids)

    has_tank = _has_device(ids, portfolio.devices[portfolio.devices.draw == "hot_water_kwh"], days)
    lacks_hot_water = np.isnan(known.hot_water_kwh.to_numpy()) & has_tank
    yield flagged("gap", "load_kwh is missing", is_expected & ~has_load)
    yield flagged("gap", "pv_kwh is missing", is_expected & has_load & np.isnan(pv))
    yield flagged("gap", "hot_water_kwh is missing", is_expected & has_load & lacks_hot_water)

    near_zero, constant = _stuck_days(load, days, step_hours)
    has_household = homes.has_load.to_numpy(bool)
    yield flagged("stuck", "load is near zero all day", near_zero & has_household)
    yield flagged("stuck", "load is the same all day", constant & has_household)
    yield flagged("estimated", "the sender marks the reading as not measured", estimated)

    net = load - pv
    over_import = net > homes.import_limit_kw.to_numpy() * step_hours
    over_export = net < -homes.export_limit_kw.to_numpy() * step_hours
    yield flagged("over_limit", "the reading passes the connection's limit", over_import | over_export)

    # The energy of a battery with an `installed_on` is estimated, and the results say so.
    is_running = portfolio.devices.reindex(columns=["installed_on"])["installed_on"].notna()
    has_device = _has_device(ids, portfolio.devices[~is_running], days)
    has_device_record = isin_ids(ids, portfolio.devices.home_id[known.device_energy.columns])
    unrecorded = at_connection & has_device & ~has_device_record
    yield flagged("unrecorded", "no device_energy is taken out of import and export", unrecorded)

    _, first_steps, day_of_step = np.unique(days, return_index=True, return_inverse=True)
    pv_kwp = homes.pv_kwp.to_numpy()
    produced_kwh = np.add.reduceat(pv, first_steps, axis=0)
    no_pv = ((produced_kwh == 0) & (pv_kwp > 0))[day_of_step] & ~at_connection & takes_part
    is_suspect = no_pv.any(axis=0)
    return _SunshineCheck(
        produced_kwh=np.nansum(produced_kwh, axis=1)[day_of_step],
        reporting_kwp=(~np.isnan(produced_kwh) @ pv_kwp)[day_of_step],
        if_sunny=_Flagged("meters", "no_pv", "no PV on a sunny day", no_pv[:, is_suspect], ids[is_suspect]),
    )


def _has_device(home_ids: pd.Index, devices: pd.DataFrame, days: NDArray) -> NDArray:
    """Return a mask [step, home] of where one of these devices takes part. `days` holds each step's day."""
    distinct_days, day_of_step = np.unique(days, return_inverse=True)
    is_present = [~((devices.joins_on > day) | (devices.leaves_on <= day)) for day in distinct_days]
    return np.array([isin_ids(home_ids, devices.home_id[present]) for present in is_present])[day_of_step]


def _stuck_days(load: NDArray, days: NDArray, step_hours: float) -> tuple[NDArray, NDArray]:
    """Return masks [step, home] of the days with a load near zero, and of those with a constant load."""
    _, first_steps, day_of_step = np.unique(days, return_index=True, return_inverse=True)

    def by_day(reduction: np.ufunc, values: NDArray) -> NDArray:
        return reduction.reduceat(values, first_steps, axis=0)

    can_be_judged = by_day(np.add, (~np.isnan(load)).astype(np.int16)) * step_hours >= _MIN_HOURS_TO_JUDGE
    highest = by_day(np.fmax, load)
    near_zero = can_be_judged & (highest < _STUCK_BELOW_KW * step_hours)
    constant = can_be_judged & ~near_zero & (highest == by_day(np.fmin, load))
    return near_zero[day_of_step], constant[day_of_step]


def _metering_masks(known: Known) -> tuple[NDArray, NDArray]:
    """Return masks [step, home] of the readings that were metered at the connection, and of the estimated ones."""
    meters = known._meters
    at_connection = np.zeros(known.load_kwh.shape, bool)
    estimated = np.zeros(known.load_kwh.shape, bool)
    for partition in meters.partitions:
        in_window, in_partition = meters.window.overlap(partition)
        at_connection[in_window] = ~np.isnan(meters.registers(partition)["import_kwh"][in_partition])
        estimated[in_window] = meters.estimated(partition)[in_partition]
    return at_connection, estimated
