"""One step of delivery: what a policy sees, what it answers, and what the devices then do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optimization.arrays import Floats, first_of
from optimization.delivery.merit_order import FIRM, Balance, Offers, clear
from optimization.devices import ByRole
from optimization.fleet import Fleet
from optimization.network.assets import Running, Use
from optimization.network.protection import Aim, intended, protected
from optimization.own_rules import own_energy
from optimization.sites import Sites
from optimization.split import Split
from optimization.stores import Stores

PRIORITY = ByRole(cycling=1, drawn=3, visiting=2)
"""At a home's limit, draws come first and batteries last."""


@dataclass(frozen=True)
class Moment:
    """All that delivery knows in one step, apart from the plan, the position and the auction's prices."""

    step: int
    sites: Sites
    """Cut to this step, as the stores are."""
    stores: ByRole[Stores]
    """Those that are there, at their present levels."""
    earlier_net_load_kwh: Floats
    """[step before this one], of the portfolio."""
    network: Running | None = None
    elsewhere_kwh: float = 0.0
    """The net load of the portfolio's other shards."""

    @property
    def net_load_kwh(self) -> Floats:
        """[home]"""
        return self.sites.net_kwh[:, 0, 0]


class Response(NamedTuple):
    stores: ByRole[Offers]
    roofs: Offers
    """Curtailment, a row for each home."""
    unseen_kwh: float = 0.0
    """Net load of this step that the policy is not yet aware of."""
    network: Aim | None = None
    sites: Sites | None = None
    """The homes as the policy prices them, if not as they are billed."""

    def with_offers(self, **roles: Offers) -> "Response":
        return self._replace(stores=self.stores._replace(**roles))


Policy = Callable[[Moment], Response]


@dataclass(frozen=True)
class Divided:
    """A policy of which each shard can follow its own part."""

    whole: Policy
    split: Split
    planned_kwh: Floats
    """[shard, step]: what its devices were planned to take."""
    of_shard: Callable[[int], Policy]

    def __call__(self, moment: Moment) -> Response:
        return self.whole(moment)


class Action(NamedTuple):
    energy_kwh: ByRole[Floats]
    curtailed_kwh: Floats
    network: Use | None = None


@dataclass(frozen=True)
class Commitment:
    """What the auction left for each of the day's steps."""

    position_kwh: Floats
    price_eur_per_mwh: Floats


def act(fleet: Fleet, hours: float, balance: Balance, now: Moment, response: Response) -> Action:
    balance, network = replace(balance, position_kwh=balance.position_kwh + response.unseen_kwh), fleet.network
    offers, sites = (
        [*map(_recovering, now.stores, _unless_held(now, response.stores)), response.roofs],
        response.sites or now.sites,
    )
    if network is None:
        *energy, curtailed = _within_bans(now, hours, clear(offers, balance, sites))
        return Action(ByRole(*energy), curtailed)
    use = intended(network, hours, now.step, now.network, response.network)
    energy = clear(offers, replace(balance, position_kwh=balance.position_kwh - float(use.net_kwh)), sites)
    kept = protected(
        network, hours, now.network, sites, [each.home for each in offers], _within_bans(now, hours, energy), use
    )
    return Action(ByRole(*kept[:3]), kept[3], Use(*kept[4:]))


def _unless_held(now: Moment, offers: ByRole[Offers]) -> ByRole[Offers]:
    if not any(stores.held.any() for stores in now.stores):
        return offers
    own = own_energy(now.stores, now.net_load_kwh, self_consumption=True)
    by_role = zip(now.stores, offers, own, PRIORITY, strict=True)
    return ByRole(*(o.unless(s.held[:, 0, 0] > 0, Offers.firm(o.home, e, p)) for s, o, e, p in by_role))


def _within_bans(now: Moment, hours: float, energies: list[Floats]) -> list[Floats]:
    """The stores' reach assumes that the roof runs. Curtailment gives way to a ban or an inverter's limit."""
    (*energy, curtailed), sites, cells = energies, now.sites, now.stores.cycling.devices
    if not curtailed.any():
        return energies
    pv, homes = np.maximum(sites.pv_kwh[:, 0, 0], 0), [stores.devices.home for stores in now.stores]
    from_grid = np.where(cells.grid_charging, cells.inverter_kw, 0) * hours
    np.minimum.at(curtailed, cells.home, np.maximum(pv[cells.home] + from_grid - energy[0], 0))
    # What stores give beyond the home's own use, in place of PV that is curtailed, is taken back from both.
    home, used = np.concatenate(homes), np.concatenate(energy)
    given = np.bincount(home, np.maximum(-used, 0), len(sites))
    beyond = np.clip(-sites.load_kwh[:, 0, 0] - np.bincount(home, used, len(sites)), 0, np.minimum(given, curtailed))
    beyond *= sites.exports_only_pv
    kept = 1 - beyond / np.maximum(given, 1e-300)
    return [*(np.where(e < 0, e * kept[h], e) for e, h in zip(energy, homes, strict=True)), curtailed - beyond]


def _recovering(stores: Stores, offers: Offers) -> Offers:
    """A device that stays, and is below its floor, charges back up to it first, whatever its policy wants."""
    lacking = (stores.devices.min_kwh - stores.start_kwh) * ~stores.devices.visits
    if lacking.max(initial=0) <= 1e-9:
        return offers
    first = np.clip(stores.energy(lacking), 0, stores.reach()[1])
    rest = offers.block_kwh - first_of(offers.block_kwh, first)
    price = np.column_stack([np.full(len(first), FIRM), offers.eur_per_kwh])
    return Offers(offers.home, offers.least_kwh, np.column_stack([first, rest]), price)
