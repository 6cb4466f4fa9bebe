import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

OWN_CODE = "raise SystemExit('the hiding file was executed')\n"


def python(code, folder, *options, **variables):
    command = [sys.executable, *options, "-c", code]
    return subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.parametrize("file", ["storage.py", "flows/__init__.py", "forecasting.py", "optimization/__init__.py"])
def test_importing_flexbid_names_the_file_that_hides_a_package_and_the_remedy(tmp_path, file):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(OWN_CODE)
    hiding = tmp_path / Path(file).parts[0]

    last_line = python("import flexbid", tmp_path).stderr.splitlines()[-1]

    assert last_line.startswith(f"ImportError: {hiding} hides flexbid's package")
    assert f"Rename it, for example to my_{hiding.name}" in last_line


def test_a_hiding_module_that_is_already_imported_is_named_too(tmp_path):
    (tmp_path / "storage.py").write_text("")
    assert f"{tmp_path / 'storage.py'} hides" in python("import storage, flexbid", tmp_path).stderr


def test_a_folder_that_is_no_package_hides_nothing(tmp_path):
    (tmp_path / "storage").mkdir()
    (tmp_path / "storage/readings.csv").touch()
    assert python("import flexbid; flexbid.InputError", tmp_path).returncode == 0


def test_the_command_names_a_hiding_file_on_pythonpath(tmp_path):
    (tmp_path / "flows.py").write_text(OWN_CODE)
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    module, function = project["scripts"]["flexbid"].split(":")

    ended = python(f"from {module} import {function}", tmp_path, "-P", PYTHONPATH=str(tmp_path))

    assert f"{tmp_path / 'flows.py'} hides" in ended.stderr


def test_importing_flexbid_loads_no_numerical_library(tmp_path):
    loaded = python("import sys, flexbid; print(*sys.modules)", tmp_path).stdout.split()
    assert "flexbid" in loaded
    assert not {"numpy", "pandas"} & set(loaded)
