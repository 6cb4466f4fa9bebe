"""What the homes' connections leave to the cycling stores, once the others are scheduled."""

from dataclasses import dataclass

import numpy as np

from optimization.arrays import Floats
from optimization.problem import Problem, Schedule
from optimization.replay import home_flows


@dataclass(frozen=True)
class Headroom:
    """All are [scenario, step, battery]. The batteries of one home share its flow and its limits by their capacity."""

    demand_kwh: Floats
    """The home's flow while its batteries rest."""
    least_kwh: Floats
    """Within both the battery's power and the home's limit. Resting is always allowed."""
    most_kwh: Floats
    import_fee_eur_per_kwh: Floats
    export_fee_eur_per_kwh: Floats


def resting(problem: Problem, schedule: Schedule) -> Schedule:
    """The same schedule with the batteries at rest."""
    return schedule.with_energy(cycling=np.broadcast_to(0.0, (len(problem.stores.cycling), *problem.shape)))


def headroom(problem: Problem, schedule: Schedule) -> Headroom:
    """Any battery plan within it keeps the limits, if the schedule does so with the batteries at rest."""
    stores, others = problem.stores.cycling, resting(problem, schedule)
    home, capacity, (take, give) = stores.devices.home, stores.devices.capacity_kwh, stores.power_kwh()
    demand, least, most, on_import, on_export = room = np.zeros((5, len(stores), *problem.shape))
    least[:], most[:], share = -give, take, (capacity / np.bincount(home, capacity)[home])[:, None]
    for s in range(problem.shape[0] if problem.sites else 0):
        sites, flow = home_flows(problem, others, s)
        (low, high), curtailed = sites.flow_limits_kwh(), np.zeros(flow.shape)
        curtailed[sites.curtailable, 0] = schedule.curtailed_kwh[:, s]
        sun = np.maximum(sites.pv_kwh, 0) - curtailed
        low = np.where(sites.exports_only_pv[:, None, None], np.maximum(low, -sun), low)
        high = np.where(sites.stores_only_pv[:, None, None], np.minimum(high, flow + sun), high)
        low, high = (share * (limit - flow)[home, 0] for limit in (low, high))
        demand[:, s], least[:, s], most[:, s] = (
            share * flow[home, 0],
            np.clip(low, least[:, s], 0),
            np.clip(high, 0, most[:, s]),
        )
        on_import[:, s], on_export[:, s] = sites.import_fee_eur_per_kwh[home, 0], sites.export_fee_eur_per_kwh[home, 0]
    return Headroom(*np.moveaxis(room, 1, -1))


def plain(values: Floats) -> Floats:
    """Doubles in one writable block. A kernel would be compiled anew for any other kind of array."""
    return np.require(values, float, ["C", "W"])
