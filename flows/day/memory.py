"""Checks that a day fits this machine's memory before any work is done, so that no run is killed near the gate.

The estimates are low on purpose, since a run that is refused makes no bid either.
"""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path

import psutil

from flows.day.strategy import StrategyChoice, resolve_strategy
from flows.day.terms import fleet_on
from optimization.strategies.shards.partition import problem_gb, why_whole
from storage.errors import InputError
from storage.workspace import OpenedWorkspace

BYTES_PER_HOME = 1500
"""The least that is held for all homes at once: their own tables and their devices', as read and as a fleet."""
CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
"""Where cgroups of version 2 and of version 1 state a container's memory."""


def machine_gb() -> float:
    """Return the memory of this machine, or of its container if that has less."""
    limits = [psutil.virtual_memory().total]
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # No such file, or "max" for no limit.
            limits.append(int(path.read_text()))
    return float(min(limits) / 1e9)


def require_memory(workspace: OpenedWorkspace, day: date, strategies: Sequence[str]) -> list[str]:
    """Raise an InputError if the portfolio's tables, or a strategy's solve, cannot fit this machine.

    Returns a line for each strategy whose problem is larger than a shard, and cannot be cut into shards.
    """
    available_gb = machine_gb()
    homes = len(workspace.portfolio.on(day).homes)
    tables_gb = homes * BYTES_PER_HOME / 1e9
    if tables_gb > available_gb:
        raise InputError(
            f"portfolio/homes.csv: the books of {homes:,} homes need at least {tables_gb:.1f} GB, and this machine "
            f"has {available_gb:.1f}. Use a larger one, or divide the homes among workspaces."
        )
    if not homes:
        return []

    lines = []
    for name in strategies:
        choice = resolve_strategy(workspace, name)
        shard_gb = choice.options.shard_gb
        whole_gb, why_unsharded = _size_of_solve(workspace, day, choice)
        if why_unsharded and whole_gb > shard_gb:
            lines.append(f"{name} solves the day whole, in {whole_gb:.2g} GB or more, since {why_unsharded}.")
        if why_unsharded:
            needed_gb = whole_gb
            remedy = f"It has no shards, since {why_unsharded}. Change that, or lower scenario_count."
        else:
            needed_gb = min(whole_gb, shard_gb)
            remedy = "Lower shard_gb in [planning]."
        if needed_gb > available_gb:
            raise InputError(
                f"flexbid.toml: {name} needs about {needed_gb:.2g} GB for {homes:,} homes, and this machine has "
                f"{available_gb:.2g}. {remedy}"
            )
    return lines


def _size_of_solve(workspace: OpenedWorkspace, day: date, choice: StrategyChoice) -> tuple[float, str]:
    """Return the GB that solving the day in one piece takes, and why it cannot be cut into shards, if it cannot."""
    settings = workspace.settings
    options = choice.options
    fleet = fleet_on(workspace, day, options)
    scenarios = 1 if choice.strategy.sees_truth else options.scenario_count or settings.forecast.scenarios
    steps = (24 + settings.forecast.look_ahead_hours) * 60 // settings.site.step_minutes
    whole_gb = problem_gb(fleet, scenarios, steps)
    if not choice.strategy.in_shards:
        return whole_gb, "its method takes all homes at once"
    return whole_gb, why_whole(fleet, options, on_tariff=settings.tariff is not None)
