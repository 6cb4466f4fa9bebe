"""The network in one step of delivery: what its assets do, and what gives way so that its limits hold."""

from typing import NamedTuple

import numpy as np

from optimization.arrays import Floats, Ints, sum_matrix
from optimization.network.assets import RUNNING_KW, Network, Running, Use
from optimization.sites import Sites

RELUCTANCE = {"cycling": 2, "drawn": 8, "visiting": 6, "roofs": 1, "generator": 4, "shiftable": 3, "shedding": 1e3}
"""The weight of a kWh of each remedy. The lightest mix that keeps the limits is taken."""
EXCESS = 1e6
TOLERANCE_KWH = 1e-6


class Aim(NamedTuple):
    """What a policy wants of the assets in one step."""

    generated_kwh: Floats
    served_kwh: Floats
    """What each shiftable load should have had by the step's end, so that one held back catches up."""


def intended(network: Network, hours: float, step: int, state: Running | None, aim: Aim | None) -> Use:
    """The aim, as far as ramps and hours allow. With none, generators stop and shiftable loads run evenly."""
    loads, units = network.shiftable, network.generators
    aim = aim or Aim(np.zeros(len(units.ids)), loads.even_kwh[:, : step + 1].sum(1))
    least, most, may_stop = units.reach_kw(network.output_kw(state), hours)
    wanted = aim.generated_kwh / hours
    output = np.where(may_stop & (wanted <= RUNNING_KW), 0, np.clip(wanted, least, most))
    shifted = np.clip(aim.served_kwh - network.served_kwh(state), 0, loads.most_kwh[:, step])
    return Use(output * hours, shifted, np.zeros(len(network.grid.buses.ids)))


def protected(
    network: Network,
    hours: float,
    state: Running | None,
    sites: Sites,
    homes: list[Ints],
    energy_kwh: list[Floats],
    use: Use,
) -> list[Floats]:
    """The energies of each role and of curtailment in these `homes`, and then those of `Use`, within the limits.

    Devices only give way toward rest. A limit that no remedy can keep is passed by as little as can be.
    """
    limits, buses, units = network.grid.limits, network.grid.buses, network.generators
    count, net, home, parts = len(sites), sites.net_kwh[:, 0, 0], np.concatenate(homes), [*energy_kwh, *use]
    wanted, at_homes = np.concatenate(parts), sum_matrix(home, count)
    demand = network.demand_kwh(net + at_homes @ wanted[: len(home)], use)
    excess = limits.effect @ demand - limits.room_kw * hours
    if (excess <= TOLERANCE_KWH).all():
        return parts

    from scipy import sparse  # Both are slow to import, and most steps need no remedy.
    from scipy.optimize import Bounds, LinearConstraint, milp

    least, most, may_stop = units.reach_kw(network.output_kw(state), hours)
    low, high = ([limit(energy, 0) for energy in energy_kwh[:-1]] for limit in (np.minimum, np.maximum))
    low += [np.zeros(count), least * hours, 0 * use.shifted_kwh, use.shed_kwh]
    sheddable = network.at_buses(network.home_bus, np.maximum(sites.load_kwh[:, 0, 0], 0))
    high += [sites.curtailable_kwh[:, 0, 0], most * hours, use.shifted_kwh, sheddable]
    sizes, size, rows = [len(part) for part in parts], len(wanted), len(excess)
    weight = np.repeat(list(RELUCTANCE.values()), sizes).astype(float)
    weight[-len(buses.ids) :] *= 1 + buses.shedding_eur_per_kwh / (1 + buses.shedding_eur_per_kwh.max())
    bus = np.r_[network.home_bus[home], units.bus, network.shiftable.bus, np.arange(len(buses.ids))]
    effect = limits.effect[:, bus] * np.repeat([1, 1, 1, 1, -1, 1, -1], sizes)
    semi_continuous = np.zeros(2 * size + rows)
    semi_continuous[len(home) : len(home) + len(units.ids)] = 2 * may_stop

    # The variables: each energy, its distance from what was wanted, and each limit's excess.
    one, own = sparse.eye_array(size), sparse.hstack([at_homes, sparse.csr_array((count, size - len(home)))])
    matrix = sparse.block_array(
        [[one, -one, None], [-one, -one, None], [effect, None, -sparse.eye_array(rows)], [own, None, None]]
    )
    least_flow, most_flow = (limit[:, 0, 0] for limit in sites.flow_limits_kwh())
    upper = np.r_[wanted, -wanted, effect @ wanted - excess, most_flow - net]
    lower = np.r_[np.full(2 * size + rows, -np.inf), least_flow - net]
    best = milp(
        np.r_[np.zeros(size), weight, np.full(rows, EXCESS)],
        constraints=LinearConstraint(matrix, lower, upper),
        bounds=Bounds(np.r_[*low, np.zeros(size + rows)], np.r_[*high, np.full(size + rows, np.inf)]),
        integrality=semi_continuous,
        options={"mip_rel_gap": 0},
    )
    return np.split(np.where(np.abs(best.x[:size]) < TOLERANCE_KWH, 0, best.x[:size]), np.cumsum(sizes)[:-1])
