"""Whether a day fits this machine, told before any work is done and not by a kill shortly before the gate."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path

import psutil

from flows.books.terms import fleet_on
from flows.day.strategy import StrategyChoice, resolve
from optimization.fleet import Fleet
from optimization.strategies.shards.sizing import problem_gb, why_whole
from storage.errors import InputError
from storage.workspace import Workspace

BYTES_A_HOME_STEP = 180
"""The least that is held for all homes at once, for each step of a day: its settled flows, levels and setpoints."""
CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def machine_gb() -> float:
    limits = [psutil.virtual_memory().total]
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return float(min(limits) / 1e9)


def require_memory(workspace: Workspace, day: date, strategies: Sequence[str]) -> list[str]:
    """Returns a line for each strategy that would be cut into shards, and cannot be.

    The estimates are low, since a run that is refused makes no bid either.
    """
    settings, lines, has_gb = workspace.settings, [], machine_gb()
    homes, steps_an_hour = len(workspace.portfolio.on(day).homes), 60 // settings.site.step_minutes
    held_gb = homes * 24 * steps_an_hour * BYTES_A_HOME_STEP / 1e9
    if held_gb > has_gb:
        raise InputError(
            f"portfolio/homes.csv: the books of {homes:,} homes need at least {held_gb:.1f} GB, and this machine "
            f"has {has_gb:.1f}. Use a larger one, or divide the homes among workspaces."
        )
    for choice in (resolve(settings, name) for name in strategies if homes):
        options, fleet = choice.options, fleet_on(workspace, day, choice.options)
        scenarios = 1 if choice.strategy.sees_truth else options.scenario_count or settings.forecast.scenarios
        solve_gb = problem_gb(fleet, scenarios, (24 + settings.forecast.look_ahead_hours) * steps_an_hour)
        reason = _why_whole(workspace, choice, fleet)
        if reason and solve_gb > options.shard_gb:
            lines.append(f"{choice.name} solves the day whole, in {solve_gb:.2g} GB or more, since {reason}.")
        needed_gb = solve_gb if reason else min(solve_gb, options.shard_gb)
        if needed_gb > has_gb:
            remedy = f"It has no shards, since {reason}. Change that, or lower scenario_count."
            raise InputError(
                f"flexbid.toml: {choice.name} needs about {needed_gb:.2g} GB for {homes:,} homes, and this machine has "
                f"{has_gb:.2g}. {remedy if reason else 'Lower shard_gb in [planning].'}"
            )
    return lines


def _why_whole(workspace: Workspace, choice: StrategyChoice, fleet: Fleet) -> str:
    if not choice.strategy.in_shards:
        return "its method takes all homes at once"
    return why_whole(fleet, choice.options, on_tariff=workspace.settings.tariff is not None)
