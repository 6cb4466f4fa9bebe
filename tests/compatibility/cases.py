"""Small synthetic workspaces, and the commands that are run on each.

Everything in this folder uses only the command line, the promised API and raw files, so that the same code runs on the
last release and on the working tree.
"""

import contextlib
import io
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from flows.cli import main
from flows.synthetic import write_workspace
from optimization.strategies.interface import Options

DAY = date(2025, 5, 14)
TIMEZONE = "Europe/Amsterdam"

ONE_WORKER = "[operations]\nworkers = 1\n"
NAIVE_FORECASTS = '[forecast]\nload_model = "naive"\npv_model = "naive"\nprice_model = "last_week"\nscenarios = 4\n'
TRADER = """
[strategies.trader]
intraday_auctions = ["ida1", "ida2", "ida3"]
block_orders = 4
replan_on = ["arrival", "prices"]
replan_at = ["16:00"]
"""
DYNAMIC_TARIFF = """
[tariff]
import_eur_per_kwh = 0.12
export_eur_per_kwh = 0.02
dynamic = true

[[tariff.periods]]
import_eur_per_kwh = 0.2
hours = ["17:00-21:00"]
"""
SMALL_SEARCHES = """
[planning.hull]
copies = 2
iterations = 3
[planning.adp]
sweeps = 1
trials = 10
[planning.swarm]
particles = 10
evaluations = 500
"""


def flexbid(root: Path, *arguments: object) -> str:
    """Run a command in this process, and return what it printed. It must succeed."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output):
        status = main(["-w", str(root), *map(str, arguments)])
    assert status == 0, output.getvalue()
    return output.getvalue()


def backfill(root: Path, strategies: str, first: date = DAY, days: int = 1) -> str:
    return flexbid(root, "backfill", first, first + timedelta(days - 1), "--strategy", strategies, "--no-prefect")


def run_at(root: Path, day: int, clock: str, *command: str) -> str:
    """Run a live command at a local time, `day` days after DAY."""
    return flexbid(root, *command, "--now", f"{DAY + timedelta(day)}T{clock}", "--no-prefect")


def dispatch_at(root: Path, day: int, clock: str) -> pd.DataFrame:
    return pd.read_csv(io.StringIO(flexbid(root, "dispatch", "--now", f"{DAY + timedelta(day)}T{clock}")))


def add_settings(root: Path, *sections: str) -> None:
    with (root / "flexbid.toml").open("a") as file:
        file.write("\n" + "\n".join(sections))


def set_planning(root: Path, line: str) -> None:
    """Add a line to `[planning]`, which TOML allows to be opened only once."""
    path = root / "flexbid.toml"
    if "[planning]\n" not in path.read_text():
        add_settings(root, "[planning]\n")
    path.write_text(path.read_text().replace("[planning]\n", f"[planning]\n{line}\n"))


def keep_recorded_defaults(root: Path) -> None:
    """State what docs/upgrade.md says restores the recorded release's bids. That release has no such key."""
    if hasattr(Options, "short_margin_eur_per_mwh"):
        set_planning(root, "short_margin_eur_per_mwh = 0")


def add_input(root: Path, kind: str, name: str, rows: pd.DataFrame) -> None:
    (root / "inbox" / kind).mkdir(exist_ok=True)
    rows.to_parquet(root / "inbox" / kind / f"{name}.parquet", index=False)


def write_homes(root: Path, homes: int = 4, **options) -> None:
    """Write a workspace with naive forecasts and eight days of history before DAY."""
    write_workspace(root, homes=homes, first_day=DAY - timedelta(8), days=14, **options)
    add_settings(root, ONE_WORKER, NAIVE_FORECASTS)
    keep_recorded_defaults(root)


def add_peak_charge(root: Path) -> None:
    path = root / "flexbid.toml"
    peak_charge = "[charges.flat]\npeak_eur_per_kw_month = 4\npeak_floor_kw = 2.5"
    path.write_text(path.read_text().replace("[charges.flat]", peak_charge))


def add_intraday(root: Path) -> None:
    """Add the strategy `trader`, and intraday prices that swing around the day-ahead prices."""
    prices = pd.read_parquet(root / "inbox/prices").drop(columns="available_at", errors="ignore")
    hour = pd.DatetimeIndex(prices.start).tz_convert(TIMEZONE).hour
    for number, (auction, first_hour) in enumerate({"ida1": 0, "ida2": 0, "ida3": 12}.items()):
        swing = 25 * np.sin(np.arange(len(prices)) / (2.3 + number))
        rows = prices.assign(auction=auction, price_eur_per_mwh=prices.price_eur_per_mwh + swing)
        add_input(root, "intraday", auction, rows[hour >= first_hour])
    add_settings(root, TRADER)


def auction(root: Path) -> None:
    """Two days on the day-ahead market, with every kind of device, fees and peak charges."""
    write_homes(root, homes=6, charges=True, heat_pump_share=0.5)
    add_peak_charge(root)
    add_settings(root, "[strategies.averse]\nrisk_weight = 0.5\nreport_vss = true\nlate_measurements = true\n")
    backfill(root, "idle,self-consumption,deterministic,stochastic,averse,hindsight", days=2)


def general_solver(root: Path) -> None:
    write_homes(root, homes=3, heat_pump_share=0.5)
    add_settings(root, '[strategies.exact]\nsolver = "general"\n')
    backfill(root, "exact")


def intraday(root: Path) -> None:
    """A backfill of the intraday auctions, with block orders and replanning."""
    write_homes(root)
    add_intraday(root)
    backfill(root, "trader")


def tariff(root: Path) -> None:
    """A dynamic tariff in quarter-hours, backfilled and live."""
    write_homes(root, homes=3, step_minutes=15)
    add_settings(root, DYNAMIC_TARIFF)
    backfill(root, "self-consumption,stochastic")
    run_at(root, -1, "13:15", "run")
    run_at(root, 0, "13:15", "run")
    run_at(root, 1, "10:00", "run")


def live(root: Path) -> dict[str, pd.DataFrame]:
    """One live day from its bid to its settlement, with a shadow strategy. Returns what `dispatch` printed."""
    write_homes(root, charges=True, heat_pump_share=0.5)
    add_intraday(root)
    set_planning(root, 'strategy = "trader"')
    strategies = ("--strategy", "trader,idle")
    run_at(root, -1, "10:00", "run", *strategies)
    run_at(root, -1, "13:15", "plan", *strategies)
    run_at(root, -1, "14:30", "trade", "ida1")
    run_at(root, -1, "21:30", "trade", "ida2")
    run_at(root, 0, "00:00", "replan")
    setpoints = [dispatch_at(root, 0, "03:20")]
    run_at(root, 0, "09:30", "trade", "ida3")
    run_at(root, 0, "10:00", "run", *strategies)
    run_at(root, 0, "11:00", "replan")
    run_at(root, 0, "16:00", "replan")
    setpoints.append(dispatch_at(root, 0, "19:00"))
    run_at(root, 1, "10:00", "run", *strategies)
    return {"dispatch": pd.concat(setpoints, ignore_index=True)}


def forecasts(root: Path) -> None:
    """A day on the default forecast models, which are fitted on five weeks."""
    write_workspace(root, homes=3, first_day=DAY - timedelta(35), days=38, seed=1, heat_pump_share=0.5)
    add_settings(root, ONE_WORKER)
    keep_recorded_defaults(root)
    backfill(root, "stochastic")


def controller(root: Path) -> None:
    """A day of simulated homes, controlled over MQTT. It needs Mosquitto."""
    source = root.with_name(f"{root.name}-source")
    write_homes(source, heat_pump_share=0.5)
    flexbid(source, "simulate", DAY, root, "--interval", 900)


def studies(root: Path) -> None:
    """The four strategies from published studies, and the `paper` variant."""
    write_homes(root)
    add_settings(root, SMALL_SEARCHES)
    backfill(root, "robust,hull,adp,swarm,paper", days=2)


def microgrid(root: Path) -> None:
    flexbid(root, "init", "--example", "microgrid")
    path = root / "flexbid.toml"
    settings = path.read_text().replace("[forecast]\n", NAIVE_FORECASTS)
    path.write_text(settings.replace("[planning.hull]\n", "[planning.hull]\ncopies = 1\niterations = 3\n"))
    add_settings(root, ONE_WORKER)
    backfill(root, "idle,deterministic,hull", first=date(2025, 7, 7))


CASES = {
    case.__name__: case
    for case in (auction, general_solver, intraday, tariff, live, forecasts, controller, studies, microgrid)
}
