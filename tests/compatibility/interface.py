"""Describe the promised interface as plain data: Python names, commands and settings."""

import argparse
import dataclasses
import inspect
import typing
from pathlib import Path
from pkgutil import resolve_name

from pydantic import BaseModel

import flexbid
from flows.cli import build_parser
from storage import open_workspace
from tests.compatibility import cases

PROMISED_MODULES = (
    "flexbid",
    "flows.examples.synthetic",
    "flows.synthetic",
    "forecasting.price",
    "optimization.solvers.fast",
    "optimization.solvers.general",
    "optimization.strategies.adp",
    "optimization.strategies.blocks",
    "optimization.strategies.hull",
    "optimization.strategies.robust",
    "optimization.strategies.swarm",
    "storage",
    "storage.connectors",
    "storage.ingest",
    "storage.known",
    "storage.lake",
    "storage.readers",
)
FLOWS = ("run", "plan", "trade", "replan", "backfill", "demo")
ENTRY_POINTS = ("flows.cli:main", *(f"flows.orchestration.flows:{name}" for name in FLOWS))


def parameters(function) -> list[str]:
    """Return the parameters as `name`, with `*` before a keyword-only one and `=` after an optional one."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        is_keyword = parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
        is_optional = is_variadic or parameter.default is not parameter.empty
        name = "..." if is_variadic else parameter.name
        described.append(f"{'*' if is_keyword else ''}{name}{'=' if is_optional else ''}")
    return described


def members(cls: type) -> dict[str, list[str] | None]:
    """Return a class's public members: the parameters of each method, and None for each field or property."""
    found: dict[str, list[str] | None] = {}
    if dataclasses.is_dataclass(cls):
        found = dict.fromkeys(field.name for field in dataclasses.fields(cls))
    for base in reversed(cls.__mro__):
        if base.__module__.partition(".")[0] in ("flexbid", "flows", "forecasting", "optimization", "storage"):
            for name in vars(base):
                member = getattr(cls, name, None)
                is_method = callable(member) and name not in getattr(cls, "__dataclass_fields__", ())
                found[name] = parameters(member) if is_method else None
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def describe(target: str) -> dict[str, list[str] | None]:
    """Describe "module:name". The key "()" holds the parameters of a function or a constructor."""
    value = resolve_name(target)
    value = getattr(value, "fn", value)  # A Prefect flow wraps its function.
    if inspect.isclass(value):
        constructor = {} if issubclass(value, Exception) else {"()": parameters(value)}
        return constructor | members(value)
    return {"()": parameters(value)} if callable(value) else {}


def promised_names() -> list[str]:
    return [f"{module}:{name}" for module in PROMISED_MODULES for name in resolve_name(module).__all__]


def reachable_types(root: Path) -> dict[str, dict[str, list[str] | None]]:
    """Describe the objects that a user's strategy is handed, by running one."""
    cases.write_homes(root, homes=2)
    idle = flexbid.built_in("idle")
    reached = {}

    def bid(situation):
        decision = idle.bid(situation)
        reached.update(
            fleet=situation.fleet,
            devices=situation.fleet.devices,
            homes=situation.fleet.homes,
            state=situation.start,
            terms=situation.terms,
            options=situation.options,
            scenarios=situation.outlook.scenarios("joint"),
            plan=decision.plan,
        )
        return decision

    site = flexbid.Workspace(root, strategies={"mine": dataclasses.replace(idle, bid=bid)})
    site.backfill(cases.DAY, cases.DAY, "mine")
    reached["workspace"] = open_workspace(root)
    return {name: members(type(value)) for name, value in reached.items()}


def commands() -> dict[str, list[str]]:
    """Return each command's positional arguments, and its flags with their choices and defaults."""
    parser = build_parser()
    (subparsers,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    described = {}
    for name, command in {"": parser, **subparsers.choices}.items():
        described[name] = [
            f"{'/'.join(action.option_strings) or action.metavar or action.dest} nargs={action.nargs} "
            f"choices={sorted(action.choices or ())} default={action.default}"
            for action in command._actions
            if action is not subparsers
        ]
    return described


def settings_keys(section: type[BaseModel], prefix: str = "") -> list[str]:
    """Return the dotted keys of flexbid.toml, each with its default if that is a plain value."""
    keys = []
    for name, field in section.model_fields.items():
        key = prefix + (field.alias or name)
        has_plain_default = isinstance(field.default, str | int | float)
        keys.append(f"{key} = {field.default!r}" if has_plain_default else key)
        for inner in _sections_in(field.annotation):
            keys += settings_keys(inner, f"{key}.")
    return sorted(keys)


def _sections_in(annotation) -> list[type[BaseModel]]:
    if typing.get_origin(annotation) is None and inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        return [annotation]
    return [section for argument in typing.get_args(annotation) for section in _sections_in(argument)]


def whole_interface(root: Path) -> dict:
    return {
        "names": {target: describe(target) for target in (*promised_names(), *ENTRY_POINTS)},
        "reachable": reachable_types(root),
        "commands": commands(),
        "settings": settings_keys(type(open_workspace(root).settings)),
    }
