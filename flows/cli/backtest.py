"""The commands about past days: backfill, size, forecast, report, tune and coverage."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from flows.cli.arguments import (
    CommandRegistry,
    add_mode,
    add_no_prefect,
    add_range,
    add_strategy,
    checked_type,
    parse_day,
)

DEFAULT_BUDGET_SHARES = "0,0.2,0.4,0.6,0.8,1"
"""The net-load and hot-water budgets of uncertainty that `tune` tries. With a price budget, they form a triple."""
MAX_PRICE_BUDGET_HOURS = 25
"""The length of the longest day."""
MIN_DRAWS = 10
MAX_DRAWS = 2000


def register(commands: CommandRegistry) -> None:
    parser = commands.add("backfill", backfill, "replay past days as they would have run, and compare strategies")
    add_range(parser)
    add_strategy(parser)
    parser.add_argument(
        "--baselines", action="store_true", help="add idle, self-consumption and hindsight, to measure the saving"
    )
    add_no_prefect(parser)

    parser = commands.add("size", size, "compare battery sizes over past days: their saving, cycles and payback")
    _add_size_arguments(parser)

    parser = commands.add("forecast", forecast, "make only the forecasts of past days, and print their scores")
    add_range(parser)
    parser.add_argument("--all-models", action="store_true", help="make and score every model, which is slower")

    parser = commands.add("report", report, "write the results as one self-contained HTML page")
    add_range(parser, optional=True)
    add_strategy(parser, default="all that are stored")
    add_mode(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: report.html in the workspace")
    parser.add_argument("--note", default="", metavar="TEXT", help="a caveat or a credit for the top of the page")
    parser.add_argument(
        "--homes", metavar="IDS", help="the homes whose single days the page holds, or all (default: as many as fit)"
    )

    parser = commands.add("tune", tune, "try budgets of the robust strategy on draws, and print the settings to use")
    _add_tune_arguments(parser)

    parser = commands.add("coverage", coverage, "print how often the real day fell inside the uncertainty sets")
    add_range(parser, optional=True)
    add_strategy(parser, default="all that stored sets")
    add_mode(parser)


def _add_size_arguments(parser: argparse.ArgumentParser) -> None:
    add_range(parser)
    parse_amount = checked_type(float, lambda value: 0 <= value < math.inf, "a number from 0")
    parser.add_argument(
        "--kwh",
        type=lambda text: [parse_amount(part) for part in text.split(",")],
        metavar="A,B,...",
        help="the capacities to try, per battery (default: half, once and twice the listed one)",
    )
    parser.add_argument("--strategy", metavar="S", help="what controls the battery (default: the one in the settings)")
    parser.add_argument(
        "--installation-eur",
        type=parse_amount,
        default=0.0,
        metavar="EUR",
        help="a cost per battery that does not depend on its size (default: 0)",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="for sizes.csv and sizes.png (default: the workspace)")


def _add_tune_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "first", type=parse_day, metavar="FIRST", help="the delivery day, as 2026-03-29, or the first one"
    )
    parser.add_argument("last", type=parse_day, nargs="?", metavar="LAST", help="the last one, which is included")
    parser.add_argument("--strategy", default="robust", metavar="S", help="robust (the default) or a variant of it")
    _add_budgets(parser, "--price", "price budgets in hours", maximum=MAX_PRICE_BUDGET_HOURS, default="0,6,12,18,24")
    _add_budgets(parser, "--net-load", "net-load budgets", maximum=1, default=DEFAULT_BUDGET_SHARES)
    _add_budgets(parser, "--hot-water", "hot-water budgets", maximum=1, default=DEFAULT_BUDGET_SHARES)
    draws = checked_type(
        int, lambda count: MIN_DRAWS <= count <= MAX_DRAWS, f"a whole number from {MIN_DRAWS} to {MAX_DRAWS}"
    )
    parser.add_argument("--draws", type=draws, default=1000, metavar="N", help="for each triple (default: 1000)")
    parser.add_argument(
        "--deviation-weight",
        type=_number_up_to(1000),
        default=1.0,
        metavar="W",
        help="choose the triple with the least mean + W x deviation (default: 1)",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="the chart, .png or .svg (default: tuning.png)")


def _add_budgets(parser: argparse.ArgumentParser, flag: str, what: str, maximum: float, default: str) -> None:
    parse_budget = _number_up_to(maximum)
    parser.add_argument(
        flag,
        type=lambda text: sorted({parse_budget(part) for part in text.split(",")}),
        default=default,
        metavar="A,B,...",
        help=f"the {what} to try, from 0 to {maximum} (default: {default})",
    )


def _number_up_to(maximum: float) -> Callable[[str], float]:
    return checked_type(float, lambda value: 0 <= value <= maximum, f"a number from 0 to {maximum}")


def backfill(arguments: argparse.Namespace) -> None:
    from flows.backtest.backfill import check_call, plan_backfill_workers, with_baselines
    from flows.cli.launch import launch
    from flows.runtime.early_workers import early_workers

    # Refuse a wrong call before Prefect's server takes seconds to start.
    workspace, days, strategies = check_call(arguments.workspace, arguments.first, arguments.last, arguments.strategy)
    if arguments.baselines:
        strategies = with_baselines(strategies)
    # The flow uses these workers only if it arrives at the same plan.
    prepare = partial(early_workers, plan_backfill_workers(workspace, days, strategies))
    parameters = {name: getattr(arguments, name) for name in ("workspace", "first", "last", "strategy", "baselines")}
    launch("flows.backtest.backfill:backfill", parameters, use_prefect=not arguments.no_prefect, prepare=prepare)


def size(arguments: argparse.Namespace) -> None:
    from flows.backtest.sizing import size_battery
    from flows.report import charts
    from flows.report.formatting import to_csv
    from flows.report.sizes import sizes_chart, sizes_table
    from flows.runtime.runner import Runner
    from storage.errors import InputError

    folder = arguments.out or arguments.workspace
    if arguments.out and not folder.is_dir():  # Checked first, because the replays can take long.
        raise InputError(f"--out: {folder} is not a folder. Make it first.")
    result = size_battery(
        Runner(),
        arguments.workspace,
        arguments.first,
        arguments.last,
        arguments.kwh,
        strategy=arguments.strategy,
        installation_eur=arguments.installation_eur,
    )
    print("", result.title, *sizes_table(result.table).lines(), sep="\n")
    print("Value is against no battery, after wear. Saving is against the devices' own rules, at the same size.")
    print(*result.caveats, sep="\n")
    (folder / "sizes.csv").write_text(to_csv(result.table.reset_index()), encoding="utf-8")
    (folder / "sizes.png").write_bytes(charts.png(sizes_chart, result.table, result.title))
    print(f"The table: {folder / 'sizes.csv'}", f"The chart: {folder / 'sizes.png'}", sep="\n")


def forecast(arguments: argparse.Namespace) -> None:
    from flows.backtest.backfill import forecast_only
    from flows.runtime.runner import Runner

    forecast_only(Runner(), arguments.workspace, arguments.first, arguments.last, arguments.all_models)


def report(arguments: argparse.Namespace) -> None:
    from flows.day.parameters import split_names
    from flows.report.page import write_report
    from flows.runtime.runner import Runner

    page, statement, warnings = write_report(
        arguments.workspace,
        arguments.first,
        arguments.last,
        strategies=split_names(arguments.strategy),
        mode=arguments.mode,
        out=arguments.out,
        note=arguments.note,
        homes=split_names(arguments.homes),
    )
    for warning in warnings:
        Runner().warn(warning)
    print(f"The report: {page}")
    if statement:
        print(f"Each home's savings: {statement}")


def tune(arguments: argparse.Namespace) -> None:
    from flows.backtest.tuning import Trial, tune_budgets
    from flows.runtime.runner import Runner

    trial = Trial(
        price_budget_hours=arguments.price,
        net_load_budget=arguments.net_load,
        hot_water_budget=arguments.hot_water,
        draws=arguments.draws,
        deviation_weight=arguments.deviation_weight,
    )
    last = arguments.last or arguments.first
    tune_budgets(Runner(), arguments.workspace, arguments.first, last, arguments.strategy, trial, arguments.out)


def coverage(arguments: argparse.Namespace) -> None:
    from flows.backtest.tuning import print_coverage
    from flows.runtime.runner import Runner

    print_coverage(Runner(), arguments.workspace, arguments.first, arguments.last, arguments.strategy, arguments.mode)
