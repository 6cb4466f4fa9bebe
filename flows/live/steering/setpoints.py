"""The power of each device for the rest of the step, from the same policy and merit order as the simulator."""

from dataclasses import dataclass, replace

import numpy as np

from flows.live.steering.estimate import Estimate
from flows.runtime.errors import describe
from optimization.arrays import Flags, Floats, as_series, cut
from optimization.conditions import limit_by_pv
from optimization.delivery.merit_order import Balance
from optimization.delivery.step import Observation, act_in_partial_step, partial_step_stores, scaled_sites
from optimization.devices import ByRole
from optimization.network.assets import AssetDispatch
from optimization.stores import Stores

SHORTEST_CORRECTION_S = 240
"""What a step has missed of its position is made up over no less, so that its last seconds do not jerk the devices."""
NOTHING_KW = 1e-6


@dataclass(frozen=True)
class Given:
    """What the policy is not free to choose."""

    fixed_kw: Floats
    """[device], and NaN where it is free."""
    own_rule: Flags
    spare_in_kw: Floats
    """[home]: kept free below its import limit, and the next below its export limit."""
    spare_out_kw: Floats
    margin_s: float = 0.0
    """A car is to be ready so much early. With a margin, a car that is late charges flat out."""

    @classmethod
    def nothing(cls, devices: int, homes: int) -> "Given":
        return cls(np.full(devices, np.nan), np.zeros(devices, bool), np.zeros(homes), np.zeros(homes))


@dataclass(frozen=True)
class _Choice:
    is_held: Flags
    """[device]: it follows its own rule."""
    curtailed_kw: Floats
    """[home], as are the next two."""
    import_room_kw: Floats
    """Negative where a limit is passed."""
    export_room_kw: Floats
    use_kw: AssetDispatch


@dataclass(frozen=True)
class Setpoints(_Choice):
    power_kw: Floats
    """[device], as is the rest. It holds from `from_s` until `until_s`."""
    from_s: Floats
    until_s: Floats
    even_kw: Floats
    """For a burst: the power that would spread its energy over the rest of the step. Else NaN."""
    is_urgent: Flags
    """A car that must charge now to be ready."""

    def apply(self, estimate: Estimate) -> None:
        devices, homes = estimate.devices, estimate.homes
        devices.power_kw, devices.from_s, devices.until_s = self.power_kw, self.from_s, self.until_s
        rest_hours = (estimate.end_s - estimate.now_s) / 3600
        devices.even_kw = self.even_kw
        devices.ahead_kwh = np.minimum(devices.ahead_kwh, np.nan_to_num(self.even_kw) * rest_hours)
        homes.cap_kw = np.where(self.curtailed_kw > NOTHING_KW, homes.sun_kw - self.curtailed_kw, np.inf)
        estimate.use_kw = self.use_kw


def setpoints(estimate: Estimate, given: Given | None = None, arriving_by_s: float = 0.0) -> Setpoints:
    """A replay of the past also counts the cars that came later in the step, up to `arriving_by_s`."""
    fleet, now_s, rest_s = estimate.day.fleet, estimate.now_s, estimate.end_s - estimate.now_s
    rated, given = fleet.devices, given or Given.nothing(len(fleet.devices), len(fleet.homes))
    cars, (first_s, second_s) = estimate.present(max(arriving_by_s, now_s)), estimate.day.edges_s[:2]
    step_s = second_s - first_s
    cars = replace(cars, deadline=cars.deadline - given.margin_s / step_s)
    from_s, go_s, due_s = np.full(len(rated), now_s), np.full(len(rated), estimate.end_s), np.full(len(rated), np.inf)
    from_s[cars.device] = np.maximum(first_s + step_s * cars.arrival, now_s)
    go_s[cars.device] = np.minimum(first_s + step_s * cars.departure, estimate.end_s)
    due_s[cars.device] = first_s + step_s * cars.deadline
    lacking = np.zeros(len(rated))
    lacking[cars.device] = cars.energy(cars.target_kwh - estimate.devices.level_kwh[cars.device])

    even, choice = _choose(estimate, cars, (go_s - from_s) / 3600, given)
    # A car that is due, leaves, or cannot charge slowly takes its energy in a burst.
    is_due = (lacking > 0) & ((due_s > from_s) | (given.margin_s > 0))
    window_s = np.minimum(go_s, np.where(is_due, np.maximum(due_s, from_s + given.margin_s / 4), np.inf)) - from_s
    is_free = np.isnan(given.fixed_kw)
    energy = np.where(
        is_free & (even > 0), np.maximum(even * rest_s - 3600 * estimate.devices.ahead_kwh, 0), even * rest_s
    )
    charges = is_free & (energy > NOTHING_KW * rest_s)
    burst = np.minimum(np.maximum(energy / np.maximum(window_s, 1e-9), rated.min_charge_kw), rated.charge_kw)
    burst = np.where(charges, burst, energy / rest_s)
    bursts = is_free & (even > 0) & (np.abs(burst - even) > NOTHING_KW)
    if bursts.any():
        more, less = (estimate.at_homes(np.maximum(sign * (burst - even), 0) * bursts) for sign in (1, -1))
        if ((more > choice.import_room_kw + NOTHING_KW) | (less > choice.export_room_kw + NOTHING_KW)).any():
            making_room = replace(
                given,
                fixed_kw=np.where(bursts, even, given.fixed_kw),
                spare_in_kw=given.spare_in_kw + more,
                spare_out_kw=given.spare_out_kw + less,
            )
            even, choice = _choose(estimate, cars, (go_s - from_s) / 3600, making_room)
            burst = np.where(bursts, burst, even)
            choice = replace(
                choice, import_room_kw=choice.import_room_kw + more, export_room_kw=choice.export_room_kw + less
            )
        fits = np.clip(choice.import_room_kw / np.maximum(more, NOTHING_KW), 0, 1)[rated.home]
        burst = np.where(burst > even, even + (burst - even) * fits, burst)
    power = np.where(is_free & (burst > 0) & (burst < rated.min_charge_kw - NOTHING_KW), 0, burst)
    until_s = np.where(bursts & (power > 0), from_s + energy / np.maximum(power, NOTHING_KW), np.inf)
    moved = estimate.at_homes(power - even)
    choice = replace(choice, import_room_kw=choice.import_room_kw - moved, export_room_kw=choice.export_room_kw + moved)
    return Setpoints(
        **vars(choice),
        power_kw=power,
        from_s=from_s,
        until_s=np.minimum(until_s, go_s),
        even_kw=np.where(bursts, even, np.nan),
        is_urgent=(lacking > 0) & (3600 * lacking >= rated.charge_kw * (due_s - now_s - given.margin_s)),
    )


def _choose(estimate: Estimate, cars: Stores, working_hours: Floats, given: Given) -> tuple[Floats, _Choice]:
    """The mean power of each device over the rest of the step, and what goes with it.

    It is chosen as if no burst were ahead, so that the others do not work against one.
    """
    day, step, devices, homes = estimate.day, estimate.step, estimate.devices, estimate.homes
    whole, rest = day.terms.step_hours, (estimate.end_s - estimate.now_s) / 3600
    share, fixed, is_free = rest / whole, np.nan_to_num(given.fixed_kw), np.isnan(given.fixed_kw)
    sites = scaled_sites(cut(day.sites, step), share)
    most_in, most_out = (
        limit - as_series(spare * rest, len(sites))
        for limit, spare in ((sites.import_limit_kwh, given.spare_in_kw), (sites.export_limit_kwh, given.spare_out_kw))
    )
    sites = replace(
        sites,
        load_kwh=as_series((homes.load_kw + estimate.at_homes(fixed)) * rest, len(sites)),
        pv_kwh=as_series(homes.sun_kw * rest, len(sites)),
        import_limit_kwh=np.maximum(most_in, 0),
        export_limit_kwh=np.maximum(most_out, 0),
        peak_kwh=np.maximum(sites.peak_kwh, homes.peak_kw * whole),
    )
    level = devices.level_kwh - devices.ahead_kwh * day.fleet.devices.charge_efficiency
    past, draw = np.column_stack([estimate.trace_kwh, np.maximum(level, 0)]), estimate.draw_kw() * rest

    def left_of(stores: Stores) -> Stores:
        rows = stores.device
        held = np.maximum(stores.held, as_series(1.0 * given.own_rule[rows], len(rows))) * as_series(
            is_free[rows], len(rows)
        )
        stores = partial_step_stores(stores, share, (working_hours * is_free)[rows], draw[rows])
        return replace(stores, past_kwh=past[rows], held=held)

    cycling, drawn = (left_of(cut(stores, step)) for stores in day.stores[:2])
    stores = ByRole(limit_by_pv(cycling, sites.pv_kwh[cycling.devices.home]), drawn, left_of(cars))
    moment = Observation(step, sites, stores, estimate.net_kwh[:step], estimate.running)
    response, so_far = day.policy(moment), homes.flow_kwh - estimate.at_homes(devices.ahead_kwh)
    priced = response.sites or sites
    response = response._replace(sites=replace(priced, peak_kwh=np.maximum(priced.peak_kwh - so_far, 0)))

    position, short, long = day.balance[step]
    behind = (1 - share) * position - so_far.sum() - float(estimate.use_kwh.net_kwh)
    made_up = 0 if response.unseen_kwh else behind * min(3600 * rest / SHORTEST_CORRECTION_S, 1)
    action = act_in_partial_step(
        day.fleet, whole, share, Balance(share * position + made_up, short, long), moment, response
    )

    power, held = fixed.copy(), np.zeros(len(fixed), bool)
    for each, energy in zip(stores, action.energy_kwh, strict=True):
        power[each.device] += np.clip(energy, *each.reach()) / rest
        held[each.device] = each.held[:, 0, 0] > 0
    curtailed = action.curtailed_kwh / rest
    flow = homes.load_kw - homes.sun_kw + curtailed + estimate.at_homes(power)
    rooms = most_in[:, 0, 0] / rest - flow, most_out[:, 0, 0] / rest + flow
    use = AssetDispatch(*(kwh / rest for kwh in action.network)) if action.network else AssetDispatch(*np.zeros((3, 1)))
    return power, _Choice(held, curtailed, *rooms, use)


def safe_setpoints(estimate: Estimate, given: Given | None = None, arriving_by_s: float = 0.0) -> Setpoints:
    """Whatever goes wrong in a strategy's policy, the estimate goes on under the devices' own rules."""
    try:
        chosen = setpoints(estimate, given, arriving_by_s)
        if not np.isfinite(np.r_[chosen.power_kw, chosen.curtailed_kw]).all():
            raise ValueError("it gave a setpoint that is no number")
    except Exception as error:
        if not estimate.day.is_planned:
            raise
        visits = estimate.visits
        estimate.follow(estimate.day.on_own_rules(f"The plan cannot be followed. {describe(error)}."))
        estimate.visits = visits
        return setpoints(estimate, given, arriving_by_s)
    return chosen
