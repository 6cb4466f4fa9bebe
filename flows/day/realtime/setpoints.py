"""Each device's power for the rest of the step, from the same policy and merit order that the simulator uses.

The merit order gives each device an energy, and so an *even* power until the step's end. An EV whose deadline or
departure comes before then, or whose charger cannot run that slowly, takes the energy in a *burst* at a higher power.
EVs whose bursts do not fit their home's connection together take turns.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from flows.day.realtime.tracker import StateTracker
from flows.day.realtime.turns import NEGLIGIBLE_KW, ChargingNeed, take_turns
from flows.runtime.errors import describe
from optimization.arrays import Flags, Floats, as_series, cut
from optimization.conditions import limit_by_pv
from optimization.delivery.merit_order import Balance
from optimization.delivery.step import Observation, act_in_partial_step, partial_step_stores, scaled_sites
from optimization.devices import ByRole
from optimization.full_heating import hours_until_due
from optimization.market.reserves import FCR, PRODUCTS
from optimization.network.assets import AssetDispatch
from optimization.sites import Sites
from optimization.stores import Stores

SHORTEST_CORRECTION_S = 240
"""A step's deviation from its position is made up over at least this long, so that its last seconds cause no spike."""
SHORTEST_HURRY_S = 60
NEGLIGIBLE_KWH = 1e-6


@dataclass(frozen=True)
class Overrides:
    """What the policy is not free to choose."""

    fixed_kw: Floats
    """[device]: a power that is taken as given, or NaN where the device is free."""
    own_rule: Flags
    """[device]: it follows its own rule."""
    import_margin_kw: Floats
    """[home]: kept free below its import limit."""
    export_margin_kw: Floats
    """[home]: kept free below its export limit."""
    deadline_margin_s: float = 0.0
    """An EV is to be ready this much early. With any margin, an EV past its deadline charges at full power."""
    devices_margin_kw: Floats | float = 0.0
    """[home]: the part of the import margin that is kept for devices, and so also counts against a cap on them."""
    holds_nothing: Flags | None = None
    """[device]: it is steered, but cannot be relied on for reserves."""

    @classmethod
    def none(cls, devices: int, homes: int) -> Self:
        return cls(np.full(devices, np.nan), np.zeros(devices, bool), np.zeros(homes), np.zeros(homes))

    def fixing(self, devices: Flags, power_kw: Floats) -> Self:
        """Return the overrides with these devices' power fixed as well."""
        return replace(self, fixed_kw=np.where(devices, power_kw, self.fixed_kw))

    def with_more_margin(self, import_kw: Floats, export_kw: Floats) -> Self:
        """Return the overrides with room for devices that may take or give this much more."""
        return replace(
            self,
            import_margin_kw=self.import_margin_kw + import_kw,
            export_margin_kw=self.export_margin_kw + export_kw,
            devices_margin_kw=self.devices_margin_kw + import_kw,
        )


@dataclass(frozen=True)
class _EvenPower:
    """The merit order's result as constant powers for the rest of the step. `StepSetpoints` describes the fields."""

    power_kw: Floats
    on_own_rule: Flags
    curtailed_kw: Floats
    import_headroom_kw: Floats
    export_headroom_kw: Floats
    asset_kw: AssetDispatch
    held_kw: Floats


@dataclass(frozen=True)
class StepSetpoints:
    """The setpoints for the rest of the step."""

    power_kw: Floats
    """[device]. It holds from `from_s` until `until_s`."""
    from_s: Floats
    until_s: Floats
    later_kw: Floats
    """[device]: for an EV that takes turns, its mean power from `until_s` to `later_until_s`. Otherwise zero."""
    later_until_s: Floats
    takes_turns: Flags
    even_kw: Floats
    """[device]: for a burst, the power that would spread its energy over the rest of the step. Otherwise NaN."""
    is_urgent: Flags
    """[device]: an EV that must charge at once for its deadline or its urgent level, or must not miss its turn."""
    on_own_rule: Flags
    """[device]"""
    curtailed_kw: Floats
    """[home]"""
    import_headroom_kw: Floats
    """[home]: what is left below its import limit and margin. Negative where they are exceeded."""
    export_headroom_kw: Floats
    asset_kw: AssetDispatch
    """The power of a network's generators, shiftable loads and load shedding."""
    held_kw: Floats
    """[device, product]: the reserves that it holds. Its `power_kw` is the base, to which it adds its response."""

    def apply(self, tracker: StateTracker) -> None:
        """Tell the tracker that the devices follow these setpoints."""
        devices = tracker.devices
        homes = tracker.homes
        devices.setpoint_kw = self.power_kw
        devices.from_s = self.from_s
        devices.until_s = self.until_s
        devices.later_kw = self.later_kw
        devices.later_until_s = self.later_until_s
        devices.takes_turns = self.takes_turns
        devices.even_kw = self.even_kw
        devices.fcr_kw = self.held_kw[:, FCR]
        rest_hours = (tracker.end_s - tracker.now_s) / 3600
        devices.ahead_kwh = np.minimum(devices.ahead_kwh, np.nan_to_num(self.even_kw) * rest_hours)
        devices.ahead_kwh = np.where(self.takes_turns, devices.ahead_kwh, np.maximum(devices.ahead_kwh, 0))
        is_curtailed = self.curtailed_kw > NEGLIGIBLE_KW
        homes.pv_limit_kw = np.where(is_curtailed, homes.available_pv_kw - self.curtailed_kw, np.inf)
        tracker.asset_kw = self.asset_kw


def choose_setpoints(
    tracker: StateTracker, overrides: Overrides | None = None, arriving_by_s: float = 0.0
) -> StepSetpoints:
    """Return the setpoints for the rest of the step.

    If the strategy's policy fails in any way, the tracker goes on under the devices' own rules, with a notice. A replay
    of the past also counts the EVs that arrived later in the step, up to `arriving_by_s`.
    """
    fleet = tracker.day.fleet
    overrides = overrides or Overrides.none(len(fleet.devices), len(fleet.homes))
    try:
        chosen = _setpoints(tracker, overrides, arriving_by_s)
        if not np.isfinite(np.r_[chosen.power_kw, chosen.curtailed_kw]).all():
            raise ValueError("it gave a setpoint that is no number")
    except Exception as error:
        if not tracker.day.is_planned:
            raise
        reported_sessions = tracker.sessions
        tracker.switch_to(tracker.day.on_own_rules(f"The plan cannot be followed. {describe(error)}."))
        tracker.sessions = reported_sessions
        return _setpoints(tracker, overrides, arriving_by_s)
    return chosen


class _Availability(NamedTuple):
    """When each device can run in the rest of the step, and what an EV still needs. All are [device]."""

    from_s: Floats
    until_s: Floats
    deadline_s: Floats
    needed_kwh: Floats


def _availability(tracker: StateTracker, sessions: Stores) -> _Availability:
    day = tracker.day
    count = len(day.fleet.devices)
    evs = sessions.device
    result = _Availability(
        np.full(count, tracker.now_s), np.full(count, tracker.end_s), np.full(count, np.inf), np.zeros(count)
    )
    result.from_s[evs] = np.maximum(day.seconds_at(sessions.arrival), tracker.now_s)
    result.until_s[evs] = np.minimum(day.seconds_at(sessions.departure), tracker.end_s)
    result.deadline_s[evs] = day.seconds_at(sessions.deadline)
    result.needed_kwh[evs] = sessions.energy(sessions.target_kwh - tracker.devices.level_kwh[evs])
    return result


def _setpoints(tracker: StateTracker, overrides: Overrides, arriving_by_s: float) -> StepSetpoints:
    rated = tracker.day.fleet.devices
    margin_s = overrides.deadline_margin_s
    step_s = tracker.day.edges_s[1] - tracker.day.edges_s[0]
    sessions = tracker.connect_sessions(max(arriving_by_s, tracker.now_s))
    sessions = replace(sessions, deadline=sessions.deadline - margin_s / step_s)
    available = _availability(tracker, sessions)
    working_hours = (available.until_s - available.from_s) / 3600
    is_free = np.isnan(overrides.fixed_kw)

    even = _even_power(tracker, sessions, working_hours, overrides)
    bursts = _bursts(tracker, even.power_kw, available, is_free, margin_s)
    power_kw = bursts.power_kw
    is_burst = is_free & (even.power_kw > 0) & (np.abs(power_kw - even.power_kw) > NEGLIGIBLE_KW)
    takes_turns = np.zeros(len(rated), bool)
    if is_burst.any():
        # more_kw and less_kw are [home]: how far its bursts are above and below their even power.
        more_kw = tracker.sum_by_home(np.maximum(power_kw - even.power_kw, 0) * is_burst)
        less_kw = tracker.sum_by_home(np.maximum(even.power_kw - power_kw, 0) * is_burst)
        exceeds_import = more_kw > even.import_headroom_kw + NEGLIGIBLE_KW
        exceeds_export = less_kw > even.export_headroom_kw + NEGLIGIBLE_KW
        if (exceeds_import | exceeds_export).any():
            is_charging = is_free & rated.visits & (even.power_kw > NEGLIGIBLE_KW)
            has_turns = exceeds_import & (tracker.sum_by_home(is_charging) > 1)
            takes_turns = is_charging & has_turns[rated.home]
            is_burst |= takes_turns
            more_kw = np.where(has_turns, _room_for_turns_kw(tracker, bursts, even.power_kw, takes_turns), more_kw)
            # Choose again, so that the other devices make room for the bursts.
            with_room = overrides.fixing(is_burst, even.power_kw).with_more_margin(more_kw, less_kw)
            even = _even_power(tracker, sessions, working_hours, with_room)
            even = replace(
                even,
                import_headroom_kw=even.import_headroom_kw + more_kw,
                export_headroom_kw=even.export_headroom_kw + less_kw,
            )
            power_kw = np.where(is_burst, power_kw, even.power_kw)
        # Where a home's bursts still exceed its import headroom, scale down what they add to the even power.
        fitting_share = np.clip(even.import_headroom_kw / np.maximum(more_kw, NEGLIGIBLE_KW), 0, 1)[rated.home]
        fitted_kw = even.power_kw + (power_kw - even.power_kw) * fitting_share
        power_kw = np.where(power_kw > even.power_kw, fitted_kw, power_kw)

    is_too_slow = is_free & (power_kw > 0) & (power_kw < rated.min_charge_kw - NEGLIGIBLE_KW)
    power_kw = np.where(is_too_slow, 0, power_kw)
    hurry_kw = _hurry_kw(tracker, even, power_kw, bursts, available, is_free & ~takes_turns)
    is_hurried = hurry_kw > NEGLIGIBLE_KW
    power_kw = power_kw + hurry_kw
    burst_end_s = available.from_s + bursts.energy_kws / np.maximum(power_kw, NEGLIGIBLE_KW)
    until_s = np.minimum(np.where((is_burst | is_hurried) & (power_kw > 0), burst_end_s, np.inf), available.until_s)
    later_kw, later_until_s = np.zeros((2, len(rated)))
    for rows, room_kw in _homes_with_turns(tracker, even, takes_turns):
        turns = take_turns(_charging_needs(tracker, bursts, rows), room_kw)
        power_kw[rows], until_s[rows], later_kw[rows], later_until_s[rows] = np.transpose(turns)

    added_kw = tracker.sum_by_home(power_kw - even.power_kw)
    time_left_s = available.deadline_s - tracker.now_s - margin_s
    is_out_of_time = (available.needed_kwh > 0) & (3600 * available.needed_kwh >= rated.charge_kw * time_left_s)
    return StepSetpoints(
        power_kw=power_kw,
        from_s=available.from_s,
        until_s=until_s,
        later_kw=later_kw,
        later_until_s=later_until_s,
        takes_turns=takes_turns,
        even_kw=np.where(is_burst & ~is_hurried, even.power_kw, np.nan),
        is_urgent=is_out_of_time | takes_turns | _is_below_urgent_level(tracker),
        on_own_rule=even.on_own_rule,
        curtailed_kw=even.curtailed_kw,
        import_headroom_kw=even.import_headroom_kw - added_kw,
        export_headroom_kw=even.export_headroom_kw + added_kw,
        asset_kw=even.asset_kw,
        held_kw=even.held_kw,
    )


class _Bursts(NamedTuple):
    """The energy that each device is to take between two times, and the power that delivers it. All are [device]."""

    power_kw: Floats
    energy_kws: Floats
    from_s: Floats
    due_s: Floats


def _bursts(
    tracker: StateTracker, even_kw: Floats, available: _Availability, is_free: Flags, margin_s: float
) -> _Bursts:
    rated = tracker.day.fleet.devices
    rest_s = tracker.end_s - tracker.now_s
    has_deadline = (available.needed_kwh > 0) & ((available.deadline_s > available.from_s) | (margin_s > 0))
    # An EV at or past its deadline still gets a short window, a quarter of the margin, and so a high power.
    deadline_s = np.where(has_deadline, np.maximum(available.deadline_s, available.from_s + margin_s / 4), np.inf)
    due_s = np.minimum(available.until_s, deadline_s)
    window_s = np.maximum(due_s - available.from_s, 1e-9)

    # A burst that is ahead of its even power has that much less left to take.
    remaining_kws = np.maximum(even_kw * rest_s - 3600 * tracker.devices.ahead_kwh, 0)
    energy_kws = np.where(is_free & (even_kw > 0), remaining_kws, even_kw * rest_s)
    charges = is_free & (energy_kws > NEGLIGIBLE_KW * rest_s)
    slowest_kw = np.where(_is_below_urgent_level(tracker), rated.charge_kw, rated.min_charge_kw)
    charging_kw = np.minimum(np.maximum(energy_kws / window_s, slowest_kw), rated.charge_kw)
    return _Bursts(np.where(charges, charging_kw, energy_kws / rest_s), energy_kws, available.from_s, due_s)


def _hurry_kw(
    tracker: StateTracker,
    even: _EvenPower,
    power_kw: Floats,
    bursts: _Bursts,
    available: _Availability,
    may_hurry: Flags,
) -> Floats:
    """Return the [device] power to add for EVs that finish in this step, in homes where another may yet arrive.

    Room at a small connection that goes unused now would be missing then.
    """
    rated = tracker.day.fleet.devices
    has_several = tracker.sum_by_home(rated.visits) > 1
    if not has_several.any():
        return np.zeros(len(rated))
    spare_kw = np.maximum(even.import_headroom_kw - tracker.sum_by_home(power_kw - even.power_kw), 0)
    is_contested = tracker.sum_by_home((rated.charge_kw - power_kw) * rated.visits) > spare_kw
    has_absent = tracker.sum_by_home(rated.visits & np.isinf(available.deadline_s)) > 0
    finishes = (power_kw > NEGLIGIBLE_KW) & (np.abs(bursts.energy_kws / 3600 - available.needed_kwh) < NEGLIGIBLE_KWH)
    hurries = may_hurry & rated.visits & finishes & (has_several & has_absent & is_contested)[rated.home]
    # It takes a minute or longer, because a setpoint holds until the next one.
    fastest_kw = np.minimum(rated.charge_kw, bursts.energy_kws / SHORTEST_HURRY_S)
    wanted_kw = np.maximum(fastest_kw - power_kw, 0) * hurries
    return wanted_kw * np.minimum(spare_kw / np.maximum(tracker.sum_by_home(wanted_kw), NEGLIGIBLE_KW), 1)[rated.home]


def _is_below_urgent_level(tracker: StateTracker) -> Flags:
    return tracker.devices.level_kwh < tracker.day.fleet.devices.urgent_kwh - NEGLIGIBLE_KWH


def _room_for_turns_kw(tracker: StateTracker, bursts: _Bursts, even_kw: Floats, takes_turns: Flags) -> Floats:
    """Return the [home] power beyond their even one that EVs need if they take turns, and do not all run at once."""
    rated = tracker.day.fleet.devices
    mean_kw = np.minimum(bursts.energy_kws / np.maximum(bursts.due_s - bursts.from_s, 1e-9), rated.charge_kw)
    needed_kw = tracker.sum_by_home(mean_kw * takes_turns)
    np.maximum.at(needed_kw, rated.home, bursts.power_kw * takes_turns)
    return np.maximum(needed_kw - tracker.sum_by_home(even_kw * takes_turns), 0)


def _homes_with_turns(tracker: StateTracker, even: _EvenPower, takes_turns: Flags) -> Iterator[tuple[list[int], float]]:
    """Yield the rows of each home's EVs that take turns, and the power that the home leaves them."""
    home = tracker.day.fleet.devices.home
    room_kw = np.maximum(tracker.sum_by_home(even.power_kw * takes_turns) + even.import_headroom_kw, 0)
    rows_by_home = defaultdict(list)
    for row in np.flatnonzero(takes_turns).tolist():
        rows_by_home[home[row]].append(row)
    for home_row, rows in rows_by_home.items():
        yield rows, float(room_kw[home_row])


def _charging_needs(tracker: StateTracker, bursts: _Bursts, rows: list[int]) -> list[ChargingNeed]:
    rated = tracker.day.fleet.devices
    devices = tracker.devices
    return [
        ChargingNeed(
            energy_kws=bursts.energy_kws[row],
            from_s=bursts.from_s[row],
            until_s=bursts.due_s[row],
            min_kw=rated.min_charge_kw[row],
            max_kw=rated.charge_kw[row],
            is_urgent=devices.level_kwh[row] < rated.urgent_kwh[row] - NEGLIGIBLE_KWH,
            is_running=(devices.setpoint_kw if tracker.now_s < devices.until_s[row] else devices.later_kw)[row] > 0,
        )
        for row in rows
    ]


def _even_power(tracker: StateTracker, sessions: Stores, working_hours: Floats, overrides: Overrides) -> _EvenPower:
    """Run the policy and the merit order for the rest of the step.

    They see the state as if no burst were ahead of its even power, so that the other devices do not work against one.
    """
    day = tracker.day
    homes = tracker.homes
    step_hours = day.terms.step_hours
    rest_hours = (tracker.end_s - tracker.now_s) / 3600
    share = rest_hours / step_hours
    fixed_kw = np.nan_to_num(overrides.fixed_kw)

    sites = scaled_sites(cut(day.sites, tracker.step), share)
    import_limit_kwh = sites.import_limit_kwh - as_series(overrides.import_margin_kw * rest_hours, len(sites))
    export_limit_kwh = sites.export_limit_kwh - as_series(overrides.export_margin_kw * rest_hours, len(sites))
    # No limit is below zero, so a margin that is larger than the import limit counts as load for the rest.
    load_kwh = as_series(homes.load_kw * rest_hours, len(sites))
    devices_limit_kwh = sites.devices_limit_kwh - as_series(overrides.devices_margin_kw * rest_hours, len(sites))
    sites = replace(
        sites,
        load_kwh=load_kwh + np.maximum(-import_limit_kwh, 0),
        pv_kwh=as_series(homes.available_pv_kw * rest_hours, len(sites)),
        import_limit_kwh=np.maximum(import_limit_kwh, 0),
        export_limit_kwh=np.maximum(export_limit_kwh, 0),
        devices_limit_kwh=devices_limit_kwh,
        peak_kwh=np.maximum(sites.peak_kwh, homes.peak_kw * step_hours),
    ).with_device_load(as_series(tracker.sum_by_home(fixed_kw) * rest_hours, len(sites)))
    stores = _stores_for_rest(tracker, sites, sessions, working_hours, overrides)
    observation = Observation(tracker.step, sites, stores, tracker.net_load_kwh[: tracker.step], tracker.network_state)
    response = day.policy(observation)

    # What a home has imported in the step so far counts toward its peak, and toward the position.
    flow_so_far_kwh = homes.flow_kwh - tracker.sum_by_home(tracker.devices.ahead_kwh)
    priced = response.sites or sites
    response = response._replace(sites=replace(priced, peak_kwh=np.maximum(priced.peak_kwh - flow_so_far_kwh, 0)))
    # The step's position in kWh, and the prices of being short and long of it.
    position, short, long = day.balance[tracker.step]
    behind_kwh = (1 - share) * position - flow_so_far_kwh.sum() - float(tracker.asset_kwh.net_kwh)
    behind_kwh += tracker.devices.response_kwh.sum()  # Making up for the response to the frequency would cancel it.
    # A policy that does not see this step's net load cannot know of a deviation either.
    catch_up_kwh = 0 if response.unseen_kwh else behind_kwh * min(3600 * rest_hours / SHORTEST_CORRECTION_S, 1)
    balance = Balance(share * position + catch_up_kwh, short, long)
    action = act_in_partial_step(day.fleet, step_hours, share, balance, observation, response)

    power_kw = fixed_kw.copy()
    on_own_rule = np.zeros(len(power_kw), bool)
    for role, energy in zip(stores, action.energy_kwh, strict=True):
        power_kw[role.device] += np.clip(energy, *role.reach()) / rest_hours
        on_own_rule[role.device] = role.held[:, 0, 0] > 0  # `held` is 1 while control is overridden.
    held_kw = np.zeros((len(power_kw), len(PRODUCTS)))
    if action.held_kw is not None:
        held_kw[stores.cycling.device] = action.held_kw.T
    curtailed_kw = action.curtailed_kwh / rest_hours
    flow_kw = homes.load_kw - homes.available_pv_kw + curtailed_kw + tracker.sum_by_home(power_kw)
    own_demand_kw = np.maximum(homes.load_kw - homes.available_pv_kw, 0)
    most_flow_kw = np.minimum(
        import_limit_kwh[:, 0, 0] / rest_hours, own_demand_kw + devices_limit_kwh[:, 0, 0] / rest_hours
    )
    return _EvenPower(
        power_kw=power_kw,
        on_own_rule=on_own_rule,
        curtailed_kw=curtailed_kw,
        held_kw=held_kw,
        import_headroom_kw=most_flow_kw - flow_kw,
        export_headroom_kw=export_limit_kwh[:, 0, 0] / rest_hours + flow_kw,
        asset_kw=AssetDispatch(*(kwh / rest_hours for kwh in action.network))
        if action.network
        else AssetDispatch(*np.zeros((3, 1))),
    )


def _stores_for_rest(
    tracker: StateTracker, sites: Sites, sessions: Stores, working_hours: Floats, overrides: Overrides
) -> ByRole[Stores]:
    """Return the stores for the rest of the step. One with a fixed power has none here, since that counts as load."""
    day = tracker.day
    rest_hours = (tracker.end_s - tracker.now_s) / 3600
    share = rest_hours / day.terms.step_hours
    is_free = np.isnan(overrides.fixed_kw)
    even_level_kwh = tracker.devices.level_kwh - tracker.devices.ahead_kwh * day.fleet.devices.charge_efficiency
    past_kwh = np.column_stack([tracker.trace_kwh, np.maximum(even_level_kwh, 0)])
    draw_kwh = tracker.draw_kw() * rest_hours

    def for_rest(stores: Stores) -> Stores:
        rows = stores.device
        on_own_rule = np.maximum(stores.held, as_series(1.0 * overrides.own_rule[rows], len(rows)))
        stores = partial_step_stores(stores, share, (working_hours * is_free)[rows], draw_kwh[rows])
        return replace(stores, past_kwh=past_kwh[rows], held=on_own_rule * as_series(is_free[rows], len(rows)))

    batteries = for_rest(cut(day.stores.cycling, tracker.step))
    if overrides.holds_nothing is not None:
        may_hold = batteries.devices.sells_reserves & ~overrides.holds_nothing[batteries.device]
        batteries = batteries.with_devices(sells_reserves=may_hold)
    thermal = for_rest(cut(day.stores.thermal, tracker.step))
    due_in_hours = hours_until_due(thermal.devices, tracker.devices.last_full_s[thermal.device], tracker.now_s)
    thermal = replace(thermal, full_within_hours=due_in_hours)
    return ByRole(limit_by_pv(batteries, sites.pv_kwh[batteries.devices.home]), thermal, for_rest(sessions))
