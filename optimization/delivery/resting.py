"""Decide which batteries rest in a step, because running would cost more than it saves.

A running loss is a fixed cost, which a merit order cannot weigh: it would spread a small correction over all batteries,
and each would pay its whole loss. So the step is cleared several times, each time with more of the batteries at rest
that gain less than they lose, and the best result is kept. The choice is good, but not proven to be the best.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optimization.arrays import Flags, Floats, take
from optimization.delivery.merit_order import FIRM, Balance, Offers, bill_eur, clear, clear_with_price
from optimization.levels import is_running
from optimization.sharing import NO_COMMUNITY
from optimization.sites import Sites
from optimization.stores import Stores

HALVINGS = 4
"""How often the worse half of the losing batteries is put to rest, before all that remain are."""
SMALLEST_RUN_KWH = 1e-4
"""Less energy than this is rounding, for which no battery is started."""


class _Trial(NamedTuple):
    """A clearing with some batteries at rest."""

    energy_kwh: list[Floats]
    value_eur: float
    """The merit order's objective, less the running losses."""
    gain_eur: Floats
    """[battery]: what it gains by running, after its loss. Zero for one that rests or has no running loss."""
    must_rest: Flags
    """[battery]: its energy is too small to be carried out."""


def clear_with_resting(batteries: Stores, offers: Sequence[Offers], balance: Balance, sites: Sites) -> list[Floats]:
    """Return what `clear` does, with the batteries at rest that do not earn their running loss.

    The first of the `offers` are the batteries'. A firm offer is followed whatever it loses, if that is possible.
    """
    if not np.count_nonzero(batteries.running_loss_kwh):
        return clear(offers, balance, sites)
    rests = np.zeros(len(batteries), bool)
    best: _Trial | None = None
    halvings = 0
    # Each pass puts at least one more battery to rest, so the loop ends.
    while True:
        trial = _try(batteries, [offers[0].withdrawn(rests), *offers[1:]], balance, sites)
        if not trial.must_rest.any() and (best is None or trial.value_eur > best.value_eur):
            best = trial
        losing = np.flatnonzero(trial.gain_eur < 0)
        if best and not trial.must_rest.any() and (not len(losing) or halvings > HALVINGS):
            return best.energy_kwh
        if halvings < HALVINGS:
            losing = losing[np.argsort(trial.gain_eur[losing], kind="stable")][: (len(losing) + 1) // 2]
        rests[losing] = True
        rests |= trial.must_rest
        halvings += 1


def _try(batteries: Stores, offers: Sequence[Offers], balance: Balance, sites: Sites) -> _Trial:
    energy_kwh, marginal_price = clear_with_price(offers, balance, sites)
    values_eur = [group.value_eur(energy) for group, energy in zip(offers, energy_kwh, strict=True)]
    homes = np.concatenate([group.home for group in offers])
    flow_kwh = sites.net_kwh[:, 0, 0] + np.bincount(homes, np.concatenate(energy_kwh), len(sites))
    meters = sites.community_meters()
    sites = sites.discounted()
    bills_eur = bill_eur(sites, flow_kwh)

    home = batteries.devices.home
    battery_kwh = energy_kwh[0]
    runs = is_running(battery_kwh) & (batteries.running_loss_kwh > 0)
    # The lost energy is worth what the battery's own offer says of the energy that it moves.
    stored_eur_per_kwh = np.divide(values_eur[0], batteries.stored(battery_kwh), out=np.zeros(len(runs)), where=runs)
    is_firm = np.abs(stored_eur_per_kwh) > FIRM / 100
    loss_eur = batteries.running_loss_kwh * np.maximum(stored_eur_per_kwh, 0) * ~is_firm
    bill_at_rest_eur = bill_eur(take(sites, home), flow_kwh[home] - battery_kwh)
    gain_eur = values_eur[0] - marginal_price * battery_kwh - (bills_eur[home] - bill_at_rest_eur) - loss_eur

    imbalance_kwh = flow_kwh.sum() - balance.position_kwh
    imbalance_eur = imbalance_kwh * (balance.short if imbalance_kwh > 0 else balance.long)
    value_eur = sum(values.sum() for values in values_eur) - bills_eur.sum() - imbalance_eur - loss_eur.sum()
    if meters:
        fee = meters.fee_eur_per_kwh[:, 0]
        net_kwh = meters.flow_kwh(flow_kwh[:, None])[:, 0]
        value_eur -= fee @ np.maximum(net_kwh, 0)
        meter = meters.by_home(len(sites))[home]
        added_import_kwh = np.maximum(net_kwh[meter], 0) - np.maximum(net_kwh[meter] - battery_kwh, 0)
        gain_eur -= fee[meter] * added_import_kwh * (meter != NO_COMMUNITY)

    # A charge that is smaller than the loss lowers the level, which it may not do below the minimum.
    floor_kwh = np.minimum(batteries.devices.min_kwh, batteries.start_kwh)
    drains_too_far = batteries.level_after(battery_kwh) < floor_kwh - 1e-9
    must_rest = runs & (drains_too_far | (np.abs(battery_kwh) < SMALLEST_RUN_KWH))
    return _Trial(energy_kwh, float(value_eur), gain_eur * (runs & ~is_firm), must_rest)
