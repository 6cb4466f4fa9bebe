"""From the policy's setpoints to those that are sent: around devices that do not follow, and without chatter."""

from dataclasses import dataclass, replace

import numpy as np

from flows.control.gateways.protocol import PowerSetpoint, PvLimit, Setpoint
from flows.control.meter_checks import margins_for_doubt_kw
from flows.control.telemetry import Telemetry
from flows.day.realtime.setpoints import NEGLIGIBLE_KW, Overrides, StepSetpoints, choose_setpoints
from flows.day.realtime.tracker import StateTracker
from flows.day.terms import dispatch_rows
from optimization.arrays import Flags, Floats, Ints, Names, cut
from optimization.fleet import Fleet
from optimization.market.reserves import FCR
from optimization.network.assets import AssetDispatch
from storage.settings.operations import ControlSettings

OVERLOAD_TOLERANCE_KW = 0.1
OLDEST_LEVEL_S = 900
"""A battery that has reported no level for longer holds no reserve, since its headroom is not known."""


@dataclass(frozen=True)
class FleetSetpoints:
    """The controller's decision in one tick."""

    power_kw: Floats
    """[device], and NaN for one that is left to its own rule."""
    pv_limit_kw: Floats
    """[home], and infinite where PV cannot be curtailed."""
    asset_kw: AssetDispatch
    """Of a network's own assets."""
    is_overloaded: Flags
    """[home]: it is expected to exceed a limit, whatever its devices do."""
    is_stopped_in_doubt: Flags
    """[device]: it is sent zero, because it seems to do the opposite of its setpoint and its home is overloaded."""
    held_kw: Floats
    """[device, product]: the reserves that it is to hold."""
    is_told_fcr: Flags
    """[device]: its setpoint states its FCR, also if that is zero. It holds for each battery on a day with an award."""

    def for_gateways(self, fleet: Fleet, valid_until_s: float) -> list[Setpoint]:
        """Return a setpoint for each device, PV system and network asset that gets one."""
        is_sent = np.isfinite(self.power_kw)
        fcr_kw = self.held_kw[:, FCR].round(4).astype(object)
        fcr_kw[~self.is_told_fcr] = None
        by_device = zip(fleet.devices.ids[is_sent], self.power_kw[is_sent].tolist(), fcr_kw[is_sent], strict=True)
        setpoints: list[Setpoint] = [PowerSetpoint(id_, kw, valid_until_s, fcr) for id_, kw, fcr in by_device]
        setpoints += [PvLimit(id_, kw, valid_until_s) for id_, kw in _finite(fleet.homes.ids, self.pv_limit_kw)]
        if fleet.network:
            # The rows are made from powers here, so their `energy_kwh` is in kW.
            assets = dispatch_rows(fleet.network, self.asset_kw).query("device_id != ''")
            powers = _finite(assets.device_id.to_numpy(object), assets.energy_kwh.to_numpy().round(3))
            setpoints += [PowerSetpoint(id_, kw, valid_until_s) for id_, kw in powers]
        return setpoints


def _finite(ids: Names, values: Floats) -> list[tuple[str, float]]:
    is_finite = np.isfinite(values)
    return list(zip(ids[is_finite], values[is_finite].tolist(), strict=True))


def decide_setpoints(
    tracker: StateTracker, telemetry: Telemetry, sent_pv_limit_kw: Floats, settings: ControlSettings
) -> FleetSetpoints:
    """Choose the setpoints, and tell the tracker of them.

    The choice is made again each time that some devices turn out not to be free, so that the others make up for them.
    """
    fleet = tracker.day.fleet
    tracking = telemetry.tracking
    can_discharge = fleet.devices.discharge_kw > 0
    is_unknown = tracking.is_silent | (tracking.is_mirroring & can_discharge)
    overrides = _around_unknown_devices(tracker, telemetry, is_unknown, settings)
    overrides = overrides.with_more_margin(*margins_for_doubt_kw(tracker, telemetry))
    overrides = replace(overrides, holds_nothing=_is_unfit_for_reserves(tracker, telemetry))
    wanted = choose_setpoints(tracker, overrides)
    chosen = wanted

    # A device that seems to mirror its setpoint keeps it until that is clear. Correcting it would make it swing.
    is_suspect = (tracking.mirrored_reports > 0) & can_discharge & ~is_unknown & ~np.isnan(tracking.sent_kw)
    wanted_kw = np.where(is_suspect, tracking.sent_kw, wanted.power_kw)
    is_deviating = telemetry.is_deviating() | is_suspect
    if is_deviating.any():
        # Each counts at its reported power. It may begin to follow at any moment, so its home keeps room for that.
        jump_kw = (wanted_kw - telemetry.devices.kw) * is_deviating
        overrides = overrides.fixing(is_deviating, telemetry.devices.kw).with_more_margin(
            import_kw=tracker.sum_by_home(np.maximum(jump_kw, 0)),
            export_kw=tracker.sum_by_home(np.maximum(-jump_kw, 0)),
        )
        chosen = choose_setpoints(tracker, overrides)

    is_unchanged = _keeps_setpoint(tracker, telemetry, chosen, settings) & np.isnan(overrides.fixed_kw)
    if np.abs(chosen.power_kw - tracking.sent_kw)[is_unchanged].max(initial=0) > NEGLIGIBLE_KW:
        steady = choose_setpoints(tracker, overrides.fixing(is_unchanged, tracking.sent_kw))
        chosen = _unless_limits_suffer(steady, chosen, fleet.devices.home)
    # A device keeps its setpoint until the next one, even where a burst would end sooner.
    replace(chosen, until_s=np.full(len(fleet.devices), np.inf)).apply(tracker)

    headroom_kw = np.minimum(
        chosen.import_headroom_kw + overrides.import_margin_kw, chosen.export_headroom_kw + overrides.export_margin_kw
    )
    is_overloaded = headroom_kw < -OVERLOAD_TOLERANCE_KW
    cannot_wait = is_suspect & is_overloaded[fleet.devices.home]
    is_stopped = cannot_wait & tracking.moved_to_mirror
    power_kw = np.select([is_stopped, cannot_wait, is_deviating], [0.0, wanted.power_kw, wanted_kw], chosen.power_kw)

    # The true power of a mirroring charger or heater is known, so it is still held back where its home is at its limit.
    is_held_back = tracking.is_mirroring & (chosen.import_headroom_kw < OVERLOAD_TOLERANCE_KW)[fleet.devices.home]
    is_left_alone = is_unknown | (chosen.on_own_rule & ~is_held_back)
    return FleetSetpoints(
        power_kw=np.where(is_left_alone, np.nan, power_kw.round(3) + 0.0),  # Adding zero turns -0.0 into 0.0.
        pv_limit_kw=_pv_limits(tracker, chosen, sent_pv_limit_kw, settings.deadband_kw),
        asset_kw=chosen.asset_kw,
        is_overloaded=is_overloaded,
        is_stopped_in_doubt=is_stopped,
        held_kw=chosen.held_kw * ~is_left_alone[:, None],
        is_told_fcr=fleet.devices.roles.cycling & tracker.day.awarded_kw[FCR].any(),
    )


def _is_unfit_for_reserves(tracker: StateTracker, telemetry: Telemetry) -> Flags:
    """Return the devices that have missed a report, or whose level is not known from a recent and credible one."""
    devices = tracker.devices
    has_old_level = tracker.now_s - devices.measured_s > OLDEST_LEVEL_S
    return telemetry.is_overdue(tracker.now_s) | has_old_level | np.isfinite(devices.doubted_since_s)


def _around_unknown_devices(
    tracker: StateTracker, telemetry: Telemetry, is_unknown: Flags, settings: ControlSettings
) -> Overrides:
    """Leave silent and mirroring devices to their own rule. `is_unknown` marks those whose power is not known.

    Where the home's meter reports, such a device's power shows as load, and so it is fixed at zero. The home then keeps
    room for such a charger or heater to start, less the load above the typical one, which may be that device already.
    """
    day = tracker.day
    rated = day.fleet.devices
    meter_reports = ~np.isnan(telemetry.connections.present_kw(tracker.now_s, telemetry.stale_after_s))
    shows_as_load = is_unknown & meter_reports[rated.home]
    may_start_kw = tracker.sum_by_home(rated.charge_kw * (shows_as_load & ~rated.roles.cycling))
    typical_load_kw = cut(day.sites, tracker.step).load_kwh[:, 0, 0] / day.terms.step_hours
    import_margin_kw = np.clip(may_start_kw - (tracker.homes.load_kw - typical_load_kw), 0, may_start_kw)
    return Overrides(
        fixed_kw=np.where(shows_as_load, 0.0, np.nan),
        own_rule=is_unknown | telemetry.tracking.is_mirroring,
        import_margin_kw=import_margin_kw,
        export_margin_kw=np.zeros_like(import_margin_kw),
        deadline_margin_s=settings.valid_seconds + settings.interval_seconds,
    )


def _keeps_setpoint(
    tracker: StateTracker, telemetry: Telemetry, chosen: StepSetpoints, settings: ControlSettings
) -> Flags:
    """Return which devices keep their last setpoint: those within the deadband, and those in a pause after a stop."""
    rated = tracker.day.fleet.devices
    sent_kw = telemetry.tracking.sent_kw
    deadband_kw = settings.deadband_kw * np.where(sent_kw == 0, 2, 1)  # Starting takes a larger change.
    is_within_rating = (sent_kw <= rated.charge_kw) & (-sent_kw <= rated.discharge_kw)
    stops_or_reverses = (sent_kw * chosen.power_kw < 0) | (np.abs(chosen.power_kw) <= NEGLIGIBLE_KW)
    is_burst = ~np.isnan(chosen.even_kw)
    in_deadband = (np.abs(chosen.power_kw - sent_kw) < deadband_kw) & is_within_rating & ~stops_or_reverses & ~is_burst
    has_just_stopped = (sent_kw == 0) & (tracker.now_s - telemetry.tracking.stopped_s < settings.pause_seconds)
    is_pausing = has_just_stopped & ~rated.roles.cycling
    # A battery's power and its holding are chosen together, so neither is kept while there is an award.
    may_hold = rated.roles.cycling & tracker.day.awarded_kw[:, tracker.step].any()
    return (in_deadband | is_pausing) & ~chosen.is_urgent & ~chosen.on_own_rule & ~may_hold


def _unless_limits_suffer(steady: StepSetpoints, free: StepSetpoints, home: Ints) -> StepSetpoints:
    """Return the steady setpoints, but the free ones in each home whose limit the steady ones would exceed by more.

    In `steady`, the devices within their deadband or pause keep their last setpoint. `free` was chosen without that.
    """
    is_worse = steady.import_headroom_kw < np.minimum(free.import_headroom_kw, 0) - NEGLIGIBLE_KW
    is_worse |= steady.export_headroom_kw < np.minimum(free.export_headroom_kw, 0) - NEGLIGIBLE_KW
    if free.held_kw.any():  # The holdings add up across homes, so two choices cannot be mixed.
        holds_less = steady.held_kw.sum() < free.held_kw.sum() - NEGLIGIBLE_KW
        return free if is_worse.any() or holds_less else steady
    return replace(
        steady,
        power_kw=np.where(is_worse[home], free.power_kw, steady.power_kw),
        even_kw=np.where(is_worse[home], free.even_kw, steady.even_kw),
        takes_turns=np.where(is_worse[home], free.takes_turns, steady.takes_turns),
        curtailed_kw=np.where(is_worse, free.curtailed_kw, steady.curtailed_kw),
        import_headroom_kw=np.where(is_worse, free.import_headroom_kw, steady.import_headroom_kw),
        export_headroom_kw=np.where(is_worse, free.export_headroom_kw, steady.export_headroom_kw),
    )


def _pv_limits(tracker: StateTracker, chosen: StepSetpoints, sent_kw: Floats, deadband_kw: float) -> Floats:
    """Return the [home] PV limits. Uncurtailed PV may rise as far as the export limit and its rating allow."""
    available_kw = tracker.homes.available_pv_kw
    rated_kw = np.ceil(np.maximum(tracker.day.workspace.portfolio.homes.pv_kwp.to_numpy(float), available_kw))
    output_kw = available_kw - chosen.curtailed_kw
    uncurtailed_limit_kw = np.minimum(output_kw + chosen.export_headroom_kw, rated_kw)
    limit_kw = np.where(chosen.curtailed_kw > NEGLIGIBLE_KW, output_kw, uncurtailed_limit_kw)
    limit_kw = np.maximum(limit_kw, 0).round(3)
    # A limit falls at once, but rises only by the deadband or more.
    limit_kw = np.where((limit_kw >= sent_kw) & (limit_kw < sent_kw + deadband_kw), sent_kw, limit_kw)
    return np.where(tracker.day.fleet.homes.curtailable, limit_kw, np.inf)
