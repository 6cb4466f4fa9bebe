"""The network in one step of delivery: the assets follow their setpoints, and remedies keep the network's limits."""

from typing import NamedTuple

import numpy as np

from optimization.arrays import Flags, Floats, Ints, sum_matrix
from optimization.network.assets import RUNNING_KW, AssetDispatch, Network, NetworkState
from optimization.sites import Sites

REMEDY_WEIGHTS = {
    "cycling": 2,
    "thermal": 8,
    "sessions": 6,
    "curtailment": 1,
    "generator": 4,
    "shiftable": 3,
    "shedding": 1e3,
}
"""The weight of changing each kind of energy by a kWh, in the order of the variables. Remedies with a lower weight
are used first."""
EXCESS_WEIGHT = 1e6
"""The weight of a kWh beyond a limit, which is worse than any remedy."""
TOLERANCE_KWH = 1e-6


class AssetSetpoint(NamedTuple):
    """What a policy asks of the assets in one step."""

    generated_kwh: Floats
    served_kwh: Floats
    """What each shiftable load should have had by the step's end, so that one that was delayed catches up."""


def follow_setpoint(
    network: Network, hours: float, step: int, state: NetworkState | None, setpoint: AssetSetpoint | None
) -> AssetDispatch:
    """Follow the setpoint as far as ramps and hours allow. Without one, generators stop and loads run evenly."""
    loads = network.shiftable
    generators = network.generators
    if setpoint is None:
        setpoint = AssetSetpoint(np.zeros(len(generators.ids)), loads.even_kwh[:, : step + 1].sum(1))
    least_kw, most_kw, may_stop = generators.reach_kw(network.output_kw(state), hours)
    wanted_kw = setpoint.generated_kwh / hours
    output_kw = np.where(may_stop & (wanted_kw <= RUNNING_KW), 0, np.clip(wanted_kw, least_kw, most_kw))
    shifted_kwh = np.clip(setpoint.served_kwh - network.served_kwh(state), 0, loads.most_kwh[:, step])
    return AssetDispatch(output_kw * hours, shifted_kwh, shed_kwh=np.zeros(len(network.grid.buses.ids)))


def enforce_limits(
    network: Network,
    hours: float,
    state: NetworkState | None,
    sites: Sites,
    homes: list[Ints],
    energy_kwh: list[Floats],
    dispatch: AssetDispatch,
) -> list[Floats]:
    """Change one step's energies as little as possible so that the network's limits hold.

    `energy_kwh` holds the energies of the three roles and then the curtailment, and `homes` the home of each. The
    result holds those four, followed by the three fields of `dispatch`. With x for all of these, it solves

        minimize    Σ weight × |x − wanted| + EXCESS_WEIGHT × Σ excess
        subject to  the network's limits, each relaxed by its excess, and each home's own limits

    `sites` covers one scenario and this one step.

    Devices only move toward idle. A limit that no remedy can keep is exceeded by as little as possible.
    """
    limits = network.grid.limits
    groups = [*energy_kwh, *dispatch]
    wanted = np.concatenate(groups)
    home = np.concatenate(homes)
    net_load = sites.net_kwh[:, 0, 0]
    by_home = sum_matrix(home, len(sites))
    demand = network.demand_kwh(net_load + by_home @ wanted[: len(home)], dispatch)
    excess = limits.effect @ demand - limits.headroom_kw * hours
    if (excess <= TOLERANCE_KWH).all():
        return groups

    from scipy import sparse  # Both are slow to import, and most steps need no remedy.
    from scipy.optimize import Bounds, LinearConstraint, milp

    # The variables are x, then its change |x − wanted|, then each limit's excess.
    sizes = [len(group) for group in groups]
    count = len(wanted)
    extra = count + len(excess)
    lowest, highest, may_stop = _energy_bounds(network, hours, state, sites, energy_kwh, dispatch)
    integrality = np.zeros(count + extra)
    integrality[len(home) : len(home) + len(may_stop)] = 2 * may_stop  # Semi-continuous: zero, or within the bounds.

    effect = _effect_on_limits(network, home, sizes)
    identity = sparse.eye_array(count)
    home_flow = sparse.hstack([by_home, sparse.csr_array((len(sites), count - len(home)))])
    lowest_flow, highest_flow = (limit[:, 0, 0] for limit in sites.flow_limits_kwh())
    # The rows: x − wanted ≤ change, wanted − x ≤ change, the network's limits, and the homes' limits.
    matrix = sparse.block_array(
        [
            [identity, -identity, None],
            [-identity, -identity, None],
            [effect, None, -sparse.eye_array(len(excess))],
            [home_flow, None, None],
        ]
    )
    upper = np.r_[wanted, -wanted, effect @ wanted - excess, highest_flow - net_load]
    lower = np.r_[np.full(count + extra, -np.inf), lowest_flow - net_load]
    result = milp(
        np.r_[np.zeros(count), _remedy_weights(network, sizes), np.full(len(excess), EXCESS_WEIGHT)],
        constraints=LinearConstraint(matrix, lower, upper),
        bounds=Bounds(np.r_[lowest, np.zeros(extra)], np.r_[highest, np.full(extra, np.inf)]),
        integrality=integrality,
        options={"mip_rel_gap": 0},
    )
    energies = result.x[:count]
    return np.split(np.where(np.abs(energies) < TOLERANCE_KWH, 0, energies), np.cumsum(sizes)[:-1])


def _energy_bounds(
    network: Network,
    hours: float,
    state: NetworkState | None,
    sites: Sites,
    energy_kwh: list[Floats],
    dispatch: AssetDispatch,
) -> tuple[Floats, Floats, Flags]:
    """Return the lower and the upper bound of every energy, and whether each generator may be off instead."""
    least_kw, most_kw, may_stop = network.generators.reach_kw(network.output_kw(state), hours)
    sheddable_kwh = network.at_buses(network.home_bus, np.maximum(sites.load_kwh[:, 0, 0], 0))
    bounds = [(np.minimum(stores_kwh, 0), np.maximum(stores_kwh, 0)) for stores_kwh in energy_kwh[:-1]]
    bounds += [
        (np.zeros(len(sites)), sites.curtailable_kwh[:, 0, 0]),
        (least_kw * hours, most_kw * hours),
        (0 * dispatch.shifted_kwh, dispatch.shifted_kwh),
        (dispatch.shed_kwh, sheddable_kwh),
    ]
    lowest, highest = map(np.concatenate, zip(*bounds, strict=True))
    return lowest, highest, may_stop


def _remedy_weights(network: Network, sizes: list[int]) -> Floats:
    """Return the weight of every energy. Load is shed first at the buses where that is cheapest."""
    price = network.grid.buses.shedding_eur_per_kwh
    weight = np.repeat(list(REMEDY_WEIGHTS.values()), sizes).astype(float)
    # Shedding comes last, with one variable for each bus. Its price scales its weight by a factor from 1 to 2.
    weight[-len(price) :] *= 1 + price / (1 + price.max())
    return weight


def _effect_on_limits(network: Network, home: Ints, sizes: list[int]) -> Floats:
    """Return the [limit, energy] effect of a kWh of every energy. Generation and shedding lower a bus's demand."""
    all_buses = np.arange(len(network.grid.buses.ids))
    bus = np.r_[network.home_bus[home], network.generators.bus, network.shiftable.bus, all_buses]
    sign = [-1 if kind in ("generator", "shedding") else 1 for kind in REMEDY_WEIGHTS]
    return network.grid.limits.effect[:, bus] * np.repeat(sign, sizes)
