"""Hourly homes whose answers can be worked by hand. Their packs are lossless and all but free of wear."""

import numpy as np
import pandas as pd

from flows.inputs.forecast import forecast_day
from flows.live.bid import bid_day
from flows.live.plan import plan_day
from flows.runtime.context import RunContext
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace
from tests.flows.commands import flexbid
from tests.flows.workspaces import DAY, QUICK, at

FLAT = "[tariff]\nimport_eur_per_kwh = 0.30\nexport_eur_per_kwh = 0.05\n"
CHEAP_AT_DAWN = FLAT + '[[tariff.periods]]\nimport_eur_per_kwh = 0.10\nhours = ["04:00-07:00"]\n'
HOUR = pd.Timedelta("1h")
PACK = {"charge_efficiency": 1, "discharge_efficiency": 1, "price_eur": 100, "cycles_at_full_depth": 10000}


def today(clock, days=0):
    return at(DAY, clock) + pd.Timedelta(days=days)


class Site:
    """Its homes take 0.5 kW, and have readings until the day begins."""

    def __init__(self, root, settings=FLAT, sun_kw=0.0, **homes):
        self.root, homes = root, {"home_id": ["h"], "import_limit_kw": 17, "export_limit_kw": 17} | homes
        self.put("portfolio/homes", **homes)
        (root / "flexbid.toml").write_text(
            '[site]\nlatitude = 52.1\nlongitude = 5.1\ntimezone = "Europe/Amsterdam"\nstep_minutes = 60\n'
            f"{QUICK}{settings}"
        )
        self.history = pd.date_range(today("00:00", -9), today("00:00"), freq="h", inclusive="left")
        sun = np.where(self.history.tz_convert("Europe/Amsterdam").hour.isin(range(9, 17)), sun_kw, 0.0)
        for number, home in enumerate(homes["home_id"]):
            self.put(f"inbox/meters/history-{number}", start=self.history, home_id=home, load_kwh=0.5, pv_kwh=sun)

    def put(self, name, **columns):
        path = self.root / f"{name}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        one_row = all(np.ndim(values) == 0 for values in columns.values())
        pd.DataFrame(columns, index=[0] if one_row else None).to_csv(path, index=False)
        return self

    def battery(self, **columns):
        rated = {
            "device_id": "b",
            "capacity_kwh": 10,
            "initial_kwh": 5,
            "min_kwh": 0,
            "charge_kw": 5,
            "discharge_kw": 5,
        }
        return self.put("portfolio/batteries", **{"home_id": "h"} | PACK | rated | columns)

    def car(self, **columns):
        rated = {"device_id": "car", "capacity_kwh": 60, "charge_kw": 11, "discharge_kw": 0}
        return self.put("portfolio/evs", **{"home_id": "h"} | PACK | rated | columns)

    def session(self, plug_in, plug_out, arrival_kwh, departure_kwh, **more):
        times = {"plug_in": today(plug_in), "plug_out": today(plug_out)}
        levels = {"arrival_kwh": arrival_kwh, "departure_kwh": departure_kwh}
        return self.put("inbox/sessions/today", device_id="car", **times | levels | more)

    def level(self, time, device_id, level_kwh):
        return self.put(f"inbox/levels/{time.value}", time=time, device_id=device_id, level_kwh=level_kwh)

    def reading(self, clock, minutes=60, **kw):
        start, kwh = today(clock), {name.replace("_kw", "_kwh"): value * minutes / 60 for name, value in kw.items()}
        end = start + pd.Timedelta(minutes=minutes)
        return self.put(f"inbox/meters/{start.value}", start=start, end=end, home_id="h", **kwh)

    def bid(self, strategy="stochastic", plan=True):
        ingest_inbox(open_workspace(self.root))
        run = RunContext(self.root, "live", today("10:00", -1))
        forecast_day(run, DAY)
        assert bid_day(run, DAY, strategy).fallback == ""
        assert not plan or plan_day(RunContext(self.root, "live", today("14:00", -1)), DAY, strategy)
        return self

    def dispatch(self, clock, *more):
        return flexbid("-w", self.root, "dispatch", "--now", today(clock).isoformat(), *more)

    def kw(self, clock, name):
        """Of a device, or of a kind."""
        rows = self.dispatch(clock).table
        return rows.power_kw[(rows.device_id == name) | (rows.kind == name)].sum()
