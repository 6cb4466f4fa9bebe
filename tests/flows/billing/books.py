"""Live days written straight into the result tables, with flows that can be billed by hand. All are synthetic."""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from flexbid import Workspace
from storage.calendar import day_starts
from storage.snapshots import save_config_snapshot
from storage.workspace import open_workspace

SITE = '[site]\nlatitude = 52.1\nlongitude = 5.1\ntimezone = "Europe/Amsterdam"\n'
FIXED = "[retail.fixed]\nimport_eur_per_kwh = 0.30\nexport_eur_per_kwh = 0.05\n"
MARCH_31 = date(2025, 3, 31)
APRIL_1 = date(2025, 4, 1)
PRICE_EUR_PER_KWH = 0.1


@dataclass
class Books:
    root: Path

    @classmethod
    def make(cls, root, settings=FIXED, **homes):
        (root / "portfolio").mkdir(parents=True)
        (root / "flexbid.toml").write_text(SITE + settings)
        books = cls(root)
        books.homes(**homes)
        return books

    def homes(self, **columns):
        columns = {"home_id": ["a", "b"], "import_limit_kw": 17, "export_limit_kw": 17, "retail": "fixed"} | columns
        pd.DataFrame(columns).to_csv(self.root / "portfolio/homes.csv", index=False)

    def settle(self, day, steered, own_rule=None, aging_eur=0.0, fees_eur=0.0, strategy="stochastic", **evaluation):
        """`steered` and `own_rule` have each home's flows, from midnight on. The remaining steps are zero."""
        workspace = save_config_snapshot(open_workspace(self.root))
        starts = day_starts(workspace.settings.site, day)

        def write(table, rows):
            workspace.lake.write(table, pd.DataFrame(rows), day=day, mode="live", strategy=strategy)

        def write_homes(flows_table, costs_table, flows, aging_eur):
            flow_kwh = np.array([np.pad(each, (0, len(starts) - len(each))) for each in flows.values()], float)
            rows = {"start": np.tile(starts, len(flows)), "home_id": np.repeat(list(flows), len(starts))}
            write(flows_table, rows | {"flow_kwh": flow_kwh.ravel(), "curtailed_kwh": 0.0})
            costs = pd.DataFrame({"energy_eur": PRICE_EUR_PER_KWH * flow_kwh.sum(1)})
            costs = costs.assign(
                aging_eur=aging_eur, ev_aging_eur=0.0, unserved_eur=0.0, stock_eur=0.0, fees_eur=fees_eur
            )
            write(costs_table, costs.assign(total_eur=costs.sum(axis=1), home_id=list(flows)))
            return costs.sum().sum()

        totals = {
            "total_eur": write_homes("home_flows", "home_costs", steered, aging_eur),
            "own_rule_eur": write_homes("own_rule_flows", "own_rule_costs", own_rule or steered, 0.0),
        }
        write("settlements", {"start": starts, "price_eur_per_mwh": 1000 * PRICE_EUR_PER_KWH})
        write("decisions", [{"terms": workspace.terms, "shadow": evaluation.get("shadow", False)}])
        write("evaluations", [totals | {"fingerprint": repr((steered, own_rule))} | evaluation])

    def rest(self, first, last, homes="ab"):
        """Settle days on which nothing flows."""
        for offset in range((last - first).days + 1):
            self.settle(first + timedelta(offset), {home: [0] for home in homes})

    def statements(self, month="2025-03", **options):
        return Workspace(self.root).statements(month, **options).set_index("home_id")

    def page(self, row):
        return (self.root / "statements" / row["month"] / row["page"]).read_text(encoding="utf-8")
