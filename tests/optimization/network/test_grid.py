import warnings
from dataclasses import replace

import numpy as np
import pytest

from flows.examples.microgrid import PEAK_LOAD_KW, PV_KW, portfolio
from tests.optimization.network.networks import grid


def test_the_voltage_drops_by_resistance_times_power_plus_reactance_times_reactive_power():
    flow = grid([(0, 1)], 2.0, 1.0, power_factor=0.8).flow(np.array([[50.0], [1000.0]]))
    assert flow.voltage_pu[:, 0] == pytest.approx([1, 1 - (2 * 1e6 + 1 * 0.75e6) / 10e3**2])
    assert (flow.line_kw.item(), flow.line_kvar.item()) == pytest.approx((1000, 750))
    assert flow.grid_kw[:, 0] == pytest.approx([1050, 0])


def test_in_a_ring_of_equal_lines_two_thirds_take_the_short_way():
    flow = grid([(0, 1), (0, 2), (1, 2)]).flow(np.array([[0.0], [900.0], [0.0]]))
    assert flow.line_kw[:, 0] == pytest.approx([600, 300, -300])


def test_a_feeder_between_two_grid_buses_is_fed_from_both_ends():
    feeder = grid([(0, 1), (1, 2)])
    feeder = replace(feeder, buses=replace(feeder.buses, grid=np.array([True, False, True])))
    assert feeder.flow(np.array([[0.0], [800.0], [0.0]])).grid_kw[:, 0] == pytest.approx([400, 0, 400])


def test_the_limits_are_passed_exactly_when_a_voltage_or_a_flow_is():
    ring = grid([(0, 1), (1, 2), (2, 3), (3, 0)], 3.0, limit_kw=1400.0, power_factor=0.9)
    demand = np.random.default_rng(0).uniform(-2500, 2500, (4, 300))
    flow, limits = ring.flow(demand), ring.limits
    off_band, overloaded = (abs(flow.voltage_pu - 1) > 0.05).any(0), (abs(flow.line_kw) > 1400).any(0)
    assert (off_band & ~overloaded).any() and (overloaded & ~off_band).any()
    assert ((limits.effect @ demand > limits.headroom_kw[:, None]).any(0) == off_band | overloaded).all()


def ac_flow(wires, demand_kw):
    """Voltages and the lines' flows in kW, by pandapower's AC solver on a base of 1 MVA.

    Its tables do not work with pandas 3, so its admittance matrix and its solver are called directly.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pandapower.pypower import idx_brch, idx_bus
        from pandapower.pypower.gausspf import gausspf
        from pandapower.pypower.makeYbus import makeYbus

    buses, lines, count = wires.buses, wires.lines, len(demand_kw)
    branch, base_ohm = np.zeros((len(lines.ids), idx_brch.branch_cols)), buses.nominal_kv[0] ** 2
    branch[:, idx_brch.F_BUS], branch[:, idx_brch.T_BUS], branch[:, idx_brch.BR_STATUS] = (
        lines.from_bus,
        lines.to_bus,
        1,
    )
    branch[:, idx_brch.BR_R], branch[:, idx_brch.BR_X] = lines.resistance_ohm / base_ohm, lines.reactance_ohm / base_ohm
    admittance, from_end, _ = makeYbus(1.0, np.zeros((count, idx_bus.bus_cols)), branch)
    injected = -demand_kw / 1000 * (1 + 1j * np.tan(np.arccos(buses.power_factor)))
    slack, controlled, others = np.split(np.arange(count), [1, 1])
    options = {"PF_TOL": 1e-6, "PF_MAX_IT_GS": 5000, "VERBOSE": 0}
    voltage, converged, _ = gausspf(admittance, injected, np.ones(count, complex), slack, controlled, others, options)
    assert converged
    return abs(voltage), 1000 * (voltage[lines.from_bus] * (from_end @ voltage).conj()).real


def six_buses():
    lines = portfolio()["lines"]
    ends = lines[["from_bus", "to_bus"]].to_numpy(int) - 1
    wires = grid(ends, lines.resistance_ohm.to_numpy(), lines.reactance_ohm.to_numpy(), kv=11.0, power_factor=0.95)
    peak, pv = (np.array([0, *sizes.values()], float) for sizes in (PEAK_LOAD_KW, PV_KW))
    return wires, 1.25 * peak, -2 * pv


def street():
    """A low-voltage feeder with two branches."""
    ends = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (2, 6), (6, 7), (7, 8)]
    return grid(ends, 0.03, 0.012, kv=0.4, power_factor=0.95), np.r_[0, np.full(8, 11.0)], np.r_[0, np.full(8, -11.0)]


@pytest.mark.parametrize("case", [street, six_buses])
def test_at_the_edges_of_the_voltage_band_the_voltages_are_within_half_a_percent_of_an_ac_power_flow(case):
    wires, *extremes = case()
    for demand in extremes:
        (voltage, line_kw), ours = ac_flow(wires, demand), wires.flow(demand[:, None])
        error = abs(ours.voltage_pu[:, 0] / voltage - 1).max()
        print(f"{case.__name__}: AC voltage {voltage[abs(voltage - 1).argmax()]:.3f} pu, error {error:.2%}")
        assert abs(voltage - 1).max() > 0.04
        assert error < 0.005
        assert ours.line_kw[:, 0] == pytest.approx(line_kw, abs=0.06 * abs(line_kw).max())
