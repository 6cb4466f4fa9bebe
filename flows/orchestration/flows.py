"""The Prefect flows. Their tasks are in `flows.live` and `flows.backtest`, which `--no-prefect` runs too."""

from datetime import date, datetime
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import flow_run

from flows.backtest import backfill as past_days
from flows.backtest import demo as synthetic_days
from flows.live import daily
from flows.live.live_run import open_run
from flows.orchestration.ending import end_run
from flows.runtime.prefect.runner import PrefectRunner


def _daily_name() -> str:
    """Return a run's name with its delivery day, or with its scheduled start if the day cannot be worked out."""
    parameters = flow_run.parameters
    runner = PrefectRunner()
    try:
        day = open_run(runner, Path(parameters["workspace"]), parameters.get("day"), None, parameters.get("now")).day
    except Exception:  # The flow meets the same error, and reports it.
        return f"{flow_run.flow_name} at {runner.scheduled_start():%Y-%m-%d %H:%M} UTC"
    return f"{flow_run.flow_name} for {day}"


@flow(name="run", flow_run_name=_daily_name)
def run(workspace: Path, day: date | None = None, strategy: str | None = None, now: datetime | None = None) -> Any:
    """Ingest, forecast and bid for a day, and settle the earlier days.

    Args:
        workspace: The workspace's absolute path.
        day: The delivery day. By default the day after the run's scheduled start.
        strategy: By default the one in the settings.
        now: Sets the clock, for a rehearsal.
    """
    runner = PrefectRunner()
    return end_run(runner, daily.run(runner, workspace, day, strategy, now))


@flow(name="plan", flow_run_name=_daily_name)
def plan(workspace: Path, day: date | None = None, strategy: str | None = None, now: datetime | None = None) -> Any:
    """After the auction: write the setpoints for the cleared position and the true prices.

    Args:
        workspace: The workspace's absolute path.
        day: The delivery day. By default the day after the run's scheduled start.
        strategy: By default the one in the settings.
        now: Sets the clock, for a rehearsal.
    """
    runner = PrefectRunner()
    return end_run(runner, daily.plan(runner, workspace, day, strategy, now))


@flow(name="trade", flow_run_name="bid in {auction}")
def trade(
    workspace: Path, auction: str, day: date | None = None, strategy: str | None = None, now: datetime | None = None
) -> Any:
    """Plan on what is known now, and bid the change of the position in an intraday auction.

    Args:
        workspace: The workspace's absolute path.
        auction: ida1, ida2 or ida3.
        day: The delivery day. By default the one whose gate is on the day of the run's scheduled start.
        strategy: By default those that bid for the day.
        now: Sets the clock, for a rehearsal.
    """
    runner = PrefectRunner()
    return end_run(runner, daily.trade(runner, workspace, auction, day, strategy, now))


@flow(name="offer", flow_run_name="offer {market}")
def offer(
    workspace: Path, market: str, day: date | None = None, strategy: str | None = None, now: datetime | None = None
) -> Any:
    """Forecast a day, and offer its reserves in one market.

    Args:
        workspace: The workspace's absolute path.
        market: fcr or afrr.
        day: The delivery day. By default the day after the run's scheduled start.
        strategy: By default the one in the settings.
        now: Sets the clock, for a rehearsal.
    """
    runner = PrefectRunner()
    return end_run(runner, daily.offer(runner, workspace, market, day, strategy, now))


@flow(name="replan", flow_run_name="plan the rest of the day")
def replan(workspace: Path, strategy: str | None = None, now: datetime | None = None) -> Any:
    """Plan today again from the present step, if that is due.

    Args:
        workspace: The workspace's absolute path.
        strategy: By default those that bid for today.
        now: Sets the clock, for a rehearsal.
    """
    runner = PrefectRunner()
    return end_run(runner, daily.replan(runner, workspace, strategy, now))


@flow(name="backfill", flow_run_name="backfill {first} to {last}")
def backfill(workspace: Path, first: date, last: date, strategy: str | None = None, baselines: bool = False) -> Any:
    """Replay past days as they would have run, and compare the strategies.

    Args:
        workspace: The workspace's absolute path.
        first: The first delivery day.
        last: The last delivery day, which is included.
        strategy: A comma-separated list. By default the one in the settings.
        baselines: Also replay idle, self-consumption and hindsight. Without them there is no saving to report.
    """
    runner = PrefectRunner()
    return end_run(runner, past_days.backfill(runner, workspace, first, last, strategy, baselines=baselines))


@flow(name="demo", flow_run_name="demo on synthetic data")
def demo(workspace: Path) -> Any:
    """Generate a workspace, and backfill a few days of it."""
    runner = PrefectRunner()
    return end_run(runner, synthetic_days.demo(runner, workspace))
