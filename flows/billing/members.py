"""What a statement adds for a community's members: their part of the shared sites, and the operator's allocation."""

import numpy as np
import pandas as pd

from flows.billing.bills import BillingDay, HomeFlows
from flows.billing.cents import apportion
from optimization.arrays import Floats
from storage.errors import InputError
from storage.export import export_input
from storage.inputs.instants import instants


def key_weights(day: BillingDay, bills: pd.DataFrame) -> pd.Series:
    """Return each household's weight on a day in its community's `cost_key`, by `community` and `home_id`."""
    homes = day.workspace.portfolio.homes.set_index("home_id")
    keys = {name: community.cost_key for name, community in day.workspace.settings.communities.items()}
    key = homes.community.map(keys)
    consumed_kwh = bills["import_kwh"] + bills["received_kwh"]
    weight = np.select([key == "share", key == "consumption"], [homes.community_share, consumed_kwh], default=1.0)
    households = homes.assign(weight=weight)[(homes.community != "") & homes.has_load]
    return households.reset_index().set_index(["community", "home_id"])["weight"]


def site_shares(homes: pd.DataFrame, weights: pd.Series) -> dict[str, tuple[pd.Index, pd.Series]]:
    """Return, by community, its shared sites and the share of them that each household bears.

    `homes` has `community` and `has_load` by home, and `weights` sums `key_weights` over the month. A site in a
    community without households keeps its own costs.
    """
    sites = homes[(homes["community"] != "") & ~homes["has_load"]]
    with_households = set(weights.index.get_level_values("community"))
    shares = {}
    for name, own_sites in sites.groupby("community"):
        if name not in with_households:
            continue
        weight = weights.loc[name]
        if not weight.sum() > 0:
            raise InputError(
                f"flexbid.toml: communities.{name}.cost_key gives no member a part of the shared sites' costs. "
                'Give the members a community_share in portfolio/homes.csv, or set cost_key = "equal".'
            )
        shares[str(name)] = (own_sites.index, weight / weight.sum())
    return shares


def pass_on(amount: pd.Series, shares: dict[str, tuple[pd.Index, pd.Series]]) -> pd.Series:
    """Return each household's part of the sites' amounts, and for a site minus its amount. The result sums to zero.

    If the amounts are whole cents, as integers, so are the parts.
    """
    passed = 0 * amount
    for sites, share in shares.values():
        total = amount[sites].sum()
        parts = total * share.to_numpy()
        passed[share.index] += apportion(parts / 100, total) if amount.dtype.kind == "i" else parts
        passed[sites] -= amount[sites]
    return passed


def against_allocations(day: BillingDay, flows: HomeFlows) -> pd.DataFrame:
    """Compare the settled sharing with the grid operator's, in the intervals of the day that the operator has stated.

    Return, by home, the operator's energy and how much more flexbid has in the same intervals. Both are NaN for a home
    without an allocation.
    """
    step = pd.Timedelta(minutes=day.workspace.settings.site.step_minutes)
    rows = export_input(day.workspace, "allocations", day.day)
    rows = rows[rows["end"] <= day.starts[-1] + step]
    rows = rows.assign(row=day.home_ids.get_indexer(rows["home_id"].astype("str"))).query("row >= 0")

    def steps_until(edge: str) -> Floats:
        return (instants(rows[edge]) - instants(day.starts[:1])) / (step / pd.Timedelta(1, "us"))

    compared = {}
    for name, settled_kwh in (("received", flows.received_kwh), ("given", flows.given_kwh)):
        row = rows["row"].to_numpy()
        own_kwh = _energy_until(settled_kwh, row, steps_until("end"))
        own_kwh -= _energy_until(settled_kwh, row, steps_until("start"))
        compared[f"operator_{name}_kwh"] = rows[f"{name}_kwh"]
        compared[f"{name}_difference_kwh"] = own_kwh - rows[f"{name}_kwh"]
    by_home = pd.DataFrame(compared).groupby(rows["row"]).sum(min_count=1)
    return by_home.reindex(range(len(day.home_ids))).set_axis(day.home_ids)


def _energy_until(energy_kwh: Floats, row: np.ndarray, steps: Floats) -> Floats:
    """Return the energy of each `row` of [home, step] in the first `steps`, which need not be whole."""
    whole = np.minimum(steps.astype(int), energy_kwh.shape[1] - 1)
    before_kwh = np.cumsum(energy_kwh, axis=1) - energy_kwh
    return before_kwh[row, whole] + (steps - whole) * energy_kwh[row, whole]
