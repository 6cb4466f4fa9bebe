"""The curves beside a group of blocks. The blocks move the stores, so a curve answers the price only with the roofs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from optimization.arrays import Floats, cut, group_equal_rows, sum_matrix, take
from optimization.market.orders import curve_bid
from optimization.market.terms import Auction
from optimization.problem import Problem, Schedule
from optimization.replay import home_flows
from optimization.strategies.interface import Situation

Curtailable = tuple[Floats, Floats]


def highest_threshold(situation: Situation) -> Floats:
    """[step of the day], in EUR/kWh: above this price no roof gains by being held back."""
    homes, starts = situation.fleet.homes, situation.terms.starts
    fees = situation.terms.fees(np.unique(homes.charges[homes.curtailable]), starts, np.zeros(len(starts)))[1]
    return np.broadcast_to(fees.max(0, initial=-np.inf), len(starts))


def curtailable(problem: Problem, schedule: Schedule) -> Curtailable:
    """Prices in EUR/MWh, and the PV that it pays to hold back below each, both [threshold, step].

    A home stops exporting where the price falls below its fee on export. It gives up the rest of its PV only where the
    price pays for its fee on import.
    """
    sites, weight, steps = problem.sites, problem.market.probability, problem.shape[1]
    assert sites is not None
    roofs = sites.curtailable
    if not roofs.any():
        return np.zeros((0, steps)), np.zeros((0, steps))
    first = take(cut(sites, scenarios=0), roofs)
    on_export, on_import = (
        np.broadcast_to(fee[:, 0], (len(fee), steps))
        for fee in (first.export_fee_eur_per_kwh, first.import_fee_eur_per_kwh)
    )
    member, group, _ = group_equal_rows(on_export, on_import)
    exported, used = np.zeros((2, len(group), steps))
    for scenario, chance in enumerate(weight):
        one, flow = home_flows(problem, schedule, scenario)
        running = one.curtailable_kwh[roofs, 0] - schedule.curtailed_kwh[:, scenario]
        surplus = np.clip(-flow[roofs, 0], 0, np.maximum(running, 0))
        exported += chance * surplus
        used += chance * (running - surplus) * ~one.stores_only_pv[roofs, None]
    by_group = sum_matrix(group, len(member))
    thresholds = np.vstack([on_export[member], np.minimum(-on_import, on_export)[member]])
    return 1000 * thresholds, np.vstack([by_group @ exported, by_group @ used])


def merged(shards: Sequence[Curtailable]) -> Curtailable:
    """With each threshold once."""
    threshold, curtailed_kwh = map(np.vstack, zip(*shards, strict=True))
    if not len(threshold):
        return threshold, curtailed_kwh
    member, group, _ = group_equal_rows(threshold)
    return threshold[member], sum_matrix(group, len(member)) @ curtailed_kwh


def stepped_curves(situation: Situation, volume_kwh: Floats, threshold: Floats, curtailed_kwh: Floats) -> pd.DataFrame:
    """Curves that bid a volume for each of the day's steps, and more below each threshold."""
    terms, day = situation.terms, len(volume_kwh)
    assert isinstance(terms.trade, Auction)
    tick = terms.trade.price_tick_eur_per_mwh
    edge = np.round(terms.by_product(threshold[:, :day]) / tick) * tick
    price = np.vstack([edge - tick, edge, np.zeros(day)])
    added = ((price[:, None] < edge - tick / 2) * terms.by_product(curtailed_kwh[:, :day])).sum(1)
    return curve_bid(terms, situation.fleet, price, volume_kwh + added)
