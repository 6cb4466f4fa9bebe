from dataclasses import replace

import numpy as np
import pytest

from optimization.market.procurement import RatePeriod, Tariff
from optimization.stores import required_level_kwh
from tests.optimization.days import Day, Either, Run, cell, fleet, tank, visits

both_solvers = pytest.mark.parametrize("solver", ["general", "fast"])
LOADS = Either(tuple(Day.of(fleet(), [100], load=load) for load in (1, 2, 3, 4, 5, 6, 7, 8, 9)))


@both_solvers
def test_the_bid_is_the_quantile_at_which_the_two_premiums_balance(solver):
    # 40 / (40 + 30) of nine outcomes lie at or below the sixth.
    assert Run("stochastic", LOADS.days[0], LOADS, solver=solver).commitment.position_kwh == pytest.approx(
        [6], abs=1e-3
    )
    assert Run("deterministic", LOADS.days[0], LOADS, solver=solver).commitment.position_kwh == pytest.approx(
        [5], abs=1e-3
    )


def test_the_value_of_the_stochastic_solution_is_what_the_median_bid_loses():
    # From 5 to 6 kWh, four outcomes save 40 EUR/MWh and five lose 30.
    assert Run("paper", LOADS.days[0], LOADS).decision.figures["vss_eur"] == pytest.approx((4 * 0.04 - 5 * 0.03) / 9)


@both_solvers
def test_a_cycle_goes_as_deep_as_the_spread_pays_for_its_wear(solver):
    # The wear of x kWh is (x / 10)² EUR, which rises by the spread of 0.1 EUR/kWh at x = 5.
    site = fleet(batteries=cell(cycle_eur=1, charge=20, discharge=20), charged=0)
    run = Run("hindsight", Day.of(site, [50, 150]), solver=solver)
    assert run.deliver().energy_kwh[0] == pytest.approx([5, -5], abs=0.5)
    assert run.settle().figures["imbalance_eur"] == pytest.approx(0, abs=1e-4)
    assert Run("stochastic", run.day, solver=solver, aging_in_plan=False).deliver().energy_kwh[0, 0] == pytest.approx(
        10
    )


@both_solvers
def test_a_full_battery_without_wear_does_not_burn_energy_at_a_negative_price(solver):
    run = Run("stochastic", Day.of(fleet(batteries=cell(efficiency=0.9), charged=10), [-100, 300, 300]), solver=solver)
    assert run.commitment.position_kwh[0] == pytest.approx(0, abs=0.01)
    assert run.deliver().energy_kwh[0, 0] == pytest.approx(0, abs=0.01)


@both_solvers
@pytest.mark.parametrize(("curtailable", "metered"), [(True, 1), (False, -2)])
def test_at_a_negative_price_nothing_is_exported_if_the_pv_can_be_curtailed(solver, curtailable, metered):
    steps = Run("stochastic", Day.of(fleet(curtailable=curtailable), [-20], pv=3, load=1), solver=solver).settle().steps
    assert (steps.position_kwh[0], steps.metered_kwh[0]) == pytest.approx((metered, metered), abs=0.01)


@pytest.mark.parametrize(("foreseen", "true", "position"), [(40, -20, 1), (-20, 40, -2)])
def test_the_curve_sells_pv_only_at_a_positive_price_even_if_no_scenario_had_that_sign(foreseen, true, position):
    day = Day.of(fleet(curtailable=True), [true], pv=3, load=1)
    run = Run("stochastic", day, replace(day, price=np.array([float(foreseen)])))
    assert run.commitment.position_kwh == pytest.approx([position])


@pytest.mark.parametrize("strategy", ["idle", "hindsight", "stochastic"])
def test_a_battery_below_its_floor_goes_no_lower_recovers_and_is_reported(strategy):
    done = Run(strategy, Day.of(fleet(batteries=cell(floor=1.5), charged=1.4), [900, 20, 20], load=1)).deliver()
    assert done.energy_kwh[0, 0] == pytest.approx(0.1)
    assert done.level_kwh.min() == pytest.approx(1.5)
    assert done.notes == ["battery was at 1.40 kWh at 2025-06-02 00:00 UTC, below its floor of 1.5 kWh."]


@both_solvers
def test_an_ev_that_cannot_reach_its_target_charges_flat_out_and_the_other_homes_are_bid(solver):
    site = fleet(homes=2, evs=cell("ev", capacity=60, charge=7, discharge=0), batteries=cell(home=1))
    run = Run("stochastic", Day.of(site, [20, 300, 100], sessions=visits(("ev", 0, 2, 10, 50))), solver=solver)
    done = run.deliver()
    assert done.energy_kwh[1].tolist() == [7, 7, 0]
    assert done.unserved_kwh[1].tolist() == [0, 26, 0]
    assert run.commitment.position_kwh[:2] == pytest.approx([12, 2], abs=0.05)
    assert done.notes[0].startswith("ev left at 2025-06-02 02:00 UTC 26.00 kWh short of 50 kWh; its charger gives 7 kW")


def test_delivery_adapts_when_the_car_comes_later_and_emptier_than_foreseen():
    site = fleet(evs=cell("ev", capacity=60, charge=10, discharge=0))
    foreseen = Day.of(site, [10, 300, 100, 200], sessions=visits(("ev", 0, 4, 40, 50)))
    done = Run("stochastic", foreseen).deliver(replace(foreseen, sessions=visits(("ev", 1, 4, 35, 50))))
    assert done.energy_kwh[0] == pytest.approx([0, 0, 10, 5])


@pytest.mark.parametrize(("cycle_eur", "sold"), [(1, 10), (500, 0)])
def test_an_ev_discharges_where_the_spread_pays_for_its_wear(cycle_eur, sold):
    site = fleet(evs=cell("ev", capacity=60, charge=10, discharge=10, cycle_eur=cycle_eur))
    done = Run("stochastic", Day.of(site, [300, 50, 60], sessions=visits(("ev", 0, 3, 40, 50)))).deliver()
    assert done.energy_kwh[0, 0] == pytest.approx(-sold)
    assert done.unserved_kwh.sum() == pytest.approx(0)


@pytest.mark.parametrize(
    ("options", "cycle_eur", "covered"), [({}, 0.1, 2), ({}, 1000, 0), ({"correction": False}, 0.1, 0)]
)
def test_a_battery_cuts_imbalance_only_where_that_pays_for_its_wear(options, cycle_eur, covered):
    foreseen = Day.of(fleet(batteries=cell(cycle_eur=cycle_eur, exponent=1)), [100] * 3, load=3)
    done = Run("stochastic", foreseen, **options).deliver(replace(foreseen, load=np.array([[5.0, 3, 3]])))
    assert done.energy_kwh[0, 0] == pytest.approx(-covered, abs=1e-6)


def test_late_measurements_delay_the_correction_by_a_step():
    foreseen = Day.of(fleet(batteries=cell(cycle_eur=0.1, exponent=1)), [100] * 3, load=3)
    done = Run("stochastic", foreseen, late_measurements=True).deliver(replace(foreseen, load=np.array([[4.0, 4, 4]])))
    assert done.energy_kwh[0] == pytest.approx([0, -1, -1], abs=1e-6)


def test_a_tank_heats_in_the_cheap_hours_and_still_serves_its_draw():
    day = Day.of(fleet(tanks=tank(), heated=0), [20, 30, 400, 400], draw=[0, 0, 0, 4])
    assert Run("stochastic", day, reserve_quantile=0).deliver().energy_kwh[0] == pytest.approx([2, 2, 0, 0])


def test_the_reserve_is_what_the_heater_could_not_make_up_in_time():
    draws = np.array([[[0, 0, 0, 0, 5.0, 3, 0, 0, 0, 0]]])
    assert required_level_kwh(draws, np.array([2.0]), 1.0, 0).tolist() == [[0, 0, 2, 4, 1, 0, 0, 0, 0, 0]]


def test_cars_behind_a_tight_cap_share_the_cheap_hours_and_all_leave_charged():
    cars = cell("a", capacity=60, charge=7, discharge=0)
    cars = replace(
        cars,
        **{name: np.repeat(column, 3) for name, column in vars(cars).items()} | {"ids": np.array([*"abc"], object)},
    )
    tariff = Tariff("UTC", 0.1, 0, (RatePeriod(0.2, minutes=((0, 120),)),))
    day = Day.of(
        fleet(limit=10, evs=cars),
        [0] * 6,
        load=1,
        sessions=visits(*((car, 0, 6, 20, 34) for car in "abc")),
        trade=tariff,
    )
    figures = Run("stochastic", day).settle().figures
    assert figures["unserved_ev_kwh"] == pytest.approx(0)
    assert figures["other_eur"] == pytest.approx(4 * 10 * 0.1 + (2 + 6) * 0.2)


@pytest.mark.parametrize(("fee", "bought"), [(0, 5), (0.2, 0)])
def test_a_fee_on_imports_decides_whether_arbitrage_pays(fee, bought):
    day = Day.of(fleet(batteries=cell(), charged=0), [50, 200, 10, 10], fee_eur_per_kwh=fee)
    assert Run("stochastic", day).deliver().energy_kwh[0, 0] == pytest.approx(bought, abs=1e-6)


@pytest.mark.parametrize(("prices", "volumes"), [((80, 120), [6, 2]), ((95, 105), [6, 6])])
def test_a_curve_follows_the_scenarios_only_where_the_price_is_open_beside_the_premiums(prices, volumes):
    # The premiums average 35 EUR/MWh, so a deviation of 20 is enough, and one of 5 is not.
    days = Either(tuple(Day.of(fleet(), [price], load=load) for price, load in zip(prices, (6, 2), strict=True)))
    bid = Run("stochastic", days.days[0], days).decision.bid
    assert np.interp(prices, bid.price_eur_per_mwh, bid.volume_kwh) == pytest.approx(volumes, abs=1e-3)


def test_on_one_rate_a_battery_covers_its_home_and_stores_its_surplus_as_its_own_rule_would():
    site = fleet(batteries=cell(efficiency=0.95), charged=10)
    day = Day.of(site, [0, 0, 0, 0], load=[1, 1, 0, 1], pv=[0, 0, 1, 0], trade=Tariff("UTC", 0.30, 0.05))

    assert Run("stochastic", day).deliver().energy_kwh[0] == pytest.approx([-1, -1, 1, -1], abs=1e-6)
