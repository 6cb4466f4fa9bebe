"""Find the *tight* homes, whose own flow needs variables in a solver.

A home is tight if it pays fees or a peak charge on its flow, if that flow can reach a connection limit or a ban, if
its devices are capped, or if a community's meter counts it. The stores of all other homes just respond to the
portfolio's price.
"""

from dataclasses import replace

import numpy as np

from optimization.arrays import Flags, Floats, sum_matrix, take
from optimization.devices import ByRole
from optimization.shared_limits import homes_with_shared_limits
from optimization.sites import Sites
from optimization.stores import Stores

HOMES_AT_ONCE = 64
"""So many homes' flows in all scenarios fit into the processor's cache."""

FlowBounds = tuple[Floats, Floats]
"""[home, step] upper bounds on the import and on the export in any scenario, ignoring the limits."""


def tight_homes(sites: Sites | None, groups: ByRole[Stores], bounds: FlowBounds | None = None) -> Flags:
    """Return whether each home is tight. Without sites, none is. `bounds` is for a caller that already has them."""
    if sites is None:
        return np.zeros(home_count(groups), bool)
    max_import, max_export = bounds or flow_bounds_kwh(sites, home_power_kwh(groups, len(sites)))
    reaches_limit = (max_import > sites.import_limit_kwh[:, 0]) | (max_export > sites.export_limit_kwh[:, 0])
    # Without curtailment, the ban on grid charging is already in the batteries' power (`conditions.limit_by_pv`).
    has_ban = sites.exports_only_pv | (sites.stores_only_pv & sites.curtailable)
    has_devices_limit = np.isfinite(sites.devices_limit_kwh).any((1, 2))
    is_tight = reaches_limit.any(1) | sites.is_charged | has_ban | has_devices_limit
    is_tight[homes_with_shared_limits(groups.cycling.devices)] = True
    if meters := sites.community_meters():
        is_tight[meters.homes] = True
    return is_tight


def home_count(groups: ByRole[Stores]) -> int:
    """Return the number of homes up to the last one that has a store."""
    return max(int(stores.devices.home.max(initial=0)) for stores in groups) + 1


def flow_bounds_kwh(sites: Sites, power_kwh: tuple[Floats, Floats]) -> FlowBounds:
    """Return the bounds on the flows of homes whose stores have this `home_power_kwh`."""
    highest, lowest = np.empty((2, len(sites), sites.load_kwh.shape[2]))
    for first in range(0, len(sites), HOMES_AT_ONCE):
        rows = slice(first, first + HOMES_AT_ONCE)
        some = take(sites, rows)
        net_kwh = some.net_kwh
        highest[rows] = (net_kwh + some.curtailable_kwh).max(1)
        lowest[rows] = net_kwh.min(1)
    max_charge, max_discharge = power_kwh
    return highest + max_charge, max_discharge - lowest


def home_power_kwh(groups: ByRole[Stores], homes: int) -> tuple[Floats, Floats]:
    """Return the most that a home's stores can take in any scenario, and the most they can give: [home, step or 1]."""
    totals = [np.zeros((homes, 1)), np.zeros((homes, 1))]
    for stores in filter(len, groups):
        # Sum over the stores of each (home, scenario) pair, and then take each home's maximum over its pairs.
        # Scenarios are shifted by one, since resident stores have the scenario -1.
        stride = int(stores.scenario.max()) + 2
        pairs, pair_of_store = np.unique(stores.devices.home * stride + stores.scenario + 1, return_inverse=True)
        home, first_pair = np.unique(pairs // stride, return_index=True)
        for direction, power in enumerate(stores.power_kwh()):
            by_pair = sum_matrix(pair_of_store, len(pairs)) @ power.max(1)
            totals[direction] = totals[direction] + sum_matrix(home, homes) @ np.maximum.reduceat(by_pair, first_pair)
    return totals[0], totals[1]


def with_finite_limits(sites: Sites, bounds: FlowBounds) -> Sites:
    """Return the sites with finite connection limits that exclude no flow that was possible before.

    Under a feed-in premium the lower bound depends on the limits, so there they are made as narrow as possible.
    """
    max_import, max_export = (np.maximum(bound, 0)[:, None] for bound in bounds)
    slack = np.where(sites.has_premium, 1e-4, max_import + max_export + 1)
    return replace(
        sites,
        import_limit_kwh=np.minimum(sites.import_limit_kwh, max_import + slack),
        export_limit_kwh=np.minimum(sites.export_limit_kwh, max_export + slack),
    )
