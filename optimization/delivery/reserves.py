"""Holds the awarded reserves in delivery: keeps each battery's headroom, and shares the award out anew in every step.

Whatever the policy, a step with an award goes like this:

1. Each battery's offer is made to keep its level in the corridor that this and later planned holdings need. That is
   what restores a level after the response has moved it. The response itself is never cancelled.
2. The step is cleared as if nothing were held, which shows what each battery wants to do.
3. aFRR goes where the plan has it, and moves only from batteries that lack the room. FCR goes where it costs least: in
   base power given up, in fees and in losses.
4. The step is cleared again, with each battery's base within what its holdings leave.

Nothing here sees the step's frequency or its calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optimization import costs, holdings
from optimization.arrays import Floats, fill_in_order, take
from optimization.delivery.merit_order import FIRM, Balance, Offers, clear_with_price
from optimization.delivery.resting import clear_with_resting
from optimization.devices import ByRole
from optimization.frequency import typical_response
from optimization.holdings import CHARGING, DISCHARGING, EMPTY, STORED
from optimization.market.reserves import FCR, ReserveRules
from optimization.shared_limits import shared_limits
from optimization.sites import Sites
from optimization.stores import Stores

CORRIDOR_PRICE = 1.5 * FIRM
"""Above a firm offer of a battery, and below the cost of passing a connection limit."""
FCR_SLICES = 6
"""Each battery offers its FCR in so many equal parts."""
SMALLEST_HOLDING_KW = 1e-5
HOME_IN, HOME_OUT = 4, 5
"""Two further resources: the energy that the home's limits and the battery's bans leave in each direction."""


@dataclass(frozen=True)
class ReserveDuty:
    """What the batteries must hold in one step."""

    rules: ReserveRules
    awarded_kw: Floats
    """[product]"""
    planned_kw: Floats
    """[product, battery]"""
    low_kwh: Floats
    """[battery]: the lowest level at the step's end that keeps the planned holdings possible."""
    high_kwh: Floats


class ReserveStep:
    """Clears one step with a duty. Energies come as a list: that of each role, and then the homes' curtailment."""

    def __init__(self, duty: ReserveDuty, stores: ByRole[Stores], sites: Sites, hours: float) -> None:
        self._duty = duty
        self._stores = stores
        self._batteries = stores.cycling
        self._sites = sites
        self._hours = hours
        devices = self._batteries.devices
        max_charge, max_discharge = self._batteries.power_kwh()
        works = (max_charge + max_discharge)[:, 0, 0] > 0
        is_free = devices.sells_reserves & works & (self._batteries.held[:, 0, 0] == 0)
        self._most_kw = np.where(is_free, devices.charge_kw + devices.discharge_kw, 0) + 0 * duty.planned_kw

        # Power counts on the grid side here. The home's limits see the response itself, without FCR's power factor.
        needs = duty.rules.needs
        power = hours * needs[:, [CHARGING, DISCHARGING], None] + np.zeros(len(devices))
        energy = holdings.usage(needs, devices, hours)[:, [STORED, EMPTY]]
        self._use = np.concatenate([power, energy, hours * (power > 0)], axis=1)

    def clear(self, offers: Sequence[Offers], balance: Balance, priced_sites: Sites) -> tuple[list[Floats], Floats]:
        """Return the energies, and the [product, battery] holdings that the batteries' bases leave room for."""
        duty = self._duty
        battery_offers = _by_falling_price(offers[0])
        if not duty.awarded_kw.any():
            energy = clear_with_resting(self._batteries, [battery_offers, *offers[1:]], balance, priced_sites)
            return energy, np.zeros(duty.planned_kw.shape)

        wanted, price = clear_with_price([battery_offers, *offers[1:]], balance, priced_sites)
        room = self._room([np.zeros(len(self._batteries)), *wanted[1:]])
        held_kw = holdings.matched(self._use, room, duty.planned_kw, self._most_kw, duty.awarded_kw)
        if duty.awarded_kw[FCR] > 0:
            held_kw[FCR] = 0
            held_kw[FCR] = self._cheapest_fcr(battery_offers, wanted, price, priced_sites, room, held_kw)

        is_holding = held_kw.any(0)
        least, most = self._base_range(room, held_kw)
        battery_offers = _between(
            battery_offers, np.where(is_holding, least, -np.inf), np.where(is_holding, most, np.inf)
        )
        # A battery that holds a reserve runs anyway, so resting would save it nothing.
        batteries = replace(self._batteries, running_loss_kwh=self._batteries.running_loss_kwh * ~is_holding)
        return clear_with_resting(batteries, [battery_offers, *offers[1:]], balance, priced_sites), held_kw

    def confirmed(self, energy_kwh: Sequence[Floats], held_kw: Floats) -> Floats:
        """Return the holdings that the final energies really leave room for, moved to other batteries where needed."""
        if not self._duty.awarded_kw.any():
            return held_kw
        room = self._room(energy_kwh) + 1e-9
        # A battery at rest would start to lose energy, which it has not been cleared for.
        cannot_start = (self._batteries.running_loss_kwh > 0) & (room[STORED] <= 0)
        held_kw = holdings.matched(self._use, room, held_kw, self._most_kw * ~cannot_start, self._duty.awarded_kw)
        return np.where(held_kw > SMALLEST_HOLDING_KW, held_kw, 0)

    def _flow_kwh(self, energy_kwh: Sequence[Floats]) -> Floats:
        flow = self._sites.net_kwh[:, 0, 0] + energy_kwh[-1]
        for stores, energy in zip(self._stores, energy_kwh, strict=False):
            flow = flow + np.bincount(stores.devices.home, energy, len(flow))
        return flow

    def _room(self, energy_kwh: Sequence[Floats]) -> Floats:
        """Return the [resource, battery] room that these energies leave. A home's batteries share its room by size."""
        batteries = self._batteries
        devices = batteries.devices
        home = devices.home
        base = energy_kwh[0]
        share = devices.capacity_kwh / np.bincount(home, devices.capacity_kwh)[home]
        flow = self._flow_kwh(energy_kwh)
        generated = np.maximum(self._sites.pv_kwh[:, 0, 0], 0) - energy_kwh[-1]
        lowest, highest = (limit[:, 0, 0] for limit in self._sites.flow_limits_kwh())
        lowest = np.where(self._sites.exports_only_pv, np.maximum(lowest, -generated), lowest)
        home_in = share * (highest - flow)[home]
        home_out = share * (flow - lowest)[home]
        for limit in shared_limits(devices, generated[home, None, None], self._hours):
            left = home_in if limit.is_on_charging else home_out
            excess = limit.excess_kwh(base[:, None, None])[:, 0, 0]
            left[limit.rows] = np.minimum(left[limit.rows], -excess * share[limit.rows])

        change = batteries.stored(base)
        return np.array(
            [
                devices.charge_kw * self._hours - base,
                devices.discharge_kw * self._hours + base,
                batteries.start_kwh + np.minimum(change, 0) - batteries.running_loss_kwh - devices.min_kwh,
                devices.capacity_kwh - batteries.start_kwh - np.maximum(change, 0),
                home_in,
                home_out,
            ]
        )

    def _base_range(self, room_at_rest: Floats, held_kw: Floats) -> tuple[Floats, Floats]:
        """Return the least and the most base energy beside [product, battery, ...] holdings that fit at rest."""
        further_axes = (slice(None), slice(None), *[None] * (held_kw.ndim - 2))
        left = np.maximum(room_at_rest[further_axes] - holdings.used(self._use, held_kw), 0)
        least = np.maximum(-np.minimum(left[DISCHARGING], left[HOME_OUT]), self._batteries.energy(-left[STORED]))
        most = np.minimum(np.minimum(left[CHARGING], left[HOME_IN]), self._batteries.energy(left[EMPTY]))
        return least, most

    def _cheapest_fcr(
        self, offers: Offers, wanted: Sequence[Floats], price: float, sites: Sites, room: Floats, afrr_kw: Floats
    ) -> Floats:
        """Share the FCR among the batteries in a merit order of its own, given what they want and the step's price."""
        batteries = self._batteries
        devices = batteries.devices
        spare_kw = np.minimum(holdings.spare_kw(self._use, room, afrr_kw, FCR), self._most_kw[FCR])
        fcr_kw = spare_kw[:, None] * np.linspace(0, 1, FCR_SLICES + 1)
        candidates = afrr_kw[:, :, None].repeat(FCR_SLICES + 1, 2)
        candidates[FCR] = fcr_kw
        base = np.clip(wanted[0][:, None], *self._base_range(room, candidates))

        homes = take(sites.discounted(), devices.home)
        import_fee = homes.import_fee_eur_per_kwh[:, 0]
        export_fee = homes.export_fee_eur_per_kwh[:, 0]
        flow = (self._flow_kwh(wanted)[devices.home] - wanted[0])[:, None] + base
        above_peak = np.maximum(flow - homes.peak_ceiling_kwh(homes.peak_kwh)[:, 0], 0)
        response = typical_response(self._duty.rules)
        lost_kwh = response.counterflow(base, fcr_kw * self._hours)
        lost_kwh *= (1 / devices.discharge_efficiency - devices.charge_efficiency)[:, None]
        lost_kwh += batteries.running_loss_kwh[:, None] * (candidates.any(0) | (base != 0))
        cost_eur = (
            price * base
            - _values_eur(offers, base)
            + costs.fees_eur(import_fee, export_fee, flow)
            + homes.peak_eur_per_kwh[:, None] * above_peak
            + (import_fee + export_fee) * response.counterflow(flow, fcr_kw * self._hours)
            + np.maximum(price + import_fee / 2, 0) * lost_kwh
        )

        slice_kw = spare_kw / FCR_SLICES
        slice_price = _rising(np.diff(cost_eur) / np.maximum(slice_kw, 1e-12)[:, None])
        order = np.argsort(slice_price, axis=None, kind="stable")
        battery = order // FCR_SLICES
        accepted_kw = fill_in_order(slice_kw[None, battery], self._duty.awarded_kw[[FCR]])[0]
        return np.bincount(battery, accepted_kw, len(batteries)).astype(float)


def within_corridor(batteries: Stores, offers: Offers, duty: ReserveDuty) -> Offers:
    """Price the energy up to the corridor so that it is taken, and that beyond the corridor so that it is not.

    An offer that does not reach the corridor is extended to it. A battery that its owner has overridden is left alone.
    """
    devices = batteries.devices
    offers = _by_falling_price(offers)
    loss_kwh = batteries.running_loss_kwh * duty.planned_kw.any(0)
    is_controlled = batteries.held[:, 0, 0] == 0

    def energy_to(level_kwh: Floats) -> Floats:
        return np.clip(batteries.energy(level_kwh + loss_kwh - batteries.start_kwh), *batteries.reach())

    low = np.where(is_controlled & (duty.low_kwh > devices.min_kwh), energy_to(duty.low_kwh), -np.inf)
    high = np.where(is_controlled & (duty.high_kwh < devices.capacity_kwh), energy_to(duty.high_kwh), np.inf)
    least = np.minimum(offers.least_kwh, high)
    most = np.maximum(offers.least_kwh + offers.block_kwh.sum(1), low)
    inside = _between(offers, low, high).block_kwh
    below = np.maximum(low - least, 0)
    above = np.maximum(most - least - below - inside.sum(1), 0)
    firm = np.full((len(least), 1), CORRIDOR_PRICE)
    prices = np.hstack([firm, np.clip(offers.eur_per_kwh, -CORRIDOR_PRICE, CORRIDOR_PRICE), -firm])
    return Offers(offers.home, least, np.column_stack([below, inside, above]), prices)


def _by_falling_price(offers: Offers) -> Offers:
    order = np.argsort(-offers.eur_per_kwh, axis=1, kind="stable")
    blocks, prices = (np.take_along_axis(values, order, 1) for values in (offers.block_kwh, offers.eur_per_kwh))
    return Offers(offers.home, offers.least_kwh, blocks, prices)


def _between(offers: Offers, least_kwh: Floats, most_kwh: Floats) -> Offers:
    """Cut offers whose blocks are in order of falling price to a range of energy."""
    least = np.maximum(offers.least_kwh, least_kwh)
    up_to_most = fill_in_order(offers.block_kwh, most_kwh - offers.least_kwh)
    blocks = up_to_most - fill_in_order(offers.block_kwh, least - offers.least_kwh)
    return Offers(offers.home, least, blocks, offers.eur_per_kwh)


def _values_eur(offers: Offers, energy_kwh: Floats) -> Floats:
    """Return what [device, any] energies are worth beyond the least, for blocks in order of falling price."""
    values = [
        fill_in_order(offers.block_kwh, energy - offers.least_kwh) * offers.eur_per_kwh for energy in energy_kwh.T
    ]
    return np.sum(values, axis=2).T


def _rising(prices: Floats) -> Floats:
    """Average neighbouring prices until no row falls, so that a battery's equal slices are taken in their order."""
    count = prices.shape[1]
    totals = np.pad(prices.cumsum(1), ((0, 0), (1, 0)))
    rising = np.full(prices.shape, -np.inf)
    # Isotonic regression: the greatest, over the runs' first slices, of the least mean of a run that covers the slice.
    for first in range(count):
        means = (totals[:, first + 1 :] - totals[:, [first]]) / np.arange(1, count - first + 1)
        rising[:, first:] = np.maximum(rising[:, first:], np.minimum.accumulate(means[:, ::-1], axis=1)[:, ::-1])
    return rising
