"""Which homes need a place of their own in a solver. All others just see the portfolio's price."""

from dataclasses import replace

import numpy as np

from optimization.arrays import Flags, Floats, cut, sum_matrix
from optimization.devices import ByRole
from optimization.sites import Sites
from optimization.stores import Stores


def reach_kwh(sites: Sites, groups: ByRole[Stores]) -> tuple[Floats, Floats]:
    """[home, step]: at least what it could import in any scenario, and what it could export."""
    high, low = np.full((2, len(sites), sites.load_kwh.shape[2]), [[[-np.inf]], [[np.inf]]])
    for scenario in range(sites.load_kwh.shape[1]):
        one = cut(sites, scenarios=scenario)
        high, low = np.maximum(high, (one.net_kwh + one.curtailable_kwh)[:, 0]), np.minimum(low, one.net_kwh[:, 0])
    take, give = power_kwh(groups, len(sites))
    return high + take, give - low


def power_kwh(groups: ByRole[Stores], homes: int) -> tuple[Floats, Floats]:
    """[home, step or 1]: the most that its stores can take in any scenario, and the most that they can give."""
    totals = [np.zeros((homes, 1)), np.zeros((homes, 1))]
    for stores in filter(len, groups):
        scenarios = int(stores.scenario.max()) + 2
        pairs, pair = np.unique(stores.devices.home * scenarios + stores.scenario + 1, return_inverse=True)
        present, firsts = np.unique(pairs // scenarios, return_index=True)
        for way, most in enumerate(stores.power_kwh()):
            by_home = np.maximum.reduceat(sum_matrix(pair, len(pairs)) @ most.max(1), firsts)
            totals[way] = totals[way] + sum_matrix(present, homes) @ by_home
    return totals[0], totals[1]


def within_reach(sites: Sites, groups: ByRole[Stores]) -> Sites:
    """The same sites with finite limits. Under a premium the bound rests on them, so there they are drawn in fully."""
    imports, exports = (np.maximum(most, 0)[:, None] for most in reach_kwh(sites, groups))
    spare = np.where(sites.has_premium, 1e-4, imports + exports + 1)
    imports, exports = (
        np.minimum(sites.import_limit_kwh, imports + spare),
        np.minimum(sites.export_limit_kwh, exports + spare),
    )
    return replace(sites, import_limit_kwh=imports, export_limit_kwh=exports)


def tight_homes(sites: Sites | None, groups: ByRole[Stores]) -> Flags:
    """The homes whose own flow matters, because it is charged for, or can reach a limit or a ban."""
    if sites is None:
        return np.zeros(max(int(stores.devices.home.max(initial=0)) for stores in groups) + 1, bool)
    imports, exports = reach_kwh(sites, groups)
    binds = (imports > sites.import_limit_kwh[:, 0]) | (exports > sites.export_limit_kwh[:, 0])
    return binds.any(1) | sites.is_charged | sites.exports_only_pv | (sites.stores_only_pv & sites.curtailable)
