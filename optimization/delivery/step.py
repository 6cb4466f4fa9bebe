"""One step of delivery: what a policy observes, what it answers, and what the devices then do.

Real-time control decides in the middle of a step. The functions at the end of this module present the rest of a step
in the form of a whole one, so that any policy can answer for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optimization.arrays import Floats, as_series
from optimization.delivery.device_rules import with_required_charging, within_shared_limits
from optimization.delivery.merit_order import Balance, Offers
from optimization.delivery.reserves import ReserveDuty, ReserveStep, within_corridor
from optimization.delivery.resting import clear_with_resting
from optimization.devices import ByRole
from optimization.fleet import Fleet
from optimization.network.assets import AssetDispatch, NetworkState
from optimization.network.protection import AssetSetpoint, enforce_limits, follow_setpoint
from optimization.own_rules import own_energy
from optimization.shared_limits import shared_limits
from optimization.sites import Sites
from optimization.split import Split
from optimization.stores import Stores

PRIORITY = ByRole(cycling=1, thermal=3, sessions=2)
"""At a home's limit, heat is served first, then EVs, and batteries last."""


@dataclass(frozen=True)
class Commitment:
    """The traded position and the auction's price for each step of the day."""

    position_kwh: Floats
    price_eur_per_mwh: Floats


@dataclass(frozen=True)
class Observation:
    """All that a policy knows in one step, apart from the plan, the position and the auction's prices."""

    step: int
    sites: Sites
    """Cut to this step, as the stores are."""
    stores: ByRole[Stores]
    """The stores that are connected, at their present levels."""
    earlier_net_load_kwh: Floats
    """[step before this one]: the portfolio's net load."""
    network: NetworkState | None = None
    elsewhere_kwh: float = 0.0
    """This step's net load in the portfolio's other shards."""

    @property
    def net_load_kwh(self) -> Floats:
        """[home]: load less available PV."""
        return self.sites.net_kwh[:, 0, 0]


class Response(NamedTuple):
    """A policy's answer to an observation."""

    stores: ByRole[Offers]
    curtailment: Offers
    """Offers to curtail PV, with a row for each home."""
    unseen_kwh: float = 0.0
    """Net load of this step that the policy is not yet aware of, and so does not correct for."""
    network: AssetSetpoint | None = None
    sites: Sites | None = None
    """The homes as the policy prices them, if that differs from how they are billed."""
    reserves: ReserveDuty | None = None

    def with_offers(self, **roles: Offers) -> "Response":
        """Return the response with the offers of the named roles replaced."""
        return self._replace(stores=self.stores._replace(**roles))


Policy = Callable[[Observation], Response]


@dataclass(frozen=True)
class ShardedPolicy:
    """A policy that also has a part for each shard, so that the simulator can run the shards separately."""

    whole: Policy
    split: Split
    planned_kwh: Floats
    """[shard, step]: the planned energy of its devices."""
    of_shard: Callable[[int], Policy]

    def __call__(self, observation: Observation) -> Response:
        return self.whole(observation)


class Action(NamedTuple):
    """What the devices, the PV and a network's assets do in one step."""

    energy_kwh: ByRole[Floats]
    curtailed_kwh: Floats
    """[home]"""
    network: AssetDispatch | None = None
    held_kw: Floats | None = None
    """[product, battery]: the reserves that it holds on top of its energy, which is then its base."""


def act(fleet: Fleet, hours: float, balance: Balance, observation: Observation, response: Response) -> Action:
    """Clear a policy's offers, subject to what no policy may override.

    That is the owners' overrides, the devices' own rules (`device_rules`), the bans on grid charging and export, the
    reserves to hold, and the network's limits. `hours` is the length of the step, or of what is left of it.
    """
    balance = Balance(balance.position_kwh + response.unseen_kwh, balance.short, balance.long)
    store_offers = _with_owner_overrides(observation, response.stores)
    if response.reserves:
        in_corridor = within_corridor(observation.stores.cycling, store_offers.cycling, response.reserves)
        store_offers = store_offers._replace(cycling=in_corridor)
    store_offers = with_required_charging(observation.stores, store_offers, hours)
    store_offers = within_shared_limits(observation.stores, store_offers, observation.sites, observation.step, hours)
    offers = [*store_offers, response.curtailment]
    batteries = observation.stores.cycling
    sites = response.sites or observation.sites
    network = fleet.network
    if response.reserves:
        step = ReserveStep(response.reserves, observation.stores, observation.sites, hours)
        cleared, held_kw = step.clear(offers, balance, sites)
        *energy, curtailed = cleared = _within_bans(observation, hours, cleared)
        return Action(ByRole(*energy), curtailed, held_kw=step.confirmed(cleared, held_kw))
    if network is None:
        *energy, curtailed = _within_bans(observation, hours, clear_with_resting(batteries, offers, balance, sites))
        return Action(ByRole(*energy), curtailed)

    asset_dispatch = follow_setpoint(network, hours, observation.step, observation.network, response.network)
    homes_balance = replace(balance, position_kwh=balance.position_kwh - float(asset_dispatch.net_kwh))
    energy = _within_bans(observation, hours, clear_with_resting(batteries, offers, homes_balance, sites))
    homes = [group.home for group in offers]
    # The result holds the three roles' energy, the curtailment, and then the fields of the assets' dispatch.
    feasible = enforce_limits(network, hours, observation.network, sites, homes, energy, asset_dispatch)
    return Action(ByRole(*feasible[:3]), feasible[3], AssetDispatch(*feasible[4:]))


def _with_owner_overrides(observation: Observation, offers: ByRole[Offers]) -> ByRole[Offers]:
    """Replace the offers of each store that its owner has overridden by a firm offer for its own rule's energy."""
    if not any(np.count_nonzero(stores.held) for stores in observation.stores):
        return offers
    by_own_rule = own_energy(
        observation.stores, observation.net_load_kwh, self_consumption=True, sites=observation.sites
    )
    result = []
    for stores, offered, energy, priority in zip(observation.stores, offers, by_own_rule, PRIORITY, strict=True):
        is_overridden = stores.held[:, 0, 0] > 0
        result.append(offered.overridden(is_overridden, Offers.firm(offered.home, energy, priority)))
    return ByRole(*result)


def _within_bans(observation: Observation, hours: float, cleared: list[Floats]) -> list[Floats]:
    """Reduce curtailment where it would break a ban on grid charging or export, or an inverter's limit.

    The stores' power limits assume that the PV runs uncurtailed. `cleared` and the result hold each role's energy, and
    then the curtailment.
    """
    *energy_by_role, curtailed = cleared
    if not np.count_nonzero(curtailed):
        return cleared
    sites = observation.sites
    batteries = observation.stores.cycling.devices

    # Leave enough PV for the part of the batteries' charging that may not come from the grid.
    for limit in shared_limits(batteries, sites.pv_kwh[batteries.home], hours):
        if limit.is_on_charging:
            spare_kwh = limit.kwh[:, 0, 0] - limit.total(energy_by_role[0])
            np.minimum.at(curtailed, limit.home, np.maximum(spare_kwh, 0))

    # Where only PV may be exported, discharge that is exported in place of curtailed PV is taken back from both.
    home_by_role = [stores.devices.home for stores in observation.stores]
    home = np.concatenate(home_by_role)
    energy = np.concatenate(energy_by_role)
    discharged = np.bincount(home, np.maximum(-energy, 0), len(sites))
    beyond_own_use = -sites.load_kwh[:, 0, 0] - np.bincount(home, energy, len(sites))
    banned = np.clip(beyond_own_use, 0, np.minimum(discharged, curtailed))
    banned *= sites.exports_only_pv
    allowed_share = 1 - banned / np.maximum(discharged, 1e-300)
    reduced = [
        np.where(kwh < 0, kwh * allowed_share[homes], kwh)
        for kwh, homes in zip(energy_by_role, home_by_role, strict=True)
    ]
    return [*reduced, curtailed - banned]


def scaled_sites(sites: Sites, share: float | Floats) -> Sites:
    """Return the sites with every energy series scaled by `share`, a number or [home].

    The peak stays that of a whole step, because that is what policies compare it with.
    """
    factor = as_series(share, len(sites))
    scaled = {
        name: column * factor
        for name, column in vars(sites).items()
        if name.endswith("_kwh") and "_per_" not in name and column.ndim == 3
    }
    return replace(sites, **scaled)


def partial_step_stores(stores: Stores, share: float, working_hours: Floats, draw_kwh: Floats) -> Stores:
    """Return the stores for a share of a step. Those with any power in the step have it for [store] `working_hours`."""
    hours = as_series(working_hours, len(stores))
    return replace(
        stores,
        retention=1 - (1 - stores.retention) * share,
        running_loss_kwh=stores.running_loss_kwh * share,
        charge_hours=(stores.charge_hours > 0) * hours,
        discharge_hours=(stores.discharge_hours > 0) * hours,
        draw_kwh=as_series(draw_kwh, len(stores)),
    )


def act_in_partial_step(
    fleet: Fleet, hours: float, share: float, balance: Balance, observation: Observation, response: Response
) -> Action:
    """Do `act` for a share of a step of `hours`. A network's assets keep the power that they have in the whole step."""
    if response.unseen_kwh:
        # The policy compared this share's net load with its expectation for a whole step. Scale that expectation.
        net_load = float(observation.net_load_kwh.sum())
        expected = net_load - response.unseen_kwh
        response = response._replace(unseen_kwh=net_load - share * expected)
    network = fleet.network
    if network:
        whole_step = follow_setpoint(network, hours, observation.step, observation.network, response.network)
        served_kwh = network.served_kwh(observation.network) + whole_step.shifted_kwh * share
        response = response._replace(network=AssetSetpoint(whole_step.generated_kwh * share, served_kwh))
        generators = replace(network.generators, ramp_kw_per_hour=np.divide(network.generators.ramp_kw_per_hour, share))
        fleet = replace(fleet, network=replace(network, generators=generators))
    return act(fleet, hours * share, balance, observation, response)
