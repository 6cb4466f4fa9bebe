from datetime import date

import pandas as pd
import pytest

from flows.report import artifacts
from flows.report.charts import merit_order
from flows.runtime.context import RunContext
from tests.flows.commands import FIRST, append_settings, flexbid, small_workspace

QUICK = """
[forecast]
load_model = "naive"
pv_model = "naive"
price_model = "last_week"
scenarios = 4
[strategies.pool]
base = "adp"
adp = { sweeps = 1 }
[planning.swarm]
optimizer = "particle"
evaluations = 500
"""


@pytest.mark.slow
def test_a_backfill_exports_and_charts_the_table_of_the_strategy_that_made_one(tmp_path):
    root, day = small_workspace(tmp_path), date.fromisoformat(FIRST)
    append_settings(root, QUICK)
    flexbid("-w", root, "backfill", FIRST, FIRST, "--strategy", "pool,swarm", "--no-prefect")

    table = flexbid("-w", root, "export", "flexibility").table
    assert set(table.strategy) == {"pool"}
    assert table.start.nunique() == 24
    assert (table.groupby(["start", "direction"]).cost_eur_per_mwh.diff().dropna() > 0).all()
    decisions = flexbid("-w", root, "export", "decisions").table.set_index("strategy")
    assert (decisions.rounds["pool"], decisions.solver["swarm"]) == (1, "particle")

    published = artifacts.settled_day(RunContext(root, "backfill", None), day, ["pool", "swarm"], with_chart=True)
    (chart,) = (each for each in published if each.key.startswith("flexibility"))
    assert chart.key == f"flexibility-backfill-{FIRST}-pool"
    assert "data:image/png" in chart.markdown


def test_each_block_is_drawn_at_its_place_in_the_merit_order():
    offers = pd.DataFrame(
        {
            "start": pd.Timestamp("2025-06-01 22:00", tz="UTC"),
            "energy_kwh": [1.0, 5, -3],
            "cumulative_kwh": [1.0, 6, -3],
            "cost_eur_per_mwh": [-7.0, 13, 13],
            "activated_kwh": [1.0, 2, 0],
        }
    )
    (blocks,) = merit_order(offers, "Europe/Paris", 60).axes[0].collections
    assert [tuple(path.get_extents().intervaly) for path in blocks.get_paths()] == [(0, 1), (1, 6), (-3, 0)]
    assert list(blocks.get_array()) == [-7, 13, 13]
