"""The commands about past days: backfill, forecast and report."""

import argparse
from pathlib import Path

from flows.cli.arguments import Commands, add_mode, add_no_prefect, add_range, add_strategy


def register(commands: Commands) -> None:
    parser = commands.add("backfill", backfill, "replay past days as they would have run, and compare strategies")
    add_range(parser)
    add_strategy(parser)
    add_no_prefect(parser)

    parser = commands.add("forecast", forecast, "make only the forecasts of past days, and print their scores")
    add_range(parser)
    parser.add_argument("--all-models", action="store_true", help="make and score every model, which is slower")

    parser = commands.add("report", report, "write the results as one self-contained HTML page")
    add_range(parser, optional=True)
    add_strategy(parser, default="all that are stored")
    add_mode(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: report.html in the workspace")
    parser.add_argument("--note", default="", metavar="TEXT", help="a caveat or a credit for the top of the page")


def backfill(arguments: argparse.Namespace) -> None:
    from flows.backtest.backfill import check_call
    from flows.cli.launch import launch

    call = {name: getattr(arguments, name) for name in ("workspace", "first", "last", "strategy")}
    check_call(**call)
    launch("flows.backtest.backfill:backfill", arguments.no_prefect, **call)


def forecast(arguments: argparse.Namespace) -> None:
    from flows.backtest.backfill import forecast_only
    from flows.runtime.runner import Runner

    forecast_only(Runner(), arguments.workspace, arguments.first, arguments.last, arguments.all_models)


def report(arguments: argparse.Namespace) -> None:
    from flows.day.parameters import split_names
    from flows.report.page import write_report

    strategies = split_names(arguments.strategy)
    page, statement = write_report(
        arguments.workspace, arguments.first, arguments.last, strategies, arguments.mode, arguments.out, arguments.note
    )
    print(f"The report: {page}")
    if statement:
        print(f"Each home's savings: {statement}")
