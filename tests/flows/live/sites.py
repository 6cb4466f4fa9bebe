"""A site whose books can be worked by hand: one home that takes 0.5 kW, with a lossless battery."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from tests.flows.commands import flexbid, replace_in
from tests.flows.workspaces import QUICK, at

DAY = date(2025, 3, 12)
EVE, NEXT, LATER = (DAY + timedelta(n) for n in (-1, 1, 2))
SETTINGS = f"""
[site]
latitude = 52.1
longitude = 5.1
timezone = "Europe/Amsterdam"
step_minutes = 60
[market]
zone = "NL"
import_fee_eur_per_kwh = 0.0
[operations]
workers = 1
{QUICK}
[planning]
"""
BATTERIES = (
    "device_id,home_id,capacity_kwh,initial_kwh,charge_kw,discharge_kw,charge_efficiency,discharge_efficiency,"
    "price_eur,cycles_at_full_depth,aging_exponent\nb,h,10,5,5,5,1,1,100,10000,1\n"
)


def hours(first, days=1):
    return pd.date_range(at(first, "00:00"), at(first + timedelta(days), "00:00"), freq="h", inclusive="left")


@dataclass
class Site:
    """Power costs 50 EUR/MWh until 06:00, and 150 after."""

    root: Path
    files: count = field(default_factory=count)

    @classmethod
    def make(cls, root, strategy="stochastic"):
        """With readings and prices until DAY begins."""
        (root / "portfolio").mkdir(parents=True)
        (root / "flexbid.toml").write_text(f'{SETTINGS}strategy = "{strategy}"\n')
        (root / "portfolio/homes.csv").write_text("home_id,import_limit_kw,export_limit_kw,joins_on\nh,17,17,\n")
        (root / "portfolio/batteries.csv").write_text(BATTERIES)
        site, past = cls(root), hours(DAY - timedelta(9), 9)
        site.meters(past)
        site.prices(past)
        return site

    def put(self, kind, **columns):
        (self.root / "inbox" / kind).mkdir(parents=True, exist_ok=True)
        ends = {"end": columns["start"] + pd.Timedelta(hours=1)} if "start" in columns else {}
        pd.DataFrame(columns | ends).to_csv(self.root / f"inbox/{kind}/{next(self.files):04}.csv", index=False)

    def meters(self, starts, load_kwh=0.5, home="h"):
        self.put("meters", start=starts, home_id=home, load_kwh=load_kwh, pv_kwh=0.0)

    def prices(self, starts, price=None):
        usual = np.where(starts.tz_convert("Europe/Amsterdam").hour < 6, 50, 150)
        self.put("prices", start=starts, price_eur_per_mwh=usual if price is None else price)

    def edit(self, old, new, file="flexbid.toml"):
        replace_in(self.root / file, old, new)

    def call(self, command, day, clock, *more, status=0):
        more = (*more, "--now", at(day, clock).isoformat(), *["--no-prefect"] * (command in ("run", "plan")))
        return flexbid("-w", self.root, command, *more, status=status)

    def table(self, name, day=None, strategy=None):
        if not (self.root / "lake" / name).exists():
            return pd.DataFrame(columns=["delivery_day", "strategy"])
        rows = pd.read_parquet(self.root / "lake" / name)
        rows = rows[rows["mode"] == "live"]
        rows = rows[rows.delivery_day == day] if day else rows
        return (rows[rows.strategy == strategy] if strategy else rows).reset_index(drop=True)

    def total_eur(self, day=DAY, strategy=None):
        return self.table("evaluations", day, strategy).total_eur.item()

    def planned(self, *more):
        self.call("run", EVE, "09:00", *more)
        self.prices(hours(DAY))
        self.call("plan", EVE, "16:00")
        return self

    def settled(self, *more):
        self.planned(*more).meters(hours(DAY))
        self.call("run", NEXT, "09:00", *more)
        return self
