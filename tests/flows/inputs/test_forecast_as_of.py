from flows.inputs.forecast import forecast_as_of, forecast_day
from flows.runtime.context import RunContext
from storage.ingest import ingest_inbox
from tests.flows.workspaces import DAY, at, make


def test_a_forecast_for_an_earlier_gate_sees_less_and_is_not_stored(tmp_path):
    context = RunContext(make(tmp_path, history=12), "backfill")
    ingest_inbox(context.open_workspace())

    before_the_readings = forecast_as_of(context, DAY, at("2025-05-13", "05:00"))
    at_the_gate = forecast_as_of(context, DAY, context.cutoff(DAY))

    assert not context.open_workspace().lake.days("forecasts", "backfill")
    assert before_the_readings.fingerprint != at_the_gate.fingerprint
    assert at_the_gate.fingerprint == forecast_day(context, DAY).fingerprint
