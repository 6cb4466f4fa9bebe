from datetime import timedelta

import pandas as pd

from flows.inputs.history import known_history
from storage.calendar import day_starts
from storage.ingest import ingest_inbox, ingest_table
from storage.workspace import open_workspace
from tests.flows.workspaces import DAY, make
from tests.gates import gate_closure


def test_a_regressor_that_always_comes_after_the_gate_is_not_missed_but_one_that_is_late_today_is(tmp_path):
    workspace = open_workspace(make(tmp_path, homes=1))
    ingest_inbox(workspace)
    for day in (DAY - timedelta(age) for age in range(4)):
        starts, gate = day_starts(workspace.settings.site, day), gate_closure(day)
        hours = {"load": -2, "exaa": 1 if day == DAY else -1, "wind": 6}
        rows = [
            pd.DataFrame({"start": starts, name: 1.0, "available_at": gate + timedelta(hours=h)})
            for name, h in hours.items()
        ]
        ingest_table(workspace, "regressors", pd.concat(rows), "test")
    regressors = known_history(workspace, DAY, gate_closure(DAY))[0].prices.regressors
    assert regressors.loc[day_starts(workspace.settings.site, DAY)[0]].notna().to_dict() == {
        "exaa": False,
        "load": True,
    }
