"""What a particle costs in each scenario: its batteries' rainflow wear, and the market with the best bid for it."""

from typing import NamedTuple

from optimization.arrays import Floats, Ints
from optimization.compiled import bare_kernel, subroutine
from optimization.strategies.studies.swarm.kernels.disaggregation import Kinds, Scratch, disaggregate


class Trade(NamedTuple):
    """The market, as `optimization.problem.Market` describes it, with every device but the batteries scheduled."""

    probability: Floats
    others_kwh: Floats
    price: Floats
    short: Floats
    long: Floats
    product_edges: Ints
    least_kwh: Floats
    most_kwh: Floats
    has_fees: bool


@subroutine
def _volume(trade: Trade, metered_kwh: Floats, first: int, end: int) -> float:
    """The best quantity for one product: the lowest metered value above which more would not pay."""
    if trade.least_kwh[first] == trade.most_kwh[first]:
        return float(trade.least_kwh[first])
    gain, low, high = 0.0, -1e300, 1e300
    for s in range(len(metered_kwh)):
        for step in range(first, end):
            gain += trade.probability[s] * (trade.short[s, step] - trade.price[s, step])
    for scenario in range(len(metered_kwh)):
        for at in range(first, end):
            volume, lost = metered_kwh[scenario, at], 1e-15
            if low < volume < high:
                for s in range(len(metered_kwh)):
                    for step in range(first, end):
                        spread = trade.probability[s] * (trade.short[s, step] - trade.long[s, step])
                        lost += spread * (metered_kwh[s, step] <= volume)
                low, high = (low, volume) if lost >= gain else (volume, high)
    return min(max(high if high < 1e300 else low, trade.least_kwh[first]), trade.most_kwh[first])


@bare_kernel
def evaluate(
    kinds: Kinds,
    trade: Trade,
    particles_kwh: Floats,
    rounds: int,
    scratch: Scratch,
    metered_kwh: Floats,
    energy_kwh: Floats,
    cost_eur: Floats,
) -> None:
    """Fill in `cost_eur` [particle, scenario], and cut the particles to what the batteries can follow.

    The cost holds the wear of the batteries' past. `energy_kwh` [kind, scenario, step] is left as the last particle's.
    """
    steps = particles_kwh.shape[2]
    for particle in range(len(particles_kwh)):
        for s in range(len(metered_kwh)):
            cost = disaggregate(kinds, s, particles_kwh[particle, s], rounds, scratch)
            for step in range(steps):
                metered_kwh[s, step] = trade.others_kwh[s, step]
            for k in range(len(energy_kwh)):
                level, into, out_of = (
                    kinds.past_kwh[k, -1],
                    1 / kinds.charge_efficiency[k],
                    kinds.discharge_efficiency[k],
                )
                for step in range(steps):
                    change, level = scratch.level_kwh[k, step] - level, scratch.level_kwh[k, step]
                    energy = energy_kwh[k, s, step] = max(change * into, change * out_of)
                    metered_kwh[s, step] += kinds.alike[k] * energy
                    if trade.has_fees:
                        flow = kinds.demand_kwh[s, step, k] + energy
                        cost += (
                            kinds.alike[k]
                            * flow
                            * (kinds.import_fee[s, step, k] if flow > 0 else -kinds.export_fee[s, step, k])
                        )
                cost += kinds.alike[k] * kinds.end_worth[k] * (kinds.past_kwh[k, -1] - level)
            cost_eur[particle, s] = cost
        for product in range(len(trade.product_edges) - 1):
            first, end = trade.product_edges[product], trade.product_edges[product + 1]
            volume = _volume(trade, metered_kwh, first, end)
            for s in range(len(metered_kwh)):
                for step in range(first, end):
                    missing = metered_kwh[s, step] - volume
                    imbalance = max(trade.short[s, step] * missing, trade.long[s, step] * missing)
                    cost_eur[particle, s] += trade.price[s, step] * volume + imbalance
