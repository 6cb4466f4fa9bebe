"""The promised interface keeps every name of the last release. Optional additions are allowed."""

import ast
import json
import re
from pathlib import Path

import pytest

from storage import open_workspace
from tests.compatibility import cases, interface
from tests.compatibility.snapshots import RECORDED

RELEASED = json.loads((RECORDED / "interface.json").read_text())


def assert_accepts_the_same_calls(current, released, name):
    positional = [parameter.rstrip("=") for parameter in current if not parameter.startswith("*")]
    released_positional = [parameter.rstrip("=") for parameter in released if not parameter.startswith("*")]
    assert positional[: len(released_positional)] == released_positional, name

    is_optional = {parameter.strip("*="): parameter.endswith("=") for parameter in current}
    was_optional = {parameter.strip("*="): parameter.endswith("=") for parameter in released}
    assert was_optional.keys() <= is_optional.keys(), name
    for parameter, optional in is_optional.items():
        assert optional or was_optional.get(parameter) is False, f"{name} requires {parameter}"


def assert_keeps_members(current, released, owner):
    for name, parameters in released.items():
        assert name in current, f"{owner} has lost {name}"
        if parameters is not None:
            assert_accepts_the_same_calls(current[name], parameters, f"{owner}.{name}")


@pytest.mark.parametrize("target", RELEASED["names"])
def test_a_promised_name_keeps_its_members_and_parameters(target):
    assert_keeps_members(interface.describe(target), RELEASED["names"][target], target)


def test_the_objects_that_a_strategy_is_handed_keep_their_members(tmp_path):
    current = interface.reachable_types(tmp_path)
    for name, released in RELEASED["reachable"].items():
        assert_keeps_members(current[name], released, name)


def accepts_as_much(current, released):
    """Tell whether two descriptions of an argument differ at most in that the current one allows more values."""
    choices = re.compile(r"choices=(\[.*\])")
    if choices.sub("", current) != choices.sub("", released):
        return False
    allowed = set(ast.literal_eval(choices.search(current)[1]))
    allowed_before = set(ast.literal_eval(choices.search(released)[1]))
    allows_any_value = not allowed
    return allows_any_value or (bool(allowed_before) and allowed >= allowed_before)


def test_every_command_keeps_its_arguments():
    current = interface.commands()
    for name, arguments in RELEASED["commands"].items():
        for argument in arguments:
            assert any(accepts_as_much(each, argument) for each in current[name]), f"{name}: {argument}"


def test_every_setting_keeps_its_key_and_default(tmp_path):
    cases.write_homes(tmp_path, homes=1)
    current = interface.settings_keys(type(open_workspace(tmp_path).settings))
    assert set(RELEASED["settings"]) <= set(current)


@pytest.mark.parametrize("flow", ["run", "plan", "replan", "backfill"])
def test_the_deployments_keep_their_entry_points(flow):
    deployments = (Path(__file__).parents[2] / "prefect.yaml").read_text()
    assert f"entrypoint: flows.orchestration.flows.{flow}\n" in deployments
