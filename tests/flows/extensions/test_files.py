"""Own code that flexbid.toml names by a file in the workspace."""

import os
import sys

import pytest

import flexbid
from flows.day.strategy import resolve_strategy
from storage import InputError, open_workspace
from storage.plugins import import_extension
from tests.flows.workspaces import DAY, configure, make

MINE = """
import os
from pathlib import Path

import pandas as pd


def flat_price(known, starts):
    return pd.Series({price}, starts)


def rest(day):
    Path(__file__).with_name("bid_by.txt").write_text(str(os.getpid()))
    return pd.DataFrame(index=day.starts)
"""
SETTINGS = """
[extensions]
forecasters = { price_eur_per_mwh = "mine.py:flat_price" }
[strategies.mine]
base = "mine.py:rest"
"""


def with_own_file(root, price, workers=1):
    configure(make(root), f"{SETTINGS}[operations]\nworkers = {workers}\n")
    (root / "mine.py").write_text(MINE.format(price=price))
    return root


def forecast_prices(site):
    rows = site.table("forecasts").query("series == 'price_eur_per_mwh' and is_default and quantile == 0.5")
    return set(rows.value.round(6))


@pytest.mark.slow
def test_worker_processes_find_a_file_in_the_workspace(tmp_path):
    root = with_own_file(tmp_path, price=50.0, workers=2)
    site = flexbid.Workspace(root)

    days = site.backfill(DAY, DAY, ["idle", "mine"])

    assert int((root / "bid_by.txt").read_text()) != os.getpid()
    assert sorted(days.strategy) == ["idle", "mine"]
    assert forecast_prices(site) == {50.0}


def test_two_workspaces_with_files_of_the_same_name_do_not_mix(tmp_path):
    sites = {price: flexbid.Workspace(with_own_file(tmp_path / f"{price:.0f}", price)) for price in (50.0, 70.0)}
    for price, site in sites.items():
        site.forecast(DAY, DAY)
        assert forecast_prices(site) == {price}
    assert "mine" not in sys.modules


def test_a_file_is_executed_once_until_it_is_edited(tmp_path):
    (tmp_path / "code").mkdir()
    file = tmp_path / "code/mine.py"

    def load():
        return import_extension(tmp_path, "setting", "code/mine.py:VALUES", list)

    file.write_text("VALUES = [1]")
    assert load() is load()
    file.write_text("VALUES = [2]")
    assert load() == [2]


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ("absent.py:rest", r"cannot be imported \(.*absent.py: No such file"),
        ("mine.py:absent", "cannot be imported .*has no attribute 'absent'"),
        ("mine.py:pd", "which is no Strategy or function"),
    ],
)
def test_a_file_or_a_name_that_is_missing_is_named(tmp_path, base, message):
    configure(make(tmp_path, history=1), f'[strategies.mine]\nbase = "{base}"\n')
    (tmp_path / "mine.py").write_text(MINE.format(price=0))
    with pytest.raises(InputError, match=f"strategies.mine.base names .*{message}"):
        resolve_strategy(open_workspace(tmp_path), "mine")
