"""The two-stage scheduling problem that every solver takes, and the solution that it returns.

First the bid is chosen, as a curve over the price. Then the stores and the curtailment act, knowing the scenario.

    minimize     (1 − w) × E[cost] + w × CVaR[cost]
    cost[s]    = Σ_t (price × bid + short × max(imbalance, 0) − long × max(−imbalance, 0))
                 + fees + sharing + peak charges + aging + unserved energy + fall in stock        (`costs`)
    imbalance  = net load + the stores' energy + curtailed PV − bid
    subject to   the stores' physics (`stores`), the homes' limits (`sites`), and a valid bid (`MarketScenarios`)

All prices in this module are in EUR/kWh.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from optimization.arrays import Floats, Ints
from optimization.costs import MarketPrices
from optimization.devices import ByRole
from optimization.shared_limits import SharedLimit, has_shared_limits, shared_limits
from optimization.sites import Sites
from optimization.stores import Stores


@dataclass(frozen=True)
class MarketScenarios:
    """The portfolio's net load and prices in each scenario, and the shape that its bid may take.

    Wherever the bid is free, `long <= price <= short`. The same fields describe three special cases:

    - A position that has already cleared has `least_kwh == most_kwh`.
    - A tariff is a position of zero, with the import rate as `short` and the export rate as `long`.
    - Where `long == short`, as in the look-ahead after the delivery day, the bid does not matter.
    """

    probability: Floats
    """[scenario], all positive."""
    net_load_kwh: Floats
    """[scenario, step]: load less PV, before devices and curtailment."""
    price: Floats
    """[scenario, step], as are the two imbalance prices."""
    short: Floats
    long: Floats
    product: Ints
    """[step]: 0, 0, 0, 0, 1, ... The steps of a product have the same volume, price class and limits."""
    price_class: Ints
    """[scenario, step]: 0 for the cheapest scenarios, then 1, ... with none skipped. The scenarios of a class share
    one volume, and the volume never rises with the class. All zeros mean a price-independent bid."""
    least_kwh: Floats
    """[step]: the lower limit of the bid. Both limits may be infinite."""
    most_kwh: Floats

    @property
    def prices(self) -> MarketPrices:
        return MarketPrices(self.price, self.short, self.long)

    @property
    def edges(self) -> Ints:
        """The first step of each product, followed by the number of steps."""
        return np.flatnonzero(np.diff(self.product, prepend=-1, append=-1))


@dataclass(frozen=True)
class Risk:
    """The objective is `(1 − weight) × mean + weight × CVaR`. CVaR is the mean of the worst `1 − level` of outcomes."""

    weight: float = 0.0
    level: float = 0.9


@dataclass(frozen=True)
class Problem:
    """One scheduling problem. Solvers may assume that:

    - every store starts within its limits;
    - a battery's past touches both limits, which fixes the content of its depth segments (`aging.past_for_planning`);
    - a session's target is no lower than its start, and its own charger can reach it.
    """

    step_hours: float
    market: MarketScenarios
    stores: ByRole[Stores]
    sites: Sites | None = None
    """Their net loads add up to the market's. None means no limits, no fees and no curtailment."""
    repeats: bool = False
    """Whether the horizon is a cycle: resident devices end where they began, and aging is counted around the loop."""
    unserved_eur_per_kwh: float = np.inf
    """If infinite, every draw and target must be met."""
    risk: Risk = Risk()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of scenarios and of steps."""
        scenarios, steps = self.market.net_load_kwh.shape
        return scenarios, steps

    def end_condition(self, stores: Stores) -> tuple[Floats, Floats, Floats]:
        """Return each store's reference level at the end, the cost per kWh below it, and the gain per kWh above it.

        An infinite price forbids ending on that side.
        """
        count = len(stores)
        if stores.devices.visits.any():
            return stores.target_kwh, np.full(count, self.unserved_eur_per_kwh), np.zeros(count)
        if self.repeats:
            return stores.start_kwh, np.full(count, np.inf), np.full(count, -np.inf)
        return stores.start_kwh, stores.end_value_eur_per_kwh, stores.end_value_eur_per_kwh

    def shared_limits(self) -> list[SharedLimit]:
        """Return the limits on the batteries' sums, or none if no home has several batteries under one."""
        batteries = self.stores.cycling.devices
        if self.sites is None or not has_shared_limits(batteries):
            return []
        return shared_limits(batteries, self.sites.pv_kwh[batteries.home], self.step_hours)

    def with_stores(self, **roles: Stores) -> Self:
        """Return the problem with the stores of the named roles replaced."""
        return replace(self, stores=self.stores._replace(**roles))


@dataclass(frozen=True)
class Schedule:
    """The value of every decision variable of a problem. Energies are on the grid side."""

    bid_kwh: Floats
    """[scenario, step]: the position that the bid clears at each scenario's price."""
    energy_kwh: ByRole[Floats]
    """[store, lane, step], with a lane for each scenario that the store acts in."""
    curtailed_kwh: Floats
    """[curtailable home, scenario, step], in the order of the homes."""

    def with_energy(self, **roles: Floats) -> Self:
        """Return the schedule with the energies of the named roles replaced."""
        return replace(self, energy_kwh=self.energy_kwh._replace(**roles))


@dataclass(frozen=True)
class Solution:
    """A feasible schedule, its true cost by `replay`, and a proven lower bound on the optimal cost."""

    schedule: Schedule
    cost_eur: float
    lower_bound_eur: float
    idle_eur: float
    """The cost without control, by `replay.idle_cost`."""
    shadow_price: Floats
    """[scenario, step]: the cost of one more kWh of net load in that scenario. It lies between long and short."""
    solver: str
    rounds: int = 0
    note: str = ""
    """Why the solver stopped before it reached its gap, or why another solver took over."""
    community_markup: Floats | None = None
    """[community meter, scenario, step]: what one more kWh costs behind that meter on top of the shadow price. It is
    zero while the community exports, and the meter's fee while it imports. None if there is no such meter."""

    @property
    def gap(self) -> float:
        return relative_gap(self.cost_eur, self.lower_bound_eur, self.idle_eur)

    @property
    def figures(self) -> dict[str, float | str]:
        """The solver's columns of the table `decisions`."""
        return {
            "solver": self.solver,
            "rounds": self.rounds,
            "expected_cost_eur": self.cost_eur,
            "lower_bound_eur": self.lower_bound_eur,
            "gap": self.gap,
        }


def relative_gap(cost_eur: float, lower_bound_eur: float, idle_eur: float) -> float:
    """Return the proven distance from the optimum, as a share of the value of flexibility."""
    flexibility_eur = max(abs(idle_eur - lower_bound_eur), 1e-3)
    return max(cost_eur - lower_bound_eur, 0.0) / flexibility_eur


@dataclass(frozen=True)
class Stop:
    """A solver's stopping criteria. It stops as soon as it reaches the gap, the rounds or the time limit."""

    gap: float = 0.01
    rounds: int = 2000
    seconds: float | None = None
    """Only live runs set a time limit, since it makes the answer depend on the machine."""
    likely_rounds: int = 0
    """The rounds that a similar problem needed. The gap is not checked before then."""
