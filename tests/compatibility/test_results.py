"""Bids, settlements and stored names equal those of the last release. cases.py says what each case runs."""

import shutil

import pytest

from tests.compatibility.snapshots import assert_case_is_unchanged, needs_recorded_kernels


@needs_recorded_kernels
@pytest.mark.parametrize(
    "case", ["auction", "general_solver", "intraday", "tariff", pytest.param("live", marks=pytest.mark.slow)]
)
def test_results_and_stored_names_are_unchanged(case, tmp_path):
    assert_case_is_unchanged(case, tmp_path)


@needs_recorded_kernels
def test_the_default_forecasts_are_unchanged(tmp_path):
    # Some models are fitted in single precision.
    assert_case_is_unchanged("forecasts", tmp_path, tolerance=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("mosquitto") is None, reason="Mosquitto is not on the PATH")
def test_the_controllers_records_are_unchanged(tmp_path):
    assert_case_is_unchanged("controller", tmp_path)
