"""How much each battery may charge and discharge within its home's limits, once all other devices are scheduled.

Methods that plan the batteries on their own use this in place of the homes' constraints.
"""

from dataclasses import dataclass

import numpy as np

from optimization.arrays import Floats
from optimization.problem import Problem, Schedule
from optimization.replay import home_flows, scenario_batches


@dataclass(frozen=True)
class Headroom:
    """Arrays of [scenario, step, battery]. The batteries of one home share its flow and its limits by capacity."""

    demand_kwh: Floats
    """The home's flow while its batteries are idle."""
    least_kwh: Floats
    """The least energy within both the battery's power and the home's limits. Idling is always allowed."""
    most_kwh: Floats
    import_fee_eur_per_kwh: Floats
    export_fee_eur_per_kwh: Floats


def with_idle_batteries(problem: Problem, schedule: Schedule) -> Schedule:
    return schedule.with_energy(cycling=np.broadcast_to(0.0, (len(problem.stores.cycling), *problem.shape)))


def battery_headroom(problem: Problem, schedule: Schedule) -> Headroom:
    """Return bounds within which any battery plan keeps the limits, if the schedule does so with idle batteries."""
    batteries = problem.stores.cycling
    home = batteries.devices.home
    capacity = batteries.devices.capacity_kwh
    share = (capacity / np.bincount(home, capacity)[home])[:, None, None]
    others = with_idle_batteries(problem, schedule)

    arrays = np.zeros((5, len(batteries), *problem.shape))
    demand, least, most, import_fee, export_fee = arrays
    max_charge, max_discharge = batteries.power_kwh()
    least[:] = -max_discharge
    most[:] = max_charge
    for batch in scenario_batches(problem):
        sites, flow = home_flows(problem, others, batch)
        curtailed = np.zeros(flow.shape)
        curtailed[sites.curtailable] = schedule.curtailed_kwh[:, batch]
        generated = np.maximum(sites.pv_kwh, 0) - curtailed
        lowest, highest = sites.flow_limits_kwh()
        lowest = np.where(sites.exports_only_pv[:, None, None], np.maximum(lowest, -generated), lowest)
        highest = np.where(sites.stores_only_pv[:, None, None], np.minimum(highest, flow + generated), highest)

        demand[:, batch] = share * flow[home]
        least[:, batch] = np.clip(share * (lowest - flow)[home], least[:, batch], 0)
        most[:, batch] = np.clip(share * (highest - flow)[home], 0, most[:, batch])
        import_fee[:, batch] = sites.import_fee_eur_per_kwh[home]
        export_fee[:, batch] = sites.export_fee_eur_per_kwh[home]
    return Headroom(*np.moveaxis(arrays, 1, -1))


def kernel_array(values: Floats) -> Floats:
    """Return contiguous, writable doubles. A kernel would be compiled again for any other kind of array."""
    return np.require(values, float, ["C", "W"])
