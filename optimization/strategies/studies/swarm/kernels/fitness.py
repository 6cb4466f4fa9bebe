"""A particle's cost in each scenario: its batteries' wear, fees and end value, and the market under the best bid.

A *particle* is the level of all batteries together, in every scenario and step.
"""

from typing import NamedTuple

from optimization.arrays import Floats, Ints
from optimization.compiled import bare_kernel, subroutine
from optimization.strategies.studies.swarm.kernels.disaggregation import (
    BatteryGroups,
    DisaggregationScratch,
    disaggregate,
)

UNBOUNDED = 1e300


class FitnessMarket(NamedTuple):
    """The problem's market, with every device but the batteries scheduled. Prices are [scenario, step] in EUR/kWh."""

    probability: Floats
    others_kwh: Floats
    """[scenario, step]: the metered energy while the batteries rest."""
    price: Floats
    short: Floats
    long: Floats
    product_edges: Ints
    """The first step of each product, and then the end of the last."""
    min_bid_kwh: Floats
    """[step], as is `max_bid_kwh`."""
    max_bid_kwh: Floats
    has_fees: bool


@subroutine
def _best_quantity(market: FitnessMarket, metered_kwh: Floats, first: int, end: int) -> float:
    """Return the best quantity per step for the product from step `first` up to `end`. It is a newsvendor problem.

    With sums over scenarios and steps, weighted by probability, one more kWh gains Σ (short − price), and loses
    Σ (short − long) over the cases in which it is surplus. The best quantity is the lowest metered value at which the
    loss reaches the gain. Each metered value that is tried narrows a bracket around it, so nothing needs sorting.
    """
    if market.min_bid_kwh[first] == market.max_bid_kwh[first]:
        return float(market.min_bid_kwh[first])
    gain = 0.0
    for scenario in range(len(metered_kwh)):
        for step in range(first, end):
            gain += market.probability[scenario] * (market.short[scenario, step] - market.price[scenario, step])

    low = -UNBOUNDED
    high = UNBOUNDED
    for scenario in range(len(metered_kwh)):
        for step in range(first, end):
            quantity = metered_kwh[scenario, step]
            if low < quantity < high:
                if _surplus_loss(market, metered_kwh, first, end, quantity) >= gain:
                    high = quantity
                else:
                    low = quantity
    best = high if high < UNBOUNDED else low
    return min(max(best, market.min_bid_kwh[first]), market.max_bid_kwh[first])


@subroutine
def _surplus_loss(market: FitnessMarket, metered_kwh: Floats, first: int, end: int, quantity: float) -> float:
    """Return Σ probability × (short − long) over the cases in which one more kWh than `quantity` would be surplus."""
    loss = 1e-15  # so that a tie goes to the lower quantity
    for scenario in range(len(metered_kwh)):
        for step in range(first, end):
            spread = market.probability[scenario] * (market.short[scenario, step] - market.long[scenario, step])
            loss += spread * (metered_kwh[scenario, step] <= quantity)
    return loss


@subroutine
def _add_market_cost(market: FitnessMarket, metered_kwh: Floats, cost_eur: Floats) -> None:
    """Add to `cost_eur` [scenario] the cost of each product's best quantity, and of the imbalance that it leaves."""
    for product in range(len(market.product_edges) - 1):
        first = market.product_edges[product]
        end = market.product_edges[product + 1]
        quantity = _best_quantity(market, metered_kwh, first, end)
        for scenario in range(len(metered_kwh)):
            for step in range(first, end):
                shortfall = metered_kwh[scenario, step] - quantity
                imbalance_eur = max(market.short[scenario, step] * shortfall, market.long[scenario, step] * shortfall)
                cost_eur[scenario] += market.price[scenario, step] * quantity + imbalance_eur


@bare_kernel
def evaluate(
    groups: BatteryGroups,
    market: FitnessMarket,
    particles_kwh: Floats,
    rounds: int,
    scratch: DisaggregationScratch,
    metered_kwh: Floats,
    energy_kwh: Floats,
    cost_eur: Floats,
) -> None:
    """Fill `cost_eur` [particle, scenario], and clip the particles in place to what the batteries can follow.

    The cost includes the wear of the batteries' past. `metered_kwh` [scenario, step] and `energy_kwh`
    [group, scenario, step] are left as those of the last particle.
    """
    steps = particles_kwh.shape[2]
    for particle in range(len(particles_kwh)):
        for scenario in range(len(metered_kwh)):
            cost = disaggregate(groups, scenario, particles_kwh[particle, scenario], rounds, scratch)
            for step in range(steps):
                metered_kwh[scenario, step] = market.others_kwh[scenario, step]
            for group in range(len(energy_kwh)):
                count = groups.battery_count[group]
                charge_factor = 1 / groups.charge_efficiency[group]
                discharge_factor = groups.discharge_efficiency[group]
                level = groups.past_kwh[group, -1]
                for step in range(steps):
                    change = scratch.level_kwh[group, step] - level
                    level = scratch.level_kwh[group, step]
                    # The energy at the meter. The larger term is the one for the direction of the change.
                    energy = max(change * charge_factor, change * discharge_factor)
                    energy_kwh[group, scenario, step] = energy
                    metered_kwh[scenario, step] += count * energy
                    if market.has_fees:
                        net_import = groups.demand_kwh[scenario, step, group] + energy
                        if net_import > 0:
                            cost += count * net_import * groups.import_fee_eur_per_kwh[scenario, step, group]
                        else:
                            cost -= count * net_import * groups.export_fee_eur_per_kwh[scenario, step, group]
                cost += count * groups.end_value_eur_per_kwh[group] * (groups.past_kwh[group, -1] - level)
            cost_eur[particle, scenario] = cost
        _add_market_cost(market, metered_kwh, cost_eur[particle])
