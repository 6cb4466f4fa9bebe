"""The batteries that ran under their own rule before flexbid steered them, and that a grid meter therefore includes.

Where such a battery's energy was not recorded, it is estimated for one partition (a UTC day) at a time, from the meter
readings around that day. Only readings that are known at the window's `as_of` are used.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.input_kinds import KINDS
from storage.inputs.instants import DAY, HOUR, timestamps
from storage.inputs.store import InputStore, Partition
from storage.known.grid import Floats, Window, read_series
from storage.known.reconstruction import PooledBatteries, own_rule_energy_kwh
from storage.portfolio import Portfolio
from storage.settings.site import SiteSettings
from storage.workspace import OpenedWorkspace

FIT_DAYS = 14
"""The days before a partition to which a home's load and PV yield are fitted."""
_LEAD_IN_DAYS = 2
"""The level is followed from this many days earlier, so that it has been full or empty by the partition's start."""
_HOMES_AT_ONCE = 1000
_MEAN_ZENITH_W_PER_M2 = 600.0
"""Without weather, the irradiance is this times the sine of the sun's elevation: about 60 % of a clear sky's."""


class OwnRuleDay(NamedTuple):
    """What one partition shows of the running batteries."""

    meter_kwh: Floats
    """[step, home]: import less export, and NaN where there is none or no battery of the home needs an estimate."""
    is_estimated: NDArray
    """[step, battery]"""


@dataclass(frozen=True, eq=False)
class RunningBatteries:
    """A portfolio's batteries that have an `installed_on`. Here a home is one of those that have such a battery."""

    workspace: OpenedWorkspace
    portfolio: Portfolio
    window: Window

    @cached_property
    def table(self) -> pd.DataFrame:
        batteries = self.portfolio.batteries
        return batteries[batteries["installed_on"].notna()]

    @cached_property
    def homes(self) -> NDArray:
        """Each home's position in the portfolio."""
        return np.asarray(pd.Index(self.portfolio.homes.home_id).get_indexer(self.table.home_id.unique()))

    def context(self, partition: Partition) -> list[Partition]:
        """Return the partitions of meter readings that the estimate of this one rests on, itself among them."""
        first, end = _context_span(partition)
        return [other for other in self._meter_partitions if first <= other.first < end]

    def own_rule_day(self, partition: Partition, meter_kwh: Floats, is_unknown: NDArray) -> OwnRuleDay:
        """Select what the estimate needs. The arrays are [step, any home] and [step, any device] of the portfolio."""
        starts = np.arange(partition.first, partition.end, self.window.step)
        site = self.workspace.settings.site
        is_running = has_begun(site, self.table["installed_on"], starts) & ~has_begun(
            site, self.table.leaves_on, starts
        )
        devices = self.portfolio.devices.index.get_indexer(self.table.device_id)
        meter_kwh = meter_kwh[:, self.homes]
        is_estimated = is_running & is_unknown[:, devices] & ~np.isnan(meter_kwh[:, self._home_of_battery])
        return OwnRuleDay(np.where(self._sum_by_home(is_estimated) > 0, meter_kwh, np.nan), is_estimated)

    def energy_kwh(self, partition: Partition, read_day: Callable[[Partition], OwnRuleDay]) -> Floats:
        """Return the batteries' estimated energy, [step, home]. It is 0 where none needs an estimate."""
        own_day = read_day(partition)
        energy_kwh = np.zeros(own_day.meter_kwh.shape)
        homes = np.flatnonzero(~np.isnan(own_day.meter_kwh).all(axis=0))
        if not len(homes):
            return energy_kwh

        window = self._context_window(partition)
        days = {other: read_day(other) for other in self.context(partition)}
        sun = self.sun(partition)
        clock_hour = window.starts.tz_convert(self.workspace.settings.site.timezone).hour.to_numpy()
        pooled = self._pooled(own_day)
        steps_per_day = DAY // window.step
        first_step = (FIT_DAYS - _LEAD_IN_DAYS) * steps_per_day
        own_steps = slice(_LEAD_IN_DAYS * steps_per_day, _LEAD_IN_DAYS * steps_per_day + len(energy_kwh))
        for first in range(0, len(homes), _HOMES_AT_ONCE):
            block = homes[first : first + _HOMES_AT_ONCE]
            meter_kwh = np.full((len(window.starts), len(block)), np.nan)
            for other, day in days.items():
                in_window, in_partition = window.overlap(other)
                meter_kwh[in_window] = day.meter_kwh[in_partition, block]
            batteries = PooledBatteries(**{name: values[block] for name, values in pooled.items()})
            estimate = own_rule_energy_kwh(meter_kwh, sun, clock_hour, batteries, window.step / HOUR, first_step)
            energy_kwh[:, block] = estimate[own_steps]
        return np.where(np.isnan(own_day.meter_kwh), 0.0, energy_kwh)

    def sun(self, partition: Partition) -> Floats:
        """Return the irradiance in W/m² in a partition's context: the weather's, or else a typical one."""
        window = self._context_window(partition)
        middles = window.first + window.step * (np.arange(len(window.starts)) + 0.5)
        typical = _MEAN_ZENITH_W_PER_M2 * _sine_of_elevation(self.workspace.settings.site, middles).clip(min=0)
        forecast = read_series(InputStore(self.workspace, KINDS["weather"]), window).get("ghi_w_per_m2", typical)
        return np.where(np.isnan(forecast), typical, forecast.clip(min=0))

    def _context_window(self, partition: Partition) -> Window:
        first, end = _context_span(partition)
        return replace(self.window, starts=timestamps(np.arange(first, end, self.window.step)), first=first)

    def _pooled(self, day: OwnRuleDay) -> Mapping[str, Floats]:
        """Return the fields of `PooledBatteries`. A battery counts by the share of its home's steps that it ran in."""
        table = self.table
        home_steps = (~np.isnan(day.meter_kwh)).sum(axis=0).clip(min=1)
        share = day.is_estimated.sum(axis=0) / home_steps[self._home_of_battery]

        def total(values: pd.Series) -> Floats:
            return np.bincount(self._home_of_battery, share * values.to_numpy(float), len(self.homes)).astype(float)

        capacity_kwh = total(table.capacity_kwh).clip(min=1e-9)
        return {
            "usable_kwh": total(table.capacity_kwh - table.min_kwh),
            "charge_kw": total(table.charge_kw),
            "discharge_kw": total(table.discharge_kw),
            "charge_efficiency": total(table.capacity_kwh * table.charge_efficiency) / capacity_kwh,
            "discharge_efficiency": total(table.capacity_kwh * table.discharge_efficiency) / capacity_kwh,
        }

    def _sum_by_home(self, values: NDArray) -> Floats:
        sums = np.zeros((len(self.homes), len(values)))
        np.add.at(sums, self._home_of_battery, values.T)
        return sums.T

    @cached_property
    def _home_of_battery(self) -> NDArray:
        return np.asarray(pd.factorize(self.table.home_id)[0])

    @cached_property
    def _meter_partitions(self) -> list[Partition]:
        return InputStore(self.workspace, KINDS["meters"]).partitions()


def has_begun(site: SiteSettings, days: pd.Series, starts: NDArray) -> NDArray:
    """Return [step, day]: whether each delivery day has begun by each of the instants. A missing day never begins."""
    local_starts = timestamps(starts).tz_convert(site.day_timezone).tz_localize(None).to_numpy()
    return np.asarray(local_starts[:, None] >= days.to_numpy())


def _context_span(partition: Partition) -> tuple[int, int]:
    """Return the first instant and the end. The next day tells when the battery ran empty in the night."""
    return partition.first - FIT_DAYS * DAY, partition.end + DAY


def _sine_of_elevation(site: SiteSettings, instants: Floats) -> Floats:
    """Return the sine of the sun's elevation. Leaving out the equation of time shifts it by at most 17 minutes."""
    days = instants / DAY
    declination = np.radians(-23.44) * np.cos(
        2 * np.pi * (days + 10) / 365.2425
    )  # The solstice is 10 days before 1970.
    hour_angle = 2 * np.pi * (days % 1 - 0.5) + np.radians(site.longitude)
    latitude = np.radians(site.latitude)
    return np.asarray(
        np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    )
