"""The two-stage robust problem. A zone is a bus, or with no network the whole portfolio."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optimization.arrays import Floats, Ints, sum_matrix
from optimization.network.assets import Network, NetworkState
from optimization.network.grid import NetworkLimits
from optimization.problem import Problem
from optimization.sites import Sites

Pair = tuple[int, int]
"""A vertex of the set: a load day and a PV day."""


@dataclass(frozen=True)
class Days:
    """The vertices, [day, zone, step of the delivery day]. The first of each series is the forecast."""

    load_kwh: Floats
    pv_kwh: Floats
    stepwise: bool = False
    """Each step may take its values from another pair, which makes the set a box."""


def zones_of(network: Network | None, homes: int) -> tuple[Ints, int]:
    """Each home's zone, and the number of zones."""
    return (np.zeros(homes, int), 1) if network is None else (network.home_bus, len(network.grid.buses.ids))


def forecast_by_zone(homes: Sites, network: Network | None) -> tuple[Floats, Floats]:
    """Load and PV of the first scenario, [zone, step]."""
    total = sum_matrix(*zones_of(network, len(homes)))
    return total @ homes.load_kwh[:, 0], total @ homes.pv_kwh[:, 0]


@dataclass(frozen=True)
class HullProblem:
    """The bid, the devices and the network's assets come first. Curtailment and imbalance follow the day."""

    forecast: Problem
    """With one scenario. It gives the prices, hot water and sessions, and the load and PV of the look-ahead."""
    days: Days
    network: Network | None = None
    running: NetworkState | None = None
    load_factor: float = 0.0
    """The share of the load's own load factor that the exchange with the grid must keep on the forecast day."""
    segments: int = 8

    @property
    def day(self) -> int:
        """The number of steps in the delivery day."""
        return self.days.load_kwh.shape[2]

    @property
    def homes(self) -> Sites:
        assert self.forecast.sites is not None
        return self.forecast.sites

    @cached_property
    def zones(self) -> tuple[Ints, int]:
        return zones_of(self.network, len(self.homes))

    @cached_property
    def load_kwh(self) -> Floats:
        """[day, zone, step], with the look-ahead. So is `pv_kwh`."""
        return self._continued(self.days.load_kwh, forecast_by_zone(self.homes, self.network)[0])

    @cached_property
    def pv_kwh(self) -> Floats:
        return self._continued(self.days.pv_kwh, forecast_by_zone(self.homes, self.network)[1])

    @cached_property
    def curtailable_kwh(self) -> Floats:
        share = self.within_zone(self.homes.pv_kwh[:, 0]) * self.homes.curtailable[:, None]
        return self.pv_kwh * (sum_matrix(*self.zones) @ share)

    @property
    def limits(self) -> NetworkLimits:
        return (
            NetworkLimits(np.zeros((0, 1)), np.zeros(0), np.zeros(0, object))
            if not self.network
            else self.network.grid.limits
        )

    def within_zone(self, home_kwh: Floats) -> Floats:
        """The homes' shares of their own zone, from [home, step] energy. Where there is none, by the whole horizon."""
        home_kwh = np.maximum(home_kwh, 0) + 1e-9 * home_kwh.sum(1, keepdims=True, dtype=float)
        return home_kwh / np.maximum(sum_matrix(*self.zones) @ home_kwh, 1e-300)[self.zones[0]]

    def home_days_kwh(self) -> tuple[Floats, Floats]:
        """Each home's least and most load, [home, 2, step], and its most and least PV."""
        zone, load, pv = self.zones[0], self.load_kwh, self.pv_kwh
        return (
            self.within_zone(self.homes.load_kwh[:, 0])[:, None] * np.stack([load.min(0), load.max(0)], 1)[zone],
            self.within_zone(self.homes.pv_kwh[:, 0])[:, None] * np.stack([pv.max(0), pv.min(0)], 1)[zone],
        )

    def home_limits_kwh(self) -> tuple[Floats, Floats]:
        """[home, step]: the least and the most that its devices may take, whichever day comes.

        Where curtailing may pay, a home's imports cannot count on PV that can be curtailed.
        """
        homes, (load, pv) = self.homes, self.home_days_kwh()
        sure = pv[:, 1] * ~(homes.curtailable[:, None] & (self.forecast.market.long < 0))
        exported = np.minimum(
            homes.export_limit_kwh[:, 0] - pv[:, 0], np.where(homes.exports_only_pv, 0, np.inf)[:, None]
        )
        return (
            np.clip(-exported - load[:, 0], -1e9, 0),
            np.clip(homes.import_limit_kwh[:, 0] - load[:, 1] + sure, 0, 1e9),
        )

    def _continued(self, days: Floats, forecast: Floats) -> Floats:
        later = forecast[None, :, self.day :]
        return np.concatenate([days, later.repeat(len(days), 0)], 2)
