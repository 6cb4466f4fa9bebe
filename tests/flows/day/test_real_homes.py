"""A portfolio with charges and heat pumps, from its files to the books."""

import re

import numpy as np
import pandas as pd
import pytest

from flows.examples.blank import write_blank
from optimization.strategies.registry import BUILT_IN
from storage import InputError, open_workspace
from tests.flows.workspaces import DAY, backfill, configure, edit, make, table

CHARGES = (
    "[charges.c]\nimport_fee_eur_per_kwh = 0.1\nexport_fee_eur_per_kwh = 0.01\nvat = 0.2\npeak_eur_per_kw_month = 4\n"
)


def real_homes(root, *, metered=True):
    configure(make(root), CHARGES)
    homes = pd.read_csv(root / "portfolio/homes.csv")
    homes.assign(charges=["c", "c", "", ""]).to_csv(root / "portfolio/homes.csv", index=False)
    (root / "portfolio/heat_pumps.csv").write_text("device_id,home_id,capacity_kwh,power_kw\npump,h01,10,3\n")
    batteries = pd.read_csv(root / "portfolio/batteries.csv")
    batteries.assign(inverter_kw=5, grid_export=[False, True, True]).to_csv(
        root / "portfolio/batteries.csv", index=False
    )
    if metered:
        edit(root, "meters", lambda rows: rows.assign(heat_pump_kwh=np.where(rows.home_id == "h01", 0.6, np.nan)))
    return root


@pytest.mark.parametrize(
    "strategy",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in ("idle", "stochastic"))) for name in BUILT_IN],
)
def test_every_strategy_runs_and_the_bill_follows_from_the_homes_flows(tmp_path, strategy):
    backfill(real_homes(tmp_path), days=2, strategy=strategy)
    flows = table(tmp_path, "home_flows").astype({"home_id": str}).pivot(index="start", columns="home_id").flow_kwh
    settled, own = table(tmp_path, "settlements").set_index("start"), flows[["h01", "h02"]]
    assert flows.sum(axis=1).to_numpy() == pytest.approx(settled.metered_kwh.sort_index().to_numpy())
    on_import = 0.1 + 0.2 * (0.1 + settled.price_eur_per_mwh / 1000)
    bill = own.clip(lower=0).sum(axis=1) @ on_import - 0.01 * own.clip(upper=0).sum().sum() + 4 * own.max().sum()
    assert table(tmp_path, "evaluations").other_eur.sum() == pytest.approx(bill)
    assert table(tmp_path, "deliveries", device_id="pump").unserved_kwh.sum() == pytest.approx(0, abs=1e-6)


def test_a_heat_pump_with_no_meter_is_estimated_and_labelled_and_its_home_uses_no_more(tmp_path):
    (outcome,) = backfill(real_homes(tmp_path, metered=False), strategy="idle")
    assert any("no meter" in note for note in outcome.notes)
    read = pd.concat(map(pd.read_parquet, (tmp_path / "inbox/meters").glob("*.parquet"))).set_index(
        ["home_id", "start"]
    )
    flow = table(tmp_path, "home_flows", home_id="h01").set_index("start").flow_kwh
    others = table(tmp_path, "deliveries").query("device_id in ['h01-battery', 'h01-tank', 'h01-ev']").energy_kwh.sum()
    assert flow.sum() - others == pytest.approx((read.load_kwh - read.pv_kwh)["h01"][flow.index].sum(), abs=1e-4)
    assert set(table(tmp_path, "home_flows").delivery_day.astype(str)) == {str(DAY)}


def test_a_battery_needs_only_capacity_and_power_and_the_defaults_are_named(tmp_path):
    (make(tmp_path, history=1) / "portfolio/batteries.csv").write_text(
        "device_id,home_id,capacity_kwh,power_kw\nb,h01,10,4\n"
    )
    portfolio = open_workspace(tmp_path).portfolio
    battery = portfolio.batteries.iloc[0]
    assert (battery.discharge_kw, battery.price_eur, battery.initial_kwh, battery.grid_charging) == (4, 3000, 5, True)
    (line,) = portfolio.assumptions
    assert re.search("batteries.csv.*charge_efficiency 0.95.*price_eur 300 a kWh", line)


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("homes", "home_id,import_limit_kw,export_limit_kw,charges\nh01,17,17,dutch", r"line 2.*no \[charges.dutch\]"),
        ("heat_pumps", "device_id,home_id,capacity_kwh,power_kw,cop_at_7c\np,h01,9,3,35", "line 2.*at most 7"),
        ("evs", "device_id,home_id,capacity_kwh,charge_kw,min_charge_kw\ne,h01,60,3.7,4.14", "line 2.*above charge_kw"),
        ("batteries", "device_id,home_id,capacity_kwh,power_kw,grid_exprt\nb,h01,9,3,no", "Did you mean grid_export"),
    ],
)
def test_a_bad_value_is_named_with_its_file_and_row(tmp_path, file, text, message):
    (make(tmp_path, history=1) / f"portfolio/{file}.csv").write_text(text)
    with pytest.raises(InputError, match=f"{file}.csv.*{message}"):
        open_workspace(tmp_path)


def test_the_example_charges_of_a_new_workspace_are_valid_once_uncommented(tmp_path):
    write_blank(tmp_path, None, None, None, None)
    (tmp_path / "portfolio/homes.csv").write_text("home_id,import_limit_kw,export_limit_kw,charges\nh,9,9,flanders\n")
    text = (tmp_path / "flexbid.toml").read_text()
    first, end = text.index("# [charges."), text.index("\n\n", text.index("# [charges."))
    examples = re.sub(r"^# (?=\[|\w+ = )", "", text[first:end], flags=re.MULTILINE)
    (tmp_path / "flexbid.toml").write_text(text[:first] + examples + text[end:])
    assert list(open_workspace(tmp_path).settings.charges) == ["netherlands", "germany", "flanders"]
