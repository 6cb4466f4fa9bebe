"""`flexbid demo`: synthetic homes, a backtest of a few days with the main strategies, and the report."""

from contextlib import AbstractContextManager
from datetime import date, timedelta
from functools import partial
from importlib import import_module
from pathlib import Path

from flows.backtest.backfill import backfill, check_call, plan_backfill_workers
from flows.backtest.warm_up import claim_folder, compile_solver
from flows.examples.synthetic import write_workspace
from flows.report.page import write_report
from flows.runtime.early_workers import HeadStart, early_workers
from flows.runtime.graph import Task
from flows.runtime.runner import FlowOutcome, Runner
from optimization.strategies.warm_up import warm_up_delivery
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace

HOMES = 12
HEAT_PUMP_SHARE = 1 / 3
FIRST = date(2025, 5, 5)
LAST = date(2025, 5, 9)
HISTORY_DAYS = 63
"""Days of data before the first, for the forecasts to learn from."""
DAYS_AFTER = 7
"""Days of data after the last, so that the user can try further days."""
STRATEGIES = "idle,self-consumption,deterministic,stochastic,hindsight"
SLOW_LIBRARIES = ("sklearn.tree", "pvlib")
"""The first forecast would import these."""


def demo(runner: Runner, workspace: Path) -> FlowOutcome:
    """Generate the demo's workspace, backtest it, and write its report."""
    root = workspace
    claim_folder(root)
    runner.info(
        f"The demo's {HOMES} homes, their charges, their weather and the prices are synthetic. They are in {root}."
    )
    runner.run_task("Generate and ingest synthetic data", generate, root)
    compilation = Task("Compile the solver", compile_solver, [root])
    report = HeadStart(partial(write_report, root, FIRST, LAST))
    outcome = backfill(runner, root, FIRST, LAST, STRATEGIES, compilation, after_replays=report.start)
    page = runner.run_task("Write the report", report).value.page
    runner.info("", f"The report, for a browser: {page}", f"The tables, as Parquet: {root / 'lake'}")
    return outcome


def prepared_workers(root: Path) -> AbstractContextManager[None]:
    """Do what the demo can do before its flow starts: generate its data, and start workers with all that they need."""
    generate(root)
    plan = plan_backfill_workers(*check_call(root, FIRST, LAST, STRATEGIES))
    return early_workers(plan, _load_libraries)


def _load_libraries() -> None:
    warm_up_delivery()
    for library in SLOW_LIBRARIES:
        import_module(library)


def generate(root: Path) -> None:
    """Write and ingest the synthetic workspace. One from an earlier demo is kept, with the user's changes."""
    if (root / "lake").exists():
        return
    first_day = FIRST - timedelta(HISTORY_DAYS)
    days = (LAST - first_day).days + 1 + DAYS_AFTER
    write_workspace(root, homes=HOMES, first_day=first_day, days=days, charges=True, heat_pump_share=HEAT_PUMP_SHARE)
    with (root / "flexbid.toml").open("a", encoding="utf-8") as settings:
        settings.write("\n[operations]\nworkers = 2  # more processes pay off on longer backfills\n")
    ingest_inbox(open_workspace(root))
