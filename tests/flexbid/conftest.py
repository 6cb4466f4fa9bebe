import shutil

import pytest

import flexbid
from tests.flows.workspaces import QUICK, make


@pytest.fixture(scope="session")
def ingested(tmp_path_factory):
    root = make(tmp_path_factory.mktemp("ingested"), settings=QUICK + "[operations]\nworkers = 1\n")
    flexbid.Workspace(root).ingest()
    return root


@pytest.fixture
def root(ingested, tmp_path):
    """Four synthetic homes with quick forecasts, and readings around `DAY`."""
    return shutil.copytree(ingested, tmp_path / "site")
