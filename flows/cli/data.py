"""The commands that exchange data with other tools: export and solve."""

import argparse
import sys
from pathlib import Path

from flows.cli.arguments import CommandRegistry, add_mode, add_now, add_strategy, checked_type, parse_day


def register(commands: CommandRegistry) -> None:
    parser = commands.add("export", export, "print a table's current rows as CSV, or a bid for a trading desk")
    parser.add_argument(
        "table",
        metavar="TABLE",
        help="a result such as bids or evaluations, an input such as meters, or desk for the bid in MW",
    )
    parser.add_argument(
        "--day", type=parse_day, metavar="D", help="one delivery day (default: all; for desk, the next)"
    )
    add_strategy(parser, default="all; for desk, the one that drives the devices")
    add_now(parser)
    add_mode(parser, default="both; for desk, live first")
    parser.add_argument("--format", choices=("csv", "json"), default="csv", help="json is for desk only")
    parser.add_argument(
        "--auction",
        metavar="NAME",
        help="for desk only: day-ahead (the default), ida1, ida2, ida3, fcr, afrr, or an [auctions.NAME]",
    )

    parser = commands.add("solve", solve, "schedule one case, with no workspace")
    parser.add_argument("case", type=Path, metavar="CASE.json", help="the scenarios and the devices")
    parser.add_argument("out", type=Path, metavar="OUT", help="the folder for result.json and plan.parquet")
    parser.add_argument("--solver", choices=("fast", "general"), default="fast", help="default: fast")
    share = checked_type(float, lambda value: 0 < value < 1, "a share between 0 and 1; 1 % is 0.01")
    parser.add_argument("--gap", type=share, help="stop at this proven share of the value of flexibility, as 0.01")


def export(arguments: argparse.Namespace) -> None:
    if arguments.table == "desk":
        _export_desk(arguments)
    else:
        _export_table(arguments)


def _export_table(arguments: argparse.Namespace) -> None:
    from flows.report.export import export_csv
    from storage.errors import InputError

    if arguments.auction:
        raise InputError("--auction is for `flexbid export desk` only.")
    pieces = export_csv(
        arguments.workspace,
        arguments.table,
        day=arguments.day,
        strategy=arguments.strategy,
        mode=arguments.mode,
        file_format=arguments.format,
    )
    sys.stdout.writelines(pieces)


def _export_desk(arguments: argparse.Namespace) -> None:
    from flows.day.parameters import clock
    from flows.live.desk import export_bid
    from storage.markets import DAY_AHEAD
    from storage.workspace import open_workspace

    workspace = open_workspace(arguments.workspace)
    bid = export_bid(
        workspace,
        clock(workspace, arguments.now),
        day=arguments.day,
        strategy=arguments.strategy,
        mode=arguments.mode,
        file_format=arguments.format,
        auction=arguments.auction or DAY_AHEAD,
    )
    for notice in bid.notices:
        print(notice, file=sys.stderr)
    sys.stdout.write(bid.text)


def solve(arguments: argparse.Namespace) -> None:
    from flows.backtest.solve import solve_case

    print(solve_case(arguments.case, arguments.out, arguments.solver, arguments.gap))
