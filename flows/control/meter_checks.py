"""Finds meters that count import as export, and keeps the connections safe behind meters that are in doubt.

Two things show a reversed meter: it implies a negative load, and it moves against the devices when they follow a new
setpoint. PV that the portfolio does not list also implies a negative load, so only the second proves it.
"""

import numpy as np

from flows.control.telemetry import TOLERANCE_KW, Telemetry
from flows.day.realtime.tracker import HOME_STALE_S, TIME_TOLERANCE_S, StateTracker
from optimization.arrays import Flags, Floats

SMALLEST_RESPONSE_KW = 1.0
"""A smaller change of the devices' power is lost among the changes of the load."""
RESPONSE_TOLERANCE = 0.25
"""The meter's change must match the devices' within this share."""
PROOF = 3
"""So many observations settle the matter."""


def check_meter_signs(tracker: StateTracker, telemetry: Telemetry) -> None:
    """Weigh the meters' new readings, and turn the sign of each meter that is proven to be reversed."""
    meters = telemetry.meters
    flow_kw = meters.sign * meters.reported_kw
    is_impossible = _fits_only_reversed(tracker, telemetry, flow_kw)
    meters.impossible_readings = np.where(
        meters.is_new, (meters.impossible_readings + 1) * is_impossible, meters.impossible_readings
    )
    meters.reversal_score = np.clip(meters.reversal_score + _responses(tracker, telemetry), -PROOF, PROOF)
    meters.is_new[:] = False

    is_proven = meters.reversal_score >= np.where(meters.impossible_readings >= PROOF, 1, PROOF)
    telemetry.connections.kw[is_proven] -= 2 * flow_kw[is_proven]
    meters.sign[is_proven] *= -1
    meters.reversal_score[is_proven] = -1
    meters.impossible_readings[is_proven] = 0


def reversed_meters(telemetry: Telemetry) -> Flags:
    """Return the homes whose meter is proven to be reversed, or keeps looking so with nothing in its favour."""
    meters = telemetry.meters
    return (meters.sign < 0) | ((meters.impossible_readings >= PROOF) & (meters.reversal_score >= 0))


def margins_for_doubt_kw(tracker: StateTracker, telemetry: Telemetry) -> tuple[Floats, Floats]:
    """Return the [home] import and export margins that keep the limits even if a doubtful meter is wrong.

    A suspect meter may have the other sign. The readings of a meter whose clock is behind may really be that old, so
    they cannot lower the net load below its last trusted value, or else below the typical one.
    """
    meters = telemetry.meters
    homes = tracker.homes
    is_suspect = (meters.impossible_readings > 0) | (meters.reversal_score > 0)
    error_kw = np.where(is_suspect, -2 * meters.sign * np.nan_to_num(meters.reported_kw), 0)

    net_kw = homes.load_kw - homes.available_pv_kw
    is_trusted = ~meters.is_lagging & (tracker.now_s - telemetry.connections.last_seen_s <= telemetry.stale_after_s)
    meters.trusted_net_kw = np.where(is_trusted, net_kw, meters.trusted_net_kw)
    meters.trusted_s = np.where(is_trusted, telemetry.connections.last_seen_s, meters.trusted_s)
    lag_kw = np.zeros(len(net_kw))
    if meters.is_lagging.any():
        typical_kw = tracker.day.sites.net_kwh[:, 0, tracker.step] / tracker.day.terms.step_hours
        least_kw = np.where(tracker.now_s - meters.trusted_s <= HOME_STALE_S, meters.trusted_net_kw, typical_kw)
        lag_kw = np.maximum(least_kw - net_kw, 0) * meters.is_lagging
    return np.maximum(error_kw, lag_kw), np.maximum(-error_kw, 0)


def _fits_only_reversed(tracker: StateTracker, telemetry: Telemetry, flow_kw: Floats) -> Flags:
    """Return where this flow needs a negative load even at the devices' lowest power, and its opposite does not."""
    tracking = telemetry.tracking
    rated = tracker.day.fleet.devices
    is_known = (tracker.now_s - tracking.power_reported_s <= telemetry.stale_after_s) & (tracking.mirrored_reports == 0)
    lowest_kw = np.where(is_known, np.fmin(tracking.reported_kw, tracking.sent_kw), -rated.discharge_kw)
    pv_kw = telemetry.pv.present_kw(tracker.now_s, telemetry.stale_after_s)
    rated_pv_kw = tracker.day.workspace.portfolio.homes.pv_kwp.to_numpy(float)
    supply_kw = np.where(np.isnan(pv_kw), rated_pv_kw, pv_kw) - tracker.sum_by_home(lowest_kw)
    tolerance_kw = TOLERANCE_KW + 0.05 * np.abs(flow_kw)  # Meters and inverters agree only within a few per cent.
    return (supply_kw + flow_kw < -tolerance_kw) & (supply_kw - flow_kw >= -tolerance_kw)


def _responses(tracker: StateTracker, telemetry: Telemetry) -> Floats:
    """Return 1 for each meter that has moved against its home's devices, -1 if with them, and otherwise 0.

    A home is compared only while all its reporting devices confirm their setpoints, and its meter has reported since.
    """
    meters = telemetry.meters
    tracking = telemetry.tracking
    reports = tracker.now_s - tracking.power_reported_s <= telemetry.stale_after_s
    meter_s = telemetry.connections.last_seen_s[tracker.day.fleet.devices.home]
    is_after_change = np.minimum(tracking.power_reported_s, meter_s) >= tracking.changed_s - TIME_TOLERANCE_S
    confirms = is_after_change & np.isinf(tracking.deviating_since_s) & ~np.isnan(tracking.sent_kw)
    confirms &= tracking.mirrored_reports == 0
    is_settled = meters.is_new & ~meters.is_lagging & (tracker.sum_by_home(reports & ~confirms) == 0)

    devices_kw = tracker.sum_by_home(np.where(reports, tracking.reported_kw, 0))
    devices_change_kw = devices_kw - meters.compared_devices_kw
    meter_change_kw = meters.sign * (meters.reported_kw - meters.compared_kw)
    meters.compared_devices_kw = np.where(is_settled, devices_kw, meters.compared_devices_kw)
    meters.compared_kw = np.where(is_settled, meters.reported_kw, meters.compared_kw)

    is_telling = is_settled & (np.abs(devices_change_kw) >= SMALLEST_RESPONSE_KW)
    tolerance_kw = RESPONSE_TOLERANCE * np.abs(devices_change_kw)
    moved_against = np.abs(meter_change_kw + devices_change_kw) <= tolerance_kw
    moved_with = np.abs(meter_change_kw - devices_change_kw) <= tolerance_kw
    return np.select([is_telling & moved_against, is_telling & moved_with], [1.0, -1.0], 0.0)
