"""The two-stage scheduling problem that every solver takes, and the solution that it returns.

First the bid is chosen, as a curve over the price. Then the stores and the curtailment act, knowing the scenario.

    minimize     (1 − w) × E[cost] + w × CVaR[cost]
    cost[s]    = Σ_t (price × bid + short × max(imbalance, 0) − long × max(−imbalance, 0))
                 + fees + sharing + peak charges + aging + unserved energy + fall in stock        (`costs`)
    imbalance  = net load + the stores' energy + curtailed PV − bid
    subject to   the stores' physics (`stores`), the homes' limits (`sites`), and a valid bid (`MarketScenarios`)

Reserves are a further market of the same form (`Reserves`). All prices in this module are in EUR/kWh, and those of
reserves in EUR per kW and step.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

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

    def followed_by(self, other: Self) -> Self:
        """Return one market with the steps of both, which must have the same scenarios."""
        other = replace(other, product=other.product + self.product[-1] + 1)
        by_step = (name for name in vars(self) if name != "probability")
        return replace(self, **{name: np.concatenate([vars(self)[name], vars(other)[name]], -1) for name in by_step})

    def first(self, steps: int) -> Self:
        """Return the market of only the first steps."""
        by_step = (name for name in vars(self) if name != "probability")
        return replace(self, **{name: vars(self)[name][..., :steps] for name in by_step})


@dataclass(frozen=True)
class Reserves:
    """The reserve capacity that the batteries may sell, or must hold, in the first steps of the horizon.

    Its `market` has a column for each product and step. The portfolio sells, so there the bid is minus the volume, and
    what is metered is minus the sum of the holdings. Being short is holding too little, and being long earns nothing.
    Only the sum is tied to the bid: which battery holds what may differ in every step and scenario.
    """

    market: MarketScenarios
    products: tuple[str, ...]
    needs: Floats
    """[product, need], as in `ReserveRules.needs`."""
    most_kw: Floats
    """[product, battery, step]"""
    cost_eur_per_kw: Floats
    """[product, battery, step]: the expected fees and losses of the response."""
    start_room_kwh: Floats
    """[stored or empty, battery]: the energy and the space that holdings can count on when the first step begins."""

    @property
    def steps(self) -> int:
        return int(self.most_kw.shape[2])

    def as_columns(self, total_kw: Floats) -> Floats:
        """Convert [product, scenario, step] capacity that is sold or held to the market's [scenario, column]."""
        return -np.concatenate(list(total_kw), axis=1)

    def by_product(self, columns: Floats) -> Floats:
        """Rearrange the market's [scenario, column] values to [product, scenario, step]."""
        return columns.reshape(len(columns), -1, self.steps).swapaxes(0, 1)

    def in_scenarios(self, probability: Floats) -> Self:
        """Return the same awards, which are alike in all scenarios, for a problem with other scenarios."""
        by_scenario = {name: values for name, values in vars(self.market).items() if values.ndim == 2}
        repeated = {name: values[:1].repeat(len(probability), 0) for name, values in by_scenario.items()}
        return replace(self, market=replace(self.market, probability=probability, **repeated))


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
    reserves: Reserves | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of scenarios and of steps."""
        scenarios, steps = self.market.net_load_kwh.shape
        return scenarios, steps

    @property
    def joint_market(self) -> MarketScenarios:
        """The energy market, followed by the columns of any reserves' market."""
        return self.market.followed_by(self.reserves.market) if self.reserves else self.market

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


class ReserveSchedule(NamedTuple):
    """The decision variables of `Reserves`."""

    bid_kw: Floats
    """[scenario, column of their market]: minus the volume that is sold."""
    held_kw: Floats
    """[product, battery, scenario, step]"""


@dataclass(frozen=True)
class Schedule:
    """The value of every decision variable of a problem. Energies are on the grid side."""

    bid_kwh: Floats
    """[scenario, step]: the position that the bid clears at each scenario's price."""
    energy_kwh: ByRole[Floats]
    """[store, lane, step], with a lane for each scenario that the store acts in."""
    curtailed_kwh: Floats
    """[curtailable home, scenario, step], in the order of the homes."""
    reserves: ReserveSchedule | None = None
    """None if it takes no part in the reserves, as the schedule without control does."""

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
    reserve_price: Floats | None = None
    """[scenario, column of the reserves' market]: the cost of holding one more kW."""

    @property
    def joint_price(self) -> Floats:
        """The shadow prices of `Problem.joint_market`."""
        return self.shadow_price if self.reserve_price is None else np.hstack([self.shadow_price, self.reserve_price])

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
