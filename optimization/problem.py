"""One two-stage scheduling problem, and its answer. Prices here are in EUR/kWh."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from optimization.arrays import Floats, Ints
from optimization.devices import ByRole
from optimization.sites import Sites
from optimization.stores import Stores


class Prices(NamedTuple):
    """[..., step]"""

    day_ahead: Floats
    short: Floats
    long: Floats


@dataclass(frozen=True)
class Market:
    """A scenario pays `price × bid`, and for `metered − bid` the short price if positive, else the long one.

    `long <= price <= short` wherever the bid is free. A cleared position has
    `least_kwh == most_kwh`. A tariff is a position of zero, with the import price as short and the export price as
    long. Where `long == short`, as in the look-ahead, the bid does not matter.
    """

    probability: Floats
    """[scenario], all positive."""
    net_load_kwh: Floats
    """[scenario, step]: load less PV, before devices and curtailment."""
    price: Floats
    """[scenario, step]"""
    short: Floats
    long: Floats
    product: Ints
    """[step]: 0, 0, 0, 0, 1, ... The steps of one product share one volume a step, one class and one pair of limits."""
    price_class: Ints
    """[scenario, step]: 0 for the cheapest scenarios, then 1, ... with none skipped. Scenarios of one class share a
    volume, and the volume never rises with the class. All zero is a plain quantity."""
    least_kwh: Floats
    """[step]: limits of the bid, which may be infinite."""
    most_kwh: Floats

    @property
    def prices(self) -> Prices:
        return Prices(self.price, self.short, self.long)

    @property
    def edges(self) -> Ints:
        """The first step of each product, and the number of steps."""
        return np.flatnonzero(np.diff(self.product, prepend=-1, append=-1))


def traded_eur(prices: Prices, position_kwh: Floats, metered_kwh: Floats) -> Floats:
    """What the position and the imbalance cost in each step."""
    missing = metered_kwh - position_kwh
    return prices.day_ahead * position_kwh + np.where(missing > 0, prices.short, prices.long) * missing


@dataclass(frozen=True)
class Risk:
    """The cost is `(1 − weight) × mean + weight × CVaR`. CVaR is the mean of the worst `1 − level` of outcomes."""

    weight: float = 0.0
    level: float = 0.9


@dataclass(frozen=True)
class Problem:
    """The bid is decided first. Then the stores act, knowing the scenario.

    A store starts within its limits. A cycling one has a past that includes both, which settles which depth segments
    are full. A session's target is no less than its start, and within reach of its own charger.
    """

    step_hours: float
    market: Market
    stores: ByRole[Stores]
    sites: Sites | None = None
    """None: no limits, no fees and no curtailment. Their `load − pv` add up to the market's net load."""
    repeats: bool = False
    """Each device that stays ends where it began, and its aging is counted round the loop."""
    unserved_eur_per_kwh: float = np.inf
    """Infinite: every draw and target must be met."""
    risk: Risk = Risk()

    @property
    def shape(self) -> tuple[int, int]:
        """Scenarios and steps."""
        scenarios, steps = self.market.net_load_kwh.shape
        return scenarios, steps

    def ending(self, stores: Stores) -> tuple[Floats, Floats, Floats]:
        """A level for the end, what each kWh below it costs, and what each above it earns. Infinite forbids that."""
        if stores.devices.visits.any():
            return stores.target_kwh, np.full(len(stores), self.unserved_eur_per_kwh), np.zeros(len(stores))
        if self.repeats:
            return stores.start_kwh, np.full(len(stores), np.inf), np.full(len(stores), -np.inf)
        return stores.start_kwh, stores.worth_eur_per_kwh, stores.worth_eur_per_kwh

    def with_stores(self, **roles: Stores) -> Self:
        return replace(self, stores=self.stores._replace(**roles))


@dataclass(frozen=True)
class Schedule:
    """Every decision of a problem. Energies are on the grid side."""

    bid_kwh: Floats
    """[scenario, step]"""
    energy_kwh: ByRole[Floats]
    """[store, lane, step]"""
    curtailed_kwh: Floats
    """[curtailable home, scenario, step], in the order of the homes."""

    def with_energy(self, **roles: Floats) -> Self:
        return replace(self, energy_kwh=self.energy_kwh._replace(**roles))


@dataclass(frozen=True)
class Solution:
    """A feasible schedule, its true cost by `replay`, and a proven bound on the best cost."""

    schedule: Schedule
    cost_eur: float
    lower_bound_eur: float
    idle_eur: float
    """The cost with no control, by `replay.idle_cost`."""
    shadow_price: Floats
    """[scenario, step]: what one more kWh of net load would cost in that scenario. It lies between long and short."""
    solver: str
    rounds: int = 0
    note: str = ""
    """Why the work stopped short of its gap, or why another solver took over."""

    @property
    def gap(self) -> float:
        return gap_of(self.cost_eur, self.lower_bound_eur, self.idle_eur)

    @property
    def figures(self) -> dict[str, float | str]:
        """As the table `decisions` has them."""
        costs = {"expected_cost_eur": self.cost_eur, "lower_bound_eur": self.lower_bound_eur}
        return {"solver": self.solver, "rounds": self.rounds, **costs, "gap": self.gap}


def gap_of(cost_eur: float, lower_bound_eur: float, idle_eur: float) -> float:
    """The proven distance from the optimum, as a share of the value of flexibility."""
    return max(cost_eur - lower_bound_eur, 0.0) / max(abs(idle_eur - lower_bound_eur), 1e-3)


@dataclass(frozen=True)
class Stop:
    """When a solver stops: at the first of these that is reached."""

    gap: float = 0.01
    rounds: int = 2000
    seconds: float | None = None
    """For live runs only, since it makes the answer depend on the machine."""
    likely_rounds: int = 0
    """What a problem like this one needed. The gap is not looked at sooner."""
