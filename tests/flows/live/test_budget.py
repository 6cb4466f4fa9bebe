import threading

import pandas as pd
import pytest

from flows.live.live_run import Budget
from flows.runtime.executor import call_with_timeout
from storage.settings.operations import OperationsSettings


@pytest.mark.parametrize(("start", "minutes"), [("10:00", 45), ("11:20", 25), ("11:50", 5), ("12:30", 45)])
def test_the_budget_ends_before_gate_closure_however_late_the_run_starts(start, minutes):
    now = pd.Timestamp(f"2025-05-05 {start}", tz="Europe/Brussels")
    gate = pd.Timestamp("2025-05-05 12:00", tz="Europe/Brussels")
    operations = OperationsSettings()
    assert Budget.until_gate(operations, gate, now, 60 * operations.margin_minutes).seconds == 60 * minutes


def test_a_call_that_hangs_is_given_up():
    never = threading.Event()
    with pytest.raises(TimeoutError, match="so that the bid is in time"):
        call_with_timeout(0.01, never.wait)
    never.set()


def test_a_call_in_time_gives_its_result_or_its_error():
    assert call_with_timeout(60, int, "7") == 7
    with pytest.raises(ValueError, match="seven"):
        call_with_timeout(60, int, "seven")
