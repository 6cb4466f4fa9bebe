"""Resolves a strategy's name to the strategy and its options.

A name is a built-in strategy, a variant under `[strategies.NAME]`, or a strategy that was passed in as a plugin.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from optimization.strategies.interface import Options, Strategy
from optimization.strategies.networked import on_any_network
from optimization.strategies.registry import BUILT_IN, built_in
from optimization.strategies.scheduled import scheduled
from storage.errors import InputError
from storage.plugins import check_plugin, import_extension
from storage.settings.loading import nearest
from storage.settings.section import Section
from storage.workspace import OpenedWorkspace

REFERENCE_STRATEGIES = ("idle", "self-consumption", "hindsight", "deterministic", "paper")
"""Savings are measured against these, so the settings cannot redefine them."""
STRATEGIES_WITH_BLOCKS = ("stochastic", "deterministic", "paper")
"""The built-in strategies that can place block orders."""
PASSIVE_BALANCING_COUNTRIES = ("NL", "BE")
"""Their grid operators publish the imbalance price as it forms, so that parties can respond to it."""
DEFAULT_BASE = "stochastic"


@dataclass(frozen=True)
class StrategyChoice:
    """A strategy under the name that the user gave, with all of its options."""

    name: str
    base: str
    """The built-in strategy that it is or varies. For the user's own: its "module:name", or its name as a plugin."""
    strategy: Strategy
    options: Options

    @property
    def is_own(self) -> bool:
        """Whether its code is the user's, so that no fingerprint can tell whether it has changed."""
        return self.base not in BUILT_IN


def resolve_strategy(workspace: OpenedWorkspace, name: str) -> StrategyChoice:
    """Return the strategy of that name, or raise an InputError that says how to fix the name or the settings."""
    _check_name(workspace, name)
    base, base_strategy = _find_base(workspace, name)
    strategy = on_any_network(base, base_strategy)

    shared = _stated_keys(workspace.settings.planning)
    own = _stated_keys(workspace.settings.strategies.get(name))
    if own.get("block_orders") and base in BUILT_IN and base not in STRATEGIES_WITH_BLOCKS:
        raise InputError(f'flexbid.toml: strategies.{name}: {base} places no blocks. Use base = "stochastic" for them.')

    if own.get("reserves") and not strategy.sells_reserves:
        raise InputError(
            f'flexbid.toml: strategies.{name}: {base} sells no reserves. Use base = "stochastic" for them.'
        )
    if not strategy.sells_reserves:
        shared.pop("reserves", None)

    # `[planning]` applies first, then the options that define the base strategy, then the variant's own.
    merged = {**shared, **strategy.defaults, **own}
    option_names = {field.name for field in fields(Options)}
    common = {key: value for key, value in merged.items() if key in option_names}
    # The options of one built-in method are in a table named after it, such as `[planning.robust]`.
    method = (shared.get(base, {}) | own.get(base, {})) if base in BUILT_IN else {}
    options = Options(**common, method=method)
    market = workspace.settings.market
    if options.imbalance_price_weight and market.country not in PASSIVE_BALANCING_COUNTRIES:
        table = f"strategies.{name}" if "imbalance_price_weight" in own else "planning"
        raise InputError(
            f"flexbid.toml: {table}.imbalance_price_weight: delivery may follow the imbalance price only in "
            f"{' and '.join(PASSIVE_BALANCING_COUNTRIES)}. Remove the key, or correct market.zone."
        )
    return StrategyChoice(name, base, strategy, options)


def _check_name(workspace: OpenedWorkspace, name: str) -> None:
    """Refuse a name that is unknown, or that would give a built-in strategy another meaning."""
    variants = workspace.settings.strategies
    passed = workspace.plugins.strategies
    known_names = list(dict.fromkeys([*BUILT_IN, *variants, *passed]))
    if name not in known_names:
        guess = nearest(name, known_names)
        remedy = f"Did you mean {guess}?" if guess else f"Use one of: {', '.join(known_names)}."
        raise InputError(f'"{name}" is not a strategy. {remedy}')
    if name not in BUILT_IN:
        return
    changes_it = name in variants and (name in REFERENCE_STRATEGIES or variants[name].base not in (None, name))
    if changes_it or name in passed:
        raise InputError(
            f"flexbid.toml: [strategies.{name}] would redefine a built-in strategy. "
            f'Give the variant a name of its own, and base = "{name}".'
        )


def _find_base(workspace: OpenedWorkspace, name: str) -> tuple[str, Strategy]:
    """Return the `base` of a known name, and the strategy that it stands for."""
    setting = f"strategies.{name}.base"
    if name in workspace.plugins.strategies:
        passed = check_plugin(setting, workspace.plugins.strategies[name], Strategy, Callable)
        return name, _as_strategy(setting, passed)

    base = name if name in BUILT_IN else workspace.settings.strategies[name].base or DEFAULT_BASE
    if base in BUILT_IN:
        return base, built_in(base)
    if ":" not in base:
        raise InputError(f'flexbid.toml: {setting} is "{base}". Use one of: {", ".join(BUILT_IN)}.')
    named = import_extension(workspace.root, setting, base, Strategy, Callable)
    return base, _as_strategy(setting, named)


def _as_strategy(setting: str, own: Strategy | Callable[..., Any]) -> Strategy:
    """Return the user's own strategy. A plain function is one that returns a schedule."""
    if not isinstance(own, Strategy):
        return scheduled(own)
    if own.sees_truth:
        raise InputError(f'{setting}: your own strategy may not see the truth. For that, use base = "hindsight".')
    return own


def _stated_keys(table: Section | None) -> dict[str, Any]:
    """Return the keys that flexbid.toml states in a table, without the defaults."""
    return {} if table is None else table.model_dump(exclude_unset=True)
