"""From the policy's setpoints to those that are sent: around the devices that do not follow, and without chatter."""

from dataclasses import dataclass, replace

import numpy as np

from flows.live.control.hearing import Hearing
from flows.live.steering.estimate import Estimate
from flows.live.steering.setpoints import NOTHING_KW, Given, Setpoints, safe_setpoints
from optimization.arrays import Flags, Floats, cut
from optimization.network.assets import AssetDispatch
from storage.settings.operations import ControlSettings


@dataclass(frozen=True)
class Orders:
    power_kw: Floats
    """[device], and NaN for one that is left to its own rule."""
    pv_limit_kw: Floats
    """[home], and infinite for a roof that cannot be held back."""
    use_kw: AssetDispatch
    overloaded: Flags
    """[home]: it is expected to pass a limit, whatever its devices do."""


def steady_orders(
    estimate: Estimate, hearing: Hearing, disobedient: Flags, pv_limit_kw: Floats, settings: ControlSettings
) -> Orders:
    """The choice is made again each time that some devices turn out not to be free, so the others make up for them."""
    fleet, conduct, now_s = estimate.day.fleet, hearing.conduct, estimate.now_s
    given = _around_the_silent(estimate, hearing, settings)
    chosen = wanted = safe_setpoints(estimate, given)
    if disobedient.any():
        # Any of them may obey at any moment, so its home keeps room for that.
        jump = (wanted.power_kw - hearing.devices.kw) * disobedient
        given = replace(
            given,
            fixed_kw=np.where(disobedient, hearing.devices.kw, given.fixed_kw),
            spare_in_kw=given.spare_in_kw + estimate.at_homes(np.maximum(jump, 0)),
            spare_out_kw=given.spare_out_kw + estimate.at_homes(np.maximum(-jump, 0)),
        )
        chosen = safe_setpoints(estimate, given)

    sent, power = conduct.sent_kw, chosen.power_kw
    band = settings.deadband_kw * np.where(sent == 0, 2, 1)
    is_rated = (sent <= fleet.devices.charge_kw) & (-sent <= fleet.devices.discharge_kw)
    is_near = (np.abs(power - sent) < band) & is_rated & (sent * power >= 0) & (np.abs(power) > NOTHING_KW)
    pauses = ~fleet.devices.roles.cycling & (sent == 0) & (now_s - conduct.stopped_s < settings.pause_seconds)
    stays = (
        (is_near & np.isnan(chosen.even_kw) | pauses) & np.isnan(given.fixed_kw) & ~chosen.is_urgent & ~chosen.is_held
    )
    if np.abs(power - sent)[stays].max(initial=0) > NOTHING_KW:
        steady = safe_setpoints(estimate, replace(given, fixed_kw=np.where(stays, sent, given.fixed_kw)))
        chosen = _unless_worse(steady, chosen, fleet.devices.home)
    replace(chosen, until_s=np.full(len(power), np.inf)).apply(estimate)

    power = np.where(disobedient, wanted.power_kw, chosen.power_kw).round(3) + 0.0
    kwp = np.maximum(estimate.day.workspace.portfolio.homes.pv_kwp.to_numpy(float), estimate.homes.sun_kw)
    running = estimate.homes.sun_kw - chosen.curtailed_kw
    limit = np.where(
        chosen.curtailed_kw > NOTHING_KW, running, np.minimum(running + chosen.export_room_kw, np.ceil(kwp))
    )
    limit = np.maximum(limit, 0).round(3)
    limit = np.where((limit >= pv_limit_kw) & (limit < pv_limit_kw + settings.deadband_kw), pv_limit_kw, limit)
    return Orders(
        np.where(conduct.is_silent | chosen.is_held, np.nan, power),
        np.where(fleet.homes.curtailable, limit, np.inf),
        chosen.use_kw,
        np.minimum(chosen.import_room_kw + given.spare_in_kw, chosen.export_room_kw + given.spare_out_kw) < -0.1,
    )


def _around_the_silent(estimate: Estimate, hearing: Hearing, settings: ControlSettings) -> Given:
    """A silent device follows its own rule. Where a meter shows that as load, its home keeps room for it to start."""
    day, is_silent = estimate.day, hearing.conduct.is_silent
    rated, usual = day.fleet.devices, cut(day.sites, estimate.step).load_kwh[:, 0, 0] / day.terms.step_hours
    in_load = (
        is_silent & ~np.isnan(hearing.connections.present_kw(estimate.now_s, settings.stale_after_seconds))[rated.home]
    )
    may_start = estimate.at_homes(rated.charge_kw * (in_load & ~rated.roles.cycling))
    spare = np.clip(may_start - (estimate.homes.load_kw - usual), 0, may_start)
    margin_s = settings.valid_seconds + settings.interval_seconds
    return Given(np.where(in_load, 0.0, np.nan), is_silent, spare, 0 * spare, margin_s)


def _unless_worse(steady: Setpoints, free: Setpoints, home: np.ndarray) -> Setpoints:
    """A home whose limit the steady setpoints would pass by more takes the free ones."""
    worse = steady.import_room_kw < np.minimum(free.import_room_kw, 0) - NOTHING_KW
    worse |= steady.export_room_kw < np.minimum(free.export_room_kw, 0) - NOTHING_KW
    by_home = dict.fromkeys(("curtailed_kw", "import_room_kw", "export_room_kw"), worse)
    rows = by_home | dict.fromkeys(("power_kw", "even_kw"), worse[home])
    return replace(steady, **{name: np.where(rows[name], getattr(free, name), getattr(steady, name)) for name in rows})
