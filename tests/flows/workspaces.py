"""Small synthetic workspaces with quick forecasts, and the steps run on them without a flow."""

from datetime import date, timedelta

import pandas as pd

from flows.backtest.replay import replay_day
from flows.books.forecast import forecast_day
from flows.books.run import Run
from flows.synthetic import write_workspace
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace

DAY = date(2025, 5, 14)
QUICK = '\n[forecast]\nload_model = "naive"\npv_model = "naive"\nprice_model = "last_week"\nscenarios = 4\n'


def make(root, day=DAY, *, history=8, settings=QUICK, homes=4, **others):
    write_workspace(root, homes=homes, first_day=day - timedelta(history), days=history + 5, **others)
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
    run, outcomes = Run(root, "backfill"), []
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
