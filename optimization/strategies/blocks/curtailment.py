"""The bid curves that go with an exclusive group of block orders.

The accepted block sets the stores' schedule, so the curves respond to the price only by curtailing PV.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from optimization.arrays import Floats, cut, group_equal_rows, sum_matrix, take
from optimization.market.orders import curve_bid
from optimization.problem import Problem, Schedule
from optimization.replay import home_flows
from optimization.strategies.interface import Situation


class CurtailmentSteps(NamedTuple):
    """Price thresholds, and the PV that it pays to curtail below each. Both are [threshold, step]."""

    threshold_eur_per_mwh: Floats
    curtailed_kwh: Floats


def highest_threshold(situation: Situation) -> Floats:
    """Return the price in EUR/kWh above which no home gains by curtailing, for each step of the day."""
    homes = situation.fleet.homes
    starts = situation.terms.starts
    _, export_fee = situation.terms.fees(np.unique(homes.charges[homes.curtailable]), starts, np.zeros(len(starts)))
    return np.broadcast_to(export_fee.max(0, initial=-np.inf), len(starts))


def curtailment_steps(problem: Problem, schedule: Schedule) -> CurtailmentSteps:
    """Return the expected PV that this schedule could still curtail, by the price at which that starts to pay.

    A home stops exporting when the price falls below its export fee. It gives up the PV that it uses itself only when
    the price is so negative that it pays for the import fee.
    """
    sites = problem.sites
    assert sites is not None
    _, steps = problem.shape
    homes = sites.curtailable
    if not homes.any():
        return CurtailmentSteps(np.zeros((0, steps)), np.zeros((0, steps)))

    curtailable = take(cut(sites, scenarios=0), homes)
    export_fee = np.broadcast_to(curtailable.export_fee_eur_per_kwh[:, 0], (len(curtailable), steps))
    import_fee = np.broadcast_to(curtailable.import_fee_eur_per_kwh[:, 0], (len(curtailable), steps))
    exported, self_consumed = np.zeros((2, len(curtailable), steps))
    for scenario, probability in enumerate(problem.market.probability):
        scenario_sites, flow = home_flows(problem, schedule, scenario)
        generated = scenario_sites.curtailable_kwh[homes, 0] - schedule.curtailed_kwh[:, scenario]
        surplus = np.clip(-flow[homes, 0], 0, np.maximum(generated, 0))
        exported += probability * surplus
        # A home whose batteries may charge only from PV needs that PV.
        self_consumed += probability * (generated - surplus) * ~scenario_sites.stores_only_pv[homes, None]

    first, group, _ = group_equal_rows(export_fee, import_fee)
    by_group = sum_matrix(group, len(first))
    thresholds = np.vstack([export_fee[first], np.minimum(-import_fee, export_fee)[first]])
    return CurtailmentSteps(1000 * thresholds, np.vstack([by_group @ exported, by_group @ self_consumed]))


def merge_steps(shards: Sequence[CurtailmentSteps]) -> CurtailmentSteps:
    """Add up the shards' steps, so that each threshold occurs once."""
    threshold = np.vstack([shard.threshold_eur_per_mwh for shard in shards])
    curtailed_kwh = np.vstack([shard.curtailed_kwh for shard in shards])
    if not len(threshold):
        return CurtailmentSteps(threshold, curtailed_kwh)
    first, group, _ = group_equal_rows(threshold)
    return CurtailmentSteps(threshold[first], sum_matrix(group, len(first)) @ curtailed_kwh)


def stepped_curves(situation: Situation, volume_kwh: Floats, curtailment: CurtailmentSteps) -> pd.DataFrame:
    """Return curves that bid a volume in each step of the day, plus the curtailed PV below each threshold."""
    terms = situation.terms
    day_steps = len(volume_kwh)
    tick = terms.auction.price_tick_eur_per_mwh
    threshold = np.round(terms.by_product(curtailment.threshold_eur_per_mwh[:, :day_steps]) / tick) * tick
    curtailed_kwh = terms.by_product(curtailment.curtailed_kwh[:, :day_steps])
    # A point on either side of each threshold, and one at zero in case there is no threshold.
    price = np.vstack([threshold - tick, threshold, np.zeros(day_steps)])
    added_kwh = ((price[:, None] < threshold - tick / 2) * curtailed_kwh).sum(1)
    return curve_bid(terms, situation.fleet, price, volume_kwh + added_kwh)
