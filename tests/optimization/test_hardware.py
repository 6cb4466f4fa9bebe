"""Running losses, urgent cars, weekly heating and devices that share a home, each on a day to work by hand."""

from dataclasses import replace

import numpy as np
import pytest

from optimization.delivery.merit_order import Balance, Offers
from optimization.delivery.resting import clear_with_resting
from optimization.devices import Devices
from optimization.fleet import Fleet, LastFull, State
from optimization.market.procurement import RatePeriod, Tariff
from optimization.problem import Stop
from optimization.replay import replay
from optimization.sites import Sites
from optimization.solvers.choice import solve
from optimization.stores import Stores
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Options, Situation
from storage.serialization import pack, unpack
from tests.optimization.days import (
    MIDNIGHT,
    Day,
    Either,
    Run,
    cell,
    fleet,
    joined,
    random_days,
    tank,
    visits,
    with_devices,
)
from tests.optimization.test_real_homes import charged, told

PLANNERS = [("stochastic", "fast"), ("stochastic", "general"), ("hindsight", "fast")]
EVERY_KIND = [("idle", "fast"), ("self-consumption", "fast"), *PLANNERS]
FLAT = Tariff("UTC", 0.3)


def lossy(loss_kw, level=5, **others):
    return with_devices(fleet(batteries=cell(**others), charged=level), running_loss_kw=loss_kw)


def two_batteries(level, **columns):
    return with_devices(
        fleet(batteries=joined(cell("a", efficiency=0.95), cell("b", efficiency=0.95)), charged=level), **columns
    )


def car(limit=17, *, discharge=0, **columns):
    return with_devices(fleet(evs=cell("ev", capacity=60, charge=6, discharge=discharge), limit=limit), **columns)


def problem_of(day, outlook=None):
    situation = Situation(day.fleet, day.terms, Options(), outlook or day, State.initial(day.fleet))
    return formulate(situation, situation.outlook.scenarios("joint"))


# Running losses


def test_a_battery_loses_its_own_use_in_each_step_that_it_runs():
    day = Day.of(lossy(0.05, level=10), [100] * 24, load=0.1, trade=FLAT)
    assert Run("self-consumption", day).deliver().level_kwh[0, -1] == pytest.approx(10 - 24 * 0.15)


def test_a_battery_stops_at_its_minimum_with_its_loss_counted():
    done = Run("self-consumption", Day.of(lossy(0.1, level=2, floor=1), [100] * 2, load=3)).deliver()
    assert done.energy_kwh[0] == pytest.approx([-0.9, 0])
    assert done.level_kwh[0] == pytest.approx([1, 1])


def test_under_its_own_rule_a_battery_rests_for_less_than_its_loss():
    day = Day.of(lossy(0.05), [100] * 3, load=[0.04, 0, 0], pv=[0, 0.04, 1])
    assert Run("self-consumption", day).deliver().level_kwh[0] == pytest.approx([5, 5, 5.95])


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_a_plan_counts_the_loss_of_the_steps_in_which_it_runs(strategy, solver):
    day = Day.of(lossy(0.1, level=0, capacity=4), [10, 300, 500, 300])
    run = Run(strategy, day, solver=solver)
    assert run.plan.energy_kwh[0] == pytest.approx([4.1, 0, -3.9, 0], abs=0.02)
    assert run.deliver().energy_kwh[0] == pytest.approx([4.1, 0, -3.9, 0], abs=0.11)


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
@pytest.mark.parametrize(("load", "runs"), [(0.1, False), (1.0, True)])
def test_a_battery_rests_when_running_would_cost_more_than_it_saves(strategy, solver, load, runs):
    # A kWh bought at 0.25 saves 0.30. Each hour of running loses 0.05 kWh, which cost 0.0125.
    tariff = Tariff("UTC", 0.3, periods=(RatePeriod(0.25, minutes=((0, 60),)),))
    day = Day.of(lossy(0.05, level=0), [100] * 4, load=load, trade=tariff)
    run = Run(strategy, day, solver=solver)
    assert run.plan.energy_kwh.any() == runs
    assert run.deliver().energy_kwh.any() == runs


def test_a_small_correction_is_left_to_few_batteries():
    batteries = Stores.of(Devices.of(list("abcdefgh"), home=range(8), capacity_kwh=10, charge_kw=5, initial_kwh=5), 1)
    batteries = replace(batteries, running_loss_kwh=np.full(8, 0.05))
    offers = Offers(np.arange(8), np.full(8, -5.0), np.full((8, 1), 5.0), np.full((8, 1), 0.1))
    sites = Sites.of(np.full((8, 1, 1), 0.05), np.zeros((8, 1, 1)))
    (energy,) = clear_with_resting(batteries, [offers], Balance(0, short=0.2, long=0), sites)
    assert sorted(energy) == pytest.approx([-0.4] + [0] * 7)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_plans_and_deliveries_with_losses_and_shared_limits_keep_the_physics(seed):
    days = random_days(seed + 3, 2)
    site = days[0].fleet
    is_battery = site.devices.roles.cycling
    site = with_devices(
        site,
        home=np.where(is_battery, 0, site.devices.home),
        running_loss_kw=0.08 * is_battery,
        inverter_kw=np.where(is_battery, 2, np.inf),
        urgent_kwh=15 * site.devices.visits,
    )
    days = [replace(day, fleet=site) for day in days]
    problem = problem_of(days[0], Either(tuple(days)))
    solution = solve(problem, "fast", Stop())
    result = replay(problem, solution.schedule)
    assert result.breaches_kwh["cycling"] < 1e-6
    assert solution.lower_bound_eur <= solution.cost_eur == pytest.approx(result.cost_eur)

    done = Run("stochastic", days[0], Either(tuple(days)), solver="fast").deliver(days[1])
    hours = days[0].terms.step_hours
    batteries = Stores.of(site.devices, hours)
    energy = done.energy_kwh[is_battery]
    change = batteries.stored(done.energy_kwh)[is_battery] - 0.08 * hours * (np.abs(energy) > 1e-6)
    level = done.level_kwh[is_battery]
    assert np.diff(level, prepend=site.devices.initial_kwh[is_battery, None]) == pytest.approx(change, abs=1e-9)
    assert (level >= site.devices.min_kwh[is_battery, None] - 1e-9).all()
    pv = days[1].pv[0] - done.curtailed_kwh[0]
    assert (np.abs(pv - energy.sum(0)) <= np.maximum(2 * hours * is_battery.sum(), days[1].pv[0]) + 1e-9).all()


def test_a_fleet_that_was_stored_without_the_hardware_columns_has_ideal_devices():
    new_columns = ("running_loss_kw", "urgent_kwh", "full_every_days")
    arrays = {key: array for key, array in pack(lossy(0.1)).items() if not key.endswith(new_columns)}
    devices = unpack(Fleet, arrays).devices
    assert [getattr(devices, name).tolist() for name in new_columns] == [[0], [0], [np.inf]]


# Several batteries and chargers


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
@pytest.mark.parametrize("level", [[0, 0], [10, 0]])
def test_two_batteries_share_the_ban_on_grid_charging(strategy, solver, level):
    day = Day.of(two_batteries(level, grid_charging=False), [10, 10, 10, 900, 900], pv=[1, 1, 1, 0, 0])
    run = Run(strategy, day, solver=solver)
    assert run.plan.energy_kwh.sum(0)[:3] == pytest.approx([1, 1, 1], abs=0.03)
    assert run.deliver().energy_kwh.sum(0)[:3] == pytest.approx([1, 1, 1], abs=0.03)


@pytest.mark.parametrize(("strategy", "solver"), EVERY_KIND[1:])
def test_two_batteries_share_the_sum_of_their_inverters_with_one_roof(strategy, solver):
    day = Day.of(two_batteries(10, inverter_kw=[2, 3]), [900, 10, 10], load=[10, 0, 0], pv=[1, 0, 0])
    assert Run(strategy, day, solver=solver).deliver().energy_kwh[:, 0].sum() == pytest.approx(-4, abs=0.02)


@pytest.mark.parametrize("solver", ["fast", "general"])
def test_a_shared_limit_leaves_the_bound_true_and_a_wide_gap_is_explained(solver):
    problem = problem_of(Day.of(two_batteries(0, grid_charging=False), [10, 900], pv=[1, 0]))
    solution = solve(problem, solver, Stop())
    assert replay(problem, solution.schedule).breach_kwh < 1e-6
    assert solution.cost_eur == pytest.approx(-0.9 * 0.95**2, abs=0.005)
    assert solution.lower_bound_eur <= -0.9 * 0.95**2 + 1e-6
    assert (solution.gap > 0.01) == ("overstated" in solution.note) == (solver == "fast")


def test_a_ban_leaves_the_homes_other_battery_free():
    day = Day.of(two_batteries(0, grid_charging=[False, True]), [10, 900], pv=[1, 0])
    assert Run("stochastic", day).deliver().energy_kwh[:, 0] == pytest.approx([1, 5], abs=0.02)


@pytest.mark.parametrize(("strategy", "solver"), EVERY_KIND)
def test_a_charger_waits_while_its_home_cannot_free_its_minimum_power(strategy, solver):
    day = Day.of(car(7, min_charge_kw=4.14), [10, 300], load=[4, 0], sessions=visits(("ev", 0, 2, 20, 25)))
    assert Run(strategy, day, solver=solver).deliver().energy_kwh[0] == pytest.approx([0, 5], abs=0.01)


@pytest.mark.parametrize(("limit", "together"), [(7, 4.6), (8.5, 8.5)])
def test_cars_that_cannot_both_have_their_minimum_power_get_what_one_can_take(limit, together):
    cars = joined(*(cell(name, capacity=60, charge=4.6, discharge=0) for name in "ab"))
    site = with_devices(fleet(evs=cars, limit=limit), min_charge_kw=4.14)
    day = Day.of(site, [100] * 2, sessions=visits(("a", 0, 2, 20, 40), ("b", 0, 2, 20, 40)))
    assert Run("idle", day).deliver().energy_kwh[:, 0].sum() == pytest.approx(together)


# The urgent minimum


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_a_car_charges_to_its_urgent_minimum_at_once_and_the_bid_knows(strategy, solver):
    day = Day.of(car(urgent_kwh=13), [500, 400, 300, 10], sessions=visits(("ev", 0, 4, 5, 17)))
    run = Run(strategy, day, solver=solver)
    assert run.commitment.position_kwh == pytest.approx([6, 2, 0, 4], abs=0.02)
    assert run.plan.level_kwh[0] == pytest.approx([11, 13, 13, 17], abs=0.02)
    assert run.deliver().energy_kwh[0] == pytest.approx([6, 2, 0, 4], abs=0.02)


@pytest.mark.parametrize(("strategy", "solver"), EVERY_KIND)
def test_an_urgent_car_keeps_to_its_connection(strategy, solver):
    day = Day.of(car(5, urgent_kwh=13), [500, 400, 10], load=1, sessions=visits(("ev", 0, 3, 5, 13)))
    run = Run(strategy, day, solver=solver)
    assert run.plan.energy_kwh[0] == pytest.approx([4, 4, 0], abs=0.02)
    assert run.deliver().energy_kwh[0] == pytest.approx([4, 4, 0], abs=0.02)


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_a_car_does_not_discharge_below_its_urgent_minimum(strategy, solver):
    day = Day.of(car(discharge=6, urgent_kwh=18), [900, 10, 10], sessions=visits(("ev", 0, 3, 20, 20)))
    assert Run(strategy, day, solver=solver).deliver().level_kwh[0, 0] == pytest.approx(18, abs=0.02)


# Full heating


class DueRun(Run):
    """A run whose tank must be full within so many hours."""

    def __init__(self, strategy, day, due_in_hours, **options):
        last_full_s = MIDNIGHT.timestamp() + 3600 * (due_in_hours - 7 * 24)
        start = replace(State.initial(day.fleet), last_full=LastFull(day.fleet.devices.ids, np.array([last_full_s])))
        super().__init__(strategy, day, start=start, **options)


def weekly_tank(price, **others):
    site = with_devices(fleet(tanks=tank(loss=0.01), heated=1), full_every_days=7)
    return Day.of(site, price, **others)


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_a_tank_that_is_due_is_heated_through_in_the_cheapest_hours(strategy, solver):
    tariff = Tariff("UTC", 0.4, periods=(RatePeriod(0.3, minutes=((120, 300),)),))
    run = DueRun(strategy, weekly_tank([100] * 16, trade=tariff), due_in_hours=14, solver=solver)
    done = run.deliver()
    assert run.plan.level_kwh[0, 4] == pytest.approx(6, abs=0.01)
    assert done.energy_kwh[0, 2:5].sum() == pytest.approx(done.energy_kwh.sum(), abs=0.3)
    assert done.end.last_full.time_s == pytest.approx([MIDNIGHT.timestamp() + 5 * 3600])


def test_a_tank_that_no_plan_heats_is_still_full_before_its_deadline():
    day = weekly_tank([100] * 12, trade=FLAT)
    run = Run("stochastic", day)
    assert run.deliver().level_kwh.max() < 1
    run.start = DueRun("idle", day, due_in_hours=10).start
    level = run.deliver().level_kwh[0]
    assert level[5] == pytest.approx(6)
    assert level[6] < 6


def test_the_count_of_days_starts_with_a_run_and_is_carried_over():
    end = Run("stochastic", weekly_tank([100] * 4, trade=FLAT)).deliver().end
    assert unpack(State, pack(end)).last_full.time_s.tolist() == [MIDNIGHT.timestamp()]


def test_a_full_heating_that_is_overdue_is_reported():
    notes = DueRun("idle", weekly_tank([100] * 2), due_in_hours=1).deliver().notes
    assert notes == ["tank must be full every 7 days, and that is 1.0 hours overdue; it holds 6 kWh and heats at 2 kW."]


# A cap on the devices


def dimmed(*kw):
    return told(len(kw), devices_limit_kw={"home-0": kw})


@pytest.mark.parametrize(("strategy", "solver"), EVERY_KIND)
def test_a_dimming_order_caps_the_devices_beyond_the_pv_surplus_and_not_the_house(strategy, solver):
    sessions = visits(("ev", 0, 3, 20, 35.4))
    day = Day.of(car(), [100] * 3, load=[6, 1, 6], pv=[0, 2, 0], sessions=sessions, notices=dimmed(4.2, 4.2, np.inf))
    assert Run(strategy, day, solver=solver).deliver().energy_kwh[0] == pytest.approx([4.2, 5.2, 6], abs=0.01)


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_a_plan_shares_a_cap_among_the_devices_and_charges_ahead_of_it(strategy, solver):
    cars = joined(*(cell(name, capacity=60, charge=6, discharge=0) for name in "ab"))
    sessions = visits(("a", 0, 2, 20, 25), ("b", 0, 2, 20, 25))
    day = Day.of(fleet(evs=cars), [300, 10], load=3, sessions=sessions, notices=dimmed(np.inf, 4.2))
    run = Run(strategy, day, solver=solver)
    assert run.plan.energy_kwh.sum(0) == pytest.approx([5.8, 4.2], abs=0.03)
    assert run.deliver().energy_kwh.sum(0) == pytest.approx([5.8, 4.2], abs=0.03)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_the_solvers_bound_each_other_under_caps_and_peak_hours(seed):
    days = random_days(seed, 2)
    problem = problem_of(days[0], Either(tuple(days)))
    rng = np.random.default_rng(seed)
    shape = (len(problem.sites), 1, problem.shape[1])
    sites = replace(
        problem.sites,
        devices_limit_kwh=np.where(rng.random(shape) < 0.5, problem.step_hours, np.inf),
        in_peak_hours=(rng.random(shape) < 0.5).astype(float),
        peak_eur_per_kwh=np.full(shape[0], 0.3),
    )
    problem = replace(problem, sites=sites)
    fast, general = (solve(problem, solver, Stop()) for solver in ("fast", "general"))
    for solution in fast, general:
        result = replay(problem, solution.schedule)
        assert result.breach_kwh < 1e-4
        assert result.cost_eur == pytest.approx(solution.cost_eur, abs=1e-4)
    assert fast.lower_bound_eur <= general.cost_eur + 1e-5
    assert general.lower_bound_eur <= fast.cost_eur + 1e-5


# Charges


def test_spot_factors_scale_the_price_of_each_direction_and_bear_vat_on_imports():
    charges = charged(vat=0.2, import_spot_factor=1.5, export_spot_factor=0.9)
    day = Day.of(fleet(charges="c"), [200, 200], load=[2, 0], pv=[0, 3], charges=charges)
    assert Run("idle", day).settle().figures["other_eur"] == pytest.approx(2 * (0.1 + 0.2 * 0.3) + 3 * 0.02)


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_a_spot_factor_makes_a_spread_worth_a_cycle(strategy, solver):
    def energy(factor):
        site = fleet(batteries=cell(capacity=2, cycle_eur=0.2, exponent=1), charged=0, charges="c")
        day = Day.of(site, [100, 180], load=3, charges=charged(import_spot_factor=factor))
        return Run(strategy, day, solver=solver).plan.energy_kwh[0]

    assert energy(1) == pytest.approx([0, 0], abs=0.02)
    assert energy(2) == pytest.approx([2, -2], abs=0.02)


def test_a_premium_stops_below_a_price_of_zero():
    charges = charged(on_export=-0.08, premium_stops_at_negative_prices=True)
    day = Day.of(fleet(charges="c"), [50, 0, -1], pv=1, charges=charges)
    assert Run("idle", day).settle().figures["other_eur"] == pytest.approx(-0.16)


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
@pytest.mark.parametrize("stops", [False, True])
def test_pv_is_curtailed_at_a_negative_price_only_if_its_premium_stops(strategy, solver, stops):
    charges = charged(0.2, -0.08, premium_stops_at_negative_prices=stops)
    day = Day.of(fleet(charges="c", curtailable=True), [50, -20], pv=2, charges=charges)
    assert Run(strategy, day, solver=solver).deliver().curtailed_kwh[0] == pytest.approx([0, 2 * stops], abs=0.01)


def peak_from_two_to_four():
    return charged(peak_eur_per_kw_month=4, peak_periods=(RatePeriod(None, minutes=((120, 240),)),))


def test_only_imports_in_the_peak_hours_raise_the_peak():
    run = Run("idle", Day.of(fleet(charges="c"), [0] * 4, load=[9, 1, 2, 3], charges=peak_from_two_to_four()))
    assert run.settle().figures["other_eur"] == pytest.approx(4 * 3)
    assert run.deliver().end.peaks.kw == pytest.approx([3])


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_a_car_charges_outside_the_peak_hours_though_they_are_cheaper(strategy, solver):
    site = fleet(evs=cell("ev", capacity=60, charge=11, discharge=0), charges="c")
    day = Day.of(site, [110, 100, 90, 90], sessions=visits(("ev", 0, 4, 20, 30)), charges=peak_from_two_to_four())
    assert Run(strategy, day, solver=solver).deliver().energy_kwh[0] == pytest.approx([0, 10, 0, 0], abs=0.1)
