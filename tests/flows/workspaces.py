"""Small synthetic workspaces with quick forecasts, and the steps run on them without a flow."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.backtest.replay import replay_day
from flows.inputs.forecast import forecast_day
from flows.runtime.context import RunContext
from flows.synthetic import write_workspace
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace

DAY = date(2025, 5, 14)
QUICK = '\n[forecast]\nload_model = "naive"\npv_model = "naive"\nprice_model = "last_week"\nscenarios = 4\n'


def make(root, day=DAY, *, history=8, later=5, settings=QUICK, homes=4, **others):
    write_workspace(root, homes=homes, first_day=day - timedelta(history), days=history + later, **others)
    configure(root, settings)
    return root


def configure(root, text):
    with (root / "flexbid.toml").open("a") as file:
        file.write(text)


def edit(root, kind, change):
    """Rewrite the inbox's files of one kind."""
    for path in (root / "inbox" / kind).glob("*.parquet"):
        change(pd.read_parquet(path)).to_parquet(path, index=False)


def drop(root, kind, name, table):
    (root / "inbox" / kind).mkdir(exist_ok=True)
    table.to_parquet(root / "inbox" / kind / f"{name}.parquet", index=False)


def backfill(root, first=DAY, days=1, strategy="stochastic"):
    ingest_inbox(open_workspace(root))
    run, outcomes = RunContext(root, "backfill"), []
    for day in (first + timedelta(n) for n in range(days)):
        forecast_day(run, day)
        outcomes.append(replay_day(run, day, strategy))
    return outcomes


def table(root, name, **wanted):
    rows = pd.read_parquet(root / "lake" / name)
    for column, value in wanted.items():
        rows = rows[rows[column] == value]
    return rows.reset_index(drop=True)


def at(day, clock):
    return pd.Timestamp(f"{day} {clock}", tz="Europe/Amsterdam").tz_convert("UTC")


AUCTIONS = ("ida1", "ida2", "ida3")
TRADER = '[strategies.trader]\nintraday_auctions = ["ida1", "ida2", "ida3"]\n'


def with_intraday(root):
    """Adds the strategy `trader`, and synthetic intraday prices that swing about the day-ahead ones."""
    prices = pd.read_parquet(root / "inbox/prices")
    hour = pd.DatetimeIndex(prices.start).tz_convert("Europe/Amsterdam").hour
    for number, name in enumerate(AUCTIONS):
        swing = 25 * np.sin(np.arange(len(prices)) / (2.3 + number))
        rows = prices.assign(auction=name, price_eur_per_mwh=prices.price_eur_per_mwh + swing)
        rows = rows.drop(columns="available_at", errors="ignore")
        drop(root, "intraday", name, rows[hour >= 12 * (name == "ida3")])
    configure(root, TRADER)
    return root


def car_on_a_dynamic_tariff(root):
    """It comes on DAY at 18:00 for 22 kWh. Nights cost 50 EUR/MWh and days 100, but that night costs 400."""
    (root / "portfolio").mkdir(parents=True)
    (root / "inbox").mkdir()
    site = '[site]\nlatitude = 52.1\nlongitude = 5.1\ntimezone = "Europe/Amsterdam"\nstep_minutes = 60\n'
    (root / "flexbid.toml").write_text(f"{site}[tariff]\nimport_eur_per_kwh = 0\ndynamic = true\n{QUICK}")
    (root / "portfolio/homes.csv").write_text("home_id,import_limit_kw,export_limit_kw\nh,17,17\n")
    car = "device_id,home_id,capacity_kwh,charge_kw,discharge_kw,charge_efficiency\ncar,h,60,11,0,1\n"
    (root / "portfolio/evs.csv").write_text(car)
    night = DAY + timedelta(1)
    starts = pd.date_range(at(DAY - timedelta(9), "00:00"), periods=12 * 24, freq="h")
    local = starts.tz_convert("Europe/Amsterdam")
    price = np.where(local.hour < 7, np.where(local.date == night, 400.0, 50.0), 100.0)
    drop(root, "prices", "all", pd.DataFrame({"start": starts, "price_eur_per_mwh": price}))
    drop(root, "meters", "all", pd.DataFrame({"start": starts, "home_id": "h", "load_kwh": 0.5, "pv_kwh": 0.0}))
    stay = {"plug_in": [at(DAY, "18:00")], "plug_out": at(night, "07:00"), "arrival_kwh": 20, "departure_kwh": 42}
    drop(root, "sessions", "one", pd.DataFrame({"device_id": "car"} | stay))
    return root
