"""The commands that hand data to other tools: export and solve."""

import argparse
import sys
from pathlib import Path

from flows.cli.arguments import Commands, add_mode, add_now, add_strategy, day, parsed


def register(commands: Commands) -> None:
    parser = commands.add("export", export, "print a table's current rows as CSV, or a bid for a trading desk")
    text = "a result such as bids or evaluations, an input such as meters, or desk for the bid in MW"
    parser.add_argument("table", metavar="TABLE", help=text)
    parser.add_argument("--day", type=day, metavar="D", help="one delivery day (default: all; for desk, the next)")
    add_strategy(parser, default="all; for desk, the one that drives the devices")
    add_now(parser)
    add_mode(parser, default="both; for desk, live first")
    parser.add_argument("--format", choices=("csv", "json"), default="csv", help="json is for desk only")
    auctions = ("day-ahead", "ida1", "ida2", "ida3")
    parser.add_argument("--auction", choices=auctions, help="for desk only (default: day-ahead)")

    parser = commands.add("solve", solve, "schedule one case, with no workspace")
    parser.add_argument("case", type=Path, metavar="CASE.json", help="the scenarios and the devices")
    parser.add_argument("out", type=Path, metavar="OUT", help="the folder for result.json and plan.parquet")
    parser.add_argument("--solver", choices=("fast", "general"), default="fast", help="default: fast")
    share = parsed(float, lambda value: 0 < value < 1, "a share between 0 and 1; 1 % is 0.01")
    parser.add_argument("--gap", type=share, help="stop at this proven share of the value of flexibility, as 0.01")


def export(arguments: argparse.Namespace) -> None:
    if arguments.table == "desk":
        return _export_desk(arguments)
    from flows.report.export import export_csv
    from storage.errors import InputError

    if arguments.auction:
        raise InputError("--auction is for `flexbid export desk` only.")
    call = (arguments.workspace, arguments.table, arguments.day, arguments.strategy, arguments.mode, arguments.format)
    sys.stdout.writelines(export_csv(*call))


def _export_desk(arguments: argparse.Namespace) -> None:
    from flows.day.parameters import clock
    from flows.live.desk import hand_over
    from flows.runtime.runner import Runner
    from storage.workspace import open_workspace

    site = open_workspace(arguments.workspace)
    choice = (arguments.day, arguments.strategy, arguments.mode, arguments.format)
    now, auction = clock(site, arguments.now), arguments.auction or "day-ahead"
    sys.stdout.write(hand_over(site, *choice, now, Runner(sys.stderr).warn, auction))


def solve(arguments: argparse.Namespace) -> None:
    from flows.backtest.solve import solve_case

    print(solve_case(arguments.case, arguments.out, arguments.solver, arguments.gap))
