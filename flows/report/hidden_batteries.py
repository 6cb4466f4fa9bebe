"""Finds homes whose readings look as if a battery already balanced them, though the portfolio declares none.

A backfill adds its simulated battery to such readings, and so counts the battery twice.
"""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.report.formatting import count
from storage.calendar import day_start
from storage.known import known_at
from storage.known.reconstruction import BALANCED_KW
from storage.text import listed
from storage.workspace import OpenedWorkspace

SAMPLED_DAYS = 7
MIN_BALANCED_SHARE = 0.2
"""A battery holds the meter at zero in at least this share of the evening's steps, and of the morning's."""

# Hours on the local clock. Load and PV cross in both periods, but they pass zero and do not stay there.
_MORNING_HOURS = range(7, 13)
_EVENING_HOURS = range(17, 24)
_MIN_HOURS_TO_JUDGE = 12


def hidden_battery_warnings(workspace: OpenedWorkspace, days: Sequence[date]) -> list[str]:
    """Return a warning if some homes' readings on these days show a battery that has no `installed_on`."""
    suspects = homes_like_batteries(workspace, days)
    batteries = workspace.portfolio.batteries
    suspects = suspects.difference(batteries.home_id[batteries["installed_on"].notna()])
    if suspects.empty:
        return []
    return [
        f"The readings of {count(len(suspects), 'home')} ({listed(suspects)}) stay at zero for hours, as if a battery "
        "already ran there. If so, it is counted twice and the savings are wrong. Give its installed_on in "
        "batteries.csv, with the meter's readings as import_kwh and export_kwh, or ingest its device_energy."
    ]


def homes_like_batteries(workspace: OpenedWorkspace, days: Sequence[date]) -> pd.Index:
    """Return the homes whose net load is held at zero in the morning and in the evening, on a sample of the days.

    A home counts only if it has PV or exports, and if its meter reads anything at all.
    """
    site = workspace.settings.site
    step_hours = site.step_minutes / 60
    homes = workspace.portfolio.homes
    read_steps = np.zeros((2, len(homes)))  # [morning or evening, home]
    balanced_steps = np.zeros((2, len(homes)))
    exports = np.zeros(len(homes), bool)
    for day in _sampled_days(days):
        known = known_at(workspace, None, day_start(site, day), day_start(site, day + timedelta(1)))
        net_kw = (known.load_kwh.to_numpy() - known.pv_kwh.to_numpy()) / step_hours
        clock_hour = known.starts.tz_convert(site.timezone).hour
        for period, hours in enumerate((_MORNING_HOURS, _EVENING_HOURS)):
            in_period = net_kw[clock_hour.isin(hours)]
            read_steps[period] += (~np.isnan(in_period)).sum(axis=0)
            balanced_steps[period] += (np.abs(in_period) < BALANCED_KW).sum(axis=0)
        exports |= (net_kw < -BALANCED_KW).any(axis=0)

    has_pv = exports | (homes.pv_kwp.to_numpy() > 0)
    can_be_judged = (read_steps * step_hours >= _MIN_HOURS_TO_JUDGE).all(axis=0)
    is_held_at_zero = (balanced_steps >= MIN_BALANCED_SHARE * read_steps).all(axis=0)
    is_dead = (balanced_steps == read_steps).all(axis=0) & ~exports
    return pd.Index(homes.home_id[has_pv & can_be_judged & is_held_at_zero & ~is_dead])


def _sampled_days(days: Sequence[date]) -> list[date]:
    """Return days that are spread evenly over the period, or for a short one the week that ends with it."""
    if len(days) < SAMPLED_DAYS:
        return [days[-1] - timedelta(age) for age in range(SAMPLED_DAYS)]
    return [days[round(position)] for position in np.linspace(0, len(days) - 1, SAMPLED_DAYS)]
