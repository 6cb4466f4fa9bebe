"""Sizes a battery: replays the same days with each size, and compares each with its own baselines and with no battery.

The sizes run as temporary variants. Their results are removed from the lake afterwards, because a report would compare
them with the baselines of the listed size.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from flows.backtest.backfill import check_call, replay_days
from flows.day.memory import require_memory
from flows.day.records import ClosingRecord
from flows.day.strategy import resolve_strategy
from flows.day.terms import fleet_on
from flows.report import tables
from flows.report.comparison import BASELINES, IDLE, SELF_CONSUMPTION
from flows.report.formatting import count
from flows.report.hidden_batteries import hidden_battery_warnings
from flows.runtime.runner import Runner
from optimization.options import Options
from storage.errors import InputError
from storage.lake import Lake
from storage.plugins import NO_PLUGINS, Plugins
from storage.workspace import OpenedWorkspace, open_workspace

DEFAULT_SCALES = (0.5, 1, 2)
MAX_SCALE = 100
DAYS_PER_YEAR = 365.25
_SUMMED = ["total_eur", "aging_eur", "battery_cycles", "life_used"]


@dataclass(frozen=True)
class Batteries:
    """The batteries as the portfolio lists them. Each size is a multiple of these."""

    count: int
    mean_capacity_kwh: float
    price_eur: float
    """Of all of them together."""


@dataclass(frozen=True, eq=False)
class SizingResult:
    table: pd.DataFrame
    """A row for each `capacity_kwh`, beginning with no battery. docs/size-a-battery.md explains the columns."""
    title: str
    caveats: list[str]


def size_battery(
    runner: Runner,
    root: Path,
    first: date,
    last: date,
    capacities_kwh: Iterable[float] | None = None,
    strategy: str | None = None,
    installation_eur: float = 0.0,
    plugins: Plugins = NO_PLUGINS,
) -> SizingResult:
    """Replay the days with each capacity of the mean battery: by default half, once and twice the listed one."""
    workspace, days, strategies = check_call(root, first, last, strategy, plugins)
    name = _one_variable_strategy(workspace, strategies)
    batteries = _listed_batteries(workspace, days)
    capacities = _checked_capacities(capacities_kwh, batteries)
    if not (_is_number(installation_eur) and installation_eur >= 0):
        raise InputError(f"The installation cost cannot be {installation_eur!r}. Give an amount in EUR, from 0.")
    runner.info(*require_memory(workspace, last, strategies))

    # With no battery, self-consumption is the same as idle.
    runs = [(base, 0.0) for base in (name, IDLE)]
    runs += [(base, capacity) for capacity in capacities for base in (name, *BASELINES)]
    variants = {
        _variant_name(base, capacity): _scaled(workspace, base, capacity / batteries.mean_capacity_kwh)
        for base, capacity in runs
    }
    with_sizes = open_workspace(root, replace(plugins, variants={**plugins.variants, **variants}))
    evaluations = _replay_and_discard(runner, with_sizes, days, list(variants))

    is_complete = evaluations.groupby("delivery_day")["strategy"].transform("size") == len(variants)
    evaluations = evaluations[is_complete]
    settled_days = sorted(set(evaluations["delivery_day"]))
    if not settled_days:
        raise InputError(f"No day from {first} to {last} could be settled: its readings or prices are not in.")
    yearly = evaluations.groupby("strategy")[_SUMMED].sum() * DAYS_PER_YEAR / len(settled_days)
    return SizingResult(
        table=sizing_table(yearly, name, capacities, batteries, installation_eur),
        title=f"Battery sizes under {name}, {settled_days[0]} to {settled_days[-1]}",
        caveats=_caveats(workspace, evaluations, settled_days, len(days)),
    )


def sizing_table(
    yearly: pd.DataFrame, strategy: str, capacities: Sequence[float], batteries: Batteries, installation_eur: float
) -> pd.DataFrame:
    """Compare the sizes. `yearly` has each variant's sums of `evaluations`, scaled to a year.

    A battery's value is measured against the cheapest way to run the homes without one, so that it is not credited with
    what controlling the other devices saves. Payback adds wear back, because wear is the purchase price spread over
    the cycles, and would otherwise count twice.
    """

    def result(base: str, capacity: float) -> pd.Series:
        return yearly.loc[_variant_name(base, capacity)]

    uncontrolled_eur = result(IDLE, 0).total_eur
    controlled_eur = result(strategy, 0).total_eur
    without_battery_eur = min(uncontrolled_eur, controlled_eur)
    rows: dict[float, dict[str, Any]] = {
        0.0: {"price_eur": 0.0, "baseline": IDLE, "saving_eur_per_year": uncontrolled_eur - controlled_eur}
    }
    for capacity in capacities:
        controlled = result(strategy, capacity)
        own_rule = result(SELF_CONSUMPTION, capacity)
        baseline = min(BASELINES, key=lambda name: round(result(name, capacity).total_eur, 6))
        price_eur = batteries.price_eur * capacity / batteries.mean_capacity_kwh + batteries.count * installation_eur
        value_eur = without_battery_eur - controlled.total_eur
        own_rule_value_eur = uncontrolled_eur - own_rule.total_eur
        rows[capacity] = {
            "price_eur": price_eur,
            "baseline": baseline,
            "saving_eur_per_year": result(baseline, capacity).total_eur - controlled.total_eur,
            "battery_value_eur_per_year": value_eur,
            "wear_eur_per_year": controlled.aging_eur,
            "cycles_per_year": controlled.battery_cycles,
            "life_years": _years_to_reach(1, controlled.life_used),
            "payback_years": _years_to_reach(price_eur, value_eur + controlled.aging_eur),
            "own_rule_payback_years": _years_to_reach(price_eur, own_rule_value_eur + own_rule.aging_eur),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("capacity_kwh")


def _years_to_reach(total: float, per_year: float) -> float:
    return total / per_year if per_year > 1e-9 else math.inf


def _variant_name(base: str, capacity_kwh: float) -> str:
    return f"{base} at {capacity_kwh:.12g} kWh"


def _scaled(workspace: OpenedWorkspace, name: str, scale: float) -> dict[str, Any]:
    """Return the settings of a variant that is the strategy `name` with its batteries scaled."""
    table = workspace.settings.strategies.get(name)
    stated = {} if table is None else table.model_dump(exclude_unset=True)
    return stated | {"base": resolve_strategy(workspace, name).base, "battery_scale": scale}


def _replay_and_discard(runner: Runner, workspace: OpenedWorkspace, days: list[date], names: list[str]) -> pd.DataFrame:
    """Return the variants' evaluations, and leave none of their results in the lake."""
    with workspace.lock("backfill"):
        _discard(workspace.lake, names)  # A killed run may have left some, and the first day would continue from them.
        try:
            replay_days(runner, workspace, days, names)
            rows = workspace.lake.read("evaluations", days[0], days[-1], "backfill")
        finally:
            _discard(workspace.lake, names)
    rows = rows.reindex(columns=["delivery_day", "strategy", "estimated", "reconstructed_homes", *_SUMMED])
    return rows[rows["strategy"].isin(names)]


def _discard(lake: Lake, strategies: list[str]) -> None:
    table_names = lake.tables()
    for strategy in strategies:
        for day in lake.days("decisions", "backfill", strategy):
            lake.delete_arrays((ClosingRecord.FOLDER, "backfill", strategy, day))
        for table in table_names:
            for day in lake.days(table, "backfill", strategy):
                lake.delete(table, day=day, mode="backfill", strategy=strategy)


# Checks and caveats


def _one_variable_strategy(workspace: OpenedWorkspace, strategies: list[str]) -> str:
    name = strategies[0]
    if len(strategies) > 1:
        raise InputError("Sizes are compared under one strategy. Give one name.")
    if name in workspace.plugins.strategies:
        raise InputError(f'To size a battery under {name}, name it in a variant, as base = "file.py:NAME".')
    return name


def _listed_batteries(workspace: OpenedWorkspace, days: list[date]) -> Batteries:
    devices = fleet_on(workspace, days[0], Options()).devices
    is_battery = devices.roles.cycling
    if not is_battery.any():
        raise InputError(
            f"portfolio/batteries.csv has no battery on {days[0]}. List one of any size: the others are scaled from it."
        )
    first_ids = workspace.portfolio.on(days[0]).batteries["device_id"].tolist()
    for day in days[1:]:
        if workspace.portfolio.on(day).batteries["device_id"].tolist() != first_ids:
            raise InputError(f"A battery joins or leaves by {day}, which would distort the payback. End before then.")
    return Batteries(
        count=int(is_battery.sum()),
        mean_capacity_kwh=float(devices.capacity_kwh[is_battery].mean()),
        price_eur=float(devices.full_cycle_eur[is_battery] @ devices.life_cycles[is_battery]),
    )


def _checked_capacities(given: Iterable[float] | None, batteries: Batteries) -> list[float]:
    """Return the distinct capacities above zero, in rising order."""
    if given is None:
        return [scale * batteries.mean_capacity_kwh for scale in DEFAULT_SCALES]
    capacities = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    largest_kwh = MAX_SCALE * batteries.mean_capacity_kwh
    for capacity in capacities:
        if not (_is_number(capacity) and 0 <= capacity <= largest_kwh):
            raise InputError(f"A capacity cannot be {capacity!r}. Give numbers in kWh, up to {largest_kwh:g}.")
    if not any(capacities):
        raise InputError("Give at least one capacity above 0 kWh.")
    return sorted({float(capacity) for capacity in capacities if capacity})


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _caveats(workspace: OpenedWorkspace, evaluations: pd.DataFrame, days: list[date], days_asked: int) -> list[str]:
    caveats = [tables.synthetic_caveat(workspace), *hidden_battery_warnings(workspace, days)]
    if len(days) < days_asked:
        caveats.append(f"Left out, for lack of readings or prices: {count(days_asked - len(days), 'day')}.")
    if len(days) < 365:
        caveats.append(
            f"The yearly figures are scaled up from {count(len(days), 'day')}. A battery's value depends on the "
            "season, so replay a whole year before you buy."
        )
    if estimated_days := evaluations["delivery_day"][evaluations["estimated"]].nunique():
        caveats.append(f"Settled on estimates: {estimated_days} of {count(len(days), 'day')}.")
    if evaluations["reconstructed_homes"].fillna(0).any():
        caveats.append("Some load was reconstructed from behind an existing battery, so the result is an estimate.")
    caveats.append("Payback leaves out interest, maintenance and calendar aging.")
    return [caveat for caveat in caveats if caveat]
