import numpy as np
import pytest

from flows.report.reasons import REASONS, Circumstances, Reason, explain

PRICES = [100.0, 200.0, 300.0, 400.0]


def reasons(power_kw, **given):
    """Explain four steps of a half-full battery that keeps to its plan, in a home with no load and no PV."""
    values = {
        "power_kw": power_kw,
        "planned_kw": power_kw,
        "level_kwh": 5.0,
        "min_kwh": 1.0,
        "capacity_kwh": 10.0,
        "held_kw": 0.0,
        "called_kw": 0.0,
        "is_car": False,
        "is_thermal": False,
        "is_out_of_service": False,
        "is_overridden": False,
        "meter_kw": np.add(power_kw, given.get("net_load_kw", 0.0)),
        "net_load_kw": 0.0,
        "shared_kw": np.nan,
        "import_limit_kw": 17.0,
        "import_price": PRICES,
        "export_price": PRICES,
        "uncorrected_imbalance_kw": 0.0,
    } | given
    follows_own_rule = values.pop("follows_own_rule", False)
    arrays = {name: np.broadcast_to(value, (1, 4)) for name, value in values.items()}
    return [REASONS[index] for index in explain(Circumstances(**arrays, follows_own_rule=follows_own_rule))[0]]


def test_a_battery_that_trades_buys_low_keeps_its_energy_and_sells_high():
    assert reasons([2, 0, 0, -2]) == [Reason.CHEAP, Reason.KEEPS_ENERGY, Reason.KEEPS_ENERGY, Reason.EXPENSIVE]


def test_a_battery_on_its_own_rule_is_never_said_to_follow_prices():
    found = reasons([2, 0, 0, -1], net_load_kw=[-3, 0, 0, 1], follows_own_rule=True)
    assert found == [Reason.SURPLUS_PV, Reason.RESTS, Reason.RESTS, Reason.HOME_DEMAND]


def test_a_flat_rate_has_no_cheaper_half():
    found = reasons([2, 0, 0, -2], import_price=300.0, export_price=80.0)
    assert found == [Reason.PLANNED_IMPORT, Reason.RESTS, Reason.RESTS, Reason.PLANNED_EXPORT]


def test_leaving_the_plan_is_a_correction_only_where_it_reduces_the_portfolios_imbalance():
    found = reasons([-2, -2, 2, 2], planned_kw=0.0, uncorrected_imbalance_kw=[5, -5, -5, 5])
    assert found == [Reason.PORTFOLIO_SHORT, Reason.OTHER_EXPORT, Reason.PORTFOLIO_LONG, Reason.OTHER_IMPORT]


def test_pv_explains_charging_only_if_it_supplies_half_of_it():
    assert reasons([2, 2, 0, 0], net_load_kw=[-1.1, -0.9, 0, 0])[:2] == [Reason.SURPLUS_PV, Reason.CHEAP]


def test_a_car_is_away_then_waits_for_a_lower_price_and_then_charges():
    found = reasons([0, 0, 7, 7], is_car=True, level_kwh=[np.nan, 5, 6, 7], import_price=[100, 400, 200, 300])
    assert found == [Reason.UNPLUGGED, Reason.WAITS, Reason.CHEAP, Reason.DEPARTURE]


@pytest.mark.parametrize(
    ("power_kw", "given", "expected"),
    [
        (0, {"level_kwh": 9.9}, Reason.RESTS_FULL),
        (0, {"level_kwh": 1.1}, Reason.RESTS_EMPTY),
        (0, {"level_kwh": 9.9, "capacity_kwh": np.nan}, Reason.RESTS),
        (0, {"is_out_of_service": True}, Reason.OUT_OF_SERVICE),
        (2, {"is_overridden": True}, Reason.OVERRIDDEN),
        (2, {"import_price": -10.0}, Reason.NEGATIVE_PRICE),
        (2, {"is_thermal": True, "level_kwh": 0.5}, Reason.LOW_LEVEL),
        (2, {"is_thermal": True, "follows_own_rule": True}, Reason.THERMOSTAT),
        (2, {"is_car": True, "follows_own_rule": True}, Reason.ON_ARRIVAL),
        (2, {"is_car": True, "meter_kw": 0.0}, Reason.FROM_STORAGE),
        (0.2, {"held_kw": 3.0}, Reason.HOLDS_RESERVE),
        (2, {"held_kw": 3.0, "called_kw": -2.0}, Reason.CHEAP),
        (-2, {"held_kw": 3.0, "called_kw": -1.5}, Reason.CALLED),
        (2, {"shared_kw": 1.5}, Reason.FROM_COMMUNITY),
        (-2, {"shared_kw": -1.5}, Reason.TO_COMMUNITY),
        (-2, {"net_load_kw": 19.0}, Reason.IMPORT_LIMIT),
    ],
)
def test_a_state_or_a_limit_comes_before_the_price(power_kw, given, expected):
    assert reasons([power_kw] * 4, **given)[0] == expected
