"""Parses and checks a command's strategies, days and clock, before anything is written."""

from datetime import date, datetime, timedelta

import pandas as pd

from flows.day.strategy import resolve_strategy
from storage.errors import InputError
from storage.workspace import OpenedWorkspace

LONGEST_RANGE_DAYS = 3660


def split_names(listed: str | None) -> list[str]:
    """Return the distinct names in a comma-separated list, in their order."""
    names = (name.strip() for name in (listed or "").split(","))
    return list(dict.fromkeys(name for name in names if name))


def strategy_names(workspace: OpenedWorkspace, listed: str | None) -> list[str]:
    """Return the listed strategies, or else the one in the settings, after checking that each can be resolved."""
    names = split_names(listed) or [workspace.settings.planning.strategy]
    for name in names:
        resolve_strategy(workspace, name)
    return names


def driving_name(workspace: OpenedWorkspace, listed: str | None) -> str | None:
    """Return the one strategy that the devices are told to follow, or None to leave that to the day's bid."""
    names = split_names(listed)
    if not names:
        return None
    if len(names) > 1:
        raise InputError("The devices can follow only one strategy. Give one name to --strategy.")
    name = names[0]
    if resolve_strategy(workspace, name).strategy.sees_truth:
        raise InputError(f"{name} knows what happened, so it cannot run live. Use it in `flexbid backfill`.")
    return name


def stored_names(workspace: OpenedWorkspace, table: str, listed: str | None, mode: str | None = None) -> list[str]:
    """Return the listed strategies, for a command that reads results.

    A name that has rows in `table` is accepted even if its variant has been removed from the settings.
    """
    names = split_names(listed)
    if not names:
        return []
    stored = workspace.lake.strategies(table, mode)
    for name in names:
        if name not in stored:
            resolve_strategy(workspace, name)
    return names


def stored_mode(workspace: OpenedWorkspace, table: str, first: date | None, last: date | None, mode: str | None) -> str:
    """Check the range, and return the mode to read: the given one, or "backfill" unless `table` has no such rows."""
    if first and last:
        day_range(first, last)
    if mode:
        return mode
    return "backfill" if workspace.lake.days(table, "backfill") else "live"


def day_range(first: date, last: date) -> list[date]:
    """Return the days from `first` to `last`, both included."""
    days = (last - first).days + 1
    if days < 1:
        raise InputError(f"The last day, {last}, is before the first, {first}. Give the earlier one first.")
    if days > LONGEST_RANGE_DAYS:
        raise InputError(f"{first} to {last} is {days:,} days. Give a range of at most {LONGEST_RANGE_DAYS:,}.")
    return [first + timedelta(offset) for offset in range(days)]


def clock(workspace: OpenedWorkspace, now: datetime | None) -> pd.Timestamp:
    """Return `now` in UTC, or the present if it is None. A time with no offset is on the site's clock."""
    if now is None:
        return pd.Timestamp.now("UTC")
    moment = pd.Timestamp(now)
    if moment.tzinfo is None:
        timezone = workspace.settings.site.timezone
        moment = moment.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
        if pd.isna(moment):
            raise InputError(f"--now: the clocks change at {now} in {timezone}. Add the offset, such as +01:00.")
    return moment.tz_convert("UTC")
