"""The commands about money owed: statements and reconcile."""

import argparse
import sys
from pathlib import Path

from flows.cli.arguments import CommandRegistry, add_mode, add_range


def register(commands: CommandRegistry) -> None:
    parser = commands.add("statements", statements, "write each customer's bill and payout, as CSV and as a page")
    parser.add_argument("month", metavar="MONTH", help="as 2026-03")
    add_mode(parser, default="live, unless the month has only a backfill")
    _add_backfill_strategy(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a folder in the workspace's statements/")
    parser.add_argument(
        "--close", action="store_true", help="fix the month for good; later changes become corrections in the next"
    )

    parser = commands.add("reconcile", reconcile, "list where the balance responsible party's invoices differ")
    add_range(parser)
    add_mode(parser, default="live")
    _add_backfill_strategy(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write every interval as CSV")


def _add_backfill_strategy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--strategy", metavar="S", help="whose backfill (default: the one in the settings)")


def statements(arguments: argparse.Namespace) -> None:
    from flows.billing.months import Month
    from flows.report.customers import summary_lines, write_statements
    from storage.workspace import open_workspace

    month = Month.parse(arguments.month)
    workspace = open_workspace(arguments.workspace)
    written, folder = write_statements(
        workspace, month, mode=arguments.mode, strategy=arguments.strategy, out=arguments.out, close=arguments.close
    )
    print(*summary_lines(written, folder), sep="\n")
    for notice in written.notices:
        print(notice, file=sys.stderr if notice.is_warning else sys.stdout)


def reconcile(arguments: argparse.Namespace) -> None:
    from flows.report.invoices import check_out_file, difference_lines, invoice_differences, write_differences
    from storage.workspace import open_workspace

    workspace = open_workspace(arguments.workspace)
    check_out_file(arguments.out)
    rows, notices = invoice_differences(workspace, arguments.first, arguments.last, arguments.mode, arguments.strategy)
    print(*difference_lines(rows, workspace.settings.site.timezone), sep="\n")
    for notice in notices:
        print(notice, file=sys.stderr)
    if arguments.out:
        write_differences(rows, arguments.out)
        print(f"Every interval: {arguments.out}")
