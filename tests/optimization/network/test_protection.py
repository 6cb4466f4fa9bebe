import numpy as np
import pandas as pd
import pytest

from optimization.market.procurement import Tariff
from optimization.market.terms import Terms
from optimization.network.assets import AssetDispatch, NetworkState
from optimization.network.protection import AssetSetpoint, enforce_limits, follow_setpoint
from optimization.network.settlement import settle_network
from tests.optimization.network.networks import generators, grid, network, shiftable
from tests.optimization.problems import sites_of

LINE = grid([(0, 1)], limit_kw=10.0)


def one_step(net, load=0.0, pv=0.0, battery=0.0, tank=0.0, curtailable=True, export_limit=100.0):
    """Battery, tank, curtailment, generation, shifted and shed energy of an hour with one home."""
    energies = [np.array([battery]), np.array([tank]), np.zeros(0), np.zeros(1)]
    sites = sites_of(np.full((1, 1, 1), load), np.full((1, 1, 1), pv), (100, export_limit), curtailable)
    homes = [np.zeros(len(each), int) for each in energies]
    parts = enforce_limits(net, 1.0, None, sites, homes, energies, follow_setpoint(net, 1.0, 0, None, None))
    return [parts[i].sum() for i in (0, 1, 3, 4, 5, 6)]


def test_a_step_within_the_limits_is_left_alone():
    assert one_step(network(LINE, [1], 2), load=4, battery=3, tank=2) == [3, 2, 0, 0, 0, 0]


def test_on_an_overloaded_line_the_battery_gives_way_before_the_tank():
    assert one_step(network(LINE, [1], 2), load=6, battery=5, tank=2) == pytest.approx([2, 2, 0, 0, 0, 0])


def test_a_generator_starts_at_no_less_than_its_minimum_rather_than_shed_load():
    assert one_step(network(LINE, [1], 2, generators([1])), load=11) == pytest.approx([0, 0, 0, 2, 0, 0])


def test_load_is_shed_only_when_shiftable_load_is_off_and_the_generator_is_at_its_ramp():
    net = network(LINE, [1], 2, generators([1]), shiftable(2, [1]))
    assert one_step(net, load=17) == pytest.approx([0, 0, 0, 4, 0, 3])


def test_pv_is_curtailed_against_overvoltage_if_it_can_be():
    weak = network(grid([(0, 1)], 1.0, kv=0.4), [1], 2)  # 8 kW raise the voltage by 5 %
    assert one_step(weak, pv=11) == pytest.approx([0, 0, 3, 0, 0, 0])
    assert one_step(weak, pv=11, curtailable=False) == [0] * 6


def test_a_generator_that_is_told_to_stop_ramps_down_first():
    net, outputs = network(LINE, [1], 4, generators([1])), []
    state = NetworkState(net.generators.ids, np.array([10.0]), np.zeros(0))
    for step in range(4):
        state = net.after(state, follow_setpoint(net, 1.0, step, state, None), 1.0)
        outputs.append(state.output_kw.item())
    assert outputs == [6, 2, 0, 0]


def test_a_shiftable_load_that_was_held_back_catches_up_as_fast_as_it_may():
    net = network(LINE, [1], 4, loads=shiftable(4, [1]))
    state = NetworkState(net.generators.ids, np.zeros(0), np.array([1.0]))
    assert follow_setpoint(net, 1.0, 2, state, AssetSetpoint(np.zeros(0), np.array([6.0]))).shifted_kwh == [3]


def test_fuel_and_shedding_are_priced_and_a_passed_limit_is_named():
    net = network(LINE, [1], 3, generators([1]), shiftable(3, [1]))
    terms = Terms(pd.date_range("2025-01-01", periods=3, freq="h", tz="UTC"), 1.0, Tariff("UTC", 0.3))
    use = AssetDispatch(np.array([[0.0, 4, 2]]), np.array([[3.0, 1, 0]]), np.array([[0.0, 0, 0], [0, 0.5, 0]]))
    books = settle_network(net, terms.starts, terms.step_hours, None, np.array([[9.0, 9, 9]]), use)
    assert books.figures["fuel_eur"] == pytest.approx(6 * 0.2 + 2 * 0.1 + 0.5)
    assert books.figures["shedding_eur"] == pytest.approx(2 * 1 + 0.5 * 10)
    assert books.tables["line_flows"].power_kw.tolist() == pytest.approx([12, 5.5, 7])
    assert books.figures["steps_over_limit"] == 1
    assert books.notes[-1] == "The network passed limit_kw of line line-0 at 2025-01-01 00:00 UTC, by 2.00 kW."
