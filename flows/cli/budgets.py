"""The commands about budgets of uncertainty: tune and coverage."""

import argparse
from collections.abc import Callable
from pathlib import Path

from flows.cli.arguments import Commands, add_mode, add_range, add_strategy, day, parsed

SHARES = "0,0.2,0.4,0.6,0.8,1"
BUDGETS = {
    "price": ("price budgets in hours", 25, "0,6,12,18,24"),
    "net-load": ("net-load budgets", 1, SHARES),
    "hot-water": ("hot-water budgets", 1, SHARES),
}
MOST_DRAWS = 2000


def register(commands: Commands) -> None:
    parser = commands.add("tune", tune, "try budgets of the robust strategy on draws, and print the settings to use")
    parser.add_argument("first", type=day, metavar="FIRST", help="the delivery day, as 2026-03-29, or the first one")
    parser.add_argument("last", type=day, nargs="?", metavar="LAST", help="the last one, which is included")
    parser.add_argument("--strategy", default="robust", metavar="S", help="robust (the default) or a variant of it")
    for name, (what, most, default) in BUDGETS.items():
        text = f"the {what} to try, from 0 to {most} (default: {default})"
        parser.add_argument(f"--{name}", type=_numbers(most), default=default, metavar="A,B,...", help=text)
    draws = parsed(int, lambda count: 10 <= count <= MOST_DRAWS, f"a whole number from 10 to {MOST_DRAWS}")
    parser.add_argument("--draws", type=draws, default=1000, metavar="N", help="for each triple (default: 1000)")
    text = "choose the triple with the least mean + W x deviation (default: 1)"
    parser.add_argument("--deviation-weight", type=_number(1000), default=1.0, metavar="W", help=text)
    parser.add_argument("--out", type=Path, metavar="FILE", help="the chart, .png or .svg (default: tuning.png)")

    parser = commands.add("coverage", coverage, "print how often the real day fell inside the uncertainty sets")
    add_range(parser, optional=True)
    add_strategy(parser, default="all that stored sets")
    add_mode(parser)


def tune(arguments: argparse.Namespace) -> None:
    from flows.backtest.tuning import Trial, tune_budgets
    from flows.runtime.runner import Runner

    trial = Trial(arguments.price, arguments.net_load, arguments.hot_water, arguments.draws, arguments.deviation_weight)
    first, last = arguments.first, arguments.last or arguments.first
    tune_budgets(Runner(), arguments.workspace, first, last, arguments.strategy, trial, arguments.out)


def coverage(arguments: argparse.Namespace) -> None:
    from flows.backtest.tuning import print_coverage
    from flows.runtime.runner import Runner

    print_coverage(Runner(), arguments.workspace, arguments.first, arguments.last, arguments.strategy, arguments.mode)


def _number(most: float) -> Callable[[str], float]:
    return parsed(float, lambda value: 0 <= value <= most, f"a number from 0 to {most}")


def _numbers(most: float) -> Callable[[str], list[float]]:
    return lambda text: sorted(set(map(_number(most), text.split(","))))
