"""flexbid in a new environment, far from the checkout. The slow tests download its dependencies."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.flows.commands import prefect_environment

CHECKOUT = Path(__file__).parents[2]
CONSTRAINTS = CHECKOUT / "constraints.txt"
UV = (sys.executable, "-m", "uv")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=1800, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_every_dependency_is_pinned_within_its_range_and_no_host_is_named():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    pins = [Requirement(line) for line in CONSTRAINTS.read_text().splitlines()]
    versions = {
        pin.name: str(pin.specifier).removeprefix("==") for pin in pins if not pin.marker or pin.marker.evaluate()
    }

    for wanted in map(Requirement, project["dependencies"] + project["optional-dependencies"]["dev"]):
        assert versions[canonicalize_name(wanted.name)] in wanted.specifier
    assert not any(pin.url for pin in pins)


def assert_the_demo_ran(output, folder):
    assert "synthetic" in output
    assert "5 settled days" in output
    assert "Warning" not in output
    assert "flexbid serve" in output
    assert "Cost by part" in (folder / "flexbid-demo/report.html").read_text()


@pytest.mark.slow
def test_the_first_command_of_the_readme_runs_the_demo_in_a_fresh_clone(tmp_path):
    run("git", "clone", "--quiet", CHECKOUT, clone := tmp_path / "clone")
    readme = (clone / "README.md").read_text()
    command = re.search(r"^python3 (-m venv .*)$", readme, re.MULTILINE)[1]
    variables = prefect_environment(tmp_path / "prefect", PYTHONPATH="")

    assert_the_demo_ran(run("sh", "-c", f'"$0" {command}', sys.executable, cwd=clone, env=variables), clone)
    run(
        clone / ".venv/bin/python",
        "-c",
        re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1],
        cwd=clone,
        env=variables,
    )


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_as_a_tool_installed_from(source, tmp_path):
    folders = {"UV_TOOL_DIR": str(tmp_path / "tools"), "UV_TOOL_BIN_DIR": str(tmp_path / "bin")}
    variables, package = prefect_environment(tmp_path / "prefect", PYTHONPATH="", **folders), f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        run(*UV, "build", "--wheel", "--out-dir", tmp_path, CHECKOUT)
        package = next(tmp_path.glob("flexbid-*.whl"))
    run(*UV, "tool", "install", "--python", sys.executable, "-c", CONSTRAINTS, package, env=variables)

    assert_the_demo_ran(run(tmp_path / "bin/flexbid", "demo", cwd=tmp_path, env=variables), tmp_path)
    run(
        tmp_path / "tools/flexbid/bin/python",
        "-c",
        "import flexbid; flexbid.Workspace('flexbid-demo')",
        cwd=tmp_path,
        env=variables,
    )
