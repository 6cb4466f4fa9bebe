"""Bills, hardware and heat pumps, each on a day small enough to work by hand."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from forecasting.scenarios.types import Draws
from optimization.devices import Devices
from optimization.fleet import Peaks
from optimization.market.procurement import RatePeriod, Tariff
from optimization.market.terms import Charges
from tests.optimization.days import MIDNIGHT, Day, Run, cell, fleet, tank, visits, with_devices

SOLVERS = ["fast", "general"]
PLANNERS = [("stochastic", "fast"), ("stochastic", "general"), ("hindsight", "fast")]
JUNE = 12 * 2025 + 5


def charged(on_import=0.0, on_export=0.0, periods=(), **others):
    return {"c": Charges(Tariff("UTC", on_import, on_export, periods), **others)}


def told(steps, **values):
    starts = pd.date_range(MIDNIGHT, periods=steps, freq="h")
    return {name: pd.DataFrame(columns, starts) for name, columns in values.items()}


def test_vat_is_on_the_fee_and_the_price_of_imports_and_the_export_fee_is_apart():
    day = Day.of(fleet(charges="c"), [200, 200], load=[2, 0], pv=[0, 3], charges=charged(0.1, 0.02, vat=0.21))
    assert Run("idle", day).settle().figures["other_eur"] == pytest.approx(2 * (0.1 + 0.21 * 0.3) + 3 * 0.02)


def test_a_period_changes_only_the_fee_that_it_states_and_only_from_its_first_day():
    periods = (
        RatePeriod(0.3, minutes=((60, 120),)),
        RatePeriod(None, first_day=date(2025, 6, 3), export_eur_per_kwh=0.05),
    )
    starts = pd.DatetimeIndex(["2025-06-02 00:00", "2025-06-02 01:00", "2025-06-03 01:00"], tz="UTC")
    rates = Tariff("UTC", 0.1, 0.01, periods).rates(starts, 1, np.zeros(3))
    assert np.array(rates) == pytest.approx(np.array([[0.1, 0.3, 0.3], [0.01, 0.01, 0.05]]))


@pytest.mark.parametrize(("month", "so_far", "rise"), [(JUNE, 0, 3.5), (JUNE, 5, 1), (JUNE, 7, 0), (JUNE - 1, 7, 3.5)])
def test_a_day_pays_only_what_it_adds_to_its_months_peak_above_the_floor(month, so_far, rise):
    peak = charged(peak_eur_per_kw_month=4, peak_floor_kw=2.5)
    run = Run("idle", Day.of(fleet(charges="c"), [0] * 4, load=[0.5, 1.5, 0.2, 0], hours=0.25, charges=peak))
    run.start = replace(run.start, peaks=Peaks(month, run.day.fleet.homes.ids, np.array([so_far], float)))
    assert run.settle().figures["other_eur"] == pytest.approx(4 * rise)
    assert run.deliver().end.peaks.kw == pytest.approx([max(6, so_far * (month == JUNE))])


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_under_a_peak_charge_a_car_charges_evenly_though_one_hour_is_cheaper(strategy, solver):
    site = fleet(evs=cell("ev", capacity=60, charge=11, discharge=0), charges="c")
    day = Day.of(
        site, [100, 90, 100, 100], sessions=visits(("ev", 0, 4, 20, 32)), charges=charged(peak_eur_per_kw_month=4)
    )
    assert Run(strategy, day, solver=solver).deliver().energy_kwh[0] == pytest.approx([3] * 4, abs=0.2)


def test_a_car_that_no_plan_foresaw_raises_the_peak_no_more_than_it_must():
    site = fleet(evs=cell("ev", capacity=60, charge=11, discharge=0), charges="c")
    foreseen = Day.of(site, [100] * 4, load=1, charges=charged(peak_eur_per_kw_month=4))
    done = Run("stochastic", foreseen).deliver(replace(foreseen, sessions=visits(("ev", 0, 4, 20, 32))))
    assert done.unserved_kwh.sum() == pytest.approx(0, abs=1e-9)
    assert done.flow_kwh.max() == pytest.approx(4, abs=0.35)


@pytest.mark.parametrize("price", [100, 300, 700])
def test_a_car_is_full_though_unforeseen_load_takes_its_last_hour_past_the_peak(price):
    site = fleet(evs=cell("ev", capacity=60, charge=11, discharge=0), charges="c")
    charges, sessions = charged(0.1, peak_eur_per_kw_month=4), visits(("ev", 0, 4, 20, 32))
    foreseen = Day.of(site, [price] * 4, load=1, sessions=sessions, charges=charges)
    done = Run("stochastic", foreseen).deliver(
        Day.of(site, [price] * 4, load=[1, 1, 1, 3], sessions=sessions, charges=charges)
    )
    assert done.unserved_kwh.sum() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_an_export_rate_above_the_import_rate_is_used(strategy, solver):
    tariff = Tariff("UTC", 0.25, export_follows_market=True)
    day = Day.of(fleet(batteries=cell(), charged=10), [80, 1000, 80], load=0.5, trade=tariff)
    assert Run(strategy, day, solver=solver).deliver().flow_kwh[0, 1] == pytest.approx(-4.5, abs=0.02)


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_a_battery_gives_only_what_the_roof_leaves_of_their_inverter(strategy, solver):
    site = with_devices(fleet(batteries=cell(), charged=10), inverter_kw=5)
    done = Run(strategy, Day.of(site, [900, 900, 10, 10], pv=[4, 6, 0, 0]), solver=solver).deliver()
    assert done.energy_kwh[0, :2] == pytest.approx([-1, 0], abs=0.01)


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_a_battery_banned_from_the_grid_takes_only_sun_that_is_not_curtailed(strategy, solver):
    site = with_devices(fleet(batteries=cell(), charged=0, curtailable=True), grid_charging=False)
    done = Run(strategy, Day.of(site, [-50, -50, 900], pv=[0, 3, 0]), solver=solver).deliver()
    assert done.energy_kwh[0] == pytest.approx([0, 3, -3], abs=0.03)
    assert done.energy_kwh[0, 1] + done.curtailed_kwh[0, 1] <= 3 + 1e-9


@pytest.mark.parametrize(("strategy", "solver"), PLANNERS)
def test_a_battery_banned_from_export_covers_only_its_homes_load(strategy, solver):
    site = with_devices(fleet(batteries=cell(), charged=10), grid_export=False)
    done = Run(strategy, Day.of(site, [900, 10, 10], load=2, pv=[3, 0, 0]), solver=solver).deliver()
    assert done.flow_kwh[0, 0] == pytest.approx(-3, abs=0.02)


@pytest.mark.parametrize("strategy", ["idle", "self-consumption", "stochastic", "hindsight", "adp"])
def test_every_strategy_holds_a_roof_back_to_its_export_limit_and_bids_that(strategy):
    site = fleet(curtailable=True)
    site = replace(site, homes=replace(site.homes, export_limit_kw=np.ones(1)))
    run = Run(strategy, Day.of(site, [80, 80], load=0.5, pv=[5, 1]))
    assert run.deliver().flow_kwh[0] == pytest.approx([-1, -0.5])
    assert run.commitment.position_kwh == pytest.approx([-1, -0.5], abs=1e-4)


@pytest.mark.parametrize(("strategy", "flow"), [("idle", 6), ("self-consumption", 1), ("stochastic", 4.2)])
def test_all_but_idle_help_to_hold_a_grid_operators_limit(strategy, flow):
    dimmed = told(3, import_limit_kw={"home-0": [4.2, np.inf, np.inf]})
    day = Day.of(fleet(batteries=cell(cycle_eur=1), charged=5), [10, 300, 300], load=[6, 0, 0], notices=dimmed)
    assert Run(strategy, day).deliver().flow_kwh[0, 0] == pytest.approx(flow)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_heat_pump_heats_ahead_where_the_price_over_the_cop_is_lowest(solver):
    pump = Devices.of(["pump"], capacity_kwh=12, charge_kw=3, charge_efficiency=3, gain_per_k=0.1, draw="heat_pump_kwh")
    day = Day.of(fleet(tanks=pump, heated=0), [120, 100, 300, 300], load=0)

    class Weather(Day):
        def scenarios(self, kind, count=None, models=None):
            need = Draws(("home-0",), np.array([[[0, 0, 2.0, 2.0]]]), np.zeros((1, 0, 4)))
            return replace(
                super().scenarios(kind), draws={"heat_pump_kwh": need}, temperature_c=np.array([17, -3, 7, 7.0])
            )

    day = Weather(**vars(day))
    assert Run("idle", day).deliver().energy_kwh[0] == pytest.approx([0, 0, 2, 2])
    # The COPs are 4, 2, 3 and 3. The 12 kWh of heat cost 30 EUR/MWh in the first hour, and 50 in the second.
    done = Run("stochastic", day, solver=solver).deliver()
    assert (done.energy_kwh[0, 0], done.level_kwh[0, 0]) == pytest.approx((3, 12), abs=0.05)
    assert done.unserved_kwh.sum() == 0


@pytest.mark.parametrize("strategy", ["stochastic", "hindsight"])
def test_a_car_is_full_when_it_is_due_though_it_stays_for_cheaper_hours(strategy):
    sessions = visits(("ev", 0, 4, 20, 30)).assign(ready_by=MIDNIGHT + pd.Timedelta(hours=2))
    day = Day.of(fleet(evs=cell("ev", capacity=30, charge=6, discharge=0)), [200, 100, 10, 10], sessions=sessions)
    assert Run(strategy, day).deliver().energy_kwh[0] == pytest.approx([4, 6, 0, 0], abs=1e-4)


def test_a_car_that_is_past_due_and_short_goes_on_charging():
    sessions = visits(("ev", 0, 4, 20, 35)).assign(ready_by=MIDNIGHT + pd.Timedelta(hours=1))
    day = Day.of(fleet(evs=cell("ev", capacity=35, charge=6, discharge=0)), [100, 400, 400, 10], sessions=sessions)
    assert Run("stochastic", day).deliver().energy_kwh[0] == pytest.approx([6, 6, 3, 0])


@pytest.mark.parametrize("strategy", ["self-consumption", "stochastic", "hindsight"])
def test_a_device_out_of_service_does_nothing_and_the_bid_knows(strategy):
    out = told(3, out_of_service={"battery": [True, True, True]})
    run = Run(strategy, Day.of(fleet(batteries=cell()), [10, 500, 10], load=1, notices=out))
    assert run.deliver().energy_kwh[0].tolist() == [0, 0, 0]
    assert run.commitment.position_kwh == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("strategy", ["stochastic", "hindsight"])
def test_devices_that_their_owner_holds_follow_their_own_rules_and_the_bid_knows(strategy):
    held = told(3, held={"battery": [True] * 3, "tank": [True] * 3})
    day = Day.of(fleet(batteries=cell(), tanks=tank(), heated=3), [500, 10, 10], load=1, notices=held)
    run = Run(strategy, day)
    assert run.deliver().energy_kwh == pytest.approx(np.array([[-3, -2, 0], [2, 1, 0]]))
    assert run.commitment.position_kwh == pytest.approx([0, 0, 1], abs=1e-5)
