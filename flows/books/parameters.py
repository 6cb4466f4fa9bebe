"""Checks on what a command was asked for, made before anything is written."""

from datetime import date, datetime, timedelta

import pandas as pd

from flows.day.strategy import resolve
from storage.errors import InputError
from storage.workspace import Workspace

LONGEST_RANGE_DAYS = 3660


def strategy_names(workspace: Workspace, listed: str | None) -> list[str]:
    names = split_names(listed) or [workspace.settings.planning.strategy]
    for name in names:
        resolve(workspace.settings, name)
    return names


def driving_name(workspace: Workspace, listed: str | None) -> str | None:
    """The strategy that the devices are told to follow. None leaves it to the day's bid."""
    names = split_names(listed)
    if len(names) > 1:
        raise InputError("The devices can follow only one strategy. Give one name to --strategy.")
    if names and resolve(workspace.settings, names[0]).strategy.sees_truth:
        raise InputError(f"{names[0]} knows what happened, so it cannot run live. Use it in `flexbid backfill`.")
    return names[0] if names else None


def stored_names(workspace: Workspace, table: str, listed: str | None, mode: str | None = None) -> list[str]:
    """A variant may have left the settings while its results are still stored."""
    names = split_names(listed)
    for name in set(names).difference(workspace.lake.strategies(table, mode) if names else ()):
        resolve(workspace.settings, name)
    return names


def stored_mode(workspace: Workspace, table: str, first: date | None, last: date | None, mode: str | None) -> str:
    """For a command that reads the results of some days: a backfill's, unless there are none."""
    if first and last:
        day_range(first, last)
    return mode or ("backfill" if workspace.lake.days(table, "backfill") else "live")


def split_names(listed: str | None) -> list[str]:
    return list(dict.fromkeys(name.strip() for name in (listed or "").split(",") if name.strip()))


def day_range(first: date, last: date) -> list[date]:
    days = (last - first).days + 1
    if days < 1:
        raise InputError(f"The last day, {last}, is before the first, {first}. Give the earlier one first.")
    if days > LONGEST_RANGE_DAYS:
        raise InputError(f"{first} to {last} is {days:,} days. Give a range of at most {LONGEST_RANGE_DAYS:,}.")
    return [first + timedelta(offset) for offset in range(days)]


def clock(workspace: Workspace, now: datetime | None) -> pd.Timestamp:
    """The present, or else `now`, in UTC. A time with no offset is the site's."""
    if now is None:
        return pd.Timestamp.now("UTC")
    moment = pd.Timestamp(now)
    if moment.tzinfo is None:
        timezone = workspace.settings.site.timezone
        moment = moment.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
        if pd.isna(moment):
            raise InputError(f"--now: the clocks change at {now} in {timezone}. Add the offset, such as +01:00.")
    return moment.tz_convert("UTC")
