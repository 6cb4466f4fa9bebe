import copy
import json
import os

import pandas as pd
import pytest

from flows.backtest.solve import solve_case
from optimization.errors import SchedulingError
from tests.flows.commands import in_new_process

CASE = {
    "step_minutes": 60,
    "scenarios": [
        {
            "probability": 1,
            "net_load_kwh": [1, 1],
            "price_eur_per_mwh": [50, 150],
            "short_price_eur_per_mwh": [90, 190],
            "long_price_eur_per_mwh": [20, 120],
        }
    ],
    "batteries": [
        {"device_id": "battery", "capacity_kwh": 10, "initial_kwh": 0, "charge_kw": 4, "discharge_kw": 4}
        | {"charge_efficiency": 1, "discharge_efficiency": 1}
        | {"price_eur": 1000, "cycles_at_full_depth": 2000, "aging_exponent": 2}
    ],
    "water_heaters": [
        {
            "device_id": "tank",
            "capacity_kwh": 6,
            "power_kw": 2,
            "initial_kwh": 1,
            "loss_per_hour": 0,
            "draw_kwh": [0, 2],
        }
    ],
}


@pytest.mark.parametrize("solver", ["fast", "general"])
def test_a_case_worked_by_hand(tmp_path, solver):
    (tmp_path / "case.json").write_text(json.dumps(CASE))
    solve_case(tmp_path / "case.json", tmp_path / "out", solver)
    result = json.loads((tmp_path / "out/result.json").read_text())
    # Buy 7 kWh at 50 and sell 3 at 150. The cycle of 4 kWh costs 0.5 × 0.4².
    optimum = 0.35 - 0.45 + 0.08
    assert result["lower_bound_eur"] <= optimum + 1e-9 <= result["cost_eur"] + 1e-6 < optimum + 0.005
    assert result["bid_kwh"] == pytest.approx([7, -3], abs=0.05)
    plan = pd.read_parquet(tmp_path / "out/plan.parquet")
    assert plan.device_id.tolist() == ["battery", "battery", "tank", "tank"]
    assert plan.energy_kwh.tolist() == pytest.approx([4, -4, 2, 0], abs=0.05)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("water_heaters", {"draw_kwh": [0, 9]}, "tank lacks .* in step 1 .* limit of 2 kW"),
        ("water_heaters", {"draw_kwh": [0]}, "water_heaters.0.draw_kwh has 1 steps, but the case has 2"),
        ("water_heaters", {"device_id": "battery"}, "'battery' is used twice"),
        ("batteries", {"initial_kwh": 11}, "battery must start between"),
        ("batteries", {"charge_efficiency": 95}, "batteries.0.charge_efficiency"),
        ("batteries", {"colour": "red"}, "batteries.0.colour"),
        ("scenarios", {"probability": 0.5}, "add up to 0.5"),
        ("scenarios", {"long_price_eur_per_mwh": [20, 160]}, "scenario 0, step 1: the prices reward imbalance"),
    ],
)
def test_a_faulty_case_is_named_and_nothing_is_written(tmp_path, kind, change, message):
    case = copy.deepcopy(CASE)
    case[kind][0] |= change
    (tmp_path / "case.json").write_text(json.dumps(case))
    with pytest.raises(SchedulingError, match=message):
        solve_case(tmp_path / "case.json", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_freshly_compiled_code_gives_the_same_bits_as_cached_code(tmp_path):
    steps = range(24)
    prices = {
        f"{side}price_eur_per_mwh": [37 * step % 190 + premium for step in steps]
        for side, premium in (("", 0), ("short_", 40), ("long_", -30))
    }
    scenario = {"probability": 1, "net_load_kwh": [step % 5 / 3 for step in steps], **prices}
    tank = CASE["water_heaters"][0] | {"draw_kwh": [step % 3 / 7 for step in steps], "loss_per_hour": 0.01}
    battery = CASE["batteries"][0] | {"charge_efficiency": 0.93, "aging_exponent": 1.7}
    case = CASE | {"scenarios": [scenario], "water_heaters": [tank], "batteries": [battery]}
    (tmp_path / "case.json").write_text(json.dumps(case))
    for out in ("fresh", "cached"):
        in_new_process("solve", "case.json", out, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    fresh, cached = (pd.read_parquet(tmp_path / out / "plan.parquet") for out in ("fresh", "cached"))
    pd.testing.assert_frame_equal(fresh, cached, check_exact=True)
