import numpy as np
import pandas as pd
import pytest

from optimization.frequency import FcrResponse, responses_by_step, typical_response
from optimization.market.reserves import ReserveRules

RULES = ReserveRules()
STARTS = pd.date_range("2025-06-01", periods=2, freq="h", tz="UTC")


def readings(*minutes_and_hz):
    minutes, hz = zip(*minutes_and_hz, strict=True)
    return pd.DataFrame({"start": STARTS[0] + pd.to_timedelta(minutes, unit="min"), "frequency_hz": hz})


@pytest.mark.parametrize(
    ("frequency_hz", "x"), [(50.0, 0), (50.01, 0), (49.99, 0), (50.011, 0.055), (49.9, -0.5), (50.2, 1), (49.5, -1)]
)
def test_the_response_is_zero_in_the_deadband_and_full_at_200_millihertz(frequency_hz, x):
    assert FcrResponse.to(np.array([frequency_hz]), np.ones(1), RULES).mean == pytest.approx(x)


def test_a_reading_holds_until_the_next_also_across_steps():
    first, second = responses_by_step(readings((-5, 50.1), (15, 49.9), (90, 50.2)), STARTS, 1.0, RULES)
    assert first.mean == pytest.approx(0.25 * 0.5 - 0.75 * 0.5)
    assert second.mean == pytest.approx(-0.5 * 0.5 + 0.5 * 1)


def test_a_meter_near_zero_counts_the_response_in_both_directions():
    # Half of the time 4 kW × 0.5 flows in, and half of the time out.
    response = FcrResponse.to(np.array([50.1, 49.9]), np.ones(2), RULES)
    base_kw = np.array([0.0, 1.0, -1.0, 2.0, -3.0])
    assert response.counterflow(base_kw, np.full(5, 4.0)) == pytest.approx([1.0, 0.5, 0.5, 0, 0])
    assert response.counterflow(base_kw, np.zeros(5)) == pytest.approx(np.zeros(5))


def test_the_counterflow_equals_a_sum_over_the_readings():
    random = np.random.default_rng(1)
    frequency_hz = (50.005 + 0.03 * random.standard_normal(360)).round(3)
    deviation = frequency_hz - 50
    x = np.where(np.abs(deviation) < 0.0105, 0, deviation / 0.2)
    base_kw = random.uniform(-1, 1, 50)
    fcr_kw = random.uniform(0, 5, 50)
    power = base_kw[:, None] + fcr_kw[:, None] * x
    expected = np.minimum(power.clip(min=0).mean(1), -power.clip(max=0).mean(1))
    assert FcrResponse.to(frequency_hz, np.ones(360), RULES).counterflow(base_kw, fcr_kw) == pytest.approx(expected)


def test_the_typical_response_moves_no_energy_on_balance():
    assert typical_response(RULES).mean == pytest.approx(0)
