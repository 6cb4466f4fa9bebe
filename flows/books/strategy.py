"""From a strategy's name to the strategy and its options."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from optimization.strategies.interface import Options, Strategy
from optimization.strategies.networked import on_any_network
from optimization.strategies.registry import BUILT_IN, built_in
from optimization.strategies.scheduled import scheduled
from storage.errors import InputError
from storage.settings import Settings
from storage.settings.extensions import import_named
from storage.settings.loading import nearest
from storage.settings.planning import Choices

FIXED = ("idle", "self-consumption", "hindsight", "deterministic", "paper")
"""Savings are measured against these, so the settings cannot redefine them."""
WITH_BLOCKS = ("stochastic", "deterministic", "paper")


@dataclass(frozen=True)
class Choice:
    name: str
    base: str
    strategy: Strategy
    options: Options

    @property
    def is_own(self) -> bool:
        """Its code is the user's, so that no fingerprint can tell whether it has changed."""
        return self.base not in BUILT_IN


def resolve(settings: Settings, name: str) -> Choice:
    """`[planning]` comes first, then the options that define the base strategy, then the variant's own."""
    variant = settings.strategies.get(name)
    if variant is None and name not in BUILT_IN:
        names = list(dict.fromkeys([*BUILT_IN, *settings.strategies]))
        guess = nearest(name, names)
        remedy = f"Did you mean {guess}?" if guess else f"Use one of: {', '.join(names)}."
        raise InputError(f'"{name}" is not a strategy. {remedy}')
    if variant is not None and (name in FIXED or (name in BUILT_IN and variant.base not in (None, name))):
        raise InputError(
            f"flexbid.toml: [strategies.{name}] would redefine a built-in strategy. "
            f'Give the variant a name of its own, and base = "{name}".'
        )
    base = name if name in BUILT_IN else (variant and variant.base) or "stochastic"
    if base not in BUILT_IN and ":" not in base:
        raise InputError(f'flexbid.toml: strategies.{name}.base is "{base}". Use one of: {", ".join(BUILT_IN)}.')
    plain = built_in(base) if base in BUILT_IN else _own_strategy(f"strategies.{name}.base", base)
    strategy, shared, own = on_any_network(base, plain), _stated(settings.planning), _stated(variant)
    if own.get("block_orders") and base in BUILT_IN and base not in WITH_BLOCKS:
        raise InputError(f'flexbid.toml: strategies.{name}: {base} places no blocks. Use base = "stochastic" for them.')
    common = {field.name for field in fields(Options)}
    chosen = {key: value for key, value in {**shared, **strategy.defaults, **own}.items() if key in common}
    return Choice(name, base, strategy, Options(**chosen, method=shared.get(base, {}) | own.get(base, {})))


def _own_strategy(setting: str, reference: str) -> Strategy:
    found = import_named(setting, reference, Strategy, Callable)
    if not isinstance(found, Strategy):
        return scheduled(found)
    if found.sees_truth:
        raise InputError(f'{setting}: your own strategy may not see the truth. For that, use base = "hindsight".')
    return found


def _stated(choices: Choices | None) -> dict[str, Any]:
    return {} if choices is None else choices.model_dump(exclude_unset=True)
