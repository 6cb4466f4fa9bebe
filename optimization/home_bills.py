"""What each home pays for the flow through its own meter. Each shard of the delivery is billed on its own."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from forecasting.arrays import Allocator
from optimization import costs
from optimization.arrays import Floats
from optimization.delivery.realized import RealizedShard
from optimization.delivery.simulator import Delivery
from optimization.fleet import update_peaks
from optimization.market.procurement import Retail
from optimization.market.rates import HomeRates
from optimization.market.terms import Terms
from optimization.sharing import Members, SharedEnergy, allocate


class HomeBills(NamedTuple):
    """The arrays are [home]."""

    energy_eur: Floats
    fees_eur: Floats
    """With VAT and any peak charge."""
    size_kwh: Floats
    """Its load plus PV over the day, the key by which common costs are shared. It is never zero."""
    sharing: SharedEnergy | None = None
    sharing_saved_eur: float = 0.0
    """How much more all homes would have paid for the same flows without their communities."""


@dataclass(frozen=True)
class _MeteredShard:
    """A shard's homes, with what their meters counted: each [home, step]."""

    realized: RealizedShard
    flow_kwh: Floats
    counterflow_kwh: Floats | None


def bill_homes(
    terms: Terms,
    delivery: Delivery,
    day_ahead_eur_per_mwh: Floats,
    portfolio_eur_per_kwh: Floats,
    parallel_map: Callable[..., Iterable[Any]] = map,
    allocate_array: Allocator = np.empty,
) -> HomeBills:
    """Bill each home's flow at its retail rates or the portfolio's price, and what it shared at its community's.

    `parallel_map` bills the shards, if there are several. `allocate_array` then holds the members' shared energy.
    """
    split = delivery.realized.split

    def metered(shard: int) -> _MeteredShard:
        homes = split.shard_of_home == shard
        counterflow_kwh = delivery.reserves.counterflow_kwh[homes] if delivery.reserves else None
        return _MeteredShard(delivery.realized.homes(shard), delivery.flow_kwh[homes], counterflow_kwh)

    bill = partial(_bill_shard, terms, day_ahead_eur_per_mwh, portfolio_eur_per_kwh)
    if len(split) == 1:
        return bill(metered(0))

    energy_eur, fees_eur, size_kwh = np.empty((3, len(split.whole.homes)))
    sharing = None
    if members := Members.of(split.whole.homes.membership, terms.communities):
        shape = (len(members.home), len(terms.starts))
        sharing = SharedEnergy(members, allocate_array(shape, float), allocate_array(shape, float))
    saved_eur = 0.0
    for shard, bills in enumerate(parallel_map(bill, map(metered, range(len(split))))):
        homes = split.shard_of_home == shard
        energy_eur[homes] = bills.energy_eur
        fees_eur[homes] = bills.fees_eur
        size_kwh[homes] = bills.size_kwh
        if sharing and bills.sharing:  # A community lies within one shard.
            in_shard = homes[sharing.members.home]
            sharing.received_kwh[in_shard] = bills.sharing.received_kwh
            sharing.given_kwh[in_shard] = bills.sharing.given_kwh
            saved_eur += bills.sharing_saved_eur
    return HomeBills(energy_eur, fees_eur, size_kwh, sharing, saved_eur)


def _bill_shard(
    terms: Terms, day_ahead_eur_per_mwh: Floats, portfolio_eur_per_kwh: Floats, shard: _MeteredShard
) -> HomeBills:
    sites = shard.realized.sites
    bills = _bill_flows(terms, day_ahead_eur_per_mwh, portfolio_eur_per_kwh, shard)
    fees_eur = bills.fees_eur + _peak_charges_eur(terms, shard)
    if shard.counterflow_kwh is not None:
        # The response to the frequency adds to both a home's import and its export.
        both_fees = (sites.import_fee_eur_per_kwh + sites.export_fee_eur_per_kwh)[:, 0]
        fees_eur += (both_fees * shard.counterflow_kwh).sum(1)
    return bills._replace(fees_eur=fees_eur)


def _bill_flows(
    terms: Terms, day_ahead_eur_per_mwh: Floats, portfolio_eur_per_kwh: Floats, shard: _MeteredShard
) -> HomeBills:
    """Return the bills of the net flows in each step, without a peak charge."""
    homes = shard.realized.fleet.homes
    sites = shard.realized.sites
    flow_kwh = shard.flow_kwh
    size_kwh = (sites.load_kwh + sites.pv_kwh).sum((1, 2)) + 1e-9
    if homes.membership is None and not isinstance(terms.trade, Retail):
        return HomeBills(flow_kwh @ portfolio_eur_per_kwh, sites.fees_eur(flow_kwh[:, None]).sum((1, 2)), size_kwh)

    rates = HomeRates.of(homes, terms, terms.starts, day_ahead_eur_per_mwh)
    if rates.retail:
        import_rate = rates.retail.import_eur_per_kwh
        export_rate = rates.retail.export_eur_per_kwh
    else:
        import_rate = export_rate = np.broadcast_to(portfolio_eur_per_kwh, flow_kwh.shape)
    energy_eur = costs.fees_eur(import_rate, -export_rate, flow_kwh).sum(1)
    fees_eur = costs.fees_eur(rates.import_fee, rates.export_fee, flow_kwh).sum(1)
    if rates.members is None:
        return HomeBills(energy_eur, fees_eur, size_kwh)

    assert rates.received_fee is not None
    rows = rates.members.home
    shared = allocate(rates.members, flow_kwh[rows])
    price = rates.members.price_eur_per_kwh[:, None]
    energy_change = shared.received_kwh * (price - import_rate[rows]) - shared.given_kwh * (price - export_rate[rows])
    fee_change = shared.received_kwh * (rates.received_fee - rates.import_fee[rows])
    energy_eur[rows] += energy_change.sum(1)
    fees_eur[rows] += fee_change.sum(1)
    return HomeBills(energy_eur, fees_eur, size_kwh, shared, -float(energy_change.sum() + fee_change.sum()))


def _peak_charges_eur(terms: Terms, shard: _MeteredShard) -> Floats:
    """Return what each home pays for raising its peak of the month on this day."""
    realized = shard.realized
    homes = realized.fleet.homes
    price_eur_per_kw, floor_kw = terms.peak_charges(homes.charges)
    if not price_eur_per_kw.any():
        return np.zeros(len(homes))
    flow_kw = shard.flow_kwh * (realized.sites.in_peak_hours[:, 0] / terms.step_hours)
    _, rise_kw = update_peaks(realized.peaks, terms.months, homes.ids, flow_kw, floor_kw)
    return price_eur_per_kw * rise_kw
