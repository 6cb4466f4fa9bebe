"""The strategies from published studies, and the microgrid, give the results of the last release."""

import pytest

from tests.compatibility.snapshots import assert_case_is_unchanged, needs_recorded_kernels


@pytest.mark.slow
@needs_recorded_kernels
@pytest.mark.parametrize("case", ["studies", "microgrid"])
def test_results_and_stored_names_are_unchanged(case, tmp_path):
    assert_case_is_unchanged(case, tmp_path)
