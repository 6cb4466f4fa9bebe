"""The data of the two-stage robust problem. A *zone* is a bus, or without a network the whole portfolio."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optimization.arrays import Floats, Ints, sum_matrix
from optimization.network.assets import Network, NetworkState
from optimization.network.grid import NetworkLimits
from optimization.problem import Problem
from optimization.sites import Sites

Pair = tuple[int, int]
"""A vertex of the set: the index of a load day, and that of a PV day."""
NO_LIMIT_KWH = 1e9
"""Stands in for an infinite connection limit in the linear program."""


@dataclass(frozen=True)
class VertexDays:
    """The days that span the set, [day, zone, step of the delivery day]. The first of each series is the forecast."""

    load_kwh: Floats
    pv_kwh: Floats
    stepwise: bool = False
    """Whether each step may take its values from another pair, which makes the set a box."""


def home_zones(network: Network | None, home_count: int) -> tuple[Ints, int]:
    """Return each home's zone, and the number of zones."""
    if network is None:
        return np.zeros(home_count, int), 1
    return network.home_bus, len(network.grid.buses.ids)


def load_and_pv_by_zone(homes: Sites, network: Network | None) -> tuple[Floats, Floats]:
    """Return the load and the PV of the homes' first scenario, each [zone, step]."""
    by_zone = sum_matrix(*home_zones(network, len(homes)))
    return by_zone @ homes.load_kwh[:, 0], by_zone @ homes.pv_kwh[:, 0]


@dataclass(frozen=True)
class HullProblem:
    """The bid, the devices and the network's assets are decided first. Curtailment and imbalance adapt to the day."""

    forecast: Problem
    """With one scenario. It gives the prices, hot water and sessions, and the load and PV of the look-ahead."""
    days: VertexDays
    network: Network | None = None
    network_state: NetworkState | None = None
    load_factor: float = 0.0
    """The share of the load's own load factor that the exchange with the grid must keep on the forecast day."""
    segments: int = 8
    """Of the wear curve."""

    @property
    def day_steps(self) -> int:
        """The number of steps in the delivery day."""
        return self.days.load_kwh.shape[2]

    @property
    def homes(self) -> Sites:
        assert self.forecast.sites is not None
        return self.forecast.sites

    @cached_property
    def zones(self) -> tuple[Ints, int]:
        """Each home's zone, and the number of zones."""
        return home_zones(self.network, len(self.homes))

    @cached_property
    def load_kwh(self) -> Floats:
        """[day, zone, step], with the look-ahead."""
        forecast_kwh, _ = load_and_pv_by_zone(self.homes, self.network)
        return self._with_look_ahead(self.days.load_kwh, forecast_kwh)

    @cached_property
    def pv_kwh(self) -> Floats:
        """[day, zone, step], with the look-ahead."""
        _, forecast_kwh = load_and_pv_by_zone(self.homes, self.network)
        return self._with_look_ahead(self.days.pv_kwh, forecast_kwh)

    @cached_property
    def curtailable_kwh(self) -> Floats:
        """The part of `pv_kwh` that can be curtailed, by the homes' shares in the forecast."""
        share = self.share_of_zone(self.homes.pv_kwh[:, 0]) * self.homes.curtailable[:, None]
        return self.pv_kwh * (sum_matrix(*self.zones) @ share)

    @property
    def limits(self) -> NetworkLimits:
        """The network's linear limits,  effect @ demand by zone ≤ room.  There are none without a network."""
        if not self.network:
            return NetworkLimits(np.zeros((0, 1)), np.zeros(0), np.zeros(0, object))
        return self.network.grid.limits

    def share_of_zone(self, home_kwh: Floats) -> Floats:
        """Return each home's share of its zone's [home, step] energy. A step with none takes the horizon's shares."""
        zone, zone_count = self.zones
        home_kwh = np.maximum(home_kwh, 0) + 1e-9 * home_kwh.sum(1, keepdims=True, dtype=float)
        zone_kwh = sum_matrix(zone, zone_count) @ home_kwh
        return home_kwh / np.maximum(zone_kwh, 1e-300)[zone]

    def home_extremes_kwh(self) -> tuple[Floats, Floats]:
        """Return each home's load and PV, [home, 2, step]: first at its lowest net load, and then at its highest."""
        zone, _ = self.zones
        load = np.stack([self.load_kwh.min(0), self.load_kwh.max(0)], 1)
        pv = np.stack([self.pv_kwh.max(0), self.pv_kwh.min(0)], 1)
        load_share = self.share_of_zone(self.homes.load_kwh[:, 0])
        pv_share = self.share_of_zone(self.homes.pv_kwh[:, 0])
        return load_share[:, None] * load[zone], pv_share[:, None] * pv[zone]

    def home_limits_kwh(self) -> tuple[Floats, Floats]:
        """Return the least and the most that each home's devices may take, [home, step], whichever day comes."""
        homes = self.homes
        load, pv = self.home_extremes_kwh()
        least_load, most_load = load.swapaxes(0, 1)
        most_pv, least_pv = pv.swapaxes(0, 1)
        # Where curtailing may pay, a home's imports cannot count on PV that can be curtailed.
        may_curtail = homes.curtailable[:, None] & (self.forecast.market.long < 0)
        firm_pv = least_pv * ~may_curtail
        allowed_export = np.where(homes.exports_only_pv, 0, np.inf)[:, None]
        max_export = np.minimum(homes.export_limit_kwh[:, 0] - most_pv, allowed_export)
        least = np.clip(-max_export - least_load, -NO_LIMIT_KWH, 0)
        most = np.clip(homes.import_limit_kwh[:, 0] - most_load + firm_pv, 0, NO_LIMIT_KWH)
        return least, most

    def _with_look_ahead(self, days_kwh: Floats, forecast_kwh: Floats) -> Floats:
        look_ahead = forecast_kwh[None, :, self.day_steps :]
        return np.concatenate([days_kwh, look_ahead.repeat(len(days_kwh), 0)], 2)
